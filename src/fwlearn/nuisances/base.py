"""Nuisance functions as data: an estimand declares them, and the engine fits them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Role, Rows
from fwlearn.errors import DataError

Fitted = Callable[[Rows], Mapping[str, Array]]


DOUBTFUL_CLIPPED_SHARE = 0.02  # judgement: fewer rows at a bound barely move an average


@runtime_checkable
class Calibrating(Protocol):
    def calibrated(self, pieces: list[tuple[Any, Rows]]) -> list[Fitted]:
        """One split's fitted models, once each has been tried on its held-out rows."""


@runtime_checkable
class Tallying(Protocol):
    """A nuisance is also this if it reports something that must be counted in every row."""

    def tally(self, rows: Rows) -> Any:
        """Give what `report` needs of one piece of the held-out rows."""

    def report(self, tallies: list[Any], rows: Rows, findings: Findings) -> None:
        """Record what the tallies of all pieces show. `rows` are some of the held-out rows."""


@dataclass(frozen=True, kw_only=True)
class Traits:
    """These are the facts about a nuisance by which `intake/` and the engine plan their work.

    models: the user's estimators that it will fit. None stands for the default learner.
    quantile_models: those of them that predict a quantile, and not a mean.
    known: whether it is the chance of being treated, or seen, and the design gives that.
    stage: a nuisance of a later stage sees the predictions of the earlier ones.
    after: the names of any nuisances whose predictions it needs in its training rows.
    sees_target: whether it learns from a target table's rows too.
    needs_blocks: whether it must be given a trial's blocks. It need not if the score cancels an
        error that a whole block shares.
    learns_small_blocks: whether it can use a block of a few rows. Otherwise it gets the block's
        chance of treatment.
    settled: what `prepare` settled for all folds, if the estimand's formula needs it too.
    """

    models: Sequence[Any] = ()
    quantile_models: Sequence[Any] = ()
    known: bool = False
    stage: int = 0
    after: Sequence[str] = ()
    sees_target: bool = False
    needs_blocks: bool = True
    learns_small_blocks: bool = False
    settled: Any = None

    def __post_init__(self) -> None:
        given = tuple(model for model in self.models if model is not None)
        object.__setattr__(self, "models", given)


class Nuisance:
    """A nuisance is a function that is learned from training rows, such as a propensity.

    Its methods are listed in the order in which a fit calls them, and only `fit` is required.
    """

    @property
    def traits(self) -> Traits:
        """Describe it to those who plan the fit."""
        return Traits(models=[getattr(self, "model", None)])

    def roles(self, name: str) -> dict[str, Role]:
        """Name any columns that it reads beyond the estimand's."""
        return {}

    def prepare(self, name: str, rows: Rows) -> "Nuisance":
        """Check the design, and settle what every fold must share. It learns from no outcome."""
        return self

    def marks(self, rows: Rows) -> dict[str, Array]:
        """Give values to keep with every row. Those whose keys begin with `COUNTED` mark kinds of
        row, such as the censored, whose number in each arm is reported."""
        return {}

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn from one training fold. Outputs whose names begin with "_" stay hidden."""
        raise NotImplementedError

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Judge the held-out predictions, which `rows` now holds."""


def least_share(rows: int, share: float) -> float:
    """Below this, a probability whose average is `share` counts as poor overlap.

    For an even split this is 5 / (sqrt(n) log n) (Gruber et al. 2022), which vanishes with n.
    """
    return share * min(10 / (np.sqrt(max(rows, 3)) * np.log(max(rows, 3))), 0.2)


def seen_by(nuisance: Nuisance, rows: Rows) -> Rows:
    return rows if nuisance.traits.sees_target else rows.of_study()


def in_order(nuisances: Mapping[str, Nuisance]) -> list[str]:
    """By stage, with each after those that it waits for."""
    waits = {name: own.traits.after for name, own in nuisances.items()}
    for name, unknown in ((k, o) for k, own in waits.items() for o in own if o not in nuisances):
        raise DataError(f"The nuisance {name!r} comes after {unknown!r}, which is not declared.")
    try:
        order = list(TopologicalSorter(waits).static_order())
    except CycleError as error:
        raise DataError(f"These nuisances wait for each other: {error.args[1]}.") from error
    return sorted(order, key=lambda name: nuisances[name].traits.stage)


def warn_of_overlap(
    share: float, lacking: str, worst: str, remedy: str, findings: Findings
) -> None:
    """`lacking` says who lacks what, and `worst` names the least balanced covariate, if any."""
    if share > DOUBTFUL_CLIPPED_SHARE:
        findings.warn(
            Code.POOR_OVERLAP,
            f"Poor overlap: {share:.1%} of {lacking}, so their part of the answer rests on the "
            f"outcome model alone. {f'The least balanced covariate is {worst}. ' * bool(worst)}"
            + remedy,
            subject=lacking,
        )
