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
from fwlearn.inference.bands import largest_ratios
from fwlearn.inference.design import HasInfluence, covariance, joint_covariance
from fwlearn.inference.estimates import Estimates, check_level
from fwlearn.inference.tolerances import COVARIANCE_ROOT_RANK, NEGLIGIBLE_AXIS
from fwlearn.inference.tuning import TUNING


@dataclass(frozen=True)
class ErrorSource:
    """This holds one fit's influence values, from which its correlation with others is found.

    influences: the rows' influence values on the fit's coefficients. A fit may have several sets of
        coefficients, and there is an entry for each. A set's errors are simulated by multiplying
        independent standard normals by the symmetric square root of its covariance matrix.
    directions (m, D): a unit vector for each of the m estimates that the fit shows by default. Its
        dot product with D standard normals simulates that estimate's t-ratio. D is the number of
        normals that all the sets of coefficients use together.
    """

    influences: Sequence[HasInfluence]
    directions: Array


@dataclass(frozen=True)
class Dependence:
    """This holds the correlation between the errors of several fits.

    Each fit's errors are simulated from D independent standard normals. To save space, only K
    linear combinations of those normals are correlated with other fits. They are the principal
    components of the fit's t-ratios. The rest of the errors count as independent between fits,
    which widens a band.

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

        A fit's errors are simulated from a vector of independent standard normals. Only a few
        combinations of those are correlated with other fits: the principal components on which the
        fit's t-ratios depend most. Each column of `projections` is one such combination.
        """
        # The fits share a fixed total of principal components, which limits the size when saved.
        most_components = TUNING.most_family_axes // len(sources) + 1
        projections = []
        terms = []
        first_component = 0
        for source in sources:
            # `orth` returns the left singular vectors, the most important first, and drops the
            # negligible ones. These vectors define the principal components of the t-ratios.
            singular_vectors = linalg.orth(source.directions.T, rcond=NEGLIGIBLE_AXIS)
            projection = singular_vectors[:, :most_components]
            projections.append(projection)
            # These are the positions of this fit's components among those of all the fits.
            positions = slice(first_component, first_component + projection.shape[1])
            first_component = positions.stop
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
        # Only a few principal components of each fit's errors are correlated with other fits. They
        # are drawn first, and each fit's `projections` say which combinations of its normals they
        # are.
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
            largest.append(largest_ratios(member.directions(), normals))
        return np.array(largest)


def _coefficients_to_components(source: ErrorSource, projection: Array) -> list[Array]:
    """Find the matrices that turn errors in a fit's coefficients into its principal components.

    The fit's errors are simulated from D independent standard normals, and `projection` (D, K)
    turns those normals into K principal components. The fit may have several sets of coefficients,
    each simulated from its own slice of the normals. The result has a matrix (coefficients, K) for
    each set.
    """
    matrices = []
    first_normal = 0
    for influence in source.influences:
        # The set's errors are `root` times its normals, so the inverse recovers the normals.
        root = symmetric_root(covariance(influence))
        inverse_root = np.linalg.pinv(root, COVARIANCE_ROOT_RANK, hermitian=True)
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
    # A fit's band holds in a draw if its confidence level is at least the quantile at which that
    # draw's largest t-ratio lies. All the bands hold at the greatest of these quantiles.
    covering_levels = [
        np.searchsorted(np.sort(largest), largest) / len(largest)
        for largest in dependence.largest_ratios(members)
    ]
    simulated_level = np.quantile(np.max(covering_levels, axis=0), level)
    return float(np.clip(simulated_level, level, sidak_level))
