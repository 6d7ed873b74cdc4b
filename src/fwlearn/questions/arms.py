"""The arms' overall means, compared on the scales that people report."""

from typing import Any

import numpy as np
import pandas as pd

from fwlearn.engine.scored import KeptRows
from fwlearn.errors import DataError
from fwlearn.store.records import WIDEST_RATIO, Result

ARM_NAMES = ("control", "treated")
TWO_ARMS = "CATE, SurvivalEffect, QuantileEffect and ProximalCATE"


def marginal_table(result: Result, level: float) -> pd.DataFrame:
    if not result.marginal:
        raise DataError(
            f"This fit has no means of two arms. They come from {TWO_ARMS}, unless a subclass "
            "changes the formula or the fit was saved by version 0.1.0. See average()."
        )
    rows = {}
    for name, scalar in result.marginal.items():
        at = scalar.at(level)
        rows[name] = [at.estimate, at.std_error, at.lower, at.upper]
        if name.endswith("ratio"):
            ratio = np.exp(at.estimate)
            reach = np.abs(np.subtract([at.lower, at.upper], at.estimate))
            below, above = np.exp(np.where(reach > WIDEST_RATIO, np.inf, reach))
            rows[name] = [ratio, ratio * at.std_error, ratio / below, ratio * above]
    return pd.DataFrame(rows, index=["estimate", "std_error", "lower", "upper"]).T


def arm_fit(result: Result, rows: KeptRows, arm: str) -> Any:
    if arm not in ARM_NAMES:
        raise DataError(f"arm must be 'treated' or 'control', not {arm!r}.")
    if rows.arm_curves is None:
        raise DataError(
            f"An arm's own curve comes from {TWO_ARMS}, with up to three `by` columns: a learned "
            "basis is learned for the effect alone."
        )
    return rows.arm_curves(result, rows, ARM_NAMES.index(arm))
