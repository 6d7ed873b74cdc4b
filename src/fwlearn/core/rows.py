"""These are the rows that nuisances are fitted to and that a pseudo-outcome is computed from.

A *role* is the part that a column plays in an estimand, such as outcome or treatment. A *nuisance*
is a model that the estimand needs, such as a propensity. The *modifiers* are the `by` columns, over
which the curve is drawn. The matrix x holds the covariates and the modifiers.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeVar

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.safeguards import EVERY_SAFEGUARD, Safeguards
from fwlearn.core.training import Training
from fwlearn.core.tree_trials import TreeTrial
from fwlearn.core.wording import level_key

# The engine keeps these arrays with the rows, beside the roles and the nuisances' predictions.
BY = "_by"  # It holds the `by` columns (n, d), as the smoother takes them.
FOLDS = "_folds"  # It holds the row's fold in each split, as (n, repeats).
GIVEN_FOLD = "_given fold"  # It holds the fold that the user gave the row.
STRATUM = "_stratum"  # It holds the stratum that the row was sampled in.
BLOCK = "_block"  # It holds the block that the row was randomised in.
EVERY_ARM = "_every arm"  # It is 0 for control, 1, 2, ... for several treated arms, and else -1.
COUNTED_PREFIX = (
    "_counted "  # It starts the keys of kinds of row whose number in each arm is reported.
)
UNIT = "_unit"  # In a table with several rows for each unit, it says which unit the row is of.
EVENT = "_event"  # Where the outcome is an event, it says whether that happened.
DESCRIBED = "_described "  # It starts the keys of columns that are shown, but that no model sees.
TARGET = "_target"  # With a target table, it says whether the row comes from that table.
PLAN = "_plan"  # With several treatments, it says whether the row kept to each plan, as (n, 2).
POSITION = "_position"  # It holds the row's position among all usable rows.
ROW = "_row"  # It holds the row's position in its partition.

FittedT = TypeVar("FittedT")


@dataclass(frozen=True)
class Role:
    """A role names a column that an estimand reads, and says what it must hold.

    column: The name of the column, or several names for the kind "columns".
    kind: What the column holds, which is one of these.
        "number": any number.
        "binary": arms, coded 1 for `treated`, 0 for `control` and -1 for any other.
        "dose": a number that the curve is a function of.
        "columns": several columns of any type, read as a matrix.
        "time": a number or a date.
        "labels": names, which `recode` turns into whole numbers from 0.
    gaps: Whether a missing value is allowed. It is then NaN.
    treated: The label of a binary role's treated arm.
    control: The label of a binary role's control arm.
    between: The allowed range of a number.
    reason: Why that range is needed, for the message about a number outside it.
    argument: The name that messages use for the role, such as "treatment".
    shared: Whether the column may have another role too.
    or_number: Whether a binary role is read as a number if its column has more than two numeric
        values.
    recode: For the kind "labels", a function `recode(labels, numbers)` that returns a code for each
        label. `numbers` holds the number that the table stores for each label, such as 1 for "dead"
        in a Stata file, or NaN if the label is only text.
    later: Whether the column is measured after the treatment starts. If so, it is not a covariate,
        and a nuisance model sees it only if that model's `reads` lists the role.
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
        """Return the codes of a binary role's arms, which are usually (1, 0): treated and control.

        If `treated` lists several arms, the first has the code 1, and the further treated arms have
        2, 3 and so on. So three treated arms and a control give (1, 0, 2, 3).
        """
        treated_arms = len(self.treated) if isinstance(self.treated, tuple) else 1
        return 1, 0, *range(2, treated_arms + 1)

    @property
    def names(self) -> tuple[str, ...]:
        """Return the names of the role's columns."""
        return (self.column,) if isinstance(self.column, str) else tuple(self.column)


@dataclass(frozen=True)
class Rows:
    """These are n rows of a study, with their covariates, roles and predictions.

    `rows[key]` is the array of a role, or of a nuisance's predictions.

    values: Those arrays, by key.
    x: The covariates and the modifiers, as a matrix (n, p).
    columns: The names and labels of the columns of x.
    role_labels: For each role's key, the names of its columns and of their levels. A binary role
        has the control as level 0 and the treated as level 1, followed by any further arms. A role
        whose labels were turned into codes, such as a survival status, has a level for each code.
    modifiers: The positions in x of the `by` columns.
    weight: Each row's sampling weight.
    unit: Each row's cluster, or else its position.
    clustered: Whether the units are clusters.
    seed: The seed for any random step in fitting.
    fixed_choices: Choices that were made once, before cross-fitting, so that every fold uses the
        same. An example is a nuisance's grid of doses, which is kept under that nuisance's name.
    folds_keep_clusters_whole: Whether each cluster lies within one fold.
    titles: The title that messages and reports use for each column, by the column's name.
    shared_models: The models of this training fold that several estimands share, as when each of
        several arms is compared with one control. `fit_or_reuse` fills it.
    safeguards: The safeguards that are switched on.
    tree_trial: While a nuisance is fitted, whether the default learner should try boosted trees.
    """

    values: dict[str, Array]
    x: Array
    columns: Columns
    role_labels: Mapping[str, Columns]
    modifiers: tuple[int, ...]
    weight: Array
    unit: Array
    clustered: bool
    seed: int
    fixed_choices: Mapping[str, Any] = field(default_factory=dict)
    folds_keep_clusters_whole: bool = True
    titles: Mapping[str, str] = field(default_factory=dict)
    shared_models: dict[Any, Any] | None = None
    safeguards: Safeguards = EVERY_SAFEGUARD
    tree_trial: TreeTrial | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, key: str) -> Array:
        return self.values[key]

    def covariate(self, name: str) -> Array:
        """Return the values of the column with this name, for a baseline table or for subgroups.

        The name must be that of a covariate, of a column that the user listed in `describe` (which
        is reported on, but is not seen by any model), or of a trial's column of blocks.
        """
        names = self.columns.names
        if name in names:
            return self.x[:, names.index(name)]
        if DESCRIBED + name in self.values:
            return self[DESCRIBED + name]
        return self[BLOCK]  # The column of blocks is stored under a fixed key, whatever its name.

    def name(self, key: str) -> str:
        """Return the name of a role's column, or its several names with commas between them."""
        return ", ".join(self.role_labels[key].names)

    def title(self, column: str) -> str:
        """Return the title by which messages and reports refer to a column."""
        return self.titles.get(column, column)

    def level_title(self, column: str, level: str) -> str:
        """Return the words by which results refer to one level of a column."""
        return self.titles.get(level_key(column, level), level)

    def fit_or_reuse(self, key: Any, fit: Callable[[], FittedT]) -> FittedT:
        """Call `fit` to fit a model, or reuse the one stored under `key` for this training fold.

        Related estimands share such models, as when several arms are compared with one control.
        """
        if self.shared_models is None:
            return fit()
        if key not in self.shared_models:
            self.shared_models[key] = fit()
        return self.shared_models[key]

    def is_binary(self, key: str) -> bool:
        """Return whether a role was read as arms with labels, and not as a number."""
        return bool(self.role_labels[key].labels[0])

    def arm_label(self, key: str, level: int) -> str:
        """Name one arm of a binary role, as in "qsmk = 1".

        key: the role's key, such as "a" for the treatment.
        level: 0 for the control arm, or 1 for the treated arm.
        """
        return f"{self.name(key)} = {self.role_labels[key].labels[0][level]}"

    def mean(self, values: Array) -> Array:
        """Return the mean of the values under the sampling weights."""
        return self.weight @ values / self.weight.sum()

    def effective_units(self) -> float:
        """Return Kish's effective number of clusters, or of rows, under the sampling weights."""
        unit_weights = self.learner_inputs().sums_by_cluster(self.weight[:, None])
        return float(unit_weights.sum() ** 2 / np.sum(unit_weights**2))

    def take(self, rows: Array) -> Self:
        """Return the rows that a mask or an array of positions picks."""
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

    def with_values(self, more: Mapping[str, Array]) -> Self:
        """Return the rows with the arrays in `more` added, replacing any with equal keys."""
        return replace(self, values={**self.values, **more})

    @staticmethod
    def join(pieces: Sequence["Rows"]) -> "Rows":
        """Stack pieces of the same table into one."""
        if len(pieces) == 1:
            return pieces[0]
        keys = pieces[0].values
        return replace(
            pieces[0],
            values={key: np.concatenate([piece[key] for piece in pieces]) for key in keys},
            x=np.concatenate([piece.x for piece in pieces]),
            weight=np.concatenate([piece.weight for piece in pieces]),
            unit=np.concatenate([piece.unit for piece in pieces]),
        )

    def learner_inputs(self, reads: Sequence[str] = ()) -> Training:
        """Return these rows as a learner's inputs, with their weights and clusters.

        The inputs are the covariates, followed by the columns whose keys are in `reads`, such as
        "a" for the treatment.
        """
        cluster = self.unit.astype(np.int64) if self.clustered else None
        x = self.x
        columns = self.columns
        if reads:
            x = np.column_stack([x, *(self[key] for key in reads)])
            labels = tuple(columns.labels)
            names = tuple(columns.names)
            for key in reads:
                labels += tuple(self.role_labels[key].labels)
                names += tuple(self.role_labels[key].names)
            columns = replace(columns, labels=labels, names=names)
        return Training(
            x=x,
            columns=columns,
            weight=self.weight,
            cluster=cluster,
            seed=self.seed,
            folds_keep_clusters_whole=self.folds_keep_clusters_whole,
            tree_trial=self.tree_trial,
        )

    def study_rows(self) -> Self:
        """Return the study's rows, without any that only describe a target population."""
        return self.take(~self[TARGET]) if TARGET in self.values else self

    def only_modifiers(self) -> Self:
        """Return a copy of the rows whose covariate matrix has only the `by` columns."""
        names = tuple(self.columns.names[j] for j in self.modifiers)
        columns = self.columns.only(names)
        positions = tuple(range(len(self.modifiers)))
        return replace(self, x=self.x[:, self.modifiers], columns=columns, modifiers=positions)


# An array is picked from the rows by a role's key, or by a function of the rows.
Pick = str | Callable[[Rows], Array]


def pick(rows: Rows, what: Pick) -> Array:
    """Return `rows[what]` if `what` is a key, or `what(rows)` if it is a function."""
    return rows[what] if isinstance(what, str) else np.asarray(what(rows))


def is_in_arm(rows: Rows, key: str, level: int) -> Array:
    """Mark the rows in the control arm (`level` 0) or the treated arm (1) of the role `key`.

    If treatment is given at several visits, an arm is a plan of treatments, and its rows are those
    that kept to the plan. A row is in both arms if its follow-up ends before the plans differ.
    """
    return rows[PLAN][:, level] if PLAN in rows.values else rows[key] == level


def is_in_compared_arms(rows: Rows, key: str) -> Array:
    """Mark the rows that are in the treated or the control arm of the role `key`.

    A row that got any other treatment has the code -1.
    """
    return rows[key] >= 0


def observed(rows: Rows) -> Array:
    """Mark the rows whose outcome is not missing."""
    return ~np.isnan(rows["y"])
