"""Turn a fit's diagnostics into tables to show."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from fwlearn.present.tuning import TUNING


def shown_tables(diagnostics: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """Turn a fit's diagnostics into data frames to display, each under its title.

    The entry "adjustments", which lists the safeguards that acted, is left out because it is shown
    separately. A long balance table keeps only the least balanced covariates, and its title says
    so.
    """
    tables = {}
    for name, entry in diagnostics.items():
        if name == "adjustments":
            continue
        if isinstance(entry, dict):
            # "sizes" maps each basis's number of functions to its weight in the curve. Any other
            # entry has a value "of" each of several things, such as the effective size of each arm.
            headers = ("functions", "weight") if name == "sizes" else ("of", "value")
            entry = pd.DataFrame(entry.items(), columns=headers)
        elif name == "balance":
            entry = entry.sort_values("before", key=abs, ascending=False)
            if len(entry) > TUNING.max_balance_rows:
                name += f" (the {TUNING.max_balance_rows} least balanced of {len(entry)})"
                # Each covariate is judged by the worse of its imbalances before and after
                # weighting.
                entry = entry[entry.index.isin(least_balanced(entry))]
        tables[name] = entry
    return tables


def least_balanced(balance: pd.DataFrame) -> pd.Index:
    """Choose the covariates to show from a balance table, and return their index labels.

    They are those with the largest absolute differences, whether before or after weighting.
    """
    differences = balance[["before", "after"]].abs()
    imbalance = differences.max(axis=1)
    return imbalance.nlargest(TUNING.max_balance_rows).index
