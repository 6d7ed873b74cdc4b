"""What an estimand says of each row: its pseudo-outcome, and the parts that it is made of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.correction import FittedMeans, Uncorrected
from fwlearn.core.rowwise import Rowwise

Target = Literal["mean", "difference", "ratio", "odds ratio", "other"]


class Interpolation(Protocol):
    @property
    def doses(self) -> Array:
        """The doses of the grid, in order."""

    def weights(self, dose: Array) -> Array:
        """(n, G): what each dose of a grid contributes at these doses."""


@dataclass(frozen=True)
class Arm(Rowwise):
    """One set of rows whose outcomes inform the score, such as the treated or the responders.

    label: for messages, as in "rows with {label}".
    member (n,): 1 where the row's own outcome was seen in this arm, else 0.
    mean (n,): the fitted outcome, had it been.
    probability (n,): of being a member, given the covariates.
    weight (n,): what would multiply the row's residual if it were one. It has the arm's sign.

    finished (n,): where outcomes take time, the members that were followed for all of it.
    inflation (n,): the factor in `weight` that is for censoring, and that the residual lacks.
    So the arm adds a variance of probability x weight^2 x Var(outcome), member or not.

    expected_member (n,): the plug-in value's derivative in `mean`, over the weight. If the weights
        are right, `member` has the same mean given the covariates. It is None where they are known
        to be right, or where no second-order correction is known.
    """

    label: str
    member: Array
    mean: Array
    probability: Array
    weight: Array
    finished: Array | None = None
    inflation: Array | float = 1.0
    expected_member: Array | None = None


@dataclass(frozen=True)
class ArmScore(Rowwise):
    """The score of one arm's own mean, on the outcome's scale, whatever scale compares the arms.

    value (n,): the pseudo-outcome, or under a quotient its numerator.
    weight (n,): on the arm's residual in it.  first (n,): under a quotient, a first estimate.
    """

    value: Array
    weight: Array | None = None
    first: Array | None = None


@dataclass(frozen=True)
class Quotient(Rowwise):
    """The terms of a target E[numerator | by] / E[denominator | by].

    first, share (n,): first estimates of the target and of E[denominator | by], where known.
    who: what the denominator counts, such as "treated rows".  apart: whether those are in no arm.
    """

    numerator: Array
    denominator: Array
    first: Array | None = None
    share: Array | None = None
    who: str = ""
    apart: bool = False


@dataclass(frozen=True)
class Standardisation(Rowwise):
    """A plug-in value that is a mean over other rows: of `values`, at this row's dose.

    values (n, G): each row's fitted outcome at every dose of the grid.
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
    """What sets how far a hidden confounder can move the score's mean, or its numerator's.

    noise (n,): has the mean of the outcome's squared residual, σ².
    weights (n,): has that of the squared weight on it, ν², even if the probabilities are a little
    wrong.
    fitted_weights (n,): the same from the fitted probabilities alone, so steadier, and always
    positive.
    """

    noise: Array
    weights: Array
    fitted_weights: Array


@dataclass(frozen=True)
class Score(Rowwise):
    """The pseudo-outcome is `value`, plus the mean of `standardisation` if there is one.

    Only `value` is needed. An estimand that knows more uses `Score.of`, and then:
    plug_in (n,): what the fitted models alone say.
    outcome, residual (n,): the latter less its own arm's mean; both 0 for a row in no arm. A
        censored outcome is given as far as it was seen, and its residual has the whole one's noise.
    target: what the pseudo-outcome's mean is, in terms of that outcome's means.
    arm_scores: for a comparison of two arms, the control's and the treated's own means.
    bias_scale: for a score that assumes no hidden confounding, how much that matters.
    relevance (n,): an instrument's effect on the treatment, which must not be 0 at any `by`.
    strength (n,): where the average is a ratio, a score for its denominator, up to a factor.
    overlap (n,): how precise the value is, as far as the covariates alone tell, up to a factor.
    limits: the outcome's range, for rows whose outcomes are all alike and cannot show it. If it is
        the whole line, no heap of outcomes is taken for a bound.
    means: the fitted means that the second-order correction may move, if not one for each arm.
    """

    value: Array
    plug_in: Array | None = None
    residual: Array | None = None
    arms: tuple[Arm, ...] = ()
    quotient: Quotient | None = None
    standardisation: Standardisation | None = None
    overlap: Array | None = None
    outcome: Array | None = None
    target: Target = "other"
    relevance: Array | None = None
    strength: Array | None = None
    arm_scores: tuple[ArmScore, ...] = ()
    bias_scale: BiasScale | None = None
    limits: tuple[float, float] | None = None
    means: FittedMeans | None = None

    @classmethod
    def of(
        cls, plug_in: Array | Standardisation, outcome: Array, *arms: Arm, target: Target
    ) -> Self:
        """The plug-in value, plus each member's weight times its residual."""
        outcome = np.where(np.any([arm.member for arm in arms], axis=0), outcome, 0)
        residual, standardisation = outcome - own(arms, "mean"), None
        if isinstance(plug_in, Standardisation):
            standardisation, plug_in = plug_in, np.zeros(len(outcome))
        value = plug_in + own(arms, "weight") * residual
        return cls(
            value,
            plug_in,
            residual,
            arms,
            standardisation=standardisation,
            outcome=outcome,
            target=target,
        )

    def with_arm_scores(self, plug_ins: Sequence[Array], weights: Sequence[Array]) -> Self:
        """From each arm's own plug-in value, and the weight on its residual there."""
        arm_scores = (
            ArmScore(plug_in + np.where(arm.member, weight * self.residual, 0), weight)
            for arm, plug_in, weight in zip(self.arms, plug_ins, weights, strict=True)
        )
        return replace(self, arm_scores=tuple(arm_scores))

    @property
    def terms(self) -> tuple[Array, Array]:
        """The two means whose ratio is the average."""
        if self.quotient is None:
            return self.value, np.ones(len(self.value))
        return self.quotient.numerator, self.quotient.denominator


def own(arms: Sequence[Arm], part: Literal["mean", "weight", "inflation"]) -> Array:
    """That part of the arm which each row is in, and 0 for a row in none."""
    return np.sum([np.where(a.member, a.member * getattr(a, part), 0) for a in arms], axis=0)


@dataclass(frozen=True, kw_only=True)
class ScoredChunk(Chunk):
    """Held-out rows in the second stage. `y` is the whole pseudo-outcome.

    repeats: each repeat's own value and terms, NaN where it trained on the row; empty for one.
    fold (n,): in the first repeat.  candidates (n, k): the held-out learned basis, if any.
    located (n,): where some rows lack a value of `by`, those that do not. The others' x is a
        stand-in for the noise model, and no curve may be fitted to them.
    uncorrected: what the second-order correction will need, until it has been applied.
    unmatched (n,): whether the row has next to no chance of an arm that the answer needs.
    """

    score: Score
    repeats: tuple[Score, ...]
    fold: Array
    candidates: Array
    located: Array | None = None
    uncorrected: Uncorrected | None = None
    unmatched: Array | None = None

    def with_correction_for(self, weights: list[Array]) -> Self:
        """Prepare any correction for a new y, in which the arms' residuals have these weights."""
        if self.correction is None:
            return self
        before = [arm.weight for arm in self.score.arms]
        return replace(self, correction=self.correction.reweighted(before, weights))

    def lean(self) -> Self:
        """With only what smoothing reads, a third of the whole, which Dask may have to spill."""
        score = self.score
        return replace(
            self,
            score=Score(
                score.value, quotient=score.quotient, standardisation=score.standardisation
            ),
        )
