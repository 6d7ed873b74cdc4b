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

    Outcomes may go missing at K points in time, and K is 1 without visits. Suppose that the missing
    outcomes have the mean m + shift(m), where m is their mean if they are missing at random. The
    arm's mean then rises by

        sum(share * shift(mean) + residual * shift'(mean)) / sum(population)

    where shift' is the derivative of shift, and the first sum is over rows and times. For a
    constant shift, this is simply that constant times the proportion missing.

    share (n, K): a value whose mean over the rows estimates the proportion of the arm that goes
        missing at each time. In the simplest case it is 1 if the outcome is missing, and else 0.
    mean (n, K): the fitted mean outcome of people with the row's covariates who stayed at that
        time.
    residual (n, K): the weighted residual of that fitted mean, which corrects for its error.
    population (n,): the row's weight in the population that the answer is for.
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

        They are a doubly robust score for the proportion missing, the fitted mean outcome in the
        arm, and the residual. The residual is multiplied by the inverse-propensity weight and by
        the odds of being missing.
        """
        membership, population_weight = population_terms(self.population, rows)
        propensity = rows["propensity" if arm else "control_propensity"]
        weight = (rows["a"] == arm) * population_weight / propensity
        responded = observed(rows)
        # A known chance of responding has no model by arm. The weights alone then give the share.
        response_by_arm = rows.values.get(BY_ARM + "response", np.ones((len(rows), 2)))
        response_chance = response_by_arm[:, arm]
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

        `arm` is the plan, and each term has a column for each step of follow-up. Someone who leaves
        while keeping to the plan is weighted by the inverse of their probability of having been
        given the plan's treatments until then.
        """
        adherence = Adherence.of(rows)
        means = fitted_means_of(rows)
        staying = rows[STAYING][:, arm].T
        # The arrays below are (steps, n). Each step's chance is of both getting the plan's
        # treatment and staying, so dividing by `staying` leaves the chance of the treatment.
        treatment_weight = 1 / np.cumprod(adherence.chances[arm] / staying, axis=0)
        agrees = schedule_of(rows).agrees(rows)[arm]
        complied = adherence.followed[arm, :-1] & agrees & rows[EVENT_FREE].T
        stayed = rows[PRESENT].T[1:]
        leaver_weight = np.where(complied & ~stayed, treatment_weight, 0)

        steps = range(len(staying))
        # Each step's fitted mean is compared with the pseudo-outcome from the next step on.
        next_pseudo_outcomes = np.array(
            [adherence.pseudo_outcomes(means, step + 1)[arm] for step in steps]
        )
        weighted_residual = (
            treatment_weight * (1 / staying - 1) * (next_pseudo_outcomes - means[arm])
        )
        finished = adherence.followed[arm, -1]
        return ShiftTerms(
            share=leaver_weight.T,
            mean=means[arm].T,
            residual=np.where(complied & stayed, weighted_residual, 0).T,
            population=leaver_weight.sum(axis=0) + np.where(finished, treatment_weight[-1], 0),
        )
