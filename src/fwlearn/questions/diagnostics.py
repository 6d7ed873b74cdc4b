"""Collect a fit's diagnostics under their names."""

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
    """This maps the name of each of a fit's diagnostics to its figures.

    Tables are pandas frames, and the others are dicts of numbers. Which there are depends on the
    estimand. `print` shows them all.
    """

    def __init__(self, result: Result, adjustments: Sequence[Adjustment]) -> None:
        """Collect the fit's diagnostic tables and numbers, by name.

        Two entries are added. "adjustments" lists each safeguard that acted, and what it did.
        "sizes" gives the curve's weight on each number of basis functions.
        """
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
        """Draw each arm's propensities and the covariates' balance.

        It returns the Matplotlib figure, and saves it if given a file's name.
        """
        from fwlearn.present.diagnostic_plots import plot_diagnostics

        return plot_diagnostics(self._result, path)

    def __repr__(self) -> str:
        effects = self["adjustments"]["effect"]
        adjustment_lines = [f"{name}: {effect}" for name, effect in effects.items()]
        sections = ["\n".join(["adjustments", *adjustment_lines])]
        for name, table in shown_tables(self).items():
            body = table.to_string(index=False, float_format="{:.4g}".format)
            sections.append(f"{name}\n{body}")
        lines = "\n\n".join(sections).split("\n")
        return "\n".join(printable(line) for line in lines)


def chosen_sizes(result: Result) -> dict[int, float]:
    """Return the weight that the fitted curve gives to each size of basis, smallest first.

    The curve is an average of series regressions with different numbers of basis functions. For
    example, {3: 0.8, 5: 0.2} means that 80% of the weight is on regressions with three functions.
    """
    smoothers = result.curve.smoothers
    shares: dict[int, float] = {}
    for smoother in smoothers:
        for size, share in smoother.smooth.sizes().items():
            shares[size] = shares.get(size, 0.0) + share / len(smoothers)
    return dict(sorted(shares.items()))
