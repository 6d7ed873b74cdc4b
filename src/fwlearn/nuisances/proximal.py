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

        The treatment bridge is a starting weight, which ignores the hidden confounder, times a
        fitted multiplier. The result is a function that predicts both bridges for any rows.
        """
        compared = train.take(is_in_compared_arms(train, "a"))
        parts = BridgeParts.of(compared, self.bridge, self.model, continuous=False)
        outcome_bridge = parts.solve_outcome_bridge(compared, self.bridge)
        equation = _arm_treatment_equation(parts, train)
        multiplier = parts.solve(self.bridge, equation, train, partner=outcome_bridge)

        def predict(rows: Rows) -> dict[str, Array]:
            weight, arguments = _arm_starting_weight(parts, rows)
            sign = np.where(rows["a"] == 1, 1, -1)
            at_arms, _ = parts.outcome_bridge_at(outcome_bridge, rows, ARMS)
            treated_share = rows["propensity"] / (rows["propensity"] + rows["control_propensity"])
            treatment_residual = rows["a"] - treated_share
            return {
                "outcome_bridge_0": at_arms[:, 0],
                "outcome_bridge_1": at_arms[:, 1],
                "treatment_bridge": sign * weight * multiplier(arguments),
                **parts.diagnostic_outputs(rows, outcome_bridge, multiplier, treatment_residual),
                **_proxy_product(parts, rows),
            }

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        rows = rows.take(is_in_compared_arms(rows, "a"))
        _assess_bridges(rows, at_arm_received(rows, "outcome_bridge", "a"), findings)


def _arm_starting_weight(parts: BridgeParts, rows: Rows) -> tuple[Array, BridgeInputs]:
    """Return the starting weight of the treatment bridge, and the inputs of its multiplier.

    The treatment bridge q stands in for the inverse propensity of the 0/1 treatment A. The solver
    fits a multiplier, such that (2A - 1) q is the starting weight times that multiplier. The
    starting weight is 1 / P(arm | X) for the treated, and minus that for the controls. For the
    textbook's linear bridge it is 1 in both arms.
    """
    treated = (rows["a"] == 1) * 1.0
    covariates = parts.covariates(rows.x)
    proxies = parts.treatment_proxies(rows, treatment_and_covariates(rows, treated))
    if parts.is_linear:
        return is_in_compared_arms(rows, "a") * 1.0, parts.arguments(covariates, treated, proxies)
    # Multiplying by the signed probability cancels the inverse propensity in the starting weight.
    # The treatment proxies thus enter q with the same coefficient in both arms.
    signed_chance = np.where(treated == 1, rows["propensity"], -rows["control_propensity"])
    arguments = parts.arguments(covariates, treated, proxies, signed_chance)
    return signed_weight(rows, "propensity", "a"), arguments


def _arm_treatment_equation(parts: BridgeParts, train: Rows) -> Equation:
    """Build the moment equation that defines the treatment bridge q for a treatment with arms.

    It is E[(2A - 1) q k(W, A, X)] = E[k(W, 1, X) - k(W, 0, X)], for every test function k of the
    outcome proxies W, the treatment A and the covariates X. The effect is averaged over all rows.
    Rows in an arm that is not being compared therefore count on the right of the equation, and have
    a weight of zero on the left.
    """
    covariates = parts.covariates(train.x)
    starting_weight, multiplier_arguments = _arm_starting_weight(parts, train)
    treated = (train["a"] == 1) * 1.0
    proxies = parts.outcome_proxies(train, treatment_and_covariates(train, treated))
    test_arguments = parts.arguments(covariates, treated, proxies)
    proxies_if_control, proxies_if_treated = parts.outcome_proxies.at_each_treatment(train, ARMS)
    ones = np.ones(len(train))
    # Moved to the left of the equation, the right side is k at control less k at treatment.
    at_each_arm = [
        (ones, parts.arguments(covariates, ARMS[0:1], proxies_if_control)),
        (-ones, parts.arguments(covariates, ARMS[1:2], proxies_if_treated)),
    ]
    return Equation(
        multiplier_arguments,
        test_arguments,
        g1=starting_weight,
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
        dose_weight = fit_dose_weight(
            self.treatment_model, train, smooth=not self.traits.user_models
        )
        mean_dose = learn(
            None, train.learner_inputs(), parts.scale_treatment(train["a"]), trees=False
        )

        def dose_residual(rows: Rows) -> Array:
            return parts.scale_treatment(rows["a"]) - mean_dose(rows.x)

        def multiplier_arguments(rows: Rows) -> BridgeInputs:
            covariates = parts.covariates(rows.x)
            proxies = parts.treatment_proxies(rows, treatment_and_covariates(rows, rows["a"]))
            arguments = parts.arguments(covariates, rows["a"], proxies, dose_residual(rows))
            return arguments.without_optional()

        weight, _ = dose_weight(train)
        equation = _dose_treatment_equation(parts, train, weight, multiplier_arguments(train))
        multiplier = parts.solve(self.bridge, equation, train, partner=outcome_bridge)

        def predict(rows: Rows) -> dict[str, Array]:
            weight, clipped = dose_weight(rows)
            treatment_bridge = weight * multiplier(multiplier_arguments(rows))
            at_doses, proxy_part = parts.outcome_bridge_at(outcome_bridge, rows, grid.doses)
            return {
                **grid.outputs("outcome_bridge", at_doses, rows["a"]),
                PROXY_PART: proxy_part,
                "treatment_bridge": treatment_bridge,
                "dose_weight": weight,
                CLIPPED + "dose_weight": clipped,
                **parts.diagnostic_outputs(rows, outcome_bridge, multiplier, dose_residual(rows)),
            }

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record the support for each dose, the effective sample size, and the bridges' fit."""
        assess_support(rows, rows["dose_weight"], findings)
        weight = rows.weight * rows["treatment_bridge"]
        effective_size = weight.sum() ** 2 / (weight @ weight)
        findings.figure("effective_sample_size", "treatment bridge", effective_size)
        _assess_bridges(rows, rows["outcome_bridge"], findings)


def _dose_treatment_equation(
    parts: BridgeParts, train: Rows, weight: Array, unknown: BridgeInputs
) -> Equation:
    """Build the moment equation that defines the treatment bridge q for a dose.

    Let k be a test function of the outcome proxies W, the dose A and the covariates X. The equation
    says that E[q k(W, A, X)] is the mean of k with the doses shuffled among the rows. It holds for
    every test function k, and needs no density. Here q is `weight` times a multiplier, whose
    arguments are `unknown`.

    In the other bridges' equations, the solver counts the linear test functions many times more
    than the rest. Here they are dominated by the most extreme doses, and satisfying them exactly
    would make the weights noisy at every dose. So they count no extra, and the products of the
    proxies with the dose are left out.
    """
    covariates = parts.covariates(train.x)

    def test_arguments_at(dose: Array) -> BridgeInputs:
        proxies = parts.outcome_proxies(train, treatment_and_covariates(train, dose))
        arguments = parts.arguments(covariates, dose, proxies, parts.scale_treatment(dose))
        return arguments.without_optional()

    # The equation subtracts the mean of k over the shuffles.
    factor = -np.ones(len(train)) / TUNING.dose_shuffles
    at_shuffled_doses = [(factor, test_arguments_at(dose)) for dose in _shuffled_doses(train)]
    return Equation(
        unknown,
        test_arguments_at(train["a"]),
        g1=weight,
        g2=np.zeros(len(train)),
        terms_at_other_treatments=at_shuffled_doses,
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

    The transformation, which might be much like a logarithm, makes a proxy's noise roughly normal
    with a constant variance. The textbook's linear bridge takes the proxies as they are.
    """
    if bridge._is_linear:
        return solve(train)
    normal_scores = NormalScores.of(train["a"], train.weight)
    return on_proxy_scales(solve, train, ("z", "w"), cubic(normal_scores(train["a"])))


def _assess_bridges(rows: Rows, outcome_bridge: Array, findings: Findings) -> None:
    """Record the outcome's fit, the proxies' strength, and how well the equations are solved."""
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
