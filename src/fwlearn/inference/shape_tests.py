"""Test whether a curve is constant, linear, increasing or decreasing.

The tests use probes, which are fits of fixed size. They never use the size that the data chose, so
that choosing cannot inflate their level, and they combine several sizes so that none has to be
guessed.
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


def run_tests(evidence: ShapeTestRows) -> dict[str, TestResult]:
    """Run every test that the curve's columns allow, and return the results by hypothesis."""
    outcomes = wald_tests(evidence)
    if len(evidence.columns.numeric) == 1:
        outcomes |= monotone_tests(evidence)

    # A curve that may be constant may also be a line, or monotone. So no p-value is less than that
    # of "constant", which can only lower a test's level.
    least_p_value = 0.0
    if "constant" in outcomes:
        _, least_p_value = outcomes["constant"]
    return {
        null: TestResult(null, statistic, max(p_value, least_p_value))
        for null, (statistic, p_value) in outcomes.items()
    }
