import base64
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import EFFECT, trial

import fwlearn as fw
from fwlearn.core.text import number
from fwlearn.present.text import csv_text

DATA = trial().assign(t=np.random.default_rng(1).random(600), k=np.arange(600) % 6)
DATA["s"] = DATA.t[::-1].to_numpy()
NASTY = "<script>[bold]$\\frac{a$ \x1b[2J"


@pytest.mark.parametrize(
    ("by", "basis"),
    [
        *((by, "auto") for by in (None, "x", "group", ["x", "group"], ["x", "k"], ["x", "u"])),
        (["x", "u", "t"], "auto"),
        (["x", "u", "t", "group"], "auto"),
        (["x", "u", "t", "s"], "natural"),
    ],
    ids=str,
)
def test_every_shape_prints_plots_and_reports(tmp_path, by, basis):
    fit = fw.fit(DATA, EFFECT, by=by, folds=2, smoother=fw.FWRegressor(basis))
    assert "What is the effect of a (1 against 0) on y" in str(fit)
    assert fit.plot().has_data()
    fit.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    sections = [
        "<h1>",
        "<img",
        "<h2>Tests",
        "<h2>Assumptions",
        "Diagnostics</h2>",
        "random_state=0",
    ]
    assert sorted(sections, key=page.index) == sections
    assert not re.search(r'(src|href)="(?!data:|#)', page) and "<script" not in page


def test_the_plot_draws_the_table_and_fits_share_axes():
    first, second = (fw.fit(DATA, EFFECT, by="x", random_state=seed) for seed in (0, 1))
    ax = second.plot(first.plot(label="one"), label="_two")
    curves = [line for line in ax.lines if len(line.get_xdata()) > 2]
    assert_allclose(curves[1].get_xydata(), second.table()[["x", "estimate"]])
    assert curves[0].get_color() != curves[1].get_color()
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["one", "_two"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "Effect on y")


def test_ratios_are_shown_as_ratios():
    fit = fw.fit(DATA.assign(y=DATA.y > 0), replace(EFFECT, link="log"), by="x")
    shown = re.findall(r"(?:Marginal risk ratio:|reports, is) ([\d.]+)", " ".join(str(fit).split()))
    ratios = fit.marginal().estimate["ratio"], np.exp(fit.average().estimate)
    assert_allclose(list(map(float, shown)), ratios, atol=0.01)
    ax = fit.plot()
    assert ax.get_yscale() == "log"
    assert_allclose(ax.lines[0].get_ydata(), np.exp(fit.table().estimate))


@pytest.mark.parametrize("by", [NASTY, "group"])
def test_names_and_labels_stay_text(tmp_path, by):
    data = DATA.rename(columns={"x": NASTY}).replace({"west": NASTY})
    fit = fw.fit(data, replace(EFFECT, covariates=["u", "group"]), by=by)
    fit.report(tmp_path / "r.html")
    for page in ((tmp_path / "r.html").read_text(), fit._repr_html_()):
        assert "<script>" not in page and "&lt;script&gt;" in page
        picture = base64.b64decode(re.search('base64,([^"]+)', page)[1]).decode()
        assert "&lt;script&gt;[bold]$\\frac{a$" in picture
    assert "[bold]" in str(fit) and "\x1b" not in str(fit) + repr(fit.diagnostics)


def test_csv_cells_cannot_run_as_formulas():
    table = pd.DataFrame({"=name": ["=1+1", "@cmd", "-x", "plain"], "value": [-1.5, 2, 3, 4]})
    assert csv_text(table).split() == [
        "'=name,value",
        "'=1+1,-1.5",
        "'@cmd,2.0",
        "'-x,3.0",
        "plain,4.0",
    ]


def test_the_reports_call_reproduces_the_fit():
    options = {
        "weights": "t",
        "folds": 3,
        "smoother": fw.FWRegressor(fw.bases.BSpline(degree=2), 4),
    }
    fit = fw.fit(DATA, EFFECT, by="x", random_state=7, **options)
    again = eval(fit._result.study.call, {"fw": fw, "data": DATA})
    assert again.table().equals(fit.table())


@pytest.mark.parametrize(
    ("value", "precision", "text"),
    [
        (8123.456, 1100, "8,123"),
        (0.07621, 0.0033, "0.0762"),
        (-0.001, 0.5, "-0.001"),
        (0.082, 20, "0.082"),
        (0.0, 20, "0"),
        (2.5e-12, 1e-13, "2.50e-12"),
    ],
)
def test_numbers_are_rounded_to_their_precision(value, precision, text):
    assert number(value, precision) == text
