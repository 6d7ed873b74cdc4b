"""Compare two arms' means as a ratio or an odds ratio, on the log scale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.inference.estimates import Estimate, Scalar
from fwlearn.inference.score_interval import with_link


def on_log_scale(means: Array, odds: bool) -> tuple[Array, Array]:
    """Return the logs of some means, or their logits if `odds`, and the derivative of each."""
    divisors = 1 - means if odds else 1.0
    return np.log(means / divisors), 1 / (means * divisors)


def log_ratio(linearised: Scalar, difference: Scalar, odds: bool, shares_p_value: bool) -> Scalar:
    """Return a log ratio or, with `odds`, a log odds ratio, set up to give a score interval.

    The result is a copy of the argument `linearised`. The copy records whether the arms' means are
    compared by logs or by logits, so that a score interval can find the variance at a tested value.

    linearised: the log ratio, with its standard error from the delta method.
    difference: the difference between the same two means. The ratio uses its degrees of freedom.
    shares_p_value: whether the log ratio takes its p-value from the difference. Its interval then
        excludes zero just when the difference is significant.
    """
    # A score interval splits the estimate into components, each with its own variance. There are
    # two for the control arm and then two for the treated arm, or none if the outcome's variance
    # does not depend on its mean.
    component_count = len(linearised.variance_coefficients)
    # The estimate is log(treated) - log(control), or likewise with logits. So its sensitivity (its
    # derivative) is -1 for the control arm's log, and 1 for the treated arm's.
    arm_signs = np.array([-1, -1, 1, 1])[:component_count]
    # This appends two columns, which hold the sign and whether the link is the logit.
    coefficients = with_link(linearised.variance_coefficients, sensitivities=arm_signs, odds=odds)
    # `null_t` overrides the log ratio's own t statistic against zero, unless it is None.
    null_t = None
    if shares_p_value and np.isfinite(linearised.std_error):
        null_t = float(np.copysign(difference.t, linearised.estimate))
    return replace(linearised, df=difference.df, variance_coefficients=coefficients, null_t=null_t)


def exponentiated(logarithm: Estimate, widest: float) -> list[float]:
    """Return a ratio with its standard error and its two limits, from those of its logarithm.

    The error comes from the delta method. A limit whose logarithm lies more than `widest` from the
    ratio's is shown as unbounded.
    """
    ratio = np.exp(logarithm.estimate)
    margins = np.abs(np.subtract([logarithm.lower, logarithm.upper], logarithm.estimate))
    margins = np.where(margins > widest, np.inf, margins)
    factor_below, factor_above = np.exp(margins)
    return [ratio, ratio * logarithm.std_error, ratio / factor_below, ratio * factor_above]


@dataclass(frozen=True)
class LogRatioExpansion:
    """This is a first-order expansion of log(treated mean / control mean) in each group of rows.

    The expansion gives each row a value whose mean in a group is the log ratio. The variance of
    that mean is the log ratio's variance by the delta method.

    Each arm's mean is computed as mean(numerator) / mean(denominator) over the group's rows. A
    row's numerator is its score for that arm. Its denominator is usually 1. For an effect on the
    treated, the denominator is 1 for a treated row and 0 for a control.

    means (2, groups): each group's mean outcome in the control arm, and then in the treated arm.
    log_ratios (groups,): the log ratio at those means.
    slopes (2, groups): how far the log ratio moves when the mean of an arm's numerators rises by 1.
    """

    means: Array
    log_ratios: Array
    slopes: Array

    @classmethod
    def of(cls, means: Array, total_weights: Array, denominators: Array, odds: bool) -> Self:
        """Expand each group's log ratio or, with `odds`, its log odds ratio.

        means (2, groups): the control arm's means, and then the treated arm's.
        total_weights (groups,): the sum of the weights of each group's rows.
        denominators (groups,): the weighted sum of the denominators of each group's rows. It equals
            `total_weights` if every row's denominator is 1.
        """
        log_means, log_derivatives = on_log_scale(means, odds)
        # The log ratio is the treated arm's log less the control arm's.
        signs = np.array([[-1], [1]])
        # An arm's mean is mean(numerator) / mean(denominator). So its derivative with respect to
        # mean(numerator) is 1 / mean(denominator), which is total_weights / denominators.
        slopes = log_derivatives * (signs * total_weights / denominators)
        return cls(means=means, log_ratios=log_means[1] - log_means[0], slopes=slopes)

    def values(self, group: Array, numerators: Sequence[Array], denominator: Array) -> Array:
        """Return, for each row, its group's log ratio plus the row's influence on it.

        `group` is each row's group. `numerators` holds each row's term in the numerator of the
        control arm's mean, and then of the treated arm's. `denominator` is its term in the
        denominator, which the two means share.
        """
        errors = np.array(numerators) - self.means[:, group] * denominator
        return self.log_ratios[group] + np.sum(self.slopes[:, group] * errors, axis=0)
