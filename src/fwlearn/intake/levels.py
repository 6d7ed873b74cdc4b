"""Adjust for sites, firms or people without a dummy for each (Arkhangelsky and Imbens 2024).

A small level's own coefficient never settles, and shrinking it leaves confounding behind. But given
the level's share treated and its means of the covariates, which level a row is in says nothing more
about its treatment. Those few columns stand in for the label. A level with one arm has nobody to
compare with, so its rows are left out. Time and memory grow with the rows alone.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.columns import LEVEL_CODE, Columns
from fwlearn.core.findings import LEVEL_SHARES, Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.errors import DataError
from fwlearn.intake.census import Census
from fwlearn.intake.comparisons import Comparison, comparisons_of
from fwlearn.intake.dummies import dummy_sets
from fwlearn.intake.level_means import (
    Blocks,
    Label,
    events_by_arm,
    level_means,
    log_odds_by_arm,
)
from fwlearn.intake.number_labels import numbers_that_label
from fwlearn.intake.request import Request
from fwlearn.intake.schema import MAX_LEVELS, Schema

MANY_LEVELS = 20  # judgement: fewer are learned well enough as dummies
FEW_CLUSTERS = 4  # a level in fewer lies wholly in one of five folds at least 4% of the time
NARROW_SHARE = 0.1  # of the rows in such levels, from which that matters; judgement
NESTED_SHARE = 0.5  # of the rows in levels that lie in one cluster, from which folds split clusters


@dataclass(frozen=True)
class Levelled:
    rows: Parts[Rows]
    comparisons: list[Comparison]
    whole_clusters: bool


def absorb_levels(
    rows: Parts[Rows], labels: list[Label], schema: Schema, census: Census, findings: Findings
) -> Levelled:
    request, blocks = schema.request, []
    if schema.blocks and request.propensity and not request.propensity[1].is_given:
        blocks = [Blocks(schema.blocks.name, (), np.arange(len(schema.blocks.levels)))]
    if not labels and not blocks:
        return Levelled(rows, [], True)
    # A known probability already holds within each level, and would not once its share is given.
    designed = any(nuisance.traits.known for nuisance in request.nuisances.values())
    whole = designed or request.matched or not any(label.nested for label in labels)
    # Groups of `by` keep their rows, and are shown as having no information. No row is left out
    # on a guess.
    droppable = [label for label in labels if label.name not in request.by and not label.guessed]
    droppable *= Safeguard.ONE_ARMED_LEVELS in request.safeguards
    comparisons = comparisons_of(rows, [*blocks, *droppable], request, designed, census.used)
    if Safeguard.ONE_ARMED_LEVELS not in request.safeguards:
        for own in filter(lambda own: own.left_out, comparisons):
            raise DataError(
                f"{own.counts} have {own.needed}, and so no chance of the other. Leave them out, "
                "give the chance as propensity_model, or leave the safeguards on."
            )
    if all(own.left_out for own in comparisons):
        rows = rows.map(lambda part: part.take(np.any([c.kept(part) for c in comparisons], axis=0)))
    if not labels:
        return Levelled(rows, comparisons, whole)
    named = ", ".join(repr(label.name) for label in labels)
    findings.note(f"Adjusted for the levels of {named} as fixed effects.")
    if Safeguard.LEVEL_MEANS not in request.safeguards:
        if many := [label.name for label in labels if len(label.values) > MAX_LEVELS]:
            raise DataError(
                f"{many[0]!r} has over {MAX_LEVELS:,} levels, too many for a dummy each, which is "
                "what safeguards=False needs. Leave the safeguards on, or merge levels."
            )
        return Levelled(rows.map(partial(replace, whole_clusters=whole)), comparisons, whole)
    tables = [] if designed else level_means(rows, labels, request)
    findings.adjust(
        Safeguard.LEVEL_MEANS,
        rows.total(len),
        f"The levels of {named} entered each fitted mean as random effects"
        + " (where folds left rows of the level to train on)" * (whole and bool(request.cluster))
        + ", and every model through their means of the treatment and the covariates (Arkhangelsky "
        "and Imbens 2024)" * bool(tables) + ".",
    )
    # A formula of the user's own may need the dummies.
    general = any(role.kind == "columns" and role.shared for role in request.roles.values())
    absorbed = frozenset(
        request.inputs[j]
        for label in labels
        if label.count > (MAX_LEVELS if general else MANY_LEVELS) and label.name not in request.by
        for j in label.columns
        if len(label.columns) > 1 or schema.inputs[label.name].levels  # a number stays one too
    )
    extended = partial(
        _extended, labels, tables, log_odds_by_arm(rows, labels, request), absorbed, request
    )
    return Levelled(
        rows.map(lambda part: replace(extended(part), whole_clusters=whole)), comparisons, whole
    )


def labels_among(
    rows: Parts[Rows], schema: Schema, census: Census, findings: Findings
) -> list[Label]:
    """The covariates that are sites, firms or people."""
    request = schema.request
    if not request.nuisances:
        return []
    guessing = Safeguard.GUESSED_LABELS in request.safeguards
    guessed = numbers_that_label(rows, request, census, findings) if guessing else []
    numbers = [n for n in guessed if not schema.inputs[n].levels]
    for name in (name for name in numbers if name != request.cluster):
        effect = (
            f"{name!r} holds whole numbers, but neighbouring values are unalike, so it was taken "
            "as a label as well."
        )
        findings.note(f"{effect} To say so, give it a categorical dtype, or --categorical.")
        findings.adjust(f"{Safeguard.GUESSED_LABELS}: {name}", census.used, effect)
    least = 2 if request.cluster else MANY_LEVELS
    names = [n for n in request.inputs if n in numbers or len(schema.inputs[n].levels) >= least]
    candidates = [Label(name, (request.inputs.index(name),), np.empty(0)) for name in names]
    for own in dummy_sets(rows, schema, census, max(least - 1, 2)):
        name = f"{request.inputs[own[0]]} to {request.inputs[own[-1]]}"
        candidates.append(Label(name, own, np.empty(0)))
    if not candidates:
        return []

    def pairs(part: Rows) -> list[pd.Series]:
        unit = part.unit * part.clustered
        return [
            pd.DataFrame({"level": c.of(part), "unit": unit}).value_counts() for c in candidates
        ]

    labels = []
    for label, *pieces in zip(candidates, *rows.map(pairs).gather(), strict=True):
        levels = pd.concat(pieces).groupby(["level", "unit"]).sum().groupby("level")
        share, clusters = levels.sum() / census.used, levels.size()
        narrow = bool(request.cluster) and share[clusters < FEW_CLUSTERS].sum() > NARROW_SHARE
        if narrow or label.name in numbers or len(share) >= MANY_LEVELS:
            nested = bool(request.cluster) and share[clusters == 1].sum() > NESTED_SHARE
            is_guess = label.name in numbers and label.name != request.cluster
            values = share.index.to_numpy()
            labels.append(replace(label, values=values, nested=bool(nested), guessed=is_guess))
    return labels


def _extended(
    labels: list[Label],
    tables: list[dict[str, Array]],
    shares: dict[str, list[Array]],
    absorbed: frozenset[str],
    request: Request,
    rows: Rows,
) -> Rows:
    codes = [label.codes(rows) for label in labels]
    added = {
        name: values[own]
        for table, own in zip(tables, codes, strict=False)
        for name, values in table.items()
    }
    numbered = {label.name + LEVEL_CODE: own for label, own in zip(labels, codes, strict=True)}
    x = np.column_stack([rows.x, *added.values(), *numbered.values()])
    levels = list(rows.columns.labels)
    for column in (label.columns[0] for label in labels):
        if len(levels[column]) > MAX_LEVELS:  # too many for a user's model too
            x[:, column], levels[column] = 0, ()
    names = (*rows.columns.names, *added, *numbered)
    columns = Columns((*levels, *[()] * (len(names) - len(levels))), names, absorbed | {*numbered})
    own_shares = {}
    for name, (_, arm) in events_by_arm(rows, request).items():
        each = zip(shares[name], codes, strict=True)
        own_shares[LEVEL_SHARES + name] = np.column_stack([table[arm, own] for table, own in each])
    return replace(rows, x=x, columns=columns).having(own_shares)
