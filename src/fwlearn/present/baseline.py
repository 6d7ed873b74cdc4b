"""Make the table of baseline characteristics, which is usually a paper's first table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fwlearn.core.text import cell, number
from fwlearn.present.text_table import TextTable
from fwlearn.present.tuning import TUNING
from fwlearn.store.records import Baseline, Result
from fwlearn.tables.axis import as_dates

COLUMNS = [
    "control", "treated", "control_sd", "treated_sd", "control_missing", "treated_missing",
    "before", "after", "control_rows", "treated_rows",
]  # fmt: skip
ARMS = ("treated", "control")
CAPTION = (
    "Mean (standard deviation), or rows (share), among the rows with a value. Differences are "
    "standardised, treated less control."
)


def baseline_table(baseline: Baseline) -> pd.DataFrame:
    """Tabulate the baseline characteristics, with a row for each numeric column and each level."""
    table = pd.DataFrame({"column": baseline.columns, "level": baseline.levels})
    table[COLUMNS] = baseline.values
    counts = [name for name in COLUMNS if name.endswith(("missing", "rows"))]
    return table.astype(dict.fromkeys(counts, int))


def captioned_baselines(results: Sequence[Result]) -> list[tuple[TextTable, str]]:
    """Return each fit's table of baseline characteristics as text, paired with its caption.

    When several fits have the same table, it is returned only once.
    """
    distinct = []
    for result in results:
        if result.baseline and result.baseline.columns:
            captioned = _captioned_table(result, result.baseline)
            if captioned not in distinct:
                distinct.append(captioned)
    return distinct


def _captioned_table(result: Result, baseline: Baseline) -> tuple[TextTable, str]:
    """Write one fit's table of baseline characteristics as text, with its caption."""
    table = baseline_table(baseline).assign(kind=baseline.kinds)
    shown = table[: TUNING.max_baseline_lines]

    rows = []
    counts = result.tables.get("counts", [])
    if len(counts) == 2:
        rows.append(["rows", *(f"{record['rows']:,}" for record in counts), "", ""])
    for name, lines in shown.groupby("column", sort=False):
        rows += _covariate_rows(result.title(str(name)), lines)

    arm_names = result.arm_names if len(result.arm_names) == 2 else ARMS
    headers = ["", *arm_names, "difference", "after weighting"]

    caption = CAPTION
    if result.study.weighted:
        caption += " Means and shares use the sampling weights."
    if len(table) > len(shown):
        caption += f" baseline() has {len(table) - len(shown):,} more lines."
    return TextTable(headers, rows), caption


def _covariate_rows(title: str, lines: pd.DataFrame) -> list[list[str]]:
    """Write the rows of the baseline table that describe one covariate.

    `lines` is the covariate's part of `baseline_table`: one line for a numeric covariate, or one
    for each level of a categorical one. If any values are missing, a last row counts them.
    """
    rows = []
    for _, line in lines.iterrows():
        label = f"{title}: {line['level']}" if line["kind"] == "share" else title
        descriptions = [_describe_arm(line, arm) for arm in ARMS]
        differences = [_difference_text(line[when]) for when in ("before", "after")]
        rows.append([label, *descriptions, *differences])
    last_line = lines.iloc[-1]
    missing = [last_line[f"{arm}_missing"] for arm in ARMS]
    if any(missing):
        rows.append([f"{title}: missing", *(f"{count:,}" for count in missing), "", ""])
    return rows


def _difference_text(difference: float) -> str:
    """Write a standardised difference to two decimals."""
    if np.isnan(difference):
        return ""
    return f"{round(difference, 2) + 0:.2f}"  # Adding zero turns -0.00 into 0.00.


def _describe_arm(line: pd.Series, arm: str) -> str:
    """Summarise a covariate in one arm, as "mean (standard deviation)" or as "rows (share)"."""
    mean = line[arm]
    if np.isnan(mean):
        return ""
    if line["kind"] == "share":
        rows = line[f"{arm}_rows"]
        return f"{rows:,} ({mean:.1%})"
    # Both arms get the same number of decimals, which the larger standard deviation decides.
    precision = np.nan_to_num(np.fmax(line["control_sd"], line["treated_sd"])) / 4
    if np.isnan(line[f"{arm}_sd"]):  # A single row has no spread.
        return cell(as_dates(np.round(mean))) if line["kind"] == "date" else number(mean, precision)
    deviation = number(line[f"{arm}_sd"], precision)
    if line["kind"] == "date":
        date = as_dates(np.round(mean))
        return f"{cell(date)} ({deviation} days)"
    return f"{number(mean, precision)} ({deviation})"
