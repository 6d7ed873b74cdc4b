"""Windows, drifting weights, one treated unit, small panels and repeated cross-sections."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from studies import DID, cross_sections, near, panel

import fwlearn as fw
from fwlearn.intake.tuning import TUNING

PLAIN = replace(DID, covariates=[])
SECTIONS = replace(DID, unit=None)
DATA = panel()


def test_a_window_computes_only_its_cells_and_pools_only_the_treated_ones():
    windowed = fw.fit(DATA, replace(PLAIN, window=(-2, 1)))
    whole = fw.fit(DATA, replace(PLAIN, event_time=[0, 1]))
    expected = whole.event_study().set_index("event_time").loc[[-2, 0, 1], "estimate"]
    assert windowed.event_study().set_index("event_time").estimate.to_dict() == pytest.approx(
        expected.to_dict()
    )
    assert windowed.average().estimate == pytest.approx(whole.average().estimate)
    assert len(windowed.diagnostics["cells"]) == 8


@pytest.mark.parametrize("window", [(2, 1), (-4, -1), 3, (0, "a"), (0, 1, 2)], ids=str)
def test_a_window_that_is_none_is_refused(window):
    with pytest.raises(fw.DataError, match="window must be"):
        replace(PLAIN, window=window)


def test_pooling_placebos_with_effects_is_warned_of():
    with pytest.warns(fw.AssumptionWarning, match=r"window=\(-2, 1\)"):
        fw.fit(DATA, replace(PLAIN, event_time=[-2, 0, 1]))


def test_too_many_cells_are_refused_unless_the_event_times_give_a_window(monkeypatch):
    monkeypatch.setitem(vars(TUNING), "max_panel_bytes", 400 * 10 * TUNING.bytes_in_unit_and_cell)
    with pytest.raises(fw.DataError, match=r"15 cells.*memory.*window="):
        fw.fit(DATA, PLAIN)
    fit = fw.fit(DATA, replace(PLAIN, event_time=[0, 1]))
    assert fit.event_study().event_time.tolist() == [0, 1] and "runs only from -1 to 1" in str(fit)


@pytest.mark.parametrize("along", ["cohort", "time"])
def test_effects_by_cohort_and_by_time_are_means_of_the_cells_and_are_saved(along, tmp_path):
    fit = fw.fit(DATA, PLAIN)
    cells = fit.diagnostics["cells"].query("pooled")
    totals = (cells.estimate * cells.units).groupby(cells[along]).sum()
    expected = totals / cells.groupby(along).units.sum()
    table = fit.event_study(along=along)
    assert table.set_index(along).estimate.to_dict() == pytest.approx(expected.to_dict())
    fit.save(tmp_path / "fit.json")
    assert_frame_equal(fw.load(tmp_path / "fit.json").event_study(along=along), table)


def test_a_cohorts_error_is_that_of_fitting_it_alone():
    by_cohort = fw.fit(DATA, PLAIN).event_study(along="cohort").set_index("cohort")
    alone = fw.fit(DATA, replace(PLAIN, cohort=2004)).average()
    assert by_cohort.std_error[2004] == pytest.approx(alone.std_error)


def test_weights_that_change_are_those_of_each_base_period():
    data = DATA.assign(w=np.random.default_rng(0).uniform(1, 9, len(DATA)))
    fit = fw.fit(data, PLAIN, weights="w")
    y, weight = (data.pivot(index="id", columns="year", values=name) for name in "yw")
    start = data.groupby("id").start.first().replace(0, np.inf)
    for cell in fit.diagnostics["cells"].itertuples():
        base = cell.cohort - 1
        treated = start == cell.cohort
        control = ~treated & (start > max(cell.time, base))
        treated_mean, control_mean = (
            np.average((y[cell.time] - y[base])[side], weights=weight[base][side])
            for side in (treated, control)
        )
        assert cell.estimate == pytest.approx(treated_mean - control_mean)
    assert "those of its base period" in " ".join(str(fit).split())


@pytest.mark.parametrize("units_in_state", [1, 5])
def test_one_treated_state_gets_the_interval_for_a_new_control(units_in_state):
    data = panel(30 * units_in_state).assign(state=lambda d: d.id // units_in_state)
    data["start"] = 2004 * (data.state == 0)
    cluster = "state" if units_in_state > 1 else None
    with pytest.warns(fw.SmallSampleWarning, match="as noisy as a typical control"):
        fit = fw.fit(data, PLAIN, cluster=cluster)
    y = data.pivot_table(index="state", columns="year", values="y")
    change = y[[2004, 2005, 2006]].mean(axis=1) - y[2003]
    expected = stats.ttest_ind(change[:1], change[1:])
    average = fit.average()
    assert_allclose([average.lower, average.upper], expected.confidence_interval())
    assert np.isfinite(fit.event_study().std_error).all()


def test_one_control_still_gives_no_information():
    data = panel(30).assign(start=lambda d: 2004 * (d.id > 0))
    with pytest.warns(fw.SmallSampleWarning, match="No information"):
        assert fw.fit(data, PLAIN).average().upper == np.inf


def test_a_small_panel_is_adjusted_by_linear_models_whatever_the_seed():
    data = panel(90)
    data["y"] += 2 * data.x * (data.year - 2003)
    adjusted = fw.fit(data, DID)
    assert near(adjusted.average(), 1) and fw.fit(data, PLAIN).average().lower > 1
    assert fw.fit(data, DID, random_state=1).average().estimate == adjusted.average().estimate
    assert "linear and penalised logistic" in " ".join(adjusted.summary().split())


def test_the_first_table_compares_the_cohorts_with_their_controls():
    table = fw.fit(DATA, replace(DID, controls="never"), folds=2).baseline().set_index("column")
    in_2002 = DATA.query("year == 2002")
    expected = in_2002.groupby(in_2002.start > 0)[["x", "y"]].mean().T
    assert_allclose(table[["control", "treated"]], expected)
    assert abs(table["after"]["x"]) < 0.5 * abs(table["before"]["x"])


def test_a_long_event_study_is_printed_in_part_unless_a_window_was_asked_for():
    unit, year = np.divmod(np.arange(20 * 40), 40)
    data = {"id": unit, "year": year + 1, "start": 20 * (unit % 2), "y": np.sin(unit * year)}

    def printed_times(estimand):
        lines = str(fw.fit(data, estimand)).splitlines()
        return [int(line.split()[0]) for line in lines if line.endswith("  10")]

    assert printed_times(PLAIN) == [*range(-9, -1), *range(13)]
    assert printed_times(replace(PLAIN, window=(-15, 15))) == [*range(-15, -1), *range(16)]


def test_cross_sections_without_covariates_are_four_means():
    data = cross_sections(2000)
    cells = fw.fit(data, replace(SECTIONS, covariates=[])).diagnostics["cells"]
    start = data.start.replace(0, np.inf)
    for cell in cells.itertuples():
        base = cell.cohort - 1
        treated = start == cell.cohort
        control = ~treated & (start > max(cell.time, base))
        groups = [
            data.y[side & (data.year == year)]
            for side in (treated, control)
            for year in (cell.time, base)
        ]
        assert cell.estimate == pytest.approx(np.dot([1, -1, -1, 1], [y.mean() for y in groups]))
        assert cell.std_error == pytest.approx(np.linalg.norm([y.sem() for y in groups]))
    assert len(cells) == 6


def test_cross_sections_allow_for_a_change_in_who_is_sampled_if_either_model_is_right():
    data = cross_sections(12_000, drift=1.0)
    models = {
        "outcome_model": (LinearRegression(), DummyRegressor()),
        "propensity_model": (LogisticRegression(), DummyClassifier()),
    }

    def average(wrong):
        chosen = {name: pair[name in wrong] for name, pair in models.items()}
        return fw.fit(data, replace(SECTIONS, **chosen), folds=2, safeguards=False).average()

    assert near(average(["outcome_model"]), 1) and near(average(["propensity_model"]), 1)
    assert not near(average(models), 1)


def test_cross_sections_in_states_give_a_curve_in_a_persons_own_trait():
    data = cross_sections(6000)
    fit = fw.fit(data, SECTIONS, by="v", cluster="state", folds=2)
    table = fit.table([-0.6, 0, 0.6])
    assert ((table.band_lower < 1 + table.v) & (1 + table.v < table.band_upper)).all()
    assert fit.test("constant").p_value < 0.01 and fit.average().df < 30
    assert len(fit.pseudo_outcomes) == len(data)


def test_cross_sections_have_no_information_where_a_cohort_was_not_seen_before():
    data = cross_sections(3000).assign(young=lambda d: d.v > 0)
    unseen = data.young & (data.start > 0) & (data.year < data.start)
    with pytest.warns(fw.OverlapWarning, match="base period"):
        fit = fw.fit(data[~unseen], replace(SECTIONS, covariates=[]), by="young", folds=2)
    assert np.isfinite(fit.table().std_error).tolist() == [True, False]


def test_cross_sections_count_the_rows_that_they_leave_out():
    data = cross_sections(600)
    data.loc[:9, "y"] = np.nan
    data.loc[10:14, "start"] = 2001
    text = str(fw.fit(data, replace(SECTIONS, covariates=[])))
    assert "no outcome: 10 of the rows" in text and "from the start: 5 of the rows" in text


def test_the_advice_for_people_within_places_can_be_followed():
    data = cross_sections(600)
    with pytest.raises(fw.DataError, match=r"unit=None.*cluster='state'"):
        fw.fit(data, replace(PLAIN, unit="state"))
    assert near(fw.fit(data, replace(PLAIN, unit=None), cluster="state").average(), 1)
    with pytest.raises(fw.DataError, match="need first_treated"):
        replace(SECTIONS, first_treated=None, treatment="on")


def test_the_first_column_of_a_table_by_cohort_is_as_the_user_wrote_it():
    dated = DATA.assign(
        year=pd.to_datetime(DATA.year.astype(str)),
        start=pd.to_datetime(DATA.start.astype(str).replace("0", None)),
    )
    table = fw.fit(dated, PLAIN).event_study(along="cohort")
    assert table.cohort.tolist() == ["2003-01-01", "2004-01-01", "2006-01-01"]
