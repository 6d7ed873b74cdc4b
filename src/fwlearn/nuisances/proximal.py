"""The outcome bridge h(W, A, X) and the treatment bridge q(Z, A, X) of proximal inference.

Both start from the unconfounded solution, h from E[Y | A, X] and q from the inverse propensity,
and the solver finds what the proxies add. That addition is, to first order, linear in the
partialled proxies, and this part is never penalised.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from fwlearn.core.arrays import BLOCK_ROWS, Array
from fwlearn.core.findings import CLIPPED, Findings
from fwlearn.core.numeric import Numeric
from fwlearn.core.rows import Rows
from fwlearn.core.training import Predictor
from fwlearn.learners.bridges.moments import Arguments, Equation
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge
from fwlearn.learners.bridges.varying import SolvedBridge, solve_bridge
from fwlearn.learners.choose import ARMS, learn
from fwlearn.learners.default.model import constant, fit_default
from fwlearn.learners.density import NormalScores
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.doses import OnDoseGrid, assess_support, fit_dose_weight
from fwlearn.nuisances.moment_error import assess_moments, moment_outputs
from fwlearn.nuisances.probabilities import signed_weight
from fwlearn.nuisances.proxies import Partialled, modifier_columns
from fwlearn.nuisances.proxy_scale import cubic, on_proxy_scales
from fwlearn.nuisances.proxy_strength import TREATMENT_RESIDUAL, assess_proxies

BY_TREATMENT_F = 40.0  # the F at which the proxy's product with it counts half; judgement
PROXY_PRODUCT = "_product of the proxies"
PROXY_PART = "_proxies at doses"  # (n, G): what they add to the outcome bridge at every dose
SHUFFLES = 3  # the shuffling then adds a third of one draw's variance


def _inputs(rows: Rows, a: Array) -> Array:
    return np.column_stack([a, rows.x])


@dataclass(frozen=True)
class Setting:
    """What both bridges are built from. `scaled` puts a treatment on unit scale."""

    plain: bool
    aided: bool  # whether `outcome` was learned
    covariates: Numeric
    scaled: Callable[[Array], Array]
    outcome: Predictor
    z: Partialled
    w: Partialled
    treatment: Literal["arm", "dose"]

    @classmethod
    def of(cls, train: Rows, bridge: Bridge, model: Any, continuous: bool) -> Self:
        plain, a = bridge._plain, train["a"]
        inputs = train.training().with_first(train.name("a"), a)
        center, spread = a.mean(), a.std()
        scaled: Callable[[Array], Array] = lambda v: (v - center) / spread  # noqa: E731
        if continuous and not plain:
            scaled = NormalScores.of(a, train.weight)
        unaided = plain and model is None
        outcome = constant(0.0) if unaided else learn(model, inputs, train["y"], focus=True)
        z, w = (Partialled.of(train, key, inputs, plain, focus=True) for key in ("z", "w"))
        return cls(
            plain=plain,
            aided=not unaided,
            covariates=Numeric.of(train.x, train.columns),
            scaled=scaled,
            outcome=outcome,
            z=z,
            w=w,
            treatment="dose" if continuous else "arm",
        )

    def side(self, context: Array, a: Array, proxy: Array, times: Array | None = None) -> Arguments:
        """Linear in the treatment and in the proxy, or in the proxy `times` something.

        The product with the treatment lets what is hidden modify the effect. It is optional,
        because with weak proxies a slope for each arm swings from split to split.
        """
        a = np.broadcast_to(self.scaled(a), len(proxy))
        factor = 1.0 if times is None else times[:, None]
        last = context if self.plain else proxy * a[:, None]
        linear = np.column_stack([np.ones(len(proxy)), a, proxy * factor, last * factor])
        optional = () if self.plain else (BY_TREATMENT_F,) * proxy.shape[1]
        return Arguments(linear, np.column_stack([a, proxy]), context, optional, self.treatment)

    def outcome_bridge(self, train: Rows, bridge: Bridge) -> SolvedBridge:
        """E[Y - h(W, A, X) | Z, A, X] = 0."""
        x, context = _inputs(train, train["a"]), self.covariates(train.x)
        unknown, tests = (self.side(context, train["a"], p(train, x)) for p in (self.w, self.z))
        equation = Equation(unknown, tests, np.ones(len(train)), self.outcome(x) - train["y"])
        return self.solve(bridge, equation, train)

    def solve(
        self, bridge: Bridge, equation: Equation, train: Rows, partner: SolvedBridge | None = None
    ) -> SolvedBridge:
        modifiers = modifier_columns(train, self.covariates)
        return solve_bridge(bridge, equation, train.training(), modifiers, partner)

    def at_each(self, h: SolvedBridge, rows: Rows, doses: Array) -> tuple[Array, Array]:
        """Give the outcome bridge (n, k) at each of `doses`, and the proxies' part of it."""
        values, proxy_part = self.outcome.at_each(rows.x, doses), np.zeros((len(rows), len(doses)))
        for start in range(0, len(rows), BLOCK_ROWS):
            index = np.arange(start, min(start + BLOCK_ROWS, len(rows)))
            block = rows.take(index)
            context = self.covariates(block.x)
            for k, proxy in enumerate(self.w.at_each(block, doses)):
                solved = h(self.side(context, doses[k : k + 1], proxy))
                values[index, k] += solved
                if self.plain:  # its solution holds the covariates' part too
                    solved = solved - h(self.side(context, doses[k : k + 1], 0 * proxy))
                proxy_part[index, k] = solved
        return values, proxy_part

    def product(self, rows: Rows) -> dict[str, Array]:
        """With one proxy on each side, the correction divides by the mean of their product."""
        if any(about.levels not in ((0,), (2,)) for about in (rows.about["z"], rows.about["w"])):
            return {}
        x = _inputs(rows, rows["a"] == 1)
        return {PROXY_PRODUCT: (rows["a"] >= 0) * self.z(rows, x)[:, 0] * self.w(rows, x)[:, 0]}

    def hidden(
        self, rows: Rows, h: SolvedBridge, q: SolvedBridge, treatment_residual: Array
    ) -> dict[str, Array]:
        """Give what the diagnostics need. The residual is net of the covariates."""
        x = _inputs(rows, rows["a"])
        return {
            TREATMENT_RESIDUAL: treatment_residual,
            **self.w.before_partialling(rows),
            **self.z.for_diagnosis(rows, x),
            **self.w.for_diagnosis(rows, x),
            **({"_start": self.outcome(x)} if self.aided else {}),
            **moment_outputs("outcome_bridge", h, len(rows)),
            **moment_outputs("treatment_bridge", q, len(rows)),
        }


def _fit_bridges(solve: Callable[[Rows], Fitted], train: Rows, bridge: Bridge) -> Fitted:
    """Solve with the proxies on their estimated scales, unless the bridge is the textbook's."""
    if bridge._plain:
        return solve(train)
    treatment = NormalScores.of(train["a"], train.weight)(train["a"])
    return on_proxy_scales(solve, train, ("z", "w"), cubic(treatment))


def _assess(rows: Rows, fitted: Array, findings: Findings) -> None:
    # A bridge is no prediction of the outcome, but the model that it starts from is.
    findings.held_out_fit("outcome_bridge", rows["y"], fitted, rows.weight, is_mean=False)
    if "_start" in rows.values:
        findings.held_out_fit("outcome", rows["y"], rows["_start"], rows.weight, rows.unit)
    groups = {"": rows}
    if rows.is_binary("a"):
        groups = {f" with {rows.arm('a', k)}": rows.take(rows["a"] == k) for k in (0, 1)}
    assess_proxies(groups, ("z", "w"), findings, "proxies", all_rows=rows)
    assess_moments(["outcome_bridge", "treatment_bridge"], rows, findings)


@dataclass(frozen=True)
class ArmBridges(Nuisance):
    """outcome_bridge_0, outcome_bridge_1, and treatment_bridge at the arm received."""

    bridge: Bridge = field(default_factory=KernelBridge)
    model: Any = None

    @property
    def traits(self) -> Traits:
        return Traits(models=[self.model], stage=1)  # it starts from the propensity

    def fit(self, name: str, train: Rows) -> Fitted:
        return _fit_bridges(self._solve, train, self.bridge)

    def _solve(self, train: Rows) -> Fitted:
        compared = train.take(train["a"] >= 0)
        setting = Setting.of(compared, self.bridge, self.model, continuous=False)
        h, plain = setting.outcome_bridge(compared, self.bridge), setting.plain

        def start(rows: Rows) -> tuple[Array, Arguments]:
            """The signed weight that q multiplies, and the arguments of that multiplier."""
            a, context = (rows["a"] == 1) * 1.0, setting.covariates(rows.x)
            z = setting.z(rows, _inputs(rows, a))
            if plain:
                return (rows["a"] >= 0) * 1.0, setting.side(context, a, z)
            # The arms are pooled: q gains the same multiple of Z in both, not one times 1 / p.
            inverse = np.where(a == 1, rows["propensity"], -rows["control_propensity"])
            return signed_weight(rows, "propensity", "a"), setting.side(context, a, z, inverse)

        # The effect is over all rows, so those of any further arm count here, with no weight.
        context, (weight, unknown) = setting.covariates(train.x), start(train)
        treated, everyone = (train["a"] == 1) * 1.0, np.ones(len(train))
        tests = setting.side(context, treated, setting.w(train, _inputs(train, treated)))
        at_arms = [
            setting.side(context, ARMS[k : k + 1], proxy)
            for k, proxy in enumerate(setting.w.at_each(train, ARMS))
        ]
        # E[(2A - 1) q k(W, A, X)] = E[k(W, 1, X) - k(W, 0, X)] for every k.
        elsewhere = [(everyone, at_arms[0]), (-everyone, at_arms[1])]
        equation = Equation(unknown, tests, weight, np.zeros(len(train)), elsewhere)
        q = setting.solve(self.bridge, equation, train, partner=h)

        def predict(rows: Rows) -> dict[str, Array]:
            weight, side = start(rows)
            bridges, _ = setting.at_each(h, rows, ARMS)
            treated_share = rows["propensity"] / (rows["propensity"] + rows["control_propensity"])
            return {
                "outcome_bridge_0": bridges[:, 0],
                "outcome_bridge_1": bridges[:, 1],
                "treatment_bridge": np.where(rows["a"] == 1, 1, -1) * weight * q(side),
                **setting.hidden(rows, h, q, rows["a"] - treated_share),
                **setting.product(rows),
            }

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        rows = rows.take(rows["a"] >= 0)
        own = np.where(rows["a"] == 1, rows["outcome_bridge_1"], rows["outcome_bridge_0"])
        _assess(rows, own, findings)


@dataclass(frozen=True)
class DoseBridges(OnDoseGrid):
    """outcome_bridge and treatment_bridge at the dose received, and the former at every dose."""

    bridge: Bridge = field(default_factory=KernelBridge)
    model: Any = None
    treatment_model: Any = None

    @property
    def traits(self) -> Traits:
        return replace(super().traits, models=[self.model, self.treatment_model])

    def fit(self, name: str, train: Rows) -> Fitted:
        return _fit_bridges(self._solve, train, self.bridge)

    def _solve(self, train: Rows) -> Fitted:
        grid = self.grid
        assert grid is not None
        setting = Setting.of(train, self.bridge, self.model, continuous=True)
        h = setting.outcome_bridge(train, self.bridge)
        dose_weight = fit_dose_weight(self.treatment_model, train, smooth=not self.traits.models)
        expected = learn(None, train.training(), setting.scaled(train["a"]), trees=False)

        def surprise(rows: Rows) -> Array:
            return setting.scaled(rows["a"]) - expected(rows.x)

        def unknown(rows: Rows) -> Arguments:
            a, context = rows["a"], setting.covariates(rows.x)
            side = setting.side(context, a, setting.z(rows, _inputs(rows, a)), surprise(rows))
            return side.without_optional()

        context = setting.covariates(train.x)

        def tests(a: Array) -> Arguments:
            side = setting.side(context, a, setting.w(train, _inputs(train, a)), setting.scaled(a))
            return side.without_optional()

        # E[q k(W, A, X)] is the mean of k with the doses shuffled, which needs no density.
        elsewhere = [(-np.ones(len(train)) / SHUFFLES, tests(a)) for a in _shuffled_doses(train)]
        weight, zeros = dose_weight(train)[0], np.zeros(len(train))
        # The farthest doses rule the linear conditions, and meeting those exactly would make the
        # weights noisy at every dose. So they get no emphasis, and no products with the dose.
        equation = Equation(
            unknown(train), tests(train["a"]), weight, zeros, elsewhere, linear_emphasis=0.0
        )
        q = setting.solve(self.bridge, equation, train, partner=h)

        def predict(rows: Rows) -> dict[str, Array]:
            weight, clipped = dose_weight(rows)
            bridge = weight * q(unknown(rows))
            at_doses, proxy_part = setting.at_each(h, rows, grid.doses)
            return {
                **grid.outputs("outcome_bridge", at_doses, rows["a"]),
                PROXY_PART: proxy_part,
                "treatment_bridge": bridge,
                "dose_weight": weight,
                CLIPPED + "dose_weight": clipped,
                **setting.hidden(rows, h, q, surprise(rows)),
            }

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        assess_support(rows, rows["dose_weight"], findings)
        weight = rows.weight * rows["treatment_bridge"]
        effective_size = weight.sum() ** 2 / (weight @ weight)
        findings.figure("effective_sample_size", "treatment bridge", effective_size)
        _assess(rows, rows["outcome_bridge"], findings)


def _shuffled_doses(train: Rows) -> list[Array]:
    """Doses of other rows, drawn by weight, from among those with the most similar modifiers."""
    rng, count = np.random.default_rng(train.seed), len(train)
    key, window = np.zeros(count), count
    if train.modifiers:
        modifiers = train.only_modifiers()
        key = fit_default(modifiers.training(), train["a"], trees=False)(modifiers.x)
        window = max(count // 30, 10)
    order = np.lexsort((rng.random(count), key))
    draws = np.empty((SHUFFLES, count))
    for rows in np.array_split(order, max(count // window, 1)):
        ends = np.cumsum(train.weight[rows]) / train.weight[rows].sum()
        for draw in draws:  # systematic, so that equal weights give a permutation
            spots = (rng.permutation(len(rows)) + 0.5) / len(rows)
            draw[rows] = train["a"][rows[np.searchsorted(ends, spots)]]
    return list(draws)
