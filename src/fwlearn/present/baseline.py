"""Make the table of baseline characteristics, which is usually a paper's first table.

It has a line for each numeric covariate and for each level of a categorical one, and a column for
each arm and for any target population.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fwlearn.core.text import format_value, listed, number
from fwlearn.present.text_table import TextTable
from fwlearn.present.tuning import TUNING
from fwlearn.store.records import Baseline, Result
from fwlearn.tables.axis import as_dates

COLUMNS = [
    "control", "treated", "control_sd", "treated_sd", "control_missing", "treated_missing",
    "before", "after", "control_rows", "treated_rows",
]  # fmt: skip
GROUPS = ("control", "treated", "target")
QUARTILES = ("q1", "median", "q3")
# The caption says what each kind of line in the table shows.
SHOWN_AS = {
    "number": "mean (standard deviation)",
    "skewed": "median [quartiles]",
    "year": "median [quartiles]",
    "date": "median [quartiles]",
    "share": "number (%)",
    "binary": "number (%)",
}


def baseline_table(baseline: Baseline) -> pd.DataFrame:
    """Tabulate the baseline characteristics, with a row for each numeric column and each level."""
    table = pd.DataFrame({"column": baseline.columns, "level": baseline.levels})
    table[COLUMNS] = baseline.values
    if baseline.target is not None:
        table[["target", "target_sd", "target_missing"]] = baseline.target
    if baseline.quartiles is not None and not np.isnan(baseline.quartiles).all():
        # This is (groups, lines, 3). The groups are the two arms, then the target if there is one.
        quartiles_by_group = np.swapaxes(baseline.quartiles, 0, 1)
        for arm_or_target, quartiles in zip(GROUPS, quartiles_by_group, strict=False):
            table[[f"{arm_or_target}_{name}" for name in QUARTILES]] = quartiles
    counts = [name for name in table if name.endswith(("missing", "rows"))]
    return table.astype(dict.fromkeys(counts, int))


class _PrintedColumn(NamedTuple):
    """This is one column of the printed table of baseline characteristics.

    It describes one arm, or the target population to which the effect is carried over.

    name: its heading.
    size_text: its number of rows, as text. It is empty if that is not known.
    lines: a data frame of the statistics of all the fit's arms, with a row for each printed line.
    key: "control", "treated" or "target". It picks out statistics in `lines`, such as "treated_sd".
    """

    name: str
    size_text: str
    lines: pd.DataFrame
    key: str


def captioned_baselines(results: Sequence[Result]) -> list[tuple[TextTable, str]]:
    """Write the fits' tables of baseline characteristics as text, each with its caption.

    Fits that compare several arms with the same control rows share one table.
    """
    by_control: dict[bytes, list[tuple[Result, Baseline]]] = {}
    for result in results:
        baseline = result.baseline
        if not baseline or not baseline.columns:
            continue
        # Fits are taken to share their control rows if those rows have the same covariate means,
        # to single precision.
        control_means = baseline.values[:, COLUMNS.index("control")]
        sharing = by_control.setdefault(control_means.astype(np.float32).tobytes(), [])
        # Fits at several horizons or quantiles have the same arms, so only the first is kept.
        arms_already_listed = [_arm_names(*earlier) for earlier in sharing]
        if _arm_names(result, baseline) not in arms_already_listed:
            sharing.append((result, baseline))
    return [_captioned_table(sharing) for sharing in by_control.values()]


def _arm_names(result: Result, baseline: Baseline) -> tuple[str, ...]:
    """Name the control arm and the treated arm."""
    if baseline.arms:
        return baseline.arms
    # The result lists the treated arm first. The last resort is "control" and "treated".
    return tuple(result.arm_names[::-1]) if len(result.arm_names) == 2 else GROUPS[:2]


def _arm_size_texts(result: Result, baseline: Baseline) -> list[str]:
    """Write the number of rows in the control arm, and then the number in the treated arm.

    Both texts are empty if the numbers are not known.
    """
    if baseline.arm_rows:
        return [f"{count:,}" for count in baseline.arm_rows]
    # An old saved fit lacks `arm_rows`, so its table of counts is used.
    records = result.tables.get("counts", [])
    if len(records) != 2:
        return ["", ""]
    treated, control = records
    return [f"{control['rows']:,}", f"{treated['rows']:,}"]


def _printed_columns(result: Result, baseline: Baseline) -> list[_PrintedColumn]:
    """List one fit's columns of the baseline table: the treated, the control and any target."""
    lines = baseline_table(baseline).assign(kind=baseline.kinds)[: TUNING.max_baseline_lines]
    # For a 0/1 covariate, the table shows how many rows of each arm have the value 1.
    if baseline.counts_of_ones is not None:
        lines[["control_ones", "treated_ones"]] = baseline.counts_of_ones[: len(lines)]
    # These two list the control arm at position 0, and the treated arm at position 1.
    count_texts = _arm_size_texts(result, baseline)
    names = _arm_names(result, baseline)
    columns = [
        _PrintedColumn(name=names[arm], size_text=count_texts[arm], lines=lines, key=GROUPS[arm])
        for arm in (1, 0)  # The treated arm is printed before the control.
    ]
    if baseline.target is not None:
        columns.append(_PrintedColumn(name="target", size_text="", lines=lines, key="target"))
    return columns


def _captioned_table(fits: Sequence[tuple[Result, Baseline]]) -> tuple[TextTable, str]:
    """Write the baseline table of fits that share their control arm, with its caption."""
    result, baseline = fits[0]
    columns_by_fit = [_printed_columns(*fit) for fit in fits]
    # Each fit has columns for its treated arm, the control arm and any target, in that order.
    treated = [fit_columns[0] for fit_columns in columns_by_fit]
    control_and_target = columns_by_fit[0][1:]  # These are shown once, from the first fit.
    columns = treated + control_and_target
    lines = columns[0].lines

    printed_rows = []
    sizes_are_known = bool(columns[0].size_text)
    if sizes_are_known:
        sizes = [column.size_text for column in columns]
        label = result.wording.units  # This is a noun, such as "rows".
        no_differences = ["", ""]
        printed_rows.append([label, *sizes, *no_differences])
    for _, covariate_lines in lines.groupby("column", sort=False):
        printed_rows += _covariate_rows(result, covariate_lines, columns, treated)

    difference_header = "difference" if len(treated) == 1 else "largest difference"
    headers = ["", *(column.name for column in columns), difference_header, "after weighting"]
    return TextTable(headers, printed_rows), _caption(result, baseline, lines["kind"])


def _covariate_rows(
    result: Result,
    covariate_lines: pd.DataFrame,
    columns: Sequence[_PrintedColumn],
    treated: Sequence[_PrintedColumn],
) -> list[list[str]]:
    """Write one covariate's part of the table, ending with a count of any missing values.

    Each printed row has a label, a summary for each of `columns`, and the standardised mean
    differences before and after weighting.

    covariate_lines: the covariate's statistics, in one line or in a line for each level.
    columns: all the printed columns that describe an arm or the target population.
    treated: the printed columns of the treated arms, whose differences from the control are shown.
    """
    printed_rows = []
    for position, line in covariate_lines.iterrows():
        descriptions = [_description(column, position) for column in columns]
        differences = [_difference_text(treated, position, when) for when in ("before", "after")]
        printed_rows.append([_line_label(result, line), *descriptions, *differences])
    # Every line of a covariate has the same counts of missing values.
    first_line = covariate_lines.index[0]
    missing_counts = [column.lines[f"{column.key}_missing"][first_line] for column in columns]
    if any(missing_counts):
        title = result.title(str(covariate_lines["column"].iloc[0]))
        count_texts = [f"{count:,}" for count in missing_counts]
        printed_rows.append([f"{title}: missing", *count_texts, "", ""])
    return printed_rows


def _caption(result: Result, baseline: Baseline, kinds: pd.Series) -> str:
    """Write the caption of the baseline table.

    `kinds` has the kind of each line that is printed, such as "number" or "date". The kind decides
    the form in which the line is shown, such as mean (standard deviation).
    """
    # Without quartiles, a date is shown as a mean like any other number.
    if baseline.quartiles is None:
        kinds = kinds.replace("date", "number")
    distinct_forms = list(dict.fromkeys(SHOWN_AS[kind] for kind in kinds))
    shown_as = listed(distinct_forms).replace(" and ", " or ")
    caption = (
        f"Values are {shown_as}, and leave out any missing values. The last two columns are "
        "standardised mean differences from the control arm, before and after weighting."
    )
    some_units_are_in_both_arms = sum(baseline.arm_rows) > result.study.rows
    if some_units_are_in_both_arms:
        caption += " A unit that is a control until its own start counts in both arms."
    if result.study.weighted:
        caption += " Means, medians and percentages use the sampling weights."
    # `baseline.columns` names the covariate of every line, whether it is printed or not.
    unprinted_count = len(baseline.columns) - len(kinds)
    if unprinted_count > 0:
        caption += f" baseline() has {unprinted_count:,} more lines."
    return caption


def _line_label(result: Result, line: pd.Series) -> str:
    """Label a line of the table, as "age" for a numeric covariate or "sex: female" for a level."""
    name = line["column"]
    if line["kind"] not in ("share", "binary"):
        return result.title(name)
    return f"{result.title(name)}: {result.level_title(name, line['level'] or '1')}"


def _difference_text(treated: Sequence[_PrintedColumn], position: int, when: str) -> str:
    """Format the standardised mean difference from the control arm for one line of the table.

    With several treated arms, the difference that is largest in absolute value is shown. `position`
    is the line, and `when` is "before" or "after" weighting.
    """
    difference = max((column.lines[when][position] for column in treated), key=abs)
    if np.isnan(difference):
        return ""
    return f"{round(difference, 2) + 0:.2f}"  # Adding zero turns -0.00 into 0.00.


def _description(column: _PrintedColumn, position: int) -> str:
    """Write one entry of the baseline table, for the line at `position` and the given `column`.

    Its form depends on the line's kind:

    - "share" (one level of a category) or "binary" (a 0/1 covariate): count (%).
    - "skewed", "year" or "date": median [Q1 to Q3], if the fit has quartiles.
    - "number", or any kind that lacks its quartiles: mean (SD).
    """
    line = column.lines.loc[position]
    key = column.key
    kind = line["kind"]
    mean = line[key]
    if np.isnan(mean):
        return ""
    if kind in ("share", "binary"):
        count = line.get(f"{key}_rows" if kind == "share" else f"{key}_ones")
        if count is None:  # An old saved fit, or the target, may have no counts.
            return f"{mean:.1%}"
        return f"{count:,.0f} ({mean:.1%})"

    # All arms are rounded at the second significant digit of `precision`. For example, an SD of 12
    # gives a precision of 3.0, and so one decimal.
    larger_sd = np.nan_to_num(np.fmax(line["control_sd"], line["treated_sd"]))
    precision = larger_sd / 4
    has_quartiles = f"{key}_median" in line
    if kind != "number" and has_quartiles:
        return _quartiles_text(line, key, fallback_precision=precision)
    if np.isnan(line[f"{key}_sd"]):  # A single row has no spread.
        return _value_text(mean, kind, precision)
    unit = " days" if kind == "date" else ""
    return f"{_value_text(mean, kind, precision)} ({number(line[f'{key}_sd'], precision)}{unit})"


def _quartiles_text(line: pd.Series, key: str, fallback_precision: float) -> str:
    """Write "median [Q1 to Q3]" for one `line` of the baseline table.

    key: whose quartiles to write, which is "control", "treated" or "target".
    fallback_precision: the precision to use if the control arm's interquartile range is zero.

    The usual precision is a quarter of that range, so that all arms are rounded alike. Values are
    rounded at the precision's second significant digit: a precision of 2.5 gives one decimal.
    """
    control_iqr = line["control_q3"] - line["control_q1"]
    precision = control_iqr / 4 or fallback_precision
    first, median, third = (
        _value_text(line[f"{key}_{name}"], line["kind"], precision) for name in QUARTILES
    )
    return f"{median} [{first} to {third}]"


def _value_text(value: float, kind: str, precision: float) -> str:
    """Write a covariate's mean or quartile as text, or return "" if the value is NaN.

    kind: the kind of covariate. A "date" is written as a date, and a "year" with no decimals. A
        "skewed" covariate's value has no decimals if it is a whole number.
    precision: a measure of the covariate's spread. Any other value is rounded at the second
        significant digit of this number. For example, a precision of 0.25 gives two decimals.
    """
    if np.isnan(value):
        return ""
    if kind == "date":
        return format_value(as_dates(np.round(value)))
    if kind == "year":
        return f"{value:.0f}"
    is_whole = kind == "skewed" and float(value).is_integer()
    return f"{value:,.0f}" if is_whole else number(value, precision)
