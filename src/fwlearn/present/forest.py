"""Groups as a journal lists them: rows and events in each arm, estimates, and interactions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.text import cell, number
from fwlearn.inference.estimates import Estimate
from fwlearn.present.formats import Block, Heading
from fwlearn.present.grid import Grid
from fwlearn.present.text import NO_INFORMATION, p_value
from fwlearn.present.view import View
from fwlearn.store.records import Result

LIMITS = ["estimate", "lower", "upper"]


@dataclass(frozen=True)
class Section:
    """One heading's groups. counts (groups, arms, 2): their rows and events, if known."""

    title: str
    labels: Sequence[str]
    table: pd.DataFrame
    counts: Array | None
    p_interaction: float


@dataclass(frozen=True)
class Line:
    """A heading has no `limits`. They are on the scale shown, and NaN for no information."""

    label: str
    counts: list[str]
    estimate: str
    p_value: str
    limits: pd.Series | None = None


@dataclass(frozen=True)
class Forest:
    result: Result
    level: float
    sections: Sequence[Section]
    overall: Estimate
    overall_label: str = "Overall"

    @classmethod
    def of(cls, view: View) -> Self:
        """For the groups of `by`."""
        result, test = view.result, view.tests.get("constant")
        labels = [", ".join(map(cell, row)) for row in view.table.iloc[:, :-6].to_numpy(object)]
        title = ", ".join(result.title(axis.name) for axis in result.axes)
        p = test.p_value if test and np.isfinite(view.table["std_error"]).sum() > 1 else np.nan
        section = Section(title, labels, view.table.iloc[:, -6:], result.group_counts, p)
        return cls(
            result,
            view.level,
            [section],
            view.average,
            "Geometric mean" if result.wording.ratio else "Overall",
        )

    @property
    def headers(self) -> list[str]:
        """Of the counts, the estimate and the p-value."""
        counts, result = self.sections[0].counts, self.result
        arms = result.arm_names
        if counts is None or counts.shape[1] == 1:
            arms = [""] * (counts is not None)
        what = "rows" if counts is None or np.isnan(counts).any() else "events / rows"
        compared = result.wording.reference is not None
        return [
            *(f"{arm}\n{what}".strip() for arm in arms),
            f"{'ratio' if result.wording.ratio else 'estimate'}\n({100 * self.level:g}% interval)",
            "p for\ninteraction" if compared else "p for\na difference",
        ]

    def lines(self) -> list[Line]:
        overall, lines = pd.DataFrame([vars(self.overall)]), []
        shown = [self._shown(table) for table in (*(s.table for s in self.sections), overall)]
        reach = pd.concat([table["estimate"] - table["lower"] for table in shown])
        precision = reach[np.isfinite(reach) & (reach > 0)].median()

        def line(label: str, limits: pd.Series, counts: Array | None) -> Line:
            texts = [number(value, precision) for value in limits[LIMITS]]
            span = "{} to {}".format(*texts[1:]) if np.isfinite(limits["upper"]) else "unbounded"
            estimate = NO_INFORMATION if np.isnan(limits["estimate"]) else f"{texts[0]} ({span})"
            return Line(label, _counted(counts), estimate, "", limits)

        blank = [""] * (len(self.headers) - 2)
        for section, table in zip(self.sections, shown, strict=False):
            p = "" if np.isnan(section.p_interaction) else p_value(section.p_interaction)
            lines.append(Line(section.title, blank, "", p))
            for k, label in enumerate(section.labels):
                counts = None if section.counts is None else section.counts[k]
                lines.append(line(label, table.iloc[k], counts))
        counts = self.sections[0].counts
        totals = None if counts is None else counts.sum(axis=0)
        return [*lines, line(self.overall_label, shown[-1].iloc[0], totals)]

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table.mask(np.isinf(table["std_error"]), axis=0)
        with np.errstate(over="ignore"):
            return np.exp(table) if self.result.wording.ratio else table

    def blocks(self, indent: str) -> list[Block]:
        *lines, overall = self.lines()
        labels = [indent * (line.limits is not None) + line.label for line in lines]
        labels.append(overall.label)
        rows = [
            [label.ljust(max(map(len, labels))), *line.counts, line.estimate, line.p_value]
            for label, line in zip(labels, [*lines, overall], strict=True)
        ]
        *counts, estimate, p = self.headers
        headers = [c.split("\n")[0] for c in counts] + [h.replace("\n", " ") for h in (estimate, p)]
        notes = [f"Each arm has its {counts[0].splitlines()[-1]}."] if len(counts) > 1 else []
        if any(line.estimate == NO_INFORMATION for line in lines):
            notes.append(
                "A group with no information lacks an arm"
                f"{' or, for a ratio, events in one' * self.result.wording.ratio}. The test of "
                "interaction leaves it out."
            )
        if (tested := sum(not np.isnan(own.p_interaction) for own in self.sections)) > 1:
            notes.append(
                f"The {tested} p-values are not adjusted for their number: where nothing differs, "
                "1 in 20 is below 0.05."
            )
        heading = Heading(f"What is the {self.result.wording.quantity}, in each subgroup?")
        return [heading, Grid(["", *headers], rows), notes]


def _counted(counts: Array | None) -> list[str]:
    return [
        f"{events:,.0f} / " * (not np.isnan(events)) + f"{rows:,.0f}"
        for rows, events in ([] if counts is None else counts)
    ]
