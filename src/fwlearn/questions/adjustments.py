"""List the safeguards that acted on a fit, with what each one did.

A safeguard is any departure from the textbook estimator, such as capping a weight. The engine
records the safeguards that act during fitting. Others act only when intervals are computed, so
their effect is measured here, on the average and on the fit's default table.

A margin is the distance from an estimate to one of its confidence limits. A learned basis is made
of models' predictions from many `by` columns.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from fwlearn.core.arrays import Array
from fwlearn.core.safeguards import Adjustment, Safeguard
from fwlearn.core.text import listed
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.inference.estimates import Estimates
from fwlearn.questions.curve.tables import sorted_effects, table_at
from fwlearn.store.records import Result

# Effects are measured on the usual 95% interval, which has this probability beyond each limit.
TAIL = 0.025
# An unadjusted error below this share of the adjusted one is zero but for rounding.
NEGLIGIBLE_SHARE = 1e-9


def adjustments_of(result: Result) -> list[Adjustment]:
    """List the safeguards that acted: first those during fitting, and then those on intervals."""
    reported = _reported_estimates(result)
    # The fit records some safeguards as it runs. What the others did is worked out here.
    descriptions: list[tuple[str, str]] = [*_effects_of_learned_basis(result)]
    if "the curve" in reported:
        descriptions.extend(_effects_on_curve(result, reported["the curve"]))
    descriptions.extend(_effects_on_intervals(result, reported))
    measured = [
        Adjustment(name=str(name), rows=result.study.rows, effect=description)
        for name, description in descriptions
    ]
    return [*(result.adjustments or ()), *measured]


def _reported_estimates(result: Result) -> dict[str, Estimates]:
    """Collect the estimates that a summary shows, keyed by phrases such as "the average".

    A single estimate, such as the average, is converted to an `Estimates` of length one.
    """
    reported = {"the average": result.average.as_estimates()}
    if result.has_arm_means:
        for arm in ("treated", "control"):
            reported[f"the {arm} arm"] = result.marginal_estimates[arm].as_estimates()
    if result.learned_basis:
        reported["the sorted effects"] = sorted_effects(result).estimates
    elif result.axes:
        reported["the curve"] = table_at(result, result.support.grid).estimates
    return reported


def _effects_of_learned_basis(result: Result) -> Iterator[tuple[Safeguard, str]]:
    """Yield each safeguard that acted on a learned basis, with a description of what it did.

    Two safeguards can act. One gives less weight to the rows for which an arm is rare. The other
    allows for the error in the effect models, which were learned from the same data.
    """
    basis = result.learned_basis
    if not basis:
        return
    compares_two_arms = result.has_arm_means
    if basis.overlap_weighted and compares_two_arms:
        yield Safeguard.PRECISION_WEIGHTS, "Scores were weighted by the overlap of the arms."
    safeguards_are_on = result.study.safeguards
    if safeguards_are_on:
        # The curve has a slope on each effect model. Any shrinkage of those slopes is stored as the
        # amounts that were added to them.
        slopes_were_shrunk = result.curve.added_slopes is not None
        description = _learned_models_text(
            was_shrunk=slopes_were_shrunk,
            has_fold_variance=basis.mean_jackknife_variance is not None,
        )
        yield Safeguard.LEARNED_MODELS, description


def _learned_models_text(was_shrunk: bool, has_fold_variance: bool) -> str:
    """Describe for the user how a fit allowed for the error in the models of its learned basis.

    was_shrunk: whether the curve's slopes on the models' predictions were shrunk.
    has_fold_variance: whether the fit measured how far the models from different folds disagree.
    """
    sentences = []
    if was_shrunk:
        # The "total slope" is the sum of the curve's slopes on the models' predictions.
        sentences.append(
            "The total slope on the learned models was shrunk by a spike-and-slab prior"
        )
    if has_fold_variance:
        sentences.append("Individual intervals include the variance between the folds' models")
    # `Fit.calibration` and `Fit.targeting` check the predicted effects against held-out rows. Their
    # standard errors are multiplied by the square root of 2, which is 1.41.
    sentences.append(
        "The errors of the calibration slope and the targeting curve were multiplied by "
        "1.41, because each fold also trains the others"
    )
    return ". ".join(sentences) + "."


def _effects_on_curve(result: Result, reported: Estimates) -> Iterator[tuple[Safeguard, str]]:
    """Yield each safeguard that acted on the fitted curve, with a sentence on what it did.

    reported: the curve's estimates at the default grid of `by` values, as the user sees them. Their
        standard errors allow for smoothing bias.
    """
    grid = result.support.grid
    # If each fold has a smoother, the weights of the first fold's smoother are the ones reported.
    smooth = result.curve.smoothers[0].smooth
    precision_weights = smooth.precision(grid)
    if precision_weights.max() > CORE_TUNING.noticeable_factor * precision_weights.min():
        effect = (
            "The regression was weighted by the inverse of the estimated variance, with weights "
            f"from {precision_weights.min():.2f} to {precision_weights.max():.2f}"
        )
        # The curve was corrected so that its mean agrees with that of the scores.
        if smooth.mean_correction:
            effect += ", and benchmarked to the scores' mean (Wang, Fuller and Qu 2008)"
        yield Safeguard.PRECISION_WEIGHTS, effect + "."

    # Compare the standard errors that allow for smoothing bias with the plain sandwich ones.
    bias_aware = reported
    if result.extrapolation:
        # The allowance for extrapolation is recorded separately, so it is left out here.
        bias_aware = table_at(replace(result, extrapolation=None), grid).estimates
    sandwich = table_at(result, grid, variance="sandwich").estimates
    std_error_ratios = _usable_ratios(bias_aware.std_error, sandwich.std_error)
    if std_error_ratios.max() > CORE_TUNING.noticeable_factor:
        yield (
            Safeguard.SMOOTHING_BIAS,
            f"To allow for smoothing bias, standard errors are "
            f"{_range_text(std_error_ratios, '.2f')} times the sandwich estimate.",
        )


def _effects_on_intervals(
    result: Result, reported: dict[str, Estimates]
) -> Iterator[tuple[str, str]]:
    """Yield each safeguard that moved a reported confidence limit, with a sentence about it.

    `reported` holds the estimates that a summary shows, under phrases such as "the average". A
    safeguard is a departure from the textbook estimator, so each limit is compared with the
    textbook's. A margin is the distance from an estimate to a limit.
    """
    textbook_df = result.curve.design.df
    relative_tolerance = CORE_TUNING.noticeable_factor - 1
    small_sample_phrases = []
    score_test_phrases = []
    clipped_names = []
    any_unbounded = False
    for name, estimates in reported.items():
        has_information = np.isfinite(estimates.std_error)
        margins = estimates.margins(TAIL)  # These are for the 95% interval.
        if _widens_intervals(estimates.df[has_information], textbook_df):
            small_sample_phrases.append(f"{_range_text(estimates.df[has_information])} for {name}")
        wald_margins = _wald_margins(estimates)
        # Margins that differ noticeably from Wald's are put down to inverting a score test.
        if not np.allclose(margins, wald_margins, rtol=relative_tolerance, atol=0):
            score_test_phrases.append(name + _comparison_with_wald(margins, wald_margins))
        limits = estimates.estimate + margins * [[-1], [1]]  # The rows are lower and upper limits.
        if np.any((estimates.bounds.clip(limits) != limits) & np.isfinite(limits)):
            clipped_names.append(name)
        if np.isinf(margins[:, has_information]).any():
            any_unbounded = True

    if small_sample_phrases:
        yield (
            Safeguard.SMALL_SAMPLE,
            "Intervals use Satterthwaite degrees of freedom (Bell and McCaffrey 2002), in place of "
            f"{textbook_df:,.0f}: {listed(small_sample_phrases)}.",
        )
    if score_test_phrases:
        yield (
            Safeguard.SCORE_INTERVAL,
            "Limits invert a score test (Miettinen and Nurminen 1985) for "
            f"{listed(score_test_phrases)}.",
        )
    if clipped_names:
        yield (
            Safeguard.RANGE,
            f"Limits for {listed(clipped_names)} were held within the outcome's range.",
        )
    # Only a ratio has a finite `widest_margin`, which is log(1000).
    is_ratio_with_cut_off = np.isfinite(result.widest_margin)
    if any_unbounded and is_ratio_with_cut_off:
        # This cut-off has no `Safeguard` to itself, so it is named by a plain string.
        yield "unbounded ratios", "Limits beyond a thousand times the ratio are shown as unbounded."


def _widens_intervals(df: Array, textbook_df: float) -> bool:
    """Say whether intervals with the degrees of freedom `df` are noticeably wider than usual.

    `df` has each estimate's degrees of freedom after the small-sample adjustment, and `textbook_df`
    is the number without it. The t critical values of the two are compared.
    """
    # Both quantiles are of the lower tail, and so are negative.
    return bool(
        np.any(
            special.stdtrit(df, TAIL)
            < CORE_TUNING.noticeable_factor * special.stdtrit(textbook_df, TAIL)
        )
    )


def _wald_margins(estimates: Estimates) -> Array:
    """Return the margins of plain 95% Wald intervals: a critical value times the standard error.

    They are for comparison with the reported margins, which may come from inverting a score test.
    The result's first row has each estimate's margin below, and the second its margin above.
    """
    # `variance_coefficients` (estimates, parts, coefficients) gives the variance at each value that
    # a score test tries. With no parts, the variance stays fixed, as in a Wald interval.
    no_parts = estimates.variance_coefficients[:, :0]
    # A `null_t` would adjust the critical value, to agree with a separate test of no effect.
    wald = replace(estimates, variance_coefficients=no_parts, null_t=None)
    return wald.margins(TAIL)


def _comparison_with_wald(margins: Array, wald_margins: Array) -> str:
    """Write a phrase such as " (1.05 to 1.20 times the Wald margins)", to compare interval widths.

    The figures are the least and greatest ratios of `margins` to `wald_margins`. The phrase is
    empty if any Wald margin is zero or negligible, since that ratio would be meaningless.
    """
    all_are_comparable = np.all(wald_margins >= NEGLIGIBLE_SHARE * margins)
    if not all_are_comparable:
        return ""
    ratios = _usable_ratios(margins, wald_margins)
    return f" ({_range_text(ratios, '.2f')} times the Wald margins)"


def _usable_ratios(adjusted: Array, unadjusted: Array) -> Array:
    """Return the finite ratios of adjusted to unadjusted values, or a single 1 if there is none.

    They show how far a safeguard widened standard errors or margins. A pair is skipped if its
    unadjusted value is next to zero.
    """
    finite = np.isfinite(adjusted) & np.isfinite(unadjusted)
    usable = finite & (unadjusted > NEGLIGIBLE_SHARE * adjusted)
    if not usable.any():
        return np.ones(1)
    return adjusted[usable] / unadjusted[usable]


def _range_text(values: Array, number_format: str = ",.0f") -> str:
    """Write the values' range as "3 to 8", or as one number if both ends look the same."""
    least = format(values.min(), number_format)
    most = format(values.max(), number_format)
    return least if least == most else f"{least} to {most}"
