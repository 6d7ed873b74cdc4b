import numpy as np
import pytest
from numpy.testing import assert_allclose

from fwlearn.series.features import NaturalFeatures


@pytest.mark.parametrize("count", [2, 3, 8, 30, 80])
def test_a_spline_is_the_same_for_many_rows_as_for_few(count):
    knots = np.sort(np.random.default_rng(0).normal(size=count))
    x, spline = np.r_[knots, np.linspace(-9, 9, 1500)][:, None], NaturalFeatures(knots)
    halves = [spline(half) for half in np.array_split(x, 2)]
    assert_allclose(spline(x), np.vstack(halves), atol=1e-9)
