"""Define the interface of a nuisance function, which an estimand declares and the engine fits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Role, Rows
from fwlearn.errors import DataError
from fwlearn.nuisances.tuning import TUNING

# A fitted nuisance maps rows to its predictions for them, each under its name.
Fitted = Callable[[Rows], Mapping[str, Array]]


@runtime_checkable
class Calibrating(Protocol):
    """This protocol is for a fitted nuisance that adjusts itself after seeing held-out rows.

    For example, a model that averages two predictions can choose their weights by how well each
    predicts the held-out outcomes.
    """

    def calibrated(self, pieces: list[tuple[Any, Rows]]) -> list[Fitted]:
        """Return each fold's model, adjusted in the light of all the folds' held-out rows.

        `pieces` pairs each fold's model with its held-out rows.
        """


@runtime_checkable
class Pooling(Protocol):
    """This protocol is for a fitted nuisance whose last step needs every fold's model and rows.

    For example, fixed effects are fitted once, to the held-out residuals of all the folds.
    """

    def pooled(self, models: Mapping[int, Any], repeat: int, parts: Parts[Rows]) -> Fitted:
        """Combine the folds' models into one that predicts for every row.

        `models` maps each fold to the model that was trained without it. `repeat` says which random
        division of the rows into folds they come from, and `parts` holds all the rows.
        """


@runtime_checkable
class Tallying(Protocol):
    """This protocol is for a nuisance whose diagnostics need all the rows, and not a sample.

    `tally` reduces each batch of held-out rows to a few sums, and `report` combines them.
    """

    def tally(self, rows: Rows) -> Any:
        """Compute the counts and sums that `report` needs from one batch of held-out rows."""

    def report(self, tallies: list[Any], rows: Rows, findings: Findings) -> None:
        """Combine the tallies from all batches of held-out rows, and record the diagnostics.

        `rows` are some of the held-out rows.
        """


@dataclass(frozen=True, kw_only=True)
class Traits:
    """These are the facts about a nuisance that decide how and when it is fitted.

    user_models: the user's estimators that it will fit. None stands for the default learner, and is
        dropped from the list.
    quantile_models: those of them that predict a quantile, and not a mean.
    known: whether it is a probability of treatment, or of observing the outcome, that is known from
        the study's design.
    stage: its place in the order of fitting. It can use the predictions of nuisances with a lower
        stage.
    after: the names of any nuisances whose predictions it needs in its training rows. This sets
        the order of fitting within a stage.
    sees_target: whether it also learns from the target table, which is a separate sample of the
        population to which the effect is carried over.
    needs_blocks: whether it must adjust for a trial's blocks. An outcome model for a difference of
        means need not, because a shift that is common to a block cancels between the arms.
    learns_small_blocks: whether it can use the block as a covariate even when each block has only a
        few rows. If this is False for every nuisance, small blocks are represented by their share
        treated instead.
    fixed_choice: a value that is chosen once, before cross-fitting, and that the estimand's formula
        also needs. An example is the grid of doses at which every fold's model predicts.
    """

    user_models: Sequence[Any] = ()
    quantile_models: Sequence[Any] = ()
    known: bool = False
    stage: int = 0
    after: Sequence[str] = ()
    sees_target: bool = False
    needs_blocks: bool = True
    learns_small_blocks: bool = False
    fixed_choice: Any = None

    def __post_init__(self) -> None:
        user_models = tuple(model for model in self.user_models if model is not None)
        object.__setattr__(self, "user_models", user_models)


class Nuisance:
    """A nuisance is a function that is learned from training rows, such as a propensity.

    Its methods are listed in the order in which a fit calls them, and only `fit` is required. In
    each, `name` is the name under which the estimand declared the nuisance.
    """

    @property
    def traits(self) -> Traits:
        """Return the facts about this nuisance that are needed to plan the fit."""
        return Traits(user_models=[getattr(self, "model", None)])

    def roles(self, name: str) -> dict[str, Role]:
        """Declare any columns that this nuisance reads beyond those that the estimand declares."""
        return {}

    def prepare(self, name: str, rows: Rows) -> "Nuisance":
        """Check the study's design, and return this nuisance with any settings that folds share.

        It is called once, before cross-fitting, so it must not fit a model of the outcome.
        """
        return self

    def extra_columns(self, rows: Rows) -> dict[str, Array]:
        """Compute any further columns, such as flags, to store with the rows under their keys.

        A key that begins with `COUNTED_PREFIX` flags a kind of row, such as the censored rows. The
        results report how many such rows each arm has.
        """
        return {}

    def fit(self, name: str, train: Rows) -> Fitted:
        """Fit the nuisance to one fold's training rows, and return a function that predicts.

        That function takes rows, and returns a mapping from names to arrays, such as
        `{name: predictions}`. An array whose name begins with "_" is hidden from users.
        """
        raise NotImplementedError

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record diagnostics and warnings about the held-out predictions, which `rows` holds."""


def poor_overlap_threshold(rows: int, share: float) -> float:
    """Return the threshold below which a fitted probability counts as poor overlap.

    `rows` is the sample size n, and `share` is the probability's average, such as the share
    treated. The threshold is proportional to `share`, so a rare treatment is not flagged just for
    being rare. When `share` is 1/2 it is 5 / (sqrt(n) log n) (Gruber et al. 2022), which vanishes
    as n grows. It is capped in small samples.
    """
    n = max(rows, 3)  # This keeps the logarithm above 1.
    relative_threshold = TUNING.overlap_threshold_factor / (np.sqrt(n) * np.log(n))
    return share * min(relative_threshold, TUNING.max_overlap_threshold)


def rows_for(nuisance: Nuisance, rows: Rows) -> Rows:
    """Select the rows that a nuisance works on.

    These are the study's rows. Rows from a separate sample of the target population are included
    only if the nuisance asks for them, through `Traits.sees_target`.
    """
    return rows if nuisance.traits.sees_target else rows.study_rows()


def fitting_order(nuisances: Mapping[str, Nuisance]) -> list[str]:
    """List the nuisances' names in the order in which to fit them.

    Each nuisance declares a stage, which is a number, and lower stages come first. Within a stage,
    each nuisance follows its prerequisites, the nuisances that it names in `traits.after`. A
    prerequisite must not have a higher stage than the nuisance that needs it.
    """
    prerequisites = {name: nuisance.traits.after for name, nuisance in nuisances.items()}
    for name, earlier_names in prerequisites.items():
        for earlier in earlier_names:
            if earlier not in nuisances:
                raise DataError(
                    f"The nuisance {name!r} comes after {earlier!r}, which is not declared."
                )
    try:
        order = list(TopologicalSorter(prerequisites).static_order())
    except CycleError as error:
        raise DataError(f"These nuisances wait for each other: {error.args[1]}.") from error
    # The sort is stable, so it keeps the order above within each stage.
    return sorted(order, key=lambda name: nuisances[name].traits.stage)


def warn_of_overlap(
    share: float, lacking: str, least_balanced: str, remedy: str, findings: Findings
) -> None:
    """Warn if the share of rows that lack overlap is large enough to matter.

    lacking: words that say who lacks what, as in "rows have almost no chance of a = 1".
    least_balanced: the name of the least balanced covariate, or "" if there is none.
    remedy: a sentence of advice.
    """
    if share > TUNING.doubtful_clipped_share:
        message = (
            f"Poor overlap: {share:.1%} of {lacking}, so their part of the answer rests on the "
            "outcome model alone. "
        )
        if least_balanced:
            message += f"The least balanced covariate is {least_balanced}. "
        findings.warn(Code.POOR_OVERLAP, message + remedy, subject=lacking)
