"""Warn of target rows that are unlike any row of the study.

A covariate's value is unseen if the study never has that level, never has it missing, or has no
number near it.

The target is the table of the population that the answer is for.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import TARGET, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.text import format_value
from fwlearn.errors import DataError
from fwlearn.intake.schema import Schema
from fwlearn.intake.tuning import TUNING
from fwlearn.nuisances.tuning import TUNING as NUISANCES_TUNING
from fwlearn.tables.axis import Axis
from fwlearn.tables.spelling import quote_some


@dataclass(frozen=True)
class _UnseenRows:
    """This record describes the target's rows that have a covariate value unlike any in the study.

    count: how many such rows there are.
    share: their share of the target's weight.
    share_averaged_over: like `share`, but an unseen value of a `by` column does not count, unless
        the basis is learned. If this share is large, all the curve's intervals are made infinite.
    examples: for each covariate, some of its unseen values.
    """

    count: float
    share: float
    share_averaged_over: float
    examples: list[Array]


def report_unseen(rows: Parts[Rows], schema: Schema, findings: Findings) -> None:
    """Note that the answer is for the target, and warn of target rows unlike any in the study.

    Such a row has an unseen value of some covariate. A value is unseen if the study never has that
    level, never has it missing, or has no number near it.

    If too much of the target has unseen values, a flag in `findings` makes the average's interval
    infinite. If too much has unseen values of covariates that the curve averages over, another
    flag makes the curve's intervals infinite.
    """
    request = schema.request

    def count_tables(part: Rows) -> tuple[int, Array, int]:
        return part[TARGET].sum(), part.weight @ part[TARGET], np.sum(~part[TARGET])

    target_rows, target_weight, study_rows = rows.total(count_tables)
    if not target_rows:
        raise DataError("None of the target's rows can be used.")
    rows_in_words = "one row" if target_rows == 1 else f"{target_rows:,} rows"
    note = f"The answer is for the target's {rows_in_words}."
    if request.groupings or request.drop_incomplete:
        note += " Clusters, strata and dropped rows are counted over both tables."
    findings.note(note)

    axes = [schema.inputs[name] for name in request.inputs]
    study_values = _study_values(rows, axes)
    unseen = _find_unseen(rows, schema, axes, study_values, target_weight, study_rows)
    if not unseen.count:
        return
    descriptions = [
        _describe_unseen(axis, in_study, examples)
        for axis, in_study, examples in zip(axes, study_values, unseen.examples, strict=True)
        if len(examples)
    ]
    consequence = _withhold_if_unseen(unseen, findings)
    findings.warn(
        Code.NO_INFORMATION,
        f"No information for {unseen.count:,.0f} of the target's {target_rows:,} rows "
        f"({unseen.share:.1%}), which are unlike any in the study: {'; '.join(descriptions)}. "
        f"{consequence} Restrict the target, merge levels, or leave that column out.",
    )


def _study_values(rows: Parts[Rows], axes: list[Axis]) -> list[Array]:
    """List the values that the study has of each covariate: its levels, or the ends of its range.

    Each list is sorted. A numeric covariate's list may also hold a few values from inside its
    range, which do not matter. A list ends with NaN if the covariate is ever missing in the study.
    """

    def values_in_partition(part: Rows) -> list[Array]:
        values = []
        for axis, column in zip(axes, part.study_rows().x.T, strict=True):
            distinct = np.unique(column)
            # NaN sorts last, so the greatest number is one of the last two.
            values.append(distinct if axis.levels else np.r_[distinct[:1], distinct[-2:]])
        return values

    by_covariate = zip(*rows.map(values_in_partition).gather(), strict=True)
    return [np.unique(np.concatenate(by_partition)) for by_partition in by_covariate]


def _find_unseen(
    rows: Parts[Rows],
    schema: Schema,
    axes: list[Axis],
    study_values: list[Array],
    target_weight: float,
    study_rows: int,
) -> _UnseenRows:
    """Count the target's rows that have a covariate value unlike any in the study.

    A covariate's value is unseen if the study never has that level, never has it missing, or has no
    number near it. A numeric covariate is ignored if its unseen values are few enough to be chance.

    axes: the description of each covariate.
    study_values: each covariate's levels or range in the study.
    target_weight: the total weight of the target's rows.
    study_rows: the number of rows in the study.
    """
    is_counted = _covariates_to_count(rows, axes, study_values, target_weight, study_rows)
    # These are the positions of the covariates that the curve averages over: usually all but `by`.
    averaged_over = _averaged_over(schema, axes)

    def tally_partition(part: Rows) -> tuple[list[Any], list[Array]]:
        """Return the count and the weights of the rows with unseen values, and example values."""
        columns = part.x[part[TARGET]].T
        weight = part.weight[part[TARGET]]
        # This has the shape (covariates, target rows).
        masks = _unseen_mask(axes, study_values, part) & is_counted[:, None]
        has_unseen = masks.any(axis=0)
        has_unseen_averaged_over = masks[averaged_over].any(axis=0)
        totals = [np.sum(has_unseen), weight @ has_unseen, weight @ has_unseen_averaged_over]
        examples = [
            np.unique(column[mask])[: TUNING.gathered_unseen_values]
            for column, mask in zip(columns, masks, strict=True)
        ]
        return totals, examples

    totals, examples = zip(*rows.map(tally_partition).gather(), strict=True)
    count, weight, weight_averaged_over = np.sum(totals, axis=0)
    return _UnseenRows(
        count=count,
        share=weight / target_weight,
        share_averaged_over=weight_averaged_over / target_weight,
        examples=[
            np.unique(np.concatenate(by_partition)) for by_partition in zip(*examples, strict=True)
        ],
    )


def _averaged_over(schema: Schema, axes: list[Axis]) -> Array:
    """Return the positions, among `axes`, of the covariates that the curve averages over.

    Usually these are the covariates that are not `by` columns. With a learned basis, they are all
    the covariates, because one point of that curve pools rows with different `by` values.
    """
    if schema.learns_basis:
        return np.arange(len(axes))
    return np.flatnonzero([axis.name not in schema.request.by for axis in axes])


def _covariates_to_count(
    rows: Parts[Rows],
    axes: list[Axis],
    study_values: list[Array],
    target_weight: float,
    study_rows: int,
) -> Array:
    """Mark the covariates whose unseen values in the target are to be reported.

    A categorical covariate is always marked. But even a target from the study's own population has
    a few numbers beyond the study's range. So a numeric covariate is marked only if a larger share
    of the target has unseen values than chance explains.

    study_values: each covariate's levels or range in the study.
    target_weight: the total weight of the target's rows.
    study_rows: the number of rows in the study.
    """

    def weigh_unseen(part: Rows) -> Array:
        return _unseen_mask(axes, study_values, part) @ part.weight[part[TARGET]]

    unseen_share = rows.total(weigh_unseen) / target_weight
    # By chance, the share of a population beyond a sample's range is of the order 1 / sample size.
    is_beyond_chance = unseen_share > TUNING.chance_rows_beyond / study_rows
    is_categorical = np.array([bool(axis.levels) for axis in axes], bool)
    return is_beyond_chance | is_categorical


def _unseen_mask(axes: list[Axis], study_values: list[Array], part: Rows) -> Array:
    """Mark the target's covariate values that are unlike any in the study, in one partition.

    The result has the shape (covariates, target rows). Any rows of the study in `part` are skipped.
    `study_values` holds each covariate's levels or range in the study.
    """
    is_target = part[TARGET]
    columns = part.x[is_target].T
    masks = list(map(_is_unseen, axes, study_values, columns))
    return np.reshape(masks, columns.shape).astype(bool)  # The shape holds with no covariates too.


def _is_unseen(axis: Axis, in_study: Array, values: Array) -> Array:
    """Mark the target's `values` of one covariate that are unlike any in the study.

    Such a value is a new level, a number well beyond the study's range, or a missing value where
    the study has none.

    `in_study` holds the study's levels in order or, for a numeric covariate, sorted values that
    include its least and greatest. It ends with NaN if the covariate is ever missing there.
    """
    study_has_missing = np.isnan(in_study).any()
    numbers = in_study[~np.isnan(in_study)]
    if axis.levels or not len(numbers):
        is_seen = np.isin(values, numbers)
    else:
        distance = np.abs(values - np.clip(values, numbers[0], numbers[-1]))
        is_seen = distance <= TUNING.beyond_range_share * np.ptp(numbers)
    return np.where(np.isnan(values), not study_has_missing, ~is_seen)


def _withhold_if_unseen(unseen: _UnseenRows, findings: Findings) -> str:
    """Make the average's interval infinite, if too much of the target has unseen values.

    An unseen value is a covariate value unlike any in the study. The curve's intervals are made
    infinite too, if too much of the target has unseen values of covariates that the curve averages
    over. Those are usually the covariates other than the `by` columns.

    Return a sentence for the user's warning. It says either that the average cannot be estimated,
    or that the average relies on the models' extrapolation to the rows with unseen values.
    """
    # The same limit is used for the share of rows with poor overlap between the arms.
    tolerated_share = NUISANCES_TUNING.doubtful_clipped_share
    if not unseen.share > tolerated_share:
        return "They are so few that the average counts them by the models' guess."
    if Safeguard.UNSUPPORTED not in findings.safeguards:
        # The user turned off the safeguard that makes intervals infinite.
        return "The average counts them by the models' guess."
    findings.no_average = True  # This makes the average's interval infinite.
    if unseen.share_averaged_over > tolerated_share:
        # Recording this reason makes all the curve's intervals infinite.
        findings.unidentified = "the study lacks some of the target's kinds of row"
    return "So there is no information on the average either."


def _describe_unseen(axis: Axis, in_study: Array, unseen_values: Array) -> str:
    """Return a phrase for one covariate's unseen values, such as "age well outside 18 to 65".

    in_study: some of the study's values, sorted, which include the least and the greatest.
    unseen_values: some of the target's values that are unlike the study's.

    In both arrays, a level is given by its position in `axis.levels`, and a missing value by NaN.
    """
    phrases = []
    if np.isnan(unseen_values).any():
        phrases.append("missing")
    numbers = unseen_values[~np.isnan(unseen_values)]
    study_numbers = in_study[~np.isnan(in_study)]
    if len(numbers) and axis.levels:
        levels = [axis.levels[int(code)] for code in numbers]
        phrases.append(f"= {quote_some(levels, TUNING.named_unseen_levels)}")
    elif len(numbers) and len(study_numbers):
        low, high = axis.display(study_numbers[[0, -1]])
        phrases.append(f"well outside {format_value(low)} to {format_value(high)}")
    elif not phrases:
        # The target has numbers, but the covariate is always missing in the study.
        phrases.append("known")
    return f"{axis.name} {' or '.join(phrases)}"
