"""Columns within whose levels treatment seems to have been randomised."""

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
from fwlearn.intake.blocks import LARGE_BLOCK
from fwlearn.intake.census import Census
from fwlearn.intake.level_means import Label
from fwlearn.intake.request import Request
from fwlearn.nuisances.probabilities import Response

CLEAR = 4.0  # a z-score; 17 pairs reach it


@dataclass(frozen=True)
class Selection:
    """Say which rows were picked: for treatment, or else to have their outcome measured.

    chance: the known probability of that, if the user gave one.  verb: "treated" or "measured".
    """

    picked: Callable[[Rows], Array]
    chance: Callable[[Rows], Array] | None
    verb: str

    @classmethod
    def of(cls, request: Request) -> Self | None:
        if request.propensity:
            name, propensity = request.propensity

            def treated(rows: Rows) -> Array:
                return rows[propensity.arm] == 1

            def given(rows: Rows) -> Array:
                return propensity.given(name, rows)[1]

            return cls(treated, given if propensity.is_given else None, "treated")
        for name, nuisance in request.nuisances.items():
            if isinstance(nuisance, Response):
                chance = partial(nuisance.known_chance, name) if nuisance.traits.known else None
                return cls(observed, chance, "measured")
        return None


def _surprises(
    rows: Parts[Rows], selection: Selection, level: Callable[[Rows], Array], clusters: bool
) -> pd.DataFrame:
    """For each level and any cluster in it, count its rows and those picked, and add up powers of
    being picked less its chance. That is the known one, or else the overall share."""
    share = np.divide(*rows.total(lambda part: (np.sum(selection.picked(part)), len(part))))

    def sums(part: Rows) -> pd.DataFrame:
        treated = selection.picked(part)
        surprise = treated - (selection.chance(part) if selection.chance else share)
        table = pd.DataFrame({"level": level(part), "unit": part.unit * clusters, "rows": 1})
        table = table.assign(
            treated=treated, first=surprise, second=surprise**2, fourth=surprise**4
        )
        return table.groupby(["level", "unit"]).sum()

    table = pd.concat(rows.map(sums).gather()).groupby(["level", "unit"]).sum()
    return (
        table.assign(second=table["first"] ** 2, fourth=table["first"] ** 4) if clusters else table
    )


def _dispersion(surprises: pd.DataFrame) -> float:
    """A z-score for the products of two units in a level: above 0 where the shares treated differ,
    and below where each level has a set number treated."""
    sums = surprises.groupby("level").sum()
    variance = 2 * (sums["second"] ** 2 - sums["fourth"]).sum()
    return float((sums["first"] ** 2 - sums["second"]).sum() / np.sqrt(max(variance, 1e-12)))


def warn_if_blocks(rows: Parts[Rows], request: Request, findings: Findings) -> None:
    """Survey strata change the variance alone."""
    if request.propensity is None or request.strata in request.inputs:
        return
    selection = cast(Selection, Selection.of(request))
    scores = [
        _dispersion(_surprises(rows, each, lambda p: p[STRATUM], bool(request.cluster)))
        for each in dict.fromkeys([replace(selection, chance=None), selection])
    ]
    if max(np.abs(scores)) > CLEAR:
        seen = "differs between" if scores[0] > CLEAR else "is more even than chance allows in"
        findings.warn(
            Code.STRATA_LOOK_LIKE_BLOCKS,
            f"The share treated {seen} the strata of {request.strata!r}, and `strata` does not "
            f"adjust for them. If treatment was randomised within them, pass "
            f"blocks={request.strata!r} (--blocks) instead. If they may confound it, list them "
            "among the covariates too.",
        )


def with_guessed_blocks(
    rows: Parts[Rows], request: Request, labels: list[Label], census: Census, findings: Findings
) -> Request:
    """In a level with a set number treated, a row's mates give away its arm, so nothing that is
    learned from them may predict it. With a known chance the levels are blocks. With a fitted one,
    which may vary within them, small ones are matched sets. So are those in which a set number
    had their outcome measured."""
    settled = request.blocks or request.strata or request.splitting in ("single", "averaged")
    selection = Selection.of(request)
    if settled or selection is None or Safeguard.GUESSED_LABELS not in request.safeguards:
        return request
    are_blocks = bool(request.propensity and selection.chance)
    found = {}
    for label in labels:
        small = census.used < LARGE_BLOCK * len(label.values)
        if len(label.columns) > 1 or census.extents[label.name].gaps:
            continue
        clusters = request.cluster not in (None, label.name)
        table = _surprises(rows, selection, label.of, clusters)
        if clusters:  # they must have been assigned whole, each within one level
            nested = table.index.get_level_values("unit").is_unique
            if not (nested and (table["treated"] % table["rows"] == 0).all()):
                continue
            small = len(table) < LARGE_BLOCK * len(label.values)
        if (are_blocks or small) and label.name not in request.by:
            found[label.name] = _dispersion(table)
    name = min(found, key=found.__getitem__, default="")
    if found.get(name, 0) > -CLEAR:
        return request
    taken_as = (
        "blocks of randomisation" if are_blocks else "matched sets, and kept whole as clusters"
    )
    effect = (
        f"The levels of {name!r} each have a set number {selection.verb}, so they were taken as "
        f"{taken_as}."
    )
    advice = f" To declare a trial's blocks, pass blocks={name!r} (--blocks)."
    findings.note(effect + advice if request.propensity else effect)
    findings.adjust(f"blocks read from {name}", census.used, effect)
    return (
        replace(request, blocks=name)
        if are_blocks
        else replace(request, cluster=name, matched=True)
    )
