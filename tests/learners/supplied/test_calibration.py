import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, QuantileRegressor, Ridge
from sklearn.tree import DecisionTreeClassifier
from studies import near

import fwlearn as fw
from fwlearn.core.findings import Findings

ROLES = {"outcome": "y", "treatment": "a", "covariates": ["x"]}


def text(fit):
    return " ".join(str(fit).split())


def rare_response(rows=4000):
    rng = np.random.default_rng(1)
    x = rng.normal(size=rows)
    a = rng.random(rows) < expit(-2 + x)
    return pd.DataFrame({"x": x, "a": a, "y": rng.random(rows) < expit(-3.5 + x + 0.7 * a)})


def counted(fits, **options):
    """A model that adds each fit's number of rows to `fits`."""

    class Counted(LogisticRegression):
        def fit(self, x, y):
            fits.append(len(y))
            return super().fit(x, y)

    return Counted(**options)


def test_class_weights_are_undone_and_the_summary_says_so():
    data, model = rare_response(), LogisticRegression(class_weight="balanced")
    with warnings.catch_warnings():
        warnings.simplefilter("error", fw.AssumptionWarning)
        fit = fw.fit(data, fw.CATE(**ROLES, outcome_model=model, propensity_model=model))
    found = fit.average()
    assert near(found, np.mean(expit(-2.8 + data.x) - expit(-3.5 + data.x)))
    assert found.std_error < 0.02
    assert np.mean(np.abs(fit.nuisances.propensity - expit(-2 + data.x))) < 0.015
    assert "'propensity' (LogisticRegression) was recalibrated" in text(fit)


@pytest.mark.parametrize(
    ("model", "link"),
    [
        (TransformedTargetRegressor(LinearRegression(), func=np.log, inverse_func=np.exp), "log"),
        (Ridge(alpha=5000), "identity"),
    ],
    ids=["median for mean", "shrunk"],
)
def test_amounts_are_recalibrated_too(model, link):
    rng = np.random.default_rng(0)
    x, a = rng.uniform(-1, 1, 4000), rng.random(4000) < 0.5
    mean = np.exp(x) if link == "log" else 2 * x
    y = mean * rng.exponential(size=4000) if link == "log" else mean + rng.normal(size=4000)
    fit = fw.fit({"x": x, "a": a, "y": y}, fw.CATE(**ROLES, outcome_model=model, link=link))
    assert np.mean(np.abs(fit.nuisances.outcome_1 - mean)) < 0.08


@pytest.mark.parametrize("model", [DecisionTreeClassifier(), RandomForestClassifier(10)], ids=str)
def test_a_model_that_memorises_noise_is_flattened(model):
    data = rare_response(1000).assign(a=np.arange(1000) % 2, y=lambda d: d.x)
    fit = fw.fit(data, fw.CATE(**ROLES, propensity_model=model), folds=2)
    assert fit.nuisances.propensity.between(0.35, 0.65).all()


def test_a_calibrated_model_is_fitted_once_a_fold_and_left_as_it_is():
    fits = []
    data = rare_response().assign(fold=np.arange(4000) % 2)
    fit = fw.fit(data, fw.CATE(**ROLES, propensity_model=counted(fits)), folds="fold")
    assert fits == [2000, 2000] and "recalibrated" not in text(fit)
    alone = LogisticRegression().fit(data[["x"]][1::2], data.a[1::2])
    probability = alone.predict_proba(data[["x"]][::2])[:, 1]
    used = fit.nuisances.propensity
    assert_allclose(used[::2], probability.clip(used.min(), used.max()))
    assert used.min() < 0.03 and used.max() > 0.6


def test_with_many_rows_recalibration_costs_no_further_fit():
    fits = []
    data, model = rare_response(64_000), counted(fits, class_weight="balanced")
    estimand = fw.CATE(**ROLES, propensity_model=model, outcome_model=LogisticRegression())
    fit = fw.fit(data, estimand, folds=2)
    assert len(fits) == 2 and "recalibrated" in text(fit)
    assert np.mean(np.abs(fit.nuisances.propensity - expit(-2 + data.x))) < 0.015


def test_a_rows_outcome_never_reaches_its_own_recalibration():
    data = rare_response(1000).assign(fold=np.arange(1000) % 2)
    changed = data.assign(y=data.y ^ (data.index == 0))
    estimand = fw.CATE(**ROLES, outcome_model=LogisticRegression(class_weight="balanced"))
    before, after = (fw.fit(d, estimand, folds="fold").nuisances for d in (data, changed))
    assert before.iloc[0].equals(after.iloc[0]) and not before.equals(after)


def test_a_quantile_model_is_not_moved_to_the_mean():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=600), rng.random(600) < 0.5
    data = {"x": x, "a": a, "y": x + rng.normal(size=600)}
    model = QuantileRegressor(quantile=0.9, alpha=0)
    fit = fw.fit(data, fw.QuantileEffect(**ROLES, quantile=0.9, outcome_model=model), folds=2)
    assert np.mean(fit.nuisances.quantile_1 - x) == pytest.approx(1.28, abs=0.25)
    assert "recalibrated" not in text(fit)


def test_a_known_propensity_that_is_the_wrong_way_round_warns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    data = {"x": x, "a": rng.random(600) < expit(x), "y": x, "p": expit(-x)}
    with pytest.warns(fw.AssumptionWarning, match="'propensity' predicts .* worse than a constant"):
        fw.fit(data, fw.CATE(**ROLES, propensity_model="p"))


def faults(target, predicted, unit=None):
    findings = Findings()
    findings.held_out_fit("m", target, predicted, np.ones(len(target)), unit)
    return " ".join(notice.text for notice in findings.warnings), findings.tables["nuisance_fit"][0]


def test_held_out_faults_are_told_from_chance():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 2000))
    assert not faults(x + noise, x)[0] and not faults(noise, 0.1 * x)[0]
    assert "worse than a constant" in faults(noise, 0.5 * x)[0]
    assert "worse than a constant" in faults(noise, 1e3 * (np.arange(2000) == 0))[0]
    message, row = faults(x + noise, x / 4 + 0.2)
    assert "miscalibrated" in message
    assert (row["calibration_slope"], row["mean_error"]) == pytest.approx((4, 0.2), rel=0.3)
    unit = np.arange(2000) // 250  # eight clusters are eight draws
    assert not faults(noise[unit], 0.5 * x[unit], unit)[0]


@pytest.mark.parametrize("rows", [60, 400])
def test_a_trials_fitted_propensity_raises_no_alarm(rows):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(rows, 6)), columns=list("ypqrst"))
        models = {"outcome_model": Ridge(), "propensity_model": LogisticRegression()}
        estimand = fw.CATE(outcome="y", treatment="a", covariates=list("pqrst"), **models)
        assert "The model of" not in text(fw.fit(data.assign(a=rng.random(rows) < 0.5), estimand))
