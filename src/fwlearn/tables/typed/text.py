"""Decide whether a column of text holds numbers, dates, durations or categories.

A column's "spellings" are its distinct texts, each of which is examined once.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwlearn.errors import DataError
from fwlearn.tables.column import Column
from fwlearn.tables.spelling import LARGEST_EXACT_INTEGER, quote
from fwlearn.tables.typed.categories import category, codes_as_categories
from fwlearn.tables.typed.context import Context
from fwlearn.tables.typed.dates import looks_like_date, read_dates
from fwlearn.tables.typed.durations import looks_like_duration, read_durations
from fwlearn.tables.typed.missing import missing_texts, without_missing_codes, without_missing_texts
from fwlearn.tables.typed.numbers import Numerals, plain_numbers
from fwlearn.tables.typed.spellings import Spellings, mask, matches
from fwlearn.tables.typed.stored import Stored

# Two digits are too few to tell a code from a month or an hour.
LEADING_ZERO = r"\s*0\d\d+(?:\.\d+)?\s*"
_DETECTION_LIMIT = (
    r"(?i)(?:[<>≤≥]=?|less than|below|above) ?(?:[-+]?[.,]?\d[\d.,e+-]*|l?lo[dq]|uloq|m?dl)"
    r"|bdl|bl?lo?q|l?lo[dq]|not detected|undetectable|below (?:the )?(?:limit of )?detection.*"
)


def type_text(stored: Stored, context: Context) -> Column:
    """Read a column of text as numbers, dates, durations or categories.

    It gets one of the first three types if all its values are of that type. If it is mostly words,
    it is categorical. A few stray words among numbers or dates raise an error, so that a typing
    slip cannot turn a measurement into categories.
    """
    use = context.use
    # In a table of several partitions, this is the type that was decided for all of them.
    agreed_kind = context.agreed_reading.kind if context.agreed_reading else None
    _warn_if_detection_limit_is_missing_code(stored.cells, context)
    cells = without_missing_texts(stored.cells, context)
    if use.listed_as_categorical or agreed_kind == "category":
        return codes_as_categories(Spellings.of(cells, missing_texts(), stored.counts), context)
    # Numbers with a leading zero, such as the postcode 02134, may be codes and not amounts.
    type_is_settled = agreed_kind or use.needs_numbers or use.listed_as_numeric
    may_be_codes = not type_is_settled and _has_leading_zero(cells)
    # Try the quick way for a column of plain numbers, before examining each distinct spelling.
    if not (use.is_identifier or may_be_codes):
        values = plain_numbers(cells, context)
        if values is not None:
            return Column(context.name, "number", without_missing_codes(values, context))
    spellings = Spellings.of(cells, missing_texts(), stored.counts)
    if not len(spellings.texts):
        return category(spellings, context)
    # A source such as a spreadsheet may have stored some cells as true numbers, and others as text.
    texts_of_numbers = pa.array(stored.texts_of_numbers, pa.large_string())
    # In a true number, a "." is certain to be a decimal point.
    was_number = mask(pc.is_in(spellings.texts, texts_of_numbers))
    numerals = Numerals(spellings.texts, was_number)
    if not numerals.is_number.all():
        return _times_or_categories(spellings, numerals.is_number, context)
    if may_be_codes and _are_codes(spellings):
        return _codes_with_leading_zeros(spellings, context)
    return _numbers(numerals.values(spellings, context), spellings, context)


def _codes_with_leading_zeros(spellings: Spellings, context: Context) -> Column:
    """Read codes such as the postcode 02134 as categories, and tell the user."""
    example = spellings.cite(matches(spellings.texts, LEADING_ZERO), context)
    context.notice(
        f"has leading zeros, as in {example}: read as codes. If they are amounts, "
        f"{context.numeric_remedy}."
    )
    return codes_as_categories(spellings, context)


def _times_or_categories(
    spellings: Spellings, is_number: NDArray[np.bool_], context: Context
) -> Column:
    """Read a text column as dates, durations or categories, given that it is not all numbers.

    A column that is mostly words becomes categories. A few stray words among numbers, dates or
    durations raise an error, except in a column of identifiers, such as the names of clusters.

    is_number: whether each of the column's distinct texts (`spellings`) is a number.
    """
    is_date, is_duration = looks_like_date(spellings.texts), looks_like_duration(spellings.texts)
    if is_date.all():
        return Column(context.name, "date", spellings.for_each_row(read_dates(spellings, context)))
    if is_duration.all() and not context.use.is_identifier:
        context.notice("holds durations or times of day: read in days.")
        days = spellings.for_each_row(read_durations(spellings.texts))
        return Column(context.name, "number", days, is_duration=True)
    # Only categories are left. Refuse them if the user asked for numbers, or if another type was
    # decided for all the table's partitions. (The caller has dealt with an agreed "category".)
    agreed_kind = context.agreed_reading.kind if context.agreed_reading else None
    if agreed_kind == "date":
        raise _stray_error("date", is_date, spellings, context)
    if agreed_kind or context.use.listed_as_numeric:
        raise _stray_error(agreed_kind or "number", is_number, spellings, context)
    if context.use.is_identifier:
        return category(spellings, context)
    _refuse_detection_limits(is_number, spellings, context)
    for kind, is_of_type in (("date", is_date), ("duration", is_duration), ("number", is_number)):
        other_texts_are_strays = not _is_mostly_words(is_of_type, spellings)
        if other_texts_are_strays:
            raise _stray_error(kind, is_of_type, spellings, context)
    is_number_or_date = is_number | is_date
    if is_number_or_date.any():
        context.notice(
            f"is mostly words, so it is read as categories, including "
            f"{spellings.cite(is_number_or_date, context)}."
        )
    return category(spellings, context)


def _has_leading_zero(cells: pa.Array) -> bool:
    """Return whether any cell is a number with a leading zero, such as 02134, as codes are."""
    # Comparing is far quicker than matching, and leaves few cells to match.
    texts = pc.ascii_ltrim_whitespace(cells)
    suspects = texts.filter(pc.and_(pc.greater_equal(texts, "00"), pc.less(texts, "1")))
    return bool(matches(suspects, LEADING_ZERO).any())


def _are_codes(spellings: Spellings) -> bool:
    """Return whether a column of numbers holds codes, and not amounts.

    The caller has already found leading zeros in the column. The numbers are codes if none has
    decimals, as with the postcode 02134, or if the number of decimals varies,
    as with the diagnoses 038.0 and 038.11. If all have equally many decimals, as 012.5 and 113.0
    do, they are amounts padded to a fixed width. A sign or any other symbol also rules out codes.
    """
    texts = spellings.texts
    if not matches(texts, r"\d+(?:\.\d+)?").all():
        return False
    fractions = pc.replace_substring_regex(texts, r"^\d+", "")  # such as ".11", or "" for 02134
    distinct_lengths = pc.utf8_length(fractions).unique().to_pylist()
    return distinct_lengths == [0] or len(distinct_lengths) > 1


def _numbers(values: NDArray[np.float64], spellings: Spellings, context: Context) -> Column:
    """Build a numeric column from the value of each distinct spelling.

    The user's missing-value codes, such as -99, become missing. Identifiers get two checks. If any
    is too long for a float to hold exactly, they become categories instead. And the user is told if
    two spellings, such as 1 and 1.0, become one identifier.
    """
    # If several partitions have agreed on the column's type, the checks were made at that time.
    is_already_checked = context.agreed_reading is not None
    if context.use.is_identifier and not is_already_checked:
        if (np.abs(values[np.isfinite(values)]) >= LARGEST_EXACT_INTEGER).any():
            return category(spellings, context)
        _, index, spellings_per_value = np.unique(values, return_inverse=True, return_counts=True)
        if len(spellings_per_value) < len(spellings.texts.unique()):
            shares_its_value = spellings_per_value[index] > 1
            context.notice(
                f"has one number written in several ways, such as "
                f"{spellings.cite(shares_its_value, context)}: read as one label. "
                f"To keep them apart, {context.categorical_remedy}."
            )
    return Column(
        context.name, "number", without_missing_codes(spellings.for_each_row(values), context)
    )


def _is_mostly_words(is_of_type: NDArray[np.bool_], spellings: Spellings) -> bool:
    """Return whether a column is mostly words, and not numbers or dates with a few stray words.

    `is_of_type` says, for each of the column's distinct texts (`spellings`), whether it is of the
    type in question, such as a number.
    """
    is_word = ~is_of_type
    most_rows_are_words = spellings.counts[is_word].sum() > spellings.counts[is_of_type].sum()
    # Words must also make up at least half of the distinct texts. So a column of many different
    # numbers is not mostly words, even if most of its rows say "refused".
    many_texts_are_words = is_word.sum() >= is_of_type.sum()
    return bool(most_rows_are_words and many_texts_are_words)


def _refuse_detection_limits(
    is_number: NDArray[np.bool_], spellings: Spellings, context: Context
) -> None:
    """Refuse a column of numbers that has detection limits, such as "<0.5", among them.

    A column that has other text too, such as "high", is let through if it is mostly non-numeric.

    is_number: whether each of the column's distinct texts (`spellings`) is a number.
    """
    is_limit = matches(spellings.texts, _DETECTION_LIMIT)
    if not is_limit.any() or not is_number.any():
        return
    only_numbers_and_limits = (is_limit | is_number).all()
    if only_numbers_and_limits or not _is_mostly_words(is_number, spellings):
        raise context.error(
            f"has {spellings.cite(is_limit, context)}, which gives a detection limit or another "
            f"bound in place of a measurement ({spellings.counts[is_limit].sum():,} such "
            "value(s)). Leaving such values out would bias the result. Replace them by a rule "
            "that you report, such as half the limit, and see whether the answer depends on it. "
            f"If the values are categories, {context.categorical_remedy}."
        )


def _warn_if_detection_limit_is_missing_code(cells: pa.Array, context: Context) -> None:
    """Warn if the user's option `missing` treats a detection limit, such as "<0.5", as missing."""
    missing_codes = pa.array(context.use.missing_codes, pa.large_string())
    is_limit = matches(missing_codes, _DETECTION_LIMIT)
    for text in missing_codes.filter(pa.array(is_limit)).to_pylist():
        occurs_in_column = pc.index(cells, text).as_py() >= 0
        if occurs_in_column:
            # The notice starts with the column's name. A "gap" is a missing value.
            context.notice(
                f"has {quote(text)} as a gap, though it gives a detection limit. Such values are "
                "not missing at random, so the result is biased."
            )


def _stray_error(
    kind: str, is_of_type: NDArray[np.bool_], spellings: Spellings, context: Context
) -> DataError:
    """Build the error for stray values, such as words, among numbers, dates or durations.

    `kind` names the column's type, and `is_of_type` marks the spellings that are of that type.
    """
    strays = int(spellings.counts[~is_of_type].sum())
    row, text = spellings.first(~is_of_type)
    others = f", and {strays - 1:,} more such value(s)" if strays > 1 else ""
    units_advice = (
        ", or delete the row if it gives units" if row == 0 and context.source.file else ""
    )
    return context.error(
        f"holds {kind}s but has {spellings.cite(~is_of_type, context)}, which is not a "
        f"{kind}{others}. Correct it{units_advice}. If it stands for a gap, "
        f"{context.missing_remedy(text)}. If the values are categories, "
        f"{context.categorical_remedy}."
    )
