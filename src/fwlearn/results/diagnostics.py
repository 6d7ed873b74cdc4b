"""A fit's diagnostics, by name."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from fwlearn.results.records import Result
from fwlearn.results.text import printable

LONGEST_TABLE = 15


class Diagnostics(Mapping[str, Any]):
    """Tables are pandas frames and the rest are dicts of numbers. Which there are depends on the
    estimand; `print` shows them all."""

    def __init__(self, result: Result) -> None:
        self._entries: dict[str, Any] = {
            **{name: pd.DataFrame(records) for name, records in result.tables.items()},
            **{name: dict(figures) for name, figures in result.figures.items()},
            "sizes": chosen_sizes(result),
        }

    def __getitem__(self, name: str) -> Any:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        sections = []
        for name, table in shown_tables(self).items():
            sections.append(f"{name}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")
        return "\n".join(map(printable, "\n\n".join(sections).split("\n")))


def chosen_sizes(result: Result) -> dict[int, float]:
    sizes: dict[int, float] = {}
    for member in result.curve.members:
        for size, share in member.smooth.sizes().items():
            sizes[size] = sizes.get(size, 0.0) + share / len(result.curve.members)
    return dict(sorted(sizes.items()))


def shown_tables(diagnostics: Diagnostics) -> dict[str, pd.DataFrame]:
    """Every entry as a table, with only the least balanced covariates."""
    tables = {}
    for name, entry in diagnostics.items():
        if isinstance(entry, dict):
            headers = ("functions", "weight") if name == "sizes" else ("of", "value")
            entry = pd.DataFrame(entry.items(), columns=headers)
        elif name == "balance":
            entry = entry.sort_values("before", key=abs, ascending=False)
            if len(entry) > LONGEST_TABLE:
                worst = entry[["before", "after"]].abs().max(axis=1).nlargest(LONGEST_TABLE)
                name += f" (the {LONGEST_TABLE} least balanced of {len(entry)})"
                entry = entry[entry.index.isin(worst.index)]
        tables[name] = entry
    return tables
