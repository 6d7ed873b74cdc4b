import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import SplineTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

import fwlearn as fw

BASES = ["natural", "bspline", "polynomial", "fourier", "wavelet", "partition", "random"]
WITH_OPTIONS = [
    fw.bases.BSpline(degree=1),
    fw.bases.Fourier(periodic=True),
    fw.bases.Wavelet(name="haar"),
    fw.bases.Wavelet(name="sym4"),
    fw.bases.Partition(degree=2),
    fw.bases.RandomFeatures(bandwidth=1.0),
    SplineTransformer(n_knots=8),
]
RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (1500, 1))
Y = np.sin(np.pi * X[:, 0]) + 0.3 * RNG.normal(size=len(X))
NEW = np.linspace(-0.95, 0.95, 40)[:, None]


def error(model):
    return np.sqrt(np.mean((model.predict(NEW) - np.sin(np.pi * NEW[:, 0])) ** 2))


@parametrize_with_checks([fw.FWRegressor()])
def test_it_is_a_scikit_learn_regressor(estimator, check):
    check(estimator)


@pytest.mark.parametrize("basis", BASES + WITH_OPTIONS, ids=str)
@pytest.mark.parametrize("size", ["average", "loo", "split", 14])
def test_every_basis_and_size_rule_finds_the_curve(basis, size):
    assert error(fw.FWRegressor(basis, size).fit(X, Y)) < 0.15


@pytest.mark.parametrize("basis", BASES)
def test_units_only_change_units(basis):
    plain = fw.FWRegressor(basis).fit(X, Y).predict(NEW)
    moved = fw.FWRegressor(basis).fit(1e4 + 50 * X, 1000 - 3 * Y).predict(1e4 + 50 * NEW)
    assert_allclose(moved, 1000 - 3 * plain, atol=1e-6)


@pytest.mark.parametrize("basis", BASES)
def test_every_basis_takes_two_columns(basis):
    x = np.random.default_rng(1).uniform(-1, 1, (1500, 2))
    truth = x[:, 0] * x[:, 1] + x[:, 0]
    fitted = fw.FWRegressor(basis).fit(x, truth + 0.1 * Y - 0.1 * np.sin(np.pi * X[:, 0]))
    assert np.std(fitted.predict(x) - truth) < 0.25


def test_polynomials_stay_stable_at_degree_sixty():
    x = np.cos(np.linspace(0, np.pi, 3000))[:, None]
    fitted = fw.FWRegressor("polynomial", 61, shrink=False).fit(1e6 + x, np.sin(20 * x[:, 0]))
    assert_allclose(fitted.predict(1e6 + NEW), np.sin(20 * NEW[:, 0]), atol=1e-6)


def test_the_loo_rule_takes_the_size_that_real_refits_prefer():
    x, y = X[:70], Y[:70]

    def refit_error(size):
        model = fw.FWRegressor("polynomial", size, reweight=False)
        left = [model.fit(np.delete(x, i, 0), np.delete(y, i)).predict(x[[i]]) for i in range(70)]
        return np.sum((y - np.ravel(left)) ** 2)

    best = min(range(1, 7), key=refit_error)
    assert fw.FWRegressor("polynomial", "loo", reweight=False).fit(x, y).sizes_ == {best: 1.0}


def test_whole_weights_repeat_rows_and_others_have_no_scale():
    counts = np.random.default_rng(2).integers(0, 4, len(X))
    repeated = fw.FWRegressor().fit(X.repeat(counts, axis=0), Y.repeat(counts))
    assert_allclose(
        fw.FWRegressor().fit(X, Y, counts).predict(NEW), repeated.predict(NEW), atol=1e-8
    )
    small, large = (fw.FWRegressor().fit(X, Y, k * (counts + 0.3)).predict(NEW) for k in (1e-6, 77))
    assert_allclose(small, large, atol=1e-8)


def test_a_transformer_meets_the_whole_range_of_rows_with_frequency_weights():
    # The transformer is fitted to a sample, which is unlikely to hold the one far row.
    x = np.r_[np.linspace(0, 1, 1000), 2][:, None]
    counts = np.r_[np.full(1000, 10_000), 1]
    spline = SplineTransformer(extrapolation="error")
    fitted = fw.FWRegressor(spline).fit(x, 3 * x[:, 0], sample_weight=counts)
    assert_allclose(fitted.predict([[0.5]]), 1.5, rtol=1e-4)


def test_reweighting_pays_under_unequal_noise():
    errors = {True: [], False: []}
    for seed in range(15):
        noise = np.exp(2 * X[:, 0]) * np.random.default_rng(seed).normal(size=len(X))
        for reweight, found in errors.items():
            fitted = fw.FWRegressor(reweight=reweight).fit(X, X[:, 0] + noise)
            found.append(np.mean((fitted.predict(NEW) - NEW[:, 0]) ** 2))
    assert np.mean(errors[True]) < 0.7 * np.mean(errors[False])


def test_far_from_the_data_it_returns_to_the_mean():
    fitted = fw.FWRegressor(size=5, reweight=False).fit(X, 10 + Y)
    assert fitted.predict([[1e5]])[0] == pytest.approx(10 + Y.mean(), abs=1e-3)


def test_a_transformer_may_select_columns_by_name():
    frame = pd.DataFrame({"noise": Y[::-1], "x": X[:, 0]})
    basis = make_column_transformer((SplineTransformer(n_knots=8), ["x"]))
    assert fw.FWRegressor(basis).fit(frame, Y).score(frame, np.sin(np.pi * X[:, 0])) > 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [({"basis": "spline"}, "natural"), ({"size": 0}, "positive"), ({"size": "cv"}, "average")],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fw.FWRegressor(**options).fit(X, Y)


def test_an_absurd_size_is_refused():
    with pytest.raises(fw.DataError, match="limit is 2,000"):
        fw.FWRegressor(size=60).fit(np.random.default_rng(0).normal(size=(200, 2)), Y[:200])
