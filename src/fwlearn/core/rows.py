"""The rows that nuisances are fitted to and that a pseudo-outcome is computed from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeVar

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.safeguards import EVERY_SAFEGUARD, Safeguards
from fwlearn.core.training import Training

# What the engine itself keeps with each row, beside the roles and the nuisances' predictions.
BY = "_by"  # (n, d): the `by` columns, as the smoother takes them
FOLDS, GIVEN_FOLD = "_folds", "_given fold"  # (n, repeats), and the user's own labels
STRATUM, BLOCK = "_stratum", "_block"  # of a sample, and of a randomisation
EVERY_ARM = "_every arm"  # with several treated arms: 0 for control, 1, 2, ... for those, else -1
COUNTED = "_counted "  # starts the keys of kinds of row whose number in each arm is reported
UNIT = "_unit"  # in a table with several rows for each unit: which unit the row is of
EVENT = "_event"  # where the outcome is one: whether it happened
TARGET = "_target"  # with a target table: whether the row is one of its own
PLAN = "_plan"  # with several treatments: 1 or 0 for the plan that the row kept to, else -1
POSITION, ROW = "_position", "_row"  # among all usable rows, and in its own partition
FittedT = TypeVar("FittedT")


@dataclass(frozen=True)
class Role:
    """A column that an estimand reads, and what it must hold.

    kind: "number"; "binary", which becomes 1 for `treated` and 0 for `control` (and -1 for any
        other arm); "dose", a number that the curve is a function of; "columns", several of any
        type, as a matrix; "time", a number or a date; or "labels", names that `recode` turns into
        whole numbers from 0.
    gaps: Whether a missing value is allowed. It is then NaN.
    between, reason: The allowed range of a number, and why.
    argument: What messages call the role.
    shared: Whether the column may have another role too.
    or_number: Whether a binary role is a number instead, if it holds more than two numbers.
    recode: From the labels, and the number stored behind each or NaN, to a code for each.
    later: Whether it is measured after the start, so that only a nuisance that `reads` it sees it.
    """

    column: str | Sequence[str]
    kind: Literal["number", "binary", "dose", "columns", "labels", "time"] = "number"
    gaps: bool = False
    treated: object = None
    control: object = None
    between: tuple[float, float] = (-np.inf, np.inf)
    reason: str = ""
    argument: str = ""
    shared: bool = False
    or_number: bool = False
    recode: Callable[[Sequence[str], Sequence[float]], Sequence[int]] | None = None
    later: bool = False

    @property
    def levels(self) -> tuple[int, ...]:
        """A binary role's codes. Several treated arms count on from 1."""
        return 1, 0, *range(2, len(self.treated) + 1 if isinstance(self.treated, tuple) else 2)

    @property
    def names(self) -> tuple[str, ...]:
        return (self.column,) if isinstance(self.column, str) else tuple(self.column)


@dataclass(frozen=True)
class Rows:
    """`rows[key]` is the array of a role, or of a nuisance's predictions.

    x (n, p): the covariates and the modifiers, which `columns` describes.
    about: each role's names and labels. A binary role's labels are control, treated, the rest,
        and a recoded one has a label for each code.
    modifiers: the positions in x of the `by` columns.
    unit: each row's cluster, or else its position.
    titles: how words for people name a column.  shared: see `once`.
    settled: what a nuisance fixed for all folds, such as its grid of doses, under its name.
    """

    values: dict[str, Array]
    x: Array
    columns: Columns
    about: Mapping[str, Columns]
    modifiers: tuple[int, ...]
    weight: Array
    unit: Array
    clustered: bool
    seed: int
    settled: Mapping[str, Any] = field(default_factory=dict)
    whole_clusters: bool = True
    titles: Mapping[str, str] = field(default_factory=dict)
    shared: dict[Any, Any] | None = None
    safeguards: Safeguards = EVERY_SAFEGUARD

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, key: str) -> Array:
        return self.values[key]

    def covariate(self, name: str) -> Array:
        """The one that x may lack is the block."""
        names = self.columns.names
        return self.x[:, names.index(name)] if name in names else self[BLOCK]

    def name(self, key: str) -> str:
        return ", ".join(self.about[key].names)

    def title(self, column: str) -> str:
        return self.titles.get(column, column)

    def once(self, key: Any, fit: Callable[[], FittedT]) -> FittedT:
        """Fit, unless another member of the family has, on this training fold."""
        if self.shared is None:
            return fit()
        if key not in self.shared:
            self.shared[key] = fit()
        return self.shared[key]

    def is_binary(self, key: str) -> bool:
        return bool(self.about[key].labels[0])

    def arm(self, key: str, level: int) -> str:
        return f"{self.name(key)} = {self.about[key].labels[0][level]}"

    def mean(self, values: Array) -> Array:
        return self.weight @ values / self.weight.sum()

    def effective_units(self) -> float:
        """Kish's effective number of clusters, or of rows."""
        sizes = self.training().unit_sums(self.weight[:, None])
        return float(sizes.sum() ** 2 / np.sum(sizes**2))

    def take(self, rows: Array) -> Self:
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        if rows.dtype == bool and len(index) == len(self):
            return self
        return replace(
            self,
            values={key: values.take(index, axis=0) for key, values in self.values.items()},
            x=self.x.take(index, axis=0),
            weight=self.weight[index],
            unit=self.unit[index],
        )

    def having(self, more: Mapping[str, Array]) -> Self:
        return replace(self, values={**self.values, **more})

    @staticmethod
    def join(pieces: Sequence["Rows"]) -> "Rows":
        if len(pieces) == 1:
            return pieces[0]
        return replace(
            pieces[0],
            values={key: np.concatenate([p[key] for p in pieces]) for key in pieces[0].values},
            x=np.concatenate([p.x for p in pieces]),
            weight=np.concatenate([p.weight for p in pieces]),
            unit=np.concatenate([p.unit for p in pieces]),
        )

    def training(self, reads: Sequence[str] = ()) -> Training:
        """The covariates, and then the columns of the roles that it `reads`."""
        cluster = self.unit.astype(np.int64) if self.clustered else None
        x = self.x
        columns = self.columns
        if reads:
            x = np.column_stack([x, *(self[key] for key in reads)])
            more = [self.about[k] for k in reads]
            labels = (*columns.labels, *(own for about in more for own in about.labels))
            names = (*columns.names, *(own for about in more for own in about.names))
            columns = replace(columns, labels=labels, names=names)
        return Training(x, columns, self.weight, cluster, self.seed, self.whole_clusters)

    def of_study(self) -> Self:
        """Without the rows of any target table."""
        return self.take(~self[TARGET]) if TARGET in self.values else self

    def only_modifiers(self) -> Self:
        columns = self.columns.only(tuple(self.columns.names[j] for j in self.modifiers))
        positions = tuple(range(len(self.modifiers)))
        return replace(self, x=self.x[:, self.modifiers], columns=columns, modifiers=positions)


Pick = str | Callable[[Rows], Array]  # a role's key, or a function of the rows


def pick(rows: Rows, what: Pick) -> Array:
    return rows[what] if isinstance(what, str) else np.asarray(what(rows))


def observed(rows: Rows) -> Array:
    return ~np.isnan(rows["y"])
