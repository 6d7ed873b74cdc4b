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
from fwlearn.estimands.followed import STAYING_AT_RANDOM, Followed
from fwlearn.estimands.hooks import ApplicableAnalyses, TableReading
from fwlearn.estimands.phrases import is_risk, worded
from fwlearn.estimands.visits import Visit
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.confounding import Confounding
from fwlearn.nuisances.crude import CompleteCaseMean, CrudeFollowers
from fwlearn.nuisances.means import Regression
from fwlearn.nuisances.missing_outcomes import LeavingAtVisits, NonResponse
from fwlearn.nuisances.probabilities import Response
from fwlearn.nuisances.sequential_means import SequentialMeans
from fwlearn.nuisances.sequential_score import sequential_score
from fwlearn.nuisances.visits import AdherenceChances

AT_RANDOM = (
    "Missing at random: among rows alike in the covariates, whether {y} is seen does not depend "
    "on its value.",
    "Every kind of row has some chance that {y} is seen.",
)


@dataclass(frozen=True, kw_only=True)
class MissingAtRandom(Followed):
    """Estimate E[outcome | by], where some outcomes are missing at random.

    Whether an outcome is missing may depend on the covariates but, given those, not on its value.

    propensity_model: A model of the probability that the outcome is observed. With visits, it is of
        the probability of staying in the study at each visit.
    visits: The measurements made after baseline, as a `Visit` for each occasion, in order. Dropout
        after a visit may depend on anything that was measured up to that visit.
    unit, time, varying, terminal, horizon: In place of `visits`, these describe a table with a row
        for each person and time, as they do for `LongitudinalEffect`.
    """

    outcome_model: Any = None
    propensity_model: Any = None
    visits: Sequence[Visit] = ()
    unit: str | None = None
    time: str | None = None
    varying: Sequence[str] = ()
    terminal: bool = False
    horizon: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(visit.treatment for visit in self.visits):
            raise DataError("These visits have treatments, which take LongitudinalEffect.")
        if self._has_visits and isinstance(self.propensity_model, str | Real):
            raise DataError(
                "Each visit has its own chance of staying: give a classifier or nothing."
            )

    def roles(self) -> dict[str, Role]:
        return {"y": Role(self.outcome, gaps=True)} | self._visit_roles()

    def _table_reading(self) -> TableReading:
        """Say how to read the table. If it has visits, people may leave at any of them."""
        return self._visit_reading(attrition=True) if self._has_visits else super()._table_reading()

    def nuisances(self) -> dict[str, Nuisance]:
        """List the models to fit: the outcome's mean, and the probability that it is observed.

        With visits, both are modelled at each visit given the history so far. The probability is
        then that of staying in the study. Staying is modelled as following a plan that has no
        treatments, so its key is "following".
        """
        label = f"{self.outcome} observed"
        if self._has_visits:
            return {
                "following": AdherenceChances(
                    labels=(label,), treatment_model=None, response_model=self.propensity_model
                ),
                "outcome": SequentialMeans(has_treatment=False, model=self.outcome_model),
            }
        return {
            "outcome": Regression("y", model=self.outcome_model),
            "propensity": Response(observed, model=self.propensity_model, label=label),
        }

    def _score(self, rows: Rows) -> Score:
        """Compute each row's doubly robust pseudo-outcome for the mean.

        Without visits it is the fitted mean plus, if the outcome was observed, the residual divided
        by the probability of being observed. With visits it is the sequential version of that.
        """
        label = f"{self.outcome} observed"
        if self._has_visits:
            return sequential_score(rows, [label], "mean")
        mean = rows["outcome"]
        probability = rows["propensity"]
        responders = Arm(
            label=label,
            indicator=observed(rows),
            mean=mean,
            probability=probability,
            weight=1 / probability,
        )
        probability_is_known = isinstance(self.propensity_model, str | Real)
        if not probability_is_known:
            # If the fitted probability is right, it is the mean of `indicator` given the
            # covariates. The second-order correction compares the two, to measure the imbalance
            # that the fitted weights leave.
            responders = replace(responders, balance_target=probability)
        score = Score.of(mean, rows["y"], responders, estimand_kind="mean")
        squared_residuals = residuals_of(score).values ** 2
        # A sensitivity analysis uses `bias_scale` to bound the bias from a hidden cause of both
        # non-response and the outcome. `arm` is None because there is no treatment.
        bias_scale = Confounding(arm=None).bias_scale(rows, squared_residuals)
        return replace(score, reliability=Reliability(bias_scale=bias_scale))

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Say which sensitivity analyses apply, and which unadjusted estimate to show."""
        if self._has_visits:
            return ApplicableAnalyses(
                # The bounds on hidden bias assume that each row has a single response probability.
                # Here a row has one for each visit.
                why_no_bounds="the bounds are for one chance of responding",
                # This asks how different the leavers' outcomes must be to overturn the conclusion.
                missing_outcomes=LeavingAtVisits(),
                # The unadjusted estimate uses the outcomes of the people who stayed.
                crude=CrudeFollowers(),
            )
        return ApplicableAnalyses(
            # None means that there is no arm: what may be confounded is who responds.
            confounding=Confounding(arm=None),
            missing_outcomes=NonResponse(),
            crude=CompleteCaseMean(),
        )

    def _wording(self, rows: Rows) -> Wording:
        """Supply the title, axis label, assumptions and methods text that the results show."""
        outcome = rows.title(self.outcome)
        if self._has_visits:
            measure = f"{'risk' if self.terminal else 'mean'} of {outcome}"
            wording = Wording(
                quantity=f"{measure}{self._at_horizon(rows)}, missing values included",
                axis=measure[0].upper() + measure[1:],
                assumptions=worded(STAYING_AT_RANDOM, rows),
                percent=self._is_long and is_risk(rows),
                # These two omit the horizon, for results that cover several horizons.
                timeless_quantity=f"{measure}, missing values included",
                timeless_measure=measure,
            )
            return self._with_visit_words(wording, rows, "who stayed in the study")
        return Wording(
            quantity=f"mean of {outcome}, missing values included",
            axis=f"Mean of {outcome}",
            assumptions=worded(AT_RANDOM, rows),
            method="augmented inverse probability weighting (Robins, Rotnitzky and Zhao 1994)",
        )
