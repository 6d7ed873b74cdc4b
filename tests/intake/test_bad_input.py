"""Input that must be refused before any model is fitted, and input that is only awkward."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from studies import EFFECT, GRID, design, holds, near, trial

import fwlearn as fw
from fwlearn.engine import pipeline

DATA = trial()
FIRST = np.arange(len(DATA))
ROLES = {"outcome": "y", "treatment": "a", "covariates": ["x", "u"]}
PROXIES = {"treatment_proxies": ["group"], "outcome_proxies": ["w"]}


def cate(**changes):
    return replace(EFFECT, **changes)


REFUSED = [
    (DATA, cate(covariates=["x", "gruop"]), {}, "'gruop'.*'group'"),
    (DATA.assign(a=FIRST % 3), EFFECT, {}, "'a' is not binary: it has 3 values"),
    (DATA.assign(a=DATA.u * 2), EFFECT, {}, "'a' is not binary: it has 600 values"),
    (DATA.assign(a=1), EFFECT, {}, "'a' has 1 value"),
    (DATA.assign(a=DATA.a + 1), EFFECT, {}, "direction is never guessed"),
    (DATA, cate(treated="drug"), {}, "treated='drug' is not a value of 'a'"),
    (DATA.assign(a=FIRST < 3), EFFECT, {}, "only 3 rows with a = true, too few for 5 folds"),
    (DATA.assign(u=DATA.u.mask(FIRST < 2, np.inf)), EFFECT, {}, "'u' has 2 infinite"),
    (DATA[:0], EFFECT, {}, "empty"),
    (DATA.assign(y=DATA.y.mask(FIRST < 4)), EFFECT, {}, "'y' has 4 gaps.*drop_incomplete"),
    (DATA.assign(a=DATA.a.mask(FIRST < 1)), EFFECT, {}, "'a' has 1 gap.*drop_incomplete"),
    (DATA.assign(y=np.nan), EFFECT, {"drop_incomplete": True}, "None of the 600 rows"),
    (DATA.assign(y=DATA.group), EFFECT, {}, "'y' must hold numbers"),
    (DATA, cate(link="log"), {}, r"'y' is negative in \d+ rows.*log link"),
    (DATA, cate(link="logit"), {}, r"'y' is outside \[0, 1\] in \d+ rows"),
    (DATA.assign(y=DATA.a * (DATA.u > 0)), cate(link="log"), {}, "0 events"),
    (DATA, fw.DoseResponse(**ROLES), {}, "dose 'a' takes only 2"),
    (
        DATA,
        fw.InstrumentalCATE(**ROLES, instrument="group"),
        {},
        "instrument 'group' is not binary",
    ),
    (DATA, cate(covariates=["x", "y"]), {}, "'y' has two roles"),
    (DATA, cate(covariates=["x", "Y"]), {}, "'y' has two roles: a covariate"),
    (DATA, EFFECT, {"by": "a"}, "'a' has two roles"),
    (
        DATA,
        fw.ProximalCATE(**ROLES, treatment_proxies=["u"], outcome_proxies=["group"]),
        {},
        "'u' has two roles",
    ),
    (
        DATA,
        fw.ProximalCATE(**ROLES, treatment_proxies=[], outcome_proxies=["group"]),
        {},
        "treatment_proxies is empty",
    ),
    (DATA.assign(w=1.0), fw.ProximalCATE(**ROLES, **PROXIES), {}, "'w' has one value"),
    (DATA, fw.ShadowVariable(outcome="y", shadow="u", covariates=["x"]), {}, "nothing is missing"),
    (
        DATA.assign(y=np.nan),
        fw.ShadowVariable(outcome="y", shadow="u", covariates=["x"]),
        {},
        "missing in all 600",
    ),
    (DATA.assign(id=[f"p{k}" for k in FIRST]), cate(covariates=["id"]), {}, "'id'.*identifier"),
    (DATA.assign(u=DATA.u + 20 * DATA.a), EFFECT, {}, "'u' separates"),
    (
        DATA.assign(u=DATA.a.map({0: "c", 1: "t"})),
        cate(propensity_model=LogisticRegression()),
        {},
        "'u' separates",
    ),
    (
        DATA.assign(c=np.where(DATA.a, 0, 1 + FIRST % 30)),
        EFFECT,
        {"cluster": "c"},
        "1 cluster of 'c'",
    ),
    (DATA, EFFECT, {"cluster": "group"}, "3 clusters, too few for 5 folds"),
    (
        DATA.assign(f=FIRST % 2, c=FIRST // 10),
        EFFECT,
        {"cluster": "c", "folds": "f"},
        "splits clusters",
    ),
    (DATA.assign(f=DATA.a), EFFECT, {"folds": "f"}, "0 rows with a = . are left"),
    (DATA, EFFECT, {"weights": "x"}, "negative in"),
    (DATA.assign(k=3), EFFECT, {"by": "k"}, "'k' has one value"),
    (DATA, cate(propensity_model="x"), {}, r"'x' is outside \(0, 1\]"),
    (DATA, cate(propensity_model=1.0), {}, "leaves no chance"),
    (DATA, cate(outcome_model=RidgeClassifier()), {}, "no predict_proba"),
    (DATA, cate(outcome_model=LinearRegression), {}, "must be a scikit-learn estimator"),
    (
        DATA.assign(w=2 + DATA.x),
        cate(outcome_model=KNeighborsRegressor()),
        {"weights": "w"},
        "KNeighborsRegressor.*sample weights",
    ),
    (DATA, cate(covariates=[f"c{k}" for k in range(6000)]), {}, "limit is 5,000"),
    (DATA, EFFECT, {"folds": 1}, "folds must be"),
    (DATA, EFFECT, {"splitting": "cross"}, "splitting must be"),
    (DATA, EFFECT, {"smoother": fw.FWRegressor("spline")}, "basis must be"),
]


@pytest.mark.parametrize(
    ("data", "estimand", "options", "message"), REFUSED, ids=[r[3] for r in REFUSED]
)
def test_refused_before_any_model_is_fitted(monkeypatch, data, estimand, options, message):
    monkeypatch.setattr(pipeline, "cross_fit", lambda *_: pytest.fail("a model was fitted"))
    with pytest.raises(fw.DataError, match=message):
        fw.fit(data, estimand, **options)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (fw.QuantileEffect, {"quantile": 1.0}, "strictly between 0 and 1"),
        (fw.CATE, {"link": "probit"}, "link must be one of"),
        (fw.CATE, {"population": "compliers"}, "population must be one of"),
    ],
)
def test_bad_options_are_refused_at_once(kind, options, message):
    with pytest.raises(fw.DataError, match=message):
        kind(**ROLES, **options)


def test_constant_duplicated_collinear_and_empty_covariates_change_little():
    extra = DATA.assign(
        one=1, again=DATA.u, total=DATA.u + DATA.x, word="w", empty=np.nan, row=FIRST
    )
    estimand = cate(covariates=["x", "u", "u", "one", "again", "total", "word", "empty", "row"])
    plain, found = fw.fit(DATA, EFFECT).average(), fw.fit(extra, estimand, by="x")
    assert "'empty' is missing in every row" in str(found)
    assert found.average().estimate == pytest.approx(plain.estimate, abs=plain.std_error / 2)
    assert found.projection(["u", "again", "x"]).estimate.isna().tolist() == [
        False,
        True,
        True,
        False,
    ]


def test_more_covariates_than_rows():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(150, 300))).add_prefix("n")
    found = fw.fit(trial(150).join(noise), cate(covariates=["x", "u", *noise]), folds=3).average()
    assert near(found, 1) and found.std_error < 0.4


@pytest.mark.parametrize("model", [None, LinearRegression()])
def test_a_level_seen_in_one_fold_only(model):
    data = DATA.assign(group=DATA.group.mask(FIRST == 0, "lone"))
    assert near(fw.fit(data, cate(covariates=["u", "group"], outcome_model=model)).average(), 1)


def test_a_handful_of_treated_rows_warns_and_is_wide():
    data = DATA[(DATA.a == 0) | (DATA.a.cumsum() <= 6)]
    with pytest.warns(fw.SmallSampleWarning, match="only 6 rows with a = 1"):
        assert fw.fit(data, EFFECT, by="x").average().std_error > 0.2


@pytest.mark.parametrize("model", [None, RandomForestClassifier(10)])
def test_near_separation_warns_and_names_the_covariate(model):
    data = DATA.assign(s=DATA.a + np.random.default_rng(1).normal(0, 0.25, 600))
    with pytest.warns(fw.OverlapWarning, match="least balanced covariate is s"):
        fit = fw.fit(data, cate(covariates=["u", "s"], propensity_model=model))
    assert fit.diagnostics["share_clipped"]["propensity"] > 0.3
    assert fit.nuisances.propensity.between(0.01, 0.99).all()


@pytest.mark.parametrize("link", ["identity", "log", "logit"])
def test_a_rare_outcome(link):
    data = trial(2000).assign(y=np.random.default_rng(3).random(2000) < 0.01)
    assert near(fw.fit(data, cate(link=link), by="x").average(), 0)


def test_a_ratio_of_three_events_warns():
    data = trial(400).assign(
        a=np.arange(400) % 2, y=np.isin(np.arange(400), [1, 3, 5, *range(0, 60, 2)])
    )
    with pytest.warns(fw.SmallSampleWarning, match="rests on 3 events"):
        fw.fit(data, cate(link="log"))


def test_a_constant_outcome():
    with pytest.warns(fw.AssumptionWarning, match="'y' is constant"):
        fit = fw.fit(DATA.assign(y=7.3), EFFECT, by="x")
    assert (fit.table().iloc[:, 1:] == 0).all(axis=None) and fit.test("zero").p_value == 1
    level = fw.fit(DATA.assign(y=7.3), fw.Mean(outcome="y"), by="x")
    assert level.predict(GRID) == pytest.approx(7.3) and level.test("constant").p_value > 0.5
    assert "7.3" in str(level)


def test_a_modifier_that_is_mostly_one_value():
    data = trial(3000)
    spike = np.where(data.x < 0.8, 0, 10 * (data.x - 0.8))
    data = data.assign(v=spike, y=data.y + data.a * (spike - data.x))
    table = fw.fit(data, cate(covariates=["u", "x"]), by="v").table()
    assert holds(table, 1 + table.v) and table.v.max() > 1.5


@pytest.mark.parametrize(
    "name",
    [
        "cate",
        "missing_at_random",
        "quantile_effect",
        "dose_response",
        "proximal_cate",
        "instrumental_cate",
        "shadow_variable",
        "proximal_dose_response",
    ],
)
def test_thirty_rows(name):
    data, estimand, study = design(name, rows=30)
    table = fw.fit(data, estimand, by=study.by).table()
    assert holds(table, study.truth(table[study.by].to_numpy()))


def test_a_classifier_as_the_outcome_model_gives_probabilities():
    data = DATA.assign(y=np.random.default_rng(1).random(600) < 0.3 + 0.3 * DATA.a)
    fit = fw.fit(data, cate(outcome_model=LogisticRegression()))
    assert near(fit.average(), 0.3) and fit.nuisances.outcome_1.between(0.3, 0.9).all()
    with pytest.raises(fw.DataError, match="is a classifier.*Pass a regressor"):
        fw.fit(DATA, cate(outcome_model=LogisticRegression()))


def test_a_pipeline_selects_columns_by_name():
    columns = make_column_transformer((OneHotEncoder(), ["group"]), (StandardScaler(), ["u", "x"]))
    estimand = cate(
        covariates=["u", "group"], outcome_model=make_pipeline(columns, LinearRegression())
    )
    fit = fw.fit(DATA.assign(w=2 + DATA.x), estimand, by="x", weights="w")
    assert holds(fit.table(GRID), 1 + GRID)
    assert fit.diagnostics["nuisance_fit"].set_index("nuisance").r_squared["outcome"] > 0.8


def test_a_learner_that_refuses_gaps_gets_them_filled_and_says_so():
    data = DATA.assign(x=DATA.x.mask(FIRST % 9 == 0))
    fit = fw.fit(data, cate(outcome_model=LinearRegression()))
    assert near(fit.average(), 1) and "LinearRegression does not take gaps" in str(fit)


@pytest.mark.parametrize(
    ("name", "column", "message"),
    [
        ("instrumental_cate", "z", "Weak instrument: 'z'"),
        ("proximal_cate", "z", "z.* unrelated"),
        ("shadow_variable", "w", "w.* unrelated"),
    ],
)
def test_a_shuffled_instrument_or_proxy_warns_and_is_not_confident(name, column, message):
    data, estimand, _ = design(name, rows=1500)
    good = fw.fit(data, estimand).average()
    data[column] = np.random.default_rng(1).permutation(data[column])
    with pytest.warns(fw.WeakIdentificationWarning, match=message):
        assert fw.fit(data, estimand).average().std_error > 4 * good.std_error


def test_doses_that_only_some_rows_get_warn():
    data = DATA.assign(a=3 * DATA.u + 0.3 * np.random.default_rng(1).normal(size=600))
    with pytest.warns(fw.OverlapWarning, match="Poor support for a"):
        fw.fit(data, fw.DoseResponse(**ROLES))


def test_few_clusters_warn_and_use_t_quantiles():
    with pytest.warns(fw.SmallSampleWarning, match="only 6 clusters"):
        found = fw.fit(DATA.assign(c=FIRST % 6), fw.Mean(outcome="x"), cluster="c").average()
    assert (found.upper - found.estimate) / found.std_error == pytest.approx(2.5706, abs=1e-3)
