"""Read a study and a target table, and give them the same columns so that they can be stacked.

The design columns are those of the weights, the clusters and the strata.
"""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.arrays import looked_up
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.errors import DataError
from fwlearn.intake.request import Request
from fwlearn.intake.sources import open_partitions
from fwlearn.intake.table_summary import (
    ColumnSummary,
    Table,
    merge_table_summaries,
    summarise_table,
)
from fwlearn.tables import Column, File, column_names, pieces
from fwlearn.tables.axis import as_numbers, labels_of, level_numbers
from fwlearn.tables.spelling import casefolded, match_level_or_code


def open_study_and_target(
    data: Any, target: Any, request: Request, findings: Findings
) -> Parts[Table]:
    """Return the study's partitions followed by the target's, all with the same columns.

    The weights, clusters or strata may be given in only one of the two tables. In the other, the
    rows then get equal weights, a cluster each, or a single stratum, respectively.
    """
    options = {"weights": request.weights, "cluster": request.cluster, "strata": request.strata}
    design = {use: name for use, name in options.items() if name}
    target_tables, design_in_target = _open_target(target, request, design)
    only_in_target = [name for name in design_in_target if not _has_column(data, name)]
    study_columns = [name for name in request.columns if name not in only_in_target]
    study_tables = open_partitions(data, request, study_columns)
    for use, name in design.items():
        if name in only_in_target:
            findings.note(f"Only the target has {name!r} ({use}).")
        elif name not in design_in_target:
            findings.note(f"Only the study has {name!r} ({use}).")

    add_design_columns = partial(_with_design_columns, design, request.inputs)
    study_tables = study_tables.map(add_design_columns)
    partition_summaries = study_tables.map(lambda table: summarise_table(table, request)).gather()
    study_summaries = merge_table_summaries(partition_summaries, request).summaries
    # Give the target the study's columns, with the study's types and spellings of labels.
    target_tables = target_tables.map(partial(_like_study, request, study_summaries))
    return study_tables.followed_by(target_tables.map(add_design_columns))


def _open_target(
    target: Any, request: Request, design: Mapping[str, str]
) -> tuple[Parts[Table], list[str]]:
    """Read the target table, and return its partitions and the design columns that it has.

    `design` maps "weights", "cluster" or "strata" to the name of that column.
    """
    try:
        design_columns = [name for name in design.values() if _has_column(target, name)]
        described = [name for name in request.described if _has_column(target, name)]
        # If no column is needed, one is read all the same, so that the rows can be counted.
        columns = [*request.inputs, *described, *design_columns] or _column_names(target)[:1]
        tables = open_partitions(target, request, columns).cached()
        # Dask reads lazily. This makes it read now, so that any error is put down to the target.
        tables.total(len)
    except DataError as error:
        raise DataError(f"In the target: {error}") from error
    return tables, design_columns


def _column_names(data: Any) -> list[str]:
    """Return the names of the columns of a frame, a file, or the first file in a folder."""
    is_dask_frame = hasattr(data, "to_delayed")
    if is_dask_frame:
        return [str(name) for name in data.columns]
    path = data.path if isinstance(data, File) else data
    is_folder = isinstance(path, str | os.PathLike) and os.path.isdir(os.path.expanduser(path))
    return column_names(pieces(data)[0] if is_folder else data)


def _has_column(data: Any, name: str) -> bool:
    """Say whether a table has the named column, whatever its case and spacing."""
    return casefolded(name) in map(casefolded, _column_names(data))


def _with_design_columns(design: Mapping[str, str], inputs: tuple[str, ...], table: Table) -> Table:
    """Add any design columns that a partition lacks, and relabel the target's clusters and strata.

    `design` maps "weights", "cluster" or "strata" to the name of that column, and `inputs` names
    the covariates. An added column gives the rows equal weights, a cluster each, or one stratum.

    Cluster 1 of the target is not cluster 1 of the study. So if `table.is_target`, the labels of
    its clusters and strata get a prefix. A column that is also a covariate is not relabelled,
    because a covariate's labels mean the same in both tables.
    """
    columns = dict(table.columns)
    for use, name in design.items():
        if name not in columns:
            columns[name] = _default_design_column(use, name, table)
        elif use != "weights" and table.is_target and name not in inputs:
            column = _as_labels(columns[name])
            levels = tuple(f"target {level}" for level in column.levels)
            columns[name] = replace(column, levels=levels, stored_codes=())
    return replace(table, columns=columns)


def _default_design_column(use: str, name: str, table: Table) -> Column:
    """Make a stand-in for a column of weights, clusters or strata that one table lacks.

    `use` says which is wanted. The weights are all 1, each row is its own cluster, and all the rows
    are in one stratum.
    """
    row_count = len(table)
    if use == "weights":
        return Column(name, "number", np.ones(row_count))
    if use == "cluster":
        levels = tuple(f"row {row + 1} of {table.name}" for row in range(row_count))
        return Column(name, "category", np.arange(row_count, dtype=float), levels)
    stratum = "the target" if table.is_target else "the study"
    return Column(name, "category", np.zeros(row_count), (stratum,))


def _as_labels(column: Column) -> Column:
    """Return the column as a categorical one, with a level for each of its values."""
    if column.kind == "category":
        return column
    known = ~np.isnan(column.values)
    distinct = np.unique(column.values[known])
    codes = column.values.copy()
    codes[known] = np.searchsorted(distinct, codes[known])
    return replace(column, kind="category", values=codes, levels=tuple(labels_of(column, distinct)))


def _like_study(request: Request, summaries: Mapping[str, ColumnSummary], table: Table) -> Table:
    """Give one of the target's partitions the study's columns, so that the two can be stacked.

    The columns that only the study has, such as the treatment and the outcome, are filled with
    missing values. The covariates are converted to the study's types and spellings, so that "Male"
    may become "male". `summaries` describes the study's columns.
    """
    # These are the columns of clusters, strata and weights, which get no blank stand-in.
    design_names = (*request.groupings, request.weights)
    missing = np.full(len(table), np.nan)
    columns = {
        name: Column(name, "number", missing)
        for name in request.columns
        if name not in design_names
    }
    columns |= {name: column for name, column in table.columns.items() if name in design_names}
    # `inputs` names the covariates, and `described` the columns that are only shown in tables.
    for name in table.columns.keys() & {*request.inputs, *request.described}:
        columns[name] = _in_study_spelling(table.columns[name], summaries[name])
    partition = "the target" if table.name == "the table" else f"{table.name} of the target"
    return Table(partition, columns, table.notices, is_target=True)


def _in_study_spelling(column: Column, study: ColumnSummary) -> Column:
    """Convert one of the target's columns to the type and the labels that it has in the study.

    For example, the target's "Male" becomes the study's "male". So does the target's 1, if the
    study's file stores "male" as 1. A label that matches none of the study's is kept.
    """
    if study.kind == "number" and column.kind == "category":
        # Labels are converted to numbers only if every one of them reads as a number.
        if np.isnan(level_numbers(column)).any():
            return column
        return Column(column.name, "number", as_numbers(column))
    if study.kind != "category" or column.kind == "date":
        return column
    column = _as_labels(column)
    # This maps each of the study's labels to the number that its file stores, as in {"male": 1.0},
    # or to NaN if there is none.
    code_of_level = study.values or {}
    study_levels = list(code_of_level)
    study_codes = list(code_of_level.values())

    def respell(level: str) -> str:
        if level in code_of_level:
            return level
        position = match_level_or_code(study_levels, study_codes, level)
        return level if position is None else study_levels[position]

    respelt = np.array([respell(level) for level in column.levels], str)
    # Two of the target's labels may now be spelt alike, and so become one level.
    distinct, new_position = np.unique(respelt, return_inverse=True)
    levels = tuple(distinct.tolist())
    codes = tuple(code_of_level.get(level, np.nan) for level in levels)
    # Each row holds its label's position in `column.levels`. Change that to a position in `levels`.
    position_of_row = looked_up(new_position, column.values)
    return Column(column.name, "category", position_of_row, levels, stored_codes=codes)
