"""The levels that each comparison of arms can use. One that lacks an arm has nothing to compare."""

from dataclasses import dataclass, replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.errors import DataError
from fwlearn.intake.folds import groups
from fwlearn.intake.level_means import Blocks, Label, events_by_arm
from fwlearn.intake.request import Request

WARNED_SHARE = 0.05  # of the rows left out, from which a note becomes a warning; judgement
MOST_ROUNDS = 10  # leaving out one column's levels can leave another's with one arm


@dataclass(frozen=True)
class Comparison:
    """lacking: for each label, which of its levels are left out.  needed: what those lack."""

    labels: list[Label]
    lacking: list[Array]
    left_out: int
    rows: int
    needed: str

    def kept(self, rows: Rows) -> Array:
        each = zip(self.labels, self.lacking, strict=True)
        return ~np.any(
            [np.zeros(len(rows)), *(own[label.codes(rows)] for label, own in each)], axis=0
        )

    @property
    def counts(self) -> str:
        return " and ".join(
            f"{own.sum():,} of the {len(label.values):,} levels of {label.name!r}"
            for label, own in zip(self.labels, self.lacking, strict=True)
            if own.any()
        )

    def report(self, findings: Findings) -> None:
        if not self.left_out:
            return
        for label, own in zip(self.labels, self.lacking, strict=True):
            findings.figure("levels_left_out", label.name, own.sum())
        message = (
            f"{self.counts} have {self.needed}, and so say nothing once the level is adjusted for. "
            f"Their {self.left_out:,} rows ({self.left_out / self.rows:.1%}) are left out: the "
            "answer is for the other levels."
        )
        findings.adjust(Safeguard.ONE_ARMED_LEVELS, self.left_out, message)
        if self.left_out > WARNED_SHARE * self.rows:
            findings.warn(
                Code.LEVELS_LEFT_OUT, f"{message} Those may differ: report whom it is for."
            )
        else:
            findings.note(message)


def comparisons_of(
    rows: Parts[Rows], labels: list[Label], request: Request, designed: bool, used: int
) -> list[Comparison]:
    """One for each treated arm. With known probabilities, a level may lack an arm."""
    key, needed = request.assignment, "no observed outcome"
    role = request.roles[key] if key else None
    treated = [level for level in role.levels if level] if role and role.kind == "binary" else [1]
    armless = not designed or any(isinstance(label, Blocks) for label in labels)
    if role and armless:
        needed = f"only one value of {role.names[0]!r}"
        needed = f"no rows of one of the two arms of {role.names[0]!r}" if treated[1:] else needed
    if role and any(own.gaps and own.kind == "number" for own in request.roles.values()):
        needed = f"{needed}, or " * armless + "an arm with no observed outcome"
    comparisons = []
    for arm in treated:
        own = Comparison(labels, [np.zeros(label.count, bool) for label in labels], 0, used, needed)
        for _ in range(MOST_ROUNDS if len(labels) > 1 else len(labels)):
            before = own.left_out
            for k, label in enumerate(labels):
                left = rows.map(lambda p, own=own: p.take(own.kept(p))) if own.left_out else rows
                sizes, lacks = _lacking(left, label, request, arm, designed)
                lacking = [*own.lacking[:k], own.lacking[k] | lacks, *own.lacking[k + 1 :]]
                own = replace(own, lacking=lacking, left_out=own.left_out + int(sizes[lacks].sum()))
            if own.left_out == before:
                break
        if own.left_out == used:
            raise DataError(
                f"{own.counts} have {needed}, so that column separates the rows perfectly and "
                "there is nothing to compare within it. If whole sites were assigned, leave it "
                "out of the covariates and `blocks`, and pass it as `cluster`."
            )
        comparisons.append(own)
    return comparisons


def _lacking(
    rows: Parts[Rows], label: Label, request: Request, treated: int, designed: bool
) -> tuple[Array, Array]:
    """Each level's rows, and whether it lacks an arm, a second dose or an observed outcome."""
    key = request.assignment

    def tallies(part: Rows) -> tuple[Array, Array, Array]:
        """The rows that ask for each kind of row, those of that kind, and the doses' extremes."""
        codes, everyone = label.codes(part), np.ones(len(part), bool)
        pairs = [(everyone, everyone)]
        if isinstance(label, Blocks):
            pairs += [(everyone, part[str(key)] == k) for k in (0, treated)]
        elif designed:
            for event, arm in events_by_arm(part, request).values():
                pairs += [(arm == k, (arm == k) & event) for k in (0, treated)]
        else:
            pairs += [(everyone, own) for own in groups(part, request, key, (0, treated)).values()]
        ends = np.full((2, label.count), -np.inf)
        for end, sign in zip(ends, (1, -1), strict=True) if key and request.dose else ():
            np.maximum.at(end, codes, sign * part[str(key)])
        asking, found = np.swapaxes(
            [[np.bincount(codes, v, label.count) for v in p] for p in pairs], 0, 1
        )
        return asking, found, ends

    asking, found, ends = map(np.array, zip(*rows.map(tallies).gather(), strict=True))
    asking, (most, minus_least) = asking.sum(axis=0), ends.max(axis=0)
    return asking[0], ((asking > 0) & (found.sum(axis=0) == 0)).any(axis=0) | (most == -minus_least)
