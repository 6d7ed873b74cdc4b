"""Prepare the contents of a forest plot of subgroups, which can also be written as a table.

As in a medical journal, each subgroup has a line with each arm's numbers of rows and events, and
the estimate with its interval. Each heading has the p-value of a test of interaction.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.text import format_value, number
from fwlearn.inference.estimates import Estimate
from fwlearn.present.formats import Heading, TextBlock
from fwlearn.present.text import NO_INFORMATION, p_value, value_header
from fwlearn.present.text_table import TextTable
from fwlearn.present.view import VALUE_COLUMNS, View
from fwlearn.store.records import Result


@dataclass(frozen=True)
class Section:
    """A section holds the groups that are listed under one heading, such as a covariate's levels.

    title: the heading.
    labels: each group's name.
    table: each group's estimate, standard error and limits.
    counts (groups, arms, 2): the number of rows, and then of events, in each arm of each group. It
        is None if they were not counted.
    p_interaction: the p-value of the test that the groups are alike, or NaN if there is no test.
    """

    title: str
    labels: Sequence[str]
    table: pd.DataFrame
    counts: Array | None
    p_interaction: float


@dataclass(frozen=True)
class ForestLine:
    """This is one line of a forest plot: a section's heading, a group, or the overall estimate.

    label: the name at the left of the line.
    counts: each arm's numbers of events and rows, as text.
    estimate: the estimate and its interval, as text.
    p_value: the p-value for interaction, as text. Only a heading has one.
    limits: the estimate and its confidence limits as numbers to draw, with log ratios turned into
        ratios. They are NaN if the data give no estimate. For a heading this field is None.
    """

    label: str
    counts: list[str]
    estimate: str
    p_value: str
    limits: pd.Series | None = None

    @property
    def is_heading(self) -> bool:
        """Say whether this line is a section's heading, which has no estimate to draw."""
        return self.limits is None


@dataclass(frozen=True)
class Forest:
    """A forest holds the contents of a forest plot, which can also be written as a table.

    result: the fit whose groups these are.
    level: the confidence level of the intervals.
    sections: the groups, under their headings.
    overall: the estimate for all rows, which comes last.
    overall_label: what that estimate is called.
    minimize: whether a lower outcome is better, or None if that is not known.
    """

    result: Result
    level: float
    sections: Sequence[Section]
    overall: Estimate
    overall_label: str = "Overall"
    minimize: bool | None = None

    @classmethod
    def of(cls, view: View) -> Self:
        """Make the forest plot's contents for a fit whose `by` columns are all categorical."""
        result = view.result
        groups = view.table.iloc[:, : -len(VALUE_COLUMNS)]
        values = view.table.iloc[:, -len(VALUE_COLUMNS) :]
        # The test of interaction is the test that the effect is constant across the groups.
        test = view.tests.get("constant")
        groups_with_estimates = np.isfinite(view.table["std_error"]).sum()
        section = Section(
            title=", ".join(result.title(axis.name) for axis in result.axes),
            labels=[", ".join(map(format_value, row)) for row in groups.to_numpy(object)],
            table=values,
            counts=result.group_counts,
            p_interaction=test.p_value if test and groups_with_estimates > 1 else np.nan,
        )
        return cls(
            result=result,
            level=view.level,
            sections=[section],
            overall=view.average,
            # Ratios are averaged on the log scale, which gives their geometric mean.
            overall_label="Geometric mean" if result.wording.ratio else "Overall",
        )

    @property
    def headers(self) -> list[str]:
        """Return the titles of the columns: each arm's counts, the estimate and the p-value."""
        wording = self.result.wording
        estimate = value_header(wording)
        estimand_is_an_effect = wording.null_value is not None  # A mean has no null value.
        tested = "interaction" if estimand_is_an_effect else "a difference"
        return [
            *self._count_headers(),
            f"{estimate}\n({100 * self.level:g}% interval)",
            f"p for\n{tested}",
        ]

    def _count_headers(self) -> list[str]:
        """Return a title for each arm's column of counts, with the arm's name on its first line."""
        counts = self.sections[0].counts
        if counts is None:
            return []
        # `counts` is (groups, arms, 2), with the numbers of rows and of events. If the outcome is
        # not an event, the number of events is NaN.
        _, arm_count, _ = counts.shape
        counted = "rows" if np.isnan(counts).any() else "events / rows"
        if arm_count == 1:
            return [counted]
        return [f"{arm}\n{counted}".strip() for arm in self.result.arm_names]

    @property
    def sides(self) -> tuple[str, ...]:
        """Write the labels for the left and right ends of the axis, such as "Favours drug".

        They say what an estimate on each side of no effect means. If it is not known whether a
        lower outcome is better, they say only which arm's outcome is lower. The result is empty
        unless two arms are compared.
        """
        if len(self.result.wording.arms) != 2:
            return ()
        # To the left of no effect, the treated arm has the lower outcome.
        if self.minimize is None:
            with_control, with_treatment = self.result.wording.arms  # Each reads as "with drug".
            return f"Lower {with_treatment}", f"Lower {with_control}"
        treated_name, control_name = self.result.arm_names
        if self.minimize:
            return f"Favours {treated_name}", f"Favours {control_name}"
        return f"Favours {control_name}", f"Favours {treated_name}"

    def lines(self) -> list[ForestLine]:
        """List the plot's lines in order: each heading and its groups, then the overall line."""
        tables = [self._on_shown_scale(section.table) for section in self.sections]
        overall = self._on_shown_scale(pd.DataFrame([vars(self.overall)]))
        # Every line is rounded alike, to suit the typical margin of error.
        margins = pd.concat([table["estimate"] - table["lower"] for table in (*tables, overall)])
        margins = margins[np.isfinite(margins) & (margins > 0)]
        # Half the smallest margin is about the overall standard error, by which the fit's summary
        # is rounded. Taking the minimum shows at least as many digits as the summary does.
        precision = min(margins.median(), margins.min() / 2)

        lines = []
        no_counts = [""] * len(self._count_headers())
        for section, table in zip(self.sections, tables, strict=True):
            p_text = "" if np.isnan(section.p_interaction) else p_value(section.p_interaction)
            lines.append(ForestLine(section.title, no_counts, estimate="", p_value=p_text))
            for group, label in enumerate(section.labels):
                counts = None if section.counts is None else section.counts[group]
                lines.append(_estimate_line(label, table.iloc[group], counts, precision))

        counts = self.sections[0].counts
        totals = None if counts is None else counts.sum(axis=0)
        lines.append(_estimate_line(self.overall_label, overall.iloc[0], totals, precision))
        return lines

    def _on_shown_scale(self, table: pd.DataFrame) -> pd.DataFrame:
        """Turn log ratios into ratios, and risk differences into percentage points, for display.

        A group whose standard error is infinite has no information, and gets NaN.
        """
        table = table.mask(np.isinf(table["std_error"]), axis=0)
        wording = self.result.wording
        with np.errstate(over="ignore"):
            return np.exp(table) if wording.ratio else table * wording.display_factor

    def blocks(self, indent: str) -> list[TextBlock]:
        """Write the forest plot's contents as a heading, a table and footnotes, for a summary.

        `indent` is put before each group's name, to set it off from the section headings.
        """
        *lines, overall = self.lines()
        labels = [line.label if line.is_heading else indent + line.label for line in lines]
        labels.append(overall.label)
        width = max(map(len, labels))
        rows = [
            [label.ljust(width), *line.counts, line.estimate, line.p_value]
            for label, line in zip(labels, [*lines, overall], strict=True)
        ]
        # A text table's headers have one line. A count header's second line, such as
        # "events / rows", is given in a footnote instead.
        *count_headers, estimate_header, p_header = self.headers
        headers = [
            "",
            *(header.split("\n")[0] for header in count_headers),
            estimate_header.replace("\n", " "),
            p_header.replace("\n", " "),
        ]
        heading = Heading(f"What is the {self.result.wording.quantity}, in each subgroup?")
        return [heading, TextTable(headers, rows), self._notes(lines)]

    def _notes(self, lines: list[ForestLine]) -> list[str]:
        """Write the footnotes of the table of subgroups, whose rows are `lines`."""
        notes = []
        count_headers = self._count_headers()
        if len(count_headers) > 1:
            counted = count_headers[0].splitlines()[-1]
            notes.append(f"The arms' columns give the number of {counted}.")
        if any(line.estimate == NO_INFORMATION for line in lines):
            lacking = "rows in an arm"
            if self.result.wording.ratio:
                lacking += ", or too few events,"
            notes.append(
                f"A group with no information has too few {lacking} to set any bound on its "
                "estimate. The test of interaction leaves it out."
            )
        test_count = sum(not np.isnan(section.p_interaction) for section in self.sections)
        if test_count > 1:
            notes.append(
                f"The {test_count} p-values are not adjusted for their number: where nothing "
                "differs, 1 in 20 is below 0.05."
            )
        return notes


def _estimate_line(
    label: str, limits: pd.Series, counts: Array | None, precision: float
) -> ForestLine:
    """Make the forest plot's line for one subgroup, or for the overall estimate.

    limits: the "estimate", with its confidence limits "lower" and "upper".
    counts (arms, 2): each arm's numbers of rows and of events, or None if they were not counted.
    precision: what sets the rounding. The estimate and its limits are rounded at the second
        significant digit of this number, which is about a standard error.
    """
    if np.isnan(limits["estimate"]):
        estimate = NO_INFORMATION
    else:
        interval = "unbounded"
        if np.isfinite(limits["upper"]):
            lower = number(limits["lower"], precision)
            upper = number(limits["upper"], precision)
            interval = f"{lower} to {upper}"
        estimate = f"{number(limits['estimate'], precision)} ({interval})"
    return ForestLine(label, _count_texts(counts), estimate=estimate, p_value="", limits=limits)


def _count_texts(counts: Array | None) -> list[str]:
    """Write each arm's counts as "events / rows", or as rows alone if events are not counted."""
    if counts is None:
        return []
    return [
        f"{rows:,.0f}" if np.isnan(events) else f"{events:,.0f} / {rows:,.0f}"
        for rows, events in counts
    ]
