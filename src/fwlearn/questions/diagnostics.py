"""A fit's diagnostics, by name."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple
from typing import Any

import pandas as pd

from fwlearn.core.safeguards import Adjustment
from fwlearn.present.diagnostics import shown_tables
from fwlearn.present.text import printable
from fwlearn.store.records import Result


class Diagnostics(Mapping[str, Any]):
    """Tables are pandas frames and the rest are dicts of numbers. Which there are depends on the
    estimand; `print` shows them all."""

    def __init__(self, result: Result, adjustments: Sequence[Adjustment]) -> None:
        self._result = result
        table = pd.DataFrame(map(astuple, adjustments), columns=["safeguard", "rows", "effect"])
        self._entries: dict[str, Any] = {
            "adjustments": table.set_index("safeguard"),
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

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw each arm's propensities and the covariates' balance. Returns the Matplotlib figure,
        and saves it if given a file's name."""
        from fwlearn.present.diagnostic_plots import plot_diagnostics

        return plot_diagnostics(self._result, path)

    def __repr__(self) -> str:
        listed = self["adjustments"]["effect"].items()
        sections = ["\n".join(["adjustments", *(f"{name}: {effect}" for name, effect in listed)])]
        for name, table in shown_tables(self).items():
            sections.append(f"{name}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")
        return "\n".join(map(printable, "\n\n".join(sections).split("\n")))


def chosen_sizes(result: Result) -> dict[int, float]:
    sizes: dict[int, float] = {}
    for member in result.curve.members:
        for size, share in member.smooth.sizes().items():
            sizes[size] = sizes.get(size, 0.0) + share / len(result.curve.members)
    return dict(sorted(sizes.items()))
