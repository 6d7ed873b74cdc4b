"""Learn the outcome bridge h(W, A, X) and the treatment bridge q(Z, A, X) of proximal inference.

Y is the outcome, A the treatment and X the covariates. W are the outcome proxies and Z the
treatment proxies of a hidden confounder. The bridges stand in for the outcome's regression and for
the inverse propensity.

Each bridge starts from what would be right with no hidden confounder. The solver then fits a
correction that depends on the proxies:

    h = E[Y | A, X] + correction,        q = inverse propensity * correction.

When the hidden confounding is weak, a correction is nearly linear in the proxies' residuals given A
and X. So the solver never penalises those linear terms.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import CLIPPED, Findings
from fwlearn.core.rows import Rows, is_in_compared_arms
from fwlearn.core.training import Predictor
from fwlearn.learners.bridges.moments import BridgeInputs, Equation
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge
from fwlearn.learners.choose import ARMS, learn
from fwlearn.learners.default.model import fit_default
from fwlearn.learners.density import NormalScores
from fwlearn.nuisances.arm_weights import signed_weight
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.bridge_parts import STARTING_OUTCOME, BridgeParts, treatment_and_covariates
from fwlearn.nuisances.doses import OnDoseGrid, assess_support, fit_dose_weight
from fwlearn.nuisances.means import at_arm_received
from fwlearn.nuisances.moment_error import assess_moments
from fwlearn.nuisances.proxy_scale import cubic, on_proxy_scales
from fwlearn.nuisances.proxy_strength import assess_proxies
from fwlearn.nuisances.tuning import TUNING

# This hidden output (n,) is the product of the proxies' residuals, if each set has one proxy.
PROXY_PRODUCT = "_product of the proxies"
# This one (n, G) is what the proxies add to the outcome bridge at each dose of the grid.
PROXY_PART = "_proxies at doses"


@dataclass(frozen=True)
class ArmBridges(Nuisance):
    """This nuisance is the two bridge functions of proximal inference, for a treatment with arms.

    They adjust for a hidden confounder through its proxies. The outcome bridge stands in for the
    outcome's regression, and the treatment bridge for the inverse propensity.

    The outputs outcome_bridge_0 and outcome_bridge_1 are the outcome bridge under control and under
    treatment. The output treatment_bridge is evaluated at the arm that each row received.

    bridge: the solver that fits the two bridges.
    model: the user's estimator of the outcome, or None for the default learner.
    """

    bridge: Bridge = field(default_factory=KernelBridge)
    model: Any = None

    @property
    def traits(self) -> Traits:
        return Traits(user_models=[self.model], stage=1)  # It starts from the propensity.

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the outcome bridge and the treatment bridge on one fold's training rows."""
        return _fit_bridges(self._solve, train, self.bridge)

    def _solve(self, train: Rows) -> Fitted:
        """Solve for the outcome bridge, and then for the treatment bridge.

        The result is a function that predicts both bridges for any rows. It also gives some values
        for the diagnostics.

        The treatment bridge is a starting weight times a fitted correction for the hidden
        confounder. The starting weight is usually 1 / P(the row's arm | covariates).
        """
        solver = self.bridge
        compared = train.take(is_in_compared_arms(train, "a"))
        # Regress the outcome and the proxies on the treatment and the covariates.
        parts = BridgeParts.of(compared, solver, self.model, continuous=False)
        outcome_bridge = parts.solve_outcome_bridge(compared, solver)
        # The effect is averaged over all rows, so this equation also uses rows of any other arms.
        equation = _arm_treatment_equation(parts, train)
        # The correction gets any interactions with covariates that its `partner` needed.
        correction = parts.solve(solver, equation, train, partner=outcome_bridge)

        def predict(rows: Rows) -> dict[str, Array]:
            treatment_bridge = _arm_treatment_bridge(parts, rows, correction)
            at_arms, _ = parts.outcome_bridge_at(outcome_bridge, rows, ARMS)
            treated_share = rows["propensity"] / (rows["propensity"] + rows["control_propensity"])
            treatment_residual = rows["a"] - treated_share
            return {
                "outcome_bridge_0": at_arms[:, 0],
                "outcome_bridge_1": at_arms[:, 1],
                "treatment_bridge": treatment_bridge,
                **parts.diagnostic_outputs(rows, outcome_bridge, correction, treatment_residual),
                **_product_of_proxy_residuals(parts, rows),
            }

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        rows = rows.take(is_in_compared_arms(rows, "a"))
        _assess_bridges(rows, at_arm_received(rows, "outcome_bridge", "a"), findings)


def _arm_treatment_bridge(
    parts: BridgeParts, rows: Rows, correction: Callable[[BridgeInputs], Array]
) -> Array:
    """Evaluate the treatment bridge q at the arm that each row received.

    correction: the solver's fitted function. It was fitted so that starting weight * correction
        equals q for a treated row, and -q for a control.
    """
    correction_inputs = _arm_correction_inputs(parts, rows)
    signed_bridge = _arm_starting_weight(parts, rows) * correction(correction_inputs)
    sign = np.where(rows["a"] == 1, 1, -1)
    return sign * signed_bridge


def _arm_starting_weight(parts: BridgeParts, rows: Rows) -> Array:
    """Return each row's signed inverse-propensity weight, from which the treatment bridge starts.

    The weight is 1 / P(treated | X) for a treated row, and -1 / P(control | X) for a control. It is
    0 for a row in any other arm.

    The textbook's linear bridge, `SieveBridge(degree=1)`, is an exception. It uses no propensity,
    so the weight is +1 for treated rows and for controls.
    """
    if parts.is_linear:  # The fitted correction then supplies the controls' minus sign.
        return is_in_compared_arms(rows, "a").astype(float)
    return signed_weight(rows, "propensity", "a")


def _arm_correction_inputs(parts: BridgeParts, rows: Rows) -> BridgeInputs:
    """Build the inputs of the treatment bridge's correction, for a treatment with arms.

    The treatment bridge is a starting weight times a fitted correction. The correction's inputs are
    the covariates, the treatment and the residuals of the treatment proxies.

    parts: the fitted encoder of the covariates, and the regressions that give those residuals.
    """
    treated = (rows["a"] == 1).astype(float)
    covariates = parts.covariates(rows.x)
    proxy_residuals = parts.treatment_proxies(rows, treatment_and_covariates(rows, treated))
    if parts.is_linear:  # The textbook's linear bridge uses no propensity.
        return parts.arguments(covariates, treated, proxy_residuals)
    # The starting weight is 1 / propensity if treated, and -1 / control_propensity if not. The
    # correction's linear terms in the proxies are multiplied by the inverse of that weight, so
    #     starting weight * correction = slopes @ proxy_residuals + other terms.
    inverse_starting_weight = np.where(
        treated == 1, rows["propensity"], -rows["control_propensity"]
    )
    return parts.arguments(covariates, treated, proxy_residuals, multiplier=inverse_starting_weight)


def _arm_treatment_equation(parts: BridgeParts, train: Rows) -> Equation:
    """Build the moment equation that defines the treatment bridge q for a treatment with arms.

    For every function k of the outcome proxies W, the treatment A and the covariates X,

        E[sign * q * k(W, A, X)] + E[k(W, 0, X) - k(W, 1, X)] = 0.

    The sign is +1 for a treated row (A = 1), and -1 for a control (A = 0). If the study has further
    arms, their rows have a sign of 0. Both means are over all the rows.
    """
    covariates = parts.covariates(train.x)
    treated = (train["a"] == 1).astype(float)
    proxies = parts.outcome_proxies(train, treatment_and_covariates(train, treated))
    proxies_if_control, proxies_if_treated = parts.outcome_proxies.at_each_treatment(train, ARMS)
    control_code, treated_code = ARMS[0:1], ARMS[1:2]
    # These are the inputs of k(W, A, X), k(W, 0, X) and k(W, 1, X).
    inputs_as_observed = parts.arguments(covariates, treated, proxies)
    inputs_if_control = parts.arguments(covariates, control_code, proxies_if_control)
    inputs_if_treated = parts.arguments(covariates, treated_code, proxies_if_treated)
    ones = np.ones(len(train))
    # The solver fits a correction such that sign * q = g1 * correction + g2. The multiplier g1 is
    # the starting weight, which is 0 in any further arm. The added term g2 is not needed.
    return Equation(
        unknown_inputs=_arm_correction_inputs(parts, train),
        test_inputs=inputs_as_observed,
        g1=_arm_starting_weight(parts, train),
        g2=np.zeros(len(train)),
        terms_at_other_treatments=[(ones, inputs_if_control), (-ones, inputs_if_treated)],
    )


def _product_of_proxy_residuals(parts: BridgeParts, rows: Rows) -> dict[str, Array]:
    """Multiply the residuals of the treatment proxy and the outcome proxy, if there is one of each.

    The result holds each row's product under the key `PROXY_PRODUCT`. The mean product is the
    proxies' covariance given the treatment and the covariates. The effect's interval is later
    widened if that covariance is near zero, as for a weak instrument.

    The result is empty unless each set of proxies is a single numeric or binary column.
    """
    one_numeric_column, one_binary_column = (0,), (2,)
    for role in ("z", "w"):
        level_counts = rows.role_labels[role].levels
        if level_counts not in (one_numeric_column, one_binary_column):
            return {}
    x = treatment_and_covariates(rows, rows["a"] == 1)
    # Each call returns the residuals (n, 1) from a regression of the proxy on `x`.
    z_residual = parts.treatment_proxies(rows, x)[:, 0]
    w_residual = parts.outcome_proxies(rows, x)[:, 0]
    return {PROXY_PRODUCT: is_in_compared_arms(rows, "a") * z_residual * w_residual}


@dataclass(frozen=True)
class DoseBridges(OnDoseGrid):
    """This nuisance is the two bridge functions of proximal inference, for a dose.

    They adjust for a hidden confounder through its proxies. The outcome bridge stands in for the
    outcome's regression, and the treatment bridge for the weight that balances the covariates
    across doses.

    The outputs outcome_bridge and treatment_bridge are evaluated at the dose that each row
    received. The outcome bridge is also given at every dose of the grid. The output dose_weight is
    the ratio of densities from which the treatment bridge starts.

    bridge: the solver that fits the two bridges.
    model: the user's estimator of the outcome, or None for the default learner.
    treatment_model: the same for the dose.
    """

    bridge: Bridge = field(default_factory=KernelBridge)
    model: Any = None
    treatment_model: Any = None

    @property
    def traits(self) -> Traits:
        """Tell the fit which of the user's estimators this nuisance will train."""
        return replace(super().traits, user_models=[self.model, self.treatment_model])

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the outcome bridge and the treatment bridge on one fold's training rows."""
        return _fit_bridges(self._solve, train, self.bridge)

    def _solve(self, train: Rows) -> Fitted:
        """Solve for the outcome bridge, and then for the treatment bridge.

        The treatment bridge is a starting weight, which ignores the hidden confounder, times a
        fitted correction. The result is a function that predicts both bridges for any rows.
        """
        grid = self.grid
        assert grid is not None
        solver = self.bridge
        # Regress the outcome and the proxies on the dose and the covariates.
        parts = BridgeParts.of(train, solver, self.model, continuous=True)
        outcome_bridge = parts.solve_outcome_bridge(train, solver)

        # The starting weight is f(dose | modifiers) / f(dose | covariates), where f is a density.
        # Its model is kept simple and smooth, unless the user supplied an estimator.
        has_user_model = bool(self.traits.user_models)
        dose_weight = fit_dose_weight(self.treatment_model, train, smooth=not has_user_model)
        # Regress the dose on the covariates. Its residuals are among the correction's inputs.
        scaled_dose = parts.scale_treatment(train["a"])
        dose_model = learn(model=None, train=train.learner_inputs(), y=scaled_dose, trees=False)

        training_weight, _ = dose_weight(train)
        training_inputs = _dose_correction_inputs(parts, train, dose_model)
        equation = _dose_treatment_equation(parts, train, training_weight, training_inputs)
        # The correction gets any interactions with covariates that its `partner` needed.
        correction = parts.solve(solver, equation, train, partner=outcome_bridge)

        def predict(rows: Rows) -> dict[str, Array]:
            starting_weight, is_capped = dose_weight(rows)
            correction_inputs = _dose_correction_inputs(parts, rows, dose_model)
            # Both are (rows, doses): the outcome bridge, and the part of it that the proxies add.
            at_doses, proxy_part = parts.outcome_bridge_at(outcome_bridge, rows, grid.doses)
            dose_residual = _dose_residual(parts, rows, dose_model)
            return {
                **grid.outputs("outcome_bridge", at_doses, rows["a"]),
                PROXY_PART: proxy_part,
                "treatment_bridge": starting_weight * correction(correction_inputs),
                "dose_weight": starting_weight,
                CLIPPED + "dose_weight": is_capped,
                **parts.diagnostic_outputs(rows, outcome_bridge, correction, dose_residual),
            }

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record the overlap across doses, the effective sample size, and the bridges' fit.

        Overlap is poor at a dose that many kinds of row almost never get.
        """
        assess_support(rows, rows["dose_weight"], findings)
        weight = rows.weight * rows["treatment_bridge"]
        effective_size = weight.sum() ** 2 / (weight @ weight)
        findings.record_number("effective_sample_size", "treatment bridge", effective_size)
        _assess_bridges(rows, rows["outcome_bridge"], findings)


def _dose_residual(parts: BridgeParts, rows: Rows, dose_model: Predictor) -> Array:
    """Return each row's standardised dose, less the mean that `dose_model` predicts for it."""
    return parts.scale_treatment(rows["a"]) - dose_model(rows.x)


def _dose_correction_inputs(parts: BridgeParts, rows: Rows, dose_model: Predictor) -> BridgeInputs:
    """Build the inputs of the treatment bridge's correction, for a dose.

    The treatment bridge is a starting weight times this correction. The correction is usually a sum
    of:

    - A linear part, with the terms 1, dose and proxy_residuals * dose_residual.
    - A smooth function of the covariates, the dose and proxy_residuals.

    parts: the fitted regressions that give the residuals of the treatment proxies.

    dose_model: the regression of the standardised dose on the covariates.
    """
    covariates = parts.covariates(rows.x)
    proxy_residuals = parts.treatment_proxies(rows, treatment_and_covariates(rows, rows["a"]))
    # If a hidden confounder U shifts the dose's mean, the dose's log density changes by about a
    # multiple of U * dose_residual. The proxies' residuals stand in for U.
    dose_residual = _dose_residual(parts, rows, dose_model)
    inputs = parts.arguments(covariates, rows["a"], proxy_residuals, multiplier=dose_residual)
    # Drop any extra terms proxy_residuals * dose_residual * dose, which `arguments` appends.
    return inputs.without_optional()


def _dose_test_inputs(
    parts: BridgeParts, train: Rows, covariates: Array, dose: Array
) -> BridgeInputs:
    """Build the inputs of the test functions k(W, A, X) in the treatment bridge's moment equation.

    A test function is a function of the outcome proxies W, the dose A and the covariates X whose
    mean the bridge must balance. It is usually a sum of:

    - A linear part, with the terms 1, dose and (W's residuals) * dose.
    - A smooth function of the covariates, the dose and W's residuals.

    covariates (n, p): the rows' standardised covariates.
    dose (n,): the value of A for each row. The equation evaluates k at the true doses, and also at
        doses that are shuffled among the rows to remove the confounding.
    """
    proxy_residuals = parts.outcome_proxies(train, treatment_and_covariates(train, dose))
    scaled_dose = parts.scale_treatment(dose)
    inputs = parts.arguments(covariates, dose, proxy_residuals, multiplier=scaled_dose)
    # Drop any extra terms proxy_residuals * scaled_dose**2, which `arguments` appends.
    return inputs.without_optional()


def _dose_treatment_equation(
    parts: BridgeParts, train: Rows, starting_weight: Array, correction_inputs: BridgeInputs
) -> Equation:
    """Build the moment equation that defines the treatment bridge q for a dose.

    For every test function k of the outcome proxies W, the dose A and the covariates X,

        E[q k(W, A, X)] - E[k(W, shuffled A, X)] = 0.

    Shuffling the doses among the rows removes the confounding. So q is the weight that makes the
    real rows resemble unconfounded rows.

    parts: the fitted encoder of the covariates, and the regressions that give W's residuals.
    starting_weight (n,): the weight that would be right with no hidden confounder. The bridge q is
        this weight times a fitted correction.
    correction_inputs: the inputs of that correction.
    """
    covariates = parts.covariates(train.x)
    # The second mean is subtracted, and is averaged over several shuffles.
    coefficient = -np.ones(len(train)) / TUNING.dose_shuffles
    at_shuffled_doses = [
        (coefficient, _dose_test_inputs(parts, train, covariates, dose))
        for dose in _shuffled_doses(train)
    ]
    # `Equation` writes q as g1 * correction + g2, so g1 is the starting weight and g2 is zero.
    return Equation(
        unknown_inputs=correction_inputs,
        test_inputs=_dose_test_inputs(parts, train, covariates, train["a"]),
        g1=starting_weight,
        g2=np.zeros(len(train)),
        terms_at_other_treatments=at_shuffled_doses,
        # By default the solver gives linear test functions extra weight, to meet their equations
        # almost exactly. With a dose, that would let the most extreme doses make all of q noisy.
        linear_emphasis=0.0,
    )


def _shuffled_doses(train: Rows) -> list[Array]:
    """Shuffle the doses among the rows, to show what the data would be like with no confounding.

    The result has an array of doses for each of a few shuffles. The treatment bridge is a weight
    that makes the real rows resemble these shuffled rows.

    The dose should keep its distribution given any modifiers (`by` columns). So the shuffling is
    done within bins of rows whose modifiers predict a similar dose.

    With equal sampling weights, a shuffle is a permutation. With unequal weights it is a resample,
    in which a row's dose is used in proportion to the row's weight.
    """
    rng = np.random.default_rng(train.seed)
    shuffles = np.empty((TUNING.dose_shuffles, len(train)))
    for bin_rows in _bins_by_predicted_dose(train, rng):
        cumulative_share = np.cumsum(train.weight[bin_rows]) / train.weight[bin_rows].sum()
        for shuffled_dose in shuffles:
            # Look up evenly spaced points, in random order, in the cumulative weights. If the
            # weights are equal, each row gets one point and so donates its dose exactly once.
            quantile_positions = (rng.permutation(len(bin_rows)) + 0.5) / len(bin_rows)
            donors = bin_rows[np.searchsorted(cumulative_share, quantile_positions)]
            shuffled_dose[bin_rows] = train["a"][donors]
    return list(shuffles)


def _bins_by_predicted_dose(train: Rows, rng: np.random.Generator) -> list[Array]:
    """Divide the rows into the bins within which doses (amounts of treatment) will be shuffled.

    The dose is regressed on the modifiers (`by` columns). The rows are sorted by the fitted dose,
    and cut into bins of equal size. With no modifiers, one bin holds all the rows.

    Each bin is an array of row positions. `rng` breaks ties in the sorting.
    """
    row_count = len(train)
    predicted_dose = np.zeros(row_count)
    bin_size = row_count
    if train.modifiers:
        modifiers = train.only_modifiers()
        dose_model = fit_default(modifiers.learner_inputs(), train["a"], trees=False)
        predicted_dose = dose_model(modifiers.x)
        bin_size = max(row_count // TUNING.shuffle_groups, TUNING.min_shuffle_group_rows)
    tie_breaker = rng.random(row_count)
    order = np.lexsort((tie_breaker, predicted_dose))
    bin_count = max(row_count // bin_size, 1)
    return np.array_split(order, bin_count)


def _fit_bridges(solve: Callable[[Rows], Fitted], train: Rows, bridge: Bridge) -> Fitted:
    """Fit both bridges on transformed proxies, and return a function that predicts the bridges.

    Each numeric proxy gets an estimated increasing transformation, such as one like a logarithm.
    The aim is normal errors with a constant variance when the proxy is regressed on the treatment,
    the covariates and the other set of proxies.

    solve: the function that fits both bridges to some rows.
    bridge: the solver. If it is linear, no proxy is transformed.
    """
    if bridge._is_linear:
        return solve(train)
    # The treatment enters that regression as a cubic in the normal quantiles of its ranks.
    to_normal_scores = NormalScores.of(train["a"], train.weight)
    treatment_regressors = cubic(to_normal_scores(train["a"]))
    return on_proxy_scales(solve, train, roles=("z", "w"), extra_predictors=treatment_regressors)


def _assess_bridges(rows: Rows, outcome_bridge: Array, findings: Findings) -> None:
    """Record the diagnostics of the two bridges.

    They say how well the outcome is predicted by its bridge and by its ordinary regression, how
    strong the proxies are, and how nearly each bridge solves the moment equation that defines it.
    `outcome_bridge` holds that bridge's value at the treatment that each row received.
    """
    # The bridge is not meant to predict the outcome, so also assess the regression it starts from.
    findings.held_out_fit("outcome_bridge", rows["y"], outcome_bridge, rows.weight, is_mean=False)
    if STARTING_OUTCOME in rows.values:
        findings.held_out_fit("outcome", rows["y"], rows[STARTING_OUTCOME], rows.weight, rows.unit)
    # The proxies are assessed in each arm, or in all rows for a dose. Each key is a phrase that
    # completes a warning's heading, as in "Weak proxies" + " with a = 1".
    rows_by_arm = {"": rows}
    if rows.is_binary("a"):
        rows_by_arm = {
            f" with {rows.arm_label('a', level)}": rows.take(rows["a"] == level) for level in (0, 1)
        }
    assess_proxies(rows_by_arm, ("z", "w"), findings, "proxies", all_rows=rows)
    assess_moments(["outcome_bridge", "treatment_bridge"], rows, findings)
