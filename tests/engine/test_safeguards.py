"""Without safeguards the answer is the textbook's, and with them each one is on record."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from studies import (
    DID,
    EFFECT,
    EVERY_DESIGN,
    PLANS,
    blocked_trial,
    cohort_with_visits,
    design,
    holds,
    near,
    panel,
    trial,
)

import fwlearn as fw
from fwlearn.inference.tuning import TUNING
from fwlearn.questions.rules import learning
from fwlearn.questions.rules.value import Gains

PLAIN = replace(EFFECT, outcome_model=LinearRegression(), propensity_model=LogisticRegression())
LINE = fw.FWRegressor("polynomial", 2, shrink=False)


def lopsided():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(800, 2)), columns=["x", "u"])
    data["a"], data["y"] = rng.random(800) < expit(2.5 * data.u), rng.random(800) < 0.07
    return data.assign(fold=data.index // 8 % 4, school=data.index // 8).astype({"y": float})


def scores_by_hand(data):
    scores, x = np.zeros(len(data)), data[["x", "u"]].to_numpy()
    for held in (data.fold == k for k in range(4)):
        e = LogisticRegression().fit(x[~held], data.a[~held]).predict_proba(x[held])
        for arm, sign in ((0, -1), (1, 1)):
            in_arm = ~held & (data.a == arm)
            mean = LinearRegression().fit(x[in_arm], data.y[in_arm]).predict(x[held])
            scores[held] += sign * (
                mean + (data.a[held] == arm) * (data.y[held] - mean) / e[:, arm]
            )
    return scores


@pytest.mark.parametrize("cluster", [None, "school"])
def test_without_safeguards_it_is_the_mean_of_the_scores_and_least_squares(cluster):
    data = lopsided()
    fit = fw.fit(data, PLAIN, "x", folds="fold", smoother=LINE, safeguards=False, cluster=cluster)
    scores, unit = scores_by_hand(data), data.school if cluster else data.index
    means, found = pd.Series(scores).groupby(unit).mean(), fit.average()
    book = stats.ttest_1samp(means, 0)
    assert_allclose([found.lower, found.upper], book.confidence_interval())
    assert (found.df, found.p_value) == pytest.approx((book.df, book.pvalue))

    def line(rows):
        return np.polyval(np.polyfit(data.x[rows], scores[rows], 1), [-1, 1])

    whole, table = line(unit >= 0), fit.table([-1, 1])
    jackknife = np.linalg.norm([line(unit != k) - whole for k in set(unit)], axis=0)
    assert_allclose([table.estimate, table.std_error], [whole, jackknife], rtol=1e-5)
    assert fit.diagnostics["adjustments"].empty


@pytest.mark.parametrize("name", EVERY_DESIGN)
def test_every_estimand_has_a_textbook_answer(name):
    data, estimand, study = design(name, rows=600)
    fit = fw.fit(data, estimand, by=study.by, folds=2, safeguards=False)
    assert fit.diagnostics["adjustments"].empty and fit.average().df == 599
    assert_allclose(fit.table().std_error, fit.table(variance="sandwich").std_error)
    assert near(fit.average(), fit.pseudo_outcomes.mean(), errors=1e-6)


def shipped_question(name):
    if name == "panel":
        return panel(200), DID, None
    if name == "visits":
        return cohort_with_visits(400), PLANS, None
    if name == "survival":
        rng, data = np.random.default_rng(0), trial(300)
        data = data.assign(y=rng.exponential(np.exp(data.a)), died=rng.random(300) < 0.7)
        roles = {"outcome": "y", "event": "died", "treatment": "a", "covariates": ["x", "u"]}
        return data, fw.SurvivalEffect(**roles, horizon=1), "x"
    data, estimand, study = design(name, rows=500)
    return data, estimand, study.by


@pytest.mark.filterwarnings("ignore::fwlearn.FitWarning")
@pytest.mark.parametrize("name", [*EVERY_DESIGN, "panel", "visits", "survival"])
def test_the_shipped_number_of_splits_agrees_with_one_split(name, default_splits):
    data, estimand, by = shipped_question(name)
    shipped, single = (fw.fit(data, estimand, by, folds=2, repeats=count) for count in (None, 1))
    assert "splits" in shipped.diagnostics
    assert near(shipped.average(), single.average().estimate, errors=2)
    assert 0.4 < np.median(shipped.table().std_error / single.table().std_error) < 1.5


@pytest.mark.filterwarnings("ignore::fwlearn.FitWarning")
def test_the_variance_between_splits_is_added_to_that_of_the_scores():
    noisy = replace(EFFECT, outcome_model=DecisionTreeRegressor(), propensity_model=0.5)
    fit = fw.fit(trial(200), noisy, "x", repeats=3, smoother=LINE, safeguards=False)
    between = fit.diagnostics["splits"]["sd_of_average"] ** 2 / 3
    within = fit.pseudo_outcomes.var(ddof=1) / 200
    assert between > 1e-3 * within  # so that the next line can tell
    assert fit.average().std_error ** 2 == pytest.approx(within + between)
    x, points = trial(200).x.to_numpy(), np.array([-0.5, 0.5])
    left_out = [
        np.polyfit(np.delete(x, k), np.delete(fit.pseudo_outcomes, k), 1) for k in range(200)
    ]
    lines = np.array([np.polyval(line, points) for line in left_out])
    jackknife = np.sum((lines - fit.predict(points)) ** 2, axis=0)
    assert np.all(fit.table(points).std_error ** 2 > 1.005 * jackknife)


def test_a_rankings_errors_allow_for_each_fold_training_the_others(monkeypatch):
    data = trial().assign(
        **dict(zip("vw", np.random.default_rng(1).normal(size=(2, 600)), strict=True))
    )

    def errors():
        fit = fw.fit(data, EFFECT, by=list("xuvw"))
        table = fit.targeting()
        return np.r_[fit.calibration().std_error, table.attrs["area"].std_error, table.std_error[0]]

    shipped = errors()
    monkeypatch.setitem(vars(TUNING), "cross_fit_allowance", 1.0)
    assert shipped / errors() == pytest.approx(np.sqrt(2))


@pytest.mark.filterwarnings("ignore::fwlearn.FitWarning")
def test_reweighting_takes_a_wrong_propensitys_bias_out_of_a_rules_gain(monkeypatch):
    """The chance of treatment is taken to be a half, and is 0.3 or 0.7 on the rule's two sides."""
    rng, n = np.random.default_rng(0), 6000
    data = pd.DataFrame({"x": rng.uniform(-1, 1, n)})
    data["a"] = rng.random(n) < np.where(data.x > 0, 0.7, 0.3)
    data["y"] = 2 * data.a * np.sign(data.x) + rng.normal(size=n) / 2
    question = replace(EFFECT, covariates=[], outcome_model=DummyRegressor(), propensity_model=0.5)
    fit = fw.fit(data, question, by="x")
    assert fit.policy(depth=1).value().estimate == pytest.approx(1, abs=0.1)
    assert "weights were made to average 1" in " ".join(str(fit.policy(depth=1)).split())
    monkeypatch.setattr(Gains, "balanced", lambda gains, cell: gains)
    assert fit.policy(depth=1).value().estimate != pytest.approx(1, abs=0.3)


def test_a_rule_that_changes_from_fold_to_fold_has_a_larger_error(monkeypatch):
    data = trial().assign(y=np.random.default_rng(5).normal(size=600))
    fit = fw.fit(data, EFFECT, by=["x", "u"])
    shipped = fit.policy(depth=None, budget=0.5)._decision
    monkeypatch.setattr(learning, "learned_rule_factor", lambda *_: 1.0)
    plain = fit.policy(depth=None, budget=0.5)._decision
    assert 1.1 < shipped.learned_rule_gain.std_error / plain.learned_rule_gain.std_error < 1.42
    assert "allowance for learned models" in [step.name for step in shipped.adjustments]
    assert "Safeguards" not in str(fw.fit(data, EFFECT, by="x", safeguards=False).policy(depth=1))


def test_a_blocked_trials_shift_is_on_record_and_can_be_turned_off():
    data = blocked_trial([4] * 50, [2] * 50)
    shifted, plain = (
        fw.fit(data, EFFECT, "x", blocks="block", safeguards=s) for s in (True, False)
    )
    assert "block levels" in shifted.diagnostics["adjustments"].index
    treated, control = plain.nuisances.outcome_1, plain.nuisances.outcome_0
    residual = np.where(data.a, data.y - treated, control - data.y)
    assert_allclose(plain.pseudo_outcomes, treated - control + 2 * residual)


def test_a_panel_with_few_controls_records_their_inflation():
    data = panel(40)
    assert "few controls" in fw.fit(data, DID).diagnostics["adjustments"].index
    assert fw.fit(data, DID, safeguards=False).diagnostics["adjustments"].empty


@pytest.mark.filterwarnings("ignore::fwlearn.FitWarning")
def test_the_floor_on_a_bounds_weights_is_stated_and_can_be_turned_off():
    wrong = replace(EFFECT, propensity_model="chance")
    data = trial().assign(chance=0.2)
    bounds = fw.fit(data, wrong).sensitivity(r2=0.05)
    assert "fitted probabilities alone" in " ".join(str(bounds).split())
    with pytest.raises(fw.DataError, match="below zero"):
        fw.fit(data, wrong, safeguards=False).sensitivity(r2=0.05)


def test_a_propensity_of_zero_is_an_error_without_safeguards():
    certain = replace(EFFECT, propensity_model=DecisionTreeClassifier())
    with pytest.raises(fw.DataError, match="textbook estimator divides by them"):
        fw.fit(trial(), certain, safeguards=False)


def test_what_acted_is_listed_counted_and_in_the_methods_and_the_report(tmp_path):
    data = lopsided()
    fit, book = (fw.fit(data, PLAIN, "x", folds="fold", safeguards=s) for s in (True, False))
    listed = fit.diagnostics["adjustments"]
    changed = ~np.isclose(fit.nuisances.propensity, book.nuisances.propensity)
    assert listed.rows["propensity truncation"] == changed.sum() > 20
    assert {"score interval", "smoothing bias allowance"} <= set(listed.index)
    methods = " ".join(fit.summary().split("Methods")[1].split())
    assert all(effect in methods for effect in listed.effect) and "seed was 0" in methods
    fit.report(tmp_path / "report.html")
    assert all(name in (tmp_path / "report.html").read_text() for name in listed.index)


def test_the_methods_claim_only_what_was_done():
    fit = fw.fit(trial(), replace(EFFECT, propensity_model=0.5), by="x", smoother=LINE)
    methods = " ".join(fit.summary().split("Methods")[1].split())
    assert "least squares" in methods and "known by design" in methods
    assert not any(words in methods for words in ("Forster and", "leave-one-out", "truncated"))


def test_an_estimand_may_have_many_binary_roles():
    @dataclass(frozen=True, kw_only=True)
    class Many(fw.Estimand):
        def roles(self):
            return {"y": fw.Role("y")} | {f"b{k}": fw.Role(f"b{k}", "binary") for k in range(40)}

        def nuisances(self):
            return {"mean": fw.Regression("y")}

        def pseudo_outcome(self, rows):
            return rows["y"]

    flags = np.random.default_rng(0).integers(0, 2, (600, 40))
    data = trial().join(pd.DataFrame(flags).add_prefix("b")).assign(site=np.arange(600) % 50)
    fit = fw.fit(data, Many(outcome="y", covariates="x"), cluster="site")
    assert fit.average().estimate == pytest.approx(data.y.mean())


def test_the_checks_of_this_suite_refuse_an_unbounded_answer():
    table = pd.DataFrame({"estimate": [0], "std_error": np.inf, "band_lower": -np.inf})
    for check in (holds, near):
        with pytest.raises(AssertionError):
            check(table.assign(band_upper=np.inf), 0)
