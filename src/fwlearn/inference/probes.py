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
    covariance_root: a matrix R with J rows, such that R R' is the coefficients' covariance.
    satterthwaite_matrices: two matrices (J, J), which give the effective number of independent
        units behind any contrast of the coefficients, and so its degrees of freedom.
    score_interval_matrices (arms, 3, J, J): matrices that give the variance that the fit would have
        if a null hypothesis were true. Each arm's variance is a quadratic in its mean, with a
        matrix for each of the 3 coefficients. This is None unless the outcome's variance depends on
        its mean, as a binary outcome's does.
    link_columns (arms, 2): what that variance also needs if the curve is a log ratio or a log odds
        ratio. The first column is the derivative of the curve with respect to the arm's log mean or
        log odds. The second is 1 for log odds, and otherwise 0. For other curves it is empty.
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

        The hypothesis is that some contrasts are zero. The result differs from `covariance_root`
        only if the outcome's variance depends on its mean, as a binary outcome's does.

        The curve's values at J points that are far apart determine its J coefficients. So the
        variances of those values are adjusted, and then converted back to the coefficients.

        A value's null variance is the variance that it would have if the hypothesis were true. An
        estimated variance below the null variance is raised to the null variance.

        contrasts (q, J): the contrasts of the coefficients.
        estimate (q,): their estimated values.
        points: rows of x that cover the data, from which the J points are chosen.
        groups: whether every `by` column is categorical. If so, an estimated variance above
            the null variance is lowered to the geometric mean of the two, which gives nearly the
            likelihood-ratio test. If not, that estimated variance is kept.
        """
        if self.score_interval_matrices is None:  # The variance does not depend on the mean.
            return self.covariance_root
        # This matrix (J, J) turns the coefficients into the curve's values at the J points.
        basis = self._basis_at_spread_points(points)
        values_to_coefficients = np.linalg.pinv(basis, rcond=PROBE_RANK)
        root_of_values = basis @ self.covariance_root
        std_error = np.linalg.norm(root_of_values, axis=1)

        shift_to_null = _shift_to_null(basis, contrasts, estimate)
        variance_terms = _variance_terms(self.score_interval_matrices, self.link_columns, basis)
        null_variance = tested_variance(std_error, variance_terms, shift_to_null)

        root = self.covariance_root
        if groups:
            # Take a share off each value's error, and convert that change back to the coefficients.
            share_removed = _share_of_error_to_remove(std_error, null_variance)
            root = root - (values_to_coefficients * share_removed) @ root_of_values
        # Appending the columns A to a root adds A A' to the covariance. Each new column here raises
        # one value's variance to its null variance.
        error_added = np.sqrt(np.maximum(null_variance - std_error**2, 0))
        return np.hstack([root, values_to_coefficients * error_added])

    def _basis_at_spread_points(self, points: Array) -> Array:
        """Evaluate the fit's J basis functions at J rows of `points` that are far apart.

        The result (J, J) turns the fit's coefficients into the curve's values at those rows. The
        rows are chosen so that this matrix is well conditioned.
        """
        basis = self.fit.orthonormal_design(points)
        # Pivoting puts the points that differ most from each other first.
        _, pivots = linalg.qr(basis.T, mode="r", pivoting=True)
        return basis[pivots[: self.fit.size]]


def _shift_to_null(basis: Array, contrasts: Array, estimate: Array) -> Array:
    """Return the null curve minus the fitted curve, at each of some points.

    The null hypothesis is that some contrasts of the J coefficients are zero. Of the curves that
    obey it, the null curve is the closest to the fitted curve, in the sense of least squares.

    basis (points, J): the orthonormal basis functions at the points where the curves are compared.
    contrasts (q, J): the contrasts.
    estimate (q,): their estimated values.
    """
    # Subtracting `departure` is the smallest change in the coefficients that makes the contrasts 0.
    departure, *_ = np.linalg.lstsq(contrasts, estimate, rcond=PROBE_RANK)
    return -basis @ departure


def _share_of_error_to_remove(std_error: Array, null_variance: Array) -> Array:
    """Return the share by which to lower each group's standard error, in testing a hypothesis.

    `null_variance` is the variance that each group's mean would have if the hypothesis were true.
    Where std_error^2 is larger, it is lowered to the geometric mean of the two variances. Elsewhere
    it is kept. The result is 1 - (new standard error) / `std_error`.
    """
    # Going all the way down to the null variance would let a single rare event reject. Going half
    # way gives nearly the likelihood-ratio test. With a numeric `by` column, even half way makes
    # the test reject too often, so this function serves only for groups.
    variance_ratio = np.minimum(null_variance / np.maximum(std_error**2, TINY), 1)
    # The new variance is std_error^2 * sqrt(variance_ratio), hence the fourth root.
    return 1 - variance_ratio**0.25


def _variance_terms(matrices: Array, link_columns: Array, basis: Array) -> Array:
    """Compute the terms that give a curve's variance at any tested value, for a score interval.

    The curve is a sum with one part for each arm. If a part's true value lay d above its estimate,
    its variance would be v + s d - q d^2. For example, a proportion p of n rows would have the
    variance (p + d) (1 - p - d) / n.

    The result (points, arms, 3) holds v, s and q. With `link_columns`, it is (points, arms, 5).

    basis (points, J): the values u of the fit's J basis functions at each point.
    matrices (arms, 3, J, J): a matrix M for each of v, s and q. Each of the three equals u' M u.
    link_columns (arms, 2): empty, unless the curve is a log ratio or a log odds ratio. The first
        column is the curve's derivative with respect to the arm's log mean or log odds. The second
        is 1 for log odds, and otherwise 0.
    """
    points_last = quadratic_form(matrices, basis)
    return with_link_columns(np.moveaxis(points_last, -1, 0), link_columns)


@dataclass(frozen=True)
class ShapeTestRows:
    """This holds the data to which a curve was fitted, and the settings for testing its shape.

    parts: the rows.
    columns: which columns of x are numeric, and which make groups.
    overview: a summary and a sample of the rows.
    design: the sampling design.
    weigh: a function that gives the precision weight at each x. As in the curve's own fit, it
        multiplies each row's weight, so that noisy rows count less.
    estimated_term: any part of y that was itself estimated from all the rows, such as the mean
        prediction at each dose. Its error adds to the variance.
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
        influence = influence_of(self.parts, fits, self.weigh)
        influence = influence.with_error_of_estimated_terms(self.estimated_term)

        # These give each test its degrees of freedom, from the effective number of units.
        if self.design.small_sample and not self._has_plentiful_units:
            satterthwaite_matrices = satterthwaite(influence)
        else:
            # With no matrices, each contrast gets the degrees of freedom of the whole sample.
            satterthwaite_matrices = [Satterthwaite()] * len(fits)
        # This is a square root of the joint covariance of all the fits' coefficients. It has a row
        # for each coefficient, and each fit takes its own rows.
        joint_root = symmetric_root(covariance(influence))
        fit_boundaries = np.cumsum([fit.size for fit in fits])[:-1]
        roots = np.split(joint_root, fit_boundaries)
        # If the outcome's variance depends on its mean, as a binary outcome's does, each fit gets
        # matrices that give its variance under a null hypothesis. Otherwise `score_matrices` is
        # empty. For a log ratio or a log odds ratio, `link_columns` holds the curve's derivative
        # with respect to each arm's log mean or log odds, and says which of the two is meant.
        score_matrices, link_columns = score_interval_matrices_of(influence)
        return [
            Probe(
                fit=fit,
                covariance_root=roots[position],
                satterthwaite_matrices=satterthwaite_matrices[position],
                score_interval_matrices=score_matrices[position] if score_matrices else None,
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
