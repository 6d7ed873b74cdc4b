"""A score is each row's pseudo-outcome, together with the parts that make it up.

An estimand computes the score. Later steps read its parts, and so need not know which estimand made
it. In the shapes below, n is the number of rows.

The usual score is a *plug-in value*, which the fitted models alone give, plus a weight times the
row's residual. A *side* is a set of rows whose weighted residuals enter the score, such as the
treated or the controls, and its rows are its *members*. An *arm* is a side that every row had some
probability of joining, as with a treatment arm. The curve is the score's mean given the `by`
columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.correction import ModelResiduals
from fwlearn.core.rowwise import Rowwise

EstimandKind = Literal["mean", "difference", "ratio", "odds ratio", "other"]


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

    The engine uses the sides to model each row's variance, and to find regions of `by` that lack
    the rows needed for an estimate.

    label: describes the members in messages, as in "rows with {label}".
    indicator (n,): 1 for the rows of this side, and 0 for the others.
    weight (n,): the multiplier of a member's residual. It is negative for a side that is
        subtracted, such as the controls.
    finished (n,): for an outcome that takes time to observe, such as survival, whether each member
        was followed to the end.
    noise_inflation (n,): the factor by which censoring raises the standard deviation of the
        residual, or 1. The score's residual (`Residuals.values`) has been divided by this factor,
        so that it is only as noisy as an uncensored one. `weight` has been multiplied by the
        factor, so weight * residual is unchanged.
    is_uneven: whether the members' weights vary so much that a row's variance must be computed from
        its own weight, and not from the average over the side.
    """

    label: str
    indicator: Array
    weight: Array
    finished: Array | None = None
    noise_inflation: Array | float = 1.0
    is_uneven: bool = False

    @property
    def expected_squared_weight(self) -> Array:
        """Return the square of the weight on each member's residual, and 0 for other rows.

        Multiplying this by the outcome's variance gives the variance that the side adds to the
        row's score. A plain side has no probability of membership, so `indicator` stands in for
        one. The subclass `Arm` uses the probability, and so gives a true expectation.
        """
        return self.indicator * self.weight**2


@dataclass(frozen=True)
class ArmScore(Rowwise):
    """This is the pseudo-outcome for one arm's mean, in a score that compares two arms.

    It is on the outcome's scale, whether the arms are compared by a difference or by a ratio.

    value (n,): the pseudo-outcome. If the arm's mean is itself a quotient, as a mean among the
        treated is (see `Quotient`), this is the numerator only.
    weight (n,): the multiplier of the arm's residual in `value`.
    first_estimate (n,): for such a quotient, a preliminary estimate of the arm's mean at the row's
        `by` values. The quotient is linearised around this estimate.
    """

    value: Array
    weight: Array
    first_estimate: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Arm(Side):
    """An arm is a set of rows that any row might have joined, such as the treated or responders.

    It is a `Side`, so it also has `indicator`, the 0/1 indicator of being in the arm, and `weight`,
    the multiplier of a member's residual. An arm's `weight` is known for every row, member or not.

    mean (n,): the fitted outcome, had the row been in this arm.
    probability (n,): the probability of being in this arm, given the covariates.
    balance_target (n,): what the second-order correction compares `indicator` with. It measures
        imbalance by weight * (balance_target - indicator), which has mean 0 if the weights are
        right. For an average effect, the target is `probability`. The field is None if the weights
        are known, or if the estimand has no such correction.
    arm_score: the pseudo-outcome for this arm's own mean, where two arms are compared.
    """

    mean: Array
    probability: Array
    balance_target: Array | None = None
    arm_score: ArmScore | None = None

    @property
    def expected_squared_weight(self) -> Array:
        """Return the square of each row's weight, times its probability of being in this arm.

        Multiplying this by the outcome's variance gives the variance that the arm is expected to
        add to the row's score.
        """
        return self.probability * self.weight**2


@dataclass(frozen=True)
class Residuals(Rowwise):
    """This splits a score into the models' prediction and the residual of each row's outcome.

    The noise model and the second-order correction both use this split.

    plug_in (n,): the part of each row's score that the fitted models alone give.
    outcome (n,): the row's outcome, or as much of it as was observed before censoring. It is 0 for
        a row whose residual does not enter the score.
    values (n,): the outcome less its fitted mean. With censoring, it is divided by
        `Side.noise_inflation`, the factor by which censoring raises its standard deviation.
    by_model: each outcome model's residuals, where there is a model for each visit or period. The
        second-order correction regresses them on covariates, to estimate each model's error. It is
        None if each arm has just one model, since `values` then serves.
    """

    plug_in: Array
    outcome: Array
    values: Array
    by_model: ModelResiduals | None = None


@dataclass(frozen=True)
class Quotient(Rowwise):
    """This holds the parts of an estimand of the form E[numerator | by] / E[denominator | by].

    For the effect on the treated, for example, the denominator is the indicator of being treated.

    numerator (n,): the pseudo-outcome for the numerator.
    denominator (n,): the pseudo-outcome for the denominator.
    first_estimate (n,): a preliminary estimate of the ratio, around which it is linearised.
    expected_denominator (n,): a preliminary estimate of E[denominator | by].
    denominator_label: a phrase for the rows that the denominator counts, such as "treated rows".
    population_is_outside_arms: whether the rows that the denominator counts are in no arm, and so
        have no residual. That is true of the rows of a separate target population.
    """

    numerator: Array
    denominator: Array
    first_estimate: Array
    expected_denominator: Array
    denominator_label: str = ""
    population_is_outside_arms: bool = False


@dataclass(frozen=True)
class Standardisation(Rowwise):
    """This holds each row's predicted outcome at every dose, for averaging over the rows.

    To find the plug-in value of a row that received dose a, predict every row's outcome at a, and
    average those predictions. If there are effect modifiers, the average is conditional on the
    row's modifiers.

    grid: the G doses at which the outcome was fitted, and how to interpolate between them.
    values (n, G): each row's fitted outcome at every dose of the grid.
    dose (n,): the dose that the row received.
    weight (n,): the weight that makes the rows at one dose representative of all rows.
    modifiers (n, m): the effect modifiers.
    proxy_part (n, G): in a proximal analysis, the part of `values` that is due to the proxies of
        the hidden confounder.
    """

    grid: Interpolation
    values: Array
    dose: Array
    weight: Array
    modifiers: Array
    proxy_part: Array | None = None


@dataclass(frozen=True)
class BiasScale(Rowwise):
    """These are each row's terms in a bound on the bias from an unmeasured confounder.

    For a confounder of a given strength, the bound is proportional to σν. Here σ² is the mean
    squared residual of the outcome, and ν² is the mean square of the weight on that residual. If
    the estimand is a ratio, the bound is for its numerator.

    squared_residuals (n,): values whose mean estimates σ².
    squared_weights (n,): debiased terms whose mean estimates ν², even if the fitted probabilities
        are a little wrong. They are not plain squares, and can be negative.
    fitted_squared_weights (n,): values whose mean estimates ν² from the fitted probabilities alone.
        This estimate varies less, and is always positive.
    """

    squared_residuals: Array
    squared_weights: Array
    fitted_squared_weights: Array


@dataclass(frozen=True)
class NeededRows(Rowwise):
    """This marks rows of a kind without which the curve cannot be estimated nearby.

    For example, the effect of price at some ages can be estimated only if some rows of those ages
    have a change of price.

    name: what messages call them, such as "rows with a change of price".
    member (n,): whether each row is of the kind.
    """

    name: str
    member: Array


@dataclass(frozen=True, kw_only=True)
class Reliability(Rowwise):
    """These are measures of how far a score can be trusted, such as an instrument's strength.

    The safeguards and the sensitivity bounds read them.

    instrument_effect (n,): a pseudo-outcome for an instrument's effect on the treatment. It is used
        to find regions of `by` where the instrument is too weak for the curve.
    divisor (n,): for an average that is a ratio, such as the Wald estimate, each row's term of the
        denominator, up to a constant factor. A mean near 0 shows weak instruments or proxies, and
        widens the average's interval.
    overlap (n,): a number proportional to 1 / the variance of the row's pseudo-outcome, as
        predicted from its covariates. It is small where overlap is poor.
    bias_scale: the terms that bound the bias from a hidden confounder, for a score that assumes
        there is none.
    outcome_range: the outcome's possible range. A value of (-inf, inf) declares the outcome
        unbounded, whatever the data show. Any other value is a fallback, for when the observed
        outcomes are all equal and so show no range.
    needed_rows: any further kinds of row that each region of `by` must contain, besides members of
        each side. For example, a difference in differences of cross-sections needs rows for each of
        its four means.
    """

    instrument_effect: Array | None = None
    divisor: Array | None = None
    overlap: Array | None = None
    bias_scale: BiasScale | None = None
    outcome_range: tuple[float, float] | None = None
    needed_rows: tuple[NeededRows, ...] = ()


@dataclass(frozen=True)
class Score(Rowwise):
    """A score holds each row's pseudo-outcome, and the parts that make it up.

    The pseudo-outcome is usually just `value`. For a dose-response curve, the engine later adds an
    average of predictions over the rows, which it computes from `standardisation`.

    Only `value` is required. `Score.of` builds the usual doubly robust score with its parts.

    value (n,): each row's pseudo-outcome, without any such average.
    estimand_kind: what the pseudo-outcome estimates, such as a "mean" of the outcome or a
        "difference" of two means.
    sides: the sets of rows whose weighted residuals are added to the plug-in value.
    residuals: a record of each row's unweighted residual, and also of its plug-in value.
    quotient: the numerator and the denominator, if the estimand is a ratio of two means.
    standardisation: for a dose-response curve, each row's predictions at every dose. Their average
        is the plug-in value. That average is added later, so `residuals.plug_in` is 0.
    reliability: what is known of how far the score can be trusted.
    """

    value: Array
    estimand_kind: EstimandKind = "other"
    sides: tuple[Side, ...] = ()
    residuals: Residuals | None = None
    quotient: Quotient | None = None
    standardisation: Standardisation | None = None
    reliability: Reliability = Reliability()

    @classmethod
    def of(
        cls,
        plug_in: Array | Standardisation,
        outcome: Array,
        *arms: Arm,
        estimand_kind: EstimandKind,
    ) -> Self:
        """Build the usual doubly robust score, plug_in + weight * (outcome - mean).

        The weight and the fitted mean are those of the arm that the row is in. The weight is
        negative for an arm that is subtracted, such as the controls. A row in none of the `arms`
        gets the plug-in value alone.

        If `plug_in` is a `Standardisation`, it counts as 0 here, and the engine adds it later.
        """
        standardisation = None
        if isinstance(plug_in, Standardisation):
            standardisation = plug_in
            plug_in = np.zeros(len(outcome))
        # A row in no arm may have a missing outcome. It gets an outcome of 0 and a mean of 0, so
        # that its residual is 0.
        is_in_an_arm = is_on_a_side(arms)
        outcome = np.where(is_in_an_arm, outcome, 0)
        mean_in_rows_arm = pick_by_membership(arms, "mean")
        residuals = Residuals(plug_in=plug_in, outcome=outcome, values=outcome - mean_in_rows_arm)
        score = cls.of_residuals(residuals, arms, estimand_kind)
        return replace(score, standardisation=standardisation)

    @classmethod
    def of_residuals(
        cls, residuals: Residuals, sides: Sequence[Side], estimand_kind: EstimandKind
    ) -> Self:
        """Build a score from given residuals, as the plug-in value plus the weighted residual.

        It serves where a residual is not simply the outcome less an arm's mean.
        """
        value = residuals.plug_in + pick_by_membership(sides, "weight") * residuals.values
        return cls(
            value=value, estimand_kind=estimand_kind, sides=tuple(sides), residuals=residuals
        )

    def with_arm_scores(self, plug_ins: Sequence[Array], weights: Sequence[Array]) -> Self:
        """Attach to each arm a pseudo-outcome for that arm's own mean.

        Both arguments have an array for each arm. The pseudo-outcome is the plug-in value plus, for
        the rows in the arm, the weight times the residual.
        """
        arms = []
        for arm, plug_in, weight in zip(self.arms, plug_ins, weights, strict=True):
            value = plug_in + np.where(arm.indicator, weight * residuals_of(self).values, 0)
            arms.append(replace(arm, arm_score=ArmScore(value, weight)))
        return replace(self, sides=tuple(arms))

    @property
    def arms(self) -> tuple[Arm, ...]:
        """Give the sides that are arms, the control first."""
        return tuple(side for side in self.sides if isinstance(side, Arm))

    @property
    def arm_scores(self) -> tuple[ArmScore, ...]:
        """Return the pseudo-outcomes for each arm's own mean, the control's first.

        The result is empty unless the score compares two arms.
        """
        return tuple(arm.arm_score for arm in self.arms if arm.arm_score is not None)

    @property
    def numerator_and_denominator(self) -> tuple[Array, Array]:
        """Return each row's numerator and denominator for estimating the overall average.

        The average is the mean of the numerators over the mean of the denominators. If the score
        has no `quotient`, the numerator is the pseudo-outcome and the denominator is 1.
        """
        if self.quotient is None:
            return self.value, np.ones(len(self.value))
        return self.quotient.numerator, self.quotient.denominator


@dataclass(frozen=True)
class RepeatScore(Rowwise):
    """This is the score from one repeat, which is one random division of the rows into folds.

    Comparing several repeats shows how much the answer varies with the choice of folds. Each array
    is NaN for any row that this repeat used only for training.

    value (n,): the pseudo-outcome.
    numerator (n,): the score's numerator, as in `Score.numerator_and_denominator`.
    denominator (n,): the score's denominator, likewise.
    arm_values: where two arms are compared, the pseudo-outcome for each arm's own mean.
    """

    value: Array
    numerator: Array
    denominator: Array
    arm_values: tuple[Array, ...] = ()

    def plus(self, in_value: Array, in_numerator: Array) -> Self:
        """Return a copy with `in_value` added to the score, and `in_numerator` to its numerator.

        An adjustment, such as the second-order correction, is computed only once, from each row's
        score averaged over the repeats. This method applies that adjustment to one repeat's score.

        in_value (n,): the adjustment to each row's pseudo-outcome.
        in_numerator (n,): the adjustment to the numerator. The overall average is the mean
            numerator over the mean denominator.
        """
        return replace(self, value=self.value + in_value, numerator=self.numerator + in_numerator)


def residuals_of(score: Score) -> Residuals:
    """Give the residuals of a score that is known to have them."""
    assert score.residuals is not None
    return score.residuals


def is_on_a_side(sides: Sequence[Side]) -> Array:
    """Mark the rows whose residual enters the pseudo-outcome, which are those in any of `sides`."""
    return np.asarray(np.any([side.indicator for side in sides], axis=0))


def pick_by_membership(
    sides: Sequence[Side], part: Literal["mean", "weight", "noise_inflation"]
) -> Array:
    """Look up one attribute for each row, from the side (such as the arm) that the row is in.

    For example, `part="mean"` gives treated rows the treated arm's fitted mean, and control rows
    the control arm's. A row that is in none of the `sides` gets 0.
    """
    # An indicator is usually 0 or 1. One that was averaged over repeats may be a fraction, which
    # gives a weighted mix of the sides' values. `np.where` gives a non-member 0, even if its
    # attribute is missing or infinite.
    parts = [np.where(side.indicator, side.indicator * getattr(side, part), 0) for side in sides]
    return np.sum(parts, axis=0)
