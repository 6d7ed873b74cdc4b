"""Read and check. Nothing is fitted until all of this has passed."""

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
)
from fwlearn.intake.census import Census
from fwlearn.intake.coding import own_values
from fwlearn.intake.comparisons import Comparison
from fwlearn.intake.draw import Draw
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.folds import Folding, Split, check_training, plan_folds, splits_of
from fwlearn.intake.ordering import display_order
from fwlearn.intake.repeated_rows import warn_of_repeats
from fwlearn.intake.request import Request
from fwlearn.intake.saturated import is_saturated
from fwlearn.intake.schema import MAX_LEVELS, Schema
from fwlearn.intake.selection import warn_of_selection
from fwlearn.intake.strata import stratify
from fwlearn.intake.undeclared_blocks import warn_if_blocks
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
    one_armed: int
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


def prepare(data: Any, target: Any, request: Request, findings: Findings) -> Prepared:
    """Read the table, check it, make units of its rows, and deal those into folds."""
    request = request.layout.settle(request)
    tables = request.layout.open(data, target, request, findings)
    encoded = Encoded.of(tables, request, data.index if isinstance(data, pd.DataFrame) else None)
    warn_of_selection(encoded.schema, encoded.census, findings)
    encoded, strata = _with_strata(encoded, findings)

    units = request.layout.arrange(encoded, findings)
    schema = units.encoded.schema
    census = units.encoded.census
    request = schema.request
    rows = units.levelled.rows
    blocking = None
    if schema.blocks:
        rows, blocking = arrange_blocks(rows, request, len(schema.blocks.levels), findings)
        strata = blocking.strata
    folding = plan_folds(
        rows, schema, units.levelled.whole_clusters, units.size, blocking, findings
    )
    rows = rows.map(folding.assign, folding.offsets)

    sample, train_rows = _training_sample(
        rows, request, folding.count, units.used, census.in_target
    )
    if not train_rows and is_saturated(schema, census, sample):
        folding = replace(folding, repeats=1)
        rows = rows.map(_with_one_split)
        sample = replace(_with_one_split(sample), columns=replace(sample.columns, saturated=True))
    splits = splits_of(folding.repeats, folding.count, request.splitting)
    warn_of_repeats(sample.of_study(), request.assignment, findings)
    check_training(sample, request, splits, folding.count)
    return Prepared(
        request=request,
        census=census,
        lengths=units.lengths,
        schema=schema,
        rows=rows,
        folding=folding,
        splits=splits,
        sample=sample,
        train_rows=train_rows,
        orders=_display_orders(schema, census),
        index=units.index,
        strata=strata,
        used=units.used,
        one_armed=units.one_armed,
        arm_values=own_values(schema.codings["a"].axis, data) if "a" in schema.codings else {},
        comparisons=units.levelled.comparisons,
        blocking=blocking,
    )


def _with_strata(encoded: Encoded, findings: Findings) -> tuple[Encoded, Strata | None]:
    """Count the units in any survey strata, and nest the clusters in them."""
    schema = encoded.schema
    if not schema.strata:
        return encoded, None
    if schema.blocks:
        findings.note("The blocks set the variance of the effect, so the strata were not used.")
        return encoded, None
    rows, strata = stratify(encoded.tables, encoded.rows, schema, findings)
    warn_if_blocks(rows.map(Rows.of_study), schema.request, findings)
    return replace(encoded, rows=rows), strata


def _display_orders(schema: Schema, census: Census) -> dict[Axis, list[int]]:
    """Say where to show each level, for every column that has few enough to show."""
    axes = [*schema.inputs.values(), *filter(None, [schema.blocks]), *schema.axes]
    return {
        axis: display_order(axis, census.extents[axis.name])
        for axis in axes
        if 0 < len(axis.levels) <= MAX_LEVELS
    }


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
        prepared = replace(
            prepared,
            comparisons=[own],
            narrowed=used < prepared.used,
            used=used,
            one_armed=prepared.census.used - used,
        )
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
    settled = {**prepared.sample.settled} | {
        name: own.traits.settled for name, own in nuisances.items()
    }
    values = prepared.census.extents[prepared.request.estimand.outcome].values
    binary = values is not None and set(values.values()) <= {0, 1}

    def completed(part: Rows) -> Rows:
        part = marked(part)
        if binary and "y" in part.values and EVENT not in part.values:
            return part.having({EVENT: part["y"] == 1})
        return part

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
