"""Learn the nuisances of difference in differences, in each cell of a panel.

A cohort is the units that start treatment in one period. A cell compares a cohort's change in the
outcome, from a base period to another, with the change among controls. Its nuisances are the trend,
which is the controls' mean change given the covariates, and the odds of being in the cohort.

A cell's numerator is (G - C x odds) (change - trend), where G marks the cohort and C its controls.
As in Sant'Anna and Zhao (2020), the controls' weights are scaled to add up to the cohort's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.correction import FittedMeans, MeanLayout
from fwlearn.core.findings import CLIPPED, SCARCE, Findings
from fwlearn.core.panel import CONTROL_WEIGHTS, NUMERATORS, START, Cell, Panel, panel_of
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.training import Predictor, Training
from fwlearn.learners.choose import learn
from fwlearn.learners.default.model import constant
from fwlearn.nuisances.base import Fitted, Nuisance, Traits, poor_overlap_level, warn_of_overlap
from fwlearn.nuisances.panel_inputs import base_period_inputs, cells_with_inputs
from fwlearn.nuisances.separation import refuse_separation
from fwlearn.nuisances.trend_checks import (
    INFLATION,
    record_cohort_balance,
    record_inflation,
    record_trend_fit,
    report_unmodelled_cells,
    small_sample_inflation,
)
from fwlearn.nuisances.truncation import truncation_level
from fwlearn.nuisances.tuning import TUNING

# This pair is a cohort, and the number of other cohorts that start too early to be its controls.
PropensityKey = tuple[int, int]


def _propensity_key(panel: Panel, cell: Cell) -> PropensityKey:
    """Return a key that is the same for cells with the same cohort and controls.

    Such cells share their propensity.
    """
    too_early = [start <= cell.untreated_until and start != cell.cohort for start in panel.starts]
    return cell.cohort, sum(too_early)


class CellPredictions(NamedTuple):
    """These are the models' predictions, before calibration, for the m units in one cell.

    position: the cell's position in the panel.
    rows (m,): the positions of its units among the rows.
    is_control (m,): whether each is a control, and not in the cohort.
    control_chance (m,): its fitted probability of being a control.
    residual (m,): its change in the outcome, less the fitted trend.
    """

    position: int
    rows: Array
    is_control: Array
    control_chance: Array
    residual: Array

    @classmethod
    def join(cls, folds: Sequence[Self], first_rows: Array) -> Self:
        """Join one cell's predictions from several folds, whose rows start at these positions."""
        rows = [fold.rows + first for fold, first in zip(folds, first_rows, strict=True)]
        return cls(
            position=folds[0].position,
            rows=np.concatenate(rows),
            is_control=np.concatenate([fold.is_control for fold in folds]),
            control_chance=np.concatenate([fold.control_chance for fold in folds]),
            residual=np.concatenate([fold.residual for fold in folds]),
        )

    def cohort_odds(self, truncation: float) -> Array:
        """Return the odds of being in the cohort, with the chance of control truncated below."""
        chance = np.clip(self.control_chance, truncation, 1 - TUNING.negligible)
        return (1 - chance) / chance


@dataclass(frozen=True)
class FittedTrends:
    """This holds one fold's models for every cell, and the calibration that all folds share.

    trends: the model of the controls' change, under each cell's position.
    propensities: the models of being in the cohort, and not among its controls.
    truncation (cells,): the lowest chance of being a control that is believed.
    odds_factor (cells,): what scales the controls' odds to add up to the cohort's weight.
    residual_mean (cells,): the controls' weighted mean residual, which is subtracted.
    inflation (cells,): what multiplies their residuals, to make up for that centring.
    """

    trends: dict[int, Predictor]
    propensities: dict[PropensityKey, Predictor]
    truncation: Array
    odds_factor: Array
    residual_mean: Array
    inflation: Array

    def _predict_cells(self, rows: Rows) -> Iterator[CellPredictions]:
        """Yield the predictions for each cell in turn."""
        panel = panel_of(rows)
        last_key = None
        for position, cell, inputs in cells_with_inputs(rows):
            key = _propensity_key(panel, cell)
            if key != last_key:
                last_key = key
                control_chance = np.ones(len(rows))
                compared = np.any(cell.sides(rows), axis=0)
                if compared.any():
                    control_chance[compared] = 1 - self.propensities[key](inputs.x[compared])
            treated, control = cell.members(rows)
            index = np.flatnonzero(treated | control)
            trend = self.trends[position](inputs.x[index]) if len(index) else 0
            yield CellPredictions(
                position=position,
                rows=index,
                is_control=control[index],
                control_chance=control_chance[index],
                residual=cell.change(rows)[index] - trend,
            )

    def __call__(self, rows: Rows) -> dict[str, Array]:
        """Return each unit's numerator and its weight as a control, in every cell."""
        panel = panel_of(rows)
        numerators = np.zeros((len(rows), len(panel.cells)))
        weights = np.zeros((len(rows), len(panel.cells)))
        clipped = np.zeros(len(rows), bool)
        lacks_overlap = np.zeros(len(rows), bool)
        for cell in self._predict_cells(rows):
            position = cell.position
            truncation = self.truncation[position]
            weight = cell.is_control * self.odds_factor[position] * cell.cohort_odds(truncation)
            weights[cell.rows, position] = weight
            signed_weight = np.where(cell.is_control, -weight * self.inflation[position], 1)
            centred_residual = cell.residual - self.residual_mean[position]
            numerators[cell.rows, position] = signed_weight * centred_residual

            clipped[cell.rows] |= cell.is_control & (cell.control_chance < truncation)
            unit_count = panel.counts[position].sum()
            threshold = poor_overlap_level(unit_count, panel.counts[position, 1] / unit_count)
            lacks_overlap[cell.rows] |= panel.pooled[position] & (cell.control_chance < threshold)

        outputs = {
            "control_weight": weights @ panel.pooled,
            NUMERATORS: numerators,
            CONTROL_WEIGHTS: weights,
        }
        if rows.x.size:
            outputs[INFLATION] = np.broadcast_to(self.inflation, weights.shape)
        outputs[f"{CLIPPED}cohort_odds"] = clipped
        outputs[f"{SCARCE}cohort_odds"] = lacks_overlap
        return outputs

    def calibrated(self, pieces: list[tuple[Self, Rows]]) -> list[Fitted]:
        """Give every fold's model the same calibration of each cell, from all held-out rows."""
        held_out = [rows for _, rows in pieces]
        all_weights = np.concatenate([rows.weight for rows in held_out])
        all_units = np.concatenate([rows.unit for rows in held_out])
        first_rows = np.cumsum([0, *(len(rows) for rows in held_out[:-1])])
        safeguards = held_out[0].safeguards

        truncation = self.truncation.copy()
        odds_factor = np.ones(len(truncation))
        residual_mean = np.zeros(len(truncation))
        inflation = np.ones(len(truncation))
        predictions = [model._predict_cells(rows) for model, rows in pieces]
        for by_fold in zip(*predictions, strict=True):
            cell = CellPredictions.join(by_fold, first_rows)
            position = cell.position
            weight = all_weights[cell.rows]
            unit = all_units[cell.rows]
            if Safeguard.TRUNCATION in safeguards:
                level = truncation_level(cell.control_chance, cell.is_control * 1.0, weight, unit)
                truncation[position] = max(truncation[position], level)
            if cell.is_control.all() or not cell.is_control.any():
                continue  # A sample of the units may lack the cohort or its controls.
            odds = weight * cell.is_control * cell.cohort_odds(truncation[position])
            odds_factor[position] = weight @ ~cell.is_control / odds.sum()
            residual_mean[position] = odds @ cell.residual / odds.sum()
            if Safeguard.SMALL_SAMPLE in safeguards:
                inflation[position] = small_sample_inflation(np.bincount(unit, odds) / odds.sum())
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


def fitted_trends(rows: Rows) -> FittedMeans | None:
    """Describe each cell's trend for the second-order correction, if there are covariates."""
    if INFLATION not in rows.values:
        return None
    panel = panel_of(rows)
    weights = rows[CONTROL_WEIGHTS]
    is_control = weights > 0
    # Dividing by infinity gives the other units a residual of zero.
    residual = -rows[NUMERATORS] / np.where(is_control, weights * rows[INFLATION], np.inf)
    input_periods = [cell.base if panel.varying else 0 for cell in panel.cells]
    bases, input_set = np.unique(input_periods, return_inverse=True)
    layout = MeanLayout(
        inputs=tuple(partial(base_period_inputs, base=int(base)) for base in bases),
        input_set=input_set,
        arm=np.zeros(len(panel.cells), int),
        counted=panel.pooled,
    )
    slope = weights - panel.treated(rows)
    return FittedMeans(member=is_control, residual=residual, slope=slope, layout=layout)


@dataclass(frozen=True)
class Trends(Nuisance):
    """This nuisance is the trend and the cohort's odds, in every cell of a panel.

    outcome_model: the user's estimator of the trend, or None for the default learner.
    propensity_model: the same for the probability of being in the cohort.
    mean_changes: the controls' mean change in each cell, which `prepare` finds. It serves as the
        trend where there are no covariates, or where a fold has too few controls.
    """

    outcome_model: Any = None
    propensity_model: Any = None
    mean_changes: tuple[float, ...] = ()

    @property
    def traits(self) -> Traits:
        return Traits(models=[self.outcome_model, self.propensity_model])

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Find the controls' mean changes, and stop if one covariate decides who is treated."""
        panel = panel_of(rows)
        mean_changes = []
        for cell in panel.cells:
            _, control = cell.members(rows)
            weight = rows.weight * control
            total_change = weight @ np.nan_to_num(cell.change(rows))
            mean_changes.append(float(total_change / (weight.sum() or 1)))
        ever_treated = rows[START] < len(panel.periods)
        refuse_separation(rows, ever_treated, "a start of treatment")
        return replace(self, mean_changes=tuple(mean_changes))

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn each cell's trend and propensity, and leave them uncalibrated for now."""
        panel = panel_of(train)
        trends: dict[int, Predictor] = {}
        propensities: dict[PropensityKey, Predictor] = {}
        # Trees cost most of a fit. A cohort's longest change, which comes first, says if they help.
        trees_help: dict[int, bool] = {}
        for position, cell, inputs in cells_with_inputs(train):
            counts = panel.counts[position]
            key = _propensity_key(panel, cell)
            if key not in propensities:
                propensities[key] = self._learn_propensity(inputs, cell.sides(train), counts)
            _, control = cell.members(train)
            if not _can_model(inputs, counts[1], control):
                trends[position] = constant(self.mean_changes[position])
                continue
            change = cell.change(train)[control]
            trees = trees_help.get(cell.cohort, True)
            trend = learn(self.outcome_model, inputs.take(control), change, "identity", trees=trees)
            trees_help.setdefault(cell.cohort, getattr(trend, "trees", None) is not None)
            trends[position] = trend
        cell_count = len(panel.cells)
        return FittedTrends(
            trends=trends,
            propensities=propensities,
            truncation=np.full(cell_count, TUNING.negligible),
            odds_factor=np.ones(cell_count),
            residual_mean=np.zeros(cell_count),
            inflation=np.ones(cell_count),
        )

    def _learn_propensity(
        self, inputs: Training, sides: tuple[Array, Array], counts: Array
    ) -> Predictor:
        """Learn the probability of being in the cohort, or use its share if either side is small.

        `sides` marks the cohort and its controls in this fold. `counts` has their numbers in all.
        """
        treated, control = sides
        if not (_can_model(inputs, counts[0], treated) and _can_model(inputs, counts[1], control)):
            return constant(counts[0] / counts.sum())
        compared = treated | control
        return learn(self.propensity_model, inputs.take(compared), treated[compared] * 1.0)

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record the balance and the fit, and warn of poor overlap or too few controls."""
        panel = panel_of(rows)
        pooled = panel.pooled * 1.0
        treated_weight = rows.weight * (panel.treated(rows) @ pooled)
        odds_weight = rows.weight * rows["control_weight"]
        if not (treated_weight.any() and odds_weight.any()):
            return
        control_weight = rows.weight * ((rows[CONTROL_WEIGHTS] > 0) @ pooled)
        control = control_weight > 0
        least_balanced = record_cohort_balance(rows, findings)
        label = "a weight as controls"
        findings.effective_size(label, odds_weight[control], control_weight[control])
        record_trend_fit(rows, findings)
        if Safeguard.SMALL_SAMPLE in rows.safeguards:
            record_inflation(rows, findings)
        share = rows[f"{SCARCE}cohort_odds"][treated_weight > 0].mean()
        lacking = "the treated units have hardly any controls like them"
        remedy = "Restrict the study to units that overlap."
        warn_of_overlap(share, lacking, least_balanced, remedy, findings)
        if rows.x.size:
            report_unmodelled_cells(rows, findings)


def _can_model(inputs: Training, count: float, member: Array) -> bool:
    """Say whether there are covariates, and enough units on one side of a cell to model them.

    `count` is the side's number of units in the whole study, and `member` marks those in the fold.
    """
    enough_in_study = count >= TUNING.min_modelled_units
    enough_in_fold = member.sum() >= TUNING.min_training_units
    return bool(inputs.x.size and enough_in_study and enough_in_fold)
