"""Things that people do without thinking, and that must not give a wrong number in silence."""

import io
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import fwlearn as fw
from fwlearn.cli import main

quiet = pytest.mark.filterwarnings("ignore::fwlearn.FitWarning")


def effect(covariates=(), **options):
    return fw.CATE(outcome="y", treatment="a", covariates=list(covariates), **options)


def study(n=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "v"])
    data["a"] = 1 * (rng.logistic(size=n) < data.x)
    return data.assign(y=2 * data.x + data.a + rng.normal(size=n))


def advice_on_clusters(data, covariates, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fw.fit(data, effect(covariates), **options)
    return [warning for warning in caught if "`cluster`" in str(warning.message)]


def test_a_table_keeps_the_index_if_asked_and_warns_if_not():
    data = study()
    fit, rows = fw.fit(data, fw.Mean(outcome="y"), by="x"), data[:50].sample(frac=1, random_state=0)
    for method in (fit.table, fit.derivative, lambda at, **more: fit.contrast(at, 0, **more)):
        with pytest.warns(fw.FitWarning, match="index=True"):
            plain = method(rows)
        assert plain.equals(method(rows, index=False))
        assert plain.set_axis(rows.index).equals(method(rows, index=True))
    rows["fitted"] = fit.table(rows.x, index=True)["estimate"]
    assert rows.fitted.to_numpy() == pytest.approx(fit.predict(rows))


@pytest.mark.parametrize("digits", [0, 3])
def test_a_row_for_each_visit_is_noticed_in_any_order(digits):
    rng, n = np.random.default_rng(0), 120
    people = pd.DataFrame(
        {"age": rng.uniform(20, 80, n).round(digits), "sex": rng.choice(list("fm"), n)}
    )
    people = people.assign(a=rng.integers(0, 2, n), id=range(n), y=rng.normal(size=n))
    visits = people.sample(700, replace=True, random_state=0)
    visits["y"] += rng.normal(size=700)
    assert advice_on_clusters(visits, ["age", "sex"])
    assert not advice_on_clusters(visits, ["age", "sex"], cluster="id")


def test_strangers_with_the_same_strong_confounders_are_not_taken_for_visits():
    rng, n = np.random.default_rng(0), 2000
    data = pd.DataFrame({"age": rng.integers(20, 80, n), "sex": rng.choice(list("fm"), n)})
    data["a"] = 1 * (rng.logistic(size=n) < (data.age - 50) / 8 + 2 * (data.sex == "f"))
    assert not advice_on_clusters(data.assign(y=rng.normal(size=n)), ["age", "sex"])


@quiet
def test_an_arm_with_no_values_has_no_mean():
    rng, data = np.random.default_rng(0), study()
    data = data.assign(w=rng.uniform(0.5, 3, 300), v=data.v.where(data.a == 1))
    for seed in range(4):
        some = data.sample(280, random_state=seed)
        line = fw.fit(some, effect(["v"], propensity_model=0.5), weights="w").baseline().iloc[0]
        assert line[["control", "before", "after"]].isna().all()


@quiet
def test_a_subgroups_rows_are_the_studys():
    data = study()
    fit = fw.fit(data, effect(["x", "v"]), target=data[["x", "v"]][:200] * 0.8)
    assert fit.subgroups("v").table().rows.sum() == len(data)


@quiet
def test_a_set_number_measured_in_each_group_gives_no_bias():
    rng, groups = np.random.default_rng(0), 800
    group, count = np.repeat(range(groups), 4), np.resize([1, 3], groups)
    measured = (rng.random((groups, 4)).argsort(axis=1) < count[:, None]).ravel()
    data = pd.DataFrame({"group": pd.Categorical(group), "chance": count[group] / 4})
    y = 6 * data.chance + rng.normal(size=groups)[group] + rng.normal(size=len(group))
    question = fw.MissingAtRandom(outcome="y", covariates=["group"], propensity_model="chance")
    fit = fw.fit(data.assign(y=y.where(measured)), question)
    assert abs(fit.average().estimate - y.mean()) < 2 * fit.average().std_error
    assert "set number measured" in fit.summary().replace("\n", " ")


@quiet
def test_weights_reach_a_pipeline_inside_a_wrapper_or_the_model_is_refused():
    data = study(12_000)
    chance = np.where((data.a == 1) == (data.v > 0), 0.8, 0.1)
    data = data.assign(w=1 / chance)[np.random.default_rng(1).random(len(data)) < chance]

    def fitted(classifier):
        model = CalibratedClassifierCV(make_pipeline(StandardScaler(), classifier), cv=2)
        question = effect(["x", "v"], outcome_model=DummyRegressor(), propensity_model=model)
        return fw.fit(data, question, weights="w", safeguards=False)

    assert fitted(LogisticRegression()).average().estimate == pytest.approx(1, abs=0.4)
    with pytest.raises(fw.DataError, match="does not take sample weights"):
        fitted(KNeighborsClassifier())


@quiet
def test_an_unseeded_splitter_takes_the_fits_seed_and_is_left_as_it_was():
    search = GridSearchCV(
        DecisionTreeRegressor(), {"max_depth": [1, 2, 3]}, cv=KFold(2, shuffle=True)
    )
    question = effect(["x", "v"], outcome_model=search, propensity_model=LogisticRegression())
    assert fw.fit(study(), question).average() == fw.fit(study(), question).average()
    assert search.cv.random_state is None


@quiet
def test_a_frozen_model_is_used_and_left_as_it_was():
    frozen = pytest.importorskip("sklearn.frozen")
    data = study().assign(w=np.resize([1, 2], 300))
    model = LogisticRegression().fit(data[["x", "v"]].to_numpy(), data.a)
    before = dict(vars(model))
    question = effect(
        ["x", "v"], outcome_model=LinearRegression(), propensity_model=frozen.FrozenEstimator(model)
    )
    fit = fw.fit(data, question, weights="w", safeguards=False)
    assert all(value is before[name] for name, value in vars(model).items())
    expected = model.predict_proba(data[["x", "v"]].to_numpy())[:, 1]
    assert fit.nuisances.propensity.to_numpy() == pytest.approx(expected)


def test_iso_durations_are_read_in_days(tmp_path):
    days = np.r_[np.arange(-20, 40) / 8, 400.25]
    path = tmp_path / "stays.jsonl"
    stays = pd.DataFrame({"stay": pd.to_timedelta(days, "D")})
    stays.to_json(path, orient="records", lines=True, date_format="iso")
    assert fw.fit(path, fw.Mean(outcome="stay")).pseudo_outcomes == pytest.approx(days)
    short = {"stay": ["PT36H", "-PT90M", "P2W", "P1DT0.5S"] * 5}
    expected = [1.5, -1 / 16, 14, 1 + 0.5 / 86_400] * 5
    assert fw.fit(short, fw.Mean(outcome="stay")).pseudo_outcomes == pytest.approx(expected)
    with pytest.raises(fw.DataError):
        fw.fit({"stay": ["P1M", "P2M", "P1Y"] * 5}, fw.Mean(outcome="stay"))


def test_redirected_output_is_utf_8_whatever_the_code_page(tmp_path, monkeypatch):
    data = study().assign(city=np.resize(["Łódź", "Zürich"], 300))
    fw.fit(data, fw.Mean(outcome="y"), by="city").save(tmp_path / "fit.json")
    data[:2].to_csv(tmp_path / "new.csv", index=False)
    redirected = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", redirected)
    with pytest.raises(SystemExit):
        main(["predict", str(tmp_path / "fit.json"), str(tmp_path / "new.csv")])
    redirected.flush()
    assert pd.read_csv(io.BytesIO(redirected.buffer.getvalue())).city.tolist() == ["Łódź", "Zürich"]


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_make_refuses_an_old_python_before_it_makes_anything(tmp_path):
    old = tmp_path / "old-python"
    old.write_text(
        f'#!/bin/sh\nexec {sys.executable} -c "import sys; sys.version_info = (3, 9); $2"\n'
    )
    old.chmod(0o755)
    command = ["make", "-f", Path(__file__).parents[1] / "Makefile", "environment", f"PYTHON={old}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode and "needs Python 3.11" in done.stderr
    assert not (tmp_path / ".venv").exists()
