"""Widen the interval of a ratio whose denominator may be close to zero.

The denominator is called the strength. An example is an instrument's first stage, which is its
effect on the treatment. A strength is estimated by a weighted mean over independent units. Its F
statistic is the squared t-ratio of that mean, and a small F means weak identification.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.fieller import Fieller
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.tolerances import LEAST_F, LEAST_STRENGTH_VARIANCE, TINY
from fwlearn.inference.tuning import TUNING

# Below this F, Fieller's 95% interval for a ratio is unbounded.
FIELLER_F = 1.96**2


def strength_sums(weight: Array, moment: Array) -> Array:
    """Compute the five sums that give a weighted mean and its F statistic.

    With w for `weight` and m for `moment`, they are the sums of w, m, w^2, w m and m^2. They can be
    added across partitions of a table, and then passed to `strength_and_f`.

    `weight` holds each unit's weight, and `moment` holds that weight times the value being
    averaged. So the mean is sum(m) / sum(w).
    """
    return np.array([weight.sum(), moment.sum(), weight @ weight, weight @ moment, moment @ moment])


def strength_and_f(sums: Array, few_units: bool) -> tuple[Any, Any]:
    """Compute a weighted mean and its F statistic from sums over the units.

    The mean is the strength of an instrument or the like, and F is its squared t-ratio.

    Let w be a unit's weight. Let m, the unit's moment, be w times the value being averaged. The
    last axis of `sums` holds the totals of w, m, w^2, w * m and m^2.

    With `few_units`, F is reduced to allow for a variance that was estimated from few units, much
    as a t test differs from a z test.
    """
    total_weight, total_moment, weight_squares, products, moment_squares = sums.T
    mean = total_moment / np.maximum(total_weight, TINY)
    # This is the sum of (moment - mean * weight)^2, which is the variance of `total_moment`.
    variance = moment_squares - 2 * mean * products + mean**2 * weight_squares
    least_variance = LEAST_STRENGTH_VARIANCE * weight_squares + TINY
    f_ratio = total_moment**2 / np.maximum(variance, least_variance)
    if few_units:
        effective_units = total_weight**2 / np.maximum(weight_squares, TINY)
        f_ratio = discounted(f_ratio, effective_units)
    return mean, f_ratio


def std_error_from_f(estimate: float, f_ratio: float) -> float:
    """Recover an estimate's standard error from its F statistic, which is its squared t-ratio."""
    return abs(estimate) / np.sqrt(f_ratio) if f_ratio else np.inf


def discounted(f_ratio: Any, units: Any) -> Any:
    """Reduce an F statistic to allow for a variance that was estimated from few units.

    The result can be compared with 1.96^2, as if the variance were known.

    f_ratio: a squared t-ratio, whose variance was computed with the divisor n and not n - 1.
    units: n, the number of independent units.
    """
    units = np.maximum(units, 2)
    # The divisor n - 1 gives a larger variance, and so a smaller F.
    corrected_f = f_ratio * (1 - 1 / units)
    critical_t = special.stdtrit(units - 1, 0.975)
    # `FIELLER_F` is 1.96^2. So the result exceeds 1.96^2 exactly when corrected_f > critical_t^2.
    return corrected_f * FIELLER_F / critical_t**2


def fieller_factor(f_ratio: Any) -> Any:
    """Compute the factor by which to widen a ratio's interval, given its denominator's F.

    The factor is 1 / (1 - 1.96^2 / F), where F is `f_ratio`, the denominator's squared t-ratio.
    Fieller's 95% interval is this many times as wide as the usual one in the worst case, when the
    ratio and its denominator are perfectly correlated.

    Below F = 1.96^2, Fieller's interval is unbounded. The factor is capped at
    `TUNING.largest_fieller_factor`, and callers treat the cap as meaning an unbounded interval.
    """
    inverse_factor = 1 - FIELLER_F / np.maximum(f_ratio, LEAST_F)
    return 1 / np.maximum(inverse_factor, 1 / TUNING.largest_fieller_factor)


def allow_for_weakness(f_ratio: float, subject: str, rows: int, findings: Findings) -> None:
    """Record a denominator's F in the findings, with the factor by which it widens intervals.

    If F is so small that the factor reaches its cap, the estimate is also marked as unidentified,
    which makes its intervals unbounded. A message for the user is added only if the widening is
    noticeable. Nothing is recorded if the safeguard against weak identification is turned off.

    `subject` names what may be weak in the message to the user, such as "instrument". `rows` counts
    the rows affected.
    """
    if Safeguard.WEAK_IDENTIFICATION not in findings.safeguards:
        return
    findings.f_ratio = f_ratio
    findings.std_error_factor = float(fieller_factor(f_ratio))
    message = f"Intervals allow for the strength of the {subject}, F = {f_ratio:.1f}"
    if findings.std_error_factor >= TUNING.largest_fieller_factor:
        findings.unidentified = f"the {subject} cannot be told from useless"
        message = f"Intervals at 95% were left unbounded, because {findings.unidentified}"
    if findings.std_error_factor > CORE_TUNING.noticeable_factor:
        findings.adjust(Safeguard.WEAK_IDENTIFICATION, rows, f"{message} (Fieller 1954).")


def reported_intervals(linearised: Linearised, design: Design, findings: Findings) -> list[Scalar]:
    """Return the estimates with their intervals, widened for weak instruments or proxies.

    The standard errors are multiplied by `findings.std_error_factor`. They are made infinite if
    `findings` records that the data cannot give an average, as when an instrument is useless or
    much of a target table is unlike the study.
    """
    scalars = linearised.scalars(design, findings.std_error_factor)
    if findings.unidentified or findings.no_average:
        return [scalar.unbounded() for scalar in scalars]
    return scalars


def with_fieller_interval(
    ratio: Linearised, denominator: Linearised, design: Design, largest_f: float
) -> Scalar:
    """Return a ratio with Fieller's interval, which allows for the error of its denominator.

    The interval widens as the denominator's F, its squared t-ratio, falls.

    largest_f: a cap on that F, or infinity for no cap. For example, in proximal inference the cap
        is an F statistic for the strength of the proxies within each arm.
    """
    (scalar,) = ratio.scalars(design)
    return replace(scalar, fieller=fieller_of(ratio, denominator, largest_f))


def fieller_of(estimate: Linearised, denominator: Linearised, largest_f: float) -> Fieller:
    """Estimate the two numbers that Fieller's interval for a ratio needs.

    `estimate` is the ratio. Let D be the estimate of its `denominator`. The two numbers are
    Cov(ratio, D) / D and the F statistic, D^2 / Var(D).

    largest_f: a cap on F, or infinity for no cap. For example, in proximal inference the cap is an
        F statistic for the strength of the proxies within each arm.
    """
    (denominator_value,) = denominator.estimates
    # The ratio and the denominator may have different numbers of repeats, which would prevent
    # stacking them. Their covariance does not need the repeats' estimates, so those are dropped.
    without_repeats = [
        replace(term, repeat_estimates=np.empty((0, 1))) for term in (estimate, denominator)
    ]
    joint_covariance = Linearised.stack(without_repeats).covariance()
    covariance = joint_covariance[0, 1]
    denominator_variance = joint_covariance[1, 1]
    # This floor keeps F finite when the denominator has no sampling error.
    bounded_variance = max(
        denominator_variance, LEAST_STRENGTH_VARIANCE * denominator_value**2, TINY
    )
    f_ratio = float(min(denominator_value**2 / bounded_variance, largest_f))
    # This is abs(D), since F = D^2 / Var(D). If F was capped, it is the smaller abs(D) that would
    # give the capped F.
    denominator_size = np.sqrt(denominator_variance * f_ratio + TINY)
    relative_covariance = np.sign(denominator_value) * covariance / denominator_size
    return Fieller(covariance=float(relative_covariance), f_ratio=f_ratio)
