"""Estimate the conditional average treatment effect, as a difference or as a ratio."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import logit

from fwlearn.core.arm_words import arm_phrases, contrast
from fwlearn.core.arrays import Array
from fwlearn.core.rows import Role, Rows, is_in_compared_arms, observed
from fwlearn.core.score import Arm, EstimandKind, Score
from fwlearn.core.wording import ODDS_RATIO, Wording
from fwlearn.errors import DataError
from fwlearn.estimands.arguments import require_choice, several_arms
from fwlearn.estimands.basis_targets import BasisTargets, effect_basis_targets
from fwlearn.estimands.hooks import ApplicableAnalyses, TableReading
from fwlearn.estimands.missing_at_random import AT_RANDOM
from fwlearn.estimands.phrases import UNCONFOUNDED, is_risk, worded
from fwlearn.estimands.population_effect import (
    AMONG,
    NO_TARGET_BOUNDS,
    TO_TARGET,
    TRANSPORTABLE,
    Population,
    PopulationEffect,
)
from fwlearn.learners.families import Link
from fwlearn.nuisances.arm_weights import compared_arms
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.confounding import Confounding
from fwlearn.nuisances.crude import CrudeMeans
from fwlearn.nuisances.means import ArmOutcome, at_arm_received
from fwlearn.nuisances.missing_outcomes import LossToFollowUp
from fwlearn.nuisances.probabilities import Probability


@dataclass(frozen=True)
class EffectScale:
    """This describes the scale on which two arms' means are compared: identity, log or logit.

    link: the function that transforms a mean to the scale.
    mean_slope: gives how much a mean changes for each unit of the scale, such as p(1 - p) for the
        logit. A residual divided by this slope is in the scale's units.
    outcome_range: the range in which the outcome must lie.
    estimand_kind: the name of the comparison: "difference", "ratio" (a difference of logs) or "odds
        ratio" (a difference of logits).
    """

    link: Callable[[Array], Array]
    mean_slope: Callable[[Array], Array]
    outcome_range: tuple[float, float]
    estimand_kind: EstimandKind


# `np.positive` serves as the identity function.
SCALES = {
    "identity": EffectScale(
        link=np.positive,
        mean_slope=np.ones_like,
        outcome_range=(-np.inf, np.inf),
        estimand_kind="difference",
    ),
    "log": EffectScale(
        link=np.log, mean_slope=np.positive, outcome_range=(0, np.inf), estimand_kind="ratio"
    ),
    "logit": EffectScale(
        link=logit,
        mean_slope=lambda mean: mean * (1 - mean),
        outcome_range=(0, 1),
        estimand_kind="odds ratio",
    ),
}


@dataclass(frozen=True, kw_only=True)
class CATE(PopulationEffect):
    """Estimate the effect of a treatment on the outcome, given `by`.

    link: "identity" gives a difference, "log" a log ratio and "logit" a log odds ratio.
    population: Whom the effect is for. The default, "all", is everyone. "treated" or "control"
        averages over that arm's rows only, and "overlap" weights each row by e(1 - e), with e its
        propensity. `fw.fit(target=...)` sets it to "target".
    attrition: If True, missing values in the outcome are taken as loss to follow-up, at random
        given treatment and covariates. `response_model` models the probability of being followed
        up.
    treated, control: The treatment's values in the two arms. They can be omitted if it is 0/1,
        boolean or yes/no. With a list as `treated`, `fw.fit` compares each with `control`, and
        returns `Fits`.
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
        """Check the options, and store a list of treated arms as a tuple."""
        super().__post_init__()
        require_choice("link", self.link, Link)
        require_choice("population", self.population, Population)
        if self.response_model is not None and not self.attrition:
            raise DataError("response_model is used only with attrition=True.")
        treated = several_arms(self.treated, self.control) or self.treated
        object.__setattr__(self, "treated", treated)

    @property
    def _scale(self) -> EffectScale:
        """Return the scale on which the arms are compared, with its link function."""
        return SCALES[self.link]

    def roles(self) -> dict[str, Role]:
        """Declare the outcome as "y", and the treatment as "a".

        The outcome may have missing values only if `attrition` is set.
        """
        # If an outcome is outside the range that the link allows, the error gives this reason.
        reason_for_range = f"the {self.link} link needs that"
        outcome = Role(
            self.outcome,
            gaps=self.attrition,
            between=self._scale.outcome_range,
            reason=reason_for_range,
        )
        treatment = Role(self.treatment, "binary", treated=self.treated, control=self.control)
        return {"y": outcome, "a": treatment}

    def nuisances(self) -> dict[str, Nuisance]:
        """List the models to fit: the outcome in each arm, the propensity, and any others needed.

        With attrition, "response" is the probability that the outcome is observed, given the arm
        and the covariates.
        """
        outcome = ArmOutcome("y", "a", self.outcome_model, self.link)
        if not self.attrition:
            return self._nuisances_with(outcome)
        response = Probability(
            observed, model=self.response_model, given="a", label=f"{self.outcome} observed"
        )
        return self._nuisances_with(outcome, response=response)

    def _score(self, rows: Rows) -> Score:
        """Compute each row's doubly robust pseudo-outcome for the effect in `population`."""
        return self._score_for_population(rows, self._probability_observed(rows))

    def _probability_observed(self, rows: Rows) -> Array | float:
        """Give each row's probability that its outcome is observed. It is 1 without attrition."""
        return rows["response"] if self.attrition else 1.0

    def _arms(self, rows: Rows) -> list[Arm]:
        """Return the control arm and the treated arm, each with the weights for its residuals.

        An arm holds only the rows whose outcome was observed. Each inverse-propensity weight is
        divided by two more terms. Dividing by d mean / d link(mean) puts the residual on the link's
        scale. Dividing by the probability of being followed up makes up for the rows that were
        lost.
        """
        probability_observed = self._probability_observed(rows)
        label_ending = f" and {self.outcome} observed" if self.attrition else ""
        return [
            replace(
                arm,
                label=arm.label + label_ending,
                indicator=arm.indicator & observed(rows),
                probability=arm.probability * probability_observed,
                weight=arm.weight / self._scale.mean_slope(arm.mean) / probability_observed,
            )
            for arm in compared_arms(rows, "a", "outcome")
        ]

    def _numerator(
        self, rows: Rows, membership: Array | float, population_weight: Array | float
    ) -> Score:
        """Build the doubly robust score for the mean of `membership` times the effect.

        It is `membership` times the fitted effect, plus the row's residual weighted by its inverse
        probability and by `population_weight`. A score for each arm's own mean is attached too.

        membership: how much each row counts in the population. For an effect on the treated, it is
            1 for a treated row and 0 for the others.
        population_weight: the weight that makes the rows represent that population, given their
            covariates. For the treated it is the propensity. For everyone, both arguments are 1.
        """
        # Multiply each arm's weights by `population_weight`.
        arms = [
            self._reweighted(rows, arm, membership, population_weight) for arm in self._arms(rows)
        ]
        plug_in = membership * self._effect(rows)
        score = Score.of(plug_in, rows["y"], *arms, estimand_kind=self._scale.estimand_kind)
        # An arm's mean is on the outcome's scale, so these weights omit the link's derivative.
        return score.with_arm_scores(
            plug_ins=[membership * arm.mean for arm in arms],
            weights=[population_weight / arm.probability for arm in arms],
        )

    def _table_reading(self) -> TableReading:
        """Return the settings for reading the table, which may let sample means replace models.

        If the table turns out to have no covariates, the effect can often be estimated from the two
        arms' sample means. That shortcut is allowed for an effect among everyone, with no attrition
        and no models from the user. A known, constant propensity does not count as a model.
        """
        reading = super()._table_reading()
        is_cate_itself = type(self) is CATE  # A subclass may have a different formula.
        is_simple_effect = self.population == "all" and not self.attrition
        has_simple_propensity = isinstance(self.propensity_model, Real | None)
        has_no_user_models = has_simple_propensity and self.outcome_model is None
        if is_cate_itself and is_simple_effect and has_no_user_models:
            # Setting this field turns the shortcut on.
            return replace(reading, link_of_plain_means=self.link)
        return reading

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Say which sensitivity analyses apply, and which unadjusted estimate to show.

        Bounds on the bias from a hidden confounder are offered only for a difference of means, and
        not for a separate target population.
        """
        applicable_analyses = ApplicableAnalyses(
            missing_outcomes=LossToFollowUp(self.population) if self.attrition else None,
            crude=CrudeMeans(),
        )
        if self.link != "identity":
            why = (
                "the bounds are for differences. Refit with link='identity', whose robustness() "
                "also gives the risk ratio's E-value"
            )
            return replace(applicable_analyses, why_no_bounds=why)
        if self.population == "target":
            return replace(applicable_analyses, why_no_bounds=NO_TARGET_BOUNDS)
        return replace(
            applicable_analyses, confounding=Confounding(arm="a", population=self.population)
        )

    def _effect(self, rows: Rows) -> Array:
        """Give the difference between the arms' fitted means, on the link's scale."""
        link = self._scale.link
        return link(rows["outcome_1"]) - link(rows["outcome_0"])

    def _basis_targets(self, rows: Rows) -> BasisTargets:
        """Give rough estimates of each row's effect, from which the curve's basis is learned.

        The estimates are on the link's scale, and are used only when there are many `by` columns.
        One estimate is the difference of the two arms' predictions (the S-learner). The X-learner
        adds a treated row's residual to that difference, and subtracts a control's residual. The
        R-learner adds residual / (treatment - propensity).
        """
        mean = at_arm_received(rows, "outcome", "a")
        # This is d mean / d link(mean). Dividing by it puts a residual on the link's scale.
        mean_slope = self._scale.mean_slope(mean)
        residual = np.where(observed(rows), rows["y"] - mean, 0) / mean_slope
        # With attrition, scale up the observed residuals to make up for the missing ones.
        residual = residual / self._probability_observed(rows)
        # A row gets no weight if it is in a third arm, or has no outcome.
        is_compared = is_in_compared_arms(rows, "a") & observed(rows)
        # As in a GLM, a residual on the link's scale has variance proportional to 1 / mean_slope.
        precision = is_compared * mean_slope
        return effect_basis_targets(
            rows,
            effect=self._effect(rows),
            fitted_outcome=self._scale.link(mean),
            residual=residual,
            precision=precision,
        )

    def _wording(self, rows: Rows) -> Wording:
        """Supply the title, axis label, assumptions and methods text that the results show."""
        outcome = rows.title(self.outcome)
        is_binary = is_risk(rows)
        measure = "risk" if is_binary else "mean"
        ratio_name = {"identity": "", "log": f"{measure} ratio", "logit": ODDS_RATIO}[self.link]
        among = AMONG[self.population]
        quantity = f"effect of {contrast(rows)} on {outcome}{among}"
        axis = f"Effect on {outcome}"
        if ratio_name:
            quantity += f" ({ratio_name})"
            axis = f"{ratio_name.capitalize()} of {outcome}"

        method = "augmented inverse probability weighting (Robins, Rotnitzky and Zhao 1994)"
        assumptions = list(UNCONFOUNDED)
        if self.population == "overlap":
            method += ", with overlap weights (Li, Morgan and Zaslavsky 2018)"
        if self.attrition:
            method += ", with weights for loss to follow-up"
            assumptions += AT_RANDOM
        if self.population == "target":
            method += TO_TARGET
            assumptions += TRANSPORTABLE

        return Wording(
            quantity=quantity,
            axis=axis,
            assumptions=worded(assumptions, rows),
            null_value=0.0,
            ratio=bool(ratio_name),
            ratio_name=ratio_name,
            average="Geometric mean" if ratio_name else "Average",
            arms=arm_phrases(rows),
            measure=f"{measure} of {outcome}",
            percent=is_binary,
            among=among,
            method=method,
        )
