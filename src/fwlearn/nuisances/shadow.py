"""Learn the two bridges of a shadow variable, for an outcome that is missing not at random.

Y is the outcome, X the covariates, and R is 1 where Y is seen. The shadow variable W is related to
Y, and says nothing more about R once Y and X are known.

A bridge is a function that is defined by a conditional moment equation. The outcome bridge is the
function of W and X whose mean given Y and X is Y. The other bridge is the response weight, 1 / P(R
= 1 | Y, X).
"""

from dataclasses import dataclass, field, replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.numeric import NumericEncoding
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
    """This nuisance is the two bridges that correct for non-response with a shadow variable.

    Its output outcome_bridge is the function eta(W, X) whose mean given Y and X is Y. Its output
    response_weight is 1 / P(R = 1 | Y, X) where Y is seen, and otherwise 0. Each starts from the
    solution that would be right if Y were missing at random. The solver then uses the shadow
    variable W to correct it.

    bridge: the solver.
    """

    bridge: Bridge = field(default_factory=KernelBridge)

    @property
    def traits(self) -> Traits:
        return replace(super().traits, stage=1)  # It starts from the chance of response.

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Stop if no outcome is missing."""
        if observed(rows).all():
            raise DataError(
                f"{rows.name('y')!r} has no gaps in {len(rows):,} rows: nothing is missing, so "
                "there is no non-response to correct. Use Mean, or turn a missing-value code into "
                "gaps."
            )
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        """Fit both bridges, after a monotone transformation of the shadow variable.

        The transformation is estimated so that the variable is close to a signal plus noise of
        constant variance, which makes the bridges easier to learn. It is skipped if the solver is
        the textbook's linear one.
        """
        if self.bridge._plain:
            return self._solve(train)
        return on_proxy_scales(self._solve, train, ("w",), train["y"][:, None])

    def _starting_odds(self, rows: Rows) -> Array:
        """Return the odds of non-response from which the solver starts, or 0 where Y is missing.

        They are the odds given the covariates alone, which would be right if Y were missing at
        random. If the solver is the textbook's linear one, it starts from odds of 1 instead.
        """
        odds = 1.0 if self.bridge._plain else 1 / rows["response"] - 1
        return observed(rows) * odds

    def _solve(self, train: Rows) -> Fitted:
        """Solve for the outcome bridge, and then for the odds of non-response given Y and X.

        The odds are written as `_starting_odds`, which do not depend on Y, times a multiplier that
        does. The solver finds the multiplier.
        """
        plain = self.bridge._plain
        responders = train.take(observed(train))
        covariates = NumericEncoding.of(train.x, train.columns)
        modifiers = modifier_columns(train, covariates)
        outcome = Partialled.of(responders, "y", responders.training(), plain, focus=False)
        shadow = Partialled.of(responders, "w", responders.training(), plain, focus=False)

        # This gathers the inputs of a function of the covariates and one variable, Y or W.
        def arguments(rows: Rows, variable: Partialled) -> Arguments:
            key = variable(rows, rows.x)
            context = covariates(rows.x)
            linear = [np.ones(len(rows)), key]
            if plain:  # The covariates have not been partialled out.
                linear.append(context)
            return Arguments(linear=np.column_stack(linear), key=key, context=context)

        # This says E[eta(W, X) - Y | Y, X, R = 1] = 0, in the units of the partialled outcome.
        outcome_tests = arguments(responders, outcome)
        equation = Equation(
            unknown=arguments(responders, shadow),
            tests=outcome_tests,
            g1=np.ones(len(responders)),
            g2=-outcome_tests.key[:, 0],
        )
        eta = solve_bridge(self.bridge, equation, responders.training(), modifiers)

        # This says E[R odds(Y, X) - (1 - R) | W, X] = 0, for the odds of non-response.
        equation = Equation(
            unknown=arguments(train, outcome),
            tests=arguments(train, shadow),
            g1=self._starting_odds(train),
            g2=observed(train) - 1.0,
        )
        multiplier = None
        if equation.g1.any():
            multiplier = solve_bridge(
                self.bridge, equation, train.training(), modifiers, partner=eta
            )

        def predict(rows: Rows) -> dict[str, Array]:
            # The bridge goes back from the partialled outcome's units to the outcome's.
            residual = outcome.scale[0] * eta(arguments(rows, shadow))
            standardised = outcome.means[0](rows.x) + residual
            outcome_bridge = outcome.numeric.center[0] + outcome.numeric.scale[0] * standardised
            odds: Array | float = 0.0
            if multiplier:
                odds = self._starting_odds(rows) * multiplier(arguments(rows, outcome))
            return {
                "outcome_bridge": outcome_bridge,
                "response_weight": observed(rows) + odds,
                **outcome.partialled_output(rows, rows.x),
                **shadow.partialled_output(rows, rows.x),
                **moment_outputs("outcome_bridge", eta, len(rows)),
                **moment_outputs("response_weight", multiplier, len(rows)),
            }

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record the diagnostics of the two bridges.

        They say how well the outcome bridge predicts held-out outcomes, how strongly the shadow
        variable is related to the outcome, and how nearly each bridge meets its moment equation.
        """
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
