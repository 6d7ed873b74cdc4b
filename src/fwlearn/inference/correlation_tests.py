"""Test the partial correlation between two sets of columns, such as two sets of proxies.

Each set comes as orthonormal columns, from which the covariates have been regressed out.
"""

import numpy as np
from scipy import special

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.inference.tolerances import LEAST_UNEXPLAINED_SHARE, TINY
from fwlearn.inference.tuning import TUNING
from fwlearn.inference.weak_identification import discounted


def correlation_df(rows: Rows, first: Array, second: Array, term_count: int) -> float:
    """Return the degrees of freedom of the canonical correlations between `first` and `second`.

    The degrees of freedom serve as the sample size in a test statistic. They are Kish's effective
    sample size less `term_count`, but never below a small minimum. With clusters, they are then
    divided by the design effect, and reduced further if the clusters are few.

    term_count: the number of regressors that were partialled out of both sets of columns.
    """
    effective_rows = rows.weight.sum() ** 2 / (rows.weight @ rows.weight)
    df = max(effective_rows - term_count, TUNING.min_strength_df)
    if rows.clustered:
        # The design effect is the factor by which clustering raises the variance.
        df = df / _design_effect(rows, first, second)
        # A variance from few clusters is itself uncertain. So `discounted` multiplies by about
        # (1.96 / t)^2, where t is Student's critical value for that number of clusters.
        df = discounted(df, rows.effective_units())
    return df


def correlation_f(correlation: float, df: float) -> float:
    """Return the F statistic, or squared t-ratio, of a correlation with `df` degrees of freedom."""
    return df * correlation**2 / max(1 - correlation**2, LEAST_UNEXPLAINED_SHARE)


def strongest_correlation_f(correlation: float, pair_count: int, df: float) -> float:
    """Return the F statistic of the largest canonical correlation, less a penalty for choosing it.

    The result is F - `TUNING.chance_f_per_pair` * (pair_count - 1), or 0 if that is negative. The
    more pairs of columns there are, the larger the top correlation is by chance alone. With one
    pair there is no choice, and so no penalty.

    pair_count: the number of columns in one set times the number in the other.
    """
    further_pairs = max(pair_count - 1, 0)
    penalty = TUNING.chance_f_per_pair * further_pairs
    return max(correlation_f(correlation, df) - penalty, 0.0)


def association_p_value(first: Array, second: Array, df: float) -> float:
    """Return the chi-squared p-value for no correlation between two sets of orthonormal columns."""
    pair_count = max(first.shape[1] * second.shape[1], 1)
    return special.chdtrc(pair_count, df * np.sum((first.T @ second) ** 2))


def _design_effect(rows: Rows, first: Array, second: Array) -> float:
    """Return the factor by which clustering raises the top canonical correlation's variance.

    `first` and `second` are two sets of orthonormal columns, such as the two kinds of proxy. The
    factor is at least 1. A test of association between the two sets divides its sample size by it.
    """
    if not first.shape[1] or not second.shape[1]:
        return 1.0
    # The top canonical correlation is the sum of these products of the first canonical variates.
    left, _, right = np.linalg.svd(first.T @ second)
    products = (first @ left[:, 0]) * (second @ right[0])
    products = products - products.mean()
    cluster_totals = rows.learner_inputs().sums_by_cluster(products[:, None])
    clustered_variance = np.sum(cluster_totals**2)
    independent_variance = products @ products + TINY
    return max(float(clustered_variance / independent_variance), 1.0)
