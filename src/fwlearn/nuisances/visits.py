"""Several visits: the chance of keeping to a plan at each, and the outcome's mean if one does.

Step 0 is the start, and each later step a visit. At a step some covariates are measured, a
treatment may be given, and the person then stays for what comes next or leaves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.correction import FittedMeans, MeanLayout
from fwlearn.core.findings import CLIPPED, SCARCE, Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import PLAN, Rows, observed
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Arm, ArmScore, Score, Target, residuals_of
from fwlearn.core.training import Training
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn, learn_arms
from fwlearn.learners.families import Link
from fwlearn.nuisances.base import DOUBTFUL_CLIPPED_SHARE, Fitted, Nuisance, Traits, least_share
from fwlearn.nuisances.truncation import NEGLIGIBLE, Divisor, Truncated

CHANCES, MEANS = "_chances", "_means"  # (n, plans, steps)
FEW_FOLLOWERS = 10  # a standard error is then itself uncertain by a quarter
SHORTER = "Ask about an earlier outcome, or a plan that more people follow."
ByPlan = Callable[[Array], Array]  # x -> (plans, n)


@dataclass(frozen=True)
class Schedule:
    """measured, given: for each visit, the keys of its covariates and of its treatment, or None.
    A treatment's code has bit k set if it is what plan k gives.
    first: each plan's arm of the role "a"; empty with no treatment, which is one plan.
    """

    measured: tuple[str | None, ...]
    given: tuple[str | None, ...]
    first: tuple[int, ...] = ()

    @property
    def steps(self) -> int:
        return len(self.measured) + 1

    def history(self, rows: Rows, step: int) -> Training:
        """Earlier treatments are left out, since all who follow a plan had the same."""
        return rows.training([key for key in self.measured[:step] if key])

    def present(self, rows: Rows) -> Array:
        """(steps + 1, n): at each step, and for the outcome. Anything recorded later shows it."""
        seen = [np.ones(len(rows), bool)]
        for keys in zip(self.measured, self.given, strict=True):
            columns = np.column_stack([rows[key] for key in keys if key])
            seen.append(~np.isnan(columns).all(axis=1))
        return np.logical_or.accumulate([*seen, observed(rows)][::-1])[::-1]

    def agrees(self, rows: Rows) -> Array:
        """(plans, steps, n): whether the step's treatment is the plan's."""
        table = np.ones((len(self.first) or 1, self.steps, len(rows)), bool)
        for plan, arm in enumerate(self.first):
            table[plan, 0] = rows["a"] == arm
            for step, key in enumerate(self.given, 1):
                table[plan, step] = key is None or np.nan_to_num(rows[key]).astype(int) >> plan & 1
        return table

    def followed(self, rows: Rows) -> Array:
        """(plans, steps + 1, n): who reaches each step, and the outcome, by way of the plan."""
        kept = np.logical_and.accumulate(self.agrees(rows), axis=1) & self.present(rows)[1:]
        return np.concatenate([np.ones_like(kept[:, :1]), kept], axis=1)

    def inverse_weights(self, rows: Rows, step: int = 0) -> tuple[Array, Array]:
        """(plans, steps - step, n): one over the chance of following the plan from this step
        through each later one, or 0 for those who did not; and whether that was truncated."""
        chances = np.moveaxis(rows[CHANCES], 0, -1).copy()
        for plan, arm in enumerate(self.first):
            chances[plan, 0] *= rows["propensity" if arm else "control_propensity"]
        product = np.cumprod(chances[:, step:], axis=1)
        followed = self.followed(rows)[:, step + 1 :]
        counts, least = rows.settled["following"], np.zeros((*product.shape[:2], 1))
        if Safeguard.TRUNCATION in rows.safeguards:  # the first factor has been truncated already
            for plan, (start, *later) in enumerate(counts[:, step:]):
                least[plan, 1:, 0] = [least_share(start, n / max(start, 1)) for n in later[1:]]
        return followed / np.maximum(product, np.maximum(least, 1e-300)), followed & (
            product < least
        )

    def completed(self, rows: Rows, means: Array, step: int) -> Array:
        """(plans, n): the sequentially doubly robust outcome, given the history at this step."""
        y = np.broadcast_to(np.nan_to_num(rows["y"]), (len(means), 1, len(rows)))
        if step == self.steps:
            return y[:, 0]
        path = np.concatenate([means[:, step:], y], axis=1)
        return path[:, 0] + np.sum(self.inverse_weights(rows, step)[0] * np.diff(path, axis=1), 1)

    def score(self, rows: Rows, labels: Sequence[str], target: Target) -> Score:
        """Its residual is the last one, of those who followed a plan to the end."""
        means, member = np.moveaxis(rows[MEANS], 0, -1), self.followed(rows)[:, -1]
        values, weights = self.completed(rows, means, 0), self.inverse_weights(rows)[0][:, -1]
        # The others' chances of going on are unknown, and a weight of 1 stands in for them.
        weights = np.where(member, weights, 1.0)
        signs = np.array([-1.0, 1.0])[-len(values) :]
        arms = [
            Arm(label=label, member=own, mean=mean, probability=own * 1.0, weight=sign * weight)
            for label, own, mean, sign, weight in zip(
                labels, member, means[:, -1], signs, weights, strict=True
            )
        ]
        if len(arms) > 1:
            arms = [
                replace(arm, score=ArmScore(values[k], weights[k])) for k, arm in enumerate(arms)
            ]
        last = Score.of(np.zeros(len(rows)), rows["y"], *arms, target=target)
        total = signs @ values
        residuals = replace(
            residuals_of(last),
            plug_in=total - last.value,
            means=self._fitted_means(rows, means, signs),
        )
        return replace(last, value=total, residuals=residuals)

    def _fitted_means(self, rows: Rows, means: Array, signs: Array) -> FittedMeans:
        """Describe each plan's mean at each step. It counts with the weight of reaching that step,
        less the weight of following the plan through it."""
        steps, plans = range(self.steps), len(signs)
        member = self.followed(rows)[:, 1:]
        targets = np.stack([self.completed(rows, means, step + 1) for step in steps], axis=1)
        slope = -signs[:, None, None] * np.diff(self.inverse_weights(rows)[0], axis=1, prepend=1)
        layout = MeanLayout(
            inputs=tuple(partial(self.history, step=step) for step in steps),
            input_set=np.tile(steps, plans),
            arm=np.repeat(range(plans), self.steps),
            counted=np.ones(plans * self.steps, bool),
        )
        return FittedMeans(
            member=member.reshape(-1, len(rows)).T,
            residual=(member * (targets - means)).reshape(-1, len(rows)).T,
            slope=slope.reshape(-1, len(rows)).T,
            layout=layout,
        )


def _for_each_plan(
    model: Any, inputs: Training, among: Array, targets: Array, link: Link | None
) -> ByPlan:
    """E[target | history] among each plan's rows. A plan with hardly any gets the overall mean."""
    if len(among) == 2 and among.sum(axis=1).min() > 1 and not among.all(axis=0).any():
        rows = among[0] | among[1]
        y = np.where(among[1], targets[1], targets[0])[rows]
        both = learn_arms(model, inputs.take(rows), among[1, rows].astype(int), y, link)
        return lambda x: both(x).T
    overall = float(targets[among].mean()) if among.any() else 0.5
    each = [
        learn(model, inputs.take(own), y[own], link) if own.sum() > 1 else None
        for own, y in zip(among, targets, strict=True)
    ]
    return lambda x: np.array([np.full(len(x), overall) if f is None else f(x) for f in each])


def _predicted(model: ByPlan, x: Array, among: Array, elsewhere: float) -> Array:
    table, rows = np.full(among.shape, elsewhere), among.any(axis=0)
    if rows.any():
        table[:, rows] = model(x[rows])
    return np.where(among, table, elsewhere)


@dataclass(frozen=True)
class Following(Nuisance):
    """At each step, the chance of the plan's treatment, and then of staying. That of the first
    treatment is the nuisance "propensity".

    labels: each plan's followers, for messages.  counts (plans, steps + 1): of `followed`.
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
        if not any(self.schedule.given):
            return {}
        kept = np.all(self.schedule.agrees(rows) | ~self.schedule.present(rows)[:-1], axis=1)
        return {PLAN: np.where(kept[0] == kept[1], -1, kept[1])}

    def _events(self, rows: Rows) -> list[tuple[int, Any, Array, Array]]:
        """For each chance: its step and model, whom it is about (plans, n), and who had it."""
        schedule, events = self.schedule, []
        followed, agrees = schedule.followed(rows), schedule.agrees(rows)
        for step, key in enumerate((None, *schedule.given)):
            if key:
                events.append((step, self.treatment_model, followed[:, step], agrees[:, step]))
            among = followed[:, step] & agrees[:, step]
            events.append((step, self.response_model, among, followed[:, step + 1]))
        return events

    def fit(self, name: str, train: Rows) -> Fitted:
        schedule, models, steps, poor = self.schedule, [], [], []
        for step, model, among, had in self._events(train):
            history = schedule.history(train, step)
            models.append(_for_each_plan(model, history, among, had * 1.0, "logit"))
            counts = zip(among.sum(axis=1), (among & had).sum(axis=1), strict=True)
            steps.append(step)
            poor.append(np.array([[least_share(n, k / max(n, 1))] for n, k in counts]))

        def divisors(rows: Rows) -> list[Divisor]:
            pairs: list[Divisor] = []
            for model, (step, _, among, had) in zip(models, self._events(rows), strict=True):
                fitted = _predicted(model, schedule.history(rows, step).x, among, 1.0)
                pairs += zip(fitted, np.where(among, had, np.nan), strict=True)
            return pairs

        def predict(rows: Rows, levels: Array) -> dict[str, Array]:
            fitted, seen = np.swapaxes(divisors(rows), 0, 1)
            kept = np.clip(fitted, levels[:, None], 1).reshape(len(models), -1, len(rows))
            chances = np.ones((len(rows), kept.shape[1], schedule.steps))
            for step, own in zip(steps, kept, strict=True):
                chances[..., step] *= own.T
            low = (fitted < levels[:, None]) & (seen == 1)
            # Among all who had the chance: those with none are never seen to take it.
            scarce = np.zeros(chances.shape, bool)
            for step, own, least in zip(steps, fitted.reshape(kept.shape), poor, strict=True):
                scarce[..., step] |= (own < least).T
            return {CHANCES: chances, CLIPPED + name: low.any(axis=0), SCARCE + name: scarce}

        return Truncated(divisors, predict, np.full(len(models) * len(self.labels), NEGLIGIBLE))

    def tally(self, rows: Rows) -> tuple[Array, ...]:
        """Who is present, follows each plan, has a truncated weight, and has next to no chance;
        each step's largest weight; and the ends of the range of each plan's followers' clusters."""
        schedule = self.schedule
        (weights, cut), followed = schedule.inverse_weights(rows), schedule.followed(rows)
        units = [rows.unit[own].astype(float) for own in followed[:, -1]]
        ends = np.array([[-own.min(initial=np.inf), own.max(initial=-1)] for own in units])
        counts = schedule.present(rows).sum(axis=1), followed.sum(axis=2), cut.any(axis=1).sum(1)
        scarce = np.sum(rows[f"{SCARCE}following"], axis=0)
        return *counts, scarce, weights.max(axis=(0, 2), initial=0), ends

    def report(self, tallies: list[Any], rows: Rows, findings: Findings) -> None:
        pieces = list(zip(*tallies, strict=True))
        present, following, cut, scarce = (np.sum(own, axis=0) for own in pieces[:4])
        largest, ends = (np.max(own, axis=0) for own in pieces[4:])
        names = ("control", "treated") if len(following) > 1 else ()
        for step in range(1, len(present)):
            findings.record(
                "visits",
                visit=str(step) if step < len(present) - 1 else "outcome",
                present=int(present[step]),
                **{
                    name: int(n)
                    for name, n in zip(names[::-1], following[::-1, step], strict=False)
                },
                largest_weight=float(largest[step - 1]),
            )
        if cut.any():
            effect = (
                f"The product of the chances over visits was truncated in {cut.sum():,} rows "
                "(Gruber and colleagues 2022)."
            )
            findings.adjust(f"cumulative weight {Safeguard.TRUNCATION}", cut.sum(), effect)
        weights = self.schedule.inverse_weights(rows)[0][:, -1] * rows.weight
        for k, label in enumerate(self.labels):
            count, own = following[k, -1], weights[k] > 0
            if ends[k].sum() <= 0:
                _report_unfollowed(label, count, findings)
                continue
            if count < FEW_FOLLOWERS:
                message = f"There are only {count} rows with {label}, so the intervals are rough."
                findings.warn(Code.FEW_UNITS, message, subject=label)
            if own.any():
                findings.effective_size(label, weights[k, own], rows.weight[own], SHORTER)
            share = scarce[k] / np.maximum(following[k, :-1], 1)
            if share.max() > DOUBTFUL_CLIPPED_SHARE and scarce[k, step := share.argmax()] > 2:
                plan = f"keeping to the {names[k]} plan" if names else "staying"
                when = f"visit {step}" if step else "the start"
                findings.warn(
                    Code.POOR_OVERLAP,
                    f"Poor overlap: at {when}, {share.max():.1%} "
                    f"of those who got there have almost no chance of {plan}, so their part of the "
                    f"answer rests on the outcome models alone. {SHORTER}",
                    subject=label,
                )


def _report_unfollowed(label: str, count: int, findings: Findings) -> None:
    reason = f"there are {count:,} rows with {label}" + ", all in one cluster" * int(count > 1)
    findings.unidentified = reason
    findings.warn(Code.NO_INFORMATION, f"No information: {reason}. {SHORTER}", subject=label)


@dataclass(frozen=True)
class SequentialMeans(Nuisance):
    """From the last step back: the mean of the completed outcome, given the history."""

    schedule: Schedule
    model: Any = None

    @property
    def traits(self) -> Traits:
        return Traits(
            models=[self.model],
            after=("following", "propensity") if self.schedule.first else ("following",),
            needs_blocks=False,
        )

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        if hasattr(getattr(self.model, "estimator", None), "predict_proba"):
            raise DataError(
                "With visits, outcome_model must be a regressor even for a binary outcome: before "
                "the last visit it learns the next one's predictions, which are not 0 or 1."
            )
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        schedule, followed = self.schedule, self.schedule.followed(train)
        means, models = np.zeros(followed[:, 1:].shape), dict[int, ByPlan]()
        for step in reversed(range(schedule.steps)):
            inputs = schedule.history(train, step)
            targets = schedule.completed(train, means, step + 1)
            among = followed[:, step + 1]
            link: Link = "logit" if np.isin(targets[among], (0, 1)).all() else "identity"
            models[step] = _for_each_plan(self.model, inputs, among, targets, link)
            means[:, step] = _predicted(models[step], inputs.x, followed[:, step], 0.0)

        def predict(rows: Rows) -> dict[str, Array]:
            reached = schedule.followed(rows)
            each = [
                _predicted(models[step], schedule.history(rows, step).x, reached[:, step], 0.0)
                for step in range(schedule.steps)
            ]
            shown = (f"{name}_0", f"{name}_1") if schedule.first else (name,)
            return {MEANS: np.transpose(each), **dict(zip(shown, each[0], strict=True))}

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        member = self.schedule.followed(rows)[:, -1].T
        if (own := member.any(axis=1)).sum() > 1:
            fitted = rows[MEANS][..., -1][member]
            findings.held_out_fit(name, rows["y"][own], fitted, rows.weight[own], rows.unit[own])
