"""Random per-protocol studies in person-time, with deaths and drop-out and a known answer.

    python benchmarks/person_time.py [--studies 240] [--only TRAIT=VALUE ...]

Frailty drives the drug, death and leaving, and the drug lowers later frailty. The answer is the
difference in the risk of death between always and never taking the drug.

average   share of studies whose 95% interval holds the true difference at the last visit.
times     share whose band holds the true difference at every visit.
band      share whose band holds the true curve in age, at the last visit.
crude     share whose interval, moved to the crude Kaplan-Meier difference, would hold the truth.
gross     share with a truth more than twice as far away as those allow, or with no answer.
"""

from functools import cache

import numpy as np
import pandas as pd
from field import distance, farthest
from runner import Arena, Traits
from scipy.special import expit

import fwlearn as fw

TRAITS = {"deaths": ("common", "rare"), "people": (1000, 4000), "visits": (3, 6)}
OVERALL = {"average": (0.92, 1), "times": (0.92, 1), "band": (0.92, 1), "gross": (0, 0.01)}
EACH_TRAIT = {"average": (0.88, 1), "times": (0.88, 1), "band": (0.88, 1), "gross": (0, 0.025)}
# These are the log odds of death at one visit, for a typical person who is not treated.
LOG_ODDS = {"common": -2.5, "rare": -4.5}
AGES = np.array([-0.7, 0.0, 0.7])
ESTIMAND = fw.LongitudinalEffect(
    outcome="died",
    treatment="drug",
    covariates=["age"],
    unit="id",
    time="visit",
    varying=["frailty"],
    terminal=True,
    attrition=True,
)


def hazard(log_odds, age, frailty, drug):
    return expit(log_odds + 0.3 * age + 0.6 * frailty - drug * (0.5 + 0.4 * age))


def next_frailty(rng, frailty, drug):
    return 0.8 * frailty - 0.2 * drug + rng.normal(0, 0.6, len(frailty))


def cohort(rng, people, visits, log_odds, staying_log_odds=3.0, persistence=3.0):
    """Draw a table with a row for each person and visit, until they die or leave."""
    age = rng.uniform(-1, 1, people)
    frailty = rng.normal(size=people)
    habit = np.zeros(people)
    is_followed = np.ones(people, bool)
    tables = []
    for visit in range(visits):
        drug = rng.random(people) < expit(0.6 * frailty + habit)
        died = rng.random(people) < hazard(log_odds, age, frailty, drug)
        columns = {"id": range(people), "visit": visit, "age": age, "frailty": frailty}
        tables.append(pd.DataFrame(columns).assign(drug=drug * 1, died=died * 1)[is_followed])
        stays = rng.random(people) < expit(staying_log_odds - 0.6 * frailty)
        is_followed &= ~died & stays
        habit = np.where(drug, persistence, -persistence)
        frailty = next_frailty(rng, frailty, drug)
    return pd.concat(tables, ignore_index=True)


@cache
def true_differences(log_odds, visits, age=None):
    """Return the true difference in risks by each visit, overall or at one age."""
    risks = []
    for drug in (1, 0):
        rng = np.random.default_rng(0)
        ages = np.linspace(-1, 1, 400_000) if age is None else age
        frailty = rng.normal(size=400_000)
        survival = 1.0
        risks.append([])
        for _ in range(visits):
            survival = survival * (1 - hazard(log_odds, ages, frailty, drug))
            risks[-1].append(1 - survival.mean())
            frailty = next_frailty(rng, frailty, drug)
    return np.subtract(*risks)


def trial(seed: int, traits: Traits, textbook_only: bool) -> dict[str, float]:
    visits = traits["visits"]
    log_odds = LOG_ODDS[traits["deaths"]]
    data = cohort(np.random.default_rng(seed), traits["people"], visits, log_odds)
    fits = fw.fit(data, ESTIMAND, by="age", n_jobs=1)
    last = fits[visits - 1]
    average = last.average()
    truth = true_differences(log_odds, visits)
    true_curve = np.array([true_differences(log_odds, visits, age)[-1] for age in AGES])
    distances = {
        "average": distance(truth[-1], average.estimate, average.lower, average.upper),
        "times": farthest(fits.averages(), truth),
        "band": farthest(last.table(AGES), true_curve),
    }
    crude = last.diagnostics["crude"]
    moved_truth = truth[-1] + average.estimate - (crude["treated"] - crude["control"])
    scores = {name: far <= 1 for name, far in distances.items()}
    scores["crude"] = average.lower <= moved_truth <= average.upper
    is_unanswered = not np.isfinite(average.std_error)
    return scores | {"gross": is_unanswered or max(distances.values()) > 2}


def arena() -> Arena:
    return Arena(__doc__, TRAITS, trial, OVERALL, EACH_TRAIT, 240)


if __name__ == "__main__":
    import person_time  # so that the workers find its functions by name

    person_time.arena().main()
