"""`fwlearn inspect`."""

import json
import math
import sys
from dataclasses import asdict
from typing import Any

import numpy as np

from fwlearn.cli.arguments import file_of
from fwlearn.cli.output import show
from fwlearn.core.text import cell
from fwlearn.present.text import aligned, printable
from fwlearn.tables import ColumnDescription, describe
from fwlearn.tables.axis import as_dates
from fwlearn.tables.spelling import quote_some


def inspect(given: dict[str, Any]) -> None:
    description = describe(file_of(given))
    for notice in description.notices:
        print(printable(notice), file=sys.stderr)
    if given["json_"]:
        content = asdict(description)
        for column in content["columns"]:
            ends = {end: column[end] for end in ("minimum", "maximum")}
            column |= {k: str(v) for k, v in ends.items() if v is not None and math.isinf(v)}
        show(json.dumps(content, indent=1))
        return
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
    rows = [
        [c.name, c.kind or "unreadable", f"{c.gaps:,}", _contents(c)] for c in description.columns
    ]
    show("\n" + aligned([["column", "type", "gaps", "values"], *rows], left=True))


def _contents(column: ColumnDescription) -> str:
    if column.problem or column.kind == "category":
        return column.problem or f"{len(column.levels):,} levels: {quote_some(column.levels, 4)}"
    if column.minimum is None:
        return "none"
    ends = np.array([column.minimum, column.maximum])
    if column.kind == "date":
        return " to ".join(str(date).removesuffix("T00:00:00") for date in as_dates(ends))
    return " to ".join(map(cell, ends))
