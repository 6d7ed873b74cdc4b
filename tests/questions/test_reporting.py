"""Arm means, contrasts, populations and families of fits."""

import pickle
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from studies import EFFECT, GRID, design, holds, near, trial

import fwlearn as fw

DATA = trial(1500)
ARMS = DATA.assign(arm=np.where(DATA.a == 0, "none", np.where(DATA.index % 2, "low", "high")))
ARMS["y"] += 2 * (ARMS.arm == "high")
BOTH = replace(EFFECT, treatment="arm", treated=["low", "high"], control="none")


@pytest.mark.parametrize("link", ["identity", "log", "logit"])
def test_without_covariates_marginal_is_the_two_by_two_table(link):
    a, b, c, d = 54, 546, 102, 498
    data = pd.DataFrame(
        {"a": np.repeat([1, 1, 0, 0], [a, b, c, d]), "y": np.repeat([1, 0, 1, 0], [a, b, c, d])}
    )
    table = fw.fit(data, fw.CATE(outcome="y", treatment="a", covariates=[], link=link)).marginal()
    risks = np.array([a, c]) / 600
    errors, z = np.sqrt(risks * (1 - risks) / 600), np.array([0, -1.96, 1.96])
    expected = {
        "treated": [risks[0], *stats.binomtest(a, 600).proportion_ci(method="wilson")],
        "control": [risks[1], *stats.binomtest(c, 600).proportion_ci(method="wilson")],
        "difference": risks[0] - risks[1] + z * np.hypot(*errors),
        "ratio": a / c * np.exp(z * np.sqrt(1 / a + 1 / c - 2 / 600)),  # Katz
        "odds_ratio": a * d / (b * c) * np.exp(z * np.sqrt(1 / a + 1 / b + 1 / c + 1 / d)),  # Woolf
    }
    assert table.index.tolist() == list(expected)
    assert_allclose(table[["estimate", "lower", "upper"]], list(expected.values()), rtol=0.012)


def test_the_outcome_decides_which_ratios_there_are():
    rows = [
        fw.fit(DATA.assign(y=y), EFFECT, folds=2).marginal().index.tolist()
        for y in (DATA.y, np.exp(DATA.y / 3))
    ]
    assert rows == [
        ["treated", "control", "difference"],
        ["treated", "control", "difference", "ratio"],
    ]
    with pytest.raises(fw.DataError, match="no means of two arms"):
        fw.fit(DATA, fw.Mean(outcome="y")).marginal()


@pytest.mark.parametrize("population", ["all", "treated", "control", "overlap"])
def test_each_population_has_its_own_effect_arm_means_and_arm_curves(population):
    rng = np.random.default_rng(0)
    u, x = rng.integers(0, 2, 6000), rng.uniform(-1, 1, 6000)
    chance = np.array([0.1, 0.6])
    a = rng.random(6000) < chance[u]
    data = {"u": u, "x": x, "a": a, "y": u + x + a * (3 * u + x) + rng.normal(size=6000)}
    tilt = {
        "all": np.ones(2),
        "treated": chance,
        "control": 1 - chance,
        "overlap": chance * (1 - chance),
    }[population]
    share = tilt[1] / tilt.sum()
    fit = fw.fit(data, replace(EFFECT, population=population), by="x", folds=2)
    table = fit.marginal()
    assert near(table, np.array([4, 1, 3]) * share).all() and table.std_error.max() < 0.07
    assert table.estimate["treated"] - table.estimate["control"] == pytest.approx(
        fit.average().estimate
    )
    assert holds(fit.table(GRID), 3 * share + GRID)
    for arm, truth in (("control", share + GRID), ("treated", 4 * share + 2 * GRID)):
        assert holds(fit.arm(arm).table(GRID), truth)
        assert fit.arm(arm).average().estimate == pytest.approx(table.estimate[arm])


@pytest.mark.parametrize("name", ["quantile_effect", "proximal_cate"])
def test_other_estimands_arm_means_differ_by_their_average(name):
    data, estimand, _ = design(name)
    fit = fw.fit(data, estimand, by="x0", folds=2)
    means = [fit.arm(arm).average().estimate for arm in ("treated", "control")]
    assert_allclose(fit.marginal().estimate[:3], [*means, means[0] - means[1]])


def test_an_arm_has_an_answer_where_only_the_other_is_missing():
    data = DATA.assign(a=DATA.a * (DATA.group != "west"))
    fit = fw.fit(data, EFFECT, by="group", folds=2)
    assert np.isfinite(fit.arm("control").table().std_error).all()
    assert np.isinf(fit.arm("treated").table().std_error).tolist() == [False, False, True]
    assert "No information" not in str(fit.arm("control"))


def test_the_design_dask_saving_and_pickling_reach_every_answer(tmp_path):
    data = DATA.assign(w=2 + DATA.x, c=DATA.index // 10, s=DATA.index // 300)
    options = {"by": "x", "weights": "w", "cluster": "c", "strata": "s", "folds": 2, "repeats": 2}
    fit, cut = (fw.fit(d, EFFECT, **options) for d in (data, dd.from_pandas(data, 3)))
    fit.save(tmp_path / "fit.json")
    loaded, pickled = fw.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))
    for other in (cut, loaded, pickled):
        assert_frame_equal(other.marginal(), fit.marginal(), atol=1e-7)
        assert_frame_equal(other.contrast(GRID, 0), fit.contrast(GRID, 0), atol=1e-6)
    for other in (cut, pickled):
        assert_frame_equal(other.arm("treated").table(), fit.arm("treated").table(), atol=1e-6)
    with pytest.raises(fw.DataError, match="does not hold"):
        loaded.arm("treated")


def test_a_contrast_of_groups_is_welchs_interval():
    fit = fw.fit(DATA, fw.Mean(outcome="y"), by="group")
    row = fit.contrast(["west"], "north").iloc[0]
    west, north = (DATA.y[DATA.group == name] for name in ("west", "north"))
    welch = stats.ttest_ind(west, north, equal_var=False).confidence_interval()
    assert_allclose([row.lower, row.upper], welch, atol=0.003)


def test_a_contrast_on_a_line_is_its_slope_times_the_distance():
    fit = fw.fit(DATA, EFFECT, by="x", folds=2)
    table = fit.contrast(GRID, 0.2)
    assert_allclose(table.estimate, fit.predict(GRID) - fit.predict(0.2), atol=1e-12)
    assert holds(table.drop(5), np.delete(GRID, 5) - 0.2) and table.std_error[5] < 1e-9
    assert table.std_error[4] < fit.table([0]).std_error[0]  # neighbours err together
    with pytest.raises(fw.DataError, match="one point"):
        fit.contrast(GRID, [0, 1])
    with pytest.warns(fw.ExtrapolationWarning):
        assert np.isinf(fit.contrast(GRID, 5).std_error).all()


@pytest.mark.parametrize("t_ratio", [1, 2, 3, 8])
def test_a_contrast_on_a_line_holds_the_interval_of_least_squares(t_ratio):
    """A faint line is averaged with a flat curve, which pulls the contrast toward zero."""
    x, noise = np.linspace(-1, 1, 2000), np.random.default_rng(0).normal(size=2000)
    noise -= np.polynomial.Legendre.fit(x, noise, 9)(x)
    y = t_ratio * stats.linregress(x, noise).stderr * x + noise
    line, fit = stats.linregress(x, y), fw.fit({"x": x, "y": y}, fw.Mean(outcome="y"), by="x")
    gap = fit.contrast(0.8, -0.8).iloc[0] / 1.6
    below, above = (np.array([gap.lower, gap.upper]) - line.slope) / line.stderr
    assert below < -1.9 and above > 1.9 and above - below < (6 if t_ratio < 8 else 4.3)


def test_a_person_differs_from_themselves_by_exactly_nothing():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 5)), columns=[*"abcde"])
    fit = fw.fit(data.assign(y=data.a + data.e), fw.Mean(outcome="y"), by=[*"abcd"], folds=2)
    errors = fit.contrast(data[:3], data[:1]).std_error
    assert errors[0] < 1e-9 and (errors[1:] > 0.01).all()


def test_a_slope_has_the_error_of_a_contrast_between_neighbours():
    fit = fw.fit(DATA, fw.Mean(outcome="y"), by="x")
    near = fit.contrast(0.301, 0.299).std_error[0] / 0.002
    assert near == pytest.approx(fit.derivative([0.3]).std_error[0], rel=0.15)


def test_several_arms_share_their_control_and_one_band(tmp_path):
    fits = fw.fit(ARMS, BOTH, by="x", folds=2)
    assert isinstance(fits, fw.Fits) and list(fits) == ["low", "high"]
    assert near(fits.averages(), np.array([1, 3])).all()
    low, high = fits.values()
    assert_array_equal(low.nuisances.outcome_0, high.nuisances.outcome_0)
    table = fits.table(GRID)
    assert table.arm.tolist() == ["low"] * 9 + ["high"] * 9 and holds(
        table, np.r_[1 + GRID, 3 + GRID]
    )
    assert_array_equal(table.upper[:9], low.table(GRID).upper)
    assert np.all(table.band_upper[:9] > low.table(GRID).band_upper)
    fits.save(tmp_path / "fits.json")
    fits.report(tmp_path / "fits.html")
    for other in (
        fw.load(tmp_path / "fits.json"),
        fw.fit(dd.from_pandas(ARMS, 3), BOTH, by="x", folds=2),
    ):
        assert_frame_equal(other.table(), fits.table(), atol=1e-6)
        assert other.summary() == fits.summary()
    assert [text.get_text() for text in fits.plot().get_legend().get_texts()][:2] == list(fits)


def test_a_family_fits_each_model_once(monkeypatch):
    fitted = []
    for kind in (LinearRegression, LogisticRegression):
        monkeypatch.setattr(
            kind,
            "fit",
            lambda self, x, y, fit=kind.fit: fitted.append(type(self)) or fit(self, x, y),
        )
    models = {"outcome_model": LinearRegression(), "propensity_model": LogisticRegression()}
    fw.fit(ARMS, replace(BOTH, **models), folds=2)
    assert fitted.count(LinearRegression) == fitted.count(LogisticRegression) == 3 * 2
    fitted.clear()
    roles = {
        "outcome": "y",
        "treatment": "a",
        "covariates": ["u"],
        "propensity_model": LogisticRegression(),
    }
    fits = fw.fit(DATA, fw.QuantileEffect(**roles, quantile=[0.25, 0.5, 0.75]), folds=2)
    assert len(fitted) == 2 and fits.table()["quantile"].tolist() == [0.25, 0.5, 0.75]
    assert (
        fits[0.75].average()
        == fw.fit(DATA, fw.QuantileEffect(**roles, quantile=0.75), folds=2).average()
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"control": None}, "needs control"),
        ({"treated": []}, "at least one"),
        ({"treated": ["low", "none"]}, "twice"),
        ({"treated": ["low", "mid"]}, "'mid' is not a value"),
    ],
)
def test_a_bad_list_of_arms_is_refused(changes, message):
    with pytest.raises(fw.DataError, match=message):
        fw.fit(ARMS, replace(BOTH, **changes))


def test_poor_overlap_offers_the_overlap_population_which_does_not_warn():
    rng = np.random.default_rng(1)
    data = DATA.assign(a=rng.random(1500) < expit(5 * DATA.u))
    with pytest.warns(fw.OverlapWarning, match="population='overlap'"):
        fw.fit(data, EFFECT, folds=2)
    fit = fw.fit(data, replace(EFFECT, population="overlap"), folds=2)
    assert "Poor overlap" not in str(fit) and fit.diagnostics["balance"].after.abs().max() < 0.1


def test_hillstroms_three_visit_rates_from_one_fit(real_data):
    arms = {"treated": ["Mens E-Mail", "Womens E-Mail"], "control": "No E-Mail"}
    estimand = fw.CATE(outcome="visit", treatment="segment", covariates=["recency", "mens"], **arms)
    rates = [
        fit.marginal().estimate[:2]
        for fit in fw.fit(real_data / "hillstrom.csv", estimand, folds=2).values()
    ]
    assert_allclose(rates, [[0.1828, 0.1062], [0.1514, 0.1062]], atol=0.002)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fw.CATE(outcome=DATA.y, treatment="a", covariates=[]),
        lambda: fw.CATE(outcome="y", treatment=DATA.a.to_numpy(), covariates=[]),
        lambda: fw.CATE(outcome="y", treatment="a", covariates=DATA[["x", "u"]].to_numpy()),
        lambda: fw.fit(DATA, EFFECT, by=DATA.x),
        lambda: fw.fit(DATA, EFFECT, by=DATA.group),
        lambda: fw.fit(DATA, EFFECT, weights=DATA.x.to_numpy()),
        lambda: fw.fit(DATA[["x"]], DATA.y),
    ],
)
def test_arrays_in_place_of_names_are_shown_the_right_call(call):
    with pytest.raises(fw.DataError, match=r"1,500 rows of values.*fw\.fit\("):
        call()
