"""Learn the nuisances of a dose-response curve: the outcome at each dose, and the dose's weight."""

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
from fwlearn.nuisances.base import Fitted, Nuisance, Traits, poor_overlap_threshold
from fwlearn.nuisances.tuning import TUNING
from fwlearn.series.overview import Margin

# This output (n, G) holds each row's predicted outcome at all G doses of the grid.
AT_DOSES = "_at doses"


@dataclass(frozen=True)
class DoseGrid:
    """A grid holds the doses at which outcomes are predicted, and interpolates between them.

    The interpolation is linear. A smoother one would overshoot where the outcome jumps, as it may
    at a dose of zero.

    doses (G,): the doses, in order.
    """

    doses: Array

    @classmethod
    def of(cls, dose: Array) -> Self:
        """Choose the grid of doses at which outcomes will be predicted.

        If there are few distinct doses, they are the grid. Otherwise the grid is a compromise
        between equally spaced quantiles and equally spaced values. It is then fine where doses are
        common, and still covers a long tail. Any dose that many rows share is added to it.
        """
        distribution = Margin(*np.unique(dose, return_counts=True))
        distinct = distribution.values
        if len(distinct) <= TUNING.grid_doses:
            return cls(distinct)
        point_masses = distribution.spikes()
        continuous_part = distribution.without(point_masses)
        values = continuous_part.values
        rank = np.cumsum(continuous_part.counts) - continuous_part.counts / 2
        # Measure progress through the doses by rank and by value, and space the grid evenly in the
        # sum of the two.
        rank_progress = TUNING.grid_rank_weight * (rank - rank[0]) / np.ptp(rank)
        value_progress = (values - values[0]) / np.ptp(values)
        even_progress = np.linspace(0, TUNING.grid_rank_weight + 1, TUNING.grid_doses)
        spaced_doses = np.interp(even_progress, rank_progress + value_progress, values)
        # A point mass comes with its two neighbours, so a jump there is not spread to other doses.
        around_masses = np.searchsorted(distinct, point_masses)[:, None] + np.arange(-1, 2)
        around_masses = np.clip(around_masses, 0, len(distinct) - 1)
        return cls(np.union1d(spaced_doses, distinct[around_masses]))

    def weights(self, dose: Array) -> Array:
        """Compute the weights (n, G) that interpolate from the grid's G doses to each `dose`."""
        grid_positions = np.arange(len(self.doses))
        position = np.interp(dose, self.doses, grid_positions)
        # Only the two grid doses on either side get any weight, and the nearer gets more.
        return np.maximum(1 - np.abs(position[:, None] - grid_positions), 0)

    def outputs(self, name: str, at_doses: Array, dose: Array) -> dict[str, Array]:
        """Interpolate the predicted outcomes from the grid to the dose that each row received.

        `at_doses` (n, G) holds the predictions at the G doses of the grid. The result holds it
        under `AT_DOSES`, and the interpolated values under `name`.

        The score uses this same interpolated function wherever it needs the outcome model. A coarse
        grid therefore only makes that model rougher, and the score stays doubly robust.
        """
        at_dose_received = np.einsum("ij,ij->i", at_doses, self.weights(dose))
        return {name: at_dose_received, AT_DOSES: at_doses}


@dataclass(frozen=True)
class OnDoseGrid(Nuisance):
    """This is the base of the nuisances that predict each row at every dose of a grid.

    grid: the grid, which `prepare` chooses for all folds.
    """

    grid: DoseGrid | None = None

    @property
    def traits(self) -> Traits:
        """Report the user's scikit-learn model, if any, and the grid of doses for the predictions.

        The estimand needs the grid to know which dose each prediction is for.
        """
        return replace(super().traits, fixed_choice=self.grid)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Choose the grid of doses at which every fold's model will predict."""
        return replace(self, grid=DoseGrid.of(rows["a"]))


@dataclass(frozen=True)
class DoseRegression(OnDoseGrid):
    """This nuisance is the outcome's mean given the dose and the covariates.

    model: the user's estimator, or None for the default learner.
    """

    model: Any = None

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the outcome's mean, to predict it at each dose of the grid and at the row's own."""
        grid = self.grid  # The base class chose this grid of doses, in `prepare`.
        assert grid is not None
        inputs = train.learner_inputs().with_first(train.name("a"), train["a"])
        predictor = learn(self.model, inputs, train["y"], treatment_column_count=1)
        # `outputs` keeps the predictions on the grid, and interpolates them to each row's own dose.
        return lambda rows: grid.outputs(
            name, predictor.at_each_treatment(rows.x, grid.doses), rows["a"]
        )

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        findings.held_out_fit(name, rows["y"], rows[name], rows.weight, rows.unit)


def fit_dose_weight(model: Any, train: Rows, smooth: bool) -> Callable[[Rows], tuple[Array, Array]]:
    """Learn the ratio of densities f(dose | modifiers) / f(dose | covariates).

    This ratio does for a dose what the inverse propensity does for a binary treatment. The
    modifiers are the `by` columns other than the dose. The result is a function of rows. It returns
    their ratios, capped to avoid huge weights, and a flag for each ratio that was capped.

    model: the user's estimator of the dose's mean given the covariates, or None for the default
        learner. The dose's mean given the modifiers always uses the default learner.
    smooth: whether to keep the model of the dose simple. Its mean then has only smooth curves and
        products of two covariates, and its spread is log-linear.
    """
    # A `DensityRatio` is f(dose) / f(dose | its inputs). So covariate_ratio / modifier_ratio is the
    # ratio wanted, because f(dose) cancels.
    covariate_ratio = DensityRatio.of(model, train.learner_inputs(), train["a"], smooth)
    modifier_ratio = None
    if train.modifiers:
        modifiers = train.only_modifiers().learner_inputs()
        modifier_ratio = DensityRatio.of(None, modifiers, train["a"], smooth)
    if Safeguard.TRUNCATION in train.safeguards:
        # The cap is a multiple of 1 over the smallest probability that counts as good overlap.
        # `share` is the average of what is inverted. Here that is a density ratio, so 1 is used.
        cap = TUNING.dose_weight_cap_factor / poor_overlap_threshold(len(train), share=1.0)
        cap = max(cap, TUNING.min_dose_weight_cap)
    else:
        cap = 1 / TUNING.negligible

    def predict(rows: Rows) -> tuple[Array, Array]:
        ratio = covariate_ratio(rows["a"], rows.x)
        if modifier_ratio is not None:
            ratio /= modifier_ratio(rows["a"], rows.x[:, rows.modifiers])
        return np.minimum(ratio, cap), ratio > cap

    return predict


@dataclass(frozen=True)
class DoseWeight(Nuisance):
    """This nuisance is the ratio of densities f(dose | modifiers) / f(dose | covariates).

    As a weight, it makes the rows that got a dose represent all the rows.

    model: the user's estimator of the dose's mean given the covariates, or None for the default
        learner.
    smooth: whether to keep the dose's model simple, with only smooth curves and products of two
        covariates in its mean, and a log-linear spread.
    """

    model: Any = None
    smooth: bool = False

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the weight that balances the covariates across doses.

        The result is a function that gives each row's weight. It caps very large weights, and also
        marks the rows whose weight was capped.
        """
        dose_weight = fit_dose_weight(self.model, train, self.smooth)

        def predict(rows: Rows) -> dict[str, Array]:
            ratio, clipped = dose_weight(rows)
            return {name: ratio, CLIPPED + name: clipped}

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        assess_support(rows, rows[name], findings)


def assess_support(rows: Rows, ratio: Array, findings: Findings) -> None:
    """Record how well the dose weights balance the covariates, and warn of poor support.

    A range of doses has poor support if many kinds of row almost never get those doses. It is the
    counterpart of poor overlap for a treatment with arms.

    ratio (n,): each row's dose weight, which is the ratio of densities
        f(dose | modifiers) / f(dose | covariates).
    """
    dose = rows["a"]
    name = rows.name("a")
    weight = rows.weight * ratio
    findings.record_effective_size(f"any {name}", weight, rows.weight)
    record_correlations(rows, CORRELATION + name, dose, (rows.weight, weight), findings)
    poor_ranges = _assess_dose_ranges(rows, ratio, findings)
    if not poor_ranges:
        return
    spans = "; ".join(f"{low:.4g} to {high:.4g}" for low, high in poor_ranges)
    remedy = "Read it only at the other doses."
    if poor_ranges == [(dose.min(), dose.max())]:
        remedy = "That is every dose, so trust no more than a straight line."
    # A single slope needs only a little variation ("room") in the dose, given the covariates.
    remedy += " PartialEffect (fwlearn slope) gives a slope that needs little room in the dose."
    findings.warn(
        Code.POOR_DOSE_SUPPORT,
        f"Poor support for {name} from {spans}: many kinds of row almost never get "
        "these doses, so the curve there rests on the outcome model, and its interval does "
        f"not allow for bends that the model misses. {remedy}",
    )


def _assess_dose_ranges(rows: Rows, ratio: Array, findings: Findings) -> list[tuple[float, float]]:
    """Record the weights in each range of doses, and return the ranges with poor overlap.

    `ratio` holds each row's weight, which is the ratio of densities that balances the covariates
    across doses. In a well supported range the weights average one, and are not dominated by a few
    rows. Poor ranges that are next to each other are returned as one.
    """
    dose = rows["a"]
    name = rows.name("a")
    range_count = len(dose) // TUNING.rows_per_dose_range
    range_count = np.clip(range_count, TUNING.min_dose_ranges, TUNING.max_dose_ranges)
    edges = np.unique(np.quantile(dose, np.linspace(0, 1, range_count + 1)))
    range_of_row = np.searchsorted(edges[1:-1], dose)
    # Each entry is a run of adjacent poor ranges. Its key is the position of the run's last range.
    poor_ranges: dict[int, tuple[float, float]] = {}
    for position in np.unique(range_of_row):
        inside = range_of_row == position
        low = dose[inside].min()
        high = dose[inside].max()
        mean_weight = np.average(ratio[inside], weights=rows.weight[inside])
        # This is Kish's effective sample size, as a share of the rows in the range.
        effective_share = ratio[inside].mean() ** 2 / np.mean(ratio[inside] ** 2)
        findings.record(
            "overlap",
            among=f"{name} {low:.4g} to {high:.4g}",
            rows=int(inside.sum()),
            mean_weight=mean_weight,
            effective_share=effective_share,
        )
        weights_too_small = mean_weight < TUNING.poor_mean_dose_weight
        weights_too_uneven = effective_share < TUNING.poor_effective_share
        if weights_too_small or weights_too_uneven:
            # If the range just below was poor too, merge the two.
            if position - 1 in poor_ranges:
                low, _ = poor_ranges.pop(position - 1)
            poor_ranges[position] = (low, high)
    return list(poor_ranges.values())
