"""Random studies of a policy that states adopt, each with a known answer.

    python benchmarks/state_policies.py [--studies 300] [--only TRAIT=VALUE ...]

fifty states     a panel of 50 states over 12 years. A covariate drives the start and the trend.
one state        the same with one treated state, and no covariate.
cross-sections   3,000 other people over five years, in 40 states, with a curve in their own trait.

Each state's shocks persist from year to year. With `weights`, populations grow at their own rates.

average, events, band   share of studies whose 95% interval, and whose bands for the event study
                        and the curve, hold the truth.
gross                   share with a truth more than twice as far away as those allow.
"""

import numpy as np
import pandas as pd
from field import distance, farthest
from runner import Arena, Traits
from scipy.signal import lfilter
from scipy.special import expit

import fwlearn as fw

TRAITS = {
    "question": ("fifty states", "one state", "fifty states", "one state", "cross-sections"),
    "weights": (False, True),
    "controls": ("not_yet", "never"),
}
OVERALL = {"average": (0.92, 1), "events": (0.92, 1), "gross": (0, 0.01)}
EACH_TRAIT = {"average": (0.87, 1), "events": (0.87, 1), "gross": (0, 0.025)}
AT = np.array([-0.8, -0.4, 0.0, 0.4, 0.8])


def shocks(rng, states, years):
    return lfilter([1], [1, -0.6], rng.normal(size=(states, years)), axis=1)


def state_panel(rng, has_one_state):
    state, year = np.divmod(np.arange(50 * 12), 12)
    x = rng.normal(size=50)
    start = np.where(rng.random(50) < expit(x), rng.choice([4, 6, 8, 10], 50), np.inf)
    if has_one_state:
        start = np.r_[7, np.full(49, np.inf)]
        x = np.zeros(50)
    y = (year >= start[state]) + 0.3 * x[state] * year + shocks(rng, 50, 12).ravel()
    people = rng.lognormal(0, 0.5, 50)[state] * rng.uniform(1, 1.03, 50)[state] ** year
    columns = {"state": state, "year": year, "start": start[state], "x": x[state]}
    return pd.DataFrame({**columns, "people": people, "y": y})


def surveys(rng):
    n = 3000
    state = rng.integers(40, size=n)
    year = rng.integers(5, size=n)
    start = np.resize([np.inf, np.inf, 2, 3], 40)[state]
    v = rng.uniform(-1, 1, n)
    x = rng.normal(size=n) + 0.5 * np.isfinite(start)
    level = 0.5 * rng.normal(size=40)[state] + 0.15 * shocks(rng, 40, 5)[state, year]
    y = level + 0.3 * year * (1 + x) + (year >= start) * (1 + 0.5 * v) + rng.normal(size=n)
    columns = {"state": state, "year": year, "start": start, "x": x, "v": v}
    return pd.DataFrame({**columns, "people": rng.lognormal(0, 0.5, n), "y": y})


def trial(seed: int, traits: Traits, textbook_only: bool) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    has_one_state = traits["question"] == "one state"
    is_survey = traits["question"] == "cross-sections"
    estimand = fw.DifferenceInDifferences(
        outcome="y",
        unit=None if is_survey else "state",
        time="year",
        first_treated="start",
        covariates=[] if has_one_state else ["x"],
        controls=traits["controls"],
    )
    fit = fw.fit(
        surveys(rng) if is_survey else state_panel(rng, has_one_state),
        estimand,
        by="v" if is_survey else None,
        cluster="state" if is_survey else None,
        weights="people" if traits["weights"] else None,
        n_jobs=1,
    )
    average = fit.average()
    events = fit.event_study()
    distances = {
        "average": distance(1, average.estimate, average.lower, average.upper),
        "events": farthest(events, 1 * (events["event_time"].to_numpy() >= 0)),
    }
    if is_survey:
        distances["band"] = farthest(fit.table(AT), 1 + 0.5 * AT)
    scores = {name: far <= 1 for name, far in distances.items()}
    is_unanswered = not np.isfinite(average.std_error)
    return scores | {"gross": is_unanswered or max(distances.values()) > 2}


def arena() -> Arena:
    return Arena(__doc__, TRAITS, trial, OVERALL, EACH_TRAIT, 300)


if __name__ == "__main__":
    import state_policies  # so that the workers find its functions by name

    state_policies.arena().main()
