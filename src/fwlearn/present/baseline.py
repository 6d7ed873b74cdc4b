"""A paper's first table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fwlearn.core.text import cell, number
from fwlearn.present.grid import Grid
from fwlearn.store.records import Baseline, Result
from fwlearn.tables.axis import as_dates

COLUMNS = [
    "control", "treated", "control_sd", "treated_sd", "control_missing", "treated_missing",
    "before", "after", "control_rows", "treated_rows",
]  # fmt: skip
MOST_LINES = 100  # two printed pages
KEY = (
    "Mean (standard deviation), or rows (share), among the rows with a value. Differences are "
    "standardised, treated less control."
)


def baseline_table(baseline: Baseline) -> pd.DataFrame:
    table = pd.DataFrame({"column": baseline.columns, "level": baseline.levels})
    table[COLUMNS] = baseline.values
    return table.astype({name: int for name in COLUMNS if name.endswith(("missing", "rows"))})


def baselines(results: Sequence[Result]) -> list[tuple[Grid, str]]:
    """Each different table of these fits, with its key."""
    grids = [_grid(result) for result in results if result.baseline and result.baseline.columns]
    return [own for k, own in enumerate(grids) if own not in grids[:k]]


def _grid(result: Result) -> tuple[Grid, str]:
    assert result.baseline is not None
    table, rows, arms = baseline_table(result.baseline), [], ("treated", "control")
    shown = table.assign(kind=result.baseline.kinds)[:MOST_LINES]
    for name, lines in shown.groupby("column", sort=False):
        for _, line in lines.iterrows():
            label = result.title(str(name)) + f": {line['level']}" * (line["kind"] == "share")
            differences = [
                "" if np.isnan(v) else f"{round(v, 2) + 0:.2f}" for v in line[["before", "after"]]
            ]
            rows.append([label, *(_described(line, arm) for arm in arms), *differences])
        if any(missing := [line[f"{arm}_missing"] for arm in arms]):
            rows.append(
                [f"{result.title(str(name))}: missing", *(f"{n:,}" for n in missing), "", ""]
            )
    counts, names = result.tables.get("counts", []), result.arm_names
    if len(counts) == 2:
        rows.insert(0, ["rows", *(f"{own['rows']:,}" for own in counts), "", ""])
    key = KEY + " Means and shares use the sampling weights." * result.study.weighted
    key += f" baseline() has {len(table) - len(shown):,} more lines." * (len(table) > len(shown))
    return Grid(
        ["", *(names if len(names) == 2 else arms), "difference", "after weighting"], rows
    ), key


def _described(line: pd.Series, arm: str) -> str:
    mean, spread = line[arm], line[f"{arm}_sd"]
    if np.isnan(mean):
        return ""
    if line["kind"] == "share":
        return f"{line[f'{arm}_rows']:,} ({mean:.1%})"
    precision = np.nan_to_num(max(line["control_sd"], line["treated_sd"])) / 4
    if line["kind"] == "date":
        return f"{cell(as_dates(np.round(mean)))} ({number(spread, precision)} days)"
    return f"{number(mean, precision)} ({number(spread, precision)})"
