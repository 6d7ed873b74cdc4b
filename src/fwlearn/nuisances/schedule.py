"""Describe the steps of a study with several visits, and find who kept to each plan through them.

A plan says which treatment to give each time. Two plans are compared, the control first. A study
with no treatment has one plan, which is to stay in it.

At each step some covariates are measured, a treatment may be given, and the person then stays for
the next step or leaves. Step 0 is the start, and the outcome is measured after the last step. A
visit is usually one step. It is two if a person can leave in the middle of it, after its event or
outcome is recorded but before its treatment is given.

The outcome may be an event that ends follow-up, such as death. A person who has had it counts as
keeping to the plan from then on, with a known outcome (Díaz and colleagues 2023).
"""

from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.core.training import Training

# The layout stores the schedule under this key of the rows' `fixed_choices`.
SCHEDULE = "_schedule"
# This array (n, steps + 1) marks who has not been lost by each step, and whose outcome is known.
PRESENT = "_present"
# This array (n, steps) marks who has not yet had an event that ends follow-up.
EVENT_FREE = "_event free"


@dataclass(frozen=True, kw_only=True)
class Step:
    """A step is one point in follow-up at which a person may depart from a plan, or leave.

    A plan says which treatment to give at each visit. A control plan and a treated plan are
    compared.

    place: where the step is, for messages, as in "visit 2" or "the start".
    label: the name of its line in the printed table of visits, or "" if it has no line.
    history: the keys of the covariates that its models are given, besides the baseline ones.
    treatment: the key of a column of agreement codes. A row's code is 1 if its treatment here fits
        the control plan, 2 for the treated plan, 3 for both, and 0 for neither. The key is None at
        a step with no treatment. It is also None for the study's first treatment, which is read
        from the ordinary treatment column.
    """

    place: str
    label: str = ""
    history: tuple[str, ...] = ()
    treatment: str | None = None


@dataclass(frozen=True)
class Schedule:
    """A schedule lists the steps from the start of a study to its outcome.

    A step is a point at which a person may leave, or depart from a plan. A plan says which
    treatment to give at each visit.

    steps: the steps, in order of time.
    first_arms: each plan's first treatment, as its numeric code in the treatment column. The tuple
        is empty if the study has no treatment.
    outcome_label: what the outcome is called when the visits are printed as a table.
    has_later_treatments: whether people can depart from a plan after the first treatment.
    can_end_early: whether follow-up can end in the outcome's event before the last step.
    """

    steps: tuple[Step, ...]
    first_arms: tuple[int, ...] = ()
    outcome_label: str = "outcome"
    has_later_treatments: bool = False
    can_end_early: bool = False

    @property
    def plan_count(self) -> int:
        """Count the plans, which are two if there is a treatment and otherwise one."""
        return len(self.first_arms) or 1

    def history(self, rows: Rows, step: int) -> Training:
        """Return the covariates that the models of one step are given.

        Earlier treatments are left out. Each plan has separate models, and all of a plan's
        followers had the same treatments.
        """
        return rows.learner_inputs(self.steps[step].history)

    def agrees(self, rows: Rows) -> Array:
        """Mark, for each plan and step, the rows that got the treatment that the plan gives.

        The result has the shape (plans, steps, n). Every row agrees at a step with no treatment,
        and so does a row whose follow-up has ended in the event.
        """
        agrees = np.ones((self.plan_count, len(self.steps), len(rows)), bool)
        for plan, arm in enumerate(self.first_arms):
            agrees[plan, 0] = rows["a"] == arm
            for position, step in enumerate(self.steps):
                if step.treatment is not None:
                    # This column holds bit masks: bit k is set if the row got plan k's treatment.
                    # A missing value becomes 0, which agrees with no plan.
                    plan_bits = np.nan_to_num(rows[step.treatment]).astype(int)
                    agrees[plan, position] = (plan_bits >> plan) & 1
        return agrees | ~rows[EVENT_FREE].T

    def has_followed(self, rows: Rows) -> Array:
        """Mark the rows that reach each step, and the outcome, having kept to each plan so far.

        The result has the shape (plans, steps + 1, n).
        """
        agreed_so_far = np.logical_and.accumulate(self.agrees(rows), axis=1)
        present = rows[PRESENT].T  # This is (steps + 1, n): at each step, and then at the outcome.
        stayed_after_step = present[1:]
        got_through = agreed_so_far & stayed_after_step  # This is (plans, steps, n).
        at_start = np.ones_like(got_through[:, :1])
        return np.concatenate([at_start, got_through], axis=1)

    def plans_kept_to(self, rows: Rows) -> Array:
        """Mark whether each person kept to each plan at every step before leaving the study.

        Someone who kept to a plan and then dropped out is marked true. The result is (n, plans).
        """
        present = rows[PRESENT].T  # This is (steps + 1, n): at each step, and then at the outcome.
        has_left = ~present[:-1]
        return np.all(self.agrees(rows) | has_left, axis=1).T


def schedule_of(rows: Rows) -> Schedule:
    """Return the study's schedule, which was stored with the rows when the visits were read."""
    return rows.fixed_choices[SCHEDULE]
