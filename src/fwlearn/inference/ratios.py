"""Compare two arms' means as a ratio or an odds ratio, on the log scale."""

from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.inference.estimates import Estimate, Scalar
from fwlearn.inference.score_interval import with_link


def on_log_scale(means: Array, odds: bool) -> tuple[Array, Array]:
    """Return the logs of some means, or their logits if `odds`, and the derivative of each."""
    divisors = 1 - means if odds else 1.0
    return np.log(means / divisors), 1 / (means * divisors)


def log_ratio(linearised: Scalar, difference: Scalar, odds: bool, matched: bool) -> Scalar:
    """Prepare the score interval of a log ratio or, with `odds`, of a log odds ratio.

    linearised: the log ratio, with its standard error from the delta method.
    difference: the difference between the same two means. The ratio uses its degrees of freedom.
    matched: whether the ratio also uses the difference's t statistic against zero, so that the two
        agree on whether there is an effect.
    """
    # Each arm has two components. The control's come first, and lower the ratio.
    moves = np.array([-1, -1, 1, 1])[: len(linearised.components)]
    null_t = None
    if matched and np.isfinite(linearised.std_error):
        null_t = float(np.copysign(difference.t, linearised.estimate))
    components = with_link(linearised.components, moves, odds)
    return replace(linearised, df=difference.df, components=components, null_t=null_t)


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
