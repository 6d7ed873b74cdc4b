"""Find how strong hidden confounding must be to overturn the average.

The average is overturned when its bounds under confounding reach zero. A robustness value is the
least strength that does so. A benchmark is an observed covariate, or a group of them, with
whose strength a hidden confounder's is compared.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from fwlearn.core.columns import as_names
from fwlearn.core.threads import single_threaded
from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.inference.bound_margins import interpolated_margin
from fwlearn.inference.estimates import Scalar, check_level
from fwlearn.questions.bounds.bounder import Bounder, why_no_bounds
from fwlearn.questions.bounds.sensitivity import Sensitivity
from fwlearn.questions.bounds.strength import ConfounderStrength, equal_share_for
from fwlearn.questions.tuning import TUNING
from fwlearn.store.records import Benchmark, Fragility, Result
from fwlearn.tables.spelling import quote_some

# A fit's report states the confounding that would overturn an interval at this confidence level.
REPORT_LEVEL = 0.95
# A bias below this share of the average is only rounding.
NEGLIGIBLE_BIAS = 1e-12
# A root's bracket is widened by this share, so that rounding cannot put the root outside it.
BRACKET_TOLERANCE = 1e-9
# The logarithm of the odds that overturn an answer is found to within this.
LOG_ODDS_TOLERANCE = 1e-5


@dataclass(frozen=True, repr=False)
class Robustness:
    """This holds the strength of hidden confounding at which the average reaches no effect.

    The values come in pairs. The first, such as `r2`, is the strength at which the estimate could
    be moved to no effect. The second, such as `r2_interval`, is the strength at which its
    confidence interval could include no effect.

    r2, r2_interval: The share of the residual variance that the confounder must explain, in the
        outcome and in the treatment alike.
    odds, odds_interval: The factor by which the confounder must change the odds of treatment. It is
        None for a censored outcome, and infinite if no factor up to 1,000 is enough.
    e_value, e_value_interval: The E-value of the risk ratio, for a binary outcome or a survival
        probability. Otherwise it is None.
    benchmark: A table with a row for each observed covariate that serves as a yardstick. It gives
        the shares of variance that the covariate explains, and the bounds on the average if a
        hidden confounder were equally strong.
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
    """Find the least hidden confounding that would overturn the average, for `Fit.robustness`.

    level: the confidence level of the intervals.
    benchmark: the user's choice of covariates to serve as a yardstick for that confounding. If it
        names none, the strongest covariate is used.
    """
    from fwlearn.present.confounding import robustness_text

    check_level(level)
    covariates = result.study.covariates
    with single_threaded():
        groups = _benchmark_groups(benchmark, covariates, bounder)
        strength_by_name = _measured_benchmarks(groups, covariates, bounder)
        table = _benchmark_table(result, bounder, strength_by_name, level)
        # The confounding needed is measured in three ways: as a factor on the odds of treatment, as
        # a share of variance (r2), and as an E-value. Each `_interval` is the confounding needed
        # to overturn the confidence limit, and not the estimate.
        odds, odds_interval = _overturning_odds(result, bounder, level)
        r2, r2_interval = _overturning_shares(result, bounder, level)
        e_value, e_value_interval = _e_values(result, bounder, level)
    answer = Robustness(
        r2=r2,
        r2_interval=r2_interval,
        odds=odds,
        odds_interval=odds_interval,
        e_value=e_value,
        e_value_interval=e_value_interval,
        benchmark=table,
    )
    # The text needs the answer's fields, but with the benchmarks as records and not as a table.
    values = vars(answer) | {"benchmark": strength_by_name}
    # With no treatment, what is confounded is whether the outcome was observed.
    confounds_response = bounder.confounding.arm is None
    user_named_benchmarks = bool(groups)
    text = robustness_text(result, values, level, confounds_response, user_named_benchmarks)
    return replace(answer, _text=text)


def fragility_of(result: Result, scored: Scored) -> Fragility | None:
    """Find the share of variance that a hidden confounder must explain to overturn the average.

    This is for a fit's report, which compares it with the strongest observed covariate.

    The result is None if the fit has no bounds under hidden confounding, if its probabilities are
    known by design, or if its estimand has no value that means "no effect".
    """
    if why_no_bounds(scored) or scored.probability_is_known or result.wording.null_value is None:
        return None
    bounder = Bounder.of(result, scored)
    with single_threaded():
        # At the share `r2` the estimate could be zero. At the smaller share `r2_interval`, the
        # confidence interval could include zero.
        r2, r2_interval = _overturning_shares(result, bounder, REPORT_LEVEL)
        strongest = bounder.strongest(result.study.covariates)
        return Fragility(r2=r2, r2_interval=r2_interval, strongest=strongest)


def _benchmark_groups(
    benchmark: Any, covariates: Sequence[str], bounder: Bounder
) -> dict[str, list[str]]:
    """Return the covariates in each benchmark that the user asked for, by the benchmark's name.

    A benchmark is a set of observed covariates that serves as a yardstick for a hidden confounder.

    If `benchmark` is a dict, it lists each set. Otherwise it names covariates, and each covariate
    gives one set: that covariate, and any others that are nearly collinear with it.

    If there are several benchmarks, their union is added as the last.
    """
    if isinstance(benchmark, Mapping):
        groups = {
            str(name): list(as_names(columns, "benchmark")) for name, columns in benchmark.items()
        }
    else:
        groups = {name: [name] for name in as_names(benchmark, "benchmark")}
    for name, columns in groups.items():
        if not columns:
            raise _unknown_benchmark(name, covariates)
        for column in columns:
            if column not in covariates:
                raise _unknown_benchmark(column, covariates)
    if groups and not isinstance(benchmark, Mapping):
        redundant = bounder.redundant_groups(covariates)
        groups = {name: next(group for group in redundant if name in group) for name in groups}
    if len(groups) > 1:
        all_columns = list(dict.fromkeys(chain(*groups.values())))
        groups[" + ".join(groups)] = all_columns
    return groups


def _unknown_benchmark(name: str, covariates: Sequence[str]) -> DataError:
    """Make the error for a benchmark that does not name any of the fit's covariates."""
    return DataError(
        f"The benchmark {name!r} is not one of the covariates: {quote_some(covariates)}."
    )


def _measured_benchmarks(
    groups: Mapping[str, list[str]], covariates: Sequence[str], bounder: Bounder
) -> dict[str, Benchmark]:
    """Measure how strongly observed covariates confound, as yardsticks for a hidden confounder.

    `groups` maps each benchmark's name to its covariates. If it is empty, the only benchmark is the
    strongest of the `covariates`.
    """
    if groups:
        benchmarks = bounder.benchmarks(list(groups.values()), covariates)
        return dict(zip(groups, benchmarks, strict=True))
    strongest = bounder.strongest(covariates)
    return {" + ".join(strongest.columns): strongest} if strongest else {}


def _benchmark_table(
    result: Result, bounder: Bounder, benchmarks: Mapping[str, Benchmark], level: float
) -> pd.DataFrame:
    """Tabulate each benchmark's strength, and the average's bounds for a confounder that strong.

    A benchmark is a set of observed covariates. Its strength is two shares of variance that it
    explains, one of the outcome and one of the treatment.

    `least` and `most` are the estimated bounds. `lower` and `upper` are their confidence limits.
    """
    rows = {}
    for name, benchmark in benchmarks.items():
        shares = (benchmark.outcome, benchmark.treatment)
        bounds = Sensitivity(result, bounder, ConfounderStrength(r2=shares)).average(level)
        rows[name] = [*shares, bounds.least, bounds.most, bounds.lower, bounds.upper]
    columns = ["r2_outcome", "r2_treatment", "least", "most", "lower", "upper"]
    table = pd.DataFrame(rows.values(), index=list(rows), columns=columns, dtype=float)
    return table.rename_axis("covariate")


def _direction_toward_zero(result: Result) -> int:
    """Say which bound on the average moves toward zero as confounding grows.

    The result is -1 for the lower bound, if the estimate is positive, and otherwise 1 for the
    upper.
    """
    return -1 if result.average.estimate > 0 else 1


def _overturning_shares(result: Result, bounder: Bounder, level: float) -> tuple[float, float]:
    """Find the share of variance that a confounder must explain to overturn the average.

    Return two shares: the one at which the bound on the average reaches zero, and the one at which
    that bound's confidence limit does, at the confidence `level`. The confounder explains the same
    share of the outcome's variance and of the treatment's.
    """
    # The search is over a "bias factor", which rises with the share. The bias is proportional to
    # that factor.
    average = result.average
    direction = _direction_toward_zero(result)
    distance_to_zero = abs(average.estimate)

    def bound_at(bias_factor: float) -> Scalar:
        share = equal_share_for(bias_factor)
        return bounder.average(ConfounderStrength(r2=(share, share)), direction)

    bound_at_one = bound_at(1.0)
    bias_at_one = abs(bound_at_one.estimate - average.estimate)
    if not distance_to_zero:
        return 0.0, 0.0
    rounding_error = NEGLIGIBLE_BIAS * distance_to_zero
    can_move_estimate = 0 < rounding_error < bias_at_one  # This is False if the bias is NaN.
    if not can_move_estimate:
        return 1.0, 1.0  # No share below 1 overturns the average.
    factor_for_estimate = distance_to_zero / bias_at_one
    # An interval that already includes zero needs no confounding to do so.
    if average.margin(level, direction) >= distance_to_zero:
        return equal_share_for(factor_for_estimate), 0.0

    # The bound's variance is quadratic in the factor, so three factors determine it at any other.
    # `margin_at(factor)` is the distance from the bound to its confidence limit.
    bounds = {0.0: average, 1.0: bound_at_one, 0.5: bound_at(0.5)}
    margin_at = interpolated_margin(bounds, level, direction)

    def limit_distance(bias_factor: float) -> float:
        return distance_to_zero - bias_factor * bias_at_one - margin_at(bias_factor)

    factor_for_interval = brentq(limit_distance, 0, factor_for_estimate * (1 + BRACKET_TOLERANCE))
    return equal_share_for(factor_for_estimate), equal_share_for(factor_for_interval)


def _overturning_odds(
    result: Result, bounder: Bounder, level: float
) -> tuple[float | None, float | None]:
    """Find by what factor a confounder must change the odds of treatment to overturn the average.

    Return two factors: the one at which the bound on the average reaches zero, and the one at which
    that bound's confidence limit does. Both are None for an estimand whose confounding cannot be
    stated as a factor on the odds.
    """
    if bounder.confounding.why_no_odds_bounds:
        return None, None
    # This is -1 (the lower bound) for a positive estimate, and otherwise 1 (the upper bound).
    direction = _direction_toward_zero(result)

    @cache
    def bound_at(log_odds: float) -> Scalar:
        if not log_odds:
            return result.average
        return bounder.average(ConfounderStrength(odds=np.exp(log_odds)), direction)

    def bound_distance(log_odds: float) -> float:
        """Give the bound's distance from zero, which turns negative once it has crossed zero."""
        return -direction * bound_at(log_odds).estimate

    def limit_distance(log_odds: float) -> float:
        """Give the distance from zero of the bound's confidence limit, with the same sign rule."""
        return bound_distance(log_odds) - bound_at(log_odds).margin(level, direction)

    return _odds_at_zero(bound_distance), _odds_at_zero(limit_distance)


def _odds_at_zero(distance: Callable[[float], float]) -> float:
    """Find the factor on the odds of treatment at which `distance` falls to zero.

    The result is 1 if no confounding is needed, and infinite if `TUNING.most_odds` is not enough.

    distance: a function of the factor's logarithm. It says how far a bound on the average still is
        from zero, or how far the bound's confidence limit is.
    """
    if not distance(0.0) > 0:
        return 1.0
    # To bracket the root, try 0 and then ..., largest / 4, largest / 2, largest.
    largest = np.log(TUNING.most_odds)
    divisors = 2.0 ** np.arange(TUNING.odds_brackets)[::-1]
    trial_log_odds = [0.0, *(largest / divisors)]
    for low, high in pairwise(trial_log_odds):
        if distance(high) <= 0:
            return float(np.exp(brentq(distance, low, high, xtol=LOG_ODDS_TOLERANCE)))
    return np.inf


def _e_values(result: Result, bounder: Bounder, level: float) -> tuple[float | None, float | None]:
    """Return the E-values of the marginal risk ratio and of its confidence limit nearer to 1.

    An E-value (VanderWeele and Ding) is the least risk ratio that a hidden confounder must have
    with both treatment and outcome to explain the result away. Both values are None unless the
    arms' means are probabilities.
    """
    means_are_survival_chances = result.wording.of_no_event
    if means_are_survival_chances:
        # The E-value needs the ratio of the risks, which are 1 minus those chances.
        log_ratio = bounder.complement_ratio()
    else:
        log_ratio = result.marginal_estimates.get("ratio")  # A ratio is stored as its logarithm.
    means_are_probabilities = result.wording.percent
    if log_ratio is None or not means_are_probabilities:
        return None, None
    # Choose the side of the interval that is nearer to a ratio of 1: -1 for below, 1 for above.
    toward_null = -1 if log_ratio.estimate > 0 else 1
    margin = log_ratio.margin(level, toward_null)
    # A ratio below 1 has the E-value of its inverse.
    abs_log_ratio = abs(log_ratio.estimate)
    ratios = np.exp([abs_log_ratio, max(abs_log_ratio - margin, 0)])
    of_estimate, of_limit = ratios + np.sqrt(ratios * (ratios - 1))
    return float(of_estimate), float(of_limit)
