"""A table with a row for each person and time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from studies import near

import fwlearn as fw
from fwlearn.cli.main import main

TEXTBOOK = {"splitting": "none", "safeguards": False}
LOGISTIC = LogisticRegression(C=1e10, tol=1e-10, max_iter=9999)
LONG = {"treatment": "drug", "unit": "id", "time": "month", "attrition": True}
DEATHS = fw.LongitudinalEffect(
    outcome="died", covariates=[], varying=["sick"], terminal=True, **LONG
)
SCORES = fw.LongitudinalEffect(outcome="score", covariates=["age"], **LONG)


def cohort(n, visits=3, plan=None):
    """Sickness drives the drug, death and leaving. Under a plan, all follow it and stay."""
    rng = np.random.default_rng(0)
    age, sick = rng.normal(size=(2, n))
    drug, here, tables = np.zeros(n), np.ones(n, bool), []
    for month in range(visits):
        drug = rng.random(n) < expit(0.8 * sick + (3 * drug - 1.5) * (month > 0))
        drug = drug if plan is None else np.full(n, plan)
        died = rng.random(n) < expit(-1.6 + 0.9 * sick - 0.7 * drug)
        columns = {"id": range(n), "month": month, "age": age, "sick": sick, "drug": drug * 1}
        tables.append(pd.DataFrame(columns).assign(died=died * 1)[here])
        here &= ~died & ((rng.random(n) < expit(2.2 - sick)) | (plan is not None))
        sick = 0.7 * sick - 0.5 * drug + rng.normal(0, 0.7, n)
    return pd.concat(tables, ignore_index=True)


def trial(n=400, visits=3):
    """A constant drug lowers a score by one more at each visit, and those who score high leave."""
    rng = np.random.default_rng(1)
    age, drug = rng.normal(size=n), rng.integers(0, 2, n)
    score, here, tables = age, np.ones(n, bool), []
    for month in range(1, visits + 1):
        score = score - drug + rng.normal(size=n)
        columns = {"id": range(n), "month": month, "age": age, "drug": drug, "score": score}
        tables.append(pd.DataFrame(columns)[here])
        here &= rng.random(n) < expit(1.8 - 0.6 * score)
    return pd.concat(tables, ignore_index=True)


COHORT, TRIAL = cohort(1500), trial()


def test_without_covariates_the_risks_are_kaplan_meier_among_those_on_the_plan():
    fits = fw.fit(COHORT, replace(DEATHS, varying=[]), **TEXTBOOK)
    for plan, arm in enumerate(("control", "treated")):
        on_plan = COHORT[(COHORT.drug == plan).groupby(COHORT.id).cummin()]
        risk = 1 - (1 - on_plan.groupby("month").died.mean()).cumprod()
        assert_allclose([fit.marginal().estimate[arm] for fit in fits.values()], risk, atol=1e-4)


def test_the_per_protocol_risks_hold_the_truth_and_ignoring_sickness_does_not():
    data, last = cohort(12_000), replace(DEATHS, horizon=2)
    risks = [cohort(200_000, plan=plan).died.sum() / 200_000 for plan in (1, 0)]
    marginal = fw.fit(data, last, folds=2).marginal()[:2]
    assert np.all(np.abs(marginal.estimate - risks) < 3 * marginal.std_error)
    assert not near(fw.fit(data, replace(last, varying=[]), folds=2).average(), risks[0] - risks[1])


def test_a_long_table_gives_the_same_answer_as_its_wide_form():
    models = {
        "outcome_model": LinearRegression(),
        "response_model": LOGISTIC,
        "propensity_model": 0.5,
    }
    wide = TRIAL.pivot(index=["id", "age", "drug"], columns="month", values="score")
    visits = [fw.Visit("score1"), fw.Visit("score2")]
    as_wide = replace(SCORES, outcome="score3", unit=None, time=None, visits=visits, **models)
    expected = fw.fit(wide.add_prefix("score").reset_index(), as_wide, **TEXTBOOK)
    fits = fw.fit(TRIAL, replace(SCORES, **models), **TEXTBOOK)
    assert list(fits) == [1, 2, 3]
    assert_allclose(fits[3].pseudo_outcomes, expected.pseudo_outcomes, atol=1e-6)


def test_row_order_dates_and_padding_change_nothing():
    last = replace(SCORES, horizon=3)
    expected = fw.fit(TRIAL, last, folds=2, repeats=1).average()
    every_visit = pd.MultiIndex.from_product([range(400), [1, 2, 3]], names=["id", "month"])
    padded = TRIAL.set_index(["id", "month"]).reindex(every_visit).reset_index()
    dated = padded.assign(month=pd.Timestamp("2020-01-01") + pd.to_timedelta(padded.month, "W"))
    shuffled = dated.sample(frac=1, random_state=0)
    fit = fw.fit(shuffled, replace(last, horizon="2020-01-22"), folds=2, repeats=1)
    assert fit.average() == expected
    assert "come after a person's last outcome" in fit.summary()


def test_skipped_visits_leave_the_effect_at_every_visit_right():
    data = trial(2500).sample(frac=0.85, random_state=0)
    fits = fw.fit(data, replace(SCORES, propensity_model=0.5), folds=2, repeats=1)
    assert all(near(fit.average(), -month) for month, fit in fits.items())
    table = fits.averages()
    assert np.all(table.band_lower < table.lower)


def test_a_skipped_treatment_is_carried_forward_with_a_warning():
    skipped = COHORT.index[(COHORT.month == 1) & COHORT.id.isin(COHORT.id[COHORT.month == 2])][:9]
    with pytest.warns(fw.AssumptionWarning, match="not recorded at 9 visits"):
        fw.fit(COHORT.drop(skipped), replace(DEATHS, varying=[], horizon=2), **TEXTBOOK)


def test_a_plan_may_give_a_label_for_each_time():
    stopping = replace(DEATHS, varying=[], treated=(1, 1, 1), control=(1, 0, 0), horizon=2)
    on_plan = COHORT[(COHORT.drug == (COHORT.month == 0)).groupby(COHORT.id).cummin()]
    risk = 1 - (1 - on_plan.groupby("month").died.mean()).prod()
    fit = fw.fit(COHORT, stopping, **TEXTBOOK)
    assert fit.marginal().estimate["control"] == pytest.approx(risk, abs=1e-4)


class WidthRecorder(LinearRegression):
    widths = []  # noqa: RUF012

    def fit(self, x, y, sample_weight=None):
        self.widths.append(np.shape(x)[1])
        return super().fit(x, y, sample_weight)


def test_the_history_that_a_model_reads_stops_growing():
    estimand = fw.MissingAtRandom(
        outcome="score", covariates=["drug"], unit="id", time="month", horizon=12
    )
    fw.fit(trial(visits=12), replace(estimand, outcome_model=WidthRecorder()), **TEXTBOOK)
    # They are the drug, the last four scores, and the mean of the earlier ones.
    assert max(WidthRecorder.widths) == 6


def test_a_mean_over_time_prints_plots_and_is_saved_with_its_dates(tmp_path):
    data = TRIAL.assign(month=pd.to_datetime("2020-" + TRIAL.month.astype(str)))
    estimand = fw.MissingAtRandom(outcome="score", covariates=["drug"], unit="id", time="month")
    fits = fw.fit(data, estimand, folds=2, repeats=1)
    assert near(fits["2020-03-01"].average(), -1.5)
    fits.save(tmp_path / "fit.json")
    loaded = fw.load(tmp_path / "fit.json")
    assert list(loaded) == list(fits) and loaded.summary() == fits.summary()
    assert len(loaded.plot(tmp_path / "plot.png").lines[0].get_xdata()) == 3


def test_dask_gives_the_same_answer():
    dask = pytest.importorskip("dask.dataframe")
    data, last = COHORT.sample(frac=1, random_state=0), replace(DEATHS, horizon=1)
    here, there = (
        fw.fit(table, last, folds=2, repeats=1).average()
        for table in (data, dask.from_pandas(data, npartitions=3))
    )
    assert (there.estimate, there.std_error) == pytest.approx((here.estimate, here.std_error))


def test_the_command_line_reads_a_long_table(tmp_path, capsys):
    COHORT.to_csv(tmp_path / "cohort.csv", index=False)
    roles = "--outcome died --treatment drug --unit id --time month --varying sick --covariates age"
    more = "--terminal --attrition --horizon 0,1 --tipping-point --repeats 1 --folds 2 --out"
    with pytest.raises(SystemExit) as stop:
        main(
            [
                "longitudinal",
                str(tmp_path / "cohort.csv"),
                *f"{roles} {more}".split(),
                str(tmp_path),
            ]
        )
    assert not stop.value.code and "times the odds" in " ".join(capsys.readouterr().out.split())
    assert set(pd.read_csv(tmp_path / "tipping_point.csv").horizon) == {1}


AFTER_DEATH = COHORT[(COHORT.died == 1) & (COHORT.month == 0)][:1].assign(month=1)


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (pd.concat([COHORT, COHORT[7:8]]), {}, "2 rows have id = 7 and month = 0"),
        (pd.concat([COHORT, AFTER_DEATH]), {}, r"id = \d+ has died = 1 at month = 0 and then"),
        (COHORT, {"varying": [], "covariates": ["sick"]}, r"'sick' .* for id = \d+. .* varying="),
        (
            COHORT.assign(month=30 * COHORT.month + COHORT.id % 9 * (COHORT.month > 0)),
            {},
            "bin the",
        ),
        (COHORT.assign(month=COHORT.month + COHORT.id), {}, "bin the time"),
        (COHORT.assign(month=COHORT.month + COHORT.id % 2), {}, "id = 1 has no row .* Late entry"),
        (COHORT.assign(died=2 * COHORT.died), {}, "must be 0 or 1, but it is 2"),
        (COHORT, {"attrition": False}, "attrition=True"),
        (COHORT, {"horizon": 9}, "horizon 9 is not a value of 'month'"),
        (COHORT, {"treated": (1, 0)}, "one for each of the 3 values"),
        (COHORT, {"time": None}, "both unit= and time="),
        (COHORT, {"visits": [fw.Visit("sick")]}, "but not both"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named_with_an_example(data, changes, message):
    with pytest.raises(fw.DataError, match=message):
        fw.fit(data, replace(DEATHS, **changes))


def kaplan_meier_risk(data):
    return 1 - (1 - data.groupby("month").died.mean()).prod()


@pytest.mark.parametrize("control", [0, (1, 0, 0)])
def test_the_crude_risks_are_kaplan_meier_and_the_counts_are_of_each_plan(control):
    fit = fw.fit(COHORT, replace(DEATHS, treated=1, control=control, horizon=2), folds=2)
    counts = pd.DataFrame(fit._result.tables["counts"], index=["treated", "control"])
    for arm, plan in (("treated", 1), ("control", control)):
        keeps_to_it = COHORT.drug == np.broadcast_to(plan, 3)[COHORT.month]
        on_plan = COHORT[keeps_to_it.groupby(COHORT.id).cummin()]
        assert fit.diagnostics["crude"][arm] == pytest.approx(kaplan_meier_risk(on_plan))
        assert counts.rows[arm] == keeps_to_it.groupby(COHORT.id).all().sum()
        assert counts.events[arm] == on_plan.died.sum()
    assert ("of them in both" in " ".join(str(fit).split())) == bool(control)


def test_the_crude_risk_without_a_treatment_is_kaplan_meier():
    roles = {"outcome": "died", "covariates": ["age"], "unit": "id", "time": "month"}
    fit = fw.fit(COHORT, fw.MissingAtRandom(**roles, terminal=True, horizon=2), folds=2)
    assert fit.diagnostics["crude"]["mean"] == pytest.approx(kaplan_meier_risk(COHORT))


def test_a_covariate_that_is_blank_in_the_row_of_death_does_not_reveal_it():
    data = cohort(5000)
    data["lab"] = np.random.default_rng(2).normal(size=len(data))
    estimand = replace(DEATHS, varying=["sick", "lab"], horizon=2)
    complete = fw.fit(data, estimand, folds=2).average()
    blank_later = data.assign(lab=data.lab.mask((data.died == 1) & (data.month > 0)))
    with pytest.warns(fw.AssumptionWarning, match="'lab' is blank in 100% of the rows with the"):
        found = fw.fit(blank_later, estimand, folds=2).average()
    assert found.estimate == pytest.approx(complete.estimate, abs=0.5 * complete.std_error)
    with pytest.raises(fw.DataError, match="At the first time, month = 0, 'lab' is blank"):
        fw.fit(data.assign(lab=data.lab.mask(data.died == 1)), estimand)


def test_a_first_visit_before_any_treatment_gets_advice():
    with pytest.raises(fw.DataError, match="came before any treatment"):
        fw.fit(COHORT.assign(drug=COHORT.drug * (COHORT.month > 0)), DEATHS)


def test_a_duration_is_a_horizon_only_among_durations():
    in_weeks = TRIAL.assign(month=pd.to_timedelta(4 * TRIAL.month, "W"))
    fits = fw.fit(in_weeks, replace(SCORES, horizon=["4 weeks", "8 weeks"]), folds=2)
    by_number = fw.fit(TRIAL, replace(SCORES, horizon=[1, 2]), folds=2)
    assert fits["8 weeks"].average() == by_number[2].average()
    with pytest.raises(fw.DataError, match="its unit is not known"):
        fw.fit(TRIAL, replace(SCORES, horizon="2 days"))
