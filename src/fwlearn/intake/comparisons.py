"""Find the sites or blocks that a comparison of two arms cannot use, because they lack an arm.

A factor is a column of sites or of blocks, and a level is one site or one block. A comparison is of
one treated arm with control.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.errors import DataError
from fwlearn.intake.fold_groups import required_groups
from fwlearn.intake.level_means import events_by_arm
from fwlearn.intake.request import Request
from fwlearn.intake.sites import BlockFactor, SiteFactor
from fwlearn.intake.tuning import TUNING


@dataclass(frozen=True)
class LevelsLeftOut:
    """This record lists the sites or blocks left out when one treated arm is compared with control.

    factors: the columns of sites or blocks that were examined.
    masks: for each of those columns, a mask of the levels (sites or blocks) that are left out.
    rows_left_out: the number of rows in those levels.
    all_rows: the number of rows before any was left out.
    defect: why the levels are left out, such as "no observed outcome". It completes a message, as
        in "3 of the 40 levels of 'site' have no observed outcome".
    """

    factors: list[SiteFactor]
    masks: list[Array]
    rows_left_out: int
    all_rows: int
    defect: str

    def keeps(self, rows: Rows) -> Array:
        """Mark the rows that are in none of the sites or blocks that are left out."""
        is_left_out = np.zeros(len(rows), bool)
        for factor, mask in zip(self.factors, self.masks, strict=True):
            is_left_out |= mask[factor.codes(rows)]
        return ~is_left_out

    def kept_rows(self, rows: Rows) -> Rows:
        """Return the rows that are in none of the sites or blocks that are left out."""
        return rows.take(self.keeps(rows))

    def with_more(self, position: int, mask: Array, level_sizes: Array) -> "LevelsLeftOut":
        """Return a copy of this record in which some more sites or blocks are left out.

        position: which of `factors` they belong to.
        mask: marks the levels of that factor to leave out.
        level_sizes: the number of rows in each level, not counting rows already left out.
        """
        masks = list(self.masks)
        masks[position] = masks[position] | mask
        rows_left_out = self.rows_left_out + int(level_sizes[mask].sum())
        return replace(self, masks=masks, rows_left_out=rows_left_out)

    @property
    def in_words(self) -> str:
        """Describe the levels left out, in a phrase such as "3 of the 40 levels of 'site'"."""
        return " and ".join(
            f"{mask.sum():,} of the {len(factor.values):,} levels of {factor.name!r}"
            for factor, mask in zip(self.factors, self.masks, strict=True)
            if mask.any()
        )

    def report(self, findings: Findings) -> None:
        """Report the sites or blocks that are left out, usually in a note.

        If they hold many rows, a warning replaces the note. The warning adds that the remaining
        levels may differ from those left out, so the user should say whom the answer is for.
        """
        if not self.rows_left_out:
            return
        for factor, mask in zip(self.factors, self.masks, strict=True):
            findings.record_number("levels_left_out", factor.name, mask.sum())
        share = self.rows_left_out / self.all_rows
        message = (
            f"{self.in_words} have {self.defect}, and so say nothing once the level is adjusted "
            f"for. Their {self.rows_left_out:,} rows ({share:.1%}) are left out: the answer is for "
            "the other levels."
        )
        findings.adjust(Safeguard.ONE_ARMED_LEVELS, self.rows_left_out, message)
        if self.rows_left_out > TUNING.left_out_warning_share * self.all_rows:
            advice = "The rows left out may differ from the rest, so report whom the answer is for."
            findings.warn(Code.LEVELS_LEFT_OUT, f"{message} {advice}")
        else:
            findings.note(message)


def find_levels_left_out(
    rows: Parts[Rows],
    factors: list[SiteFactor],
    request: Request,
    chances_known: bool,
    row_count: int,
) -> list[LevelsLeftOut]:
    """For each treated arm, find the sites or blocks where it cannot be compared with control.

    A block is left out if it lacks an arm. A site is left out if it lacks an arm, or if one of its
    arms has no observed outcome. If the treatment is a dose, the result has one entry, and a site
    is left out if all its rows have the same dose.

    factors: the columns of sites or blocks to examine.
    chances_known: whether the user gave the probabilities of treatment. If so, a site with only
        one arm is kept. The rule for blocks does not change.
    row_count: the number of `rows`.
    """
    role = request.roles[request.assignment_key] if request.assignment_key else None
    # With a dose, or with no treatment, one search is made. A role of the kind "binary" may have
    # any number of treated arms, coded 1, 2, ..., and each gets a search.
    treated_arms = [1]
    if role and role.kind == "binary":
        treated_arms = [arm for arm in role.levels if arm != 0]

    # This is the reason that messages will give, if any site or block is left out.
    has_blocks = any(isinstance(factor, BlockFactor) for factor in factors)
    needs_both_arms = has_blocks or not chances_known
    defect = _describe_defect(request, needs_both_arms, len(treated_arms))
    # The search for each arm starts from this empty record, and adds to a copy of it.
    none_left_out = LevelsLeftOut(
        factors=factors,
        masks=[np.zeros(factor.code_count, bool) for factor in factors],
        rows_left_out=0,
        all_rows=row_count,
        defect=defect,
    )
    left_out_by_arm = []
    for arm in treated_arms:
        left_out = _leave_out_levels(rows, none_left_out, request, arm, chances_known)
        if left_out.rows_left_out == row_count:
            raise DataError(
                f"{left_out.in_words} have {left_out.defect}, so that column separates the rows "
                "perfectly and there is nothing to compare within it. If whole sites were "
                "assigned, leave it out of the covariates and `blocks`, and pass it as `cluster`."
            )
        left_out_by_arm.append(left_out)
    return left_out_by_arm


def _describe_defect(request: Request, needs_both_arms: bool, treated_arm_count: int) -> str:
    """Return a phrase that says why sites or blocks are left out, for use in messages.

    Examples are "only one value of 'drug'" and "an arm with no observed outcome".

    needs_both_arms: whether a site or block is left out for lacking an arm.
    treated_arm_count: the number of arms other than control.
    """
    # `assignment_key` is the key of the treatment or instrument, if the estimand has one.
    if not request.assignment_key:
        return "no observed outcome"
    treatment = request.roles[request.assignment_key].names[0]
    defects = []
    if needs_both_arms and treated_arm_count > 1:
        defects.append(f"no rows of one of the two arms of {treatment!r}")
    elif needs_both_arms:
        defects.append(f"only one value of {treatment!r}")
    # A numeric role that allows missing values is taken to be an outcome.
    outcome_may_be_missing = any(
        role.gaps and role.kind == "number" for role in request.roles.values()
    )
    if outcome_may_be_missing:
        defects.append("an arm with no observed outcome")
    if not defects:
        # Neither reason above applies, so fall back on a general phrase.
        return "no observed outcome"
    return ", or ".join(defects)


def _leave_out_levels(
    rows: Parts[Rows], left_out: LevelsLeftOut, request: Request, arm: int, chances_known: bool
) -> LevelsLeftOut:
    """Add to `left_out` every site or block that cannot be used to compare `arm` with control.

    A factor is a column of sites or blocks, such as the hospital, and a level is one of its values.

    With several factors this may take several rounds. For example, dropping a hospital's rows may
    leave one of the doctors with only treated patients, so that doctor must be dropped too.

    `chances_known` says whether the probabilities of treatment are known. If so, a site with only
    one arm is kept.
    """
    factors = left_out.factors
    rounds = TUNING.max_leaving_out_rounds if len(factors) > 1 else 1
    for _ in range(rounds):
        rows_before = left_out.rows_left_out
        for position, factor in enumerate(factors):
            kept = rows.map(left_out.kept_rows) if left_out.rows_left_out else rows
            sizes, unusable = _unusable_levels(kept, factor, request, arm, chances_known)
            left_out = left_out.with_more(position, unusable, sizes)
        if left_out.rows_left_out == rows_before:
            break
    return left_out


def _unusable_levels(
    rows: Parts[Rows], factor: SiteFactor, request: Request, arm: int, chances_known: bool
) -> tuple[Array, Array]:
    """Count each site's or block's rows, and mark those that cannot compare `arm` with control.

    The sites or blocks are the levels of `factor`. An unusable one lacks an arm or an observed
    outcome. If the treatment is a dose, a level with the same dose in every row is unusable too.

    `chances_known` says whether the probabilities of treatment are known from the design. If so, a
    site need not have both arms.
    """

    def count_requirements(part: Rows) -> tuple[Array, Array]:
        """Count, by level, the rows to which each requirement applies, and the rows that meet it.

        A requirement is something that a usable level must have, such as a treated row.
        """
        count = partial(np.bincount, factor.codes(part), minlength=factor.code_count)
        requirements = _requirements(part, factor, request, arm, chances_known)
        applying = np.array([count(applies) for applies, _ in requirements])
        meeting = np.array([count(meets) for _, meets in requirements])
        return applying, meeting

    applying, meeting = rows.total(count_requirements)
    unusable = ((applying > 0) & (meeting == 0)).any(axis=0)
    # `assignment_key` is the key of the treatment's column, if the estimand has a treatment.
    if request.assignment_key and request.dose:
        unusable |= _has_one_dose(rows, factor, dose_key=request.assignment_key)
    # The first requirement applies to every row, so its counts are the sizes of the levels.
    return applying[0], unusable


def _requirements(
    part: Rows, factor: SiteFactor, request: Request, treated_arm: int, chances_known: bool
) -> list[tuple[Array, Array]]:
    """List what a site or block (a level of `factor`) needs to be usable, such as both arms.

    Each requirement is a pair of masks of the rows, (applies, meets). A level with any row in
    `applies` must have a row in `meets`. For example, "every site needs a treated row" is the pair
    (all rows, treated rows). The first pair marks all rows in both, so it always holds, and serves
    only to count each level's rows.

    part: one partition of the rows.
    chances_known: whether the probabilities of treatment are known from the design. If so, a site
        is not required to have both arms.
    """
    treatment_key = request.assignment_key
    arms = (0, treated_arm)
    everyone = np.ones(len(part), bool)
    requirements = [(everyone, everyone)]
    if isinstance(factor, BlockFactor):
        requirements += [(everyone, part[str(treatment_key)] == arm) for arm in arms]
    elif chances_known:
        # With known probabilities of treatment, a site need not have both arms. But the chance of
        # some event, such as the outcome being observed, may still be modelled within each arm.
        # Each arm that the site does have then needs a row with that event.
        for event, row_arm in events_by_arm(part, request).values():
            requirements += [(row_arm == arm, (row_arm == arm) & event) for arm in arms]
    else:
        # The site needs both arms, each with an observed outcome. These masks mark the rows of each
        # arm of the treatment, and each arm's rows with an observed outcome.
        masks = required_groups(part, request, only_role=treatment_key, arms=arms)
        requirements += [(everyone, mask) for mask in masks.values()]
    return requirements


def _has_one_dose(rows: Parts[Rows], factor: SiteFactor, dose_key: str) -> Array:
    """Mark the sites or blocks whose rows all have the same dose, and so allow no comparison."""

    def dose_range(part: Rows) -> tuple[Array, Array]:
        codes = factor.codes(part)
        least = np.full(factor.code_count, np.inf)
        greatest = np.full(factor.code_count, -np.inf)
        np.minimum.at(least, codes, part[dose_key])
        np.maximum.at(greatest, codes, part[dose_key])
        return least, greatest

    least, greatest = zip(*rows.map(dose_range).gather(), strict=True)
    return np.min(least, axis=0) == np.max(greatest, axis=0)
