"""The first pass: which rows are usable, and what each column holds in them."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError
from fwlearn.intake.request import MAX_FOLDS, Request
from fwlearn.tables import Column
from fwlearn.tables.axis import as_numbers, labels_of, level_numbers
from fwlearn.tables.typed.gaps import blanked_notice, count_blanked

FEW_VALUES = 10  # a number with no more values than this is shown as groups
LARGEST = 1e100  # its square, summed over any table, still fits in a double


@dataclass(frozen=True)
class Table:
    """One partition's columns, and what was guessed in reading them."""

    name: str
    columns: dict[str, Column]
    notices: tuple[str, ...]
    is_target: bool = False

    def needs(self, request: Request) -> tuple[str, ...]:
        """The columns that may have no missing value."""
        return request.complete_in_target if self.is_target else request.complete

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())).values)


@dataclass(frozen=True)
class Extent:
    """A column among the usable rows.

    values: each distinct value's label and number or stored code, in order of appearance; None if
    there are more than were worth listing.  kind: None if the column is all missing values.
    """

    kind: str | None
    where: str
    values: dict[str, float] | None
    low: float
    high: float
    gaps: int
    infinite: int
    order: tuple[str, ...] = ()  # of the levels, where the table declares one


@dataclass(frozen=True)
class Census:
    """selection: for the arms and any event, the rows with each label that are kept and not.
    in_target, target_weight: the part of `used` and of `total_weight` that is a target table's."""

    rows: int
    used: int
    weightless: int
    total_weight: float
    negative_weights: int
    forbidden_missing: dict[str, int]
    out_of_range: dict[str, int]
    extents: dict[str, Extent]
    notices: tuple[str, ...]
    blanked: dict[str, Counter[str]]
    titles: dict[str, str]
    selection: dict[str, Counter[tuple[str, bool]]]
    in_target: int
    target_weight: float

    def why_missing(self, name: str) -> str:
        """For a message: how many of a column's missing values were codes in the file."""
        return f" ({count_blanked(self.blanked[name])})" if self.blanked[name].total() else ""


def usable(table: Table, request: Request) -> tuple[Array, Array]:
    """Which rows count at all (their weight is not zero), and which of those are complete."""
    counted = np.ones(len(table), bool)
    if request.weights is not None:
        counted = table.columns[request.weights].values != 0
    complete = counted.copy()
    for name in table.needs(request):
        complete &= ~np.isnan(table.columns[name].values)
    return counted, complete


def take_census(table: Table, request: Request) -> Census:
    counted, complete = usable(table, request)
    kept = {
        name: column if complete.all() else replace(column, values=column.values[complete])
        for name, column in table.columns.items()
    }
    limits = dict.fromkeys(
        [*request.by, *(name for r in request.roles.values() for name in r.names)], 100
    )
    limits |= dict.fromkeys(request.labels, MAX_FOLDS)
    limits |= dict.fromkeys(request.groupings, len(table))
    out_of_range = {}
    for key, role in request.roles.items():
        if role.kind == "number":
            column = kept[role.names[0]]
            numbers = as_numbers(column)
            out_of_range[key] = int(
                np.sum((numbers < role.between[0]) | (numbers > role.between[1]))
            )
    weight = kept[request.weights].values if request.weights else np.ones(complete.sum())
    roles = request.roles.items() if request.drop_incomplete else ()
    watched = [r.names[0] for key, r in roles if r.kind in ("binary", "labels") or key == "y"]
    return Census(
        rows=len(table),
        used=int(complete.sum()),
        weightless=int(np.sum(~counted)),
        total_weight=float(weight.sum()),
        negative_weights=int(np.sum(weight < 0)),
        forbidden_missing={
            name: int(np.sum(counted & np.isnan(table.columns[name].values)))
            * (name in table.needs(request))
            for name in request.complete
        },
        out_of_range=out_of_range,
        extents={name: _extent(c, table.name, limits.get(name, 0)) for name, c in kept.items()},
        notices=table.notices,
        blanked={name: Counter(column.blanked) for name, column in table.columns.items()},
        titles={name: c.title for name, c in table.columns.items() if c.title not in ("", name)},
        selection={
            name: _kept_by_label(table.columns[name], counted, complete) for name in watched
        },
        in_target=int(complete.sum()) * table.is_target,
        target_weight=float(weight.sum()) * table.is_target,
    )


def _kept_by_label(column: Column, counted: Array, complete: Array) -> Counter[tuple[str, bool]]:
    """Nothing for an amount."""
    known = counted & ~np.isnan(column.values)
    distinct, place = np.unique(column.values[known], return_inverse=True)
    if column.kind != "category" and len(distinct) > FEW_VALUES:
        return Counter()
    counts = np.bincount(2 * place + complete[known], minlength=2 * len(distinct))
    return Counter(
        dict(zip(product(labels_of(column, distinct), (False, True)), counts, strict=True))
    )


def _extent(column: Column, where: str, limit: int) -> Extent:
    values = np.ascontiguousarray(column.values)
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    if np.isnan(low):
        values = values[~np.isnan(values)]
        low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    infinite = int(np.sum(np.abs(values) > LARGEST)) if max(-low, high) > LARGEST else 0
    listed: dict[str, float] | None = None
    if column.kind == "category":
        codes = pd.unique(values)
        numbers = np.array(column.codes or level_numbers(column))[codes.astype(int)]
        listed = dict(zip(labels_of(column, codes), numbers.tolist(), strict=True))
    elif not infinite and len(pd.unique(values[: 3 * limit + 1])) <= limit:
        distinct = pd.unique(values)
        if len(distinct) <= limit:
            listed = dict(zip(labels_of(column, distinct), distinct.tolist(), strict=True))
    kind, gaps = column.kind if len(values) else None, len(column.values) - len(values)
    return Extent(kind, where, listed, float(low), float(high), gaps, infinite, column.order)


def merge(censuses: list[Census], request: Request) -> Census:
    first = censuses[0]
    blanked: dict[str, Counter[str]] = {name: Counter() for name in first.blanked}
    for census in censuses:
        for name, causes in census.blanked.items():
            blanked[name].update(causes)
    notices = [notice for census in censuses for notice in census.notices]
    notices += [blanked_notice(name, causes) for name, causes in blanked.items() if causes]
    return Census(
        sum(s.rows for s in censuses),
        sum(s.used for s in censuses),
        sum(s.weightless for s in censuses),
        sum(s.total_weight for s in censuses),
        sum(s.negative_weights for s in censuses),
        {k: sum(s.forbidden_missing[k] for s in censuses) for k in first.forbidden_missing},
        {k: sum(s.out_of_range[k] for s in censuses) for k in first.out_of_range},
        {
            name: _merge_extents(name, [s.extents[name] for s in censuses], name in request.labels)
            for name in first.extents
        },
        tuple(dict.fromkeys(notices)),
        blanked,
        {name: title for s in censuses for name, title in s.titles.items()},
        {name: sum((s.selection[name] for s in censuses), Counter()) for name in first.selection},
        sum(s.in_target for s in censuses),
        sum(s.target_weight for s in censuses),
    )


def _merge_extents(name: str, extents: list[Extent], is_label: bool) -> Extent:
    filled = [extent for extent in extents if extent.kind] or extents[:1]
    kind = filled[0].kind
    odd = next((extent for extent in filled if extent.kind != kind), None)
    if odd and not is_label:
        raise DataError(
            f"{name!r} is a {odd.kind} in {odd.where} but a {kind} in {filled[0].where}. Give it "
            "one type in every partition."
        )
    values: dict[str, float] | None = {}
    for extent in filled:
        if values is None or extent.values is None:
            values = None
        else:
            values.update(extent.values)
    return Extent(
        "category" if odd else kind,
        filled[0].where,
        values,
        min(extent.low for extent in filled),
        max(extent.high for extent in filled),
        sum(extent.gaps for extent in extents),
        sum(extent.infinite for extent in extents),
        max((extent.order for extent in extents), key=len),
    )
