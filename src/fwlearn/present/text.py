"""Numbers and users' labels as text that is safe to show."""

from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.text import number

NO_INFORMATION = "no information"
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def printable(text: str) -> str:
    """With control characters spelt out, so that a label cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\u00a0" else repr(c)[1:-1] for c in text)


def percent(share: float, precision: float = 0.0) -> str:
    return number(100 * share, 100 * precision) + "%"


def p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"{value:.3f}"


def aligned(rows: list[list[str]], left: bool = False) -> str:
    lines = [[printable(text) for text in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    pad = str.ljust if left else str.rjust
    return "\n".join(
        "   ".join(pad(text, width) for text, width in zip(row, widths, strict=True)).rstrip()
        for row in lines
    )


def csv_text(table: pd.DataFrame) -> str:
    """CSV in which a spreadsheet finds no formula: text that starts like one gains a quote."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_STARTS)
        return f"'{value}" if risky else value

    safe = table.copy()
    for name in table.select_dtypes(exclude=["number", "datetime", "bool"]):
        safe[name] = table[name].map(inert)
    return safe.rename(columns=inert).to_csv(index=False, lineterminator="\n")


def with_scale(table: pd.DataFrame) -> pd.DataFrame:
    """For export: a table of log ratios says so, and has the ratios too."""
    if table.attrs.get("scale") != "log":
        return table
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["estimate", "lower", "upper"]]).set_axis(
            ["ratio", "ratio_lower", "ratio_upper"], axis=1
        )
    return pd.concat([table, pd.Series("log", table.index, name="scale"), ratios], axis=1)
