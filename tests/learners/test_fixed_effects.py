"""Fixed effects from the sparse solver equal those of a regression on dense dummies."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fwlearn.learners.fixed_effects import NormalEquations, level_dummies, within_levels


@given(st.integers(0, 10_000), st.lists(st.integers(1, 25), min_size=1, max_size=3))
def test_residuals_are_those_of_weighted_least_squares(seed, counts):
    rng = np.random.default_rng(seed)
    levels = np.column_stack([rng.integers(count, size=60) for count in counts])
    weight = rng.lognormal(size=60)
    columns = rng.normal(size=(60, 2)) * [1, 1e6]
    dense = np.hstack([np.eye(count)[levels[:, k]] for k, count in enumerate(counts)])
    root = np.sqrt(weight)[:, None]
    expected = columns - dense @ np.linalg.lstsq(dense * root, columns * root, rcond=1e-10)[0]
    found = within_levels(level_dummies(levels, counts), weight, columns)
    assert_allclose(found / [1, 1e6], expected / [1, 1e6], atol=1e-7)


def test_the_equations_of_two_partitions_add_up():
    rng = np.random.default_rng(0)
    levels = rng.integers(9, size=(200, 2))
    weight = rng.random(200)
    columns = rng.normal(size=(200, 1))

    def equations(rows):
        return NormalEquations.of(level_dummies(levels[rows], (9, 9)), weight[rows], columns[rows])

    added = equations(slice(70)) + equations(slice(70, None))
    assert_allclose(added.effects(), equations(slice(None)).effects(), atol=1e-9)
