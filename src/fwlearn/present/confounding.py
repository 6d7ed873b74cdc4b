"""Say in plain words what hidden confounding could do to a fit's answer.

The robustness value is the share of the remaining variance that a hidden confounder must explain,
in both the outcome and the inverse-probability weights, to move the average to no effect. A
benchmark is an observed covariate whose strength is measured in the same way, for comparison.

Throughout, `confounds_response` is True if the confounding is of non-response (missing outcomes),
and False if it is of the treatment.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.notices import Code
from fwlearn.core.text import format_value, listed, number
from fwlearn.present.formats import Heading, rendered
from fwlearn.present.text import NO_INFORMATION, SUMMARY_LEVEL, percent, value_header
from fwlearn.present.text_table import TextTable
from fwlearn.present.tuning import TUNING
from fwlearn.present.view import BoundsView
from fwlearn.store.records import Benchmark, Fragility, Result

POOR_OVERLAP_CAVEAT = (
    "Overlap is poor, so the largest weights are not known, and hidden confounding that explains a "
    "share of variance could matter far more than is shown. Restrict the study to rows that "
    "overlap or, unless the outcome is censored, bound the odds instead."
)


def has_poor_overlap(result: Result) -> bool:
    """Say whether the fit warned of poor overlap."""
    return any(notice.has_code(Code.POOR_OVERLAP) for notice in result.notices)


def sensitivity_text(view: BoundsView) -> str:
    """Describe the bounds on the average and on the curve, at one strength of confounding."""
    result = view.result
    scale = result.wording.display_factor  # This is 100 for percentage points, and otherwise 1.
    std_error = scale * result.average.std_error  # This only sets the rounding.
    # `least` and `most` are the bounds, and `lower` and `upper` the confidence limits around them.
    average = view.average
    bounds = _range_text(scale * average.least, scale * average.most, precision=std_error)
    if result.wording.in_percentage_points:
        bounds += " percentage points"
    interval = _range_text(scale * average.lower, scale * average.upper, precision=std_error)
    estimate = number(scale * result.average.estimate, precision=std_error)
    question = Heading(f"How far could hidden confounding move the {result.wording.quantity}?")
    without_confounder = f"With none it is {estimate}."
    lines = [
        f"Suppose that a hidden confounder {_strength_words(view)}.",
        f"The average is then from {bounds} (95% interval {interval}). {without_confounder}",
    ]
    return rendered([question, lines, _bounds_table(view)], "text")


def _strength_words(view: BoundsView) -> str:
    """Complete the sentence "Suppose that a hidden confounder ..." with the assumed strength.

    An example is "changes the odds of treatment by a factor of at most 2".
    """
    if view.r2 is None:
        event = _confounded_event(view.confounds_response)
        return f"changes the odds of {event} by a factor of at most {view.odds:g}"
    return (
        f"explains at most {100 * view.r2[0]:.3g}% of the variance left in the outcome, and "
        f"{100 * view.r2[1]:.3g}% of that in {_confounded_weights(view.confounds_response)}"
    )


def _bounds_table(view: BoundsView) -> TextTable | None:
    """Tabulate the bounds at each point of the curve, if the fit has a curve."""
    titles = [view.result.title(axis.name) for axis in view.result.axes]
    if not titles or view.table.empty:
        return None
    wording = view.result.wording
    scale = wording.display_factor  # This is 100 for percentage points, and otherwise 1.
    rows = []
    for values in view.table.itertuples(index=False):
        # The `by` columns come first, and then the estimate and its limits.
        by_values = values[: len(titles)]
        numbers = scale * np.array(values[len(titles) :])
        rows.append([*map(format_value, by_values), *_bounds_texts(numbers)])
    heading = value_header(wording) if wording.in_percentage_points else "estimate"
    return TextTable([*titles, heading, "bounds", "95% interval", "95% band"], rows)


def _bounds_texts(numbers: Array) -> list[str]:
    """Write four texts for one point of the curve: its estimate, bounds, interval and band.

    numbers (8,): the estimate, its standard error, the two bounds under confounding, the two ends
        of the interval around the bounds, and the two ends of the band around the bounds.

    The standard error only sets the rounding.
    """
    estimate, std_error, least, most, lower, upper, band_lower, band_upper = numbers
    if np.isinf(std_error):
        return [NO_INFORMATION, "", "", ""]
    return [
        number(estimate, precision=std_error),
        _range_text(least, most, precision=std_error),
        _range_text(lower, upper, precision=std_error),
        _range_text(band_lower, band_upper, precision=std_error),
    ]


def fragility_lines(result: Result, fragility: Fragility) -> list[str]:
    """Write the report's sentences on how easily hidden confounding could overturn the average.

    The first states the robustness value. The second compares it with the strength of the strongest
    observed covariate, if one was found.
    """
    lines = [
        _robustness_value_sentence(
            result,
            fragility.r2,
            fragility.r2_interval,
            level=SUMMARY_LEVEL,
            confounds_response=False,
        )
    ]
    if fragility.strongest:
        lines.append(
            _strongest_sentence(result, fragility.strongest, fragility.r2, confounds_response=False)
        )
    return lines


def robustness_text(
    result: Result, values: Mapping[str, Any], level: float, confounds_response: bool, named: bool
) -> str:
    """Write the printed form of `Fit.robustness`: how much confounding would overturn the average.

    values: the numbers to describe. "r2" is the robustness value, "odds" the factor on the odds
        that overturns the estimate, and "e_value" the E-value. Each has a twin, such as
        "r2_interval", for the confidence interval. "benchmark" maps names to `Benchmark`s.
    confounds_response: True if the confounding is of non-response (missing outcomes), and False if
        it is of the treatment.
    named: whether the user chose which covariates to use as benchmarks. If not, the only benchmark
        is the strongest covariate.
    """
    r2 = values["r2"]
    lines = [
        _robustness_value_sentence(result, r2, values["r2_interval"], level, confounds_response)
    ]
    if values["odds"] is not None:
        event = _confounded_event(confounds_response)
        factors = _factors_text(values["odds"], values["odds_interval"])
        lines.append(f"Or it would have to change the odds of {event} by a factor of {factors}.")
    if values["e_value"] is not None:
        factors = _factors_text(values["e_value"], values["e_value_interval"])
        lines.append(f"The E-value of the risk ratio is {factors}.")
    for name, benchmark in values["benchmark"].items():
        if named:
            lines.append(_benchmark_sentence(result, name, benchmark, r2, confounds_response))
        else:
            lines.append(_strongest_sentence(result, benchmark, r2, confounds_response))
    question = f"How much hidden confounding would overturn the {result.wording.quantity}?"
    return rendered([Heading(question), lines], "text")


def _robustness_value_sentence(
    result: Result, r2: float, r2_interval: float, level: float, confounds_response: bool
) -> str:
    """Say how much variance a hidden confounder must explain to move the average to no effect.

    r2: the share of variance that moves the estimate to no effect (the robustness value).
    r2_interval: the share at which the confidence interval first reaches the null value. It is 0 if
        the interval includes the null value already.
    confounds_response: True if the confounding is of non-response (missing outcomes), and False if
        it is of the treatment.
    """
    estimand_is_an_effect = result.wording.null_value is not None  # A mean has no null value.
    null = "no effect" if estimand_is_an_effect else "0"
    text = (
        f"To move the average to {null}, a hidden confounder would have to explain "
        f"{_share_text(r2)} of the variance left in both the outcome and "
        f"{_confounded_weights(confounds_response)} (the robustness value). "
        f"The {100 * level:g}% interval"
    )
    if r2_interval:
        text += f" would reach it at {_share_text(r2_interval)}."
    else:
        text += " includes that already."
    if has_poor_overlap(result):
        text += f" {POOR_OVERLAP_CAVEAT}"
    return text


def _strongest_sentence(
    result: Result, benchmark: Benchmark, r2: float, confounds_response: bool
) -> str:
    """Write a sentence that compares the strongest covariate with the robustness value `r2`.

    The robustness value is the share of variance that a hidden confounder must explain to move the
    average to no effect. `confounds_response` is True if the confounding is of non-response
    (missing outcomes), and False if it is of the treatment.
    """
    return (
        f"In an additive model the strongest covariate is "
        f"{_columns_text(result, benchmark.columns)}, and a hidden one as strong "
        f"{_benchmark_verdict(benchmark, r2, confounds_response)}"
    )


def _benchmark_sentence(
    result: Result, name: str, benchmark: Benchmark, r2: float, confounds_response: bool
) -> str:
    """Write a sentence comparing a named covariate's strength with the robustness value `r2`.

    The robustness value is the share of variance that a hidden confounder must explain to move the
    average to no effect. `confounds_response` is True if the confounding is of non-response
    (missing outcomes), and False if it is of the treatment.
    """
    columns = [name]
    # `name` is either one column, or the user's name for a set of columns. One column is measured
    # together with any columns that nearly duplicate it, so the sentence names them too.
    names_one_column = name in benchmark.columns
    if names_one_column:
        columns += [column for column in benchmark.columns if column != name]
    verdict = _benchmark_verdict(benchmark, r2, confounds_response)
    return f"A hidden one as strong as {_columns_text(result, columns)} {verdict}"


def _benchmark_verdict(benchmark: Benchmark, r2: float, confounds_response: bool) -> str:
    """Say whether a confounder as strong as an observed covariate could explain the estimate away.

    An example is "would explain 3.0% for the outcome and 2.0% for the treatment weights. That is
    too weak to account for the whole estimate." The caller supplies the subject of "would explain".

    benchmark: the shares of variance that the confounder would explain in the outcome and in the
        weights.
    r2: the robustness value. A confounder that explains this share of each would move the estimate
        to no effect.
    """
    outcome_r2, weights_r2 = benchmark.outcome, benchmark.treatment
    # This is proportional to the squared bias. It equals r2**2 when both shares equal r2, which is
    # just enough to explain the estimate away.
    squared_strength = outcome_r2 * weights_r2 * (1 - r2) / (1 - weights_r2)
    if squared_strength >= r2**2:
        verdict = "could"
    elif squared_strength / TUNING.nearly_strong_enough**2 >= r2**2:
        verdict = "could nearly"
    else:
        verdict = "is too weak to"
    return (
        f"would explain {_share_text(benchmark.outcome)} for the outcome and "
        f"{_share_text(benchmark.treatment)} for {_confounded_weights(confounds_response)}. "
        f"That {verdict} account for the whole estimate."
    )


def _columns_text(result: Result, columns: Sequence[str]) -> str:
    """Name a group of columns by its first column, as in "age (with height and weight)"."""
    first, *others = map(result.title, columns)
    if not others:
        return first
    if len(others) > TUNING.max_named_companions:
        others = [*others[:2], f"{len(others) - 2} more"]
    return f"{first} (with {listed(others)})"


def _confounded_event(confounds_response: bool) -> str:
    """Name the event whose odds a hidden confounder changes, for a sentence.

    `confounds_response` is True if the confounding is of non-response (missing outcomes), and False
    if it is of the treatment.
    """
    return "responding" if confounds_response else "treatment"


def _confounded_weights(confounds_response: bool) -> str:
    """Return the phrase "the response weights" or "the treatment weights".

    `confounds_response` is True if the confounding is of non-response (missing outcomes), and False
    if it is of the treatment.
    """
    return "the response weights" if confounds_response else "the treatment weights"


def _share_text(share: float) -> str:
    """Write a share of variance as a percentage, with a second decimal if it is under 1%."""
    if share < 0.0001:
        return "under 0.01%"
    precision = max(share, 0.001) if share < 0.01 else 0.01
    return percent(share, precision)


def _range_text(low: float, high: float, precision: float) -> str:
    """Write a range as "low to high", or as "unbounded".

    The ends are rounded at the second significant digit of `precision`, such as a standard error.
    """
    if not np.isfinite(high - low):
        return "unbounded"
    return f"{number(low, precision)} to {number(high, precision)}"


def _factors_text(for_estimate: float, for_interval: float) -> str:
    """Write how strong a confounder must be to overturn an estimate, and to overturn its interval.

    Each strength is a factor: either an E-value, or the factor by which the confounder must change
    the odds of treatment.

    An example is "2.10 (1.35 for the interval)". The brackets are left out if `for_interval` is 1,
    which means that the interval includes the null value even without confounding.
    """
    text = _factor_text(for_estimate)
    if for_interval > 1:
        text += f" ({_factor_text(for_interval)} for the interval)"
    return text


def _factor_text(factor: float) -> str:
    """Write a confounder's strength, such as an E-value, with two decimals.

    Infinity stands for any factor above 1,000, and is written as "over 1,000".
    """
    return f"{factor:.2f}" if np.isfinite(factor) else "over 1,000"
