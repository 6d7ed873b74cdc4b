"""Write numbers and lists as text, for messages anywhere in the library."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.tuning import TUNING


def number(value: float, precision: float = 0.0) -> str:
    """Format a number, rounded at the second significant digit of `precision`.

    The precision is usually a standard error. For example, 1.23456 with a precision of 0.05 becomes
    "1.235". Without a precision, the number gets four significant digits. A small number that would
    round to zero is given enough digits to show that it is not zero, unless it is so tiny that it
    can only be rounding error.
    """
    if not np.isfinite(value):
        return str(value)
    # A precision this small is only rounding error, and is ignored.
    if precision < TUNING.rounding_error_share * abs(value):
        precision = 0.0
    # The last digit shown is the leading digit of this step.
    step = precision / 10 if 0 < precision < np.inf else abs(value) / 1000
    if not step:
        return "0"
    decimals = -int(np.floor(np.log10(step)))
    if decimals > TUNING.most_decimals or abs(value) >= TUNING.exponent_from:
        digits_needed = np.log10(abs(value) / step + 1)
        digits = int(np.clip(digits_needed, 1, TUNING.most_mantissa_decimals))
        return f"{value:.{digits}e}"
    decimals = max(decimals, 0)
    rounded = round(value, decimals)
    exceeds_rounding_error = abs(value) > TUNING.negligible_digit_share * step
    if rounded == 0 and exceeds_rounding_error:
        # For example, 0.0123 becomes "0.012" if it would have been printed as "0". It becomes
        # "0.01" if it would have been printed as "0.0".
        significant_digits = 1 if decimals else 2
        return np.format_float_positional(value, significant_digits, fractional=False, trim="-")
    return f"{rounded + 0.0:,.{decimals}f}"  # Adding zero turns -0.0 into 0.0.


def format_value(value: Any) -> str:
    """Format a value of any type briefly, for a table or a message.

    For example, 2.50 becomes "2.5", and midnight on 1 May 2020 becomes "2020-05-01".
    """
    if isinstance(value, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if not isinstance(value, float | np.floating):
        return str(value)
    size = abs(float(value))
    if size.is_integer() and size < TUNING.exponent_from:
        return f"{value:,.0f}" if size >= TUNING.commas_from else f"{value:.0f}"
    text = number(float(value))
    if "." in text and "e" not in text:
        return text.rstrip("0").rstrip(".")
    return text


def listed(names: Sequence[str]) -> str:
    """Join names as in "a, b and c"."""
    if len(names) <= 1:
        return "".join(names)
    return ", ".join(names[:-1]) + " and " + names[-1]


def quoted(names: Iterable[str]) -> str:
    """Quote names and join them, as in 'a', 'b' and 'c'."""
    return listed([repr(name) for name in names])
