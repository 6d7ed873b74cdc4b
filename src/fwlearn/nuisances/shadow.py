"""Learn the two bridges of a shadow variable, for an outcome that is missing not at random.

Y is the outcome, X the covariates, and R is 1 where Y is seen. The shadow variable W is related to
Y, and says nothing more about R once Y and X are known.

A bridge is a function that is defined by a conditional moment equation. The outcome bridge eta
solves E[eta(W, X) | Y, X] = Y. The other bridge is the response weight, 1 / P(R = 1 | Y, X).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.rows import Rows, observed
from fwlearn.errors import DataError
from fwlearn.learners.bridges.moments import BridgeInputs, Equation
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge
from fwlearn.learners.bridges.varying import SolvedBridge, solve_bridge
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.moment_error import assess_moments, moment_outputs
from fwlearn.nuisances.proxies import Partialled, modifier_columns
from fwlearn.nuisances.proxy_scale import on_proxy_scales
from fwlearn.nuisances.proxy_strength import assess_proxies


@dataclass(frozen=True)
class _BridgeVariable:
    """This prepares one variable, the outcome Y or the shadow variable W, as a bridge's input.

    Usually the covariates are partialled out: the variable is regressed on them, and replaced by
    its standardised residual. If the bridges are fitted by two-stage least squares, the variable is
    only standardised.

    partialled: the fitted regression and scaling. Calling it gives the prepared variable.
    encoding: the function that turns the covariates into standardised numbers.
    solver_is_linear: whether the bridges are fitted by two-stage least squares.
    """

    partialled: Partialled
    encoding: NumericEncoding
    solver_is_linear: bool

    @classmethod
    def of(
        cls, responders: Rows, key: str, encoding: NumericEncoding, solver_is_linear: bool
    ) -> Self:
        """Fit the regression that partials the covariates out of one variable.

        responders: the rows whose outcome is seen.
        key: "y" for the outcome, or "w" for the shadow variable.
        """
        inputs = responders.learner_inputs()
        partialled = Partialled.of(
            responders, key, inputs, skips_regressions=solver_is_linear, has_treatment=False
        )
        return cls(partialled=partialled, encoding=encoding, solver_is_linear=solver_is_linear)

    def with_covariates(self, rows: Rows) -> BridgeInputs:
        """Return the inputs of a bridge: this variable and the covariates, both standardised.

        The bridge is a linear function of the result's `linear` columns, plus a smooth function of
        its `main_inputs` and `covariates`.
        """
        variable = self.partialled(rows, rows.x)
        covariates = self.encoding(rows.x)
        linear_terms = [np.ones(len(rows)), variable]
        if self.solver_is_linear:  # The covariates have not been partialled out.
            linear_terms.append(covariates)
        return BridgeInputs(
            linear=np.column_stack(linear_terms), main_inputs=variable, covariates=covariates
        )

    def in_original_units(self, values: Array, rows: Rows) -> Array:
        """Convert `values` (n,) from standardised residuals back to the variable's original units.

        The variable must have a single column, as the outcome does.
        """
        column = 0  # The variable has only this column.
        residual_sd = self.partialled.scale[column]
        regression = self.partialled.means[column]
        standardiser = self.partialled.numeric
        # The variable was standardised, then regressed on the covariates. Undo these in reverse.
        residual = residual_sd * values
        standardised = regression(rows.x) + residual
        return standardiser.center[column] + standardiser.scale[column] * standardised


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
    def _solver_is_linear(self) -> bool:
        """Say whether the bridges are linear, and fitted by two-stage least squares."""
        return self.bridge._is_linear

    @property
    def traits(self) -> Traits:
        """Tell the engine to fit this nuisance after the chance of response, which it needs."""
        return replace(super().traits, stage=1)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Check before fitting that some outcomes are missing, and return the nuisance as it is.

        If none are missing, the error suggests the estimand `fw.Mean`, or marking a code such as
        -99 as missing.
        """
        if observed(rows).all():
            raise DataError(
                f"{rows.name('y')!r} has no gaps in {len(rows):,} rows: nothing is missing, so "
                "there is no non-response to correct. Use Mean, or turn a missing-value code into "
                "gaps."
            )
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        """Fit both bridges, after a monotone transformation of the shadow variable W.

        The transformation makes W close to a function of Y and X plus noise of constant variance.
        The bridges are then easier to learn. W is left as it is if the bridges are fitted by
        two-stage least squares.
        """
        if self._solver_is_linear:
            return self._solve(train)
        # `on_proxy_scales` transforms W (the "proxy"), and then calls `_solve` on the new rows. It
        # chooses the transformation by predicting W from X and from this column, Y.
        outcome_column = train["y"][:, None]
        return on_proxy_scales(self._solve, train, roles=("w",), extra_predictors=outcome_column)

    def _starting_odds(self, rows: Rows) -> Array:
        """Return a first estimate of each responder's odds of non-response, and 0 for other rows.

        The estimate is P(R = 0 | X) / P(R = 1 | X), which would be right if the outcome were
        missing at random. The solver later fits a multiplier that corrects it.

        A linear solver (two-stage least squares) fits the whole odds, and not a correction. Its
        starting odds are therefore 1.
        """
        # rows["response"] is the fitted chance that the outcome is seen, given the covariates.
        odds = 1.0 if self._solver_is_linear else 1 / rows["response"] - 1
        return observed(rows) * odds

    def _solve(self, train: Rows) -> Fitted:
        """Fit the outcome bridge and the response weight, and return a function that predicts both.

        A responder's weight is 1 plus its odds of non-response, and any other row's weight is 0.
        The odds are a first estimate from the covariates alone, times a fitted multiplier that
        depends on the outcome too.
        """
        responders = train.take(observed(train))
        encoding = NumericEncoding.of(train.x, train.columns)
        modifiers = modifier_columns(train, encoding)  # These are the `by` columns' positions.
        # These standardise Y and W, usually after subtracting their regressions on the covariates.
        outcome = _BridgeVariable.of(responders, "y", encoding, self._solver_is_linear)
        shadow = _BridgeVariable.of(responders, "w", encoding, self._solver_is_linear)
        eta = self._solve_outcome_bridge(responders, outcome, shadow, modifiers)
        multiplier = self._solve_odds_multiplier(train, outcome, shadow, modifiers, eta)

        def predict(rows: Rows) -> dict[str, Array]:
            standardised_bridge = eta(shadow.with_covariates(rows))
            outcome_bridge = outcome.in_original_units(standardised_bridge, rows)
            odds: Array | float = 0.0
            # There is no multiplier if every training row's starting odds were 0.
            if multiplier is not None:
                starting_odds = self._starting_odds(rows)  # These are 0 for non-responders.
                odds = starting_odds * multiplier(outcome.with_covariates(rows))
            return {
                "outcome_bridge": outcome_bridge,
                "response_weight": observed(rows) + odds,
                # Only the diagnostics read the rest: the residuals of Y and of W given the
                # covariates, and what is needed to check each bridge's moment equation.
                **outcome.partialled.partialled_output(rows, rows.x),
                **shadow.partialled.partialled_output(rows, rows.x),
                **moment_outputs("outcome_bridge", eta, len(rows)),
                **moment_outputs("response_weight", multiplier, len(rows)),
            }

        return predict

    def _solve_outcome_bridge(
        self,
        responders: Rows,
        outcome: _BridgeVariable,
        shadow: _BridgeVariable,
        modifiers: Sequence[int],
    ) -> SolvedBridge:
        """Find the function eta for which E[eta(W, X) - Y | Y, X] = 0 among the responders.

        Y is first replaced by its standardised residual given X, so eta is on that scale too.

        outcome, shadow: the objects that standardise Y and W.
        modifiers: the positions of the `by` columns among the covariates.
        """
        y_and_x = outcome.with_covariates(responders)
        y_residual = y_and_x.main_inputs[:, 0]  # The only main input is the standardised Y.
        # An `Equation` asks for the f with E[g1 f(unknown_inputs) + g2 | test_inputs] = 0.
        equation = Equation(
            unknown_inputs=shadow.with_covariates(responders),
            test_inputs=y_and_x,
            g1=np.ones(len(responders)),
            g2=-y_residual,
        )
        return solve_bridge(self.bridge, equation, responders.learner_inputs(), modifiers)

    def _solve_odds_multiplier(
        self,
        train: Rows,
        outcome: _BridgeVariable,
        shadow: _BridgeVariable,
        modifiers: Sequence[int],
        eta: SolvedBridge,
    ) -> SolvedBridge | None:
        """Find the multiplier f(Y, X) that corrects a first estimate of the odds of non-response.

        The multiplier solves E[starting_odds * f(Y, X) - (1 - R) | W, X] = 0. The starting odds are
        R * P(R = 0 | X) / P(R = 1 | X), from the fitted chance of response in `train`. With a
        linear solver they are just R. Return None if the starting odds are all 0.

        modifiers: the positions of the `by` columns among the covariates.
        eta: the outcome bridge. If a covariate interacts with W in eta, it interacts with Y in f.
        """
        # An `Equation` asks for the f with E[g1 f(unknown_inputs) + g2 | test_inputs] = 0.
        equation = Equation(
            unknown_inputs=outcome.with_covariates(train),
            test_inputs=shadow.with_covariates(train),
            g1=self._starting_odds(train),
            g2=observed(train) - 1.0,
        )
        if not equation.g1.any():
            return None
        return solve_bridge(self.bridge, equation, train.learner_inputs(), modifiers, partner=eta)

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
            is_mean=False,  # The bridge is not E[Y | W, X], so do not warn of miscalibration.
        )
        # The strength is measured in just one set of rows, so messages need no label for the set.
        rows_by_label = {"": responders}
        assess_proxies(rows_by_label, roles=("w", "y"), findings=findings, noun="shadow variable")
        assess_moments(["outcome_bridge", "response_weight"], rows, findings)
