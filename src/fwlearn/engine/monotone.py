"""Make estimates at several time horizons monotone in time.

Survival cannot rise, for example, though separate estimates at neighbouring horizons can.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logit
from sklearn.isotonic import isotonic_regression

from fwlearn.core.safeguards import Adjustment
from fwlearn.engine.tuning import TUNING
from fwlearn.store.records import Result

ROUNDING = 1e-12  # A relative change below this is only rounding error.


def made_monotone(results: Sequence[Result], times: Sequence[float], trend: int) -> list[Result]:
    """Replace each arm's means by their isotonic regression on time.

    Isotonic regression can only bring the means nearer to the true ones, if those are monotone. The
    standard errors stay as they are.

    `results` has one result for each of the `times`. `trend` is positive if the means must rise
    with time, and negative if they must fall.
    """
    if not all(result.has_arm_means for result in results):
        return list(results)
    order = np.argsort(times)

    def monotone_means(arm: str) -> list[float]:
        means = np.array([result.marginal_estimates[arm].estimate for result in results])
        means[order] = isotonic_regression(means[order], increasing=trend > 0)
        return means.tolist()

    controls = monotone_means("control")
    treated = monotone_means("treated")
    return [
        _with_arm_means(result, control_mean, treated_mean)
        for result, control_mean, treated_mean in zip(results, controls, treated, strict=True)
    ]


def _with_arm_means(result: Result, control: float, treated: float) -> Result:
    """Replace the two arms' means in a result, and recompute their difference and ratios.

    The new means come from an isotonic regression over time. If they differ noticeably from the
    old, the result records that adjustment.

    The standard errors are kept. A ratio is dropped if its logarithm is no longer finite.
    """
    estimates = {"control": control, "treated": treated}
    largest_change = max(
        abs(result.marginal_estimates[arm].estimate - mean) for arm, mean in estimates.items()
    )
    is_only_rounding = largest_change < ROUNDING * max(control, treated)
    if largest_change == 0 or is_only_rounding:
        return result

    with np.errstate(divide="ignore", invalid="ignore"):
        estimates["difference"] = treated - control
        # Both ratios are stored as logarithms.
        estimates["ratio"] = float(np.log(treated) - np.log(control))
        estimates["odds_ratio"] = float(logit(treated) - logit(control))
    marginal = {
        name: replace(scalar, estimate=estimates[name])
        for name, scalar in result.marginal_estimates.items()
        if np.isfinite(estimates[name])
    }

    adjustments = list(result.adjustments or ())
    if largest_change > TUNING.visible_move * result.average.std_error:
        message = (
            "The arms' means were put in order over time by isotonic regression, and moved by up "
            f"to {largest_change:.2g}."
        )
        adjustments.append(Adjustment("monotone curves", result.study.rows, message))
    return replace(
        result,
        marginal_estimates=marginal,
        average=marginal["difference"],
        adjustments=tuple(adjustments),
    )
