"""Coverage, and the level and power of the tests, on studies with a known effect.

    python benchmarks/inference.py [STUDY ...] [--runs 400]

point, band   the share of grid points, and of whole curves, that the 95% intervals hold
slope         the same as point, for the derivative
average       the share of runs whose interval holds the average effect
error         the root mean squared error of the curve
zero, ...     the share of runs that reject that null at the 5% level

Exits 1 where a target is missed.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import fwlearn as fw

ROWS = 2_000
NULLS = ("zero", "constant", "linear", "increasing", "decreasing")
LINE = pd.DataFrame({"x": np.linspace(-0.9, 0.9, 19)})
GROUPS = ("a", "b", "c")


@dataclass(frozen=True)
class Study:
    effect: Callable[[pd.DataFrame], np.ndarray]
    true_nulls: tuple[str, ...] = ()
    grid: Callable[[], pd.DataFrame] = LINE.copy
    clusters: int = 0
    shared: tuple[str, ...] = ()  # what is the same throughout a cluster
    weighted: bool = False
    noise_columns: int = 0

    def people(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        data = pd.DataFrame(rng.uniform(-1, 1, (rows, 2)), columns=["x", "v"])
        return data.assign(u=rng.normal(size=rows), group=rng.choice(GROUPS, rows))

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        rows = ROWS * (2 if self.weighted else 1)
        data, luck, level, gain = self.people(rng, rows), rng.random(rows), 0.0, 0.0
        chance = special.expit(0.7 * data.u + 0.4 * data.x)
        if self.clusters:
            cluster = data["cluster"] = rng.integers(self.clusters, size=rows)
            level, gain, slope = rng.normal(size=(3, self.clusters))[:, cluster]
            if "x" in self.shared:
                data["x"] = rng.uniform(-1, 1, self.clusters)[cluster]
            if "a" in self.shared:
                luck, chance = rng.random(self.clusters)[cluster], 0.5
            level, gain = 0.7 * level, 0.5 * gain + 0.3 * slope * data.x
        noise = rng.normal(size=rows)
        data["a"] = luck < chance
        effect = self.effect(data) + gain + 0.4 * data.u
        data["y"] = data.u + np.sin(2 * data.x) + level + data.a * effect + noise
        if self.weighted:  # who is sampled depends on the outcome's noise, and on the effect
            data["weight"] = 1 / (0.15 + 0.7 * special.expit(noise * (2 * data.a - 1) + data.u))
            data = data[rng.random(rows) * data.weight < 1].reset_index(drop=True)
        extra = rng.normal(size=(len(data), self.noise_columns))
        return data.join(pd.DataFrame(extra).add_prefix("n"))


def wave(d: pd.DataFrame) -> np.ndarray:
    return 0.5 + 0.7 * np.sin(2.5 * d.x)


def plane() -> pd.DataFrame:
    return LINE[::3].merge(LINE[::3].rename(columns={"x": "v"}), how="cross")


def by_group() -> pd.DataFrame:
    return LINE[::2].merge(pd.DataFrame({"group": GROUPS}), how="cross")


STUDIES = {
    "zero": Study(lambda d: 0 * d.x, NULLS),
    "constant": Study(lambda d: 0.15 + 0 * d.x, NULLS[1:]),
    "line": Study(lambda d: 0.3 * d.x, ("linear", "increasing")),
    "valley": Study(lambda d: 0.8 * d.x**2),
    "wave": Study(wave),
    "clusters_50": Study(wave, clusters=50),
    "clusters_500": Study(wave, clusters=500),
    "clusters_50_assigned": Study(wave, clusters=50, shared=("a",)),
    "clusters_50_modifier": Study(wave, clusters=50, shared=("x",)),
    "clusters_50_zero": Study(lambda d: 0 * d.x, NULLS, clusters=50),
    "weights": Study(wave, weighted=True),
    "weights_zero": Study(lambda d: 0 * d.x, NULLS, weighted=True),
    "surface": Study(lambda d: np.sin(2 * d.x) + d.x * d.v + 0.5 * d.v**2, grid=plane),
    "surface_bump": Study(lambda d: 1.5 * np.exp(-2 * (d.x**2 + d.v**2)), grid=plane),
    "by_group": Study(
        lambda d: np.select([d.group == "a", d.group == "b"], [np.sin(2.5 * d.x), d.x**2], 0.3),
        grid=by_group,
    ),
    "constant_50_modifiers": Study(lambda d: 1 - 0.4 * d.u, ("constant",), noise_columns=46),
}


def run(name: str, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    study, rng = STUDIES[name], np.random.default_rng([seed, *name.encode()])
    data, grid = study.draw(rng), study.grid()
    fit_by = partial(
        fw.fit,
        data,
        fw.CATE(outcome="y", treatment="a", covariates=["u"]),
        cluster="cluster" if study.clusters else None,
        weights="weight" if study.weighted else None,
        n_jobs=1,
    )
    if study.noise_columns:
        fit = fit_by(by=data.columns.drop(["a", "y"]))
        found = {"error": np.mean((fit.predict(data) - 1) ** 2)}
    else:
        fit, truth = fit_by(by=grid.columns), study.effect(grid)
        table = fit.table(grid)
        found = {
            "error": np.mean((table.estimate - truth) ** 2),
            "point": np.mean((table.lower <= truth) & (truth <= table.upper)),
            "band": np.all((table.band_lower <= truth) & (truth <= table.band_upper)),
        }
        slopes = fit.derivative(grid)
        slope = (study.effect(grid.assign(x=grid.x + 1e-6)) - truth) / 1e-6
        found["slope"] = np.mean((slopes.lower <= slope) & (slope <= slopes.upper))
    everyone = study.people(np.random.default_rng(0), 100_000)
    average = fit.average()
    found["average"] = (
        average.lower <= np.mean(study.effect(everyone) + 0.4 * everyone.u) <= average.upper
    )
    nulls = ("constant",) if study.noise_columns else NULLS if grid.shape[1] == 1 else ()
    return found | {null: fit.test(null).p_value < 0.05 for null in nulls}


def misses(name: str, scores: pd.Series) -> list[str]:
    allowed = {"point": (0.93, 1), "band": (0.89, 1), "slope": (0.93, 1), "average": (0.93, 0.97)}
    allowed |= dict.fromkeys(STUDIES[name].true_nulls, (0, 0.07))
    return [
        f"{name} {column} {scores[column]:.3f}"
        for column, (low, high) in allowed.items()
        if column in scores and not low <= scores[column] <= high
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--runs", type=int, default=400)
    arguments = parser.parse_args()
    table, missed = {}, []
    for name in arguments.studies or STUDIES:
        runs = Parallel(-1)(delayed(run)(name, seed) for seed in range(arguments.runs))
        table[name] = pd.DataFrame(runs).astype(float).mean()
        table[name]["error"] **= 0.5
        missed += misses(name, table[name])
        print(name, table[name].round(3).to_dict(), file=sys.stderr, flush=True)
    columns = ["error", "point", "band", "slope", "average", *NULLS]
    print(pd.DataFrame(table).T.reindex(columns=columns).round(3).to_string(na_rep=""))
    print("missed: " + "; ".join(missed) if missed else "all targets met")
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
