"""Test whether a curve in one numeric column is increasing, and whether it is decreasing.

The column is cut into bins. A stretch is a run of one or more adjacent bins. If the curve is
increasing, whether or not it is smooth, then no stretch has a lower mean than an earlier one. So
pairs of stretches are compared, and the statistic is the most significant t-ratio in the wrong
direction. Its null distribution is simulated for a flat curve. That is the least favourable case:
any other monotone curve is rejected less often.

Stretches are compared only within a group, which is a combination of the categorical columns'
levels.
"""

import numpy as np
from scipy import special

from fwlearn.core.arrays import Array
from fwlearn.inference.bands import directions_of, family_p_value, in_batches, largest_ratios
from fwlearn.inference.probes import Probe, ShapeTestRows
from fwlearn.inference.tolerances import ROUNDING_NOISE, T_RATIO_TIE, TINY
from fwlearn.inference.tuning import TUNING
from fwlearn.series.bases import Partition
from fwlearn.series.features import PartitionFeatures, Surface
from fwlearn.series.ladder import BasisBuilder
from fwlearn.series.solve import Solved


def monotone_tests(rows: ShapeTestRows) -> dict[str, tuple[float, float]]:
    """Test the null hypotheses that the curve is increasing, and that it is decreasing.

    The numeric `by` column is cut into bins, and runs of adjacent bins are compared in pairs. The
    statistic is the most significant change in the wrong direction. Its null distribution is
    simulated for a flat curve.

    Return a statistic and a p-value under each of the keys "increasing" and "decreasing". The
    result is empty if there are too many bins, or no two bins that can be compared.
    """
    bins = _bins_of(rows)
    if bins is None:
        return {}
    # The probe is a least-squares fit that gives each bin of each group a mean of its own.
    probe = _fit_bin_means(bins, rows)
    points = _midpoints(bins, rows)
    contrasts = _rises_between_stretches(probe.fit, points, len(rows.overview.group_codes))
    if not len(contrasts):
        return {}

    rises = contrasts @ probe.fit.coef
    # This is a square root of the rises' covariance matrix, as it would be for a flat curve. The
    # outcome's variance may depend on its mean, as a binary outcome's does. So `root_under_null`
    # flattens the fitted curve, and recomputes the variance at the bins' midpoints.
    covariance_root = contrasts @ probe.root_under_null(contrasts, rises, points)
    # With this floor, a rise that is only rounding error is not significant when y has no noise.
    rounding = ROUNDING_NOISE * abs(probe.fit.center) + TINY
    std_errors = np.maximum(np.linalg.norm(covariance_root, axis=1), rounding)
    # A rise's degrees of freedom come from the effective number of units that inform it, which is
    # found by Satterthwaite's approximation.
    inverse_effective_units = probe.satterthwaite_matrices.inverse_effective_units(contrasts)
    df = rows.design.df_at(inverse_effective_units)
    simulated_maxima = _simulate_largest_ratios(covariance_root, rows.seed)
    # A fall is evidence against "increasing", and a rise against "decreasing".
    return {
        "increasing": _test_of_largest(-rises / std_errors, df, simulated_maxima),
        "decreasing": _test_of_largest(rises / std_errors, df, simulated_maxima),
    }


def _fit_bin_means(bins: PartitionFeatures, rows: ShapeTestRows) -> Probe:
    """Fit a separate mean to each bin of the numeric column, in each group, by least squares.

    The result is a `Probe`, which holds the least-squares fit and its coefficients' covariance.
    """
    # This basis crosses the bins with the groups.
    bin_basis = Surface(
        numeric=rows.columns.numeric,
        main_effect_bases=(bins,),
        interaction_bases=(bins,),
        categorical=rows.columns.categorical,
        group_codes=rows.overview.group_codes,
    )
    # `probes` regresses y on each basis in a list.
    (probe,) = rows.probes([bin_basis])
    return probe


def _simulate_largest_ratios(covariance_root: Array, seed: int) -> Array:
    """Simulate the t-ratios of estimates whose true values are 0, and return each draw's largest.

    The draws are normal. `covariance_root` is a square root of the estimates' covariance matrix,
    with a row for each estimate.
    """
    correlation_root = directions_of(covariance_root).astype(np.float32)
    # The rows are taken a batch at a time, to save memory.
    batches = in_batches(correlation_root)
    return largest_ratios(batches, seed, two_sided=False, draws=TUNING.test_draws)


def _test_of_largest(t_ratios: Array, df: Array, simulated_maxima: Array) -> tuple[float, float]:
    """Return the most significant of some t-ratios, and its p-value adjusted for their number.

    The tests are one-sided, and a large positive ratio is significant. `df` holds each ratio's
    degrees of freedom. The ratio with the least p-value is returned as it was given.

    `simulated_maxima` holds draws of the largest z-statistic under the null hypothesis. To adjust
    the least p-value, it is converted to a z-statistic and compared with these draws.
    """
    p_values = special.stdtr(df, -t_ratios)
    least_p_value = p_values.min()
    z_statistic = -special.ndtri(least_p_value)
    rounding_tolerance = T_RATIO_TIE
    as_extreme = simulated_maxima >= z_statistic - rounding_tolerance
    # `family_p_value` finds the share of draws that are as extreme. It clips that share between
    # `least_p_value` and Bonferroni's bound, which is the sum of `tying_p_values`.
    p_value = family_p_value(as_extreme, tying_p_values=np.full(len(t_ratios), least_p_value))
    return float(t_ratios[p_values.argmin()]), p_value


def _bins_of(rows: ShapeTestRows) -> PartitionFeatures | None:
    """Cut the numeric column into quantile bins, for the tests of monotonicity.

    Return None if the column is constant, or if the groups together would have too many bins.
    """
    overview = rows.overview
    # Each group, or combination of the categorical `by` columns' levels, gets its own bins.
    group_count = len(overview.group_codes)
    bins_in_all = min(overview.rows / TUNING.rows_per_bin, rows.units / TUNING.units_per_bin)
    bins_per_group = int(np.clip(bins_in_all // group_count, *TUNING.bin_count_range))
    # A basis of piecewise constants has one function for each bin.
    piecewise_constants = Partition(degree=0)
    build_basis = BasisBuilder(piecewise_constants, rows.columns, overview).curve
    bins = build_basis(rows.columns.numeric[0], bins_per_group)
    # A column with only one value gets a constant basis, which has no bins.
    if not isinstance(bins, PartitionFeatures):
        return None
    if group_count * bins_per_group > TUNING.most_bins:
        return None
    return bins


def _midpoints(bins: PartitionFeatures, rows: ShapeTestRows) -> Array:
    """Return the points at which the tests of monotonicity read off each bin's mean.

    Each point is a row of values of the `by` columns: the middle of one bin of the numeric column,
    with one group's levels of the categorical ones. All the first group's bins come first.
    """
    columns = rows.columns
    group_levels = rows.overview.group_codes
    middles = (bins.knots[1:] + bins.knots[:-1]) / 2
    points = np.empty((len(group_levels) * len(middles), len(columns.labels)))
    points[:, columns.categorical] = np.repeat(group_levels, len(middles), axis=0)
    points[:, columns.numeric[0]] = np.tile(middles, len(group_levels))
    return points


def _rises_between_stretches(fit: Solved, midpoints: Array, group_count: int) -> Array:
    """Build the contrasts that measure how much the curve rises between two stretches of bins.

    The tests of monotonicity cut the numeric column into bins, and a stretch is a run of adjacent
    bins. Each row of the result, multiplied by the fit's coefficients, gives the mean of one
    stretch minus that of a stretch to its left. The two have the same length, lie in the same
    group, and do not overlap.

    `midpoints` has the middle of each bin as a row of x, group after group.
    """
    basis_at_bins, leverage = fit.orthonormal_design_and_leverage(midpoints)
    contrasts: list[Array] = []
    for bins in np.arange(len(midpoints)).reshape(group_count, -1):
        # A bin with high leverage has too few rows to be compared.
        usable_bins = bins[leverage[bins] < TUNING.most_bin_leverage]
        usable_basis = basis_at_bins[usable_bins]
        for length in TUNING.stretch_lengths:
            starts = range(len(usable_basis) - length + 1)
            stretches = [usable_basis[start : start + length].mean(axis=0) for start in starts]
            for start, left in enumerate(stretches):
                contrasts.extend(right - left for right in stretches[start + length :])
    return np.array(contrasts)
