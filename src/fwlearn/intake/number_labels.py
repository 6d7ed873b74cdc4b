"""Whole numbers that work as labels, such as site codes.

With an amount, neighbouring values behave alike. With a label they do not: the share treated, or
the mean outcome, jumps from each value to the next by more than chance allows.
"""

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.intake.census import Census
from fwlearn.intake.request import Request

FEWEST_VALUES = 12  # the default learner's curves and steps can follow fewer by themselves
MOST_TALLIED = 200_000  # values; beyond that a random share of them is enough to tell
# A squared jump counts as at most 4 of its variances, so that a few real steps do not make a
# label. Capped so, it has this mean and, with its correlation with its neighbours, this variance.
CAP, CAPPED_MEAN, CAPPED_VARIANCE = 4.0, 0.92, 2.3
# z-scores. A column confounds only if both the assignment and the outcome are rough in it, so one
# alone must be blatant: digit preference makes the heart rates of the RHC study reach 4.9.
BLATANT, CLEAR, SUGGESTIVE, HINTED = 8.0, 4.5, 2.5, 1.5
# Judgement: with fewer of the rows sharing their value, taking it as a label would leave out too
# many on a guess, so the user is asked instead. With under a tenth it cannot be told.
TAKEN_SHARE, WARNED_SHARE = 0.8, 0.1
LEAST_WITHIN = 0.02  # of the assignment's variance; with less within values, none can be compared
WINDOW = 11  # values over which the noise is pooled, since it may change along an amount
LEAST_ROUGH_SHARE = 0.2  # of the variance between values; judgement: less is a curve's detail


def numbers_that_label(
    rows: Parts[Rows], request: Request, census: Census, findings: Findings
) -> list[str]:
    shares = {}
    for name in request.inputs:
        extent = census.extents[name]
        span = extent.high - extent.low + 1
        whole = extent.kind == "number" and extent.low.is_integer() and extent.high.is_integer()
        if whole and span >= FEWEST_VALUES and name != request.cluster:
            shares[name] = MOST_TALLIED / min(span, census.used)
    labels = [name for name in request.inputs if name == request.cluster]
    centre = np.nan_to_num(census.extents[request.estimand.outcome].low, posinf=0)

    def tallies(part: Rows) -> dict[str, Array | None]:
        y = part["y"] if "y" in part.values else np.zeros(len(part))
        assigned = part[request.assignment] if request.assignment else np.isnan(y) * 1.0
        targets, unit = np.array([assigned, y - centre]), part.unit * part.clustered
        columns = {name: part.x[:, request.inputs.index(name)] for name in shares}
        return {name: _tally(x, unit, targets, shares[name]) for name, x in columns.items()}

    pieces = rows.map(tallies).gather() if shares else []
    for name in shares:
        shared = _rough_share([piece[name] for piece in pieces], bool(request.cluster))
        if shared >= TAKEN_SHARE:
            labels.append(name)
        elif shared >= WARNED_SHARE:
            findings.warn(
                Code.NUMBER_LOOKS_LIKE_LABEL,
                f"{name!r} looks like a label, such as a family's number: rows that share a value "
                f"({shared:.0%} do) are alike, and neighbouring values are not. It was taken as an "
                "amount, which does not adjust for it. If it is a label, give it a categorical "
                "dtype, or --categorical.",
                subject=name,
            )
    return labels


def _tally(x: Array, unit: Array, targets: Array, share: float) -> Array | None:
    """(8, m): a value, a cluster, and for each target its count, sum and sum of squares there."""
    kept = ~np.isnan(x)
    if np.any(x[kept] != np.round(x[kept])):
        return None
    if share < 1:
        kept &= uniform_hash(np.nan_to_num(x).astype(np.int64), 0) < share
    known = ~np.isnan(targets[:, kept])
    plain = np.where(known, targets[:, kept], 0)
    terms = [term for k in (0, 1) for term in (known[k], plain[k], plain[k] ** 2)]
    return _summed(np.array([x[kept], unit[kept], *terms]))


def _summed(table: Array) -> Array:
    """One column for each pair of a value and a cluster, in order."""
    values, place = np.unique(table[0], return_inverse=True)
    width = int(table[1].max(initial=0)) + 1
    pairs, place = np.unique(place * width + table[1].astype(np.int64), return_inverse=True)
    sums = (np.bincount(place, term, len(pairs)) for term in table[2:])
    return np.array([values[pairs // width], pairs % width, *sums])


def _rough_share(tallies: list[Array | None], clustered: bool) -> float:
    """If the column is rough, the share of the units that have their value in common; else 0."""
    if any(tally is None for tally in tallies):
        return 0.0
    table = _summed(np.hstack([tally for tally in tallies if tally is not None]))
    assigned_whole = np.allclose(table[4] * table[2], table[3] ** 2)
    if clustered and (assigned_whole or table.shape[1] > 2 * len(np.unique(table[0]))):
        # Where a value spans clusters, or they were assigned whole, each counts once, by its mean.
        for first in (2, 5):
            mean = table[first + 1] / np.maximum(table[first], 1)
            table[first : first + 3] = table[first] > 0, mean, mean**2
    table[1] = 0
    table = _summed(table)
    values, sums = table[0], table[2:]
    within = np.sum(sums[2] - sums[1] ** 2 / np.maximum(sums[0], 1))
    total = sums[2].sum() - sums[1].sum() ** 2 / max(sums[0].sum(), 1)
    if within < LEAST_WITHIN * total:  # a trait of units that were assigned whole
        return 0.0
    low, high = sorted([_roughness(values, *sums[:3]), _roughness(values, *sums[3:])])
    rough = high > BLATANT or (high > CLEAR and low > HINTED) or low > SUGGESTIVE
    return float(rough * sums[0, sums[0] > 1].sum() / max(sums[0].sum(), 1))


def _roughness(values: Array, counts: Array, totals: Array, squares: Array) -> float:
    """A z-score for how far each value's mean lies from the line through its neighbours'."""
    values, counts, totals, squares = (v[counts > 0] for v in (values, counts, totals, squares))
    if len(values) < FEWEST_VALUES or counts.max() < 2:
        return 0.0
    means = totals / counts
    within = np.maximum(squares - totals * means, 0)
    pooled = within.sum() / (counts - 1).sum()
    if not pooled > 0:
        return 0.0
    near, df = (np.convolve(v, np.ones(WINDOW), "same") for v in (within, counts - 1))
    noise = (near + WINDOW * pooled) / (df + WINDOW) / counts
    left = (values[2:] - values[1:-1]) / (values[2:] - values[:-2])
    jumps = (means[1:-1] - left * means[:-2] - (1 - left) * means[2:]) ** 2
    by_chance = noise[1:-1] + left**2 * noise[:-2] + (1 - left) ** 2 * noise[2:]
    between = np.average((means - totals.sum() / counts.sum()) ** 2 - noise, weights=counts)
    if np.average(jumps - by_chance, weights=counts[1:-1]) / 1.5 < LEAST_ROUGH_SHARE * between:
        return 0.0
    excess = np.minimum(jumps / by_chance, CAP).mean() - CAPPED_MEAN
    return float(excess / np.sqrt(CAPPED_VARIANCE / len(jumps)))
