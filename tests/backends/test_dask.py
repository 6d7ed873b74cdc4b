"""Fits on Dask equal those in memory. Some run on a cluster of two processes, on loopback."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from studies import (
    DID,
    EFFECT,
    GRID,
    PLANS,
    blocked_trial,
    cohort_with_visits,
    cross_sections,
    design,
    half_never_treated,
    holds,
    panel,
    shop_prices,
    trial,
)
from survival import curves_study

import fwlearn as fw
from fwlearn.intake.tuning import TUNING as INTAKE_TUNING

pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with Client(**options, dashboard_address=None, set_as_default=False) as started:
        yield started


@pytest.fixture
def on_cluster(client):
    def fit(*args, **options):
        # By name: a restarting worker is sent the configuration, and a client cannot be pickled.
        with client.as_current(), dask.config.set(scheduler="dask.distributed"):
            return fw.fit(*args, **options)

    return fit


@pytest.fixture
def on_dask():
    """Each round trip to a cluster is slow, so most tests pickle the tasks and run them here."""

    def sent(value):
        return cloudpickle.loads(cloudpickle.dumps(value))

    def scheduler(graph, keys, **_):
        tasks = graph if isinstance(graph, Mapping) else graph.__dask_graph__()
        return sent(dask.get(sent(dict(tasks)), keys))

    def fit(*args, **options):
        with dask.config.set(scheduler=scheduler):
            return fw.fit(*args, **options)

    return fit


def assert_same(first, second):
    assert_frame_equal(first.table(), second.table(), atol=1e-7)
    assert_allclose(*([*vars(fit.average()).values()] for fit in (first, second)), atol=1e-9)
    assert_frame_equal(first.projection(), second.projection(), atol=1e-7)
    assert first.test("zero").statistic == pytest.approx(second.test("zero").statistic)


@pytest.mark.parametrize(
    "name",
    [
        "cate",
        "missing_at_random",
        "quantile_effect",
        "instrumental_cate",
        "dose_response",
        "shadow_variable",
        "proximal_cate",
        "proximal_dose_response",
    ],
)
def test_every_estimand_equals_memory_with_weights_and_clusters_across_partitions(on_dask, name):
    data, estimand, study = design(name, rows=400)
    data = data.assign(w=1.5 + data.x0, school=[f"s{k % 60}" for k in range(400)])
    options = {"by": study.by, "weights": "w", "cluster": "school", "folds": 2}
    assert_same(
        on_dask(dd.from_pandas(data, 3), estimand, **options), fw.fit(data, estimand, **options)
    )


@pytest.mark.parametrize(
    "options",
    [{"folds": "fold"}, {"train_rows": 300}, {"repeats": 2, "splitting": "averaged"}],
    ids=str,
)
def test_the_partitioning_changes_nothing(on_dask, options):
    data = trial(900).assign(fold=np.arange(900) % 3).sort_values("group", ignore_index=True)
    uneven = dd.from_pandas(data, 1).repartition(divisions=[0, 2, 400, 500, 899])
    kept = data.query("index < 400 or index >= 500")
    emptied = uneven.map_partitions(lambda part: part[(part.index < 400) | (part.index >= 500)])
    options = {"by": ["x", "group"], "folds": 2, **options}
    expected, found = fw.fit(kept, EFFECT, **options), on_dask(emptied, EFFECT, **options)
    assert_same(found, expected)
    assert_allclose(found.pseudo_outcomes.compute(), expected.pseudo_outcomes)
    assert ("sample of about 300 rows" in found.summary()) == ("train_rows" in options)


def test_survival(on_cluster):
    data = curves_study(0, 500)
    roles = {"outcome": "t", "event": "event", "censored": 0, "treatment": "a", "covariates": ["x"]}
    estimand = fw.SurvivalEffect(**roles, measure="risk", cause=2, horizon=2)
    spread = on_cluster(dd.from_pandas(data, 3), estimand, by="v", folds=2)
    assert_same(spread, fw.fit(data, estimand, by="v", folds=2))


def test_bounds_and_rules():
    data = trial(600).assign(school=np.arange(600) % 50, y=lambda d: d.y + d.a * (2 * d.x - 1))
    fits = [
        fw.fit(d, EFFECT, by="x", cluster="school", folds=2)
        for d in (dd.from_pandas(data, 3), data)
    ]
    assert_frame_equal(*(fit.sensitivity(odds=2).table(GRID) for fit in fits), atol=1e-7)
    assert str(fits[0].policy()) == str(fits[1].policy())
    assert_allclose(*([*vars(fit.value(data.x > 0)).values()] for fit in fits))


def test_a_learned_basis(on_cluster):
    data, estimand, _ = design("cate", rows=500)
    options = {"by": list(estimand.covariates), "folds": 2}
    assert_same(
        on_cluster(dd.from_pandas(data, 3), estimand, **options), fw.fit(data, estimand, **options)
    )


@pytest.fixture
def folder(tmp_path):
    data = trial(9000)
    for k in range(3):
        data[3000 * k : 3000 * (k + 1)].to_parquet(tmp_path / f"part-{k}.parquet")
    return tmp_path


def test_a_folder(on_cluster, folder):
    found = on_cluster(folder, EFFECT, by="x", train_rows=1000)
    assert holds(found.table(GRID), 1 + GRID) and not isinstance(found.pseudo_outcomes, np.ndarray)
    assert_same(found, fw.fit(trial(9000), EFFECT, by="x", train_rows=1000))
    assert_same(found, fw.fit(folder, EFFECT, by="x", train_rows=1000))


def test_a_worker_killed_mid_fit_changes_nothing(client, on_cluster, folder, tmp_path_factory):
    marker, parent = tmp_path_factory.mktemp("kill") / "done", os.getpid()

    @dataclass(frozen=True, kw_only=True)
    class Fatal(fw.CATE):
        def pseudo_outcome(self, rows):
            if os.getpid() != parent and rows["_position"].max() > 6000 and not marker.exists():
                marker.touch()
                os._exit(1)
            return fw.CATE.pseudo_outcome(self, rows)

    found = on_cluster(folder, Fatal(**vars(EFFECT)), by="x", train_rows=1000)
    assert marker.exists()
    client.wait_for_workers(2, timeout=60)  # closing the cluster during the restart can hang
    assert_same(found, fw.fit(trial(9000), Fatal(**vars(EFFECT)), by="x", train_rows=1000))


def test_a_bad_partition_is_named(on_dask, folder):
    frame = dd.read_parquet(folder)
    trial(50).assign(u="high").to_parquet(folder / "part-3.parquet")
    with pytest.raises(
        fw.DataError, match="'u' holds numbers but has 'high' in .* of part-3.parquet"
    ):
        on_dask(folder, EFFECT)
    (folder / "part-1.parquet").write_bytes(b"PAR1 and then nothing")
    with pytest.raises(fw.DataError, match="part-1.parquet"):
        on_dask(folder, EFFECT)
    with pytest.raises(fw.DataError, match="partition 1"):
        on_dask(frame, EFFECT)
    with pytest.raises(fw.DataError, match="'gruop'.*'group'"):
        on_dask(frame, replace(EFFECT, covariates=["gruop"]))


def test_blocks_that_span_partitions(on_dask):
    data = blocked_trial([2] * 50 + [50] * 4, [1] * 50 + [10, 20, 30, 40])
    data = data.sample(frac=1, random_state=0, ignore_index=True)
    options = {"by": "x", "blocks": "block", "folds": 2}
    spread = on_dask(dd.from_pandas(data, 3), EFFECT, **options)
    assert_same(spread, whole := fw.fit(data, EFFECT, **options))
    assert_frame_equal(spread.baseline(), whole.baseline())
    assert_frame_equal(spread.subgroups("u").table(), whole.subgroups("u").table())


def test_a_panel_whose_units_span_partitions(on_dask):
    data = panel(200).assign(state=lambda d: d.id % 40).sort_values("year", ignore_index=True)
    options = {"by": "v", "cluster": "state", "folds": 2, "repeats": 1}
    spread, whole = (
        on_dask(dd.from_pandas(data, 3), DID, **options),
        fw.fit(data, DID, **options),
    )
    assert_same(spread, whole)
    assert_frame_equal(spread.event_study(), whole.event_study())


def test_visits(on_dask):
    data = cohort_with_visits(500)
    spread, whole = (
        on_dask(dd.from_pandas(data, 2), PLANS, folds=2),
        fw.fit(data, PLANS, folds=2),
    )
    assert_frame_equal(spread.marginal(), whole.marginal())
    assert_frame_equal(spread.diagnostics["visits"], whole.diagnostics["visits"])


def test_the_tipping_point_of_an_event_is_in_log_odds_as_in_memory():
    data = trial(400)
    data["y"] = (1.0 * (data.y > 1)).mask(data.index % 5 == 0)
    estimand = replace(EFFECT, attrition=True)
    spread = fw.fit(dd.from_pandas(data, 2), estimand, folds=2).tipping_point([-1])
    whole = fw.fit(data, estimand, folds=2).tipping_point([-1])
    assert_frame_equal(spread.table(), whole.table())


def test_a_target_on_the_cluster_beside_a_study_in_memory(on_cluster):
    data, target = trial(300), trial(400, seed=1)[["x", "u"]]
    spread = on_cluster(data, EFFECT, target=dd.from_pandas(target, 2), folds=2)
    assert_frame_equal(spread.marginal(), fw.fit(data, EFFECT, target=target, folds=2).marginal())


def test_the_second_order_correction_equals_memory(on_dask):
    data, effect = half_never_treated(1200), fw.CATE(outcome="y", treatment="a", covariates=["g"])
    with pytest.warns(fw.OverlapWarning):
        fits = fw.fit(data, effect, by="x"), on_dask(dd.from_pandas(data, 3), effect, by="x")
    assert "second-order correction" in fits[1].diagnostics["adjustments"].index
    assert_same(*fits)


@pytest.mark.filterwarnings("ignore::fwlearn.FitWarning")
@pytest.mark.parametrize("cluster", [None, "school"])
def test_an_instruments_strength_comes_from_all_rows(on_dask, monkeypatch, cluster):
    monkeypatch.setitem(vars(INTAKE_TUNING), "dask_train_rows", 600)
    data, estimand, study = design("instrumental_cate", rows=3000)
    data = data.assign(school=np.arange(3000) % 200)
    options = {"by": study.by, "train_rows": 300, "cluster": cluster, "folds": 2}
    there = on_dask(dd.from_pandas(data, 3), estimand, **options)
    assert_same(there, fw.fit(data, estimand, **options))


def test_a_cluster_trial_without_covariates_equals_memory(on_dask):
    data = trial().assign(school=np.arange(600) % 30, side=lambda rows: rows.x > 0)
    data["a"] = data.school < 8
    plain, options = replace(EFFECT, covariates=[]), {"by": "side", "cluster": "school"}
    assert_same(on_dask(dd.from_pandas(data, 3), plain, **options), fw.fit(data, plain, **options))


@pytest.mark.parametrize("options", [{"weights": "w"}, {"train_rows": 150}], ids=str)
def test_a_slope_within_shops_that_span_partitions_equals_memory(on_dask, options):
    data = shop_prices(80, 6).sample(frac=1, random_state=0, ignore_index=True)
    slope = fw.PartialEffect(
        outcome="y", treatment="a", covariates=["x", "shop", "month"], instruments=["z"]
    )
    options = {"by": "v", "folds": 2, **options}
    assert_same(on_dask(dd.from_pandas(data, 3), slope, **options), fw.fit(data, slope, **options))


def test_cross_sections_equal_memory(on_dask):
    data = cross_sections(900)
    options = {"by": "v", "cluster": "state", "folds": 2}
    estimand = replace(DID, unit=None, window=(0, 1))
    on_dask = on_dask(dd.from_pandas(data, 3), estimand, **options)
    in_memory = fw.fit(data, estimand, **options)
    assert_same(on_dask, in_memory)
    assert_frame_equal(on_dask.event_study(), in_memory.event_study(), atol=1e-7)
