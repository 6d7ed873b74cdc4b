"""Learn the nuisances of difference in differences, in each cell of a panel.

A cohort is the units that start treatment in one period. A cell compares a cohort's change in the
outcome, from a base period to another, with the change among controls. Its nuisances are the trend,
which is the controls' mean change given the covariates, and the odds of being in the cohort rather
than a control.

A comparison sets one group of units against one other. In a panel, each cell is one comparison.
Repeated cross-sections see each person once, so the outcome takes the place of the change. Each of
their cells has three comparisons, which set the cohort's rows in the cell's period against three
other groups of rows.

A cell is called pooled if it counts in the overall average effect. A placebo cell, from before the
treatment, is not pooled.

`fitted_trends.py` turns the models' predictions into each cell's effect.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import LACKS_OVERLAP, Findings
from fwlearn.core.panel import (
    CONTROL_WEIGHTS,
    START_PERIOD,
    Cell,
    Panel,
    panel_of,
)
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.training import Training
from fwlearn.learners.choose import learn
from fwlearn.learners.default.model import constant
from fwlearn.learners.linear import LinearMean, fit_logistic
from fwlearn.nuisances.base import Fitted, Nuisance, Traits, warn_of_overlap
from fwlearn.nuisances.common_shape import Mean, ShapePlusRest, learn_common_shape
from fwlearn.nuisances.fitted_trends import (
    SUMMED_CONTROL_WEIGHT,
    FittedTrends,
    is_cross_sections,
)
from fwlearn.nuisances.panel_inputs import comparisons_with_inputs
from fwlearn.nuisances.separation import refuse_separation
from fwlearn.nuisances.trend_checks import (
    record_cohort_balance,
    record_inflation,
    record_trend_fit,
    report_unmodelled_cells,
)
from fwlearn.nuisances.tuning import TUNING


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
        if is_cross_sections(self.panel) and train.x.size and model is None:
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
        try_trees = not is_cross_sections(panel)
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
