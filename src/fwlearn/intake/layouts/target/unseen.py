"""Warn of target rows that are unlike any row of the study.

A covariate's value is unseen if the study never has that level, never has it missing, or has no
number near it.

The target is the table of the population that the answer is for.
"""

from dataclasses import dataclass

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
    share_within_curve: the same share, but counting only unseen values of covariates that are not
        `by` columns. An unseen `by` value spoils only its own part of the curve. These rows,
        though, are averaged together with other rows at the same point, and so spoil the curve for
        those too. With a learned basis, every covariate counts.
    examples: for each covariate, some of its unseen values.
    """

    count: float
    share: float
    share_within_curve: float
    examples: list[Array]


def report_unseen(rows: Parts[Rows], schema: Schema, findings: Findings) -> None:
    """Note that the answer is for the target, and warn of any target rows with an unseen value.

    A covariate's value is unseen if the study never has that level, never has it missing, or has no
    number near it.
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
        f"({unseen.share:.1%}), whose like the study never saw: {'; '.join(descriptions)}. "
        f"{consequence} Restrict the target, merge levels, or leave that column out.",
    )


def _study_values(rows: Parts[Rows], axes: list[Axis]) -> list[Array]:
    """List the values that the study has of each covariate: its levels, or the ends of its range.

    A numeric covariate's list is sorted, and includes its least and greatest values. Any list ends
    with NaN if the study ever has it missing.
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
    number near it. `axes` describes each covariate, and `study_values` holds its levels or range in
    the study.

    Even a target from the study's own population has a few values beyond the study's range. So a
    numeric covariate is ignored unless more of the target has unseen values than chance explains.
    """

    def unseen_mask(part: Rows) -> Array:
        """Return a mask of the unseen values, with the shape (covariates, target rows)."""
        columns = part.x[part[TARGET]].T
        masks = list(map(_is_unseen, axes, study_values, columns))
        return np.reshape(masks, columns.shape).astype(bool)

    unseen_weight = rows.total(lambda part: unseen_mask(part) @ part.weight[part[TARGET]])
    beyond_chance = unseen_weight / target_weight > TUNING.chance_rows_beyond / study_rows
    is_categorical = np.array([bool(axis.levels) for axis in axes], bool)
    is_counted = beyond_chance | is_categorical
    # These are the covariates that the curve averages over. An unseen value of one spoils the curve
    # for other rows too, whereas an unseen `by` value spoils only its own point.
    averaged_over = np.flatnonzero(
        [schema.learns_basis or axis.name not in schema.request.by for axis in axes]
    )

    def tally_partition(part: Rows) -> tuple[list[Array], list[Array]]:
        """Return the count and the two weights of the unseen rows, and examples of the values."""
        columns = part.x[part[TARGET]].T
        weight = part.weight[part[TARGET]]
        masks = unseen_mask(part) & is_counted[:, None]
        has_unseen = masks.any(axis=0)
        has_unseen_averaged = masks[averaged_over].any(axis=0)
        totals = [np.sum(has_unseen), weight @ has_unseen, weight @ has_unseen_averaged]
        examples = [
            np.unique(column[mask])[: TUNING.gathered_unseen_values]
            for column, mask in zip(columns, masks, strict=True)
        ]
        return totals, examples

    totals, examples = zip(*rows.map(tally_partition).gather(), strict=True)
    count, weight, weight_within_curve = np.sum(totals, axis=0)
    return _UnseenRows(
        count=count,
        share=weight / target_weight,
        share_within_curve=weight_within_curve / target_weight,
        examples=[
            np.unique(np.concatenate(by_partition)) for by_partition in zip(*examples, strict=True)
        ],
    )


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
    """Withhold the average, and perhaps the curve, if too much of the target has unseen values.

    A covariate's value is unseen if the study never has that level, never has it missing, or has no
    number near it. Return the sentence that tells the user what became of the average.
    """
    if not unseen.share > NUISANCES_TUNING.doubtful_clipped_share:
        return "They are so few that the average counts them by the models' guess."
    if Safeguard.UNSUPPORTED not in findings.safeguards:
        return "The average counts them by the models' guess."
    findings.no_average = True
    if unseen.share_within_curve > NUISANCES_TUNING.doubtful_clipped_share:
        findings.unidentified = "the study lacks some of the target's kinds of row"
    return "So the average has none either."


def _describe_unseen(axis: Axis, in_study: Array, values: Array) -> str:
    """Return a phrase for one covariate's unseen values, such as "age well outside 18 to 65"."""
    phrases = []
    if np.isnan(values).any():
        phrases.append("missing")
    numbers = values[~np.isnan(values)]
    study_numbers = in_study[~np.isnan(in_study)]
    if len(numbers) and axis.levels:
        levels = [axis.levels[int(code)] for code in numbers]
        phrases.append(f"= {quote_some(levels, TUNING.named_unseen_levels)}")
    elif len(numbers) and len(study_numbers):
        low, high = axis.display(study_numbers[[0, -1]])
        phrases.append(f"well outside {format_value(low)} to {format_value(high)}")
    # With no phrase, the covariate is known in the target and always missing in the study.
    return f"{axis.name} {' or '.join(phrases or ['known'])}"
