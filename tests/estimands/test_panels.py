from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from studies import DID, GRID, holds, near, panel

import fwlearn as fw

PLAIN = replace(DID, covariates=[])
LOGISTIC = LogisticRegression(C=1e10, tol=1e-10, max_iter=9999)
DATA = panel()


def cells_by_hand(data, never, lead):
    """Weighted differences of mean changes, one cell after another."""
    y, units = data.pivot(index="id", columns="year", values="y"), data.groupby("id").first()
    start, cells = units.start.replace(0, np.inf), {}
    for g in np.unique(start[start < np.inf]):
        for t in y.columns.drop(base := g - 1 - lead):
            change, late = y[t] - y[base], start > (9999 if never else max(t, base) + lead)
            sides = [change.notna() & side for side in (start == g, late & (start != g))]
            means = [np.average(change[side], weights=units.w[side]) for side in sides]
            cells[g, t] = means[0] - means[1], units.w[sides[0]].sum()
    return pd.DataFrame(cells, index=["estimate", "weight"]).T


@settings(max_examples=8)
@given(st.integers(0, 999), st.booleans(), st.integers(0, 1))
def test_without_covariates_it_is_differences_of_means(seed, never, lead):
    data = panel(150, seed).sample(frac=0.9, random_state=seed)
    estimand = replace(PLAIN, controls="never" if never else "not_yet", anticipation=lead)
    fit, cells = fw.fit(data, estimand, weights="w"), cells_by_hand(data, never, lead)
    assert_allclose(fit.diagnostics["cells"].estimate, cells.estimate)
    since = np.array([t - g for g, t in cells.index])
    pooled = [np.average(group.estimate, weights=group.weight) for _, group in cells.groupby(since)]
    assert_allclose(fit.event_study().estimate, pooled)
    after = cells[since >= 0]
    assert fit.average().estimate == pytest.approx(np.average(after.estimate, weights=after.weight))


def test_two_periods_are_welchs_test_of_the_changes():
    data = panel(60, starts=(0, 2004)).query("year in (2003, 2004)")
    change = data.pivot(index=["start", "id"], columns="year", values="y").diff(axis=1)[2004]
    test, fit = stats.ttest_ind(change[2004], change[0], equal_var=False), fw.fit(data, PLAIN)
    assert fit.average().estimate / fit.average().std_error == pytest.approx(test.statistic)
    assert fit.average().p_value == pytest.approx(test.pvalue, rel=0.3)
    assert fit.event_study().std_error[0] == pytest.approx(fit.average().std_error)


def test_the_curve_and_the_event_study_hold_the_truth():
    fit = fw.fit(panel(2000), DID, by="v", folds=2)
    events = fit.event_study()
    assert holds(fit.table(GRID), 1 + GRID) and holds(events, events.event_time >= 0)
    assert fit.test("constant").p_value < 1e-6 < 0.05 < fit.test("parallel").p_value
    assert_allclose(np.diag(events.attrs["covariance"]), events.std_error**2)
    assert fw.fit(panel(2000), PLAIN).test("parallel").p_value < 1e-6


def test_either_model_may_be_wrong_but_not_both():
    def average(outcome, propensity):
        estimand = replace(DID, outcome_model=outcome, propensity_model=propensity)
        data = panel(4000, starts=(0, 2004))
        return fw.fit(data, estimand, folds=2, safeguards=False).average()

    assert near(average(DummyRegressor(), LOGISTIC), 1)
    assert near(average(LinearRegression(), DummyClassifier()), 1)
    assert not near(average(DummyRegressor(), DummyClassifier()), 1, errors=6)


def test_a_covariate_that_changes_is_taken_as_last_known_in_the_base_period():
    estimand, data = replace(DID, cohort=2004, outcome_model=LinearRegression()), panel(300)
    spoilt = data.assign(x=data.x.where(data.year == 2002, data.y.where(data.year != 2003)))
    assert_frame_equal(
        *(fw.fit(table, estimand, folds=2).event_study() for table in (data, spoilt))
    )


def test_the_layout_changes_nothing():
    months = {year: pd.Timestamp(2020, year - 2000, 1) for year in range(2001, 2007)}
    dated = DATA.assign(year=DATA.year.map(months), start=DATA.start.map(months))
    early = DATA[:12].assign(id=lambda d: d.id + 10**6, start=1990)
    switch = DATA.assign(on=np.where((DATA.start > 0) & (DATA.year >= DATA.start), "yes", "no"))
    right = fw.fit(DATA, DID, folds=2).event_study()
    for data, estimand in (
        (DATA.sample(frac=1, random_state=0).replace({"start": {0: np.inf}}), DID),
        (dated, DID),
        (DATA.assign(start=DATA.start.where(TREATED)), DID),
        (
            DATA.replace(
                {
                    name: {y: 202009 + y % 10 + 88 * (y > 2003) for y in months}
                    for name in ("year", "start")
                }
            ),
            DID,
        ),
        (pd.concat([DATA, early]), DID),
        (switch, replace(DID, first_treated=None, treatment="on")),
    ):
        assert_frame_equal(fw.fit(data, estimand, folds=2).event_study(), right)


def test_event_time_and_cohort_narrow_what_is_pooled():
    whole = fw.fit(DATA, PLAIN)
    first = fw.fit(DATA, replace(PLAIN, event_time=1)).average()
    row = whole.event_study().set_index("event_time").loc[1]
    assert (first.estimate, first.std_error) == pytest.approx((row.estimate, row.std_error))
    cells = whole.diagnostics["cells"].query("cohort == 2004 and pooled")
    one = fw.fit(DATA, replace(PLAIN, cohort=2004)).average()
    assert one.estimate == pytest.approx(cells.estimate.mean())


def test_the_summary_says_what_was_left_out():
    data = panel(starts=(2001, 2003, 2005))
    text = " ".join(str(fw.fit(data, PLAIN)).split())
    assert f"treated from the start: {np.sum(data.start == 2001) // 6} units" in text
    assert "no controls: cohort 2003 in 2005 to 2006; cohort 2005 in 2001 to 2003 and" in text


def test_a_cohort_of_one_counts_and_alone_is_as_noisy_as_a_control():
    data = DATA.assign(start=DATA.start.mask(DATA.id == 0, 2002))
    fit = fw.fit(data, DID, folds=2)
    errors = fit.event_study().set_index("event_time").std_error
    assert errors[4] == np.inf and np.isfinite(errors.drop(4)).all() and near(fit.average(), 1)
    with pytest.warns(fw.SmallSampleWarning, match="as noisy as a typical control"):
        alone = fw.fit(data, replace(DID, cohort=2002), folds=2).average()
    by_cohort = fit.event_study(along="cohort").set_index("cohort")
    assert by_cohort.std_error[2002] == pytest.approx(alone.std_error, rel=0.05)


def test_a_curve_that_is_only_the_mix_of_cohorts_warns(recwarn):
    data = panel(1500)
    data["y"] += np.maximum(data.year - data.start, 0) * (data.start > 0)
    fw.fit(data, DID, by="v", folds=2)
    fw.fit(data, replace(DID, event_time=0), by="x", folds=2)
    assert not [warning for warning in recwarn if "mix of cohorts" in str(warning.message)]
    with pytest.warns(fw.AssumptionWarning, match="mix of cohorts"):
        fw.fit(data, DID, by="x", folds=2)


@pytest.mark.parametrize("by", [[], ["g"], ["v", "g"], ["v", "x"], ["v", "x", "g", "w"]], ids=str)
def test_every_kind_of_by_is_saved_and_reported(by, tmp_path):
    data = DATA.assign(g=DATA.id % 2, state=DATA.id // 8)
    fit = fw.fit(data, DID, by=by, cluster="state", strata="g", folds=2)
    fit.save(tmp_path / "fit.json")
    loaded = fw.load(tmp_path / "fit.json")
    loaded.report(tmp_path / "report.html")
    assert near(fit.average(), 1) and loaded.summary() == fit.summary()
    assert "Event study" in (tmp_path / "report.html").read_text()
    assert list(fit.nuisances.index) == sorted(set(data.id))


TREATED = (DATA.start > 0) & (DATA.year >= DATA.start)
SWITCH = replace(DID, first_treated=None, treatment="on")


@pytest.mark.parametrize(
    ("data", "estimand", "options", "message"),
    [
        (pd.concat([DATA, DATA[7:8]]), DID, {}, "2 rows have id = 1 and year = 2002"),
        (DATA.assign(id=DATA.index), DID, {}, "No unit of 'id'.*cross-sections"),
        (DATA.assign(on=DATA.year == DATA.start), SWITCH, {}, "'on' switches off, as for id ="),
        (DATA.assign(on=DATA.start), SWITCH, {}, "'on' must be 0/1.*first_treated"),
        (DATA.assign(start=DATA.start * ~TREATED), DID, {}, "'start' must be the same"),
        (DATA, DID, {"cluster": "year"}, "'year' must be the same"),
        (DATA.assign(m=DATA.v + TREATED), DID, {"by": "m"}, "could have changed.*'m'.*id ="),
        (DATA.assign(m=DATA.v.where(TREATED)), DID, {"by": "m"}, "'m': it is first known"),
        (DATA.assign(x=DATA.x.where(DATA.year == 2006)), DID, {}, "covariate 'x': it is first"),
        (DATA.assign(start=0), DID, {}, "No unit starts treatment"),
        (DATA.assign(start=2004), DID, {}, "No treated unit can be compared"),
        (DATA.assign(year="wave " + DATA.year.astype(str)), DID, {}, "numbers or dates"),
        (DATA, replace(DID, cohort=2005), {}, "cohort=2005 is not among"),
        (DATA, replace(DID, event_time=9), {}, "No cell has event_time=9"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_table_that_is_no_such_panel_is_refused(data, estimand, options, message):
    with pytest.raises(fw.DataError, match=message):
        fw.fit(data, estimand, **options)


def test_the_minimum_wage_cells_are_callaway_and_santannas(real_data):
    roles = {"outcome": "lemp", "unit": "countyreal", "first_treated": "first.treat"}
    models = {"outcome_model": LinearRegression(), "propensity_model": LOGISTIC}
    estimand = replace(DID, **roles, **models, covariates=["lpop"], controls="never")
    fit = fw.fit(real_data / "mpdta.csv", estimand, splitting="none", safeguards=False)
    published = [-0.0145, -0.0764, -0.1404, -0.1069, 0.0010, -0.0413, -0.0288]
    assert_allclose(fit.diagnostics["cells"].query("pooled").estimate, published, atol=1e-4)
    assert fit.average().std_error == pytest.approx(0.0115, abs=2e-4)


def test_a_start_that_a_missing_row_hides_is_left_out():
    hidden = (DATA.id % 2 == 0) & DATA.start.between(2003, 2004)
    data = DATA.assign(on=TREATED)[~(hidden & (DATA.year == DATA.start))]
    estimand = replace(SWITCH, covariates=[], anticipation=1)
    assert_frame_equal(
        *(fw.fit(table, estimand).event_study() for table in (data, data[~hidden[data.index]]))
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            DATA.assign(start=DATA.start + 0.1 * (DATA.start > 0)),
            "between two times.*anticipation=1",
        ),
        (DATA.assign(year=DATA.year - 2002, start=(DATA.start - 2002).clip(0)), "If 0 means never"),
    ],
    ids=["between", "zero"],
)
def test_a_start_that_may_be_misread_warns(data, message):
    with pytest.warns(fw.AssumptionWarning, match=message):
        fw.fit(data, PLAIN)


def test_the_trends_fit_is_measured_without_the_small_sample_inflation(monkeypatch):
    def trend_fit():
        return fw.fit(panel(150), DID, folds=2, repeats=1).diagnostics["nuisance_fit"]

    usual = trend_fit()
    monkeypatch.setattr(
        "fwlearn.nuisances.fitted_trends.small_sample_inflation", lambda shares: 2.0
    )
    assert_frame_equal(trend_fit(), usual)
