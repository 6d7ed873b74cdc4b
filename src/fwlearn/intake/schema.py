"""A schema says how each column becomes numbers. It is settled from a table summary.

The summary comes from the first pass over the table, and covers each column. An axis is the
encoding of one column: its name, its kind and any levels. A role is a use that the estimand has for
a column, such as the outcome, and has a short key, such as "y".
"""

from dataclasses import dataclass, replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.rows import BLOCK, BY, DESCRIBED, GIVEN_FOLD, POSITION, ROW, STRATUM, UNIT, Rows
from fwlearn.core.wording import level_key
from fwlearn.errors import DataError
from fwlearn.intake.coding import Coding, code_arms, code_labels
from fwlearn.intake.column_checks import (
    check_level_count,
    check_listed_columns_vary,
    check_numeric_role,
    check_rows,
)
from fwlearn.intake.ordering import listed_axis
from fwlearn.intake.request import Request, role_name
from fwlearn.intake.table_summary import ColumnSummary, Table, TableSummary, usable_rows
from fwlearn.intake.tuning import TUNING
from fwlearn.tables import Column
from fwlearn.tables.axis import Axis, as_numbers
from fwlearn.tables.spelling import TRUTH_NUMBERS, as_text, match_level_or_code


class _UsableColumns:
    """This reads the columns of one partition, in its usable rows only.

    A row is usable if its weight is not zero, and it has every value that the fit requires.

    usable: a mask of those rows.
    count: how many there are.
    """

    def __init__(self, table: Table, request: Request) -> None:
        self.table = table
        _, self.usable = usable_rows(table, request)
        self.count = int(self.usable.sum())

    def column(self, name: str) -> Column:
        """Return the named column, without its unusable rows."""
        column = self.table.columns[name]
        if self.count == len(self.usable):
            return column
        return replace(column, values=column.values[self.usable])

    def codes(self, axis: Axis) -> Array:
        """Return each row's position among the axis's levels."""
        return axis.encode(self.column(axis.name))

    def numbers(self, axis: Axis) -> Array:
        """Return the axis's column as numbers, which are codes if it has levels."""
        return self.codes(axis) if axis.levels else as_numbers(self.column(axis.name))

    def matrix(self, axes: list[Axis]) -> Array:
        """Return the columns that `axes` describe as a matrix, with codes for any levels."""
        matrix = np.empty((self.count, len(axes)))
        # It is filled a few columns at a time, so that there is no second copy.
        for start in range(0, len(axes), TUNING.columns_at_a_time):
            batch = slice(start, start + TUNING.columns_at_a_time)
            matrix[:, batch] = np.transpose([self.numbers(axis) for axis in axes[batch]])
        return matrix


@dataclass(frozen=True)
class Schema:
    """A schema holds the encoding of every column, so that all partitions are encoded alike.

    An `Axis` is the encoding of one column: its name, its kind and any levels.

    request: the arguments of the fit, such as the estimand and the `by` columns.
    inputs: by name, the encoding of each column that a learner may be given.
    described: the same for each column that is only shown in tables.
    codings: for each role that holds arms or labels, the integer code of each label. The keys are
        the roles' keys.
    axes: the encodings of the `by` columns, as the smoother takes them.
    cluster: the clusters' labels, if any.
    strata: the survey strata's labels, if any.
    blocks: the labels of the blocks of a randomisation, if any.
    units: the units' labels, if the table has several rows for each.
    fold: the folds' labels, if the user gave a column of them.
    mean_weights: the mean sampling weight in the study, and in any target table.
    learns_basis: whether the curve's basis is learned from the data, because `by` has too many
        columns or makes too many groups.
    titles: for each column that has one, the title to show in place of its name.
    fits_all_rows: whether the nuisance models are so simple that they are fitted to all the rows,
        without folds. That is so for a small panel, which gets linear models.
    """

    request: Request
    inputs: dict[str, Axis]
    described: dict[str, Axis]
    codings: dict[str, Coding]
    axes: tuple[Axis, ...]
    cluster: Axis | None
    strata: Axis | None
    blocks: Axis | None
    units: Axis | None
    fold: Axis | None
    mean_weights: tuple[float, float]
    learns_basis: bool
    titles: dict[str, str]
    fits_all_rows: bool = False

    @property
    def by_columns(self) -> Columns:
        """Return the names and levels of the `by` columns."""
        return Columns(tuple(axis.levels for axis in self.axes), self.request.by)

    @property
    def needs_folds(self) -> bool:
        """Say whether folds are needed, because something is learned that could overfit."""
        request = self.request
        if self.fits_all_rows:
            return False
        is_blocked_trial = request.blocks is not None
        has_covariates = bool(self.inputs)
        if (is_blocked_trial or request.layout.has_plain_means) and not has_covariates:
            # Without covariates, a blocked trial or a panel needs only each arm's mean.
            return False
        # "pooled" is the default, in which one smoother serves all the folds. The user may ask for
        # another scheme, such as a smoother for each fold. The caller deals with splitting="none".
        asked_for_other_splitting = request.splitting != "pooled"
        return bool(request.nuisances) or self.learns_basis or asked_for_other_splitting

    def input_columns(self, names: tuple[str, ...]) -> Columns:
        """Return the names and levels of these columns, as a learner takes them."""
        return Columns(tuple(self.inputs[name].levels for name in names), names)

    def encode(self, table: Table, start: int) -> Rows:
        """Turn the usable rows of one partition into numbers.

        `start` is the number of usable rows in the partitions before this one.
        """
        request = self.request
        reader = _UsableColumns(table, request)
        stop = start + reader.count
        # A missing `by` value is not refused here. It is stored as NaN.
        by_axes = [replace(axis, allows_missing=True) for axis in self.axes]
        # POSITION counts the usable rows over all partitions. ROW is the row's place in this
        # partition, counting the unusable rows too.
        values = {
            POSITION: np.arange(start, stop),
            BY: reader.matrix(by_axes),
            ROW: np.flatnonzero(reader.usable),
        }
        role_values, role_labels = self._encode_roles(reader)
        values |= role_values
        # Some layouts add arrays, such as a flag that marks a target table's rows.
        values |= request.layout.extra_columns(table, request, reader.count)
        # These are the codes of any blocks, strata, panel units and folds that the user gave.
        values |= self._encode_groupings(reader)
        # The described columns are only shown in tables, and no model sees them.
        for name in request.described:
            values[DESCRIBED + name] = reader.numbers(self.described[name])

        # The independent unit is the cluster, or else the row.
        unit = reader.codes(self.cluster) if self.cluster else values[POSITION]
        weight = np.broadcast_to(1.0, reader.count)
        if request.weights is not None:
            study_mean, target_mean = self.mean_weights
            mean_weight = target_mean if table.is_target else study_mean
            weight = reader.column(request.weights).values / mean_weight
        return Rows(
            values=values,
            x=reader.matrix([self.inputs[name] for name in request.inputs]),
            columns=self.input_columns(request.inputs),
            role_labels=role_labels,
            modifiers=tuple(request.inputs.index(name) for name in request.modifiers),
            weight=weight,
            unit=unit.astype(np.uint32 if stop < 2**32 else np.int64),
            clustered=self.cluster is not None,
            seed=request.seed,
            titles=self.titles,
            safeguards=request.safeguards,
        )

    def _encode_roles(self, reader: _UsableColumns) -> tuple[dict[str, Array], dict[str, Columns]]:
        """Return each role's numbers, and the names and levels of its columns, both by key."""
        values = {}
        descriptions = {}
        for key, role in self.request.roles.items():
            if role.kind == "columns":
                # The role is a list of columns, such as the proxies, and becomes a matrix.
                values[key] = reader.matrix([self.inputs[name] for name in role.names])
                descriptions[key] = self.input_columns(role.names)
            elif key in self.codings:
                # The role is one column of arms or labels, and each label becomes its code.
                coding = self.codings[key]
                values[key] = coding.encode(reader.column(role.names[0]))
                descriptions[key] = Columns(labels=(coding.labels,), names=role.names)
            else:
                # The role is one numeric column, so it has no levels.
                no_levels = ()
                values[key] = as_numbers(reader.column(role.names[0]))
                descriptions[key] = Columns(labels=(no_levels,), names=role.names)
        return values, descriptions

    def _encode_groupings(self, reader: _UsableColumns) -> dict[str, Array]:
        """Code each row's block or stratum, panel unit and fold, where the table gives them."""
        values = {}
        if self.blocks:
            values[BLOCK] = reader.codes(self.blocks).astype(np.int32)
        elif self.strata:
            values[STRATUM] = reader.codes(self.strata).astype(np.int32)
        if self.units:
            values[UNIT] = reader.codes(self.units).astype(np.uint32)
        if self.fold:
            values[GIVEN_FOLD] = reader.codes(self.fold).astype(int)
        return values


def with_amounts(request: Request, table_summary: TableSummary) -> Request:
    """Return the request with `amounts` set to the roles that turned out to hold numbers.

    Some roles accept either two arms or a number, as the treatment does in some estimands. Such a
    role is taken as a number if its column has more than two values, all of them numeric.
    """
    amounts = frozenset(
        key
        for key, role in request.roles.items()
        if role.or_number and _is_amount(table_summary.summaries[role.names[0]])
    )
    return replace(request, amounts=amounts) if amounts else request


def _is_amount(summary: ColumnSummary) -> bool:
    """Say whether a column has more than two values, all of which are numbers."""
    if summary.values is None:
        return summary.kind == "number"
    numbers = list(summary.values.values())
    return len(numbers) > 2 and not np.isnan(numbers).any()


def build_schema(request: Request, table_summary: TableSummary) -> Schema:
    """Refuse any column that cannot serve the request, and settle how the others are encoded."""
    check_rows(request, table_summary)
    codings = _code_roles(request, table_summary)
    inputs = _input_axes(request, table_summary)
    blocks = _axis_if_named(request.blocks, table_summary)
    if blocks and blocks.name in inputs and blocks.name not in request.by:
        # As a covariate, a block is a label, even if it is written as a number. A `by` column keeps
        # its encoding, because the curve's axis is made from that encoding.
        inputs[blocks.name] = blocks
    check_listed_columns_vary(request, table_summary)
    by_axes, learns_basis = _by_axes(request, inputs, table_summary)

    user_titles = {name: title for name, title in request.titles.items() if name in request.columns}
    return Schema(
        request=request,
        inputs=inputs,
        described={name: _column_axis(name, table_summary) for name in request.described},
        codings=codings,
        axes=by_axes,
        cluster=_axis_if_named(request.cluster, table_summary, ordered=False),
        strata=_axis_if_named(request.strata, table_summary, ordered=False),
        blocks=blocks,
        units=_axis_if_named(request.layout.unit, table_summary),
        fold=_fold_axis(request, table_summary),
        mean_weights=_mean_weights(table_summary),
        learns_basis=learns_basis,
        titles=table_summary.titles | user_titles | _level_titles(request, table_summary),
    )


def _mean_weights(table_summary: TableSummary) -> tuple[float, float]:
    """Return the mean sampling weight of the study's rows, and that of the target table's rows.

    A target table is a separate sample of the population to which the answer is carried over. The
    summary's totals cover both tables. If there is no target table, the second mean is 0.
    """
    target_weight = table_summary.target_weight
    target_rows = table_summary.target_row_count
    study_weight = table_summary.total_weight - target_weight
    study_rows = table_summary.used_count - target_rows
    return study_weight / study_rows, target_weight / max(target_rows, 1)


def _code_roles(request: Request, table_summary: TableSummary) -> dict[str, Coding]:
    """Give whole-number codes to the values of each role that holds arms or labels.

    The result maps each such role's key to its coding. An example of labels is a column of events,
    with the values "died" and "censored".

    Each numeric role, such as the outcome, is checked too. It is refused if it holds text, for
    example, or has values outside its allowed range.
    """
    codings = {}
    for key, role in request.roles.items():
        if role.kind == "binary":
            codings[key] = code_arms(
                role_name(key, role), role, table_summary.summaries[role.names[0]]
            )
        elif role.kind == "labels":
            codings[key] = code_labels(
                role_name(key, role), role, table_summary.summaries[role.names[0]]
            )
        elif role.kind != "columns":  # A list of columns, such as the proxies, is not checked here.
            check_numeric_role(key, role, table_summary)
    return codings


def _input_axes(request: Request, table_summary: TableSummary) -> dict[str, Axis]:
    """Return the encoding of each column that a learner may be given, by name.

    Those are the covariates, the effect modifiers, and the columns of any role that takes a list,
    such as the proxies. A categorical column with too many levels is refused.
    """
    covariates_and_modifiers = request.inputs
    in_roles = request.listed_columns
    # A column that needs a dummy for each level is allowed fewer levels. Most layouts "absorb
    # sites": they adjust for a covariate with many levels, such as the hospital, without dummies.
    if request.layout.absorbs_sites:
        with_dummies = (*request.by, *in_roles)
    else:
        with_dummies = (*covariates_and_modifiers, *in_roles)
    axes = {}
    for name in (*covariates_and_modifiers, *in_roles):
        summary = table_summary.summaries[name]
        if summary.kind == "category":
            needs_dummies = name in with_dummies
            check_level_count(name, summary, table_summary.used_count, needs_dummies)
        axes[name] = _column_axis(name, table_summary)
    return axes


def _column_axis(name: str, table_summary: TableSummary) -> Axis:
    """Return the encoding of a column of labels, numbers or dates that may have missing values."""
    summary = table_summary.summaries[name]
    if summary.kind == "category":
        return listed_axis(name, summary, gaps=True)
    return Axis(name, summary.kind or "number", allows_missing=True)


def _level_titles(request: Request, table_summary: TableSummary) -> dict[str, str]:
    """Return the titles that the user gave for levels, such as "Women" for the level 2 of sex.

    Each key names a column and one of its levels, as in "sex[2]".
    """
    titles = {}
    for name in request.level_titles.keys() & table_summary.summaries.keys():
        # This maps each level to its number, as in {"male": 1.0}, or to NaN if it has no number.
        number_by_label = table_summary.summaries[name].values or {}
        labels = list(number_by_label)
        # The labels for true and false count as 1 and 0.
        numbers = [TRUTH_NUMBERS.get(label, number) for label, number in number_by_label.items()]
        for level, title in request.level_titles[name].items():
            # The user may name a level by its label or by its number.
            position = match_level_or_code(labels, numbers, level)
            # Use the table's spelling of the level, or the user's if the table has no such level.
            label = as_text(level) if position is None else labels[position]
            titles[level_key(name, label)] = title
    return titles


def _axis_if_named(
    name: str | None, table_summary: TableSummary, ordered: bool = True
) -> Axis | None:
    """Return an axis with a level for each of a column's values, or None if no column is named."""
    if name is None:
        return None
    return listed_axis(name, table_summary.summaries[name], ordered=ordered)


def _fold_axis(request: Request, table_summary: TableSummary) -> Axis | None:
    """Return the encoding of the user's column of folds, or None if the folds are to be drawn."""
    if not isinstance(request.folds, str):
        return None
    summary = table_summary.summaries[request.folds]
    distinct_labels = summary.values  # This is None if there are too many to list.
    if distinct_labels is None or not 2 <= len(distinct_labels) <= TUNING.max_folds:
        raise DataError(
            f"The fold column {request.folds!r} needs from 2 to {TUNING.max_folds:,} labels."
        )
    return listed_axis(request.folds, summary)


def _by_axes(
    request: Request, inputs: dict[str, Axis], table_summary: TableSummary
) -> tuple[tuple[Axis, ...], bool]:
    """Return the encodings of the `by` columns, and whether the curve's basis must be learned.

    The basis is learned only if the user left it as "auto". It is then learned in two cases: `by`
    has too many columns, or several `by` columns make too many groups. With a learned basis, the
    columns keep the encodings that they have as covariates.

    Too many groups are an error if the basis is not learned.
    """
    covariate_axes = []
    for name in request.by:
        if name == request.dose:
            # The dose is not a covariate, so it has no encoding in `inputs`.
            kind = "date" if table_summary.summaries[name].kind == "date" else "number"
            covariate_axes.append(Axis(name, kind))
        else:
            covariate_axes.append(inputs[name])
    if request.many_modifiers:  # The basis is "auto", and `by` has too many columns.
        return tuple(covariate_axes), True

    # For the smoother, a numeric column with few values may become categorical.
    axes = [
        _smoother_axis(axis, table_summary.summaries[axis.name], request) for axis in covariate_axes
    ]
    group_count = np.prod([len(axis.levels) or 1 for axis in axes], dtype=float)
    if group_count <= TUNING.max_groups:
        return tuple(axes), False
    if request.has_automatic_basis and len(axes) > 1:
        return tuple(covariate_axes), True
    raise DataError(
        f"`by` makes {group_count:,.0f} groups; the limit is {TUNING.max_groups}. Merge some."
    )


def _smoother_axis(covariate_axis: Axis, summary: ColumnSummary, request: Request) -> Axis:
    """Return one `by` column's encoding for the smoother.

    `covariate_axis` is the column's encoding for the nuisance models. If the basis is "auto", a
    column with few values is treated as categorical, unless it is a dose. A constant column is
    refused.
    """
    name = covariate_axis.name
    # The summary lists no values if the column has very many.
    value_count = np.inf if summary.values is None else len(summary.values)
    if value_count <= 1:
        content = "one value in every row" if value_count else "no value in any row"
        raise DataError(
            f"The `by` column {name!r} has {content}, so there is no curve over it. Leave `by` out "
            "for the average."
        )
    if request.has_automatic_basis and value_count <= TUNING.few_values and name != request.dose:
        return listed_axis(name, summary)
    # A learner accepts a missing value, but the curve cannot be evaluated at one.
    return replace(covariate_axis, allows_missing=False)
