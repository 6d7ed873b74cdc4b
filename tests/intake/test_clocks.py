"""However a panel's periods are written, its event study is that of periods numbered 0, 1, 2."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import fwlearn as fw

DID = fw.DifferenceInDifferences(
    outcome="y", unit="id", time="time", first_treated="start", covariates=[]
)
PERIODS = 8
# The last cohort starts one period after the panel ends.
STARTS = np.resize([np.nan, 3, 4, 6, PERIODS], 40)


def panel(labels):
    """Write the periods, and the one after them, with these labels."""
    unit, period = np.divmod(np.arange(40 * PERIODS), PERIODS)
    start = STARTS[unit]
    y = np.maximum(np.nan_to_num(period - start + 2), 0) + np.sin(np.arange(len(unit)) ** 2)
    labels = pd.Series(labels)
    written = {"time": labels[period].array, "start": labels.reindex(start).array}
    return pd.DataFrame({"id": unit, "y": y, **written})


def spelled(first, frequency, pattern):
    return list(pd.period_range(first, periods=PERIODS + 1, freq=frequency).strftime(pattern))


def serials(frequency):
    dates = pd.date_range("2019-09-01", periods=PERIODS + 1, freq=frequency)
    return list((dates - pd.Timestamp("1899-12-30")).days)


WAVES = ["pilot", "first", "second", "third", "fourth", "fifth", "sixth", "last", "extra"]
SPELLINGS = {
    "20104": [int(label) for label in spelled("2010Q1", "Q", "%Y%q")],
    "201004": [int(label) for label in spelled("2010Q1", "Q", "%Y0%q")],
    "2010.4": [float(label) for label in spelled("2010Q1", "Q", "%Y.%q")],
    "half-years": [20101, 20102, 20111, 20112, 20121, 20122, 20131, 20132, 20141],
    "months to the end of a year": [int(label) for label in spelled("2019-05", "M", "%Y%m")],
    "2019.10": [float(label) for label in spelled("2019-08", "M", "%Y.%m")],
    "201952": [201949, 201950, 201951, 201952, 202001, 202002, 202003, 202004, 202005],
    "week 53": [202050, 202051, 202052, 202053, 202101, 202102, 202103, 202104, 202105],
    "20200331": [int(label) for label in spelled("2020-03-28", "D", "%Y%m%d")],
    "20200301, monthly": [int(label) for label in spelled("2019-10", "M", "%Y%m01")],
    "monthly serials": serials("MS"),
    "working days": list(pd.bdate_range("2020-03-03", periods=PERIODS + 1)),
    "2020Q1": spelled("2019Q3", "Q", "%YQ%q"),
    "Q1 2020": spelled("2019Q3", "Q", "Q%q %Y"),
    "2020-01": spelled("2011-09", "M", "%Y-%m"),
    "2020m1": spelled("2019-09", "M", "%Ym%m"),
    "Jan 2020": spelled("2019-09", "M", "%b %Y"),
    "January 2020": spelled("2019-09", "M", "%B %Y"),
    "2020-W01": [f"2019-W{week}" for week in range(49, 53)] + [f"2020-W0{k}" for k in range(1, 6)],
    "2019/20": [f"{year}/{year - 1999:02}" for year in range(2008, 2017)],
    "2011-12, a season": [f"{year}-{year - 1999:02}" for year in range(2003, 2012)],
    "FY2020": [f"FY{year}" for year in range(2015, 2024)],
    "FY99, across a century": [f"FY{year % 100:02}" for year in range(1996, 2005)],
    "an ordered category": pd.Categorical(WAVES, WAVES, ordered=True),
}


@pytest.fixture(scope="module")
def numbered():
    return fw.fit(panel(range(1, PERIODS + 2)), replace(DID, anticipation=1)).event_study()


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_event_study(name, numbered):
    with warnings.catch_warnings():
        warnings.simplefilter("error", fw.AssumptionWarning)
        fit = fw.fit(panel(SPELLINGS[name]), replace(DID, anticipation=1))
    assert_frame_equal(fit.event_study(), numbered)


@pytest.mark.parametrize(("name", "cohort"), [("2020Q1", "2020Q2"), ("FY2020", "FY2018")])
def test_a_cohort_is_named_as_it_is_written(name, cohort):
    expected = fw.fit(panel(range(1, PERIODS + 2)), replace(DID, cohort=4)).average()
    assert fw.fit(panel(SPELLINGS[name]), replace(DID, cohort=cohort)).average() == expected


@pytest.mark.parametrize(
    "labels",
    [
        [1909, 1910, 1911, 1912, 2001, 2002, 2003, 2004, 2005],
        [11, 12, 13, 14, 21, 22, 23, 24, 31],
        list(
            pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 9, 23, 30, 41, 58, 70, 99, 120], "D")
        ),
    ],
    ids=["two-digit years", "waves", "dates"],
)
def test_any_other_uneven_clock_is_warned_of(labels):
    with pytest.warns(fw.AssumptionWarning, match="unevenly spaced"):
        fw.fit(panel(labels), DID)


@pytest.mark.parametrize(("first", "code"), [(2001, -1), (2001, -99), (2001, 999), (1, -99)])
def test_a_start_that_cannot_be_a_time_means_never(first, code):
    data = panel(range(first, first + PERIODS + 1))
    coded = data.fillna({"start": code})
    assert fw.fit(coded, DID).average() == fw.fit(data, DID).average()


def test_a_start_that_may_be_a_time_or_a_code_is_warned_of():
    data = panel(range(1, PERIODS + 2)).fillna({"start": -1})
    with pytest.warns(fw.AssumptionWarning, match="A start of -1 was taken as a time"):
        fw.fit(data, DID)


def test_a_start_that_is_not_written_as_the_times_are_is_refused():
    data = panel(SPELLINGS["2020Q1"]).fillna({"start": "later"})
    with pytest.raises(fw.DataError, match="'later'"):
        fw.fit(data, DID)


def test_months_as_rounded_fractions_of_a_year_are_evenly_spaced(numbered):
    data = panel([round(2010 + month / 12, 2) for month in range(PERIODS + 1)])
    table = fw.fit(data, replace(DID, anticipation=1)).event_study()
    assert table.estimate.tolist() == pytest.approx(numbered.estimate.tolist())
