"""Each estimand on a population small enough to enumerate, so that means are exact.

A case holds every possible row with its probability, the true nuisances, and the target. The
covariate x has two values and `by` is constant, so the target is an average over x.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import logit
from scipy.stats import norm

import fwlearn as fw
from fwlearn.core import panel as panels
from fwlearn.core.columns import Columns
from fwlearn.core.fixed_effects import LEVELS, LevelSets
from fwlearn.nuisances import absorption
from fwlearn.nuisances.doses import AT_DOSES
from fwlearn.nuisances.fitted_trends import FittedTrends
from fwlearn.nuisances.partialling import UNUSUAL
from fwlearn.nuisances.proximal import PROXY_PART
from fwlearn.nuisances.quantile import ABOVE_QUANTILE
from fwlearn.nuisances.schedule import EVENT_FREE, PRESENT, SCHEDULE, Schedule, Step
from fwlearn.nuisances.sequential_score import CHANCES, MEANS

ROLES = {"outcome": "y", "covariates": ["x"]}
PROXIES = {"treatment_proxies": ["z"], "outcome_proxies": ["w"]}
P_X = np.array([0.4, 0.6])


@dataclass
class Case:
    estimand: fw.Estimand
    rows: dict
    chance: np.ndarray
    # name -> (table of true values, each row's index into it)
    nuisances: dict
    target: float
    either: tuple = ()  # two sets of nuisances, of which one right is enough
    swept: object = None  # for doses: the outcome's nuisance, and its index's chance over all rows
    completed: object = None  # where a nuisance's outputs are more than a table: rows -> rows

    def score(self, t, wrong=None):
        rng, tables = np.random.default_rng(0), {}
        for name, (table, _) in self.nuisances.items():
            direction = rng.uniform(0.3, 1, np.shape(table)) * rng.choice([-1, 1], np.shape(table))
            tables[name] = table + t * direction * (wrong is None or name in wrong)
        values = {name: tables[name][index] for name, (_, index) in self.nuisances.items()}
        if "uptake_0" in values:
            values["first_stage"] = values["uptake_1"] - values["uptake_0"]
        count, none = len(self.chance), np.empty((len(self.chance), 0))
        about = {"y": Columns(((),), ("y",))} | {f"{k} inputs": Columns(()) for k in "hqg"}
        values |= {**self.rows, **{f"{k} inputs": none for k in "hqg"}}
        if "quantile_0" in values:
            arm_quantile = np.where(values["a"], values["quantile_1"], values["quantile_0"])
            values[ABOVE_QUANTILE] = values["y"] > arm_quantile
        about |= dict.fromkeys("az", Columns((("0", "1"),), ("arm",)))
        if self.swept:
            values |= {"a": np.zeros(count), AT_DOSES: values[self.swept[0]][:, None]}
            values[PROXY_PART] = values[AT_DOSES]
        grids = dict.fromkeys(("outcome", "bridges"))
        rows = fw.Rows(
            values, none, Columns(()), about, (), self.chance, np.arange(count), False, 0, grids
        )
        return self.estimand._scored(self.completed(rows) if self.completed else rows)

    def bias(self, t, wrong=None):
        score = self.score(t, wrong)
        mean = np.average(score.value, weights=self.chance)
        if self.swept:  # these are the rows at one dose, and the sweep's mean is over everyone
            name, everyone = self.swept
            index = self.nuisances[name][1]
            mean += score.standardisation.values[:, 0] @ (
                everyone[index] / np.bincount(index)[index]
            )
        return mean - self.target


def grid(*sizes):
    return np.array(list(product(*map(range, sizes)))).T


def bernoulli(p, value):
    return np.where(value, p, 1 - p)


def arms(name, table, index):
    return {f"{name}_{k}": (table[k], index) for k in (0, 1)}


def propensities(p1, p0, x):
    return {"propensity": (p1, x), "control_propensity": (p0, x)}


P, MU = np.array([0.3, 0.6]), np.array([[0.3, 0.45], [0.5, 0.7]])  # MU[arm, x]
WEIGHTS, OUTCOMES = ("propensity", "control_propensity", "response"), ("outcome_0", "outcome_1")


def mean():
    (y,) = grid(2)
    return Case(fw.Mean(outcome="y"), {"y": y}, bernoulli(0.3, y), {}, 0.3)


def missing_at_random():
    x, r, y = grid(2, 2, 2)
    chance = P_X[x] * bernoulli(P[x], r) * bernoulli(MU[0, x], y)
    nuisances = {"outcome": (MU[0], x), "propensity": (P, x)}
    rows, either = {"y": np.where(r, y, np.nan)}, (["outcome"], ["propensity"])
    return Case(fw.MissingAtRandom(**ROLES), rows, chance, nuisances, P_X @ MU[0], either)


def mixed_bias():
    case = missing_at_random()
    case.estimand = fw.MixedBias(
        **ROLES, g1=lambda d: -1.0 * d.y.notna(), g2=lambda d: d.y.fillna(0), g3=1
    )
    mu, x = case.nuisances["outcome"]
    case.nuisances, case.either = {"h": (mu, x), "q": (1 / P, x)}, (["h"], ["q"])
    return case


def cate(link="identity", population="all", attrition=False, third_arm=0.0):
    x, a, y, r = grid(2, 3, 2, 2)
    a, response = np.where(a == 2, -1, a), np.array([[0.9, 0.6], [0.7, 0.8]])
    p1, p0 = P * (1 - third_arm), (1 - P) * (1 - third_arm)
    chance = (
        P_X[x] * np.select([a == 1, a == 0], [p1[x], p0[x]], third_arm) * bernoulli(MU[a, x], y)
    )
    chance = chance * bernoulli(response[a, x] if attrition else 1.0, r)
    g = {"identity": np.positive, "log": np.log, "logit": logit}[link]
    who = P_X * p1 if population == "treated" else P_X
    target = np.average(g(MU[1]) - g(MU[0]), weights=who)
    nuisances = arms("outcome", MU, x) | propensities(p1, p0, x) | {"response": (response, (a, x))}
    if population == "treated":
        nuisances |= first_estimates(target, who.sum(), x)
    estimand = fw.CATE(
        **ROLES, treatment="a", link=link, population=population, attrition=attrition
    )
    either = (OUTCOMES, WEIGHTS) if link == "identity" else ()
    return Case(estimand, {"a": a, "y": np.where(r, y, np.nan)}, chance, nuisances, target, either)


def survival():
    """Its completed outcome has its own test, in test_survival.py."""
    case = cate()
    case.rows["y"] = np.nan_to_num(case.rows["y"])
    ones, roles = np.ones(len(case.chance)), {"event": "d", "horizon": 1}
    case.rows |= {
        "completed_outcome": case.rows["y"],
        "_so far": case.rows["y"],
        "_finished": ones > 0,
    }
    case.rows |= {"_inflation_0": 1.2 * ones, "_inflation_1": 1.5 * ones}
    case.estimand = fw.SurvivalEffect(**ROLES, **roles, treatment="a")
    return case


def first_estimates(target, denominator, x):
    tables = {"first_estimate": target, "first_estimate_denominator": denominator}
    return {name: (np.array([value]), 0 * x) for name, value in tables.items()}


def quantile(kind=fw.QuantileEffect):
    level, points = 0.75, 100_000
    x, a = np.repeat(grid(2, 2), points, axis=1)
    spread = 1 + MU
    y = MU[a, x] + spread[a, x] * np.tile(norm.ppf((np.arange(points) + 0.5) / points), 4)
    q, density = MU + spread * norm.ppf(level), norm.pdf(norm.ppf(level)) / spread
    nuisances = arms("quantile", q, x) | arms("density", density, x) | propensities(P, 1 - P, x)
    estimand, chance = kind(**ROLES, treatment="a", quantile=level), P_X[x] * bernoulli(P[x], a)
    return Case(estimand, {"a": a, "y": y}, chance, nuisances, P_X @ (q[1] - q[0]))


def instrumental(population):
    x, z, a, y = grid(2, 2, 2, 2)
    uptake, outcome = np.array([[0.1, 0.2], [0.7, 0.6]]), np.array([[0.3, 0.4], [0.45, 0.7]])
    chance = P_X[x] * bernoulli(P[x], z) * bernoulli(uptake[z, x], a) * bernoulli(outcome[z, x], y)
    moved, treated = uptake[1] - uptake[0], P * uptake[1] + (1 - P) * uptake[0]
    who = P_X * {"all": 1, "compliers": moved, "treated": treated}[population]
    target = np.average((outcome[1] - outcome[0]) / moved, weights=who)
    nuisances = arms("outcome", outcome, x) | arms("uptake", uptake, x) | propensities(P, 1 - P, x)
    nuisances |= first_estimates(target, who.sum(), x)
    estimand = fw.InstrumentalCATE(**ROLES, treatment="a", instrument="z", population=population)
    either = (OUTCOMES, WEIGHTS) if population == "compliers" else ()
    return Case(estimand, {"a": a, "y": y, "z": z}, chance, nuisances, target, either)


def dose():
    """The rows at one dose, whose chance given x is P."""
    x, y = grid(2, 2)
    chance = P_X[x] * P[x] * bernoulli(MU[1, x], y)
    nuisances = {"outcome": (MU[1], x), "dose_weight": (P_X @ P / P, x)}
    estimand, either = fw.DoseResponse(**ROLES, treatment="a"), (["outcome"], ["dose_weight"])
    return Case(estimand, {"y": y}, chance, nuisances, P_X @ MU[1], either, ("outcome", P_X))


# A hidden u with the chances P_X; each proxy's distribution given u, as [u, value].
Z_GIVEN_U, W_GIVEN_U = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([[0.75, 0.25], [0.1, 0.9]])


def _hidden():
    u, a, z, w, y = grid(2, 2, 2, 2, 2)
    chance = (
        P_X[u] * bernoulli(P[u], a) * Z_GIVEN_U[u, z] * W_GIVEN_U[u, w] * bernoulli(MU[a, u], y)
    )
    h = np.linalg.solve(W_GIVEN_U, MU.T).T
    q = np.linalg.solve(Z_GIVEN_U, 1 / np.array([1 - P, P]).T).T
    return a, z, w, y, chance, h, q


def proximal():
    a, z, w, y, chance, h, q = _hidden()
    nuisances = arms("outcome_bridge", h, w) | {"treatment_bridge": (q, (a, z))}
    nuisances |= propensities(P, 1 - P, z)  # only for the arm not received
    either = (["outcome_bridge_0", "outcome_bridge_1"], ["treatment_bridge"])
    estimand = fw.ProximalCATE(**ROLES, **PROXIES, treatment="a")
    return Case(estimand, {"a": a, "y": y}, chance, nuisances, P_X @ (MU[1] - MU[0]), either)


def proximal_dose():
    a, z, w, y, chance, h, q = _hidden()
    nuisances = {"outcome_bridge": (h[1], w), "treatment_bridge": (q[1] * (P_X @ P), z)}
    return Case(
        fw.ProximalDoseResponse(**ROLES, **PROXIES, treatment="a"),
        {"y": y},
        chance * a,
        nuisances,
        P_X @ MU[1],
        (["outcome_bridge"], ["treatment_bridge"]),
        ("outcome_bridge", P_X @ W_GIVEN_U),
    )


def shadow():
    y, w, r = grid(2, 2, 2)
    chance = P_X[y] * W_GIVEN_U[y, w] * bernoulli(P[y], r)
    eta = np.linalg.solve(W_GIVEN_U, [0, 1])
    nuisances = {"outcome_bridge": (eta, w), "response_weight": (1 / P, y), "response": (P, w)}
    rows, either = {"y": np.where(r, y, np.nan)}, (["outcome_bridge"], ["response_weight"])
    return Case(fw.ShadowVariable(**ROLES, shadow="w"), rows, chance, nuisances, P_X[1], either)


def two_visits():
    """Tables are by plan, then x, then the marker. Nobody leaves."""
    x, a, m, b, y = grid(2, 2, 2, 2, 2)
    marker, goes_on = MU, np.array([[0.8, 0.5], [0.4, 0.7]])  # by arm and x; by plan and marker
    late = MU[..., None] * [0.6, 1.2]
    early = np.sum(late * bernoulli(marker[..., None], [0, 1]), axis=2)
    chance = P_X[x] * bernoulli(P[x], a) * bernoulli(marker[a, x], m)
    chance *= bernoulli(goes_on[a, m], a == b) * bernoulli(late[a, x, m] * (0.5 + (a == b) / 2), y)
    nuisances = {"early": (early.T, x), "late": (late.transpose(1, 2, 0), (x, m))}
    nuisances |= propensities(P, 1 - P, x) | {"goes_on": (goes_on.T, m)}

    def completed(rows):
        means = np.stack([rows["early"], rows["late"]], axis=2)
        chances = np.stack([np.ones((len(x), 2)), rows["goes_on"]], axis=2)
        later = Step(place="visit 1", history=("visit 1",), treatment="treatment 1")
        schedule = Schedule((Step(place="the start"), later), first_arms=(0, 1))
        rows = replace(rows, fixed_choices={SCHEDULE: schedule}, safeguards=frozenset())
        marks = {PRESENT: np.ones((len(x), 3), bool), EVENT_FREE: np.ones((len(x), 2), bool)}
        return rows.with_values({MEANS: means, CHANCES: chances} | marks)

    estimand = fw.LongitudinalEffect(**ROLES, treatment="a", visits=[fw.Visit("m", "b")])
    rows = {"a": a, "visit 1": m * 1.0, "treatment 1": 1.0 + b, "y": y * 1.0}
    first, second = list(propensities(P, P, x)), ["goes_on"]
    either = (["early", "late"], first + second, ["early", *second], ["late", *first])
    return Case(
        estimand, rows, chance, nuisances, P_X @ (early[1] - early[0]), either, None, completed
    )


def two_periods():
    x, g, change = grid(2, 2, 2)
    chance, share = P_X[x] * bernoulli(P[x], g) * bernoulli(MU[g, x], change), P_X @ P
    target, cell, one = P_X * P @ (MU[1] - MU[0]) / share, panels.Cell(1, 1, 0, 1), np.ones(1)
    panel = panels.Panel(
        (0, 1), np.arange(2), (1, np.inf), (), (cell,), np.full((1, 2), 9), None, one > 0
    )

    def completed(rows):
        rows = replace(rows, x=np.arange(len(x))[:, None], fixed_choices={panels.PANEL: panel})
        mean, odds = (lambda at, key=key: rows[key][at[:, 0]] for key in ("trend", "cohort"))
        return rows.with_values(
            FittedTrends({0: mean}, {(1, 0): odds}, 0 * one, one, 0 * one, one)(rows)
        )

    rows = {panels.OUTCOMES: np.c_[0.0 * x, change], panels.START_PERIOD: np.where(g, 1, np.inf)}
    nuisances = {"trend": (MU[0], x), "cohort": (P, x)} | first_estimates(target, share, x)
    estimand = fw.DifferenceInDifferences(**ROLES, unit="id", time="t", first_treated="g")
    return Case(estimand, rows, chance, nuisances, target, (["trend"], ["cohort"]), None, completed)


def slope():
    x, a, y = grid(2, 2, 2)
    chance = P_X[x] * bernoulli(P[x], a) * bernoulli(MU[a, x], y)
    variance = P_X * P * (1 - P)
    target = np.average(MU[1] - MU[0], weights=variance)
    nuisances = {"outcome": (P * MU[1] + (1 - P) * MU[0], x), "treatment": (P, x)}
    nuisances |= first_estimates(target, variance.sum(), x)

    def completed(rows):
        residual = rows["a"] - rows["treatment"]
        terms = {
            absorption.INSTRUMENT_RESIDUAL: residual,
            absorption.NUMERATOR: residual * (rows["y"] - rows["outcome"]),
            absorption.DENOMINATOR: residual**2,
            UNUSUAL: np.ones((len(rows), 2)),
        }
        return replace(
            rows.with_values(terms), fixed_choices={LEVELS: LevelSets((), (), has_sites=False)}
        )

    estimand = fw.PartialEffect(**ROLES, treatment="a")
    return Case(estimand, {"a": a, "y": y}, chance, nuisances, target, completed=completed)


CASES = {
    "slope": slope,
    "mean": mean,
    "missing at random": missing_at_random,
    "mixed bias": mixed_bias,
    "shadow": shadow,
    "cate": cate,
    "log": lambda: cate("log"),
    "logit": lambda: cate("logit"),
    "treated": lambda: cate(population="treated"),
    "attrition": lambda: cate(attrition=True),
    "three arms": lambda: cate(third_arm=0.3),
    "everything": lambda: cate("logit", "treated", True, 0.3),
    "quantile": quantile,
    "survival": survival,
    **{f"iv {who}": lambda who=who: instrumental(who) for who in ("all", "compliers", "treated")},
    "visits": two_visits,
    "panel": two_periods,
    "dose": dose,
    "proximal": proximal,
    "proximal dose": proximal_dose,
}
