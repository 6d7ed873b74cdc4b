"""Test hypotheses about the fitted curve: that it is zero, constant, linear or monotone.

With a learned basis, which is made of models' predictions from many `by` columns, only the first
two are tested. A panel also gets a test of parallel trends.
"""

from fwlearn.core.threads import single_threaded
from fwlearn.engine.scored import Scored
from fwlearn.inference.shape_tests import TestResult, run_tests
from fwlearn.questions.event_study import parallel_test
from fwlearn.questions.ranking import one_sided_p_value
from fwlearn.store.records import Result


def tests_of(result: Result, scored: Scored) -> dict[str, TestResult]:
    """Return every test that this fit allows, by the name of its null hypothesis."""
    of_trends = parallel_test(result.event_study, result.study.seed) if result.event_study else {}
    return _tests_of_curve(result, scored) | of_trends


def _tests_of_curve(result: Result, scored: Scored) -> dict[str, TestResult]:
    """Return the test that the curve is zero everywhere, and then the tests of its shape."""
    of_average = TestResult("zero", result.average.t**2, result.average.at(0.95).p_value)
    if not result.axes:
        return {"zero": of_average}
    of_shape = _tests_of_shape(result, scored)
    # A curve is zero everywhere if it is constant and its average is zero, so those two tests are
    # combined. If constancy cannot be tested, the average's test stands in for it, which makes the
    # combined test conservative.
    of_constant = of_shape.get("constant", of_average)
    stronger = min(of_average, of_constant, key=lambda test: test.p_value)
    # Šidák's correction for the smaller of two p-values is 1 - (1 - p)² = p (2 - p).
    p_value = stronger.p_value * (2 - stronger.p_value)
    return {"zero": TestResult("zero", stronger.statistic, p_value)} | of_shape


def _tests_of_shape(result: Result, scored: Scored) -> dict[str, TestResult]:
    """Return the tests that the curve is constant, linear or monotone, as far as they apply."""
    if result.learned_basis:
        # This is the slope of held-out scores on predicted effects. A constant effect makes it 0.
        slope = result.learned_basis.ranking.calibration
        return {"constant": TestResult("constant", slope.t, one_sided_p_value(slope))}
    if scored.test_rows is None:
        # No rows were set up for these tests, because too few support the curve or nothing can be
        # estimated. So there is no evidence against a constant.
        return {"constant": TestResult("constant", 0.0, 1.0)}
    with single_threaded():
        return run_tests(scored.test_rows)
