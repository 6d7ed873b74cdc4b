"""Find a categorical covariate that needs adjusting for, but has too few rows in each level.

A level is one value of a categorical covariate, such as a family or a matched pair. Means and their
differences can be estimated without a good model of each level. A conditional odds ratio, quantile,
Wald ratio or hazard cannot. It is biased when the levels are tiny, and adding more such levels does
not reduce the bias (Neyman and Scott's problem).
"""

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import LEVEL_CODE
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import BLOCK, Rows, is_in_compared_arms
from fwlearn.nuisances.tuning import TUNING


def tiny_levels(rows: Rows, arm: str, values: Array, blocks: bool = False) -> str | None:
    """Name the first covariate that has few rows in each level and clearly predicts `values`.

    An example is a family's ID, which needs adjusting for but cannot be modelled well. Return None
    if there is no such covariate.

    The test regresses `values` on the arm and the other covariates. A covariate is named only if
    the mean residual clearly differs among its levels.

    arm: the key under which the rows hold their arm.
    values (n,): a number for each row, such as its outcome.
    blocks: whether to check a trial's randomisation blocks too, as if they were a covariate.
    """
    usable = ~np.isnan(values) & is_in_compared_arms(rows, arm)
    # Only a covariate with many levels is checked. Each has an ID column, which numbers its levels,
    # and whose name is the covariate's name plus the suffix LEVEL_CODE.
    groupings = {
        rows.columns.names[column].removesuffix(LEVEL_CODE): rows.x[:, column]
        for column in rows.columns.id_positions
    }
    if blocks and BLOCK in rows.values:
        groupings[BLOCK] = rows[BLOCK]
    for name, codes in groupings.items():
        level = codes[usable].astype(int)
        level_size_of_row = np.bincount(level)[level]
        if np.median(level_size_of_row) >= TUNING.tiny_level_rows:
            continue
        residual = _linear_residuals(rows, arm, values, usable)
        # The product of two residuals in one level has mean 0 if the levels are alike.
        # A level's squared sum, minus its sum of squares, adds up those products over its pairs.
        pair_products = np.bincount(level, residual) ** 2 - np.bincount(level, residual**2)
        # This is a z test that residuals in the same level are positively correlated.
        if pair_products.sum() > TUNING.tiny_level_z * np.linalg.norm(pair_products):
            return name
    return None


def _linear_residuals(rows: Rows, arm: str, values: Array, usable: Array) -> Array:
    """Regress `values` on the arm and the covariates in the `usable` rows, and return residuals.

    The caller tests whether these residuals differ between the levels of a categorical covariate.

    ID columns, such as a family's number, are left out of the regression.

    arm: the key of the treatment column, such as "a".
    values (n,): a number for each row, such as its outcome.
    usable (n,): a mask of the rows to use. Only these rows get residuals.
    """
    covariates = np.delete(rows.x[usable], rows.columns.id_positions, axis=1)
    design = np.column_stack([rows[arm][usable], np.nan_to_num(covariates)])
    design = design[:, np.ptp(design, axis=0) > 0]
    design = design - design.mean(axis=0)
    design /= design.std(axis=0)
    centred = values[usable] - values[usable].mean()
    coefficients = np.linalg.lstsq(design, centred, rcond=TUNING.tiny_level_rcond)[0]
    return centred - design @ coefficients


def warn_of_tiny_levels(
    rows: Rows,
    arm: str,
    values: Array,
    quantity: str,
    remedy: str,
    findings: Findings,
    blocks: bool = False,
) -> None:
    """Warn if the mean of `values` differs among levels that each have too few rows to model.

    The levels are those of any one categorical covariate, such as a family's ID.

    arm: the key under which the rows hold their arm. The test adjusts for the arm.
    values (n,): a number for each row, such as its outcome.
    quantity: what the message calls `values`.
    remedy: the advice that ends the message.
    blocks: whether to check a trial's randomisation blocks too, as if they were a covariate.
    """
    covariate = tiny_levels(rows, arm, values, blocks)
    if covariate:
        levels = "blocks" if covariate == BLOCK else f"levels of {covariate!r}"
        findings.warn(
            Code.TINY_LEVELS,
            f"The {levels} differ in {quantity}, and most have under {TUNING.tiny_level_rows} "
            f"rows: too few to adjust for that in full, so some bias may remain. {remedy}",
        )
