"""Describe a fit in sentences and small tables, for both the summary and the report.

A ratio is estimated as its logarithm but shown to the reader as a ratio. Likewise, a difference in
risks is shown in percentage points. The "scale shown" is the scale after any such conversion.

With many `by` columns, the curve is a regression on models' predictions from those columns. These
predictions are called a learned basis.
"""

from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.text import format_value, listed, number
from fwlearn.inference.estimates import Estimate
from fwlearn.present.confounding import fragility_lines
from fwlearn.present.crude import crude_marginal
from fwlearn.present.event_stretch import hidden_times_note, readable_times
from fwlearn.present.needed_to_treat import needed_to_treat
from fwlearn.present.text import (
    NO_INFORMATION,
    SMALLEST_P_VALUE,
    SUMMARY_LEVEL,
    TEST_LEVEL,
    p_value,
    percent,
    value_header,
)
from fwlearn.present.text_table import TextTable
from fwlearn.present.tuning import TUNING
from fwlearn.present.view import View, by_columns, rows_in_other_arms
from fwlearn.store.records import LearnedBasis, Result

NULL_WORDS = {
    "zero": "It is {null_value} everywhere",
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
ARM_COUNT_WORDS = {
    "competing_events": "competing events",
    "censored": "censored",
    "followed_to_horizon": "followed to the horizon",
    "outcomes_lost": "outcomes missing",
}
VISIT_COUNT_WORDS = {
    "present": "not lost",
    "treated": "on treated plan",
    "control": "on control plan",
}
CRUDE_WORDS = {
    "slope": "A crude regression on the treatment alone gives",
    "mean": "The crude mean of the outcomes that are known is",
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
    """A narrative writes the sentences and tables that describe one fit.

    Each property gives one part of the description, and is empty if it does not apply.

    view: the fit's numbers, such as its average, its curve's table and its tests.
    titles: the label of each `by` column.
    by: the `by` columns as a phrase, such as "age and sex" or "12 columns".
    warnings: the text of the fit's warnings.
    """

    def __init__(self, view: View) -> None:
        """Prepare to describe the fit whose numbers `view` holds."""
        self.view = view
        self.result: Result = view.result
        self.titles = [self.result.title(axis.name) for axis in self.result.axes]
        if len(self.titles) <= TUNING.max_named_by_columns:
            self.by = listed(self.titles)
        else:
            self.by = f"{len(self.titles)} columns"
        self.warnings = [notice.text for notice in self.result.notices]

    # Writing numbers

    def _on_shown_scale(self, values: np.ndarray | float) -> np.ndarray:
        """Turn log ratios into ratios, and differences in risks into percentage points."""
        with np.errstate(over="ignore"):
            return (
                np.exp(values)
                if self.result.wording.ratio
                else np.asarray(values) * self.result.wording.display_factor
            )

    def _rough_std_error(self, estimate: Any, lower: Any) -> float:
        """Approximate the standard error on the scale shown, to decide how many digits to print.

        A 95% limit is about two standard errors from its estimate, so this is half the distance
        from `estimate` to `lower`. Given arrays, it returns the median of those half-distances.
        """
        margins = np.atleast_1d(self._on_shown_scale(estimate) - self._on_shown_scale(lower))
        margins = margins[np.isfinite(lower) & (margins > 0)]
        return float(np.median(margins) / 2) if len(margins) else 0.0

    def _value_text(self, value: float, precision: float) -> str:
        """Write one value as text on the scale shown, such as a ratio in place of its logarithm.

        It is rounded at the second significant digit of `precision`, which is a standard error.
        """
        return number(float(self._on_shown_scale(value)), precision)

    def _limits_text(self, lower: float, upper: float, precision: float) -> str:
        """Write an interval as "lower to upper", on the scale shown.

        `precision` is a standard error, which only sets the rounding. An interval is written as
        "unbounded" if its half-width is infinite or exceeds the fit's `widest_margin`.
        """
        width = upper - lower
        if width > 2 * self.result.widest_margin or np.isinf(width):
            return "unbounded"
        return f"{self._value_text(lower, precision)} to {self._value_text(upper, precision)}"

    def _scaled_text(self, scalar: Estimate) -> str:
        """Write an estimate and its interval on the scale shown. A log ratio is exponentiated."""
        precision = self._rough_std_error(scalar.estimate, scalar.lower)
        point = self._value_text(scalar.estimate, precision)
        limits = self._limits_text(scalar.lower, scalar.upper, precision)
        unit = " percentage points" if self.result.wording.in_percentage_points else ""
        return f"{point}{unit} (95% interval {limits})"

    # The question and its answer

    @property
    def question(self) -> str:
        """Write the question that the fit answers, to serve as its heading."""
        quantity = self.result.wording.quantity
        if self.by:
            return f"What is the {quantity}, by {self.by}?"
        return f"What is the {quantity}?"

    @property
    def answer(self) -> list[str]:
        """Write the summary's main sentences: the average, and whether the curve varies.

        A crude (unadjusted) slope or mean is added if the fit has one. For a difference in risks,
        the number needed to treat is added.
        """
        wording = self.result.wording
        if np.isinf(self.view.average.std_error):
            return [f"{wording.average}: {NO_INFORMATION}. These data set no bound on it."]
        sentences = [self._headline_sentence()]
        # `headline_ratio` is set if the first sentence gives the ratio of the arms' overall means.
        # The curve's average is then added. It averages log ratios, so it is a geometric mean.
        if self.result.headline_ratio:
            sentences.append(
                "The geometric mean of the ratios given the covariates, which average() reports, "
                f"is {self._scaled_text(self.view.average)}."
            )
        crude_estimates = self.result.figures.get("crude", {})
        for name, crude in crude_estimates.items():
            if name in CRUDE_WORDS:
                sentences.append(
                    f"{CRUDE_WORDS[name]} {number(crude, self.view.average.std_error)}."
                )
        if wording.percent and "difference" in self.result.marginal_estimates:
            difference = self.result.marginal_estimates["difference"].at(SUMMARY_LEVEL)
            # `of_no_event` is True if the percentages are chances of no event, such as survival.
            sentences += needed_to_treat(difference, wording.of_no_event)
        if "constant" in self.view.tests:
            sentences.append(self._variation_sentence())
        return sentences

    def _headline_sentence(self) -> str:
        """State the main estimate with its interval.

        For a fit of ratios this is the marginal ratio, which compares the arms' overall means, if
        the fit has one. Otherwise it is the average of the curve.
        """
        wording = self.result.wording
        average = self.view.average
        if self.result.headline_ratio:
            name = f"Marginal {wording.ratio_name}"
            headline = self.result.marginal_estimates[self.result.headline_ratio].at(SUMMARY_LEVEL)
        else:
            name = wording.average
            headline = average
        sentence = f"{name}: {self._scaled_text(headline)}"
        if not wording.ratio:
            std_error = average.std_error * wording.display_factor
            # Using a number as its own precision rounds it to two significant digits.
            sentence += f", standard error {number(std_error, precision=std_error)}"
        # A plain mean has no value that stands for no effect, and so has no p-value.
        if wording.null_value is not None:
            sentence += f", {_p_phrase(headline.p_value)}"
        return f"{sentence}."

    def _variation_sentence(self) -> str:
        """Say whether the curve varies and, if it does, where it is lowest and highest."""
        p_constant = self.view.tests["constant"].p_value
        table = self.view.at_round_values
        table = table[np.isfinite(table["std_error"])]
        if len(table) < 2:
            return f"There is {NO_INFORMATION} on how it varies with {self.by}."
        p_phrase = _p_phrase(p_constant)
        if p_constant >= TEST_LEVEL:
            return f"There is no clear evidence that it varies with {self.by} ({p_phrase})."
        # The two extremes are named in the order in which the table has them.
        extremes = sorted([table["estimate"].argmin(), table["estimate"].argmax()])
        at_extremes = table.iloc[extremes]
        # The rounding needs a standard error on the scale shown. The table's may be of a log ratio.
        std_error = self._rough_std_error(at_extremes["estimate"], at_extremes["lower"])
        first, last = (self._estimate_at(table, position, std_error) for position in extremes)
        # If the summary opened with a marginal ratio (`headline_ratio`), "It" would seem to mean
        # that ratio, whereas the curve's ratios are conditional on the covariates.
        subject = "The conditional ratio" if self.result.headline_ratio else "It"
        return f"{subject} varies with {self.by} ({p_phrase}), from {first} to {last}."

    def _estimate_at(self, table: pd.DataFrame, position: int, std_error: float) -> str:
        """Write the estimate in one row of a curve's table, and where it is: "2.5 at age 40".

        `std_error` only sets the rounding.
        """
        estimate = table["estimate"].iloc[position]
        text = self._value_text(estimate, std_error)
        if self.result.learned_basis:
            return f"{text} in predicted fifth {table['group'].iloc[position]}"
        # The `by` columns come first in the table.
        values = [table.iloc[position, column] for column in range(len(by_columns(table)))]
        point = [
            f"{title} {format_value(value)}"
            for title, value in zip(self.titles, values, strict=False)
        ]
        return f"{text} at {', '.join(point)}"

    # Tables

    @property
    def marginal(self) -> TextTable | None:
        """Tabulate each arm's mean, and the contrasts between the arms."""
        table = self.view.marginal
        if table is None or np.isinf(self.view.average.std_error):
            return None
        wording = self.result.wording
        labels = self._marginal_labels()
        crude = crude_marginal(self.result)
        rows = []
        for name, (estimate, std_error, lower, upper) in table.iloc[:, :4].iterrows():
            # Both formatters take a value, and a standard error that sets the rounding.
            as_text = percent if wording.percent and "ratio" not in name else number
            estimate_text = as_text(estimate, std_error)
            unadjusted = as_text(crude[name], std_error) if name in crude else ""
            limits = "unbounded"
            if np.isfinite(upper):
                limits = f"{as_text(lower, std_error)} to {as_text(upper, std_error)}"
            # A difference of percentages is in percentage points, as its label says.
            if name == "difference" and wording.percent:
                estimate_text = estimate_text.replace("%", "")
                limits = limits.replace("%", "")
                unadjusted = unadjusted.replace("%", "")
            rows.append([labels.get(name, name), estimate_text, limits, unadjusted])
        measure = wording.measure + wording.among  # An example is "risk of y among the treated".
        if crude:
            return TextTable([measure, "adjusted", "95% interval", "crude"], rows)
        return TextTable([measure, "estimate", "95% interval"], [row[:-1] for row in rows])

    def _marginal_labels(self) -> dict[str, str]:
        """Return the label to print for each row of the table of the arms' means and contrasts."""
        wording = self.result.wording
        if not wording.percent:  # The arms' means are not probabilities.
            ratio = "ratio of means"
        elif wording.of_no_event:  # They are chances of no event, such as survival, and not risks.
            ratio = "ratio"
        else:
            ratio = "risk ratio"
        return {
            "control": wording.arms[0],
            "treated": wording.arms[1],
            "difference": "difference, in points" if wording.percent else "difference",
            "ratio": ratio,
            "odds_ratio": "odds ratio",
        }

    @property
    def curve(self) -> TextTable | None:
        """Tabulate the curve at round values of the `by` columns, such as ages 30, 40 and 50.

        With a learned basis, the table instead has a row for each fifth of the data, ranked by
        predicted effect.

        Each row has a pointwise interval, and the limits of a band that holds over the whole curve.
        """
        if not self.result.axes:
            return None
        point_headers = ["fifth, by prediction"] if self.result.learned_basis else self.titles
        headers = [*point_headers, value_header(self.result.wording), "95% interval", "95% band"]
        return TextTable(headers, self._estimate_rows(self.view.at_round_values))

    def _estimate_rows(self, table: pd.DataFrame) -> list[list[str]]:
        """Write each row of a curve's table as its `by` values, estimate, interval and band."""
        # One typical standard error, on the scale shown, sets the number of digits in every row.
        precision = self._rough_std_error(table["estimate"], table["lower"])
        rows = []
        for row in table.itertuples(index=False):
            *point, estimate, std_error, lower, upper, band_lower, band_upper = row
            if np.isinf(std_error):
                texts = [NO_INFORMATION, "", ""]
            else:
                texts = [
                    self._value_text(estimate, precision),
                    self._limits_text(lower, upper, precision),
                    self._limits_text(band_lower, band_upper, precision),
                ]
            rows.append([*map(format_value, point), *texts])
        return rows

    @property
    def events(self) -> TextTable | None:
        """Tabulate the event study: the effect at each time since treatment began in a panel.

        The last column has the number of treated units at that time.
        """
        if self.view.events is None or self.result.event_study is None:
            return None
        is_shown = readable_times(self.result.event_study)
        rows = self._estimate_rows(self.view.events[is_shown])
        for row, units in zip(rows, self.result.event_study.units[is_shown], strict=True):
            row.append(f"{units:,.0f}")
        headers = ["event time", "estimate", "95% interval", "95% band", self.result.wording.units]
        return TextTable(headers, rows)

    @property
    def visits(self) -> TextTable | None:
        """Tabulate how many rows remain at each visit, and how many still follow each plan.

        A plan is a sequence of treatments over the visits. The last column has the largest
        inverse-probability weight at that visit.
        """
        records = self.result.tables.get("visits")
        if not records:
            return None
        keys = [key for key in VISIT_COUNT_WORDS if key in records[0]]
        rows = []
        for record in records:
            counts = [f"{record[key]:,}" for key in keys]
            rows.append([record["visit"], *counts, f"{record['largest_weight']:,.1f}"])
        headers = ["at visit", *(VISIT_COUNT_WORDS[key] for key in keys), "largest weight"]
        return TextTable(headers, rows)

    # Tests and checks

    @property
    def trends(self) -> list[str]:
        """Say whether a panel's trends were parallel before treatment began."""
        if self.result.event_study is None:
            return []
        # "The base" is the period before treatment from which changes are measured.
        sentence = "No period before the base has information, so parallel trends are untested."
        if "parallel" in self.view.tests:
            p_parallel = self.view.tests["parallel"].p_value
            p_phrase = _p_phrase(p_parallel)
            sentence = (
                f"There is no clear evidence that trends differed before the start ({p_phrase})."
            )
            if p_parallel < TEST_LEVEL:
                sentence = (
                    f"Trends were not parallel before the start ({p_phrase}), so doubt this answer."
                )
        note_on_unshown_times = hidden_times_note(self.result.event_study)
        return [sentence, note_on_unshown_times] if note_on_unshown_times else [sentence]

    @property
    def tests(self) -> TextTable:
        """Tabulate each null hypothesis with its p-value and its verdict."""
        null_value = "1" if self.result.wording.ratio else "0"
        # The test that the curve is zero combines the test of the average and the test of
        # constancy, with a correction for making two tests. One of them can therefore reject when
        # the combined test does not, and the verdict is then "borderline".
        part_p_values = [self.view.average.p_value]
        if "constant" in self.view.tests:
            part_p_values.append(self.view.tests["constant"].p_value)
        one_part_rejects = min(part_p_values) < TEST_LEVEL
        rows = []
        for null, test in self.view.tests.items():
            if test.p_value < TEST_LEVEL:
                verdict = "rejected"
            elif null == "zero" and one_part_rejects and not np.isnan(test.p_value):
                verdict = "borderline"
            else:
                verdict = "not rejected"
            hypothesis = NULL_WORDS[null].format(null_value=null_value)
            rows.append([hypothesis, p_value(test.p_value), verdict])
        return TextTable(["hypothesis", "p-value", "at the 5% level"], rows)

    @property
    def confounding(self) -> list[str]:
        """Say how much hidden confounding would overturn the average."""
        if not self.view.fragility:
            return []
        return fragility_lines(self.result, self.view.fragility)

    @property
    def ranking(self) -> list[str]:
        """For a fit with a learned basis, say how well its predicted effects rank the rows.

        The sentences give two measures. The calibration slope is from a regression of held-out
        effects on the predictions. The area under the targeting curve says how far the effect among
        the top-ranked rows exceeds the average. If the slope is clearly positive, the most
        important columns are named. A last sentence explains what the fit's intervals cover.
        """
        ranking = self.view.ranking
        learned = self.result.learned_basis
        if not (learned and ranking):
            return []
        area = ranking.targeting.attrs["area"]
        # For a ratio the area is a difference of logarithms, and is shown as it is.
        area_text = _unscaled_text(area) if self.result.wording.ratio else self._scaled_text(area)
        lines = [
            f"Calibration slope (1 is ideal): {_unscaled_text(ranking.calibration)}.",
            f"Area under the targeting curve: {area_text}.",
        ]
        if ranking.calibration.p_value < TEST_LEVEL:
            important = [
                f"{self.result.title(str(name))} {share:.0%}"
                for name, share in ranking.importance[: TUNING.important_columns_named].items()
                if share >= TUNING.min_named_importance
            ]
            lines.append(f"Columns that matter most: {', '.join(important)}.")
        return [*lines, self._coverage_text(learned)]

    def _coverage_text(self, learned: LearnedBasis) -> str:
        """Say what the intervals of a fit with a learned basis cover.

        They cover people's own effects if they include the error of the basis's models. Otherwise
        they cover only the best linear prediction of the effect from that basis.
        """
        quantity = "mean" if self.result.wording.null_value is None else "effect"
        # The models' error is measured by a jackknife over the folds, so one fold is not enough.
        error_was_measured = learned.mean_jackknife_variance is not None
        intervals_include_error = error_was_measured and self.result.curve.allows_for_bias
        if intervals_include_error:
            coverage = PERSONAL_COVERAGE.format(what=quantity)
        else:
            coverage = PROJECTED_COVERAGE.format(what=quantity)
        if learned.overlap_weighted and quantity == "effect":
            coverage += " The fit gives most weight to rows where the arms overlap."
        return coverage

    # How the fit was made

    @property
    def sample(self) -> list[str]:
        """Write lines that give the number of rows, overall and in each arm, and any notes."""
        return [self._rows_line(), *self._arm_lines(), *self.result.notes]

    @property
    def method(self) -> list[str]:
        """Write the summary's lines on the sample, cross-fitting, the basis and the safeguards."""
        lines = [*self.sample, *self._splitting_lines()]
        if self.result.axes:
            lines.append(f"Basis: {self._basis_text()}.")
        safeguards = self.view.diagnostics["adjustments"].index
        if len(safeguards):
            lines.append(f"Safeguards that acted: {'; '.join(safeguards)}.")
        if not self.result.study.safeguards:
            lines.append("Safeguards: off, so this is the textbook estimator.")
        return lines

    def _rows_line(self) -> str:
        """Write the summary's line that counts the rows used and the rows left out.

        It also counts any clusters, strata and randomisation blocks.
        """
        study = self.result.study
        units = self.result.wording.units
        line = f"{units.capitalize()}: {study.rows:,} used"
        missing_outcomes = self.result.missing_outcomes
        # A study with visits counts missing outcomes among all its rows. Other studies count them
        # only in the arms that are compared, which would mislead if there are other arms too.
        has_visits = "visits" in self.result.tables
        count_covers_all_rows = has_visits or not rows_in_other_arms([self.result])
        if missing_outcomes and count_covers_all_rows:
            line += f", {missing_outcomes:,} of them with the outcome missing"
        if study.clusters:
            line += f", in {study.clusters:,} clusters"
        if study.strata:
            line += f", in {study.strata:,} strata"
        if study.blocks:
            line += f", randomised within {study.blocks:,} blocks"
        # These rows were left out because their site or block has only one arm.
        if study.one_armed_row_count:
            line += f"; {study.one_armed_row_count:,} in levels with nothing to compare"
        # Dropped and weightless rows are counted as rows, even in a panel, whose size is in units.
        noun = "" if units == "rows" else " rows"
        if study.dropped:
            line += f"; {study.dropped:,}{noun} dropped as incomplete"
        if study.weightless:
            line += f"; {study.weightless:,}{noun} with weight zero"
        return f"{line}."

    def _arm_lines(self) -> list[str]:
        """Write the summary's line that counts each arm's rows and events.

        An example is "Arms: 403 with a = 1 (91 events); 900 with a = 0 (200 events); 50 in other
        arms." Without arms, the line is like "There are 291 events."

        The result is a list of that one line, or an empty list if the fit has no such counts.
        """
        records = self.result.tables.get("counts", [])
        # Each arm needs a phrase such as "with a = 1". Not every estimand's wording has these.
        if self.result.wording.arms:
            # The counts list the treated arm first, whereas the wording lists the control first.
            phrases = list(reversed(self.result.wording.arms))
        else:
            phrases = [f"with {record['arm']}" for record in records]
        parts = []
        for record, phrase in zip(records, phrases, strict=False):  # There may be no records.
            if record["arm"] == "all":  # The estimand has no arms.
                return [f"There are {record['events']:,} events."] if "events" in record else []
            parts.append(_arm_text(record, phrase))
        # In a study with visits, an arm is the rows that kept to one plan of treatment. A row is in
        # both arms if its follow-up ended before the plans differed, and in neither if it kept
        # to no plan.
        if records and "in_both" in records[0]:
            parts.append(f"{records[0]['in_both']:,} of them in both")
        other_rows = rows_in_other_arms([self.result])
        if other_rows:
            others = "neither" if "visits" in self.result.tables else "other arms"
            parts.append(f"{other_rows:,} in {others}")
        return [f"Arms: {'; '.join(parts)}."] if parts else []

    def _splitting_lines(self) -> list[str]:
        """Say how the rows were divided into folds for cross-fitting.

        If that was repeated, and the average differed noticeably between repeats, give its range.
        """
        study = self.result.study
        lines = []
        if study.folds:
            splitting = SPLITTING_WORDS[study.splitting].format(folds=study.folds)
            if study.repeats > 1:
                splitting += f", {study.repeats} times"
            lines.append(f"Splitting: {splitting}.")
            if study.train_rows:
                lines.append(
                    f"Nuisances were trained on a sample of about {study.train_rows:,} rows a fold."
                )
        # Each repeat gives an average. The key "splits" holds the lowest and the highest of them.
        if "splits" in self.result.figures:
            low = self.result.figures["splits"]["lowest_average"]
            high = self.result.figures["splits"]["highest_average"]
            if high - low > TUNING.min_split_spread * self.result.average.std_error:
                # `precision` only sets the number of digits, as if the range were an interval.
                precision = self._rough_std_error(estimate=(low + high) / 2, lower=low)
                lowest = self._value_text(low, precision)
                highest = self._value_text(high, precision)
                lines.append(f"Across the splits the average ran from {lowest} to {highest}.")
        return lines

    def _basis_text(self) -> str:
        """Name the curve's basis, with its size or the sizes that were averaged."""
        if self.result.learned_basis:
            names = ", ".join(candidate.name for candidate in self.result.learned_basis.candidates)
            return f"learned and cross-fitted ({names or 'no candidate beat a constant'})"
        label = self.result.curve.smoothers[0].smooth.label
        all_columns_are_categorical = all(axis.levels for axis in self.result.axes)
        if all_columns_are_categorical:  # There is then no size to report.
            return label
        # The curve is a weighted average of fits with different numbers of terms.
        weight_by_size = self.view.diagnostics["sizes"]
        heaviest_size = max(weight_by_size, key=lambda size: weight_by_size[size])
        if len(weight_by_size) == 1:
            return f"{label} ({_terms_text(heaviest_size)})"
        return (
            f"{label}, averaged over {min(weight_by_size)} to {max(weight_by_size)} terms, "
            f"with the most weight ({weight_by_size[heaviest_size]:.0%}) on "
            f"{_terms_text(heaviest_size)}"
        )


def _arm_text(record: dict[str, Any], phrase: str) -> str:
    """Write one arm's counts, as in "403 with a = 1 (91 events, 12 censored)"."""
    details = []
    if "events" in record:
        details.append(f"{record['events']:,} events")
    for key, words in ARM_COUNT_WORDS.items():
        if record.get(key):
            details.append(f"{record[key]:,} {words}")
    text = f"{record['rows']:,} {phrase}"
    if details:
        text += f" ({', '.join(details)})"
    return text


def _terms_text(count: int) -> str:
    """Describe a basis by its number of terms: "5 terms" for 5, but "a flat curve" for 1."""
    return "a flat curve" if count == 1 else f"{count} terms"


def _unscaled_text(scalar: Estimate) -> str:
    """Write an estimate and its interval as they are, without exponentiating them.

    This is for numbers that must be shown unchanged even in a fit of ratios, such as the
    calibration slope.
    """
    estimate = number(scalar.estimate, scalar.std_error)
    lower = number(scalar.lower, scalar.std_error)
    upper = number(scalar.upper, scalar.std_error)
    return f"{estimate} (95% interval {lower} to {upper})"


def _p_phrase(value: float) -> str:
    """Write a p-value for a sentence, as "p = 0.032" or "p < 0.001"."""
    return f"p {p_value(value)}" if value < SMALLEST_P_VALUE else f"p = {p_value(value)}"
