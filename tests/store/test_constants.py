"""A saved fit keeps the tuning values that it was made with."""

import gzip
import json
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from studies import EFFECT, trial

import fwlearn as fw
from fwlearn.inference.constants import IntervalConstants
from fwlearn.inference.shape_tests import NULLS
from fwlearn.inference.tuning import TUNING

FIXTURES = Path(__file__).parents[1] / "fixtures"


def halved(value):
    if isinstance(value, dict):
        return {key: halved(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(halved, value))
    return max(value // 2, 1) if isinstance(value, int) else value / 2


def retune_everything(monkeypatch):
    for field in fields(TUNING):
        value = getattr(TUNING, field.name)
        assert halved(value) != value
        monkeypatch.setitem(vars(TUNING), field.name, halved(value))


def bent_curve():
    data = trial(400)
    return fw.fit(data.assign(y=data.y + 2 * data.a * np.sin(4 * data.x)), EFFECT, by="x", folds=2)


def curve_answers(fit):
    tests = pd.DataFrame([vars(fit.test(null)) for null in NULLS])
    contrast = fit.contrast([-0.5, 0.2, 0.9], versus=[0.0])
    return [fit.table(), fit.derivative(), contrast, tests, fit.marginal(), fit.projection()]


def family():
    data = trial(400)
    data["a"] = data.a * (1 + data.index % 2)
    return fw.fit(data, replace(EFFECT, treated=[1, 2], control=0), by="x", folds=2)


def family_answers(fits):
    return [fits.table(), fits.averages()]


def learned_basis():
    data = trial(400).assign(v=np.arange(400) % 37)
    return fw.fit(data, fw.Mean(outcome="y"), by=["x", "u", "v", "group"], folds=2)


def learned_answers(fit):
    return [fit.table(trial(5).assign(v=3)), fit.targeting(), fit.targeting(minimize=True)]


def assert_same(tables, expected):
    for table, other in zip(tables, expected, strict=True):
        assert_frame_equal(table, other, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize(
    ("make", "answers"),
    [(bent_curve, curve_answers), (family, family_answers), (learned_basis, learned_answers)],
)
def test_retuning_changes_no_answer_of_a_saved_fit(tmp_path, monkeypatch, make, answers):
    fit = make()
    fit.save(tmp_path / "fit.json")
    expected = answers(fit)
    retune_everything(monkeypatch)
    assert_same(answers(fw.load(tmp_path / "fit.json")), expected)


def test_a_new_fit_takes_the_retuned_values_and_keeps_them(tmp_path, monkeypatch):
    usual_constants = IntervalConstants.current()
    usual_table = bent_curve().table()
    with monkeypatch.context() as retuned:
        retune_everything(retuned)
        fit = bent_curve()
        fit.save(tmp_path / "fit.json")
        expected = curve_answers(fit)
    loaded = fw.load(tmp_path / "fit.json")
    assert vars(loaded._result.curve.constants) == halved(vars(usual_constants))
    assert not np.allclose(loaded.table().std_error, usual_table.std_error)
    assert_same(curve_answers(loaded), expected)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_retuning_changes_no_table_of_an_older_format(tmp_path, monkeypatch, version):
    cases = json.loads(gzip.decompress((FIXTURES / f"format-{version}.json.gz").read_bytes()))

    def tables():
        for name in sorted(cases.keys() & {"curve", "learned", "family"}):
            (tmp_path / "fit.json").write_text(cases[name]["saved"])
            yield fw.load(tmp_path / "fit.json").table()

    expected = list(tables())
    assert expected
    retune_everything(monkeypatch)
    assert_same(tables(), expected)


def test_retuning_changes_no_saved_event_study(tmp_path, monkeypatch):
    cases = json.loads(gzip.decompress((FIXTURES / "format-4.json.gz").read_bytes()))
    (tmp_path / "fit.json").write_text(cases["panel"]["saved"])
    expected = fw.load(tmp_path / "fit.json").event_study()
    retune_everything(monkeypatch)
    assert_same([fw.load(tmp_path / "fit.json").event_study()], [expected])


def test_a_marginal_ratio_keeps_the_widest_margin_of_its_fit(monkeypatch):
    data = trial(400)
    with monkeypatch.context() as retuned:
        retuned.setitem(vars(TUNING), "widest_log_ratio", 1e-3)
        fit = fw.fit(data.assign(y=(data.y > 0) * 1), EFFECT, folds=2)
    assert fit.marginal().loc["ratio", "upper"] == np.inf
