"""Read and check. Nothing is fitted until all of this has passed."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from fwlearn.core.chunk import Strata
from fwlearn.core.columns import Columns
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import EVENT, EVERY_ARM, FOLDS, Rows
from fwlearn.core.safeguards import Safeguards
from fwlearn.estimands.base import Estimand
from fwlearn.intake.blocks import (
    Blocking,
    arrange_blocks,
    with_block_chances,
    with_block_input,
)
from fwlearn.intake.census import Census, Table, merge, take_census
from fwlearn.intake.coding import own_values
from fwlearn.intake.comparisons import Comparison
from fwlearn.intake.draw import Draw
from fwlearn.intake.folds import Folding, Split, check_training, plan_folds, splits_of
from fwlearn.intake.layouts.panel.cells import arrange_panel
from fwlearn.intake.layouts.target import open_both, report_unseen
from fwlearn.intake.levels import Levelled, absorb_levels, labels_among
from fwlearn.intake.ordering import display_order
from fwlearn.intake.repeated_rows import warn_of_repeats
from fwlearn.intake.request import Request
from fwlearn.intake.saturated import is_saturated
from fwlearn.intake.schema import MAX_LEVELS, Schema, build_schema, with_amounts
from fwlearn.intake.selection import warn_of_selection
from fwlearn.intake.sources import open_partitions
from fwlearn.intake.strata import stratify
from fwlearn.intake.undeclared_blocks import warn_if_blocks, with_guessed_blocks
from fwlearn.nuisances.base import Nuisance, seen_by
from fwlearn.series.features import Constant
from fwlearn.series.smooth import Settings
from fwlearn.tables.axis import Axis

DASK_TRAIN_ROWS = 200_000  # about 1 GB on the client, in benchmarks/scale.py


@dataclass(frozen=True)
class CurvePlan:
    """All that the second stage needs to know of the request. It holds no estimand and no rows.

    automatic: whether the basis is "auto".  separate_folds: how many get a smoother each, or 0.
    """

    axes: tuple[Axis, ...]
    columns: Columns
    learned: bool
    settings: Settings
    automatic: bool
    orders: list[list[int]]
    separate_folds: int
    repeats: int
    weighted: bool
    rows: int
    safeguards: Safeguards

    @property
    def smoother(self) -> Settings:
        """The settings for a curve on `by` itself."""
        spikes = self.automatic and isinstance(self.settings.size, str)
        settings = replace(self.settings, spikes=spikes, benchmark=True)
        return settings if self.axes else replace(settings, basis=Constant())


@dataclass(frozen=True)
class Prepared:
    """sample: the rows that nuisances may learn from.  train_rows: its bound, or 0 if it is all.

    orders: for each column with levels, where to show each.  index: a pandas input's own.
    arm_values: the treatment's labels, as the data have them.
    comparisons: the levels that each treated arm can use; once narrowed to one, only its own.
    """

    request: Request
    census: Census
    lengths: list[int]
    schema: Schema
    rows: Parts[Rows]
    folding: Folding
    splits: list[Split]
    sample: Rows
    train_rows: int
    orders: dict[Axis, list[int]]
    index: Any
    strata: Strata | None
    used: int
    arm_values: dict[str, Any]
    comparisons: list[Comparison]
    blocking: Blocking | None
    narrowed: bool = False
    nuisances: dict[str, Nuisance] = field(default_factory=dict)

    @property
    def saturated(self) -> bool:
        """Say whether the nuisances are the means of a few cells, taken from all rows."""
        return self.sample.columns.saturated

    @property
    def informing(self) -> Callable[[Rows], Rows]:
        """Several arms share their models, which learn from every level that any of them uses."""
        own = self.comparisons[0] if self.narrowed else None
        return lambda rows: rows.take(own.kept(rows)) if own else rows

    @property
    def described(self) -> list[Axis]:
        """The covariates and `by`, with the block if it was listed among them."""
        request, schema = self.request, self.schema
        names = dict.fromkeys([*request.estimand.covariates, *request.modifiers])
        return [schema.inputs.get(name) or cast(Axis, schema.blocks) for name in names]

    @property
    def plan(self) -> CurvePlan:
        request, schema = self.request, self.schema
        return CurvePlan(
            schema.axes,
            schema.by_columns,
            schema.learned,
            request.settings,
            request.automatic,
            [self.orders[axis] for axis in schema.axes if axis in self.orders],
            self.folding.count if request.splitting == "averaged" else 0,
            self.folding.repeats,
            request.weights is not None,
            self.used,
            request.safeguards,
        )


def _encoded(
    tables: Parts[Table], request: Request, notify: bool = True
) -> tuple[list[Census], Census, Schema, Parts[Rows]]:
    censuses = tables.map(lambda table: take_census(table, request)).gather()
    census = merge(censuses, request)
    for notice in census.notices * notify:
        logging.getLogger("fwlearn").warning(notice)
    schema = build_schema(with_block_input(with_amounts(request, census), census), census)
    rows = tables.map(schema.rows, np.cumsum([0] + [s.used for s in censuses[:-1]]).tolist())
    return censuses, census, schema, rows


def prepare(data: Any, target: Any, request: Request, findings: Findings) -> Prepared:
    if request.panel and request.strata and not request.cluster:  # units were sampled, not rows
        request = replace(request, cluster=request.panel.unit)
    if request.has_target:
        tables = open_both(data, target, request, findings)
    else:
        tables = open_partitions(data, request, request.columns)
    censuses, census, schema, rows = _encoded(tables, request)
    warn_of_selection(schema, census, findings)
    strata, blocking = None, None
    if schema.strata and schema.blocks:
        findings.note("The blocks set the variance of the effect, so the strata were not used.")
    elif schema.strata:
        rows, strata = stratify(tables, rows, schema, findings)
        warn_if_blocks(rows.map(Rows.of_study), schema.request, findings)
    request, index = schema.request, data.index if isinstance(data, pd.DataFrame) else None
    if request.panel:
        units = arrange_panel(rows, schema, census, findings)
        levelled, used = Levelled(units.rows, [], True), units.used
        lengths, index = units.lengths, units.index
    elif request.has_target:  # its sites are its own, so none is learned as a level
        report_unseen(rows, schema, findings)
        levelled, used = Levelled(rows, [], True), census.used
        lengths, index = [s.rows for s in censuses], None
    else:
        labels = labels_among(rows, schema, census, findings)
        request = with_guessed_blocks(rows, request, labels, census, findings)
        if request is not schema.request:
            censuses, census, schema, rows = _encoded(tables, request, notify=False)
            request, labels = schema.request, labels_among(rows, schema, census, Findings())
        levelled = absorb_levels(rows, labels, schema, census, findings)
        lost = any(own.left_out for own in levelled.comparisons)
        used = levelled.rows.total(len) if lost else census.used
        lengths = [s.rows for s in censuses]
    rows = levelled.rows
    if schema.blocks:
        rows, blocking = arrange_blocks(rows, request, len(schema.blocks.levels), findings)
        strata = blocking.strata
    folding = plan_folds(rows, schema, levelled.whole_clusters, blocking, findings)
    rows = rows.map(folding.assign, folding.offsets)

    sample, train_rows = _training_sample(rows, request, folding.count, used, census.in_target)
    saturated = not train_rows and is_saturated(schema, census, sample)
    if saturated:
        folding = replace(folding, repeats=1)
        rows = rows.map(_with_one_split)
        sample = replace(_with_one_split(sample), columns=replace(sample.columns, saturated=True))
    splits = splits_of(folding.repeats, folding.count, request.splitting)
    warn_of_repeats(sample.of_study(), None if request.panel else request.assignment, findings)
    check_training(sample, request, splits, folding.count)
    axes = [*schema.inputs.values(), *filter(None, [schema.blocks]), *schema.axes]
    orders = {
        axis: display_order(axis, census.extents[axis.name])
        for axis in axes
        if 0 < len(axis.levels) <= MAX_LEVELS
    }
    return Prepared(
        request,
        census,
        lengths,
        schema,
        rows,
        folding,
        splits,
        sample,
        train_rows,
        orders,
        index,
        strata,
        used,
        own_values(schema.codings["a"].axis, data) if "a" in schema.codings else {},
        levelled.comparisons,
        blocking,
    )


def _with_one_split(rows: Rows) -> Rows:
    return rows.having({FOLDS: rows[FOLDS][:, :1]})


def for_member(prepared: Prepared, estimand: Estimand, position: int) -> Prepared:
    """The same rows and folds, for one of the arms or quantiles that the request lists."""
    key = prepared.request.assignment
    several = key is not None and isinstance(prepared.request.roles[key].treated, tuple)

    def recoded(rows: Rows) -> Rows:
        if key is None or not several:
            return rows
        arm, (control, *others) = rows[key], rows.about[key].labels[0]
        about = replace(rows.about[key], labels=((control, others.pop(position), *others),))
        pair = np.select([arm == 0, arm == position + 1], [0.0, 1.0], -1.0)
        return replace(rows, about={**rows.about, key: about}).having({key: pair, EVERY_ARM: arm})

    if several and prepared.comparisons:
        own = prepared.comparisons[position]
        used = own.rows - own.left_out
        prepared = replace(prepared, comparisons=[own], narrowed=used < prepared.used, used=used)
    rows, sample = prepared.rows.map(recoded).map(prepared.informing), recoded(prepared.sample)
    request = replace(prepared.request, estimand=estimand)
    return replace(prepared, request=request, rows=rows, sample=sample)


def with_nuisances(prepared: Prepared) -> Prepared:
    """Each nuisance checks the design, and settles what every fold must share."""
    declared, propensity = dict(prepared.request.nuisances), prepared.request.propensity
    if prepared.blocking and propensity:
        declared[propensity[0]] = with_block_chances(*propensity, prepared.rows, prepared.blocking)
    nuisances = {
        name: own.prepare(name, seen_by(own, prepared.sample)) for name, own in declared.items()
    }
    settled = {**prepared.sample.settled} | {name: own.settled() for name, own in nuisances.items()}
    values = prepared.census.extents[prepared.request.estimand.outcome].values
    binary = values is not None and set(values.values()) <= {0, 1}

    def completed(part: Rows) -> Rows:
        events = [own.counted(part).get("events") for own in nuisances.values()]
        events += [part["y"] == 1] if binary and "y" in part.values else []
        flags = [{EVENT: own} for own in events if own is not None]
        return marked(part).having(flags[0] if flags else {})

    def marked(part: Rows) -> Rows:
        marks = {k: v for own in nuisances.values() for k, v in own.marks(part).items()}
        return replace(part, settled=settled).having(marks)

    rows, sample = prepared.rows.map(completed), marked(prepared.sample)
    return replace(prepared, rows=rows, sample=sample, nuisances=nuisances)


def _training_sample(
    rows: Parts[Rows], request: Request, folds: int, used: int, in_target: int
) -> tuple[Rows, int]:
    """Give the rows that nuisances may learn from, and their bound in a fold, or 0 for none."""
    bound = request.train_rows or (used if rows.local else DASK_TRAIN_ROWS)
    trained_share = 1 - 1 / folds if folds > 1 else 1
    draw = Draw.of(bound / trained_share, used, in_target, request.seed + 1)
    if draw.takes_all:
        return Rows.join(rows.gather()), 0
    return draw.gathered(rows), bound
