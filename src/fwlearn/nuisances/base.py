"""Nuisance functions as data: an estimand declares them, and the engine fits them."""

from collections.abc import Callable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.rows import Role, Rows
from fwlearn.errors import DataError, OverlapWarning

Fitted = Callable[[Rows], Mapping[str, Array]]


DOUBTFUL_CLIPPED_SHARE = 0.02  # judgement: fewer rows at a bound barely move an average


@runtime_checkable
class Calibrating(Protocol):
    def calibrated(self, pieces: list[tuple[Any, Rows]]) -> list[Fitted]:
        """One split's fitted models, once each has been tried on its held-out rows."""


class Nuisance:
    """Something learned from training rows. Outputs whose names begin with "_" stay hidden."""

    stage: ClassVar[int] = 0  # a later stage sees the predictions of the earlier ones
    sees_target: ClassVar[bool] = False  # whether it learns from a target table's rows too
    quantile_models: ClassVar[tuple[str, ...]] = ()  # fields whose estimators predict no mean

    def roles(self, name: str) -> dict[str, Role]:
        """Any columns that it reads beyond the estimand's."""
        return {}

    def waits_for(self) -> tuple[str, ...]:
        """The nuisances whose predictions it needs of its own training rows."""
        return ()

    def by_design(self) -> bool:
        """Whether it says that the probability of being treated, or seen, is known."""
        return False

    def in_blocks(self) -> "Nuisance":
        """The same, in a trial that was randomised within blocks."""
        return self

    def needs_blocks(self) -> bool:
        """Whether it must be given the block. Not if the score cancels an error that a whole
        block shares."""
        return True

    def learns_small_blocks(self) -> bool:
        """Whether it can use a block of a few rows. Otherwise it gets the block's chance."""
        return False

    def models(self) -> list[Any]:
        """The user's estimators that it will fit."""
        model = getattr(self, "model", None)
        return [] if model is None else [model]

    def prepare(self, name: str, rows: Rows) -> "Nuisance":
        """Check the design, and settle what every fold must share. Learns nothing from outcomes."""
        return self

    def settled(self) -> Any:
        """What `prepare` settled, if the estimand's formula needs it too."""
        return None

    def share_by_arm(self, rows: Rows) -> tuple[Array, Array] | None:
        """If it is the probability of an event given the arm: each row's event, and its arm."""
        return None

    def counted(self, rows: Rows) -> dict[str, Array]:
        """Kinds of row, such as the censored, whose number in each arm should be reported."""
        return {}

    def marks(self, rows: Rows) -> dict[str, Array]:
        """Values for the engine to keep with every row."""
        return {}

    def tally(self, rows: Rows) -> Any:
        """What `report` needs of one piece of the held-out rows."""
        return None

    def report(self, tallies: list[Any], rows: Rows, findings: Findings) -> None:
        """Record what must be counted in all rows. `rows` are some of them."""

    def fit(self, name: str, train: Rows) -> Fitted:
        raise NotImplementedError

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Judge the held-out predictions, which `rows` now holds."""


def least_share(rows: int, share: float) -> float:
    """Below this, a probability whose average is `share` counts as poor overlap.

    For an even split this is 5 / (sqrt(n) log n) (Gruber et al. 2022), which vanishes with n.
    """
    return share * min(10 / (np.sqrt(max(rows, 3)) * np.log(max(rows, 3))), 0.2)


def seen_by(nuisance: Nuisance, rows: Rows) -> Rows:
    return rows if nuisance.sees_target else rows.of_study()


def in_order(nuisances: Mapping[str, Nuisance]) -> list[str]:
    """By stage, with each after those that it waits for."""
    waits = {name: own.waits_for() for name, own in nuisances.items()}
    for name, unknown in ((k, o) for k, own in waits.items() for o in own if o not in nuisances):
        raise DataError(f"The nuisance {name!r} comes after {unknown!r}, which is not declared.")
    try:
        order = list(TopologicalSorter(waits).static_order())
    except CycleError as error:
        raise DataError(f"These nuisances wait for each other: {error.args[1]}.") from error
    return sorted(order, key=lambda name: nuisances[name].stage)


def warn_of_overlap(
    share: float, lacking: str, worst: str, remedy: str, findings: Findings
) -> None:
    """`lacking` says who lacks what, and `worst` names the least balanced covariate, if any."""
    if share > DOUBTFUL_CLIPPED_SHARE:
        findings.warn(
            OverlapWarning,
            f"Poor overlap: {share:.1%} of {lacking}, so their part of the answer rests on the "
            f"outcome model alone. {f'The least balanced covariate is {worst}. ' * bool(worst)}"
            + remedy,
        )
