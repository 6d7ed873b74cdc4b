from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fwlearn.questions.rules.questions import Binned
from fwlearn.questions.rules.tree_search import best_trees
from fwlearn.store.rules import tree_arms


def problem(seed, rows, arms):
    """A number with gaps, a count, and a category."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=rows).round(), rng.integers(3, size=(rows, 2))])
    x[rng.random(rows) < 0.2, 0] = np.nan
    return x, rng.normal(size=(arms, rows)), rng.uniform(0.5, 2, rows)


def every_split(x):
    gaps = np.isnan(x[:, 0])
    splits = [
        (x[:, 0] <= cut) | (gaps & side) for cut in np.unique(x[~gaps, 0]) for side in (False, True)
    ]
    return [*splits, x[:, 1] <= 0, x[:, 1] <= 1, *(x[:, 2] == level for level in range(3))]


def outcomes(splits, gains, weight, rows, depth):
    """The (weight treated, gain) of every tree that no other beats in both."""
    pairs = {(0.0, 0.0), *((weight @ rows, (gain * weight) @ rows) for gain in gains)}
    for yes in splits if depth else ():
        sides = (outcomes(splits, gains, weight, rows & side, depth - 1) for side in (yes, ~yes))
        pairs |= {(a[0] + b[0], a[1] + b[1]) for a, b in product(*sides)}
    front = []
    for pair in sorted(pairs):
        if not front or pair[1] > front[-1][1]:
            front.append(pair)
    return front


def check(seed, arms, depth, share):
    x, gains, weight = problem(seed, 20, arms)
    budget = share and share * weight.sum()
    trees = best_trees(Binned.of(x, weight, [0, 0, 3]), gains, weight, depth, budget)
    chosen = tree_arms(trees[-1], x)
    front = outcomes(every_split(x), gains, weight, np.ones(20, bool), depth)
    best = max(gain for used, gain in front if used <= (budget or np.inf))
    assert np.vstack([0 * weight, gains])[chosen, np.arange(20)] @ weight == pytest.approx(best)
    assert weight @ (chosen > 0) <= (budget or np.inf)


@given(
    st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 2), st.sampled_from([None, 0.1, 0.4])
)
def test_the_search_equals_brute_force(seed, arms, depth, share):
    check(seed, arms, depth, share)


def test_so_does_a_search_of_three_levels():
    check(0, 2, 3, None)


@given(st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=80))
def test_every_cut_parts_the_rows_as_their_bins_do(values):
    x, ones = np.array(values)[:, None], np.ones(len(values))
    binned = Binned.of(x, ones, [0])
    questions, yes = binned.questions(ones[None], ones)
    for question, bins in zip(questions, yes.toarray(), strict=True):
        assert np.array_equal(question(x), bins[binned.bins[0]] > 0) and 0 < question(x).mean() < 1
    assert len(questions) == len(set(values)) - 1 or len(set(values)) > 32


def test_a_heap_leaves_the_cuts_to_the_other_values():
    x = np.r_[np.zeros(9600), np.arange(1, 401)][:, None]
    assert np.diff(Binned.of(x, np.ones(len(x)), [0]).edges[0]).max() < 40
