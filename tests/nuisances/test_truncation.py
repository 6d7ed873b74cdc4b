import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.isotonic import IsotonicRegression

from fwlearn.nuisances.ties import Ties
from fwlearn.nuisances.truncation import truncation_bound


def events(rows, seed=0):
    rng = np.random.default_rng(seed)
    chance = np.where(rng.random(rows) < 0.3, 0.004, rng.uniform(0.2, 0.9, rows))
    return chance, (rng.random(rows) < chance) * 1.0, np.ones(rows), np.arange(rows)


def test_the_level_is_the_lowest_step_of_the_isotonic_regression():
    chance, seen, weight, unit = events(20_000)
    steps = IsotonicRegression().fit_transform(chance, seen)
    assert truncation_bound(chance, seen, weight, unit) == pytest.approx(steps.min())


def test_the_level_falls_to_the_true_least_chance():
    assert truncation_bound(*events(200)) > 0.02
    assert truncation_bound(*events(400_000)) == pytest.approx(0.004, rel=0.15)


@given(st.integers(0, 1000), st.floats(1e-6, 1e6))
def test_the_level_has_the_units_of_the_values_and_none_of_the_weights(seed, factor):
    chance, seen, weight, unit = events(300, seed)
    scaled = truncation_bound(factor * chance, factor * seen, weight / factor, unit)
    assert scaled == pytest.approx(factor * truncation_bound(chance, seen, weight, unit))


@given(
    st.lists(st.integers(0, 6), min_size=8).filter(lambda v: len(set(v)) > 1), st.floats(0.01, 0.99)
)
def test_a_scattered_value_is_gathered_back(values, uniform):
    y = np.array(values, float) ** 2
    ties = Ties.of(y)
    assert np.array_equal(ties.unjittered(ties.jittered(y, np.full(len(y), uniform))), y)


def test_a_group_with_three_events_is_not_given_the_next_groups_chance():
    fitted = np.repeat([0.003, 0.5], [1000, 4000])
    seen = np.r_[np.arange(1000) < 3, np.arange(4000) % 2] * 1.0
    level = truncation_bound(fitted, seen, np.ones(5000), np.arange(5000))
    assert level == pytest.approx(4 / 1002, rel=0.03)
    thrice = np.tile([fitted, seen, np.ones(5000), np.arange(5000)], 3)
    assert truncation_bound(*thrice, repeats=3) == pytest.approx(level)


@given(st.integers(0, 1000), st.integers(2, 12))
def test_a_cluster_that_is_assigned_whole_counts_as_one_row(seed, size):
    clusters = events(300, seed)
    rows = np.repeat(clusters, size, axis=1)
    assert truncation_bound(*rows) == pytest.approx(truncation_bound(*clusters))


def test_clusters_that_only_lean_to_an_arm_do_not_raise_the_level():
    rng, cluster = np.random.default_rng(0), np.arange(20_000) % 10
    chance = rng.uniform(0.02, 0.6, 20_000)
    columns = chance, (rng.random(20_000) < chance * (0.5 + cluster / 9)) * 1.0, np.ones(20_000)
    assert truncation_bound(*columns, cluster) == truncation_bound(*columns, np.arange(20_000))


def test_a_distant_value_does_not_spread_its_neighbour():
    y = np.repeat([0.0, 1, 2, 1000], 5)
    assert Ties.of(y).jittered(y, np.ones(20))[y == 2].max() == 3
