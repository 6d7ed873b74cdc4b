"""Fit the regressions that are used to test whether a curve is constant, linear or monotone.

Each is called a probe. It is a least-squares fit whose number of basis functions, or size, is fixed
beforehand. A size chosen from the outcomes would make the tests reject too often. A unit is a
cluster, or else a row.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fwlearn.core.arrays import Array, quadratic_form, symmetric_root
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.influence import EstimatedTerm
from fwlearn.core.parts import Parts
from fwlearn.inference.design import Design, covariance
from fwlearn.inference.satterthwaite import Satterthwaite, satterthwaite
from fwlearn.inference.score_interval import (
    score_interval_matrices_of,
    tested_variance,
    with_link_columns,
)
from fwlearn.inference.tolerances import PROBE_RANK, TINY
from fwlearn.inference.tuning import TUNING
from fwlearn.series.features import Features
from fwlearn.series.influence import influence_of
from fwlearn.series.overview import Overview
from fwlearn.series.solve import Solved, Weigh, solve


@dataclass(frozen=True)
class Probe:
    """A probe is a regression that is fitted only to test a curve's shape, such as linearity.

    Its number of basis functions is fixed beforehand, since a number chosen from the outcomes would
    make the tests reject too often. It comes with what the tests need to know about its errors.

    fit: the least-squares fit, with J coefficients.
    covariance_root (J, D): a square root of the coefficients' covariance.
    satterthwaite_matrices: the matrices that give any contrast's effective number of independent
        units.
    score_interval_matrices: the matrices that say how the fit's variance at any point changes with
        the value being tested, which a score test needs. It is None if the outcome's variance does
        not depend on its mean.
    link_columns: for each arm, how far the curve moves when the log or logit of the arm's mean
        rises by 1, and whether the link is the logit. It is empty without such a link.
    """

    fit: Solved
    covariance_root: Array
    satterthwaite_matrices: Satterthwaite
    score_interval_matrices: Array | None
    link_columns: Array

    def root_under_null(
        self, contrasts: Array, estimate: Array, points: Array, groups: bool = False
    ) -> Array:
        """Compute a square root of the coefficients' covariance under a null hypothesis.

        The hypothesis is that some contrasts are zero. If the outcome's variance depends on its
        mean, a score test needs the covariance under that hypothesis, and not the estimated one.

        contrasts (q, J): the contrasts of the coefficients.
        estimate (q,): their estimated values.
        points: rows of x that cover the data.
        groups: whether every `by` column is categorical, so that the fit is just the groups' means.

        The J coefficients are first re-expressed as the curve's values at J well-spread points.
        Each value then has two variances. One is estimated from the data. The other, its null
        variance, would hold if the truth were the nearest curve that satisfies the hypothesis. If
        the null variance is the larger, it is used.

        If the null variance is the smaller, using it would let a single event reject the
        hypothesis. With `groups`, the geometric mean of the two variances is then used, which comes
        close to a likelihood-ratio test. Otherwise the estimated variance is kept, because on a
        curve the geometric mean rejects too often.
        """
        # Without `score_interval_matrices`, the outcome's variance does not depend on its mean.
        if self.score_interval_matrices is None:
            return self.covariance_root
        basis_at_points = self.fit.orthonormal_design(points)
        # Pivoting puts the points that differ most from each other first.
        _, pivots = linalg.qr(basis_at_points.T, mode="r", pivoting=True)
        basis_at_points = basis_at_points[pivots[: self.fit.size]]

        loadings = basis_at_points @ self.covariance_root
        error = np.linalg.norm(loadings, axis=1)
        # The components say how each value's variance changes with the value being tested.
        components = np.moveaxis(
            quadratic_form(self.score_interval_matrices, basis_at_points), -1, 0
        )
        components = with_link_columns(components, self.link_columns)
        # This is the smallest change in the coefficients that accounts for the contrasts.
        departure = np.linalg.lstsq(contrasts, estimate, rcond=PROBE_RANK)[0]
        distance_to_null = -basis_at_points @ departure
        null_variance = tested_variance(error, components, distance_to_null)

        values_to_coefficients = np.linalg.pinv(basis_at_points, PROBE_RANK)
        variance_ratio = np.minimum(null_variance / np.maximum(error**2, TINY), 1)
        # The geometric mean of two variances multiplies an error by the fourth root of their ratio.
        error_removed = 1 - variance_ratio**0.25
        # Multiplying by `groups`, which is 0 or 1, removes error only from the means of groups.
        reduced_root = (
            self.covariance_root - (values_to_coefficients * error_removed * groups) @ loadings
        )
        # Variance is added by appending columns to the root, which act as independent errors.
        error_added = np.sqrt(np.maximum(null_variance - error**2, 0))
        return np.hstack([reduced_root, values_to_coefficients * error_added])


@dataclass(frozen=True)
class ShapeTestRows:
    """This holds the data to which a curve was fitted, and the settings for testing its shape.

    parts: the rows.
    columns: which columns of x are numeric, and which make groups.
    overview: a summary and a sample of the rows.
    design: the sampling design.
    weigh: a function that gives the precision weight at each x. As in the curve's own fit, it
        multiplies each row's weight, so that noisy rows count less.
    estimated_term: any term of y that depends on parameters estimated from all rows.
    seed: the seed from which p-values are simulated.
    spikes: whether a value that many rows share gets a basis function to itself.
    """

    parts: Parts[Chunk]
    columns: Columns
    overview: Overview
    design: Design
    weigh: Weigh
    estimated_term: EstimatedTerm | None
    seed: int
    spikes: bool

    @property
    def units(self) -> float:
        """Return the number of independent units (clusters, or else rows) that the tests may count.

        Each stratum uses up a degree of freedom. So the count is capped at the size of an
        unstratified sample with the same degrees of freedom, which is `design.df` + 1.
        """
        return min(self.overview.units, self.design.df + 1)

    def probes(self, bases: Sequence[Features]) -> list[Probe]:
        """Fit y on each basis by least squares, and compute the covariances that the tests need.

        Each fit is returned as a `Probe`, on which a hypothesis about the curve's shape, such as
        linearity, can be tested.
        """
        sample = self.overview.sample
        center = float(np.average(sample.y, weights=sample.weight))
        fits = solve(self.parts, bases, center, self.weigh)
        influence = influence_of(self.parts, fits, self.weigh).with_error_of_estimated_terms(
            self.estimated_term
        )

        if self.design.small_sample and not self._has_plentiful_units:
            df_matrices = satterthwaite(influence)
        else:
            df_matrices = [Satterthwaite()] * len(fits)
        # The root covers all the fits' coefficients, so it is cut into a set of rows for each fit.
        fit_boundaries = np.cumsum([fit.size for fit in fits])[:-1]
        roots = np.split(symmetric_root(covariance(influence)), fit_boundaries)
        # These say how the variance depends on the mean, as it does for a binary outcome.
        forms, link_columns = score_interval_matrices_of(influence)
        return [
            Probe(
                fit=fit,
                covariance_root=roots[position],
                satterthwaite_matrices=df_matrices[position],
                score_interval_matrices=forms[position] if forms else None,
                link_columns=link_columns,
            )
            for position, fit in enumerate(fits)
        ]

    @property
    def _has_plentiful_units(self) -> bool:
        """Say whether there are so many units that degrees of freedom need not be counted."""
        overview = self.overview
        if overview.has_plentiful_rows:
            return True
        # With several groups, any one of them may still have few clusters.
        clusters = overview.effective_clusters if len(overview.group_codes) == 1 else 0
        return min(clusters, overview.effective_rows) > TUNING.plentiful_clusters
