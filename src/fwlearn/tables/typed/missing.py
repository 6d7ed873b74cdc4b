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

    `cells` may be plain or dictionary-encoded Arrow text. The cells that change are counted in
    `context.made_missing`.
    """
    if not context.use.missing_codes:
        return cells
    spelt = pa.array(sorted(_in_any_case(context.use.missing_codes)), pa.large_string())
    texts = cells.cast(pa.large_string())
    is_missing = pc.is_in(pc.utf8_trim(texts, PADDING), spelt)
    context.made_missing[BY_OPTION] += is_missing.true_count
    return pc.if_else(is_missing, pa.scalar(None, texts.type), texts)


def missing_codes(context: Context) -> list[float]:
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
    codes = np.array(missing_codes(context))
    is_missing = np.isin(values, codes)
    with np.errstate(over="ignore"):
        # Single precision changes some codes: 99.9 becomes 99.90000153, and 999999999 becomes 1e9.
        inexact_codes = codes[
            np.isfinite(codes.astype(np.float32)) & (codes.astype(np.float32) != codes)
        ]
        if len(inexact_codes):
            values_as_single = values.astype(np.float32)
            if not np.array_equal(values_as_single, values, equal_nan=True):
                # The column is in double precision, where 1e9 is a true value and not a code. But
                # 99.9000015 is still a code that was exported from single precision, so keep the
                # fractional codes.
                inexact_codes = inexact_codes[
                    (inexact_codes % 1 != 0) & (np.abs(inexact_codes) < 2**23)
                ]
            is_missing |= np.isin(values_as_single, inexact_codes.astype(np.float32))
    return is_missing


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
    """Say how many cells were made missing for each reason, as in "3 by the option missing"."""
    return " and ".join(f"{count:,} {cause}" for cause, count in made_missing.items())


def blanked_notice(name: str, made_missing: Mapping[str, int]) -> str:
    """Write the message that says how many of a column's cells were made missing, and why."""
    return f"Column {quote(name)} had cells blanked as gaps: {count_blanked(made_missing)}."
