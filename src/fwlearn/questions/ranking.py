"""How well a learned basis ranks held-out effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from fwlearn.core.bounds import Bounds
from fwlearn.errors import DataError
from fwlearn.inference.estimates import Estimate
from fwlearn.store.records import Ranking, Result


def ranking_of(result: Result) -> Ranking:
    if result.learned is None:
        raise DataError(
            "This is for fits with a learned basis, which take four or more `by` columns. "
            "For this fit, see table() and test('constant')."
        )
    return result.learned.ranking


def calibration(result: Result, level: float) -> Estimate:
    slope = ranking_of(result).calibration
    return replace(slope.at(level), p_value=float(special.stdtr(slope.df, -slope.t)))


def targeting(result: Result, level: float, minimize: bool) -> pd.DataFrame:
    ranking = ranking_of(result)
    shares, gains, area = ranking.shares, ranking.targeting, ranking.area
    if minimize:
        # What the top share has above the average, the rest have below it.
        rest = np.r_[1 - shares[-2::-1], 1]
        turn = np.zeros((len(rest), len(rest)))
        turn[:-1, :-1] = np.diag(shares[-2::-1] / rest[:-1])[:, ::-1]
        shares, gains = rest, gains.mapped(turn)
        # Fits that were saved without the exact area sum the curve at its points.
        area = ranking.area_from_lowest or gains.mapped(np.diff(shares, prepend=0)[None]).scalar()
    table = gains.within(Bounds(), result.study.seed).table(level)
    table.insert(0, "share", shares)
    table.attrs["area"] = area.at(level)
    return table
