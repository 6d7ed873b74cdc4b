"""Stack a target table beneath the study, as rows that are in no arm."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array, looked_up
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import TARGET, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.text import cell
from fwlearn.errors import DataError
from fwlearn.intake.census import Extent, Table, merge, take_census
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.layouts.base import Units
from fwlearn.intake.layouts.plain import PlainLayout
from fwlearn.intake.levels import Levelled
from fwlearn.intake.request import Request
from fwlearn.intake.schema import Schema
from fwlearn.intake.sources import open_partitions
from fwlearn.nuisances.base import DOUBTFUL_CLIPPED_SHARE
from fwlearn.tables import Column, File, column_names, pieces
from fwlearn.tables.axis import Axis, as_numbers, labels_of, level_numbers
from fwlearn.tables.spelling import fold, match_level_or_code, quote_some

BEYOND = 0.1  # of the study's range; judgement: a model is not trusted further outside it
CHANCE_ROWS = 10  # in a study of n, chance leaves over 10 / n beyond an end 1 time in 20,000


class TargetLayout(PlainLayout):
    """The answer is for a second table, whose sites are its own, so that none is learned."""

    absorbs_sites = False

    def check(self, request: Request) -> None:
        if request.blocks is not None or isinstance(request.folds, str):
            raise DataError(
                "A target's rows have no blocks and no folds of their own. Give folds as a count, "
                "and the blocks' chances as a column in propensity_model."
            )

    def open(self, data: Any, target: Any, request: Request, findings: Findings) -> Parts[Table]:
        return open_both(data, target, request, findings)

    def marks(self, table: Table, request: Request, count: int) -> dict[str, Array]:
        marks = {TARGET: np.full(count, table.is_target)}
        if table.is_target:
            # These rows are in no arm, so nothing reads the rest, which need only be possible.
            for key, role in request.roles.items():
                blank = {"binary": -1.0, "labels": 0.0}.get(role.kind, np.clip(0.01, *role.between))
                marks[key] = np.full(count, blank)
        return marks

    def arrange(self, encoded: Encoded, findings: Findings) -> Units:
        report_unseen(encoded.rows, encoded.schema, findings)
        return Units(
            encoded=encoded,
            levelled=Levelled(encoded.rows, [], True),
            used=encoded.census.used,
            size=encoded.census.used - encoded.census.in_target,
            lengths=encoded.lengths,
        )

    def fold_groups(self, rows: Rows, request: Request) -> dict[str, Array]:
        return super().fold_groups(rows, request) | {"in the target": rows[TARGET]}


def open_both(data: Any, target: Any, request: Request, findings: Findings) -> Parts[Table]:
    """Either table may lack a column of the design. Its rows then have equal weights, or are
    clusters of their own, or one stratum."""
    named = {"weights": request.weights, "cluster": request.cluster, "strata": request.strata}
    design = {use: name for use, name in named.items() if name}
    try:
        in_target = {use: name for use, name in design.items() if _has(target, name)}
        columns = [*request.inputs, *in_target.values()] or _names(target)[:1]
        others = open_partitions(target, request, columns).keep()
        others.total(len)
    except DataError as error:
        raise DataError(f"In the target: {error}") from error
    lacking = {
        use: name for use, name in design.items() if use in in_target and not _has(data, name)
    }
    own = open_partitions(data, request, [c for c in request.columns if c not in lacking.values()])
    for use, name in design.items():
        if use in lacking or use not in in_target:
            findings.note(
                f"Only the {'target' if use in lacking else 'study'} has {name!r} ({use})."
            )
    own = own.map(partial(_with_design, design, request.inputs))
    extents = merge(own.map(lambda table: take_census(table, request)).gather(), request).extents
    others = others.map(partial(_like_study, request, extents)).map(
        partial(_with_design, design, request.inputs)
    )
    return own.followed_by(others)


def _names(data: Any) -> list[str]:
    if hasattr(data, "to_delayed"):
        return list(map(str, data.columns))
    path = data.path if isinstance(data, File) else data
    is_folder = isinstance(path, str | os.PathLike) and os.path.isdir(os.path.expanduser(path))
    return column_names(pieces(data)[0] if is_folder else data)


def _has(data: Any, name: str) -> bool:
    return fold(name) in map(fold, _names(data))


def _with_design(design: Mapping[str, str], inputs: tuple[str, ...], table: Table) -> Table:
    """The two tables' clusters and strata are told apart, whatever their labels, unless they are
    covariates too, whose labels mean the same in both."""
    columns, prefix = dict(table.columns), "target " * table.is_target
    for use, name in design.items():
        if use == "weights":
            columns.setdefault(name, Column(name, "number", np.ones(len(table))))
        elif name not in columns:
            codes, levels = np.zeros(len(table)), ["the target" if table.is_target else "the study"]
            if use == "cluster":
                codes = np.arange(len(table), dtype=float)
                levels = [f"row {k + 1} of {table.name}" for k in range(len(table))]
            columns[name] = Column(name, "category", codes, tuple(levels))
        elif table.is_target and name not in inputs:
            own = _as_labels(columns[name])
            columns[name] = replace(own, levels=tuple(prefix + s for s in own.levels), codes=())
    return replace(table, columns=columns)


def _as_labels(column: Column) -> Column:
    if column.kind == "category":
        return column
    known = ~np.isnan(column.values)
    distinct, values = np.unique(column.values[known]), column.values.copy()
    values[known] = np.searchsorted(distinct, values[known])
    return replace(
        column, kind="category", values=values, levels=tuple(labels_of(column, distinct))
    )


def _like_study(request: Request, extents: Mapping[str, Extent], table: Table) -> Table:
    blank, design = np.full(len(table), np.nan), (*request.groupings, request.weights)
    columns = {
        name: Column(name, "number", blank) for name in request.columns if name not in design
    }
    columns |= {name: own for name, own in table.columns.items() if name in design}
    columns |= {name: _matched(table.columns[name], extents[name]) for name in request.inputs}
    name = "the target" if table.name == "the table" else f"{table.name} of the target"
    return Table(name, columns, table.notices, is_target=True)


def _matched(column: Column, study: Extent) -> Column:
    """In the study's own type and spelling, where the target has another for the same thing."""
    if study.kind == "number" and column.kind == "category":
        numeric = not np.isnan(level_numbers(column)).any()
        return Column(column.name, "number", as_numbers(column)) if numeric else column
    if study.kind != "category" or column.kind == "date":
        return column
    column, known = _as_labels(column), study.values or {}
    levels, codes = list(known), list(known.values())
    places = [None if s in known else match_level_or_code(levels, codes, s) for s in column.levels]
    spelt = [s if k is None else levels[k] for s, k in zip(column.levels, places, strict=True)]
    distinct, place = np.unique(np.array(spelt, str), return_inverse=True)
    values = looked_up(place, column.values)
    numbers = tuple(known.get(s, np.nan) for s in distinct.tolist())
    return Column(column.name, "category", values, tuple(distinct.tolist()), numbers)


def report_unseen(rows: Parts[Rows], schema: Schema, findings: Findings) -> None:
    """Target rows with a level, a missing value or a range of a covariate that the study lacks."""
    request, axes = schema.request, [schema.inputs[name] for name in schema.request.inputs]
    count, weight, studied = rows.total(
        lambda part: (part[TARGET].sum(), part.weight @ part[TARGET], np.sum(~part[TARGET]))
    )
    if not count:
        raise DataError("None of the target's rows can be used.")
    findings.note(
        f"The answer is for the target's {count:,} rows."
        + " Clusters, strata and dropped rows are counted over both tables."
        * bool(request.groupings or request.drop_incomplete)
    )

    def seen(part: Rows) -> list[Array]:
        """Each column's levels, or its ends, and any NaN."""
        distinct = map(np.unique, part.of_study().x.T)
        return [
            v if a.levels else np.r_[v[:1], v[-2:]] for a, v in zip(axes, distinct, strict=True)
        ]

    known = [np.unique(np.concatenate(own)) for own in zip(*rows.map(seen).gather(), strict=True)]

    beside = [schema.learned or axis.name not in schema.request.by for axis in axes]

    def outside(part: Rows) -> Array:
        x = part.x[part[TARGET]].T
        return np.reshape(list(map(_outside, axes, known, x)), x.shape).astype(bool)

    shares = rows.total(lambda part: outside(part) @ part.weight[part[TARGET]]) / weight
    doubtful = (shares > CHANCE_ROWS / studied) | np.array([bool(a.levels) for a in axes], bool)

    def unseen(part: Rows) -> tuple[list[Any], list[Array]]:
        x, own = part.x[part[TARGET]], part.weight[part[TARGET]]
        flags = outside(part) & doubtful[:, None]
        anywhere = flags.any(axis=0)
        some = [np.unique(v[f])[:9] for v, f in zip(x.T, flags, strict=True)]
        return [
            np.sum(anywhere),
            own @ anywhere,
            own @ flags[np.flatnonzero(beside)].any(axis=0),
        ], some

    totals, examples = zip(*rows.map(unseen).gather(), strict=True)
    lacking, share, share_on_curve = np.sum(totals, axis=0) / [1, weight, weight]
    if not lacking:
        return
    each = zip(axes, known, map(np.concatenate, zip(*examples, strict=True)), strict=True)
    places = "; ".join(
        _place(axis, own, np.unique(values)) for axis, own, values in each if len(values)
    )
    done = "They are so few that the average counts them by the models' guess."
    if share > DOUBTFUL_CLIPPED_SHARE and Safeguard.UNSUPPORTED in findings.safeguards:
        done, findings.no_average = "So the average has none either.", True
        if share_on_curve > DOUBTFUL_CLIPPED_SHARE:
            findings.unidentified = "the study lacks some of the target's kinds of row"
    elif share > DOUBTFUL_CLIPPED_SHARE:
        done = "The average counts them by the models' guess."
    findings.warn(
        Code.NO_INFORMATION,
        f"No information for {lacking:,.0f} of the target's {count:,} rows ({share:.1%}), whose "
        f"like the study never saw: {places}. {done} Restrict the target, merge levels, or "
        "leave that column out.",
    )


def _outside(axis: Axis, known: Array, values: Array) -> Array:
    gaps = np.isnan(values)
    numbers = known[~np.isnan(known)]
    if axis.levels or not len(numbers):
        inside = np.isin(values, numbers)
    else:
        inside = np.abs(values - np.clip(values, *numbers[[0, -1]])) <= BEYOND * np.ptp(numbers)
    return np.where(gaps, not np.isnan(known).any(), ~inside)


def _place(axis: Axis, known: Array, values: Array) -> str:
    numbers, words = values[~np.isnan(values)], ["missing"] * bool(np.isnan(values).any())
    if len(numbers) and axis.levels:
        words.append(f"= {quote_some([axis.levels[int(k)] for k in numbers], 5)}")
    elif len(numbers) and len(ends := known[~np.isnan(known)]):
        words.append("well outside {} to {}".format(*map(cell, axis.display(ends[[0, -1]]))))
    return f"{axis.name} {' or '.join(words or ['known'])}"
