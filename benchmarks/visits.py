"""Random studies with several visits, or a target population, each with a known answer.

    python benchmarks/visits.py [--studies 400] [--only TRAIT=VALUE ...] [--textbook]

sustained   treated at every visit against never. Treatment changes a marker, which drives later
            treatment.
trial       one randomised treatment. People leave according to the marker.
mean        no treatment: the outcome's mean had nobody left.
transport   one treatment, and its effect in other rows that have no outcome.

The textbook is the doubly robust estimator with linear and logistic models. `naive` leaves out the
marker, or the target, to show that a wrong method fails here. --textbook runs these two alone.

average, band   share of studies whose 95% interval, and curve's band, hold the truth.
gross           share with a truth more than twice as far away as those allow, or refused.
margin          geometric mean of the average's interval over the textbook's.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from field import SHAPES, Shapes, distance
from random_studies import run_studies
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

Array = np.ndarray
TRAITS: dict[str, tuple[Any, ...]] = {
    "question": ("sustained", "trial", "mean", "transport"),
    "rows": (500, 2000, 6000),
    "visits": (2, 3, 5),
    "outcome": ("normal", "binary"),
    "marker": ("linear", "bent"),
    "design": ("plain", "plain", "weights"),
}
OVERALL = {"average": (0.92, 1), "band": (0.93, 1), "gross": (0, 0.008), "margin": (0, 1.12)}
EACH_TRAIT = {"average": (0.87, 1), "band": (0.87, 1), "gross": (0, 0.025)}
AT, X = [-0.8, -0.4, 0.0, 0.4, 0.8], ["v", "x"]


def draw_traits(seed: int, shapes: Shapes) -> dict[str, Any]:
    rng, choices = np.random.default_rng([seed, 1]), TRAITS | {"shape": tuple(shapes)}
    traits = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    return traits | {"visits": 1} if traits["question"] == "transport" else traits


def follow(
    seed: int,
    traits: dict[str, Any],
    shape: Callable,
    n: int,
    plan: int | None = None,
    v: float | None = None,
    shift: float = 0.0,
) -> pd.DataFrame:
    """Under a plan, everyone follows it and stays, and `y` is the outcome's mean."""
    rng, question, visits = np.random.default_rng(seed), traits["question"], traits["visits"]
    drawn, (x, frailty) = rng.uniform(-1, 1, n), rng.normal(size=(2, n))
    v, x = drawn if v is None else np.full(n, v), x + shift
    felt = (lambda m: m) if traits["marker"] == "linear" else (lambda m: np.abs(m + 0.5) - 0.8)
    data, here, marker = {"v": v, "x": x}, np.ones(n, bool), 0.5 * x
    a = rng.random(n) < (0.5 if question == "trial" else expit(0.5 * x))
    given = 0.0
    for k in range(1, visits + 1):
        if k > 1:
            marker = (
                0.5 * marker + 0.6 * frailty + a * (0.3 + 0.5 * shape(v)) + 0.6 * rng.normal(size=n)
            )
            data[f"m{k}"] = np.where(here, marker, np.nan)
            if question == "sustained":
                a = rng.random(n) < expit(3.6 * a - 1.8 + 0.6 * felt(marker))
        a = np.full(n, bool(plan)) if plan is not None else a
        a = a & (question != "mean")
        data[f"a{k}"], given = np.where(here, a, np.nan), given + a / visits
        stays = rng.random(n) < expit(
            2.2 + 0.2 * visits - 0.9 * felt(marker) * np.where(a, -0.5, 1)
        )
        here = here & (stays | (plan is not None) | (question == "transport"))
    index = 0.3 * x + 0.7 * felt(marker) + 0.6 * frailty + given * (shape(v) + 0.6 * felt(x))
    index = index + shape(v) * (question == "mean")
    mean = index if traits["outcome"] == "normal" else expit(index - 0.5)
    y = mean + 0.6 * rng.normal(size=n) if traits["outcome"] == "normal" else rng.random(n) < mean
    w = rng.lognormal(0, 0.6, n) if traits["design"] == "weights" else 1.0
    return pd.DataFrame(data).assign(y=mean if plan is not None else np.where(here, y, np.nan), w=w)


def truth_at(traits: dict[str, Any], shape: Callable, v: float | None) -> float:
    shift = 0.6 * (traits["question"] == "transport")
    treated, control = (
        follow(0, traits, shape, 150_000, plan, v, shift)["y"].mean() for plan in (1, 0)
    )
    return treated if traits["question"] == "mean" else treated - control


def chance(x: Array, event: Array, among: Array, w: Array) -> Array:
    if event[among].all():
        return np.ones(len(x))
    return (
        LogisticRegression(C=100)
        .fit(x[among], event[among], w[among])
        .predict_proba(x)[:, 1]
        .clip(0.02)
    )


def under_plan(data: pd.DataFrame, visits: int, plan: int, markers: bool) -> Array:
    """The sequentially doubly robust score, from the last visit back to the first."""
    w, kept = data["w"].to_numpy(), [np.ones(len(data), bool)]
    for k in range(1, visits + 1):
        stayed = data[f"m{k + 1}" if k < visits else "y"].notna()
        kept.append(kept[-1] & (stayed & (data[f"a{k}"] == plan)).to_numpy())
    score = data["y"].fillna(0).to_numpy()
    for k in range(visits, 0, -1):
        x = data[X + [f"m{j}" for j in range(2, k + 1)] * markers].fillna(0).to_numpy()
        mean = LinearRegression().fit(x[kept[k]], score[kept[k]], w[kept[k]]).predict(x)
        score = mean + kept[k] * (score - mean) / chance(x, kept[k], kept[k - 1], w)
    return score


def transported(data: pd.DataFrame, target: pd.DataFrame) -> tuple[Array, Array]:
    both = pd.concat([data, target])
    x, w, y, inside = (
        both[X].to_numpy(),
        both["w"].to_numpy(),
        both["y"].fillna(0).to_numpy(),
        both["y"].notna().to_numpy(),
    )
    odds, total = 1 / chance(x, inside, w > 0, w) - 1, 0
    for sign, arm in ((1, both["a1"].to_numpy() == 1), (-1, both["a1"].to_numpy() == 0)):
        mean = LinearRegression().fit(x[arm], y[arm], w[arm]).predict(x)
        total += sign * (~inside * mean + arm * odds * (y - mean) / chance(x, arm, inside, w))
    return w * total, w * ~inside


def textbook(
    traits: dict[str, Any], data: pd.DataFrame, target: Any, right: bool
) -> tuple[float, float]:
    if right and target is not None:
        total, count = transported(data, target)
    else:
        total, count = under_plan(data, traits["visits"], 0, right), data["w"].to_numpy()
        total = count * (
            total
            if traits["question"] == "mean"
            else under_plan(data, traits["visits"], 1, right) - total
        )
    estimate = total.sum() / count.sum()
    return estimate, np.linalg.norm(total - estimate * count) / count.sum()


def fit_study(traits: dict[str, Any], data: pd.DataFrame, target: Any) -> Any:
    import fwlearn as fw

    question, later = traits["question"], range(2, traits["visits"] + 1)
    options = {"by": "v", "n_jobs": 1, "weights": "w" if traits["design"] == "weights" else None}
    if question == "transport":
        return fw.fit(
            data, fw.CATE(outcome="y", treatment="a1", covariates=X), target=target, **options
        )
    visits = [
        fw.Visit(covariates=[f"m{k}"], treatment=f"a{k}" if question == "sustained" else None)
        for k in later
    ]
    if question == "mean":
        return fw.fit(data, fw.MissingAtRandom(outcome="y", covariates=X, visits=visits), **options)
    estimand = fw.LongitudinalEffect(
        outcome="y", treatment="a1", covariates=X, visits=visits, attrition=True
    )
    return fw.fit(data, estimand, **options)


def trial(seed: int, shapes: Shapes, textbook_only: bool) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    traits = draw_traits(seed, shapes)
    shape, target = shapes[traits["shape"]], None
    data, truth = follow(seed + 1, traits, shape, traits["rows"]), truth_at(traits, shape, None)
    if traits["question"] == "transport":
        target = follow(seed + 10**6, traits, shape, 1500, shift=0.6)[[*X, "w"]]
    (book, error), (naive, spread) = (
        textbook(traits, data, target, right) for right in (True, False)
    )
    scores = {"seed": seed, **traits, "gross": 0}
    scores |= {
        "textbook": abs(book - truth) < 1.96 * error,
        "naive": abs(naive - truth) < 1.96 * spread,
    }
    if textbook_only:
        return scores
    import fwlearn as fw

    try:
        fit = fit_study(traits, data, target)
    except fw.DataError:
        return scores | {"gross": 1}
    average, curve = fit.average(), np.array([truth_at(traits, shape, v) for v in AT])
    off, width = (
        distance(truth, average.estimate, average.lower, average.upper),
        average.upper - average.lower,
    )
    far = distance(
        curve, *fit.table(AT)[["estimate", "band_lower", "band_upper"]].to_numpy().T
    ).max()
    return scores | {
        "average": off <= 1,
        "band": far <= 1,
        "gross": max(off, far) > 2 or not np.isfinite(width),
        "margin": np.log(width / (3.92 * error)) if np.isfinite(width) else np.nan,
    }


def main(shapes: Shapes = SHAPES, first_seed: int = 0) -> None:
    run_studies(
        __doc__,
        draw_traits,
        trial,
        traits=TRAITS,
        overall_targets=OVERALL,
        trait_targets=EACH_TRAIT,
        rivals=["textbook", "naive"],
        shapes=shapes,
        first_seed=first_seed,
    )


if __name__ == "__main__":
    import visits  # so that the workers find its functions by name

    visits.main()
