"""How much information lies near a point, when rows have sampling weights or clusters.

heft: The formula's extra row must weigh as much as the rows around it. With the overall mean
weight it would swamp an oversampled group, whose weights are small. For a whitened design row u,
u' heft u is the leverage at that local weight: one over the effective size, within a group.

crowding: The sum of the squares of the clusters' Gram matrices. For a group that m equal clusters
make up, it is 1 / m in that group's direction, which gives the degrees of freedom.
"""

from dataclasses import replace

import numpy as np

from fwlearn.series.parts import Array, Chunk, Parts, total_by_block
from fwlearn.series.smooth import Smooth


def allow_for_design(
    parts: Parts[Chunk], smooth: Smooth, weighted: bool, clustered: bool
) -> Smooth:
    if not (weighted or clustered):
        return smooth

    def sums(block: Chunk) -> list[tuple[Array, Array]]:
        root, found = np.sqrt(block.weight * smooth.precision(block.x))[:, None], []
        for fit, chosen in zip(smooth.fits, smooth.chosen + smooth.wider, strict=True):
            # A fit to half of the rows (the split rule) is here summed over all of them.
            white = fit.whiten(block.x) * root * (1 if chosen else 0.5**0.5)
            found.append(((white.T * block.weight) @ white, _crowding(block, white)))
        return found

    fits = [
        replace(fit, heft=heft if weighted else None, crowding=crowding if clustered else None)
        for fit, (heft, crowding) in zip(smooth.fits, total_by_block(parts, sums), strict=True)
    ]
    return replace(smooth, fits=tuple(fits))


def _crowding(chunk: Chunk, white: Array) -> Array:
    total = np.zeros((white.shape[1], white.shape[1]))
    for rows in chunk.clusters_by_size() if chunk.clustered else ():
        block, across = white[rows], white[rows].swapaxes(1, 2)
        small = rows.shape[1] <= len(total)
        twice = (block @ across) @ block if small else block @ (across @ block)
        total += block.reshape(-1, len(total)).T @ twice.reshape(-1, len(total))
    return total
