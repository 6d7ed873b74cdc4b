"""The two bridges of a shadow variable W, for an outcome that is missing not at random."""

from dataclasses import dataclass, field, replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.numeric import Numeric
from fwlearn.core.rows import Rows, observed
from fwlearn.errors import DataError
from fwlearn.learners.bridges.moments import Arguments, Equation
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge
from fwlearn.learners.bridges.varying import solve_bridge
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.moment_error import assess_moments, moment_outputs
from fwlearn.nuisances.proxies import Partialled, modifier_columns
from fwlearn.nuisances.proxy_scale import on_proxy_scales
from fwlearn.nuisances.proxy_strength import assess_proxies


@dataclass(frozen=True)
class ShadowBridges(Nuisance):
    """outcome_bridge, eta(W, X), and response_weight, 1 / P(observed | Y, X) where Y is seen.

    Both start from what missing at random would give, and the solver finds what W adds.
    """

    bridge: Bridge = field(default_factory=KernelBridge)

    @property
    def traits(self) -> Traits:
        return replace(super().traits, stage=1)  # it starts from the chance of response

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        if observed(rows).all():
            raise DataError(
                f"{rows.name('y')!r} has no gaps in {len(rows):,} rows: nothing is missing, so "
                "there is no non-response to correct. Use Mean, or turn a missing-value code into "
                "gaps."
            )
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        if self.bridge._plain:
            return self._solve(train)
        return on_proxy_scales(self._solve, train, ("w",), train["y"][:, None])

    def _solve(self, train: Rows) -> Fitted:
        responders, plain = train.take(observed(train)), self.bridge._plain
        covariates = Numeric.of(train.x, train.columns)
        y, w = (
            Partialled.of(responders, k, responders.training(), plain, focus=False)
            for k in ("y", "w")
        )

        def side(rows: Rows, proxy: Partialled) -> Arguments:
            key, context = proxy(rows, rows.x), covariates(rows.x)
            linear = [np.ones(len(rows)), key, *([context] if plain else [])]
            return Arguments(np.column_stack(linear), key, context)

        def odds(rows: Rows) -> Array:
            return observed(rows) * (1.0 if plain else 1 / rows["response"] - 1)

        # E[eta(W, X) - Y | Y, X, observed] = 0, in the units of the partialled outcome.
        outcome = side(responders, y)
        equation = Equation(
            side(responders, w), outcome, np.ones(len(responders)), -outcome.key[:, 0]
        )
        modifiers, tilt = modifier_columns(train, covariates), None
        eta = solve_bridge(self.bridge, equation, responders.training(), modifiers)
        # E[R (1 / e(Y, X) - 1) - (1 - R) | W, X] = 0.
        equation = Equation(side(train, y), side(train, w), odds(train), observed(train) - 1.0)
        if equation.g1.any():
            tilt = solve_bridge(self.bridge, equation, train.training(), modifiers, partner=eta)

        def predict(rows: Rows) -> dict[str, Array]:
            standard = y.means[0](rows.x) + y.scale[0] * eta(side(rows, w))
            extra = odds(rows) * tilt(side(rows, y)) if tilt else 0.0
            return {
                "outcome_bridge": y.numeric.center[0] + y.numeric.scale[0] * standard,
                "response_weight": observed(rows) + extra,
                **y.for_diagnosis(rows, rows.x),
                **w.for_diagnosis(rows, rows.x),
                **moment_outputs("outcome_bridge", eta, len(rows)),
                **moment_outputs("response_weight", tilt, len(rows)),
            }

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        responders = rows.take(observed(rows))
        findings.held_out_fit(
            "outcome_bridge",
            responders["y"],
            responders["outcome_bridge"],
            responders.weight,
            is_mean=False,
        )
        assess_proxies({"": responders}, ("w", "y"), findings, "shadow variable")
        assess_moments(["outcome_bridge", "response_weight"], rows, findings)
