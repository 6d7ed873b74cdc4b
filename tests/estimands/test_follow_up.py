"""Follow-up as registries and trials record it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit
from studies import near

import fwlearn as fw
from fwlearn.estimands.follow_up import name_implies_no_event

ALIVE = fw.SurvivalEffect(outcome="days", event="died", treatment="a", covariates=[], horizon=182)


def cohort(rows=400, seed=0):
    """Treatment halves the hazard where x is 1, and is likelier there."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=rows)
    a = rng.random(rows) < expit(3 * x - 1.5)
    time, lost = rng.exponential(300 * (1 + a * x)), rng.exponential(600, rows)
    days = np.ceil(np.minimum(time, lost))
    return pd.DataFrame({"x": x, "a": a * 1, "days": days, "died": (time <= lost) * 1})


DATA = cohort()


def assert_as_tidy(data, **changes):
    found = fw.fit(data, replace(ALIVE, **changes)).marginal()
    assert_frame_equal(found, fw.fit(DATA, ALIVE).marginal())


def test_names_that_say_no_event():
    assert all(
        map(name_implies_no_event, ["CNSR", "is_cens", "event_free", "isAlive", "noevent", "ltfu"])
    )
    assert not any(
        map(
            name_implies_no_event,
            ["died", "uncensored", "census", "not_alive", "freeze", "non_fatal_mi"],
        )
    )


def test_a_censoring_flag_is_refused_until_it_is_explained():
    data = DATA.assign(CNSR=1 - DATA.died)
    with pytest.raises(fw.DataError, match="censored=1"):
        fw.fit(data, replace(ALIVE, event="CNSR"))
    assert_as_tidy(data, event="CNSR", censored=1)


def test_blanks_may_be_censored_and_dropping_them_warns():
    data = DATA.assign(died=np.where(DATA.died, "Y", None))
    assert_as_tidy(data, censored="")
    with pytest.raises(fw.DataError, match='censored=""'):
        fw.fit(data, ALIVE)
    with pytest.warns(fw.AssumptionWarning, match="selects among them"):
        fw.fit(DATA.assign(days=DATA.days.where(DATA.died > 0)), ALIVE, drop_incomplete=True)


@pytest.mark.parametrize("horizon", [182, "26 weeks", pd.Timedelta(days=182)], ids=str)
def test_two_dates_and_a_duration(horizon):
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.index, "D")
    data = DATA.assign(entry=entry, exit=entry + pd.to_timedelta(DATA.days, "D"))
    assert_as_tidy(data, outcome="exit", start="entry", horizon=horizon)


def test_a_duration_needs_times_with_a_unit():
    with pytest.raises(fw.DataError, match="unit is not known"):
        fw.fit(DATA, replace(ALIVE, horizon="26 weeks"))


def test_times_that_differ_by_rounding_are_ties():
    entry = np.random.default_rng(0).uniform(0, 100, len(DATA))
    assert_as_tidy(DATA.assign(days=(entry + DATA.days / 7 - entry) * 7))


def test_start_stop_rows_are_noticed():
    first = DATA.assign(days=DATA.days / 3, died=0)
    data = pd.concat([first, DATA]).rename_axis("id").sort_index(kind="stable").reset_index()
    with pytest.warns(fw.AssumptionWarning, match="start-stop"):
        fw.fit(data, ALIVE, cluster="id")


def test_an_arm_without_events_has_a_score_interval():
    data = DATA.assign(died=DATA.died * (1 - DATA.a), days=DATA.days.mask(DATA.a > 0, 400))
    treated, n = fw.fit(data, ALIVE).marginal().loc["treated"], DATA.a.sum()
    assert treated.estimate == pytest.approx(1) and treated.upper == pytest.approx(1)
    assert 1 - treated.lower == pytest.approx(3.84 / (n + 3.84), rel=0.15)  # Wilson's


def test_a_curve_that_has_reached_zero_stays_there():
    control = DATA.a == 0
    data = DATA.assign(died=DATA.died | control, days=DATA.days.mask(control, DATA.days % 90 + 1))
    assert fw.fit(data, ALIVE).marginal().estimate["control"] == pytest.approx(0, abs=1e-3)


def test_curves_start_at_one_never_rise_and_count_those_at_risk():
    horizons = [0.5, *range(20, 300, 20)]
    fits = fw.fit(DATA[:150], replace(ALIVE, covariates=["x"], horizon=horizons), folds=2)
    means = np.array([fit.marginal().estimate[:2] for fit in fits.values()])
    assert np.all(np.diff(means, axis=0) <= 1e-12) and np.allclose(means[0], 1)
    figure = fits.plot().figure
    assert_allclose(figure.axes[0].lines[1].get_xydata()[0], [0, 100])
    assert str(DATA.a[:150].sum()) in [text.get_text() for ax in figure.axes for text in ax.texts]


def test_the_effect_on_the_treated():
    data, gain = cohort(6000), np.exp(-182 / 600) - np.exp(-182 / 300)
    for population, share in (("treated", expit(1.5)), ("control", expit(-1.5))):
        estimand = replace(ALIVE, covariates=["x"], population=population)
        average = fw.fit(data, estimand, folds=2).average()
        assert near(average, share * gain) and average.std_error < gain / 8


def test_the_e_value_is_that_of_the_risks():
    fit = fw.fit(cohort(2000), replace(ALIVE, covariates=["x"]), folds=2)
    risks = 1 - fit.marginal().estimate
    ratio = risks["control"] / risks["treated"]
    assert fit.robustness().e_value == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))


def test_a_second_code_for_censored_must_be_named_too():
    blank = DATA.assign(died=DATA.died.mask((DATA.died == 0) & (DATA.x == 1)))
    flag = DATA.assign(CNSR=(1 - DATA.died) * (1 + DATA.x))
    for data, event, censored in ((blank, "died", ["", 0]), (flag, "CNSR", [1, 2])):
        with pytest.raises(fw.DataError, match="would all be events"):
            fw.fit(data, replace(ALIVE, event=event, censored=censored[0]))
        assert_as_tidy(data, event=event, censored=censored)


def test_a_change_of_the_clocks_takes_no_day():
    entry = pd.Series(pd.Timestamp("2020-01-01"), DATA.index)
    dates = {"entry": entry, "exit": entry + pd.to_timedelta(DATA.days, "D")}
    data = DATA.assign(**{k: v.dt.tz_localize("Europe/London") for k, v in dates.items()})
    assert_as_tidy(data, outcome="exit", start="entry")


@pytest.mark.parametrize("drop_incomplete", [False, True])
def test_a_censoring_flag_without_any_value_is_refused(drop_incomplete):
    data = DATA.assign(CNSR=np.nan)
    with pytest.raises(fw.DataError, match="'CNSR' has 400 gaps"):
        fw.fit(data, replace(ALIVE, event="CNSR"), drop_incomplete=drop_incomplete)


def test_only_rows_censored_before_the_horizon_are_counted_as_lost():
    """Each arm has 30 such rows, 40 competing events, and 2 events at the horizon itself."""
    days = np.r_[np.linspace(1, 180, 120), 182, 182, 200, 200]
    died = np.r_[np.tile([0, 1, 2, 1, 0, 2, 1, 2, 0, 1, 2, 1], 10), 1, 1, 0, 0]
    data = pd.DataFrame({"days": days, "died": died}).merge(pd.Series([0, 1], name="a"), "cross")
    estimand = replace(ALIVE, censored=0, cause=1, measure="risk")
    with pytest.warns(fw.FitWarning, match="Only 4 rows .* stand for 30 that were censored"):
        fw.fit(data, estimand)
