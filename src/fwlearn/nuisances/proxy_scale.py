"""The scale on which a proxy enters the bridges, which depends on its ranks alone.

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
from fwlearn.core.numeric import Numeric
from fwlearn.core.rows import Rows
from fwlearn.learners.density import mid_ranks
from fwlearn.nuisances.base import Fitted

KEPT_VALUES = 2_000  # a bound on memory: neighbouring ones differ by about 0.004 in normal score
FITTED_ROWS = 10_000  # a bound on cost
CURVED = 30  # covariates that enter as cubics, and the others as lines; likewise
ROWS_PER_TERM = 10  # the usual rule of thumb for a regression
# The transformation is straight between these normal scores. About 2% of rows lie beyond each end.
KNOTS = np.linspace(-2, 2, 9)
SWEEPS = 200  # of coordinate ascent, on ten slopes


def on_proxy_scales(
    fit: Callable[[Rows], Fitted], train: Rows, roles: Sequence[str], known: Array
) -> Fitted:
    """Fit and predict with the proxies of these `roles` on their estimated scales.

    `known` (n, k) holds what else they may be related to, beside the covariates and each other.
    """
    scales = ProxyScales.of(train, roles, known)
    fitted = fit(scales.applied(train))
    return lambda rows: fitted(scales.applied(rows))


@dataclass(frozen=True)
class RankScale:
    """An increasing step function, with a height at each of `values` and in each gap."""

    values: Array
    heights: Array

    @classmethod
    def normal_scores(cls, column: Array, weight: Array) -> Self:
        seen = ~np.isnan(column)
        values, ranks = mid_ranks(column[seen], weight[seen])
        scores = special.ndtri(ranks)
        if len(values) > KEPT_VALUES:
            wanted = np.linspace(scores[0], scores[-1], KEPT_VALUES)
            kept = np.unique(np.round(np.interp(wanted, scores, np.arange(len(scores))))).astype(
                int
            )
            values, scores = values[kept], scores[kept]
        places = np.arange(2 * len(values) + 1)
        return cls(values, np.interp(places, places[1::2], scores))

    def __call__(self, column: Array) -> Array:
        below = np.searchsorted(self.values, column, "left")
        up_to = np.searchsorted(self.values, column, "right")
        return np.where(np.isnan(column), np.nan, self.heights[below + up_to])


@dataclass(frozen=True)
class ProxyScales:
    """The scale of each proxy that is a number, under its role and its column in that role."""

    scales: dict[tuple[str, int], RankScale]

    @classmethod
    def of(cls, rows: Rows, roles: Sequence[str], known: Array) -> Self:
        normal_scores = {}
        for role in roles:
            for j in rows.about[role].numeric:
                column = _table(rows, role)[:, j]
                if _takes_three_values(column):
                    normal_scores[role, j] = RankScale.normal_scores(column, rows.weight)
        some = np.arange(len(rows))[:: len(rows) // FITTED_ROWS + 1]
        rows = cls(normal_scores).applied(rows.take(some))
        covariates = Numeric.of(rows.x, rows.columns)(rows.x)
        covariates = np.hstack([cubic(covariates[:, :CURVED]), covariates[:, CURVED:]])
        scales = {}
        for (role, j), scale in normal_scores.items():
            others = [_curves(rows, other) for other in roles if other != role]
            predictors = np.hstack([known[some], *others, covariates])
            score = _table(rows, role)[:, j]
            scales[role, j] = _transformed(scale, score, predictors, rows.weight)
        return cls(scales)

    def applied(self, rows: Rows) -> Rows:
        tables = {role: _table(rows, role).astype(float) for role, _ in self.scales}
        for (role, j), scale in self.scales.items():
            tables[role][:, j] = scale(tables[role][:, j])
        return rows.having(tables)


def _table(rows: Rows, role: str) -> Array:
    return rows[role].reshape(len(rows), len(rows.about[role].names))


def _takes_three_values(column: Array) -> bool:
    """Say whether a scale can matter. With two values, every scale is a line."""
    seen = column[~np.isnan(column)]
    return bool(len(seen) and np.any((seen > seen.min()) & (seen < seen.max())))


def _curves(rows: Rows, role: str) -> Array:
    """Give a cubic in each of a role's columns."""
    table = _table(rows, role)
    return cubic(Numeric.of(table, rows.about[role])(table))


def cubic(columns: Array) -> Array:
    return np.column_stack([columns, columns**2, columns**3])


def _transformed(scale: RankScale, score: Array, predictors: Array, weight: Array) -> RankScale:
    """Bend normal scores so that their regression on `predictors` has the most normal residuals."""
    seen = ~np.isnan(score) & complete_rows(predictors)
    if seen.sum() < ROWS_PER_TERM * len(KNOTS):
        return scale
    score, weight = score[seen], weight[seen] / weight[seen].sum()
    inner = KNOTS[(score.min() < KNOTS) & (score.max() > KNOTS)]
    edges = np.r_[-np.inf, inner, np.inf]
    root = np.sqrt(weight)[:, None]
    design = np.column_stack([np.ones(len(score)), predictors[seen]])
    design = root * design[:, : len(score) // ROWS_PER_TERM]
    ramps = root * np.clip(score[:, None], edges[:-1], edges[1:])
    residuals = ramps - design @ np.linalg.lstsq(design, ramps, rcond=1e-10)[0]
    squares = residuals.T @ residuals
    if np.linalg.eigvalsh(squares)[0] < 1e-10:
        return scale  # the proxy has too few values, or the predictors fix it
    # Interpolation spreads a heap of tied values over the stretches on both sides of it.
    scores, ranks = mid_ranks(score, weight)
    shares = np.diff(np.r_[0, np.interp(inner, scores, ranks), 1])
    slopes = _likeliest_slopes(squares, shares)
    heights = np.clip(scale.heights[:, None], edges[:-1], edges[1:]) @ slopes
    return RankScale(scale.values, heights)


def _likeliest_slopes(squares: Array, shares: Array) -> Array:
    """Maximise the concave log likelihood, shares . log(slopes) - slopes' squares slopes / 2."""
    slopes = np.ones(len(shares))
    for _ in range(SWEEPS):
        for k, diagonal in enumerate(np.diag(squares)):
            rest = squares[k] @ slopes - diagonal * slopes[k]
            slopes[k] = (np.sqrt(rest**2 + 4 * diagonal * shares[k]) - rest) / (2 * diagonal)
    return slopes
