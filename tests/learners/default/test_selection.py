import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from fwlearn.core.columns import Columns
from fwlearn.core.training import Training
from fwlearn.learners.default.catalogue import Catalogue
from fwlearn.learners.default.ranked import ranked_columns
from fwlearn.learners.default.ridge import PRIOR_SIZES, evidence
from fwlearn.learners.default.search import CandidateTerm, screen
from fwlearn.learners.default.selection import CurrentModel, select
from fwlearn.learners.default.terms import Step

CELLS = st.sampled_from([np.nan, -2.0, 0.0, 1.0, 0.25, 3.0, 70_000.0])


@given(arrays(float, st.tuples(st.integers(1, 12), st.integers(1, 4)), elements=CELLS))
def test_ranked_columns_agree_with_each_column_alone(x):
    for column, ranked in zip(x.T, ranked_columns(x), strict=True):
        present = np.sort(column[~np.isnan(column)])
        assert_array_equal(ranked.ordered, present)
        assert_array_equal(column[ranked.order], present)
        assert_array_equal(present[ranked.changes], np.unique(present)[1:])
        if len(ranked.changes):
            moments = present.mean(), present.std(), stats.skew(present)
            assert_allclose([ranked.mean, ranked.spread, ranked.skewness], moments, atol=1e-9)


@pytest.mark.parametrize("width", [1, 3])
def test_evidence_is_twice_the_log_ratio_of_two_normal_densities(width):
    rng = np.random.default_rng(0)
    blocks, noise = rng.normal(size=(2, 30, width)), 1.5
    y = blocks.sum(axis=(0, 2)) + rng.normal(size=30)
    grams = blocks.swapaxes(1, 2) @ blocks
    gains, penalties = evidence(grams, y @ blocks, np.full((2, 1), noise))

    def gain(block, penalty):
        covariances = noise * (np.eye(30) + block @ block.T / penalty), noise * np.eye(30)
        with_block, without = (stats.multivariate_normal(cov=c).logpdf(y) for c in covariances)
        return 2 * (with_block - without)

    for block, gram, (found,), penalty in zip(blocks, grams, gains, penalties, strict=True):
        assert found == pytest.approx(gain(block, penalty))
        rivals = np.linalg.eigvalsh(gram)[-1] / PRIOR_SIZES[:15, 0]
        assert found >= max(gain(block, other) for other in rivals) - 1e-9


def catalogue_and_line_fit(x, y, cluster=None):
    train = Training(x, Columns(((),) * x.shape[1]), np.ones(len(x)), cluster, 0)
    design = np.column_stack([np.ones(len(x)), x[:, 0]])
    inverse = np.linalg.inv(design.T @ design)
    residual = y - design @ inverse @ design.T @ y
    model = CurrentModel(train, design, inverse, np.ones(len(x)), residual, residual.var())
    return Catalogue(train), model


def test_a_term_enters_only_for_what_the_model_and_the_terms_before_it_leave():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 4))
    x[:, 2] = x[:, 1] + 0.3 * x[:, 2]
    catalogue, model = catalogue_and_line_fit(x, x[:, 0] + x[:, 1] + rng.normal(size=2000))
    held, real, shadow, idle = (CandidateTerm((line,), 4) for line in catalogue.lines.values())
    assert list(select([held, shadow, idle], catalogue.evaluate, model)) == [shadow]
    taken = select([held, shadow, real, idle], catalogue.evaluate, model)
    assert list(taken) == [real]

    net = x[:, 1] - model.design @ np.linalg.lstsq(model.design, x[:, 1])[0]
    squared_t = (net @ model.residual) ** 2 / (net**2 @ model.residual**2)  # by the sandwich
    assert taken[real] == pytest.approx(net @ net / x[:, 1].var() / (squared_t - 1), rel=1e-10)


def test_what_a_few_clusters_share_by_chance_does_not_enter():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(10), 200)
    x, y = rng.normal(size=(10, 30))[cluster], rng.normal(size=10)[cluster] + rng.normal(size=2000)
    entered = []
    for units in (None, cluster):
        catalogue, model = catalogue_and_line_fit(x, y, units)
        candidates = [CandidateTerm((line,), 30) for line in catalogue.lines.values()]
        entered.append(select(candidates, catalogue.evaluate, model))
    assert entered[0] and not entered[1]


def test_the_screen_cuts_between_the_two_rows_where_a_step_lies():
    x = np.random.default_rng(0).normal(size=(3000, 1))
    above = x[:, 0] > 0.37
    catalogue, _ = catalogue_and_line_fit(x, above * 1.0)
    screened = screen(catalogue, [()], np.ones(1), above - above.mean(), np.ones(3000), 1)
    (step,) = (c.term[0] for c in screened if isinstance(c.term[0], Step))
    assert_array_equal(x[:, 0] > step.threshold, above)
