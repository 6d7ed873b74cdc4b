"""The correlation between fits to the same rows, for a band that holds over them all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from fwlearn.core.arrays import Array, symmetric_root
from fwlearn.inference.bands import DRAWS, largest_ratios
from fwlearn.inference.design import HasInfluence, covariance, joint_covariance
from fwlearn.inference.estimates import Estimates, check_level

MOST_AXES = 200  # of all the fits together; a bound on the size of a saved family


@dataclass(frozen=True)
class Source:
    """One fit's estimates: the influence on their coefficients, and their usual directions (m, D)
    among the standard normals that the symmetric root of each influence's covariance takes."""

    influences: Sequence[HasInfluence]
    directions: Array


@dataclass(frozen=True)
class Dependence:
    """axes: for each fit (D, K), the principal axes of its directions.  correlation: of the errors
    along all those axes. Errors along any other axis count as independent, which widens a band."""

    axes: tuple[Array, ...]
    correlation: Array

    @classmethod
    def of(cls, sources: Sequence[Source]) -> Self:
        axes, terms, stop = [], [], 0
        for source in sources:
            own = linalg.orth(source.directions.T, 1e-3)[:, : MOST_AXES // len(sources) + 1]
            place, start = slice(stop, stop := stop + own.shape[1]), 0
            for influence in source.influences:
                root = symmetric_root(covariance(influence))
                rows = own[start : (start := start + len(root))]
                terms.append((influence, np.linalg.pinv(root, 1e-7, True) @ rows, place))
            axes.append(own)
        return cls(tuple(axes), joint_covariance(terms))

    def largest(self, members: Sequence[Estimates]) -> Array:
        """(fits, draws): each fit's largest t-ratio, drawn jointly."""
        rng, largest = np.random.default_rng(members[0].seed), []
        shared = symmetric_root(self.correlation) @ rng.normal(size=(len(self.correlation), DRAWS))
        edges = np.cumsum([axes.shape[1] for axes in self.axes])[:-1]
        for member, axes, own in zip(members, self.axes, np.split(shared, edges), strict=True):
            normals = rng.normal(size=(len(axes), DRAWS))
            normals += axes @ (own - axes.T @ normals)
            largest.append(largest_ratios(member.directions(), normals))
        return np.array(largest)


def member_level(
    members: Sequence[Estimates], dependence: Dependence | None, level: float
) -> float:
    """The level of each member's own band at which they all hold at once with probability `level`.

    It is never above Šidák's, which holds for any correlation and serves where that is unknown.
    """
    check_level(level)
    sidak = level ** (1 / len(members))
    if dependence is None:
        return sidak
    ranks = [np.searchsorted(np.sort(own), own) / DRAWS for own in dependence.largest(members)]
    return float(np.clip(np.quantile(np.max(ranks, axis=0), level), level, sidak))
