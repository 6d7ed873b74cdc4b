"""The two bridges of a shadow variable W, for an outcome that is missing not at random."""

from dataclasses import dataclass, field

import numpy as np

from fwlearn.nuisance.bridges import Bridge, KernelBridge
from fwlearn.nuisance.declared import Fitted, Nuisance
from fwlearn.nuisance.findings import Findings
from fwlearn.nuisance.moments import Equation, Side
from fwlearn.nuisance.numeric import Numeric
from fwlearn.nuisance.proxies import Partialled, assess_moments, assess_proxies
from fwlearn.nuisance.rows import Rows
from fwlearn.series.parts import Array


def observed(rows: Rows) -> Array:
    return ~np.isnan(rows["y"])


@dataclass(frozen=True)
class ShadowBridges(Nuisance):
    """outcome_bridge, eta(W, X), and response_weight, 1 / P(observed | Y, X) where Y is seen.

    Both start from what missing at random would give, and the solver finds what W adds.
    """

    bridge: Bridge = field(default_factory=KernelBridge)
    stage = 1  # it starts from the chance of response given the covariates

    def fit(self, name: str, train: Rows) -> Fitted:
        seen, plain = train.take(observed(train)), self.bridge._plain
        covariates = Numeric.of(train.x, train.columns)
        y, w = (Partialled.of(seen, k, seen.training(), plain, focus=False) for k in ("y", "w"))

        def side(rows: Rows, proxy: Partialled) -> Side:
            key, context = proxy(rows, rows.x), covariates(rows.x)
            linear = [np.ones(len(rows)), key, *([context] if plain else [])]
            return Side(np.column_stack(linear), key, context)

        def odds(rows: Rows) -> Array:
            return observed(rows) * (1.0 if plain else 1 / rows["response"] - 1)

        # E[eta(W, X) - Y | Y, X, observed] = 0, in the units of the partialled outcome.
        outcome = side(seen, y)
        equation = Equation(side(seen, w), outcome, np.ones(len(seen)), -outcome.key[:, 0])
        eta = self.bridge._solve(equation, seen.training())
        # E[R (1 / e(Y, X) - 1) - (1 - R) | W, X] = 0.
        equation = Equation(side(train, y), side(train, w), odds(train), observed(train) - 1.0)
        tilt = self.bridge._solve(equation, train.training()) if equation.g1.any() else None

        def predict(rows: Rows) -> dict[str, Array]:
            standard = y.means[0](rows.x) + y.scale[0] * eta(side(rows, w))
            extra = odds(rows) * tilt(side(rows, y)) if tilt else 0.0
            return {
                "outcome_bridge": y.numeric.center[0] + y.numeric.scale[0] * standard,
                "response_weight": observed(rows) + extra,
                **y.for_diagnosis(rows, rows.x),
                **w.for_diagnosis(rows, rows.x),
                "_moment outcome_bridge": np.full(len(rows), eta.moment_error),
                "_moment response_weight": np.full(len(rows), tilt.moment_error if tilt else 0),
            }

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        seen = rows.take(observed(rows))
        findings.held_out_fit("outcome_bridge", seen["y"], seen["outcome_bridge"], seen.weight)
        assess_proxies(seen, ("w", "y"), seen.x[:, :0], findings, "shadow variable")
        assess_moments(rows, findings)
