"""Write numbers and users' labels as text that is safe to show."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.text import number
from fwlearn.core.wording import Wording
from fwlearn.errors import ORDINARY_INVISIBLES

NO_INFORMATION = "no information"
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

# Sentences spell these out as "95%", "5%" and "< 0.001", so they cannot be changed here alone.
SUMMARY_LEVEL = 0.95
TEST_LEVEL = 0.05
SMALLEST_P_VALUE = 0.001


def printable(text: str) -> str:
    """Replace the control characters in a text by escape sequences, so that it is safe to print.

    A terminal could otherwise take part of a user's label as a command.
    """
    return "".join(map(_printable_character, text))


def _printable_character(character: str) -> str:
    """Return the character itself, or its escape sequence if it cannot be printed."""
    if character.isprintable() or character in ORDINARY_INVISIBLES:
        return character
    return repr(character)[1:-1]


def upper_first(text: str) -> str:
    """Make the first letter a capital, and leave the others as they are."""
    return text[0].upper() + text[1:]


def value_header(wording: Wording) -> str:
    """Return the title of a table's column of estimates, with its unit."""
    if wording.ratio:
        return wording.ratio_name or "ratio"
    return "difference, in points" if wording.in_percentage_points else "estimate"


def percent(share: float, precision: float = 0.0) -> str:
    """Write a share as a percentage, rounded at the second significant digit of `precision`.

    `precision` is usually the standard error. With a precision of 0.02, 0.1234 is written "12.3%".
    """
    return number(100 * share, 100 * precision) + "%"


def p_value(value: float) -> str:
    """Write a p-value to three decimals, or as "< 0.001"."""
    return "< 0.001" if value < SMALLEST_P_VALUE else f"{value:.3f}"


def aligned(rows: list[list[str]], left: bool = False) -> str:
    """Lay rows of text out in columns, which are aligned on the right unless `left` is set."""
    safe_rows = [[printable(text) for text in row] for row in rows]
    widths = [max(map(_display_width, column)) for column in zip(*safe_rows, strict=True)]
    pad = str.ljust if left else str.rjust
    lines = []
    for row in safe_rows:
        padded = []
        for text, width in zip(row, widths, strict=True):
            # Widths are measured on the screen, where a Japanese character takes up two places.
            space_count = width - _display_width(text)
            padded.append(pad(text, len(text) + space_count))
        lines.append("   ".join(padded).rstrip())
    return "\n".join(lines)


def _display_width(text: str) -> int:
    """Count the columns that a text takes in a terminal, where a Japanese character takes two."""
    # Combining accents (Mn) and formatting characters (Cf) take no room. Wide (W) and full-width
    # (F) characters take two columns.
    visible = [
        character for character in text if unicodedata.category(character) not in ("Mn", "Cf")
    ]
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in visible)


def csv_text(table: pd.DataFrame) -> str:
    """Write a table as CSV, escaping any text that a spreadsheet would run as a formula."""
    safe = table.copy()
    for name in table.select_dtypes(exclude=["number", "datetime", "bool"]):
        safe[name] = table[name].map(_without_formula)
    safe = safe.rename(columns=_without_formula)
    return safe.to_csv(index=False, lineterminator="\n")


def _without_formula(value: Any) -> Any:
    """Put an apostrophe before text such as "=A1", so that a spreadsheet does not evaluate it."""
    if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_STARTS):
        return f"'{value}"
    return value


def with_scale(table: pd.DataFrame) -> pd.DataFrame:
    """Prepare a table of log ratios for export, by adding columns that hold the ratios themselves.

    A column "scale" is added too, to tell the reader that the original columns are logarithms. A
    table that does not hold log ratios is returned as it is.
    """
    if table.attrs.get("scale") != "log":
        return table
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["estimate", "lower", "upper"]])
    ratios = ratios.set_axis(["ratio", "ratio_lower", "ratio_upper"], axis=1)
    scale = pd.Series("log", table.index, name="scale")
    return pd.concat([table, scale, ratios], axis=1)
