"""Fitted values that divide, and the level below which they are not believed.

One rule serves probabilities, first stages, densities and means under a link. Held-out rows are
sorted by their fitted value, and the level is the lowest value of the isotonic regression of what
was seen on that (van der Laan, Lin, Carone and Luedtke 2025). It is set by the rows at the low
end, so it falls to the true least value as they grow in number.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows

# Of a divisor's mean: the level without safeguards, where to reach it is an error.
NEGLIGIBLE = 1e-12
LEAST_T = 2.0  # the lowest rows must have a mean this many errors above 0: four events
HIGHEST_LEVEL = 0.5  # of the mean, so that a model with nothing to learn is left alone

Divisor = tuple[Array, Array]  # its fitted values, and what they are the mean of (NaN if unseen)


@dataclass(frozen=True)
class Truncated:
    """A fitted nuisance whose `predict` keeps each of its `divisors` above its level."""

    divisors: Callable[[Rows], list[Divisor]]
    predict: Callable[[Rows, Array], Mapping[str, Array]]
    levels: Array

    def __call__(self, rows: Rows) -> Mapping[str, Array]:
        return self.predict(rows, self.levels)

    def raised_to(self, levels: Array) -> Self:
        return replace(self, levels=np.maximum(self.levels, levels))


def pooled_levels(folds: Iterable[tuple[Truncated, Rows]], repeats: int) -> Array:
    """From each fold's model and its held-out rows, which come once in each of the `repeats`."""
    tables = [[(*own, r.weight, r.unit) for own in model.divisors(r)] for model, r in folds]
    each: Array = np.concatenate(tables, axis=2)
    return np.array([truncation_level(f, seen, w, u, repeats) for f, seen, w, u in each])


def truncation_level(
    fitted: Array, seen: Array, weight: Array, unit: Array, repeats: int = 1
) -> float:
    """The least mean of `seen` among the rows with the lowest fitted values. Those below the first
    row with anything seen say that nothing is there, and are passed over."""
    fitted, seen, weight, unit = (v[~np.isnan(seen)] for v in (fitted, seen, weight, unit))
    place, terms = np.unique(fitted, return_inverse=True)[1], weight * seen
    mass, total, squares = (np.bincount(place, v) for v in (weight, terms, terms**2))
    if not total.sum() > 0:
        return 0.0
    highest, first = HIGHEST_LEVEL * total.sum() / mass.sum(), np.argmax(squares > 0)
    # Where clusters were assigned whole, each is one event, as a row's repeats are.
    _, example, cluster = np.unique(unit, return_index=True, return_inverse=True)
    whole, together = np.all(seen == seen[example][cluster]), np.bincount(cluster, terms)
    squares *= together @ together / squares.sum() if whole else repeats
    sums = np.cumsum([mass[first:], total[first:], squares[first:]], axis=1)
    # Tied rows come in gradually, or one missing event would bring in a whole further group.
    k = np.argmax(_is_clear(sums))
    if k:
        parts = np.outer(sums[:, k] - sums[:, k - 1], np.geomspace(1e-6, 1, 200))
        sums = np.hstack([sums[:, [k - 1]] + parts, sums])
    clear = _is_clear(sums)
    return float(np.min(sums[1, clear] / sums[0, clear], initial=highest))


def _is_clear(sums: Array) -> Array:
    return sums[1] > (LEAST_T - 1e-9) * np.sqrt(sums[2])
