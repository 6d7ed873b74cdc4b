"""Prepare the rows for a fixed-effects regression, also called the within estimator.

Each categorical covariate is called a factor, and each of its levels gets a fixed effect. Those
effects are later projected out exactly, so every row is given the code of its level of each factor.
A large factor is one with many levels, such as hospitals, firms or people. Each of its levels is
called a site.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.fixed_effects import LEVELS, LevelSets, WithinLevels
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.errors import DataError
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.layouts.base import Units
from fwlearn.intake.layouts.plain import PlainLayout
from fwlearn.intake.levels import SiteAdjusted
from fwlearn.intake.schema import Schema
from fwlearn.intake.sites import SiteFactor, find_site_factors
from fwlearn.intake.tuning import TUNING


class WithinLayout(PlainLayout):
    """This prepares a table's rows for a fixed-effects regression, or within estimator.

    Each level of each categorical covariate gets a fixed effect. Those effects are later removed
    exactly, by projection, so every row is given the codes of its levels.
    """

    def __init__(self, options: WithinLevels) -> None:
        self.options = options

    def arrange(self, encoded: Encoded, findings: Findings) -> Units:
        """Prepare the checked rows for a regression with a fixed effect for each level.

        A factor is a categorical covariate. Each row gets the code of its level of each factor.

        A large factor, such as the hospital, is hidden from the learners, because the fixed effects
        adjust for it. Rows whose hospital is missing are dropped if the user set `drop_incomplete`.
        Otherwise such rows are an error.

        If the user gave no clusters, the factor with the most levels may supply them. That happens
        when it has many levels, with few rows in each.
        """
        schema = encoded.schema
        # This finds the large factors. It may also find small ones, such as a few numbered clinics.
        found_factors = find_site_factors(encoded.rows, schema, encoded.table_summary, findings)
        large_factors = [factor for factor in found_factors if _has_many_levels(factor)]
        factors = _with_other_categories(found_factors, schema)  # every categorical covariate
        hidden = _hidden_columns(large_factors, schema)
        level_sets = LevelSets(
            names=tuple(factor.name for factor in factors),
            counts=tuple(factor.code_count for factor in factors),
            has_sites=bool(large_factors),
        )
        rows = encoded.rows.map(partial(_with_levels, factors, level_sets, hidden))

        row_count = encoded.table_summary.used_count
        for factor in large_factors:
            column_summary = encoded.table_summary.summaries.get(factor.name)
            if column_summary is not None and column_summary.missing_count:
                rows = _without_unknown_level(rows, factor, schema, findings)
                row_count = rows.total(len)

        folds_keep_clusters_whole = True
        # `factors` is sorted, so its first has the most levels.
        if factors and _needs_clusters(factors[0], schema, row_count):
            rows = rows.map(_clustered_by_finest_factor)
            # Folds that the user gave may split one of these new clusters.
            folds_keep_clusters_whole = schema.fold is None
            findings.note(
                f"The errors are clustered by {factors[0].name!r}, because removing a small "
                "level's effect ties its rows together. Pass `cluster` to choose otherwise."
            )
        site_adjusted = SiteAdjusted(
            rows=rows,
            comparisons=[],  # No site is left out for lacking an arm.
            folds_keep_clusters_whole=folds_keep_clusters_whole,
        )
        return Units(
            encoded=encoded,
            site_adjusted=site_adjusted,
            used_count=row_count,
            size=row_count,  # The effective sample size differs from the count only in a panel.
            lengths=encoded.lengths,
            index=encoded.index,
        )


def _has_many_levels(factor: SiteFactor) -> bool:
    """Say whether a factor has too many levels to be learned well as dummies."""
    return len(factor.values) >= TUNING.many_levels


def _with_other_categories(found_factors: list[SiteFactor], schema: Schema) -> list[SiteFactor]:
    """Add every other categorical covariate to `found_factors`, and sort with most levels first."""
    found_names = {factor.name for factor in found_factors}
    factors = list(found_factors)
    for position, name in enumerate(schema.request.inputs):
        level_count = len(schema.inputs[name].levels)
        if level_count > 1 and name not in found_names:
            factors.append(
                SiteFactor(name=name, columns=(position,), values=np.arange(level_count))
            )
    return sorted(factors, key=lambda factor: -factor.code_count)


def _hidden_columns(large_factors: list[SiteFactor], schema: Schema) -> frozenset[str]:
    """Name the columns to hide from the learners, because fixed effects already adjust for them.

    These are the columns of the large factors, with two exceptions. A `by` column stays visible.
    A column of numbers stays visible too, even if the numbers were taken to be labels.
    """
    request = schema.request
    hidden: set[str] = set()
    for factor in large_factors:
        # A factor is either one column, or several 0/1 columns that together code the sites.
        is_numeric_column = len(factor.columns) == 1 and not schema.inputs[factor.name].levels
        if not is_numeric_column and factor.name not in request.by:
            hidden.update(request.inputs[column] for column in factor.columns)
    return frozenset(hidden)


def _with_levels(
    factors: list[SiteFactor], level_sets: LevelSets, absorbed: frozenset[str], rows: Rows
) -> Rows:
    """Attach each row's level of every factor, so that fixed effects can be projected out later.

    factors: the categorical covariates.
    level_sets: each factor's name and number of levels.
    absorbed: the columns of the factors with many levels, such as the hospital. They are marked so
        that the learners make no dummies of them.
    """
    levels = np.empty((len(rows), len(factors)), np.int32)
    for position, factor in enumerate(factors):
        levels[:, position] = factor.codes(rows)
    columns = replace(rows.columns, absorbed=absorbed)
    # `fixed_choices` is where the rows keep any settings that all the folds share.
    settings = {**rows.fixed_choices, LEVELS: level_sets}
    rows = replace(rows, columns=columns, fixed_choices=settings)
    return rows.with_values({LEVELS: levels})


def _without_unknown_level(
    rows: Parts[Rows], factor: SiteFactor, schema: Schema, findings: Findings
) -> Parts[Rows]:
    """Drop the rows whose site is missing if the user allows that, and otherwise refuse them.

    Such rows really come from different sites. Treating "missing" as one more site would not remove
    the differences between those sites, which could then confound the slope.
    """

    def is_known(part: Rows) -> Array:
        return ~np.isnan(factor.row_values(part))

    count = rows.total(lambda part: np.sum(~is_known(part)))
    if not schema.request.drop_incomplete:
        raise DataError(
            f"{factor.name!r} is missing in {count:,} rows, whose fixed effect cannot be removed. "
            "To leave those rows out, pass drop_incomplete=True (--drop-incomplete)."
        )
    findings.note(f"Left out, as they have no value of {factor.name!r}: {count:,} of the rows.")
    return rows.map(lambda part: part.take(is_known(part)))


def _needs_clusters(finest: SiteFactor, schema: Schema, row_count: int) -> bool:
    """Say whether to cluster the standard errors by `finest`, the factor with the most levels.

    The answer is yes if it has many levels with few rows each, and the user gave no clusters. With
    fixed effects for many small levels, a robust standard error that takes the rows as independent
    is inconsistent (Stock and Watson 2008).

    If clusters are needed but the user gave survey strata, an error asks the user to name them.
    """
    is_small = row_count < TUNING.clustered_level_rows * len(finest.values)
    if schema.request.cluster or not (is_small and _has_many_levels(finest)):
        return False
    if schema.strata:
        raise DataError(
            f"The levels of {finest.name!r} are small, so removing their effects ties their rows "
            f"together. With strata, name the sampling units too, as in cluster={finest.name!r}."
        )
    return True


def _clustered_by_finest_factor(rows: Rows) -> Rows:
    """Make each level of the categorical covariate with the most levels a cluster.

    That covariate's codes are the first column of `rows[LEVELS]`.
    """
    return replace(rows, unit=rows[LEVELS][:, 0].astype(rows.unit.dtype), clustered=True)
