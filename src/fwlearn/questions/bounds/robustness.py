"""How strong hidden confounding must be to overturn the average."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from fwlearn.core.columns import as_names
from fwlearn.core.threads import single_threaded
from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.inference.estimates import Scalar, check_level
from fwlearn.questions.bounds.bounder import Bounder, why_no_bounds
from fwlearn.questions.bounds.sensitivity import MOST_ODDS, Sensitivity
from fwlearn.questions.bounds.strength import Strength, share_at
from fwlearn.store.records import Benchmark, Fragility, Result
from fwlearn.tables.spelling import quote_some


@dataclass(frozen=True, repr=False)
class Robustness:
    """The strength at which the bound on the average, and on its interval, reaches no effect.

    r2, r2_interval: The share of both the outcome's and the treatment's variance.
    odds, odds_interval: The factor on the odds of treatment; None for a censored outcome, and
        infinite if none up to 1,000 is enough.
    e_value, e_value_interval: Of the risk ratio, for a binary outcome or a survival; else None.
    benchmark: For each covariate compared: its shares, and the bounds if one like it were hidden.
    """

    r2: float
    r2_interval: float
    odds: float | None
    odds_interval: float | None
    e_value: float | None
    e_value_interval: float | None
    benchmark: pd.DataFrame
    _text: str = ""

    def __str__(self) -> str:
        return self._text

    __repr__ = __str__


def robustness_of(result: Result, bounder: Bounder, level: float, benchmark: Any) -> Robustness:
    from fwlearn.present.confounding import robustness_text

    check_level(level)
    covariates = result.study.covariates
    with single_threaded():
        if groups := _groups(benchmark, covariates, bounder):
            found = bounder.benchmarks(list(groups.values()), covariates)
            compared = dict(zip(groups, found, strict=True))
        else:
            strongest = bounder.strongest(covariates)
            compared = {" + ".join(strongest.columns): strongest} if strongest else {}
        table = _benchmark_table(result, bounder, compared, level)
        odds = (None, None) if bounder.confounding.no_odds else _odds(result, bounder, level)
        shares = _shares(result, bounder, level)
        e_value, e_interval = _e_values(result, bounder, level)
    answer = Robustness(shares[0], shares[1], odds[0], odds[1], e_value, e_interval, table)
    values, response = vars(answer) | {"benchmark": compared}, bounder.confounding.arm is None
    return replace(answer, _text=robustness_text(result, values, level, response, bool(groups)))


def _groups(benchmark: Any, covariates: Sequence[str], bounder: Bounder) -> dict[str, list[str]]:
    """Each benchmark's name and columns, and with several, all of them together."""
    if isinstance(benchmark, Mapping):
        groups = {str(name): list(as_names(own, "benchmark")) for name, own in benchmark.items()}
    else:
        groups = {name: [name] for name in as_names(benchmark, "benchmark")}
    for name, columns in groups.items():
        for column in set(columns) - set(covariates) if columns else [name]:
            raise DataError(
                f"The benchmark {column!r} is not one of the covariates: {quote_some(covariates)}."
            )
    if groups and not isinstance(benchmark, Mapping):
        repeating = bounder.repeating(covariates)
        groups = {name: next(own for own in repeating if name in own) for name in groups}
    if len(groups) > 1:
        groups[" + ".join(groups)] = list(dict.fromkeys(chain(*groups.values())))
    return groups


def fragility_of(result: Result, scored: Scored) -> Fragility | None:
    """Give the robustness values that the report of an observational effect shows."""
    if why_no_bounds(scored) or scored.by_design or result.wording.reference is None:
        return None
    bounder = Bounder.of(result, scored)
    with single_threaded():
        return Fragility(
            *_shares(result, bounder, 0.95), bounder.strongest(result.study.covariates)
        )


def _toward_zero(result: Result) -> int:
    return -1 if result.average.estimate > 0 else 1


def _shares(result: Result, bounder: Bounder, level: float) -> tuple[float, float]:
    """The bound is linear in the strength and its variance quadratic, so three points tell all."""
    average, side = result.average, _toward_zero(result)
    gap = abs(average.estimate)

    def bound(strength: float) -> Scalar:
        return bounder.average(Strength(r2=(share_at(strength),) * 2), side)

    unit = bound(1.0)
    reach = abs(unit.estimate - average.estimate)
    if not (reach > 1e-12 * gap > 0):
        return (1.0, 1.0) if gap else (0.0, 0.0)
    whole = gap / reach
    if average.margin(level, side) >= gap:
        return share_at(whole), 0.0
    squares = [scalar.margin(level, side) ** 2 for scalar in (average, unit, bound(0.5))]
    square = np.polynomial.Polynomial.fit([0, 1, 0.5], squares, 2)
    part = brentq(lambda s: gap - s * reach - max(square(s), 0) ** 0.5, 0, whole * (1 + 1e-9))
    return share_at(whole), share_at(part)


def _odds(result: Result, bounder: Bounder, level: float) -> tuple[float, float]:
    side = _toward_zero(result)

    @cache
    def bound(log_odds: float) -> Scalar:
        return (
            bounder.average(Strength(odds=np.exp(log_odds)), side) if log_odds else result.average
        )

    def reached(margins: int) -> float:
        def left(log_odds: float) -> float:
            return -side * bound(log_odds).estimate - (
                bound(log_odds).margin(level, side) if margins else 0
            )

        if not left(0.0) > 0:
            return 1.0
        steps = [0.0, *np.log(MOST_ODDS) / 2.0 ** np.arange(5, -1, -1)]
        for low, high in zip(steps, steps[1:], strict=False):
            if left(high) <= 0:
                return float(np.exp(brentq(left, low, high, xtol=1e-5)))
        return np.inf

    return reached(0), reached(1)


def _e_values(result: Result, bounder: Bounder, level: float) -> tuple[float | None, float | None]:
    """VanderWeele and Ding's, of the marginal risk ratio and of its limit nearer to 1."""
    ratio = (
        bounder.complement_ratio() if result.wording.of_no_event else result.marginal.get("ratio")
    )
    if ratio is None or not result.wording.percent:
        return None, None
    margin = ratio.margin(level, -1 if ratio.estimate > 0 else 1)
    ratios = np.exp([abs(ratio.estimate), max(abs(ratio.estimate) - margin, 0)])
    point, limit = ratios + np.sqrt(ratios * (ratios - 1))
    return float(point), float(limit)


def _benchmark_table(
    result: Result, bounder: Bounder, compared: Mapping[str, Benchmark], level: float
) -> pd.DataFrame:
    rows = {}
    for name, one in compared.items():
        ends = Sensitivity(result, bounder, Strength(r2=(one.outcome, one.treatment))).average(
            level
        )
        rows[name] = [one.outcome, one.treatment, *vars(ends).values()]
    columns = ["r2_outcome", "r2_treatment", "least", "most", "lower", "upper"]
    return pd.DataFrame(rows.values(), list(rows), columns, float).rename_axis("covariate")
