"""Find the covariates that must be left out together for their strength to show.

A covariate's strength as a confounder is measured by leaving it out of the models. If other
covariates nearly determine it, the models lose nothing without it, and it would look harmless
however strong it is.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.learners.default.ridge import inverse_of
from fwlearn.questions.bounds.benchmark_rows import BenchmarkRows
from fwlearn.questions.tuning import TUNING

# This much is added to the diagonal of a correlation matrix, so that it can always be inverted.
CORRELATION_RIDGE = 1e-6


def redundant_groups(
    rows: BenchmarkRows, covariates: Sequence[str], join_dummies: bool = True
) -> list[list[str]]:
    """Sort the covariates into groups whose members nearly determine each other.

    A covariate's strength as a confounder is measured by leaving it out of the models. That shows
    nothing if another can stand in for it, so a whole group is left out together. Most groups hold
    a single covariate.

    Two covariates join the same group if they have a high partial correlation, or if one is a
    binned version of the other. With `join_dummies`, 0/1 columns that are never both 1 are grouped
    too, since they are dummies of one categorical variable.
    """
    position_of = {name: k for k, name in enumerate(covariates)}
    linked = np.zeros((len(covariates), len(covariates)), bool)

    # `sources` names the covariate that each column of the design was made from.
    design, sources = rows.additive_design(covariates)
    positions = [position_of[source] for source in sources if source in position_of]
    if positions:
        correlations = _partial_correlations(design[:, np.isin(sources, covariates)])
        too_close = np.abs(correlations) > TUNING.redundant_correlation
        # A covariate may have several columns, and a link between any two of them counts.
        np.logical_or.at(linked, np.ix_(positions, positions), too_close)

    x = rows.train.x
    names = rows.train.columns.names
    binary = [
        j for j, name in enumerate(names) if name in position_of and np.isin(x[:, j], (0, 1)).all()
    ]
    if join_dummies and binary:
        positions = [position_of[names[j]] for j in binary]
        linked[np.ix_(positions, positions)] |= _dummies_of_one_variable(x[:, binary])

    in_design = set(sources) & set(covariates)
    screened = [j for j, name in enumerate(names) if name in in_design]
    for original, binned in _columns_with_binned_versions(x, screened):
        linked[position_of[names[original]], position_of[names[binned]]] = True

    # Covariates that are linked, directly or through others, form one group.
    group_count, group = connected_components(linked, directed=False)
    return [
        [covariates[j] for j in np.flatnonzero(group == k).tolist()] for k in range(group_count)
    ]


def _partial_correlations(design: Array) -> Array:
    """Return the correlation of each pair of columns given all the others, up to its sign."""
    correlation = np.atleast_2d(np.corrcoef(design.T))
    precision = inverse_of(correlation + CORRELATION_RIDGE * np.eye(design.shape[1]))
    return precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))


def _dummies_of_one_variable(indicators: Array) -> Array:
    """Mark the pairs of 0/1 columns that seem to be dummies of one categorical variable.

    Such columns are never 1 in the same row, but two rare columns can be so just by chance. So a
    pair that `_exclusive_pairs` finds is marked only if it has further evidence, of either kind:

    - Independent columns with the same frequencies would often both be 1.
    - Some third column is exclusive with both, as another dummy of the same variable would be.

    The result is a square matrix of True and False.
    """
    # For each pair, count the rows in which both are 1, and the number expected if independent.
    overlap = indicators.T @ indicators
    ones_per_column = np.diag(overlap)
    expected_overlap = np.outer(ones_per_column, ones_per_column) / len(indicators)

    exclusive = _exclusive_pairs(overlap, expected_overlap)
    would_often_overlap = expected_overlap > TUNING.least_expected_overlap
    # Entry (i, j) of this product is True if some column k is exclusive with both i and j.
    both_exclude_a_third = exclusive @ exclusive
    return exclusive & (both_exclude_a_third | would_often_overlap)


def _exclusive_pairs(overlap: Array, expected_overlap: Array) -> Array:
    """Mark the pairs of 0/1 columns that are never both 1, unless chance could explain that.

    For each pair, `overlap` counts the rows in which both are 1, and `expected_overlap` is the
    count to expect if they were independent.

    A column's absent overlap is the sum of its expected overlaps with all the columns that it never
    overlaps. Both columns of a marked pair must have a large one. The sum lets a rare dummy pass,
    since it avoids all the other dummies of its variable.
    """
    never_together = overlap == 0
    absent_overlap = np.sum(expected_overlap * never_together, axis=1)
    is_beyond_chance = absent_overlap > TUNING.least_expected_overlap
    both_beyond_chance = np.outer(is_beyond_chance, is_beyond_chance)
    both_have_ones = expected_overlap > 0
    return never_together & both_have_ones & both_beyond_chance


def _columns_with_binned_versions(x: Array, columns: list[int]) -> Iterator[tuple[int, int]]:
    """Yield each pair of columns in which the second is a binned version of the first.

    Age and age group are an example. It shows when the rows are sorted by the first column: each
    value of the second then forms a single run.
    """
    x = np.nan_to_num(x[: TUNING.screen_rows, columns], nan=np.inf)
    rows_per_value = [np.unique(values, return_counts=True)[1] for values in x.T]
    value_counts = np.array([len(counts) for counts in rows_per_value], int)
    rarest_value_rows = np.array([counts.min() for counts in rows_per_value])
    has_few_values = (value_counts > 1) & (value_counts <= TUNING.most_bands)
    # These columns could be the binned ones.
    candidates = np.flatnonzero(has_few_values & (rarest_value_rows >= TUNING.fewest_rows_per_band))
    if not len(candidates):
        return
    # Ties are put in a random order, since the table may be sorted by a level.
    tie_breaker = uniform_hash(np.arange(len(x)), 0)
    for original in np.flatnonzero(value_counts > TUNING.most_bands):
        order = np.lexsort((tie_breaker, x[:, original]))
        ordered = x[order[:, None], candidates]
        changes = np.sum(ordered[1:] != ordered[:-1], axis=0)
        # A column with k values forms k single runs just when it changes only k - 1 times.
        for binned in candidates[changes < value_counts[candidates]]:
            yield columns[original], columns[binned]
