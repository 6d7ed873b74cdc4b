"""Compare two arms' means as a ratio or an odds ratio, on the log scale."""

from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.score_interval import with_link


def on_log_scale(means: Array, odds: bool) -> tuple[Array, Array]:
    """Give the logarithms of some means, or of their odds, and the derivatives of those."""
    complements = 1 - odds * means
    return np.log(means / complements), 1 / (means * complements)


def log_ratio(linearised: Scalar, difference: Scalar, odds: bool, matched: bool) -> Scalar:
    """Give a log ratio, whose error came from the delta method, the score interval of its link.

    It takes the degrees of freedom of the arms' `difference`, and if `matched` its test too.
    """
    # Each arm has two components, of which the control's lower the ratio.
    moves = np.array([-1, -1, 1, 1])[: len(linearised.components)]
    null_t = None
    if matched and np.isfinite(linearised.std_error):
        null_t = float(np.copysign(difference.t, linearised.estimate))
    components = with_link(linearised.components, moves, odds)
    return replace(linearised, df=difference.df, components=components, null_t=null_t)
