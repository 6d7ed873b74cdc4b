"""Fit one basis by least squares, and predict with the Forster-Warmuth formula.

Let phi(x) hold the J basis functions at x, and let G be their weighted Gram matrix. The leverage of
x is l(x) = phi(x)' G^-1 phi(x). By the Sherman-Morrison identity, the Forster-Warmuth prediction is
FW(x) = OLS(x) / (1 + l(x))^2, so one factorisation of G serves every x.

The formula shrinks least squares where the leverage is high. It shrinks toward the centre, which is
a constant that was subtracted from y, or toward a smaller fit, called the parent. The whitened
design is the design matrix, transformed so that G becomes the identity.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import linalg

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.series.features import Features
from fwlearn.series.tuning import TUNING

# Such a function maps x to a factor on each row's weight.
Weigh = Callable[[Array], Array]

# Eigenvalues of the scaled Gram matrix below this share of the largest count as zero.
RANK_TOLERANCE = 1e-13
# Cholesky's method is used only if every such eigenvalue is above this share of the largest.
_CHOLESKY_TOLERANCE = 1e-9
# A point can be estimated if at most this share of its design row lies in the null space. This is
# part of the saved format, since a loaded fit's predictions depend on it.
NULL_SPACE_TOLERANCE = 1e-5
# This stands in place of a parent's position, for a fit that is shrunk toward the centre.
NO_PARENT = -1


def unweighted(x: Array) -> Array:
    """Return 1 for each row of x, as the default for a function that rescales the rows' weights."""
    return np.ones(len(x))


@dataclass(frozen=True)
class Solved:
    """This is the least-squares fit of y - center on one basis of J functions.

    It is held in whitened coordinates, in which the Gram matrix G is the identity.

    features: the basis.
    center: the constant that was subtracted from y before the fit.
    scale (J,): each function's weighted norm over the rows.
    inverse_gram_root (J, J): a square root of G^-1, so that design @ inverse_gram_root is the
        whitened design.
    null_space (J, k): a basis for the null space of G, after each function is divided by its
        `scale`. The data cannot estimate these combinations of the coefficients.
    coef (J,): the coefficients from regressing y - center on the whitened design.
    constant_coef (J,): the coefficients from regressing a column of ones on the whitened design.
    local_weight (J, J): a matrix M that adapts the leverage to sampling weights, or None. At a
        point whose whitened design is u, the leverage is then u'Mu in place of u'u. That is the
        leverage of a new row whose sampling weight is like those of the rows around it.
    """

    features: Features
    center: float
    scale: Array
    inverse_gram_root: Array
    null_space: Array
    coef: Array
    constant_coef: Array
    local_weight: Array | None = None

    @classmethod
    def of(cls, features: Features, center: float, gram: Array, moments: Array) -> Self:
        """Build the fit by solving the normal equations.

        features: the basis. Let phi be the vector of its J functions at a row of weight w.
        center: the constant that is subtracted from y.
        gram (J, J): the sum over rows of w * phi phi'.
        moments (J, 2): the sum over rows of w * phi * (y - center), and beside it that of w * phi.
        """
        scale = np.sqrt(np.maximum(np.diag(gram), 0))
        scale[scale == 0] = 1
        scaled_gram = gram / np.outer(scale, scale)
        eigenvalues, eigenvectors = np.linalg.eigh(scaled_gram)
        spanned = eigenvalues > RANK_TOLERANCE * eigenvalues[-1]
        # Find a root of the inverse Gram matrix, so that root @ root.T is that inverse. Bands are
        # simulated by multiplying normal draws by the root. So use the triangular or the symmetric
        # root, which do not depend on the eigenvectors' arbitrary signs.
        fewest_functions_for_cholesky = TUNING.triangular_from_functions
        is_well_conditioned = eigenvalues[0] > _CHOLESKY_TOLERANCE * eigenvalues[-1]
        if len(gram) >= fewest_functions_for_cholesky and is_well_conditioned:
            # A triangular root takes half the room in a saved fit.
            factor = linalg.cholesky(scaled_gram)
            triangular_root = linalg.solve_triangular(factor, np.eye(len(gram)))
            root = np.ascontiguousarray(triangular_root / scale[:, None])
        else:
            directions = eigenvectors[:, spanned]
            symmetric_root = (directions / np.sqrt(eigenvalues[spanned])) @ directions.T
            root = symmetric_root / scale[:, None]
        # The design times the root has the identity as its Gram matrix. So the coefficients on it
        # are just its cross-products with the two regression targets, y - center and 1.
        coef, coef_of_ones = (root.T @ moments).T
        return cls(
            features=features,
            center=center,
            scale=scale,
            inverse_gram_root=root,
            null_space=eigenvectors[:, ~spanned],
            coef=coef,
            constant_coef=coef_of_ones,
        )

    @property
    def size(self) -> int:
        """Return the number of basis functions."""
        return len(self.coef)

    def orthonormal_design(self, x: Array) -> Array:
        """Return the design at x, in coordinates in which the fit's Gram matrix is the identity."""
        return self.features(x) @ self.inverse_gram_root

    def orthonormal_design_and_leverage(self, x: Array) -> tuple[Array, Array]:
        """Return the orthonormal (whitened) design at x, and the leverage of each point.

        The design is transformed so that the fit's Gram matrix is the identity. The leverage is
        infinite at a point whose value the data cannot estimate. That happens if the point's
        combination of categorical levels was never seen. It also happens if the point's row of the
        design lies outside the column space of the Gram matrix.
        """
        design = self.features(x)
        # The basis marks a group that was never seen by a NaN in its first column.
        inestimable = np.isnan(design[:, 0])
        design[inestimable] = 0
        if self.null_space.size:
            scaled = design / self.scale
            length_in_null_space = np.linalg.norm(scaled @ self.null_space, axis=1)
            inestimable |= length_in_null_space > NULL_SPACE_TOLERANCE * np.linalg.norm(
                scaled, axis=1
            )
        whitened_design = design @ self.inverse_gram_root
        # The leverage is u'u at a point whose whitened design is u. With sampling weights it is
        # u'Mu, where M is `local_weight`.
        weighted = (
            whitened_design if self.local_weight is None else whitened_design @ self.local_weight
        )
        leverage = np.einsum("ij,ij->i", weighted, whitened_design)
        return whitened_design, np.where(inestimable, np.inf, leverage)

    def predict(self, x: Array, weight: Array, shrink: bool, toward: Array | None = None) -> Array:
        """Predict at x by least squares or, with `shrink`, by the Forster-Warmuth formula.

        The formula pulls the prediction toward a target, which is `toward` if that is given and
        otherwise the centre. The distance from the target is divided by (1 + weight * leverage)^2,
        where `weight` is the weight that a new row at x would have.
        """
        design, leverage = self.orthonormal_design_and_leverage(x)
        least_squares = self.center + design @ self.coef
        if not shrink:
            return least_squares
        target = self.center if toward is None else toward
        return target + (least_squares - target) / (1 + weight * leverage) ** 2


def predict_each(
    fits: Sequence[Solved], parents: Sequence[int], x: Array, weight: Array, shrink: bool
) -> list[Array]:
    """Predict at x with each fit, shrinking each toward the prediction of a smaller fit.

    For each fit, `parents` gives the position of that smaller fit, which must come before it in the
    list. NO_PARENT means that the fit is shrunk toward its centre. `weight` is the weight that a
    new row at each point would have. If `shrink` is false, these are plain least-squares
    predictions.
    """
    predictions: list[Array] = []
    for fit, parent in zip(fits, parents, strict=True):
        toward = None if parent == NO_PARENT else predictions[parent]
        predictions.append(fit.predict(x, weight, shrink, toward))
    return predictions


def whitened_designs(fits: Sequence[Solved], x: Array) -> Iterator[Array]:
    """Yield each fit's design at x, in coordinates in which its Gram matrix is the identity.

    Bases often have some columns in common, and those are worked out only once.
    """
    fits_using = Counter(key for fit in fits for key, _ in fit.features.pieces())
    shared: dict[Any, Array] = {}
    for fit in fits:
        column_blocks = []
        for key, evaluate in fit.features.pieces():
            column_blocks.append(shared[key] if key in shared else evaluate(x))
            if fits_using[key] > 1:
                shared[key] = column_blocks[-1]
        yield _joined(column_blocks) @ fit.inverse_gram_root


def _joined(blocks: list[Array]) -> Array:
    """Put blocks of columns side by side. A single block is not copied."""
    return side_by_side(blocks) if len(blocks) > 1 else blocks[0]


def normal_equations(
    chunk: Chunk, rungs: Sequence[Features], center: float, weigh: Weigh
) -> list[tuple[Array, Array]]:
    """Compute one chunk of rows' contribution to the normal equations of each basis.

    `rungs` lists the bases, and `weigh` gives a factor on each row's weight. A basis of J functions
    gets a pair: its weighted Gram matrix (J, J), and its cross-products (J, 2) with two regression
    targets. The first target is y - center. The second is a column of ones. Leaving out a row
    shifts the centre, which is a mean of y, and the fit of the ones shows how that shift moves a
    prediction.
    """
    root_weight = np.sqrt(chunk.weight * weigh(chunk.x))[:, None]
    targets = root_weight * np.column_stack([chunk.y - center, np.ones(len(chunk))])
    # A term is a set of a design's columns that several bases may share, such as the spline in age.
    # `pieces()` lists a basis's terms, each as a key and a function of x. Evaluate each term once.
    keys_by_rung = [[key for key, _ in rung.pieces()] for rung in rungs]
    distinct_terms = dict(term for rung in rungs for term in rung.pieces())
    weighted_terms = {
        key: evaluate(chunk.x) * root_weight for key, evaluate in distinct_terms.items()
    }

    # If the bases share most of their columns, it is cheaper to cut their Gram matrices out of a
    # joint one than to compute each separately.
    widths = {key: term.shape[1] for key, term in weighted_terms.items()}
    columns_by_rung = _columns_in_joint_design(keys_by_rung, widths)
    joint_cost = sum(widths.values()) ** 2
    separate_cost = sum(len(columns) ** 2 for columns in columns_by_rung)
    if joint_cost < separate_cost:
        design = side_by_side(list(weighted_terms.values()))
        gram = design.T @ design
        moments = design.T @ targets
        return [(gram[np.ix_(columns, columns)], moments[columns]) for columns in columns_by_rung]
    designs = (_joined([weighted_terms[key] for key in keys]) for keys in keys_by_rung)
    return [(design.T @ design, design.T @ targets) for design in designs]


def _columns_in_joint_design(keys_by_rung: list[list[Any]], widths: dict[Any, int]) -> list[Array]:
    """List the positions of each basis's columns, in a design with all the terms side by side.

    A term is a set of columns that several bases may share, such as the spline in age.

    keys_by_rung: for each basis, the keys of its terms.
    widths: each term's number of columns, by its key, in the order of the joint design.
    """
    columns_of_term = {}
    start = 0
    for key, width in widths.items():
        columns_of_term[key] = np.arange(start, start + width)
        start += width
    return [np.concatenate([columns_of_term[key] for key in keys]) for keys in keys_by_rung]


def solve(
    parts: Parts[Chunk], rungs: Sequence[Features], center: float, weigh: Weigh = unweighted
) -> list[Solved]:
    """Fit y - center on each basis by weighted least squares, in one pass over the rows."""
    sums = total_by_batch(parts, lambda batch: normal_equations(batch, rungs, center, weigh))
    return [
        Solved.of(rung, center, gram, moments)
        for rung, (gram, moments) in zip(rungs, sums, strict=True)
    ]


def weighted_center(parts: Parts[Chunk], weigh: Weigh, center: bool = True) -> tuple[float, float]:
    """Return the weighted mean of y, or zero if `center` is false, and the total weight.

    `weigh` maps x to a factor, such as an inverse variance, that multiplies each row's weight.
    """

    def sums(batch: Chunk) -> tuple[float, float]:
        weight = batch.weight * weigh(batch.x)
        return weight @ batch.y, weight.sum()

    weighted_sum, total_weight = total_by_batch(parts, sums)
    if center and total_weight:
        return float(weighted_sum / total_weight), float(total_weight)
    return 0.0, float(total_weight)
