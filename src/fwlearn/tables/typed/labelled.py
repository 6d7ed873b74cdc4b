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
from fwlearn.tables.typed.missing import blank, numeric_missing_codes, without_missing_texts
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

    The user's options `numeric` and `categorical` come first. Otherwise the labels decide:

    - Labels that state numbers, such as "18 years", give numbers.
    - Labels for only some points of a scale give numbers.
    - Labels for every code, or for yes and no, give categories. They give numbers instead if the
      analysis needs numbers, as it does for an outcome.

    The values that the user named as missing always become missing. Non-answers become missing in
    a column of numbers, and stay as levels in a categorical column.
    """
    values, labels = _without_given_missing_codes(values, value_labels, context)
    use, present = context.use, _distinct(values)
    # `answers` is `labels` without the non-answers, such as "Refused".
    answers = {c: label for c, label in labels.items() if not meanings.is_non_answer(label, c)}
    if not present or (use.listed_as_categorical and not use.needs_numbers):
        return _category(values, labels, answers, context)
    if use.listed_as_numeric:
        # "Not sure" in the middle of a scale is kept as a number, since the user asked for numbers.
        numbers = _non_answers_to_nan(values, labels, context, keep_unsure_midpoint=True)
        return Column(context.name, "number", numbers)
    non_answer_codes = labels.keys() - answers.keys()
    present_codes = [code for code in present if code not in non_answer_codes]
    if _is_quantity(answers, present_codes):
        return _numbers_from_labels(_non_answers_to_nan(values, labels, context), answers, context)
    if not _labels_name_categories(answers, present_codes, context):
        return _partly_labelled_scale(
            _non_answers_to_nan(values, labels, context), answers, context
        )
    if use.needs_numbers:
        return _categories_as_numbers(
            _non_answers_to_nan(values, labels, context), answers, context
        )
    return _category(values, labels, answers, context)


def _labels_name_categories(answers: Labels, present_codes: list[float], context: Context) -> bool:
    """Return whether a column's labels name categories, and not just some points of a scale.

    The labels name categories in three cases:

    - Every code that occurs has a label.
    - The column is yes/no.
    - The column is a treatment, a cluster or the like, whose values are only names. Just two codes
      occur, and at least one has a label. An example is 0 = "Placebo" with an unlabelled 1.

    answers: the label of each code, apart from non-answers such as "Refused".
    present_codes: the codes that occur in the column, apart from non-answers.
    """
    has_label = [code in answers for code in present_codes]
    all_are_labelled = bool(answers) and all(has_label)
    is_two_arms = context.use.is_identifier and len(present_codes) == 2 and any(has_label)
    return all_are_labelled or is_two_arms or _needs_yes_no_reading(answers, present_codes)


def without_non_answers(
    values: Values, value_labels: Mapping[Any, str], context: Context
) -> Values:
    """Make missing the values that the user named as missing, and those labelled like "Refused"."""
    values, labels = _without_given_missing_codes(values, value_labels, context)
    return _non_answers_to_nan(values, labels, context)


def _without_given_missing_codes(
    values: Values, value_labels: Mapping[Any, str], context: Context
) -> tuple[Values, Labels]:
    """Make missing the values that the option `missing` names, by their code or by their label.

    Return the values, and the labels of the remaining codes.
    """
    # Keep the non-empty labels of ordinary numbers. A code that is text or NaN, such as Stata's
    # missing value .a, cannot match any of `values`.
    labels = {
        float(code): tidy(label)
        for code, label in value_labels.items()
        if not isinstance(code, str) and not np.isnan(code) and label and tidy(label)
    }
    given_texts = {casefolded(text) for text in context.use.missing_codes}
    named_by_label = [code for code, label in labels.items() if casefolded(label) in given_texts]
    dropped_codes = named_by_label + numeric_missing_codes(context)
    if dropped_codes:
        values = blank(values, np.isin(values, dropped_codes), context)
    return values, {code: label for code, label in labels.items() if code not in dropped_codes}


def _non_answers_to_nan(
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


def _is_quantity(answers: Labels, present_codes: list[float]) -> bool:
    """Return whether most value labels just state a number, as "18" or "18 years" does.

    answers: the label of each code, apart from non-answers such as "Refused". All these labels
        count, even if their codes do not occur.
    present_codes: the codes that occur, apart from non-answers. If none does, the result is False.
    """
    if not present_codes:
        return False
    bare_numbers = sum(
        meanings.stated_number(label, code) is not None for code, label in answers.items()
    )
    # A label such as "18 years" is not a bare number. Such labels count only if they share the
    # commonest unit of measurement, such as years, and there are at least three of them.
    labels_per_unit = Counter(
        meanings.unit_after_code(label, code) for code, label in answers.items()
    )
    numbers_with_unit = max(
        (count for unit, count in labels_per_unit.items() if unit and count >= 3),
        default=0,
    )
    return 2 * (bare_numbers + numbers_with_unit) > len(answers)


def _numbers_from_labels(values: Values, answers: Labels, context: Context) -> Column:
    """Read a column whose labels mostly state numbers, and believe them over the codes.

    For example, with 1 = "10" and 2 = "20", the values become 10 and 20. If the data also have
    3 = "Other", the column is read as categories, or is refused if the analysis needs numbers.

    answers: the label of each code, apart from non-answers such as "Refused".
    """
    number_in_label = {code: meanings.stated_number(label, code) for code, label in answers.items()}
    # If no label contradicts its code, the codes are already the numbers.
    if all(number in (None, code) for code, number in number_in_label.items()):
        # A label in words, such as 99 = "Other", may stand for a missing value. The last call
        # in this branch refuses such a code if it lies far from the others.
        labels_in_words = {}
        for code, label in answers.items():
            is_bare_number = number_in_label[code] is not None  # as in 5 = "5"
            has_unit = meanings.unit_after_code(label, code) is not None  # as in 5 = "5 years"
            if not (is_bare_number or has_unit):
                labels_in_words[code] = label
        return _partly_labelled_scale(values, labels_in_words, context)
    present = _distinct(values)
    if without_number := [code for code in present if number_in_label.get(code) is None]:
        if not context.use.needs_numbers:
            return _category(values, labels=answers, answers=answers, context=context)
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


def _needs_yes_no_reading(answers: Labels, present_codes: list[float]) -> bool:
    """Return whether a column with labels for only some codes should be read as yes/no.

    It should in two cases:

    - One label says yes and another says no.
    - Just two codes occur, one is labelled yes or no, and the codes are not already 0 for no and
      1 for yes. An example is 2 = "No" with an unlabelled 1, which would mislead as numbers.

    answers: the label of each code, apart from non-answers such as "Refused".
    present_codes: the codes that occur, in increasing order, apart from non-answers.
    """
    has_both_yes_and_no = meanings.yes_no_codes(list(answers.values()), list(answers)) is not None
    if has_both_yes_and_no:
        return True
    if len(present_codes) != 2:
        return False
    # Each of these is 1 if the code's label says yes, 0 if it says no, and otherwise None.
    lower_says, higher_says = (
        meanings.yes_or_no(answers.get(code, ""), code) for code in present_codes
    )
    if lower_says is None and higher_says is None:
        return False
    is_already_zero_one = (
        present_codes == [0, 1] and lower_says in (0, None) and higher_says in (1, None)
    )
    return not is_already_zero_one


def _partly_labelled_scale(values: Values, answers: Labels, context: Context) -> Column:
    """Read as numbers a scale of which only some values, such as the ends, have labels.

    A labelled code that lies far from the rest, such as 99 on a scale of 1 to 5, raises an error.
    That code probably means a missing value. A column that is used as an ID skips this check. The
    user is told which values have labels.

    answers: the label of each code, apart from non-answers such as "Refused".
    """
    present = _distinct(values)
    labelled = [code for code in present if code in answers]
    if not context.use.is_identifier:
        outlying = _outlying(labelled=labelled, codes=present, labels=answers)
        _refuse_outlying(outlying, values, answers, context)
    if labelled:
        example_code = as_text(labelled[-1])
        context.notice(
            f"has labels for only some values ({_quote_codes(labelled, answers)}): read as "
            f"numbers. If one stands for a gap, {context.missing_remedy(example_code)}; "
            f"for categories, {context.categorical_remedy}."
        )
    return Column(context.name, "number", values)


def _outlying(labelled: Sequence[float], codes: Sequence[float], labels: Labels) -> list[float]:
    """Find the labelled codes, such as 99, that lie apart from the rest of their scale.

    They are probably non-answers, such as "Refused", whose labels were not recognised. `labelled`
    lists the codes to examine, and `codes` all those that make up the scale.
    """
    # Suspect the codes that surveys often use for non-answers, such as -1, 9 and 99.
    suspects = [code for code in labelled if _may_be_non_answer(code, labels[code])]
    scale = sorted(set(codes) - set(suspects))
    if not scale:
        return []
    low, high = scale[0], scale[-1]
    widest_step = max([1, *np.diff(scale)])
    # Extend the scale over each suspect within `widest_step` of it. Work outwards, so that a scale
    # of 1 to 6 takes in 7, and can then take in 8.
    for code in sorted(suspects, key=lambda code: abs(code - scale[0])):
        is_within_one_step = low - widest_step <= code <= high + widest_step
        # A scale that starts above 0 never takes in a negative code. One that starts at 0 may.
        is_negative_on_positive_scale = code < 0 < low
        if is_within_one_step and not is_negative_on_positive_scale:
            low, high = min(low, code), max(high, code)
    return [code for code in suspects if not low <= code <= high]


def _may_be_non_answer(code: float, label: str) -> bool:
    """Return whether a code is one that surveys reserve for non-answers, such as -1, 9 or 99.

    The result is False if the label marks the end of a scale, as "99 or more" does.
    """
    if not _RESERVED_CODE.fullmatch(as_text(code)):
        return False
    # Match the code, but not within a longer number such as 199, and then a word such as "more".
    end_of_scale = rf"(?<![\d-]){as_text(code)}\b.*(\+|more|over|old|above|less)"
    return not re.search(end_of_scale, label)


def _far_from_other_labelled_codes(labels: Labels) -> list[float]:
    """Find the codes, such as 99, that lie apart from the scale that the labelled codes form."""
    codes = list(labels)
    return _outlying(labelled=codes, codes=codes, labels=labels)


def _refuse_outlying(codes: list[float], values: Values, labels: Labels, context: Context) -> None:
    """Raise an error if `values` contains any of the outlying `codes`.

    An outlying code, such as 99 on a scale of 1 to 5, probably means a missing value (a "gap").
    """
    if present := [code for code in codes if code in values]:
        raise context.error(
            f"has {_cite(present[0], values, labels, context)}, a code that lies apart from the "
            f"rest of its scale. If it is a gap, {context.missing_remedy(as_text(present[0]))}. If "
            f"it is an amount, {context.numeric_remedy}."
        )


def _numbers_meant(answers: Labels) -> dict[float, float]:
    """Map each labelled code to the number that should be used for it in an analysis.

    Yes and no become 1 and 0. On any other scale, such as 1 to 5, each code stands for itself.
    These codes have no clear number, and are left out:

    - a code far from the rest of its scale, such as 99;
    - a third answer beside yes and no, such as "Maybe";
    - both codes of any other two-point scale, such as 1 = "Male" and 2 = "Female", unless the codes
      are 0 and 1.
    """
    outlying = _far_from_other_labelled_codes(answers)
    codes = sorted(code for code in answers if code not in outlying)
    # If the labels include yes and no, this has 1, 0 or None (a third answer) for each code.
    ones_and_zeros = meanings.yes_no_codes([answers[code] for code in codes], codes)
    if ones_and_zeros:
        pairs = zip(codes, ones_and_zeros, strict=True)
        return {code: number for code, number in pairs if number is not None}
    if len(codes) == 1:  # A lone yes or no also becomes 1 or 0.
        [only_code] = codes
        one_or_zero = meanings.yes_or_no(answers[only_code], only_code)
        if one_or_zero is not None:
            return {only_code: one_or_zero}
    if len(codes) == 2 and codes != [0, 1]:
        return {}
    return {code: code for code in codes}


def _categories_as_numbers(values: Values, answers: Labels, context: Context) -> Column:
    """Read a labelled column as numbers, because the analysis needs them, as for an outcome.

    Yes and no become 1 and 0, and other scales keep their codes. It is an error if the number to
    use is unclear, as for "Maybe" beside yes and no.

    answers: the label of each code, apart from non-answers such as "Refused".
    """
    present_codes = _distinct(values)
    amount_by_code = _numbers_meant(answers)
    _refuse_outlying(_far_from_other_labelled_codes(answers), values, answers, context)
    # Two labels other than yes and no, such as 1 = "Male" and 2 = "Female", get no amounts.
    if not amount_by_code and present_codes:
        raise context.error(
            f"has the two values {_quote_codes(sorted(answers), answers)}, and which of them "
            f"counts as 1 is never guessed. Recode it as 0 and 1 or, to use its codes, "
            f"{context.numeric_remedy}."
        )
    # In a yes/no column, a code such as 3 = "Maybe", or one with no label, has no amount either.
    if without_number := [code for code in present_codes if code not in amount_by_code]:
        raise context.error(
            f"holds yes or no, but also {_cite(without_number[0], values, answers, context)}. "
            f"Recode it. If it is a gap, {context.missing_remedy(as_text(without_number[0]))}. "
            f"To use the codes, {context.numeric_remedy}."
        )
    if present_codes:
        _report_numbers_used(present_codes, amount_by_code, answers, context)
    numbers = _recoded(values, [amount_by_code[code] for code in present_codes])
    return Column(context.name, "number", numbers)


def _report_numbers_used(
    present: list[float], amount_by_code: dict[float, float], labels: Labels, context: Context
) -> None:
    """Tell the user whether a labelled column was recoded as 1 and 0, or was read as its codes.

    `present` lists the codes that occur, in increasing order. `amount_by_code` gives the number
    that is used for each.
    """
    if any(amount_by_code[code] != code for code in present):
        context.notice(
            f"has the codes {_quote_codes(present, labels)}: read as 1 for yes and 0 for no."
        )
        return
    # Nothing was recoded. Say so, unless the column is a yes/no one that is already coded 1 and 0.
    # The label of the highest code is taken to show whether the column is yes/no.
    highest = present[-1]
    highest_is_yes_or_no = meanings.yes_or_no(labels[highest], highest) is not None
    if not (highest_is_yes_or_no and set(present) <= {0, 1}):
        context.notice(f"is used as a number: read as its codes, {_quote_codes(present, labels)}.")


def _category(values: Values, labels: Labels, answers: Labels, context: Context) -> Column:
    """Build a categorical column with a level for each code that occurs.

    A level is named by its code's label, or by the code itself if it has no label. The column also
    records an amount for each level, in case a later step needs numbers. For example, "Yes" has
    the amount 1, "No" has 0 and "Refused" has NaN.

    labels: the label of each code.
    answers: `labels` without the non-answers, such as "Refused".
    """
    codes = _distinct(values)
    amount_by_code = _numbers_meant(answers)
    if not codes:
        return Column(context.name, "number", values)
    # `levels` lists the codes' names in sorted order. The name of codes[k] is at positions[k].
    levels, positions = sorted_levels(_level_texts(codes, labels))
    # Put the codes in the order of their levels.
    code_of_level = tuple(codes[k] for k in np.argsort(positions))
    level_amounts = tuple(float(amount_by_code.get(code, np.nan)) for code in code_of_level)
    return Column(
        context.name,
        "category",
        _recoded(values, positions),
        levels=levels,
        stored_codes=code_of_level,
        level_amounts=level_amounts,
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
