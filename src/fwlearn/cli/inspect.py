"""Run `fwlearn inspect`, which shows how a file and each of its columns is read."""

import json
import math
import sys
from dataclasses import asdict
from typing import Any

import numpy as np

from fwlearn.cli.arguments import file_of
from fwlearn.cli.output import show
from fwlearn.cli.tuning import TUNING
from fwlearn.core.text import format_value
from fwlearn.present.text import aligned, printable
from fwlearn.tables import ColumnDescription, Description, describe
from fwlearn.tables.axis import as_dates
from fwlearn.tables.spelling import quote_some


def inspect(parsed: dict[str, Any]) -> None:
    """Describe the file that the command's options name, as text or as JSON."""
    description = describe(file_of(parsed))
    for notice in description.notices:
        print(printable(notice), file=sys.stderr)
    if parsed["json_"]:
        _show_json(description)
    else:
        _show_text(description)


def _show_json(description: Description) -> None:
    """Print the description as JSON. An infinity is written as text, since JSON has none."""
    content = asdict(description)
    for column in content["columns"]:
        for end in ("minimum", "maximum"):
            if column[end] is not None and math.isinf(column[end]):
                column[end] = str(column[end])
    show(json.dumps(content, indent=1))


def _show_text(description: Description) -> None:
    """Print the file's layout, and then a table with a line for each column."""
    layout = {
        "Format": description.format,
        "Encoding": description.encoding,
        "Separator": description.separator and repr(description.separator),
        "Decimal mark": description.decimal and repr(description.decimal),
        "Sheet": description.sheet,
        "Header row": description.header_row,
        "Rows": f"{description.rows:,}",
    }
    for name, value in layout.items():
        if value is not None:
            show(printable(f"{name}: {value}"))
    rows = [["column", "type", "gaps", "values"]]
    for column in description.columns:
        kind = column.kind or "unreadable"
        rows.append([column.name, kind, f"{column.gaps:,}", _values_text(column)])
    show("\n" + aligned(rows, left=True))


def _values_text(column: ColumnDescription) -> str:
    """Say what a column holds: its levels, its range, or why it cannot be read."""
    if column.problem:
        return column.problem
    if column.kind == "category":
        return f"{len(column.levels):,} levels: {quote_some(column.levels, TUNING.levels_shown)}"
    if column.minimum is None:
        return "none"
    ends = np.array([column.minimum, column.maximum])
    if column.kind == "date":
        return " to ".join(str(date).removesuffix("T00:00:00") for date in as_dates(ends))
    return " to ".join(map(format_value, ends))
