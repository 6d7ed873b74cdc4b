"""Estimate what a treatment rule gains over treating everyone alike.

The simple rule gives the best single arm to everyone or, under a budget, to a random share. An
assignment holds each row's probability of each arm under a rule, with the shape (arms, rows).
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk, Noise
from fwlearn.core.correction import Correction
from fwlearn.core.parts import Parts
from fwlearn.core.rowwise import combine
from fwlearn.core.score import Arm, residuals_of
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.core.threads import single_threaded
from fwlearn.errors import AssumptionWarning, DataError
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.means import RatioRows, ratios_of_means
from fwlearn.questions.rules.arguments import arm_position, one_for_each_row, used_rows_of
from fwlearn.questions.rules.comparison import ArmFits, arm_labels, comparisons_of, rows_in_all
from fwlearn.questions.rules.costs import Costs
from fwlearn.questions.tuning import TUNING
from fwlearn.store.rules import RuleObjective


def warn_if_maximising_harm(fits: ArmFits, objective: RuleObjective) -> list[str]:
    """Warn if a rule seeks more of an event that may be a harm, and return any such warning's text.

    By default a rule raises the outcome, which is wrong if the outcome is the risk of death, say.
    This is only a warning, because the event could equally be a good one, such as recovery.
    """
    comparison = comparisons_of(fits)[0]
    # This is true for a survival estimand that measures the risk of an event, or time lost to it.
    may_be_harm = comparison.scored.applicable_analyses.adverse
    if objective.minimize or not may_be_harm:
        return []
    message = (
        f"This counts a rise in {comparison.outcome} as a gain. If the event is a harm, that is "
        "the wrong way round: pass minimize=True (--minimize)."
    )
    warnings.warn(message, AssumptionWarning, stacklevel=4)
    return [message]


def no_gain() -> Scalar:
    """Return a gain of exactly zero, as for a rule that is compared with itself."""
    return Scalar(0.0, 0.0, np.inf)


@dataclass(frozen=True)
class Gains:
    """This holds held-out estimates of what each of n rows gains from each arm over the control.

    From them, any rule's mean gain over the simple rule can be estimated. The simple rule gives the
    best single arm to everyone or, under a budget, to a random share of the rows.

    rows: the rows' weights, clusters and strata, and the modelled variance of each row's score.
    net_gains (arms, n): each row's estimated gain from each arm over the control, less the cost.
        The first arm is the control, whose gains are zero.
    objective: the fixed costs, the budget, and whether a lower outcome is better.
    has_finite_errors: whether every arm's average effect has a finite standard error.
    small_sample: whether the corrections for small samples are on.
    arms: each arm's 0/1 indicator, propensities and inverse-probability weights. The control is
        first, and its weights are negative.
    residual (n,): each row's outcome less its fitted mean.
    varying_costs (treated arms, n): the part of the costs that varies by row.
    corrections: for each treated arm, the second-order correction that was made to its scores to
        reduce the bias from the nuisance models' errors, or None. Its own error enters the
        variance.
    """

    rows: Chunk
    net_gains: Array
    objective: RuleObjective
    has_finite_errors: bool
    small_sample: bool
    arms: tuple[Arm, ...]
    residual: Array
    varying_costs: Array
    corrections: tuple[Correction | None, ...]

    @classmethod
    def of(
        cls,
        fits: ArmFits,
        chunks: Sequence[ScoredChunk],
        objective: RuleObjective,
        varying_costs: Array,
    ) -> Self:
        """Combine each treated arm's scores against the control, and subtract the costs.

        `chunks` holds the same rows once for each treated arm, with that arm's scores.
        """
        # Attach the modelled variance of each row's score, as the field `noise`.
        chunks = [
            scored.weighted_scores.noise.added_to(chunk)
            for (_, scored), chunk in zip(fits, chunks, strict=True)
        ]
        effects = np.array([chunk.y for chunk in chunks])
        treated_gains = objective.net_of_costs(effects) - varying_costs
        control_gains = np.zeros(len(chunks[0]))
        # Each chunk has two arms: the shared control, and then its treated arm.
        control = chunks[0].score.arms[0]
        arms = (control, *(chunk.score.arms[1] for chunk in chunks))
        # Every chunk has a residual and a variance for each row. Keep those for the row's arm.
        residual, noise = _residual_and_noise(chunks, arms)
        _, first_scored = fits[0]
        return cls(
            # The first chunk's correction is for one arm only. `corrections` holds every arm's.
            rows=replace(chunks[0].as_basic_chunk(), noise=noise, correction=None),
            net_gains=np.vstack([control_gains, treated_gains]),
            objective=objective,
            has_finite_errors=all(np.isfinite(result.average.std_error) for result, _ in fits),
            small_sample=first_scored.weighted_scores.design.small_sample,
            arms=arms,
            residual=residual,
            varying_costs=varying_costs,
            corrections=tuple(chunk.correction for chunk in chunks),
        )

    @property
    def _sign(self) -> int:
        """Return 1 if a higher outcome is better, and -1 if a lower one is."""
        return -1 if self.objective.minimize else 1

    def best_arm(self) -> int:
        """Return the arm that would be best if everyone got the same.

        The arm is chosen on the same rows that evaluate a rule. That makes the arm look a little
        better than it is, so a rule's gain over it errs on the low side.
        """
        return int((self.net_gains @ self.rows.weight).argmax())

    def balanced(self, row_classes: Array) -> Self:
        """Return a copy whose gains use normalised inverse-probability weights, to reduce bias.

        `row_classes` (n,) gives each row a class, such as whether a rule treats it. Within a class,
        each arm's weights are rescaled so that its weighted rows add up to the size of the class,
        as in Hajek's estimator. This is done in bins of the propensity. A small bin is only partly
        rescaled.

        The nuisance models' errors may cancel over all the rows, and yet not cancel among the rows
        that a learned rule treats. Normalising halves that bias in benchmarks/policy.py.
        """
        sampling_weight = self.rows.weight / self.rows.weight.mean()
        score_changes = []
        for arm in self.arms:
            factors = np.ones(len(sampling_weight))
            for row_class in np.unique(row_classes):
                positions = np.flatnonzero(row_classes == row_class)
                factors[positions] = _normalising_factors(arm, sampling_weight, positions)
            # A score includes the term indicator * weight * residual, which the factor multiplies.
            score_changes.append((factors - 1) * arm.indicator * arm.weight * self.residual)
        control_change, *treated_changes = score_changes
        # The control's `arm.weight` already has a minus sign, so its change is simply added.
        effect_changes = np.array(treated_changes) + control_change
        # `_sign` is -1 if a lower outcome is better, and otherwise 1. The control's gain stays 0.
        gain_changes = np.vstack([np.zeros(len(sampling_weight)), effect_changes * self._sign])
        return replace(self, net_gains=self.net_gains + gain_changes)

    def change(self, assignment: Array) -> Array:
        """Subtract the simple rule's probabilities of each arm from another rule's, row by row.

        The simple rule gives the best single arm to everyone or, under a budget, to a random share.

        `assignment` holds the other rule's probabilities. It and the result have the shape (arms,
        n). If the simple rule treats everyone, say, a row that the other rule leaves untreated has
        1 for the control and -1 for the treated arm.
        """
        treated_share = self.objective.budget or 1.0
        change = assignment.copy()
        change[self.best_arm()] -= treated_share
        change[0] -= 1 - treated_share
        return change

    def value(self, assignment: Array) -> Scalar:
        """Estimate a rule's mean gain over the simple rule, which ignores the covariates.

        `assignment` (arms, n) holds each row's probability of each arm under the rule. It must have
        been decided without that row's outcome.
        """
        # This is `assignment` minus the simple rule's assignment.
        change = self.change(assignment)
        if not change.any():
            return no_gain()
        row_gains = np.sum(change * self.net_gains, axis=0)
        every_row = np.ones(len(self.rows))
        # The estimate is the mean of `row_gains`. Its standard error also needs `change`.
        return self._mean(row_gains, counted=every_row, change=change)

    def effect(self, arm: int, among: Array) -> Scalar:
        """Estimate a treated arm's mean effect among the marked rows, ignoring its cost.

        A positive effect means that the arm raises the outcome, even if a lower outcome is better.
        """
        # The costs are listed for the treated arms only, so this arm's are at `arm - 1`.
        gain_before_costs = (
            self.net_gains[arm] + self.varying_costs[arm - 1] + self.objective.costs[arm - 1]
        )
        # A gain is minus the effect if a lower outcome is better. `_sign` is then -1, and else 1.
        multiplier = self._sign * among
        row_effects = multiplier * gain_before_costs
        # The standard error needs each arm's coefficient in `row_effects`: this arm minus control.
        change = np.zeros(self.net_gains.shape)
        change[arm] = multiplier
        change[0] = -multiplier
        return self._mean(row_effects, counted=among.astype(float), change=change)

    def _mean(self, row_gains: Array, *, counted: Array, change: Array) -> Scalar:
        """Estimate the mean of `row_gains` over some of the rows, with its standard error.

        row_gains (n,): what each row gains from a change of rule. It is 0 for a row not counted.
        counted (n,): 1 for the rows to average over, and 0 for the others.
        change (arms, n): each row's probability of each arm under the new rule, minus that under
            the old rule. It is needed only for the standard error.
        """
        rows = RatioRows(
            **self.rows.field_values(),
            numerators=row_gains[:, None],
            denominators=counted[:, None],
            # A row's gain has a modelled variance, which is its score's times this coefficient
            # squared. The degrees of freedom come from those variances.
            y_coefficients=self._y_coefficients(change)[:, None],
            # This is each row's influence through the fitted second-order corrections.
            indirect=self._through_corrections(change),
        )
        parts: Parts[RatioRows] = Parts([rows.sorted_by_unit()])
        design = Design.of(parts, self.small_sample)
        (mean,) = ratios_of_means(parts, design).scalars(design)
        # If some arm's average effect has an infinite standard error, so does this mean.
        return mean if self.has_finite_errors else mean.unbounded()

    def _y_coefficients(self, change: Array) -> Array:
        """Return, for each row, the multiple of its weighted residual that is in its gain.

        The gain is from a change of rule. `change` (arms, n) is each row's probability of each arm
        under the new rule, minus that under the old rule.

        The result (n,) is change[k, i] for a row i that received treated arm k. It is -change[0, i]
        for a control row. Every sign is reversed if a lower outcome is better.
        """
        # A score adds a treated row's weighted residual, and subtracts a control row's. The sign of
        # `arm.weight` says which: it is negative for the control.
        signed_indicators = np.array([np.sign(arm.weight) * arm.indicator for arm in self.arms])
        # `_sign` is -1 if a lower outcome is better, and otherwise 1.
        return self._sign * np.sum(change * signed_indicators, axis=0)

    def _through_corrections(self, change: Array) -> Array:
        """Compute each row's influence on a rule's total gain through any second-order corrections.

        Such a correction reduces the scores' bias, using regressions that are fitted to all the
        rows. So each row affects every other row's score a little, which adds to the variance.

        `change` (arms, n) is each row's probability of each arm under the rule, minus that under
        the rule it is compared with. The result has the shape (n, 1).
        """
        weight = self.rows.weight
        indirect = np.zeros((len(weight), 1))
        for arm_change, correction in zip(change[1:], self.corrections, strict=True):
            if correction is not None:
                # This arm adds sum(weight * arm_change * score) to the total. Differentiate that
                # with respect to the coefficients of the correction's regressions.
                gradients = correction.gradients((weight * arm_change)[:, None])
                indirect += correction.influence_on(gradients)
        # `_sign` is -1 if a lower outcome is better, and otherwise 1.
        return self._sign * indirect


def _residual_and_noise(chunks: Sequence[ScoredChunk], arms: Sequence[Arm]) -> tuple[Array, Noise]:
    """Return each row's residual and modelled variance, taken from the chunk for its arm.

    A row in a treated arm uses that arm's chunk. A control row is in every comparison, and uses the
    first chunk. So does any row that is in none of the arms.

    chunks: the same rows once for each treated arm, scored for that arm against the control.
    arms: the control, and then the treated arms.
    """
    # A row's arm is 0 for the control, 1 or more for a treated arm, and -1 for none.
    is_in_arm = [arm.indicator > 0 for arm in arms]
    arm_of_row = np.select(is_in_arm, list(range(len(arms))), default=-1)
    # Treated arm k is in chunk k - 1. All the other rows use chunk 0.
    chunk_of_row = np.maximum(arm_of_row - 1, 0)

    def pick_for_each_row(*by_chunk: Array) -> Array:
        return np.array(by_chunk)[chunk_of_row, np.arange(len(arm_of_row))]

    residual = pick_for_each_row(*(residuals_of(chunk.score).values for chunk in chunks))
    # `noise` is a record of several arrays. `combine` applies the function to each field in turn.
    noise = combine(pick_for_each_row, *(chunk.noise for chunk in chunks))
    if noise.rate_dependence:
        # This field says how a row's variance depends on its arm's event rate. Each comparison
        # numbered its two arms 0 and 1, so renumber them among all the arms.
        renumbered = replace(noise.rate_dependence, arm=arm_of_row, arm_count=len(arms))
        noise = replace(noise, rate_dependence=renumbered)
    return residual, noise


def _normalising_factors(arm: Arm, sampling_weight: Array, positions: Array) -> Array:
    """Compute factors that bring an arm's inverse-probability weights toward a mean of 1.

    Only the rows at `positions` are used, such as the rows that a rule treats. The result has a
    factor for each of them.

    The rows are cut into bins by their propensity for the arm. All the rows in a bin get the factor

        (sum(sampling_weight) + c) / (sum(sampling_weight * in_arm / propensity) + c)

    where `in_arm` is 0 or 1. The constant c shrinks the factor of a small bin toward 1.
    """
    propensity = arm.probability[positions]
    in_arm = arm.indicator[positions]
    weight = sampling_weight[positions]
    bin_count = int(np.clip(np.sum(in_arm) // TUNING.members_per_stratum, 1, TUNING.most_strata))
    edges = np.quantile(propensity, np.arange(1, bin_count) / bin_count)
    bin_of_row = np.searchsorted(edges, propensity)
    bin_totals = np.bincount(bin_of_row, weight)
    reweighted_totals = np.bincount(bin_of_row, weight * (in_arm / propensity))
    c = TUNING.normalising_prior_rows
    return ((bin_totals + c) / (reweighted_totals + c))[bin_of_row]


def value_of_rule(
    fits: ArmFits, rule: Any, cost: Any, minimize: bool, budget: float | None = None
) -> Scalar:
    """Estimate the mean gain of the user's rule over giving everyone the best single arm.

    rule: an arm's label for each input row.
    cost: the cost of treatment, in the outcome's units.
    minimize: whether a lower outcome is better.
    budget: if given, the comparison is with treating this share of the rows at random.
    """
    arms = arm_labels(comparisons_of(fits))
    costs = Costs.of(arms, cost, minimize, budget)
    warn_if_maximising_harm(fits, costs.objective)

    # Each treated arm has its own fit, and the fits may have left out different rows. The rule is
    # judged on the shared rows, which every fit used.
    used_in_each_fit = [used_rows_of(scored) for _, scored in fits]
    shared_in_each_fit = rows_in_all([used.positions_among_usable for used in used_in_each_fit])
    # Any of the fits can say where the shared rows are, so the first does.
    _, first_scored = fits[0]
    used = used_in_each_fit[0]
    shared = shared_in_each_fit[0]
    example = "np.where(data.age > 50, 'drug', 'placebo')"
    labels = one_for_each_row(rule, used.input_length, first_scored.table.index, "rule", example)
    input_positions = used.input_positions[shared]
    assignment = _assignment_from_labels(labels.iloc[input_positions], arms)

    chunks = []
    for (_, scored), rows in zip(fits, shared_in_each_fit, strict=True):
        all_rows = Chunk.join(scored.pieces.map(lambda piece: piece.chunk).gather())
        chunks.append(all_rows.take(rows))
    with single_threaded():
        # Costs are stored only for the usable rows, which omit incomplete ones, for example.
        varying_costs = costs.varying_at(first_scored, used.positions_among_usable[shared])
        return Gains.of(fits, chunks, costs.objective, varying_costs).value(assignment)


def _assignment_from_labels(labels: pd.Series, arms: Sequence[Any]) -> Array:
    """Turn an arm's label for each of n rows into probabilities (arms, n) that are 0 or 1."""
    codes, distinct = pd.factorize(labels)
    if np.any(codes < 0):
        raise DataError(
            f"The rule gives no arm for {np.sum(codes < 0):,} of the rows that were used."
        )
    positions = np.array([arm_position(arms, label, "rule") for label in distinct.tolist()])
    return np.eye(len(arms))[:, positions[codes]]
