"""Recognise missing values: the usual spellings such as NA, and the user's own codes.

The user gives those codes in the option `missing`. To blank a cell is to make it missing.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwlearn.tables.spelling import PADDING, quote, tidy
from fwlearn.tables.typed.context import Context

# Not "None", which is a common level.
_USUAL = ("", ".", "NA", "N/A", "NaN", "-NaN", "NULL", "#N/A", "#NULL!", "<NA>")
BY_OPTION = "by the option missing"


def _in_any_case(texts: Sequence[str]) -> set[str]:
    """Return each text as it is, in lower case, in upper case and with a capital first letter."""
    cases = (str, str.lower, str.upper, str.capitalize)
    return {case(tidy(text)) for text in texts for case in cases}


@lru_cache
def missing_texts(usual: bool = True) -> pa.Array:
    """Return the texts that mean a missing value, such as NA, or only "" if `usual` is false."""
    # "Na" is left out because it may be sodium. "NaT" is how pandas writes a missing date.
    texts = _in_any_case(_USUAL) - {"Na"} | {"NaT"} if usual else {""}
    return pa.array(sorted(texts), pa.large_string())


def without_missing_texts(cells: pa.Array, context: Context) -> pa.Array:
    """Make a text cell missing if it is one of the user's codes in the option `missing`.

    A code also matches in lower case, in upper case or capitalised. Padding is ignored. The cells
    that change are counted in `context.made_missing`.

    cells: plain or dictionary-encoded Arrow text.
    """
    user_codes = context.use.missing_codes
    if not user_codes:
        return cells
    codes_in_any_case = pa.array(sorted(_in_any_case(user_codes)), pa.large_string())
    texts = cells.cast(pa.large_string())
    is_missing = pc.is_in(pc.utf8_trim(texts, PADDING), codes_in_any_case)
    context.made_missing[BY_OPTION] += is_missing.true_count
    return pc.if_else(is_missing, pa.scalar(None, texts.type), texts)


def numeric_missing_codes(context: Context) -> list[float]:
    """List those of the user's missing-value codes that are numbers."""
    codes = []
    for text in context.use.missing_codes:
        with suppress(ValueError):
            is_comma = "," in context.reading.decimal_marks_used or context.decimal == ","
            codes.append(float(text.replace(",", ".") if is_comma else text))
    return codes


def is_missing_code(values: NDArray[np.float64], context: Context) -> NDArray[np.bool_]:
    """Return whether each value is one of the user's codes for a missing value.

    Codes are compared as numbers, so that "-99" also covers -99.0. A code also covers its rounding
    to single precision, in which the column may once have been stored.
    """
    codes = np.array(numeric_missing_codes(context))
    is_missing = np.isin(values, codes)
    with np.errstate(over="ignore"):
        # Single precision changes some codes: 99.9 becomes 99.90000153, and 999999999 becomes 1e9.
        codes_as_single = codes.astype(np.float32)
        inexact_codes = codes[np.isfinite(codes_as_single) & (codes_as_single != codes)]
        if len(inexact_codes):
            is_missing |= _is_rounded_code(values, inexact_codes)
    return is_missing


def _is_rounded_code(values: NDArray[np.float64], codes: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return whether each value is a missing-value code that was rounded to single precision.

    codes: the codes that such rounding changes. For example, 99.9 becomes 99.90000153, and
        999999999 becomes 1e9.
    """
    values_as_single = values.astype(np.float32)
    all_fit_single_precision = np.array_equal(values_as_single, values, equal_nan=True)
    if not all_fit_single_precision:
        # The column is not in single precision, so take a whole number such as 1e9 at face value.
        # But a text export of single-precision data may have 99.9000015 for the code 99.9. So keep
        # looking for the codes that have a fraction.
        has_fraction = codes % 1 != 0
        fraction_can_survive = np.abs(codes) < 2**23  # Larger single-precision numbers are whole.
        codes = codes[has_fraction & fraction_can_survive]
    return np.isin(values_as_single, codes.astype(np.float32))


def blank(
    values: NDArray[np.float64], where: NDArray[np.bool_], context: Context, cause: str = BY_OPTION
) -> NDArray[np.float64]:
    """Make the values missing where `where` is true, and count them under `cause`."""
    context.made_missing[cause] += int(where.sum())
    return np.where(where, np.nan, values) if where.any() else values


def without_missing_codes(values: NDArray[np.float64], context: Context) -> NDArray[np.float64]:
    """Replace the user's missing-value codes, such as -99, by NaN, and count them in `context`."""
    return (
        blank(values, is_missing_code(values, context), context)
        if context.use.missing_codes
        else values
    )


def count_blanked(made_missing: Mapping[str, int]) -> str:
    """Say how many cells were made missing for each reason, for a message.

    made_missing: the count for each reason. For example, {"labelled '9 = Refused'": 3} gives
        "3 labelled '9 = Refused'". Several reasons are joined by "and".
    """
    return " and ".join(f"{count:,} {cause}" for cause, count in made_missing.items())


def blanked_notice(name: str, made_missing: Mapping[str, int]) -> str:
    """Write the message that says how many of a column's cells were made missing, and why."""
    return f"Column {quote(name)} had cells blanked as gaps: {count_blanked(made_missing)}."
