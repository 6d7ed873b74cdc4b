"""Build a categorical column, with its levels tidied and sorted, and typing errors merged.

A column's "spellings" are its distinct texts.
"""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwlearn.tables.column import Column
from fwlearn.tables.spelling import casefolded, quote, quote_some, tidy
from fwlearn.tables.tuning import TUNING
from fwlearn.tables.typed.context import Context
from fwlearn.tables.typed.missing import BY_OPTION, is_missing_code
from fwlearn.tables.typed.spellings import Spellings, matches

_WHOLE_FLOAT = r"(-?(?:0|[1-9]\d*))[.,]0"


def category(spellings: Spellings, context: Context) -> Column:
    """Build a categorical column from a column's distinct spellings.

    Spellings that differ only by a slip in typing, such as "male" and "Male", become one level. A
    column whose values are all missing is returned as numbers.
    """
    if not len(spellings.texts):
        return Column(context.name, "number", np.full(len(spellings.index), np.nan))
    untrimmed = spellings.untrimmed.to_pylist()
    texts = [tidy(text) for text in untrimmed]
    counts: Counter[str] = Counter()
    for text, count in zip(texts, spellings.counts.tolist(), strict=True):
        counts[text] += count
    # Map each spelling that is to be replaced to its level, as "male" to "Male" or "YES" to "yes".
    if context.agreed_reading:  # This was decided for all the table's partitions at once.
        level_of_spelling = context.agreed_reading.levels
    else:
        level_of_spelling = yes_no_spellings(texts) or _merge_slips(counts, context)
    # `tidy` strips padding, and stores an accented letter such as é in one standard Unicode form.
    tidying_merged_spellings = len(set(texts)) < len(set(untrimmed))
    if tidying_merged_spellings:
        respelt = sorted(text for text, times in Counter(texts).items() if times > 1)
        context.notice(
            f"has {quote_some(respelt)} with other spacing or another Unicode form too. "
            "Those spellings were merged."
        )
    levels, positions = sorted_levels([level_of_spelling.get(text, text) for text in texts])
    position_of_each_row = spellings.for_each_row(positions)
    return Column(context.name, "category", position_of_each_row, levels)


def codes_as_categories(spellings: Spellings, context: Context) -> Column:
    """Read a column of codes as categories, and keep each code as it is written.

    For example, 250, 250.0 and 250.00 are three different codes in the ICD-9 list of diseases.
    The exception is a column of integers that a program wrote as floats. There 1.0 becomes 1,
    provided that no two codes merge and no code has a fraction, such as 250.1.

    A cell that the user's option `missing` names, such as -99, becomes missing.
    """
    if context.use.missing_codes:
        spellings = _without_missing_codes(spellings, context)
    # If the table has several partitions, `category` applies the respelling agreed for all of them.
    if context.agreed_reading:
        return category(spellings, context)
    texts = spellings.texts
    ends_in_point_zero = matches(texts, _WHOLE_FLOAT)
    if not ends_in_point_zero.any():
        return category(spellings, context)
    without_point_zero = pc.replace_substring_regex(texts, f"^{_WHOLE_FLOAT}$", r"\1")
    codes_would_merge = len(without_point_zero.unique()) < len(texts.unique())
    has_other_decimals = matches(without_point_zero, r"-?\d*[.,]\d+").any()  # such as 250.1
    if codes_would_merge:
        example = spellings.cite(ends_in_point_zero, context)
        context.notice(
            f"has one number written in several ways, such as {example}: "
            "kept apart. Spell them alike if they mean the same."
        )
    elif not has_other_decimals:
        spellings = replace(spellings, untrimmed=without_point_zero, texts=without_point_zero)
    return category(spellings, context)


def _without_missing_codes(spellings: Spellings, context: Context) -> Spellings:
    """Make missing the cells such as "-99.0" or "-99,0", if the user's missing-value code is -99.

    Exact matches, such as "-99", are handled by `without_missing_texts`.
    """
    is_float = matches(spellings.texts, _WHOLE_FLOAT)
    with_points = pc.replace_substring(spellings.texts, ",", ".")
    numbers = pd.to_numeric(with_points.to_pandas().where(is_float), errors="coerce")
    is_missing = is_missing_code(numbers.to_numpy(float, na_value=np.nan), context)
    # Count these cells as made missing by the option `missing`.
    context.made_missing[BY_OPTION] += int(spellings.counts[is_missing].sum())
    return spellings.only(~is_missing)  # The rows with a dropped spelling become missing.


def sorted_levels(texts: list[str]) -> tuple[tuple[str, ...], NDArray[np.float64]]:
    """Return the distinct texts in sorted order, and the position of each text among them."""
    position = {level: at for at, level in enumerate(sorted(set(texts)))}
    return tuple(position), np.array([position[text] for text in texts], float)


def yes_no_spellings(texts: list[str]) -> dict[str, str]:
    """Map each text to its lower case if all are yes/no or all are true/false. Else return {}."""
    for words in (("no", "yes"), ("false", "true")):
        if all(text.lower() in words for text in texts):
            return {text: text.lower() for text in texts}
    return {}


def _merge_slips(counts: Counter[str], context: Context) -> dict[str, str]:
    """Map each mistyped spelling to its commonest form, as "male" to "Male", and tell the user.

    Only slips in case, in spacing or of a final full stop count. So "mael" is left alone.

    counts: the number of rows with each spelling.
    """
    # Group the spellings that differ only by such slips.
    variants_by_key = defaultdict(list)
    for text in counts:
        variants_by_key[casefolded(text).removesuffix(".")].append(text)
    level_of_slip: dict[str, str] = {}
    kept_apart: list[str] = []
    for variants in variants_by_key.values():
        if len(variants) == 1:
            continue
        variants.sort(key=lambda text: (-counts[text], text))  # the commonest first
        if _is_typing_slip(variants, counts):
            level_of_slip.update(dict.fromkeys(variants[1:], variants[0]))
        else:
            kept_apart += variants
    if level_of_slip:
        merges = [f"{quote(slip)} as {quote(level)}" for slip, level in level_of_slip.items()]
        more = f" and {len(merges) - 5:,} more" if len(merges) > 5 else ""
        context.notice(
            f"has levels that differ only by a slip in typing: read {', '.join(merges[:5])}{more}."
        )
    if kept_apart:
        context.notice(
            f"has levels that differ only in case, which were kept apart: "
            f"{quote_some(kept_apart)}. Spell them alike if they mean the same."
        )
    return level_of_slip


def _is_typing_slip(variants: list[str], counts: Counter[str]) -> bool:
    """Return whether several similar spellings are one level, typed inconsistently.

    Ordinary words, such as "Male" and "male", are always one level. Case can matter in genotypes
    (AA, Aa) and identifiers (ab12, AB12). For genotypes and identifiers, the result is True only if
    all spellings but the commonest are rare.

    variants: the spellings, with the commonest first. They differ only in case, in spacing or by a
        final full stop.
    counts: the number of rows with each spelling.
    """
    commonest = variants[0]
    total = sum(counts[text] for text in variants)
    others_are_rare = total - counts[commonest] <= TUNING.rare_spelling_share * total
    if commonest.lower() == "no":  # It is as short as a genotype, but is an ordinary word.
        return True
    if len(commonest) < 3:
        # This may be a genotype. Three variants, such as AA, Aa and aa, are never merged.
        return others_are_rare and len(variants) == 2
    is_one_word = len(commonest.split()) == 1
    is_identifier = is_one_word and any(character.isdigit() for character in commonest)
    # Prose may have "male", "MALE" or "Male", but not "mAle".
    cased_as_prose = all(
        word in (word.lower(), word.upper(), word.title(), word.capitalize())
        for text in variants
        for word in text.split()
    )
    return others_are_rare or (cased_as_prose and not is_identifier)
