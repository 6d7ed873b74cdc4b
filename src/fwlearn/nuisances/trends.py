"""Learn the nuisances of difference in differences, in each cell of a panel.

A cohort is the units that start treatment in one period. A cell compares a cohort's change in the
outcome, from a base period to another, with the change among controls. Its nuisances are the trend,
which is the controls' mean change given the covariates, and the odds of being in the cohort rather
than a control.

A cell's effect is the sum of its units' numerators, divided by the size of the cohort. A unit's
numerator is (change - trend) for a unit in the cohort, and
`-odds * (change - trend)` for a control. As in Sant'Anna and Zhao (2020), the controls' weights are
scaled to add up to the cohort's.

A comparison sets one group of units against one other. In a panel, each cell is one comparison.
Repeated cross-sections see each person once, so the outcome takes the place of the change, and a
cell has four groups: the cohort and the controls, in each of the two periods. Three comparisons are
made. Each sets the cohort's rows in the cell's period against one of the other three groups, which
acts as the controls. The three results are added or subtracted to give the cell's effect.

A cell is called pooled if it counts in the overall average effect. A placebo cell, from before the
treatment, is not pooled.

After the models are fitted, they are calibrated on the held-out rows of all folds. This truncates
and scales the odds, and centres the controls' residuals.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from fwlearn.core.arrays import Array, totals_by_unit
from fwlearn.core.correction import ModelResiduals, OutcomeModels
from fwlearn.core.findings import CLIPPED, LACKS_OVERLAP, Findings
from fwlearn.core.panel import (
    CONTROL_WEIGHTS,
    NUMERATORS,
    PERIOD,
    START_PERIOD,
    Cell,
    Panel,
    panel_of,
)
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.training import Training
from fwlearn.inference.leverage import small_sample_inflation
from fwlearn.learners.choose import learn
from fwlearn.learners.default.model import constant
from fwlearn.learners.linear import LinearMean, fit_logistic
from fwlearn.nuisances.base import Fitted, Nuisance, Traits, poor_overlap_threshold, warn_of_overlap
from fwlearn.nuisances.common_shape import Mean, ShapePlusRest, learn_common_shape
from fwlearn.nuisances.panel_inputs import base_period_inputs, comparisons_with_inputs
from fwlearn.nuisances.separation import refuse_separation
from fwlearn.nuisances.trend_checks import (
    INFLATION,
    record_cohort_balance,
    record_inflation,
    record_trend_fit,
    report_unmodelled_cells,
)
from fwlearn.nuisances.truncation import truncation_bound
from fwlearn.nuisances.tuning import TUNING

# This output (n,) is each unit's `CONTROL_WEIGHTS`, summed over the pooled cells.
SUMMED_CONTROL_WEIGHT = "control_weight"


class ComparisonPredictions(NamedTuple):
    """These are the models' predictions, before calibration, for the m units in one comparison.

    A comparison sets one cohort of a panel against its controls. The trend is the controls' mean
    change in the outcome, given the covariates.

    position: the comparison's index in `Panel.comparisons`.
    rows (m,): the positions of its units among the rows.
    is_control (m,): whether each is a control, and not in the cohort.
    control_chance (m,): its fitted probability of being a control.
    residual (m,): its change in the outcome, less the fitted trend.
    base_weight_ratio (m,): its sampling weight in the base period, divided by its row's weight.
        It is 1 unless the sampling weights change over time.
    """

    position: int
    rows: Array
    is_control: Array
    control_chance: Array
    residual: Array
    base_weight_ratio: Array

    @classmethod
    def join(cls, folds: Sequence[Self], first_rows: Array) -> Self:
        """Join one comparison's predictions from several folds, as if their rows were stacked.

        `first_rows` gives the position in that stack at which each fold's rows begin.
        """
        rows = [fold.rows + first for fold, first in zip(folds, first_rows, strict=True)]
        return cls(
            position=folds[0].position,
            rows=np.concatenate(rows),
            is_control=np.concatenate([fold.is_control for fold in folds]),
            control_chance=np.concatenate([fold.control_chance for fold in folds]),
            residual=np.concatenate([fold.residual for fold in folds]),
            base_weight_ratio=np.concatenate([fold.base_weight_ratio for fold in folds]),
        )

    def cohort_odds(self, truncation: float) -> Array:
        """Compute each unit's odds of being in the cohort rather than a control.

        The chance of being a control is first raised to at least `truncation`.
        """
        chance = np.clip(self.control_chance, truncation, 1 - TUNING.negligible)
        return (1 - chance) / chance

    def lacks_overlap(self, panel: Panel) -> Array:
        """Mark the units whose fitted chance of being a control is so low that overlap is poor."""
        treated_count, control_count = panel.side_counts[self.position]
        unit_count = treated_count + control_count
        threshold = poor_overlap_threshold(unit_count, share=control_count / unit_count)
        return self.control_chance < threshold


@dataclass(frozen=True)
class FittedTrends:
    """This holds one fold's models for every comparison, and the calibration that all folds share.

    The models are for difference in differences, and a comparison sets one cohort against its
    controls in one period. The calibration is the last four fields. Each is an array with an
    entry for each comparison, and is estimated from all the held-out rows.

    trends: the models of the controls' change, keyed by the comparison's index.
    propensities: the models of the chance of being in the cohort rather than a control. Comparisons
        of the same two groups share a model, so the key is their `propensity_key`.
    truncation: the lower bound to which a fitted chance of being a control is raised.
    odds_factor: the multiplier that makes the controls' odds add up to the cohort's total weight.
    residual_mean: the controls' weighted mean residual, which is subtracted from every residual.
    inflation: a multiplier for the controls' residuals. Subtracting their own mean makes them too
        small, which would understate the variance if the controls are few.
    """

    trends: dict[int, Mean]
    propensities: dict[Hashable, Mean]
    truncation: Array
    odds_factor: Array
    residual_mean: Array
    inflation: Array

    def _predict_comparisons(self, rows: Rows) -> Iterator[ComparisonPredictions]:
        """Apply the fitted models to these rows, and yield the results for each comparison in turn.

        The main results are each unit's chance of being a control, and its residual (change -
        trend). Units whose change in the outcome is missing are left out.
        """
        panel = panel_of(rows)
        last_key: Hashable = None
        for position, comparison, inputs in comparisons_with_inputs(rows):
            key = comparison.propensity_key(panel.starts)
            # Consecutive comparisons often share a propensity model, whose predictions are reused.
            if key != last_key:
                last_key = key
                control_chance = self._control_chance(key, inputs, comparison.sides(rows))
            # These mark the cohort and the controls, among the units whose change is known.
            treated, control = comparison.sides_with_change(rows)
            index = np.flatnonzero(treated | control)
            x = inputs.x[index]
            trend = self.trends[position]
            residual = comparison.change(rows)[index] - (trend(x) if len(index) else 0)
            if isinstance(trend, LinearMean) and Safeguard.SMALL_SAMPLE in rows.safeguards:
                # Only a small panel has linear trends. They are fitted to all the controls, with no
                # folds, so the controls' residuals are too small and are scaled up for leverage.
                factor = trend.residual_factor(x, inputs.weight[index])
                residual = np.where(control[index], factor * residual, residual)
            # This is the sampling weight in the base period over the row's weight. It is usually 1.
            base_weight_ratio = comparison.base_weight_ratio(rows)[index]
            yield ComparisonPredictions(
                position=position,
                rows=index,
                is_control=control[index],
                control_chance=control_chance[index],
                residual=residual,
                base_weight_ratio=base_weight_ratio,
            )

    def _control_chance(self, key: Hashable, inputs: Training, sides: tuple[Array, Array]) -> Array:
        """Predict each unit's chance (n,) of being a control rather than in the cohort.

        key: the key of the model in `propensities`.
        inputs: the covariates of all n units.
        sides: two masks (n,), of the cohort and of its controls. A unit in neither gets chance 1.
        """
        treated, control = sides
        compared = treated | control
        control_chance = np.ones(len(compared))
        if compared.any():
            control_chance[compared] = 1 - self.propensities[key](inputs.x[compared])
        return control_chance

    def __call__(self, rows: Rows) -> dict[str, Array]:
        """Return each unit's term in each cell's effect (its numerator), and its control weight.

        A unit's residual is `change - trend - residual_mean`. In the cohort, the numerator is that
        residual. For a control, the numerator is `-(control_weight * inflation * residual)`. A
        control's control weight is its scaled odds of being in the cohort. A cohort unit's is 0.

        The outputs also flag the units whose odds were truncated, and those with poor overlap.
        """
        panel = panel_of(rows)
        shape = (len(rows), len(panel.cells))
        numerators = np.zeros(shape)
        control_weights = np.zeros(shape)
        signed_inflations = np.ones(shape)
        clipped = np.zeros(len(rows), bool)
        lacks_overlap = np.zeros(len(rows), bool)
        for predicted in self._predict_comparisons(rows):
            position = predicted.position
            cell = panel.cell_of_comparison[position]
            # The sign is 1, except for a comparison that repeated cross-sections subtract.
            sign = panel.comparisons[position].sign
            index = predicted.rows
            is_control = predicted.is_control
            control_weight, numerator = self._control_weight_and_numerator(predicted)
            # A unit may be in several comparisons of a cell, but is a control in at most one.
            control_weights[index, cell] = control_weight
            numerators[index, cell] += sign * numerator
            signed_inflations[index[is_control], cell] = sign * self.inflation[position]
            clipped[index] |= is_control & (predicted.control_chance < self.truncation[position])
            # Poor overlap matters only in the pooled cells, which count in the average effect.
            lacks_overlap[index] |= panel.is_pooled[cell] & predicted.lacks_overlap(panel)

        summed_over_pooled_cells = control_weights @ panel.is_pooled
        outputs = {
            SUMMED_CONTROL_WEIGHT: summed_over_pooled_cells,
            NUMERATORS: numerators,
            CONTROL_WEIGHTS: control_weights,
        }
        # The second-order correction and the check of the trends' fit need the inflation, to
        # recover the controls' residuals. Neither is made without covariates.
        has_covariates = rows.x.size > 0
        if has_covariates:
            outputs[INFLATION] = signed_inflations
        outputs[f"{CLIPPED}cohort_odds"] = clipped
        outputs[f"{LACKS_OVERLAP}cohort_odds"] = lacks_overlap
        return outputs

    def _control_weight_and_numerator(
        self, predicted: ComparisonPredictions
    ) -> tuple[Array, Array]:
        """Calibrate one comparison's predictions, to give each unit's control weight and numerator.

        A control's weight is its odds of being in the cohort, truncated and scaled. Its numerator
        is `-(control_weight * inflation * centred_residual)`. A cohort unit has weight 0, and its
        numerator is `centred_residual`, which is `change - trend - residual_mean`.
        """
        position = predicted.position
        odds = self.odds_factor[position] * predicted.cohort_odds(self.truncation[position])
        # `base_weight_ratio` converts a row's sampling weight to its weight in the base period.
        control_weight = predicted.is_control * odds * predicted.base_weight_ratio
        multiplier = np.where(predicted.is_control, -control_weight * self.inflation[position], 1)
        centred_residual = predicted.residual - self.residual_mean[position]
        return control_weight, multiplier * centred_residual

    def calibrated(self, pieces: list[tuple[Self, Rows]]) -> list[Fitted]:
        """Truncate and scale each comparison's odds, and centre its controls' residuals.

        Return a copy of each fold's model, with `truncation`, `odds_factor`, `residual_mean` and
        `inflation` set. These are estimated once, from the held-out rows of all the folds.

        pieces: a pair for each fold, of its model and its held-out rows.
        """
        held_out = [rows for _, rows in pieces]
        all_weights = np.concatenate([rows.weight for rows in held_out])
        all_units = np.concatenate([rows.unit for rows in held_out])
        first_rows = np.cumsum([0, *(len(rows) for rows in held_out[:-1])])
        safeguards = held_out[0].safeguards
        panel = panel_of(held_out[0])
        is_clustered = held_out[0].clustered

        truncation = self.truncation.copy()
        odds_factor = np.ones(len(truncation))
        residual_mean = np.zeros(len(truncation))
        inflation = np.ones(len(truncation))
        predictions = [model._predict_comparisons(rows) for model, rows in pieces]
        for by_fold in zip(*predictions, strict=True):
            predicted = ComparisonPredictions.join(by_fold, first_rows)
            position = predicted.position
            weight = all_weights[predicted.rows] * predicted.base_weight_ratio
            unit = all_units[predicted.rows]
            if Safeguard.TRUNCATION in safeguards:
                lower_bound = truncation_bound(
                    predicted.control_chance, predicted.is_control * 1.0, weight, unit
                )
                truncation[position] = max(truncation[position], lower_bound)
            if predicted.is_control.all() or not predicted.is_control.any():
                continue  # The held-out rows may be a subsample that has only one of the two sides.
            control_weight = (
                weight * predicted.is_control * predicted.cohort_odds(truncation[position])
            )
            # Scale the controls' weights so that they add up to the cohort's.
            cohort_total_weight = weight @ ~predicted.is_control
            odds_factor[position] = cohort_total_weight / control_weight.sum()
            residual_mean[position] = control_weight @ predicted.residual / control_weight.sum()
            # In cross-sections a cohort is also compared with itself in another period. A cluster's
            # effect cancels between the periods, but would not if one side were inflated.
            shares_clusters = is_clustered and panel.comparisons[position].is_within_cohort
            if Safeguard.SMALL_SAMPLE in safeguards and not shares_clusters:
                _, (weight_by_unit,) = totals_by_unit(unit, control_weight[None])
                inflation[position] = small_sample_inflation(weight_by_unit / control_weight.sum())
        return [
            replace(
                model,
                truncation=truncation,
                odds_factor=odds_factor,
                residual_mean=residual_mean,
                inflation=inflation,
            )
            for model, _ in pieces
        ]


def trend_model_residuals(rows: Rows) -> ModelResiduals | None:
    """Collect what the second-order correction needs to know about the models of the trend.

    Each comparison has one trend. The result holds the controls' residuals, and the derivative of
    each unit's numerator (its part of the cell's effect) in its fitted trend. These arrays are
    (n, comparisons). Return None if there are no covariates.
    """
    # INFLATION, the small-sample factor on the residuals, is stored only if there are covariates.
    has_covariates = INFLATION in rows.values
    if not has_covariates:
        return None
    panel = panel_of(rows)
    control_weights = _control_weights_by_comparison(rows)
    is_treated = panel.treated(rows)[:, panel.cell_of_comparison]
    # A sign is always 1 in a panel. It is -1 for a comparison that cross-sections subtract.
    signs = np.array([comparison.sign for comparison in panel.comparisons])
    # A unit's numerator is sign * (is_treated - control_weights) * (change - trend). A control's
    # weight is its scaled odds of being in the cohort.
    derivative_in_trend = signs * (control_weights - is_treated)
    return ModelResiduals(
        has_residual=control_weights > 0,
        residual=_residuals_from_numerators(rows, control_weights),
        score_derivative=derivative_in_trend,
        models=_trend_models(panel),
    )


def _is_cross_sections(panel: Panel) -> bool:
    """Say whether the data are repeated cross-sections, where a cell has several comparisons."""
    return len(panel.comparisons) > len(panel.cells)


def _control_weights_by_comparison(rows: Rows) -> Array:
    """Return each unit's weight as a control (n, comparisons), which is 0 where it is not one."""
    panel = panel_of(rows)
    control_weights = rows[CONTROL_WEIGHTS][:, panel.cell_of_comparison]
    if _is_cross_sections(panel):
        # In repeated cross-sections a cell has three groups of controls, one for each comparison.
        # The weights are stored by cell, so keep only each comparison's group.
        mask_pairs = (comparison.sides(rows) for comparison in panel.comparisons)
        control_weights *= np.transpose([is_control for _in_cohort, is_control in mask_pairs])
    return control_weights


def _residuals_from_numerators(rows: Rows, control_weights: Array) -> Array:
    """Return each control's residual (change - trend) in each comparison, and 0 for other units.

    The rows store only a control's numerator, which is `-(control_weight * inflation * residual)`.
    The inflation is a small-sample factor. The result, like `control_weights`, is (n, comparisons).
    """
    # A unit is a control in at most one comparison of a cell. So its numerator for the cell is also
    # its numerator for that comparison.
    cell_of_comparison = panel_of(rows).cell_of_comparison
    is_control = control_weights > 0
    inflation = rows[INFLATION][:, cell_of_comparison]
    # Dividing by infinity gives the other units a residual of zero.
    divisors = np.where(is_control, control_weights * inflation, np.inf)
    return -rows[NUMERATORS][:, cell_of_comparison] / divisors


def _trend_models(panel: Panel) -> OutcomeModels:
    """Tell the second-order correction which covariates each model of the trend uses.

    There is one model for each comparison of a cohort with its controls. The result also marks the
    models that enter the score: those of the pooled cells, which count in the average effect.
    """
    # Covariates that change over time are taken from each comparison's base period. If none change,
    # those of period 0 serve for all.
    input_periods = [comparison.base if panel.varying else 0 for comparison in panel.comparisons]
    base_periods, position_in_inputs = np.unique(input_periods, return_inverse=True)
    return OutcomeModels(
        inputs=tuple(partial(base_period_inputs, base=int(base)) for base in base_periods),
        input_set=position_in_inputs,
        arm=np.zeros(len(panel.comparisons), int),  # Every trend is a model of the controls.
        enters_score=panel.is_pooled[panel.cell_of_comparison],
    )


class _TrendLearner:
    """This learns the trend of each comparison in one training fold, and reuses what it can.

    model: the user's estimator of the trend, or None for the default learner.
    common_shape: in repeated cross-sections, a function of the covariates that all the trends
        share. Each trend is then b * common_shape(x) + remainder(x). It is None if unused.
    fitted: the trends learned so far. In repeated cross-sections, comparisons whose controls are
        the same rows share one trend.
    trees_help: for each cohort, whether boosted trees improved the first trend that was learned for
        it. If not, its other trends skip the trees, to save time.
    """

    def __init__(self, model: Any, train: Rows) -> None:
        """Store the training rows and, in repeated cross-sections, learn the common shape.

        The shape is learned only if there are covariates and the user gave no `model`.
        """
        self.model = model
        self.train = train
        self.panel = panel_of(train)
        self.common_shape = None
        is_cross_sections = PERIOD in train.values
        if is_cross_sections and train.x.size and model is None:
            self.common_shape = learn_common_shape(train)
        self.fitted: dict[Hashable, Mean] = {}
        self.trees_help: dict[int, bool] = {}

    def trend_of(self, comparison: Cell, inputs: Training, control: Array) -> Mean:
        """Return the model of the change among one comparison's controls, learning it if need be.

        `inputs` has the covariates of all the training rows, and `control` marks the controls.
        """
        key = comparison.trend_key(self.panel.starts)
        if key in self.fitted:
            return self.fitted[key]
        change = comparison.change(self.train)[control]
        controls = inputs.take(control)
        # Boosted trees are slow. So they are tried in the first trend that is learned for a cohort,
        # and in the cohort's other trends only if they helped there.
        try_trees = self.trees_help.get(comparison.cohort, True)
        regress = partial(self._regress, controls, trees=try_trees)
        if self.common_shape is None:
            trend = regress(change)
            regression = trend
        else:
            # This trend is a multiple of the common shape, plus a regression of the rest.
            trend = ShapePlusRest.of(self.common_shape, controls, change, learn_rest=regress)
            regression = trend.rest
        has_trees = getattr(regression, "trees", None) is not None
        self.trees_help.setdefault(comparison.cohort, has_trees)
        self.fitted[key] = trend
        return trend

    def _regress(self, inputs: Training, change: Array, trees: bool) -> Mean:
        """Regress the controls' change in the outcome on the covariates.

        A small panel gets a linear regression. Otherwise `trees` says whether the default learner
        may try boosted trees.
        """
        if self.panel.is_small:
            return LinearMean.of(inputs, change)
        return learn(self.model, inputs, change, "identity", trees=trees)


@dataclass(frozen=True)
class Trends(Nuisance):
    """This nuisance holds the two models that difference in differences needs in each cell.

    A cell compares a cohort, which is the units that start treatment together, with its controls in
    one period. One model is the trend: the controls' mean change in the outcome, given the
    covariates. The other is the probability of being in the cohort rather than a control.

    outcome_model: the user's estimator of the trend, or None for the default learner.
    propensity_model: the same for the probability of being in the cohort.
    mean_changes: the controls' mean change in each comparison, which `prepare` finds. It serves as
        the trend where there are no covariates, or where a fold has too few controls. In a panel,
        each cell is one comparison of two groups. In repeated cross-sections each cell has three.
    """

    outcome_model: Any = None
    propensity_model: Any = None
    mean_changes: tuple[float, ...] = ()

    @property
    def traits(self) -> Traits:
        """Tell the engine which of the user's estimators this nuisance will fit."""
        return Traits(user_models=[self.outcome_model, self.propensity_model])

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Return a copy that holds the controls' mean change in the outcome in each comparison.

        This runs once, before cross-fitting. Those means stand in where no model can be fitted. An
        error is raised if one covariate perfectly predicts which units are ever treated.
        """
        panel = panel_of(rows)
        mean_changes = []
        for comparison in panel.comparisons:
            # This masks the controls whose change is known. All the other rows get a weight of 0.
            _, control = comparison.sides_with_change(rows)
            # Sampling weights may change over time. Use those of the base period.
            base_period_weight = rows.weight * comparison.base_weight_ratio(rows)
            weight = base_period_weight * control
            total_change = weight @ np.nan_to_num(comparison.change(rows))
            mean_changes.append(float(total_change / (weight.sum() or 1)))
        # The start period of a unit that is never treated is infinite.
        ever_treated = rows[START_PERIOD] < len(panel.periods)
        refuse_separation(rows, ever_treated, "a start of treatment")
        return replace(self, mean_changes=tuple(mean_changes))

    def fit(self, name: str, train: Rows) -> Fitted:
        """Fit the trend and the propensity for each comparison of a cohort with its controls.

        The trend is the controls' mean change in the outcome, given the covariates. The propensity
        is the chance of being in the cohort. Comparisons that need the same model share it.

        The odds are not yet truncated or scaled. `FittedTrends.calibrated` does that later.
        """
        panel = panel_of(train)
        trend_learner = _TrendLearner(self.outcome_model, train)
        trends: dict[int, Mean] = {}
        propensities: dict[Hashable, Mean] = {}
        for position, comparison, covariates in comparisons_with_inputs(train):
            # These count the cohort and the controls in the whole study, and not just in `train`.
            study_counts = panel.side_counts[position]
            propensity_key = comparison.propensity_key(panel.starts)
            if propensity_key not in propensities:
                cohort_and_controls = comparison.sides(train)  # These are two masks of the rows.
                propensities[propensity_key] = self._learn_propensity(
                    panel, covariates, cohort_and_controls, study_counts
                )
            _, control_count = study_counts
            # The trend can be learned only from the controls whose change is known.
            _, is_control = comparison.sides_with_change(train)
            if _can_model(covariates, study_count=control_count, in_training=is_control):
                trends[position] = trend_learner.trend_of(comparison, covariates, is_control)
            else:
                trends[position] = constant(self.mean_changes[position])
        count = len(panel.comparisons)
        # The last four fields are placeholders, which leave the odds and the residuals unchanged.
        return FittedTrends(
            trends=trends,
            propensities=propensities,
            truncation=np.full(count, TUNING.negligible),
            odds_factor=np.ones(count),
            residual_mean=np.zeros(count),
            inflation=np.ones(count),
        )

    def _learn_propensity(
        self, panel: Panel, inputs: Training, sides: tuple[Array, Array], counts: Array
    ) -> Mean:
        """Learn the probability of being in the cohort rather than a control.

        Usually the user's model or the default learner is fitted. If the cohort or the controls are
        too few, the result is a constant: the cohort's share of the units.

        A panel with few units in total uses plain logistic regression instead of a learner. That
        simple model needs enough controls, but accepts a cohort of any size.

        inputs: the covariates of the training rows.
        sides: two masks of the training rows, for the cohort and for its controls.
        counts: the numbers of units in the cohort and among its controls, in the whole study.
        """
        treated, control = sides
        compared = treated | control
        treated_count, control_count = counts
        enough_treated = panel.is_small or _can_model(inputs, treated_count, treated)
        enough_controls = _can_model(inputs, control_count, control)
        if not (enough_treated and enough_controls):
            return constant(treated_count / counts.sum())
        if panel.is_small:
            return fit_logistic(inputs.take(compared), treated[compared])
        # Cross-sections have three propensities in each cell, which trees would make too slow.
        try_trees = not _is_cross_sections(panel)
        in_cohort = treated[compared].astype(float)
        return learn(self.propensity_model, inputs.take(compared), in_cohort, trees=try_trees)

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record the diagnostics of the two models, and warn of poor overlap or few controls.

        The diagnostics are the covariate balance between the cohorts and their weighted controls,
        the controls' effective sample size, and how well the trend predicts their changes.
        """
        panel = panel_of(rows)
        is_pooled = panel.is_pooled.astype(float)  # A pooled cell counts in the average effect.
        times_treated = panel.treated(rows) @ is_pooled
        treated_weight = rows.weight * times_treated
        # This is each control's odds of being in the cohort, summed over the pooled cells.
        summed_odds = rows[SUMMED_CONTROL_WEIGHT]
        control_weight = rows.weight * summed_odds
        if not (treated_weight.any() and control_weight.any()):
            return
        least_balanced = record_cohort_balance(rows, findings)
        _record_effective_controls(rows, control_weight, is_pooled, findings)
        record_trend_fit(rows, findings)
        if Safeguard.SMALL_SAMPLE in rows.safeguards:
            # Say how far the controls' residuals were scaled up because the controls are few.
            record_inflation(rows, findings)
        # This flags the units that have almost no chance of being a control, in some pooled cell.
        lacks_overlap = rows[f"{LACKS_OVERLAP}cohort_odds"]
        share_lacking_overlap = lacks_overlap[treated_weight > 0].mean()
        lacking = "the treated units have hardly any controls like them"
        remedy = "Restrict the study to units that overlap."
        warn_of_overlap(share_lacking_overlap, lacking, least_balanced, remedy, findings)
        has_covariates = rows.x.size > 0
        if has_covariates:
            report_unmodelled_cells(rows, findings)


def _record_effective_controls(
    rows: Rows, control_weight: Array, is_pooled: Array, findings: Findings
) -> None:
    """Record the effective sample size of the controls, after they are weighted by their odds.

    control_weight (n,): each unit's sampling weight times its odds of being in the cohort, summed
        over the pooled cells in which it is a control.
    is_pooled (cells,): 1 for a pooled cell, and otherwise 0.
    """
    is_control_in_cell = rows[CONTROL_WEIGHTS] > 0  # This is (n, cells).
    # These are the weights if all the odds were 1. A warning is given if the real weights have a
    # far smaller effective size than these.
    weight_without_odds = rows.weight * (is_control_in_cell @ is_pooled)
    is_control = weight_without_odds > 0
    label = "a weight as controls"  # A warning speaks of "the rows with a weight as controls".
    findings.record_effective_size(
        label, control_weight[is_control], weight_without_odds[is_control]
    )


def _can_model(inputs: Training, study_count: float, in_training: Array) -> bool:
    """Say whether one group (a cohort, or its controls) is large enough to fit a model to.

    The answer is always False if there are no covariates.

    inputs: the covariates of the training rows.
    study_count: the group's number of units in the whole study.
    in_training (n,): a mask of the group's units among the training rows.
    """
    enough_in_study = study_count >= TUNING.min_modelled_units
    enough_in_training = in_training.sum() >= TUNING.min_training_units
    return bool(inputs.x.size and enough_in_study and enough_in_training)
