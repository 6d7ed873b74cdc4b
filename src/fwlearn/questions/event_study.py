"""The effect by time since the start, and the test of the periods before it."""

import numpy as np
import pandas as pd
from scipy import special

from fwlearn.core.arrays import Array, symmetric_root
from fwlearn.core.bounds import Bounds
from fwlearn.errors import DataError
from fwlearn.inference.bands import directions_of, family_p_value, largest_ratios
from fwlearn.inference.estimates import Estimates
from fwlearn.inference.shape_tests import TestResult
from fwlearn.store.records import EventStudy, Result


class Covariance(np.ndarray):
    """pandas compares the attrs of frames that it joins, and needs one answer."""

    def __bool__(self) -> bool:
        return bool(np.asarray(self).all())


def _directions(study: EventStudy, among: Array) -> list[Array]:
    return [directions_of(symmetric_root(study.covariance[np.ix_(among, among)]))]


def event_table(result: Result, level: float) -> pd.DataFrame:
    if (study := result.events) is None:
        raise DataError("Only a fit of DifferenceInDifferences has an event study.")
    known = study.informed
    estimate, error, df = np.transpose([[s.estimate, s.std_error, s.df] for s in study.effects])
    given = estimate, error, df, np.empty((len(df), 0, 3)), Bounds()
    table = Estimates(*given, lambda: _directions(study, known), result.study.seed).table(level)
    whole = np.all(study.times % 1 == 0)
    table.insert(0, "event_time", study.times.astype(int if whole else float))
    matrix = np.where(np.outer(known, known), study.covariance, np.nan)
    matrix[~known, ~known] = np.inf
    table.attrs["covariance"] = matrix.view(Covariance)
    return table


def parallel_test(study: EventStudy, seed: int) -> dict[str, TestResult]:
    """The largest t-ratio before the base period, as in a band. Unlike a Wald test it needs no
    inverse, so it holds with more periods than clusters."""
    among = study.informed & study.placebo
    if not among.any():
        return {}
    effects = [study.effects[k] for k in np.flatnonzero(among)]
    p_value, statistic = min((own.at(0.95).p_value, own.t) for own in effects)
    beyond = largest_ratios(_directions(study, among), seed) >= -special.ndtri(p_value / 2)
    p_value = family_p_value(beyond, np.full(len(effects), p_value))
    return {"parallel": TestResult("parallel", statistic, p_value)}
