"""Rows that repeat more than chance explains, as when a small arm is oversampled, or when each
person has a row for each visit."""

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows

FEWEST, LEAST_SHARE = 10, 0.01  # repeats, and their share of the rows; judgement: fewer do no harm
RARE_TIES = 1e-3  # an outcome that unlike rows share less often than this is continuous
TIMES_CHANCE = 20  # judgement: like rows may well tie somewhat more often than unlike ones
IMPLAUSIBLE = 1e-6  # a probability that no analysis in a lifetime meets
MANY_VALUES = 15  # judgement: a column with so many is a measurement, whose neighbours are alike
ALIKE, CLEAR = 0.2, 4.0  # judgement: a correlation that matters, and its z-score


def warn_of_repeats(rows: Rows, assignment: str | None, findings: Findings) -> None:
    """Warn of copied rows, or else of several rows for each person. `assignment` is the role of
    the arm or dose."""
    warned = len(findings.warnings)
    _warn_of_copies(rows, findings)
    if assignment and not rows.clustered and len(findings.warnings) == warned:
        _warn_of_visits(rows, assignment, findings)


def _warn_of_visits(rows: Rows, assignment: str, findings: Findings) -> None:
    """Rows with the very same covariates may well share an arm because those confound it. But then
    so do rows whose covariates are nearly the same. One person's visits agree far more."""
    arm = rows[assignment]
    distinct = {j: len(np.unique(rows.x[:, j])) for j in rows.columns.numeric}
    most = max(distinct.values(), default=0)
    if not MANY_VALUES <= most < 0.8 * len(rows) or arm.ndim > 1 or not np.ptp(arm) > 0:
        return
    finest = max(distinct, key=distinct.__getitem__)
    rest = _fingerprints([np.delete(rows.x, finest, axis=1)], rows)
    centred = (arm - arm.mean()) / arm.std()
    table = pd.DataFrame({"rest": rest, "value": rows.x[:, finest], "arm": centred})
    table = table.assign(square=centred**2, count=1).groupby(["rest", "value"]).sum().reset_index()
    repeated = table[table["count"] > 1]
    if len(repeated) < FEWEST or repeated["count"].sum() < len(rows) / 2:
        return
    pairs = repeated["count"] * (repeated["count"] - 1)
    within = ((repeated["arm"] ** 2 - repeated["square"]) / pairs).to_numpy()
    between = _products_of_neighbours(table)
    excess = within.mean() - between.mean()
    error = np.sqrt(within.var() / len(within) + between.var() / len(between))
    if excess > max(ALIKE, CLEAR * error):
        findings.warn(
            Code.ROW_FOR_EACH_VISIT,
            f"The {len(rows):,} rows have only {len(table):,} different sets of covariates, and "
            f"rows that share one also share {rows.name(assignment)!r} far more often than similar "
            "rows do. If they are visits of one person, or members of a group that was assigned "
            "together, they are not independent and the intervals are too narrow. Pass the column "
            "that names the person or group as `cluster` (--cluster).",
        )


def _products_of_neighbours(patterns: pd.DataFrame) -> Array:
    """Multiply the mean arms of patterns that are next to each other in the finest column. They
    match in the other columns too, if enough do."""
    matching = np.diff(pd.factorize(patterns["rest"])[0]) == 0
    if matching.mean() < 0.5:
        patterns = patterns.sort_values("value")
        matching[:] = True
    means = (patterns["arm"] / patterns["count"]).to_numpy()
    return (means[1:] * means[:-1])[matching]


def _warn_of_copies(rows: Rows, findings: Findings) -> None:
    """Rows that agree on everything else are common. Rows that then agree on the outcome too,
    as unlike rows do not, are copies."""
    if "y" not in rows.values or rows["y"].ndim > 1:
        return
    rows = rows.take(~np.isnan(rows["y"]))
    if len(np.unique(rows["y"])) > len(rows) - FEWEST:  # the quick and usual case
        return
    others = [rows[key] for key in rows.about if key != "y"]
    table = pd.DataFrame({"pattern": _fingerprints([rows.x, *others], rows), "y": rows["y"]})
    if rows.clustered:  # copies within a cluster are allowed for
        table = table[~table.assign(unit=rows.unit).duplicated()]
    count, repeats = len(table), int(table.duplicated().sum())
    if repeats < max(FEWEST, LEAST_SHARE * count):
        return
    alike, tied, both = (_pairs(table[names]) for names in (["pattern"], ["y"], ["pattern", "y"]))
    unlike = count * (count - 1) / 2 - alike
    if not unlike:
        return
    probability = (tied - both + 1) / (unlike + 1)
    kinds = len(table[table.duplicated()].drop_duplicates())  # one heap of ties is no copying
    continuous = (
        probability < RARE_TIES and both > TIMES_CHANCE * probability * alike and kinds >= FEWEST
    )
    always = (
        both == alike and repeats * np.log(probability) < np.log(IMPLAUSIBLE) and kinds >= FEWEST
    )
    if continuous or always:
        findings.warn(
            Code.COPIED_ROWS,
            f"{repeats:,} of {count:,} rows repeat an earlier row in every column used, far more "
            "than chance explains. Copies count as independent evidence, which makes intervals too "
            "narrow and invents differences. Remove them, and do not oversample an arm; or pass "
            "what they share as `cluster`.",
        )


def _fingerprints(matrices: list[Array], rows: Rows) -> Array:
    total = np.zeros(len(rows), np.uint64)
    for matrix in matrices:
        for column in matrix.T if matrix.ndim > 1 else [matrix]:
            total = total * np.uint64(1_000_003) + pd.util.hash_array(np.ascontiguousarray(column))
    return total


def _pairs(table: pd.DataFrame) -> float:
    counts = table.value_counts().to_numpy(float)
    return float(counts @ (counts - 1) / 2)
