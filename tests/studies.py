"""Small simulated studies that many tests share."""

import numpy as np
import pandas as pd
from scipy.special import expit
from worlds import DESIGNS, WORLDS

import fwlearn as fw

EFFECT = fw.CATE(outcome="y", treatment="a", covariates=["x", "u"])
DID = fw.DifferenceInDifferences(
    outcome="y", unit="id", time="year", first_treated="start", covariates=["x"]
)
PLANS = fw.LongitudinalEffect(
    outcome="y", treatment="a1", covariates=["v"], visits=[fw.Visit(["m"], "a2")], attrition=True
)
GRID = np.linspace(-0.8, 0.8, 9)
EVERY_DESIGN = [name for name in DESIGNS if name not in ("poor_overlap", "weak_proxies")]


def trial(rows=600, seed=0, noise=1.0):
    """A confounded study in which the effect is 1 + x."""
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(-1, 1, rows), rng.normal(size=rows)
    a = (rng.random(rows) < expit(0.8 * u)).astype(int)
    y = 2 * u + x + a * (1 + x) + noise * rng.normal(size=rows)
    group = rng.choice(["north", "south", "west"], rows)
    return pd.DataFrame({"x": x, "u": u, "a": a, "y": y, "group": group})


def blocked_trial(sizes, treated, seed=0, spread=3.0):
    """So many `treated` in blocks of these sizes, whose level follows that share. The effect is
    1 + x."""
    rng, block = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    a = np.concatenate([rng.permutation(n) < k for n, k in zip(sizes, treated, strict=True)])
    level = spread * (rng.normal(size=len(sizes)) + 3 * np.divide(treated, sizes))
    x, u = rng.uniform(-1, 1, len(a)), rng.normal(size=len(a))
    y = level[block] + u + a * (1 + x) + rng.normal(size=len(a))
    return pd.DataFrame({"x": x, "u": u, "a": a * 1, "y": y, "block": [f"b{k}" for k in block]})


def panel(units=400, seed=0, starts=(0, 2006, 2004, 2003)):
    """Units with a high x start later in that list, and rise faster. The effect is 1 + v."""
    rng = np.random.default_rng(seed)
    v, x = rng.uniform(-1, 1, units), rng.normal(size=units)
    place = (len(starts) * expit(0.7 * x + rng.logistic(size=units))).astype(int)
    unit_columns = {"v": v, "x": x, "start": np.array(starts)[place], "w": rng.uniform(1, 3, units)}
    data = pd.DataFrame(unit_columns).rename_axis("id").reset_index()
    data = data.merge(pd.DataFrame({"year": range(2001, 2007)}), how="cross")
    effect = (data.start > 0) * (data.year >= data.start) * (1 + data.v)
    trend = (
        3 * rng.normal(size=units)[data.id] + np.sin(data.year) + 0.4 * data.x * (data.year - 2003)
    )
    return data.assign(y=trend + effect + rng.normal(size=len(data)))


def cohort_with_visits(rows=1200, seed=0, leaving=True):
    """The first treatment moves a marker, which drives the second and who leaves. Always against
    never gains 3 + v, and the mean under never is 2v."""
    rng = np.random.default_rng(seed)
    v = rng.uniform(-1, 1, rows)
    a1 = rng.random(rows) < expit(v)
    m = v + a1 + rng.normal(size=rows)
    a2 = rng.random(rows) < expit(0.6 * m + a1 - 0.8)
    y = v + m + a1 + a2 * (1 + v) + rng.normal(size=rows)
    data = pd.DataFrame({"v": v, "a1": a1 * 1, "m": m, "a2": a2 * 1.0, "y": y})
    data.loc[leaving & (rng.random(rows) > expit(2 - v)), ["m", "a2", "y"]] = np.nan
    data.loc[leaving & (rng.random(rows) > expit(2 - 0.7 * m)), "y"] = np.nan
    return data


def design(name, rows=500, seed=0, **options):
    """The table, the estimand and the study, for one of the benchmark's designs."""
    study = DESIGNS[name](WORLDS["line"], np.random.default_rng(seed), rows)
    return pd.DataFrame(study.data), getattr(fw, study.estimand)(**study.roles, **options), study


def holds(table, truth, slack=1.0):
    """Whether the band, widened by `slack`, holds the truth. An unbounded one is no answer."""
    assert len(table) and np.isfinite(table[["band_lower", "band_upper"]]).all(axis=None), table
    off = truth - table.estimate
    below, above = (table[f"band_{end}"] - table.estimate for end in ("lower", "upper"))
    return np.all((slack * below <= off) & (off <= slack * above))


def near(found, truth, errors=3.0):
    assert np.all(np.isfinite(found.estimate + found.std_error)), found
    return abs(found.estimate - truth) <= errors * found.std_error


def half_never_treated(rows=3000):
    """Nobody with g above 0 is treated, and the effect is 1."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["g", "x"])
    data["a"] = 1 * (rng.random(rows) < 0.6 * (data.g < 0))
    data["y"] = data.a + data.g + 0.5 * data.x + rng.normal(size=rows)
    return data


def shop_prices(shops, months, slope=lambda v: v - 1, hidden=0.0):
    """Give a panel in which the shop, the month and x confound the price a. z and judge move it."""
    rng = np.random.default_rng(0)
    rows = shops * months
    shop, month = np.divmod(np.arange(rows), months)
    judge = rng.integers(4, size=rows)
    x, z, confounder, price_noise, noise = rng.normal(size=(5, rows))
    v = rng.uniform(-1, 1, rows)
    level = 0.5 * (rng.normal(size=shops)[shop] + rng.normal(size=months)[month])
    a = x + level + z + 0.3 * judge + hidden * confounder + price_noise
    y = slope(v) * a + x + 2 * level + 2 * hidden * confounder + noise
    data = pd.DataFrame({"shop": shop, "month": month, "judge": judge}, dtype="category")
    return data.assign(x=x, z=z, v=v, a=a, y=y, w=rng.uniform(0.5, 2, rows))


def cross_sections(rows, drift=0.0):
    """Sample people in 30 states each year. The effect is 1 + v, and x steepens the trend.

    With a `drift`, the treated states' people have a higher x from their start on.
    """
    rng = np.random.default_rng(0)
    state = rng.integers(30, size=rows)
    year = rng.integers(2001, 2005, rows)
    start = np.array([0, 2003, 2004])[state % 3]
    is_treated = (start > 0) & (year >= start)
    v = rng.uniform(-1, 1, rows)
    x = rng.normal(size=rows) + 0.3 * (start > 0) + drift * is_treated
    level = 0.1 * np.sin(state) + (start > 0) + 0.3 * (year - 2001) * (1 + x)
    y = level + is_treated * (1 + v) + rng.normal(size=rows)
    return pd.DataFrame({"state": state, "year": year, "start": start, "v": v, "x": x, "y": y})
