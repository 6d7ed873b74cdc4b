"""A fit in words and small tables. The summary and the report both read this."""

from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.text import cell, listed, number
from fwlearn.inference.estimates import Estimate
from fwlearn.present.confounding import fragility_lines
from fwlearn.present.grid import Grid
from fwlearn.present.needed_to_treat import needed_to_treat
from fwlearn.present.text import NO_INFORMATION, p_value, percent
from fwlearn.present.view import View, rows_in_other_arms
from fwlearn.store.records import Result

NULL_WORDS = {
    "zero": "It is {reference} everywhere",
    "constant": "It is the same everywhere",
    "linear": "It is a straight line",
    "increasing": "It never falls",
    "decreasing": "It never rises",
    "parallel": "Trends were parallel before the start",
}
SPLITTING_WORDS = {
    "pooled": "{folds} folds, pooled",
    "averaged": "{folds} folds, with a smoother for each, averaged",
    "single": "nuisances from one half of the rows and the curve from the other",
    "none": "none, so flexible nuisance models may bias the answer",
}
COUNTED = {
    "competing_events": "competing events",
    "censored": "censored",
    "followed_to_horizon": "followed to the horizon",
    "outcomes_lost": "outcomes missing",
}
PERSONAL_COVERAGE = (
    "The intervals of table(rows) hold people's own {what}s, on average over people. For any one "
    "kind of person they may hold it more often, or less."
)
PROJECTED_COVERAGE = (
    "The intervals cover the best linear prediction of the {what} from the learned basis, which "
    "is close to the mean among rows with the same predictions. They do not cover one row's own."
)


class Narrative:
    def __init__(self, view: View) -> None:
        self.view = view
        self.result: Result = view.result
        self.titles = [self.result.title(axis.name) for axis in self.result.axes]
        self.by = listed(self.titles) if len(self.titles) <= 4 else f"{len(self.titles)} columns"
        self.warnings = [notice.text for notice in self.result.warnings]

    def shown(self, values: np.ndarray | float) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(values) if self.result.wording.ratio else np.asarray(values)

    @property
    def question(self) -> str:
        quantity = self.result.wording.quantity
        return f"What is the {quantity}{f', by {self.by}' if self.by else ''}?"

    def _precision(self, estimate: Any, lower: Any) -> float:
        """About one standard error, in the units shown; for a table, its typical one."""
        reach = np.atleast_1d(self.shown(estimate) - self.shown(lower))
        reach = reach[np.isfinite(lower) & (reach > 0)]
        return float(np.median(reach) / 2) if len(reach) else 0.0

    def _span(self, estimate: float, lower: float, upper: float, precision: float = 0) -> list[str]:
        precision = precision or self._precision(estimate, lower)
        return [number(float(v), precision) for v in self.shown(np.array([estimate, lower, upper]))]

    def _limits(self, lower: float, upper: float, precision: float) -> str:
        if upper - lower > 2 * self.result.widest or np.isinf(upper - lower):
            return "unbounded"
        return "{1} to {2}".format(*self._span(lower, lower, upper, precision))

    def _interval(self, scalar: Estimate) -> str:
        precision = self._precision(scalar.estimate, scalar.lower)
        point = number(float(self.shown(scalar.estimate)), precision)
        return f"{point} (95% interval {self._limits(scalar.lower, scalar.upper, precision)})"

    @property
    def answer(self) -> list[str]:
        wording, average = self.result.wording, self.view.average
        if np.isinf(average.std_error):
            return [f"{wording.average}: {NO_INFORMATION}. These data set no bound on it."]
        name, first = wording.average, average
        if self.result.headline:
            name = f"Marginal {wording.ratio_name}"
            first = self.result.marginal[self.result.headline].at(0.95)
        sentences = [f"{name}: {self._interval(first)}"]
        if not wording.ratio:
            sentences[0] += f", standard error {number(average.std_error, average.std_error)}"
        if wording.reference is not None:
            sentences[0] += f", {_p(first.p_value)}"
        sentences[0] += "."
        if self.result.headline:
            sentences.append(
                "The geometric mean of the ratios given the covariates, which average() reports, "
                f"is {self._interval(average)}."
            )
        if wording.percent and "difference" in self.result.marginal:
            difference = self.result.marginal["difference"].at(0.95)
            sentences += needed_to_treat(difference, wording.of_no_event)
        if "constant" not in self.view.tests:
            return sentences
        varies, table = self.view.tests["constant"].p_value, self.view.rounded
        table = table[np.isfinite(table["std_error"])]
        if len(table) < 2:
            return [*sentences, f"There is {NO_INFORMATION} on how it varies with {self.by}."]
        if varies >= 0.05:
            return [
                *sentences,
                f"There is no clear evidence that it varies with {self.by} ({_p(varies)}).",
            ]
        ends = []
        for position in (table["estimate"].argmin(), table["estimate"].argmax()):
            row = table.iloc[[position]]
            values = (cell(row.iloc[0, j]) for j in range(len(table.columns) - 6))
            where = "at " + ", ".join(map(" ".join, zip(self.titles, values, strict=False)))
            where = f"in predicted fifth {position + 1}" if self.result.learned else where
            ends.append(f"{self._span(*row.iloc[0][['estimate', 'lower', 'upper']])[0]} {where}")
        spread = f"from {ends[0]} to {ends[1]}"
        return [*sentences, f"It varies with {self.by} ({_p(varies)}), {spread}."]

    @property
    def marginal(self) -> Grid | None:
        table, wording = self.view.marginal, self.result.wording
        if table is None or np.isinf(self.view.average.std_error):
            return None
        ratio = "ratio" if wording.of_no_event else "risk ratio"
        ratio = ratio if wording.percent else "ratio of means"
        names = {
            "control": wording.arms[0],
            "treated": wording.arms[1],
            "ratio": ratio,
            "odds_ratio": "odds ratio",
        }
        rows = []
        for name, (estimate, error, lower, upper) in table.iloc[:, :4].iterrows():
            show = percent if wording.percent and "ratio" not in name else number
            limits = (
                f"{show(lower, error)} to {show(upper, error)}"
                if np.isfinite(upper)
                else "unbounded"
            )
            rows.append([names.get(name, name), show(estimate, error), limits])
            if name == "difference" and wording.percent:
                rows[-1] = [
                    "difference, in points",
                    *(text.replace("%", "") for text in rows[-1][1:]),
                ]
        return Grid([wording.measure + wording.among, "estimate", "95% interval"], rows)

    @property
    def curve(self) -> Grid | None:
        """At round values, with a band that holds over the whole curve."""
        if not self.result.axes:
            return None
        names = ["fifth, by prediction"] if self.result.learned else self.titles
        value = "ratio" if self.result.wording.ratio else "estimate"
        return Grid([*names, value, "95% interval", "95% band"], self._rows(self.view.rounded))

    def _rows(self, table: pd.DataFrame) -> list[list[str]]:
        rows, precision = [], self._precision(table["estimate"], table["lower"])
        for row in table.itertuples(index=False):
            *where, estimate, error, lower, upper, band_lower, band_upper = row
            texts = [
                number(float(self.shown(estimate)), precision),
                self._limits(lower, upper, precision),
                self._limits(band_lower, band_upper, precision),
            ]
            rows.append(
                [*map(cell, where), *([NO_INFORMATION, "", ""] if np.isinf(error) else texts)]
            )
        return rows

    @property
    def events(self) -> Grid | None:
        if self.view.events is None or self.result.events is None:
            return None
        table, units = self.view.events, self.result.events.units
        rows = [[*row, f"{n:,.0f}"] for row, n in zip(self._rows(table), units, strict=True)]
        return Grid(["event time", "estimate", "95% interval", "95% band", "units"], rows)

    @property
    def visits(self) -> Grid | None:
        if not (records := self.result.tables.get("visits")):
            return None
        names = {
            "present": "still there",
            "treated": "on treated plan",
            "control": "on control plan",
        }
        keys = [key for key in names if key in records[0]]
        rows = [
            [own["visit"], *(f"{own[key]:,}" for key in keys), f"{own['largest_weight']:,.1f}"]
            for own in records
        ]
        return Grid(["at visit", *(names[key] for key in keys), "largest weight"], rows)

    @property
    def trends(self) -> list[str]:
        if self.result.events is None:
            return []
        if "parallel" not in self.view.tests:
            return ["No period before the base has information, so parallel trends are untested."]
        p = self.view.tests["parallel"].p_value
        if p < 0.05:
            return [f"Trends were not parallel before the start ({_p(p)}), so doubt this answer."]
        return [f"There is no clear evidence that trends differed before the start ({_p(p)})."]

    @property
    def tests(self) -> Grid:
        reference, rows = "1" if self.result.wording.ratio else "0", []
        varies = self.view.tests.get("constant", self.view.average).p_value
        for null, test in self.view.tests.items():
            words = NULL_WORDS[null].format(reference=reference)
            verdict = "rejected" if test.p_value < 0.05 else "not rejected"
            if null == "zero" and test.p_value >= 0.05 > min(self.view.average.p_value, varies):
                verdict = "borderline"  # it shares its level between two tests, and one rejects
            rows.append([words, p_value(test.p_value), verdict])
        return Grid(["hypothesis", "p-value", "at the 5% level"], rows)

    @property
    def confounding(self) -> list[str]:
        return fragility_lines(self.result, self.view.fragility) if self.view.fragility else []

    @property
    def ranking(self) -> list[str]:
        ranking = self.view.ranking
        if not (self.result.learned and ranking):
            return []
        slope, area = ranking.calibration, ranking.targeting.attrs["area"]
        what = "mean" if self.result.wording.reference is None else "effect"
        matter = [
            f"{self.result.title(str(name))} {share:.0%}"
            for name, share in ranking.importance[:5].items()
            if share >= 0.005
        ]
        lines = [
            "Calibration slope (1 is ideal): {} (95% interval {} to {}).".format(*_plain(slope)),
            "Area under the targeting curve: {} (95% interval {} to {}).".format(*_plain(area)),
            *[f"Columns that matter most: {', '.join(matter)}."] * (slope.p_value < 0.05),
            (
                PERSONAL_COVERAGE
                if self.result.learned.spread is not None and self.result.curve.allows_for_bias
                else PROJECTED_COVERAGE
            ).format(what=what),
        ]
        if self.result.learned.overlap_weighted and what == "effect":
            lines[-1] += " The fit gives most weight to rows where the arms overlap."
        return lines

    @property
    def method(self) -> list[str]:
        study, figures = self.result.study, self.result.figures
        units = self.result.wording.units
        rows = f"{units.capitalize()}: {study.rows:,} used"
        of_table = "" if units == "rows" else " rows"
        lost = sum(record["outcomes_lost"] for record in self.result.tables.get("counts", []))
        if visits := self.result.tables.get("visits"):  # with those who kept to neither plan
            lost = study.rows - visits[-1]["present"]
        rows += f", {lost:,} of them with the outcome missing" * bool(lost)
        rows += f", in {study.clusters:,} clusters" * bool(study.clusters)
        rows += f", in {study.strata:,} strata" * bool(study.strata)
        rows += f", randomised within {study.blocks:,} blocks" * bool(study.blocks)
        rows += f"; {study.one_armed:,} in levels with nothing to compare" * bool(study.one_armed)
        rows += f"; {study.dropped:,}{of_table} dropped as incomplete" * bool(study.dropped)
        rows += f"; {study.weightless:,}{of_table} with weight zero" * bool(study.weightless)
        lines = [rows + ".", *self._counts()]
        if study.folds:
            splitting = SPLITTING_WORDS[study.splitting].format(folds=study.folds)
            lines.append(
                f"Splitting: {splitting}{f', {study.repeats} times' * (study.repeats > 1)}."
            )
        if study.train_rows and study.folds:
            lines.append(
                f"Nuisances were trained on a sample of about {study.train_rows:,} rows a fold."
            )
        if "splits" in figures:
            low, high = (figures["splits"][f"{end}_average"] for end in ("lowest", "highest"))
            if high - low > 1e-3 * self.result.average.std_error:
                ends = self._span((low + high) / 2, low, high)[1:]
                lines.append("Across the splits the average ran from {} to {}.".format(*ends))
        if self.result.axes:
            lines.append(f"Basis: {self._basis()}.")
        if len(acted := self.view.diagnostics["adjustments"].index):
            lines.append(f"Safeguards that acted: {'; '.join(acted)}.")
        lines += ["Safeguards: off, so this is the textbook estimator."] * (not study.safeguards)
        return [*lines, *self.result.notes]

    def _counts(self) -> list[str]:
        parts, records = [], self.result.tables.get("counts", [])
        phrases = self.result.wording.arms[::-1] or [f"with {record['arm']}" for record in records]
        for record, phrase in zip(records, phrases, strict=False):
            details = [f"{record['events']:,} events"] if "events" in record else []
            details += [
                f"{record[key]:,} {words}" for key, words in COUNTED.items() if record.get(key)
            ]
            if record["arm"] == "all":
                return [f"There are {record['events']:,} events."] if "events" in record else []
            parts.append(
                f"{record['rows']:,} {phrase}" + f" ({', '.join(details)})" * bool(details)
            )
        if others := rows_in_other_arms([self.result]):
            parts.append(
                f"{others:,} in {'neither' if 'visits' in self.result.tables else 'other arms'}"
            )
        return [f"Arms: {'; '.join(parts)}."] * bool(parts)

    def _basis(self) -> str:
        if self.result.learned:
            names = ", ".join(candidate.name for candidate in self.result.learned.candidates)
            return f"learned and cross-fitted ({names or 'no candidate beat a constant'})"
        label, sizes = self.result.curve.members[0].smooth.label, self.view.diagnostics["sizes"]
        if all(axis.levels for axis in self.result.axes):
            return label
        if len(sizes) == 1:
            return f"{label} ({_terms(next(iter(sizes)))})"
        likeliest = max(sizes, key=lambda size: sizes[size])
        return (
            f"{label}, averaged over {min(sizes)} to {max(sizes)} terms, "
            f"with the most weight ({sizes[likeliest]:.0%}) on {_terms(likeliest)}"
        )


def _terms(count: int) -> str:
    return "a flat curve" if count == 1 else f"{count} terms"


def _plain(scalar: Estimate) -> list[str]:
    return [
        number(value, scalar.std_error) for value in (scalar.estimate, scalar.lower, scalar.upper)
    ]


def _p(value: float) -> str:
    return f"p {p_value(value)}" if value < 0.001 else f"p = {p_value(value)}"
