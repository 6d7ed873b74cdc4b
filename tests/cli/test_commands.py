import io
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from studies import EFFECT, cross_sections, design, shop_prices, trial

import fwlearn as fw
from fwlearn.cli import main

CATE = ["--outcome", "y", "--treatment", "a", "--covariates", "x,u", "--by", "x"]
COMMAND = [sys.executable, "-m", "fwlearn"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial(300).to_csv("t.csv", index=False)

    def invoke(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(arguments))
        return (stop.value.code, *capsys.readouterr())

    return invoke


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("cate", "log_ratio"),
        ("missing", "missing_at_random"),
        ("shadow", "shadow_variable"),
        ("quantile", "quantile_effect"),
        ("iv", "instrumental_cate"),
        ("proximal", "proximal_cate"),
        ("dose", "dose_response"),
        ("proximal-dose", "proximal_dose_response"),
    ],
)
def test_each_command_gives_the_librarys_numbers(run, command, name):
    data, estimand, study = design(name, rows=200)
    data.to_csv("d.csv", index=False)
    options = [
        part
        for role, value in study.roles.items()
        for part in (
            "--" + role.replace("_", "-"),
            ",".join(value) if isinstance(value, list) else str(value),
        )
    ]
    code, out, _ = run(command, "d.csv", *options, "--by", study.by, "--folds", "2", "--json")
    fit, printed = fw.fit(data, estimand, by=study.by, folds=2), json.loads(out)
    assert code == 0 and printed["average"] == pytest.approx(vars(fit.average()))
    assert_allclose(pd.DataFrame(printed["curve"]), fit.table())


def test_slope_gives_the_librarys_numbers(run):
    data = shop_prices(40, 5)
    data.to_csv("d.csv", index=False)
    options = "--outcome y --treatment a --covariates x,shop --instruments z,judge --folds 2"
    code, out, _ = run("slope", "d.csv", *options.split(), "--categorical", "shop,judge", "--json")
    slope = fw.PartialEffect(
        outcome="y", treatment="a", covariates=["x", "shop"], instruments=["z", "judge"]
    )
    expected = fw.fit(fw.File("d.csv", categorical=["shop", "judge"]), slope, folds=2).average()
    assert code == 0 and json.loads(out)["average"] == pytest.approx(vars(expected))


def test_did_takes_cross_sections_a_window_and_a_table_by_cohort(run, tmp_path):
    data = cross_sections(600)
    data.to_csv("d.csv", index=False)
    roles = "--outcome y --time year --first-treated start --covariates="
    arguments = ["did", "d.csv", *roles.split(), "--window=-2,0", "--along", "cohort"]
    code, out, _ = run(*arguments, "--cross-sections", "--out", "results")
    estimand = fw.DifferenceInDifferences(
        outcome="y", unit=None, time="year", first_treated="start", covariates=[], window=(-2, 0)
    )
    expected = fw.fit(data, estimand).event_study(along="cohort")
    assert code == 0 and "The effect by cohort" in out
    assert_allclose(pd.read_csv(tmp_path / "results" / "by_cohort.csv"), expected)
    code, _, error = run(*arguments)
    assert code == 2 and "Give one of --unit" in error


def test_options_reach_the_fit(run):
    data = trial(300).assign(w=lambda d: 2 + d.x, c=lambda d: d.index // 5)
    data.to_csv("d.csv", sep=";", decimal=",", index=False)
    options = "--weights w --cluster c --basis polynomial --size 3 --repeats 2 --random-state 4"
    _, out, _ = run("mean", "d.csv", "--outcome", "y", "--by", "x", *options.split())
    smoother = fw.FWRegressor("polynomial", 3, random_state=4)
    same = {"weights": "w", "cluster": "c", "repeats": 2, "random_state": 4, "smoother": smoother}
    assert out == f"{fw.fit(data, fw.Mean(outcome='y'), by='x', **same)}\n"


def test_out_then_predict(run, tmp_path):
    assert run("cate", "t.csv", *CATE, "--out", "results/new")[0] == 0
    folder = tmp_path / "results" / "new"
    assert sorted(p.name for p in folder.iterdir()) == [
        "curve.csv",
        "fit.json",
        "marginal.csv",
        "report.html",
    ]
    fit = fw.fit(trial(300), EFFECT, by="x")
    assert_allclose(pd.read_csv(folder / "curve.csv"), fit.table())
    (tmp_path / "new.csv").write_text("name,x\nann,0.5\nbo,7\n")
    code, out, err = run("predict", "results/new/fit.json", "new.csv")
    assert_allclose(pd.read_csv(io.StringIO(out)), fit.table([0.5, 7]))
    assert code == 0 and "1 of 2 points lie outside" in err


def test_demo(run, tmp_path):
    code, out, _ = run("demo")
    assert code == 0 and "Average: 3." in out and "1,629 used" in out
    assert (tmp_path / "fwlearn-demo" / "curve.png").read_bytes().startswith(b"\x89PNG")
    assert (
        "quitting smoking on weight gain" in (tmp_path / "fwlearn-demo" / "report.html").read_text()
    )


def test_inspect(run, tmp_path):
    text = "Survey\n\nage;arm;seen\n31,5;pill;2024-01-31\nNA;none;2024-02-01\n40,25;pill;\n"
    (tmp_path / "s.csv").write_text(text, encoding="utf-16")
    _, out, _ = run("inspect", "s.csv")
    words = " ".join(out.split())
    assert "Separator: ';'" in words and "Header row: 3" in words and "utf-16" in words.lower()
    assert "age number 1 31.5 to 40.25" in words and "seen date 1 2024-01-31 to" in words
    assert json.loads(run("inspect", "s.csv", "--json")[1])["columns"][1]["levels"] == [
        "none",
        "pill",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cate", "absent.csv", *CATE], "absent.csv"),
        (["cate", "t.csv", *CATE, "--outcome", "yy"], "'yy'"),
        (["cate", "t.csv", *CATE, "--treatment", "group"], "not binary"),
        (["cate", "t.csv", *CATE, "--size", "big"], "size must be"),
        (["cate", "t.csv", *CATE, "--level", "95"], "level must"),
        (["cate", "t.csv", *CATE, "--random-state", "-1"], "negative"),
        (["cate", "t.csv", *CATE, "--n-jobs", "0"], "n_jobs"),
        (["cate", "t.csv", *CATE, "--workers", "0"], "at least 1"),
        (["cate", "t.csv", *CATE, "--out", "t.csv/x"], "is a file"),
        (["cate", "t.csv", "--outcome", "y", "--treatment", "a"], "--covariates"),
        (["predict", "t.csv", "t.csv"], "not a saved fit"),
    ],
)
def test_bad_input_is_one_message_and_exit_two(run, tmp_path, arguments, message):
    code, out, err = run(*arguments)
    assert (code, out) == (2, "") and message in err and "Traceback" not in err
    assert [p.name for p in tmp_path.iterdir()] == ["t.csv"]


CELLS = [
    "0",
    "1",
    "2.5",
    "-3",
    "",
    "NA",
    "yes",
    "no",
    "inf",
    "1e300",
    "x",
    "2024-01-05",
    '"',
    "1,5",
]


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_no_table_gives_a_traceback(run, tmp_path, data):
    usual = trial(24).round(1).astype(str)
    for name in data.draw(st.lists(st.sampled_from(list(usual)), max_size=2)):
        cells = data.draw(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3))
        count = data.draw(st.sampled_from([1, 12, 24]))
        usual.loc[: count - 1, name] = (cells * 24)[:count]
    rows = [",".join(row) for row in [list(usual), *usual.to_numpy()]]
    (tmp_path / "f.csv").write_text("\n".join(rows))
    command = data.draw(st.sampled_from(["cate", "quantile", "dose"]))
    roles = ["--treatment", "x" if command == "dose" else "a", "--covariates", "u,group"]
    code, _, err = run(
        command, "f.csv", "--outcome", "y", *roles, "--by", "x", "--folds", "2", "--drop-incomplete"
    )
    assert code in (0, 2), err


def test_help_imports_nothing_heavy():
    code = "import sys, fwlearn.cli; print(sorted({'numpy', 'pandas', 'rich'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_standard_input_notices_and_local_workers(run, tmp_path):
    table = trial(300).to_csv(sep=";", decimal=",")
    piped = subprocess.run(
        [*COMMAND, "cate", "-", *CATE, "--json"], input=table, capture_output=True, text=True
    )
    assert "decimal" in piped.stderr.lower()
    (tmp_path / "parts").mkdir()
    for k in range(2):
        trial(300)[150 * k : 150 * (k + 1)].to_csv(tmp_path / "parts" / f"{k}.csv", index=False)
    spread = subprocess.check_output([*COMMAND, "cate", "parts", *CATE, "--json", "--workers", "1"])
    assert json.loads(spread)["average"] == pytest.approx(json.loads(piped.stdout)["average"])


@pytest.mark.skipif(sys.platform == "win32", reason="signals are sent differently")
def test_ctrl_c_stops_a_long_fit_and_leaves_no_file(run, tmp_path):
    trial(5000).to_csv("d.csv")
    arguments = ["cate", "d.csv", *CATE, "--repeats", "1000", "--progress", "--out", "out"]
    with subprocess.Popen(
        [*COMMAND, *arguments],
        stderr=subprocess.PIPE,
        env={**os.environ, "TTY_COMPATIBLE": "1", "FORCE_COLOR": "1", "TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        shown = b""
        while b"Fitting nuisances" not in shown and (more := process.stderr.read1()):
            shown += more
        process.send_signal(signal.SIGINT)
        rest = process.communicate(timeout=30)[1]
    assert process.returncode == 130 and b"Traceback" not in rest
    assert not (tmp_path / "out").exists()


def test_covariates_by_pattern_and_from_a_file(run, tmp_path):
    trial(300).rename(columns={"x": "base_x", "u": "base_u"}).to_csv("d.csv", index=False)
    (tmp_path / "names.txt").write_text("base_x\r\n\nbase_?\n")
    cate = ["cate", "d.csv", "--outcome", "y", "--treatment", "a", "--folds", "2", "--covariates"]
    listed, *others = (run(*cate, given)[:2] for given in ("base_x,base_u", "base_*", "@names.txt"))
    assert listed[0] == 0 and others == [listed, listed]
    assert "'lab_*' matches none" in run(*cate, "lab_*")[2]


def test_points_contrasts_arms_and_labels(run):
    data = trial(400)
    data.to_csv("d.csv", index=False)
    cate = ["cate", "d.csv", "--outcome=y", "--treatment=a", "--covariates=x,u", "--folds=2"]
    fit, at = fw.fit(data, EFFECT, by=["x", "group"], folds=2), {"x": [-0.5, 0.5], "group": "west"}
    points = ["--by=x,group", "--at=x=-0.5,0.5", "--at=group=west", "--json"]
    for options, key, expected in (
        ([], "curve", fit.table(at)),
        (["--arm=control"], "curve", fit.arm("control").table(at)),
        (
            ["--contrast=x=0", "--contrast=group=north"],
            "contrast",
            fit.contrast(at, {"x": 0, "group": "north"}),
        ),
    ):
        assert_allclose(
            pd.DataFrame(json.loads(run(*cate, *points, *options)[1])[key]).upper, expected.upper
        )
    _, out, _ = run(*cate, "--by=x", "--at=0.123", "--labels=y=pay, in $", "--format=markdown")
    assert r"on pay, in \$" in out and "| 0.123 |" in out
    assert "--at group=" in run(*cate, "--by=x,group", "--at=x=0")[2]


def test_several_arms_and_quantiles_and_the_scale_of_ratios(run):
    trial(600).eval("a = a * (1 + (x > u))").eval("high = y > 0").to_csv("d.csv", index=False)
    shared = ["d.csv", "--treatment=a", "--covariates=u", "--folds=2", "--control=0", "--by=group"]
    run("cate", *shared, "--outcome=high", "--treated=1", "--treated=2", "--link=log", "--out=out")
    curve, means = pd.read_csv("out/curve.csv"), pd.read_csv("out/marginal.csv")
    assert (
        curve.arm.tolist() == [1, 1, 1, 2, 2, 2]
        and set(curve.scale) == {"log"}
        and len(means) == 10
    )
    assert_allclose(curve.ratio, np.exp(curve.estimate))
    assert "scale,ratio" in run("predict", "out/fit.json", "d.csv")[1]
    out = run("quantile", *shared, "--outcome=y", "--treated=1", "--quantile=0.3,0.6", "--json")[1]
    assert [row["quantile"] for row in json.loads(out)["averages"]] == [0.3, 0.6]
