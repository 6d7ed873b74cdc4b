"""Apply a treatment rule to rows, and predict each row's gain from treatment.

A rule is a decision tree, a lottery that treats a random share of the rows that a tree picks, or a
threshold above which a row's predicted gain earns it the treatment.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array, complete_rows
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.questions.curve.tables import values_at
from fwlearn.store.records import Result
from fwlearn.store.rules import Lottery, RuleObjective, Threshold, Tree, tree_arms

# A share treated may exceed the budget by this fraction of it, which is only rounding.
BUDGET_TOLERANCE = 1e-12
# Gains that differ by this fraction are tied. Equal rows can differ by rounding between batches.
TIE_TOLERANCE = 1e-11


def assignment_of(
    rule: Tree | Threshold | Lottery, x: Array, predicted: Array | None, arm_count: int
) -> Array:
    """Compute each row's probability of being given each arm under a treatment rule.

    The result has the shape (arms, rows). A `Threshold` needs the `predicted` gains net of costs,
    with the shape (treated arms, rows). The other rules read `x`, the rows' `by` columns.
    """
    if isinstance(rule, Lottery):
        arm = tree_arms(rule.among, x)
        probability = np.full(len(x), rule.share)
    elif isinstance(rule, Threshold):
        assert predicted is not None
        # Arm 0 is the control, so the treated arms are numbered from 1.
        arm = predicted.argmax(axis=0) + 1
        gain = predicted.max(axis=0)
        threshold = rule.gain
        probability_if_tied = rule.tied
        probability = np.where(is_tied(gain, threshold), probability_if_tied, gain > threshold)
    else:
        arm = tree_arms(rule, x)
        probability = np.ones(len(x))
    # A row gets its arm with that probability, and otherwise the control.
    indicators = np.eye(arm_count)
    return indicators[:, arm] * probability + indicators[:, :1] * (1 - probability)


def is_tied(gain: Array, threshold: float) -> Array:
    """Mark the gains that equal the threshold, but for rounding."""
    return np.abs(gain - threshold) <= TIE_TOLERANCE * abs(threshold)


def predicted_gains(results: Sequence[Result], objective: RuleObjective, x: Array) -> Array:
    """Predict each row's gain from each treated arm over the control, less the arm's fixed cost.

    The result has the shape (treated arms, rows). Costs that vary by row are not subtracted.

    results: each treated arm's fit, whose curve predicts that arm's effect.
    objective: the fixed costs, and whether a lower outcome is better.
    x (rows, columns): the rows' values of `by`.

    A missing value in x is replaced by its column's median in the curve's default grid. One offset
    for each arm is then added to the incomplete rows' predictions. In the fitted data, that offset
    makes such rows' mean prediction equal their estimated mean effect. A learned basis accepts
    missing values, and needs neither step.
    """
    needs_offset = np.zeros(len(x), bool) if results[0].learned_basis else ~complete_rows(x)
    effects = []
    for result in results:
        offset = result.figures.get("missing_by", {}).get("offset", 0)
        curve = values_at(result, _with_missing_filled(result, x))
        effects.append(curve + needs_offset * offset)
    return objective.net_of_costs(np.array(effects))


def with_offset_for_missing(result: Result, sample: ScoredChunk) -> Result:
    """Record in the result the constant to add to predictions for rows that lack a `by` value.

    The curve needs every `by` value, so each missing one is replaced by a middling value of its
    column. That can bias the predictions for the incomplete rows. The constant makes their mean
    prediction equal their estimated mean effect. `predicted_gains` adds the constant.
    """
    incomplete = sample.take(~complete_rows(sample.x))
    # These figures describe the rows that lack a `by` value. "average" is their mean effect.
    missing_by = result.figures.get("missing_by")
    if not missing_by or not len(incomplete):
        return result
    curve = values_at(result, _with_missing_filled(result, incomplete.x))
    offset = float(missing_by["average"] - np.average(curve, weights=incomplete.weight))
    missing_by = missing_by | {"offset": offset}
    return replace(result, figures=result.figures | {"missing_by": missing_by})


def _with_missing_filled(result: Result, x: Array) -> Array:
    """Replace each missing `by` value in x by that column's median in the curve's default grid.

    If the fit has a learned basis, x is returned unchanged, since that basis accepts missing
    values.
    """
    if result.learned_basis:
        return x
    medians = np.quantile(result.support.grid, 0.5, axis=0, method="lower")
    return np.where(np.isnan(x), medians, x)
