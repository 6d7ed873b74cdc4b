"""Run the `predict` command, which applies a saved fit or treatment rule to a file's rows."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import fwlearn as fw
from fwlearn.cli.answers import as_json
from fwlearn.cli.arguments import expand_columns, file_of
from fwlearn.cli.output import plain_warnings, show
from fwlearn.core.arrays import Array
from fwlearn.present.text import csv_text, printable, with_scale
from fwlearn.present.view import VALUE_COLUMNS
from fwlearn.questions.curve.points import read_known_points
from fwlearn.tables import File
from fwlearn.tables.verbatim import columns_as_written


def predict(parsed: dict[str, Any]) -> None:
    """Print a saved fit's estimate, or a saved treatment rule's chosen arm, for each row of a file.

    `parsed` holds the command's options. The output is CSV, or JSON if that was asked for. It also
    holds any input columns that --keep names, copied as text. For estimates that are log ratios,
    the CSV has further columns with the ratios.
    """
    saved = fw.load(parsed["fit"])
    file = file_of(parsed)
    is_policy = isinstance(saved, fw.Policy)
    with plain_warnings(with_fit_warnings=True):  # Print every warning as a plain message.
        columns_to_keep = columns_as_written(file, expand_columns(parsed["keep"] or [], file))
        if is_policy:
            arms = saved.predict(file, unseen=parsed["unseen"])
            table = pd.DataFrame({"arm": pd.Series(arms, dtype=arms.dtype)})
            has_estimate = pd.notna(arms)
        else:
            table, has_estimate = _curve_at_rows(saved, file, parsed["level"], parsed["unseen"])
        if not has_estimate.all():
            blank_count = np.sum(~has_estimate)
            row_count = len(has_estimate)
            message = f"{blank_count:,} of {row_count:,} rows have no estimate, and are blank."
            warnings.warn(message, fw.FitWarning, stacklevel=1)
    _insert_kept_columns(table, columns_to_keep)

    if parsed["json_"] and is_policy:
        show(as_json(table.to_dict("list")))
    elif parsed["json_"]:
        show(as_json({"scale": table.attrs["scale"], "curve": table.to_dict("records")}))
    else:
        text = csv_text(with_scale(table))
        if sys.stdout.isatty():
            text = "\n".join(map(printable, text.split("\n")))
        show(text, end="")


def _insert_kept_columns(table: pd.DataFrame, columns_to_keep: Mapping[str, Any]) -> None:
    """Copy the input columns that --keep lists to the front of the table of results, in place.

    A `by` column is skipped, since the table shows it already. A column with the same name as a
    result, such as "estimate", is inserted with an underscore after its name.
    """
    result_names = ("arm", *VALUE_COLUMNS)
    for position, (name, values) in enumerate(columns_to_keep.items()):
        is_already_shown = name in table and name not in result_names
        if is_already_shown:
            continue
        heading = f"{name}_" if name in table else name
        # A family's table repeats the input rows, once for each of its fits.
        repeated = np.resize(values, len(table))
        table.insert(position, heading, repeated, allow_duplicates=True)


def _curve_at_rows(saved: Any, file: File, level: float, unseen: str) -> tuple[pd.DataFrame, Array]:
    """Tabulate a saved fit's estimate and interval at the `by` values of each row of a file.

    Return the table, and a mask of the file's rows that have an estimate. A row may have none
    because it has a level that the fit never saw, or lacks a value. That is an error unless
    `unseen` is "nan", and then the row keeps its place in the table, with blanks. If `saved` holds
    several fits, their tables are stacked.
    """
    is_family = isinstance(saved, fw.Fits)
    result = (next(iter(saved.values())) if is_family else saved)._result
    # `x` holds the `by` values of only those rows that can have an estimate.
    x, has_estimate = read_known_points(file, result, unseen)
    if has_estimate.all() and len(x):
        return saved.table(file, level), has_estimate

    # If no row has an estimate, evaluate an arbitrary point, just to get the table's columns.
    points = x if len(x) else _any_point(result)
    table = saved.table(_as_at_argument(points, result), level)
    by_fit = []
    # The table has one stretch of rows for each saved fit.
    for start in range(0, len(table), len(points)):
        one_fit = table[start : start + len(points)]
        estimates = one_fit[: len(x)]  # This drops the arbitrary point, if one was used.
        # Move each estimate to its row's position in the file, and leave the other rows blank.
        estimates = estimates.set_axis(np.flatnonzero(has_estimate))
        with_blanks = estimates.reindex(range(len(has_estimate)))
        if is_family:
            # The first column says which fit this is, and is filled in for the blank rows too.
            with_blanks[table.columns[0]] = one_fit.iloc[0, 0]
        by_fit.append(with_blanks)
    stacked = pd.concat(by_fit, ignore_index=True)
    stacked.attrs = table.attrs
    return stacked, has_estimate


def _as_at_argument(points: Array, result: Any) -> Any:
    """Turn a matrix of coded `by` values into the argument `at` of `Fit.table`.

    points (rows, by columns): numbers, or the codes of levels.
    result: the saved fit's `Result`, whose axes turn the codes back into the user's labels.
    """
    if not result.axes:
        return [0]  # With no `by` columns the estimate is the same everywhere, so any point serves.
    return {
        axis.name: axis.display(values) for axis, values in zip(result.axes, points.T, strict=True)
    }


def _any_point(result: Any) -> Array:
    """Return an arbitrary valid value of the `by` columns, as a matrix with one row.

    When no input row has an estimate, the fit is evaluated here just to get the table's columns.
    """
    if result.learned_basis:
        # Take the first bin edge of each column.
        return np.array([[edges[0] for edges in result.support.edges]])
    if not result.axes:  # There are no `by` columns.
        return np.empty((1, 0))
    grid = result.support.grid  # This has a row for each point at which the curve is reported.
    middle = len(grid) // 2
    return grid[middle, np.newaxis]
