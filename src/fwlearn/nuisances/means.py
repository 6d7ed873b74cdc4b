"""Conditional means: of one target, or of a target in each of two arms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.arrays import BLOCK_ROWS, Array
from fwlearn.core.columns import as_names
from fwlearn.core.findings import CLIPPED, Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import BLOCK, EVERY_ARM, Pick, Rows, pick
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn, learn_arms
from fwlearn.learners.families import Link
from fwlearn.learners.level_effects import block_effects
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.small_arm import SmallArm, small_arm_of
from fwlearn.nuisances.tiny_levels import tiny_levels
from fwlearn.nuisances.truncation import NEGLIGIBLE, Divisor, Truncated

FEW_EVENTS = 5  # the usual least count for a chi-squared test


@dataclass(frozen=True)
class Regression(Nuisance):
    """E[target | covariates], learned from the rows that `where` picks and that have no missing
    value.

    `target` and `where` are the key of a role, or a function of the rows. `model` is a
    scikit-learn estimator, or None for the default learner. `reads` are the keys of roles to learn
    from as well, and `after` those of the nuisances whose predictions `target` or `where` uses.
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
        return Traits(models=[self.model], after=self.after)

    def _usable(self, rows: Rows) -> Rows:
        wanted = True if self.where is None else pick(rows, self.where) == 1
        return rows.take(wanted & ~np.isnan(pick(rows, self.target)))

    def fit(self, name: str, train: Rows) -> Fitted:
        everyone = None if self.reads else train.x[:: len(train) // BLOCK_ROWS + 1]
        train = self._usable(train)
        y = pick(train, self.target).astype(float)
        predictor = learn(self.model, train.training(self.reads), y, elsewhere=everyone)
        return lambda rows: {name: predictor(rows.training(self.reads).x)}

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        rows = self._usable(rows)
        findings.held_out_fit(name, pick(rows, self.target), rows[name], rows.weight, rows.unit)


@dataclass(frozen=True)
class ArmRegression(Nuisance):
    """E[target | arm, covariates], as `name`_0 and `name`_1.

    Under the log and logit links the means divide, so they are kept off the edge of their range.
    """

    target: str
    arm: str
    model: Any = None
    link: Link = "identity"

    @property
    def traits(self) -> Traits:
        return Traits(models=[self.model], needs_blocks=self.link != "identity")

    def _usable(self, rows: Rows) -> Rows:
        return rows.take((rows[self.arm] >= 0) & ~np.isnan(rows[self.target]))

    def _fit_every_arm(self, train: Rows) -> Callable[[Array], Array]:
        arm = train.values.get(EVERY_ARM, train[self.arm])
        usable = (arm >= 0) & ~np.isnan(train[self.target])
        train, arm = train.take(usable), arm[usable].astype(int)
        y = train[self.target]
        binary = np.all((y == 0) | (y == 1))
        if BLOCK in train.values and self.link == "identity" and not binary and train.x.size:
            y = y - block_effects(train.training(), arm, y, train[BLOCK])
        return learn_arms(self.model, train.training(), arm, y, "logit" if binary else self.link)

    def fit(self, name: str, train: Rows) -> Fitted:
        means = train.once(name, partial(self._fit_every_arm, train))
        train, names = self._usable(train), (f"{name}_0", f"{name}_1")
        pair = [0, int(train.values.get(EVERY_ARM, train[self.arm]).max())]
        if self.link == "identity":
            return lambda rows: dict(zip(names, means(rows.x).T[pair], strict=True))

        def divisors(rows: Rows) -> list[Divisor]:
            fitted = means(rows.x).T[pair]
            seen = np.where(rows[self.arm] == [[0], [1]], rows[self.target], np.nan)
            return [*zip(fitted, seen, strict=True), *zip(1 - fitted, 1 - seen, strict=True)][
                :count
            ]

        def predict(rows: Rows, levels: Array) -> dict[str, Array]:
            raw = means(rows.x)[:, pair]
            kept = np.clip(raw, levels[:2], 1 - levels[2:] if self.link == "logit" else np.inf)
            return dict(zip(names, kept.T, strict=True)) | {
                CLIPPED + name: (raw != kept).any(axis=1)
            }

        count, mean = 4 if self.link == "logit" else 2, float(train.mean(train[self.target]))
        return Truncated(divisors, predict, np.full(count, NEGLIGIBLE * (mean or 1.0)))

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        usable = (rows[self.arm] >= 0) & ~np.isnan(rows[self.target])
        predicted = own_arm(rows, name, self.arm)[usable]
        target, weight = rows[self.target][usable], rows.weight[usable]
        findings.held_out_fit(name, target, predicted, weight, rows.unit[usable])


@dataclass(frozen=True)
class ArmOutcome(ArmRegression):
    """Learn the same for an outcome whose arms are compared, each of which needs enough events.

    small_arm: the arm that the default learner also fits apart, if any.
    """

    small_arm: int | None = None

    def _events(self, rows: Rows, level: int) -> int:
        """Rows of an arm on the rarer side, for an outcome that a ratio can run out of."""
        y = self._seen_in(rows, level)
        binary = self.link == "logit" or (self.link == "identity" and np.isin(y, (0, 1)).all())
        if binary:
            return int(min(np.sum(y > 0), np.sum(y < 1)))
        return int(np.sum(y > 0)) if self.link == "log" else len(y)

    def _seen_in(self, rows: Rows, level: int) -> Array:
        return rows[self.target][(rows[self.arm] == level) & ~np.isnan(rows[self.target])]

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        for level in (0, 1) if self.link != "identity" else ():
            if self._events(rows, level) < 2:
                raise DataError(
                    f"{rows.name(self.target)!r} has {self._events(rows, level)} events (or "
                    f"non-events) among the rows with {rows.arm(self.arm, level)}, too few for a "
                    "ratio. Use link='identity'."
                )
        if self.link == "logit" and (label := tiny_levels(rows, self.arm, rows[self.target])):
            raise DataError(
                f"The levels of {label!r} differ in {rows.name(self.target)!r}, and have too few "
                "rows each for odds of their own, so an odds ratio within them would be biased. "
                "Fit with link='identity', and read the marginal odds ratio from marginal()."
            )
        if self.model is None and self.link == "identity":
            return replace(self, small_arm=small_arm_of(rows, self.target, self.arm))
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        shared = super().fit(name, train)
        if self.small_arm is None:
            return shared
        return SmallArm.of(shared, name, self._usable(train), self.target, self.arm, self.small_arm)

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        super().assess(name, rows, findings)
        outcome = rows.name(self.target)
        events, level = min((self._events(rows, level), level) for level in (0, 1))
        # A difference has a score interval, which holds with any number of events.
        if self.link != "identity" and events < min(FEW_EVENTS, len(self._seen_in(rows, level))):
            findings.warn(
                Code.FEW_EVENTS,
                f"The ratio rests on {events} events (or non-events) in {outcome!r} among the rows "
                f"with {rows.arm(self.arm, level)}, so its interval is rough. That of a "
                "difference (link='identity') is not.",
            )


def own_arm(rows: Rows, name: str, arm: str) -> Array:
    """Of `name`_0 and `name`_1, the one for the arm that each row is in."""
    return np.where(rows[arm] == 1, rows[f"{name}_1"], rows[f"{name}_0"])
