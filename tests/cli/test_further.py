import io
import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import DID, EFFECT, PLANS, blocked_trial, cohort_with_visits, panel, trial
from survival import curves_study

import fwlearn as fw
from fwlearn.cli import main

CATE = "cate t.csv --outcome y --treatment a --covariates x,u --by x --folds 2"
DATA = trial(500).assign(y=lambda d: d.y + d.a * (2 * d.x - 1), mine=lambda d: (d.x > 0) * 1)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("t.csv", index=False)

    def invoke(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return (stop.value.code, *capsys.readouterr())

    return invoke


def test_bounds_and_rules_are_the_librarys(run):
    asked = (
        "--sensitivity r2=0.1,0.05 --benchmark u --depth 1 --cost 0.2 --value mine --json --out o"
    )
    printed, fit = json.loads(run(f"{CATE} {asked}")[1]), fw.fit(DATA, EFFECT, by="x", folds=2)
    bounds, policy = fit.sensitivity(r2=(0.1, 0.05)), fit.policy(1, cost=0.2)
    assert printed["sensitivity"]["average"] == pytest.approx(vars(bounds.average()))
    assert pd.read_csv("o/sensitivity.csv").least.tolist() == pytest.approx(
        bounds.table().least.tolist()
    )
    assert printed["robustness"]["odds"] == pytest.approx(fit.robustness().odds)
    assert printed["policy"]["value"] == pytest.approx(vars(policy.value()))
    assert printed["value"] == pytest.approx(vars(fit.value(DATA.mine, cost=0.2)))
    arms = pd.read_csv(io.StringIO(run("predict o/policy.json t.csv")[1])).arm
    assert arms.tolist() == policy.predict(DATA).tolist() and arms.nunique() == 2


@pytest.mark.parametrize(
    "asked",
    [
        "--sensitivity 2",
        "--sensitivity odds=0.5",
        "--budget 2",
        "--cost 1",
        "--link log --robustness",
    ],
)
def test_a_bad_question_is_refused_before_the_fit(run, asked):
    code, out, error = run(f"{CATE} {asked}")
    assert (code, out) == (2, "") and error.startswith("Error")


def test_an_earlier_runs_rule_is_kept_and_named(run):
    assert "earlier" not in run(f"{CATE} --policy --out o")[2]
    assert "not of this fit: policy.json" in run(f"{CATE} --out o")[2]
    assert isinstance(fw.load("o/policy.json"), fw.Policy)


def test_a_late_refusal_does_not_cost_the_fit(run):
    code, out, error = run(f"{CATE} --robustness --depth 9")
    assert code == 2 and "Average" in out and "robustness" in out and "exactly" in error


def test_survival_gives_the_librarys_numbers(run):
    data = curves_study(0, 400)
    data.to_csv("s.csv", index=False)
    roles = "--outcome t --event event --censored 0 --cause 1 --measure risk"
    roles += " --treatment a --covariates x"
    printed = json.loads(run(f"survival s.csv {roles} --horizon 1,2.5 --folds 2 --json")[1])
    same = {
        "outcome": "t",
        "event": "event",
        "censored": 0,
        "cause": 1,
        "measure": "risk",
        "treatment": "a",
    }
    fits = fw.fit(data, fw.SurvivalEffect(**same, covariates=["x"], horizon=[1, 2.5]), folds=2)
    assert [row["estimate"] for row in printed["averages"]] == pytest.approx(
        fits.averages().estimate.tolist()
    )


def test_a_trials_outputs_are_the_librarys(run):
    data = blocked_trial([60] * 4, [20, 30, 30, 40])
    data.to_csv("t.csv", index=False)
    code, printed, _ = run(f"{CATE} --blocks block --subgroups block,u --baseline --out o")
    fit = fw.fit("t.csv", EFFECT, by="x", blocks="block", folds=2)
    groups = fit.subgroups(["block", "u"])
    assert not code and str(groups) in printed and Path("o/forest.png").stat().st_size
    assert_allclose(pd.read_csv("o/subgroups.csv").estimate, groups.table().estimate)
    assert_allclose(pd.read_csv("o/baseline.csv").treated, fit.baseline().treated)


def test_a_panel_from_the_shell(run):
    panel(200).to_csv("p.csv", index=False)
    roles = "--outcome y --unit id --time year --first-treated start --covariates x"
    printed = json.loads(run(f"did p.csv {roles} --event-time 0,1 --folds 2 --json --out o")[1])
    fit = fw.fit("p.csv", replace(DID, event_time=[0, 1]), folds=2)
    assert printed["average"] == pytest.approx(vars(fit.average()))
    assert_allclose(pd.read_csv("o/event_study.csv"), fit.event_study())


def test_visits_and_a_target_from_the_shell(run):
    cohort_with_visits(500).to_csv("c.csv", index=False)
    roles = "--outcome y --treatment a1 --covariates v --visit m:a2 --attrition --folds 2 --json"
    printed = json.loads(run(f"longitudinal c.csv {roles} --control 1 --control 0 --treated 1")[1])
    fit = fw.fit("c.csv", replace(PLANS, treated=1, control=(1, 0)), folds=2)
    assert printed["average"] == pytest.approx(vars(fit.average()))
    DATA[DATA.x > -0.5].to_csv("target.csv")
    printed = json.loads(run(f"{CATE} --target target.csv --json")[1])
    fit = fw.fit("t.csv", EFFECT, by="x", target="target.csv", folds=2)
    assert printed["average"] == pytest.approx(vars(fit.average()))


def test_a_familys_forest_plots_are_checked_before_the_fit(run):
    Path("o/forest-2.png").mkdir(parents=True)
    roles = "--outcome y --treatment a --covariates x,u --quantile 0.3,0.7"
    code, out, error = run(f"quantile t.csv {roles} --subgroups u --out o")
    assert (code, out) == (2, "") and "forest-2.png: it is a folder" in error


def test_an_earlier_familys_forest_plots_are_named(run):
    Path("o").mkdir()
    for name in ("forest-1.png", "forest-2.png", "forest-mine.png"):
        Path("o", name).touch()
    assert "not of this fit: forest-1.png, forest-2.png." in run(f"{CATE} --out o")[2]
