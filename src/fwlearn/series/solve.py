"""One basis, solved: the Forster-Warmuth formula and its exact leave-out predictions.

With G the Gram matrix and l(x) = phi(x)' G^-1 phi(x), Sherman-Morrison turns the paper's
formula into FW(x) = OLS(x) / (1 + l(x))^2, so one factorisation serves every x.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.runs import Runs
from fwlearn.series.features import Features

Weigh = Callable[[Array], Array]  # x -> a factor on each row's weight

RANK_TOLERANCE = 1e-13  # eigenvalues of the scaled Gram matrix below this share count as zero
REACH_TOLERANCE = 1e-5  # share of a design row that may lie in the null space
# Of a cluster: 1 + H + H^2, and then 1 + H, is (I - H)^-1 to one part in a million.
SLIGHT_LEVERAGE, SLIGHTER_LEVERAGE = 0.01, 0.001
TRIANGULAR_FROM = 32  # functions; smaller roots take no room to speak of
LAST_LEVERAGE = 1 - 1e-7  # beyond this, the other rows say nothing about a row
NO_PARENT = -1  # in place of a position, for a fit that is shrunk toward the centre


def unweighted(x: Array) -> Array:
    return np.ones(len(x))


@dataclass(frozen=True)
class Solved:
    """Least squares of y - center on one basis, in coordinates where G is the identity.

    root (J, J): design @ root is the whitened design.  null (J, k): what the data never saw.
    coef (J,): of y - center.  ones (J,): of the constant 1.
    local_weight (J, J): with sampling weights, u' local_weight u is the leverage of a further row
        with the whitened design u that weighs as much as the rows around it.
    """

    features: Features
    center: float
    scale: Array
    root: Array
    null: Array
    coef: Array
    ones: Array
    local_weight: Array | None = None

    @classmethod
    def of(cls, features: Features, center: float, gram: Array, moments: Array) -> Self:
        """`moments` (J, 2) holds the weighted sums of phi times y - center, and of phi."""
        scale = np.sqrt(np.maximum(np.diag(gram), 0))
        scale[scale == 0] = 1
        values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        spanned = values > RANK_TOLERANCE * values[-1]
        # The symmetric root is unique, so simulated bands do not depend on eigenvector signs.
        root = (
            (vectors[:, spanned] / np.sqrt(values[spanned]))
            @ vectors[:, spanned].T
            / scale[:, None]
        )
        if len(gram) >= TRIANGULAR_FROM and values[0] > 1e-9 * values[-1]:
            # Cholesky's is unique too, and takes half the room in a saved fit.
            factor = linalg.cholesky(gram / np.outer(scale, scale))
            root = linalg.solve_triangular(factor, np.eye(len(gram))) / scale[:, None]
            root = np.ascontiguousarray(root)
        coef, ones = (root.T @ moments).T
        return cls(features, center, scale, root, vectors[:, ~spanned], coef, ones)

    @property
    def size(self) -> int:
        return len(self.coef)

    def whiten(self, x: Array) -> Array:
        return self.features(x) @ self.root

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The whitened design, and l(x): infinite where phi(x) leaves the range of G."""
        design = self.features(x)
        lost = np.isnan(design[:, 0])
        design[lost] = 0
        if self.null.size:
            scaled = design / self.scale
            outside = np.linalg.norm(scaled @ self.null, axis=1)
            lost |= outside > REACH_TOLERANCE * np.linalg.norm(scaled, axis=1)
        whitened = design @ self.root
        weighed = whitened if self.local_weight is None else whitened @ self.local_weight
        return whitened, np.where(lost, np.inf, np.einsum("ij,ij->i", weighed, whitened))

    def predict(self, x: Array, weight: Array, shrink: bool, toward: Array | None = None) -> Array:
        """Evaluate least squares at x, or with `shrink` the Forster-Warmuth formula.

        The formula places an extra row at x, with this `weight`. That row's outcome is `toward`,
        or else the centre.
        """
        whitened, leverage = self.locate(x)
        least_squares = self.center + whitened @ self.coef
        if not shrink:
            return least_squares
        target = self.center if toward is None else toward
        return target + (least_squares - target) / (1 + weight * leverage) ** 2


def predict_each(
    fits: Sequence[Solved], parents: Sequence[int], x: Array, weight: Array, shrink: bool
) -> list[Array]:
    """Predict with each fit, shrunk toward its parent: an earlier fit, or NO_PARENT."""
    predictions: list[Array] = []
    for fit, parent in zip(fits, parents, strict=True):
        toward = None if parent == NO_PARENT else predictions[parent]
        predictions.append(fit.predict(x, weight, shrink, toward))
    return predictions


def whitened_each(fits: Sequence[Solved], x: Array) -> Iterator[Array]:
    """Each fit's whitened design. Columns that several of them have are worked out once."""
    uses = Counter(key for fit in fits for key, _ in fit.features.pieces())
    shared: dict[Any, Array] = {}
    for fit in fits:
        blocks = []
        for key, columns in fit.features.pieces():
            blocks.append(shared[key] if key in shared else columns(x))
            if uses[key] > 1:
                shared[key] = blocks[-1]
        yield (side_by_side(blocks) if blocks[1:] else blocks[0]) @ fit.root


def normal_equations(
    chunk: Chunk, rungs: Sequence[Features], center: float, weigh: Weigh
) -> list[tuple[Array, Array]]:
    """Surfaces share most of their columns, and then one Gram matrix of them all is cheaper."""
    root_weight = np.sqrt(chunk.weight * weigh(chunk.x))[:, None]
    targets = root_weight * np.column_stack([chunk.y - center, np.ones(len(chunk))])
    keys = [[key for key, _ in r.pieces()] for r in rungs]
    pieces = dict(p for r in rungs for p in r.pieces())
    blocks = {key: columns(chunk.x) * root_weight for key, columns in pieces.items()}
    edges = np.cumsum([0, *(block.shape[1] for block in blocks.values())])
    spans = dict(zip(blocks, map(np.arange, edges[:-1], edges[1:]), strict=True))
    places = [np.concatenate([spans[key] for key in own]) for own in keys]
    if edges[-1] ** 2 < sum(len(own) ** 2 for own in places):
        design = side_by_side(list(blocks.values()))
        gram, moments = design.T @ design, design.T @ targets
        return [(gram[np.ix_(own, own)], moments[own]) for own in places]
    designs = (
        side_by_side([blocks[key] for key in own]) if own[1:] else blocks[own[0]] for own in keys
    )
    return [(design.T @ design, design.T @ targets) for design in designs]


def solve(
    parts: Parts[Chunk], rungs: Sequence[Features], center: float, weigh: Weigh = unweighted
) -> list[Solved]:
    sums = total_by_block(parts, lambda block: normal_equations(block, rungs, center, weigh))
    return [Solved.of(rung, center, *pair) for rung, pair in zip(rungs, sums, strict=True)]


def weighted_center(parts: Parts[Chunk], weigh: Weigh, center: bool = True) -> tuple[float, float]:
    """Give the centre, which is the weighted mean of y or else zero, and the total weight."""

    def sums(block: Chunk) -> tuple[float, float]:
        weight = block.weight * weigh(block.x)
        return weight @ block.y, weight.sum()

    moment, total = total_by_block(parts, sums)
    return float(moment / total) if center and total else 0.0, float(total)


def leave_out(
    chunk: Chunk, whitened: Array, weight: Array, residuals: Array
) -> tuple[Array, Array]:
    """What least squares would leave of each target, refitted without the row's unit.

    For a unit with hat block H these residuals are (I - H)^-1 e, and the row's leverage among
    the other rows, times its weight, is diag (I - H)^-1 - 1. Returns those residuals (n, k) and
    1 / (1 + that leverage), which is 1 - h for a single row and 0 where no other row reaches.
    """
    if not chunk.clustered:
        kept = 1 - weight / chunk.counts * np.einsum("ij,ij->i", whitened, whitened)
        kept[kept < 1 - LAST_LEVERAGE] = 0
        return residuals / np.where(kept > 0, kept, 1)[:, None], kept

    root_weight = np.sqrt(weight)[:, None]
    whitened, deleted, kept = whitened * root_weight, residuals * root_weight, np.ones(len(chunk))
    runs, leverage = chunk.runs, np.einsum("ij,ij->i", whitened, whitened)
    together = chunk.by_unit(leverage)
    slight = together < SLIGHT_LEVERAGE
    if slight.any():
        quick = runs.repeated(slight)
        kept -= leverage * quick
        twice = np.flatnonzero(runs.repeated(slight & (together > SLIGHTER_LEVERAGE)))
        for column in deleted.T:
            term = _hat_times(whitened, runs, column * quick)
            column += term
            if len(twice):
                column[twice] += _hat_times(whitened[twice], Runs(chunk.unit[twice]), term[twice])
    for rows in runs.by_size(~slight):
        block, small = whitened[rows], rows.shape[1] <= whitened.shape[1]
        across = block.swapaxes(1, 2)
        # Invert whichever of I - BB' and I - B'B is smaller. The nudge keeps a unit that alone
        # supports some direction invertible; its rows are recognised below by their leverage.
        inner = block @ across if small else across @ block
        inverse = np.linalg.inv((1 + 1e-12) * np.eye(inner.shape[1]) - inner)
        if small:
            deleted[rows] = inverse @ deleted[rows]
            kept[rows] = 1 / np.einsum("cii->ci", inverse)
        else:
            reach = block @ inverse
            deleted[rows] += reach @ (across @ deleted[rows])
            kept[rows] = 1 / (1 + np.einsum("cij,cij->ci", reach, block))
    kept[kept < 1e-5] = 0
    return deleted / root_weight, kept


def _hat_times(whitened: Array, clusters: Runs, values: Array) -> Array:
    """Each cluster's hat block times its own values."""
    return np.einsum("ij,ij->i", whitened, clusters.repeated(clusters.sums(whitened, values)))


def left_out_predictions(
    chunk: Chunk,
    fit: Solved,
    whitened: Array,
    weight: Array,
    total: float | None,
    shrink: bool,
    toward: Array | None = None,
) -> tuple[Array, Array]:
    """Each row's prediction from a refit without its unit, and its least-squares residual there.

    `total` is the sum of all weights if the centre is a mean, which is then left out too.
    `toward` holds the left-out predictions of the fit's parent, if it has one.
    """
    y = chunk.y - fit.center
    residuals = np.column_stack([y - whitened @ fit.coef, 1 - whitened @ fit.ones])
    spans_constant = np.abs(residuals[:, 1]).max(initial=0) < 1e-9
    deleted, kept = leave_out(chunk, whitened, weight, residuals[:, : 2 - spans_constant])
    unspanned = 0.0 if spans_constant else deleted[:, 1]
    shift: Array | float = 0.0
    if total is not None:
        share = weight / chunk.counts
        moment, share = chunk.by_unit(share * y), chunk.by_unit(share)
        shift = -moment / np.maximum(total - share, 1e-12 * total)
        if chunk.clustered:
            shift = chunk.runs.repeated(np.asarray(shift))
    fitted = np.where(kept > 0, y - deleted[:, 0] - shift * (1 - unspanned), 0)
    prediction = fit.center + shift + fitted
    if shrink:
        target = fit.center + shift if toward is None else toward
        prediction = target + (prediction - target) * kept**2
    return prediction, np.where(kept > 0, deleted[:, 0], y)
