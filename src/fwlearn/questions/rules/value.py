"""What a treatment rule gains over treating everyone alike."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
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
from fwlearn.questions.rules.comparison import Choice, Compared, choices_of, rows_in_all
from fwlearn.questions.rules.costs import Costs, arm_position, input_rows, one_for_each_row
from fwlearn.store.rules import Terms

# Judgement: an arm's rows in each stretch of its probability, the most stretches, and the rows'
# worth of belief that its weights are right as they are.
STRETCH_MEMBERS, MOST_STRETCHES, PRIOR_ROWS = 40, 5, 20


def doubt_direction(fits: Compared, terms: Terms) -> list[str]:
    """Warns, and gives the words. It cannot refuse, since the event may be a recovery."""
    choice = choices_of(fits)[0]
    if terms.minimize or not choice.scored.interpretation.adverse:
        return []
    message = (
        f"This counts a rise in {choice.outcome} as a gain. If the event is a harm, that is the "
        "wrong way round: pass minimize=True (--minimize)."
    )
    warnings.warn(message, AssumptionWarning, stacklevel=2)
    return [message]


def arm_labels(choices: Sequence[Choice]) -> tuple[Any, ...]:
    return choices[0].arms[0], *(choice.arms[1] for choice in choices)


@dataclass(frozen=True)
class Gains:
    """net (arms, n): each arm's held-out score less its cost, with the control's 0 first.
    rows: with the noise of each one's own arm.  arms, residual: as in a `Score`, for all arms.
    own_costs (treated arms, n): the part of the costs that varies.
    corrections: any second-order correction in each treated arm's scores.
    """

    rows: Chunk
    net: Array
    terms: Terms
    known: bool
    small_sample: bool
    arms: tuple[Arm, ...]
    residual: Array
    own_costs: Array
    corrections: tuple[Correction | None, ...]

    @classmethod
    def of(cls, fits: Compared, chunks: Sequence[ScoredChunk], terms: Terms, costs: Array) -> Self:
        noisy = [
            scored.information.noise.added_to(chunk)
            for (_, scored), chunk in zip(fits, chunks, strict=True)
        ]
        nothing = np.zeros(len(noisy[0]))
        net = np.vstack([nothing, terms.net(np.array([chunk.y for chunk in noisy])) - costs])
        known = all(np.isfinite(result.average.std_error) for result, _ in fits)
        arms = noisy[0].score.arms[0], *(chunk.score.arms[1] for chunk in noisy)
        # Each row's residual and noise come from the comparison that has its arm.
        arm = np.select([own.member > 0 for own in arms], list(range(len(arms))), -1)
        own = np.maximum(arm - 1, 0), np.arange(len(arm))
        residual = np.array([residuals_of(chunk.score).values for chunk in noisy])[own]
        noise = combine(lambda *each: np.array(each)[own], *(chunk.noise for chunk in noisy))
        noise = replace(
            noise, events=noise.events and replace(noise.events, arm=arm, arms=len(arms))
        )
        rows = replace(noisy[0].plain(), noise=noise)
        return cls(
            rows=replace(rows, correction=None),
            net=net,
            terms=terms,
            known=known,
            small_sample=fits[0][1].information.design.small_sample,
            arms=arms,
            residual=residual,
            own_costs=costs,
            corrections=tuple(chunk.correction for chunk in noisy),
        )

    def best_arm(self) -> int:
        """Taken from these same rows, which can only understate a gain over it."""
        return int((self.net @ self.rows.weight).argmax())

    def balanced(self, cell: Array) -> Self:
        """With each arm's weights made to average 1 in each cell and stretch of its probability.

        A learned rule splits the rows just where the models' errors change sign, so that errors
        which cancel in an average do not cancel in its value. This halved that bias in
        benchmarks/policy.py.
        """
        weight, changes = self.rows.weight / self.rows.weight.mean(), []
        for arm in self.arms:
            change = np.zeros(len(weight))
            for rows in (np.flatnonzero(cell == k) for k in np.unique(cell)):
                count = int(np.clip(np.sum(arm.member[rows]) // STRETCH_MEMBERS, 1, MOST_STRETCHES))
                edges = np.quantile(arm.probability[rows], np.arange(1, count) / count)
                place = np.searchsorted(edges, arm.probability[rows])
                expected, actual = (
                    np.bincount(place, (weight * v)[rows]) + PRIOR_ROWS
                    for v in (1, arm.member / arm.probability)
                )
                change[rows] = (expected / actual - 1)[place]
            changes.append(change * arm.member * arm.weight * self.residual)
        added = (np.array(changes[1:]) + changes[0]) * (-1 if self.terms.minimize else 1)
        return replace(self, net=self.net + np.vstack([0 * weight, added]))

    def change(self, given: Array) -> Array:
        """given (arms, n): each row's probability of each arm. Less those under the simple rule."""
        change, share = given.copy(), self.terms.budget or 1.0
        change[self.best_arm()] -= share
        change[0] -= 1 - share
        return change

    def value(self, given: Array) -> Scalar:
        """`given` must have been decided without each row's own outcome."""
        change = self.change(given)
        if not change.any():
            return Scalar(0.0, 0.0, np.inf)
        return self._mean(change, np.sum(change * self.net, axis=0), np.ones(len(self.rows)))

    def effect(self, arm: int, among: Array) -> Scalar:
        """Of one arm against the control in some of the rows, on the outcome's own scale."""
        change, sign = np.zeros(self.net.shape), -1 if self.terms.minimize else 1
        change[arm], change[0] = sign * among, -sign * among
        gross = self.net[arm] + self.own_costs[arm - 1] + self.terms.costs[arm - 1]
        return self._mean(change, change[arm] * gross, among * 1.0)

    def _mean(self, change: Array, gain: Array, counted: Array) -> Scalar:
        # A row's residual counts as far as the rule changes its probability of its own arm.
        factor = np.sum(change * [np.sign(arm.weight) * arm.member for arm in self.arms], axis=0)
        rows = RatioRows(
            **self.rows.parts(),
            numerators=gain[:, None],
            denominators=counted[:, None],
            noise_factors=(-factor if self.terms.minimize else factor)[:, None],
            indirect=self._through_corrections(change),
        )
        parts: Parts[RatioRows] = Parts([rows.sorted_by_unit()])
        design = Design.of(parts, self.small_sample)
        (value,) = ratios_of_means(parts, design).scalars(design)
        return value if self.known else value.unbounded()

    def _through_corrections(self, change: Array) -> Array:
        """Give each row's influence (n, 1) on the total gain by way of the corrected models."""
        weight = self.rows.weight
        indirect = np.zeros((len(weight), 1))
        for arm_change, correction in zip(change[1:], self.corrections, strict=True):
            if correction is not None:
                gradients = correction.gradients((weight * arm_change)[:, None])
                indirect += correction.influence_on(gradients)
        return -indirect if self.terms.minimize else indirect


def value_of_rule(fits: Compared, rule: Any, cost: Any, minimize: bool) -> Scalar:
    arms, kept = arm_labels(choices_of(fits)), fits[0][1]
    costs = Costs.of(arms, cost, minimize)
    doubt_direction(fits, costs.terms)
    each = [input_rows(rows) for _, rows in fits]
    shared, (positions, places, count) = rows_in_all([own[0] for own in each]), each[0]
    given = one_for_each_row(
        rule, count, kept.table.index, "rule", "np.where(data.age > 50, 'drug', 'placebo')"
    )
    codes, labels = pd.factorize(given.iloc[places[shared[0]]])
    if np.any(codes < 0):
        raise DataError(
            f"The rule gives no arm for {np.sum(codes < 0):,} of the rows that were used."
        )
    chosen = np.array([arm_position(arms, label, "rule") for label in labels.tolist()])[codes]
    chunks = [
        Chunk.join(rows.pieces.map(lambda piece: piece.chunk).gather()).take(own)
        for (_, rows), own in zip(fits, shared, strict=True)
    ]
    with single_threaded():
        gains = Gains.of(fits, chunks, costs.terms, costs.at(kept, positions[shared[0]]))
        return gains.value(np.eye(len(arms))[:, chosen])
