"""Time and peak memory on large tables, with default settings.

    python benchmarks/scale.py memory DESIGN ROWS     in this process, such as: cate 1000000
    python benchmarks/scale.py dask ROWS              from Parquet, on two workers of 1.5 GB
    python benchmarks/scale.py wide|levels|slope|tree|survival|panel|visits|person_time

The `cate` design has 20 covariates. The Dask run writes 170 bytes a row to a temporary folder.
The last eight are tables of other shapes: see their functions. Exits 1 if the band misses the true
curve, or if a shape's own target is missed.
"""

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import person_time
import survival
import visits
from joblib import Parallel, delayed
from scipy.special import expit
from worlds import DESIGNS, WORLDS, Study

import fwlearn as fw

FILE_ROWS = 250_000


def draw(design: str, rows: int, seed: int = 0) -> Study:
    return DESIGNS[design](WORLDS["bump"], np.random.default_rng(seed), rows)


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def spent(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    answer = job()
    seconds = time.perf_counter() - start
    print(f"{seconds:.1f} s; this process peaked at {peak_gigabytes():.2f} GB")
    return answer, seconds


def timed(data: object, study: Study) -> bool:
    estimand = getattr(fw, study.estimand)(**study.roles)
    fit, _ = spent(lambda: fw.fit(data, estimand, by=study.by))
    table, truth = fit.table(study.grid), study.truth(study.grid)
    inside = bool(np.all((table.band_lower <= truth) & (truth <= table.band_upper)))
    print(
        f"truth inside the band: {inside}; largest error {np.abs(table.estimate - truth).max():.4f}"
        f"; mean half-width {(table.band_upper - table.estimate).mean():.4f}"
    )
    return inside


def write_part(folder: Path, part: int) -> None:
    table = pd.DataFrame(draw("cate", FILE_ROWS, seed=part).data)
    table.to_parquet(folder / f"part-{part}.parquet", compression=None, use_dictionary=False)


def on_dask(rows: int) -> bool:
    from distributed import Client

    cluster = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1.5GB"}
    with tempfile.TemporaryDirectory() as name:
        Parallel(2)(delayed(write_part)(Path(name), k) for k in range(rows // FILE_ROWS))
        with Client(**cluster, host="127.0.0.1", dashboard_address=None) as client:
            before = set(client.nthreads())
            inside = timed(name, draw("cate", 10))
            peaks = ", ".join(f"{peak:.2f}" for peak in client.run(peak_gigabytes).values())
            print(
                f"the workers peaked at {peaks} GB; restarted: {set(client.nthreads()) != before}"
            )
    return inside


def normal_study(rows: int, columns: int, level: Any = 0.0) -> tuple[pd.DataFrame, fw.CATE]:
    """The effect is x0. Both x1 and `level` confound it."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, columns)), copy=False).add_prefix("x")
    estimand = fw.CATE(outcome="y", treatment="a", covariates=list(data))
    data["a"] = rng.random(rows) < expit(0.5 * data.x1 + level)
    data["y"] = data.x1 + level + data.a * data.x0 + rng.normal(size=rows)
    return data, estimand


def holds_the_line(fit: fw.Fit) -> bool:
    table = fit.table(np.linspace(-1.5, 1.5, 13))
    inside = bool(np.all((table.band_lower <= table.x0) & (table.x0 <= table.band_upper)))
    print(f"truth inside the band: {inside}")
    return inside


def wide() -> bool:
    """10,000 rows by 2,000 covariates, in under 1.2 GB."""
    data, estimand = normal_study(10_000, 2_000)
    fit, _ = spent(lambda: fw.fit(data, estimand, by="x0"))
    return holds_the_line(fit) and peak_gigabytes() < 1.2


def levels() -> bool:
    """Fixed effects for 100,000 firms of four rows."""
    firm = np.arange(400_000) // 4
    data, _ = normal_study(len(firm), 5, np.random.default_rng(1).normal(size=100_000)[firm])
    data["firm"] = pd.Categorical(firm)
    estimand = fw.CATE(outcome="y", treatment="a", covariates=data.columns.drop(["a", "y"]))
    return holds_the_line(spent(lambda: fw.fit(data, estimand, by="x0", cluster="firm"))[0])


def slope() -> bool:
    """A slope within 100,000 firms of four rows, crossed with 50 periods."""
    firm = np.arange(400_000) // 4
    period = np.random.default_rng(2).integers(50, size=len(firm))
    level = np.random.default_rng(1).normal(size=100_000)[firm] + np.sin(period)
    data, effect = normal_study(len(firm), 5, level)
    data = data.assign(firm=pd.Categorical(firm), period=pd.Categorical(period))
    covariates = [*effect.covariates, "firm", "period"]
    estimand = fw.PartialEffect(outcome="y", treatment="a", covariates=covariates)
    return holds_the_line(spent(lambda: fw.fit(data, estimand, by="x0", cluster="firm"))[0])


def tree() -> bool:
    """A rule of depth 2 from 100,000 rows by 30 columns, in under 10 s after the fit."""
    data, estimand = normal_study(100_000, 30)
    fit, _ = spent(lambda: fw.fit(data, estimand, by=estimand.covariates))
    rule, seconds = spent(lambda: fit.policy(depth=2))
    print(rule)
    return seconds < 10


def censored() -> bool:
    """Competing risks on 200,000 rows by 20 covariates, in under 2 GB."""
    data, roles = survival.large_study()
    risk = fw.SurvivalEffect(**roles, event="event", censored=0, cause=1, horizon=2, measure="risk")
    spent(lambda: fw.fit(data, risk, by="v"))
    return peak_gigabytes() < 2


def panel() -> bool:
    """25,000 and then 100,000 units over 10 periods, in at most five times the time."""
    roles = {"unit": "unit", "time": "year", "first_treated": "start"}
    estimand = fw.DifferenceInDifferences(outcome="y", covariates=["x1", "x2", "x3"], **roles)
    rng, seconds = np.random.default_rng(0), []
    for count in (25_000, 100_000):
        units = pd.DataFrame(rng.normal(size=(count, 4))).add_prefix("x").assign(unit=range(count))
        pull = np.digitize(0.5 * units.x1 + rng.logistic(size=count), [0, 0.5, 1, 1.8])
        data = units.assign(start=np.array([0, 9, 7, 5, 3])[pull])
        data = data.merge(pd.DataFrame({"year": range(1, 11)}), how="cross")
        effect = data.x0 * (data.start > 0) * (data.year >= data.start)
        data["y"] = 0.1 * data.x1 * data.year + effect + rng.normal(size=len(data))
        fit, taken = spent(partial(fw.fit, data, estimand, by="x0"))
        seconds.append(taken)
    return holds_the_line(fit) and seconds[1] < 5 * seconds[0]


def several_visits() -> bool:
    """20,000 rows with 2, 5 and 10 treatments, the last in at most seven times the first's time."""
    traits = {"question": "sustained", "marker": "linear", "outcome": "normal", "design": "plain"}
    seconds = []
    for count in (2, 5, 10):
        study_traits = traits | {"visits": count}
        data = visits.follow(0, study_traits, np.sin, 20_000)
        seconds.append(spent(partial(visits.fit_study, study_traits, data, None))[1])
    return seconds[2] < 7 * seconds[0]


def long_follow_up() -> bool:
    """20,000 people with 5, 20 and 60 visits, at one horizon, in about proportional times."""
    seconds = []
    for count in (5, 20, 60):
        # Each visit's chances of dying, leaving and switching fall as the visits get more frequent.
        rarer = np.log(count / 5)
        rng = np.random.default_rng(0)
        data = person_time.cohort(rng, 20_000, count, -3 - rarer, 3 + rarer, 3 + rarer)
        estimand = replace(person_time.ESTIMAND, horizon=count - 1)
        seconds.append(spent(partial(fw.fit, data, estimand, by="age"))[1])
    return seconds[2] < 2 * 12 * seconds[0]


SHAPES = {"wide": wide, "levels": levels, "tree": tree, "survival": censored}
SHAPES |= {"panel": panel, "visits": several_visits, "slope": slope, "person_time": long_follow_up}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    modes = parser.add_subparsers(dest="mode", required=True)
    in_memory, spread = modes.add_parser("memory"), modes.add_parser("dask")
    in_memory.add_argument("design", nargs="?", default="cate", choices=list(DESIGNS))
    for mode in (in_memory, spread):
        mode.add_argument("rows", type=int)
    for name in SHAPES:
        modes.add_parser(name)
    arguments = parser.parse_args()
    if arguments.mode in SHAPES:
        sys.exit(not SHAPES[arguments.mode]())
    if arguments.mode == "dask":
        sys.exit(not on_dask(arguments.rows))
    frame = pd.DataFrame(draw(arguments.design, arguments.rows).data)
    sys.exit(not timed(frame, draw(arguments.design, 10)))
