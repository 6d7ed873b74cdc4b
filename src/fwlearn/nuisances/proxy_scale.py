"""Estimate the scale on which a proxy enters the bridges, which depends on its ranks alone.

A proxy says the same in dollars as in log dollars, but a bridge is easiest to learn on the scale
where the proxy is a signal plus even noise. That scale is estimated by a linear transformation
model (Box and Cox 1964), with a free increasing transformation of the proxy's normal scores.
Normal scores alone would not do: they bend a proxy that is skewed only because the hidden
confounder or a covariate is.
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
    fit: Callable[[Rows], Fitted], train: Rows, roles: Sequence[str], related: Array
) -> Fitted:
    """Transform the proxies in `roles` to estimated scales, and then call `fit` on the rows.

    The fitted model transforms new rows likewise. `related` (n, k) holds further predictors of the
    proxies, beside the covariates and each other.
    """
    scales = ProxyScales.of(train, roles, related)
    fitted = fit(scales.applied(train))
    return lambda rows: fitted(scales.applied(rows))


@dataclass(frozen=True)
class RankScale:
    """A rank scale is an increasing step function that transforms a proxy's values.

    It has a height at each of m values, and in each gap between them.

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
        if len(values) > TUNING.scale_values:
            wanted_scores = np.linspace(scores[0], scores[-1], TUNING.scale_values)
            positions = np.interp(wanted_scores, scores, np.arange(len(scores)))
            kept = np.unique(np.round(positions)).astype(int)
            values = values[kept]
            scores = scores[kept]
        places = np.arange(2 * len(values) + 1)
        return cls(values, np.interp(places, places[1::2], scores))

    def __call__(self, column: Array) -> Array:
        """Transform a column by the step function. Missing values stay missing."""
        count_below = np.searchsorted(self.values, column, "left")
        count_up_to = np.searchsorted(self.values, column, "right")
        return np.where(np.isnan(column), np.nan, self.heights[count_below + count_up_to])


@dataclass(frozen=True)
class ProxyScales:
    """This holds the scale of each proxy that is a number.

    scales: each scale, under the proxy's role and its position in that role.
    """

    scales: dict[tuple[str, int], RankScale]

    @classmethod
    def of(cls, rows: Rows, roles: Sequence[str], related: Array) -> Self:
        """Estimate each proxy's scale, given `related`, the other roles and the covariates."""
        normal_scores = {}
        for role in roles:
            for position in rows.about[role].numeric:
                column = role_table(rows, role)[:, position]
                if _takes_three_values(column):
                    normal_scores[role, position] = RankScale.normal_scores(column, rows.weight)

        stride = len(rows) // TUNING.scale_rows + 1
        sampled = np.arange(len(rows))[::stride]
        rows = cls(normal_scores).applied(rows.take(sampled))
        covariates = _covariate_terms(rows)
        scales = {}
        for (role, position), scale in normal_scores.items():
            other_proxies = [_cubic_terms(rows, other) for other in roles if other != role]
            predictors = np.hstack([related[sampled], *other_proxies, covariates])
            score = role_table(rows, role)[:, position]
            scales[role, position] = _transformed(scale, score, predictors, rows.weight)
        return cls(scales)

    def applied(self, rows: Rows) -> Rows:
        """Return the rows with each proxy on its scale."""
        tables = {role: role_table(rows, role).astype(float) for role, _ in self.scales}
        for (role, position), scale in self.scales.items():
            tables[role][:, position] = scale(tables[role][:, position])
        return rows.having(tables)


def _takes_three_values(column: Array) -> bool:
    """Say whether a column has at least three distinct values.

    With only two, every increasing transformation is linear, and changes nothing.
    """
    seen = column[~np.isnan(column)]
    return bool(len(seen) and np.any((seen > seen.min()) & (seen < seen.max())))


def cubic(columns: Array) -> Array:
    """Return the columns, then their squares, and then their cubes."""
    return np.column_stack([columns, columns**2, columns**3])


def _cubic_terms(rows: Rows, role: str) -> Array:
    """Return the terms of a cubic in each of a role's standardised columns."""
    table = role_table(rows, role)
    numeric = NumericEncoding.of(table, rows.about[role])
    return cubic(numeric(table))


def _covariate_terms(rows: Rows) -> Array:
    """Build regressors: a cubic in each of the first covariates, and a line in any others."""
    numeric = NumericEncoding.of(rows.x, rows.columns)
    covariates = numeric(rows.x)
    cubic_count = TUNING.scale_cubic_covariates
    return np.hstack([cubic(covariates[:, :cubic_count]), covariates[:, cubic_count:]])


def _transformed(scale: RankScale, score: Array, predictors: Array, weight: Array) -> RankScale:
    """Transform a proxy's normal scores to make their residuals on `predictors` closest to normal.

    `scale` gives the normal scores, and `score` (n,) holds those of the rows. The transformation is
    piecewise linear. Where it cannot be estimated, `scale` is returned as it is.
    """
    knots = np.array(TUNING.scale_knots)
    usable = ~np.isnan(score) & complete_rows(predictors)
    if usable.sum() < TUNING.scale_rows_per_term * len(knots):
        return scale
    score = score[usable]
    weight = weight[usable] / weight[usable].sum()
    knots = knots[(score.min() < knots) & (score.max() > knots)]

    root_weight = np.sqrt(weight)[:, None]
    design = np.column_stack([np.ones(len(score)), predictors[usable]])
    design = root_weight * design[:, : len(score) // TUNING.scale_rows_per_term]
    ramps = root_weight * _ramps(score, knots)
    coefficients = np.linalg.lstsq(design, ramps, rcond=TUNING.scale_rank_tolerance)[0]
    residuals = ramps - design @ coefficients
    covariance = residuals.T @ residuals
    if np.linalg.eigvalsh(covariance)[0] < TUNING.scale_rank_tolerance:
        return scale  # The proxy has too few values, or the predictors fix it.

    # Interpolation spreads the rows of a tied value over the segments on both sides of it.
    distinct_scores, ranks = mid_ranks(score, weight)
    share_below_knots = np.interp(knots, distinct_scores, ranks)
    shares = np.diff(np.r_[0, share_below_knots, 1])
    slopes = _likeliest_slopes(covariance, shares)
    return RankScale(scale.values, _ramps(scale.heights, knots) @ slopes)


def _ramps(score: Array, knots: Array) -> Array:
    """Build a piecewise linear basis in `score`, with a column for each segment between knots.

    Each column rises over its own segment, and is flat elsewhere.
    """
    edges = np.r_[-np.inf, knots, np.inf]
    return np.clip(score[:, None], edges[:-1], edges[1:])


def _likeliest_slopes(covariance: Array, shares: Array) -> Array:
    """Estimate the slopes of a piecewise linear transformation by maximum likelihood.

    The slopes b maximise the concave log likelihood s'log(b) - b'Cb / 2. C is `covariance`, that of
    the residuals of the basis columns, and s is `shares`, each segment's share of the rows. With
    the other slopes held fixed, the best value of one is the positive root of a quadratic.
    """
    slopes = np.ones(len(shares))
    for _ in range(TUNING.scale_sweeps):
        for segment, variance in enumerate(np.diag(covariance)):
            cross_term = covariance[segment] @ slopes - variance * slopes[segment]
            discriminant = cross_term**2 + 4 * variance * shares[segment]
            slopes[segment] = (np.sqrt(discriminant) - cross_term) / (2 * variance)
    return slopes
