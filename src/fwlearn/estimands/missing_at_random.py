"""Estimate a mean with outcomes missing at random.

The method is in section 3 of the paper that this library implements.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from fwlearn.core.rows import Role, Rows, observed
from fwlearn.core.score import Arm, Reliability, Score, residuals_of
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.base import BuiltIn
from fwlearn.estimands.hooks import Interpretation
from fwlearn.estimands.phrases import worded
from fwlearn.estimands.visits import Visit, checked_visits, measured_roles, schedule_of
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.confounding import Confounding
from fwlearn.nuisances.means import Regression
from fwlearn.nuisances.probabilities import Response
from fwlearn.nuisances.visits import AdherenceChances, SequentialMeans

AT_RANDOM = (
    "Missing at random: among rows alike in the covariates, whether {y} is seen does not depend "
    "on its value.",
    "Every kind of row has some chance that {y} is seen.",
)
STAYING_AT_RANDOM = (
    "Leaving at random: among people alike in all that was measured until then, whether someone "
    "leaves does not depend on what {y} would have been.",
    "At each visit, every kind of person has some chance of staying.",
)
SEQUENTIAL = (
    "sequentially doubly robust regression on the history at each visit (Díaz and colleagues 2023)"
)


@dataclass(frozen=True, kw_only=True)
class MissingAtRandom(BuiltIn):
    """Estimate E[outcome | by], where some outcomes are missing at random.

    A missing value in the outcome is taken for non-response that the covariates explain.

    propensity_model: A model of the probability that the outcome is observed or, with visits, of
        staying at each.
    visits: What was measured later, each a `Visit`, in order. It may explain who leaves after it.
    """

    outcome_model: Any = None
    propensity_model: Any = None
    visits: Sequence[Visit] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "visits", checked_visits(self.visits))
        if any(visit.treatment for visit in self.visits):
            raise DataError("These visits have treatments, which take LongitudinalEffect.")
        if self.visits and isinstance(self.propensity_model, str | Real):
            raise DataError(
                "Each visit has its own chance of staying: give a classifier or nothing."
            )

    def roles(self) -> dict[str, Role]:
        return {"y": Role(self.outcome, gaps=True)} | measured_roles(self.visits)

    def nuisances(self) -> dict[str, Nuisance]:
        label = f"{self.outcome} observed"
        if self.visits:
            schedule = schedule_of(self.visits)
            return {
                "following": AdherenceChances(schedule, (label,), None, self.propensity_model),
                "outcome": SequentialMeans(schedule, self.outcome_model),
            }
        return {
            "outcome": Regression("y", model=self.outcome_model),
            "propensity": Response(observed, model=self.propensity_model, label=label),
        }

    def _score(self, rows: Rows) -> Score:
        """Give the fitted mean, plus each responder's residual over its chance of responding."""
        label = f"{self.outcome} observed"
        if self.visits:
            return schedule_of(self.visits).score(rows, [label], "mean")
        mean = rows["outcome"]
        probability = rows["propensity"]
        responders = Arm(
            label=label,
            member=observed(rows),
            mean=mean,
            probability=probability,
            weight=1 / probability,
        )
        is_known = isinstance(self.propensity_model, str | Real)
        if not is_known:
            responders = replace(responders, expected_member=probability)
        score = Score.of(mean, rows["y"], responders, target="mean")
        squared_residuals = residuals_of(score).values ** 2
        bias_scale = Confounding(None).bias_scale(rows, squared_residuals)
        return replace(score, reliability=Reliability(bias_scale=bias_scale))

    def _interpretation(self) -> Interpretation:
        if self.visits:
            return Interpretation(why_no_bounds="the bounds are for one chance of responding")
        return Interpretation(confounding=Confounding(None))

    def _wording(self, rows: Rows) -> Wording:
        outcome = rows.title(self.outcome)
        quantity = f"mean of {outcome}, missing values included"
        if self.visits:
            assumptions = worded(STAYING_AT_RANDOM, rows)
            return Wording(quantity, f"Mean of {outcome}", assumptions, method=SEQUENTIAL)
        return Wording(
            quantity=quantity,
            axis=f"Mean of {outcome}",
            assumptions=worded(AT_RANDOM, rows),
            method="augmented inverse probability weighting (Robins, Rotnitzky and Zhao 1994)",
        )
