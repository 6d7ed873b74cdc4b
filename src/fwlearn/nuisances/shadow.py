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
from fwlearn.learners.bridges.moments import BridgeInputs, Equation
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge
from fwlearn.learners.bridges.varying import solve_bridge
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.moment_error import assess_moments, moment_outputs
from fwlearn.nuisances.proxies import Partialled, modifier_columns
from fwlearn.nuisances.proxy_scale import on_proxy_scales
from fwlearn.nuisances.proxy_strength import assess_proxies


@dataclass(frozen=True)
class ShadowBridges(Nuisance):
    """This nuisance corrects for non-response that may depend on the missing outcome itself.

    Y is the outcome, X the covariates, and R is 1 where Y is seen. The shadow variable W is related
    to Y, but says nothing more about R once Y and X are known. Two functions are learned. They are
    called bridges, and each solves a conditional moment equation.

    The output outcome_bridge is the function eta(W, X) whose mean given Y and X is Y. The output
    response_weight is 1 / P(R = 1 | Y, X) where Y is seen, and otherwise 0. Each starts from the
    solution that would be right if Y were missing at random. The solver then uses W to correct it.

    bridge: the solver of the equations.
    """

    bridge: Bridge = field(default_factory=KernelBridge)

    @property
    def traits(self) -> Traits:
        """Tell the engine to fit this nuisance after the chance of response, which it needs."""
        return replace(super().traits, stage=1)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Check before fitting that some outcomes are missing, and return the nuisance as it is."""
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
        if self.bridge._is_linear:
            return self._solve(train)
        return on_proxy_scales(self._solve, train, ("w",), train["y"][:, None])

    def _starting_odds(self, rows: Rows) -> Array:
        """Return a first guess at each row's odds of non-response, or 0 if its outcome is missing.

        The guess is the odds given the covariates alone, which would be right if the outcome were
        missing at random. The solver then finds a multiplier that corrects it. If the solver is the
        textbook's linear one, the guess is 1 instead.
        """
        odds = 1.0 if self.bridge._is_linear else 1 / rows["response"] - 1
        return observed(rows) * odds

    def _solve(self, train: Rows) -> Fitted:
        """Fit the outcome bridge and the odds of non-response, and return a function for both.

        Y is the outcome, W the shadow variable, X the covariates, and R is 1 where Y is seen. The
        outcome bridge is the function eta(W, X) whose mean given Y and X is Y.

        The odds of non-response given Y and X are written as `_starting_odds`, which do not depend
        on Y, times a multiplier that does. The solver finds the multiplier.

        Each `Equation` asks for the function f with E[g1 f(unknown) + g2 | tests] = 0.
        """
        is_textbook_linear = self.bridge._is_linear
        responders = train.take(observed(train))
        covariates = NumericEncoding.of(train.x, train.columns)
        modifiers = modifier_columns(train, covariates)
        # These give Y and W as standardised residuals from their regressions on X. The textbook
        # linear solver skips those regressions.
        partialled_y = Partialled.of(
            responders,
            "y",
            responders.learner_inputs(),
            is_textbook_linear,
            treatment_column_count=False,
        )
        partialled_w = Partialled.of(
            responders,
            "w",
            responders.learner_inputs(),
            is_textbook_linear,
            treatment_column_count=False,
        )

        # This gathers the inputs of a function of the covariates and one variable, Y or W.
        def arguments(rows: Rows, variable: Partialled) -> BridgeInputs:
            main_input = variable(rows, rows.x)
            encoded_covariates = covariates(rows.x)
            linear = [np.ones(len(rows)), main_input]
            if is_textbook_linear:  # The covariates have not been partialled out.
                linear.append(encoded_covariates)
            return BridgeInputs(
                linear=np.column_stack(linear),
                main_inputs=main_input,
                covariates=encoded_covariates,
            )

        # This says E[eta(W, X) - Y | Y, X, R = 1] = 0, in the units of the partialled outcome.
        outcome_tests = arguments(responders, partialled_y)
        equation = Equation(
            unknown_inputs=arguments(responders, partialled_w),
            test_inputs=outcome_tests,
            g1=np.ones(len(responders)),
            g2=-outcome_tests.main_inputs[:, 0],
        )
        eta = solve_bridge(self.bridge, equation, responders.learner_inputs(), modifiers)

        # This says E[R odds(Y, X) - (1 - R) | W, X] = 0, for the odds of non-response.
        equation = Equation(
            unknown_inputs=arguments(train, partialled_y),
            test_inputs=arguments(train, partialled_w),
            g1=self._starting_odds(train),
            g2=observed(train) - 1.0,
        )
        multiplier = None
        if equation.g1.any():
            multiplier = solve_bridge(
                self.bridge, equation, train.learner_inputs(), modifiers, partner=eta
            )

        def predict(rows: Rows) -> dict[str, Array]:
            # The bridge goes back from the partialled outcome's units to the outcome's.
            residual = partialled_y.scale[0] * eta(arguments(rows, partialled_w))
            standardised = partialled_y.means[0](rows.x) + residual
            outcome_bridge = (
                partialled_y.numeric.center[0] + partialled_y.numeric.scale[0] * standardised
            )
            odds: Array | float = 0.0
            if multiplier:
                odds = self._starting_odds(rows) * multiplier(arguments(rows, partialled_y))
            return {
                "outcome_bridge": outcome_bridge,
                "response_weight": observed(rows) + odds,
                **partialled_y.partialled_output(rows, rows.x),
                **partialled_w.partialled_output(rows, rows.x),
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
