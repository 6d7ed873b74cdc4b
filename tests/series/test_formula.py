"""The smoother against brute force, closed forms and the authors' figures."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, PolynomialFeatures

import fwlearn as fw
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts
from fwlearn.inference.design import covariance
from fwlearn.series.bases import NaturalSpline
from fwlearn.series.features import Linear, Transformed
from fwlearn.series.influence import influence_of
from fwlearn.series.leave_out import left_out_predictions
from fwlearn.series.smooth import SmootherSettings, fit_smooth
from fwlearn.series.solve import solve
from fwlearn.series.tuning import TUNING

seeds = st.integers(0, 10**6)


def to_the_letter(basis=None, **options):
    return fw.FWRegressor(basis or FunctionTransformer(), center=False, reweight=False, **options)


def brute_force(design, y, point, weight=None):
    """Equation (1) of the paper: refit with the extra row (point, 0), and shrink by 1 - h."""
    weighted = design.T * (1 if weight is None else weight)
    inverse = np.linalg.pinv(weighted @ design + np.outer(point, point), rcond=1e-12)
    return (1 - point @ inverse @ point) * point @ inverse @ weighted @ y


@given(seeds, st.integers(1, 6), st.integers(12, 60), st.booleans())
def test_the_formula_equals_a_refit_with_the_extra_row(seed, width, rows, weighted):
    rng = np.random.default_rng(seed)
    x, y, new = rng.normal(size=(rows, width)), rng.normal(size=rows), rng.normal(size=(4, width))
    weight = rng.uniform(0.2, 3, rows) if weighted else np.ones(rows)
    expected = [brute_force(x, y, point, weight / weight.mean()) for point in new]
    assert_allclose(to_the_letter().fit(x, y, weight).predict(new), expected, rtol=0, atol=1e-10)


@given(seeds, st.integers(2, 8))
def test_a_fixed_polynomial_size_is_the_formula_on_powers(seed, size):
    rng = np.random.default_rng(seed)
    x, y, new = rng.uniform(-1, 1, 80), rng.normal(size=80), rng.uniform(-1.2, 1.2, 4)
    powers = np.polynomial.legendre.legvander
    expected = [brute_force(powers(x, size - 1), y, point) for point in powers(new, size - 1)]
    fitted = to_the_letter("polynomial", size=size).fit(x[:, None], y)
    assert_allclose(fitted.predict(new[:, None]), expected, rtol=0, atol=1e-10)


@given(seeds, st.booleans(), st.booleans(), st.sampled_from([1, 2, 9]))
def test_leaving_out_equals_real_refits(seed, center, shrink, cluster_size):
    rng = np.random.default_rng(seed)
    x, y, weight = rng.normal(size=(45, 3)), 3 + rng.normal(size=45), rng.uniform(0.5, 2, 45)
    unit = np.arange(45) // cluster_size
    chunk = Chunk(x, y, weight, unit, clustered=cluster_size > 1)
    no_constant = Transformed(FunctionTransformer(), (), (), 3, False)
    (fit,) = solve(Parts([chunk]), [no_constant], np.average(y, weights=weight) * center)
    total = weight.sum() if center else None
    quick, _ = left_out_predictions(chunk, fit, fit.orthonormal_design(x), weight, total, shrink)
    for row in range(0, 45, 7):
        rest = unit != unit[row]
        mean = np.average(y[rest], weights=weight[rest]) * center
        if shrink:
            slow = brute_force(x[rest], y[rest] - mean, x[row], weight[rest] / weight[row])
        else:
            root = np.sqrt(weight[rest])
            slow = x[row] @ np.linalg.lstsq(x[rest] * root[:, None], (y[rest] - mean) * root)[0]
        assert quick[row] == pytest.approx(mean + slow, abs=1e-10)


@pytest.mark.parametrize("cluster_size", [1, 3, 10])
def test_the_sandwich_is_the_jackknife(cluster_size):
    rng = np.random.default_rng(1)
    x, y, unit = rng.normal(size=(60, 3)), rng.normal(size=60), np.arange(60) // cluster_size
    parts = Parts([Chunk(x, y, np.ones(60), unit, clustered=cluster_size > 1)])
    (fit,) = solve(parts, [Linear()], 0.0)
    design = Linear()(x)
    moves = np.array([np.linalg.lstsq(design[unit != k], y[unit != k])[0] for k in set(unit)])
    moves -= np.linalg.lstsq(design, y)[0]
    found = fit.inverse_gram_root @ covariance(influence_of(parts, [fit])) @ fit.inverse_gram_root.T
    assert_allclose(found, moves.T @ moves, atol=1e-10)


def test_the_authors_rhc_figures(real_data):
    table = pd.read_csv(real_data / "rhc_paper_pseudo_outcomes.csv")
    cubic = to_the_letter(PolynomialFeatures(3, include_bias=False))
    cubic.fit(table[["surv2md1"]].to_numpy(), table["pseudo_outcome"])
    published = [1.33691411059, 1.10470788250, -0.99775608711, -2.57356002463, -1.20619889075]
    assert_allclose(
        cubic.predict([[0.1], [0.3], [0.5], [0.7], [0.9]]), published, rtol=0, atol=1e-8
    )


def test_theorem_one_holds_where_least_squares_breaks_it():
    """A quartic on a log-normal x. The truth is in the span, so the bound is 2 sigma^2 J / n."""
    rng, rows, size = np.random.default_rng(0), 40, 5
    risks = {True: [], False: []}
    for _ in range(150):
        x, new, y = (
            rng.lognormal(size=(rows, 1)),
            rng.lognormal(size=(200, 1)),
            rng.normal(size=rows),
        )
        for shrink, risk in risks.items():
            fitted = to_the_letter("polynomial", size=size, shrink=shrink).fit(x, y)
            risk.append(np.mean(fitted.predict(new) ** 2))
    bound = 2 * size / rows
    assert np.mean(risks[True]) < bound < np.mean(risks[False]) / 10


@given(seeds)
def test_the_corrected_bound_of_proposition_one(seed):
    rng = np.random.default_rng(seed)
    x, y, point = rng.normal(size=(15, 3)), rng.normal(size=15), 3 * rng.normal(size=3)
    h = point @ np.linalg.solve(x.T @ x + np.outer(point, point), point)
    found = to_the_letter().fit(x, y).predict([point])[0]
    assert abs(found) <= np.sqrt(h) * (1 - h) ** 1.5 * np.linalg.norm(y) + 1e-12


def test_the_printed_bound_of_proposition_one_is_false():
    found = to_the_letter().fit(np.ones((20, 1)), np.ones(20)).predict([[1.0]])[0]
    assert found == pytest.approx((20 / 21) ** 2)


def test_a_singular_design_gives_zero_outside_its_range():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30, 2)), rng.normal(size=30)
    x = np.column_stack([x, x.sum(axis=1)])
    inside, outside = np.array([1.0, 2, 3]), np.array([1.0, 2, 4])
    found = to_the_letter().fit(x, y).predict([inside, outside])
    assert_allclose(found, [brute_force(x, y, inside), 0], atol=1e-10)
    assert brute_force(x, y, outside) == pytest.approx(0, abs=1e-8)


def test_an_empty_cell_falls_back_to_the_centre():
    basis = OneHotEncoder(categories=[[0, 1, 2]])
    fitted = fw.FWRegressor(basis).fit([[0], [0], [1], [1]], [1, 2, 5, 8])
    assert fitted.predict([[2]])[0] == pytest.approx(4)


@pytest.mark.parametrize("skewed", [False, True])
def test_per_cell_sums_equal_the_dense_pass(monkeypatch, skewed):
    rng = np.random.default_rng(0)
    x = rng.lognormal(sigma=1.2, size=12_000) if skewed else rng.uniform(0, 3, 12_000)
    y = np.sin(2 * np.log1p(x)) + (0.3 + 0.3 * x) * rng.normal(size=len(x))
    new = np.quantile(x, np.linspace(0, 1, 21))[:, None]

    def both():
        sizes = (8, "average")
        return [fw.FWRegressor(size=size).fit(x[:, None], y).predict(new) for size in sizes]

    quick = both()
    monkeypatch.setitem(vars(TUNING), "shortcut_rows", np.inf)
    dense = both()
    assert_allclose(quick[0], dense[0], rtol=1e-8, atol=1e-9)
    assert_allclose(quick[1], dense[1], rtol=0.01, atol=2e-3)  # leverage is taken cell by cell


def test_sums_add_across_chunks():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 1))
    whole = Chunk(x, np.sin(x[:, 0]) + rng.normal(size=900), np.ones(900), np.arange(900))
    pieces = [whole.take(slice(*ends)) for ends in [(0, 10), (10, 10), (10, 500), (500, 900)]]
    settings = SmootherSettings(NaturalSpline(), "average", True, True, True, 0)
    one, many = (fit_smooth(Parts(p), Columns(((),)), settings) for p in ([whole], pieces))
    assert_allclose(one.predict(x), many.predict(x), atol=1e-10)
