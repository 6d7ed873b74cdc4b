"""Seeded fits across estimands, designs, kinds of `by`, safeguards and Dask, for `pinned.py`."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import person_time
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from studies import (
    DID,
    EFFECT,
    EVERY_DESIGN,
    PLANS,
    blocked_trial,
    cohort_with_visits,
    cross_sections,
    design,
    half_never_treated,
    panel,
    shop_prices,
    trial,
)

import fwlearn as fw

MANY = ["x", "u", "v", "group"]
SURVIVAL = fw.SurvivalEffect(
    outcome="time", event="died", treatment="a", covariates=["x", "u"], horizon=1
)
INSTRUMENT = fw.InstrumentalCATE(outcome="y", treatment="took", instrument="a", covariates=["u"])


def study(rows=500):
    """Give one table with a column for most purposes."""
    rng, data = np.random.default_rng(1), trial(rows)
    site = rng.integers(0, 25, rows)
    return data.assign(
        v=rng.normal(size=rows),
        income=rng.lognormal(size=rows),
        w=rng.uniform(1, 3, rows),
        school=np.arange(rows) // 10,
        site=[f"s{k}" for k in site],
        local=data.y + rng.normal(size=25)[site],
        event=1 * (rng.random(rows) < expit(data.y / 2 - 1.5)),
        rare=1 * (rng.random(rows) < 0.03),
        count=rng.poisson(np.exp(0.3 * data.y - 1)),
        time=rng.exponential(np.exp(data.a * data.x)),
        died=rng.random(rows) < 0.7,
        cause=rng.choice(3, rows),
        took=1 * (rng.random(rows) < 0.1 + 0.5 * data.a),
        weak=1 * (rng.random(rows) < 0.3 + 0.1 * data.a),
        arm=np.where(data.a == 1, rng.choice(["low", "high"], rows), "none"),
        lost=data.y.where(rng.random(rows) < expit(1.5 + data.u)),
        gappy=data.x.where(rng.random(rows) < 0.9),
        dose=data.u + rng.normal(size=rows) + site / 10,
        assigned=1 * (np.arange(rows) // 10 % 3 == 0),
        lopsided=data.a * (data.group != "west"),
        fold=np.arange(rows) % 3,
    )


def effect(**changes):
    return replace(EFFECT, **changes)


def of_study(estimand, by=None, **options):
    return lambda: (study(), estimand, by, options)


SLOPE = fw.PartialEffect(outcome="y", treatment="a", covariates=["x", "shop", "month"])


def of_table(make, estimand, by=None, **options):
    return lambda: (make(), estimand, by, options)


def of_design(name, **options):
    def arguments():
        data, estimand, made = design(name, rows=500)
        data = data.assign(w=1.5 + data.x0, school=np.arange(500) % 60)
        return data, estimand, made.by, options

    return arguments


def carried(estimand, by=None, older=0.0, **options):
    def arguments():
        target = trial(300, seed=2)[["x", "u", "group"]]
        return study(), estimand, by, options | {"target": target.assign(u=0.7 * target.u + older)}

    return arguments


def on_dask(arguments):
    def partitioned():
        import dask.dataframe

        data, *rest = arguments()
        return dask.dataframe.from_pandas(data, 3), *rest

    return partitioned


def visits_of_people():
    people = trial(80).assign(x=lambda rows: rows.x.round(2))
    visits = pd.concat([people] * 4, ignore_index=True)
    return visits.assign(y=visits.y + np.random.default_rng(0).normal(size=320))


def in_states():
    return panel(200).assign(
        state=lambda rows: rows.start * 10 + rows.id % 4, half=lambda rows: rows.id % 2
    )


small_panel = partial(panel, 200)
visited = partial(cohort_with_visits, 500)
fours = partial(blocked_trial, [4] * 50, [2] * 50)
SURVEY = {"weights": "w", "cluster": "school"}

FITS = {
    **{name: of_design(name) for name in [*EVERY_DESIGN, "poor_overlap", "weak_proxies"]},
    **{f"{name}, textbook": of_design(name, safeguards=False) for name in EVERY_DESIGN},
    **{f"{name}, survey": of_design(name, **SURVEY) for name in EVERY_DESIGN},
    "mean": of_study(fw.Mean(outcome="y")),
    "mean along a tail": of_study(fw.Mean(outcome="count"), "income"),
    "mean of rare events in strata": of_study(fw.Mean(outcome="rare"), "group", strata="site"),
    "mean on a surface": of_study(fw.Mean(outcome="y"), ["x", "u"], **SURVEY),
    "mean in a wavelet basis": of_study(
        fw.Mean(outcome="y"), "x", smoother=fw.FWRegressor("wavelet", "split")
    ),
    "average": of_study(EFFECT),
    "default splits": of_study(EFFECT, "x", repeats=3),
    "groups": of_study(EFFECT, "group"),
    "curves in groups": of_study(EFFECT, ["x", "group"]),
    "each person": of_study(EFFECT, MANY),
    "each person, events": of_study(effect(outcome="event"), MANY, cluster="school"),
    "missing by": of_study(EFFECT, "gappy"),
    "group with one arm": of_study(effect(treatment="lopsided"), "group"),
    "averaged folds": of_study(effect(outcome="event", link="log"), "x", splitting="averaged"),
    "single split": of_study(EFFECT, "x", splitting="single"),
    "given folds": of_study(EFFECT, "x", folds="fold"),
    "training sample": of_study(EFFECT, "x", train_rows=150),
    "treated": of_study(effect(population="treated"), "x", **SURVEY),
    "overlap": of_study(effect(population="overlap", outcome="event"), "group", repeats=2),
    "odds among controls": of_study(
        effect(population="control", outcome="event", link="logit"), "x"
    ),
    "counts": of_study(effect(outcome="count", link="log"), "group"),
    "rare events": of_study(effect(outcome="rare"), "x"),
    "attrition": of_study(effect(outcome="lost", attrition=True), "x"),
    "three arms": of_study(effect(treatment="arm", treated=["low", "high"], control="none"), "x"),
    "sites": of_study(effect(outcome="local", covariates=["u", "site"]), "x", cluster="site"),
    "plain trial": of_study(effect(outcome="event", covariates=[], link="log"), "group"),
    "cluster trial": of_study(effect(treatment="assigned"), cluster="school"),
    "linear models": of_study(
        effect(outcome_model=LinearRegression(), propensity_model=LogisticRegression()), "x"
    ),
    "overfitted models": of_study(
        effect(
            outcome_model=DecisionTreeRegressor(),
            propensity_model=DecisionTreeClassifier(max_depth=6),
        ),
        "x",
    ),
    "half never treated": of_table(partial(half_never_treated, 800), effect(covariates=["g"]), "x"),
    "visits without a cluster": of_table(visits_of_people, EFFECT),
    "blocks": of_table(fours, EFFECT, "x", blocks="block"),
    "pairs, guessed": of_table(
        partial(blocked_trial, [2] * 60, [1] * 60),
        effect(covariates=["u", "block"], propensity_model=0.5),
        "x",
    ),
    "blocks alone": of_table(fours, effect(covariates=[]), blocks="block"),
    "target": carried(EFFECT, "x"),
    "target beyond the study": carried(effect(outcome="event"), "group", older=3.5, **SURVEY),
    "survival in a target": carried(SURVIVAL),
    "survival": of_study(SURVIVAL, "x"),
    "horizons": of_study(replace(SURVIVAL, horizon=[0.5, 1, 2]), "group"),
    "competing risks": of_study(
        replace(SURVIVAL, event="cause", censored=0, cause=1, measure="risk"), "x", **SURVEY
    ),
    "time lost": of_study(replace(SURVIVAL, measure="time_lost", population="treated")),
    "quantiles": of_study(
        fw.QuantileEffect(outcome="y", treatment="a", covariates=["u"], quantile=[0.3, 0.7]),
        "group",
    ),
    "compliers": of_study(replace(INSTRUMENT, population="compliers"), "group", cluster="school"),
    "weak instrument": of_study(replace(INSTRUMENT, treatment="weak", population="compliers"), "x"),
    "instrument, each person": of_study(INSTRUMENT, MANY),
    "dose in sites": of_study(
        fw.DoseResponse(outcome="local", treatment="dose", covariates=["u", "site"])
    ),
    "dose in groups": of_study(
        fw.DoseResponse(outcome="y", treatment="dose", covariates=["u"]), "group"
    ),
    "panel": of_table(small_panel, DID, "v"),
    "panel, no covariates": of_table(small_panel, replace(DID, covariates=[], controls="never")),
    "panel in states": of_table(
        in_states, replace(DID, anticipation=1), cluster="state", weights="w"
    ),
    "panel in strata": of_table(in_states, replace(DID, event_time=[0, 1]), "half", strata="state"),
    "panel, textbook": of_table(small_panel, DID, "v", safeguards=False),
    "panel of 60 units": of_table(lambda: panel(60), DID),
    "cross-sections": of_table(
        lambda: cross_sections(900), replace(DID, unit=None), "v", cluster="state"
    ),
    "slope in shops": of_table(lambda: shop_prices(80, 6), SLOPE, "v", weights="w"),
    "slope from instruments": of_table(
        lambda: shop_prices(80, 6), replace(SLOPE, instruments=["z", "judge"]), "v"
    ),
    "plans": of_table(visited, PLANS, "v"),
    "person-time, deaths": of_table(
        lambda: person_time.cohort(np.random.default_rng(0), 500, 3, log_odds=-2),
        person_time.ESTIMAND,
        "age",
    ),
    "drop-out": of_table(
        visited, fw.MissingAtRandom(outcome="y", covariates=["v"], visits=[fw.Visit(["m"])]), "v"
    ),
}
FITS |= {
    f"{name}, on Dask": on_dask(FITS[name])
    for name in (
        "treated",
        "instrumental_cate, survey",
        "dose_response",
        "each person",
        "blocks",
        "target",
        "panel in states",
        "training sample",
    )
}
# These are cheap, and between them reach most of the engine.
QUICK = [
    "mean along a tail",
    "mean of rare events in strata",
    "linear models",
    "plain trial",
    "blocks",
    "treated",
    "compliers",
    "target",
    "survival",
    "panel in states",
    "plans",
    "dose in groups",
]
