"""The effect of one more unit, against least squares by brute force and against known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from studies import shop_prices

import fwlearn as fw

SLOPE = fw.PartialEffect(outcome="y", treatment="a", covariates=["x"])
WITHIN = replace(SLOPE, covariates=["x", "shop", "month"])
LINEAR = {"outcome_model": LinearRegression(), "treatment_model": LinearRegression()}
TEXTBOOK = {"splitting": "none", "safeguards": False}


def two_stage_least_squares(data, covariates, instruments=(), weight=None, cluster=None):
    """Give the slope and its robust error, with a dummy for every level."""
    root = np.sqrt(np.ones(len(data)) if weight is None else data[weight].to_numpy())[:, None]

    def residual(values, controls):
        return values - controls @ np.linalg.lstsq(controls, values, rcond=1e-10)[0]

    def design(names):
        return pd.get_dummies(data[list(names)], dtype=float).assign(one=1).to_numpy() * root

    y, a = residual(data[["y", "a"]].to_numpy() * root, design(covariates)).T
    z = a - residual(a, design([*covariates, *instruments])) if instruments else a
    slope = z @ y / (z @ a)
    unit = np.arange(len(data)) if cluster is None else data[cluster].cat.codes
    scores = np.bincount(unit, z * (y - slope * a))
    return slope, np.linalg.norm(scores) / (z @ a) * np.sqrt(len(scores) / (len(scores) - 1))


def holds(table, truth):
    return bool(np.all((table["band_lower"] <= truth) & (truth <= table["band_upper"])))


@pytest.mark.parametrize("instruments", [(), ("z",), ("z", "judge")], ids=str)
@pytest.mark.parametrize("covariates", [["x"], ["x", "shop", "month"]], ids=str)
def test_linear_models_without_splitting_are_two_stage_least_squares(covariates, instruments):
    data = shop_prices(60, 7).sample(frac=0.8, random_state=0)
    estimand = replace(SLOPE, covariates=covariates, instruments=instruments, **LINEAR)
    average = fw.fit(data, estimand, weights="w", cluster="shop", **TEXTBOOK).average()
    expected = two_stage_least_squares(data, covariates, instruments, "w", "shop")
    assert_allclose([average.estimate, average.std_error], expected, rtol=1e-6)


def test_the_first_stage_and_the_reduced_form_are_their_regressions():
    data = shop_prices(100, 5)
    fit = fw.fit(data, replace(SLOPE, instruments="z", **LINEAR), **TEXTBOOK)
    first, error = two_stage_least_squares(data.assign(y=data.a, a=data.z), ["x"])
    reduced, _ = two_stage_least_squares(data.assign(a=data.z), ["x"])
    strength = fit.diagnostics["instrument_strength"]
    assert (strength["first_stage"], strength["reduced_form"]) == pytest.approx((first, reduced))
    assert strength["f_statistic"] == pytest.approx((first / error) ** 2, rel=0.01)
    assert "First stage: one more unit of z" in str(fit)


def test_any_fixed_effect_leaves_the_answer_as_it_was():
    data = shop_prices(80, 6)
    rng = np.random.default_rng(1)
    shift = 50 * rng.normal(size=80)[data.shop] + 50 * rng.normal(size=6)[data.month]
    first, second = (
        fw.fit(table, replace(WITHIN, **LINEAR), folds=2).average()
        for table in (data, data.assign(y=data.y + shift, a=data.a - shift))
    )
    assert second.estimate == pytest.approx(first.estimate, abs=0.1 * first.std_error)


def test_a_curve_within_levels_of_three_rows_is_not_flattened():
    data = shop_prices(2500, 3)
    estimand = replace(WITHIN, **LINEAR)
    slopes = [
        fw.fit(data, estimand, by="v", folds=2, safeguards=safeguards).projection().loc["v"]
        for safeguards in (True, False)
    ]
    assert slopes[0]["lower"] < 1 < slopes[0]["upper"]
    assert slopes[1]["estimate"] == pytest.approx(2 / 3, abs=0.1)


def test_groups_that_were_treated_at_other_times_do_not_borrow_each_others_slopes():
    rng = np.random.default_rng(0)
    shop, month = np.divmod(np.arange(4000), 10)
    is_late = shop % 2 == 1
    chance = 0.1 + 0.8 * (is_late == (month >= 5))
    data = pd.DataFrame({"shop": shop, "month": month, "late": is_late}, dtype="category")
    data["a"] = 1 * (rng.random(4000) < chance)
    data["y"] = 3 * is_late * data.a + 0.3 * month + rng.normal(size=4000)
    estimand = replace(SLOPE, covariates=["shop", "month"], **LINEAR)
    assert holds(fw.fit(data, estimand, by="late", folds=2).table(), [0, 3])
    textbook = fw.fit(data, estimand, by="late", folds=2, safeguards=False)
    assert not holds(textbook.table(), [0, 3])


def test_a_curved_confounder_is_learned_within_pairs():
    data = shop_prices(2000, 2, slope=lambda v: 0 * v)
    bend = 2 * np.abs(data.x)
    average = fw.fit(data.assign(a=data.a + bend, y=data.y + bend), WITHIN, folds=2).average()
    assert average.lower < 0 < average.upper < 0.1


def test_a_curved_confounder_in_shops_of_ten_rows_leaves_no_bias():
    data = shop_prices(400, 10, slope=lambda v: 0 * v).assign(bend=lambda d: 4 * np.abs(d.x))
    data = data.assign(a=data.a + data.bend, y=data.y + 2 * data.bend)
    knowing_the_curve, error = two_stage_least_squares(data, ["x", "bend", "shop", "month"])
    assert abs(fw.fit(data, WITHIN, folds=3).average().estimate - knowing_the_curve) < error


def test_small_levels_are_the_clusters_unless_others_are_named():
    data = shop_prices(60, 4)
    estimand = replace(WITHIN, **LINEAR)
    unasked = fw.fit(data, estimand, **TEXTBOOK)
    assert unasked.average() == fw.fit(data, estimand, cluster="shop", **TEXTBOOK).average()
    assert "clustered by 'shop'" in str(unasked)


def test_pairs_that_differ_in_by_are_warned_of():
    with pytest.warns(fw.AssumptionWarning, match="too flat"):
        fw.fit(shop_prices(150, 2), replace(WITHIN, **LINEAR), by="v", folds=2)


def test_few_units_whose_treatment_moves_give_few_degrees_of_freedom():
    data = shop_prices(200, 6)
    data["a"] = (data.a > 0) * (data.shop.astype(int) < 5)
    assert fw.fit(data, replace(WITHIN, **LINEAR), folds=2).average().df < 8


@pytest.mark.parametrize("fixed", ["in the group", "in each shop", "in a stretch"])
def test_where_the_treatment_is_fixed_there_is_no_information(fixed):
    data = shop_prices(120, 6)
    shop = data.shop.astype(int)
    data["v"] = shop / 120 if fixed == "in a stretch" else 1 * (shop >= 80)
    price = np.sin(shop) if fixed == "in each shop" else 0.5
    data["a"] = np.where(shop >= 80, price, data.a)
    estimand = replace(WITHIN if fixed == "in each shop" else SLOPE, **LINEAR)
    with pytest.warns(fw.OverlapWarning, match="No information"):
        fit = fw.fit(data, estimand, by="v", folds=2)
    table = fit.table([0.3, 0.9] if fixed == "in a stretch" else [0, 1])
    assert np.isfinite(table["std_error"]).tolist() == [True, False]


@pytest.mark.parametrize("treatment", ["2 * x", "0 * x", "shop_number"])
def test_a_treatment_with_no_variance_left_is_refused_by_name(treatment):
    data = shop_prices(40, 5).assign(shop_number=lambda d: d.shop.astype(float))
    data["price"] = data.eval(treatment)
    with pytest.raises(fw.DataError, match=r"'price' has (no variance left|one value)"):
        fw.fit(data, replace(WITHIN, treatment="price", **LINEAR), folds=2)


def test_instruments_undo_a_hidden_confounder_along_the_curve():
    data = shop_prices(400, 5, hidden=1.0)
    estimand = replace(SLOPE, covariates=["x", "shop"], instruments=["z", "judge"])
    at = np.array([-0.6, 0, 0.6])
    assert holds(fw.fit(data, estimand, by="v", folds=2).table(at), at - 1)
    confounded = fw.fit(data, replace(estimand, instruments=()), by="v", folds=2)
    assert not holds(confounded.table(at), at - 1)


def test_an_instrument_whose_first_stage_is_a_valley_is_used():
    z, hidden, first, second = np.random.default_rng(0).normal(size=(4, 2000))
    a = z**2 + hidden + first
    data = {"z": z, "a": a, "y": 2 * hidden - a + second}
    average = fw.fit(data, replace(SLOPE, covariates=[], instruments="z"), folds=2).average()
    assert -1.2 < average.lower < -1 < average.upper < -0.8


def test_a_useless_instrument_bounds_nothing():
    data = shop_prices(100, 5, hidden=1.0)
    data["z"] = np.random.default_rng(3).normal(size=500)
    with pytest.warns(fw.WeakIdentificationWarning):
        average = fw.fit(data, replace(SLOPE, instruments="z"), folds=2).average()
    assert np.isinf(average.upper - average.lower)


def test_a_binary_treatment_takes_a_classifier_and_gives_the_overlap_effect():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    a = rng.logistic(size=3000) < x - 1
    data = {"x": x, "a": a, "y": a * (1 + x) + x + rng.normal(size=3000)}
    slope = fw.fit(data, replace(SLOPE, treatment_model=LogisticRegression()), folds=2).average()
    effect = fw.CATE(outcome="y", treatment="a", covariates=["x"], population="overlap")
    overlap = fw.fit(data, effect, folds=2).average()
    assert slope.estimate == pytest.approx(overlap.estimate, abs=0.5 * overlap.std_error)


def test_many_modifiers_give_a_slope_for_each_row():
    data = shop_prices(300, 5)
    fit = fw.fit(data, WITHIN, by=["v", "x", "z", "w"], folds=2)
    assert np.sqrt(np.mean((fit.predict(data) - (data.v - 1)) ** 2)) < 0.2


def test_bounds_are_the_omitted_variable_formula():
    """The bias is that of Cinelli and Hazlett (2020)."""
    data = shop_prices(300, 5, slope=lambda v: 0 * v - 1)
    fit = fw.fit(data, replace(SLOPE, **LINEAR), **TEXTBOOK)

    def residual_sd(target, names):
        fitted = LinearRegression().fit(data[names], data[target]).predict(data[names])
        return np.std(data[target] - fitted)

    bias = np.sqrt(0.1 * 0.2 / 0.8) * residual_sd("y", ["a", "x"]) / residual_sd("a", ["x"])
    bounds = fit.sensitivity(r2=(0.1, 0.2)).average()
    assert (bounds.most - bounds.least) / 2 == pytest.approx(bias, rel=1e-3)
    share = fit.robustness(benchmark="x").benchmark.loc["x", "r2_treatment"]
    assert share == pytest.approx(1 - (residual_sd("a", ["x"]) / np.std(data.a)) ** 2, abs=0.01)


def test_a_saved_slope_and_its_report_say_whom_the_average_is_for(tmp_path):
    fit = fw.fit(shop_prices(60, 5), replace(WITHIN, **LINEAR), by="v", folds=2)
    fit.save(tmp_path / "fit.json")
    loaded = fw.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.table(), fit.table())
    loaded.report(tmp_path / "report.html")
    assert "gives most weight" in (tmp_path / "report.html").read_text()


def test_other_estimands_point_here():
    data = shop_prices(40, 5)
    with pytest.raises(fw.DataError, match="PartialEffect"):
        fw.fit(data, fw.CATE(outcome="y", treatment="a", covariates=[]))
    with pytest.raises(fw.DataError, match="PartialEffect"):
        fw.fit(data, fw.InstrumentalCATE(outcome="y", treatment="a", instrument="z", covariates=[]))


def test_rows_with_no_shop_are_refused_or_dropped_and_never_made_a_shop_of_their_own():
    data = shop_prices(60, 6)
    made_missing = data.assign(shop=data.shop.mask(data.index % 10 == 0))
    estimand = replace(WITHIN, **LINEAR)
    with pytest.raises(fw.DataError, match="'shop' is missing in 36 rows"):
        fw.fit(made_missing, estimand, **TEXTBOOK)
    dropped = fw.fit(made_missing, estimand, drop_incomplete=True, **TEXTBOOK)
    expected = fw.fit(made_missing.dropna(), estimand, **TEXTBOOK)
    assert vars(dropped.average()) == pytest.approx(vars(expected.average()))
    assert "36 of the rows" in str(dropped)


@pytest.mark.parametrize("curve", [np.exp, lambda x: np.sin(3 * x)], ids=["exp", "sine"])
def test_a_treatment_that_is_a_curve_in_a_covariate_is_warned_of(curve):
    data = shop_prices(100, 6)
    with pytest.warns(fw.OverlapWarning, match="nearly a function of 'x'"):
        fw.fit(data.assign(a=curve(data.x)), replace(SLOPE, **LINEAR), folds=2)
