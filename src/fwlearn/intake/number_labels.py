"""Find columns of whole numbers that work as labels, such as site codes.

If a column measures a quantity, such as age, rows with neighbouring values behave alike. If it
holds labels, such as hospital numbers, they do not: the share treated, or the mean outcome, jumps
from each value to the next by more than chance allows. Such a column is called rough.

The assignment is the arm or the dose or, without either, whether the outcome is missing. A tally
holds sums of the assignment and the outcome, with an entry for each pair of a value of the column
and a cluster.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.intake.request import Request
from fwlearn.intake.table_summary import TableSummary
from fwlearn.intake.tuning import TUNING

# A mean's distance from the midpoint of two others has 1 + 1/4 + 1/4 times the variance of each.
JUMP_VARIANCE_RATIO = 1.5


class _ValueSums(NamedTuple):
    """This holds the counts, sums and sums of squares of one variable, such as the outcome.

    The sums help to test whether a column of whole numbers holds labels, such as site codes. Each
    field is an array with one entry for each pair of a cluster and a value of the tested column.

    count_known: the number of the variable's values that are not missing.
    total: their sum.
    squares: the sum of their squares.
    """

    count_known: Array
    total: Array
    squares: Array


@dataclass(frozen=True)
class _ValueTally:
    """A tally holds the sums needed to test whether a column's numbers are really labels.

    It has an entry for each combination of a value of that column and a cluster.

    value: each entry's value of the column.
    cluster: each entry's cluster, or 0 throughout if there are no clusters.
    assignment: the count, sum and sum of squares of the arm's code or the dose, in each entry.
    outcome: the count, sum and sum of squares of the outcome, in each entry.
    """

    value: Array
    cluster: Array
    assignment: _ValueSums
    outcome: _ValueSums


def numbers_that_label(
    rows: Parts[Rows], request: Request, table_summary: TableSummary, findings: Findings
) -> list[str]:
    """Return the names of the covariates whose numbers are really labels, such as site codes.

    Such a covariate passes two tests. The share treated or the mean outcome jumps between its
    adjacent values. And most rows share their value with another row, so that rows can be compared
    within a label. If fewer rows share a value, the user may get a warning instead.

    If the column of clusters is a covariate, it is returned without being tested.
    """
    labels = [name for name in request.inputs if name == request.cluster]
    # This maps each covariate that is worth testing to the share of its distinct values that the
    # test will use. Using only some of them saves memory.
    sampling_rates = _candidates(request, table_summary)
    if not sampling_rates:
        return labels
    outcome_summary = table_summary.summaries[request.estimand.outcome]
    # `low` is infinite if every outcome is missing, and 0 is then used.
    least_outcome = np.nan_to_num(outcome_summary.low, posinf=0)

    def tally_candidates(part: Rows) -> dict[str, _ValueTally | None]:
        outcome = part["y"] if "y" in part.values else np.zeros(len(part))
        if request.assignment_key:
            assignment = part[request.assignment_key]
        else:
            # Without arms or a dose, what matters is whose outcome is missing.
            assignment = np.isnan(outcome).astype(float)
        # The shift stops a large mean from swamping the sums of squares in rounding error.
        shifted_outcome = outcome - least_outcome
        cluster = part.unit if part.clustered else np.zeros_like(part.unit)
        tallies = {}
        for name, rate in sampling_rates.items():
            values = part.x[:, request.inputs.index(name)]
            tallies[name] = _tally_values(values, cluster, assignment, shifted_outcome, rate)
        return tallies

    tallies_by_partition = rows.map(tally_candidates).gather()
    for name in sampling_rates:
        tallies = [partition[name] for partition in tallies_by_partition]
        # This is 0 if there are no such jumps. Otherwise it is the share of rows, or of clusters,
        # whose value recurs.
        recurring_share = _recurring_share_if_rough(tallies, clustered=bool(request.cluster))
        is_label = recurring_share >= TUNING.label_taken_share
        may_be_label = recurring_share >= TUNING.label_warned_share
        if is_label:
            labels.append(name)
        elif may_be_label:
            findings.warn(
                Code.NUMBER_LOOKS_LIKE_LABEL,
                f"{name!r} looks like a label, such as a family's number: rows that share a value "
                f"({recurring_share:.0%} do) are alike, and neighbouring values are not. It was "
                "taken as an amount, which does not adjust for it. If it is a label, give it a "
                "categorical dtype, or --categorical.",
                subject=name,
            )
    return labels


def _candidates(request: Request, table_summary: TableSummary) -> dict[str, float]:
    """Find the numeric covariates that are worth testing for being labels, such as site codes.

    A covariate qualifies if its least and greatest values are whole numbers, with room between them
    for enough distinct values to test. To save memory, the test may use a sample of those values.
    The result maps each name to the share of its distinct values to sample. A share of 1 or more
    means all of them.
    """
    sampling_rates = {}
    for name in request.inputs:
        summary = table_summary.summaries[name]
        if summary.kind != "number" or name == request.cluster:
            continue
        has_integer_ends = summary.low.is_integer() and summary.high.is_integer()
        span = summary.high - summary.low + 1
        if has_integer_ends and span >= TUNING.label_fewest_values:
            row_count = table_summary.used_count
            most_distinct_values = min(span, row_count)
            sampling_rates[name] = TUNING.label_tallied_values / most_distinct_values
    return sampling_rates


def _tally_values(
    values: Array, cluster: Array, assignment: Array, outcome: Array, sampling_rate: float
) -> _ValueTally | None:
    """Sum the assignment and the outcome by a column's value and cluster, in one partition.

    The assignment is the arm or dose. The sums are used to test whether the column's numbers are
    labels, such as site codes.

    Return None if the column has any value that is not a whole number, since it is then not a
    label. Only a share `sampling_rate` of its distinct values is tallied.
    """
    kept = ~np.isnan(values)
    if np.any(values[kept] != np.round(values[kept])):
        return None
    if sampling_rate < 1:
        # Sampling by a hash of the value makes every partition pick the same values.
        kept &= uniform_hash(np.nan_to_num(values).astype(np.int64), 0) < sampling_rate
    # Start with an entry for each row, which holds a count of 1, the value and its square.
    by_row = _ValueTally(
        value=values[kept],
        cluster=cluster[kept],
        assignment=_sums_of_each_row(assignment[kept]),
        outcome=_sums_of_each_row(outcome[kept]),
    )
    return _merge_entries([by_row])


def _sums_of_each_row(variable: Array) -> _ValueSums:
    """Return each row's own count, value and square, ready to be added up by `_merge_entries`.

    A missing value contributes 0 to all three.
    """
    known = ~np.isnan(variable)
    filled = np.where(known, variable, 0)
    return _ValueSums(count_known=known, total=filled, squares=filled**2)


def _merge_entries(tallies: list[_ValueTally]) -> _ValueTally:
    """Add up the entries that have the same value and cluster, and sort them by value."""
    value = np.concatenate([tally.value for tally in tallies])
    cluster = np.concatenate([tally.cluster for tally in tallies]).astype(np.int64)
    distinct_values, value_index = np.unique(value, return_inverse=True)
    cluster_count = int(cluster.max(initial=0)) + 1
    # Each pair of a value and a cluster is packed into one integer, and unpacked below.
    pairs, entry = np.unique(value_index * cluster_count + cluster, return_inverse=True)

    def sum_by_entry(arrays: list[Array]) -> Array:
        return np.bincount(entry, weights=np.concatenate(arrays), minlength=len(pairs))

    def add_up(sums: list[_ValueSums]) -> _ValueSums:
        return _ValueSums(
            count_known=sum_by_entry([item.count_known for item in sums]),
            total=sum_by_entry([item.total for item in sums]),
            squares=sum_by_entry([item.squares for item in sums]),
        )

    return _ValueTally(
        value=distinct_values[pairs // cluster_count],
        cluster=pairs % cluster_count,
        assignment=add_up([tally.assignment for tally in tallies]),
        outcome=add_up([tally.outcome for tally in tallies]),
    )


def _recurring_share_if_rough(tallies: list[_ValueTally | None], clustered: bool) -> float:
    """Test whether a column behaves like labels and, if so, measure how often its values recur.

    Return the share of rows that have the same value as some other row, or 0 if the column does not
    behave like labels. The share matters because a row that is alone at its label has no others
    to be compared with.

    `tallies` has a tally for each partition, or None for a partition in which the column has a
    value that is not a whole number.
    """
    of_integers = [tally for tally in tallies if tally is not None]
    if len(of_integers) < len(tallies):
        return 0.0
    tally = _merge_entries(of_integers)
    if clustered and _should_count_clusters(tally):
        # Rows of one cluster are dependent, so those that share a value become one observation.
        # The share that is returned is then a share of those observations. Rows are left as they
        # are if each value lies in too few clusters, and the assignment varies within a cluster.
        tally = replace(
            tally,
            assignment=_as_one_observation(tally.assignment),
            outcome=_as_one_observation(tally.outcome),
        )
    # Pool the clusters, which leaves one entry for each value.
    by_value = _merge_entries([replace(tally, cluster=np.zeros_like(tally.cluster))])
    if not _varies_within_values(by_value.assignment):
        # Rows with the same value have nearly the same assignment, so adjusting for the column as a
        # label would leave nothing to compare.
        return 0.0
    if not _is_rough(by_value):
        return 0.0
    units_per_value = by_value.assignment.count_known
    return float(units_per_value[units_per_value > 1].sum() / max(units_per_value.sum(), 1))


def _should_count_clusters(tally: _ValueTally) -> bool:
    """Say whether the test for a column of labels should count each cluster once, not each row.

    That test looks for jumps in the mean assignment or outcome between adjacent values of the
    column.

    Rows of one cluster are dependent, so counting each row could make chance jumps look real. But
    the test needs several observations at each value, to estimate the noise. The answer is yes in
    either of two cases:

    - A value tends to occur in several clusters.
    - The assignment is constant among the rows that share a value and a cluster.
    """
    count, total, squares = tally.assignment
    # The count times the sum of squares equals the squared sum only if all values are equal.
    assigned_by_cluster = np.allclose(squares * count, total**2)
    pair_count = len(tally.value)  # There is an entry for each pair of a value and a cluster.
    value_count = len(np.unique(tally.value))
    values_span_clusters = pair_count > TUNING.label_clusters_per_value * value_count
    return assigned_by_cluster or values_span_clusters


def _as_one_observation(sums: _ValueSums) -> _ValueSums:
    """Replace the rows in each entry of a tally by one observation, which is their mean.

    An entry covers the rows that share a cluster and a value of some column. Those rows are
    dependent, so a test should count them once.
    """
    mean = sums.total / np.maximum(sums.count_known, 1)
    return _ValueSums(count_known=sums.count_known > 0, total=mean, squares=mean**2)


def _varies_within_values(sums: _ValueSums) -> bool:
    """Say whether a variable, such as the treatment, varies among rows that share a column's value.

    If it hardly does, adjusting for that column as a label would leave nothing to compare. Each
    entry of `sums` covers the rows that share one value of the column.
    """
    count, total, squares = sums
    within = np.sum(squares - total**2 / np.maximum(count, 1))
    overall = squares.sum() - total.sum() ** 2 / max(count.sum(), 1)
    hardly_varies = within < TUNING.label_least_within_share * overall
    return not hardly_varies


def _is_rough(by_value: _ValueTally) -> bool:
    """Say whether the mean assignment or outcome jumps too much between a column's adjacent values.

    Such jumps suggest that the column's numbers are labels, such as site codes, and not amounts.

    The assignment and the outcome each get a z-score for their jumps. The answer is yes in any
    of three cases:

    - One z-score is extreme.
    - One z-score is large, and the other is at least slightly raised.
    - Both z-scores are moderately large.
    """
    assignment_z = _roughness_z(by_value.value, by_value.assignment)
    outcome_z = _roughness_z(by_value.value, by_value.outcome)
    smaller_z, larger_z = sorted([assignment_z, outcome_z])
    large_bound, slight_bound = TUNING.roughness_z_pair
    one_is_extreme = larger_z > TUNING.roughness_z_alone
    one_is_large_and_other_slight = larger_z > large_bound and smaller_z > slight_bound
    both_are_moderate = smaller_z > TUNING.roughness_z_both
    return one_is_extreme or one_is_large_and_other_slight or both_are_moderate


def _roughness_z(values: Array, sums: _ValueSums) -> float:
    """Return a z-score for how far a variable's mean jumps between a column's adjacent values.

    A large z suggests that the column's numbers are labels, such as site codes. `values` lists the
    column's distinct values in order, and `sums` has the variable's sums at each value.

    A jump is the distance of one value's mean from the line through the means of its two
    neighbours. The result is 0 if there are too few data to tell. It is also 0 if the jumps are
    small beside the overall spread of the means.
    """
    observed = sums.count_known > 0
    values = values[observed]
    counts, totals, squares = (field[observed] for field in sums)
    if len(values) < TUNING.label_fewest_values or counts.max() < 2:
        return 0.0
    means = totals / counts
    squares_within = np.maximum(squares - totals * means, 0)
    pooled_variance = squares_within.sum() / (counts - 1).sum()
    if not pooled_variance > 0:
        return 0.0
    # The variance of a row is estimated from nearby values, since it may change along the column.
    variance_of_mean = _local_variance(squares_within, counts, pooled_variance) / counts

    # These weights interpolate linearly between the means of each value's two neighbours.
    left_weight = (values[2:] - values[1:-1]) / (values[2:] - values[:-2])
    right_weight = 1 - left_weight
    squared_jumps = (means[1:-1] - left_weight * means[:-2] - right_weight * means[2:]) ** 2
    jump_variance = (
        variance_of_mean[1:-1]
        + left_weight**2 * variance_of_mean[:-2]
        + right_weight**2 * variance_of_mean[2:]
    )

    # Compare the size of the jumps with the spread of the means, both net of sampling noise.
    grand_mean = totals.sum() / counts.sum()
    variance_between = np.average((means - grand_mean) ** 2 - variance_of_mean, weights=counts)
    excess_of_jumps = np.average(squared_jumps - jump_variance, weights=counts[1:-1])
    # If the means are independent with variance v, a jump's variance is about 1.5 * v. Solve for v.
    rough_variance = excess_of_jumps / JUMP_VARIANCE_RATIO
    if rough_variance < TUNING.least_rough_share * variance_between:
        return 0.0
    # The cap stops a few real steps in a smooth relation from passing for labels.
    capped_jumps = np.minimum(squared_jumps / jump_variance, TUNING.jump_cap)
    # Standardise by the mean and variance that a capped jump has if the relation is smooth.
    excess = capped_jumps.mean() - TUNING.capped_jump_mean
    return float(excess / np.sqrt(TUNING.capped_jump_variance / len(capped_jumps)))


def _local_variance(squares_within: Array, counts: Array, pooled_variance: float) -> Array:
    """Estimate the residual variance at each of a column's values, from the values near it.

    It gives the standard errors against which jumps between adjacent values' means are judged. For
    each value in order, `counts` is its number of rows, and `squares_within` is their sum of
    squares about their own mean. The estimate is shrunk toward `pooled_variance`.
    """
    width = TUNING.noise_window
    # Convolving with ones sums over a moving window of `width` values.
    nearby_squares = np.convolve(squares_within, np.ones(width), "same")
    nearby_df = np.convolve(counts - 1, np.ones(width), "same")
    return (nearby_squares + width * pooled_variance) / (nearby_df + width)
