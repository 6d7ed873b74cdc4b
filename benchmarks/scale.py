"""Time and peak memory on large tables, with default settings.

    python benchmarks/scale.py memory DESIGN ROWS     in this process, such as: cate 1000000
    python benchmarks/scale.py dask ROWS              from Parquet, on two workers of 1.5 GB

The `cate` design has 20 covariates. The Dask run writes 170 bytes a row to a temporary folder.
Exits 1 if the band misses the true curve.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from worlds import DESIGNS, WORLDS, Study

import fwlearn as fw

FILE_ROWS = 250_000


def draw(design: str, rows: int, seed: int = 0) -> Study:
    return DESIGNS[design](WORLDS["bump"], np.random.default_rng(seed), rows)


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def timed(data: object, study: Study) -> bool:
    start = time.perf_counter()
    fit = fw.fit(data, getattr(fw, study.estimand)(**study.roles), by=study.by)
    table, truth = fit.table(study.grid), study.truth(study.grid)
    inside = bool(np.all((table.band_lower <= truth) & (truth <= table.band_upper)))
    print(f"{time.perf_counter() - start:.1f} s; this process peaked at {peak_gigabytes():.2f} GB")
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("where", choices=["memory", "dask"])
    parser.add_argument("design", nargs="?", default="cate", choices=list(DESIGNS))
    parser.add_argument("rows", type=int)
    arguments = parser.parse_args()
    if arguments.where == "dask":
        sys.exit(not on_dask(arguments.rows))
    frame = pd.DataFrame(draw(arguments.design, arguments.rows).data)
    sys.exit(not timed(frame, draw(arguments.design, 10)))
