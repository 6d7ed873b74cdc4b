"""A nuisance given only by its conditional moment equation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwlearn.errors import DataError
from fwlearn.nuisance.bridges import Bridge
from fwlearn.nuisance.declared import Fitted, Nuisance
from fwlearn.nuisance.findings import Findings
from fwlearn.nuisance.moments import Equation, Side
from fwlearn.nuisance.numeric import Numeric
from fwlearn.nuisance.proxies import assess_moments
from fwlearn.nuisance.rows import Rows
from fwlearn.series.parts import Array


@dataclass(frozen=True)
class MomentSolution(Nuisance):
    """f(inputs, covariates) with E[g1 f + g2 | given, covariates] = 0. Both are keys of roles."""

    inputs: str
    given: str
    g1: Callable[[Rows], Array]
    g2: Callable[[Rows], Array]
    bridge: Bridge

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        if not self.g1(rows).any():
            raise DataError(f"g1 is zero in all {len(rows):,} rows, so {name} is not identified.")
        self.g2(rows)
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        covariates = Numeric.of(train.x, train.columns)
        keys = {k: Numeric.of(train[k], train.about[k]) for k in (self.inputs, self.given)}

        def side(rows: Rows, role: str) -> Side:
            key, context = keys[role](rows[role]), covariates(rows.x)
            return Side(np.column_stack([np.ones(len(rows)), key, context]), key, context)

        sides = side(train, self.inputs), side(train, self.given)
        equation = Equation(*sides, self.g1(train), self.g2(train))
        solution = self.bridge._solve(equation, train.training())
        return lambda rows: {
            name: solution(side(rows, self.inputs)),
            f"_moment {name}": np.full(len(rows), solution.moment_error),
        }

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        assess_moments(rows, findings)
