"""Tabulate a panel's effect by the time since treatment began, and test the periods before it."""

import numpy as np
import pandas as pd

from fwlearn.errors import DataError
from fwlearn.inference.shape_tests import TestResult
from fwlearn.inference.simultaneous import max_t_test, reported_covariance, with_joint_band
from fwlearn.store.records import EventStudy, PooledEffects, Result


class Covariance(np.ndarray):
    """This is a covariance matrix that can be kept safely in a pandas frame's `attrs`.

    When pandas joins frames, it compares their `attrs` with `==` and expects a single True or
    False. Comparing plain arrays gives an array, whose truth value raises an error. An array of
    this class counts as true if all its entries are true.
    """

    def __bool__(self) -> bool:
        """Say whether all the entries are true, so that `a == b` can be used as a condition."""
        return bool(np.asarray(self).all())


def event_table(result: Result, level: float, along: str = "event_time") -> pd.DataFrame:
    """Tabulate a panel's effects, with their covariance matrix in the table's `attrs`.

    `along` says what each row is: a time since the treatment started ("event_time"), a "cohort",
    or a calendar period ("time").
    """
    pooled = _effects_along(result, along)
    band_draws = result.curve.constants.band_draws
    estimates = with_joint_band(pooled.effects, pooled.covariance, result.study.seed, band_draws)
    table = estimates.table(level)
    table.insert(0, along, pooled.labels)
    # An effect that the data do not inform is given an infinite variance, and NaN covariances.
    covariance = reported_covariance(pooled.effects, pooled.covariance)
    # A plain array in `attrs` would make pandas raise an error when tables are joined.
    table.attrs["covariance"] = covariance.view(Covariance)
    return table


def _effects_along(result: Result, along: str) -> PooledEffects:
    """Return a panel's effects by event time, cohort or time, or refuse a fit that lacks them."""
    study = result.event_study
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

    The result is empty if no such period has a finite estimate and standard error.
    """
    is_finite = study.informed
    is_before_base_period = study.placebo
    tested = is_finite & is_before_base_period
    if not tested.any():
        return {}
    statistic, p_value = max_t_test(study.effects, study.covariance, tested, seed)
    return {"parallel": TestResult("parallel", statistic, p_value)}
