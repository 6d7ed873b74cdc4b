"""Write numbers and lists as text, for messages on any floor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

NEGLIGIBLE = 1e-6  # of the last digit shown: only rounding error is so small


def number(value: float, precision: float = 0.0) -> str:
    """To the second significant digit of `precision`, or else to four of its own.

    What is not zero is not shown as zero.
    """
    if not np.isfinite(value):
        return str(value)
    step = precision / 10 if 0 < precision < np.inf else abs(value) / 1000
    if not step:
        return "0"
    decimals = -int(np.floor(np.log10(step)))
    if decimals > 9 or abs(value) >= 1e15:
        digits = int(np.clip(np.log10(abs(value) / step + 1), 1, 12))
        return f"{value:.{digits}e}"
    decimals = max(decimals, 0)
    if not round(value, decimals) and abs(value) > NEGLIGIBLE * step:
        return np.format_float_positional(value, 1 + (not decimals), fractional=False, trim="-")
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def cell(value: Any) -> str:
    if isinstance(value, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating):
        whole = float(value).is_integer() and abs(float(value)) < 1e15
        grouping = "," * (abs(float(value)) >= 10_000)  # not in years
        text = f"{value:{grouping}.0f}" if whole else number(float(value))
        return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text
    return str(value)


def listed(names: Sequence[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]]) if len(names) > 1 else "".join(names)
