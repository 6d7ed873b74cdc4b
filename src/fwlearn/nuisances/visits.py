"""Learn the nuisances of a study with several visits.

They are the chance of keeping to a plan at each visit, and the outcome's mean if one does. A plan
says which treatment to give each time. Two plans are compared, the control first. A study with no
treatment has one plan, which is to stay in it.

Step 0 is the start, and each later step is a visit. At a step some covariates are measured, a
treatment may be given, and the person then stays for what comes next or leaves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.correction import FittedMeans, MeanLayout
from fwlearn.core.findings import CLIPPED, SCARCE, Findings
from fwlearn.core.rows import PLAN, Rows, observed
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Arm, ArmScore, Score, Target, residuals_of
from fwlearn.core.training import Training
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn, learn_arms
from fwlearn.learners.families import Link
from fwlearn.nuisances.base import Fitted, Nuisance, Traits, poor_overlap_level
from fwlearn.nuisances.truncation import Divisor, Truncated
from fwlearn.nuisances.tuning import TUNING
from fwlearn.nuisances.visit_report import VisitTally, assess_plan, record_visits

# This hidden output (n, plans, steps) is the chance of getting through each step on each plan.
CHANCES = "_chances"
# This one (n, plans, steps) is the outcome's mean under each plan, given the history at each step.
MEANS = "_means"

# Such a model maps covariates (n, p) to a prediction (plans, n) for each plan.
ByPlan = Callable[[Array], Array]


@dataclass(frozen=True)
class Schedule:
    """A schedule says what is recorded at each visit, and works out who followed each plan.

    covariate_keys: for each visit, the key of the role that holds its covariates, or None.
    treatment_keys: for each visit, the key of the role that holds its treatment, or None. A
        treatment's code has bit k set if it is the one that plan k gives.
    first_arms: each plan's first treatment, as an arm of the role "a". It is empty with no
        treatment.
    """

    covariate_keys: tuple[str | None, ...]
    treatment_keys: tuple[str | None, ...]
    first_arms: tuple[int, ...] = ()

    @property
    def steps(self) -> int:
        """Count the steps, which are the start and the visits."""
        return len(self.covariate_keys) + 1

    def history(self, rows: Rows, step: int) -> Training:
        """Return the covariates that have been measured by this step.

        Earlier treatments are left out, since all who follow a plan had the same.
        """
        return rows.training([key for key in self.covariate_keys[:step] if key])

    def present(self, rows: Rows) -> Array:
        """Mark who is still in the study at each step, and when the outcome is measured.

        The result has the shape (steps + 1, n). A person counts as present if anything is recorded
        for them then or later.
        """
        has_record = [np.ones(len(rows), bool)]
        for keys in zip(self.covariate_keys, self.treatment_keys, strict=True):
            columns = np.column_stack([rows[key] for key in keys if key])
            has_record.append(~np.isnan(columns).all(axis=1))
        has_record.append(observed(rows))
        return np.logical_or.accumulate(has_record[::-1])[::-1]

    def agrees(self, rows: Rows) -> Array:
        """Mark, for each plan and step, the rows that got the treatment that the plan gives.

        The result has the shape (plans, steps, n). At a step with no treatment, every row agrees.
        """
        plan_count = len(self.first_arms) or 1
        agrees = np.ones((plan_count, self.steps, len(rows)), bool)
        for plan, arm in enumerate(self.first_arms):
            agrees[plan, 0] = rows["a"] == arm
            for step, key in enumerate(self.treatment_keys, 1):
                if key is not None:
                    code = np.nan_to_num(rows[key]).astype(int)
                    agrees[plan, step] = (code >> plan) & 1
        return agrees

    def followed(self, rows: Rows) -> Array:
        """Mark the rows that reach each step, and the outcome, having kept to each plan so far.

        The result has the shape (plans, steps + 1, n).
        """
        agreed_so_far = np.logical_and.accumulate(self.agrees(rows), axis=1)
        got_through = agreed_so_far & self.present(rows)[1:]
        at_start = np.ones_like(got_through[:, :1])
        return np.concatenate([at_start, got_through], axis=1)

    def inverse_weights(self, rows: Rows, step: int = 0) -> tuple[Array, Array]:
        """Compute cumulative inverse probability weights from `step` on, and flag the truncated.

        A weight is 1 over the chance of following the plan from this step through a later one, or 0
        for a row that did not. Both arrays have the shape (plans, steps - step, n).
        """
        chances = np.moveaxis(rows[CHANCES], 0, -1).copy()
        for plan, arm in enumerate(self.first_arms):
            chances[plan, 0] *= rows["propensity" if arm else "control_propensity"]
        cumulative = np.cumprod(chances[:, step:], axis=1)
        followed = self.followed(rows)[:, step + 1 :]
        levels = np.zeros((*cumulative.shape[:2], 1))
        if Safeguard.TRUNCATION in rows.safeguards:
            follower_counts = rows.settled["following"]
            for plan, counts in enumerate(follower_counts[:, step:]):
                at_step = counts[0]
                # The first chance has been truncated already, so only products get a level.
                shares = counts[2:] / max(at_step, 1)
                levels[plan, 1:, 0] = [poor_overlap_level(at_step, share) for share in shares]
        floor = np.maximum(levels, TUNING.min_denominator)
        weights = followed / np.maximum(cumulative, floor)
        truncated = followed & (cumulative < levels)
        return weights, truncated

    def completed(self, rows: Rows, means: Array, step: int) -> Array:
        """Return each plan's sequentially doubly robust outcome (plans, n), from this step on.

        It is the fitted mean at this step, plus each later change in that mean times its cumulative
        weight. `means` (plans, steps, n) are the fitted means, of which earlier steps are not read.
        """
        y = np.broadcast_to(np.nan_to_num(rows["y"]), (len(means), 1, len(rows)))
        if step == self.steps:
            return y[:, 0]
        means_then_outcome = np.concatenate([means[:, step:], y], axis=1)
        changes = np.diff(means_then_outcome, axis=1)
        weights, _ = self.inverse_weights(rows, step)
        return means_then_outcome[:, 0] + np.sum(weights * changes, axis=1)

    def score(self, rows: Rows, labels: Sequence[str], target: Target) -> Score:
        """Return the score for the mean under the one plan, or for the difference between two.

        Its residual is that of the last step, among those who followed a plan to the end. `labels`
        holds the words for each plan's followers.
        """
        means = np.moveaxis(rows[MEANS], 0, -1)
        member = self.followed(rows)[:, -1]
        completed = self.completed(rows, means, 0)
        cumulative_weights, _ = self.inverse_weights(rows)
        # The others' chances of going on are unknown, and a weight of 1 stands in for them.
        weights = np.where(member, cumulative_weights[:, -1], 1.0)
        compares_plans = len(completed) > 1
        signs = np.array([-1.0, 1.0] if compares_plans else [1.0])
        arms = [
            Arm(
                label=label,
                member=member[plan],
                mean=means[plan, -1],
                probability=member[plan] * 1.0,
                weight=signs[plan] * weights[plan],
                score=ArmScore(completed[plan], weights[plan]) if compares_plans else None,
            )
            for plan, label in enumerate(labels)
        ]
        last_step = Score.of(np.zeros(len(rows)), rows["y"], *arms, target=target)
        value = signs @ completed
        residuals = replace(
            residuals_of(last_step),
            plug_in=value - last_step.value,
            means=self._fitted_means(rows, means, signs),
        )
        return replace(last_step, value=value, residuals=residuals)

    def _fitted_means(self, rows: Rows, means: Array, signs: Array) -> FittedMeans:
        """Collect each step's regression residuals, and the score's derivatives in its predictions.

        The engine uses them to correct the second-order bias from errors in those regressions. A
        fitted mean counts in the score with the weight of reaching its step, less the weight of
        following the plan through that step.
        """
        steps = range(self.steps)
        plan_count = len(signs)
        member = self.followed(rows)[:, 1:]
        targets = np.stack([self.completed(rows, means, step + 1) for step in steps], axis=1)
        weights, _ = self.inverse_weights(rows)
        slope = -signs[:, None, None] * np.diff(weights, axis=1, prepend=1)
        layout = MeanLayout(
            inputs=tuple(partial(self.history, step=step) for step in steps),
            input_set=np.tile(steps, plan_count),
            arm=np.repeat(range(plan_count), self.steps),
            counted=np.ones(plan_count * self.steps, bool),
        )
        return FittedMeans(
            member=member.reshape(-1, len(rows)).T,
            residual=(member * (targets - means)).reshape(-1, len(rows)).T,
            slope=slope.reshape(-1, len(rows)).T,
            layout=layout,
        )


def _learn_for_each_plan(
    model: Any, inputs: Training, member: Array, targets: Array, link: Link | None
) -> ByPlan:
    """Regress each plan's `targets` on `inputs`, among the rows that `member` marks for the plan.

    `member` and `targets` have the shape (plans, n). Two plans with no member in common are learned
    as two arms. A plan with hardly any members gets the overall mean.
    """
    has_two_usable_plans = len(member) == 2 and member.sum(axis=1).min() > 1
    if has_two_usable_plans and not member.all(axis=0).any():
        in_either = member[0] | member[1]
        arm = member[1, in_either].astype(int)
        y = np.where(member[1], targets[1], targets[0])[in_either]
        by_arm = learn_arms(model, inputs.take(in_either), arm, y, link)
        return lambda x: by_arm(x).T

    overall_mean = float(targets[member].mean()) if member.any() else TUNING.unknown_mean

    def learn_plan(in_plan: Array, y: Array) -> Callable[[Array], Array]:
        if in_plan.sum() > 1:
            return learn(model, inputs.take(in_plan), y[in_plan], link)
        return lambda x: np.full(len(x), overall_mean)

    predictors = [learn_plan(in_plan, y) for in_plan, y in zip(member, targets, strict=True)]
    return lambda x: np.array([predictor(x) for predictor in predictors])


def _predict_for_members(model: ByPlan, x: Array, member: Array, otherwise: float) -> Array:
    """Return each plan's predictions (plans, n) for its members, and `otherwise` for other rows."""
    predictions = np.full(member.shape, otherwise)
    in_any = member.any(axis=0)
    if in_any.any():
        predictions[:, in_any] = model(x[in_any])
    return np.where(member, predictions, otherwise)


class Transition(NamedTuple):
    """A transition is one thing that a follower must do at a step: take the treatment, or stay.

    step: the step at which it happens.
    model: the user's estimator of its probability, or None for the default learner.
    at_risk (plans, n): the rows that have kept to each plan until then.
    succeeded (plans, n): the rows that did it. Only the entries of those at risk are read.
    """

    step: int
    model: Any
    at_risk: Array
    succeeded: Array

    def overlap_thresholds(self) -> Array:
        """Return for each plan (plans, 1) the probability below which overlap is poor."""
        trials = self.at_risk.sum(axis=1)
        successes = (self.at_risk & self.succeeded).sum(axis=1)
        shares = successes / np.maximum(trials, 1)
        thresholds = [
            poor_overlap_level(count, share) for count, share in zip(trials, shares, strict=True)
        ]
        return np.array(thresholds)[:, None]


@dataclass(frozen=True)
class AdherenceChances(Nuisance):
    """This nuisance is the chance, at each step, of taking the plan's treatment and then staying.

    The chance of the first treatment is not part of it. That is the nuisance "propensity".

    schedule: what is recorded at each visit.
    labels: the words for each plan's followers, in messages.
    treatment_model: the user's estimator of a treatment, or None for the default learner.
    response_model: the same for staying.
    counts (plans, steps + 1): the number of followers at each step, which `prepare` finds.
    """

    schedule: Schedule
    labels: tuple[str, ...]
    treatment_model: Any = None
    response_model: Any = None
    counts: Any = None

    @property
    def traits(self) -> Traits:
        return Traits(models=[self.treatment_model, self.response_model], settled=self.counts)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        return replace(self, counts=self.schedule.followed(rows).sum(axis=2))

    def marks(self, rows: Rows) -> dict[str, Array]:
        """Label each row with the plan it kept to while in the study, or -1 if both or neither."""
        if not any(self.schedule.treatment_keys):
            return {}
        has_left = ~self.schedule.present(rows)[:-1]
        kept_to_control, kept_to_treated = np.all(self.schedule.agrees(rows) | has_left, axis=1)
        return {PLAN: np.where(kept_to_control == kept_to_treated, -1, kept_to_treated)}

    def _transitions(self, rows: Rows) -> list[Transition]:
        """List, in order of time, each treatment to take and each chance to leave the study.

        The first treatment is left out, since the propensity models it.
        """
        followed = self.schedule.followed(rows)
        agrees = self.schedule.agrees(rows)
        transitions = []
        for step, treatment_key in enumerate((None, *self.schedule.treatment_keys)):
            reached = followed[:, step]
            if treatment_key:
                transitions.append(Transition(step, self.treatment_model, reached, agrees[:, step]))
            complied = reached & agrees[:, step]
            stayed = followed[:, step + 1]
            transitions.append(Transition(step, self.response_model, complied, stayed))
        return transitions

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the chances of taking each plan's later treatments, and of staying in the study.

        Each is kept away from zero.
        """
        schedule = self.schedule
        models = []
        steps = []
        overlap_thresholds = []
        for transition in self._transitions(train):
            history = schedule.history(train, transition.step)
            succeeded = transition.succeeded * 1.0
            model = _learn_for_each_plan(
                transition.model, history, transition.at_risk, succeeded, "logit"
            )
            models.append(model)
            steps.append(transition.step)
            overlap_thresholds.append(transition.overlap_thresholds())

        # There is a divisor for each plan within each transition.
        def divisors(rows: Rows) -> list[Divisor]:
            pairs: list[Divisor] = []
            for model, transition in zip(models, self._transitions(rows), strict=True):
                history = schedule.history(rows, transition.step)
                fitted = _predict_for_members(model, history.x, transition.at_risk, 1.0)
                seen = np.where(transition.at_risk, transition.succeeded, np.nan)
                pairs += zip(fitted, seen, strict=True)
            return pairs

        def predict(rows: Rows, levels: Array) -> dict[str, Array]:
            fitted, seen = np.swapaxes(divisors(rows), 0, 1)
            clipped = (fitted < levels[:, None]) & (seen == 1)
            by_transition = (len(models), len(self.labels), len(rows))
            truncated = np.clip(fitted, levels[:, None], 1).reshape(by_transition)
            untruncated = fitted.reshape(by_transition)
            chances = np.ones((len(rows), len(self.labels), schedule.steps))
            lacks_overlap = np.zeros(chances.shape, bool)
            for position, step in enumerate(steps):
                chances[..., step] *= truncated[position].T
                # All rows at risk count, since those with no chance are never seen to succeed.
                lacks_overlap[..., step] |= (untruncated[position] < overlap_thresholds[position]).T
            return {
                CHANCES: chances,
                CLIPPED + name: clipped.any(axis=0),
                SCARCE + name: lacks_overlap,
            }

        divisor_count = len(models) * len(self.labels)
        return Truncated(divisors, predict, np.full(divisor_count, TUNING.negligible))

    def tally(self, rows: Rows) -> VisitTally:
        """Count the rows of one batch that remain in the study, and on each plan, at each step."""
        weights, truncated = self.schedule.inverse_weights(rows)
        followed = self.schedule.followed(rows)
        units_by_plan = [rows.unit[finished].astype(float) for finished in followed[:, -1]]
        return VisitTally(
            present=self.schedule.present(rows).sum(axis=1),
            following=followed.sum(axis=2),
            truncated=truncated.any(axis=1).sum(axis=1),
            lacking_overlap=np.sum(rows[f"{SCARCE}following"], axis=0),
            largest_weight=weights.max(axis=(0, 2), initial=0),
            least_unit=np.array([units.min(initial=np.inf) for units in units_by_plan]),
            greatest_unit=np.array([units.max(initial=-1) for units in units_by_plan]),
        )

    def report(self, tallies: list[Any], rows: Rows, findings: Findings) -> None:
        """Record the counts at each visit, and check each plan's sample size and overlap."""
        tally = VisitTally.total(tallies)
        record_visits(tally, findings)
        cumulative_weights, _ = self.schedule.inverse_weights(rows)
        final_weights = cumulative_weights[:, -1] * rows.weight
        for plan, label in enumerate(self.labels):
            assess_plan(tally, plan, label, final_weights[plan], rows.weight, findings)


@dataclass(frozen=True)
class SequentialMeans(Nuisance):
    """This nuisance is the outcome's mean under each plan, given the history at each step.

    The means at the start are its outputs `name`_0 and `name`_1, or `name` if there is one plan.

    schedule: what is recorded at each visit.
    model: the user's regressor, or None for the default learner.
    """

    schedule: Schedule
    model: Any = None

    @property
    def traits(self) -> Traits:
        return Traits(
            models=[self.model],
            after=("following", "propensity") if self.schedule.first_arms else ("following",),
            needs_blocks=False,
        )

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Refuse a classifier as the outcome's model, which must also fit later predictions."""
        estimator = getattr(self.model, "estimator", None)
        if hasattr(estimator, "predict_proba"):
            raise DataError(
                "With visits, outcome_model must be a regressor even for a binary outcome: before "
                "the last visit it learns the next one's predictions, which are not 0 or 1."
            )
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        """Fit a regression on the history at each step, working back from the last.

        Its response is the next step's doubly robust pseudo-outcome, or at the last step the
        outcome.
        """
        schedule = self.schedule
        followed = schedule.followed(train)
        means = np.zeros(followed[:, 1:].shape)
        models: dict[int, ByPlan] = {}
        for step in reversed(range(schedule.steps)):
            history = schedule.history(train, step)
            targets = schedule.completed(train, means, step + 1)
            got_through = followed[:, step + 1]
            link: Link = "logit" if np.isin(targets[got_through], (0, 1)).all() else "identity"
            models[step] = _learn_for_each_plan(self.model, history, got_through, targets, link)
            means[:, step] = _predict_for_members(models[step], history.x, followed[:, step], 0.0)

        def predict(rows: Rows) -> dict[str, Array]:
            reached = schedule.followed(rows)
            by_step = []
            for step in range(schedule.steps):
                history = schedule.history(rows, step)
                by_step.append(_predict_for_members(models[step], history.x, reached[:, step], 0.0))
            names = (f"{name}_0", f"{name}_1") if schedule.first_arms else (name,)
            at_start = dict(zip(names, by_step[0], strict=True))
            return {MEANS: np.transpose(by_step), **at_start}

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record how well the last step's model predicts the outcomes of the plans' followers."""
        member = self.schedule.followed(rows)[:, -1].T
        finished = member.any(axis=1)
        if finished.sum() > 1:
            fitted = rows[MEANS][..., -1][member]
            y = rows["y"][finished]
            findings.held_out_fit(name, y, fitted, rows.weight[finished], rows.unit[finished])
