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

    rows: the rows that are kept, with new columns that stand in for the sites. A row is kept if it
        helps to compare at least one treated arm with control.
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

    The means adjust for the sites without a dummy for each. If the safeguard LEVEL_MEANS is off, no
    means are added, and the sites keep their dummies.

    With several treated arms, a site or block is kept if it has the control and at least one
    treated arm.

    factors: the columns of sites, such as the hospital.
    schema: how the columns are encoded. It has the column of blocks, if the study is a trial that
        was randomised within blocks.
    """
    request = schema.request
    blocks = _blocks_that_need_both_arms(schema)
    if not factors and not blocks:
        return SiteAdjusted.without_sites(rows)
    # This is true if the user gave a probability, such as the propensity, so that it is not fitted.
    chances_known = any(nuisance.traits.known for nuisance in request.nuisances.values())
    # This says whether all the rows of a cluster will be put in the same fold.
    whole_clusters = _folds_keep_clusters_whole(factors, request, chances_known)

    need_both_arms = [*blocks, *_sites_that_need_both_arms(factors, request)]
    # Each comparison is of one treated arm with control, and lists the sites and blocks it omits.
    comparisons = find_levels_left_out(
        rows, need_both_arms, request, chances_known, table_summary.used_count
    )
    rows = _without_unusable_levels(rows, comparisons, request)
    if factors:
        names = quoted(factor.name for factor in factors)
        findings.note(f"Adjusted for the levels of {names} as fixed effects.")
        if Safeguard.LEVEL_MEANS in request.safeguards:
            rows = _with_site_means(rows, factors, schema, chances_known, whole_clusters, findings)
        else:
            _require_room_for_dummies(factors)
        rows = rows.map(partial(replace, folds_keep_clusters_whole=whole_clusters))
    return SiteAdjusted(
        rows=rows, comparisons=comparisons, folds_keep_clusters_whole=whole_clusters
    )


def _folds_keep_clusters_whole(
    factors: list[SiteFactor], request: Request, chances_known: bool
) -> bool:
    """Say whether all the rows of a cluster are to be put in the same fold.

    The answer is usually yes. It is no if sites lie within clusters, as doctors do within
    hospitals. Holding out a whole hospital would leave no rows from which to learn its doctors'
    propensities.

    Even with such sites, the answer is yes in two cases:

    - The user gave the probabilities, such as the propensity, so `chances_known` is true.
    - The clusters are matched sets, which no fold may split.
    """
    if chances_known or request.matched:
        return True
    sites_lie_within_clusters = any(factor.nested for factor in factors)
    return not sites_lie_within_clusters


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


def _sites_that_need_both_arms(factors: list[SiteFactor], request: Request) -> list[SiteFactor]:
    """Return the columns of sites in which a site with only one arm is to be dropped.

    Two kinds of column are not returned, so their sites are all kept:

    - A `by` column. Its levels with one arm are reported as having no information.
    - A numeric column that was only guessed to hold labels. No row is dropped on a guess.

    The list is empty if the safeguard that drops such sites is off.
    """
    if Safeguard.ONE_ARMED_LEVELS not in request.safeguards:
        return []
    return [factor for factor in factors if factor.name not in request.by and not factor.guessed]


def _without_unusable_levels(
    rows: Parts[Rows], comparisons: list[LevelsLeftOut], request: Request
) -> Parts[Rows]:
    """Drop the rows in levels that no comparison can use, such as sites with only one arm.

    Each of `comparisons` belongs to one treated arm, and lists the levels where that arm cannot be
    compared with control. A row is kept if at least one comparison uses it.

    If the safeguard that leaves out such levels is off, raise an error instead.
    """
    for comparison in comparisons:
        if comparison.rows_left_out and Safeguard.ONE_ARMED_LEVELS not in request.safeguards:
            # For example: "3 of the 40 levels of 'site' have only one value of 'treated', and so
            # no chance of the other."
            raise DataError(
                f"{comparison.in_words} have {comparison.defect}, and so no chance of the other. "
                "Leave them out, give the chance as propensity_model, or leave the safeguards on."
            )
    one_keeps_every_row = any(comparison.rows_left_out == 0 for comparison in comparisons)
    if one_keeps_every_row:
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


def _with_site_means(
    rows: Parts[Rows],
    factors: list[SiteFactor],
    schema: Schema,
    chances_known: bool,
    whole_clusters: bool,
    findings: Findings,
) -> Parts[Rows]:
    """Add each site's means and an integer code to the covariates, and report doing so.

    The means are those of the treatment and the covariates. The code lets a learner give the site a
    random effect.

    A nuisance may model the chance of an event within each arm, such as the outcome being observed.
    The event's log odds in each site and arm are then stored too, for that nuisance alone.

    chances_known: whether the user gave the probabilities, such as the propensity. If so, the
        sites' means are not added.
    whole_clusters: whether each cluster lies in one fold. It affects only the report's wording.
    """
    request = schema.request
    # A known propensity does not condition on the site's observed share treated. So that share, and
    # the other means, must not become covariates.
    means = [] if chances_known else level_means(rows, factors, request)
    holds_out_clusters = whole_clusters and bool(request.cluster)
    message = _describe_adjustment(factors, holds_out_clusters, has_site_means=bool(means))
    findings.adjust(Safeguard.LEVEL_MEANS, rows.total(len), message)

    absorbed = _absorbed_columns(factors, schema)
    event_log_odds = log_odds_by_arm(rows, factors, request)
    return rows.map(partial(_add_stand_ins, factors, means, event_log_odds, absorbed, request))


def _describe_adjustment(
    factors: list[SiteFactor], holds_out_clusters: bool, has_site_means: bool
) -> str:
    """Return the sentence that tells the user how the sites were adjusted for.

    An example is "The levels of 'hospital' entered each fitted mean as random effects." A "fitted
    mean" is a nuisance regression, such as the outcome model. Such a regression gets a random
    intercept for each site.

    holds_out_clusters: whether whole clusters are held out, so that a site may have no training
        rows.
    has_site_means: whether each site's means were also added as covariates of every model.
    """
    names = quoted(factor.name for factor in factors)
    message = f"The levels of {names} entered each fitted mean as random effects"
    if holds_out_clusters:
        message += " (where folds left rows of the level to train on)"
    if has_site_means:
        message += (
            ", and every model through their means of the treatment and the covariates "
            "(Arkhangelsky and Imbens 2024)"
        )
    return f"{message}."


def _absorbed_columns(factors: list[SiteFactor], schema: Schema) -> frozenset[str]:
    """Name the columns of sites that have too many levels for the learners to get a dummy for each.

    A factor is usually one column. It is several if the user coded the sites as 0/1 columns.
    """
    request = schema.request
    column_names = request.inputs  # `factor.columns` holds positions in this tuple.
    # A formula that the user wrote may need the sites' dummies, so far more are then allowed.
    most_dummies = TUNING.max_levels if _has_user_formula(request) else TUNING.many_levels
    absorbed: set[str] = set()
    for factor in factors:
        if factor.code_count <= most_dummies:
            continue
        if factor.name in request.by:
            # The user wants an effect for each level of a `by` column, so it keeps its dummies.
            continue
        # A numeric column, such as hospital numbers, has no dummies. It stays an ordinary
        # covariate.
        is_number = len(factor.columns) == 1 and not schema.inputs[factor.name].levels
        if not is_number:
            absorbed.update(column_names[position] for position in factor.columns)
    return frozenset(absorbed)


def _has_user_formula(request: Request) -> bool:
    """Say whether the user defined the estimand by a formula, as with `MixedBias`.

    Only such an estimand has a role that is a list of columns and is marked `shared`. That role
    lists the formula's inputs. `shared` means that those columns may be covariates too.
    """
    return any(role.kind == "columns" and role.shared for role in request.roles.values())


def _add_stand_ins(
    factors: list[SiteFactor],
    means: list[dict[str, Array]],
    event_log_odds: dict[str, list[Array]],
    absorbed: frozenset[str],
    request: Request,
    rows: Rows,
) -> Rows:
    """Give one partition's rows the columns that stand in for their sites' labels.

    The covariates gain the site's means, and an integer code by which a learner can give the site a
    random effect.

    The original column of labels, such as "hospital", stays among the covariates. If it has more
    than `TUNING.max_levels` labels, it is overwritten with zeros. That stops a model supplied by
    the user from making a dummy for each label.

    means: for each factor, its sites' summaries by name, such as {"hospital: mean age": an array
        with an entry for each hospital}. The list is empty if none are to be added.
    event_log_odds: the log odds of an event, such as the outcome being observed, in each arm and
        site. The key is the name of the nuisance that models the event. The rows store these log
        odds for that nuisance alone, and not as covariates.
    absorbed: the names of the original columns to mark, so that the built-in learners make no
        dummies of them.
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
        # Only a factor with a single column can have this many labels.
        label_column = factor.columns[0]
        if len(labels_by_column[label_column]) > TUNING.max_levels:
            x[:, label_column] = 0
            labels_by_column[label_column] = ()
    columns = Columns(
        labels=tuple(labels_by_column), names=names, absorbed=absorbed | set(code_columns)
    )

    log_odds_of_rows = _look_up_log_odds(event_log_odds, codes, request, rows)
    return replace(rows, x=x, columns=columns).with_values(log_odds_of_rows)


def _look_up_log_odds(
    event_log_odds: dict[str, list[Array]], codes: list[Array], request: Request, rows: Rows
) -> dict[str, Array]:
    """Give each row the log odds of an event in the row's arm and site.

    An example of an event is that the outcome is observed, and not missing.

    event_log_odds: maps the name of each nuisance that models an event to a list of tables. The
        list has an (arms, sites) table for each factor.
    codes: for each factor, the code of each row's site.

    The result has a (rows, factors) array for each of those nuisances. The array's key is the
    nuisance's name with the prefix SITE_STAND_INS, which is where the nuisance will look for it.
    """
    log_odds_of_rows = {}
    for name, (_had_event, arm_of_row) in events_by_arm(rows, request).items():
        tables_and_codes = zip(event_log_odds[name], codes, strict=True)
        log_odds_of_rows[SITE_STAND_INS + name] = np.column_stack(
            [table[arm_of_row, factor_codes] for table, factor_codes in tables_and_codes]
        )
    return log_odds_of_rows
