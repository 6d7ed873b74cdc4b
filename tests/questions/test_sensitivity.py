import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.special import expit
from scipy.stats import norm
from studies import EFFECT, GRID, design, trial
from survival import curves_study

import fwlearn as fw
import fwlearn.learners.choose
import fwlearn.questions.bounds.odds

ESTIMAND = fw.CATE(outcome="y", treatment="a", covariates=["x"])
X = norm.ppf((np.arange(2000) + 0.5) / 2000)
E = expit(0.6 * X)
NORMAL_REACH = (2 - 1 / 2) * norm.pdf(norm.ppf(2 / 3))  # at odds of 2


def study(rows=8000):
    rng = np.random.default_rng(0)
    v, x, idle = rng.uniform(-1, 1, rows), *rng.normal(size=(2, rows))
    a = rng.random(rows) < expit(0.6 * x)
    y = x + a * (0.5 + 0.3 * v) + (1 + 0.5 * v) * rng.normal(size=rows)
    return pd.DataFrame({"v": v, "x": x, "idle": idle, "a": a, "y": y})


@pytest.fixture(scope="module")
def fit():
    return fw.fit(study(), replace(ESTIMAND, covariates=["x", "idle"]), by="v", folds=2)


def half_width(bounds):
    return (bounds.most - bounds.least) / 2


@pytest.mark.parametrize(
    "none", [{"odds": 1}, {"r2": (0, 0.3)}, {"odds": 1 + 1e-9}, {"r2": 1e-10}], ids=str
)
def test_with_no_confounding_the_bounds_are_the_estimate(fit, none):
    table, unbounded, average = fit.sensitivity(**none).table(GRID), fit.table(GRID), fit.average()
    assert_allclose(
        table.iloc[:, 1:], unbounded[["estimate", "estimate", *unbounded.columns[-4:]]], atol=2e-3
    )
    expected = [average.estimate, average.estimate, average.lower, average.upper]
    assert_allclose([*vars(fit.sensitivity(**none).average()).values()], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "strengths"), [("odds", [1.1, 1.5, 4]), ("r2", [0.01, 0.05, 0.3])]
)
def test_the_bounds_widen_with_the_strength(fit, model, strengths):
    tables = [fit.sensitivity(**{model: s}).table(GRID).iloc[:, 1:] for s in strengths]
    assert np.all(np.diff(tables, axis=0) * ([-1, 1] * 3) > 0)


@pytest.mark.parametrize(
    ("population", "squared_weight"),
    [
        ("all", np.mean(1 / E + 1 / (1 - E))),
        ("treated", np.mean(E / (1 - E)) / E.mean() ** 2),
        ("control", np.mean((1 - E) / E) / (1 - E).mean() ** 2),
        ("overlap", 1 / np.mean(E * (1 - E))),
    ],
)
def test_both_models_match_their_closed_forms(population, squared_weight):
    fit, noise = (
        fw.fit(study(), replace(ESTIMAND, population=population), by="v", folds=2),
        1 + 0.5 * GRID,
    )
    odds, shares = fit.sensitivity(odds=2), fit.sensitivity(r2=(0.1, 0.2))
    reach = np.sqrt(0.1 * 0.2 / 0.8 * squared_weight)
    assert_allclose(half_width(odds.table(GRID)), NORMAL_REACH * noise, rtol=0.08)
    assert_allclose(half_width(shares.table(GRID)), reach * noise, rtol=0.08)
    assert half_width(odds.average()) == pytest.approx(NORMAL_REACH, rel=0.03)
    assert half_width(shares.average()) == pytest.approx(reach * np.sqrt(1 + 0.25 / 3), rel=0.03)


def test_a_mean_with_missing_outcomes_matches_its_closed_forms():
    data = study().assign(y=lambda d: d.y.where(d.a))
    fit = fw.fit(data, fw.MissingAtRandom(outcome="y", covariates=["x", "v"]), folds=2)
    assert half_width(fit.sensitivity(odds=2).average()) == pytest.approx(
        NORMAL_REACH / 2, rel=0.04
    )
    reach = np.sqrt(0.1 * 0.2 / 0.8 * np.mean(1 / E) * E.mean() * (1 + 0.25 / 3))
    assert half_width(fit.sensitivity(r2=(0.1, 0.2)).average()) == pytest.approx(reach, rel=0.04)


@pytest.mark.parametrize("kind", ["binary", "spending"])
def test_the_odds_bounds_solve_their_linear_programme(kind):
    rng = np.random.default_rng(0)
    a = rng.random(3000) < 0.3
    y = (rng.random(3000) < 0.15 + 0.3 * a) * (
        rng.lognormal(size=3000) if kind == "spending" else 1
    )

    def unseen(outcomes, sign):
        best = linprog(
            -sign * outcomes, A_eq=[np.ones(len(outcomes))], b_eq=[len(outcomes)], bounds=(1 / 3, 3)
        )
        return best.x @ outcomes / len(outcomes)

    def bound(sign):
        treated = a.mean() * y[a].mean() + (1 - a.mean()) * unseen(y[a], sign)
        return treated - (1 - a.mean()) * y[~a].mean() - a.mean() * unseen(y[~a], -sign)

    bounds = (
        fw.fit({"a": a, "y": y}, replace(ESTIMAND, covariates=[])).sensitivity(odds=3).average()
    )
    assert_allclose([bounds.least, bounds.most], [bound(-1), bound(1)], atol=0.01)


def test_the_robustness_values_are_where_the_bounds_reach_zero(fit):
    values = fit.robustness(0.9)
    for model in ("r2", "odds"):
        point, limit = (
            fit.sensitivity(**{model: getattr(values, model + end)}) for end in ("", "_interval")
        )
        assert_allclose([point.average().least, limit.average(0.9).lower], 0, atol=1e-3)
    assert values.e_value is None and "robustness" in str(values)


def test_benchmarks_tell_a_confounder_from_an_idle_column(fit):
    table, strongest = fit.robustness(benchmark=["x", "idle"]).benchmark, fit.robustness().benchmark
    share = 1 - 4 / np.mean(1 / E + 1 / (1 - E))
    for benchmarks in (table, strongest):
        assert_allclose(benchmarks.loc["x"].iloc[:2], [0.85, share], rtol=0.2)
    assert table.loc["idle"].iloc[:2].max() < 0.005 and list(strongest.index) == ["x"]


def test_poor_overlap_is_said_to_understate_the_variance_bounds():
    data = trial(1000).assign(a=lambda d: d.u + 0.4 * np.sin(d.index * 1.0) ** 3 * 2 > 0)
    fit = fw.fit(data, EFFECT, folds=2)
    with pytest.warns(fw.OverlapWarning, match="far more than is shown"):
        assert "Overlap is poor" in " ".join(str(fit.robustness()).split())


def test_the_e_value_is_that_of_the_risk_ratio():
    fit = fw.fit(trial().assign(y=lambda d: d.y > 1), EFFECT, folds=2)
    ratio = fit.marginal().estimate["ratio"]
    assert fit.robustness().e_value == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))


def test_a_second_strength_refits_nothing(monkeypatch):
    fit = fw.fit(trial(), EFFECT, by="x", folds=2)
    first = fit.sensitivity(odds=2).table()
    monkeypatch.setattr(fwlearn.learners.choose, "fit_default", None)
    assert np.all(fit.sensitivity(odds=3).table().most > first.most)


def test_weights_and_clusters_count():
    data = study(1500).assign(unit=np.arange(1500), w=lambda d: np.where(d.v > 0, 5.0, 1.0))
    once, copied = (
        fw.fit(d, ESTIMAND, by="v", cluster="unit", folds=2) for d in (data, pd.concat([data] * 3))
    )
    weighted = fw.fit(data, ESTIMAND, by="v", weights="w", repeats=2, folds=2)
    for strength in ({"odds": 2}, {"r2": 0.1}):
        first, second, third = (
            f.sensitivity(**strength).average() for f in (once, copied, weighted)
        )
        assert second.upper - second.most == pytest.approx(first.upper - first.most, rel=0.05)
        assert half_width(third) / half_width(first) == pytest.approx(1.15, abs=0.06)


def test_a_saved_fit_keeps_the_reports_section_and_a_trial_has_none(tmp_path):
    def section(fit):
        fit.report(tmp_path / "r.html")
        return re.findall(
            r"Hidden confounding</h2>\s*<p>(.*)</p>", (tmp_path / "r.html").read_text()
        )

    fit = fw.fit(trial(), EFFECT, folds=2)
    fit.save(tmp_path / "fit.json")
    loaded = fw.load(tmp_path / "fit.json")
    assert section(loaded) == section(fit) and "strongest covariate is u," in section(fit)[0]
    assert not section(fw.fit(trial(), replace(EFFECT, propensity_model=0.5), folds=2))
    with pytest.raises(fw.DataError, match="needs the input rows"):
        loaded.sensitivity(odds=2)
    pickled = pickle.loads(pickle.dumps(fit))
    assert_allclose(*(each_fit.sensitivity(odds=2).table() for each_fit in (pickled, fit)))


@pytest.mark.parametrize("by", [None, "x", "group", ["x", "u"]], ids=str)
def test_the_plot_and_the_words_show_the_bounds(by):
    bounds = fw.fit(trial(), EFFECT, by=by, folds=2).sensitivity(odds=1.44)
    ax = bounds.plot()
    assert "factor of at most 1.44" in str(bounds)
    if isinstance(by, list):
        assert_allclose(ax.collections[0].get_array().max(), bounds.table().least.max())
    else:
        assert "odds off by 1.2" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_censored_outcome_has_the_variance_model_alone():
    roles = {"outcome": "t", "event": "event", "censored": 0, "treatment": "a", "horizon": 2}
    fit = fw.fit(curves_study(0, 2000), fw.SurvivalEffect(**roles, covariates=["z"]), folds=2)
    variance = np.mean([p * (1 - p) for p in fit.marginal().estimate[:2]])
    reach = np.sqrt(0.1 * 0.2 / 0.8 * 4 * variance)
    assert half_width(fit.sensitivity(r2=(0.1, 0.2)).average()) == pytest.approx(reach, rel=0.05)
    assert fit.robustness().odds is None
    with pytest.raises(fw.DataError, match="censoring hides"):
        fit.sensitivity(odds=2)


@pytest.mark.parametrize(
    ("name", "why"),
    [
        ("log_ratio", "differences"),
        ("dose_response", "density"),
        ("instrumental_cate", "instrument"),
    ],
)
def test_other_estimands_say_why_not(name, why):
    data, estimand, _ = design(name, rows=200)
    with pytest.raises(fw.DataError, match=why):
        fw.fit(data, estimand, folds=2).sensitivity(odds=2)


def test_bad_strengths_and_benchmarks_are_refused(fit):
    for odds, r2 in [
        (None, None),
        (2, 0.1),
        (0.5, None),
        (np.inf, None),
        ("2", None),
        (None, (0.1, 1)),
        (None, (-0.1, 0.1)),
        (None, (np.nan, 0.1)),
        (None, (0.1,)),
    ]:
        with pytest.raises(fw.DataError):
            fit.sensitivity(odds, r2)
    with pytest.raises(fw.DataError, match="'y' is not one of the covariates"):
        fit.robustness(benchmark="y")


def test_the_401k_robustness_value(real_data):
    covariates = ["age", "inc", "educ", "fsize", "marr", "twoearn", "pira", "hown"]
    estimand = fw.CATE(outcome="net_tfa", treatment="e401", covariates=covariates)
    values = fw.fit(real_data / "sipp1991_401k.csv", estimand).robustness()
    assert 0.05 < values.r2 < 0.075 and list(values.benchmark.index) == ["inc"]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_long_tail_does_not_make_a_named_covariate_look_harmless(seed):
    data = trial(1200).assign(
        y=lambda d: d.a + np.exp(0.8 * d.u + np.random.default_rng(1).normal(size=len(d)))
    )
    fit = fw.fit(data, EFFECT, folds=2, random_state=seed)
    named = fit.robustness(benchmark=["u", "x"]).benchmark.iloc[:, :2]
    assert np.all(named.loc["u"] >= fit.robustness().benchmark.loc["u"].iloc[:2] - 1e-12)
    assert np.all(named.loc["u + x"] >= named.loc["u"]) and named.loc["u"].min() > 0.05


def test_redundant_columns_are_one_benchmark():
    rng, n = np.random.default_rng(0), 3000
    region, idle = rng.integers(4, size=n), rng.normal(size=n)
    a = rng.random(n) < expit(region - 1.5 + 0.2 * idle)
    data = pd.DataFrame({"a": a, "y": region + 0.2 * idle + rng.normal(size=n), "idle": idle})
    dummies = pd.get_dummies(region, prefix="in", dtype=int)
    spread = fw.fit(data.join(dummies), replace(ESTIMAND, covariates=["idle", *dummies]), folds=2)
    whole = fw.fit(
        data.assign(region=pd.Categorical(region)),
        replace(ESTIMAND, covariates=["idle", "region"]),
        folds=2,
    )
    named = spread.robustness(benchmark={"region": list(dummies)}).benchmark
    assert list(named.index) == ["region"]
    for found in (spread.robustness().benchmark, named):
        assert_allclose(found.iloc[0, :2], whole.robustness().benchmark.iloc[0, :2], rtol=0.25)


def test_a_number_and_its_bands_are_one_benchmark():
    data = study(3000).assign(band=lambda d: pd.cut(d.x, [-9, -0.7, 0, 0.7, 9]).astype(str))
    alone, banded = (
        fw.fit(data, replace(ESTIMAND, covariates=names), folds=2).robustness().benchmark
        for names in (["x", "idle"], ["x", "band", "idle"])
    )
    assert_allclose(banded.iloc[0, :2], alone.iloc[0, :2], rtol=0.2)
