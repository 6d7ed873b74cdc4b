"""Transform each proxy before the bridges are fitted, in a way that depends only on its ranks.

A proxy carries the same information in dollars as in log dollars. But a bridge is easiest to learn
on the scale where the proxy is a signal plus noise of constant variance. To estimate that scale,
the proxy is first replaced by its normal scores, the normal quantiles of its ranks. We then find
the increasing, piecewise linear function of those scores that best follows a linear regression with
normal errors, in the manner of Box and Cox (1964).

Normal scores alone would not do. A proxy may be skewed only because the hidden confounder or a
covariate is skewed, and forcing it to be normal would then make a linear relation curved.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from fwlearn.core.arrays import Array, complete_rows
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.rows import Rows
from fwlearn.learners.density import mid_ranks
from fwlearn.nuisances.base import Fitted
from fwlearn.nuisances.proxies import role_table
from fwlearn.nuisances.tuning import TUNING


def on_proxy_scales(
    fit: Callable[[Rows], Fitted], train: Rows, roles: Sequence[str], extra_predictors: Array
) -> Fitted:
    """Transform the proxies in `roles` to estimated scales, and then call `fit` on the rows.

    The fitted model transforms new rows likewise.

    extra_predictors (n, k): columns that help to predict the proxies, such as the treatment. The
        covariates and the other roles' proxies are always used as well.
    """
    scales = ProxyScales.of(train, roles, extra_predictors)
    fitted = fit(scales.applied(train))
    return lambda rows: fitted(scales.applied(rows))


@dataclass(frozen=True)
class RankScale:
    """A rank scale is an increasing step function that transforms a proxy's values.

    It puts the proxy on a scale where its noise is roughly normal with a constant variance. It
    depends only on ranks, so that dollars and log dollars give the same answer.

    It stores the transformed value, or height, at each of m observed values. It also stores one for
    each gap between them and for each end, to use for values that it has not seen.

    values (m,): the values of the proxy, in order.
    heights (2 m + 1,): the height below the first value, at it, between it and the next, and so on.
    """

    values: Array
    heights: Array

    @classmethod
    def normal_scores(cls, column: Array, weight: Array) -> Self:
        """Return the scale that maps a column's values to their weighted normal scores."""
        seen = ~np.isnan(column)
        values, ranks = mid_ranks(column[seen], weight[seen])
        scores = special.ndtri(ranks)
        # To save space, keep only some values, whose normal scores are about evenly spaced.
        if len(values) > TUNING.scale_values:
            wanted_scores = np.linspace(scores[0], scores[-1], TUNING.scale_values)
            positions = np.interp(wanted_scores, scores, np.arange(len(scores)))
            kept = np.unique(np.round(positions)).astype(int)
            values = values[kept]
            scores = scores[kept]
        # The step function has a place for each stored value (the odd places), and one for each gap
        # and end (the even places). A gap gets the mean of its two neighbours' scores, and each end
        # gets the nearest score.
        places = np.arange(2 * len(values) + 1)
        return cls(values, np.interp(places, places[1::2], scores))

    def __call__(self, column: Array) -> Array:
        """Transform a column by the step function. Missing values stay missing."""
        count_below = np.searchsorted(self.values, column, "left")
        count_at_or_below = np.searchsorted(self.values, column, "right")
        # `heights` holds the transformed values: entry 2 i + 1 for stored value i, and entry 2 i
        # for the gap below it. The two counts add up to just that index.
        return np.where(np.isnan(column), np.nan, self.heights[count_below + count_at_or_below])


@dataclass(frozen=True)
class ProxyScales:
    """This holds the estimated increasing transformation of each numeric proxy.

    A proxy is a noisy measurement of a hidden confounder. The transformation makes its noise
    roughly normal with a constant variance, so that functions of it are easier to learn.

    scales: the transformations. Each key pairs the proxy's role, such as "w", with its position
        among that role's columns.
    """

    scales: dict[tuple[str, int], RankScale]

    @classmethod
    def of(cls, rows: Rows, roles: Sequence[str], extra_predictors: Array) -> Self:
        """Estimate a transformation for each numeric proxy in `roles`.

        It is chosen so that the transformed proxy follows a linear regression with normal errors.
        The predictors are the covariates, the proxies of the other roles, and `extra_predictors`.

        extra_predictors (n, k): further columns that predict the proxies, such as the treatment.
        """
        to_normal_scores = {}
        for role in roles:
            for position in rows.role_labels[role].numeric:
                column = role_table(rows, role)[:, position]
                if _has_over_two_values(column):
                    to_normal_scores[role, position] = RankScale.normal_scores(column, rows.weight)

        # Work on a subsample to save time, with each proxy replaced by its normal scores.
        stride = len(rows) // TUNING.scale_rows + 1
        sampled = np.arange(len(rows))[::stride]
        subsample = cls(to_normal_scores).applied(rows.take(sampled))
        covariates = _covariate_terms(subsample)
        scales = {}
        for (role, position), scale in to_normal_scores.items():
            other_proxies = [_cubic_terms(subsample, other) for other in roles if other != role]
            predictors = np.hstack([extra_predictors[sampled], *other_proxies, covariates])
            normal_score = role_table(subsample, role)[:, position]
            scales[role, position] = _fit_scale(scale, normal_score, predictors, subsample.weight)
        return cls(scales)

    def applied(self, rows: Rows) -> Rows:
        """Return a copy of the rows in which each numeric proxy has been transformed."""
        tables = {role: role_table(rows, role).astype(float) for role, _ in self.scales}
        for (role, position), scale in self.scales.items():
            tables[role][:, position] = scale(tables[role][:, position])
        return rows.with_values(tables)


def _has_over_two_values(column: Array) -> bool:
    """Say whether a column has at least three distinct values.

    With only two, every increasing transformation is linear, and changes nothing.
    """
    seen = column[~np.isnan(column)]
    return bool(len(seen) and np.any((seen > seen.min()) & (seen < seen.max())))


def cubic(columns: Array) -> Array:
    """Return the columns, then their squares, and then their cubes."""
    return np.column_stack([columns, columns**2, columns**3])


def _cubic_terms(rows: Rows, role: str) -> Array:
    """Return a role's standardised columns, their squares and their cubes, as regressors."""
    table = role_table(rows, role)
    numeric = NumericEncoding.of(table, rows.role_labels[role])
    return cubic(numeric(table))


def _covariate_terms(rows: Rows) -> Array:
    """Turn the covariates into predictors for estimating a proxy's transformation.

    The first `TUNING.scale_cubic_covariates` columns enter with their squares and cubes. Any others
    enter linearly, to limit the cost.
    """
    numeric = NumericEncoding.of(rows.x, rows.columns)
    covariates = numeric(rows.x)
    cubic_count = TUNING.scale_cubic_covariates
    return np.hstack([cubic(covariates[:, :cubic_count]), covariates[:, cubic_count:]])


def _fit_scale(
    scale: RankScale, normal_score: Array, predictors: Array, weight: Array
) -> RankScale:
    """Estimate the transformation of a proxy that best gives it normal errors in a regression.

    The result is a lookup table from the proxy's values to transformed values. The transformation
    is piecewise linear in the proxy's normal score. If it cannot be estimated, `scale` is returned.

    scale: the lookup table from the proxy's values to normal scores.
    normal_score (n,): each row's normal score.
    predictors (n, k): the regressors, such as the treatment, the covariates and other proxies.
    """
    knots = np.array(TUNING.scale_knots)
    usable = ~np.isnan(normal_score) & complete_rows(predictors)
    if usable.sum() < TUNING.scale_rows_per_term * len(knots):
        return scale
    normal_score = normal_score[usable]
    weight = weight[usable] / weight[usable].sum()
    knots = knots[(normal_score.min() < knots) & (normal_score.max() > knots)]

    # The transformation is ramps @ slopes, with a ramp and a slope for each segment between knots.
    ramps = _ramps(normal_score, knots)
    covariance = _residual_covariance(ramps, predictors[usable], weight)
    least_eigenvalue = np.linalg.eigvalsh(covariance)[0]
    if least_eigenvalue < TUNING.scale_rank_tolerance:
        return scale  # The proxy has too few values, or the predictors determine it exactly.
    # The likelihood's Jacobian counts each slope once for every row in its segment.
    segment_shares = _segment_shares(normal_score, knots, weight)
    slopes = _likeliest_slopes(covariance, segment_shares)
    # The lookup table `scale` maps `values` to `heights`. Its heights are normal scores.
    transformed_heights = _ramps(scale.heights, knots) @ slopes
    return RankScale(values=scale.values, heights=transformed_heights)


def _residual_covariance(columns: Array, predictors: Array, weight: Array) -> Array:
    """Regress each of `columns` on `predictors`, and return the residuals' covariance matrix.

    The regression is linear, with an intercept. If there are too few rows for all the predictors,
    only the first predictors are used. `weight` (n,) must sum to 1.
    """
    row_count = len(columns)
    max_terms = row_count // TUNING.scale_rows_per_term
    root_weight = np.sqrt(weight)[:, None]
    design = np.column_stack([np.ones(row_count), predictors])
    design = root_weight * design[:, :max_terms]
    targets = root_weight * columns
    coefficients, *_ = np.linalg.lstsq(design, targets, rcond=TUNING.scale_rank_tolerance)
    residuals = targets - design @ coefficients
    return residuals.T @ residuals


def _segment_shares(normal_score: Array, knots: Array, weight: Array) -> Array:
    """Return the weighted share of the rows in each segment into which `knots` cut the scores."""
    # Interpolation spreads the rows of a tied value over the segments on both sides of it.
    distinct_scores, ranks = mid_ranks(normal_score, weight)
    share_below_knots = np.interp(knots, distinct_scores, ranks)
    return np.diff(np.r_[0, share_below_knots, 1])


def _ramps(score: Array, knots: Array) -> Array:
    """Build a piecewise linear basis in `score`, with a column for each segment between knots.

    Each column rises over its own segment, and is flat elsewhere.
    """
    edges = np.r_[-np.inf, knots, np.inf]
    return np.clip(score[:, None], edges[:-1], edges[1:])


def _likeliest_slopes(covariance: Array, shares: Array) -> Array:
    """Estimate the slopes of a piecewise linear transformation by maximum likelihood.

    The transformation is a sum of ramps, each times its slope. A ramp rises over one segment of the
    proxy's range, and is flat elsewhere. The transformed proxy is taken to follow a linear
    regression with normal errors. So the log likelihood is a Jacobian term plus a normal term:

        shares @ log(slopes) - slopes @ covariance @ slopes / 2.

    covariance (segments, segments): the covariance of the ramps' residuals in that regression.
    shares (segments,): the share of the rows in each segment.
    """
    slopes = np.ones(len(shares))
    # Update one slope b at a time. Setting the derivative to zero gives the quadratic
    # variance * b^2 + cross_term * b - share = 0, and b is its positive root.
    for _ in range(TUNING.scale_sweeps):
        for segment, variance in enumerate(np.diag(covariance)):
            cross_term = covariance[segment] @ slopes - variance * slopes[segment]
            discriminant = cross_term**2 + 4 * variance * shares[segment]
            slopes[segment] = (np.sqrt(discriminant) - cross_term) / (2 * variance)
    return slopes
