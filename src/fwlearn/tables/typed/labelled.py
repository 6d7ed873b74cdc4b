"""Decide the type of a column that has value labels, such as 1 = "Yes", 2 = "No", 9 = "Refused".

Stata, SPSS and SAS files have such labels. Where a label and its numeric code suggest different
meanings, the label is believed. A non-answer is a label such as "Refused" or "Don't know".
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fwlearn.tables.column import Column
from fwlearn.tables.spelling import as_text, casefolded, quote, quote_some, tidy
from fwlearn.tables.typed import meanings
from fwlearn.tables.typed.categories import sorted_levels, yes_no_spellings
from fwlearn.tables.typed.context import Context
from fwlearn.tables.typed.missing import blank, missing_codes, without_missing_texts
from fwlearn.tables.typed.stored import Stored, as_levels

Labels = dict[float, str]
Values = NDArray[np.float64]

# The codes that surveys keep for non-answers: negative ones, 7 to 9, 77, 88, 98, 999 and the like.
_RESERVED_CODE = re.compile(r"-\d+|[789]|9+\d|77+|88+")


def labelled_texts(stored: Stored, value_labels: Mapping[Any, str], context: Context) -> Stored:
    """Replace text codes by their value labels, as categories. Return other cells unchanged."""
    if stored.form != "text" or not value_labels or context.use.listed_as_numeric:
        return stored
    codes = without_missing_texts(stored.cells, context).to_pylist()
    texts = pa.array([value_labels.get(code, code) for code in codes], pa.large_string())
    return as_levels(texts)


def labelled_numbers(values: Values, value_labels: Mapping[Any, str], context: Context) -> Column:
    """Read numeric codes that have value labels, as either numbers or categories.

    Labels that state numbers ("18 years"), or that mark only some points of a scale, give numbers.
    Labels for every code, or for yes and no, give categories, unless the analysis needs numbers.
    The user's options `numeric` and `categorical` come first. Non-answers become missing in a
    column of numbers, and stay as levels in a categorical one.
    """
    values, labels = _without_given_missing_codes(values, value_labels, context)
    use, present = context.use, _distinct(values)
    # A real answer is any code but those labelled like "Refused". `answers` holds the labels of the
    # real answers, and `present_answers` lists those that occur, with or without a label.
    answers = {c: label for c, label in labels.items() if not meanings.is_non_answer(label, c)}
    present_answers = [code for code in present if code in answers or code not in labels]
    if not present or (use.listed_as_categorical and not use.needs_numbers):
        return _category(values, labels, answers, context)
    if use.listed_as_numeric:
        return Column(
            context.name, "number", _blank_non_answers(values, labels, context, keep_middle=True)
        )
    if _is_quantity(answers, present_answers):
        return _numbers_from_labels(_blank_non_answers(values, labels, context), answers, context)
    all_are_labelled = bool(answers) and all(code in labels for code in present)
    is_two_arms = (
        use.is_identifier
        and len(present_answers) == 2
        and any(code in answers for code in present_answers)
    )
    if not (all_are_labelled or is_two_arms or _is_yes_or_no(answers, present_answers)):
        return _partly_labelled_scale(_blank_non_answers(values, labels, context), answers, context)
    if use.needs_numbers:
        return _as_amounts(_blank_non_answers(values, labels, context), answers, context)
    return _category(values, labels, answers, context)


def without_non_answers(
    values: Values, value_labels: Mapping[Any, str], context: Context
) -> Values:
    """Make missing the values that the user named as missing, and those labelled like "Refused"."""
    return _blank_non_answers(*_without_given_missing_codes(values, value_labels, context), context)


def _without_given_missing_codes(
    values: Values, value_labels: Mapping[Any, str], context: Context
) -> tuple[Values, Labels]:
    """Blank the values that the option `missing` names, whether by their code or by their label.

    Return the values, and the labels of the remaining codes.
    """
    # Stata also labels its missing codes, which are letters.
    labels = {
        float(code): tidy(label)
        for code, label in value_labels.items()
        if not isinstance(code, str) and not np.isnan(code) and label and tidy(label)
    }
    given = {casefolded(text) for text in context.use.missing_codes}
    gaps = [code for code, label in labels.items() if casefolded(label) in given] + missing_codes(
        context
    )
    if gaps:
        values = blank(values, np.isin(values, gaps), context)
    return values, {code: label for code, label in labels.items() if code not in gaps}


def _blank_non_answers(
    values: Values, labels: Labels, context: Context, keep_middle: bool = False
) -> Values:
    """Make missing the values whose label is a non-answer, such as "Refused".

    A label such as "Not sure" between two real answers may be the midpoint of a scale. It is kept
    if `keep_middle` is true, and otherwise an error asks the user to decide.
    """
    non_answers = {code for code, label in labels.items() if meanings.is_non_answer(label, code)}
    answers = labels.keys() - non_answers
    for code in sorted(non_answers.intersection(_distinct(values))):
        if meanings.is_unsure(labels[code], code) and {code - 1, code + 1} <= answers:
            if keep_middle:
                continue
            raise context.error(
                f"has {_cite(code, values, labels, context)}, in the middle of its scale. If that "
                f"is a gap, {context.missing_remedy(as_text(code))}. If it is the midpoint, "
                f"{context.numeric_remedy}."
            )
        values = blank(
            values, values == code, context, f"labelled {_code_and_label(code, labels)!r}"
        )
    return values


def _is_quantity(answers: Labels, answered: list[float]) -> bool:
    """Return whether most value labels just state a number, as "18" or "18 years" does.

    `answers` maps codes to their labels, and `answered` lists the codes that occur. Both leave out
    non-answers such as "Refused".
    """
    units = Counter(meanings.unit_after_code(label, code) for code, label in answers.items())
    # A label such as "18 years" counts only if it has the commonest unit, and at least three do.
    with_unit = max((count for unit, count in units.items() if unit and count > 2), default=0)
    stated = sum(meanings.stated_number(label, code) is not None for code, label in answers.items())
    return bool(answered) and 2 * (stated + with_unit) > len(answers)


def _numbers_from_labels(values: Values, answers: Labels, context: Context) -> Column:
    """Read a column whose labels mostly state numbers, and believe them over the codes.

    For example, with 1 = "10" and 2 = "20", the values become 10 and 20. `answers` maps codes to
    their labels, apart from non-answers such as "Refused".
    """
    number_in_label = {code: meanings.stated_number(label, code) for code, label in answers.items()}
    # If no label contradicts its code, the codes are already the numbers.
    if all(number in (None, code) for code, number in number_in_label.items()):
        labels_in_words = {
            code: label
            for code, label in answers.items()
            if number_in_label[code] is None and meanings.unit_after_code(label, code) is None
        }
        return _partly_labelled_scale(values, labels_in_words, context)
    present = _distinct(values)
    if without_number := [code for code in present if number_in_label.get(code) is None]:
        if not context.use.needs_numbers:
            return _category(values, answers, answers, context)
        raise context.error(
            f"has labels that are numbers other than their codes, and also "
            f"{_cite(without_number[0], values, answers, context)}, which is no number. "
            f"Recode it. If it is a gap, {context.missing_remedy(as_text(without_number[0]))}. "
            f"To use the codes, {context.numeric_remedy}."
        )
    context.notice(
        f"has labels that are numbers other than their codes "
        f"({_quote_codes(present, answers)}): read as the labels. To use the codes, "
        f"{context.numeric_remedy}."
    )
    return Column(
        context.name, "number", _recoded(values, [number_in_label[code] for code in present])
    )


def _is_yes_or_no(answers: Labels, answered: list[float]) -> bool:
    """Return whether a column with labels for only some codes should be read as yes/no.

    It should if one label says yes and another says no. It also should if just two codes occur and
    one is labelled yes or no. With 2 = "No" and an unlabelled 1, for example, the codes would
    mislead as numbers. The exception is when they are already 0 for no and 1 for yes.

    `answers` maps codes to their labels, and `answered` lists the codes that occur.
    """
    if meanings.yes_no_codes(list(answers.values()), list(answers)):
        return True
    said = [meanings.yes_or_no(answers.get(code, ""), code) for code in answered]
    return (
        len(answered) == 2
        and said != [None, None]
        and not (answered == [0, 1] and said[0] != 1 and said[1] != 0)
    )


def _partly_labelled_scale(values: Values, answers: Labels, context: Context) -> Column:
    """Read as numbers a scale of which only some values, such as the ends, have labels."""
    present = _distinct(values)
    labelled = [code for code in present if code in answers]
    if not context.use.is_identifier:
        _refuse_outlying(_outlying(labelled, present, answers), values, answers, context)
    if labelled:
        context.notice(
            f"has labels for only some values ({_quote_codes(labelled, answers)}): read as "
            f"numbers. If one stands for a gap, {context.missing_remedy(as_text(labelled[-1]))}; "
            f"for categories, {context.categorical_remedy}."
        )
    return Column(context.name, "number", values)


def _outlying(labelled: Sequence[float], codes: Sequence[float], labels: Labels) -> list[float]:
    """Find the labelled codes, such as 99, that lie apart from the rest of their scale.

    They are probably non-answers, such as "Refused", whose labels were not recognised. `labelled`
    lists the codes to examine, and `codes` all those that make up the scale.
    """
    # Take the codes that surveys keep for non-answers, unless the label shows that one is the end
    # of a scale, as "99 or more" does.
    reserved = [
        code
        for code in labelled
        if _RESERVED_CODE.fullmatch(as_text(code))
        and not re.search(
            rf"(?<![\d-]){as_text(code)}\b.*(\+|more|over|old|above|less)", labels[code]
        )
    ]
    scale = sorted(set(codes) - set(reserved))
    if not scale:
        return []
    # Extend the scale over each such code that lies within one step of it, as 7 does after 1 to 6.
    low, high, step = scale[0], scale[-1], max([1, *np.diff(scale)])
    for code in sorted(reserved, key=lambda code: abs(code - scale[0])):
        if low - step <= code <= high + step and not (code < 0 < low):
            low, high = min(low, code), max(high, code)
    return [code for code in reserved if not low <= code <= high]


def _refuse_outlying(codes: list[float], values: Values, labels: Labels, context: Context) -> None:
    """Raise an error if any of `codes`, which lie far from the rest of their scale, occurs.

    Such a code, as 99 is on a scale of 1 to 5, probably means a missing value.
    """
    if present := [code for code in codes if code in values]:
        raise context.error(
            f"has {_cite(present[0], values, labels, context)}, a code that lies apart from the "
            f"rest of its scale. If it is a gap, {context.missing_remedy(as_text(present[0]))}. If "
            f"it is an amount, {context.numeric_remedy}."
        )


def _numbers_meant(answers: Labels) -> dict[float, float]:
    """Map each labelled code to the number that should be used for it in an analysis.

    Yes and no become 1 and 0. On any other scale, such as 1 to 5, each code stands for itself. A
    code is left out if it has no clear number, which happens in three cases. It may lie far from
    the rest of its scale, as 99 does. It may be a third answer beside yes and no, such as "Maybe".
    Or it may be one of just two codes other than 0 and 1, as with 1 = "Male" and 2 = "Female".
    """
    outlying = _outlying(list(answers), list(answers), answers)
    codes = sorted(code for code in answers if code not in outlying)
    if said := meanings.yes_no_codes([answers[code] for code in codes], codes):
        return {code: truth for code, truth in zip(codes, said, strict=True) if truth is not None}
    if len(codes) == 1 and (truth := meanings.yes_or_no(answers[codes[0]], codes[0])) is not None:
        return {codes[0]: truth}
    return {code: code for code in codes} if len(codes) != 2 or codes == [0, 1] else {}


def _as_amounts(values: Values, answers: Labels, context: Context) -> Column:
    """Read a labelled column as numbers, because the analysis needs them, as for an outcome.

    Yes and no become 1 and 0, and other scales keep their codes. A code that has no clear number
    raises an error. `answers` maps codes to their labels, apart from non-answers such as "Refused".
    """
    present, number_of_code = _distinct(values), _numbers_meant(answers)
    _refuse_outlying(_outlying(list(answers), list(answers), answers), values, answers, context)
    # No code has a clear number if there are just two, such as 1 = "Male" and 2 = "Female".
    if not number_of_code and present:
        raise context.error(
            f"has the two values {_quote_codes(sorted(answers), answers)}, and which of them "
            f"counts as 1 is never guessed. Recode it as 0 and 1 or, to use its codes, "
            f"{context.numeric_remedy}."
        )
    if without_number := [code for code in present if code not in number_of_code]:
        raise context.error(
            f"holds yes or no, but also {_cite(without_number[0], values, answers, context)}. "
            f"Recode it. If it is a gap, {context.missing_remedy(as_text(without_number[0]))}. "
            f"To use the codes, {context.numeric_remedy}."
        )
    if any(number_of_code[code] != code for code in present):
        context.notice(
            f"has the codes {_quote_codes(present, answers)}: read as 1 for yes and 0 for no."
        )
    elif present and meanings.yes_or_no(answers[present[-1]], present[-1]) is None:
        context.notice(f"is used as a number: read as its codes, {_quote_codes(present, answers)}.")
    return Column(
        context.name, "number", _recoded(values, [number_of_code[code] for code in present])
    )


def _category(values: Values, labels: Labels, answers: Labels, context: Context) -> Column:
    """Build a categorical column whose levels are the labels, or the codes that have none.

    `labels` maps codes to their labels. `answers` is the same without non-answers such as
    "Refused", and decides what number each level counts as in arithmetic.
    """
    codes, number_of_code = _distinct(values), _numbers_meant(answers)
    if not codes:
        return Column(context.name, "number", values)
    texts = [labels.get(code, as_text(code)) for code in codes]
    lower_case_yes_no = yes_no_spellings(texts)
    texts = [lower_case_yes_no.get(text, text) for text in texts]
    # Two codes with one label are still two levels.
    codes_with_text = Counter(texts)
    texts = [
        f"{text} ({as_text(code)})" if codes_with_text[text] > 1 else text
        for text, code in zip(texts, codes, strict=True)
    ]
    levels, positions = sorted_levels(texts)
    code_of_level = tuple(codes[at] for at in np.argsort(positions))
    amounts = tuple(float(number_of_code.get(code, np.nan)) for code in code_of_level)
    return Column(
        context.name,
        "category",
        _recoded(values, positions),
        levels=levels,
        stored_codes=code_of_level,
        level_amounts=amounts,
    )


def _distinct(values: Values) -> list[float]:
    """List the distinct values that are not missing, in increasing order."""
    return np.unique(values[~np.isnan(values)]).tolist()


def _recoded(values: Values, replacements: Any) -> Values:
    """Replace the k-th smallest distinct value by the k-th replacement. Gaps stay gaps."""
    # NaN sorts after every number, so it picks the NaN at the end.
    return np.append(np.array(replacements, float), np.nan)[
        np.searchsorted(_distinct(values), values)
    ]


def _code_and_label(code: float, labels: Labels) -> str:
    """Write a code with its label for a message, as in "9 = Refused", or alone if it has none."""
    return f"{as_text(code)} = {labels[code]}" if code in labels else as_text(code)


def _quote_codes(codes: Sequence[float], labels: Labels) -> str:
    """Quote the first few codes with their labels, for a message."""
    return quote_some([_code_and_label(code, labels) for code in codes], 7)


def _cite(code: float, values: Values, labels: Labels, context: Context) -> str:
    """Quote a code with its label and the first row that has it, for a message."""
    first_row = int(np.argmax(values == code))
    return f"{quote(_code_and_label(code, labels))} in {context.source.locate(first_row)}"
