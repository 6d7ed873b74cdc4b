"""From the census: refuse bad columns, and settle how each good one becomes numbers."""

from dataclasses import dataclass, replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.rows import (
    BLOCK,
    BY,
    GIVEN_FOLD,
    POSITION,
    ROW,
    STRATUM,
    UNIT,
    Role,
    Rows,
)
from fwlearn.errors import DataError
from fwlearn.intake.census import FEW_VALUES, Census, Extent, Table, usable
from fwlearn.intake.coding import Coding, arms_of, recoded
from fwlearn.intake.ordering import listed_axis
from fwlearn.intake.request import MAX_FOLDS, Request, describe
from fwlearn.tables import Column
from fwlearn.tables.axis import Axis, as_numbers
from fwlearn.tables.spelling import quote_some

MAX_LEVELS = 1_000  # of a column that needs a dummy for each; a bound on cost
LONE_SHARE = 0.9  # labels for each row; judgement: beyond it, hardly any label has two rows
MAX_GROUPS = 500  # a bound on cost: the covariance is quadratic in them


@dataclass(frozen=True)
class Schema:
    """`axes` encode the `by` columns for the smoother, and `inputs` any column for a learner."""

    request: Request
    inputs: dict[str, Axis]
    codings: dict[str, Coding]
    axes: tuple[Axis, ...]
    cluster: Axis | None
    strata: Axis | None
    blocks: Axis | None
    units: Axis | None  # of a table with several rows for each
    fold: Axis | None
    mean_weights: tuple[float, float]  # in the study, and in any target
    learned: bool
    titles: dict[str, str]

    @property
    def by_columns(self) -> Columns:
        return Columns(tuple(axis.levels for axis in self.axes), self.request.by)

    @property
    def needs_folds(self) -> bool:
        request = self.request
        if (request.blocks is not None or request.layout.has_plain_means) and not self.inputs:
            return False  # the models are the arms' means, which cannot overfit
        return bool(request.nuisances) or self.learned or request.splitting != "pooled"

    def describe(self, names: tuple[str, ...]) -> Columns:
        return Columns(tuple(self.inputs[name].levels for name in names), names)

    def rows(self, table: Table, start: int) -> Rows:
        """The usable rows, of which `start` came before this partition."""
        request, (_, kept) = self.request, usable(table, self.request)
        count = int(kept.sum())

        def column(name: str) -> Column:
            whole = table.columns[name]
            return whole if count == len(kept) else replace(whole, values=whole.values[kept])

        def encoded(axis: Axis) -> Array:
            return axis.encode(column(axis.name)) if axis.levels else as_numbers(column(axis.name))

        def matrix(axes: list[Axis]) -> Array:
            result = np.empty((count, len(axes)))
            for start in range(
                0, len(axes), 64
            ):  # a few at a time, so that there is no second copy
                result[:, start : start + 64] = np.transpose(
                    list(map(encoded, axes[start : start + 64]))
                )
            return result

        values = {
            POSITION: np.arange(start, start + count),
            BY: matrix([replace(axis, gaps=True) for axis in self.axes]),
        }
        about = {}
        values[ROW] = np.flatnonzero(kept)
        for key, role in request.roles.items():
            if role.kind == "columns":
                values[key] = matrix([self.inputs[name] for name in role.names])
                about[key] = self.describe(role.names)
            elif coding := self.codings.get(key):
                values[key] = coding.of(column(role.names[0]))
                about[key] = Columns((coding.labels,), role.names)
            else:
                values[key] = as_numbers(column(role.names[0]))
                about[key] = Columns(((),), role.names)
        values |= request.layout.marks(table, request, count)
        if self.strata and not self.blocks:
            values[STRATUM] = self.strata.encode(column(self.strata.name)).astype(np.int32)
        if self.blocks:
            values[BLOCK] = self.blocks.encode(column(self.blocks.name)).astype(np.int32)
        if self.units:
            values[UNIT] = self.units.encode(column(self.units.name)).astype(np.uint32)
        if self.fold:
            values[GIVEN_FOLD] = self.fold.encode(column(self.fold.name)).astype(int)
        unit = self.cluster.encode(column(self.cluster.name)) if self.cluster else values[POSITION]
        weight = np.broadcast_to(1.0, count)
        if request.weights is not None:
            weight = column(request.weights).values / self.mean_weights[table.is_target]
        return Rows(
            values,
            matrix([self.inputs[name] for name in request.inputs]),
            self.describe(request.inputs),
            about,
            tuple(request.inputs.index(name) for name in request.modifiers),
            weight,
            unit.astype(np.uint32 if start + count < 2**32 else np.int64),
            self.cluster is not None,
            request.seed,
            titles=self.titles,
            safeguards=request.safeguards,
        )


def with_amounts(request: Request, census: Census) -> Request:
    """Settle which of the roles that may be binary or a number is which."""

    def is_amount(extent: Extent) -> bool:
        if extent.values is None:
            return extent.kind == "number"
        return len(extent.values) > 2 and not np.isnan(list(extent.values.values())).any()

    roles, extents = request.roles.items(), census.extents
    amounts = frozenset(
        k for k, role in roles if role.or_number and is_amount(extents[role.names[0]])
    )
    return replace(request, amounts=amounts) if amounts else request


def build_schema(request: Request, census: Census) -> Schema:
    _check_rows(request, census)
    extents, codings = census.extents, {}
    for key, role in request.roles.items():
        if role.kind == "binary":
            codings[key] = arms_of(describe(key, role), role, extents[role.names[0]])
        elif role.kind == "labels":
            codings[key] = recoded(describe(key, role), role, extents[role.names[0]])
        elif role.kind != "columns":
            _check_number(key, role, census)
    lists = [name for r in request.roles.values() if r.kind == "columns" for name in r.names]
    # Sites are absorbed, without a dummy for each, only within one table of rows.
    dummied = request.by if request.layout.absorbs_sites else request.inputs
    inputs = {
        name: _input(name, extents[name], census.used, name in (*dummied, *lists))
        for name in (*request.inputs, *lists)
    }
    blocks = listed_axis(request.blocks, extents[request.blocks]) if request.blocks else None
    if blocks and blocks.name in inputs and blocks.name not in request.by:
        inputs[blocks.name] = blocks  # a label, even if it is a number
    for key, role in request.roles.items():
        for name in (
            role.names if role.kind == "columns" and not (role.shared or role.later) else ()
        ):
            if len(extents[name].values or ()) == 1:
                raise DataError(
                    f"{name!r} has one value in every row, so it is no use as "
                    f"{describe(key, role)}."
                )
    axes, learned = _axes(request, inputs, extents)
    fold = None
    cluster, strata = (
        None if name is None else listed_axis(name, extents[name], ordered=False)
        for name in (request.cluster, request.strata)
    )
    if isinstance(request.folds, str):
        if not 2 <= len(extents[request.folds].values or ()) <= MAX_FOLDS:
            raise DataError(
                f"The fold column {request.folds!r} needs from 2 to {MAX_FOLDS:,} labels."
            )
        fold = listed_axis(request.folds, extents[request.folds])
    titles = census.titles | {k: v for k, v in request.titles.items() if k in request.columns}
    unit = request.layout.unit
    return Schema(
        request,
        inputs,
        codings,
        axes,
        cluster,
        strata,
        blocks,
        None if unit is None else listed_axis(unit, extents[unit]),
        fold,
        (
            (census.total_weight - census.target_weight) / (census.used - census.in_target),
            census.target_weight / max(census.in_target, 1),
        ),
        learned,
        titles,
    )


def _check_rows(request: Request, census: Census) -> None:
    if not census.rows:
        raise DataError("The table is empty: it has 0 rows.")
    gaps = {name: count for name, count in census.forbidden_missing.items() if count}
    listed = "; ".join(
        f"{name!r} has {count:,} gap{'s' * (count > 1)}{census.why_missing(name)}"
        for name, count in gaps.items()
    )
    if gaps and not request.drop_incomplete:
        advice = request.advice_on_gaps(gaps)
        dropping = "To leave those rows out, pass drop_incomplete=True (--drop-incomplete)."
        where = f"{listed} in {census.rows:,} rows, where none may be missing."
        raise DataError(" ".join([where, *advice, dropping]))
    if census.used == census.in_target:
        cause = listed or f"every weight in {request.weights!r} is zero"
        raise DataError(f"None of the {census.rows:,} rows can be used: {cause}.")
    for name, extent in census.extents.items():
        if extent.infinite:
            raise DataError(
                f"{name!r} has {extent.infinite:,} infinite value{'s' * (extent.infinite > 1)} (or "
                "beyond 1e100), with which no mean exists. Correct them, or make them gaps."
            )
    if request.weights is not None:
        if census.extents[request.weights].kind != "number":
            raise DataError(f"The weights {request.weights!r} must be numbers.")
        if census.negative_weights:
            raise DataError(
                f"The weights {request.weights!r} are negative in {census.negative_weights:,} "
                "rows. A sampling weight is the number of people that a row stands for."
            )


def _check_number(key: str, role: Role, census: Census) -> None:
    name, extent = role.names[0], census.extents[role.names[0]]
    what = f"The {describe(key, role)} {name!r}" if not role.shared else f"The column {name!r}"
    if extent.kind is None and not (role.kind == "time" and role.gaps):
        raise DataError(f"{what} is missing in all {census.used:,} rows: nothing can be learned.")
    words = [s for s, number in (extent.values or {}).items() if np.isnan(number)]
    if words or (extent.kind == "date" and role.kind not in ("dose", "time")):
        held = quote_some(words) if words else "dates"
        wanted, remedy = "yes/no", "Recode it."
        if role.kind == "time":
            wanted, remedy = "dates", "Write each period as its first day, such as 2020-04-01."
        raise DataError(f"{what} must hold numbers or {wanted}, but holds {held}. {remedy}")
    if census.out_of_range.get(key):
        low, high = (round(end, 9) for end in role.between)
        wrong = "negative" if (low, high) == (0, np.inf) else f"outside [{low:g}, {high:g}]"
        if 0 < role.between[0] < 1e-9:
            wrong = f"outside (0, {high:g}]"
        raise DataError(
            f"{what} is {wrong} in {census.out_of_range[key]:,} rows, and must not be: "
            f"{role.reason or 'the estimand needs that'}."
        )
    if role.kind == "dose" and extent.values is not None and len(extent.values) <= 2:
        raise DataError(
            f"The dose {name!r} takes only {len(extent.values)} value(s), "
            f"{quote_some(sorted(extent.values))}, so there is no curve. For two values use CATE."
        )


def _input(name: str, extent: Extent, rows: int, needs_dummies: bool) -> Axis:
    if extent.kind != "category":
        return Axis(name, extent.kind or "number", gaps=True)
    count = len(extent.values or ())
    if count > max(20, (rows - extent.gaps) * (0.5 if needs_dummies else LONE_SHARE)):
        raise DataError(
            f"{name!r} has {count:,} different labels in {rows:,} rows, so it looks like an "
            "identifier, which cannot be adjusted for. Leave it out; if it marks related rows, "
            "pass it as `cluster`."
        )
    if count > MAX_LEVELS and needs_dummies:
        raise DataError(f"{name!r} has {count:,} levels; the limit is {MAX_LEVELS:,}. Merge some.")
    return listed_axis(name, extent, gaps=True)


def _axes(
    request: Request, inputs: dict[str, Axis], extents: dict[str, Extent]
) -> tuple[tuple[Axis, ...], bool]:
    def as_learner_input(name: str) -> Axis:
        kind = "date" if extents[name].kind == "date" else "number"
        return inputs[name] if name != request.dose else Axis(name, kind)

    if request.many_modifiers:
        return tuple(map(as_learner_input, request.by)), True
    axes = []
    for name in request.by:
        extent, axis = extents[name], as_learner_input(name)
        count = len(extent.values) if extent.values is not None else np.inf
        if count <= 1:
            raise DataError(
                f"The `by` column {name!r} has {'one value in' if count else 'no value in'} "
                f"{'every' if count else 'any'} row, so there is no curve over it. Leave `by` out "
                "for the average."
            )
        grouped = request.automatic and count <= FEW_VALUES and name != request.dose
        axes.append(listed_axis(name, extent) if grouped else replace(axis, gaps=False))
    groups = np.prod([len(axis.levels) or 1 for axis in axes], dtype=float)
    if groups > MAX_GROUPS:
        if request.automatic and len(axes) > 1:
            return tuple(map(as_learner_input, request.by)), True
        raise DataError(f"`by` makes {groups:,.0f} groups; the limit is {MAX_GROUPS}. Merge some.")
    return tuple(axes), False
