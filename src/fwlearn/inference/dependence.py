"""A band that holds over several fits to the same rows needs the correlation between them.

The band is a simultaneous confidence band. A fit's directions are the unit vectors that turn
independent standard normals into the t-ratios of its estimates.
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

    influences: the influence of the rows on each set of coefficients behind the estimates. A set's
        errors are the symmetric root of its covariance times some standard normals.
    directions (m, D): the directions (see `bands`) of the estimates that are usually shown, among
        the normals of all those sets.
    """

    influences: Sequence[HasInfluence]
    directions: Array


@dataclass(frozen=True)
class Dependence:
    """This holds the correlation between the errors of several fits.

    axes: for each fit, the K principal axes (D, K) of its directions.
    correlation: the correlation of the errors along all those axes. Errors along any other axis
        count as independent, which widens a band.
    band_draws: the number of draws from which the band's level is simulated.
    """

    axes: tuple[Array, ...]
    correlation: Array
    band_draws: int = field(default_factory=lambda: TUNING.band_draws)

    @classmethod
    def of(cls, sources: Sequence[ErrorSource]) -> Self:
        """Estimate the correlation between the fits from their influence values."""
        most_axes = TUNING.most_family_axes // len(sources) + 1
        all_axes = []
        terms = []
        first_column = 0
        for source in sources:
            axes = linalg.orth(source.directions.T, NEGLIGIBLE_AXIS)[:, :most_axes]
            all_axes.append(axes)
            columns = slice(first_column, first_column + axes.shape[1])
            first_column = columns.stop
            first_row = 0
            for influence in source.influences:
                root = symmetric_root(covariance(influence))
                inverse_root = np.linalg.pinv(root, COVARIANCE_ROOT_RANK, hermitian=True)
                rows = slice(first_row, first_row + len(root))
                first_row = rows.stop
                terms.append((influence, inverse_root @ axes[rows], columns))
        return cls(tuple(all_axes), joint_covariance(terms))

    def largest_ratios(self, members: Sequence[Estimates]) -> Array:
        """Simulate the fits' errors jointly, and return each fit's largest t-ratio in each draw.

        The t-ratios are in absolute value, and the result has the shape (fits, draws).
        """
        rng = np.random.default_rng(members[0].seed)
        independent = rng.normal(size=(len(self.correlation), self.band_draws))
        correlated = symmetric_root(self.correlation) @ independent
        edges = np.cumsum([axes.shape[1] for axes in self.axes])[:-1]
        by_fit = np.split(correlated, edges)

        largest = []
        for member, axes, along_axes in zip(members, self.axes, by_fit, strict=True):
            normals = rng.normal(size=(len(axes), self.band_draws))
            # Along the principal axes, the correlated draws take the place of the independent ones.
            normals += axes @ (along_axes - axes.T @ normals)
            largest.append(largest_ratios(member.directions(), normals))
        return np.array(largest)


def member_level(
    members: Sequence[Estimates], dependence: Dependence | None, level: float
) -> float:
    """Return the level that each fit's band needs, if all are to hold with probability `level`.

    It is never above Šidák's, which holds for any correlation and serves where that is unknown.
    """
    check_level(level)
    sidak_level = level ** (1 / len(members))
    if dependence is None:
        return sidak_level
    # A draw's rank among its fit's draws is the least level at which that fit's band holds in it.
    ranks = [
        np.searchsorted(np.sort(largest), largest) / len(largest)
        for largest in dependence.largest_ratios(members)
    ]
    simulated_level = np.quantile(np.max(ranks, axis=0), level)
    return float(np.clip(simulated_level, level, sidak_level))
