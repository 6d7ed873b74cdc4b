"""Apply the fitted models of difference in differences to the held-out units of each cell.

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
from typing import NamedTuple, Self

import numpy as np

from fwlearn.core.arrays import Array, totals_by_unit
from fwlearn.core.correction import ModelResiduals, OutcomeModels
from fwlearn.core.findings import CLIPPED, LACKS_OVERLAP
from fwlearn.core.panel import (
    CONTROL_WEIGHTS,
    NUMERATORS,
    Panel,
    panel_of,
)
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.training import Training
from fwlearn.inference.leverage import small_sample_inflation
from fwlearn.learners.linear import LinearMean
from fwlearn.nuisances.base import Fitted, poor_overlap_threshold
from fwlearn.nuisances.common_shape import Mean
from fwlearn.nuisances.panel_inputs import base_period_inputs, comparisons_with_inputs
from fwlearn.nuisances.trend_checks import (
    INFLATION,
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


def is_cross_sections(panel: Panel) -> bool:
    """Say whether the data are repeated cross-sections, where a cell has several comparisons."""
    return len(panel.comparisons) > len(panel.cells)


def _control_weights_by_comparison(rows: Rows) -> Array:
    """Return each unit's weight as a control (n, comparisons), which is 0 where it is not one."""
    panel = panel_of(rows)
    control_weights = rows[CONTROL_WEIGHTS][:, panel.cell_of_comparison]
    if is_cross_sections(panel):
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
