"""Where part of an answer is extrapolated, its interval must pay for that as least squares does."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from studies import half_never_treated

import fwlearn as fw

pytestmark = pytest.mark.filterwarnings("ignore::fwlearn.FitWarning")
EFFECT = fw.CATE(outcome="y", treatment="a", covariates=["g", "x"])
CORRECTION = "second-order correction"


def least_squares(x, y, at):
    """Give a regression's prediction at a point, and its sandwich variance."""
    inverse = np.linalg.inv(x.T @ x)
    coefficients = inverse @ x.T @ y
    influence = x @ inverse @ at * (y - x @ coefficients)
    return at @ coefficients, influence @ influence


def each_arm_by_least_squares(data, over, outcome="y"):
    """Give the difference of two regressions' means in `over`, and its standard error."""
    at = np.r_[1, over[["g", "x"]].mean()]
    control, treated = (
        least_squares(np.column_stack([arm.g**0, arm.g, arm.x]), arm[outcome].to_numpy(), at)
        for _, arm in data.groupby("a")
    )
    return treated[0] - control[0], np.sqrt(treated[1] + control[1])


def assert_like(found, estimate, error):
    assert found.estimate == pytest.approx(estimate, abs=error)
    assert 0.9 * error < found.std_error < 1.5 * error


def corrected(fit):
    return CORRECTION in fit.diagnostics["adjustments"].index


def test_an_effect_where_half_are_never_treated_has_the_error_of_least_squares():
    data = half_never_treated()
    fit, (estimate, error) = fw.fit(data, EFFECT), each_arm_by_least_squares(data, data)
    assert_like(fit.average(), estimate, error)
    assert corrected(fit)
    assert fit.marginal().loc["treated", "std_error"] > 0.85 * error


def test_the_correction_repairs_an_outcome_model_that_ignores_the_covariates():
    data = half_never_treated(20_000)
    effect = fw.CATE(
        outcome="y", treatment="a", covariates=["g", "x"], outcome_model=DummyRegressor()
    )
    assert fw.fit(data, effect).average().estimate == pytest.approx(1, abs=0.1)


def test_good_overlap_is_left_alone():
    data = half_never_treated()
    data["a"] = np.random.default_rng(1).random(len(data)) < expit(0.5 * data.g)
    assert not corrected(fw.fit(data, EFFECT))


def test_subgroups_and_rules_pay_for_the_extrapolation_too():
    data = half_never_treated().assign(far=lambda rows: rows.x > 0)
    fit, half = fw.fit(data, EFFECT, by="far"), data[data.far]
    error = each_arm_by_least_squares(data, half)[1]
    assert fit.table([True]).std_error[0] > 0.9 * error
    # Against treating everyone, sparing those with g > 0 loses an effect that is all extrapolated.
    spared = data[data.g > 0]
    expected = each_arm_by_least_squares(data, spared)[1] * len(spared) / len(data)
    assert fit.value(data.g <= 0).std_error == pytest.approx(expected, rel=0.25)


def test_the_summary_gives_the_effect_among_those_with_counterparts():
    data = half_never_treated()
    data["y"] += data.a * data.g
    found = fw.fit(data, EFFECT).diagnostics["extrapolated"]
    assert found["share"] == pytest.approx(0.5, abs=0.08)
    assert found["lower_without"] < 1 + data.g[data.g < 0].mean() < found["upper_without"]


def test_a_mean_that_is_never_seen_in_half_of_the_rows_is_corrected():
    data = half_never_treated()
    seen = data[data.a == 1]
    x = np.column_stack([seen.g**0, seen.g, seen.x])
    mean, variance = least_squares(x, seen.y.to_numpy(), np.r_[1, data[["g", "x"]].mean()])
    missing = fw.MissingAtRandom(outcome="y", covariates=["g", "x"])
    fit = fw.fit(data.assign(y=data.y.where(data.a == 1)), missing)
    assert_like(fit.average(), mean, np.sqrt(variance + 1.25 / len(data)))


def test_ineligible_patients_in_a_target_widen_its_interval():
    data = half_never_treated().assign(
        g=lambda rows: rows.g + rows.x, x=lambda rows: rows.g - rows.x
    )
    eligible = (data.g + data.x < 0) & (data.g.abs() < 2.5) & (data.x.abs() < 2.5)
    trial = data[data.g + data.x < 0]
    registry = data.loc[data.g.between(-2.5, 1.5) & data.x.between(-2.5, 1.5), ["g", "x"]]
    whole = fw.fit(trial, EFFECT, target=registry).average()
    assert whole.lower < 1 < whole.upper < 1.5
    assert whole.std_error > 0.9 * each_arm_by_least_squares(trial, registry)[1]
    assert whole.std_error > fw.fit(trial, EFFECT, target=data.loc[eligible]).average().std_error


def test_a_plan_that_half_never_start_is_corrected():
    data, rng = half_never_treated(), np.random.default_rng(1)
    data["later"], data["again"] = rng.normal(size=len(data)), data.a
    visit = fw.Visit(covariates=["later"], treatment="again")
    plans = fw.LongitudinalEffect(outcome="y", treatment="a", covariates=["g", "x"], visits=[visit])
    assert_like(fw.fit(data, plans).average(), *each_arm_by_least_squares(data, data))


def test_a_cohort_without_controls_like_it_is_corrected_in_the_event_study_too():
    units = half_never_treated().assign(a=lambda rows: 1 - rows.a, start=lambda rows: 2 * rows.a)
    before, after = units.assign(time=1, y=0.0), units.assign(time=2)
    long = pd.concat([before, after]).rename_axis("unit").reset_index()
    roles = {"unit": "unit", "time": "time", "first_treated": "start", "covariates": ["g", "x"]}
    fit = fw.fit(long, fw.DifferenceInDifferences(outcome="y", **roles))
    assert_like(fit.average(), *each_arm_by_least_squares(units, units[units.a == 1]))
    event = fit.event_study().loc[0]
    assert event.estimate == pytest.approx(fit.average().estimate)
    assert event.std_error == pytest.approx(fit.average().std_error, rel=0.02)


def slope_within(data, controls):
    table = data[["a", "y"]].to_numpy()
    dose, outcome = (table - controls @ np.linalg.lstsq(controls, table)[0]).T
    slope, variance = least_squares(dose[:, None], outcome, np.ones(1))
    return slope, np.sqrt(variance)


def test_a_dose_that_a_covariate_nearly_fixes_has_the_error_of_least_squares():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.normal(size=3000)})
    data["a"] = data.g + 0.15 * rng.normal(size=len(data))
    data["y"] = 1.5 * data.g - data.a + rng.normal(size=len(data))
    fit = fw.fit(data, fw.DoseResponse(outcome="y", treatment="a", covariates=["g"]))
    controls = np.column_stack([data.g**0, data.g])
    assert_like(fit.projection().loc["a"], *slope_within(data, controls))


def test_fixed_effects_remove_the_confounding_of_a_dose():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(48), 20)
    level = rng.normal(size=48)[site]
    data = pd.DataFrame({"site": pd.Categorical(site), "a": level + 0.3 * rng.normal(size=960)})
    data["y"] = 3 * level + rng.normal(size=48)[site] - data.a + 0.3 * rng.normal(size=960)
    fit = fw.fit(data, fw.DoseResponse(outcome="y", treatment="a", covariates=["site"]))
    slope, error = slope_within(data, np.eye(48)[site])
    assert fit.projection().loc["a"].estimate == pytest.approx(slope, abs=1.5 * error)


def test_a_level_that_only_one_arm_has_is_named():
    data = half_never_treated().assign(g=lambda rows: np.where(rows.g > 0.8, "east", "west"))
    with pytest.warns(fw.OverlapWarning, match="g = east has no rows with a = 1"):
        fw.fit(data, EFFECT)


def test_a_small_arm_does_not_inherit_slopes_that_its_own_outcomes_contradict():
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["g", "x", "z"])
    data["income"] = rng.lognormal(size=n)
    data["a"] = rng.random(n) < 0.25 * (data.income < 0.5)
    data["y"] = np.where(data.a, 0, 3 * data.income) + rng.normal(size=n)
    columns = ["g", "x", "z", "income"]
    fit = fw.fit(data, fw.CATE(outcome="y", treatment="a", covariates=columns), by=columns)
    error = np.sqrt(np.mean((fit.predict(data) + 3 * data.income) ** 2))
    assert error < 0.3 * np.std(3 * data.income)
