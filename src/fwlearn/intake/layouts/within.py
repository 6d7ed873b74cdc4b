"""Prepare the rows for a fixed-effects regression, also called the within estimator.

Each categorical covariate is called a factor, and each of its levels gets a fixed effect. Those
effects are later projected out exactly, so every row is given the code of its level of each factor.
A site is one level of a factor that has many, such as one hospital, firm or person. In the code,
`sites` or `site_factors` lists such factors.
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
        factor with many levels, such as hospitals, is hidden from the learners, because the fixed
        effects adjust for it. If the user gave no clusters, and the factor with the most levels has
        many small ones, those levels become the clusters.
        """
        schema = encoded.schema
        used = encoded.table_summary.used_count
        site_factors = find_site_factors(encoded.rows, schema, encoded.table_summary, findings)
        factors = _with_other_categories(site_factors, schema)
        hidden = _hidden_columns(site_factors, schema)
        level_sets = LevelSets(
            names=tuple(factor.name for factor in factors),
            counts=tuple(factor.code_count for factor in factors),
            has_sites=bool(hidden)
            or any(_has_many_levels(site_factor) for site_factor in site_factors),
        )
        rows = encoded.rows.map(partial(_with_levels, factors, level_sets, hidden))
        for site_factor in filter(_has_many_levels, site_factors):
            if (
                site_factor.name in encoded.table_summary.summaries
                and encoded.table_summary.summaries[site_factor.name].missing_count
            ):
                rows = _without_unknown_level(rows, site_factor, schema, findings)
                used = rows.total(len)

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
            site_adjusted=SiteAdjusted(rows=rows, comparisons=[], whole_clusters=whole_clusters),
            used_count=used,
            size=used,
            lengths=encoded.lengths,
            index=encoded.index,
        )


def _has_many_levels(factor: SiteFactor) -> bool:
    """Say whether a factor has too many levels to be learned well as dummies."""
    return len(factor.values) >= TUNING.many_levels


def _with_other_categories(sites: list[SiteFactor], schema: Schema) -> list[SiteFactor]:
    """List the sites and every other categorical covariate as factors, with most levels first."""
    site_names = {site.name for site in sites}
    factors = list(sites)
    for position, name in enumerate(schema.request.inputs):
        level_count = len(schema.inputs[name].levels)
        if level_count > 1 and name not in site_names:
            factors.append(
                SiteFactor(name=name, columns=(position,), values=np.arange(level_count))
            )
    return sorted(factors, key=lambda factor: -factor.code_count)


def _hidden_columns(sites: list[SiteFactor], schema: Schema) -> frozenset[str]:
    """Name the columns that no learner needs, since their fixed effects are removed instead."""
    request = schema.request
    hidden: set[str] = set()
    for site in sites:
        # A numeric column that is also treated as categorical is kept as a numeric covariate.
        is_number = len(site.columns) == 1 and not schema.inputs[site.name].levels
        if _has_many_levels(site) and not is_number and site.name not in request.by:
            hidden.update(request.inputs[column] for column in site.columns)
    return frozenset(hidden)


def _with_levels(
    factors: list[SiteFactor], level_sets: LevelSets, hidden: frozenset[str], rows: Rows
) -> Rows:
    """Attach each row's level of every factor, and hide the `hidden` columns from the learners.

    A factor is a categorical covariate. The codes of its levels are kept so that their fixed
    effects can be projected out later.
    """
    levels = np.empty((len(rows), len(factors)), np.int32)
    for position, factor in enumerate(factors):
        levels[:, position] = factor.codes(rows)
    columns = replace(rows.columns, absorbed=hidden)
    settled = {**rows.fixed_choices, LEVELS: level_sets}
    return replace(rows, columns=columns, fixed_choices=settled).with_values({LEVELS: levels})


def _without_unknown_level(
    rows: Parts[Rows], site: SiteFactor, schema: Schema, findings: Findings
) -> Parts[Rows]:
    """Drop the rows whose site is missing if the user allows that, and otherwise refuse them.

    Such rows really come from different sites. Treating "missing" as one more site would not remove
    the differences between those sites, which could then confound the slope.
    """

    def is_known(part: Rows) -> Array:
        return ~np.isnan(site.row_values(part))

    count = rows.total(lambda part: np.sum(~is_known(part)))
    if not schema.request.drop_incomplete:
        raise DataError(
            f"{site.name!r} is missing in {count:,} rows, whose fixed effect cannot be removed. To "
            "leave those rows out, pass drop_incomplete=True (--drop-incomplete)."
        )
    findings.note(f"Left out, as they have no value of {site.name!r}: {count:,} of the rows.")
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
