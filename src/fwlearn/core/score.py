"""A score is what an estimand says of each row: its pseudo-outcome, and the parts that make it up.

Later steps read those parts, and never ask which estimand made them. In the shapes below, n is the
number of rows.

The usual score is a *plug-in value*, which the fitted models alone give, plus a weight times the
row's residual. A *side* is a set of rows whose weighted residuals enter the score, and its rows are
its *members*. An *arm* is a side that any row might have been on, such as the treated. The curve is
a function of the `by` columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.correction import FittedMeans
from fwlearn.core.rowwise import Rowwise

Target = Literal["mean", "difference", "ratio", "odds ratio", "other"]


class Interpolation(Protocol):
    """An interpolation gives a value at any dose from the values on a grid of G doses."""

    @property
    def doses(self) -> Array:
        """Give the doses of the grid, in order."""

    def weights(self, dose: Array) -> Array:
        """Give the weights (n, G) that interpolate from the grid to each of the given doses."""


@dataclass(frozen=True, kw_only=True)
class Side(Rowwise):
    """A side is a set of rows whose weighted residuals enter the score, such as a panel's controls.

    It holds all that the noise model and the search for unsupported regions need.

    label: for messages, as in "rows with {label}".
    member (n,): 1 for the rows of this side, and 0 for the others.
    weight (n,): what multiplies a member's residual, with the side's sign.
    finished (n,): where outcomes take time, the members that were followed for all of it.
    inflation (n,): the factor in `weight` that is for censoring, and that the residual lacks.
    is_uneven: whether the members' weights differ so much that each one's noise must be taken from
        its weight, and not from the side's mean.
    """

    label: str
    member: Array
    weight: Array
    finished: Array | None = None
    inflation: Array | float = 1.0
    is_uneven: bool = False

    @property
    def expected_squared_weight(self) -> Array:
        """Give each row's squared residual weight on this side, which is 0 unless it is a member.

        Times the outcome's variance, that is the variance that the side adds to the row's score.
        """
        return self.member * self.weight**2


@dataclass(frozen=True)
class ArmScore(Rowwise):
    """This is the pseudo-outcome for one arm's mean, in a score that compares two arms.

    It is on the outcome's scale, whether the arms are compared by a difference or by a ratio.

    value (n,): the pseudo-outcome, or under a `Quotient` its numerator.
    weight (n,): what multiplies the arm's residual in it.
    first_estimate (n,): under a `Quotient`, a first estimate of the arm's mean.
    """

    value: Array
    weight: Array
    first_estimate: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Arm(Side):
    """An arm is a side that any row might have been on, such as the treated or the responders.

    So its `weight` is known for every row, member or not.

    mean (n,): the fitted outcome, had the row been in this arm.
    probability (n,): of being a member, given the covariates.
    expected_member (n,): the plug-in value's derivative in `mean`, over the weight. If the weights
        are right, `member` has the same mean given the covariates. It is None where they are known
        to be right, or where no second-order correction is known.
    score: the score of this arm's mean, where two arms are compared.
    """

    mean: Array
    probability: Array
    expected_member: Array | None = None
    score: ArmScore | None = None

    @property
    def expected_squared_weight(self) -> Array:
        """Give each row's squared residual weight times its probability of being in this arm.

        Times the outcome's variance, that is the variance that the arm is expected to add to the
        score.
        """
        return self.probability * self.weight**2


@dataclass(frozen=True)
class Residuals(Rowwise):
    """These split a score into what the models say and what each row's outcome adds.

    The noise model and the second-order correction read them.

    plug_in (n,): what the fitted models alone say.
    outcome (n,): the row's outcome, as far as it was seen. It is 0 for a row on no side.
    values (n,): the outcome less its fitted mean, with the noise of a whole outcome.
    means: the fitted means that the correction may move, if not simply one for each arm.
    """

    plug_in: Array
    outcome: Array
    values: Array
    means: FittedMeans | None = None


@dataclass(frozen=True)
class Quotient(Rowwise):
    """These are the terms of a target of the form E[numerator | by] / E[denominator | by].

    numerator (n,): the score whose mean is above the line.
    denominator (n,): the score whose mean is below it.
    first_estimate (n,): a first estimate of the target.
    expected_denominator (n,): a first estimate of E[denominator | by].
    denominator_counts: what the denominator counts, such as "treated rows".
    counts_other_rows: whether those rows are on no side, as a target table's are.
    """

    numerator: Array
    denominator: Array
    first_estimate: Array
    expected_denominator: Array
    denominator_counts: str = ""
    counts_other_rows: bool = False


@dataclass(frozen=True)
class Standardisation(Rowwise):
    """This holds each row's predicted outcome at every dose, for averaging over the rows.

    A row's plug-in value is the mean of `values` over the rows, at the dose that it received.

    grid: the G doses at which the outcome was fitted, and how to interpolate between them.
    values (n, G): each row's fitted outcome at every dose of the grid.
    dose (n,): the dose that the row received.
    weight (n,): what makes the rows at a dose stand for all rows.
    modifiers (n, m): the mean is over the rows that share these.
    proxy_part (n, G): where proxies stand in for a hidden confounder, what they add to `values`.
    """

    grid: Interpolation
    values: Array
    dose: Array
    weight: Array
    modifiers: Array
    proxy_part: Array | None = None


@dataclass(frozen=True)
class BiasScale(Rowwise):
    """These are the row-level terms of a bound on the bias from an unmeasured confounder.

    They set how far such a confounder can move the score's mean, or its numerator's.

    noise (n,): its mean is that of the outcome's squared residual, σ².
    weights (n,): its mean is that of the squared weight on the residual, ν², even if the
        probabilities are a little wrong.
    fitted_weights (n,): the same from the fitted probabilities alone, which is steadier and always
        positive.
    """

    noise: Array
    weights: Array
    fitted_weights: Array


@dataclass(frozen=True)
class NeededRows(Rowwise):
    """This marks a kind of row that a region of `by` must contain for the curve to be estimable.

    name: what messages call them, such as "rows with a change of price".
    member (n,): whether each row is of the kind.
    """

    name: str
    member: Array


@dataclass(frozen=True, kw_only=True)
class Reliability(Rowwise):
    """These are measures of how far a score can be trusted, such as an instrument's strength.

    The safeguards and the sensitivity bounds read them.

    relevance (n,): an instrument's effect on the treatment, which must not be 0 at any `by`.
    strength (n,): where the average is a ratio, a score for its denominator, up to a factor.
    overlap (n,): how precise the value is, as far as the covariates alone tell, up to a factor.
    bias_scale: for a score that assumes no hidden confounding, how much that matters.
    limits: the outcome's range, for rows whose outcomes are all alike and cannot show it. If it is
        the whole line, no common value of the outcome is taken for a bound.
    needed: any kinds of row that every part of the curve needs, besides those of the sides.
    """

    relevance: Array | None = None
    strength: Array | None = None
    overlap: Array | None = None
    bias_scale: BiasScale | None = None
    limits: tuple[float, float] | None = None
    needed: tuple[NeededRows, ...] = ()


@dataclass(frozen=True)
class Score(Rowwise):
    """A score holds each row's pseudo-outcome, and the parts that make it up.

    The pseudo-outcome is `value`, plus the mean of `standardisation` if there is one.

    Only `value` is needed. An estimand that knows more builds its score with `Score.of`.

    value (n,): each row's pseudo-outcome, apart from that mean.
    target: what the pseudo-outcome's mean is, in terms of the outcome's means.
    sides: the sets of rows whose weighted residuals are added to the plug-in value.
    residuals: the plug-in value and those residuals.
    quotient: the numerator and the denominator, if the target is a ratio of two means.
    standardisation: the plug-in value, if it is a mean over other rows.
    reliability: what is known of how far the score can be trusted.
    """

    value: Array
    target: Target = "other"
    sides: tuple[Side, ...] = ()
    residuals: Residuals | None = None
    quotient: Quotient | None = None
    standardisation: Standardisation | None = None
    reliability: Reliability = Reliability()

    @classmethod
    def of(
        cls, plug_in: Array | Standardisation, outcome: Array, *arms: Arm, target: Target
    ) -> Self:
        """Build the usual score: the plug-in value, plus each member's weighted residual."""
        standardisation = None
        if isinstance(plug_in, Standardisation):
            standardisation = plug_in
            plug_in = np.zeros(len(outcome))
        outcome = np.where(is_on_a_side(arms), outcome, 0)
        residuals = Residuals(plug_in, outcome, outcome - of_rows_side(arms, "mean"))
        score = cls.of_residuals(residuals, arms, target)
        return replace(score, standardisation=standardisation)

    @classmethod
    def of_residuals(cls, residuals: Residuals, sides: Sequence[Side], target: Target) -> Self:
        """Build a score from given residuals, as the plug-in value plus the weighted residual.

        It serves where a residual is not simply the outcome less an arm's mean.
        """
        value = residuals.plug_in + of_rows_side(sides, "weight") * residuals.values
        return cls(value, target, tuple(sides), residuals)

    def with_arm_scores(self, plug_ins: Sequence[Array], weights: Sequence[Array]) -> Self:
        """Attach to each arm a pseudo-outcome for its own mean.

        That is the arm's entry of `plug_ins`, plus its entry of `weights` times a member's
        residual.
        """
        arms = []
        for arm, plug_in, weight in zip(self.arms, plug_ins, weights, strict=True):
            value = plug_in + np.where(arm.member, weight * residuals_of(self).values, 0)
            arms.append(replace(arm, score=ArmScore(value, weight)))
        return replace(self, sides=tuple(arms))

    @property
    def arms(self) -> tuple[Arm, ...]:
        """Give the sides that are arms, the control first."""
        return tuple(side for side in self.sides if isinstance(side, Arm))

    @property
    def arm_scores(self) -> tuple[ArmScore, ...]:
        """Give the scores of the control's and the treated's means, if two arms are compared."""
        return tuple(arm.score for arm in self.arms if arm.score is not None)

    @property
    def terms(self) -> tuple[Array, Array]:
        """Give each row's numerator and denominator. The average is the ratio of their two means.

        Unless the target is such a ratio, they are the pseudo-outcome and 1.
        """
        if self.quotient is None:
            return self.value, np.ones(len(self.value))
        return self.quotient.numerator, self.quotient.denominator


@dataclass(frozen=True)
class SplitScore(Rowwise):
    """This is the score from one random division of the rows into folds.

    Several such splits show how much the answer varies with the choice of folds.

    Each array is NaN for the rows that the split only trained on.

    value (n,): the pseudo-outcome.
    numerator (n,): the score's numerator, as in `Score.terms`.
    denominator (n,): the score's denominator, likewise.
    arm_values: where two arms are compared, the `value` of each one's `ArmScore`.
    """

    value: Array
    numerator: Array
    denominator: Array
    arm_values: tuple[Array, ...] = ()

    def plus(self, in_value: Array, in_numerator: Array) -> Self:
        """Return a copy with `in_value` added to the score, and `in_numerator` to its numerator.

        It lets one split's score follow an adjustment that was made to the mean of all the splits'
        scores.
        """
        return replace(self, value=self.value + in_value, numerator=self.numerator + in_numerator)


def residuals_of(score: Score) -> Residuals:
    """Give the residuals of a score that is known to have them."""
    assert score.residuals is not None
    return score.residuals


def is_on_a_side(sides: Sequence[Side]) -> Array:
    """Mark the rows whose residual enters the pseudo-outcome, which are those in any of `sides`."""
    return np.asarray(np.any([side.member for side in sides], axis=0))


def of_rows_side(sides: Sequence[Side], part: Literal["mean", "weight", "inflation"]) -> Array:
    """Give each row the fitted mean, weight or censoring inflation of the side that it is on.

    `part` chooses among the three. A row that is on no side gets 0.
    """
    parts = [np.where(side.member, side.member * getattr(side, part), 0) for side in sides]
    return np.sum(parts, axis=0)
