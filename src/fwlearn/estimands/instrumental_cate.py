"""Estimate the effect of a treatment by the Wald ratio, from a binary instrument."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from fwlearn.core.arm_words import contrast
from fwlearn.core.arrays import Array
from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Reliability, Score
from fwlearn.core.wording import Wording
from fwlearn.estimands.arguments import require_choice
from fwlearn.estimands.base import BuiltIn
from fwlearn.estimands.hooks import ApplicableAnalyses
from fwlearn.estimands.phrases import worded
from fwlearn.nuisances.arm_weights import compared_arms
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.crude import CrudeSlope
from fwlearn.nuisances.first_stage import UPTAKE, FirstStage, instrument_effect_score
from fwlearn.nuisances.means import ArmRegression
from fwlearn.nuisances.propensity import Propensity
from fwlearn.nuisances.ratio import Ratio

Population = Literal["all", "compliers", "treated"]
VALID_INSTRUMENT = (
    "Among rows alike in the covariates, {z} is as good as randomly assigned.",
    "{z} changes {y} only by changing {a}.",
    "{z} moves {a} for every kind of row.",
)
POPULATION_ASSUMPTION = {
    "all": "Nothing hidden changes both the effect of {a} and how strongly {z} moves {a}.",
    "compliers": "Nobody does the opposite of what {z} encourages.",
    "treated": "Among the treated, the effect of {a} is the same at either value of {z}.",
}


@dataclass(frozen=True, kw_only=True)
class InstrumentalCATE(BuiltIn):
    """Estimate the effect of a treatment that an instrument moves, given `by`.

    A treatment with more than two numeric values is taken as an amount, such as years of school.
    The effect is then that of one more unit, averaged over the increases that the instrument causes
    (Angrist and Imbens 1995).

    population: Whom the effect is for: "all" for everyone, "compliers" or "treated".
    encouraged: The instrument's value that encourages treatment. It can be omitted if the
        instrument is 0/1, boolean or yes/no.
    treatment_model: A model of the uptake of the treatment.
    propensity_model: A model of the instrument.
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
        """Declare the outcome as "y", the instrument as "z" and the treatment as "a"."""
        # The treatment may be a numeric amount, unless the user speaks of arms or of "the treated".
        has_named_arms = self.treated is not None or self.control is not None
        may_be_amount = not has_named_arms and self.population != "treated"
        return {
            "y": Role(self.outcome),
            "z": Role(self.instrument, "binary", treated=self.encouraged, argument="instrument"),
            "a": Role(
                self.treatment,
                "binary",
                treated=self.treated,
                control=self.control,
                or_number=may_be_amount,
            ),
        }

    def nuisances(self) -> dict[str, Nuisance]:
        """List the models to fit, of the outcome, the treatment's uptake and the instrument.

        The propensity here is that of the instrument, "z".
        """
        # The first stage is the instrument's effect on the treatment. The scores for "all" and for
        # "treated" divide each row by that row's first stage. The score for "compliers" does not.
        divides_each_row = self.population != "compliers"
        nuisances: dict[str, Nuisance] = {
            "outcome": ArmRegression("y", "z", self.outcome_model),
            UPTAKE: FirstStage("a", "z", self.treatment_model, is_divisor=divides_each_row),
            "propensity": Propensity("z", self.propensity_model),
        }
        # The effects for "compliers" and for "treated" are ratios of two means. Their scores need a
        # preliminary estimate of the effect, which `self._ratio` fits.
        if self.population != "all":
            nuisances["first_estimate"] = self._ratio
        return nuisances

    def _score(self, rows: Rows) -> Score:
        """Compute each row's pseudo-outcome for the effect in `population`.

        The score also carries a pseudo-outcome for the first stage, which is the instrument's
        effect on the treatment. It is used later to check for a weak instrument.
        """
        if self.population == "all":
            # Every row belongs to the population (`membership`), with probability 1
            # (`population_weight`).
            score = self._wald(rows, membership=1.0, population_weight=1.0)
        else:
            # An effect on compliers or the treated is a ratio of two means. Its score is a
            # preliminary estimate of the effect, plus a correction for each row.
            nuisance_name = "first_estimate"  # The preliminary estimate is stored under this name.
            score = self._ratio.score(nuisance_name, rows)
        # `estimand_kind` decides how estimates are clipped: a difference of risks, say, is kept in
        # [-1, 1]. The effect per unit of a numeric treatment has no limit, so its kind is "other".
        estimand_kind = score.estimand_kind if rows.is_binary("a") else "other"
        first_stage = instrument_effect_score(rows, "a", "uptake").value
        # The first stage is checked twice: `instrument_effect` must not be 0 at any value of `by`,
        # and the overall mean of `divisor` must not be near 0.
        reliability = Reliability(instrument_effect=first_stage, divisor=first_stage)
        return replace(score, estimand_kind=estimand_kind, reliability=reliability)

    def _wald(
        self, rows: Rows, membership: Array | float, population_weight: Array | float
    ) -> Score:
        """Build the score for E[membership * wald], where `wald` is each row's Wald ratio.

        The Wald ratio is the instrument's effect on the outcome, divided by its effect on the
        treatment (the first stage). Both effects are given the covariates. The score is

            membership * wald + weight * (outcome's residual - wald * treatment's residual),
            weight = ±population_weight / (first stage * P(the row's instrument | covariates)).

        The sign is + where the instrument is 1, and - where it is 0.

        membership: 1 for the rows of the population, and 0 for the others.
        population_weight: the probability of belonging to the population, given the covariates.
        """
        wald = (rows["outcome_1"] - rows["outcome_0"]) / rows["first_stage"]
        arms = []
        # The arms here are the instrument's, and the uptake is the treatment's fitted mean in each.
        for instrument_value, arm in enumerate(compared_arms(rows, "z", "outcome")):
            treatment_residual = rows["a"] - rows[f"uptake_{instrument_value}"]
            # The residual must be y - arm.mean - wald * treatment_residual. `Score.of` computes
            # y - mean, so both of the subtracted terms go into `mean`.
            mean = arm.mean + wald * treatment_residual
            weight = arm.weight * population_weight / rows["first_stage"]
            arms.append(replace(arm, mean=mean, weight=weight))
        return Score.of(membership * wald, rows["y"], *arms, estimand_kind="difference")

    def _ratio_terms(self, rows: Rows) -> tuple[Score, Score]:
        """Give the scores of the numerator and the denominator of the effect in `population`.

        For compliers, the numerator is the instrument's effect on the outcome, and the denominator
        is its effect on the treatment.

        For the treated, the effect is E[A * wald] / E[A], where A is the 0/1 treatment. Here `wald`
        is the instrument's effect on the outcome over its effect on A, given the covariates.

        This is not called for the population "all".
        """
        if self.population == "compliers":
            effect_on_outcome = instrument_effect_score(rows, "y", "outcome")
            effect_on_treatment = instrument_effect_score(rows, "a", "uptake")
            return effect_on_outcome, effect_on_treatment
        # `_wald` needs P(A = 1 | covariates), which is the sum over the instrument's values z of
        # P(z | covariates) * P(A = 1 | z, covariates). "propensity" is P(z = 1 | covariates).
        probability_treated = (
            rows["propensity"] * rows["uptake_1"] + rows["control_propensity"] * rows["uptake_0"]
        )
        numerator = self._wald(rows, membership=rows["a"], population_weight=probability_treated)
        return numerator, Score(rows["a"])

    @property
    def _ratio(self) -> Ratio:
        """Build the nuisance that gives a first estimate of the effect on compliers or the treated.

        The effect is a ratio of two means given `by`. For compliers, it is the instrument's effect
        on the outcome over the instrument's effect on the treatment. The pseudo-outcome linearises
        the ratio around the first estimate.
        """
        population = "compliers" if self.population == "compliers" else "treated rows"
        return Ratio(self._ratio_terms, population)

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Return a record of the further analyses that apply after the fit.

        No bounds on hidden confounding are offered, because an instrument already allows for it.
        The unadjusted slope of the outcome on the treatment is shown beside the answer.
        """
        why = "it allows hidden confounding already, and rests on its instrument instead"
        return ApplicableAnalyses(why_no_bounds=why, crude=CrudeSlope())

    def _wording(self, rows: Rows) -> Wording:
        """Supply the title, axis label, assumptions and methods text that the results show."""
        outcome = rows.title(self.outcome)
        among = "" if self.population == "all" else f" among the {self.population}"
        if rows.is_binary("a"):
            change = contrast(rows)
        else:
            change = f"one more unit of {rows.title(self.treatment)}"
        if self.population == "compliers":
            method = "a ratio of doubly robust scores (Frölich 2007)"
        else:
            method = (
                "the influence function of the conditional Wald ratio "
                "(Wang and Tchetgen Tchetgen 2018)"
            )
        instrument = rows.title(self.instrument)
        return Wording(
            quantity=f"effect of {change} on {outcome}{among}, with {instrument} as instrument",
            axis=f"Effect on {outcome}",
            assumptions=worded((*VALID_INSTRUMENT, POPULATION_ASSUMPTION[self.population]), rows),
            null_value=0.0,
            method=method,
        )
