"""Find the covariates that must be left out together for their strength to show.

A covariate's strength as a confounder is measured by leaving it out of the models. If other
covariates nearly determine it, the models lose nothing without it, and it would look harmless
however strong it is.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.training import Training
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
    # `sources` names the covariate that each column of the design was made from.
    design, sources = rows.additive_design(covariates)
    # Entry (i, j) of `linked` says whether covariates i and j belong together.
    linked = _linked_by_correlation(design, sources, covariates)
    if join_dummies:
        linked |= _linked_as_dummies(rows.train, covariates)
    linked |= _linked_by_binning(rows.train, sources, covariates)

    # Covariates that are linked, directly or through others, form one group.
    group_count, group = connected_components(linked, directed=False)
    return [
        [covariates[j] for j in np.flatnonzero(group == k).tolist()] for k in range(group_count)
    ]


def _linked_by_correlation(design: Array, sources: Array, covariates: Sequence[str]) -> Array:
    """Mark the pairs of covariates that have a high partial correlation, in a square matrix.

    design (n, p): a design matrix, in which a covariate may have several columns.
    sources (p,): the name of the covariate that each column was made from.
    """
    position_of = {name: k for k, name in enumerate(covariates)}
    linked = np.zeros((len(covariates), len(covariates)), bool)
    positions = [position_of[source] for source in sources if source in position_of]
    if positions:
        correlations = _partial_correlations(design[:, np.isin(sources, covariates)])
        too_close = np.abs(correlations) > TUNING.redundant_correlation
        # Two covariates are linked if any column of one is too close to any column of the other.
        np.logical_or.at(linked, np.ix_(positions, positions), too_close)
    return linked


def _linked_as_dummies(train: Training, covariates: Sequence[str]) -> Array:
    """Mark the pairs of covariates that seem to be dummies of one variable, in a square matrix."""
    position_of = {name: k for k, name in enumerate(covariates)}
    linked = np.zeros((len(covariates), len(covariates)), bool)
    names = train.columns.names
    binary_columns = [
        j
        for j, name in enumerate(names)
        if name in position_of and np.isin(train.x[:, j], (0, 1)).all()
    ]
    if binary_columns:
        positions = [position_of[names[j]] for j in binary_columns]
        linked[np.ix_(positions, positions)] = _dummies_of_one_variable(train.x[:, binary_columns])
    return linked


def _linked_by_binning(train: Training, sources: Array, covariates: Sequence[str]) -> Array:
    """Mark the pairs of covariates where one is a binned version of the other, in a square matrix.

    Entry (i, j) is True if covariate j is a binned version of covariate i, as age group is of age.

    sources: the names of the covariates to check. A name may be repeated.
    covariates: the names that the matrix's rows and columns stand for.
    """
    position_of = {name: k for k, name in enumerate(covariates)}
    linked = np.zeros((len(covariates), len(covariates)), bool)
    names = train.columns.names
    names_to_check = set(sources) & set(covariates)
    columns_to_check = [j for j, name in enumerate(names) if name in names_to_check]
    for original, binned in _columns_with_binned_versions(train.x, columns_to_check):
        linked[position_of[names[original]], position_of[names[binned]]] = True
    return linked


def _partial_correlations(design: Array) -> Array:
    """Return the correlation of each pair of columns given all the others, up to its sign."""
    correlation = np.atleast_2d(np.corrcoef(design.T))
    precision = inverse_of(correlation + CORRELATION_RIDGE * np.eye(design.shape[1]))
    return precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))


def _dummies_of_one_variable(indicators: Array) -> Array:
    """Mark the pairs of 0/1 columns that seem to be dummies of one categorical variable.

    Two such dummies are exclusive: they are never 1 in the same row. But two rare columns can be
    exclusive by chance. So an exclusive pair is marked only if at least one of these also holds:

    - The two columns have so many ones that chance would give many rows with a 1 in both.
    - A third column is exclusive with each of the two, as another dummy of the variable would be.

    The result is a square matrix of True and False.
    """
    # For each pair, count the rows in which both are 1, and the number expected if independent.
    joint_count = indicators.T @ indicators
    ones_per_column = np.diag(joint_count)
    expected_count = np.outer(ones_per_column, ones_per_column) / len(indicators)

    exclusive = _exclusive_pairs(joint_count, expected_count)
    would_often_coincide = expected_count > TUNING.least_expected_joint_count
    # Entry (i, j) of this product is True if some column k is exclusive with both i and j.
    both_exclude_a_third = exclusive @ exclusive
    return exclusive & (both_exclude_a_third | would_often_coincide)


def _exclusive_pairs(joint_count: Array, expected_count: Array) -> Array:
    """Mark the pairs of 0/1 columns that are never both 1, unless chance could explain that.

    Two columns overlap if some row has a 1 in both. For rare columns, one empty overlap may be
    chance. But a dummy has an empty overlap with every other dummy of its variable.

    So a column's evidence is the sum of the expected counts of all its empty overlaps. A pair is
    marked if its overlap is empty, and each of its two columns has enough evidence.

    joint_count (columns, columns): for each pair, the number of rows in which both are 1.
    expected_count (columns, columns): the number to expect if the two were independent.
    """
    never_together = joint_count == 0
    # For each column, add up the expected counts of the pairs whose actual count is zero.
    evidence = np.sum(expected_count * never_together, axis=1)
    is_beyond_chance = evidence > TUNING.least_expected_joint_count
    both_beyond_chance = np.outer(is_beyond_chance, is_beyond_chance)
    both_have_ones = expected_count > 0
    return never_together & both_have_ones & both_beyond_chance


def _columns_with_binned_versions(x: Array, columns: list[int]) -> Iterator[tuple[int, int]]:
    """Yield each pair of columns in which the second is a binned version of the first.

    Age and age group are an example. When the rows are sorted by age, each age group forms a single
    run. Only the `columns` of `x` are checked.
    """
    x = np.nan_to_num(x[: TUNING.screen_rows, columns], nan=np.inf)
    rows_per_value = [np.unique(values, return_counts=True)[1] for values in x.T]
    value_counts = np.array([len(counts) for counts in rows_per_value], int)
    rarest_value_rows = np.array([counts.min() for counts in rows_per_value])
    has_few_values = (value_counts > 1) & (value_counts <= TUNING.most_bins)
    # These columns could be the binned ones.
    candidates = np.flatnonzero(has_few_values & (rarest_value_rows >= TUNING.fewest_rows_per_bin))
    if not len(candidates):
        return
    # Ties are put in a random order. Otherwise a table that is already sorted by a candidate could
    # show single runs that are not due to binning.
    tie_breaker = uniform_hash(np.arange(len(x)), 0)
    for original in np.flatnonzero(value_counts > TUNING.most_bins):
        order = np.lexsort((tie_breaker, x[:, original]))
        ordered = x[order[:, None], candidates]
        changes = np.sum(ordered[1:] != ordered[:-1], axis=0)
        # A column with k values forms k single runs just when it changes only k - 1 times.
        for binned in candidates[changes < value_counts[candidates]]:
            yield columns[original], columns[binned]
