"""Make the first pass over a table, to find its usable rows and what each column holds.

A table may come in several partitions. Each gets a `TableSummary`, and these are then merged.
"""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError
from fwlearn.intake.request import Request
from fwlearn.intake.tuning import TUNING
from fwlearn.tables import Column
from fwlearn.tables.axis import as_numbers, labels_of, level_numbers
from fwlearn.tables.typed.missing import blanked_notice, count_blanked

# A larger number counts as infinite. Its square, summed over any table, still fits in a double.
LARGEST_NUMBER = 1e100


@dataclass(frozen=True)
class Table:
    """A table holds the columns of one partition, as they were read.

    name: what messages call the partition.
    columns: the columns, by name.
    notices: sentences that say what was guessed in reading them.
    is_target: whether it is part of a target table, and not of the study.
    """

    name: str
    columns: dict[str, Column]
    notices: tuple[str, ...]
    is_target: bool = False

    def complete_columns(self, request: Request) -> tuple[str, ...]:
        """Name the columns in which a missing value is not allowed, for this partition."""
        return request.complete_columns_in_target if self.is_target else request.complete_columns

    def __len__(self) -> int:
        first_column = next(iter(self.columns.values()))
        return len(first_column.values)


@dataclass(frozen=True)
class ColumnSummary:
    """A column summary says what one column holds in the usable rows.

    kind: "number", "date" or "category", or None if all its values are missing.
    partition: the name of a partition in which the column has that kind. An error names it if the
        partitions disagree about the kind.
    values: the distinct values in order of appearance, or None if there are too many to list. Each
        key is a value as text. It maps to that value as a number, or to the code that the file
        stores behind the label, as in {"male": 1.0}. A label with neither maps to NaN.
    low: the least value.
    high: the greatest value.
    missing_count: how many values are missing.
    infinite: how many values are infinite, or beyond LARGEST_NUMBER.
    order: the levels in order, if the table declares one.
    """

    kind: str | None
    partition: str
    values: dict[str, float] | None
    low: float
    high: float
    missing_count: int
    infinite: int
    order: tuple[str, ...] = ()


@dataclass(frozen=True)
class TableSummary:
    """This counts the rows of a table or of one partition, and summarises its columns.

    rows: how many rows there are, usable or not.
    used_count: how many are usable, in that they are complete and their weight is not zero.
    weightless: how many have a weight of zero.
    total_weight: the sum of the usable rows' weights.
    negative_weights: how many usable rows have a negative weight.
    forbidden_missing: the number of missing values in each column that must be complete.
    out_of_range: for each numeric role, how many values are outside its allowed range.
    summaries: a summary of each column.
    notices: sentences that say what was guessed in reading the table.
    made_missing: for each column, how many of its entries were turned into missing values on
        reading, counted by the reason, such as a file's code for no answer.
    titles: for each column that has one, the title that the file gives it.
    kept_by_label: for the treatment, event and outcome columns, how many rows with each label were
        kept and how many were dropped. The counts are keyed by (label, is_kept), where a label is a
        value as text. It is empty unless incomplete rows are dropped.
    target_row_count: how many of the usable rows are in a target table.
    target_weight: the sum of those rows' weights.
    """

    rows: int
    used_count: int
    weightless: int
    total_weight: float
    negative_weights: int
    forbidden_missing: dict[str, int]
    out_of_range: dict[str, int]
    summaries: dict[str, ColumnSummary]
    notices: tuple[str, ...]
    made_missing: dict[str, Counter[str]]
    titles: dict[str, str]
    kept_by_label: dict[str, Counter[tuple[str, bool]]]
    target_row_count: int
    target_weight: float

    def why_missing(self, name: str) -> str:
        """Return a clause for messages that counts the missing-value codes found in one column.

        It is empty if the file had no such codes in that column.
        """
        if not self.made_missing[name].total():
            return ""
        return f" ({count_blanked(self.made_missing[name])})"


def usable_rows(table: Table, request: Request) -> tuple[Array, Array]:
    """Return two masks: the rows with nonzero weight, and the complete rows with nonzero weight."""
    has_weight = np.ones(len(table), bool)
    if request.weights is not None:
        has_weight = table.columns[request.weights].values != 0
    usable = has_weight.copy()
    for name in table.complete_columns(request):
        usable &= ~np.isnan(table.columns[name].values)
    return has_weight, usable


def summarise_table(table: Table, request: Request) -> TableSummary:
    """Count the rows of one partition, and summarise its columns."""
    has_weight, usable = usable_rows(table, request)
    used = int(usable.sum())
    columns = table.columns
    if not usable.all():
        columns = {
            name: replace(column, values=column.values[usable]) for name, column in columns.items()
        }
    weight = columns[request.weights].values if request.weights else np.ones(used)
    total_weight = float(weight.sum())
    most_values_listed = _listing_limits(table, request)
    return TableSummary(
        rows=len(table),
        used_count=used,
        weightless=int(np.sum(~has_weight)),
        total_weight=total_weight,
        negative_weights=int(np.sum(weight < 0)),
        forbidden_missing=_count_forbidden_missing(table, request, has_weight),
        out_of_range=_count_out_of_range(columns, request),
        summaries={
            name: _summarise(column, table.name, most_values_listed.get(name, 0))
            for name, column in columns.items()
        },
        notices=table.notices,
        # These are the entries that reading turned into missing values, counted by cause.
        made_missing={name: Counter(column.made_missing) for name, column in table.columns.items()},
        titles={
            name: column.title
            for name, column in table.columns.items()
            if column.title not in ("", name)
        },
        kept_by_label={
            name: _count_kept_by_label(table.columns[name], has_weight, usable)
            for name in _columns_watched_for_selection(request)
        },
        target_row_count=used if table.is_target else 0,
        target_weight=total_weight if table.is_target else 0.0,
    )


def _listing_limits(table: Table, request: Request) -> dict[str, int]:
    """Return, by column name, a limit on how many distinct values its summary may list.

    The limits matter only for numeric columns and dates, whose values could be costly to list. A
    categorical column is always listed in full.

    The result covers the `by` columns, the roles' columns, and the columns of the design, such as
    the clusters. The values of any other numeric column are not listed.
    """
    limits = dict.fromkeys([*request.by, *request.role_columns], TUNING.listed_values)
    # A label column holds names, such as of arms or folds, even if they are written as numbers. Its
    # limit is higher, so that it covers the most folds that a user's column may have.
    limits |= dict.fromkeys(request.label_columns, TUNING.max_folds)
    # The columns of clusters, strata, blocks and a panel's units are always listed in full.
    limits |= dict.fromkeys(request.groupings, len(table))
    return limits


def _count_forbidden_missing(table: Table, request: Request, has_weight: Array) -> dict[str, int]:
    """Count the missing values in each column that must be complete, in rows of nonzero weight."""
    counts = dict.fromkeys(request.complete_columns, 0)
    for name in table.complete_columns(request):
        counts[name] = int(np.sum(has_weight & np.isnan(table.columns[name].values)))
    return counts


def _count_out_of_range(columns: dict[str, Column], request: Request) -> dict[str, int]:
    """Count the values of each numeric role that are outside its allowed range."""
    counts = {}
    for key, role in request.roles.items():
        if role.kind == "number":
            numbers = as_numbers(columns[role.names[0]])
            low, high = role.between
            counts[key] = int(np.sum((numbers < low) | (numbers > high)))
    return counts


def _columns_watched_for_selection(request: Request) -> list[str]:
    """Name the columns used to check whether dropping incomplete rows may bias the sample.

    They are the columns of arms, events and outcomes. The user is warned if rows were dropped more
    often at some of their values, such as in one arm. The list is empty unless incomplete rows are
    dropped.
    """
    if not request.drop_incomplete:
        return []
    # A "binary" role holds arms, a "labels" role holds events, and "y" is the outcome's key.
    return [
        role.names[0]
        for key, role in request.roles.items()
        if role.kind in ("binary", "labels") or key == "y"
    ]


def _count_kept_by_label(
    column: Column, has_weight: Array, usable: Array
) -> Counter[tuple[str, bool]]:
    """Count, for each value of a column, the rows dropped as incomplete and the rows kept.

    The counts show whether dropping incomplete rows may bias the sample. They are keyed by (value
    as text, whether kept). A numeric column with many values gets no counts.

    has_weight: a mask of the rows whose sampling weight is not zero. Only these rows are counted.
    usable: a mask of the rows that are kept.
    """
    known = has_weight & ~np.isnan(column.values)
    distinct, value_index = np.unique(column.values[known], return_inverse=True)
    if column.kind != "category" and len(distinct) > TUNING.few_values:
        return Counter()
    # Each value gets two adjacent bins: first its dropped rows, and then its kept rows.
    counts = np.bincount(2 * value_index + usable[known], minlength=2 * len(distinct))
    label_and_kept = product(labels_of(column, distinct), (False, True))
    return Counter(dict(zip(label_and_kept, counts, strict=True)))


def _summarise(column: Column, partition: str, limit: int) -> ColumnSummary:
    """Summarise one column. A numeric column's values are listed if there are at most `limit`."""
    values = np.ascontiguousarray(column.values)
    low = values.min(initial=np.inf)
    # The minimum is NaN just when a value is missing, which saves a separate search.
    if np.isnan(low):
        values = values[~np.isnan(values)]
        low = values.min(initial=np.inf)
    high = values.max(initial=-np.inf)
    infinite = 0
    if max(-low, high) > LARGEST_NUMBER:
        infinite = int(np.sum(np.abs(values) > LARGEST_NUMBER))

    listed = None
    if column.kind == "category":
        listed = _list_levels(column, values)
    elif not infinite:
        listed = _list_numbers(column, values, limit)
    return ColumnSummary(
        kind=column.kind if len(values) else None,
        partition=partition,
        values=listed,
        low=float(low),
        high=float(high),
        missing_count=len(column.values) - len(values),
        infinite=infinite,
        order=column.order,
    )


def _list_levels(column: Column, values: Array) -> dict[str, float]:
    """Map each level that occurs in a categorical column to its numeric value or stored code.

    A stored code is the number that a file keeps behind a label. A level with neither gets NaN.
    """
    level_index = pd.unique(values)
    numbers = np.array(column.stored_codes or level_numbers(column))[level_index.astype(int)]
    return dict(zip(labels_of(column, level_index), numbers.tolist(), strict=True))


def _list_numbers(column: Column, values: Array, limit: int) -> dict[str, float] | None:
    """List a numeric column's distinct values, or return None if there are more than `limit`.

    The result maps each value as text to that value as a number.
    """
    # A continuous column exceeds the limit within its first rows, which saves reading the rest.
    first_rows = values[: TUNING.probe_rows_per_value * limit + 1]
    if len(pd.unique(first_rows)) > limit:
        return None
    distinct = pd.unique(values)
    if len(distinct) > limit:
        return None
    return dict(zip(labels_of(column, distinct), distinct.tolist(), strict=True))


def merge_table_summaries(partitions: list[TableSummary], request: Request) -> TableSummary:
    """Combine each partition's row counts and column summaries into those of the whole table."""
    first = partitions[0]
    # This counts, by column and cause, the entries that were turned into missing values on reading,
    # such as a file's code for no answer.
    made_missing: dict[str, Counter[str]] = {name: Counter() for name in first.made_missing}
    for partition in partitions:
        for name, causes in partition.made_missing.items():
            made_missing[name].update(causes)
    notices = [notice for partition in partitions for notice in partition.notices]
    notices += [blanked_notice(name, causes) for name, causes in made_missing.items() if causes]
    summaries = {}
    for name in first.summaries:
        by_partition = [partition.summaries[name] for partition in partitions]
        summaries[name] = _merge_summaries(name, by_partition, name in request.label_columns)
    return TableSummary(
        rows=sum(partition.rows for partition in partitions),
        used_count=sum(partition.used_count for partition in partitions),
        # These are the rows whose sampling weight is zero.
        weightless=sum(partition.weightless for partition in partitions),
        total_weight=sum(partition.total_weight for partition in partitions),
        negative_weights=sum(partition.negative_weights for partition in partitions),
        # These are the missing values in columns that must be complete.
        forbidden_missing={
            name: sum(partition.forbidden_missing[name] for partition in partitions)
            for name in first.forbidden_missing
        },
        out_of_range={
            key: sum(partition.out_of_range[key] for partition in partitions)
            for key in first.out_of_range
        },
        summaries=summaries,
        notices=tuple(dict.fromkeys(notices)),
        made_missing=made_missing,
        titles={
            name: title for partition in partitions for name, title in partition.titles.items()
        },
        # These count the rows kept and dropped, in each arm and at each value of the outcome.
        kept_by_label={
            name: sum((partition.kept_by_label[name] for partition in partitions), Counter())
            for name in first.kept_by_label
        },
        target_row_count=sum(partition.target_row_count for partition in partitions),
        target_weight=sum(partition.target_weight for partition in partitions),
    )


def _merge_summaries(name: str, summaries: list[ColumnSummary], is_label: bool) -> ColumnSummary:
    """Combine the partitions' summaries of one column into a summary for the whole table.

    The column must have one kind (number, date or category) in every partition, unless `is_label`
    says that its values are only names.
    """
    nonempty = [summary for summary in summaries if summary.kind] or summaries[:1]
    first = nonempty[0]
    of_other_kind = [summary for summary in nonempty if summary.kind != first.kind]
    if of_other_kind and not is_label:
        other = of_other_kind[0]
        raise DataError(
            f"{name!r} is a {other.kind} in {other.partition} but a {first.kind} in "
            f"{first.partition}. Give it one type in every partition."
        )
    # Pool the distinct values. They are None if any partition had too many to list.
    values: dict[str, float] | None = {}
    for summary in nonempty:
        if values is None or summary.values is None:
            values = None
        else:
            values.update(summary.values)
    # A partition may declare an order for the levels, or have an empty one. Take the fullest.
    order = max((summary.order for summary in summaries), key=len)
    return ColumnSummary(
        kind="category" if of_other_kind else first.kind,
        partition=first.partition,
        values=values,
        low=min(summary.low for summary in nonempty),
        high=max(summary.high for summary in nonempty),
        missing_count=sum(summary.missing_count for summary in summaries),
        infinite=sum(summary.infinite for summary in summaries),
        order=order,
    )
