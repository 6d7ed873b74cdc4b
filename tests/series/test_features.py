import numpy as np
import pytest
from numpy.testing import assert_allclose

from fwlearn.series.features import NaturalFeatures


@pytest.mark.parametrize("count", [8, 30, 80])
def test_a_spline_is_the_same_for_many_rows_as_for_few(count):
    knots = np.sort(np.random.default_rng(0).normal(size=count))
    x, spline = np.r_[knots, np.linspace(-9, 9, 1500)][:, None], NaturalFeatures(knots)
    assert_allclose(spline(x), np.vstack([spline(part) for part in np.split(x, 2)]), atol=1e-9)
