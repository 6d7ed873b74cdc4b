"""Report the diagnostics of a slope, which is the effect of one more unit of a numeric treatment.

They cover the fixed effects, the treatment's variance, and the first stage of any instruments.

The instruments are combined into an index: one fitted number for each row, which says how far they
move its treatment. Let Y*, A* and Z* be the residuals of the outcome, the treatment and that index,
after adjustment. Each row has a numerator N, which is Z* times Y*, and a denominator D, which is Z*
times A*. The slope is mean(N) / mean(D).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array, totals_by_unit
from fwlearn.core.findings import Findings
from fwlearn.core.fixed_effects import LEVELS, level_sets_of
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.text import listed, number, quoted
from fwlearn.inference.weak_identification import (
    allow_for_weakness,
    std_error_from_f,
    strength_and_f,
    strength_sums,
)
from fwlearn.nuisances.absorption import (
    DENOMINATOR,
    INSTRUMENT_RESIDUAL,
    NUMERATOR,
    LevelCoding,
    share_left,
    variation_sums,
)
from fwlearn.nuisances.first_stage import weak_instrument_advice
from fwlearn.nuisances.tuning import TUNING


@dataclass(frozen=True)
class SlopeTally:
    """A tally holds the sums, over one batch of held-out rows, that a slope's diagnostics need.

    rows: the number of rows in the batch.
    variation: the sums that give the treatment's variance before and after adjustment.
    units: the identifiers of the batch's clusters, or of its rows if there are no clusters. The
        array is empty if there are no instruments.
    unit_sums (3, units): each unit's weighted sums of Z* squared, of Z* A* and of Z* Y*. Here A*,
        Y* and Z* are the residuals, after adjustment, of the treatment, the outcome and the
        instruments' index (the one number into which the instruments are combined).
    """

    rows: int
    variation: Array
    units: Array
    unit_sums: Array


def tally_slope(rows: Rows) -> SlopeTally:
    """Compute the sums that the slope's diagnostics need from one batch of held-out rows.

    `report_slope` adds up the batches, to find how much the treatment varies after adjustment and
    how strong any instruments are.
    """
    # "a" is the treatment, "treatment" its fitted mean, and "z" holds any instruments.
    variation = variation_sums(rows, rows["a"] - rows["treatment"])
    if "z" not in rows.values:
        return SlopeTally(
            rows=len(rows), variation=variation, units=np.empty(0, int), unit_sums=np.empty((3, 0))
        )
    # These are the products of residuals Z* Z*, Z* A* and Z* Y*.
    terms = [rows[INSTRUMENT_RESIDUAL] ** 2, rows[DENOMINATOR], rows[NUMERATOR]]
    units, unit_sums = totals_by_unit(rows.unit, rows.weight * terms)
    return SlopeTally(rows=len(rows), variation=variation, units=units, unit_sums=unit_sums)


def report_slope(tallies: list[SlopeTally], rows: Rows, findings: Findings) -> None:
    """Report the treatment's variance after adjustment, and the strength of any instruments.

    A note also says which rows weigh most in the average slope.

    tallies: the sums from each batch of rows. Together they cover the whole study.
    rows: the study's rows, or a sample of them.
    """
    treatment = rows.title(rows.name("a"))
    # This is the share of the treatment's variance that the covariates do not explain.
    unexplained_share = share_left(np.sum([tally.variation for tally in tallies], axis=0))
    findings.record_number("treatment_variance", "share_left", unexplained_share)
    weighted_most = f"whose {treatment} varies most after adjustment"
    if "z" in rows.values:
        weighted_most = f"whose {treatment} the instruments move most"
    findings.note(
        f"After adjustment, {100 * unexplained_share:.3g}% of the variance of {treatment} is "
        f"left. The average gives most weight to the kinds of row {weighted_most}."
    )
    _warn_if_nearly_fixed(rows, unexplained_share, findings)
    if "z" in rows.values:
        _report_instruments(tallies, rows, findings)


def _warn_if_nearly_fixed(rows: Rows, share: float, findings: Findings) -> None:
    """Warn if the covariates almost determine the treatment, which makes the slope fragile.

    The slope is then sensitive to small errors in the model of the treatment. The warning is given
    if `share` is small, or if the treatment is nearly a function of one covariate.

    share: the share of the treatment's variance that the covariates do not explain.
    """
    treatment = rows.name("a")
    if share < TUNING.little_variance_left:
        finding = (
            f"The covariates nearly fix {treatment!r}: only {100 * share:.2g}% of its variance is "
            "left."
        )
    else:
        covariate = _covariate_determining_treatment(rows)
        if not covariate:
            return
        finding = (
            f"The treatment {treatment!r} is nearly a function of {covariate!r}, so most of the "
            "variance that seems to be left is only the error of its model."
        )
    # "That model" is the regression of the treatment on the covariates.
    findings.warn(
        Code.LITTLE_VARIANCE_LEFT,
        f"{finding} A small error in that model, or in how the treatment was measured, can then "
        "bias the slope by more than the interval shows.",
    )


def _covariate_determining_treatment(rows: Rows) -> str:
    """Name a numeric covariate of which the treatment is nearly a smooth function, if there is one.

    The test sorts the rows by each covariate in turn. If the treatment is a smooth function of that
    covariate, each row's treatment is then close to the mean of the two rows beside it. The test
    uses no fitted model, so it finds even a relation that the learner missed.

    Return "" if there is no such covariate.
    """
    # An evenly spaced sample of the rows is enough.
    stride = len(rows) // TUNING.smoothness_test_rows + 1
    rows = rows.take(np.arange(0, len(rows), stride))

    def roughness(order: Array) -> float:
        second_differences = np.abs(np.diff(rows["a"][order], 2))
        return float(np.quantile(second_differences, TUNING.roughness_quantile))

    random_order = np.random.default_rng(0).permutation(len(rows))
    # To count as smooth, the treatment must be far less rough than it is in a random order.
    max_roughness = TUNING.max_relative_roughness * roughness(random_order)
    for column in rows.columns.numeric:
        # Tied rows are taken in a random order, and not in that of the table.
        order = random_order[np.argsort(rows.x[random_order, column], kind="stable")]
        if roughness(order) < max_roughness:
            return rows.columns.names[column]
    return ""


def _report_instruments(tallies: list[SlopeTally], rows: Rows, findings: Findings) -> None:
    """Report how far the instruments move the treatment and the outcome.

    The first stage is the regression of the treatment on the instruments, and the reduced form is
    the regression of the outcome on them. A weak first stage gives a warning. Its F statistic also
    sets a factor by which the intervals are widened, which is recorded in `findings`.
    """
    units = np.concatenate([tally.units for tally in tallies])
    # A cluster may span batches, so its sums are added up. They are of Z* Z*, Z* A* and Z* Y*.
    _, (instrument_squares, treatment_products, outcome_products) = totals_by_unit(
        units, np.hstack([tally.unit_sums for tally in tallies])
    )
    first_stage, first_stage_f = _coefficient_and_f(instrument_squares, treatment_products, rows)
    reduced_form, reduced_form_f = _coefficient_and_f(instrument_squares, outcome_products, rows)
    findings.record_number("instrument_strength", "first_stage", first_stage)
    findings.record_number("instrument_strength", "reduced_form", reduced_form)
    findings.record_number("instrument_strength", "f_statistic", first_stage_f)
    findings.note(
        f"First stage: {_describe_instrument_change(rows)} changes {rows.title(rows.name('a'))} by "
        f"{_with_error_from_f(first_stage, first_stage_f)}, with F = {first_stage_f:,.1f}. "
        f"Reduced form: it changes {rows.title(rows.name('y'))} by "
        f"{_with_error_from_f(reduced_form, reduced_form_f)}."
    )
    row_count = sum(tally.rows for tally in tallies)
    # This records the widening factor for any F. The factor is near 1 if F is large.
    allow_for_weakness(first_stage_f, "instrument", row_count, findings)
    if first_stage_f < TUNING.weak_instrument_f:
        findings.warn(
            Code.WEAK_INSTRUMENT,
            f"Weak instrument: the first stage of {rows.name('a')!r} on {rows.name('z')} has "
            f"F = {first_stage_f:.1f}. {weak_instrument_advice(findings)}",
        )


def _coefficient_and_f(squares: Array, products: Array, rows: Rows) -> tuple[float, float]:
    """Regress a residual on the instruments' residual Z*, and return the coefficient and its F.

    `squares` holds each unit's weighted sum of Z* squared, and `products` its weighted sum of Z*
    times the other residual. The coefficient is sum(products) / sum(squares). If `rows` are
    clustered, F is reduced to allow for the clusters being few.
    """
    return strength_and_f(strength_sums(squares, products), few_units=rows.clustered)


def _with_error_from_f(coefficient: float, f_ratio: float) -> str:
    """Format a coefficient with its standard error, which is derived from its F statistic."""
    error = std_error_from_f(coefficient, f_ratio)
    return f"{number(coefficient, error)} (SE {number(error, error)})"


def _describe_instrument_change(rows: Rows) -> str:
    """Return a phrase for the change in the instruments whose effect the first stage measures.

    A numeric instrument gives a phrase such as "one more unit of distance". A binary one gives a
    phrase such as "offer = yes". Any other instruments give "one standard deviation of the fitted
    index of ...".
    """
    described = rows.role_labels["z"]
    titles = [rows.title(name) for name in described.names]
    if len(titles) == 1:
        (title,) = titles
        levels = described.labels[0]  # A numeric instrument has no levels.
        if not levels:
            return f"one more unit of {title}"
        if len(levels) == 2:
            return f"{title} = {levels[1]}"
    return f"one standard deviation of the fitted index of {listed(titles)}"


def report_fixed_effects(rows: Rows, coding: LevelCoding, findings: Findings) -> None:
    """Report which fixed effects were removed, and what that does to the curve of slopes.

    Removing the fixed effects of firms, say, subtracts each firm's mean outcome and mean treatment.
    If `by` varies within a firm, this mixes rows that have different slopes, and so blurs the curve
    towards the firm's mean slope. A correction for this blurring is recorded as a safeguard.

    coding: the description of the fixed effects that were fitted.
    """
    level_sets = level_sets_of(rows)
    # There is nothing to report unless some covariate has very many levels (sites).
    if not level_sets.has_sites:
        return
    findings.note(f"The fixed effects of {quoted(level_sets.names)} were removed exactly.")
    corrected_for_blurring = coding.separates_slopes
    if corrected_for_blurring:
        description = (
            "In each level of a fixed effect, the part of a row's score that comes from the other "
            "rows' slopes was taken out (Hartley, Rao and Kiefer 1969)."
        )
        fitted_per_group = _columns_fitted_per_group(level_sets.names, coding)
        if fitted_per_group:
            description += (
                f" The effects of {quoted(fitted_per_group)} were fitted in each cell of `by`."
            )
        findings.adjust(Safeguard.SEPARATE_SLOPES, len(rows), description)
    _warn_of_two_row_levels(rows, findings)


def _columns_fitted_per_group(names: Sequence[str], coding: LevelCoding) -> list[str]:
    """Name the columns whose fixed effects were fitted separately in each group of `by`.

    For example, each firm may have one fixed effect for its men and another for its women.

    names: the names of all the columns that have fixed effects.
    """
    # For each of `names`, this is the number of `by` groups that have separate fixed effects.
    group_counts = [subgroups.count for subgroups in coding.subgroups]
    return [name for name, count in zip(names, group_counts, strict=True) if count > 1]


def _warn_of_two_row_levels(rows: Rows, findings: Findings) -> None:
    """Warn if fixed effects with only two rows each will flatten the curve of slopes.

    A level with two rows, such as a person seen twice, gives only one difference. If the two rows
    have different values of `by`, that difference estimates the mean of their two slopes. The curve
    of the slope against `by` then comes out too flat.
    """
    # Only the first set of fixed effects is checked.
    level = rows[LEVELS][:, 0]
    rows_per_level = np.bincount(level)
    in_pair = rows_per_level[level] == 2
    for column in rows.modifiers:  # These are the positions of the `by` columns.
        values = rows.x[:, column]
        values = np.nan_to_num(values - np.nanmean(values))
        level_means = np.bincount(level, values) / np.maximum(rows_per_level, 1)
        within_pairs = np.sum(in_pair * (values - level_means[level]) ** 2)
        # A pair acts as if both rows were at their mean `by`. So the variance within pairs adds
        # nothing to the curve's rise, and the curve is flattened by that share of the variance.
        flattening = within_pairs / (values @ values)
        if flattening > TUNING.noticeable_flattening:
            name = rows.columns.names[column]
            findings.warn(
                Code.FLATTENED_CURVE,
                f"Many levels of {level_sets_of(rows).names[0]!r} have two rows that differ in "
                f"{name!r}. Such a pair shows only the mean of its two slopes, so the curve is "
                f"about {flattening:.0%} too flat. The average is not affected. Use each level's "
                f"mean or first value of {name!r} as `by`.",
                subject=name,
            )
