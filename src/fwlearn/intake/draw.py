"""Draw a random subsample of limited size, which does not depend on the table's partitions."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.parts import Parts
from fwlearn.core.rows import POSITION, TARGET, Rows


@dataclass(frozen=True)
class Draw:
    """A draw is a random subsample of the rows, which is the same however the table is partitioned.

    Whether a row is taken is decided by a hash of the seed and the row's position in the table.

    The study and any target table are sampled separately, so that neither crowds out the other.

    probabilities: the probability that a row of the study is drawn, and that one of the target is.
    seed: the seed of the draw.
    """

    probabilities: Array
    seed: int

    @classmethod
    def of(cls, bound: float, rows: int, target_row_count: int, seed: int) -> Self:
        """Plan to draw about `bound` rows of the study, and as many of any target table.

        rows: the number of rows in both tables together.
        target_row_count: the number of rows in the target table.
        """
        sizes = np.maximum([rows - target_row_count, target_row_count], 1)
        return cls(probabilities=np.minimum(bound / sizes, 1), seed=seed)

    @property
    def takes_all(self) -> bool:
        """Say whether every row is drawn."""
        return bool(self.probabilities.min() == 1)

    def includes(self, rows: Rows) -> Array:
        """Return a mask of the rows that are drawn."""
        return uniform_hash(rows[POSITION], self.seed) < self._probability(rows)

    def __call__(self, rows: Rows) -> Rows:
        """Return the rows that are drawn, and reweight any that belong to a target table.

        The target then keeps its weight relative to the study, though the two are sampled at
        different rates.
        """
        drawn = rows.take(self.includes(rows))
        if TARGET not in rows.values:
            return drawn
        # The first probability is the study's, so the study's own weights do not change.
        weight = drawn.weight * self.probabilities[0] / self._probability(drawn)
        return replace(drawn, weight=weight)

    def gathered(self, parts: Parts[Rows]) -> Rows:
        """Draw from every partition, and join the drawn rows into one `Rows` in memory."""
        return Rows.join(parts.map(self).gather())

    def _probability(self, rows: Rows) -> Array:
        """Return each row's probability of being drawn, as one number if there is no target."""
        if TARGET not in rows.values:
            return self.probabilities[0]
        return self.probabilities[rows[TARGET].astype(int)]
