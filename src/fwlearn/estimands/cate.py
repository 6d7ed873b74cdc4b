"""The conditional average treatment effect, as a difference or as a ratio."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import logit

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Role, Rows, observed
from fwlearn.core.score import Arm, Score, Target
from fwlearn.core.wording import ODDS_RATIO, Wording
from fwlearn.errors import DataError
from fwlearn.estimands.base import (
    UNCONFOUNDED,
    Guesses,
    arm_phrases,
    contrast,
    effect_guesses,
    is_risk,
    require_choice,
    several_arms,
    worded,
)
from fwlearn.estimands.hooks import Interpretation, Reading
from fwlearn.estimands.missing_at_random import AT_RANDOM
from fwlearn.estimands.population_effect import (
    AMONG,
    CARRIED,
    NO_TARGET_BOUNDS,
    TO_TARGET,
    Population,
    PopulationEffect,
)
from fwlearn.learners.families import Link
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.confounding import Confounding
from fwlearn.nuisances.means import ArmOutcome, own_arm
from fwlearn.nuisances.probabilities import (
    Probability,
    compared_arms,
)

# For each link: the function, the reciprocal of its derivative, and the outcome's range.
LINKS: dict[str, tuple[Any, Any, tuple[float, float]]] = {
    "identity": (np.positive, np.ones_like, (-np.inf, np.inf)),
    "log": (np.log, np.positive, (0, np.inf)),
    "logit": (logit, lambda mean: mean * (1 - mean), (0, 1)),
}
TARGETS: dict[str, Target] = {"identity": "difference", "log": "ratio", "logit": "odds ratio"}


@dataclass(frozen=True, kw_only=True)
class CATE(PopulationEffect):
    """The effect of a treatment on the outcome, given `by`.

    link: "identity" gives a difference, "log" a log ratio and "logit" a log odds ratio.
    population: "treated" or "control" averages over that arm's rows only, and "overlap" weights
        each row by e(1 - e), with e its propensity. `fw.fit(target=...)` sets it to "target".
    attrition: Missing values in the outcome are loss to follow-up, at random given treatment and
        covariates. `response_model` models the probability of being followed up.
    treated, control: The labels of the two arms, unless these are 0/1, booleans or yes/no.
        With a list as `treated`, `fw.fit` compares each with `control`, and returns `Fits`.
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
        object.__setattr__(
            self, "treated", several_arms(self.treated, self.control) or self.treated
        )

    def roles(self) -> dict[str, Role]:
        why = f"the {self.link} link needs that"
        return {
            "y": Role(self.outcome, gaps=self.attrition, between=LINKS[self.link][2], reason=why),
            "a": Role(self.treatment, "binary", treated=self.treated, control=self.control),
        }

    def nuisances(self) -> dict[str, Nuisance]:
        outcome = ArmOutcome("y", "a", self.outcome_model, self.link)
        if not self.attrition:
            return self._nuisances_with(outcome)
        response = Probability(observed, self.response_model, "a", f"{self.outcome} observed")
        return self._nuisances_with(outcome, response=response)

    def _score(self, rows: Rows) -> Score:
        return self._in_population(rows, rows["response"] if self.attrition else 1.0)

    def _arms(self, rows: Rows) -> list[Arm]:
        """Each arm's residual counts on the link's scale, and for those lost to follow-up too."""
        arms, response = [], rows["response"] if self.attrition else 1.0
        for arm in compared_arms(rows, "a", "outcome"):
            label = arm.label + f" and {self.outcome} observed" * self.attrition
            weight = arm.weight / LINKS[self.link][1](arm.mean) / response
            member = arm.member & observed(rows)
            arms.append(
                replace(
                    arm,
                    label=label,
                    member=member,
                    probability=arm.probability * response,
                    weight=weight,
                )
            )
        return arms

    def _weighted(self, rows: Rows, counted: Array | float, tilt: Array | float) -> Score:
        arms = [self._tilted(rows, arm, counted, tilt) for arm in self._arms(rows)]
        score = Score.of(counted * self._effect(rows), rows["y"], *arms, target=TARGETS[self.link])
        return score.with_arm_scores(
            [counted * arm.mean for arm in arms], [tilt / arm.probability for arm in arms]
        )

    def _reading(self) -> Reading:
        has_one_chance = isinstance(self.propensity_model, Real | None)
        is_plain = type(self) is CATE and self.population == "all" and not self.attrition
        if is_plain and has_one_chance and self.outcome_model is None:
            return replace(super()._reading(), link_of_plain_means=self.link)
        return super()._reading()

    def _interpretation(self) -> Interpretation:
        if self.link != "identity":
            why = (
                "the bounds are for differences. Refit with link='identity', whose robustness() "
                "also gives the risk ratio's E-value"
            )
            return Interpretation(why_no_bounds=why)
        if self.population == "target":
            return Interpretation(why_no_bounds=NO_TARGET_BOUNDS)
        return Interpretation(confounding=Confounding("a", self.population))

    def _effect(self, rows: Rows) -> Array:
        link = LINKS[self.link][0]
        return link(rows["outcome_1"]) - link(rows["outcome_0"])

    def _residual(self, rows: Rows) -> Array:
        mean = own_arm(rows, "outcome", "a")
        residual = np.where(observed(rows), rows["y"] - mean, 0) / LINKS[self.link][1](mean)
        return residual / rows["response"] if self.attrition else residual

    def _guesses(self, rows: Rows) -> Guesses:
        compared = (rows["a"] >= 0) & observed(rows)
        own, precision = (f(own_arm(rows, "outcome", "a")) for f in LINKS[self.link][:2])
        return effect_guesses(
            rows, self._effect(rows), own, self._residual(rows), compared * precision
        )

    def _wording(self, rows: Rows) -> Wording:
        risk, outcome, among = is_risk(rows), rows.title(self.outcome), AMONG[self.population]
        ratio = {
            "identity": "",
            "log": "risk ratio" if risk else "mean ratio",
            "logit": ODDS_RATIO,
        }[self.link]
        method = "augmented inverse probability weighting (Robins, Rotnitzky and Zhao 1994)"
        method += ", with overlap weights (Li, Morgan and Zaslavsky 2018)" * (
            self.population == "overlap"
        )
        method += ", with weights for loss to follow-up" * self.attrition
        method += TO_TARGET * (carried := self.population == "target")
        return Wording(
            f"effect of {contrast(rows)} on {outcome}{among}" + f" ({ratio})" * bool(ratio),
            f"{ratio.capitalize()} of {outcome}" if ratio else f"Effect on {outcome}",
            worded(UNCONFOUNDED + AT_RANDOM * self.attrition + CARRIED * carried, rows),
            reference=0.0,
            ratio=bool(ratio),
            ratio_name=ratio,
            average="Geometric mean" if ratio else "Average",
            arms=arm_phrases(rows),
            measure=f"{'risk' if risk else 'mean'} of {outcome}",
            percent=risk,
            among=among,
            method=method,
        )
