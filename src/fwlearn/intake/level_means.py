"""Compute the means within each site, firm or person, which replace its label as covariates.

`levels.py` explains why these means are enough to adjust for the label. A factor is a column of
such labels, and a level is one site, firm or person. The assignment is the arm or the dose.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import logit

from fwlearn.core.arrays import Array
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.intake.fold_groups import required_groups
from fwlearn.intake.request import Request
from fwlearn.intake.sites import SiteFactor
from fwlearn.intake.tuning import TUNING
from fwlearn.nuisances.probabilities import Probability

# Variation within levels below this share of the sum of squares is rounding error.
ROUNDING_SHARE = 1e-12
# This floor on a product of sums of squares only prevents a division by zero.
LEAST_PRODUCT = 1e-300


def level_means(
    rows: Parts[Rows], factors: list[SiteFactor], request: Request
) -> list[dict[str, Array]]:
    """Compute the summaries of each site that will replace its label among the covariates.

    A factor is a column of sites, and its levels are the sites. A hospital, say, gets three kinds
    of summary: the log of its number of rows, the log odds that one of its rows is treated, and its
    means of the covariates.

    The result has a dictionary for each factor. It maps each summary's name to an array with an
    entry for every level.
    """
    # `factor.columns` holds positions among the covariates, and `request.inputs` their names.
    site_columns = frozenset(
        request.inputs[column] for factor in factors for column in factor.columns
    )
    names_to_average = _worth_averaging(rows, request, site_columns)
    summaries_by_factor = []
    for factor in factors:
        sum_partition = partial(_sums_by_level, factor, request, site_columns, names_to_average)
        row_counts, arm_indicator_sums, variable_sums = rows.total(sum_partition)
        summaries = _summaries_from_sums(row_counts, arm_indicator_sums, variable_sums)
        summaries_by_factor.append(
            {f"{factor.name}: {name}": values for name, values in summaries.items()}
        )
    return summaries_by_factor


def _summaries_from_sums(
    row_counts: Array, indicator_sums: dict[str, Array], variable_sums: dict[str, Array]
) -> dict[str, Array]:
    """Turn sums within each site into the site's log size, log odds of each arm, and means.

    row_counts (sites,): the number of rows in each site.
    indicator_sums: the sums of each 0/1 variable that marks an arm.
    variable_sums: the sums of each variable to average, such as a covariate.

    The two dictionaries are keyed by the name of the summary. Each value (3, sites) holds three
    sums: the weighted total, the total weight, and the weighted sum of squares. The squares serve
    to detect a variable that is constant within every site, whose mean is left out.
    """
    summaries = {"log rows": np.log(np.maximum(row_counts, 1))}
    for name, (total, weight, _) in indicator_sums.items():
        share_in_arm = _mean(total, weight)
        summaries[name] = _finite_log_odds(share_in_arm, row_counts)
    for name, (total, weight, squares) in variable_sums.items():
        mean = _mean(total, weight)
        squares_within = np.nansum(squares - total * mean)
        # If a variable is constant within every site, its mean would only repeat it.
        if squares_within > ROUNDING_SHARE * squares.sum():
            summaries[name] = mean
    # Rounding makes equal means stay equal, whatever the order in which they were summed.
    return {name: _rounded(values) for name, values in summaries.items()}


def _sums_by_level(
    factor: SiteFactor,
    request: Request,
    site_columns: frozenset[str],
    names_to_average: set[str] | None,
    part: Rows,
) -> tuple[Array, dict[str, Array], dict[str, Array]]:
    """Compute one partition's sums within each level of `factor`, for `level_means`.

    Three things are returned:

    - The number of rows in each level.
    - A dictionary with three sums for each 0/1 variable that marks an arm.
    - A dictionary with three sums for each variable to average, such as a covariate.

    The three sums are the weighted total, the total weight, and the weighted sum of squares. They
    skip missing values, and are stacked in the shape (3, levels). The dictionaries' keys are names
    for the new covariates, such as "mean age".

    site_columns: the columns that hold the sites' labels, which are not averaged.
    names_to_average: the names of the variables to average, or None for all of them.
    """
    codes = factor.codes(part)

    def weighted_sums(values: Array) -> Array:
        known = ~np.isnan(values)
        filled = np.nan_to_num(values * 1.0)
        terms = (filled, known, filled**2)
        return np.array(
            [np.bincount(codes, part.weight * term, factor.code_count) for term in terms]
        )

    sizes = np.bincount(codes, minlength=factor.code_count)
    indicator_sums = {
        name: weighted_sums(indicator)
        for name, indicator in _assignment_indicators(part, request).items()
    }
    variable_sums = {
        f"mean {name}": weighted_sums(values)
        for name, values in _variables(part, request, site_columns)
        if names_to_average is None or name in names_to_average
    }
    return sizes, indicator_sums, variable_sums


def _assignment_indicators(rows: Rows, request: Request) -> dict[str, Array]:
    """Return the 0/1 indicators whose log odds within each site will become covariates.

    Each marks the rows of one arm. In a study with no treatment, they mark instead the rows whose
    outcome was observed. For a dose, the result is empty. The keys are the new covariates' names,
    such as "log odds of treated = 1".
    """
    key = request.assignment_key
    indicators = {}
    if key is None:
        # There is no treatment, so this gives masks such as {"with y observed": is_observed}.
        indicators = required_groups(rows, request)
    elif request.dose is None:
        # These are the codes of the arms that the fit compares, with the treated arm first.
        arms = request.roles[key].levels
        # These are all the categories of the treatment's one column, whether compared or not.
        (arms_in_data,) = rows.role_labels[key].labels
        if len(arms_in_data) <= 2:
            # The share of controls is 1 minus the share treated, so it would add nothing.
            arms = arms[:1]
        indicators = {rows.arm_label(key, arm): rows[key] == arm for arm in arms}
    return {
        f"log odds of {name.removeprefix('with ')}": indicator
        for name, indicator in indicators.items()
    }


def _variables(
    rows: Rows, request: Request, site_columns: frozenset[str]
) -> Iterator[tuple[str, Array]]:
    """Yield the name and values of each variable whose mean within each site may be a covariate.

    Any dose comes first, then any proxies or instruments, and then the covariates. A categorical
    column gives a dummy for each category but its first, up to a limit. The `site_columns`, which
    identify the sites, are skipped.
    """
    dose_name = request.dose
    if request.assignment_key and dose_name:
        doses = rows[request.assignment_key]
        yield dose_name, doses
    # A role of the kind "columns" holds a matrix, such as proxies or instruments. Those measured at
    # later visits are skipped, because the treatment may have affected them.
    # Each matrix is paired with a record of its columns' names and categories.
    matrices = [
        (rows[key], rows.role_labels[key])
        for key, role in request.roles.items()
        if role.kind == "columns" and not role.later
    ]
    matrices.append((rows.x, rows.columns))
    for matrix, columns in matrices:
        for values, name, categories in zip(matrix.T, columns.names, columns.labels, strict=True):
            if name in site_columns:
                continue
            if not categories:
                yield name, values
            for code in range(1, min(len(categories), TUNING.max_averaged_dummies)):
                yield f"{name} = {categories[code]}", values == code


def _worth_averaging(
    rows: Parts[Rows], request: Request, site_columns: frozenset[str]
) -> set[str] | None:
    """Choose which variables to average within each site, when there are too many to average all.

    The chosen ones are any numeric proxies or instruments, and the variables most correlated with
    the arm or dose. Return their names, or None if there are so few that all can be averaged.
    """
    if len(request.inputs) <= TUNING.max_averaged_covariates:
        return None

    def gram_matrices(part: Rows) -> dict[str, Array]:
        """Return, for each variable, the Gram matrix of a constant, the arm or dose, and itself."""
        if request.assignment_key:
            assignment = part[request.assignment_key]
        else:
            # The study has no treatment, so whether the outcome is observed takes the arm's place.
            indicators = _assignment_indicators(part, request)
            is_observed = next(iter(indicators.values()))  # The first marks observed outcomes.
            assignment = is_observed.astype(float)
        grams = {}
        for name, values in _variables(part, request, site_columns):
            terms = np.array([np.ones(len(part)), assignment, values])[:, ~np.isnan(values)]
            grams[name] = terms @ terms.T
        return grams

    grams = rows.total(gram_matrices)
    strongest_first = sorted(grams, key=lambda name: -_squared_correlation(grams[name]))
    proxies_and_instruments = request.listed_columns
    return {*proxies_and_instruments, *strongest_first[: TUNING.max_averaged_covariates]}


def _squared_correlation(gram: Array) -> float:
    """Return two variables' squared correlation, from the Gram matrix of a constant and the two."""
    count = gram[0, 0]
    totals = gram[0, 1:]
    centered = gram[1:, 1:] - np.outer(totals, totals) / max(count, 1)
    return centered[0, 1] ** 2 / max(centered[0, 0] * centered[1, 1], LEAST_PRODUCT)


def events_by_arm(rows: Rows, request: Request) -> dict[str, tuple[Array, Array]]:
    """Return the 0/1 target and the arm of each row, for each probability modelled by arm.

    An example is the probability that a row's outcome is observed, given its arm. The target then
    marks the rows with an outcome. The result maps each such nuisance's name to the pair of arrays
    (target, arm). They are used to compute each site's log odds in each arm.
    """
    events = {}
    for name, nuisance in request.nuisances.items():
        if isinstance(nuisance, Probability):
            event_and_arm = nuisance.event_and_arm(rows)
            if event_and_arm:
                events[name] = event_and_arm
    return events


def log_odds_by_arm(
    rows: Parts[Rows], factors: list[SiteFactor], request: Request
) -> dict[str, list[Array]]:
    """Return the log odds of a 0/1 variable, such as "the outcome is observed", by arm and site.

    A factor is a column of sites, such as hospitals, and its levels are the sites.

    The result has an entry for each nuisance that models such a variable, under the nuisance's
    name. The entry is a list with an (arms, levels) array for each factor. An array's last row
    pools any arms that this fit does not compare.

    The treatment can affect the variable, so its log odds are an input of that one nuisance only.
    They must not be used as ordinary covariates.
    """
    # `role.levels` lists the arms that a role compares, and has nothing to do with sites.
    arm_counts_by_role = [len(role.levels) for role in request.roles.values()]
    arm_count = max(arm_counts_by_role) + 1  # The extra arm pools those that are not compared.

    def sum_by_arm_and_level(part: Rows, factor: SiteFactor, event: Array, arm: Array) -> Array:
        """Total the weight of the events, the weight of all rows, and the rows, by arm and level.

        The three totals are stacked in the shape (3, arms, levels).
        """
        # The modulus sends the code -1, of the arms that are not compared, to the last position.
        arm_position = arm % arm_count
        # Give each (arm, site) pair one number.
        pair = arm_position * factor.code_count + factor.codes(part)
        pair_count = arm_count * factor.code_count
        event_weight = np.bincount(pair, part.weight * event, pair_count)
        weight = np.bincount(pair, part.weight, pair_count)
        row_counts = np.bincount(pair, minlength=pair_count)
        return np.array([event_weight, weight, row_counts]).reshape(3, arm_count, -1)

    def sum_partition(part: Rows) -> dict[str, list[Array]]:
        return {
            name: [sum_by_arm_and_level(part, factor, event, arm) for factor in factors]
            for name, (event, arm) in events_by_arm(part, request).items()
        }

    log_odds: dict[str, list[Array]] = {}
    for name, sums_by_factor in rows.total(sum_partition).items():
        log_odds[name] = []
        for event_weight, weight, row_counts in sums_by_factor:
            share = event_weight / np.where(row_counts > 0, weight, np.nan)
            # Rounding makes equal shares stay equal, whatever the order in which they were summed.
            log_odds[name].append(_rounded(_finite_log_odds(share, row_counts)))
    return log_odds


def _mean(total: Array, weight: Array) -> Array:
    """Divide weighted totals by their weights, and give NaN where there is no weight."""
    return total / np.where(weight > 0, weight, np.nan)


def _finite_log_odds(share: Array, size: Array) -> Array:
    """Return the log odds of proportions, each of which was observed among `size` rows.

    A proportion of 0 or 1 is moved inward by about half a row, so that its log odds are finite.
    """
    half_row = 0.5 / (np.maximum(size, 1) + 1)
    is_inside = (share > 0) & (share < 1)
    return logit(np.where(is_inside, share, np.clip(share, half_row, 1 - half_row)))


def _rounded(values: Array) -> Array:
    """Round to single precision, so that equal means stay equal whatever the order of summation."""
    return values.astype(np.float32).astype(float)
