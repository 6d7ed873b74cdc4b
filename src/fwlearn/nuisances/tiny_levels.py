"""Levels that matter, and are too small for a model of their own.

Means and differences need none. A conditional odds ratio, quantile, Wald ratio or hazard does, and
its bias does not shrink as further such levels are added (Neyman and Scott's problem).
"""

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import LEVEL_CODE
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import BLOCK, Rows

TINY_ROWS = 10  # in the typical row's level; the bias is then a tenth of the effect or more
CLEAR_Z = 3.0


def tiny_levels(rows: Rows, arm: str, values: Array, blocks: bool = False) -> str | None:
    """The first such covariate whose levels clearly differ in `values`, beyond what the arm and
    lines in the other covariates explain. A trial's `blocks` may count as one."""
    known, codes = ~np.isnan(values) & (rows[arm] >= 0), rows.columns.level_codes
    labels = {rows.columns.names[j].removesuffix(LEVEL_CODE): rows.x[:, j] for j in codes}
    labels |= {BLOCK: rows[BLOCK]} if blocks and BLOCK in rows.values else {}
    for name, own in labels.items():
        level = own[known].astype(int)
        if np.median(np.bincount(level)[level]) >= TINY_ROWS:
            continue
        others = np.nan_to_num(np.delete(rows.x[known], codes, axis=1))
        design = np.column_stack([rows[arm][known], others])
        design = design[:, np.ptp(design, axis=0) > 0]
        design, residual = design - design.mean(axis=0), values[known] - values[known].mean()
        design /= design.std(axis=0)
        residual = residual - design @ np.linalg.lstsq(design, residual, rcond=1e-9)[0]
        # Products of two rows in a level have mean 0 if the levels are alike.
        products = np.bincount(level, residual) ** 2 - np.bincount(level, residual**2)
        if products.sum() > CLEAR_Z * np.linalg.norm(products):
            return name
    return None


def warn_of_tiny_levels(
    rows: Rows,
    arm: str,
    values: Array,
    what: str,
    remedy: str,
    findings: Findings,
    blocks: bool = False,
) -> None:
    if label := tiny_levels(rows, arm, values, blocks):
        levels = "blocks" if label == BLOCK else f"levels of {label!r}"
        findings.warn(
            Code.TINY_LEVELS,
            f"The {levels} differ in {what}, and most have under {TINY_ROWS} rows: too "
            f"few to adjust for that in full, so some bias may remain. {remedy}",
        )
