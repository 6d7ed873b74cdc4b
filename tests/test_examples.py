"""The scripts that reproduce the paper, run small."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

import fwlearn as fw

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"
RHC = ROOT.parent / "shared" / "data" / "rhc.csv"


@pytest.fixture(autouse=True)
def examples_import_each_other(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)


@pytest.fixture
def simulate(monkeypatch, capsys, tmp_path):
    """Runs a script as its command line would, and gives the cells of its printed rows."""

    def run(script, runs):
        picture = tmp_path / "new folder" / "picture.png"
        monkeypatch.setattr(sys, "argv", [script, "--runs", str(runs), "--out", str(picture)])
        runpy.run_path(str(EXAMPLES / script), run_name="__main__")
        assert picture.read_bytes().startswith(b"\x89PNG")
        lines = capsys.readouterr().out.splitlines()
        return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line]

    return run


def figure_in(cell):
    return float(cell.split()[0])


def test_fw_beats_the_plug_in_and_gains_from_a_better_propensity(simulate):
    rows = {row[0]: row[1:4] for row in simulate("paper_uniform.py", runs=4)}
    plug_in, paper, default = (
        np.array([figure_in(cell) for cell in rows[method]])
        for method in ("plug-in", "FW, authors' basis", "FW, fwlearn defaults")
    )
    assert 5 < plug_in[-1] < 20
    assert default[-1] < paper[-1] < plug_in[-1] / 2
    assert paper[-1] < paper[0]


def test_least_squares_loses_most_in_small_samples(simulate):
    header, _, *rows = simulate("paper_heavy_tails.py", runs=4)
    ratios = {(row[0], row[1]): figure_in(row[header.index("LS / FW, 0.3")]) for row in rows}
    for basis in "B-splines", "natural splines", "polynomials":
        assert ratios["400", basis] > ratios["2000", basis] > 1


def test_the_quick_smoothing_spline_agrees_with_scipys():
    from smoothing_spline import SmoothingSpline

    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(-1, 1, 120))
    y = np.sin(3 * x) + rng.normal(0, 0.3, len(x))
    expected = make_smoothing_spline(x, y)(x)
    np.testing.assert_allclose(SmoothingSpline(x).fit(y)(x), expected, atol=1e-3)


@pytest.mark.skipif(not RHC.exists(), reason="needs rhc.csv, which is not part of the project")
def test_on_rhc_the_linear_sieve_is_2sls_and_splines_move_it_toward_zero():
    import paper_rhc

    study = paper_rhc.read_study(RHC)
    covariates = paper_rhc.dummy_coded_covariates(study)
    assert (paper_rhc.baseline(study).shape[1], covariates.shape[1]) == (51, 67)

    linear, *_ = paper_rhc.two_stage_least_squares(study, covariates)
    flexible, *_ = paper_rhc.two_stage_least_squares(study, paper_rhc.with_splines(covariates, 4))
    with pytest.warns(fw.WeakIdentificationWarning):
        sieve = paper_rhc.fit_proximal(
            study, covariates, fw.SieveBridge(degree=1), splitting="none", n_jobs=1
        )
    assert linear == pytest.approx(-1.798, abs=5e-4)
    assert sieve.average().estimate == pytest.approx(linear, abs=1e-4)
    assert linear + 0.3 < flexible < -1
