"""Levels: tidied, merged where one is a slip for another, and sorted."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwlearn.tables.column import Column
from fwlearn.tables.spelling import fold, quote, quote_some, spell, tidy
from fwlearn.tables.typed.context import Context
from fwlearn.tables.typed.spellings import Spellings

_RARE_SHARE = 0.25


def category(spellings: Spellings, context: Context) -> Column:
    if not len(spellings.texts):
        return Column(context.name, "number", np.full(len(spellings.index), np.nan))
    untrimmed = spellings.untrimmed.to_pylist()
    texts = [tidy(text) for text in untrimmed]
    counts: Counter[str] = Counter()
    for text, count in zip(texts, spellings.counts.tolist(), strict=True):
        counts[text] += count
    meant = _truth_words(texts) or _merge_slips(counts, context)
    if len(counts) < len(set(untrimmed)):
        respelt = sorted(text for text, times in Counter(texts).items() if times > 1)
        context.notice(f"has {quote_some(respelt)} with other spacing or accents too: merged.")
    levels, positions = _sorted_levels([meant.get(text, text) for text in texts])
    return Column(context.name, "category", spellings.spread(positions), levels)


def _sorted_levels(texts: list[str]) -> tuple[tuple[str, ...], NDArray[np.float64]]:
    position = {level: at for at, level in enumerate(sorted(set(texts)))}
    return tuple(position), np.array([position[text] for text in texts], float)


def _truth_words(texts: list[str]) -> dict[str, str]:
    for words in (("no", "yes"), ("false", "true")):
        if all(text.lower() in words for text in texts):
            return {text: text.lower() for text in texts}
    return {}


def _merge_slips(counts: Counter[str], context: Context) -> dict[str, str]:
    alike = defaultdict(list)
    for text in counts:
        alike[fold(text).removesuffix(".")].append(text)
    meant: dict[str, str] = {}
    kept_apart: list[str] = []
    for group in (group for group in alike.values() if len(group) > 1):
        group.sort(key=lambda text: (-counts[text], text))
        if _is_slip(group, counts):
            meant.update(dict.fromkeys(group[1:], group[0]))
        else:
            kept_apart += group
    if meant:
        merges = [f"{quote(slip)} as {quote(level)}" for slip, level in meant.items()]
        more = f" and {len(merges) - 5:,} more" if len(merges) > 5 else ""
        context.notice(
            f"has levels that differ only by a slip in typing: read {', '.join(merges[:5])}{more}."
        )
    if kept_apart:
        context.notice(
            f"has levels that differ only in case, which were kept apart: "
            f"{quote_some(kept_apart)}. Spell them alike if they mean the same."
        )
    return meant


def _is_slip(group: list[str], counts: Counter[str]) -> bool:
    """Male and male are one level, but case tells apart genotypes (AA, Aa) and identifiers."""
    total = sum(counts[text] for text in group)
    is_rare = total - counts[group[0]] <= _RARE_SHARE * total
    words = group[0].split()
    if len(group[0]) < 3:
        return group[0].lower() == "no" or (is_rare and len(group) == 2)
    is_code = len(words) == 1 and any(character.isdigit() for character in group[0])
    cased_as_prose = all(
        word in (word.lower(), word.upper(), word.title(), word.capitalize())
        for text in group
        for word in text.split()
    )
    return is_rare or (cased_as_prose and not is_code)


def labelled_numbers(
    values: NDArray[np.float64], value_labels: Mapping[Any, str], context: Context
) -> Column:
    """A category if every value has a label. Otherwise a scale with a few values annotated."""
    # Stata also labels its missing codes, which are letters.
    labels = {
        float(code): tidy(label)
        for code, label in value_labels.items()
        if not isinstance(code, str) and tidy(label)
    }
    gap_labels = {fold(text) for text in context.missing}
    gap_codes = [code for code, label in labels.items() if fold(label) in gap_labels]
    values = np.where(np.isin(values, gap_codes), np.nan, values)
    present = ~np.isnan(values)
    codes, index = np.unique(values[present], return_inverse=True)
    labelled = [code for code in codes.tolist() if code in labels]
    if not len(codes) or (len(labelled) < len(codes) and not context.is_categorical):
        if labelled:
            examples = quote_some([f"{spell(code)} = {labels[code]}" for code in labelled], 5)
            context.notice(
                f"has labels for only some values ({examples}): read as numbers. If one stands "
                f"for a gap, {context.remedy('missing', spell(labelled[-1]), 'remove it')}; "
                f"for categories, {context.categorical_remedy}."
            )
        return Column(context.name, "number", values)
    texts = [labels.get(code, spell(code)) for code in codes.tolist()]
    truth = _truth_words(texts)
    texts = [truth.get(text, text) for text in texts]
    # Two codes with one label are still two levels.
    uses = Counter(texts)
    texts = [
        f"{text} ({spell(code)})" if uses[text] > 1 else text
        for text, code in zip(texts, codes, strict=True)
    ]
    levels, positions = _sorted_levels(texts)
    values[present] = positions[index]
    level_codes = tuple(codes[np.argsort(positions)].tolist())
    return Column(context.name, "category", values, levels, level_codes)
