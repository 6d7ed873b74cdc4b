"""Set the crude comparison of two arms, which adjusts for nothing, beside the adjusted one."""

import numpy as np

from fwlearn.store.records import Result


def crude_marginal(result: Result) -> dict[str, float]:
    """Return the two arms' unadjusted means, and their difference, ratio and odds ratio.

    The keys are those of `Fit.marginal`: "treated", "control", "difference" and, where they can be
    computed, "ratio" and "odds_ratio". The result is empty if the fit has no unadjusted means, or
    if they equal the adjusted ones and so would add nothing.
    """
    crude = result.figures.get("crude", {})
    if "treated" not in crude or not result.has_arm_means:
        return {}
    treated, control = crude["treated"], crude["control"]
    adjusted = [result.marginal_estimates[arm].estimate for arm in ("treated", "control")]
    if np.allclose(adjusted, [treated, control], rtol=1e-9, atol=0):
        return {}
    contrasts = {"treated": treated, "control": control, "difference": treated - control}
    if control > 0:
        contrasts["ratio"] = treated / control
    if control > 0 and treated < 1:
        contrasts["odds_ratio"] = treated * (1 - control) / (control * (1 - treated))
    return contrasts
