"""Whose outcomes an estimand infers from others', which is where a hidden confounder gets in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows, observed
from fwlearn.core.rowwise import Rowwise
from fwlearn.core.score import BiasScale
from fwlearn.nuisances.probabilities import counted_in, tilt_of


@dataclass(frozen=True)
class Inferred(Rowwise):
    """One arm's part in a bound on the odds.

    sign: with which the arm's mean counts.
    share (n,): how much of the target population, at these covariates, is not in the arm.
    counted (n,): the same from the row's own assignment, with errors of second order.
    """

    sign: float
    share: Array
    counted: Array


@dataclass(frozen=True)
class Confounding:
    """How an estimand that assumes none is open to it. It holds no model and no rows.

    arm: the role that is assigned; None if that is whether the outcome is seen.
    no_odds: why there are no bounds on the odds, if there are none.
    """

    arm: str | None
    population: str = "all"
    by_design: bool = False
    no_odds: str = ""

    def assigned(self, rows: Rows) -> list[Array]:
        return [observed(rows)] if self.arm is None else [rows[self.arm] == k for k in (0, 1)]

    def probabilities(self, rows: Rows) -> list[Array]:
        return [rows[key] for key in ("control_propensity", "propensity")[self.arm is None :]]

    def tilt(self, probabilities: Sequence[Array]) -> Array | float:
        return 1.0 if self.arm is None else tilt_of(self.population, *probabilities)

    def counted(self, rows: Rows) -> Array | float:
        return 1.0 if self.arm is None else counted_in(self.population, rows, self.arm)

    def bias_scale(self, rows: Rows, squared_residual: Array) -> BiasScale:
        probabilities = self.probabilities(rows)
        tilt, assigned = self.tilt(probabilities), self.assigned(rows)
        expected = tilt * np.sum(np.reciprocal(probabilities), axis=0)
        own = tilt * np.sum(np.divide(assigned, probabilities), axis=0)
        return BiasScale(
            squared_residual, 2 * self.counted(rows) * expected - own**2, tilt * expected
        )

    def inferred(self, rows: Rows) -> tuple[Inferred, ...]:
        probabilities, assigned = self.probabilities(rows), self.assigned(rows)
        tilt, counted, arms = self.tilt(probabilities), self.counted(rows), []
        for level, (probability, member) in enumerate(
            zip(probabilities, assigned, strict=True), self.arm is None
        ):
            if self.population in ("treated", "control"):
                other = np.full(len(rows), level != (self.population == "treated"))
                share, own = other * tilt, other * counted
            else:
                share = tilt * (1 - probability)
                own = counted * (1 - probability) - tilt * (member - probability)
            arms.append(Inferred(2.0 * level - 1, share, own))
        return tuple(arms)
