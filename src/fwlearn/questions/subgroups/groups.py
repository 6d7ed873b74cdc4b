"""Estimate the answer in subgroups, taking one covariate at a time, from a fit's scores.

The answer is whatever the fit estimates, such as a treatment effect. No nuisance is refitted.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.columns import Columns, as_names
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.core.scored_chunk import ScoredChunk, ScoredPiece
from fwlearn.core.threads import single_threaded
from fwlearn.engine.scored import InputTable, Scored
from fwlearn.engine.scores.counts import count_in_groups
from fwlearn.engine.stages.curve import fit_direct_curve
from fwlearn.engine.support.groups import count_units
from fwlearn.engine.support.weighted_scores import weight_scores
from fwlearn.errors import DataError
from fwlearn.inference.estimates import Estimates
from fwlearn.inference.shape_tests import run_tests
from fwlearn.intake.grouping import Grouping
from fwlearn.intake.prepare import CurvePlan
from fwlearn.intake.tuning import TUNING as INTAKE_TUNING
from fwlearn.questions.curve.tables import table_at
from fwlearn.questions.subgroups.log_ratios import group_codes, log_ratio_scores
from fwlearn.series.regressor import FWRegressor, settings_of
from fwlearn.store.records import Result
from fwlearn.tables.axis import Axis
from fwlearn.tables.read import parse_dates
from fwlearn.tables.spelling import quote_some

MISSING = "(missing)"


@dataclass(frozen=True)
class Subgrouping:
    """A subgrouping holds the answer in each group of one column.

    column: the column's name.
    levels: each group's label.
    rows: how many of the study's rows each group has.
    counts (groups, arms, 2): for each group and arm, the number of rows with an outcome and the
        number of events. The treated arm comes first.
    estimates: the answer in each group.
    p_interaction: the p-value of the test that the answer is the same in all groups. It is NaN if
        fewer than two groups can be compared.
    """

    column: str
    levels: list[str]
    rows: Array
    counts: Array
    estimates: Estimates
    p_interaction: float


def fit_subgroups(result: Result, scored: Scored, columns: Any) -> list[Subgrouping]:
    """Estimate the answer in the subgroups of each named column in turn.

    If none is named, every covariate that does not have too many levels is used.
    `columns` may also map each name to its cut points, or to None for the default groups.
    """
    asked_cuts = {}
    if isinstance(columns, Mapping):
        asked_cuts = {str(name): cuts for name, cuts in columns.items()}
    axes = _chosen_axes(scored.table, as_names(columns))
    cuts = {name: _checked_cuts(axis, asked_cuts.get(name)) for name, axis in axes}
    pieces = scored.pieces.cached()
    with single_threaded():
        return [_fit_column(result, scored, pieces, axis, cuts[name]) for name, axis in axes]


def _checked_cuts(axis: Axis, cuts: Any) -> Array | None:
    """Check the user's cut points for one column, and return them in order. None stays None."""
    if cuts is None:
        return None
    if axis.levels:
        raise DataError(f"{axis.name!r} has levels, so it cannot be cut. Give it None as its cuts.")
    try:
        points = parse_dates(np.atleast_1d(cuts)) if axis.kind == "date" else np.array(cuts, float)
    except (TypeError, ValueError):
        points = np.array(np.nan)
    if points.ndim > 1 or not points.size or not np.isfinite(points).all():
        raise DataError(f"The cut points of {axis.name!r} must list some {axis.kind}s: {cuts!r}.")
    return np.unique(points)


def _chosen_axes(table: InputTable, columns: tuple[str, ...]) -> list[tuple[str, Axis]]:
    """Look up the name and description of each column that is to define subgroups.

    A column that the fit did not keep, or that has too many levels, is refused.
    """
    # In a blocked trial, the column of blocks may define subgroups too.
    blocks = {table.blocks.name: table.blocks} if table.blocks else {}
    axes = blocks | table.covariates
    for name in columns:
        if name not in axes:
            raise DataError(
                f"{name!r} is not among the fit's columns, so its groups are not known. Refit with "
                f"describe=[{name!r}], which changes no model, or choose from: "
                f"{quote_some(list(axes)) or 'none'}."
            )
        if len(axes[name].levels) > INTAKE_TUNING.max_groups:
            raise DataError(f"{name!r} has over {INTAKE_TUNING.max_groups} levels. Merge some.")
    names = columns or [
        name for name in table.covariates if len(axes[name].levels) <= INTAKE_TUNING.many_levels
    ]
    if not names:
        raise DataError(
            f"Subgroups come from the covariates, and none has {INTAKE_TUNING.many_levels} levels "
            "or fewer. Name the columns, or refit with them in describe=."
        )
    return [(name, axes[name]) for name in names]


def _fit_column(
    result: Result, scored: Scored, pieces: Parts[ScoredPiece], axis: Axis, cuts: Array | None
) -> Subgrouping:
    """Count the rows and estimate the answer in each group of one column.

    The rows that lack a value form a last group. A group with no rows is not shown.
    """
    name = axis.name
    if cuts is None:
        grouping = _grouping_of(scored.table, pieces, name, axis)
    else:
        grouping = Grouping.at_cuts(axis, cuts)
    labels = [*grouping.labels, MISSING]
    group_count = len(labels)
    arm_role = scored.table.arm

    def group_of(rows: Rows) -> Array:
        return grouping(rows.covariate(name))

    def count_outcomes(piece: ScoredPiece) -> Array:
        return count_in_groups(piece.rows, arm_role, group_of(piece.rows), group_count)

    def with_group_as_x(piece: ScoredPiece) -> ScoredChunk:
        return replace(piece.chunk, x=group_of(piece.rows)[:, None].astype(float), has_by=None)

    def count_rows_and_units(chunk: ScoredChunk) -> list[Array]:
        group = group_codes(chunk)
        return [np.bincount(group, minlength=group_count), count_units(chunk, group, group_count)]

    def count_study_rows(piece: ScoredPiece) -> Array:
        # A target's rows are in no arm, and are not among those that were studied.
        return np.bincount(group_of(piece.rows.study_rows()), minlength=group_count)

    outcome_counts = pieces.total(count_outcomes)
    parts = pieces.map(with_group_as_x)
    if scored.table.sample.clustered:
        parts = parts.regrouped_by_cluster()
    parts = parts.cached()
    row_counts, unit_counts = parts.total(count_rows_and_units)
    study_row_counts = pieces.total(count_study_rows)

    # A variance takes at least two independent units.
    informed = unit_counts > 1
    if result.wording.ratio:
        parts, informed = log_ratio_scores(parts, informed)
    shown = np.flatnonzero(row_counts)
    group_axis = Axis(name, "category", tuple(labels))
    estimates, p_interaction = _fit_groups(result, scored, group_axis, parts, informed, shown)
    return Subgrouping(
        column=name,
        levels=[labels[k] for k in shown],
        rows=study_row_counts[shown],
        counts=outcome_counts[shown],
        estimates=estimates,
        p_interaction=p_interaction,
    )


def _grouping_of(table: InputTable, pieces: Parts[ScoredPiece], name: str, axis: Axis) -> Grouping:
    """Decide how a column divides the rows: by its levels, its few values, or its tertiles."""

    def some_distinct_values(piece: ScoredPiece) -> Array:
        # Keep one value beyond the limit `few_values`, which is enough to show that it is exceeded.
        return np.unique(piece.rows.covariate(name))[: INTAKE_TUNING.few_values + 1]

    distinct = np.unique(np.concatenate(pieces.map(some_distinct_values).gather()))
    order = table.orders.get(axis, [])
    return Grouping.of(axis, order, table.sample.covariate(name), distinct[~np.isnan(distinct)])


def _fit_groups(
    result: Result,
    scored: Scored,
    axis: Axis,
    parts: Parts[ScoredChunk],
    informed: Array,
    shown: Array,
) -> tuple[Estimates, float]:
    """Estimate the answer in each group, as a fit with the group in `by` would.

    Return the estimates, and the p-value of the test of interaction.

    axis: describes the groups as the levels of one categorical column. Its last level is the group
        of rows whose value is missing.
    parts: the scored rows, with each one's group as its x.
    informed: whether each group has enough information to be fitted.
    shown: the positions of the groups whose estimates are wanted.
    """
    if not informed.any():
        unknown = replace(result.average, estimate=np.nan, std_error=np.inf).as_estimates(
            len(shown)
        )
        return unknown, np.nan
    parts = parts.map(lambda chunk: chunk.take(informed[group_codes(chunk)])).cached()
    plan = _plan_for_groups(scored.plan, axis, result.study.seed)
    findings = _inherited_findings(scored)
    first_row = parts.from_first_piece(lambda chunk: chunk.take(slice(1)))
    # Find which groups the data inform, and which rows can be used to test the interaction.
    weighted_scores = weight_scores(parts, first_row, plan, findings)

    # Being missing is no level of the column, so that group is left out of the test.
    missing_group = len(axis.levels) - 1
    if weighted_scores.test_rows is not None and informed[missing_group]:
        tested = weighted_scores.test_rows.map(
            lambda chunk: chunk.take(group_codes(chunk) != missing_group)
        )
        weighted_scores = replace(weighted_scores, test_rows=tested if tested.total(len) else None)
    fitted = fit_direct_curve(weighted_scores, None, plan, result.average, findings)

    bounds = Bounds() if result.wording.ratio else result.average.bounds
    # Make a result whose only `by` column is the group, so that the curve's table can be used.
    by_group = replace(
        result,
        axes=(axis,),
        learned_basis=None,
        curve=fitted.smoothed.curve,
        repeat_smooths=fitted.smoothed.repeat_smooths,
        unsupported=weighted_scores.unsupported,
        average=replace(result.average, bounds=bounds),
    )
    estimates = table_at(by_group, shown[:, None].astype(float)).estimates
    known = informed[shown] & np.isfinite(estimates.std_error)
    estimates = replace(estimates, estimate=np.where(known, estimates.estimate, np.nan))
    # There is no interaction if the "curve" over the groups is constant.
    test = run_tests(fitted.test_rows).get("constant") if fitted.test_rows else None
    p_interaction = test.p_value if test else np.nan
    return estimates.unbounded_except(known), p_interaction


def _plan_for_groups(plan: CurvePlan, axis: Axis, seed: int) -> CurvePlan:
    """Adapt a fit's smoothing settings to estimate one mean for each level of `axis`."""
    return replace(
        plan,
        learns_basis=False,
        has_automatic_basis=True,
        separate_folds=0,
        settings=settings_of(FWRegressor(random_state=seed)),
        axes=(axis,),
        columns=Columns((axis.levels,), (axis.name,)),
        display_orders=[list(range(len(axis.levels)))],
    )


def _inherited_findings(scored: Scored) -> Findings:
    """Start the subgroups' record of warnings and diagnostics from that of the overall fit.

    If the data cannot identify the overall average, the subgroups are marked as unidentified too.
    """
    findings = scored.inherited_findings.for_further_estimate()
    if findings.no_average and not findings.unidentified:
        # A group is an average too, and may hold the rows that the study cannot speak for.
        findings.unidentified = "the overall average has no information"
    return findings
