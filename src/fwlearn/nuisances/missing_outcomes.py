"""Supply what a tipping-point analysis needs to know about each row and the missing outcomes.

A fit assumes that outcomes are missing at random: a missing outcome has the same mean as the
observed outcomes of people with the same covariates. A tipping-point analysis shifts that mean, and
asks what the answer becomes. The classes here compute the terms of that calculation from the models
that were already fitted, so nothing is refitted.

An arm is 0 for the control and 1 for the treated. A study with no treatment has only arm 0.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows, observed
from fwlearn.core.rowwise import Rowwise
from fwlearn.nuisances.arm_weights import population_terms
from fwlearn.nuisances.probabilities import BY_ARM
from fwlearn.nuisances.schedule import EVENT_FREE, PRESENT, schedule_of
from fwlearn.nuisances.sequential_score import STAYING, Adherence, fitted_means_of


@dataclass(frozen=True, kw_only=True)
class ShiftTerms(Rowwise):
    """This holds the terms, row by row, that say how an arm's mean depends on its missing outcomes.

    Outcomes may go missing at K points in time, and K is 1 without visits. The terms are:

    share (n, K): the row's contribution to the proportion of the arm that goes missing at each
        time. That proportion is sum(share) / sum(population). In a survey, `share` is 1 if the
        outcome is missing, and 0 otherwise. With a treatment, it is roughly that indicator times
        the row's inverse-propensity weight for the arm.
    mean (n, K): the fitted mean outcome of people with the row's covariates who did not go missing
        at that time. If outcomes are missing at random, the missing ones have this mean too.
    residual (n, K): the weighted residual of that fitted mean, which corrects for its error.
    population (n,): the row's weight in the population that the answer is for.

    Suppose that the missing outcomes instead have the mean `mean + shift(mean)`, for some function
    shift with derivative shift'. Summing over rows and times, the arm's mean then rises by

        sum(share * shift(mean) + residual * shift'(mean)) / sum(population)

    For a constant shift, this is simply that constant times the proportion missing.
    """

    share: Array
    mean: Array
    residual: Array
    population: Array


class MissingOutcomes(Protocol):
    """This protocol is for the ways in which an estimand's outcomes can go missing.

    A tipping-point analysis asks how the answer would move if the missing outcomes differed from
    the observed ones. Each implementation supplies the terms of that calculation.
    """

    def shift_terms(self, rows: Rows, arm: int) -> ShiftTerms:
        """Compute the terms that say how one arm's mean depends on its missing outcomes.

        `rows` must hold the nuisance models' held-out predictions. `ShiftTerms` defines the terms.
        """


@dataclass(frozen=True)
class NonResponse:
    """This supplies the terms of a tipping-point analysis for a study such as a survey.

    Such a study has no treatment or visits. The analysis asks how the answer would move if the
    missing outcomes differed from the observed ones.
    """

    def shift_terms(self, rows: Rows, arm: int) -> ShiftTerms:
        """Compute the terms that say how the mean depends on the missing outcomes.

        The result's fields are:

        - share (n, 1): 1 if the outcome is missing, and 0 otherwise.
        - mean (n, 1): the fitted mean outcome.
        - residual (n, 1): (outcome - mean) times the odds of not responding, or 0 if the outcome is
          missing.
        - population (n,): each row's weight in the mean, which is 1.

        The second axis is for the times at which outcomes go missing, and here there is only one.
        `arm` is not used.
        """
        responded = observed(rows)
        response_chance = rows["propensity"]
        fitted_mean = rows["outcome"]
        odds_of_missing = 1 / response_chance - 1
        residual = np.where(responded, odds_of_missing * (rows["y"] - fitted_mean), 0)
        is_missing = 1.0 - responded
        return ShiftTerms(
            share=is_missing[:, None],
            mean=fitted_mean[:, None],
            residual=residual[:, None],
            population=np.ones(len(rows)),
        )


@dataclass(frozen=True)
class LossToFollowUp:
    """This supplies the terms of a tipping-point analysis when treatment is given at one time.

    The outcome is measured once, later, and is missing for the people who were lost by then. The
    analysis asks how the answer would move if the missing outcomes differed from the observed ones.

    population: whom the effect is averaged over, such as "all" or "treated".
    """

    population: str

    def shift_terms(self, rows: Rows, arm: int) -> ShiftTerms:
        """Compute the terms that say how one arm's mean depends on its missing outcomes.

        There are four terms, each with a value for every row:

        share: the row's contribution to the proportion that would be missing under this arm.
        mean: the fitted mean outcome in the arm.
        residual: (outcome - mean) times the inverse-propensity weight and the odds of being
            missing, or 0 if the outcome is missing. It corrects for error in the fitted mean.
        population: how much the row counts in the population that the effect is averaged over.

        If the missing outcomes are higher by d than assumed, the arm's mean rises by
        d * sum(share) / sum(population). `residual` is needed only if d depends on the fitted mean,
        as when the missing outcomes are 10% higher.
        """
        # For an effect on everyone, both are 1. For one on the treated, `membership` is the
        # indicator of treatment and `population_weight` is the propensity.
        membership, population_weight = population_terms(self.population, rows)
        propensity = rows["propensity" if arm else "control_propensity"]
        weight = (rows["a"] == arm) * population_weight / propensity
        responded = observed(rows)
        if BY_ARM + "response" in rows.values:
            response_chance = rows[BY_ARM + "response"][:, arm]
        else:
            # No chance was fitted for each arm, as when the user stated it. Any `response_chance`
            # will do: if the propensity is right, it cancels from `missing_share` on average.
            response_chance = np.ones(len(rows))
        # This is the fitted chance of being missing under this arm, plus its weighted residual.
        missing_share = membership * (1 - response_chance) + weight * (response_chance - responded)
        mean = rows[f"outcome_{arm}"]
        odds_of_missing = 1 / rows["response"] - 1
        residual = np.where(responded, weight * odds_of_missing * (rows["y"] - mean), 0)
        return ShiftTerms(
            share=missing_share[:, None],
            mean=mean[:, None],
            residual=residual[:, None],
            population=membership * np.ones(len(rows)),
        )


@dataclass(frozen=True)
class LeavingAtVisits:
    """This supplies the terms of a tipping-point analysis for a study with several visits.

    Outcomes are missing there because people leave. The analysis asks how the answer would move if
    the missing outcomes differed from the observed ones.
    """

    def shift_terms(self, rows: Rows, arm: int) -> ShiftTerms:
        """Compute the terms that say how the mean under one treatment plan depends on the dropouts.

        `arm` is the plan's number. A person's treatment weight at a step is 1 over their chance of
        getting all the plan's treatments so far. The result's fields are:

        - share (n, steps): the treatment weight of a person who is on the plan and leaves at this
          step. It is 0 for anyone else.
        - mean (n, steps): the fitted mean outcome of the people who stay at this step.
        - residual (n, steps): treatment weight * odds of leaving * (next step's pseudo-outcome -
          mean), for a person who is on the plan and stays. It is 0 for anyone else.
        - population (n,): the person's treatment weight at their last step in the study. It is 0
          for a person who departed from the plan.

        If the leavers' outcomes are higher by d than assumed, the plan's mean rises by
        d * sum(share) / sum(population). If d depends on `mean`, `residual` corrects for error in
        `mean`.
        """
        adherence = Adherence.of(rows)
        means = fitted_means_of(rows)  # This is (plans, steps, n). The arrays below are (steps, n).
        staying_chance = rows[STAYING][:, arm].T
        # `adherence.chances` is the chance of the plan's treatment times the chance of staying.
        treatment_chance = adherence.chances[arm] / staying_chance
        treatment_weight = 1 / np.cumprod(treatment_chance, axis=0)

        # `followed` says who reached each step on the plan, and then who reached the outcome.
        reached_step = adherence.followed[arm, :-1]
        reached_outcome = adherence.followed[arm, -1]  # This is (n,).
        got_planned_treatment = schedule_of(rows).agrees(rows)[arm]
        is_on_plan = reached_step & got_planned_treatment & rows[EVENT_FREE].T
        stayed = rows[PRESENT].T[1:]  # To stay is to be present at the next step.
        leaver_weight = np.where(is_on_plan & ~stayed, treatment_weight, 0)
        finisher_weight = np.where(reached_outcome, treatment_weight[-1], 0)

        # Weighting by the odds of leaving makes the people who stay represent those who leave.
        leaving_odds = 1 / staying_chance - 1
        residual = treatment_weight * leaving_odds * _step_residuals(adherence, means, plan=arm)
        return ShiftTerms(
            share=leaver_weight.T,
            mean=means[arm].T,
            residual=np.where(is_on_plan & stayed, residual, 0).T,
            population=leaver_weight.sum(axis=0) + finisher_weight,
        )


def _step_residuals(adherence: Adherence, means: Array, plan: int) -> Array:
    """Return the residuals (steps, n) of one plan's fitted mean outcome at each step.

    A step's residual is the next step's pseudo-outcome minus this step's fitted mean. A step's
    pseudo-outcome is a doubly robust estimate of the row's outcome, had the row kept to the plan
    from that step on. After the last step, the pseudo-outcome is the outcome itself.

    adherence: who kept to each plan of treatment at each step, and their chances of doing so.
    means (plans, steps, n): the fitted mean outcomes.
    plan: the plan's number.
    """
    steps = range(means.shape[1])
    next_pseudo_outcomes = [adherence.pseudo_outcomes(means, step + 1)[plan] for step in steps]
    return np.array(next_pseudo_outcomes) - means[plan]
