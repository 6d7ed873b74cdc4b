"""Recognise missing values ("gaps"): the usual spellings such as NA, and the user's own codes.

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
    cases = (str, str.lower, str.upper, str.capitalize)
    return {case(tidy(text)) for text in texts for case in cases}


@lru_cache
def gap_texts(usual: bool = True) -> pa.Array:
    """Return the texts that mean a missing value, such as NA, or only "" if `usual` is false."""
    # "Na" is sodium.
    texts = _in_any_case(_USUAL) - {"Na"} | {"NaT"} if usual else {""}
    return pa.array(sorted(texts), pa.large_string())


def without_gap_texts(cells: pa.Array, context: Context) -> pa.Array:
    """Make a text cell missing if it is one of the user's codes in the option `missing`.

    `cells` may be plain or dictionary-encoded Arrow text. The cells that change are counted in
    `context.blanked`.
    """
    if not context.use.missing:
        return cells
    spelt = pa.array(sorted(_in_any_case(context.use.missing)), pa.large_string())
    texts = cells.cast(pa.large_string())
    is_gap = pc.is_in(pc.utf8_trim(texts, PADDING), spelt)
    context.blanked[BY_OPTION] += is_gap.true_count
    return pc.if_else(is_gap, pa.scalar(None, texts.type), texts)


def gap_codes(context: Context) -> list[float]:
    """List those of the user's missing-value codes that are numbers."""
    codes = []
    for text in context.use.missing:
        with suppress(ValueError):
            is_comma = "," in context.reading.decimal_marks_used or context.decimal == ","
            codes.append(float(text.replace(",", ".") if is_comma else text))
    return codes


def is_gap_code(values: NDArray[np.float64], context: Context) -> NDArray[np.bool_]:
    """Return whether each value is one of the user's codes for a gap.

    Codes are compared as numbers, so that "-99" also covers -99.0.
    """
    codes = np.array(gap_codes(context))
    is_gap = np.isin(values, codes)
    with np.errstate(over="ignore"):
        # Single precision turns 99.9 into 99.90000153, which exports then round anew. It also
        # turns 999999999 into 1e9, but that is a value of its own in a column of doubles.
        # These are the codes that single precision would change.
        rounded = codes[np.isfinite(codes.astype(np.float32)) & (codes.astype(np.float32) != codes)]
        if len(rounded):
            single = values.astype(np.float32)
            if not np.array_equal(single, values, equal_nan=True):
                # The column was not stored in single precision, so keep only the fractional codes.
                rounded = rounded[(rounded % 1 != 0) & (np.abs(rounded) < 2**23)]
            is_gap |= np.isin(single, rounded.astype(np.float32))
    return is_gap


def blank(
    values: NDArray[np.float64], where: NDArray[np.bool_], context: Context, cause: str = BY_OPTION
) -> NDArray[np.float64]:
    """Make the values missing where `where` is true, and count them under `cause`."""
    context.blanked[cause] += int(where.sum())
    return np.where(where, np.nan, values) if where.any() else values


def without_gap_codes(values: NDArray[np.float64], context: Context) -> NDArray[np.float64]:
    return blank(values, is_gap_code(values, context), context) if context.use.missing else values


def count_blanked(blanked: Mapping[str, int]) -> str:
    return " and ".join(f"{count:,} {cause}" for cause, count in blanked.items())


def blanked_notice(name: str, blanked: Mapping[str, int]) -> str:
    return f"Column {quote(name)} had cells blanked as gaps: {count_blanked(blanked)}."
