"""Diagnostics and doubts, as they are collected."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.held_out_fit import HeldOutFit
from fwlearn.core.notices import Code, Notice
from fwlearn.core.safeguards import EVERY_SAFEGUARD, Adjustment, Safeguards

CLIPPED = "_clipped "  # prefix of the hidden outputs that flag rows at a bound
SCARCE = "_scarce "  # and of those that flag rows with next to no probability of an arm
LEVEL_SHARES = "_level shares "  # and of a nuisance's own stand-ins for the levels
CARRYING = "study against target"  # the comparison whose balance matters most, if it is made
RESTRICT = "Restrict the study to rows that overlap."
PROBABILITY_BINS = 40  # about what a small plot can show
NOTICEABLE = 1.005  # a factor on an interval below this changes no digit that is printed
LEAST_EFFECTIVE_SHARE = 0.1  # judgement: warn when weighting costs nine rows in ten


@dataclass
class Findings:
    """`tables` hold records, `figures` hold named numbers, `notes` say what was done, and
    `adjustments` what those of the `safeguards` that acted did."""

    safeguards: Safeguards = EVERY_SAFEGUARD
    adjustments: list[Adjustment] = field(default_factory=list)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    figures: dict[str, dict[str, float]] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    histograms: dict[str, dict[str, Array]] = field(default_factory=dict)
    f_ratio: float = np.inf  # of an instrument or of proxies
    error_factor: float = 1.0  # on each standard error, for that strength
    unidentified: str = ""  # why the data bound nothing at all, if so
    no_average: bool = False  # whether they bound parts of the curve, but not its average

    def doubts_alone(self) -> "Findings":
        """For a further estimate from the same scores, with a record of its own."""
        doubts = {
            name: getattr(self, name)
            for name in ("f_ratio", "error_factor", "unidentified", "no_average")
        }
        return Findings(self.safeguards, **doubts)

    def adjust(self, name: str, rows: float, effect: str) -> None:
        self.adjustments.append(Adjustment(str(name), round(rows), effect))

    def record(self, table: str, **cells: Any) -> None:
        self.tables.setdefault(table, []).append(cells)

    def figure(self, topic: str, name: str, value: Any) -> None:
        self.figures.setdefault(topic, {})[name] = float(value)

    def histogram(self, probability: str, among: str, values: Array) -> None:
        """Counts of a probability's values, in even bins from 0 to 1."""
        self.histograms.setdefault(probability, {})[among] = np.histogram(
            values, PROBABILITY_BINS, (0, 1)
        )[0]

    def overlap(self, among: str, probabilities: Array, of: str) -> None:
        quantiles = np.quantile(probabilities, [0, 0.05, 0.5, 0.95, 1])
        cells = dict(zip(("min", "p05", "median", "p95", "max"), quantiles, strict=True))
        self.record("overlap", among=among, chance_of=of, rows=len(probabilities), **cells)

    def warn(self, code: Code, message: str, subject: str = "") -> None:
        self.warnings.append(Notice.of(code, message, subject))

    def note(self, message: str) -> None:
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
        """Record how well it predicts and, if it should be the target's mean, warn where it clearly
        is not. `unit` is each row's cluster."""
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

    def effective_size(
        self, label: str, weight: Array, sampling: Array, remedy: str = RESTRICT
    ) -> None:
        """Kish's effective sample size, with a warning if the estimated weights cost most rows."""
        size = weight.sum() ** 2 / (weight @ weight)
        self.figure("effective_sample_size", label, size)
        if size < LEAST_EFFECTIVE_SHARE * sampling.sum() ** 2 / (sampling @ sampling):
            self.warn(
                Code.FEW_EFFECTIVE_ROWS,
                f"After weighting, the {len(weight):,} rows with {label} count as {size:,.0f}: a "
                f"few of them carry the answer. {remedy}",
                subject=label,
            )
