"""Measure how far the covariates differ between two sets of rows, before and after weighting."""

from collections.abc import Iterator

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.numeric import MISSING, NUMBER, NumericEncoding
from fwlearn.core.rows import Rows
from fwlearn.core.tuning import TUNING

# Each row's weight before and after weighting. It is 0 for a row outside the set.
Weights = tuple[Array, Array]
# This starts the name of a dose's comparison in the balance table.
CORRELATION = "correlation with "


def record_differences(
    rows: Rows, label: str, first: Weights, second: Weights, findings: Findings
) -> str:
    """Add each covariate's standardised difference between two sets of rows to the balance table.

    These are the standardised mean differences of a paper's "Table 1". Each is a difference of two
    means, over the rows in which the covariate is not missing. It is divided by a pooled standard
    deviation: the square root of the mean of the variances in the two sets before weighting (Austin
    2009).

    The result is a phrase that names the worst-balanced covariate before weighting and after.

    first, second: the two sets. Each is a pair of arrays, with every row's weight before the
        adjustment and after it. A row outside the set has a weight of 0.
    label: the comparison's name in the table.
    """
    encoding = NumericEncoding.of(rows.x, rows.columns, every_level=True)
    # The four weightings are the first set before and after, and then the second likewise.
    weights = np.array([*first, *second])
    sums = np.zeros((4, len(weights), len(encoding.outputs)))
    for batch, x, has_value in _encoded_batches(rows, encoding):
        weight = weights[:, batch]
        sums += [weight @ has_value, weight @ x, weight @ x**2, weight**2 @ has_value]
    total_weight, sum_of_values, sum_of_squares, total_squared_weight = sums
    is_number = np.array([code == NUMBER for _, code in encoding.outputs], bool)
    with np.errstate(divide="ignore", invalid="ignore"):  # A set may have no value at all.
        means = sum_of_values / total_weight
        variances = np.maximum(sum_of_squares / total_weight - means**2, 0)
        # Numeric covariates get the weighted form of the correction n / (n - 1). Indicators keep
        # the variance p (1 - p).
        variances /= np.where(is_number, 1 - total_squared_weight / total_weight**2, 1)
        # Weightings 0 and 2 are the two sets before the adjustment.
        pooled_sd = np.sqrt((variances[0] + variances[2]) / 2)
        differences = (means[:2] - means[2:]) / pooled_sd
    return _record(encoding.names(rows.columns), label, differences, findings)


def record_correlations(
    rows: Rows, label: str, dose: Array, weights: Weights, findings: Findings
) -> None:
    """Add each covariate's correlation with a dose to the balance table.

    There is one correlation before weighting and one after. So that they can be compared, both use
    the same standard deviation of the covariate, which is computed with the sampling weights alone.

    label: the comparison's name in the table.
    weights: a pair of arrays, with every row's weight before the adjustment and after it.
    """
    encoding = NumericEncoding.of(rows.x, rows.columns, every_level=True)
    row_share = rows.weight / rows.weight.sum()
    # For a covariate x, `before @ x` is its covariance with the dose before weighting, and
    # `after @ x` is that after weighting. The dose is scaled to a standard deviation of 1.
    before, after = (_covariance_loadings(dose, weight) for weight in weights)
    multipliers = np.array([row_share, before, after])
    mean_square = np.zeros(len(encoding.outputs))
    mean = np.zeros(len(encoding.outputs))
    covariances = np.zeros((2, len(encoding.outputs)))
    for batch, x, _ in _encoded_batches(rows, encoding):
        mean_square += row_share[batch] @ x**2
        sums = multipliers[:, batch] @ x  # This has one row for each of the three multipliers.
        mean += sums[0]
        covariances += sums[1:]
    correlations = covariances / np.sqrt(mean_square - mean**2)
    _record(encoding.names(rows.columns), label, correlations, findings)


def _covariance_loadings(dose: Array, weight: Array) -> Array:
    """Return a vector c such that c @ x is the weighted covariance of x with the dose.

    Here x is any covariate, and the dose is first scaled to have a standard deviation of 1.
    """
    centred = dose - np.average(dose, weights=weight)
    return weight * centred / np.sqrt(weight.sum() * (weight @ centred**2))


def _encoded_batches(rows: Rows, numeric: NumericEncoding) -> Iterator[tuple[slice, Array, Array]]:
    """Yield the encoded covariates in batches of rows, to save memory.

    Each batch is a slice of the rows, their encoded values, and a matrix that is 1 where a value is
    not missing.
    """
    source_columns = np.array([column for column, _ in numeric.outputs], int)
    is_missing_flag = np.array([code == MISSING for _, code in numeric.outputs], bool)
    # The more columns there are, the fewer rows a batch takes.
    batch_size = TUNING.batch_rows // (len(source_columns) // TUNING.balance_batch_columns + 1)
    for start in range(0, len(rows), batch_size):
        batch = slice(start, start + batch_size)
        is_observed = ~np.isnan(rows.x[batch])[:, source_columns]
        # A flag for missing values is itself never missing.
        has_value = (is_observed | is_missing_flag).astype(float)
        yield batch, numeric(rows.x[batch]) * has_value, has_value


def _record(names: list[str], label: str, imbalances: Array, findings: Findings) -> str:
    """Add each covariate's imbalance to the balance table, and name the worst covariates.

    `imbalances` has a row for before weighting and a row for after, and a column for each
    covariate.

    The phrase that is returned names the worst-balanced covariate before weighting and after.
    """
    for name, (before, after) in zip(names, imbalances.T, strict=True):
        findings.record("balance", comparison=label, covariate=name, before=before, after=after)
    if not names:
        return ""
    sizes = np.abs(np.nan_to_num(imbalances))
    worst = [names[position] for position in sizes.argmax(axis=1)]
    # This gives "age, and after weighting sex", or just "age" if that is the worst both times.
    return ", and after weighting ".join(dict.fromkeys(worst))
