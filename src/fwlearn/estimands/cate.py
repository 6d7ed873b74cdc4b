"""The conditional average treatment effect, as a difference or as a ratio."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import logit

from fwlearn.errors import DataError, SmallSampleWarning
from fwlearn.estimands.base import (
    UNCONFOUNDED,
    Estimand,
    Guesses,
    Wording,
    contrast,
    require_choice,
    worded,
)
from fwlearn.estimands.missing_at_random import AT_RANDOM
from fwlearn.nuisance.chances import Probability, Propensity, signed_weight
from fwlearn.nuisance.declared import ArmRegression, Nuisance, own_arm
from fwlearn.nuisance.families import Link
from fwlearn.nuisance.findings import CLIPPED, Findings
from fwlearn.nuisance.ratio import Ratio
from fwlearn.nuisance.rows import Role, Rows
from fwlearn.nuisance.shadow import observed
from fwlearn.series.parts import Array

Population = Literal["all", "treated"]
# For each link: the function, the reciprocal of its derivative, and the outcome's range.
LINKS: dict[str, tuple[Any, Any, tuple[float, float]]] = {
    "identity": (np.positive, np.ones_like, (-np.inf, np.inf)),
    "log": (np.log, np.positive, (0, np.inf)),
    "logit": (logit, lambda mean: mean * (1 - mean), (0, 1)),
}


@dataclass(frozen=True, kw_only=True)
class CATE(Estimand):
    """The effect of a treatment on the outcome, given `by`.

    link: "identity" gives a difference, "log" a log ratio and "logit" a log odds ratio.
    population: "treated" averages over the treated rows only.
    attrition: Gaps in the outcome are loss to follow-up, at random given treatment and
        covariates. `response_model` models the chance of being followed up.
    treated, control: The labels of the two arms, unless these are 0/1, booleans or yes/no.
    """

    treatment: str
    treated: object = None
    control: object = None
    link: Link = "identity"
    population: Population = "all"
    attrition: bool = False
    outcome_model: Any = None
    propensity_model: Any = None
    response_model: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("link", self.link, Link)
        require_choice("population", self.population, Population)
        if self.response_model is not None and not self.attrition:
            raise DataError("response_model is used only with attrition=True.")

    def roles(self) -> dict[str, Role]:
        why = f"the {self.link} link needs that"
        return {
            "y": Role(self.outcome, gaps=self.attrition, between=LINKS[self.link][2], reason=why),
            "a": Role(self.treatment, "binary", treated=self.treated, control=self.control),
        }

    def nuisances(self) -> dict[str, Nuisance]:
        nuisances: dict[str, Nuisance] = {
            "outcome": ArmRegression("y", "a", self.outcome_model, self.link),
            "propensity": Propensity("a", self.propensity_model, self.population == "treated"),
        }
        if self.attrition:
            label = f"{self.outcome} observed"
            nuisances["response"] = Probability(observed, self.response_model, "a", label)
        if self.population == "treated":
            nuisances["first_estimate"] = self._ratio
        return nuisances

    def pseudo_outcome(self, rows: Rows) -> Array:
        if self.population == "treated":
            return self._ratio.pseudo_outcome("first_estimate", rows)
        return self._effect(rows) + signed_weight(rows, "propensity", "a") * self._residual(rows)

    def _effect(self, rows: Rows) -> Array:
        link = LINKS[self.link][0]
        return link(rows["outcome_1"]) - link(rows["outcome_0"])

    def _residual(self, rows: Rows) -> Array:
        mean = own_arm(rows, "outcome", "a")
        residual = np.where(observed(rows), rows["y"] - mean, 0) / LINKS[self.link][1](mean)
        return residual / rows["response"] if self.attrition else residual

    @property
    def _ratio(self) -> Ratio:
        return Ratio(self._on_treated, "treated rows")

    def _on_treated(self, rows: Rows) -> tuple[Array, Array]:
        treated = (rows["a"] == 1) * 1.0
        odds = (rows["a"] == 0) * rows["propensity"] / rows["control_propensity"]
        return treated * self._effect(rows) + (treated - odds) * self._residual(rows), treated

    def _ratio_terms(self, rows: Rows) -> tuple[Array, Array] | None:
        return self._on_treated(rows) if self.population == "treated" else None

    def _guesses(self, rows: Rows) -> Guesses:
        effect, residual, treated = self._effect(rows), self._residual(rows), rows["a"] == 1
        compared = (rows["a"] >= 0) & observed(rows)
        share = rows["propensity"] / (rows["propensity"] + rows["control_propensity"])
        surprise = np.where(treated, 1 - share, -share)
        precision = compared * LINKS[self.link][1](own_arm(rows, "outcome", "a")) + 1e-9
        guesses: Guesses = {
            "S-learner": (effect, None),
            "X-learner": (effect + np.sign(surprise) * residual, precision * np.abs(surprise)),
        }
        if len(rows.modifiers) < rows.x.shape[1]:  # then the X-learner can be confounded
            guesses["R-learner"] = (effect + residual / surprise, precision * surprise**2)
        return guesses

    def _overlap(self, rows: Rows) -> Array:
        p1, p0 = rows["propensity"], rows["control_propensity"]
        return p1 * p0 / (p1 + p0) + 1e-9

    def _events(self, rows: Rows, level: int) -> int:
        """Rows of an arm on the rarer side, for an outcome that a ratio can run out of."""
        y = rows["y"][(rows["a"] == level) & observed(rows)]
        binary = self.link == "logit" or (self.link == "identity" and np.isin(y, (0, 1)).all())
        if binary:
            return int(min(np.sum(y > 0), np.sum(y < 1)))
        return int(np.sum(y > 0)) if self.link == "log" else len(y)

    def _check(self, rows: Rows) -> None:
        for level in (0, 1) if self.link != "identity" else ():
            if self._events(rows, level) < 2:
                raise DataError(
                    f"{self.outcome!r} has {self._events(rows, level)} events (or non-events) "
                    f"among the rows with {rows.arm('a', level)}, too few for a ratio. Use "
                    "link='identity'."
                )

    def _assess(self, rows: Rows, findings: Findings) -> None:
        events, level = min((self._events(rows, level), level) for level in (0, 1))
        if events < min(20, np.sum((rows["a"] == level) & observed(rows))):
            findings.warn(
                SmallSampleWarning,
                f"{self.outcome!r} is rare: the rows with {rows.arm('a', level)} have {events} "
                "events (or non-events). Intervals may be too narrow, and a curve asks more of "
                "them than the average does.",
            )
        bounded = np.mean(rows.values.get(CLIPPED + "outcome", 0))
        if bounded > 0.02:
            findings.warn(
                SmallSampleWarning,
                f"In {bounded:.1%} of rows a fitted mean of {self.outcome!r} was at the edge of "
                f"its range and was bounded. Their {self.link} ratio is barely defined, which "
                "pulls the curve toward no effect. link='identity' has no such edge.",
            )

    def _wording(self, rows: Rows) -> Wording:
        risk = np.isin(rows["y"][observed(rows)], (0, 1)).all()
        scale = {
            "identity": "",
            "log": "risk ratio" if risk else "mean ratio",
            "logit": "odds ratio",
        }
        name, among = scale[self.link], " among the treated" * (self.population == "treated")
        return Wording(
            f"effect of {contrast(rows)} on {self.outcome}{among}" + f" ({name})" * bool(name),
            f"{name.capitalize()} of {self.outcome}" if name else f"Effect on {self.outcome}",
            worded(UNCONFOUNDED + AT_RANDOM * self.attrition, rows),
            reference=0.0,
            ratio=bool(name),
            average="Geometric mean" if name else "Average",
        )
