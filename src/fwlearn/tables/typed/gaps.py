"""The ways in which a gap is written."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fwlearn.tables.spelling import tidy

# Not "None", which is a common level.
_USUAL = ("", ".", "NA", "N/A", "NaN", "-NaN", "NULL", "#N/A", "#NULL!", "<NA>")


@lru_cache
def gap_texts(extra: tuple[str, ...], usual: bool = True) -> pa.Array:
    def in_any_case(texts: Sequence[str]) -> set[str]:
        return {
            case(tidy(text))
            for text in texts
            for case in (str, str.lower, str.upper, str.capitalize)
        }

    # "Na" is sodium.
    built_in = in_any_case(_USUAL) - {"Na"} | {"NaT"} if usual else {""}
    return pa.array(sorted(built_in | in_any_case(extra)), pa.large_string())


def without_gap_codes(values: NDArray[np.float64], extra: Sequence[str]) -> NDArray[np.float64]:
    """Compare codes as numbers too, so that "-99" also covers -99.0."""
    codes = []
    for text in extra:
        try:
            codes.append(float(text))
        except ValueError:
            continue
    return np.where(np.isin(values, codes), np.nan, values) if codes else values
