"""Learn the outcome bridge h(W, A, X) and the treatment bridge q(Z, A, X) of proximal inference.

Y is the outcome, A the treatment and X the covariates. W are the outcome proxies and Z the
treatment proxies of a hidden confounder. The bridges stand in for the outcome's regression and for
the inverse propensity.

Each bridge starts from what would be right with no hidden confounder: h from E[Y | A, X], and q
from the inverse propensity. The solver then finds a correction that depends on the proxies. When
the hidden confounding is weak, this correction is nearly linear in the proxies' residuals given A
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
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.bridge_parts import STARTING_OUTCOME, BridgeParts, treatment_and_covariates
from fwlearn.nuisances.doses import OnDoseGrid, assess_support, fit_dose_weight
from fwlearn.nuisances.means import at_arm_received
from fwlearn.nuisances.moment_error import assess_moments
from fwlearn.nuisances.probabilities import signed_weight
from fwlearn.nuisances.proxy_scale import cubic, on_proxy_scales
from fwlearn.nuisances.proxy_strength import assess_proxies
from fwlearn.nuisances.tuning import TUNING

# This hidden output (n,) is the product of the partialled proxies, if there is one on each side.
PROXY_PRODUCT = "_product of the proxies"
# This one (n, G) is what the proxies add to the outcome bridge at each dose of the grid.
PROXY_PART = "_proxies at doses"


@dataclass(frozen=True)
class ArmBridges(Nuisance):
    """This nuisance is the two bridge functions of proximal inference, for a treatment with arms.

    They adjust for a hidden confounder through its proxies. The outcome bridge stands in for the
    outcome's regression, and the treatment bridge for the inverse propensity.

    Its outputs are outcome_bridge_0, outcome_bridge_1, and treatment_bridge at the arm received.

    bridge: the solver.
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

        The treatment bridge q is fitted with a sign, which is 1 for the treated and -1 for the
        controls: sign * q = starting weight * multiplier. The starting weight ignores the hidden
        confounder, and the fitted multiplier corrects for it.

        The result is a function that predicts both bridges for any rows, along with some values
        that measure the proxies' strength and how well the equations are solved.
        """
        compared = train.take(is_in_compared_arms(train, "a"))
        parts = BridgeParts.of(compared, self.bridge, self.model, continuous=False)
        outcome_bridge = parts.solve_outcome_bridge(compared, self.bridge)
        equation = _arm_treatment_equation(parts, train)
        # The multiplier includes any interactions with covariates that its `partner` needed.
        multiplier = parts.solve(self.bridge, equation, train, partner=outcome_bridge)

        def predict(rows: Rows) -> dict[str, Array]:
            starting_weight = _arm_starting_weight(parts, rows)
            multiplier_inputs = _arm_multiplier_inputs(parts, rows)
            sign = np.where(rows["a"] == 1, 1, -1)
            at_arms, _ = parts.outcome_bridge_at(outcome_bridge, rows, ARMS)
            treated_share = rows["propensity"] / (rows["propensity"] + rows["control_propensity"])
            treatment_residual = rows["a"] - treated_share
            return {
                "outcome_bridge_0": at_arms[:, 0],
                "outcome_bridge_1": at_arms[:, 1],
                "treatment_bridge": sign * starting_weight * multiplier(multiplier_inputs),
                **parts.diagnostic_outputs(rows, outcome_bridge, multiplier, treatment_residual),
                **_proxy_product(parts, rows),
            }

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        rows = rows.take(is_in_compared_arms(rows, "a"))
        _assess_bridges(rows, at_arm_received(rows, "outcome_bridge", "a"), findings)


def _arm_starting_weight(parts: BridgeParts, rows: Rows) -> Array:
    """Return the weight from which the fit of the treatment bridge q starts.

    For a 0/1 treatment A, the solver fits a multiplier such that

        (2A - 1) q = starting weight * multiplier.

    With no hidden confounder, q would be 1 / P(arm | X). So the starting weight is that for the
    treated, and minus that for the controls. It is 0 in any other arm.

    The textbook's linear bridge, `SieveBridge(degree=1)`, uses no propensity. Its starting weight
    is 1 in both arms, so its multiplier is the whole of (2A - 1) q, sign included.
    """
    if parts.is_linear:
        return is_in_compared_arms(rows, "a").astype(float)
    return signed_weight(rows, "propensity", "a")


def _arm_multiplier_inputs(parts: BridgeParts, rows: Rows) -> BridgeInputs:
    """Build the inputs of the fitted multiplier in the treatment bridge q.

    They are the covariates, the 0/1 treatment A and the treatment proxies. The multiplier is
    defined by (2A - 1) q = starting weight * multiplier. Except in the textbook's linear bridge,
    the starting weight is (2A - 1) / P(arm | X).
    """
    treated = (rows["a"] == 1).astype(float)
    covariates = parts.covariates(rows.x)
    proxies = parts.treatment_proxies(rows, treatment_and_covariates(rows, treated))
    if parts.is_linear:
        return parts.arguments(covariates, treated, proxies)
    # Scale the proxies' linear terms by 1 / starting weight. The starting weight then cancels from
    # those terms, so that they enter (2A - 1) q with the same coefficient in both arms.
    signed_chance = np.where(treated == 1, rows["propensity"], -rows["control_propensity"])
    return parts.arguments(covariates, treated, proxies, multiplier=signed_chance)


def _arm_treatment_equation(parts: BridgeParts, train: Rows) -> Equation:
    """Build the moment equation that defines the treatment bridge q for a treatment with arms.

    For every test function k of the outcome proxies W, the treatment A and the covariates X,

        E[(2A - 1) q k(W, A, X)] + E[k(W, 0, X) - k(W, 1, X)] = 0.

    `Equation` writes the factor of k(W, A, X) as g1 f + g2, and f is what the solver fits. Here g1
    is a starting weight that ignores the hidden confounder, and g2 is 0. So (2A - 1) q = g1 f.

    The effect is averaged over all rows. Rows in an arm that is not being compared therefore count
    in the second mean, and have g1 = 0 in the first.
    """
    covariates = parts.covariates(train.x)
    treated = (train["a"] == 1).astype(float)
    proxies = parts.outcome_proxies(train, treatment_and_covariates(train, treated))
    proxies_if_control, proxies_if_treated = parts.outcome_proxies.at_each_treatment(train, ARMS)
    ones = np.ones(len(train))
    # These pairs of a coefficient and the inputs of k make up k(W, 0, X) - k(W, 1, X).
    at_each_arm = [
        (ones, parts.arguments(covariates, ARMS[0:1], proxies_if_control)),
        (-ones, parts.arguments(covariates, ARMS[1:2], proxies_if_treated)),
    ]
    return Equation(
        unknown_inputs=_arm_multiplier_inputs(parts, train),
        test_inputs=parts.arguments(covariates, treated, proxies),
        g1=_arm_starting_weight(parts, train),
        g2=np.zeros(len(train)),
        terms_at_other_treatments=at_each_arm,
    )


def _proxy_product(parts: BridgeParts, rows: Rows) -> dict[str, Array]:
    """Multiply the residuals of the treatment proxy and the outcome proxy, if there is one of each.

    With one proxy of each kind, the correction for hidden confounding divides by the mean of this
    product, much as an instrumental-variable estimate divides by its first stage. The result is
    empty unless each proxy is a single numeric or binary column.
    """
    for role in ("z", "w"):
        # A column's number of levels is 0 if it is numeric, and 2 if it is binary.
        if rows.role_labels[role].levels not in ((0,), (2,)):
            return {}
    x = treatment_and_covariates(rows, rows["a"] == 1)
    treatment_proxy = parts.treatment_proxies(rows, x)[:, 0]
    outcome_proxy = parts.outcome_proxies(rows, x)[:, 0]
    return {PROXY_PRODUCT: is_in_compared_arms(rows, "a") * treatment_proxy * outcome_proxy}


@dataclass(frozen=True)
class DoseBridges(OnDoseGrid):
    """This nuisance is the two bridge functions of proximal inference, for a dose.

    They adjust for a hidden confounder through its proxies. The outcome bridge stands in for the
    outcome's regression, and the treatment bridge for the weight that balances the covariates
    across doses.

    The outputs outcome_bridge and treatment_bridge are evaluated at the dose that each row
    received. The outcome bridge is also given at every dose of the grid. The output dose_weight is
    the ratio of densities from which the treatment bridge starts.

    bridge: the solver.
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
        fitted multiplier. The result is a function that predicts both bridges for any rows.
        """
        grid = self.grid
        assert grid is not None
        parts = BridgeParts.of(train, self.bridge, self.model, continuous=True)
        outcome_bridge = parts.solve_outcome_bridge(train, self.bridge)
        # The starting weight is a ratio of the dose's densities. Its model is kept simple and
        # smooth, unless the user supplied an estimator.
        has_user_model = bool(self.traits.user_models)
        dose_weight = fit_dose_weight(self.treatment_model, train, smooth=not has_user_model)
        scaled_dose = parts.scale_treatment(train["a"])
        mean_dose = learn(model=None, train=train.learner_inputs(), y=scaled_dose, trees=False)
        training_weight, _ = dose_weight(train)
        training_inputs = _dose_multiplier_inputs(parts, train, mean_dose)
        equation = _dose_treatment_equation(parts, train, training_weight, training_inputs)
        # The multiplier includes any interactions with covariates that its `partner` needed.
        multiplier = parts.solve(self.bridge, equation, train, partner=outcome_bridge)

        def predict(rows: Rows) -> dict[str, Array]:
            starting_weight, is_capped = dose_weight(rows)
            multiplier_inputs = _dose_multiplier_inputs(parts, rows, mean_dose)
            # Both are (rows, doses): the outcome bridge, and the part of it that the proxies add.
            at_doses, proxy_part = parts.outcome_bridge_at(outcome_bridge, rows, grid.doses)
            dose_residual = _dose_residual(parts, rows, mean_dose)
            return {
                **grid.outputs("outcome_bridge", at_doses, rows["a"]),
                PROXY_PART: proxy_part,
                "treatment_bridge": starting_weight * multiplier(multiplier_inputs),
                "dose_weight": starting_weight,
                CLIPPED + "dose_weight": is_capped,
                **parts.diagnostic_outputs(rows, outcome_bridge, multiplier, dose_residual),
            }

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record the support for each dose, the effective sample size, and the bridges' fit."""
        assess_support(rows, rows["dose_weight"], findings)
        weight = rows.weight * rows["treatment_bridge"]
        effective_size = weight.sum() ** 2 / (weight @ weight)
        findings.record_number("effective_sample_size", "treatment bridge", effective_size)
        _assess_bridges(rows, rows["outcome_bridge"], findings)


def _dose_residual(parts: BridgeParts, rows: Rows, mean_dose: Predictor) -> Array:
    """Return each row's standardised dose, less the mean that `mean_dose` predicts for it."""
    return parts.scale_treatment(rows["a"]) - mean_dose(rows.x)


def _dose_multiplier_inputs(parts: BridgeParts, rows: Rows, mean_dose: Predictor) -> BridgeInputs:
    """Build the inputs of the multiplier that turns a starting weight into the treatment bridge.

    They are the covariates, the dose and the treatment proxies. `mean_dose` predicts the
    standardised dose from the covariates.

    If a hidden confounder shifts the dose's mean, the log density of the dose changes roughly in
    proportion to the shift times the dose's residual. So the proxies' linear terms are multiplied
    by that residual.
    """
    covariates = parts.covariates(rows.x)
    proxies = parts.treatment_proxies(rows, treatment_and_covariates(rows, rows["a"]))
    dose_residual = _dose_residual(parts, rows, mean_dose)
    inputs = parts.arguments(covariates, rows["a"], proxies, multiplier=dose_residual)
    # Drop the optional terms, which would multiply the proxies by the dose a second time.
    return inputs.without_optional()


def _dose_treatment_equation(
    parts: BridgeParts, train: Rows, starting_weight: Array, multiplier_inputs: BridgeInputs
) -> Equation:
    """Build the moment equation that defines the treatment bridge q for a dose.

    For every test function k of the outcome proxies W, the dose A and the covariates X,

        E[q k(W, A, X)] - E[k(W, shuffled A, X)] = 0,

    where the doses are shuffled among the rows. `Equation` writes q as g1 f + g2. Here g1 is
    `starting_weight`, g2 is 0, and f is the function of `multiplier_inputs` that the solver fits.
    """
    covariates = parts.covariates(train.x)

    def test_inputs_at(dose: Array) -> BridgeInputs:
        proxies = parts.outcome_proxies(train, treatment_and_covariates(train, dose))
        # The proxies' linear terms are multiplied by the dose. Drop the optional terms, which would
        # multiply them by the dose a second time.
        inputs = parts.arguments(covariates, dose, proxies, multiplier=parts.scale_treatment(dose))
        return inputs.without_optional()

    # The equation subtracts the mean of k over the shuffles.
    factor = -np.ones(len(train)) / TUNING.dose_shuffles
    at_shuffled_doses = [(factor, test_inputs_at(dose)) for dose in _shuffled_doses(train)]
    return Equation(
        unknown_inputs=multiplier_inputs,
        test_inputs=test_inputs_at(train["a"]),
        g1=starting_weight,
        g2=np.zeros(len(train)),
        terms_at_other_treatments=at_shuffled_doses,
        # By default the solver gives linear test functions extra weight, to meet their equations
        # almost exactly. With a dose, that would let the most extreme doses make all of q noisy.
        linear_emphasis=0.0,
    )


def _shuffled_doses(train: Rows) -> list[Array]:
    """Shuffle the doses among the rows, to show what the data would be like with no confounding.

    The treatment bridge is a weight, like a ratio of densities. It is fitted so that the weighted
    rows resemble this reference sample, in which the dose is unrelated to the confounders. The
    result has an array of doses for each of a few shuffles.

    Doses are drawn in proportion to the sampling weights. If there are modifiers (`by` columns),
    doses are exchanged only within bins of rows whose modifiers predict a similar dose.
    """
    rng = np.random.default_rng(train.seed)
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
    shuffles = np.empty((TUNING.dose_shuffles, row_count))
    for bin_rows in np.array_split(order, max(row_count // bin_size, 1)):
        cumulative_share = np.cumsum(train.weight[bin_rows]) / train.weight[bin_rows].sum()
        for shuffled_dose in shuffles:
            # The sampling is systematic, so that equal weights give a permutation.
            quantile_positions = (rng.permutation(len(bin_rows)) + 0.5) / len(bin_rows)
            donors = bin_rows[np.searchsorted(cumulative_share, quantile_positions)]
            shuffled_dose[bin_rows] = train["a"][donors]
    return list(shuffles)


def _fit_bridges(solve: Callable[[Rows], Fitted], train: Rows, bridge: Bridge) -> Fitted:
    """Fit both bridges by calling `solve`, after transforming each proxy to an estimated scale.

    The transformation might be much like a logarithm. It is chosen so that a regression of the
    proxy on the treatment, the covariates and the other set of proxies has roughly normal errors
    with a constant variance. The textbook's linear bridge takes the proxies as they are.
    """
    if bridge._is_linear:
        return solve(train)
    # The treatment enters that regression as a cubic in the normal quantiles of its ranks.
    to_normal_scores = NormalScores.of(train["a"], train.weight)
    treatment_regressors = cubic(to_normal_scores(train["a"]))
    return on_proxy_scales(solve, train, roles=("z", "w"), related=treatment_regressors)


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
    # The proxies are assessed in each arm, or in all rows for a dose. The keys go into messages.
    rows_by_arm = {"": rows}
    if rows.is_binary("a"):
        rows_by_arm = {
            f" with {rows.arm_label('a', level)}": rows.take(rows["a"] == level) for level in (0, 1)
        }
    assess_proxies(rows_by_arm, ("z", "w"), findings, "proxies", all_rows=rows)
    assess_moments(["outcome_bridge", "treatment_bridge"], rows, findings)
