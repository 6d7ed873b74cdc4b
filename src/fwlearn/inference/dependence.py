"""Find the correlation between several fits to the same rows, for a band that covers them all.

The band is a simultaneous confidence band, and is found by simulation. Each draw is a vector z of
independent standard normals. An estimate's simulated t-ratio is the dot product of z with a unit
vector, which is called the estimate's direction. The dot product of two estimates' directions is
their correlation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import linalg

from fwlearn.core.arrays import Array, symmetric_root
from fwlearn.inference.bands import largest_ratios as largest_ratios_of_one_fit
from fwlearn.inference.design import HasInfluence, covariance, joint_covariance
from fwlearn.inference.estimates import Estimates, check_level
from fwlearn.inference.tolerances import COVARIANCE_ROOT_RANK, NEGLIGIBLE_AXIS
from fwlearn.inference.tuning import TUNING


@dataclass(frozen=True)
class ErrorSource:
    """This holds one fit's influence values, from which its correlation with others is found.

    influences: the rows' influence values on each set of the fit's coefficients. Most fits have one
        set. A curve that is fitted separately to each fold has a set for each fold.
    directions (m, D): a unit vector for each of the m estimates that the fit shows by default. Its
        dot product with D standard normals simulates that estimate's t-ratio. There is one normal
        for each of the fit's coefficients.
    """

    influences: Sequence[HasInfluence]
    directions: Array


@dataclass(frozen=True)
class Dependence:
    """This holds the correlation between the errors of several fits.

    Each fit's t-ratios, one for each estimate, are simulated from D independent standard normals.
    To save space, only the K leading principal components of those t-ratios are correlated with
    other fits. Each component is a linear combination of the normals. The remainder is treated as
    independent between fits, which errs toward a wider band.

    projections: for each fit, a matrix (D, K). Each column holds the weights of the D normals in
        one principal component.
    correlation: the correlation matrix of the principal components of all the fits.
    band_draws: the number of draws from which the band's critical value is simulated.
    """

    projections: tuple[Array, ...]
    correlation: Array
    band_draws: int = field(default_factory=lambda: TUNING.band_draws)

    @classmethod
    def of(cls, sources: Sequence[ErrorSource]) -> Self:
        """Estimate the correlation between the fits from their influence values.

        To save space, each fit's t-ratios are summarised by their first few principal components.
        Only the correlations of those components are kept.
        """
        rough_component_total = TUNING.most_family_axes
        components_per_fit = rough_component_total // len(sources) + 1
        projections = []
        terms = []
        first_component = 0
        for source in sources:
            projection = _leading_components(source.directions, components_per_fit)
            projections.append(projection)
            # These are the positions of this fit's components among those of all the fits.
            positions = slice(first_component, first_component + projection.shape[1])
            first_component = positions.stop
            # A fit may have several sets of coefficients, such as one for each fold. Each matrix
            # turns the rows' influence on one set into their influence on the fit's components.
            matrices = _coefficients_to_components(source, projection)
            for influence, matrix in zip(source.influences, matrices, strict=True):
                terms.append((influence, matrix, positions))
        # Each component has a variance of 1, so their covariance matrix is their correlation
        # matrix.
        return cls(projections=tuple(projections), correlation=joint_covariance(terms))

    def largest_ratios(self, members: Sequence[Estimates]) -> Array:
        """Simulate the fits' errors jointly, and return each fit's largest t-ratio in each draw.

        `members` holds each fit's estimates. The t-ratios are in absolute value, and the result has
        the shape (fits, draws).
        """
        rng = np.random.default_rng(members[0].seed)
        # Only a few principal components of each fit's errors are correlated with other fits. Draw
        # those components first, for all the fits at once.
        independent = rng.normal(size=(len(self.correlation), self.band_draws))
        principal_components = symmetric_root(self.correlation) @ independent
        component_counts = [projection.shape[1] for projection in self.projections]
        by_fit = np.split(principal_components, np.cumsum(component_counts)[:-1])

        largest = []
        for member, projection, correlated in zip(members, self.projections, by_fit, strict=True):
            normals = rng.normal(size=(len(projection), self.band_draws))
            # The principal components of these normals are `projection.T @ normals`. They are
            # replaced by the correlated draws, and the rest of the normals is left as it is.
            normals += projection @ (correlated - projection.T @ normals)
            largest.append(largest_ratios_of_one_fit(member.directions(), normals))
        return np.array(largest)


def _leading_components(directions: Array, most_components: int) -> Array:
    """Find the first principal components of a fit's simulated t-ratios.

    The t-ratios are `directions` (m, D) times D independent standard normals. Each column of the
    result (D, K) holds the weights of those normals in one component. K is at most
    `most_components`.
    """
    # `orth` returns the left singular vectors, the most important first. It drops any whose
    # singular value is below the share `rcond` of the largest.
    singular_vectors = linalg.orth(directions.T, rcond=NEGLIGIBLE_AXIS)
    return singular_vectors[:, :most_components]


def _coefficients_to_components(source: ErrorSource, projection: Array) -> list[Array]:
    """Find the matrices that turn errors in a fit's coefficients into components of its t-ratios.

    The result has one matrix (coefficients, K) for each set of coefficients, that is, for each of
    `source.influences`. Most fits have one set. A curve that is fitted separately to each fold has
    a set for each fold.

    With `root` for the square root of one set's covariance, that set's matrix is

        inverse(root) @ (the set's rows of `projection`).

    The first factor turns the coefficients' errors into independent standard normals.

    projection (D, K): turns those normals into the K leading principal components of the fit's
        t-ratios. D is the number of coefficients in all the sets together.
    """
    matrices = []
    first_normal = 0
    for influence in source.influences:
        # The root must be the symmetric one, which the fit itself uses to simulate its errors.
        root = symmetric_root(covariance(influence))
        inverse_root = np.linalg.pinv(root, COVARIANCE_ROOT_RANK, hermitian=True)
        # Each set of coefficients takes the next slice of the D normals.
        normals_of_set = slice(first_normal, first_normal + len(root))
        first_normal = normals_of_set.stop
        matrices.append(inverse_root @ projection[normals_of_set])
    return matrices


def member_level(
    members: Sequence[Estimates], dependence: Dependence | None, level: float
) -> float:
    """Find the confidence level for each fit's band, so that all hold jointly at `level`.

    The result is never above Šidák's level, which is `level` ** (1 / number of fits). Šidák's is
    valid under any correlation, and is used when `dependence` is None.
    """
    check_level(level)
    sidak_level = level ** (1 / len(members))
    if dependence is None:
        return sidak_level
    # For each fit and draw, find the share of draws in which the fit's largest t-ratio is smaller.
    # That share is the least confidence level at which the fit's band holds in the draw. All the
    # bands hold at the greatest of the fits' levels.
    covering_levels = [
        np.searchsorted(np.sort(largest), largest) / len(largest)
        for largest in dependence.largest_ratios(members)
    ]
    simulated_level = np.quantile(np.max(covering_levels, axis=0), level)
    return float(np.clip(simulated_level, level, sidak_level))
