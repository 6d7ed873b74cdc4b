"""Judge whether a small arm should share its outcome model with the large one.

A shared model lends the small arm the large arm's slopes, even where it has no rows of its own.
Pseudo-outcomes cannot see whether that is right. So the small arm is also fitted apart, and its
own held-out outcomes weigh the two models (pseudo-Bayesian model averaging, Yao and colleagues
2018).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.core.training import Predictor
from fwlearn.learners.choose import learn
from fwlearn.nuisances.base import Fitted

SMALL_SHARE = 0.25  # judgement: of the other arm's rows, below which the shared model is mostly its
FEWEST_APART = 30  # judgement: with fewer rows, an arm can learn little more than its mean


@dataclass(frozen=True)
class SmallArm:
    """Blend the shared model of one arm with its own.

    name: of that arm's prediction.  target, arm, level: the outcome's key, the arm's, and its code.
    weight_apart: the weight of the arm's own model.
    """

    shared: Fitted
    apart: Predictor | None
    name: str
    target: str
    arm: str
    level: int
    weight_apart: float = 0.0

    @classmethod
    def of(cls, shared: Fitted, name: str, train: Rows, target: str, arm: str, level: int) -> Self:
        members = train.take(train[arm] == level)
        apart = learn(None, members.training(), members[target]) if len(members) > 1 else None
        return cls(shared, apart, f"{name}_{level}", target, arm, level)

    def __call__(self, rows: Rows) -> dict[str, Array]:
        means = dict(self.shared(rows))
        if self.apart is not None and self.weight_apart > 0:
            difference = self.apart(rows.x) - means[self.name]
            means[self.name] = means[self.name] + self.weight_apart * difference
        return means

    def _both(self, rows: Rows) -> Array:
        """Give the shared model's predictions and the arm's own, as two rows."""
        shared = self.shared(rows)[self.name]
        return np.array([shared, shared if self.apart is None else self.apart(rows.x)])

    def calibrated(self, pieces: list[tuple[Self, Rows]]) -> list[Fitted]:
        shared, apart = np.hstack([model._both(rows) for model, rows in pieces])
        rows = Rows.join([rows for _, rows in pieces])
        member = (rows[self.arm] == self.level) & ~np.isnan(rows[self.target])
        difference = apart - shared
        residual = np.where(member, rows[self.target] - (shared + apart) / 2, 0)
        gains = rows.training().unit_sums((rows.weight * difference * residual)[:, None])
        tested = (rows.weight * member) @ difference**2
        if not np.sum(gains**2) > 0:
            return [model for model, _ in pieces]
        # The noise is taken from the sandwich, so that clusters and weights count as they should.
        noise = np.sum(gains**2) / tested
        log_likelihood_ratio = gains.sum() / noise
        # The more of the two models' disagreement lies beyond the arm's own rows, the more sharing
        # is an untested assumption, and the more evidence it needs.
        prior_odds = rows.mean(difference**2) / (tested / (rows.weight @ member))
        weight = float(expit(log_likelihood_ratio + np.log(prior_odds)))
        return [replace(model, weight_apart=weight) for model, _ in pieces]


def small_arm_of(rows: Rows, target: str, arm: str) -> int | None:
    """Give the code of the arm that is small beside the other, if one is."""
    seen = ~np.isnan(rows[target])
    counts = [np.sum(seen & (rows[arm] == level)) for level in (0, 1)]
    is_small = FEWEST_APART <= min(counts) < SMALL_SHARE * max(counts)
    return int(np.argmin(counts)) if is_small and rows.x.size else None
