"""On small tables the answer is steady, as sharp as the textbook's, and comes without alarms."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.dummy import DummyRegressor
from studies import EFFECT, near, trial

import fwlearn as fw


def test_the_seed_hardly_moves_a_small_trial(default_splits):
    fits = [fw.fit(trial(120), EFFECT, random_state=seed, n_jobs=1) for seed in range(4)]
    estimates, errors = np.transpose([(f.average().estimate, f.average().std_error) for f in fits])
    assert 0 < estimates.std(ddof=1) < 0.15 * errors.mean()
    assert "splits" in fits[0].diagnostics


def test_the_seed_hardly_moves_the_weights_of_a_dose_that_belongs_to_a_place():
    rng = np.random.default_rng(0)
    place = rng.integers(500, size=3000)
    wage, rent, dose = rng.normal(size=(3, 500))[:, place]
    data = pd.DataFrame({"wage": wage, "rent": rent, "a": dose + 0.3 * rng.normal(size=3000)})
    question = fw.DoseResponse(outcome="y", treatment="a", covariates=["wage", "rent"])
    data["y"] = rng.normal(size=3000)
    scores = [fw.fit(data, question, random_state=seed).pseudo_outcomes for seed in range(2)]
    assert np.corrcoef(scores)[0, 1] > 0.98


def test_the_weights_of_a_dose_with_an_uneven_spread_make_up_for_a_wrong_outcome_model():
    x, noise, error = np.random.default_rng(0).normal(size=(3, 3000))
    dose, far = noise * (0.6 + 0.8 * np.minimum(abs(x), 1.5)), abs(x) > 1
    data = pd.DataFrame({"x": x, "a": dose, "y": 3 * (far - far.mean()) + error})
    roles = {"outcome": "y", "treatment": "a", "covariates": ["x"]}
    fit = fw.fit(data, fw.DoseResponse(**roles, outcome_model=DummyRegressor()))
    assert fit.predict([0, 1.5]) == pytest.approx([0, 0], abs=0.15)


def test_large_tables_and_your_own_folds_keep_one_split(default_splits):
    assert "splits" not in fw.fit(trial(4000), EFFECT).diagnostics
    data = trial(100).assign(fold=np.arange(100) % 4)
    assert "splits" not in fw.fit(data, EFFECT, folds="fold").diagnostics


def test_many_small_confounders_leave_no_bias():
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(500, 200))
        index = x.sum(axis=1) / np.sqrt(200)
        a = rng.random(500) < 1 / (1 + np.exp(-0.6 * index))
        data = pd.DataFrame(x).add_prefix("x").assign(a=a, y=a + 2 * index + rng.normal(size=500))
        effect = fw.CATE(outcome="y", treatment="a", covariates=list(data.columns[:200]))
        average = fw.fit(data, effect, n_jobs=1).average()
        ratios.append((average.estimate - 1) / average.std_error)
    assert abs(np.mean(ratios)) < 1.2


def test_a_weak_instruments_interval_is_anderson_and_rubins():
    rng, rows = np.random.default_rng(0), 2000
    z, hidden = np.arange(rows) % 2, rng.normal(size=rows)
    a = hidden + 0.2 * z > 0
    data = pd.DataFrame({"z": z, "a": a, "y": 2 * a + hidden + 0.5 * rng.normal(size=rows)})
    roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": []}
    found = fw.fit(data, fw.InstrumentalCATE(**roles, population="compliers")).average()

    def p_value(effect):
        rest = data.y - effect * data.a
        return stats.ttest_ind(rest[z == 1], rest[z == 0], equal_var=False).pvalue

    limits = [
        optimize.brentq(lambda t: p_value(t) - 0.05, found.estimate, far) for far in (-99, 99)
    ]
    assert [found.lower, found.upper] == pytest.approx(limits, abs=0.02 * np.ptp(limits))
    assert found.p_value == pytest.approx(p_value(0), abs=0.01)


@pytest.fixture(scope="module")
def three_doses():
    rng, dose = np.random.default_rng(0), np.repeat([0.5, 1, 2], 20)
    data = pd.DataFrame({"dose": dose, "y": 10 * np.log(dose) + 4 * rng.normal(size=60)})
    return data, fw.fit(data, fw.DoseResponse(outcome="y", treatment="dose", covariates=[]))


def test_a_few_doses_are_their_means(three_doses):
    data, fit = three_doses
    welch = stats.ttest_ind(data.y[data.dose == 2], data.y[data.dose == 0.5], equal_var=False)
    gap, (lower, upper) = fit.contrast([2], versus=0.5).iloc[0], welch.confidence_interval()
    assert gap.estimate == pytest.approx((lower + upper) / 2)
    assert gap.upper - gap.lower == pytest.approx(upper - lower, rel=0.12)


def test_a_few_doses_are_drawn_as_points(three_doses):
    shown = [line for line in three_doses[1].plot().lines if np.isfinite(line.get_ydata()).any()]
    assert [(line.get_marker(), list(line.get_xdata())) for line in shown] == [("o", [0.5, 1, 2])]


def test_zero_everywhere_is_rejected_beside_a_clear_average():
    data = trial(200, noise=2.5)
    fit = fw.fit(data, EFFECT, by="u")
    assert near(fit.average(), 1) and fit.test("zero").p_value <= 2 * fit.average().p_value < 0.5


def test_a_sound_small_trial_raises_no_warning():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.arange(40) % 2, "x": rng.normal(size=40)})
    data["y"] = rng.random(40) < 0.3 + 0.4 * data.a
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fw.fit(data, fw.CATE(outcome="y", treatment="a", covariates=["x"]))


def test_two_tiny_arms_raise_one_warning():
    with pytest.warns(fw.SmallSampleWarning, match="8 rows with a = . and 8 rows") as caught:
        fw.fit(trial(16).assign(a=np.arange(16) % 2), EFFECT)
    assert sum(issubclass(w.category, fw.SmallSampleWarning) for w in caught) == 1


def counts(*groups):
    """From (events, rows) for each value of a."""
    y = np.concatenate([np.arange(rows) < events for events, rows in groups])
    return pd.DataFrame({"a": np.repeat(range(len(groups)), [n for _, n in groups]), "y": y})


@pytest.mark.parametrize("groups", [((170, 200), (10, 10)), ((10, 10), (170, 200))])
def test_a_risk_ratio_is_not_certain_because_all_of_one_arm_have_the_event(groups):
    """Koopman's interval for 10/10 over 170/200 is 0.85 to 1.26."""
    effect = fw.CATE(outcome="y", treatment="a", covariates=[])
    ratio = fw.fit(counts(*groups), effect).marginal().loc["ratio", ["lower", "upper"]]
    limits = np.sort(ratio.to_numpy(float) ** (1 if groups[1] == (10, 10) else -1))
    assert limits == pytest.approx([0.85, 1.26], rel=0.15) and limits[0] < 1


@pytest.mark.parametrize("events", [1, 2, 3])
def test_a_test_between_groups_with_few_events_is_near_fishers(events):
    exact = stats.fisher_exact([[events, 20 - events], [5, 995]]).pvalue
    fit = fw.fit(counts((5, 1000), (events, 20)), fw.Mean(outcome="y"), by="a")
    assert (fit.test("constant").p_value < 0.05) == (exact < 0.05)


def test_an_instrument_too_weak_to_bound_the_effect_still_tests_it():
    rng, z = np.random.default_rng(0), np.arange(400) % 2
    a = np.arange(400) // 2 < np.where(z, 105, 90)
    data = pd.DataFrame({"z": z, "a": a, "y": 0.4 * z + rng.normal(size=400)})
    roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": []}
    fit = fw.fit(data, fw.InstrumentalCATE(**roles, population="compliers"))
    offer = stats.ttest_ind(data.y[z == 1], data.y[z == 0]).pvalue
    assert np.log(fit.average().p_value) == pytest.approx(np.log(offer), rel=0.15)
    assert fit.average().upper == np.inf > fit.average(level=0.6).upper
    assert "nan" not in fit.summary()
