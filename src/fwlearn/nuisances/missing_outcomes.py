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
from fwlearn.nuisances.probabilities import BY_ARM, population_terms
from fwlearn.nuisances.schedule import EVENT_FREE, PRESENT, schedule_of
from fwlearn.nuisances.sequential_score import STAYING, Adherence, fitted_means_of


@dataclass(frozen=True, kw_only=True)
class ShiftTerms(Rowwise):
    """This holds the terms, row by row, that say how an arm's mean depends on its missing outcomes.

    Outcomes may go missing at K points in time, and K is 1 without visits. The terms are:

    share (n, K): a value whose mean over the rows estimates the proportion of the arm that goes
        missing at each time. In the simplest case it is 1 if the outcome is missing, and else 0.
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

        They are each row's indicator of a missing outcome, its fitted mean and, if it responded,
        its residual times its odds of not responding. `arm` is not used.
        """
        responded = observed(rows)
        odds_of_missing = 1 / rows["propensity"] - 1
        residual = np.where(responded, odds_of_missing * (rows["y"] - rows["outcome"]), 0)
        return ShiftTerms(
            share=1.0 - responded[:, None],
            mean=rows["outcome"][:, None],
            residual=residual[:, None],
            population=np.ones(len(rows)),
        )


@dataclass(frozen=True)
class LossToFollowUp:
    """This supplies the terms of a tipping-point analysis for a study with a single treatment.

    The treatment is given once, and there are no visits after it. The analysis asks how the answer
    would move if the missing outcomes differed from the observed ones.

    population: whom the effect is averaged over, such as "all" or "treated".
    """

    population: str

    def shift_terms(self, rows: Rows, arm: int) -> ShiftTerms:
        """Compute the terms that say how one arm's mean depends on its missing outcomes.

        There are four terms, each with a value for every row:

        share: a pseudo-outcome whose mean estimates the proportion missing under this arm.
        mean: the fitted mean outcome in the arm.
        residual: the outcome less that mean, times the inverse-propensity weight and the odds of
            being missing. It is 0 if the outcome is missing.
        population: how much the row counts in the population that the effect is averaged over.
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
            # The user stated the chance of responding, so it has no model for each arm. With a
            # chance of 1, the share below is just `weight` if the outcome is missing, and else 0.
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

        `arm` is the plan. A person's treatment weight at a step is 1 over their chance of having
        been given the plan's treatments until then. The terms are:

        share (n, steps): the treatment weight of someone who leaves at the step while still on the
            plan, and 0 for anyone else.
        mean (n, steps): the fitted mean outcome of those who stay.
        residual (n, steps): for someone who stays, the residual of that mean times the treatment
            weight and the odds of leaving. It corrects for error in the fitted mean.
        population (n,): the treatment weight on leaving or finishing, or 0 after a departure from
            the plan.

        If the leavers' mean is really `mean + shift(mean)`, the plan's mean rises by
        sum(share * shift(mean) + residual * shift'(mean)) / sum(population).
        """
        adherence = Adherence.of(rows)
        means = fitted_means_of(rows)
        # The arrays below are (steps, n). `adherence.chances` is of both getting the plan's
        # treatment and staying, so dividing by the chance of staying leaves that of the treatment.
        staying_chance = rows[STAYING][:, arm].T
        treatment_weight = 1 / np.cumprod(adherence.chances[arm] / staying_chance, axis=0)
        reached_step = adherence.followed[arm, :-1]
        got_planned_treatment = schedule_of(rows).agrees(rows)[arm]
        is_on_plan = reached_step & got_planned_treatment & rows[EVENT_FREE].T
        stayed = rows[PRESENT].T[1:]  # To stay is to be present at the next step.
        leaver_weight = np.where(is_on_plan & ~stayed, treatment_weight, 0)

        steps = range(len(staying_chance))
        # Each step's fitted mean is compared with the pseudo-outcome from the next step on.
        next_pseudo_outcomes = np.array(
            [adherence.pseudo_outcomes(means, step + 1)[arm] for step in steps]
        )
        leaving_odds = 1 / staying_chance - 1
        weighted_residual = treatment_weight * leaving_odds * (next_pseudo_outcomes - means[arm])
        finished = adherence.followed[arm, -1]
        return ShiftTerms(
            share=leaver_weight.T,
            mean=means[arm].T,
            residual=np.where(is_on_plan & stayed, weighted_residual, 0).T,
            population=leaver_weight.sum(axis=0) + np.where(finished, treatment_weight[-1], 0),
        )
