"""Fit the regressions that proximal inference starts from, and solve for its outcome bridge.

Y is the outcome, A the treatment and X the covariates. W are the outcome proxies and Z the
treatment proxies of a hidden confounder. The outcome bridge h(W, A, X) stands in for the outcome's
regression, and the treatment bridge q(Z, A, X) for the inverse propensity. Each solves a
conditional moment equation: for h it is E[Y - h | Z, A, X] = 0. The solver works with test
functions, which are functions of the conditioning variables that the equation's residual must be
uncorrelated with. The user may choose a bridge that is linear in the raw columns, which the code
calls the textbook's bridge.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.rows import Rows
from fwlearn.core.training import Predictor
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.learners.bridges.moments import BridgeInputs, Equation
from fwlearn.learners.bridges.solvers import Bridge
from fwlearn.learners.bridges.varying import SolvedBridge, solve_bridge
from fwlearn.learners.choose import learn
from fwlearn.learners.default.model import constant
from fwlearn.learners.density import NormalScores
from fwlearn.nuisances.moment_error import moment_outputs
from fwlearn.nuisances.proxies import Partialled, modifier_columns
from fwlearn.nuisances.proxy_strength import TREATMENT_RESIDUAL
from fwlearn.nuisances.tuning import TUNING

# This hidden output is the prediction of the regression from which the outcome bridge starts.
STARTING_OUTCOME = "_start"


def treatment_and_covariates(rows: Rows, treatment: Array) -> Array:
    """Join `treatment` to the covariates, as inputs for the outcome's and proxies' regressions."""
    return np.column_stack([treatment, rows.x])


@dataclass(frozen=True)
class BridgeParts:
    """This holds the regressions and scalings from which proximal inference builds its bridges.

    The outcome bridge stands in for the outcome's regression when a confounder is hidden, and the
    treatment bridge for the inverse propensity. Y is the outcome, A the treatment and X the
    covariates. Z and W are the treatment proxies and the outcome proxies of that confounder.

    is_linear: whether the bridges are the textbook's, which are linear in the raw columns.
    learned_outcome: whether Y was regressed on A and X. It is False for a linear bridge with no
        outcome model from the user, and `outcome` then predicts zero.
    covariates: the encoder that turns the covariates into standardised numbers.
    scale_treatment: the function that standardises the treatment.
    outcome: the regression E[Y | A, X], from which the outcome bridge starts.
    treatment_proxies: the model that gives the residuals of Z, given the treatment and the
        covariates.
    outcome_proxies: the same for W.
    treatment_kind: whether the treatment is an arm or a dose.
    """

    is_linear: bool
    learned_outcome: bool
    covariates: NumericEncoding
    scale_treatment: Callable[[Array], Array]
    outcome: Predictor
    treatment_proxies: Partialled
    outcome_proxies: Partialled
    treatment_kind: Literal["arm", "dose"]

    @classmethod
    def of(cls, train: Rows, bridge: Bridge, model: Any, continuous: bool) -> Self:
        """Build the parts, by regressing the outcome and proxies on the treatment and covariates.

        A linear bridge needs fewer regressions. It skips those of the proxies, and it also skips
        that of the outcome if `model` is None.

        bridge: the solver that will be used for the bridges.
        model: the user's estimator of the outcome, or None for the default learner.
        continuous: whether the treatment is a dose, as opposed to two arms.
        """
        is_textbook_linear = bridge._is_linear
        treatment = train["a"]
        inputs = train.learner_inputs().with_first(train.name("a"), treatment)
        if continuous and not is_textbook_linear:
            # Transform the dose, by its ranks, to be roughly standard normal.
            scale_treatment: Callable[[Array], Array] = NormalScores.of(treatment, train.weight)
        else:
            scale_treatment = _standardiser(treatment)
        learns_outcome = not is_textbook_linear or model is not None
        outcome: Predictor = constant(0.0)
        if learns_outcome:
            # The first input is the treatment, whose linear term the learner must always keep.
            outcome = learn(model, inputs, train["y"], treatment_column_count=1)
        # The keys "z" and "w" are those of the treatment proxies and the outcome proxies.
        treatment_proxies = Partialled.of(
            train, "z", inputs, skips_regressions=is_textbook_linear, has_treatment=True
        )
        outcome_proxies = Partialled.of(
            train, "w", inputs, skips_regressions=is_textbook_linear, has_treatment=True
        )
        return cls(
            is_linear=is_textbook_linear,
            learned_outcome=learns_outcome,
            covariates=NumericEncoding.of(train.x, train.columns),
            scale_treatment=scale_treatment,
            outcome=outcome,
            treatment_proxies=treatment_proxies,
            outcome_proxies=outcome_proxies,
            treatment_kind="dose" if continuous else "arm",
        )

    def arguments(
        self, covariates: Array, treatment: Array, proxies: Array, multiplier: Array | None = None
    ) -> BridgeInputs:
        """Build the inputs of a bridge function, or of the test functions in its moment equation.

        The result holds two sets of columns:

        - `linear`, which enter the function linearly. For a linear bridge they are [1, treatment,
          proxies, covariates]. Otherwise they are [1, treatment, proxies, proxies * treatment].
        - `main_inputs`, which are [treatment, proxies]. A flexible solver adds a smooth function
          of these columns and the covariates.

        covariates (n, p): the standardised covariates.
        treatment: each row's treatment, or one value for all.
        proxies (n, k): the proxies' standardised residuals, given the treatment and the covariates.
        multiplier (n,): an optional factor for all but the first two columns of `linear`. For
            example, a dose's treatment bridge is linear in the proxies times the dose's residual.
        """
        row_count, proxy_count = proxies.shape
        treatment = np.broadcast_to(self.scale_treatment(treatment), row_count)
        factor = 1.0 if multiplier is None else multiplier[:, None]
        shrinkage_thresholds: tuple[float, ...] = ()
        if self.is_linear:
            last_columns = covariates
        else:
            # These products let the hidden confounder modify the treatment's effect.
            last_columns = proxies * treatment[:, None]
            # There is one threshold for each product. The solver shrinks a product's coefficient
            # toward zero unless its F statistic is well above the threshold, because weak proxies
            # make these coefficients unstable.
            shrinkage_thresholds = (TUNING.treatment_product_f,) * proxy_count
        linear = [np.ones(row_count), treatment, proxies * factor, last_columns * factor]
        return BridgeInputs(
            linear=np.column_stack(linear),
            # The smooth function takes these two sets of columns.
            main_inputs=np.column_stack([treatment, proxies]),
            covariates=covariates,
            shrinkage_thresholds=shrinkage_thresholds,
            treatment=self.treatment_kind,
        )

    def solve(
        self, bridge: Bridge, equation: Equation, train: Rows, partner: SolvedBridge | None = None
    ) -> SolvedBridge:
        """Solve one bridge's moment equation, with the solver `bridge`.

        `partner` is the other bridge, if that is solved already. Any interactions with covariates
        that were found for it are included in this bridge too.
        """
        modifiers = modifier_columns(train, self.covariates)
        return solve_bridge(bridge, equation, train.learner_inputs(), modifiers, partner)

    def solve_outcome_bridge(self, train: Rows, bridge: Bridge) -> SolvedBridge:
        """Solve E[Y - h(W, A, X) | Z, A, X] = 0 for the outcome bridge h.

        W and Z are the outcome proxies and the treatment proxies. The bridge is written as the
        regression of Y on A and X plus a correction. This method returns the correction.
        """
        a_and_x = treatment_and_covariates(train, train["a"])
        covariates = self.covariates(train.x)
        # Given A and X, a proxy's residual holds the same information as the proxy itself.
        w_residuals = self.outcome_proxies(train, a_and_x)
        z_residuals = self.treatment_proxies(train, a_and_x)
        # An `Equation` asks for the f with E[g1 * f(unknown_inputs) + g2 | test_inputs] = 0. Here f
        # is the correction, g1 is 1 and g2 is the regression less Y, so g1 * f + g2 is h - Y.
        equation = Equation(
            unknown_inputs=self.arguments(covariates, train["a"], w_residuals),
            test_inputs=self.arguments(covariates, train["a"], z_residuals),
            g1=np.ones(len(train)),
            g2=self.outcome(a_and_x) - train["y"],
        )
        return self.solve(bridge, equation, train)

    def outcome_bridge_at(
        self, solved: SolvedBridge, rows: Rows, doses: Array
    ) -> tuple[Array, Array]:
        """Evaluate the outcome bridge for every row at each of `doses`.

        The bridge is the outcome's regression plus the correction `solved`. The result is two
        arrays (n, doses): the bridge's values, and the part of the correction that is due to the
        outcome proxies W. That part is the whole correction, unless the bridge is linear.
        """
        values = self.outcome.at_each_treatment(rows.x, doses)
        proxy_part = np.zeros((len(rows), len(doses)))
        for start in range(0, len(rows), CORE_TUNING.batch_rows):
            in_batch = np.arange(start, min(start + CORE_TUNING.batch_rows, len(rows)))
            batch = rows.take(in_batch)
            covariates = self.covariates(batch.x)
            w_residuals_by_dose = self.outcome_proxies.at_each_treatment(batch, doses)
            for position, w_residuals in enumerate(w_residuals_by_dose):
                dose = doses[position : position + 1]
                correction, due_to_proxies = self._correction(solved, covariates, dose, w_residuals)
                values[in_batch, position] += correction
                proxy_part[in_batch, position] = due_to_proxies
        return values, proxy_part

    def _correction(
        self, solved: SolvedBridge, covariates: Array, dose: Array, proxies: Array
    ) -> tuple[Array, Array]:
        """Evaluate what the outcome bridge adds to the regression E[Y | A, X], at one dose.

        The result is two arrays (n,): this correction, and the part of it that is due to the
        proxies. For a linear bridge, that part is the correction less its value at proxies = 0.
        For any other bridge, the two arrays are the same.

        solved: the fitted function that computes the correction.
        covariates (n, p): the standardised covariates.
        dose (1,): the dose, which is the same for every row.
        proxies (n, k): the outcome proxies' standardised residuals, where 0 is a typical value.
        """
        correction = solved(self.arguments(covariates, dose, proxies))
        if not self.is_linear:
            # E[Y | A, X] already holds the main effects of the dose and the covariates, so we count
            # all of the correction as due to the proxies.
            return correction, correction
        # The textbook's linear correction also has slopes on the dose and the covariates.
        without_proxies = solved(self.arguments(covariates, dose, 0 * proxies))
        return correction, correction - without_proxies

    def diagnostic_outputs(
        self,
        rows: Rows,
        outcome_bridge: SolvedBridge,
        treatment_bridge: SolvedBridge,
        treatment_residual: Array,
    ) -> dict[str, Array]:
        """Collect the values from which the proxies' strength and the bridges' fit are assessed.

        `treatment_residual` is the treatment less its mean given the covariates.
        """
        a_and_x = treatment_and_covariates(rows, rows["a"])
        outputs = {TREATMENT_RESIDUAL: treatment_residual}
        # W itself is kept ("unpartialled") to measure how much it differs between arms or doses.
        outputs |= self.outcome_proxies.unpartialled_output(rows)
        # The residuals of Z and W given A and X ("partialled") show how strongly they are related.
        outputs |= self.treatment_proxies.partialled_output(rows, a_and_x)
        outputs |= self.outcome_proxies.partialled_output(rows, a_and_x)
        if self.learned_outcome:
            outputs[STARTING_OUTCOME] = self.outcome(a_and_x)
        # These say by how much each bridge misses its moment equation.
        outputs |= moment_outputs("outcome_bridge", outcome_bridge, len(rows))
        outputs |= moment_outputs("treatment_bridge", treatment_bridge, len(rows))
        return outputs


def _standardiser(sample: Array) -> Callable[[Array], Array]:
    """Return the linear map that gives the sample a mean of 0 and a standard deviation of 1."""
    centre = sample.mean()
    spread = sample.std()
    return lambda values: (values - centre) / spread
