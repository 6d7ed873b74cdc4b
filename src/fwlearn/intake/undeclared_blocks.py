"""Find columns within whose levels treatment seems to have been randomised.

A row is picked if it was treated or, in a study of missing outcomes, if its outcome was measured. A
factor is a covariate whose levels are sites, firms or people. A unit is a row or a cluster.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import STRATUM, Rows, observed
from fwlearn.core.safeguards import Safeguard
from fwlearn.intake.request import Request
from fwlearn.intake.sites import SiteFactor
from fwlearn.intake.table_summary import TableSummary
from fwlearn.intake.tuning import TUNING
from fwlearn.nuisances.probabilities import Response

# This floor on a variance only prevents a division by zero.
LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Selection:
    """A selection says which rows were picked: for treatment, or to have their outcome measured.

    It is used to detect undeclared blocks or matched sets, each of which has a fixed number picked.

    picked: returns a mask of the rows that were picked.
    chance: returns the probability of being picked, if the user gave one.
    verb: "treated" or "measured", for messages.
    """

    picked: Callable[[Rows], Array]
    chance: Callable[[Rows], Array] | None
    verb: str

    @classmethod
    def of(cls, request: Request) -> Self | None:
        """Build the selection from the request's model of treatment, or else of missing outcomes.

        Return None if the request has neither model.
        """
        if request.propensity:
            name, propensity = request.propensity

            def is_treated(rows: Rows) -> Array:
                return rows[propensity.arm] == 1

            def chance_of_treatment(rows: Rows) -> Array:
                return propensity.stated_chances(name, rows)[1]

            return cls(
                picked=is_treated,
                chance=chance_of_treatment if propensity.is_stated else None,
                verb="treated",
            )
        for name, nuisance in request.nuisances.items():
            if isinstance(nuisance, Response):
                chance = partial(nuisance.known_chance, name) if nuisance.traits.known else None
                return cls(picked=observed, chance=chance, verb="measured")
        return None


def _residual_sums(
    rows: Parts[Rows], selection: Selection, level_of: Callable[[Rows], Array], by_cluster: bool
) -> pd.DataFrame:
    """Sum, within each level, the residuals of the indicator that a row was treated or measured.

    `_dispersion_z` uses these sums to test for blocks. A row's residual is its 0/1 indicator of
    being picked, minus its probability of being picked. That probability is the one that the user
    gave, or else the overall share picked.

    The result is indexed by "level" and "unit". If `by_cluster` is true, it has a line for each
    cluster in each level, and "unit" is the cluster. Otherwise it has one line for each level, and
    "unit" is a placeholder of 0. The columns are:

    rows: the number of rows.
    picked: how many of them were picked.
    residual: the sum of the residuals.
    squared: the sum of the squared residuals or, for a cluster, the square of their sum.
    fourth_power: the same as `squared`, with fourth powers in place of squares.
    """
    picked_count, row_count = rows.total(lambda part: (np.sum(selection.picked(part)), len(part)))
    overall_share = np.divide(picked_count, row_count)

    def sum_partition(part: Rows) -> pd.DataFrame:
        picked = selection.picked(part)
        chance = selection.chance(part) if selection.chance else overall_share
        residual = picked - chance
        cluster = part.unit if by_cluster else np.zeros_like(part.unit)
        table = pd.DataFrame(
            {
                "level": level_of(part),
                "unit": cluster,
                "rows": 1,
                "picked": picked,
                "residual": residual,
                "squared": residual**2,
                "fourth_power": residual**4,
            }
        )
        return table.groupby(["level", "unit"]).sum()

    sums = pd.concat(rows.map(sum_partition).gather()).groupby(["level", "unit"]).sum()
    if by_cluster:
        return sums.assign(squared=sums["residual"] ** 2, fourth_power=sums["residual"] ** 4)
    return sums


def _dispersion_z(residual_sums: pd.DataFrame) -> float:
    """Return a z-score that tests whether units in the same level are picked independently.

    A level is one value of a column, such as a site. A unit is a row or a cluster, and to be picked
    is to be treated, or to have the outcome measured.

    z is above 0 if the share picked varies between levels by more than chance. It is below 0 if
    each level has a fixed number picked, as in randomisation within blocks.

    residual_sums: a table with one or more lines for each "level". A unit's residual r is its 0/1
        indicator of being picked, less its chance. The columns "residual", "squared" and
        "fourth_power" hold sums of r, r**2 and r**4 over the line's units.
    """
    sums = residual_sums.groupby("level").sum()
    # The square of a sum, less the sum of squares, is the sum of products over pairs of units.
    products = (sums["residual"] ** 2 - sums["squared"]).sum()
    # The same identity, applied to the squares, gives that sum's variance under independence.
    variance = 2 * (sums["squared"] ** 2 - sums["fourth_power"]).sum()
    return float(products / np.sqrt(max(variance, LEAST_VARIANCE)))


def warn_if_strata_are_blocks(rows: Parts[Rows], request: Request, findings: Findings) -> None:
    """Warn if the share treated is too even or too uneven across the survey strata for chance.

    Shares that are too even suggest that treatment was randomised within the strata. Shares that
    are too uneven suggest that the strata are confounders. The `strata` option deals with neither,
    since it affects only the standard errors.
    """
    has_treatment = request.propensity is not None
    strata_are_adjusted_for = request.strata in request.inputs
    if not has_treatment or strata_are_adjusted_for:
        return
    # `selection` marks the treated rows. Its `chance` is None unless the user stated a propensity.
    selection = cast(Selection, Selection.of(request))

    def dispersion_z(selection: Selection) -> float:
        sums = _residual_sums(rows, selection, lambda part: part[STRATUM], bool(request.cluster))
        return _dispersion_z(sums)

    # A z-score is positive if the strata's shares are too uneven, and negative if too even. The
    # first compares each stratum's share treated with the overall share.
    z_about_overall_share = dispersion_z(replace(selection, chance=None))
    z_scores = [z_about_overall_share]
    if selection.chance is not None:
        # The second compares it with the stated propensity. That can reveal blocks which were
        # randomised with different chances.
        z_scores.append(dispersion_z(selection))
    if max(np.abs(z_scores)) > TUNING.undeclared_blocks_z:
        if z_about_overall_share > TUNING.undeclared_blocks_z:
            pattern = "differs between"
        elif min(z_scores) < -TUNING.undeclared_blocks_z:
            pattern = "is more even than chance allows in"
        else:
            pattern = "differs from the stated propensity in"
        findings.warn(
            Code.STRATA_LOOK_LIKE_BLOCKS,
            f"The share treated {pattern} the strata of {request.strata!r}, and `strata` does not "
            f"adjust for them. If treatment was randomised within them, pass "
            f"blocks={request.strata!r} (--blocks) instead. If they may confound it, list them "
            "among the covariates too.",
        )


def with_guessed_blocks(
    rows: Parts[Rows],
    request: Request,
    factors: list[SiteFactor],
    table_summary: TableSummary,
    findings: Findings,
) -> Request:
    """Detect a covariate whose levels are blocks or matched sets, and record that in the request.

    The result is a revised request, or `request` itself if no covariate qualifies.

    A covariate qualifies if each level has a fixed number of treated rows, as when every pair has
    exactly one. The other rows of a level then reveal a held-out row's arm, so they must not be
    used to predict it.

    If the user stated the propensity, the levels are taken as blocks of randomisation. Otherwise
    they are taken as matched sets and become the clusters, provided that the levels have few rows.

    In a study of missing outcomes, each level must have a fixed number of measured outcomes.
    Only matched sets are sought in that case.

    factors: the covariates to examine, whose levels are sites, firms or people.
    """
    design_is_declared = request.blocks or request.strata
    # "single" estimates from half of the rows, and "averaged" from one fold at a time.
    splitting_breaks_blocks = request.splitting in ("single", "averaged")
    may_guess = Safeguard.GUESSED_LABELS in request.safeguards
    # `selection` marks the rows that were treated or, with no treatment, had an outcome measured.
    selection = Selection.of(request)
    if design_is_declared or splitting_breaks_blocks or not may_guess or selection is None:
        return request
    # `request.propensity` is the nuisance, which exists whether the chance is stated or is fitted.
    has_treatment = request.propensity is not None
    chance_is_stated = selection.chance is not None
    seeks_blocks = has_treatment and chance_is_stated
    # Each z-score compares the spread of the levels' shares picked with the spread that independent
    # picking would give. It is very negative if each level has a fixed number picked.
    z_scores = {}
    for factor in factors:
        z_score = _factor_dispersion_z(
            rows, factor, selection, request, table_summary, seeks_blocks
        )
        if z_score is not None:
            z_scores[factor.name] = z_score
    if not z_scores:
        return request
    name = min(z_scores, key=lambda name: z_scores[name])
    if z_scores[name] > -TUNING.undeclared_blocks_z:
        return request
    _report_guess(name, seeks_blocks, selection.verb, request, table_summary, findings)
    if seeks_blocks:
        return replace(request, blocks=name)
    return replace(request, cluster=name, matched=True)


def _report_guess(
    name: str,
    as_blocks: bool,
    verb: str,
    request: Request,
    table_summary: TableSummary,
    findings: Findings,
) -> None:
    """Tell the user that the levels of the column `name` were taken as blocks or as matched sets.

    `verb` is "treated" or "measured". The message says that each level has a fixed number of such
    rows.
    """
    if as_blocks:
        taken_as = "blocks of randomisation"
    else:
        taken_as = "matched sets, and kept whole as clusters"
    explanation = (
        f"The levels of {name!r} each have a set number {verb}, so they were taken as {taken_as}."
    )
    note = explanation
    # The hint about a trial's blocks is relevant only if the study has a treatment.
    has_treatment = request.propensity is not None
    if has_treatment:
        note += f" To declare a trial's blocks, pass blocks={name!r} (--blocks)."
    findings.note(note)
    # List the guess among the adjustments that the fit reports.
    findings.adjust(f"blocks read from {name}", table_summary.used_count, explanation)


def _factor_dispersion_z(
    rows: Parts[Rows],
    factor: SiteFactor,
    selection: Selection,
    request: Request,
    table_summary: TableSummary,
    seeks_blocks: bool,
) -> float | None:
    """Return a z-score that is very negative if each level of `factor` has a fixed number picked.

    A row is picked if it was treated, or had its outcome measured. A fixed number in each level,
    such as one of every pair, is the sign of a design that the user did not declare.

    `seeks_blocks` is True to look for blocks of randomisation, and False to look for matched sets.
    The result is None if the factor cannot be what is sought. For example, it may have missing
    values, or its levels may be too large for matched sets.
    """
    # Blocks or matched sets must be named by one complete column, and not by a set of dummies.
    if len(factor.columns) > 1 or table_summary.summaries[factor.name].missing_count:
        return None
    by_cluster = request.cluster not in (None, factor.name)
    sums = _residual_sums(rows, selection, factor.row_values, by_cluster)
    unit_count = table_summary.used_count
    if by_cluster:
        # `sums` has a line for each pair of a level and a cluster. The clusters are the units that
        # were picked, so each must lie in one level and one arm.
        each_in_one_level = sums.index.get_level_values("unit").is_unique
        none_picked = sums["picked"] == 0
        all_picked = sums["picked"] == sums["rows"]
        each_in_one_arm = (none_picked | all_picked).all()
        if not (each_in_one_level and each_in_one_arm):
            return None
        unit_count = len(sums)
    # A `by` column is never taken as blocks or matched sets. The user wants each level's effect.
    if factor.name in request.by:
        return None
    if not seeks_blocks:
        level_count = len(factor.values)
        matched_set_size_limit = TUNING.large_block_rows
        if unit_count >= matched_set_size_limit * level_count:
            return None
    return _dispersion_z(sums)
