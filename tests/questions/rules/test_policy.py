import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from individual import nie_wager
from numpy.testing import assert_allclose, assert_array_equal
from studies import EFFECT, near, trial
from survival import curves_study

import fwlearn as fw
from fwlearn.core.columns import Columns
from fwlearn.core.training import Training
from fwlearn.questions.rules.pruning import Pruner
from fwlearn.store.rules import Branch, Question

ESTIMAND = fw.CATE(
    outcome="y", treatment="arm", treated="Drug", control="Placebo", covariates=["u"]
)
MANY = ["age", "kind", "gappy", "u"]


def study(rows=2500, seed=0):
    """The drug gains 2 above age 50 and loses 1 below. Surgery gains 3 for the kind "c"."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.integers(20, 81, rows), "u": rng.normal(size=rows)})
    data["kind"], data["arm"] = (
        rng.choice(list("abc"), rows),
        rng.choice(["Placebo", "Drug", "Surgery"], rows),
    )
    data["gappy"] = data.u.where(rng.random(rows) < 0.7) ** 2
    return data.assign(y=data.u + gains(data, data.arm) + rng.normal(size=rows))


def gains(data, arm):
    return (arm == "Drug") * np.where(data.age > 50, 2, -1) + (arm == "Surgery") * np.where(
        data.kind == "c", 3, -2
    )


DATA, NEW = study(), study(20_000, seed=1)


@pytest.fixture(scope="module")
def fit():
    return fw.fit(DATA, ESTIMAND, by="age", folds=2)


@pytest.fixture(scope="module")
def fits():
    return fw.fit(DATA, replace(ESTIMAND, treated=["Drug", "Surgery"]), by=MANY, folds=3)


def test_a_tree_finds_the_rule_and_its_worth(fit):
    policy = fit.policy(depth=1)
    assert np.mean(policy.predict(NEW) == np.where(NEW.age > 50, "Drug", "Placebo")) > 0.98
    assert near(policy.value(), 31 / 61) and policy.value().lower > 0
    assert re.search(r"if age <= (49|50|51):\n    give arm = Placebo", str(policy))


def test_less_may_be_better_and_treatment_may_cost(fit):
    assert list(fit.policy(1, minimize=True).predict([30, 70])) == ["Drug", "Placebo"]
    assert near(fit.policy(1, cost=1).value(), 30 / 61)
    dear = fit.policy(cost=3)
    assert set(dear.predict(NEW)) == {"Placebo"} and dear.value().estimate == 0
    assert "no gain over giving everyone arm = Placebo" in str(dear)


@pytest.mark.parametrize("depth", [None, 1, 2])
def test_a_budget_is_kept_and_well_spent(fit, depth):
    policy = fit.policy(depth, budget=0.2)
    treated = policy.predict(DATA) == "Drug"
    assert 0.16 < treated.mean() <= 0.2 and DATA.age[treated].min() > 50
    assert near(policy.value(), 2 * treated.mean() - 0.2 * 29 / 61)


@pytest.mark.parametrize("depth", [None, 2])
def test_a_budget_that_ends_within_a_group_draws_lots(depth):
    data = DATA.assign(old=DATA.age > 50)
    policy = fw.fit(data, ESTIMAND, by="old", folds=2).policy(depth, budget=0.2)
    treated = policy.predict(data) == "Drug"
    assert treated.mean() == pytest.approx(0.2, abs=1e-3) and data.old[treated].all()
    assert near(policy.value(), 0.2 * (2 - 29 / 61)) and "to a random 39%" in str(policy)
    with pytest.warns(fw.SmallSampleWarning, match="all the rows at once"):
        policy.predict([True])


@pytest.mark.parametrize("depth", [None, 2])
def test_several_arms_with_categories_and_gaps(fits, depth, tmp_path):
    policy = fits.policy(depth)
    earned = gains(NEW, policy.predict(NEW)).mean()
    assert earned > 1.6 and near(policy.value(), earned - 29 / 61)
    assert "Surgery" not in fits.policy(depth, cost={"Surgery": 5}).predict(NEW)
    policy.save(tmp_path / "policy.json")
    loaded = fw.load(tmp_path / "policy.json")
    assert_array_equal(loaded.predict(NEW), policy.predict(NEW))
    assert str(loaded) == str(policy) and loaded.value(0.9) == policy.value(0.9)
    assert "Gain over" in loaded.plot().get_title("left")


def test_a_rule_may_ask_whether_a_value_is_missing():
    data = DATA.assign(
        y=DATA.u + (DATA.arm == "Drug") * np.where(DATA.gappy.isna(), 2, -1) + np.sin(DATA.index)
    )
    policy = fw.fit(data, ESTIMAND, by=MANY, folds=2).policy(1)
    assert_array_equal(policy.predict(NEW[["gappy"]]) == "Drug", NEW.gappy.isna())


@pytest.mark.parametrize("labels", [(0, 1), (False, True), ("No", "Yes")], ids=str)
def test_predictions_are_the_datas_own_labels(labels):
    data = trial(300).assign(a=lambda d: np.array(labels)[d.a])
    assert fw.fit(data, EFFECT, by="x", folds=2).policy().predict([0.9]).tolist() == [labels[1]]


def test_pure_noise_gives_the_simple_rule():
    claims = 0
    for seed in range(12):
        data = trial(300, seed).assign(y=np.random.default_rng([1, seed]).normal(size=300))
        policy = fw.fit(data, EFFECT, by=["x", "group"], folds=2).policy()
        claims += policy.value().lower > 0 or len(set(policy.predict(data))) > 1
    assert claims <= 1


def test_the_value_of_your_own_rule_is_a_mean_of_scores(fit):
    rule = pd.Series(np.where(DATA.age > 60, "Drug", "Placebo"))
    gain = -fit.pseudo_outcomes * (DATA.age <= 60)
    value = fit.value(rule)
    assert_allclose([value.estimate, value.std_error], [gain.mean(), gain.sem()], rtol=2e-3)
    assert fit.value(rule[::-1]) == value and fit.value(["Drug"] * len(DATA)).estimate == 0


def test_weights_and_clusters_count():
    data = trial(800).assign(
        unit=np.arange(800), y=lambda d: d.y - d.a, w=lambda d: np.where(d.x > 0, 4, 1)
    )
    rule, options = (data.x > 0) * 1, {"by": "x", "cluster": "unit", "folds": 2}
    once = fw.fit(data, EFFECT, **options).value(rule)
    copied = fw.fit(pd.concat([data] * 3), EFFECT, **options).value(np.tile(rule, 3))
    assert copied.std_error == pytest.approx(once.std_error, rel=0.1)
    treated = fw.fit(data, EFFECT, weights="w", **options).policy(None, budget=0.3).predict(data)
    assert np.average(treated, weights=data.w) == pytest.approx(0.3, abs=0.01)


def test_targeting_where_less_is_better_mirrors_the_other(fits):
    mirrored = fw.fit(
        DATA.assign(y=-DATA.y), replace(ESTIMAND, treated=["Drug", "Surgery"]), by=MANY, folds=3
    )
    lowest, highest = mirrored["Drug"].targeting(minimize=True), fits["Drug"].targeting()
    assert_allclose(lowest.iloc[:, :3], highest.iloc[:, :3], atol=0.03)
    assert lowest.attrs["area"].estimate == pytest.approx(highest.attrs["area"].estimate, rel=0.02)


def test_bad_requests_are_refused(fit, fits):
    for options, message in [
        ({"budget": 0}, "budget"),
        ({"budget": 20}, "budget"),
        ({"depth": 6}, "cannot be searched exactly"),
        ({"depth": 3, "budget": 0.5}, "most here is 2"),
        ({"depth": 1.5}, "whole number"),
        ({"cost": np.nan}, "cost"),
        ({"cost": {"Pill": 1}}, "'Pill'"),
    ]:
        with pytest.raises(fw.DataError, match=message):
            fits.policy(**options)
    for rule, message in [
        (DATA.arm, "'Surgery'"),
        (["Drug"], "2,500 input rows"),
        (DATA.gappy * np.nan, "no arm"),
    ]:
        with pytest.raises(fw.DataError, match=message):
            fit.value(rule)
    with pytest.raises(fw.DataError, match="has none"):
        fw.fit(trial(200), EFFECT, folds=2).policy()
    with pytest.raises(fw.DataError, match="for everyone"):
        fw.fit(trial(200), replace(EFFECT, population="treated"), by="x", folds=2).policy()


def test_an_effect_that_bends_along_a_sum_is_followed_and_people_are_covered():
    x, a, y, effect = nie_wager("D", seed=0, n=2500)
    fit = fw.fit(
        x.assign(a=a, y=y)[:2000], fw.CATE(outcome="y", treatment="a", covariates=[]), by=list(x)
    )
    individual, projected = (
        fit.table(x[2000:], variance=variance) for variance in ("bias-aware", "sandwich")
    )
    assert np.sqrt(np.mean((individual.estimate - effect[2000:]) ** 2)) < 0.33
    assert "pursuit" in fit.summary()
    covered = [
        np.mean((t.lower <= effect[2000:]) & (effect[2000:] <= t.upper))
        for t in (individual, projected)
    ]
    assert covered[0] > 0.85 > 0.7 > covered[1]


def test_a_step_along_a_sum_is_followed():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3000, 4)), columns=list("pqrs"))
    effect, data["a"] = 2.0 * (data.p + data.q > 0), rng.integers(2, size=len(data))
    data["y"] = data.r + data.a * effect + rng.normal(size=len(data))
    fit = fw.fit(data, fw.CATE(outcome="y", treatment="a", covariates=[]), by=list("pqrs"))
    best_plane = np.sqrt(1 - 2 / np.pi)
    assert np.sqrt(np.mean((fit.predict(data) - effect) ** 2)) < 0.8 * best_plane


def test_a_rule_that_raises_a_risk_says_so():
    roles = {"outcome": "t", "event": "event", "censored": 0, "cause": 1, "treatment": "a"}
    risk = fw.SurvivalEffect(**roles, covariates=["x"], horizon=2, measure="risk")
    data = curves_study(0, 500)
    fit = fw.fit(data, risk, by="v", folds=2)
    with pytest.warns(fw.AssumptionWarning, match="minimize=True"):
        assert "wrong way round" in " ".join(str(fit.policy()).split())
    with pytest.warns(fw.AssumptionWarning, match="minimize=True"):
        fit.value(data.a)
    assert "wrong way" not in str(fit.policy(minimize=True))


def test_a_tree_cuts_in_a_tail():
    rng, n = np.random.default_rng(0), 20_000
    x, a = rng.uniform(0, 100, n), rng.integers(2, size=n)
    data = {"x": x, "a": a, "y": a * np.where(x > 99, 5, -0.3) + rng.normal(size=n)}
    policy = fw.fit(data, replace(EFFECT, covariates=[]), by="x", folds=2).policy(depth=1)
    assert policy.predict(x) @ np.where(x > 99, 5, -0.3) > 0.9 * 5 * np.sum(x > 99)


def test_noise_is_pruned_and_each_leaf_has_its_effect():
    text = str(fw.fit(DATA, ESTIMAND, by=["age", "u"], folds=2).policy())
    assert text.count("if ") == 1
    assert_allclose(
        np.array(re.findall(r"effect[^\d-]*(-?[\d.]+)", text)[:2], float), [-1, 2], atol=0.25
    )


def test_a_weak_question_that_the_model_foresees_is_kept():
    rng, x = np.random.default_rng(0), np.random.default_rng(1).random((2000, 2))
    gains = np.where(x[:, 0] > 0.5, 1.0, np.where(x[:, 1] > 0.5, 0.5, -1))
    noise = rng.normal(0, 6, len(x))
    noise[gains == 0.5] -= noise[gains == 0.5].mean()  # so its t-ratio is 1.9
    rows = Training(x, Columns(((), ())), np.ones(len(x)), None, 0)
    first, second = (Question(column, 0.5, (), None) for column in (0, 1))
    tree, scores = Branch(first, Branch(second, 0, 1), 1), np.array([0 * gains, gains + noise])
    assert Pruner(rows, scores, 0 * scores, None)(tree, []) == Branch(first, 0, 1)
    assert Pruner(rows, scores, np.array([0 * gains, gains]), None)(tree, []) == tree


def test_a_cost_for_each_row():
    data = DATA.assign(price=np.where(DATA.age > 70, 4.0, 0.0))
    fit = fw.fit(data, replace(ESTIMAND, covariates=["u", "price"]), by="age", folds=2)
    policy = fit.policy(cost="price")
    assert list(policy.predict([30, 60, 78])) == ["Placebo", "Drug", "Placebo"]
    assert near(policy.value(), 2 * 20 / 61)
    assert fit.policy(cost=data.price).value() == policy.value()


def test_a_rule_places_the_rows_that_lack_its_one_column():
    data = DATA.assign(age=DATA.age.mask(DATA.age > 70))
    fit = fw.fit(data, ESTIMAND, by="age", folds=2)
    assert near(fit.average(), 30 / 61 * 2 - 31 / 61)
    assert list(fit.policy(1).predict([30, 60, np.nan])) == ["Placebo", "Drug", "Drug"]


def test_a_ranking_uses_the_columns_that_a_row_has():
    ranking = fw.fit(DATA, ESTIMAND, by=["age", "gappy"], folds=2).policy(depth=None)
    assert list(ranking.predict({"age": [30, 70], "gappy": [np.nan] * 2})) == ["Placebo", "Drug"]
