from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.ensemble import ExtraTreesRegressor
from studies import EFFECT, EVERY_DESIGN, GRID, design, holds, near, trial

import fwlearn as fw

NUMBERS = ["estimate", "std_error", "lower", "upper", "band_lower", "band_upper"]


def curve(data, estimand=EFFECT, **options):
    return fw.fit(data, estimand, by="x", **options).table(GRID)


@pytest.mark.parametrize("name", EVERY_DESIGN)
def test_a_rows_outcome_never_reaches_its_own_nuisances(name):
    data, estimand, study = design(name, rows=300)
    row = data.y.first_valid_index()
    changed = data.copy()
    changed.loc[row, "y"] = 1 - data.y[row] if name == "log_odds_ratio" else data.y[row] + 40
    before, after = (fw.fit(d, estimand, by=study.by, folds=3).nuisances for d in (data, changed))
    # The shadow variable's weight is a function of the outcome, though not trained on this one.
    kept = [column for column in before if column != "response_weight"]
    assert_array_equal(before.loc[row, kept], after.loc[row, kept])
    assert not before.equals(after)


@pytest.mark.parametrize("name", [n for n in EVERY_DESIGN if not n.startswith("log")])
def test_shifting_and_rescaling_only_shift_and_rescale(name):
    data, estimand, study = design(name, rows=300)
    moved = data.assign(**{"y": 500 + 20 * data.y, study.by: 7 * data[study.by] - 90})
    plain = fw.fit(data, estimand, by=study.by, folds=3).table(study.grid)
    other = fw.fit(moved, estimand, by=study.by, folds=3).table(7 * study.grid - 90)
    shift = 500 * (name in ("missing_at_random", "shadow_variable") or "dose" in name)
    for column in ("estimate", "band_upper"):
        assert_allclose(other[column], shift + 20 * plain[column], atol=1e-4)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e12), (0, 1e-12), (1e12, 1e3)])
def test_extreme_units(shift, scale):
    data = trial()
    moved = data.assign(**{name: shift + scale * data[name] for name in ("x", "u", "y")})
    fit = fw.fit(moved, EFFECT, by="x")
    found = fit.table(shift + scale * GRID)[NUMBERS] / scale
    assert_allclose(found, curve(data)[NUMBERS], atol=1e-4)
    assert fit.projection().estimate["x"] == pytest.approx(1, abs=0.4)


def test_the_seed_fixes_the_numbers_whatever_the_cores_and_leaves_global_state_alone():
    data, forest = trial(300), ExtraTreesRegressor(8, min_samples_leaf=5)
    original, state = data.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    for estimand in (EFFECT, replace(EFFECT, outcome_model=forest)):
        assert_frame_equal(
            curve(data, estimand, n_jobs=1), curve(data, estimand, n_jobs=2), check_exact=True
        )
    assert not curve(data).equals(curve(data, random_state=1))
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert_frame_equal(data, original)
    assert forest.random_state is None and not hasattr(forest, "estimators_")


def test_every_kind_of_table_gives_the_same_numbers(tmp_path):
    data = trial(300)
    data.loc[::7, "u"] = np.nan
    estimand = replace(EFFECT, covariates=["u", "group"])
    data.to_csv(tmp_path / "t.csv")
    data.to_parquet(tmp_path / "t.parquet")
    expected = curve(data, estimand)
    for other in (
        data.convert_dtypes(dtype_backend="pyarrow").set_axis(data.index[::-1] % 5),
        data.astype({"group": "category", "a": bool}),
        data.assign(a=data.a.map({0: "No", 1: "YES"})),
        pl.from_pandas(data).lazy(),
        pa.Table.from_pandas(data),
        {name: column.tolist() for name, column in data.items()},
        tmp_path / "t.csv",
        str(tmp_path / "t.parquet"),
    ):
        assert_frame_equal(curve(other, estimand), expected, atol=1e-9)
    numbered = data.set_axis(range(5), axis=1)
    found = fw.fit(numbered, fw.CATE(outcome=3, treatment=2, covariates=[1, 4]), by=0).table(GRID)
    assert_allclose(found[NUMBERS], expected[NUMBERS])


@pytest.mark.parametrize("name", ["cate", "dose_response", "proximal_cate", "quantile_effect"])
def test_a_weight_of_zero_drops_the_row_and_the_scale_is_irrelevant(name):
    data, estimand, study = design(name, rows=400)
    data["weight"] = np.random.default_rng(1).choice([0, 1, 2.5], 400)
    ruined = data.assign(y=data.y.where(data.weight > 0, np.inf), weight=data.weight * 1e7)
    first, second = (
        fw.fit(d, estimand, by=study.by, weights="weight", folds=3)
        for d in (data[data.weight > 0], ruined)
    )
    assert_frame_equal(first.table(), second.table(), atol=1e-6)
    assert first.average().std_error == pytest.approx(second.average().std_error)
    assert_array_equal(np.isnan(second.pseudo_outcomes), data.weight == 0)


def test_weights_restore_the_population():
    data = trial(8000)
    data["y"] += data.a * data.u
    data["weight"] = np.where(data.u > 0, 1, 4)
    data = data[np.random.default_rng(1).random(8000) < 1 / data.weight]
    weighted = fw.fit(data, EFFECT, by="x", weights="weight")
    assert near(weighted.average(), 1) and holds(weighted.table(GRID), 1 + GRID)
    assert not near(fw.fit(data, EFFECT).average(), 1, errors=6)


@pytest.mark.parametrize("name", ["cate", "dose_response", "shadow_variable"])
def test_copies_within_a_cluster_narrow_nothing(name):
    data, estimand, study = design(name, rows=500)
    data["id"] = data.index
    once, five = (
        fw.fit(d, estimand, by=study.by, cluster="id") for d in (data, pd.concat([data] * 5))
    )
    assert 0.95 < five.average().std_error / once.average().std_error < 1.3  # ignoring them: 0.45
    ratio = five.table(study.grid).std_error / once.table(study.grid).std_error
    assert 0.93 < ratio.mean() < 1.3


def test_the_average_is_the_textbook_mean():
    data = trial()
    fit = fw.fit(data, EFFECT, by="x")
    assert fit.average().estimate == pytest.approx(fit.pseudo_outcomes.mean())
    assert fit.average().std_error == pytest.approx(fit.pseudo_outcomes.std(ddof=1) / 600**0.5)


def test_the_curve_is_the_smoother_on_the_pseudo_outcomes():
    data, smoother = trial(), fw.FWRegressor(reweight=False)
    fit = fw.fit(data, EFFECT, by="x", smoother=smoother)
    alone = smoother.fit(data[["x"]].values, fit.pseudo_outcomes)
    assert_allclose(fit.predict(GRID), alone.predict(GRID[:, None]))


@pytest.mark.parametrize("splitting", ["pooled", "averaged", "single", "none"])
def test_every_splitting_finds_the_curve(splitting):
    fit = fw.fit(trial(1500), EFFECT, by="x", splitting=splitting)
    assert holds(fit.table(GRID), 1 + GRID) and near(fit.average(), 1)
    assert np.isnan(fit.pseudo_outcomes).sum() == (750 if splitting == "single" else 0)
    ratio = fit.table(GRID).std_error.mean() / curve(trial(1500)).std_error.mean()
    assert 0.8 < ratio < (2 if splitting == "single" else 1.3)


def test_averaged_splitting_is_the_mean_of_the_folds_smoothers():
    data = trial().assign(fold=np.arange(600) % 3)
    fit = fw.fit(
        data,
        EFFECT,
        by="x",
        folds="fold",
        splitting="averaged",
        smoother=fw.FWRegressor(reweight=False),
    )
    each = [
        fw.FWRegressor(reweight=False)
        .fit(data[["x"]].values[k::3], fit.pseudo_outcomes[k::3])
        .predict(GRID[:, None])
        for k in range(3)
    ]
    assert_allclose(fit.predict(GRID), np.mean(each, axis=0))


@pytest.mark.parametrize("splitting", ["pooled", "single", "averaged"])
def test_repeats_steady_the_answer_and_show_the_spread(splitting):
    data = trial(200)
    fits = [
        fw.fit(data, EFFECT, by="x", folds=2, repeats=6, splitting=splitting, random_state=s)
        for s in range(2)
    ]
    spread = fits[0].diagnostics["splits"]
    assert spread["lowest_average"] < fits[0].average().estimate < spread["highest_average"]
    assert (
        abs(fits[0].average().estimate - fits[1].average().estimate) < 2 * spread["sd_of_average"]
    )
    assert "Across the splits" in fits[0].summary() and holds(fits[0].table(GRID), 1 + GRID)


def test_rows_come_back_in_input_order_with_their_index():
    data = trial(200).set_axis(np.arange(200)[::-1] * 2)
    data.iloc[3, data.columns.get_loc("y")] = np.nan
    data["school"] = np.arange(200) % 50
    fit = fw.fit(data, fw.Mean(outcome="y"), by="x", drop_incomplete=True, cluster="school")
    assert_array_equal(fit.pseudo_outcomes, data.y)
    assert "199 used, in 50 clusters; 1 dropped" in str(fit)
    known = replace(EFFECT, propensity_model="p")
    nuisances = fw.fit(data.assign(p=0.5 + data.x / 10), known, drop_incomplete=True).nuisances
    assert nuisances.index.equals(data.index)
    assert_allclose(nuisances.propensity, (0.5 + data.x / 10).where(data.y.notna()))
