"""Put a tipping point into words and a table.

A tipping point is the least shift in one arm's missing outcomes that changes the conclusion. The
shift is relative to the observed outcomes of people with the same covariates.
"""

import numpy as np
import pandas as pd

from fwlearn.core.text import number
from fwlearn.store.records import Result, Tipping


def tipping_table(result: Result, tipping: Tipping) -> pd.DataFrame:
    """Tabulate the overall estimate, its interval and its p-value at each shift that was tried.

    A shift is how far one arm's missing outcomes are supposed to differ from similar observed ones.
    """
    estimates = [vars(answer.at(tipping.level)) for answer in tipping.answers]
    table = pd.DataFrame(estimates).drop(columns="df")
    table.insert(0, "shift", tipping.shifts)
    table.attrs["scale"] = "log" if result.wording.ratio else "identity"
    return table


def whose_outcomes(result: Result, tipping: Tipping) -> str:
    """Name the arm whose missing outcomes are shifted, in a phrase such as " with drug = 1".

    The phrase is empty if the estimand has no arms.
    """
    return f" {result.wording.arms[tipping.arm]}" if result.wording.arms else ""


def tipping_sentence(result: Result, tipping: Tipping) -> str:
    """Say in one sentence how different the missing outcomes must be to change the conclusion."""
    interval = f"{100 * tipping.level:g}% interval"
    reported = result.marginal.get(result.headline_ratio, result.average).at(tipping.level)
    no_effect = 1 if result.wording.ratio else 0
    if result.wording.null_value is None:
        change = f"The estimate would move outside its {interval}"
        no_change = f"The estimate would stay within its {interval}"
    elif reported.lower > 0 or reported.upper < 0:
        change = f"The {interval} would include {no_effect}"
        no_change = f"The {interval} would still exclude {no_effect}"
    else:
        change = f"The {interval} would exclude {no_effect}"
        no_change = f"The {interval} would still include {no_effect}"

    # The counts list the treated arm first, so they are indexed from the end.
    counts = result.tables["counts"][-1 - tipping.arm]
    missing = counts["outcomes_lost"]
    share = missing / counts["rows"]
    percentage = number(100 * share, 100 * min(share, 0.1))
    whose = whose_outcomes(result, tipping)
    people = f"the {missing:,} people{whose} whose outcome is missing ({percentage}%)"
    if missing == 1:
        people = f"the one person{whose} whose outcome is missing"
    if np.isinf(tipping.shift):
        return f"{no_change} at every shift that was tried for {people}, {_range(tipping)}."
    return f"{change} if {people} had {_difference(tipping)} similar people whose outcome is known."


def _range(tipping: Tipping) -> str:
    """Write a phrase on the largest shift in the missing outcomes that was tried.

    It is for when no shift changed the conclusion. An example is "up to a factor of 100 in the
    odds".
    """
    if tipping.scale == "mean":
        return f"up to a difference of {number(tipping.widest, tipping.widest)} in the mean outcome"
    quantity = "odds" if tipping.scale == "log odds" else "mean"
    return f"up to a factor of {np.exp(tipping.widest):,.0f} in the {quantity}"


def _difference(tipping: Tipping) -> str:
    """Put the size of the tipping point into words, for the middle of a sentence.

    The words fill the gap in "if they had ... similar people whose outcome is known". An example is
    "a mean outcome 2.5 higher than".
    """
    if tipping.scale == "mean":
        size = abs(tipping.shift)
        direction = "higher" if tipping.shift > 0 else "lower"
        return f"a mean outcome {number(size, size)} {direction} than"
    factor = float(np.exp(tipping.shift))
    quantity = "odds of the outcome" if tipping.scale == "log odds" else "mean outcome"
    return f"{number(factor, min(factor, abs(factor - 1)))} times the {quantity} of"
