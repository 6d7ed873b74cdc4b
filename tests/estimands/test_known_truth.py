"""Whole fits, on studies whose answer is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from studies import EVERY_DESIGN, GRID, design, holds, near, trial

import fwlearn as fw


@pytest.mark.parametrize("name", EVERY_DESIGN)
def test_the_band_holds_the_curve(name):
    data, estimand, study = design(name, rows=2000)
    table = fw.fit(data, estimand, by=study.by).table(study.grid)
    assert holds(table, study.truth(study.grid))
    assert table.std_error.median() < 0.3


WRONG = {"outcome_model": DummyRegressor(), "propensity_model": DummyClassifier()}


@pytest.mark.parametrize(
    "name", ["cate", "missing_at_random", "instrumental_cate", "proximal_cate"]
)
@pytest.mark.parametrize("wrong", WRONG)
def test_one_useless_model_does_no_harm(name, wrong):
    data, estimand, study = design(name, rows=4000, **{wrong: WRONG[wrong]})
    assert holds(fw.fit(data, estimand, by="x0").table(study.grid), study.truth(study.grid))


@pytest.mark.parametrize(("name", "truth"), [("cate", 0.3), ("missing_at_random", 0.3)])
def test_two_useless_models_do(name, truth):
    data, estimand, _ = design(name, rows=4000, **WRONG)
    assert not near(fw.fit(data, estimand, safeguards=False).average(), truth, errors=5)
    # The second-order correction adjusts for the covariates' lines all the same.
    assert near(fw.fit(data, estimand).average(), truth)


@pytest.mark.parametrize("wrong", ["outcome_model", "treatment_model"])
def test_a_skewed_dose_with_one_useless_model(wrong):
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    dose = np.exp(0.4 * x + 0.8 * rng.normal(size=4000)) * (rng.random(4000) < expit(2 + x))
    data = {"x": x, "a": dose, "y": np.log1p(dose) + 1.5 * x + rng.normal(size=4000)}
    estimand = fw.DoseResponse(
        outcome="y", treatment="a", covariates=["x"], **{wrong: DummyRegressor()}
    )
    doses = np.array([0, 0.5, 1, 2, 3])
    assert holds(fw.fit(data, estimand).table(doses), np.log1p(doses))
    assert not holds(fw.fit(data, fw.Mean(outcome="y"), by="a").table(doses), np.log1p(doses), 2)


def test_the_dose_interval_counts_the_average_over_covariates():
    """With no noise in y, that average is all the uncertainty there is: sd(3 x) / sqrt(n)."""
    x, dose = np.random.default_rng(0).normal(size=(2, 2000))
    estimand = fw.DoseResponse(outcome="y", treatment="a", covariates=["x"])
    fit = fw.fit({"x": x, "a": dose, "y": dose + 3 * x}, estimand)
    assert_allclose(fit.table([-1, 0, 1]).std_error, 3 / np.sqrt(2000), rtol=0.1)


def test_the_effect_on_the_treated():
    rng = np.random.default_rng(0)
    x, v = rng.integers(0, 2, 4000), rng.uniform(-1, 1, 4000)
    a = rng.random(4000) < 0.2 + 0.6 * x
    data = {"x": x, "v": v, "a": a, "y": x + a * (2 * x + v) + rng.normal(size=4000)}
    roles = {"outcome": "y", "treatment": "a", "covariates": ["x"]}
    treated = fw.fit(data, fw.CATE(**roles, population="treated"), by="v")
    assert near(treated.average(), 1.6) and holds(treated.table(GRID), 1.6 + GRID)
    everyone = fw.fit(data, fw.CATE(**roles), by="v").average()
    assert near(everyone, 1.0) and not near(everyone, 1.6, errors=8)


@pytest.mark.parametrize("always_takers", [0.0, 0.1])
def test_everyone_the_compliers_and_the_treated_differ(always_takers):
    rng = np.random.default_rng(0)
    x, z = rng.integers(0, 2, (2, 8000))
    u, v = rng.random(8000), rng.uniform(-1, 1, 8000)
    a = u < always_takers + z * (0.25 + 0.55 * x)
    data = {"x": x, "z": z, "a": a, "v": v, "y": a * (3 * x + v) + u + 0.5 * rng.normal(size=8000)}
    treated = always_takers + np.array([0.25, 0.8]) / 2
    truths = {"all": 1.5, "compliers": 3 * 0.8 / 1.05, "treated": 3 * treated[1] / treated.sum()}
    for population, truth in truths.items():
        roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": ["x"]}
        fit = fw.fit(data, fw.InstrumentalCATE(**roles, population=population), by="v")
        assert near(fit.average(), truth) and holds(fit.table(GRID), truth + GRID)
        assert population == "all" or not near(fit.average(), 1.5, errors=6)
    assert fit.diagnostics["instrument_strength"]["first_stage"] == pytest.approx(0.525, abs=0.03)


def test_attrition_recovers_what_complete_cases_lose():
    data = trial(4000)
    data["y"] += 2 * data.a * data.u
    data.loc[np.random.default_rng(1).random(4000) > expit(0.8 + data.u + data.a / 2), "y"] = np.nan
    roles = {"outcome": "y", "treatment": "a", "covariates": ["x", "u"]}
    assert near(fw.fit(data, fw.CATE(**roles, attrition=True)).average(), 1)
    assert not near(fw.fit(data, fw.CATE(**roles), drop_incomplete=True).average(), 1, errors=5)


@pytest.mark.parametrize("known", [None, {"new": "p_new", "old": 0.3}])
def test_two_of_three_arms_are_compared_over_all_rows(known):
    rng = np.random.default_rng(0)
    x, draw = rng.integers(0, 2, 4000), rng.random(4000)
    arm = np.where(draw < 0.3, "old", np.where(draw < 0.4 + 0.55 * x, "new", "other"))
    y = 2 * x * (arm == "new") + 50 * (arm == "other") + rng.normal(size=4000)
    roles = {"outcome": "y", "treatment": "arm", "covariates": ["x"], "propensity_model": known}
    data = pd.DataFrame({"x": x, "arm": arm, "y": y, "p_new": 0.1 + 0.55 * x})
    assert near(fw.fit(data, fw.CATE(**roles, treated="new", control="old")).average(), 1)


def test_swapping_the_arms_flips_the_sign():
    data, roles = trial(), {"outcome": "y", "treatment": "a", "covariates": ["x", "u"]}
    usual, swapped = (fw.fit(data, fw.CATE(**roles, treated=k)).average() for k in (1, 0))
    assert swapped.estimate == pytest.approx(-usual.estimate, abs=usual.std_error / 3)


def test_a_users_quantile_model():
    model = HistGradientBoostingRegressor(loss="quantile", quantile=0.75, max_iter=40, max_depth=3)
    data, estimand, study = design("quantile_effect", rows=2000, outcome_model=model)
    assert holds(fw.fit(data, estimand, by="x0").table(study.grid), study.truth(study.grid))
    data, estimand, _ = design("quantile_effect", outcome_model=LinearRegression())
    with pytest.warns(fw.AssumptionWarning, match="must predict that quantile"):
        fw.fit(data, estimand)


def test_mixed_bias_reproduces_missing_at_random():
    data = trial(900)
    data.loc[np.random.default_rng(1).random(900) < 0.2 + 0.3 * (data.group == "west"), "y"] = (
        np.nan
    )
    roles = {"outcome": "y", "covariates": ["group"]}
    terms = {"g1": lambda d: -1.0 * d.y.notna(), "g2": lambda d: d.y.fillna(0), "g3": 1}
    models = {"outcome_model": LinearRegression(), "propensity_model": LinearRegression()}
    general = fw.fit(data, fw.MixedBias(**roles, **terms, bridge=fw.SieveBridge(degree=1)))
    special = fw.fit(data, fw.MissingAtRandom(**roles, **models))
    assert_allclose(general.pseudo_outcomes, special.pseudo_outcomes, atol=1e-8)
    assert near(
        fw.fit(data, fw.MixedBias(**roles, **terms)).average(), special.average().estimate, 0.3
    )


@pytest.mark.parametrize(
    "bridge", [fw.SieveBridge(), fw.SieveBridge(degree=1), fw.SieveBridge(degree=2)], ids=str
)
@pytest.mark.parametrize("name", ["shadow_variable", "proximal_cate", "proximal_dose_response"])
def test_the_sieve_serves_every_bridge(name, bridge):
    data, estimand, study = design(name, rows=2000, bridge=bridge)
    assert holds(fw.fit(data, estimand, by=study.by).table(study.grid), study.truth(study.grid))


def test_discrete_proxies_and_gappy_categorical_covariates():
    rng = np.random.default_rng(0)
    u, site = rng.integers(0, 2, 5000), rng.choice(["a", "b", None], 5000)
    z, w = (np.where(rng.random(5000) < 0.85, u, 1 - u) for _ in range(2))
    a = rng.random(5000) < 0.25 + 0.5 * u
    y = a + 3 * u + (site == "a") + rng.normal(size=5000)
    data = pd.DataFrame({"z": np.array(["low", "high"])[z], "w": w, "a": a, "y": y, "site": site})
    roles = {"outcome": "y", "treatment": "a", "covariates": ["site"]}
    proximal = fw.ProximalCATE(**roles, treatment_proxies="z", outcome_proxies="w")
    assert near(fw.fit(data, proximal).average(), 1)
    assert not near(fw.fit(data, fw.CATE(**roles)).average(), 1, errors=10)


@pytest.mark.parametrize("third_arm", [False, True])
def test_a_hidden_confounder_that_also_modifies_the_effect(third_arm):
    rng = np.random.default_rng(0)
    u, x, noise = rng.normal(size=(3, 8000))
    z, w = u + 0.4 * rng.normal(size=(2, 8000))
    a = np.where(third_arm & (rng.random(8000) < expit(u)), 2, rng.random(8000) < expit(u - 1.5))
    data = {"x": x, "z": z, "w": w, "a": a, "y": (a == 1) * (1 + 2 * u) + u + x + 0.5 * noise}
    roles = {"treatment_proxies": "z", "outcome_proxies": "w", "treated": 1, "control": 0}
    found = fw.fit(
        data, fw.ProximalCATE(outcome="y", treatment="a", covariates="x", **roles)
    ).average()
    assert near(found, 1) and found.std_error < 0.1


def test_weaker_proxies_widen_the_interval_and_warn():
    from worlds import WORLDS, proximal_cate

    found = []
    for blur in (0.4, 1.5, 3.0):
        study = proximal_cate(WORLDS["line"], np.random.default_rng(0), 3000, blur)
        fit = fw.fit(study.data, fw.ProximalCATE(**study.roles))
        assert near(fit.average(), 0.3)
        assert ("Weak proxies" in str(fit)) == (blur > 1)
        found.append((fit.average().std_error, fit.diagnostics["ill_posedness"]["degree 1"]))
    assert np.all(np.array(found[1:]) > 1.5 * np.array(found[:-1]))
