"""Measure how far the covariates differ between two sets of rows, before and after weighting."""

from collections.abc import Iterator

import numpy as np

from fwlearn.core.arrays import BLOCK_ROWS, Array
from fwlearn.core.findings import Findings
from fwlearn.core.numeric import Numeric
from fwlearn.core.rows import Rows

Weights = tuple[Array, Array]  # of each row, before and after; 0 for a row outside the set
CORRELATION = "correlation with "  # starts the key of a dose's comparison in the balance table
NUMBER, MISSING = -1, -2  # the codes of `Numeric` that are not levels


def record_differences(
    rows: Rows, label: str, first: Weights, second: Weights, findings: Findings
) -> str:
    """Record the standardised differences of the first set from the second, and name the worst.

    As in a paper's first table, each is among the rows that have a value, and is divided by the
    root of the mean of the two sets' variances before weighting (Austin 2009).
    """
    numeric = Numeric.of(rows.x, rows.columns, every_level=True)
    weights = np.array([*first, *second])
    sums = np.zeros((4, len(weights), len(numeric.outputs)))
    for block, x, seen in _blocks(rows, numeric):
        weight = weights[:, block]
        sums += [weight @ seen, weight @ x, weight @ x**2, weight**2 @ seen]
    total, moment, square, squared_weight = sums
    is_number = np.array([code == NUMBER for _, code in numeric.outputs], bool)
    with np.errstate(divide="ignore", invalid="ignore"):  # a set may have no value at all
        means = moment / total
        variances = np.maximum(square / total - means**2, 0)
        variances /= np.where(is_number, 1 - squared_weight / total**2, 1)
        differences = (means[:2] - means[2:]) / np.sqrt((variances[0] + variances[2]) / 2)
    return _record(numeric.names(rows.columns), label, differences, findings)


def record_correlations(
    rows: Rows, label: str, dose: Array, weights: Weights, findings: Findings
) -> None:
    """Record each covariate's correlation with a dose, on its spread before weighting."""

    def correlating(weight: Array) -> Array:
        centred = dose - np.average(dose, weights=weight)
        return weight * centred / np.sqrt(weight.sum() * (weight @ centred**2))

    numeric = Numeric.of(rows.x, rows.columns, every_level=True)
    share = rows.weight / rows.weight.sum()
    loadings = np.array([share, *map(correlating, weights)])
    sums = np.zeros((4, len(numeric.outputs)))
    for block, x, _ in _blocks(rows, numeric):
        sums += [share[block] @ x**2, *(loadings[:, block] @ x)]
    correlations = sums[2:] / np.sqrt(sums[0] - sums[1] ** 2)
    _record(numeric.names(rows.columns), label, correlations, findings)


def _blocks(rows: Rows, numeric: Numeric) -> Iterator[tuple[slice, Array, Array]]:
    """Yield a few rows at a time: their place, their values, and 1 where they have a value."""
    sources = np.array([column for column, _ in numeric.outputs], int)
    flags_gaps = np.array([code == MISSING for _, code in numeric.outputs], bool)
    step = BLOCK_ROWS // (len(sources) // 200 + 1)
    for start in range(0, len(rows), step):
        block = slice(start, start + step)
        seen = (~np.isnan(rows.x[block])[:, sources] | flags_gaps).astype(float)
        yield block, numeric(rows.x[block]) * seen, seen


def _record(names: list[str], label: str, values: Array, findings: Findings) -> str:
    for name, (before, after) in zip(names, values.T, strict=True):
        findings.record("balance", comparison=label, covariate=name, before=before, after=after)
    sizes = np.abs(np.nan_to_num(values))
    worst = [names[k] for k in sizes.argmax(axis=1)] if names else []
    return ", and after weighting ".join(dict.fromkeys(worst))
