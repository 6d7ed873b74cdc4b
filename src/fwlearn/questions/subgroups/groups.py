"""Estimate the answer in subgroups, taking one covariate at a time, from a fit's scores.

The answer is whatever the fit estimates, such as a treatment effect. No nuisance is refitted.
"""

from collections.abc import Callable, Mapping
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
from fwlearn.engine.stages.curve import FittedCurve, fit_direct_curve
from fwlearn.engine.support.groups import count_units
from fwlearn.engine.support.weighted_scores import WeightedScores, weight_scores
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
    """Look up the name and coding (`Axis`) of each column that is to define subgroups.

    `columns` holds the names that the user gave. A named column is refused if the fit did not keep
    it, or if it has too many levels.

    If `columns` is empty, every numeric covariate is used, and every other one with few levels.
    """
    most_levels_if_named = INTAKE_TUNING.max_groups
    most_levels_by_default = INTAKE_TUNING.many_levels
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
        if len(axes[name].levels) > most_levels_if_named:
            raise DataError(f"{name!r} has over {most_levels_if_named} levels. Merge some.")
    # A numeric covariate has no levels, so it always passes this test.
    names = columns or [
        name for name in table.covariates if len(axes[name].levels) <= most_levels_by_default
    ]
    if not names:
        raise DataError(
            f"Subgroups come from the covariates, and none has {most_levels_by_default} levels "
            "or fewer. Name the columns, or refit with them in describe=."
        )
    return [(name, axes[name]) for name in names]


def _fit_column(
    result: Result, scored: Scored, pieces: Parts[ScoredPiece], axis: Axis, cuts: Array | None
) -> Subgrouping:
    """Count the rows and estimate the answer in each group of one column.

    The rows that lack a value form a last group. A group with no rows is not shown.

    scored: supplies the fit's settings and the description of its input table.
    pieces: the fit's input rows with their scores. This is `scored.pieces`, cached.
    axis: the column's name and coding.
    cuts: the user's cut points, or None for the default groups.
    """
    name = axis.name
    if cuts is None:
        grouping = _grouping_of(scored.table, pieces, axis)
    else:
        grouping = Grouping.at_cuts(axis, cuts)
    labels = [*grouping.labels, MISSING]
    group_count = len(labels)

    def group_of(rows: Rows) -> Array:
        return grouping(rows.covariate(name))

    # `study_row_counts` omits the rows of any target table, whereas `row_counts` includes them.
    outcome_counts, study_row_counts = _counts_to_show(
        pieces, scored.table.arm_key, group_of, group_count
    )
    # Put each row's group number in place of its `by` columns.
    chunks = _with_group_as_x(pieces, group_of, scored.table.sample.clustered)
    row_counts, unit_counts = _count_rows_and_units(chunks, group_count)

    # A variance takes at least two independent units.
    is_estimable = unit_counts > 1
    if result.wording.ratio:
        # A group's answer is the log ratio of its arms' means. Make scores that average to that.
        chunks, is_estimable = log_ratio_scores(chunks, is_estimable)
    shown = np.flatnonzero(row_counts)
    group_axis = Axis(name, "category", tuple(labels))
    estimates, p_interaction = _fit_groups(result, scored, group_axis, chunks, is_estimable, shown)
    return Subgrouping(
        column=name,
        levels=[labels[k] for k in shown],
        rows=study_row_counts[shown],
        counts=outcome_counts[shown],
        estimates=estimates,
        p_interaction=p_interaction,
    )


def _counts_to_show(
    pieces: Parts[ScoredPiece],
    arm_role: str | None,
    group_of: Callable[[Rows], Array],
    group_count: int,
) -> tuple[Array, Array]:
    """Count each subgroup's outcomes and rows, for the table and the forest plot.

    `arm_role` says which column holds the rows' arms, and `group_of` gives each row's group number.

    Return two arrays. The first (groups, arms, 2) holds two counts for each group and arm: the rows
    whose outcome is observed, and the events. The second (groups,) holds each group's size, not
    counting the rows of any target table.
    """

    def count_outcomes(piece: ScoredPiece) -> Array:
        return count_in_groups(piece.rows, arm_role, group_of(piece.rows), group_count)

    def count_study_rows(piece: ScoredPiece) -> Array:
        # A target table's rows are not among those that were studied.
        return np.bincount(group_of(piece.rows.study_rows()), minlength=group_count)

    return pieces.total(count_outcomes), pieces.total(count_study_rows)


def _with_group_as_x(
    pieces: Parts[ScoredPiece], group_of: Callable[[Rows], Array], is_clustered: bool
) -> Parts[ScoredChunk]:
    """Return the scored rows, with each row's subgroup number in place of its `by` columns, `x`."""

    def replace_x(piece: ScoredPiece) -> ScoredChunk:
        group = group_of(piece.rows)[:, None].astype(float)
        # Every row has a group, so the mask `has_by`, of the rows with a known x, is not needed.
        return replace(piece.chunk, x=group, has_by=None)

    chunks = pieces.map(replace_x)
    if is_clustered:
        # A variance needs all of a cluster's rows to be together in one partition.
        chunks = chunks.regrouped_by_cluster()
    # The rows will be read several times.
    return chunks.cached()


def _count_rows_and_units(chunks: Parts[ScoredChunk], group_count: int) -> list[Array]:
    """Count the rows in each subgroup, and the independent units in each."""

    def count(chunk: ScoredChunk) -> list[Array]:
        group = group_codes(chunk)
        return [np.bincount(group, minlength=group_count), count_units(chunk, group, group_count)]

    return chunks.total(count)


def _grouping_of(table: InputTable, pieces: Parts[ScoredPiece], axis: Axis) -> Grouping:
    """Decide how a column divides the rows: by its levels, its few values, or its tertiles."""
    name = axis.name

    def some_distinct_values(piece: ScoredPiece) -> Array:
        # Keep one value beyond the limit `few_values`, which is enough to show that it is exceeded.
        return np.unique(piece.rows.covariate(name))[: INTAKE_TUNING.few_values + 1]

    distinct = np.unique(np.concatenate(pieces.map(some_distinct_values).gather()))
    # This is the order in which the column's levels are shown. A column of numbers has none.
    display_order = table.orders.get(axis, [])
    return Grouping.of(
        axis,
        order=display_order,
        sample=table.sample.covariate(name),
        distinct=distinct[~np.isnan(distinct)],
    )


def _fit_groups(
    result: Result,
    scored: Scored,
    axis: Axis,
    chunks: Parts[ScoredChunk],
    is_estimable: Array,
    shown: Array,
) -> tuple[Estimates, float]:
    """Estimate the answer in each group, as a fit with the group in `by` would.

    Return the estimates, and the p-value of the test of interaction.

    axis: describes the groups as the levels of one categorical column. Its last level is the group
        of rows whose value is missing.
    chunks: the scored rows, with each one's group as its x.
    is_estimable: whether each group has enough units, and for a ratio enough events, to be fitted.
    shown: the positions of the groups whose estimates are wanted.
    """
    if not is_estimable.any():
        unknown = replace(result.average, estimate=np.nan, std_error=np.inf)
        return unknown.as_estimates(len(shown)), np.nan
    chunks = chunks.map(lambda chunk: chunk.take(is_estimable[group_codes(chunk)])).cached()

    # Fit a "curve" that has one mean for each group, by the same steps as an ordinary fit.
    plan = _plan_for_groups(scored.plan, axis, result.study.seed)
    # The overall fit's warnings and diagnostics carry over to the groups.
    findings = _inherited_findings(scored)
    # `weight_scores` models the scores' variance. It takes one row as an example of their form.
    example_row = chunks.from_first_piece(lambda chunk: chunk.take(slice(1)))
    weighted_scores = weight_scores(chunks, example_row, plan, findings)
    # Being missing is no level of the column, so that group is left out of the test.
    missing_group = len(axis.levels) - 1
    if is_estimable[missing_group]:
        weighted_scores = _with_group_untested(weighted_scores, missing_group)
    fitted = fit_direct_curve(
        weighted_scores, estimated_term=None, plan=plan, average=result.average, findings=findings
    )

    by_group = _result_by_group(result, axis, fitted, weighted_scores)
    estimates = table_at(by_group, shown[:, None].astype(float)).estimates
    # A group that was fitted can still have an infinite standard error, as when it lacks an arm.
    has_estimate = is_estimable[shown] & np.isfinite(estimates.std_error)
    # The groups with no estimate get NaN, and an infinite standard error.
    estimates = replace(estimates, estimate=np.where(has_estimate, estimates.estimate, np.nan))
    return estimates.unbounded_except(has_estimate), _interaction_p_value(fitted)


def _interaction_p_value(fitted: FittedCurve) -> float:
    """Test that the answer is the same in all subgroups, and return the p-value.

    `fitted` is a "curve" with one mean for each subgroup, so the test is that it is constant. The
    p-value is NaN if no test can be made.
    """
    # `test_rows` holds the scored rows that the test uses, or is None if there can be no test.
    if not fitted.test_rows:
        return np.nan
    test = run_tests(fitted.test_rows).get("constant")
    return test.p_value if test else np.nan


def _with_group_untested(weighted_scores: WeightedScores, group: int) -> WeightedScores:
    """Return a copy of `weighted_scores` in which the test of interaction omits one subgroup.

    The test uses the rows in the field `weighted_scores.test_rows`. If no rows are left, that field
    is None in the copy.
    """
    if weighted_scores.test_rows is None:
        return weighted_scores
    others = weighted_scores.test_rows.map(lambda chunk: chunk.take(group_codes(chunk) != group))
    row_count = others.total(len)
    return replace(weighted_scores, test_rows=others if row_count else None)


def _result_by_group(
    result: Result, axis: Axis, fitted: FittedCurve, weighted_scores: WeightedScores
) -> Result:
    """Copy a fit's result, with the subgroup as its only `by` column, so that it can be tabulated.

    axis: describes the subgroups as the levels of one categorical column.
    fitted: holds the subgroups' estimates.
    weighted_scores: the scored rows. Only its field `unsupported` is used, which lists the
        subgroups in which the data allow no estimate.
    """
    # `bounds` are the least and greatest values that the estimand can take, such as -1 and 1 for a
    # risk difference. A log ratio can be any number, so it gets an empty `Bounds()`.
    bounds = Bounds() if result.wording.ratio else result.average.bounds
    return replace(
        result,
        axes=(axis,),
        learned_basis=None,
        curve=fitted.smoothed.curve,
        repeat_smooths=fitted.smoothed.repeat_smooths,
        unsupported=weighted_scores.unsupported,
        average=replace(result.average, bounds=bounds),
    )


def _plan_for_groups(plan: CurvePlan, axis: Axis, seed: int) -> CurvePlan:
    """Adapt a fit's smoothing settings to estimate one mean for each level of `axis`."""
    return replace(
        plan,
        learns_basis=False,
        # For one categorical column, the automatic basis gives each level a separate mean.
        has_automatic_basis=True,
        # No fold gets a smoother to itself: one smoother serves them all.
        separate_folds=0,
        # The default settings replace any that the user chose for the original curve.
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
    # `no_average` is True if a target table has rows unlike any in the study, so that the average
    # over that table has no finite interval. A subgroup's average may cover those rows too.
    if findings.no_average and not findings.unidentified:
        # Giving this reason makes every interval infinite. An earlier reason is not overwritten.
        findings.unidentified = "the overall average has no information"
    return findings
