"""Collect a fit's diagnostics and warnings as its steps come upon them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.held_out_fit import HeldOutFit
from fwlearn.core.notices import Code, Notice
from fwlearn.core.safeguards import EVERY_SAFEGUARD, Adjustment, Safeguards
from fwlearn.core.tuning import TUNING
from fwlearn.errors import as_written

# These start the keys of a nuisance's hidden outputs.
CLIPPED = "_clipped "  # The output flags the rows whose prediction was held at a bound.
LACKS_OVERLAP = "_scarce "  # The output flags the rows with next to no probability of an arm.
SITE_STAND_INS = "_level shares "  # The output holds a nuisance's stand-ins for a column's levels.

# If this comparison is made, its balance is the one that matters most.
TARGET_COMPARISON = "study against target"
RESTRICT = "Restrict the study to rows that overlap."


@dataclass
class Findings:
    """Findings hold all that a fit reports besides its estimates.

    safeguards: those that are switched on.
    adjustments: a record of each change that a safeguard made.
    tables: the rows of each diagnostic table, under the table's name.
    figures: single numbers (not plots), by topic and then by name, as in
        figures["share_clipped"]["propensity"].
    warnings: the warnings, in the order in which they arose.
    notes: sentences that say what was done.
    histograms: the bin counts of each fitted probability, by its name and then by the set of rows,
        such as an arm.
    f_ratio: the F statistic for the strength of an instrument, or of proxies.
    std_error_factor: the multiplier of each standard error that allows for a weak instrument or
        weak proxies.
    unidentified: if the data allow no finite interval at all, the reason. Otherwise it is empty.
    no_average: whether the average gets no finite interval, although parts of the curve may. That
        happens if much of a target population is unlike anyone in the study.
    """

    safeguards: Safeguards = EVERY_SAFEGUARD
    adjustments: list[Adjustment] = field(default_factory=list)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    figures: dict[str, dict[str, float]] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    histograms: dict[str, dict[str, Array]] = field(default_factory=dict)
    f_ratio: float = np.inf
    std_error_factor: float = 1.0
    unidentified: str = ""
    no_average: bool = False

    def for_further_estimate(self) -> "Findings":
        """Start fresh findings for a further estimate that reuses this fit's pseudo-outcomes.

        The new record has no warnings, notes or tables. It keeps the choice of safeguards and the
        facts about weak identification, such as an instrument's F statistic, since those still
        apply.
        """
        return Findings(
            safeguards=self.safeguards,
            f_ratio=self.f_ratio,
            std_error_factor=self.std_error_factor,
            unidentified=self.unidentified,
            no_average=self.no_average,
        )

    def adjust(self, name: str, rows: float, effect: str) -> None:
        """Record that the safeguard `name` acted, on how many `rows`, and its `effect` in words."""
        self.adjustments.append(Adjustment(str(name), round(rows), effect))

    def record(self, table: str, **cells: Any) -> None:
        """Add a row to the diagnostic `table`, with a keyword argument for each column."""
        self.tables.setdefault(table, []).append(cells)

    def record_number(self, topic: str, name: str, value: Any) -> None:
        """Record a named number under a topic."""
        self.figures.setdefault(topic, {})[name] = float(value)

    def record_histogram(self, probability: str, among: str, values: Array) -> None:
        """Record a histogram of a fitted probability, in equal bins from 0 to 1.

        `probability` is its name, and `among` names the rows that the `values` come from.
        """
        counts, _ = np.histogram(values, TUNING.probability_bins, (0, 1))
        self.histograms.setdefault(probability, {})[among] = counts

    def record_overlap(self, among: str, probabilities: Array, of: str) -> None:
        """Add the quantiles of a fitted probability to the table of overlap diagnostics.

        `of` names the event whose probability it is, and `among` names the rows that are
        summarised.
        """
        quantiles = np.quantile(probabilities, [0, 0.05, 0.5, 0.95, 1])
        by_name = dict(zip(("min", "p05", "median", "p95", "max"), quantiles, strict=True))
        self.record("overlap", among=among, chance_of=of, rows=len(probabilities), **by_name)

    def warn(self, code: Code, message: str, subject: str = "") -> None:
        """Record a warning. Its `subject` is the arm, column or model that it is about."""
        notice = Notice.of(code, message, subject)
        if notice not in self.warnings:
            self.warnings.append(notice)

    def note(self, message: str) -> None:
        """Add a sentence to the fit's notes on what was done, unless they have it already."""
        message = as_written(message)
        if message not in self.notes:
            self.notes.append(message)

    def held_out_fit(
        self,
        name: str,
        target: Array,
        predicted: Array,
        weight: Array,
        unit: Array | None = None,
        is_mean: bool = True,
    ) -> None:
        """Record how well the model `name` predicts its target on held-out rows.

        unit: each row's cluster.
        is_mean: whether the model is meant to estimate the target's conditional mean. If so, a
            warning is given when it is clearly miscalibrated, or worse than a constant.
        """
        fit = HeldOutFit.of(target, predicted, weight, unit)
        self.record(
            "nuisance_fit",
            nuisance=name,
            rmse=fit.rmse,
            r_squared=fit.r_squared,
            mean_error=fit.mean_error,
            calibration_slope=fit.slope,
        )
        if is_mean and fit.fault:
            self.warn(
                Code.MISFITTED_MODEL,
                f"The model of {name!r} {fit.fault}. The answer then rests on the other models "
                "being right, and may be biased or needlessly noisy. Use a model that is simpler "
                "or better tuned, or leave it to the default learner.",
                subject=name,
            )

    def record_effective_size(
        self, label: str, weight: Array, sampling: Array, remedy: str = RESTRICT
    ) -> None:
        """Record Kish's effective sample size, and warn if estimated weights make it very small.

        label: describes the rows, to complete the phrase "rows with ...".
        weight: each row's sampling weight times its estimated weight.
        sampling: each row's sampling weight alone. The warning is given if the effective size is a
            small fraction of the size under these weights.
        remedy: the advice that ends the warning.
        """
        size = weight.sum() ** 2 / (weight @ weight)
        self.record_number("effective_sample_size", label, size)
        least_size = TUNING.least_effective_share * sampling.sum() ** 2 / (sampling @ sampling)
        if size < least_size:
            self.warn(
                Code.FEW_EFFECTIVE_ROWS,
                f"After weighting, the {len(weight):,} rows with {label} count as {size:,.0f}: a "
                f"few of them carry the answer. {remedy}",
                subject=label,
            )
