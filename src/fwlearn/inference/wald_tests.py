"""Test whether a curve is constant, and whether it is linear.

A probe is a least-squares fit on a basis of fixed size. Each hypothesis gets a Wald test in several
probes of different sizes. The significance level is divided among the probes in fixed shares, and
the probe with the smallest ratio of p-value to share decides the result.

The null curves are the curves that a hypothesis allows, such as all straight lines.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from fwlearn.core.arrays import Array, row_products
from fwlearn.core.columns import Columns
from fwlearn.inference.bands import family_p_value
from fwlearn.inference.design import Design
from fwlearn.inference.probes import Probe, ShapeTestRows
from fwlearn.inference.tolerances import (
    CONTRAST_RANK,
    LEAST_RELATIVE_ERROR,
    NULL_CURVE_ERROR,
    PROBE_RANK,
    ROUNDING_NOISE,
    TINY,
)
from fwlearn.inference.tuning import TUNING
from fwlearn.series.bases import NaturalSpline
from fwlearn.series.features import Linear
from fwlearn.series.ladder import BasisBuilder
from fwlearn.series.solve import Solved
from fwlearn.series.tuning import TUNING as SERIES_TUNING

# A probe's size counts the basis functions in each column's main effect, and in its interactions.
ProbeSize = tuple[int, int]


@dataclass(frozen=True)
class _WaldTest:
    """This is the result of a Wald test of the curve's shape, in one probe (a fit of fixed size).

    statistic: the Wald statistic.
    p_value: its p-value, as if no other probe had been tried.
    contrast_count: the number of contrasts that were tested.
    """

    statistic: float
    p_value: float
    contrast_count: int


def wald_tests(test_rows: ShapeTestRows) -> dict[str, tuple[float, float]]:
    """Test the null hypotheses that the curve is constant, and that it is linear.

    Each hypothesis is tested in several least-squares fits of fixed sizes, called probes, and those
    tests are then combined. `test_rows` holds the data to which the probes are fitted.

    Return a statistic and a p-value under each of the keys "constant" and "linear". A hypothesis
    that cannot be tested is left out, as "linear" is when no column is numeric.
    """
    columns = test_rows.columns
    overview = test_rows.overview
    builder = BasisBuilder(NaturalSpline(), columns, overview, spikes=test_rows.spikes)
    sizes = _probe_sizes(builder, test_rows)
    bases = [builder.surface(main_size, interaction_size) for main_size, interaction_size in sizes]
    probes = test_rows.probes(bases)
    # The probes and the null curves are compared at these points, which include every group.
    points = np.vstack([overview.sample.x, overview.point_in_each_group(columns)])

    results = {}
    for hypothesis, null_curves in _null_curves(builder, columns, points).items():
        tests = {}
        for size, probe in zip(sizes, probes, strict=True):
            contrasts = _departures_from(null_curves, probe.fit, points)
            if contrasts.size:
                tests[size] = _wald_test(contrasts, probe, points, test_rows)
        if tests:
            results[hypothesis] = _combine_probes(tests, test_rows.seed)
    return results


def _has_interactions(columns: Columns) -> bool:
    """Say whether the tests of shape let a numeric `by` column interact with the other columns.

    That takes at least two `by` columns, of which at least one, but not too many, are numeric.
    """
    return 0 < len(columns.numeric) <= SERIES_TUNING.max_tensor_columns and len(columns.labels) > 1


def _probe_sizes(builder: BasisBuilder, test_rows: ShapeTestRows) -> list[ProbeSize]:
    """Choose the sizes of the probes, leaving out any large one for which there are too few units.

    A probe is a least-squares fit of fixed size, in which the curve's shape is tested. `test_rows`
    holds the data to which the probes will be fitted.

    A size is a pair of counts of basis functions. For example, (5, 3) gives each numeric column 5
    functions in its main effect, and 3 in its interactions.

    The probes without interactions come first, from the smallest to the largest. The first few
    probes are kept however few units there are.
    """
    # The possible sizes are the keys of two dictionaries, which give each probe its share of the
    # significance level. "Crossed" probes have interactions, and "additive" ones do not.
    additive_sizes = TUNING.additive_probe_shares.keys()
    crossed_sizes = TUNING.crossed_probe_shares.keys()

    # A column with few values gives the same basis at several sizes, of which the first is kept.
    size_by_width: dict[int, ProbeSize] = {}
    for size in additive_sizes:
        size_by_width.setdefault(builder.width(*size), size)
    sizes = list(size_by_width.values())
    if _has_interactions(test_rows.columns):
        sizes.extend(crossed_sizes)

    affordable_sizes = sizes[: TUNING.probes_always_used]
    for size in sizes[TUNING.probes_always_used :]:
        if builder.width(*size) * TUNING.units_per_probe_function <= test_rows.units:
            affordable_sizes.append(size)
    return affordable_sizes


def _null_curves(builder: BasisBuilder, columns: Columns, points: Array) -> dict[str, Array]:
    """Build a design matrix at `points` for each hypothesis, spanning the curves that it allows.

    For "constant" it is a column of ones. For "linear" it has an intercept for each group and a
    slope in each numeric column. If interactions are allowed, each group has its own slopes.
    """
    curves = {"constant": np.ones((len(points), 1))}
    if columns.numeric:
        # A basis of size 1 has just an intercept for each group.
        group_dummies = builder.surface(size=1)(points)
        numeric_values = points[:, columns.numeric]
        standardised = (numeric_values - numeric_values.mean(axis=0)) / np.maximum(
            numeric_values.std(axis=0), TINY
        )
        constant_and_slopes = Linear()(standardised)
        if _has_interactions(columns):
            curves["linear"] = row_products(group_dummies, constant_and_slopes)
        else:
            # The constant is collinear with the dummies. Only the span is used, so that is safe.
            curves["linear"] = np.hstack([group_dummies, constant_and_slopes])
    return curves


def _departures_from(null_curves: Array, fit: Solved, points: Array) -> Array:
    """Find the contrasts of a fit's coefficients that are zero under the null hypothesis.

    `null_curves` is a basis, at `points`, for the curves that the hypothesis allows. The result has
    a row for each contrast, which is to be multiplied by `fit.coef`. It has no rows if the fit's
    basis is too small to represent those curves.
    """
    basis_at_points = fit.orthonormal_design(points)
    # Each column holds the coefficients that reproduce one of the null curves.
    null_coefficients = np.linalg.lstsq(basis_at_points, null_curves, rcond=PROBE_RANK)[0]
    if not np.allclose(basis_at_points @ null_coefficients, null_curves, atol=NULL_CURVE_ERROR):
        return np.empty((0, fit.size))
    lengths = np.maximum(np.linalg.norm(null_coefficients, axis=0), TINY)
    # The contrasts are everything orthogonal to the null curves, and to `fit.null_space`, which
    # holds the combinations of coefficients that the data cannot estimate.
    untested = np.hstack([null_coefficients / lengths, fit.null_space])
    if not untested.size:
        return np.eye(fit.size)
    return linalg.null_space(untested.T, rcond=CONTRAST_RANK).T


def _wald_test(
    contrasts: Array, probe: Probe, points: Array, test_rows: ShapeTestRows
) -> _WaldTest:
    """Test that some contrasts of a probe's coefficients are all zero.

    The p-value comes from an F distribution, as in Hotelling's T-squared test. This allows for a
    covariance that was estimated from few units.

    contrasts (contrasts, coefficients): the linear combinations to test.
    probe: a least-squares fit of the curve, on a basis of fixed size.
    points: values of the `by` columns that cover the data. They are used only if the outcome's
        variance depends on its mean, to find the curve's variance under the hypothesis.
    test_rows: the data to which the probe was fitted, with their sampling design.
    """
    fit = probe.fit
    estimate = contrasts @ fit.coef
    # At each point, this takes the larger of the estimated variance and the variance under the
    # hypothesis. With `groups`, a larger estimated variance is lowered to their geometric mean.
    all_categorical = not test_rows.columns.numeric
    covariance_root = probe.root_under_null(contrasts, estimate, points, groups=all_categorical)
    # The contrasts are rotated into uncorrelated ones, whose squared t-ratios can be added.
    rotation, std_errors, _ = np.linalg.svd(contrasts @ covariance_root, full_matrices=False)

    # A lower bound on the standard errors stops rounding error from looking significant.
    least_error = _least_std_error(fit, largest_std_error=std_errors[0])
    with np.errstate(over="ignore"):
        t_ratios = rotation.T @ estimate / np.maximum(std_errors, least_error)
        statistic = float(np.sum(t_ratios**2))

    # The rotated contrasts give the same degrees of freedom however the contrasts were written.
    rotated_contrasts = rotation.T @ contrasts
    covariance_df = _covariance_df(rotated_contrasts, probe, test_rows.design)
    p_value = _hotelling_p_value(statistic, len(std_errors), test_rows.units, covariance_df)
    return _WaldTest(statistic=statistic, p_value=p_value, contrast_count=len(contrasts))


def _hotelling_p_value(
    statistic: float, contrast_count: int, unit_count: float, covariance_df: float
) -> float:
    """Return the p-value of a Wald statistic, by Hotelling's conversion of T-squared to F.

    `covariance_df` is the degrees of freedom of the contrasts' estimated covariance matrix. It caps
    the denominator's degrees of freedom, because the contrasts may rest on only some of the units.
    """
    residual_df = max(unit_count - contrast_count, 1)
    f_ratio = statistic * residual_df / (contrast_count * max(unit_count - 1, 1))
    denominator_df = min(residual_df, covariance_df)
    return float(special.fdtrc(contrast_count, denominator_df, f_ratio))


def _least_std_error(fit: Solved, largest_std_error: float) -> float:
    """Return a lower bound for the standard errors of the contrasts that are tested in `fit`.

    The bound is the larger of two numbers: the rounding error in the fit's coefficients, and a tiny
    fraction of the contrasts' `largest_std_error`.

    If y has no noise, the standard errors are about zero. Without the bound, a contrast that is
    only rounding error would look significant.
    """
    # Rounding error grows with the size of y. The constant `center` was subtracted from y before
    # the fit. Left in, it would have added center * constant_coef to the coefficients.
    rounding = ROUNDING_NOISE * abs(fit.center) * np.linalg.norm(fit.constant_coef) + TINY
    return max(LEAST_RELATIVE_ERROR * largest_std_error, rounding)


def _covariance_df(contrasts: Array, probe: Probe, design: Design) -> Any:
    """Approximate the degrees of freedom of the estimated covariance matrix of q contrasts.

    The matrix is approximated by a Wishart matrix with the same total variance. This gives
    d * (q + 1) / 2, where d is Satterthwaite's degrees of freedom for one contrast. To find d, one
    over the effective number of units is averaged over the contrasts.

    contrasts (q, coefficients): contrasts of the probe's coefficients. Their estimates must be
        uncorrelated.
    """
    inverse_unit_counts = probe.satterthwaite_matrices.inverse_effective_units(contrasts)
    df_of_one_contrast = design.df_at(inverse_unit_counts.mean())
    # If the contrasts rest on separate units, only the q diagonal entries of the matrix are noisy.
    # In a Wishart matrix every entry is noisy. So a Wishart matrix needs (q + 1) / 2 times as many
    # degrees of freedom to have the same total variance.
    return df_of_one_contrast * (len(contrasts) + 1) / 2


def _combine_probes(tests: dict[ProbeSize, _WaldTest], seed: int) -> tuple[float, float]:
    """Combine the probes' Wald tests into one statistic and a p-value adjusted for multiplicity.

    A probe is a least-squares fit of fixed size, and each has tested the same hypothesis about the
    curve's shape. Each is allotted a fixed share of the significance level.

    The statistic is that of the probe whose p-value is smallest relative to its share of the level.
    The adjustment is Westfall and Young's weighted min-p method, which needs the joint null
    distribution of the statistics.

    That distribution is simulated. The probes without interactions ("additive") are nearly nested,
    so each one's statistic is drawn as the previous one's plus an independent chi-square. The
    probes with interactions ("crossed") are drawn independently, which errs toward larger p-values.

    `tests` must list the additive probes first, from the smallest to the largest.
    """
    share_by_size = TUNING.additive_probe_shares | TUNING.crossed_probe_shares
    shares = np.array([share_by_size[size] for size in tests])
    p_values = np.array([test.p_value for test in tests.values()])
    statistics = np.array([test.statistic for test in tests.values()])
    df = np.array([test.contrast_count for test in tests.values()], float)

    deciding = np.argmin(p_values / shares)
    # At these p-values, each probe would tie with the one that decides.
    tying_p_values = np.minimum(p_values[deciding] * shares / shares[deciding], 1)

    nested_count = sum(size in TUNING.additive_probe_shares for size in tests)
    added_df = np.r_[np.diff(df[:nested_count], prepend=0), df[nested_count:]]
    # A chi-square is drawn as a gamma, which allows zero degrees of freedom.
    rng = np.random.default_rng(seed)
    chi_squares = rng.gamma(np.maximum(added_df, 0) / 2, 2, (TUNING.test_draws, len(added_df)))
    chi_squares[:, :nested_count] = chi_squares[:, :nested_count].cumsum(axis=1)
    as_extreme = np.any(chi_squares >= special.chdtri(df, tying_p_values), axis=1)
    # This is the share of extreme draws, capped at Bonferroni's bound, sum(tying_p_values).
    adjusted_p_value = family_p_value(as_extreme, tying_p_values)
    return float(statistics[deciding]), adjusted_p_value
