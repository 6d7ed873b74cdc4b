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
    intervals = [answer.at(tipping.level) for answer in tipping.answers]
    table = pd.DataFrame([vars(interval) for interval in intervals])
    table = table.drop(columns="df")  # The degrees of freedom are not shown.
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
    change, no_change = _clauses_on_conclusion(result, tipping.level)
    people = _people_with_missing_outcomes(result, tipping)
    if np.isinf(tipping.shift):
        return f"{no_change} at every shift that was tried for {people}, {_range(tipping)}."
    return f"{change} if {people} had {_difference(tipping)} similar people whose outcome is known."


def _clauses_on_conclusion(result: Result, level: float) -> tuple[str, str]:
    """Write one clause that says the fit's conclusion would change, and one that says it would not.

    An example is "The 95% interval would include 0" and "The 95% interval would still exclude 0".
    `level` is the confidence level.
    """
    interval = f"{100 * level:g}% interval"
    if result.wording.null_value is None:
        # The estimand is not an effect, so no value stands for "no effect".
        return (
            f"The estimate would move outside its {interval}",
            f"The estimate would stay within its {interval}",
        )
    # Use the estimate that the summary leads with. If the estimand is a ratio, that is the ratio of
    # the arms' overall means or odds, where the fit has one. Otherwise it is the average.
    reported = result.marginal_estimates.get(result.headline_ratio, result.average).at(level)
    # A ratio is stored as its logarithm, so the limits are compared with 0 even if 1 is printed.
    excludes_no_effect = reported.lower > 0 or reported.upper < 0
    no_effect = 1 if result.wording.ratio else 0
    if excludes_no_effect:
        return (
            f"The {interval} would include {no_effect}",
            f"The {interval} would still exclude {no_effect}",
        )
    return (
        f"The {interval} would exclude {no_effect}",
        f"The {interval} would still include {no_effect}",
    )


def _people_with_missing_outcomes(result: Result, tipping: Tipping) -> str:
    """Name the people whose missing outcomes are shifted, with their number and share of the arm.

    An example is "the 40 people with drug = 1 whose outcome is missing (8.0%)".
    """
    # `tipping.arm` numbers the control first, but the table of counts lists it last.
    counts = result.tables["counts"][-1 - tipping.arm]
    missing_count = counts["outcomes_lost"]
    in_arm = whose_outcomes(result, tipping)
    if missing_count == 1:
        return f"the one person{in_arm} whose outcome is missing"
    share = missing_count / counts["rows"]
    # A percentage under 10 gets two significant digits, as in "8.0". A larger percentage is shown
    # as a whole number.
    percentage = number(100 * share, precision=100 * min(share, 0.1))
    return f"the {missing_count:,} people{in_arm} whose outcome is missing ({percentage}%)"


def _range(tipping: Tipping) -> str:
    """Write a phrase on the largest shift in the missing outcomes that was tried.

    It is for when no shift changed the conclusion. An example is "up to a factor of 100 in the
    odds".
    """
    if tipping.scale == "mean":
        widest = _two_significant_digits(tipping.widest)
        return f"up to a difference of {widest} in the mean outcome"
    # The scale is "log odds" or "log mean", so the shift is the logarithm of a factor.
    quantity = "odds" if tipping.scale == "log odds" else "mean"
    return f"up to a factor of {np.exp(tipping.widest):,.0f} in the {quantity}"


def _difference(tipping: Tipping) -> str:
    """Put the size of the tipping point into words, for the middle of a sentence.

    An example is "a mean outcome 2.5 higher than". The whole sentence might be "The 95% interval
    would include 0 if the 40 people whose outcome is missing had a mean outcome 2.5 higher than
    similar people whose outcome is known."
    """
    if tipping.scale == "mean":
        size = abs(tipping.shift)
        direction = "higher" if tipping.shift > 0 else "lower"
        return f"a mean outcome {_two_significant_digits(size)} {direction} than"
    # On the other scales, the shift is the logarithm of a factor.
    factor = float(np.exp(tipping.shift))
    quantity = "odds of the outcome" if tipping.scale == "log odds" else "mean outcome"
    # Keep two significant digits of both the factor and its distance from 1, as in 0.25 or 1.034.
    factor_text = number(factor, precision=min(factor, abs(factor - 1)))
    return f"{factor_text} times the {quantity} of"


def _two_significant_digits(size: float) -> str:
    """Write a positive number, such as 1.234 as "1.2". Digits before the point are all kept."""
    # `number` rounds at the second significant digit of `precision`.
    return number(size, precision=size)
