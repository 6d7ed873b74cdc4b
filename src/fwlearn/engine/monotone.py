"""Survival cannot rise, though estimates at neighbouring horizons can."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logit
from sklearn.isotonic import isotonic_regression

from fwlearn.core.safeguards import Adjustment
from fwlearn.store.records import Result

VISIBLE = 0.01  # of a standard error; a smaller move changes no digit that is printed


def in_order(results: Sequence[Result], times: Sequence[float], trend: int) -> list[Result]:
    """With each arm's means replaced by their isotonic regression on time, which can only bring
    them nearer to a monotone truth. Standard errors stay as they are."""
    if not all(result.marginal for result in results):
        return list(results)
    means = np.array(
        [[r.marginal[arm].estimate for r in results] for arm in ("control", "treated")]
    )
    order = np.argsort(times)
    means[:, order] = [isotonic_regression(own[order], increasing=trend > 0) for own in means]
    return [_moved(result, *pair) for result, pair in zip(results, means.T.tolist(), strict=True)]


def _moved(result: Result, control: float, treated: float) -> Result:
    estimates, marginal = {"control": control, "treated": treated}, result.marginal
    move = max(abs(marginal[arm].estimate - mean) for arm, mean in estimates.items())
    if move < 1e-12 * max(control, treated) or not move:
        return result
    with np.errstate(divide="ignore", invalid="ignore"):
        estimates["difference"] = treated - control
        estimates["ratio"] = float(np.log(treated) - np.log(control))
        estimates["odds_ratio"] = float(logit(treated) - logit(control))
    marginal = {
        name: replace(scalar, estimate=estimates[name])
        for name, scalar in marginal.items()
        if np.isfinite(estimates[name])
    }
    effect = (
        "The arms' means were put in order over time by isotonic regression, and moved by up to "
        f"{move:.2g}."
    )
    acted = [Adjustment("monotone curves", result.study.rows, effect)]
    acted *= move > VISIBLE * result.average.std_error
    adjustments = (*(result.adjustments or ()), *acted)
    return replace(
        result, marginal=marginal, average=marginal["difference"], adjustments=adjustments
    )
