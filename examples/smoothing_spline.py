"""A cubic smoothing spline on the recipe of R's `smooth.spline`, which the paper's rivals use.

SciPy's `make_smoothing_spline` puts a knot at every row, which is too slow for thousands of fits.
"""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar


class SmoothingSpline:
    """Factorised once for `x`, so that each further outcome costs almost nothing."""

    def __init__(self, x):
        ranks = np.linspace(0, len(x) - 1, knot_count(len(x))).astype(int)
        self.knots = np.pad(np.sort(x)[ranks], 3, mode="edge")
        self.design = BSpline.design_matrix(x, self.knots, 3)
        gram = (self.design.T @ self.design).toarray()
        penalty = curvature_penalty(self.knots)
        penalty *= np.trace(gram) / np.trace(penalty)
        roughness, self.directions = eigh(penalty, gram + penalty)
        self.roughness = np.clip(roughness, 0, 1)

    def fit(self, y):
        """The curve whose penalty minimises generalised cross-validation, as a function of x."""
        moments = self.directions.T @ (self.design.T @ y)
        support = 1 - self.roughness

        def gains(spar):
            return 1 / (support + 256.0 ** (3 * spar - 1) * self.roughness)

        def cross_validation(spar):
            gain = gains(spar)
            squared_error = y @ y - moments**2 @ (2 * gain - support * gain**2)
            return squared_error / (len(y) - support @ gain) ** 2

        spar = minimize_scalar(cross_validation, bounds=(-1.5, 1.5), method="bounded").x
        spline = BSpline(self.knots, self.directions @ (gains(spar) * moments), 3)

        def linear_beyond_the_data(x):
            inside = np.clip(x, self.knots[0], self.knots[-1])
            return spline(inside) + spline(inside, nu=1) * (x - inside)

        return linear_beyond_the_data


def knot_count(rows):
    """R's rule, up to the 3,200 rows that these examples stay below."""
    growing = np.interp(rows, [50, 200, 800, 3200], np.log([50, 100, 140, 200]))
    return min(rows, int(np.exp(growing)))


def curvature_penalty(knots):
    """Integrals of products of second derivatives. Two Gauss points a cell make them exact."""
    edges = knots[3:-3]
    half_width = np.diff(edges) / 2
    points = (edges[:-1] + half_width * (1 + np.array([[-1], [1]]) / np.sqrt(3))).ravel()
    curvature = BSpline(knots, np.eye(len(knots) - 4), 3)(points, nu=2)
    return curvature.T @ (np.tile(half_width, 2)[:, None] * curvature)
