"""Warn of rows that repeat more than chance explains.

That happens when a small arm is oversampled, or when each person has a row for each visit.

Two rows are called "like" if they agree in every column other than the outcome, and "unlike"
otherwise. The finest covariate is the numeric one with the most distinct values.
"""

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows
from fwlearn.intake.tuning import TUNING

# This prime mixes the columns' hashes, so that their order matters.
HASH_MULTIPLIER = np.uint64(1_000_003)


def warn_of_repeated_rows(rows: Rows, assignment: str | None, findings: Findings) -> None:
    """Warn of copied rows, or else of several rows for each person.

    `assignment` is the key of the role that holds the arm or dose, if there is one.
    """
    warnings_before = len(findings.warnings)
    _warn_of_copies(rows, findings)
    has_copies = len(findings.warnings) > warnings_before
    if assignment and not rows.clustered and not has_copies:
        _warn_of_visits(rows, assignment, findings)


def _warn_of_copies(rows: Rows, findings: Findings) -> None:
    """Warn if some rows seem to be copies of others.

    Two rows often have the same covariates and treatment by chance, so that alone is no sign of
    copying. The sign is that such rows have equal outcomes far more often than other pairs do.
    """
    if "y" not in rows.values or rows["y"].ndim > 1:
        return
    rows = rows.take(~np.isnan(rows["y"]))
    if len(np.unique(rows["y"])) > len(rows) - TUNING.fewest_repeats:
        # Hardly any outcomes tie. This is the usual case, and it is quick to see.
        return
    other_roles = [rows[key] for key in rows.role_labels if key != "y" and key in rows.values]
    pattern = _hash_rows([rows.x, *other_roles])
    table = pd.DataFrame({"pattern": pattern, "y": rows["y"]})
    if rows.clustered:
        # Clustered standard errors already allow for copies within a cluster, so ignore those.
        table = table[~table.assign(unit=rows.unit).duplicated()]
    duplicate_count = int(table.duplicated().sum())
    if duplicate_count < max(TUNING.fewest_repeats, TUNING.least_repeat_share * len(table)):
        return
    if _ties_exceed_chance(table, duplicate_count):
        findings.warn(
            Code.COPIED_ROWS,
            f"{duplicate_count:,} of {len(table):,} rows repeat an earlier row in every column "
            "used, far more than chance explains. Copies count as independent evidence, which "
            "makes intervals too narrow and invents differences. Remove them, and do not "
            "oversample an arm; or pass a column that identifies the original as `cluster`.",
        )


def _ties_exceed_chance(table: pd.DataFrame, duplicate_count: int) -> bool:
    """Say whether rows that agree in all other columns have equal outcomes too often for chance.

    Two rows are "like" if they agree in those other columns, and "tied" if their outcomes are
    equal. A "duplicate" is a row that is both like and tied with an earlier row. The chance of a
    tie is estimated from the pairs of unlike rows.

    table: each row's outcome "y", and a hash of its other columns as "pattern".
    duplicate_count: how many rows are duplicates.
    """
    like_pairs = _count_equal_pairs(table[["pattern"]])
    tied_pairs = _count_equal_pairs(table[["y"]])
    like_tied_pairs = _count_equal_pairs(table[["pattern", "y"]])
    unlike_pairs = len(table) * (len(table) - 1) / 2 - like_pairs
    if not unlike_pairs:
        return False
    # If rows had been copied, many different rows would have duplicates. Many duplicates of just a
    # few rows can arise naturally, as when the outcome is often zero.
    duplicates = table[table.duplicated()]
    distinct_duplicated_rows = len(duplicates.drop_duplicates())
    if distinct_duplicated_rows < TUNING.fewest_repeats:
        return False

    # This is the chance that two unlike rows are tied. Adding 1 keeps it above 0.
    tie_probability = (tied_pairs - like_tied_pairs + 1) / (unlike_pairs + 1)
    is_continuous = tie_probability < TUNING.rare_tie_probability
    if is_continuous and like_tied_pairs > TUNING.ties_over_chance * tie_probability * like_pairs:
        return True
    # Otherwise, require that every like pair is tied, and that chance could hardly do that. Each
    # duplicate needs one tie, so the probability is about tie_probability ** duplicate_count.
    log_probability = duplicate_count * np.log(tie_probability)
    is_implausible = log_probability < np.log(TUNING.implausible_probability)
    return like_tied_pairs == like_pairs and bool(is_implausible)


def _warn_of_visits(rows: Rows, assignment: str, findings: Findings) -> None:
    """Warn if rows with the very same covariates seem to be visits of one person.

    The sign of this is that such rows tend to be in the same arm. Confounding could cause that too,
    but it would affect rows with nearly equal covariates just as much. So the warning is given only
    if the arms are much more correlated for equal covariates than for nearly equal ones.
    """
    arm = rows[assignment]
    # Rows are "nearly equal" if they have adjacent values of this covariate.
    finest_column = _finest_measurement(rows)
    if finest_column is None or arm.ndim > 1 or not np.ptp(arm) > 0:
        return
    # This has a row for each distinct set of covariate values, with sums of the treatment.
    covariate_sets = _sum_by_covariates(rows, arm, finest_column)
    repeated = covariate_sets[covariate_sets["count"] > 1]
    if len(repeated) < TUNING.fewest_repeats:
        return
    if repeated["count"].sum() < TUNING.visit_repeated_share * len(rows):
        return

    # The treatment is standardised, so its mean product over pairs of rows is a correlation.
    pair_count = repeated["count"] * (repeated["count"] - 1)
    # The square of a sum, less the sum of squares, is the sum of products over pairs of rows.
    sum_of_products = repeated["sum"] ** 2 - repeated["sum_of_squares"]
    products_if_equal = (sum_of_products / pair_count).to_numpy()
    products_if_close = _products_of_neighbours(covariate_sets)
    excess = products_if_equal.mean() - products_if_close.mean()
    std_error = np.sqrt(
        products_if_equal.var() / len(products_if_equal)
        + products_if_close.var() / len(products_if_close)
    )
    if excess > max(TUNING.visit_correlation, TUNING.visit_z * std_error):
        findings.warn(
            Code.ROW_FOR_EACH_VISIT,
            f"The {len(rows):,} rows have only {len(covariate_sets):,} different sets of "
            f"covariates, and rows that share one also share {rows.name(assignment)!r} far more "
            "often than similar rows do. If they are visits of one person, or members of a group "
            "that was assigned together, they are not independent and the intervals are too "
            "narrow. Pass the column that names the person or group as `cluster` (--cluster).",
        )


def _finest_measurement(rows: Rows) -> int | None:
    """Return the position of the numeric covariate that has the most distinct values, or None.

    Equal values of a fine measurement, such as weight at baseline, suggest that two rows are the
    same person. The result is None if that covariate has so few values that ties are to be
    expected. It is also None if most rows have a value of their own, so that few can be repeats.
    """
    distinct_counts = {column: len(np.unique(rows.x[:, column])) for column in rows.columns.numeric}
    max_distinct = max(distinct_counts.values(), default=0)
    is_too_coarse = max_distinct < TUNING.measurement_values
    most_rows_differ = max_distinct >= TUNING.visit_distinct_share * len(rows)
    if is_too_coarse or most_rows_differ:
        return None
    return max(distinct_counts, key=lambda column: distinct_counts[column])


def _sum_by_covariates(rows: Rows, arm: Array, finest_column: int) -> pd.DataFrame:
    """Sum the standardised treatment over the rows that share each set of covariate values.

    The sums show whether rows with equal covariates tend to share an arm, as one person's visits
    would.

    arm: each row's treatment, as an arm's code or a dose. It is rescaled to mean 0 and variance 1.
    finest_column: the position of the finest covariate, which has the most distinct values.

    The result has a row for each set of covariate values. It is sorted by its first two columns, so
    that similar sets are adjacent. Its columns are:

    others: a hash of all the covariates but the finest.
    value: the finest covariate.
    sum: the sum of the standardised treatments.
    sum_of_squares: the sum of the squared standardised treatments.
    count: the number of rows.
    """
    standardised = (arm - arm.mean()) / arm.std()
    table = pd.DataFrame(
        {
            "others": _hash_rows([np.delete(rows.x, finest_column, axis=1)]),
            "value": rows.x[:, finest_column],
            "sum": standardised,
            "sum_of_squares": standardised**2,
            "count": 1,
        }
    )
    return table.groupby(["others", "value"]).sum().reset_index()


def _products_of_neighbours(covariate_sets: pd.DataFrame) -> Array:
    """Return products whose mean is the correlation of treatment between rows that are similar.

    The caller compares this correlation with the correlation between rows whose covariates are
    exactly equal, to detect several visits of one person.

    `covariate_sets` is a table with a row for each distinct set of covariate values. The table is
    sorted by its column "others", and then by its column "value". Four of its columns are used:

    - "value" is the finest covariate, which is the one with the most distinct values.
    - "others" is a hash of all the other covariates.
    - "sum" is the sum, over the set's rows, of the treatment standardised to mean 0 and variance 1.
    - "count" is the number of the set's rows.

    Two sets are neighbours if they are adjacent in "value" and equal in "others". If that gives too
    few pairs, "others" is ignored. For each pair of neighbours, the result has the product of the
    two sets' mean standardised treatments.
    """
    others, _ = pd.factorize(covariate_sets["others"])
    next_is_neighbour = np.diff(others) == 0
    if next_is_neighbour.mean() < TUNING.visit_matching_share:
        # Too few sets are equal in the other covariates, so go by the finest covariate alone.
        covariate_sets = covariate_sets.sort_values("value")
        next_is_neighbour[:] = True
    means = (covariate_sets["sum"] / covariate_sets["count"]).to_numpy()
    return (means[1:] * means[:-1])[next_is_neighbour]


def _hash_rows(arrays: list[Array]) -> Array:
    """Return a hash of each row of these vectors and matrices, taken side by side."""
    hashes = np.zeros(len(arrays[0]), np.uint64)
    for array in arrays:
        columns = array.T if array.ndim > 1 else [array]
        for column in columns:
            hashes = hashes * HASH_MULTIPLIER + pd.util.hash_array(np.ascontiguousarray(column))
    return hashes


def _count_equal_pairs(table: pd.DataFrame) -> float:
    """Count the pairs of rows that agree in every column."""
    counts = table.value_counts().to_numpy(float)
    return float(counts @ (counts - 1) / 2)
