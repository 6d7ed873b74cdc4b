"""Test whether a curve is constant, linear, increasing or decreasing.

The tests use probes, which are least-squares fits with a fixed number of basis functions. They
never use the number that the data chose for the curve, because that would make them reject too
often. Probes of several sizes are combined, so that the right size need not be guessed.
"""

from dataclasses import dataclass

from fwlearn.inference.monotone_tests import monotone_tests
from fwlearn.inference.probes import ShapeTestRows
from fwlearn.inference.wald_tests import wald_tests

NULLS = ("zero", "constant", "linear", "increasing", "decreasing")


@dataclass(frozen=True)
class TestResult:
    """This is the result of testing one hypothesis.

    null: the hypothesis, such as "constant".
    statistic: the test statistic.
    p_value: the p-value. A small one is evidence against the hypothesis.
    """

    null: str
    statistic: float
    p_value: float

    __test__ = False  # Without this, pytest would collect the class for its name.


def run_tests(rows: ShapeTestRows) -> dict[str, TestResult]:
    """Test whether the curve is constant, linear, increasing or decreasing.

    Return the results by hypothesis, leaving out any that the `by` columns do not allow to be
    tested. For example, the last two need exactly one numeric column.
    """
    results = wald_tests(rows)
    if len(rows.columns.numeric) == 1:
        results |= monotone_tests(rows)

    # A constant curve is also linear, increasing and decreasing, in the weak sense. So if the data
    # fit a constant, they fit those shapes too, and no p-value may be below that of "constant".
    p_value_floor = 0.0
    if "constant" in results:
        _, p_value_floor = results["constant"]
    return {
        null: TestResult(null, statistic, max(p_value, p_value_floor))
        for null, (statistic, p_value) in results.items()
    }
