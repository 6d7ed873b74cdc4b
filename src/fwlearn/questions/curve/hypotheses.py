"""Tests of the curve's shape, or with a learned basis of its level and its ranking."""

from scipy import special

from fwlearn.core.threads import single_threaded
from fwlearn.engine.scored import Scored
from fwlearn.inference.shape_tests import TestResult, run_tests
from fwlearn.questions.event_study import parallel_test
from fwlearn.store.records import Result


def tests_of(result: Result, scored: Scored) -> dict[str, TestResult]:
    before = parallel_test(result.events, result.study.seed) if result.events else {}
    return _of_curve(result, scored) | before


def _of_curve(result: Result, scored: Scored) -> dict[str, TestResult]:
    average = TestResult("zero", result.average.t**2, result.average.at(0.95).p_value)
    if not result.axes:
        return {"zero": average}
    if result.learned:
        slope = result.learned.ranking.calibration
        tests = {
            "constant": TestResult("constant", slope.t, float(special.stdtr(slope.df, -slope.t)))
        }
    elif scored.evidence is None:
        tests = {"constant": TestResult("constant", 0.0, 1.0)}
    else:
        with single_threaded():
            tests = run_tests(scored.evidence)
    # A curve is zero if its average is, and it is constant. The two share the level (Šidák).
    stronger = min(average, tests.get("constant", average), key=lambda test: test.p_value)
    return {
        "zero": TestResult("zero", stronger.statistic, stronger.p_value * (2 - stronger.p_value))
    } | tests
