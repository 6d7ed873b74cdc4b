from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from studies import holds, near
from survival import curves_study, measure_of

import fwlearn as fw
from fwlearn.nuisances.timeline import TURNS, complete_outcome, outcome_of

MEASURES = ("survival", "restricted_mean", "risk", "time_lost")
RISK = fw.SurvivalEffect(
    outcome="t",
    event="event",
    censored=0,
    cause=1,
    measure="risk",
    treatment="a",
    covariates=["x"],
    horizon=2,
)
DATA = curves_study(0, 600)


def asking(measure, **changes):
    return replace(RISK, measure=measure, cause=1 if measure in MEASURES[2:] else None, **changes)


def true_average(measure):
    places = np.linspace(-0.95, 0.95, 20)
    return np.mean([measure_of(measure, v, 1, 2) - measure_of(measure, v, 0, 2) for v in places])


def life_table(rows, measure, horizon):
    """Aalen and Johansen's estimate, one time after another."""
    free, total = 1.0, 0.0
    for time in np.unique(rows.t[rows.t <= horizon]):
        for cause in (1, 2):
            share = (
                free
                * rows.w[(rows.t == time) & (rows.event == cause)].sum()
                / rows.w[rows.t >= time].sum()
            )
            total += (
                share
                * dict(
                    zip(
                        MEASURES,
                        (0, time, cause == 1, (horizon - time) * (cause == 1)),
                        strict=True,
                    )
                )[measure]
            )
        free *= 1 - rows.w[(rows.t == time) & (rows.event > 0)].sum() / rows.w[rows.t >= time].sum()
    return total + free * dict(zip(MEASURES, (1, horizon, 0, 0), strict=True))[measure]


@pytest.mark.parametrize(
    ("measure", "step"), list(zip(MEASURES, (1e-9, 0.5, 1, 0.01), strict=True))
)
def test_without_covariates_it_is_the_life_table(measure, step):
    data = DATA.assign(t=np.floor(DATA.t / step) * step, w=1.2 + DATA.v)
    fit = fw.fit(data, asking(measure, covariates=[]), weights="w", splitting="none")
    expected = [life_table(data[data.a == arm], measure, 2) for arm in (1, 0)]
    assert_allclose(fit.marginal().estimate[:2], expected, rtol=1e-9)


@given(st.integers(0, 10**6), st.sampled_from(MEASURES))
def test_the_completed_outcome_has_the_right_mean_if_either_model_is_right(seed, measure):
    true, wrong = np.random.default_rng(seed).uniform(0.05, 0.5, (2, 3, 3))  # turn by step
    times, last = np.array([0.5, 1.0, 2.0]), np.arange(10)

    def chances(hazards):
        flat = np.r_[hazards.T.ravel(), 1]
        return flat * np.cumprod(np.r_[1, 1 - flat[:-1]])

    outcome = outcome_of(measure, 2.0, np.r_[np.repeat(times, 3), 9], last % 3)
    values = np.array([outcome_of(measure, 2.0, times, turn) for turn in TURNS])

    def ahead(events, censoring):
        wide = np.repeat(
            np.array([events[1], events[2], np.cumprod(1 - censoring[0])])[..., None], 10, 2
        )
        return complete_outcome(values, wide[:2], wide[2], last, outcome)

    uncensored = chances(true * [[0], [1], [1]])
    target = uncensored @ outcome
    for models in list(product((true, wrong), repeat=2))[:3]:
        assert chances(true) @ ahead(*models).completed == pytest.approx(target)
    assert chances(true) @ ahead(wrong, wrong).completed != pytest.approx(target, abs=1e-9)
    right = ahead(true, true)
    ratio = chances(true) @ (right.completed - target) ** 2 / (uncensored @ (outcome - target) ** 2)
    assert right.inflation[0] ** 2 == pytest.approx(ratio)


def test_either_model_may_be_wrong_but_not_both():
    rng, n = np.random.default_rng(0), 20_000
    x, a = rng.integers(2, size=n), rng.integers(2, size=n)
    time, lost = rng.exponential(1 / (0.2 + 1.3 * x)), rng.exponential(1 / (0.05 + 1.2 * x))
    data = {"x": x, "a": a, "t": np.minimum(time, lost), "event": time <= lost}
    truth, blind, seeing = np.exp([-0.2, -1.5]).mean(), DummyClassifier(), LogisticRegression()

    def treated(event_model, censoring_model):
        models = {"event_model": event_model, "censoring_model": censoring_model}
        estimand = asking("survival", horizon=1, censored=None, propensity_model=0.5, **models)
        return fw.fit(data, estimand, folds=2).marginal().loc["treated"]

    assert near(treated(blind, seeing), truth) and near(treated(seeing, blind), truth)
    assert not near(treated(blind, blind), truth, errors=5)


def test_the_band_holds_the_truth_under_informative_censoring():
    at = np.linspace(-0.8, 0.8, 5)
    fit = fw.fit(curves_study(1, 3000), asking("time_lost"), by="v", folds=3)
    truth = [measure_of("time_lost", v, 1, 2) - measure_of("time_lost", v, 0, 2) for v in at]
    assert holds(fit.table(at), truth) and near(fit.average(), true_average("time_lost"))
    assert holds(fit.arm("control").table(at), [measure_of("time_lost", v, 0, 2) for v in at])


def test_with_no_censoring_it_is_cate():
    data = curves_study(2, 1500).assign(event=1, lived=lambda d: d.t.clip(upper=2))
    ours = fw.fit(data, asking("restricted_mean"), folds=3).average()
    plain = fw.fit(
        data, fw.CATE(outcome="lived", treatment="a", covariates=["x"]), folds=3
    ).average()
    assert abs(ours.estimate - plain.estimate) < plain.std_error / 2
    assert ours.std_error == pytest.approx(plain.std_error, rel=0.1)


def test_the_units_of_time_and_the_names_of_causes_change_nothing():
    named = DATA.assign(t=DATA.t * 64, event=np.array(["alive", "cancer", "other"])[DATA.event])
    days = replace(asking("time_lost"), horizon=128, censored="alive", cause="cancer")
    first, second = fw.fit(DATA, asking("time_lost"), folds=2), fw.fit(named, days, folds=2)
    assert second.average().estimate == pytest.approx(64 * first.average().estimate)
    assert "cancer is the event, other competes with it and alive is censored" in " ".join(
        str(second).split()
    )


class Counting(LogisticRegression):
    fits = []

    def fit(self, X, y):
        self.fits.append(len(y))
        return super().fit(X, y)


def test_horizons_share_their_models_and_are_drawn_over_time(tmp_path):
    def fitted(horizon):
        Counting.fits.clear()
        return fw.fit(
            DATA, asking("survival", horizon=horizon, event_model=Counting()), folds=2
        ), len(Counting.fits)

    (fits, many), (one, once) = fitted([0.5, 1, 2]), fitted(2)
    assert many == once and list(fits.averages().horizon) == [0.5, 1, 2]
    assert fits[2].average().estimate == pytest.approx(one.average().estimate, abs=0.01)
    treated = [100 * fit.marginal().estimate["treated"] for fit in fits.values()]
    assert_allclose(fits.plot().lines[1].get_ydata(), [100, *treated])
    fits.save(tmp_path / "fits.json")
    fits.report(tmp_path / "report.html")
    assert str(fw.load(tmp_path / "fits.json")) == str(fits) and "over t?" in str(fits)


def test_several_arms_with_a_design_and_every_kind_of_by():
    data = curves_study(3, 900).assign(g=lambda d: d.index % 2, site=lambda d: d.index // 6)
    data["a"] *= 1 + (data.z > 0)
    estimand = replace(RISK, treated=[1, 2], control=0)
    fits = fw.fit(data, estimand, by=["v", "g"], cluster="site", strata="g", folds=2)
    assert all(near(fit.average(), true_average("risk")) for fit in fits.values())
    assert fits[1].marginal().estimate["control"] == fits[2].marginal().estimate["control"]
    learned = fw.fit(DATA.assign(g=DATA.index % 2), RISK, by=["v", "x", "z", "g"], folds=2)
    assert near(learned.average(), true_average("risk"))


def test_a_group_that_is_never_followed_to_the_horizon_has_no_information():
    data = curves_study(4, 1500).assign(late=lambda d: d.z > 0.7)
    cut = data.late & (data.t > 1)
    data = data.assign(t=data.t.mask(cut, 1), event=data.event.mask(cut, 0))
    with pytest.warns(fw.OverlapWarning, match="Thin follow-up"):
        fit = fw.fit(data, RISK, by="late", folds=2)
    assert np.isfinite(fit.table().std_error).tolist() == [True, False]
    assert fit.diagnostics["follow_up"].least_chance_uncensored.min() > 0.01
    counts = fit.diagnostics["counts"]
    assert counts.followed_to_horizon.sum() == np.sum(data.t > 2)
    assert counts.events.sum() == np.sum((data.event == 1) & (data.t <= 2))


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (DATA.assign(t=DATA.t - 0.1), {}, "'t' is negative"),
        (DATA.assign(event=1 + (DATA.event > 0)), {"censored": None}, "R's coding of 1 and 2"),
        (DATA, {"censored": None}, "censored="),
        (DATA, {"censored": "alive"}, "censored='alive' is not a value"),
        (DATA, {"cause": 3}, "cause=3 is not a value"),
        (DATA, {"cause": 0}, "for censored"),
        (DATA, {"horizon": 500}, "beyond the follow-up"),
        (DATA.assign(t=DATA.t.clip(upper=9 - 7.1 * DATA.a)), {}, "beyond the follow-up.*a = 1"),
        (DATA.assign(event=DATA.x), {}, "a few labels"),
        (DATA, {"horizon": 0}, "above 0"),
        (DATA, {"measure": "survival"}, "counts every event"),
        (DATA, {"horizon": [1, 2], "treated": [1], "control": 0}, "not both"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(data, changes, message):
    with pytest.raises(fw.DataError, match=message):
        fw.fit(data, replace(RISK, **changes))


def test_follow_up_that_ends_by_entry_date_leaves_late_cohorts_unknown():
    rng = np.random.default_rng(2)
    entry, a, time = rng.uniform(0, 3, 5000), rng.binomial(1, 0.5, 5000), rng.exponential(2.5, 5000)
    data = {"t": np.minimum(time, 3.5 - entry), "event": time <= 3.5 - entry, "a": a, "x": entry}
    table = fw.fit(
        data | {"cohort": (2 * entry).astype(int)}, asking("survival", censored=None), by="cohort"
    ).table()
    assert np.all(table.std_error[:3] < 0.05) and np.isinf(table.std_error[3:]).all()


def test_times_in_single_precision_keep_their_ties_with_the_horizon():
    data, estimand = (
        DATA.assign(t=np.ceil(DATA.t * 10) / 10),
        replace(RISK, horizon=0.3, covariates=[]),
    )
    assert_frame_equal(
        *(fw.fit(d, estimand).marginal() for d in (data, data.astype({"t": "float32"})))
    )


def test_value_labels_outrank_the_codes(tmp_path):
    data, estimand = (
        DATA.assign(event=DATA.event == 0).astype({"event": int}),
        asking("survival", censored=None),
    )
    data.to_stata(tmp_path / "d.dta", value_labels={"event": {0: "Died", 1: "Withdrew"}})
    with pytest.raises(fw.DataError, match="never guessed"):
        fw.fit(tmp_path / "d.dta", estimand)
    named, coded = (
        fw.fit(tmp_path / "d.dta", replace(estimand, censored=c), folds=2) for c in ("Withdrew", 1)
    )
    assert_frame_equal(named.table(), coded.table())


@pytest.mark.parametrize(
    ("cause", "years"), [(1, [1.064693, 1.323284]), (2, [10.260294, 8.823108])]
)
def test_mgus2_gives_the_published_years_lost(real_data, cause, years):
    roles = {
        "outcome": "etime",
        "treatment": "sex",
        "treated": "M",
        "covariates": [],
        "horizon": 240,
    }
    fit = fw.fit(real_data / "mgus2.csv", replace(asking("time_lost", **roles), cause=cause))
    assert_allclose(fit.marginal().estimate[:2] / 12, years, rtol=0.01)
    if cause == 1:
        assert_allclose(fit.marginal().std_error[:2] / 12, [0.141754, 0.174231], rtol=0.02)


def test_actg_175s_restricted_mean(real_data):
    covariates = "age wtkg karnof cd40 cd80 gender homo race symptom drugs hemo"
    roles = {"outcome": "days", "event": "cens", "treatment": "arms", "treated": 1, "control": 3}
    estimand = asking("restricted_mean", **roles, covariates=covariates.split(), horizon=1000)
    means = fw.fit(
        pd.read_csv(real_data / "actg175.csv").query("arms in (1, 3)"), estimand
    ).marginal()
    assert_allclose(means.estimate[:2], [921, 903], atol=5)
    assert means.std_error["difference"] == pytest.approx(12.1, abs=1)
