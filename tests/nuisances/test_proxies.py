"""The proxies' scale and strength, and the doses that a hidden confounder rules out."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from studies import holds, near

import fwlearn as fw

ROLES = {"outcome": "y", "treatment_proxies": "z", "outcome_proxies": "w", "covariates": []}
EFFECT = fw.ProximalCATE(**ROLES, treatment="a")
DOSE = fw.ProximalDoseResponse(**ROLES, treatment="dose")
SHADOW = fw.ShadowVariable(outcome="gappy", shadow="w", covariates=[])
QUICK = {"folds": 2, "repeats": 1}


def study(rows, hidden=None, pull=0.7, blur=0.6):
    """Both `a` and `dose` have an effect of 1. There are two proxies on each side."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=rows) if hidden is None else hidden(rng, rows)
    data = pd.DataFrame({name: u + blur * rng.normal(size=rows) for name in ("z", "z2", "w", "w2")})
    data["u"], data["a"] = u, rng.random(rows) < expit(u)
    data["dose"] = pull * u + rng.normal(size=rows)
    data["y"] = data.a + data.dose + 2 * u + rng.normal(size=rows)
    return data.assign(gappy=data.y.where(rng.random(rows) < expit(1 + data.y / 4)))


def fitted_with_warnings(data, estimand, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fw.fit(data, estimand, **QUICK, **options)
    return fit, [str(w.message) for w in caught if w.category is fw.WeakIdentificationWarning]


@pytest.mark.parametrize("estimand", [EFFECT, DOSE, SHADOW], ids=lambda e: type(e).__name__)
def test_the_answer_does_not_depend_on_a_proxy_s_scale(estimand):
    data = study(800)
    plain = fw.fit(data, estimand, **QUICK)
    skewed = fw.fit(data.assign(z=np.exp(2 * data.z), w=data.w**3), estimand, **QUICK)
    assert_allclose(skewed.table(), plain.table(), rtol=1e-9)
    assert skewed.diagnostics["proxy_strength"] == plain.diagnostics["proxy_strength"]


def test_a_proxy_that_is_skewed_by_the_confounder_keeps_its_own_scale():
    """The bridge is then a line in the raw proxy. One in its normal scores would miss by 0.7."""
    data = study(4000, lambda rng, rows: rng.exponential(size=rows) - 1, blur=0.3)
    data["y"] -= data.dose
    bridge = fw.fit(data, replace(EFFECT, bridge=fw.KernelBridge(penalty=1e9)), **QUICK).nuisances
    assert np.std(bridge.outcome_bridge_0 - 2 * data.w) < 0.3


def test_an_outcome_that_grows_as_a_skewed_proxy_does_is_not_biased():
    data = study(6000)
    confounding = 2 * np.exp(0.7 * data.u)
    data["y"] += confounding - 2 * data.u - data.a
    fit = fw.fit(data.assign(w=np.exp(0.7 * data.w)), DOSE, **QUICK)
    assert near(fit.average(), np.mean(data.dose + confounding), errors=1.5)


def test_a_slope_that_swings_with_the_dose_is_learned():
    data, at = study(6000), np.linspace(-1, 1, 9)
    data["y"] += 2 * data.u * (np.cos(2 * data.dose) - 1) - data.a
    fit = fw.fit(data, DOSE, **QUICK)
    bridge = data.dose + 2 * data.w * np.cos(2 * data.dose)
    assert np.median(np.abs(fit.nuisances.outcome_bridge - bridge)) < 0.25
    assert holds(fit.table(at), at)


@pytest.mark.parametrize("estimand", [EFFECT, DOSE], ids=lambda e: type(e).__name__)
@pytest.mark.parametrize("treatment_proxies", [["z"], ["z", "z2"]], ids=str)
def test_a_second_good_proxy_of_one_confounder_is_not_weak(estimand, treatment_proxies):
    both = replace(estimand, treatment_proxies=treatment_proxies, outcome_proxies=["w", "w2"])
    fit, weak = fitted_with_warnings(study(2000), both)
    assert not weak and fit.diagnostics["proxy_strength"]["needed_correlation"] > 0.6


@pytest.mark.parametrize("treatment_proxies", [["z"], ["z", "z2"]], ids=str)
def test_a_second_confounder_that_one_side_misses_is_weak(treatment_proxies):
    data, (second, noise) = study(2000), np.random.default_rng(1).normal(size=(2, 2000))
    data["w2"], data["z2"] = second + 0.5 * noise, data.z2 + 0.1 * second
    data["dose"] += second
    both = replace(DOSE, treatment_proxies=treatment_proxies, outcome_proxies=["w", "w2"])
    _, (message,) = fitted_with_warnings(data, both)
    assert "several hidden confounders" in message


def test_the_warning_and_the_methods_quote_one_f():
    both = replace(EFFECT, treatment_proxies=["z", "z2"], outcome_proxies=["w", "w2"])
    fit, weak = fitted_with_warnings(study(1500, blur=2), both)
    quoted = re.findall(r"F = (\d+\.\d)", " ".join(fit.summary().split()))
    assert weak and len(quoted) >= 2
    assert set(quoted) == {f"{fit.diagnostics['proxy_strength']['f_ratio']:.1f}"}


def priced(rows=3000):
    """Prices below 0 never meet a confounder above 1, where its effect bends up."""
    rng = np.random.default_rng(0)
    u = rng.uniform(-2, 2, rows)
    data = pd.DataFrame({name: u + 0.2 * rng.normal(size=rows) for name in "zw"})
    data["dose"] = u + rng.uniform(-2.2, 2.2, rows)
    return data.assign(y=data.dose + np.exp(u) + 0.3 * rng.normal(size=rows))


def test_doses_that_the_confounder_rules_out_have_no_information():
    with pytest.warns(fw.OverlapWarning, match="No information for dose"):
        fit = fw.fit(priced(), DOSE, **QUICK)
    at, level = np.linspace(-0.8, 0.8, 9), np.sinh(2) / 2
    assert np.isinf(fit.table([-3, -2, 2, 3]).std_error).all()
    assert holds(fit.table(at), at + level) and near(fit.average(), level, errors=2)
    assert "extrapolation allowance" in fit.diagnostics["adjustments"].index
    plain = fw.fit(priced(), DOSE, **QUICK, safeguards=False)
    assert np.isfinite(plain.table([-3, 3]).std_error).all()
    assert plain.average().std_error < fit.average().std_error / 2


def test_where_every_dose_is_possible_the_allowance_costs_next_to_nothing():
    fit = fw.fit(study(4000, pull=0.4), DOSE, **QUICK)
    without = fw.Fit(replace(fit._result, extrapolation=None), fit._rows)
    assert (fit.table().std_error / without.table().std_error).mean() < 1.03


def test_one_group_s_rows_do_not_vouch_for_another_s_doses():
    data = priced().assign(randomised=np.arange(3000) % 2 == 0)
    change = np.random.default_rng(1).uniform(-4.2, 4.2, 3000) - data.dose
    data[["dose", "y"]] = data[["dose", "y"]].add(change * data.randomised, axis=0)
    fit = fw.fit(data, DOSE, by=["dose", "randomised"], **QUICK)
    table = fit.table(pd.DataFrame({"dose": 3.0, "randomised": [False, True]}))
    assert np.isfinite(table.std_error).tolist() == [False, True]


def test_a_strong_measured_covariate_rules_no_dose_out():
    data = study(1000, pull=0.3).assign(x=np.random.default_rng(1).normal(size=1000))
    data = data.assign(dose=data.dose + data.x, y=data.y + 4 * data.x)
    fit = fw.fit(data, replace(DOSE, covariates=["x"]), **QUICK)
    assert np.isfinite(fit.table().std_error).all()


def test_a_second_proxy_that_is_a_flag_is_not_a_second_confounder():
    data = study(3000).assign(w2=lambda d: d.w2 > 1)
    assert not fitted_with_warnings(data, replace(EFFECT, outcome_proxies=["w", "w2"]))[1]
