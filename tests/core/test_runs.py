import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fwlearn.core.chunk import Chunk
from fwlearn.core.runs import Runs, distinct

LABELS = st.lists(st.integers(-3, 8), max_size=30).map(lambda labels: np.array(labels, int))


@given(LABELS)
def test_runs_agree_with_a_loop_over_the_labels(labels):
    assert_array_equal(distinct(labels), sorted(set(labels)))
    labels, rng = np.sort(labels), np.random.default_rng(0)
    values, factor, runs = rng.normal(size=(len(labels), 2)), rng.random(len(labels)), Runs(labels)
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    assert_allclose(runs.sums(values[:, 0]), [values[rows, 0].sum() for rows in members])
    assert_allclose(runs.sums(values, factor)[:, 1], [factor[r] @ values[r, 1] for r in members])
    assert_array_equal(runs.for_each_row(np.unique(labels)), labels)
    found = [rows.tolist() for alike in runs.by_size() for rows in alike]
    assert sorted(found) == [rows.tolist() for rows in members]


def test_a_part_of_a_chunk_has_runs_of_its_own():
    chunk = Chunk(np.zeros((5, 1)), np.arange(5.0), np.ones(5), np.array([0, 0, 1, 1, 1]), True)
    assert_array_equal(chunk.summed_by_unit(chunk.y), [1, 9])
    part = chunk.take(slice(1, 4))
    assert_array_equal(part.summed_by_unit(part.y), [1, 5])
