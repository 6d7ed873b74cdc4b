"""Learn the mean of a column given the covariates, either overall or in each of two arms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import as_names
from fwlearn.core.findings import CLIPPED, Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import BLOCK, EVERY_ARM, Pick, Rows, is_in_compared_arms, pick
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn, learn_arms
from fwlearn.learners.families import Link
from fwlearn.learners.level_effects import block_effects
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.small_arm import SmallArm, small_arm_of
from fwlearn.nuisances.tiny_levels import tiny_levels
from fwlearn.nuisances.truncation import Divisor, Truncated
from fwlearn.nuisances.tuning import TUNING


@dataclass(frozen=True)
class Regression(Nuisance):
    """A regression is the mean of a target given the covariates, E[target | covariates].

    It is learned from the rows that `where` picks and whose target is not missing.

    Attributes:
        target: The key of a role, or a function of the rows.
        where: The key of a binary role, a function of the rows, or None for all rows.
        model: A scikit-learn estimator, or None for the default learner.
        reads: The keys of roles to learn from, as well as the covariates.
        after: The names of the nuisances whose predictions `target` or `where` uses.
    """

    target: Pick
    where: Pick | None = None
    model: Any = None
    reads: Sequence[str] = ()
    after: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in ("reads", "after"):
            object.__setattr__(self, name, as_names(getattr(self, name), name))

    @property
    def traits(self) -> Traits:
        """Tell the fit which estimator this trains, and which nuisances must be fitted first."""
        return Traits(user_models=[self.model], after=self.after)

    def _usable(self, rows: Rows) -> Rows:
        """Keep the rows that the `where` condition selects and whose target is not missing."""
        wanted = True if self.where is None else pick(rows, self.where) == 1
        return rows.take(wanted & ~np.isnan(pick(rows, self.target)))

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the target's mean from the usable rows, and return a function that predicts it."""
        # The model learns from the usable rows, but will predict for all rows. `x_to_predict` is a
        # sample of all rows. The default learner uses it to check that regularisation does not
        # bias the average prediction, and regularises less if it does.
        if self.reads:
            x_to_predict = None  # `train.x` lacks the further predictors that `reads` names.
        else:
            stride = len(train) // CORE_TUNING.batch_rows + 1  # This samples at most one batch.
            x_to_predict = train.x[::stride]
        train = self._usable(train)
        y = pick(train, self.target).astype(float)
        predictor = learn(
            self.model, train.learner_inputs(self.reads), y, prediction_rows=x_to_predict
        )
        return lambda rows: {name: predictor(rows.learner_inputs(self.reads).x)}

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        rows = self._usable(rows)
        findings.held_out_fit(name, pick(rows, self.target), rows[name], rows.weight, rows.unit)


@dataclass(frozen=True)
class ArmRegression(Nuisance):
    """This nuisance is the mean of a column given the covariates, in each of two arms.

    Its outputs are `name`_0 for the control arm, and `name`_1 for the treated arm.

    target: the key of the column to predict, such as "y".
    arm: the key of the role that says which arm a row is in.
    model: the user's estimator, or None for the default learner.
    link: the scale on which the arms are compared. Under the log and logit links the score divides
        by the means. They are then kept away from 0, and under the logit link from 1 as well.
    """

    target: str
    arm: str
    model: Any = None
    link: Link = "identity"

    @property
    def traits(self) -> Traits:
        """Tell the fit which estimator this trains, and whether it must adjust for trial blocks."""
        return Traits(user_models=[self.model], needs_blocks=self.link != "identity")

    def _is_usable(self, rows: Rows) -> Array:
        """Mark the rows that are in one of the two arms and whose target is not missing."""
        return is_in_compared_arms(rows, self.arm) & ~np.isnan(rows[self.target])

    def _arm_among_all(self, rows: Rows) -> Array:
        """Return each row's arm among all those in the study, and not only the two being compared.

        The code is 0 for the control, 1, 2, ... for the treated arms, and -1 for a treatment that
        is not being studied.
        """
        # With several treated arms, `EVERY_ARM` holds the codes. With one, the arm's role does.
        return rows.values.get(EVERY_ARM, rows[self.arm])

    def _fit_every_arm(self, train: Rows) -> Callable[[Array], Array]:
        """Learn the conditional mean in every arm of the study, and not only in the two compared.

        With several treated arms, each is compared with the control, and all those comparisons
        share this one fit. The result is a function of the covariates, with a column for each arm.
        """
        arm = self._arm_among_all(train)
        is_in_an_arm = arm >= 0  # A treatment that is not being studied has code -1.
        usable = is_in_an_arm & ~np.isnan(train[self.target])
        train = train.take(usable)
        arm = arm[usable].astype(int)
        y = train[self.target]
        is_binary = np.all((y == 0) | (y == 1))
        fitting_link: Link = "logit" if is_binary else self.link
        has_blocks = BLOCK in train.values
        has_covariates = train.x.size > 0
        if has_blocks and has_covariates and fitting_link == "identity":
            # A shift that is shared by a whole randomisation block cancels from the difference
            # between arms, so remove it before learning the means.
            y = y - block_effects(train.learner_inputs(), arm, y, train[BLOCK])
        return learn_arms(self.model, train.learner_inputs(), arm, y, fitting_link)

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn each arm's conditional mean, and return a function that predicts the two means.

        Under the log link the score divides by the means, so they are kept away from 0. Under the
        logit link it also divides by 1 - mean, so they are kept away from 1 too.
        """
        # A study with several treated arms has one of these nuisances for each comparison with the
        # control. They share one model of all the arms, which is fitted only once.
        means = train.fit_or_reuse(name, partial(self._fit_every_arm, train))
        # Keep the rows that are in the two compared arms and whose target is not missing.
        train = train.take(self._is_usable(train))
        treated_arm = int(self._arm_among_all(train).max())  # The control is arm 0.
        compared_columns = [0, treated_arm]  # `means` has a column for every arm of the study.
        if self.link == "identity":
            names = (f"{name}_0", f"{name}_1")
            return lambda rows: dict(zip(names, means(rows.x).T[compared_columns], strict=True))
        # The lower bound on the means starts as a tiny fraction of the overall mean. Once all folds
        # are fitted, the engine chooses better bounds from the held-out rows.
        overall_mean = float(train.mean(train[self.target]))
        initial_bound = TUNING.negligible * (overall_mean or 1.0)
        return self._truncated(name, means, compared_columns, initial_bound)

    def _truncated(
        self,
        name: str,
        means: Callable[[Array], Array],
        compared_columns: list[int],
        initial_bound: float,
    ) -> Truncated:
        """Return a predictor of the two arms' means that keeps the score's divisors away from 0.

        The divisors are the two means. Under the logit link, 1 - mean in each arm is a divisor too.

        means: a function of the covariates, with a column for each arm of the study.
        compared_columns: the columns of the control arm and of the treated arm.
        initial_bound: every divisor's lower bound, until the engine chooses better bounds.
        """
        names = (f"{name}_0", f"{name}_1")

        # Pair each fitted divisor with the observations whose mean it estimates. The engine later
        # chooses each divisor's lower bound from these pairs, and passes the bounds to `predict`.
        def divisors(rows: Rows) -> list[Divisor]:
            fitted = means(rows.x).T[compared_columns]
            # This is (2, n): for each arm, the target of its members, and NaN for the other rows.
            seen = np.where(rows[self.arm] == [[0], [1]], rows[self.target], np.nan)
            pairs = list(zip(fitted, seen, strict=True))
            if self.link == "logit":
                pairs += zip(1 - fitted, 1 - seen, strict=True)
            return pairs

        def predict(rows: Rows, lower_bounds: Array) -> dict[str, Array]:
            fitted = means(rows.x)[:, compared_columns]
            # The bounds follow the order of `divisors`: the two means, then 1 - each mean.
            upper = 1 - lower_bounds[2:] if self.link == "logit" else np.inf
            truncated = np.clip(fitted, lower_bounds[:2], upper)
            outputs = dict(zip(names, truncated.T, strict=True))
            outputs[CLIPPED + name] = (fitted != truncated).any(axis=1)
            return outputs

        divisor_count = 4 if self.link == "logit" else 2
        return Truncated(divisors, predict, lower_bounds=np.full(divisor_count, initial_bound))

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        usable = self._is_usable(rows)
        target = rows[self.target][usable]
        predicted = at_arm_received(rows, name, self.arm)[usable]
        findings.held_out_fit(name, target, predicted, rows.weight[usable], rows.unit[usable])


@dataclass(frozen=True)
class ArmOutcome(ArmRegression):
    """This nuisance is the outcome's mean in two arms, with the checks that comparing them needs.

    small_arm: the code of an arm that is much smaller than the other, or None. The default learner
        fits an extra model to that arm alone, and averages it with the model of both arms, whose
        slopes come mostly from the large arm. `prepare` sets this field.
    """

    small_arm: int | None = None

    def _outcomes_in(self, rows: Rows, arm_code: int) -> Array:
        """Return the outcomes that were seen in one arm."""
        y = rows[self.target]
        return y[(rows[self.arm] == arm_code) & ~np.isnan(y)]

    def _count_events(self, rows: Rows, arm_code: int) -> int:
        """Count an arm's events, which decide how well a ratio of the arms can be estimated.

        - Under the log link, it counts the rows with a positive outcome.
        - Under the logit link, it counts the events or the non-events, whichever are fewer.
        - Under the identity link, a 0/1 outcome is counted as under the logit link. For any other
          outcome, every observed value counts.
        """
        y = self._outcomes_in(rows, arm_code)
        if self.link == "log":
            return int(np.sum(y > 0))
        if self.link == "logit" or np.isin(y, (0, 1)).all():
            return int(min(np.sum(y > 0), np.sum(y < 1)))
        return len(y)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Check that the data suit the link, and look for an arm that is much the smaller.

        Under the log or logit link the arms are compared by a ratio, so each needs enough events.
        Under the identity link, a small arm may get an outcome model of its own.
        """
        if self.link != "identity":
            self._refuse_too_few_events(rows)
        if self.link == "logit":
            self._refuse_tiny_levels(rows)
        if self.model is None and self.link == "identity":
            return replace(self, small_arm=small_arm_of(rows, self.target, self.arm))
        return self

    def _refuse_too_few_events(self, rows: Rows) -> None:
        """Raise an error if either arm has too few events for a risk, odds or mean ratio."""
        for arm_code in (0, 1):
            # Under the logit link, this counts the non-events if they are fewer than the events.
            events = self._count_events(rows, arm_code)
            if events < TUNING.min_ratio_events:
                raise DataError(
                    f"{rows.name(self.target)!r} has {events} events (or non-events) among the "
                    f"rows with {rows.arm_label(self.arm, arm_code)}, too few for a "
                    "ratio. Use link='identity'."
                )

    def _refuse_tiny_levels(self, rows: Rows) -> None:
        """Refuse a conditional odds ratio if a covariate with tiny levels predicts the outcome.

        An example is the ID of a matched pair. The model would need the odds in each pair, and two
        rows cannot estimate those odds. The odds ratio would then be biased, even with very many
        pairs (the incidental-parameter problem).
        """
        outcome = rows[self.target]
        covariate = tiny_levels(rows, self.arm, outcome)  # This is a covariate's name, or None.
        if covariate:
            raise DataError(
                f"The levels of {covariate!r} differ in {rows.name(self.target)!r}, and have too "
                "few rows each for odds of their own, so an odds ratio within them would be "
                "biased. Fit with link='identity', and read the marginal odds ratio from "
                "marginal()."
            )

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the outcome's mean in both arms, and blend in a separate model of any small arm."""
        both_arms = super().fit(name, train)
        if self.small_arm is None:
            return both_arms
        train = train.take(self._is_usable(train))
        return SmallArm.of(both_arms, name, train, self.target, self.arm, self.small_arm)

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record the model's fit, and warn if the effect is a ratio and an arm has few events.

        Under the logit link, too few non-events bring the warning as well.
        """
        super().assess(name, rows, findings)
        if self.link == "identity":
            return  # A difference gets an interval like Wilson's, which holds with few events.
        outcome = rows.name(self.target)
        # Find the arm with fewer events. Under the log link, an event is any positive outcome.
        # Under the logit link, the count is of the non-events if they are the rarer.
        events, arm_code = min((self._count_events(rows, code), code) for code in (0, 1))
        # An outcome that is always positive, such as a cost, has no rare events to warn of.
        has_non_events = events < len(self._outcomes_in(rows, arm_code))
        if events < TUNING.few_events and has_non_events:
            findings.warn(
                Code.FEW_EVENTS,
                f"The ratio rests on {events} events (or non-events) in {outcome!r} among the rows "
                f"with {rows.arm_label(self.arm, arm_code)}, so its interval is rough. That of a "
                "difference (link='identity') is not.",
            )


def at_arm_received(rows: Rows, name: str, arm: str) -> Array:
    """Select each row's prediction for the arm that it is in.

    That is `name`_1 for the treated rows and `name`_0 for the others. `arm` is the key of the role
    that holds the arm.
    """
    return np.where(rows[arm] == 1, rows[f"{name}_1"], rows[f"{name}_0"])
