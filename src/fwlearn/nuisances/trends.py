"""In each cell of a panel: the controls' change given the covariates, and the cohort's odds.

A cell's numerator is (G - C x odds) (change - mean), where G marks the cohort and C its controls.
As in Sant'Anna and Zhao (2020), the controls' weights are scaled to add up to the cohort's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.balance import record_differences
from fwlearn.core.correction import FittedMeans, MeanLayout
from fwlearn.core.findings import CLIPPED, NOTICEABLE, SCARCE, Findings
from fwlearn.core.notices import Code
from fwlearn.core.panel import (
    CONTROL_WEIGHTS,
    HISTORIES,
    NUMERATORS,
    START,
    Cell,
    Panel,
    panel_of,
)
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.training import Predictor, Training
from fwlearn.learners.choose import learn
from fwlearn.learners.default.model import constant
from fwlearn.nuisances.base import (
    Fitted,
    Nuisance,
    Traits,
    least_share,
    warn_of_overlap,
)
from fwlearn.nuisances.separation import refuse_separation
from fwlearn.nuisances.truncation import NEGLIGIBLE, truncation_level

FEWEST_MODELLED = 5  # units on a side; one for each of the default folds
ASSESSED_CELLS, BALANCED_COHORTS = 12, 8  # bounds on cost
INFLATION = "_inflation"  # (n, cells), as in `FittedTrends`
Comparison = tuple[int, int]  # a cohort, and how many of the starts are too early for a control


def _inputs(rows: Rows, base: int) -> Training:
    """The covariates in the base period. A `by` column keeps its first value as well."""
    inputs, varying = rows.training(), list(panel_of(rows).varying)
    if not varying:
        return inputs
    extra = [j for j in varying if j in rows.modifiers]
    inputs = inputs.only([*range(rows.x.shape[1]), *extra])
    inputs.x[:, varying] = rows[HISTORIES][:, base]
    names = (*rows.columns.names, *(f"first {rows.columns.names[j]}" for j in extra))
    return replace(inputs, columns=replace(inputs.columns, names=names))


def _comparison(panel: Panel, cell: Cell) -> Comparison:
    """Cells with the same cohort and controls share their propensity."""
    return cell.cohort, sum(g <= cell.untreated_until and g != cell.cohort for g in panel.starts)


def _by_cohort(rows: Rows) -> Iterator[tuple[int, Cell, Training]]:
    """The cells, each cohort's latest first, with their inputs."""
    base = -1
    for k, cell in reversed(list(enumerate(panel_of(rows).cells))):
        if cell.base != base:
            base, inputs = cell.base, _inputs(rows, cell.base)
        yield k, cell, inputs


@dataclass(frozen=True)
class FittedTrends:
    """least, factor, shift, inflation (cells,): the lowest chance of being a control that is
    believed; and what scales the odds, centres the controls' residuals, and makes up for that."""

    means: dict[int, Predictor]
    chances: dict[Comparison, Predictor]
    least: Array
    factor: Array
    shift: Array
    inflation: Array

    def raw(self, rows: Rows) -> Iterator[tuple[int, Array, Array, Array, Array]]:
        """Each cell's number and rows; and their being controls, chance of that, and residual."""
        panel, last = panel_of(rows), None
        for k, cell, inputs in _by_cohort(rows):
            if (key := _comparison(panel, cell)) != last:
                last, chance = key, np.ones(len(rows))
                if (seen := np.any(cell.sides(rows), axis=0)).any():
                    chance[seen] = 1 - self.chances[key](inputs.x[seen])
            treated, control = cell.members(rows)
            index = np.flatnonzero(treated | control)
            mean = self.means[k](inputs.x[index]) if len(index) else 0
            yield k, index, control[index], chance[index], cell.change(rows)[index] - mean

    def __call__(self, rows: Rows) -> dict[str, Array]:
        panel = panel_of(rows)
        numerators, weights = np.zeros((2, len(rows), len(panel.cells)))
        clipped, scarce = np.zeros((2, len(rows)), bool)
        for k, index, control, chance, residual in self.raw(rows):
            weights[index, k] = odds = control * self.factor[k] * _odds(chance, self.least[k])
            sign = np.where(control, -odds * self.inflation[k], 1)
            numerators[index, k] = sign * (residual - self.shift[k])
            clipped[index] |= control & (chance < self.least[k])
            total = panel.counts[k].sum()
            scarce[index] |= panel.pooled[k] & (
                chance < least_share(total, panel.counts[k, 1] / total)
            )
        return {
            "control_weight": weights @ panel.pooled,
            NUMERATORS: numerators,
            CONTROL_WEIGHTS: weights,
            **({INFLATION: np.broadcast_to(self.inflation, weights.shape)} if rows.x.size else {}),
            f"{CLIPPED}cohort_odds": clipped,
            f"{SCARCE}cohort_odds": scarce,
        }

    def calibrated(self, pieces: list[tuple[Self, Rows]]) -> list[Fitted]:
        least, factor, shift, inflation = np.tile(self.least, (4, 1))
        weight, unit = (
            np.concatenate([getattr(r, f) for _, r in pieces]) for f in ("weight", "unit")
        )
        starts, used = np.cumsum([0, *(len(r) for _, r in pieces)]), pieces[0][1].safeguards
        for own in zip(*(model.raw(rows) for model, rows in pieces), strict=True):
            index = np.concatenate([o[1] + start for o, start in zip(own, starts, strict=False)])
            k, w = own[0][0], weight[index]
            control, chance, residual = (np.concatenate([o[j] for o in own]) for j in (2, 3, 4))
            if Safeguard.TRUNCATION in used:
                least[k] = max(least[k], truncation_level(chance, control * 1.0, w, unit[index]))
            odds = w * control * _odds(chance, least[k])
            factor[k], shift[k], inflation[k] = 1, 0, 1
            if control.any() and not control.all():  # a sample may lack a side
                factor[k], shift[k] = w @ ~control / odds.sum(), odds @ residual / odds.sum()
                shares = np.bincount(unit[index], odds) / odds.sum()
                if Safeguard.SMALL_SAMPLE in used:
                    inflation[k] = _inflation(shares)
        shared = least, factor, shift, inflation
        return [FittedTrends(own.means, own.chances, *shared) for own, _ in pieces]


def fitted_trends(rows: Rows) -> FittedMeans | None:
    """Describe each cell's model of the controls' change, or give None without covariates."""
    if INFLATION not in rows.values:
        return None
    panel, weights = panel_of(rows), rows[CONTROL_WEIGHTS]
    member = weights > 0
    residual = -rows[NUMERATORS] / np.where(member, weights * rows[INFLATION], np.inf)
    periods = [cell.base if panel.varying else 0 for cell in panel.cells]
    bases, input_set = np.unique(periods, return_inverse=True)
    layout = MeanLayout(
        inputs=tuple(partial(_inputs, base=int(base)) for base in bases),
        input_set=input_set,
        arm=np.zeros(len(periods), int),
        counted=panel.pooled,
    )
    return FittedMeans(member, residual, weights - panel.treated(rows), layout)


def _odds(chance: Array, least: float) -> Array:
    chance = np.clip(chance, least, 1 - NEGLIGIBLE)
    return (1 - chance) / chance


@dataclass(frozen=True)
class Trends(Nuisance):
    """levels (cells,): the controls' mean change, for a fold that has too few of them."""

    outcome_model: Any = None
    propensity_model: Any = None
    levels: tuple[float, ...] = ()

    @property
    def traits(self) -> Traits:
        return Traits(models=[self.outcome_model, self.propensity_model])

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        panel, levels = panel_of(rows), []
        for cell in panel.cells:
            weight = rows.weight * cell.members(rows)[1]
            levels.append(float(weight @ np.nan_to_num(cell.change(rows)) / (weight.sum() or 1)))
        refuse_separation(rows, rows[START] < len(panel.periods), "a start of treatment")
        return replace(self, levels=tuple(levels))

    def fit(self, name: str, train: Rows) -> Fitted:
        panel, trees = panel_of(train), dict[int, bool]()
        means: dict[int, Predictor] = {}
        chances: dict[Comparison, Predictor] = {}
        for k, cell, inputs in _by_cohort(train):
            if (key := _comparison(panel, cell)) not in chances:
                chances[key] = self._chance(inputs, cell.sides(train), panel.counts[k])
            control, means[k] = cell.members(train)[1], constant(self.levels[k])
            if _modelled(inputs, panel.counts[k, 1], control):
                # Trees cost most of a fit. The cohort's longest change says whether they help.
                change, helped = cell.change(train)[control], trees.get(cell.cohort, True)
                own = inputs.take(control)
                means[k] = learn(self.outcome_model, own, change, "identity", trees=helped)
                trees.setdefault(cell.cohort, getattr(means[k], "trees", None) is not None)
        ones = np.ones(len(panel.cells))
        return FittedTrends(means, chances, NEGLIGIBLE * ones, ones, 0 * ones, ones)

    def _chance(self, inputs: Training, sides: tuple[Array, Array], counts: Array) -> Predictor:
        if not all(_modelled(inputs, count, own) for count, own in zip(counts, sides, strict=True)):
            return constant(counts[0] / counts.sum())
        both = sides[0] | sides[1]
        return learn(self.propensity_model, inputs.take(both), sides[0][both] * 1.0)

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        panel = panel_of(rows)
        treated = rows.weight * (panel.treated(rows) @ (panel.pooled * 1.0))
        weight = rows.weight * rows["control_weight"]
        if not (treated.any() and weight.any()):
            return
        plain = rows.weight * ((rows[CONTROL_WEIGHTS] > 0) @ (panel.pooled * 1.0))
        worst = _balance(rows, findings)
        findings.effective_size("a weight as controls", weight[plain > 0], plain[plain > 0])
        _assess_means(rows, findings)
        if Safeguard.SMALL_SAMPLE in rows.safeguards:
            _record_inflation(rows, findings)
        share = rows[f"{SCARCE}cohort_odds"][treated > 0].mean()
        lacking = "the treated units have hardly any controls like them"
        warn_of_overlap(
            share, lacking, worst, "Restrict the study to units that overlap.", findings
        )
        counts = zip(panel.cells, panel.counts[:, 0], panel.pooled, strict=True)
        small = {cell.cohort for cell, n, pooled in counts if pooled and n < FEWEST_MODELLED}
        if rows.x.size and small:
            findings.note(
                "Too small for a propensity, so adjusted by the model of the trend alone: cohort "
                f"{', '.join(str(panel.periods[g]) for g in sorted(small))}."
            )
        if rows.x.size and (few := np.sum(panel.pooled & (panel.counts[:, 1] < FEWEST_MODELLED))):
            findings.warn(
                Code.FEW_CONTROLS,
                f"{few} of the {panel.pooled.sum()} pooled cells have under {FEWEST_MODELLED} "
                "controls, too few to adjust for the covariates, so they are not adjusted. "
                "event_time= and cohort= can leave them out.",
            )


def _modelled(inputs: Training, count: float, member: Array) -> bool:
    return bool(inputs.x.size and count >= FEWEST_MODELLED and member.sum() >= 2)


def _balance(rows: Rows, findings: Findings) -> str:
    """Of the largest cohorts against their controls, each in its own base period."""
    panel, pieces = panel_of(rows), []
    bases = np.array([cell.base for cell in panel.cells])
    sizes = np.bincount(bases, panel.counts[:, 0] * panel.pooled)
    for base in np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), BALANCED_COHORTS)]:
        cells = panel.pooled & (bases == base)
        weights = rows[CONTROL_WEIGHTS][:, cells]
        sides = np.column_stack(
            [v.sum(axis=1) for v in (panel.treated(rows)[:, cells], weights > 0, weights)]
        )
        sides *= rows.weight[:, None]
        sides[:, 1] *= sides[:, 0].sum() / (sides[:, 1].sum() or 1)
        x = _inputs(rows, base).x[:, : rows.x.shape[1]]
        pieces.append(replace(rows, x=x, values={"sides": sides}).take(sides.sum(axis=1) > 0))
    stacked = Rows.join(pieces)
    treated, plain, weighted = stacked["sides"].T
    label = "treated against controls"
    return record_differences(stacked, label, (treated, treated), (plain, weighted), findings)


def _inflation(shares: Array) -> float:
    """Give the root of n / (n - 1) for controls with these shares, where n is at least 2."""
    return (1 - min(float(shares @ shares), 0.5)) ** -0.5


def _record_inflation(rows: Rows, findings: Findings) -> None:
    weights = rows.training().unit_sums(rows[CONTROL_WEIGHTS], rows.weight)
    largest = max((_inflation(each / each.sum()) for each in weights.T if each.any()), default=1)
    if largest > NOTICEABLE:
        findings.adjust(
            "few controls",
            len(rows),
            f"The controls' residuals were multiplied by up to {largest:.3g} in the variance, "
            "because they are measured from their own mean.",
        )


def _assess_means(rows: Rows, findings: Findings) -> None:
    """On the controls of some pooled cells, each measured from its own mean."""
    panel, stacked = panel_of(rows), []
    pooled = np.flatnonzero(panel.pooled)
    for k in pooled[:: len(pooled) // ASSESSED_CELLS + 1]:
        if (own := rows[CONTROL_WEIGHTS][:, k] > 0).any():
            change, weight = panel.cells[k].change(rows)[own], rows.weight[own]
            fitted = change + rows[NUMERATORS][own, k] / rows[CONTROL_WEIGHTS][own, k]
            centred = (v - np.average(v, weights=weight) for v in (change, fitted))
            stacked.append((*centred, weight, rows.unit[own]))
    if stacked and rows.x.size:
        change, fitted, weight, unit = map(np.concatenate, zip(*stacked, strict=True))
        findings.held_out_fit("trend", change, fitted, weight, unit)
