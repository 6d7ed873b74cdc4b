import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

from fwlearn.core.columns import Columns
from fwlearn.core.training import Training
from fwlearn.learners.default.model import fit_default
from fwlearn.learners.density import DensityRatio

ROWS = 2000
RNG = np.random.default_rng(0)
X = RNG.normal(size=(2 * ROWS, 8))
X[:, 6] = RNG.integers(0, 12, 2 * ROWS)
X[RNG.random(2 * ROWS) < 0.2, 7] = np.nan
NOISE = RNG.normal(size=ROWS)
COLUMNS = Columns((*[()] * 6, tuple("abcdefghijkl"), ()))
TRAIN, NEW = Training(X[:ROWS], COLUMNS, np.ones(ROWS), None, 0), X[ROWS:]
SHAPES = {
    "nothing": lambda x: 0 * x[:, 0],
    "line": lambda x: x[:, 0] - x[:, 1],
    "wave": lambda x: np.sin(2 * x[:, 1]),
    "step": lambda x: 2.0 * (x[:, 2] > 0.3),
    "product": lambda x: x[:, 3] * x[:, 4],
    "corner": lambda x: 2.0 * (x[:, 0] > 0) * (x[:, 5] < 0.5),
    "levels": lambda x: np.cos(7 * x[:, 6]),
    "gaps": lambda x: np.nan_to_num(x[:, 7], nan=2),
}


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("link", ["identity", "logit", "log"])
def test_it_learns_each_shape_without_tuning(name, link):
    rng, shape = np.random.default_rng(1), SHAPES[name]
    mean = {"identity": np.positive, "logit": expit, "log": lambda s: np.exp(s / 3)}[link]
    y = {
        "identity": lambda m: m + NOISE,
        "logit": lambda m: (rng.random(ROWS) < m) * 1.0,
        "log": lambda m: rng.poisson(m) * 1.0,
    }[link](mean(shape(TRAIN.x)))
    error = fit_default(TRAIN, y, link)(NEW) - mean(shape(NEW))
    assert np.sqrt(np.mean(error**2)) < 0.22 * np.std(y - mean(shape(TRAIN.x)))


def test_trees_take_over_where_terms_cannot():
    def ring(x):
        return 3.0 * (np.abs(np.hypot(x[:, 0], x[:, 1]) - 1.2) < 0.4)

    y = ring(TRAIN.x) + 0.3 * NOISE
    with_trees, without = (
        np.std(fit_default(TRAIN, y, trees=t)(NEW) - ring(NEW)) for t in (True, False)
    )
    assert with_trees < 0.9 * without
    learned = fit_default(TRAIN, y, treatment_column_count=True)
    at_one = np.column_stack([np.ones(len(NEW)), NEW[:, 1:]])
    assert_allclose(
        learned.at_each_treatment(NEW[:, 1:], np.array([0.0, 1.0]))[:, 1],
        learned(at_one),
        atol=1e-6,
    )


def test_copies_within_clusters_do_not_pass_for_evidence():
    x, y, cluster = X[:300].repeat(8, axis=0), NOISE[:300].repeat(8), np.arange(2400) // 8
    told, untold = (
        np.std(fit_default(Training(x, COLUMNS, np.ones(2400), c, 0), y)(NEW))
        for c in (cluster, None)
    )
    assert told < 0.25 < untold


@pytest.mark.parametrize("smooth", [True, False])
def test_the_density_ratio_of_a_log_normal_dose(smooth):
    score = 0.6 * TRAIN.x[:, 0] + NOISE
    truth = norm.pdf(score, scale=np.hypot(0.6, 1)) / norm.pdf(NOISE)
    dose = np.exp(1.5 * score)
    found = DensityRatio.of(None, TRAIN, dose, smooth)(dose, TRAIN.x)
    assert np.median(np.abs(np.log(found / truth))) < 0.07


def test_a_very_wide_table_keeps_the_columns_that_matter():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 520))
    x[:, 0] = x[:, 0] > 0
    mean = x[:, 0] * x[:, 510] + np.abs(x[:, 505]) + 2 * x[:, 515] + x[:, 515] * x[:, 519]
    train = Training(x[:1000], Columns(((),) * 520), np.ones(1000), None, 0)
    learned = fit_default(
        train, mean[:1000] + 0.3 * rng.normal(size=1000), treatment_column_count=1, trees=False
    )
    assert {0, 505, 510, 515, 519} <= set(learned.columns) and len(learned.columns) < 520
    effect = np.diff(learned.at_each_treatment(x[1000:, 1:], np.array([0.0, 1.0])))[:, 0]
    assert np.std(effect - x[1000:, 510]) < 0.15 and np.std(learned(x[1000:]) - mean[1000:]) < 0.25
