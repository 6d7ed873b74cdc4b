"""The Wald effect of a treatment, from a binary instrument."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Reliability, Score
from fwlearn.core.wording import Wording
from fwlearn.estimands.base import BuiltIn, contrast, require_choice, worded
from fwlearn.estimands.hooks import Interpretation
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.first_stage import UPTAKE, FirstStage, moved
from fwlearn.nuisances.means import ArmRegression
from fwlearn.nuisances.probabilities import Propensity, compared_arms
from fwlearn.nuisances.ratio import Ratio

Population = Literal["all", "compliers", "treated"]
VALID = (
    "Among rows alike in the covariates, {z} is as good as randomly assigned.",
    "{z} changes {y} only by changing {a}.",
    "{z} moves {a} for every kind of row.",
)
FURTHER = {
    "all": "Nothing hidden changes both the effect of {a} and how strongly {z} moves {a}.",
    "compliers": "Nobody does the opposite of what {z} encourages.",
    "treated": "Among the treated, the effect of {a} is the same at either value of {z}.",
}


@dataclass(frozen=True, kw_only=True)
class InstrumentalCATE(BuiltIn):
    """The effect of a treatment that an instrument moves, for everyone, compliers or the treated.

    A treatment with more than two numeric values is an amount. The effect is then that of one
    more unit, averaged over the steps that the instrument causes (Angrist and Imbens 1995).

    `propensity_model` models the instrument and `treatment_model` the uptake. `encouraged` is
    the instrument's label that encourages treatment, unless it is 0/1, boolean or yes/no.
    """

    treatment: str
    instrument: str
    population: Population = "all"
    treated: object = None
    control: object = None
    encouraged: object = None
    outcome_model: Any = None
    treatment_model: Any = None
    propensity_model: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("population", self.population, Population)

    def roles(self) -> dict[str, Role]:
        # "The treated" has no meaning for an amount.
        amount = self.treated is None and self.control is None and self.population != "treated"
        return {
            "y": Role(self.outcome),
            "z": Role(self.instrument, "binary", treated=self.encouraged, argument="instrument"),
            "a": Role(
                self.treatment,
                "binary",
                treated=self.treated,
                control=self.control,
                or_number=amount,
            ),
        }

    def nuisances(self) -> dict[str, Nuisance]:
        nuisances: dict[str, Nuisance] = {
            "outcome": ArmRegression("y", "z", self.outcome_model),
            UPTAKE: FirstStage("a", "z", self.treatment_model, self.population != "compliers"),
            "propensity": Propensity("z", self.propensity_model),
        }
        return (
            nuisances if self.population == "all" else {**nuisances, "first_estimate": self._ratio}
        )

    def _score(self, rows: Rows) -> Score:
        if self.population == "all":
            score = self._wald(rows, 1.0, 1.0)
        else:
            score = self._ratio.score("first_estimate", rows)
        target = score.target if rows.is_binary("a") else "other"  # a slope has no bounds
        first_stage = moved(rows, "a", "uptake").value
        reliability = Reliability(relevance=first_stage, strength=first_stage)
        return replace(score, target=target, reliability=reliability)

    def _wald(self, rows: Rows, counted: Array | float, probability: Array | float) -> Score:
        """The Wald ratio in the rows `counted`, who have that `probability` given the covariates.

        Its residual is that of the outcome less the treatment's effect.
        """
        wald = (rows["outcome_1"] - rows["outcome_0"]) / rows["first_stage"]
        arms = [
            replace(
                arm,
                mean=arm.mean + wald * (rows["a"] - rows[f"uptake_{k}"]),
                weight=arm.weight * probability / rows["first_stage"],
            )
            for k, arm in enumerate(compared_arms(rows, "z", "outcome"))
        ]
        return Score.of(counted * wald, rows["y"], *arms, target="difference")

    def _terms(self, rows: Rows) -> tuple[Score, Score]:
        if self.population == "compliers":
            return moved(rows, "y", "outcome"), moved(rows, "a", "uptake")
        treated = (
            rows["propensity"] * rows["uptake_1"] + rows["control_propensity"] * rows["uptake_0"]
        )
        return self._wald(rows, rows["a"], treated), Score(rows["a"])

    @property
    def _ratio(self) -> Ratio:
        return Ratio(self._terms, "compliers" if self.population == "compliers" else "treated rows")

    def _interpretation(self) -> Interpretation:
        why = "it allows hidden confounding already, and rests on its instrument instead"
        return Interpretation(why_no_bounds=why)

    def _wording(self, rows: Rows) -> Wording:
        outcome = rows.title(self.outcome)
        among = "" if self.population == "all" else f" among the {self.population}"
        change = (
            contrast(rows)
            if rows.is_binary("a")
            else f"one more unit of {rows.title(self.treatment)}"
        )
        return Wording(
            f"effect of {change} on {outcome}{among}, with "
            f"{rows.title(self.instrument)} as instrument",
            f"Effect on {outcome}",
            worded((*VALID, FURTHER[self.population]), rows),
            reference=0.0,
            method="a ratio of doubly robust scores (Frölich 2007)"
            if self.population == "compliers"
            else "the influence function of the conditional Wald ratio "
            "(Wang and Tchetgen Tchetgen 2018)",
        )
