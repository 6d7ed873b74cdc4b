"""Random studies of the effect of one more unit, each with a known answer.

    python benchmarks/slopes.py [--studies 450] [--only TRAIT=VALUE ...]

price         a price that the covariates confound.
shops         the same with shop and month effects, in shops of 3 to 12 rows. No cluster is given.
switches      a promotion that goes on and off, ever more often in some shops, with both effects.
few movers    the same, where only eight shops ever have it. The curve is not judged.
rare          a 0/1 treatment that 5% get, and a 0/1 outcome.
long tails    log-normal noise in the price and in the outcome, and sampling weights.
instruments   a hidden confounder, and three numeric instruments.
weak          the same with one instrument, whose F is about 5. The curve is not judged.
judges        the same with 40 judges as the instrument.

The textbook is least squares, or two-stage least squares, on the true terms.

average, band   share of studies whose 95% interval, and curve's band, hold the truth.
gross           share with a truth more than twice as far away as those allow.
answered        share with a finite interval.
margin          the average's interval over the textbook's, where finite.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from field import SHAPES, distance
from runner import Arena, Traits
from scipy.special import expit

import fwlearn as fw

Array = np.ndarray
TRAITS = {
    "question": (
        *("price", "shops", "switches", "few movers", "rare", "long tails"),
        *("instruments", "weak", "judges"),
    ),
    "rows": (600, 2400, 6000),
    "confounding": ("linear", "bent"),
    "shape": tuple(SHAPES),
}
OVERALL = {"average": (0.92, 1), "band": (0.92, 1), "gross": (0, 0.008), "margin": (0, 1.3)}
EACH_TRAIT = {"average": (0.87, 1), "band": (0.87, 1), "gross": (0, 0.025)}
AT = np.array([-0.8, -0.4, 0.0, 0.4, 0.8])


@dataclass(frozen=True)
class Study:
    """This is a table with the truth, and what the textbook needs beyond the true confounding.

    slope: the true slope at each value of v.
    counted: how much each row counts in the true average, up to a factor.
    """

    data: pd.DataFrame
    slope: Callable[[Array], Array]
    counted: Array
    fixed_effects: list[str] = field(default_factory=list)
    instruments: list[str] = field(default_factory=list)
    has_curve: bool = True


def cross_section(rng, question, data, shape) -> Study:
    n = len(data)
    confounding = data["confounding"].to_numpy()
    if question == "rare":
        chance = expit(0.7 * confounding - 3.1)
        data["a"] = 1 * (rng.random(n) < chance)
        risk = 0.3 + 0.1 * np.tanh(confounding) + 0.2 * shape(data["v"]) * data["a"]
        data["y"] = 1 * (rng.random(n) < risk)
        return Study(data, lambda v: 0.2 * shape(v), np.ones(n))
    price_noise, noise = rng.normal(size=(2, n))
    if question == "long tails":
        price_noise, noise = np.exp(0.8 * np.array([price_noise, noise]))
        data["w"] = rng.lognormal(0, 0.6, n)
    data["a"] = confounding + 0.7 * price_noise
    data["y"] = (shape(data["v"]) - 1) * data["a"] + confounding + noise
    return Study(data, lambda v: shape(v) - 1, np.ones(n))


def panel(rng, question, data, shape) -> Study:
    n = len(data)
    months = 12 if question != "shops" else rng.choice([3, 6, 12])
    shop, month = np.divmod(np.arange(n), months)
    level = rng.normal(size=n)[shop] + rng.normal(size=months)[month]
    data = data.assign(shop=pd.Categorical(shop), month=pd.Categorical(month))
    confounding = data["confounding"].to_numpy()
    counted = np.ones(n)
    if question == "shops":
        data["a"] = confounding + level + 0.7 * rng.normal(size=n)
    else:
        data["v"] = data["v"].to_numpy()[shop]
        trend = 1.5 * data["v"] * (month / (months - 1) - 0.5) * 2
        chance = expit(0.5 * confounding + trend).to_numpy()
        if question == "few movers":
            chance = 0.5 * (shop < 8)
        data["a"] = 1 * (rng.random(n) < chance)
        counted = chance * (1 - chance)
    data["y"] = (shape(data["v"]) - 1) * data["a"] + confounding + level + rng.normal(size=n)
    has_curve = question != "few movers"
    return Study(data, lambda v: shape(v) - 1, counted, ["shop", "month"], has_curve=has_curve)


def instrumented(rng, question, data, shape) -> Study:
    n = len(data)
    hidden = rng.normal(size=n)
    data[["z1", "z2", "z3"]] = rng.normal(size=(n, 3)) + 0.5 * data[["x"]].to_numpy()
    instruments = ["z1", "z2", "z3"]
    first_stage = 0.6 * data["z1"] + 0.4 * data["z2"]
    if question == "weak":
        instruments = ["z1"]
        first_stage = np.sqrt(6 / n) * data["z1"]
    if question == "judges":
        instruments = ["judge"]
        judge = rng.integers(40, size=n)
        data["judge"] = pd.Categorical(judge)
        first_stage = 0.6 * rng.normal(size=40)[judge]
    data["a"] = data["confounding"] + first_stage + hidden + 0.7 * rng.normal(size=n)
    effect = (shape(data["v"]) - 1) * data["a"]
    data["y"] = effect + data["confounding"] + 1.5 * hidden + rng.normal(size=n)
    has_curve = question != "weak"
    return Study(data, lambda v: shape(v) - 1, np.ones(n), [], instruments, has_curve)


def textbook_error(study: Study) -> float:
    """Return the robust error of the regression on the true terms, clustered by any shop."""
    data = study.data
    root_weight = np.sqrt(data["w"].to_numpy()) if "w" in data else np.ones(len(data))

    def design(names):
        columns = pd.get_dummies(data[names], dtype=float)
        if study.fixed_effects:
            columns -= columns.groupby(data["shop"], observed=True).transform("mean")
        return (columns - columns.mean()).to_numpy() * root_weight[:, None]

    def residual(values, controls):
        return values - controls @ np.linalg.lstsq(controls, values, rcond=None)[0]

    controls = design(["confounding", "x", "v", *study.fixed_effects[1:]])
    y, a = residual(design(["y", "a"]), controls).T
    z = a
    if study.instruments:
        z = a - residual(a, residual(design(study.instruments), controls))
    scores = z * (y - (z @ y) / (z @ a) * a)
    if study.fixed_effects:
        scores = np.bincount(data["shop"].cat.codes, scores)
    return np.linalg.norm(scores) / abs(z @ a)


def trial(seed: int, traits: Traits, textbook_only: bool) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    question = traits["question"]
    n = traits["rows"]
    data = pd.DataFrame({"v": rng.uniform(-1, 1, n), "x": rng.normal(size=n)})
    data["idle"] = rng.normal(size=n)
    is_linear = traits["confounding"] == "linear"
    data["confounding"] = data["x"] if is_linear else np.hypot(data["x"] + 0.5, 0.5) - 1.1
    draw = cross_section
    if question in ("shops", "switches", "few movers"):
        draw = panel
    if question in ("instruments", "weak", "judges"):
        draw = instrumented
    study = draw(rng, question, data, SHAPES[traits["shape"]])

    estimand = fw.PartialEffect(
        outcome="y",
        treatment="a",
        covariates=["x", "idle", *study.fixed_effects],
        instruments=study.instruments,
    )
    weights = "w" if "w" in study.data else None
    fit = fw.fit(study.data, estimand, by="v", weights=weights, n_jobs=1)
    average = fit.average()
    truth = np.average(study.slope(study.data["v"].to_numpy()), weights=study.counted)
    off = distance(truth, average.estimate, average.lower, average.upper)
    width = average.upper - average.lower
    scores = {"average": off <= 1, "band": np.nan, "answered": np.isfinite(width)}
    far = 0
    if study.has_curve:
        limits = fit.table(AT)[["estimate", "band_lower", "band_upper"]].to_numpy().T
        far = distance(study.slope(AT), *limits).max()
        scores["band"] = far <= 1
    margin = width / (3.92 * textbook_error(study)) if np.isfinite(width) else np.nan
    return scores | {"gross": max(off, far) > 2, "margin": margin}


def arena() -> Arena:
    return Arena(__doc__, TRAITS, trial, OVERALL, EACH_TRAIT, 450)


if __name__ == "__main__":
    import slopes  # so that the workers find its functions by name

    slopes.arena().main()
