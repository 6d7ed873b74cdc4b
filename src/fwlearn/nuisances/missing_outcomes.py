"""Say how an answer would move if the missing outcomes differed from those that were observed.

A fit assumes that a missing outcome has the same mean as the outcomes of like people who stayed. A
tipping-point analysis shifts that mean, and asks what the answer becomes. The records here give
what that takes from the models that were already fitted, so nothing is refitted.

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
class Losses(Rowwise):
    """This holds each row's part in the missing outcomes of one arm.

    Outcomes may go missing at K points in time, and K is 1 without visits. Suppose that a missing
    outcome's mean rises from m to m + d(m). The arm's mean then rises by the sum over rows and
    times of `share` x d(`mean`) + `residual` x d'(`mean`), divided by the sum of `population`.

    share (n, K): a score whose mean is the share of the arm that goes missing at each time.
    mean (n, K): the fitted mean outcome of like people who stayed at that time.
    residual (n, K): the weighted residual of that fitted mean, which corrects for its error.
    population (n,): how far each row counts in the population that the answer is for.
    """

    share: Array
    mean: Array
    residual: Array
    population: Array


class MissingOutcomes(Protocol):
    """This protocol is for the ways in which an estimand's outcomes can go missing."""

    def losses(self, rows: Rows, arm: int) -> Losses:
        """Find each row's part in one arm's missing outcomes, from its held-out predictions."""


@dataclass(frozen=True)
class NonResponse:
    """These are missing outcomes in a study with no treatment and no visits."""

    def losses(self, rows: Rows, arm: int) -> Losses:
        """Find each row's part in the missing outcomes, from its held-out predictions."""
        responded = observed(rows)
        odds_of_missing = 1 / rows["propensity"] - 1
        residual = np.where(responded, odds_of_missing * (rows["y"] - rows["outcome"]), 0)
        return Losses(
            share=1.0 - responded[:, None],
            mean=rows["outcome"][:, None],
            residual=residual[:, None],
            population=np.ones(len(rows)),
        )


@dataclass(frozen=True)
class LossToFollowUp:
    """These are missing outcomes after one treatment, with no visits in between.

    population: whom the effect is averaged over, such as "all" or "treated".
    """

    population: str

    def losses(self, rows: Rows, arm: int) -> Losses:
        """Find each row's part in one arm's missing outcomes, by a doubly robust score."""
        membership, population_weight = population_terms(self.population, rows)
        propensity = rows["propensity" if arm else "control_propensity"]
        weight = (rows["a"] == arm) * population_weight / propensity
        responded = observed(rows)
        # A known chance of responding has no model by arm. The weights alone then give the share.
        response_by_arm = rows.values.get(BY_ARM + "response", np.ones((len(rows), 2)))
        response = response_by_arm[:, arm]
        share = membership * (1 - response) + weight * (response - responded)
        mean = rows[f"outcome_{arm}"]
        odds_of_missing = 1 / rows["response"] - 1
        residual = np.where(responded, weight * odds_of_missing * (rows["y"] - mean), 0)
        return Losses(
            share=share[:, None],
            mean=mean[:, None],
            residual=residual[:, None],
            population=membership * np.ones(len(rows)),
        )


@dataclass(frozen=True)
class LeavingAtVisits:
    """These are the missing outcomes of people who leave a study with several visits."""

    def losses(self, rows: Rows, arm: int) -> Losses:
        """Find each row's part in the outcomes that go missing, step by step, under one plan.

        Someone who leaves while keeping to the plan is weighted by the inverse of their chance of
        having been given the plan's treatments until then.
        """
        adherence = Adherence.of(rows)
        means = fitted_means_of(rows)
        staying = rows[STAYING][:, arm].T
        treatment_weight = 1 / np.cumprod(adherence.chances[arm] / staying, axis=0)
        agrees = schedule_of(rows).agrees(rows)[arm]
        complied = adherence.followed[arm, :-1] & agrees & rows[EVENT_FREE].T
        stayed = rows[PRESENT].T[1:]
        share = np.where(complied & ~stayed, treatment_weight, 0)

        steps = range(len(staying))
        targets = np.array([adherence.pseudo_outcomes(means, step + 1)[arm] for step in steps])
        weighted_residual = treatment_weight * (1 / staying - 1) * (targets - means[arm])
        finished = adherence.followed[arm, -1]
        return Losses(
            share=share.T,
            mean=means[arm].T,
            residual=np.where(complied & stayed, weighted_residual, 0).T,
            population=share.sum(axis=0) + np.where(finished, treatment_weight[-1], 0),
        )
