"""What a protocol asks for: crude comparisons, a first table, labels, cut points and a census."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fwlearn as fw
from fwlearn.cli.main import main

QUICK = {"folds": 2, "repeats": 1}
EFFECT = fw.CATE(outcome="y", treatment="a", covariates=["age"], propensity_model=0.5)


def patients(n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "a": np.arange(n) % 2,
            "age": rng.integers(40, 90, n),
            "sex": rng.integers(0, 2, n),
            "stage": rng.integers(1, 4, n),
            "cost": rng.lognormal(5, 1, n).round(),
            "year": rng.integers(2001, 2020, n),
            "seen": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, n), "D"),
            "time": rng.exponential(400, n).round() + 1,
            "event": rng.random(n) < 0.6,
        }
    )
    return data.assign(y=(rng.random(n) < 0.2 + 0.2 * data.a + data.age / 300) * 1)


DATA = patients()


def line_of(text, start):
    (line,) = [line for line in text.splitlines() if line.strip().startswith(start)]
    return " ".join(line.split())


def test_print_leads_with_the_answer_and_leaves_the_machinery_to_the_summary():
    fit = fw.fit(DATA, EFFECT, by="age", **QUICK)
    assert str(fit).split("\n\n")[1].startswith("Average: ")
    assert all(word in fit.summary() and word not in str(fit) for word in ("Splitting:", "Basis:"))
    crude = 100 * np.diff(DATA.groupby("a").y.mean())[0]
    assert line_of(str(fit), "difference, in points").endswith(f"{crude:.1f}")


def test_the_crude_survival_and_the_follow_up_are_kaplan_meier():
    roles = {"outcome": "time", "event": "event", "treatment": "a", "covariates": ["age"]}
    found = fw.fit(DATA, fw.SurvivalEffect(**roles, horizon=365), **QUICK).diagnostics
    treated = DATA[DATA.a == 1]
    survival = stats.ecdf(stats.CensoredData.right_censored(treated.time, ~treated.event)).sf
    assert found["crude"]["treated"] == pytest.approx(survival.evaluate(365))
    reverse = stats.ecdf(stats.CensoredData.right_censored(treated.time, treated.event)).sf
    assert found["follow_up"].median_time[0] == reverse.quantiles[reverse.probabilities <= 0.5][0]


def test_the_first_table_describes_each_kind_of_column_as_a_journal_would():
    labels = {"sex": ("Sex", {0: "women", 1: "men"}), "stage": {1: "I", 2: "II", 3: "III"}}
    labels["a"] = {0: "placebo", 1: "aspirin"}
    shown = ["sex", "stage", "cost", "year", "seen"]
    fit = fw.fit(DATA, EFFECT, describe=shown, labels=labels, **QUICK)
    assert fit.average() == fw.fit(DATA, EFFECT, **QUICK).average()
    text, treated = fit.summary(), DATA[DATA.a == 1]
    assert "(aspirin against placebo)" in text
    assert f"{treated.sex.sum()} ({treated.sex.mean():.1%})" in line_of(text, "Sex: men")
    assert line_of(text, "stage: III").split()[2] == str(np.sum(treated.stage == 3))
    assert line_of(text, "year").startswith(f"year {treated.year.median():.0f} [")
    assert line_of(text, "seen").startswith("seen 2020-")
    table = fit.baseline().set_index("column")
    quartiles = table.loc["cost", ["treated_q1", "treated_median", "treated_q3"]]
    assert quartiles.tolist() == pytest.approx(treated.cost.quantile([0.25, 0.5, 0.75]).tolist())


def test_several_arms_share_one_first_table():
    data = DATA.assign(a=np.array(["none", "low", "high"])[DATA.index % 3])
    estimand = replace(EFFECT, treated=["low", "high"], control="none", propensity_model=1 / 3)
    text = fw.fit(data, estimand, **QUICK).summary()
    assert (
        text.count("Baseline characteristics") == 1 and line_of(text, "rows ") == "rows 200 200 200"
    )


def test_cut_points_give_the_same_groups_as_a_column_of_them():
    data = DATA.assign(band=pd.cut(DATA.age, [0, 55, 70, 99], labels=False))
    fit = fw.fit(data, EFFECT, describe=["band", "seen"], **QUICK)
    cut, given = (fit.subgroups(columns).table() for columns in ({"age": [70, 55]}, "band"))
    assert cut.level.tolist() == ["up to 55", "over 55, up to 70", "over 70"]
    pd.testing.assert_frame_equal(cut.iloc[:, 2:], given.iloc[:, 2:])
    assert fit.subgroups({"seen": "2020-03-31"}).table().rows[0] == np.sum(data.seen < "2020-04-01")
    with pytest.raises(fw.DataError, match="cut points of 'age'"):
        fit.subgroups({"age": ["old"]})


def test_a_forest_plot_is_in_points_and_names_the_arm_on_each_side(tmp_path):
    fit = fw.fit(DATA, EFFECT, **QUICK)
    for minimize, left in (
        (None, "Lower with a = 1"),
        (True, "Favours a = 1"),
        (False, "Favours a = 0"),
    ):
        texts = [
            text.get_text()
            for text in fit.subgroups().plot(tmp_path / "f.png", minimize=minimize).texts
        ]
        assert f"← {left}" in texts
    assert any(text.startswith(f"{100 * fit.average().estimate:.1f} (") for text in texts)


@pytest.mark.parametrize("cluster", [None, "id"])
def test_a_census_of_cells_is_post_stratification(cluster):
    data = DATA.assign(y=DATA.y + 3 * DATA.a * DATA.sex, id=DATA.index)
    cells = pd.DataFrame({"sex": [0, 1], "people": [20_000, 80_000]})
    arms = data.groupby(["sex", "a"]).y.agg(["mean", "sem"]).unstack()
    error = np.sqrt(np.square([0.2, 0.8]) @ (arms["sem"] ** 2).sum(axis=1))
    estimand = replace(EFFECT, covariates=["sex"])
    fit = fw.fit(data, estimand, target=cells, weights="people", census=True, cluster=cluster)
    assert fit.average().std_error == pytest.approx(error, rel=0.05)
    expected = [0.2, 0.8] @ np.diff(arms["mean"]).ravel()
    assert fit.average().estimate == pytest.approx(expected, abs=0.2 * error)
    assert fit.baseline().target[0] == pytest.approx(0.8) and len(fit.pseudo_outcomes) == 602


def test_coded_labels_crossed_blocks_and_years_are_read_as_people_mean_them():
    estimand = replace(EFFECT, propensity_model=None)
    typed = DATA.assign(y=DATA.y.map({0: "0_no", 1: "1_yes"}))
    joined = DATA.assign(block=DATA.sex.astype(str) + ", " + DATA.stage.astype(str))
    crossed = fw.fit(typed, estimand, blocks=["sex", "stage"], **QUICK)
    assert crossed.average() == fw.fit(joined, estimand, blocks="block", **QUICK).average()
    roles = {"outcome": "time", "event": "event", "treatment": "a", "covariates": []}
    assert fw.SurvivalEffect(**roles, horizon=["6 months", "1 year"]).horizon == (182.625, 365.25)


def test_a_copy_of_the_estimand_still_knows_that_its_horizon_is_a_duration(tmp_path):
    roles = {"outcome": "time", "event": "y", "treatment": "a", "covariates": []}
    estimand = replace(fw.SurvivalEffect(**roles, horizon=["1 week", "2 weeks"]), measure="risk")
    data = DATA.assign(time=np.random.default_rng(0).exponential(20, len(DATA)))
    with pytest.raises(fw.DataError, match="duration"):
        fw.fit(data, estimand)
    fits = fw.fit(data.assign(time=pd.to_timedelta(data.time, "D")), estimand, **QUICK)
    fits.save(tmp_path / "fits.json")
    assert list(fits) == [7, 14] and fits["2 weeks"] is fits[14]
    assert str(fw.load(tmp_path / "fits.json")) == str(fits)


def test_a_rate_is_a_mean_weighted_by_the_time_at_risk():
    data = DATA.assign(rate=DATA.event / DATA.time)
    estimand = replace(EFFECT, outcome="rate", covariates=[])
    rates = data.groupby("a").event.sum() / data.groupby("a").time.sum()
    found = fw.fit(data, estimand, weights="time").marginal().estimate
    assert found["ratio"] == pytest.approx(rates[1] / rates[0], rel=0.01)


def test_ordinary_spaces_are_not_escaped_in_tables_or_messages():
    label = "10\u202f000\u3000\u200c€"
    fit = fw.fit(DATA.assign(g=np.where(DATA.sex, label, "b")), EFFECT, by="g", **QUICK)
    with pytest.raises(fw.DataError) as refusal:
        fit.predict(["c"])
    assert label in str(fit) and label in str(refusal.value)


def test_the_command_line_takes_the_protocols_options(tmp_path, capsys):
    DATA.to_csv(tmp_path / "trial.csv", index=False)
    options = (
        "--outcome y --treatment a --covariates age --blocks stage,sex --describe sex --repeats 1 "
        "--subgroups age=65 --subgroups sex --labels sex[1]=men --baseline"
    )
    with pytest.raises(SystemExit) as stop:
        main(["cate", str(tmp_path / "trial.csv"), *options.split()])
    text = capsys.readouterr().out
    assert not stop.value.code and "6 blocks" in text and "over 65" in text and "sex: men" in text
