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
    Labels for every code, or for yes and no, give categories, unless the analysis needs numbers, as
    it does for an outcome. The user's options `numeric` and `categorical` come first.

    The values that the user named as missing always become missing. Non-answers become missing
    ("blank") in a column of numbers, and stay as levels in a categorical one.
    """
    values, labels = _without_given_missing_codes(values, value_labels, context)
    use, present = context.use, _distinct(values)
    # `answers` is `labels` without the non-answers, such as "Refused".
    answers = {c: label for c, label in labels.items() if not meanings.is_non_answer(label, c)}
    if not present or (use.listed_as_categorical and not use.needs_numbers):
        return _category(values, labels, answers, context)
    if use.listed_as_numeric:
        numbers = _blank_non_answers(values, labels, context, keep_unsure_midpoint=True)
        return Column(context.name, "number", numbers)
    # Otherwise the labels decide.
    present_answers = [code for code in present if code in answers or code not in labels]
    if _is_quantity(answers, present_answers):
        return _numbers_from_labels(_blank_non_answers(values, labels, context), answers, context)
    if not _labels_name_categories(answers, present_answers, context):
        return _partly_labelled_scale(_blank_non_answers(values, labels, context), answers, context)
    if use.needs_numbers:
        return _as_amounts(_blank_non_answers(values, labels, context), answers, context)
    return _category(values, labels, answers, context)


def _labels_name_categories(answers: Labels, answered: list[float], context: Context) -> bool:
    """Return whether a column's labels name categories, and not just some points of a scale.

    They do if every code that occurs has a label, or if the column is yes/no. In a column that only
    identifies things, they also do if just two codes occur and one has a label, as with two arms.

    `answers` maps codes to their labels, and `answered` lists the codes that occur. Both leave out
    non-answers such as "Refused".
    """
    has_label = [code in answers for code in answered]
    all_are_labelled = bool(answers) and all(has_label)
    is_two_arms = context.use.is_identifier and len(answered) == 2 and any(has_label)
    return all_are_labelled or is_two_arms or _is_yes_or_no(answers, answered)


def without_non_answers(
    values: Values, value_labels: Mapping[Any, str], context: Context
) -> Values:
    """Make missing the values that the user named as missing, and those labelled like "Refused"."""
    return _blank_non_answers(*_without_given_missing_codes(values, value_labels, context), context)


def _without_given_missing_codes(
    values: Values, value_labels: Mapping[Any, str], context: Context
) -> tuple[Values, Labels]:
    """Make missing the values that the option `missing` names, by their code or by their label.

    Return the values, and the labels of the remaining codes.
    """
    # Keep the non-empty labels of numeric codes. Stata also labels its missing codes, .a to .z.
    labels = {
        float(code): tidy(label)
        for code, label in value_labels.items()
        if not isinstance(code, str) and not np.isnan(code) and label and tidy(label)
    }
    given = {casefolded(text) for text in context.use.missing_codes}
    named_by_label = [code for code, label in labels.items() if casefolded(label) in given]
    dropped_codes = named_by_label + missing_codes(context)
    if dropped_codes:
        values = blank(values, np.isin(values, dropped_codes), context)
    return values, {code: label for code, label in labels.items() if code not in dropped_codes}


def _blank_non_answers(
    values: Values, labels: Labels, context: Context, keep_unsure_midpoint: bool = False
) -> Values:
    """Make missing the values whose label is a non-answer, such as "Refused".

    A label such as "Not sure" between two real answers may be the midpoint of a scale. It is kept
    if `keep_unsure_midpoint` is true, and otherwise an error asks the user to decide.
    """
    non_answers = {code for code, label in labels.items() if meanings.is_non_answer(label, code)}
    answers = labels.keys() - non_answers
    for code in sorted(non_answers.intersection(_distinct(values))):
        if meanings.is_unsure(labels[code], code) and {code - 1, code + 1} <= answers:
            if keep_unsure_midpoint:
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
    bare_numbers = sum(
        meanings.stated_number(label, code) is not None for code, label in answers.items()
    )
    # A label such as "18 years" is not a bare number. Such labels count only if they share the
    # commonest unit of measurement, here "year", and there are at least three of them.
    labels_per_measure = Counter(
        meanings.unit_after_code(label, code) for code, label in answers.items()
    )
    numbers_with_measure = max(
        (count for measure, count in labels_per_measure.items() if measure and count >= 3),
        default=0,
    )
    return bool(answered) and 2 * (bare_numbers + numbers_with_measure) > len(answers)


def _numbers_from_labels(values: Values, answers: Labels, context: Context) -> Column:
    """Read a column whose labels mostly state numbers, and believe them over the codes.

    For example, with 1 = "10" and 2 = "20", the values become 10 and 20. If some value then has no
    number, the column is categorical, or is refused if the analysis needs numbers. `answers` maps
    codes to their labels, apart from non-answers such as "Refused".
    """
    number_in_label = {code: meanings.stated_number(label, code) for code, label in answers.items()}
    # If no label contradicts its code, the codes are already the numbers.
    if all(number in (None, code) for code, number in number_in_label.items()):
        # Labels such as 5 = "5" or 5 = "5 years" only repeat their code. Any others, such as
        # 99 = "Other", may hide a missing value, so they are checked and reported.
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
    has_both_yes_and_no = meanings.yes_no_codes(list(answers.values()), list(answers)) is not None
    if has_both_yes_and_no:
        return True
    if len(answered) != 2:
        return False
    # Each of these is 1 if the code's label says yes, 0 if it says no, and otherwise None.
    lower_says, higher_says = (meanings.yes_or_no(answers.get(code, ""), code) for code in answered)
    if lower_says is None and higher_says is None:
        return False
    is_already_zero_one = (
        answered == [0, 1] and lower_says in (0, None) and higher_says in (1, None)
    )
    return not is_already_zero_one


def _partly_labelled_scale(values: Values, answers: Labels, context: Context) -> Column:
    """Read as numbers a scale of which only some values, such as the ends, have labels.

    A labelled code that lies far from the rest, such as 99 on a scale of 1 to 5, probably means a
    missing value, and raises an error. Identifiers are exempt, since they form no scale.
    """
    present = _distinct(values)
    labelled = [code for code in present if code in answers]
    if not context.use.is_identifier:
        outlying = _outlying(labelled=labelled, codes=present, labels=answers)
        _refuse_outlying(outlying, values, answers, context)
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
    reserved = [code for code in labelled if _may_be_non_answer(code, labels[code])]
    scale = sorted(set(codes) - set(reserved))
    if not scale:
        return []
    low, high, step = scale[0], scale[-1], max([1, *np.diff(scale)])
    # Extend the scale over each reserved code within one step of it, as 7 is after 1 to 6. But a
    # negative code never extends a positive scale, since surveys often use -1 for a non-answer.
    for code in sorted(reserved, key=lambda code: abs(code - scale[0])):
        is_within_one_step = low - step <= code <= high + step
        is_negative_on_positive_scale = code < 0 < low
        if is_within_one_step and not is_negative_on_positive_scale:
            low, high = min(low, code), max(high, code)
    return [code for code in reserved if not low <= code <= high]


def _may_be_non_answer(code: float, label: str) -> bool:
    """Return whether a code is one that surveys reserve for non-answers, such as -1, 9 or 99.

    It is not if its label shows that it is the end of a scale, as "99 or more" does.
    """
    if not _RESERVED_CODE.fullmatch(as_text(code)):
        return False
    # This matches the code as a whole number, followed later by a word such as "more".
    end_of_scale = rf"(?<![\d-]){as_text(code)}\b.*(\+|more|over|old|above|less)"
    return not re.search(end_of_scale, label)


def _far_from_other_labelled_codes(labels: Labels) -> list[float]:
    """Find the codes, such as 99, that lie apart from the scale that the labelled codes form."""
    codes = list(labels)
    return _outlying(labelled=codes, codes=codes, labels=labels)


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
    outlying = _far_from_other_labelled_codes(answers)
    codes = sorted(code for code in answers if code not in outlying)
    # If the labels include yes and no, this has 1, 0 or None (a third answer) for each code.
    ones_and_zeros = meanings.yes_no_codes([answers[code] for code in codes], codes)
    if ones_and_zeros:
        pairs = zip(codes, ones_and_zeros, strict=True)
        return {code: number for code, number in pairs if number is not None}
    if len(codes) == 1:
        [only_code] = codes
        one_or_zero = meanings.yes_or_no(answers[only_code], only_code)
        if one_or_zero is not None:
            return {only_code: one_or_zero}
    if len(codes) == 2 and codes != [0, 1]:
        return {}
    return {code: code for code in codes}


def _as_amounts(values: Values, answers: Labels, context: Context) -> Column:
    """Read a labelled column as numbers, because the analysis needs them, as for an outcome.

    Yes and no become 1 and 0, and other scales keep their codes. A code that has no clear number
    raises an error. `answers` maps codes to their labels, apart from non-answers such as "Refused".
    """
    present, number_of_code = _distinct(values), _numbers_meant(answers)
    _refuse_outlying(_far_from_other_labelled_codes(answers), values, answers, context)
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
    if present:
        _report_numbers_used(present, number_of_code, answers, context)
    numbers = _recoded(values, [number_of_code[code] for code in present])
    return Column(context.name, "number", numbers)


def _report_numbers_used(
    present: list[float], number_of_code: dict[float, float], labels: Labels, context: Context
) -> None:
    """Tell the user whether a labelled column was recoded as 1 and 0, or was read as its codes.

    `present` lists the codes that occur, in increasing order. `number_of_code` gives the number
    that is used for each.
    """
    if any(number_of_code[code] != code for code in present):
        context.notice(
            f"has the codes {_quote_codes(present, labels)}: read as 1 for yes and 0 for no."
        )
        return
    # Nothing was recoded. So if the highest code is labelled yes or no, the column is taken to be
    # 0 for no and 1 for yes already, which needs no message.
    highest = present[-1]
    if meanings.yes_or_no(labels[highest], highest) is None:
        context.notice(f"is used as a number: read as its codes, {_quote_codes(present, labels)}.")


def _category(values: Values, labels: Labels, answers: Labels, context: Context) -> Column:
    """Build a categorical column whose levels are the labels, or the codes that have none.

    `labels` maps codes to their labels. `answers` is the same without non-answers such as
    "Refused", and decides what number each level counts as in arithmetic.
    """
    codes, number_of_code = _distinct(values), _numbers_meant(answers)
    if not codes:
        return Column(context.name, "number", values)
    # `levels` lists the codes' names in sorted order. The name of codes[k] is at positions[k].
    levels, positions = sorted_levels(_level_texts(codes, labels))
    code_of_level = tuple(codes[k] for k in np.argsort(positions))
    amounts = tuple(float(number_of_code.get(code, np.nan)) for code in code_of_level)
    return Column(
        context.name,
        "category",
        _recoded(values, positions),
        levels=levels,
        stored_codes=code_of_level,
        level_amounts=amounts,
    )


def _level_texts(codes: list[float], labels: Labels) -> list[str]:
    """Write the name of each code's level: its label, or the code itself if it has none.

    The names are put in lower case if all are yes/no or true/false. Two codes with one label stay
    two levels, as in "Other (8)" and "Other (9)".
    """
    texts = [labels.get(code, as_text(code)) for code in codes]
    lower_case_of = yes_no_spellings(texts)  # This is empty for any other column.
    texts = [lower_case_of.get(text, text) for text in texts]
    codes_with_text = Counter(texts)
    return [
        f"{text} ({as_text(code)})" if codes_with_text[text] > 1 else text
        for text, code in zip(texts, codes, strict=True)
    ]


def _distinct(values: Values) -> list[float]:
    """List the distinct values that are not missing, in increasing order."""
    return np.unique(values[~np.isnan(values)]).tolist()


def _recoded(values: Values, replacements: Any) -> Values:
    """Replace the k-th smallest distinct value by the k-th replacement. NaN stays NaN."""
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
