"""Learn the outcome's mean under each plan of treatment, given the history at each step.

A plan says which treatment to give each time, and a step is a point at which a person may depart
from it or leave the study. `schedule.py` has the details.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.rows import Rows
from fwlearn.errors import DataError
from fwlearn.learners.families import Link
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.plan_models import ByPlan, learn_for_each_plan, predict_for_members
from fwlearn.nuisances.schedule import EVENT_FREE, Schedule, schedule_of
from fwlearn.nuisances.sequential_score import (
    MEANS,
    Adherence,
    fitted_means_of,
)


def _means_at_step(model: ByPlan, step: int, rows: Rows, x: Array, reached: Array) -> Array:
    """Predict the outcome under each plan, from what is known of each row at one step.

    The result has the shape (plans, n).

    model: that step's fitted regression.
    x (n, p): the rows' covariates at that step.
    reached (plans, n): whether each row had kept to each plan up to the step.

    If an event such as death has ended a row's follow-up, the row gets its known outcome. Any other
    row gets 0 under a plan that it had already left.
    """
    is_event_free = rows[EVENT_FREE][:, step]  # (n,)
    fitted = predict_for_members(model, x, reached & is_event_free, otherwise=0.0)
    return np.where(is_event_free, fitted, rows["y"])


@dataclass(frozen=True)
class SequentialMeans(Nuisance):
    """This nuisance is the outcome's mean under each plan, given the history at each step.

    If the nuisance is named "outcome", the rows hold its predictions at the start of the study as
    "outcome_0" and "outcome_1" for the two plans, or as "outcome" if there is one plan.

    has_treatment: whether two plans of treatment are compared.
    model: None for the default learner. Otherwise `model.estimator` is the user's regressor.
    """

    has_treatment: bool
    model: Any = None

    @property
    def traits(self) -> Traits:
        """Return what the engine must know: the user's regressor, and the nuisances to fit first.

        The regression targets here are doubly robust pseudo-outcomes, whose weights need two other
        nuisances. "propensity" is the chance of the first treatment, if the study has a treatment.
        "following" is the chance of keeping to a plan from then on.
        """
        return Traits(
            user_models=[self.model],
            after=("following", "propensity") if self.has_treatment else ("following",),
            needs_blocks=False,  # These regressions need not adjust for a trial's blocks.
        )

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Raise an error if the user's outcome model is a classifier.

        Before the last step, the regression targets are built from the next step's predictions.
        These targets are continuous even if the outcome is binary.
        """
        estimator = getattr(self.model, "estimator", None)
        if hasattr(estimator, "predict_proba"):
            raise DataError(
                "With visits, outcome_model must be a regressor even for a binary outcome: before "
                "the last visit it learns the next one's predictions, which are not 0 or 1."
            )
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        """Model the outcome under each plan, given what is known of a row by each step.

        There is one regression for each step, fitted from the last step back to the first. The last
        step's regression target is the outcome. An earlier step's target is the doubly robust
        pseudo-outcome that the later steps' regressions give.
        """
        schedule = schedule_of(train)
        step_count = len(schedule.steps)
        adherence = Adherence.of(train)
        # This is (plans, steps + 1, n): whether a row kept to the plan up to each step, and to the
        # end.
        followed = adherence.followed
        means = np.zeros((schedule.plan_count, step_count, len(train)))
        models: dict[int, ByPlan] = {}
        for step in reversed(range(step_count)):
            history = schedule.history(train, step)
            targets = adherence.pseudo_outcomes(means, step + 1)  # (plans, n)
            # After an event such as death, a row's outcome is known and needs no regression.
            is_event_free = train[EVENT_FREE][:, step]  # (n,)
            got_through = followed[:, step + 1] & is_event_free  # (plans, n)
            targets_are_binary = np.isin(targets[got_through], (0, 1)).all()
            link: Link = "logit" if targets_are_binary else "identity"
            models[step] = learn_for_each_plan(self.model, history, got_through, targets, link)
            means[:, step] = _means_at_step(models[step], step, train, history.x, followed[:, step])

        return partial(self._predict, name, schedule, models)

    def _predict(
        self, name: str, schedule: Schedule, models: dict[int, ByPlan], rows: Rows
    ) -> dict[str, Array]:
        """Predict the rows' outcomes under each plan, at every step.

        `name` is the nuisance's name, and `models` maps each step to its fitted regression.

        The result is a dict. Under the key `MEANS` are all the predictions, as (n, plans, steps).
        Under a key such as "outcome_0" are one plan's predictions at the first step, as (n,).
        """
        # reached[plan, step, row] says whether the row had kept to the plan up to that step.
        reached = schedule.has_followed(rows)
        by_step = [  # Each entry is (plans, n).
            _means_at_step(
                models[step], step, rows, schedule.history(rows, step).x, reached[:, step]
            )
            for step in range(len(schedule.steps))
        ]
        keys = (f"{name}_0", f"{name}_1") if self.has_treatment else (name,)
        at_start = dict(zip(keys, by_step[0], strict=True))
        return {MEANS: np.transpose(by_step), **at_start}

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record how well the last step's model predicts the outcomes of the plans' followers."""
        completed_plan = schedule_of(rows).has_followed(rows)[:, -1]  # This is (plans, n).
        # If an earlier event, such as death, settled a row's outcome, the last model skips it.
        is_event_free_at_last_step = rows[EVENT_FREE][:, -1]  # (n,)
        is_predicted = completed_plan & is_event_free_at_last_step
        # List the (plan, row) pairs to assess. A row that completed both plans is in two pairs.
        plans, finishers = np.nonzero(is_predicted)
        if len(finishers) > 1:
            means = fitted_means_of(rows)  # (plans, steps, n)
            fitted = means[plans, -1, finishers]
            y = rows["y"][finishers]
            findings.held_out_fit(name, y, fitted, rows.weight[finishers], rows.unit[finishers])
