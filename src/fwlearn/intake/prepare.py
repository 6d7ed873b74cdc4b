"""Read a table, check it, and assign its rows to folds. Nothing is fitted until all this passes.

One call may list several treated arms, quantiles or horizons. Each of them is a member, which gets
its own fit from the same rows and folds. An axis is the encoding of one column.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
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
from fwlearn.intake.blocks import Blocking, arrange_blocks, with_block_chances
from fwlearn.intake.coding import CONTROL, NOT_COMPARED, TREATED, values_as_in_data
from fwlearn.intake.comparisons import LevelsLeftOut
from fwlearn.intake.draw import Draw
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.folds import Folding, Split, check_training, plan_folds, splits_of
from fwlearn.intake.ordering import display_order
from fwlearn.intake.repeated_rows import warn_of_repeated_rows
from fwlearn.intake.request import Request
from fwlearn.intake.saturated import is_saturated
from fwlearn.intake.schema import Schema
from fwlearn.intake.selection import warn_of_selection
from fwlearn.intake.strata import stratify
from fwlearn.intake.table_summary import TableSummary
from fwlearn.intake.tuning import TUNING
from fwlearn.intake.undeclared_blocks import warn_if_strata_are_blocks
from fwlearn.nuisances.base import Nuisance, rows_for
from fwlearn.series.features import Constant
from fwlearn.series.smooth import SmootherSettings
from fwlearn.tables.axis import Axis


@dataclass(frozen=True)
class CurvePlan:
    """This holds the settings for smoothing the rows' scores into a curve in the `by` columns.

    axes: the encodings of the `by` columns.
    columns: their names and levels.
    learns_basis: whether the curve's basis is learned from the data.
    settings: the options of the smoother, as the user gave them.
    has_automatic_basis: whether the basis is "auto".
    display_orders: for each `by` column with levels, the position at which each level is shown.
    separate_folds: how many folds get a smoother each, or 0 if one smoother serves them all.
    repeats: how many times the folds were drawn.
    weighted: whether the rows have sampling weights.
    rows: the number of rows that are used.
    safeguards: the safeguards that are switched on.
    """

    axes: tuple[Axis, ...]
    columns: Columns
    learns_basis: bool
    settings: SmootherSettings
    has_automatic_basis: bool
    display_orders: list[list[int]]
    separate_folds: int
    repeats: int
    weighted: bool
    rows: int
    safeguards: Safeguards

    @property
    def smoother(self) -> SmootherSettings:
        """Return the smoother's settings for a curve in the `by` columns, with no learned basis.

        They are the user's settings, with these changes:

        - The curve is shifted to have the same mean as the scores (`benchmark`).
        - A `by` value that many rows share gets a basis function of its own (`spikes`). That is
          done only if the user fixed neither the basis nor its size.
        - With no `by` columns, the basis is a constant.
        """
        # A size is either a number, or the name of a rule that chooses one from the data.
        size_is_automatic = isinstance(self.settings.size, str)
        settings = replace(
            self.settings, spikes=self.has_automatic_basis and size_is_automatic, benchmark=True
        )
        return settings if self.axes else replace(settings, basis=Constant())


@dataclass(frozen=True)
class Prepared:
    """This is a table that is ready to be fitted: it is checked, encoded and in folds.

    With several treated arms, one table serves them all until `for_member` picks one arm.

    request: the fit's arguments, updated with any design that was detected in the data.
    table_summary: the counts of the table's rows, and the summaries of its columns.
    lengths: how many units each partition had, before any was left out.
    schema: how each column was encoded.
    rows: the units to score, with their folds.
    folding: how the folds were assigned.
    splits: every pair of a repeat and a held-out fold.
    sample: the rows that nuisances may learn from, gathered in memory.
    train_rows: the limit on the rows used to train in each fold, or 0 if `sample` has every row.
    display_orders: for each column with levels, the position at which each level is shown.
    index: the pandas index with which to label results that have a value for each unit, or None.
    strata: the sizes of the survey's or the blocks' strata, if there are any.
    used_count: the number of units that are used.
    one_armed_row_count: how many rows were left out because their site or block has only one arm.
    arm_values: for each of the treatment's labels, its value as the data have it.
    comparisons: a record for each treated arm, of which sites or blocks can be used to compare it
        with control. The list is empty without sites or blocks. After `for_member`, only the record
        for the chosen arm remains.
    blocking: how the blocks of a randomisation are used, if there are any.
    narrowed: whether the arm that `for_member` picked must leave out some rows that other treated
        arms use. The models, which all the arms share, still learn from those rows.
    nuisances: the nuisances by name, once `with_nuisances` has prepared them.
    """

    request: Request
    table_summary: TableSummary
    lengths: list[int]
    schema: Schema
    rows: Parts[Rows]
    folding: Folding
    splits: list[Split]
    sample: Rows
    train_rows: int
    display_orders: dict[Axis, list[int]]
    index: Any
    strata: Strata | None
    used_count: int
    one_armed_row_count: int
    arm_values: dict[str, Any]
    comparisons: list[LevelsLeftOut]
    blocking: Blocking | None
    narrowed: bool = False
    nuisances: dict[str, Nuisance] = field(default_factory=dict)

    @property
    def saturated(self) -> bool:
        """Say whether the nuisances are plain means, by arm and by group of the `by` columns.

        Such means cannot overfit, so they are computed from all the rows, without cross-fitting.
        """
        return self.sample.columns.saturated

    @property
    def rows_of_comparison(self) -> Callable[[Rows], Rows]:
        """Return a function that keeps the rows used to compare this fit's arm with control.

        The function drops the rows of any site or block that lacks this fit's arm. Such rows are
        present only if there are several treated arms, and another arm uses them.
        """
        if self.narrowed:
            # A table that is narrowed to one arm keeps only that arm's entry in `comparisons`.
            this_arms_comparison = self.comparisons[0]
            return this_arms_comparison.kept_rows  # This method is the function to return.
        return lambda rows: rows

    @property
    def described_axes(self) -> list[Axis]:
        """Return the name, kind and levels of each column in the table of baseline covariates.

        These are the covariates, the modifiers and the columns in `describe`. The blocks' column is
        included only if the user listed it as one of them.
        """
        names = dict.fromkeys([*self.request.covariates, *self.request.modifiers])
        names |= dict.fromkeys(self.request.describe)
        axes = self.schema.inputs | self.schema.described
        # If the models do not use the blocks' column, it is absent from `axes`. No other name is.
        return [axes.get(name) or cast(Axis, self.schema.blocks) for name in names]

    @property
    def plan(self) -> CurvePlan:
        """Gather the `by` columns' encodings and the settings needed to smooth the curve."""
        request = self.request
        schema = self.schema
        # With splitting="averaged", a curve is fitted in each fold, and the curves are averaged.
        separate_folds = self.folding.count if request.splitting == "averaged" else 0
        return CurvePlan(
            axes=schema.axes,
            columns=schema.by_columns,
            learns_basis=schema.learns_basis,
            settings=request.settings,
            has_automatic_basis=request.has_automatic_basis,
            display_orders=[
                self.display_orders[axis] for axis in schema.axes if axis in self.display_orders
            ],
            separate_folds=separate_folds,
            repeats=self.folding.repeats,
            weighted=request.weights is not None,
            rows=self.used_count,
            safeguards=request.safeguards,
        )


def prepare(data: Any, target: Any, request: Request, findings: Findings) -> Prepared:
    """Read and check the table, arrange its rows into units, and assign the units to folds.

    `target` is a second table that the answer is for, or None. Notes and warnings go to `findings`.
    """
    # The layout knows the table's shape, such as a panel's. It first adds to the request any design
    # that this shape implies.
    request = request.layout.settle(request)
    encoded = _read_and_encode(data, target, request, findings)
    encoded, strata = _with_strata(encoded, findings)

    # Turn the rows into units, as when a panel's rows become one for each person. This also adjusts
    # for any sites, and leaves out the sites and blocks that have only one arm.
    units = request.layout.arrange(encoded, findings)
    # Arranging the rows may have revised these three, as when it finds blocks.
    schema = units.encoded.schema
    table_summary = units.encoded.table_summary
    request = schema.request
    rows = units.site_adjusted.rows
    blocking = None
    if schema.blocks:
        # In a trial with blocks, the blocks decide the strata for the variance.
        rows, blocking = arrange_blocks(rows, request, len(schema.blocks.levels), findings)
        strata = blocking.strata

    # Assign the units to folds, and gather in memory the rows that the nuisances will learn from.
    folding = plan_folds(
        rows,
        schema,
        whole_clusters=units.site_adjusted.folds_keep_clusters_whole,
        sample_size=units.size,
        blocking=blocking,
        findings=findings,
    )
    # Each partition gets its entry of `offsets`, which says where its rows rank in the whole table.
    rows = rows.map(folding.assign, folding.offsets)
    # `subsample_limit` is the most rows that a model trains on, or None if no subsample was drawn.
    sample, subsample_limit = _training_sample(
        rows, request, folding.count, units.used_count, table_summary.target_row_count
    )
    sample_has_every_row = subsample_limit is None
    if sample_has_every_row and is_saturated(schema, table_summary, sample):
        # The nuisances are plain means of all the rows, by arm and by group of the `by` columns.
        # Redrawing the folds would change nothing.
        folding = replace(folding, repeats=1)
        rows = rows.map(_with_one_repeat)
        sample = replace(_with_one_repeat(sample), columns=replace(sample.columns, saturated=True))
    splits = splits_of(folding.repeats, folding.count, request.splitting)

    # Warn of duplicated rows, and check that every fold leaves enough rows to train on.
    warn_of_repeated_rows(sample.study_rows(), request.assignment_key, findings)
    check_training(sample, request, splits, folding.count)

    arm_values = {}
    if "a" in schema.codings:  # The treatment has arms.
        arm_values = values_as_in_data(schema.codings["a"].axis, data)
    return Prepared(
        request=request,
        table_summary=table_summary,
        lengths=units.lengths,
        schema=schema,
        rows=rows,
        folding=folding,
        splits=splits,
        sample=sample,
        train_rows=subsample_limit or 0,
        display_orders=_display_orders(schema, table_summary),
        index=units.index,
        strata=strata,
        used_count=units.used_count,
        one_armed_row_count=units.one_armed_row_count,
        arm_values=arm_values,
        comparisons=units.site_adjusted.comparisons,
        blocking=blocking,
    )


def _read_and_encode(data: Any, target: Any, request: Request, findings: Findings) -> Encoded:
    """Read the columns that the request names, check them, and encode them as numbers.

    `target` is a second table that the answer is for, or None. The user is warned if incomplete
    rows were dropped more often in one arm than in another, or more often at one value of the
    outcome than at another.
    """
    tables = request.layout.open(data, target, request, findings)
    index = data.index if isinstance(data, pd.DataFrame) else None
    encoded = Encoded.of(tables, request, index)
    warn_of_selection(encoded.schema, encoded.table_summary, findings)
    return encoded


def _with_strata(encoded: Encoded, findings: Findings) -> tuple[Encoded, Strata | None]:
    """Return the data and the sizes of the survey's strata, or None for the sizes if unused.

    The clusters are renumbered, so that clusters with the same label in different strata are
    distinct. Strata are not used if the study also has blocks of randomisation.
    """
    schema = encoded.schema
    if not schema.strata:
        return encoded, None
    if schema.blocks:
        findings.note("The blocks set the variance of the effect, so the strata were not used.")
        return encoded, None
    rows, strata = stratify(encoded.tables, encoded.rows, schema, findings)
    warn_if_strata_are_blocks(rows.map(Rows.study_rows), schema.request, findings)
    return replace(encoded, rows=rows), strata


def _training_sample(
    rows: Parts[Rows], request: Request, fold_count: int, row_count: int, target_row_count: int
) -> tuple[Rows, int | None]:
    """Gather the rows that the nuisances may learn from, subsampling them if there are too many.

    Return the sample, and the limit on the rows that one model is trained on. The limit is None if
    the sample has every row. A subsample includes the held-out fold, so with K folds it has about
    limit * K / (K - 1) rows.

    row_count: the number of `rows`.
    target_row_count: how many of the rows are from a target table. The study and the target table
        are subsampled separately, each to the same limit.
    """
    default_limit = row_count if rows.is_local else TUNING.dask_train_rows
    limit = request.train_rows or default_limit
    training_share = 1 - 1 / fold_count if fold_count > 1 else 1
    sample_size = limit / training_share
    draw = Draw.of(sample_size, row_count, target_row_count, request.seed + 1)
    if draw.takes_all:
        return Rows.join(rows.gather()), None
    return draw.gathered(rows), limit


def _with_one_repeat(rows: Rows) -> Rows:
    """Keep only the first draw of the folds."""
    return rows.with_values({FOLDS: rows[FOLDS][:, :1]})


def _display_orders(schema: Schema, table_summary: TableSummary) -> dict[Axis, list[int]]:
    """Return, for each categorical column, the position at which each of its levels is shown.

    The order is the one that the data declare, or else that of the numbers behind the labels. The
    result covers the covariates, the columns in `describe`, any blocks, and the `by` columns. A
    column with too many levels is skipped.
    """
    axes = [*schema.inputs.values(), *schema.described.values()]
    if schema.blocks:
        axes.append(schema.blocks)
    axes += schema.axes  # These are the `by` columns, as they are encoded for the curve.
    return {
        axis: display_order(axis, table_summary.summaries[axis.name])
        for axis in axes
        if 0 < len(axis.levels) <= TUNING.max_levels
    }


def for_member(prepared: Prepared, estimand: Estimand, position: int) -> Prepared:
    """Adapt the prepared table to one of the several fits that a single call asks for.

    A call may list several treated arms or quantiles, for example, and each is called a member.
    `estimand` is this member's estimand, and `position` is its place in the list. For a treated
    arm, the rows are recoded so that only that arm is compared with control. Any site or block that
    lacks one of those two arms is left out.
    """
    key = prepared.request.assignment_key  # the key of the treatment, or None if there is none
    # A tuple in `treated` lists several treated arms.
    if key is not None and isinstance(prepared.request.roles[key].treated, tuple):
        has_sites_or_blocks = bool(prepared.comparisons)
        if has_sites_or_blocks:
            # Record which sites or blocks this arm cannot use. No row is dropped yet.
            prepared = _with_one_comparison(prepared, position)
        recode = partial(_as_two_arms, key, position)
        # This function drops the rows of the sites or blocks that were just recorded, if any.
        drop_unusable_sites = prepared.rows_of_comparison
        rows = prepared.rows.map(recode).map(drop_unusable_sites)
        # The training sample keeps those sites, because all the arms share their models.
        prepared = replace(prepared, rows=rows, sample=recode(prepared.sample))
    return replace(prepared, request=replace(prepared.request, estimand=estimand))


def with_layout_applied(prepared: Prepared) -> Prepared:
    """Put the rows in the form that one fit needs, when a call makes several from the same table.

    For example, a study with visits may be fitted at several horizons. This function then picks out
    the outcome at this fit's horizon. An ordinary table is left as it is.
    """
    adapt = partial(prepared.request.layout.rows_for, prepared.request)
    return replace(prepared, rows=prepared.rows.map(adapt), sample=adapt(prepared.sample))


def _with_one_comparison(prepared: Prepared, position: int) -> Prepared:
    """Narrow a table prepared for several treated arms to one arm's comparison with control.

    `position` is that arm's place among the treated arms. A site or block must be left out if it
    has no rows of that arm, or if it has no controls.

    This function records which sites or blocks are left out, and updates the counts of rows. It
    drops no rows. The caller drops them with `rows_of_comparison`.
    """
    comparison = prepared.comparisons[position]
    # `rows_in_table` and `comparison.all_rows` were counted before any site or block was left out.
    rows_in_table = prepared.table_summary.used_count
    rows_for_this_arm = comparison.all_rows - comparison.rows_left_out
    rows_for_any_arm = prepared.used_count  # At least one treated arm uses each of these rows.
    drops_rows_that_other_arms_use = rows_for_this_arm < rows_for_any_arm
    rows_in_sites_lacking_an_arm = rows_in_table - rows_for_this_arm
    return replace(
        prepared,
        comparisons=[comparison],
        narrowed=drops_rows_that_other_arms_use,
        used_count=rows_for_this_arm,
        one_armed_row_count=rows_in_sites_lacking_an_arm,
    )


def _as_two_arms(key: str, position: int, rows: Rows) -> Rows:
    """Recode the treatment so that only one of several treated arms is compared with control.

    Each row becomes CONTROL, TREATED or, in any other arm, NOT_COMPARED. The original codes, 0 for
    control and 1, 2 and so on for the treated arms, are kept under the key EVERY_ARM.

    key: the key of the treatment's role.
    position: the chosen arm's place among the treated arms, counting from 0.
    """
    every_arm = rows[key]
    # A role has a tuple of labels for each of its columns, and the treatment has one column.
    (arm_labels,) = rows.role_labels[key].labels
    control_label, *other_labels = arm_labels
    treated_label = other_labels.pop(position)
    reordered = (control_label, treated_label, *other_labels)
    role_labels = {**rows.role_labels, key: replace(rows.role_labels[key], labels=(reordered,))}
    arm = np.select([every_arm == 0, every_arm == position + 1], [CONTROL, TREATED], NOT_COMPARED)
    return replace(rows, role_labels=role_labels).with_values({key: arm, EVERY_ARM: every_arm})


def with_nuisances(prepared: Prepared) -> Prepared:
    """Set up each nuisance before cross-fitting, and attach to the rows what the folds will need.

    Each nuisance looks at `prepared.sample`, which has rows of every fold. It checks that the data
    suit it, and makes any choices that must be the same in every fold, such as a grid of doses. It
    may also add columns to the rows, such as a flag for being censored.
    """
    request = prepared.request
    declared = dict(request.nuisances)
    if prepared.blocking and request.propensity:
        # In a trial with blocks, the propensity is set to match each block's share treated.
        name, propensity = request.propensity
        declared[name] = with_block_chances(name, propensity, prepared.rows, prepared.blocking)
    nuisances = {
        name: nuisance.prepare(name, rows_for(nuisance, prepared.sample))
        for name, nuisance in declared.items()
    }
    fixed_choices = dict(prepared.sample.fixed_choices)
    fixed_choices |= {name: nuisance.traits.fixed_choice for name, nuisance in nuisances.items()}
    # This maps each distinct outcome, as text, to its number. It is None if there are very many.
    number_by_label = prepared.table_summary.summaries[request.estimand.outcome].values
    outcome_is_binary = number_by_label is not None and set(number_by_label.values()) <= {0, 1}

    def with_choices_and_columns(part: Rows) -> Rows:
        """Attach the choices that all folds share, and the columns that the nuisances add."""
        extra_columns = {}
        for nuisance in nuisances.values():
            extra_columns.update(nuisance.extra_columns(part))
        part = replace(part, fixed_choices=fixed_choices).with_values(extra_columns)
        # With a 0/1 outcome, flag the 1s as events, so that the results can count them in each arm.
        if outcome_is_binary and "y" in part.values and EVENT not in part.values:
            return part.with_values({EVENT: part["y"] == 1})
        return part

    return replace(
        prepared,
        rows=prepared.rows.map(with_choices_and_columns),
        sample=with_choices_and_columns(prepared.sample),
        nuisances=nuisances,
    )
