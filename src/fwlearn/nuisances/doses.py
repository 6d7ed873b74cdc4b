"""The nuisances of a dose-response curve: the outcome on a grid of doses, and the dose's weight."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.balance import CORRELATION, record_correlations
from fwlearn.core.findings import CLIPPED, Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.learners.choose import learn
from fwlearn.learners.density import DensityRatio
from fwlearn.nuisances.base import Fitted, Nuisance, Traits, least_share
from fwlearn.nuisances.truncation import NEGLIGIBLE
from fwlearn.series.overview import Margin

GRID_DOSES = 20  # a bound on cost: each is one more prediction for every row
AT_DOSES = "_at doses"  # (n, G): each row's predicted outcome at every dose of the grid


@dataclass(frozen=True)
class DoseGrid:
    """Doses spaced between evenly and by rank, and straight lines through them.

    A smoother interpolant would overshoot where the outcome jumps, as it may at a dose of zero.
    """

    doses: Array

    @classmethod
    def of(cls, dose: Array) -> Self:
        margin = Margin(*np.unique(dose, return_counts=True))
        if len(margin.values) <= GRID_DOSES:
            return cls(margin.values)
        spikes = margin.spikes()
        values, counts = (rest := margin.without(spikes)).values, rest.counts
        rank = np.cumsum(counts) - counts / 2
        position = 3 * (rank - rank[0]) / np.ptp(rank) + (values - values[0]) / np.ptp(values)
        # A spike and its two neighbours, so that a jump there reaches no other dose.
        beside = np.searchsorted(margin.values, spikes)[:, None] + np.arange(-1, 2)
        spread = np.interp(np.linspace(0, 4, GRID_DOSES), position, values)
        return cls(np.union1d(spread, margin.values[np.clip(beside, 0, len(margin.values) - 1)]))

    def weights(self, dose: Array) -> Array:
        """(n, G): what each dose of the grid contributes at these doses."""
        place = np.interp(dose, self.doses, np.arange(len(self.doses)))
        return np.maximum(1 - np.abs(place[:, None] - np.arange(len(self.doses))), 0)

    def outputs(self, name: str, at_doses: Array, dose: Array) -> dict[str, Array]:
        """The interpolant itself is the model, so a coarse grid cannot cost double robustness."""
        return {name: np.einsum("ij,ij->i", at_doses, self.weights(dose)), AT_DOSES: at_doses}


@dataclass(frozen=True)
class OnDoseGrid(Nuisance):
    """A nuisance that predicts each row at every dose of a grid."""

    grid: DoseGrid | None = None

    @property
    def traits(self) -> Traits:
        return replace(super().traits, settled=self.grid)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        return replace(self, grid=DoseGrid.of(rows["a"]))


@dataclass(frozen=True)
class DoseRegression(OnDoseGrid):
    """E[y | dose a, covariates]."""

    model: Any = None

    def fit(self, name: str, train: Rows) -> Fitted:
        grid, inputs = self.grid, train.training().with_first(train.name("a"), train["a"])
        assert grid is not None
        predictor = learn(self.model, inputs, train["y"], focus=True)
        return lambda rows: grid.outputs(name, predictor.at_each(rows.x, grid.doses), rows["a"])

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        findings.held_out_fit(name, rows["y"], rows[name], rows.weight, rows.unit)


def fit_dose_weight(model: Any, train: Rows, smooth: bool) -> Callable[[Rows], tuple[Array, Array]]:
    """rows -> f(a | modifiers) / f(a | covariates), bounded, and which rows met the bound."""
    given_all = DensityRatio.of(model, train.training(), train["a"], smooth)
    given_modifiers = None
    if train.modifiers:
        given_modifiers = DensityRatio.of(
            None, train.only_modifiers().training(), train["a"], smooth
        )
    guarded = Safeguard.TRUNCATION in train.safeguards
    most = max(0.5 / least_share(len(train), 1.0), 5) if guarded else 1 / NEGLIGIBLE

    def predict(rows: Rows) -> tuple[Array, Array]:
        ratio = given_all(rows["a"], rows.x)
        if given_modifiers is not None:
            ratio /= given_modifiers(rows["a"], rows.x[:, rows.modifiers])
        return np.minimum(ratio, most), ratio > most

    return predict


@dataclass(frozen=True)
class DoseWeight(Nuisance):
    """smooth: see `learners/density.py`."""

    model: Any = None
    smooth: bool = False

    def fit(self, name: str, train: Rows) -> Fitted:
        weight = fit_dose_weight(self.model, train, self.smooth)

        def predict(rows: Rows) -> dict[str, Array]:
            ratio, clipped = weight(rows)
            return {name: ratio, CLIPPED + name: clipped}

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        assess_support(rows, rows[name], findings)


def assess_support(rows: Rows, ratio: Array, findings: Findings) -> None:
    """Within a well-supported stretch of doses the ratio averages one, and no few rows rule it."""
    dose, name, weight = rows["a"], rows.name("a"), rows.weight * ratio
    findings.effective_size(f"any {name}", weight, rows.weight)
    record_correlations(rows, CORRELATION + name, dose, (rows.weight, weight), findings)
    edges = np.unique(np.quantile(dose, np.linspace(0, 1, np.clip(len(dose) // 100, 2, 10) + 1)))
    stretch = np.searchsorted(edges[1:-1], dose)
    poor: dict[int, tuple[float, float]] = {}
    for k in np.unique(stretch):
        inside = stretch == k
        mean = np.average(ratio[inside], weights=rows.weight[inside])
        share = ratio[inside].mean() ** 2 / np.mean(ratio[inside] ** 2)
        span = f"{dose[inside].min():.4g} to {dose[inside].max():.4g}"
        cells = {"rows": int(inside.sum()), "mean_weight": mean, "effective_share": share}
        findings.record("overlap", among=f"{name} {span}", **cells)
        if mean < 0.6 or share < 0.15:
            joined = k - 1 in poor  # with the stretch before
            poor[k] = poor.pop(k - 1)[0] if joined else dose[inside].min(), dose[inside].max()
    if poor:
        spans = "; ".join(f"{low:.4g} to {high:.4g}" for low, high in poor.values())
        remedy = "Read it only at the other doses."
        if list(poor.values()) == [(dose.min(), dose.max())]:
            remedy = "That is every dose, so trust no more than a straight line: see projection()."
        findings.warn(
            Code.POOR_DOSE_SUPPORT,
            f"Poor support for {name} from {spans}: many kinds of row almost never get "
            "these doses, so the curve there rests on the outcome model, and its interval does "
            f"not allow for bends that the model misses. {remedy}",
        )
