import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from studies import EFFECT, GRID, holds, trial

import fwlearn as fw

RNG = np.random.default_rng(0)
X, NOISE = RNG.uniform(-1, 1, 2000), RNG.normal(size=2000)
NULLS = ["zero", "constant", "linear", "increasing", "decreasing"]


def mean_of(y, **options):
    return fw.fit({"x": X, "y": y}, fw.Mean(outcome="y"), by="x", **options)


@pytest.mark.parametrize(
    ("curve", "true_nulls"),
    [
        (0 * X, NULLS),
        (0 * X + 1, NULLS[1:]),
        (X, ["linear", "increasing"]),
        (-np.exp(2 * X), ["decreasing"]),
        (3.0 * (X > 0.1), ["increasing"]),
        (X**2, []),
    ],
)
def test_exactly_the_false_nulls_are_rejected(curve, true_nulls):
    fit = mean_of(curve + NOISE)
    assert [null for null in NULLS if fit.test(null).p_value > 0.01] == true_nulls


def test_the_derivative_is_the_slope_of_the_estimate_and_covers():
    fit = mean_of(np.sin(2 * X) + 0.3 * NOISE)
    slope = fit.derivative(GRID)
    assert_allclose(
        slope.estimate, (fit.predict(GRID + 1e-4) - fit.predict(GRID - 1e-4)) / 2e-4, atol=1e-5
    )
    assert holds(slope, 2 * np.cos(2 * GRID)) and slope.std_error.median() < 0.2
    with pytest.raises(fw.DataError, match="no slope"):
        mean_of(NOISE, smoother=fw.FWRegressor("partition")).derivative()


@pytest.mark.parametrize("x", [np.exp(3 * NOISE), np.r_[1e6, X[1:]], np.r_[-1e6, X[1:]]])
@pytest.mark.parametrize("by", ["x", ["group", "x"]], ids=str)
def test_a_long_tail_does_not_blur_the_derivative(x, by):
    y, group = np.sin(6 * stats.rankdata(x) / len(x)) + 0.1 * NOISE[::-1], ["a", "b"] * 1000
    fit = fw.fit({"x": x, "y": y, "group": group}, fw.Mean(outcome="y"), by=by)
    at = {"x": np.quantile(x, [0.1, 0.4, 0.5, 0.6]), "group": ["a"] * 4}
    above, below = (fit.predict(at | {"x": at["x"] + step}) for step in (1e-4, -1e-4))
    slope = fit.derivative(at)
    assert_allclose(slope.estimate, (above - below) / 2e-4, rtol=1e-3)
    assert slope.std_error.between(0, 0.5 * slope.estimate.abs().max(), "neither").all()


def test_a_spike_adds_nothing_to_the_slope_beside_it():
    x = np.r_[0, 100_000, np.full(600, 40_000), np.round(50_000 * (1 + X[602:]))]
    fit = fw.fit({"x": x, "y": x / 1e4 + (x == 40_000) + NOISE}, fw.Mean(outcome="y"), by="x")
    assert_allclose(fit.derivative(np.linspace(39_998, 40_002, 401)).estimate, 1e-4, rtol=0.2)


def hc3(design, y):
    inverse = np.linalg.inv(design.T @ design)
    coef, leverage = inverse @ design.T @ y, np.sum(design @ inverse * design, axis=1)
    scores = design * ((y - design @ coef) / (1 - leverage))[:, None]
    return coef, inverse @ scores.T @ scores @ inverse


def test_the_projection_is_least_squares_with_hc3_errors():
    data = trial()
    fit = fw.fit(data, EFFECT, by="x")
    coef, variance = hc3(np.column_stack([np.ones(600), data.x, data.u]), fit.pseudo_outcomes)
    table = fit.projection(["x", "u"])
    assert table.index.tolist() == ["intercept", "x", "u"]
    assert_allclose(table[["estimate", "std_error"]].T, [coef, np.sqrt(np.diag(variance))])
    assert_allclose(fit.projection().estimate, np.polyfit(data.x, fit.pseudo_outcomes, 1)[::-1])
    with pytest.raises(fw.DataError, match="'group'.*Choose from: x, u"):
        fit.projection("group")


def test_the_sandwich_and_the_papers_variance_match_their_formulas():
    y = X + (1.2 + X) * NOISE
    fit = mean_of(y, smoother=fw.FWRegressor("polynomial", 3, reweight=False))
    design, new = np.vander(X, 3), np.vander(GRID, 3)
    robust, equal = hc3(design, y)[1], np.linalg.inv(design.T @ design) * y.var(ddof=1)
    for name, variance in (("sandwich", robust), ("paper", equal)):
        assert_allclose(
            fit.table(GRID, variance=name).std_error, np.sqrt(np.diag(new @ variance @ new.T))
        )
    assert np.all(fit.table(GRID).std_error > fit.table(GRID, variance="sandwich").std_error)


def test_the_band_of_a_line_is_scheffes():
    fit = mean_of(NOISE, smoother=fw.FWRegressor(size=2))
    with pytest.warns(fw.ExtrapolationWarning):
        table = fit.table(np.tan(np.linspace(-1.5, 1.5, 41)), variance="sandwich").iloc[20]
    critical = (table.band_upper - table.estimate) / table.std_error
    assert critical == pytest.approx(np.sqrt(stats.chi2.ppf(0.95, 2)), abs=0.04)


def test_levels_nest_and_one_point_has_no_wider_band():
    fit = mean_of(NOISE)
    assert np.all(fit.table(level=0.8).band_upper < fit.table(level=0.99).band_upper)
    assert fit.table([0.2]).upper[0] == fit.table(0.2).band_upper[0]
    with pytest.raises(fw.DataError, match="such as 0.95"):
        fit.table(level=95)


@pytest.mark.parametrize("basis", ["auto", "polynomial", "fourier", "partition"])
def test_outside_the_data_it_says_so_and_is_not_confident(basis):
    fit = mean_of(X + 0.1 * NOISE, smoother=fw.FWRegressor(basis))
    with pytest.warns(fw.ExtrapolationWarning, match="2 of 2 points lie outside.*x from"):
        table = fit.table([3, 100])
    assert np.all((table.lower < [3, 100]) & (table.upper > [3, 100]))


def test_diagnostics_against_direct_sums():
    data = trial(2000)
    fit = fw.fit(data, EFFECT, by="x")
    found, treated = fit.diagnostics, data.a == 1
    weight = 1 / fit.nuisances.propensity[treated]
    assert found["effective_sample_size"]["a = 1"] == pytest.approx(
        weight.sum() ** 2 / (weight @ weight)
    )
    balance = found["balance"].set_index("covariate").loc["u"]
    assert balance.before == pytest.approx(
        (data.u[treated].mean() - data.u[~treated].mean())
        / data.u.groupby(treated).var().mean() ** 0.5
    )
    assert abs(balance.after) < 0.06 < 0.5 < balance.before
    assert found["nuisance_fit"].rmse[0] == pytest.approx(1, abs=0.05)
    assert sum(found["sizes"].values()) == pytest.approx(1) and "overlap" in repr(found)
