"""Draw a bounded number of rows, the same ones however the table is partitioned."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.parts import Parts
from fwlearn.core.rows import POSITION, TARGET, Rows


@dataclass(frozen=True)
class Draw:
    """The study and any target are drawn from apart, so that neither crowds out the other.

    shares: the chance that a row of the study is drawn, and that a row of the target is.
    """

    shares: Array
    seed: int

    @classmethod
    def of(cls, bound: float, rows: int, in_target: int, seed: int) -> Self:
        sizes = np.maximum([rows - in_target, in_target], 1)
        return cls(np.minimum(bound / sizes, 1), seed)

    @property
    def takes_all(self) -> bool:
        return bool(self.shares.min() == 1)

    def includes(self, rows: Rows) -> Array:
        return uniform_hash(rows[POSITION], self.seed) < self._chance(rows)

    def __call__(self, rows: Rows) -> Rows:
        """Give the rows that are drawn, with the target's weighted to keep their share."""
        drawn = rows.take(self.includes(rows))
        if TARGET not in rows.values:
            return drawn
        return replace(drawn, weight=drawn.weight * self.shares[0] / self._chance(drawn))

    def gathered(self, parts: Parts[Rows]) -> Rows:
        return Rows.join(parts.map(self).gather())

    def _chance(self, rows: Rows) -> Array:
        return self.shares[rows[TARGET].astype(int) if TARGET in rows.values else 0]
