"""Adjust for sites, firms or people without a dummy for each (Arkhangelsky and Imbens 2024).

The coefficient of a small site's dummy cannot be estimated well, and shrinking it leaves some
confounding. But given a site's share treated and its means of the covariates, the site's identity
says nothing more about a row's treatment. Those few columns therefore replace the site's label,
which is then said to be absorbed. A site with only one arm allows no comparison, so its rows are
left out. Time and memory grow with the number of rows, and not with the number of sites.

Here "site" stands for a site, a firm or a person alike. A factor is a column of sites or blocks,
and a level is one of its values. A comparison is of one treated arm with control.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import LEVEL_CODE, Columns
from fwlearn.core.findings import SITE_STAND_INS, Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.text import quoted
from fwlearn.errors import DataError
from fwlearn.intake.comparisons import LevelsLeftOut, find_levels_left_out
from fwlearn.intake.level_means import events_by_arm, level_means, log_odds_by_arm
from fwlearn.intake.request import Request
from fwlearn.intake.schema import Schema
from fwlearn.intake.sites import BlockFactor, SiteFactor
from fwlearn.intake.table_summary import TableSummary
from fwlearn.intake.tuning import TUNING


@dataclass(frozen=True)
class SiteAdjusted:
    """This record holds the rows after any sites among the covariates have been adjusted for.

    rows: the rows that some comparison can use, with the columns that stand in for the sites.
    comparisons: for each treated arm, the sites or blocks that are left out of its comparison with
        control, because they lack one of the two arms. It is empty if that was not checked.
    folds_keep_clusters_whole: whether each cluster must lie in one fold.
    """

    rows: Parts[Rows]
    comparisons: list[LevelsLeftOut]
    folds_keep_clusters_whole: bool

    @classmethod
    def without_sites(cls, rows: Parts[Rows]) -> "SiteAdjusted":
        """Wrap rows that have no sites to adjust for."""
        return cls(rows=rows, comparisons=[], folds_keep_clusters_whole=True)


def absorb_levels(
    rows: Parts[Rows],
    factors: list[SiteFactor],
    schema: Schema,
    table_summary: TableSummary,
    findings: Findings,
) -> SiteAdjusted:
    """Leave out the sites and blocks that lack an arm, and add each site's means as covariates.

    A site is a level of one of the `factors`, such as a hospital, and a block is a stratum of
    randomisation. The means adjust for the sites without a dummy for each.
    """
    request = schema.request
    blocks = _blocks_that_need_both_arms(schema)
    if not factors and not blocks:
        return SiteAdjusted.without_sites(rows)
    # This is true if the user gave a probability, such as the propensity, so that it is not fitted.
    chances_known = any(nuisance.traits.known for nuisance in request.nuisances.values())
    # A site that lies within one cluster is missing from the training rows whenever that cluster is
    # held out. So the clusters are then split across folds. They stay whole, though, in a matched
    # study, or if the probabilities are known and so need not be learned for each site.
    sites_lie_within_clusters = any(factor.nested for factor in factors)
    whole_clusters = chances_known or request.matched or not sites_lie_within_clusters

    need_both_arms = [*blocks, *_droppable(factors, request)]
    # For each treated arm, find the sites and blocks that lack either that arm or the control.
    left_out_by_arm = find_levels_left_out(
        rows, need_both_arms, request, chances_known, table_summary.used_count
    )
    rows = _without_unusable_levels(rows, left_out_by_arm, request)
    if factors:
        names = quoted(factor.name for factor in factors)
        findings.note(f"Adjusted for the levels of {names} as fixed effects.")
        if Safeguard.LEVEL_MEANS in request.safeguards:
            rows = _with_stand_ins(rows, factors, schema, chances_known, whole_clusters, findings)
        else:
            _require_room_for_dummies(factors)
        rows = rows.map(partial(replace, folds_keep_clusters_whole=whole_clusters))
    return SiteAdjusted(
        rows=rows, comparisons=left_out_by_arm, folds_keep_clusters_whole=whole_clusters
    )


def _blocks_that_need_both_arms(schema: Schema) -> list[SiteFactor]:
    """Return the trial's column of blocks, in a list, if blocks that lack an arm must be left out.

    That is so when the propensity is taken to be each block's share treated, which is 0 or 1 in a
    block with one arm. The list is empty if there are no blocks, if the estimand uses no
    propensity, or if the user gave the propensity's values.
    """
    # This pairs a name with the propensity nuisance. It is None if the estimand uses none.
    named_propensity = schema.request.propensity
    if not schema.blocks or not named_propensity:
        return []
    _, propensity = named_propensity
    if propensity.is_stated:
        return []
    block_codes = np.arange(len(schema.blocks.levels))
    return [BlockFactor(name=schema.blocks.name, columns=(), values=block_codes)]


def _droppable(factors: list[SiteFactor], request: Request) -> list[SiteFactor]:
    """Return the factors whose levels may be left out for lacking an arm.

    Two kinds of factor are excluded. The first is a `by` column, whose levels with one arm are kept
    and reported as having no information. The second is a numeric column that was only guessed to
    hold labels, because no row should be dropped on a guess.
    """
    if Safeguard.ONE_ARMED_LEVELS not in request.safeguards:
        return []
    return [factor for factor in factors if factor.name not in request.by and not factor.guessed]


def _without_unusable_levels(
    rows: Parts[Rows], comparisons: list[LevelsLeftOut], request: Request
) -> Parts[Rows]:
    """Drop the rows in levels that no comparison can use, such as sites with only one arm.

    Each of `comparisons` lists the levels that one treated arm's comparison with control leaves
    out.

    If the safeguard that leaves out such levels is off, raise an error instead.
    """
    for comparison in comparisons:
        if comparison.rows_left_out and Safeguard.ONE_ARMED_LEVELS not in request.safeguards:
            raise DataError(
                f"{comparison.in_words} have {comparison.defect}, and so no chance of the other. "
                "Leave them out, give the chance as propensity_model, or leave the safeguards on."
            )
    # If some comparison uses every row, no row can be dropped.
    if not all(comparison.rows_left_out for comparison in comparisons):
        return rows

    def rows_that_any_keeps(part: Rows) -> Rows:
        return part.take(np.any([comparison.keeps(part) for comparison in comparisons], axis=0))

    return rows.map(rows_that_any_keeps)


def _require_room_for_dummies(factors: list[SiteFactor]) -> None:
    """Raise an error if a factor has too many levels for a dummy each."""
    for factor in factors:
        if len(factor.values) > TUNING.max_levels:
            raise DataError(
                f"{factor.name!r} has over {TUNING.max_levels:,} levels, too many for a dummy "
                "each, which is what safeguards=False needs. Leave the safeguards on, or merge "
                "levels."
            )


def _with_stand_ins(
    rows: Parts[Rows],
    factors: list[SiteFactor],
    schema: Schema,
    chances_known: bool,
    whole_clusters: bool,
    findings: Findings,
) -> Parts[Rows]:
    """Add to the covariates the columns that stand in for the sites' labels, and report it.

    They are each site's summaries from `level_means`, and an integer code for the site, by which a
    learner can give it a random effect.

    A nuisance may model the chance of an event within each arm, such as that the outcome is
    observed. The event's log odds in each site and arm are then stored too, for that nuisance
    alone.

    chances_known: whether the user gave the probabilities, such as the propensity. The sites'
        summaries are then left out.
    whole_clusters: whether each cluster lies in one fold. It affects only the report's wording.
    """
    request = schema.request
    # A known probability of treatment is correct within each site. It would no longer be correct
    # conditional on the site's observed share treated, so no means are added.
    means = [] if chances_known else level_means(rows, factors, request)
    names = quoted(factor.name for factor in factors)
    effect = f"The levels of {names} entered each fitted mean as random effects"
    if whole_clusters and request.cluster:
        effect += " (where folds left rows of the level to train on)"
    if means:
        effect += (
            ", and every model through their means of the treatment and the covariates "
            "(Arkhangelsky and Imbens 2024)"
        )
    findings.adjust(Safeguard.LEVEL_MEANS, rows.total(len), f"{effect}.")

    absorbed = _absorbed_columns(factors, schema)
    event_log_odds = log_odds_by_arm(rows, factors, request)
    return rows.map(partial(_add_stand_ins, factors, means, event_log_odds, absorbed, request))


def _absorbed_columns(factors: list[SiteFactor], schema: Schema) -> frozenset[str]:
    """Return the names of the columns that the learners will no longer turn into dummies.

    These are the columns of sites that have too many levels for a dummy each. A `by` column or a
    numeric column is never among them.
    """
    request = schema.request
    # Only an estimand that the user defines by a formula has a role that lists columns which may be
    # covariates too. The formula may need their dummies, so far more of those are then allowed.
    has_user_formula = any(
        role.kind == "columns" and role.shared for role in request.roles.values()
    )
    most_dummies = TUNING.max_levels if has_user_formula else TUNING.many_levels
    absorbed: set[str] = set()
    for factor in factors:
        if factor.code_count <= most_dummies or factor.name in request.by:
            continue
        # A numeric column that is also treated as categorical is kept as a numeric covariate.
        is_number = len(factor.columns) == 1 and not schema.inputs[factor.name].levels
        if not is_number:
            absorbed.update(request.inputs[column] for column in factor.columns)
    return frozenset(absorbed)


def _add_stand_ins(
    factors: list[SiteFactor],
    means: list[dict[str, Array]],
    event_log_odds: dict[str, list[Array]],
    absorbed: frozenset[str],
    request: Request,
    rows: Rows,
) -> Rows:
    """Append the means and the codes of each row's sites to one partition's covariates.

    means: for each factor, its sites' summaries by name, such as {"hospital: mean age": an array
        with an entry for each hospital}. The list is empty if none are to be added.
    event_log_odds: by nuisance, the log odds in each arm and site of the event that it models, such
        as the outcome being observed. The treatment may affect that event, so these are stored
        apart from the covariates, where only that nuisance reads them.
    absorbed: the names of the columns that need no dummies.
    """
    codes = [factor.codes(rows) for factor in factors]
    mean_columns = {
        name: by_level[factor_codes]
        for factor_means, factor_codes in zip(means, codes, strict=False)
        for name, by_level in factor_means.items()
    }
    code_columns = {
        factor.name + LEVEL_CODE: factor_codes
        for factor, factor_codes in zip(factors, codes, strict=True)
    }
    x = np.column_stack([rows.x, *mean_columns.values(), *code_columns.values()])
    names = (*rows.columns.names, *mean_columns, *code_columns)
    # Each column has a tuple of its levels' labels, which is empty for the new numeric columns.
    labels_by_column = list(rows.columns.labels)
    labels_by_column += [()] * (len(names) - len(labels_by_column))
    for factor in factors:
        column = factor.columns[0]
        if len(labels_by_column[column]) > TUNING.max_levels:
            # That is too many dummies for a user's model too, so the column is blanked.
            x[:, column] = 0
            labels_by_column[column] = ()
    columns = Columns(
        labels=tuple(labels_by_column), names=names, absorbed=absorbed | set(code_columns)
    )

    log_odds_of_rows = _look_up_log_odds(event_log_odds, codes, request, rows)
    return replace(rows, x=x, columns=columns).with_values(log_odds_of_rows)


def _look_up_log_odds(
    event_log_odds: dict[str, list[Array]], codes: list[Array], request: Request, rows: Rows
) -> dict[str, Array]:
    """Give each row the log odds of an event, such as an observed outcome, in its arm and site.

    event_log_odds: by the name of the nuisance that models the event, an (arms, sites) table for
        each factor.
    codes: for each factor, the code of each row's site.

    The result has a (rows, factors) array for each such nuisance, under the key that it reads.
    """
    log_odds_of_rows = {}
    for name, (_, arm) in events_by_arm(rows, request).items():
        tables_and_codes = zip(event_log_odds[name], codes, strict=True)
        log_odds_of_rows[SITE_STAND_INS + name] = np.column_stack(
            [table[arm, factor_codes] for table, factor_codes in tables_and_codes]
        )
    return log_odds_of_rows
