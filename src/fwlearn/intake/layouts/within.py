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

        Each row gets the code of its level of each factor, which is a categorical covariate. A
        large factor, such as the hospital, is hidden from the learners, because the fixed effects
        adjust for it. Rows that lack its value are dropped or refused. If the user gave no
        clusters, and the factor with the most levels has many small ones, those levels become the
        clusters.
        """
        schema = encoded.schema
        # This finds the large factors, but also some with few levels, such as numeric labels.
        found_factors = find_site_factors(encoded.rows, schema, encoded.table_summary, findings)
        large_factors = [factor for factor in found_factors if _has_many_levels(factor)]
        factors = _with_other_categories(found_factors, schema)
        hidden = _hidden_columns(large_factors, schema)
        level_sets = LevelSets(
            names=tuple(factor.name for factor in factors),
            counts=tuple(factor.code_count for factor in factors),
            has_sites=bool(large_factors),
        )
        rows = encoded.rows.map(partial(_with_levels, factors, level_sets, hidden))

        used = encoded.table_summary.used_count
        for factor in large_factors:
            column_summary = encoded.table_summary.summaries.get(factor.name)
            if column_summary is not None and column_summary.missing_count:
                rows = _without_unknown_level(rows, factor, schema, findings)
                used = rows.total(len)

        # `factors` is sorted, so its first has the most levels.
        whole_clusters = True
        if factors and _needs_clusters(factors[0], schema, used):
            rows = rows.map(_clustered_by_finest_factor)
            whole_clusters = schema.fold is None  # The user's folds may divide a level.
            findings.note(
                f"The errors are clustered by {factors[0].name!r}, because removing a small "
                "level's effect ties its rows together. Pass `cluster` to choose otherwise."
            )
        return Units(
            encoded=encoded,
            site_adjusted=SiteAdjusted(
                rows=rows, comparisons=[], folds_keep_clusters_whole=whole_clusters
            ),
            used_count=used,
            size=used,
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
    """Name the large factors' columns, which no learner needs, as fixed effects adjust for them.

    A factor is one column, or a set of dummies. A numeric column or a `by` column is not hidden.
    """
    request = schema.request
    hidden: set[str] = set()
    for factor in large_factors:
        # A numeric column that is also treated as categorical is kept as a numeric covariate.
        is_number = len(factor.columns) == 1 and not schema.inputs[factor.name].levels
        if not is_number and factor.name not in request.by:
            hidden.update(request.inputs[column] for column in factor.columns)
    return frozenset(hidden)


def _with_levels(
    factors: list[SiteFactor], level_sets: LevelSets, hidden: frozenset[str], rows: Rows
) -> Rows:
    """Attach each row's level of every factor, and hide the `hidden` columns from the learners.

    A factor is a categorical covariate. The codes of its levels are kept so that their fixed
    effects can be projected out later. `level_sets` holds each factor's name and number of levels.
    """
    levels = np.empty((len(rows), len(factors)), np.int32)
    for position, factor in enumerate(factors):
        levels[:, position] = factor.codes(rows)
    columns = replace(rows.columns, absorbed=hidden)
    # The key LEVELS is used twice. Among the values it holds the codes, (rows, factors). Among the
    # fixed choices, which are the same for all rows, it holds the description of the factors.
    fixed_choices = {**rows.fixed_choices, LEVELS: level_sets}
    return replace(rows, columns=columns, fixed_choices=fixed_choices).with_values({LEVELS: levels})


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
