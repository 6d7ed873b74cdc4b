"""Tabulate a panel's effect by the time since treatment began, and test the periods before it."""

import numpy as np
import pandas as pd
from scipy import special

from fwlearn.core.arrays import Array, symmetric_root
from fwlearn.core.bounds import Bounds
from fwlearn.errors import DataError
from fwlearn.inference.bands import directions_of, family_p_value, largest_ratios
from fwlearn.inference.estimates import Estimates
from fwlearn.inference.shape_tests import TestResult
from fwlearn.store.records import EventStudy, PooledEffects, Result


class Covariance(np.ndarray):
    """This is a covariance matrix that can be kept safely in a pandas frame's `attrs`.

    When pandas joins frames, it compares their `attrs` with `==` and expects a single True or
    False. Comparing plain arrays gives an array, whose truth value raises an error. An array of
    this class counts as true if all its entries are true.
    """

    def __bool__(self) -> bool:
        return bool(np.asarray(self).all())


def event_table(result: Result, level: float, along: str = "event_time") -> pd.DataFrame:
    """Tabulate the effect at each event time, cohort or time, with the covariance in `attrs`."""
    study = _effects_along(result, along)
    informed = np.isfinite([effect.estimate + effect.std_error for effect in study.effects])
    figures = [[effect.estimate, effect.std_error, effect.df] for effect in study.effects]
    estimate, std_error, df = np.transpose(figures)
    estimates = Estimates(
        estimate=estimate,
        std_error=std_error,
        df=df,
        components=np.empty((len(df), 0, 3)),
        bounds=Bounds(),
        directions=lambda: _directions(study, informed),
        seed=result.study.seed,
        band_draws=result.curve.constants.band_draws,
    )
    table = estimates.table(level)
    table.insert(0, along, study.labels)

    # An effect with no information has an infinite variance, and unknown covariances.
    covariance = np.where(np.outer(informed, informed), study.covariance, np.nan)
    covariance[~informed, ~informed] = np.inf
    table.attrs["covariance"] = covariance.view(Covariance)
    return table


def _effects_along(result: Result, along: str) -> PooledEffects:
    """Return a panel's effects by event time, cohort or time, or refuse a fit that lacks them."""
    study = result.events
    if study is None:
        raise DataError("Only a fit of DifferenceInDifferences has an event study.")
    if along not in ("event_time", "cohort", "time"):
        raise DataError(f"along must be 'event_time', 'cohort' or 'time', not {along!r}.")
    if along == "event_time":
        times = study.times.astype(int) if np.all(study.times % 1 == 0) else study.times
        return PooledEffects(tuple(times), study.effects, study.covariance)
    if along not in study.along:
        raise DataError(f"This fit was saved without its effects by {along}. Fit it again.")
    return study.along[along]


def parallel_test(study: EventStudy, seed: int) -> dict[str, TestResult]:
    """Test parallel trends, which imply that all effects before the base period are zero.

    The statistic is the most significant of those effects' t-ratios, and its null distribution is
    simulated as for a joint confidence band. Unlike a Wald test, this does not invert the
    covariance matrix, so it works with more periods than clusters. The result is empty if no such
    period has a finite estimate and standard error.
    """
    tested = study.informed & study.placebo
    if not tested.any():
        return {}
    effects = [study.effects[k] for k in np.flatnonzero(tested)]
    least_p_value, statistic = min((effect.at(0.95).p_value, effect.t) for effect in effects)
    # The simulated ratios are normal, so the p-value is turned into a normal quantile.
    observed = -special.ndtri(least_p_value / 2)
    simulated = largest_ratios(_directions(study, tested), seed)
    p_value = family_p_value(simulated >= observed, np.full(len(effects), least_p_value))
    return {"parallel": TestResult("parallel", statistic, p_value)}


def _directions(study: EventStudy | PooledEffects, chosen: Array) -> list[Array]:
    """Factor the correlation matrix of the `chosen` effects, to simulate their t-ratios.

    The result lists one matrix, which turns independent standard normals into those ratios.
    """
    covariance = study.covariance[np.ix_(chosen, chosen)]
    return [directions_of(symmetric_root(covariance))]
