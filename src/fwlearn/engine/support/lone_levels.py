"""Warn of the levels of a categorical covariate that have no rows in some arm.

Neither weighting nor the second-order correction can make up for the missing rows.
"""

from collections.abc import Iterator

import numpy as np

from fwlearn.core.arrays import Array, is_count
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows
from fwlearn.core.score import Score
from fwlearn.engine.tuning import TUNING


def warn_of_lone_levels(rows: Rows, score: Score, findings: Findings) -> None:
    """Warn if some level of a categorical covariate has no rows in one of the arms.

    An example is a region in which nobody was treated. There is a warning only if the level has
    too many units for chance to explain the absence. A level is ignored if none of its rows belongs
    to the population that the estimate describes, such as the treated.
    """
    # A row's term in the average's denominator says how much it counts in the population.
    _, denominator = score.numerator_and_denominator
    # The denominators are usually whole numbers, such as 1 for the treated and 0 for the rest.
    # Fractions mean a weighted population, as with overlap weights. That population gives almost no
    # weight to a level that lacks an arm, so there is nothing to warn of.
    if not is_count(denominator).all():
        return
    in_population = denominator
    # `population_is_outside_arms` means that the population is a separate target table.
    if score.quotient is not None and score.quotient.population_is_outside_arms:
        # A target's rows in a level that the study never saw get a different warning.
        in_population = denominator * _in_levels_of_the_study(rows, score)

    descriptions = []
    is_affected = np.zeros(len(rows), bool)
    for side in score.sides:
        in_arm = side.indicator > 0
        for name, in_level in _levels_absent_from(in_arm, rows):
            if not in_population[in_level].any():
                continue
            expected_in_arm = len(np.unique(rows.unit[in_level])) * in_arm.mean()
            if expected_in_arm >= TUNING.clear_expected_count:
                descriptions.append(f"{name} has no rows with {side.label}")
                is_affected |= in_level
    if not descriptions:
        return

    share = rows.mean(in_population * is_affected) / rows.mean(denominator)
    most = TUNING.listed_in_message
    listed = "; ".join(descriptions[:most])
    if len(descriptions) > most:
        listed += f"; and so on for {len(descriptions) - most:,} more"
    findings.warn(
        Code.LEVELS_WITHOUT_COUNTERPART,
        f"Some levels have no counterpart: {listed}. They are {share:.1%} of the rows that the "
        "answer is for. Their part of it is the outcome model's guess from the other levels, and "
        "the interval does not allow for that. Leave those rows out, or merge levels.",
    )


def _in_levels_of_the_study(rows: Rows, score: Score) -> Array:
    """Mark the rows whose categorical covariates take only levels that the study's arms contain.

    A row of a separate target table may have a level that the study never saw, such as a new
    region. Such a row is left unmarked, because a different warning covers it.
    """
    in_some_arm = np.any([side.indicator for side in score.sides], axis=0)
    has_unstudied_level = np.zeros(len(rows), bool)
    for _, in_unstudied_level in _levels_absent_from(in_some_arm, rows):
        has_unstudied_level |= in_unstudied_level
    return ~has_unstudied_level


def _levels_absent_from(in_subset: Array, rows: Rows) -> Iterator[tuple[str, Array]]:
    """Yield each covariate level that occurs in `rows`, but not in the subset `in_subset` marks.

    Each level comes as its name, such as "region = north", and a mask of its rows.

    Two kinds of column are skipped, because they are checked elsewhere. They are the `by` columns,
    and the columns of sites that were absorbed as fixed effects.
    """
    columns = rows.columns
    checked_elsewhere = {*rows.modifiers, *columns.absorbed_positions}
    for column in sorted(set(columns.categorical) - checked_elsewhere):
        # A missing value is a level too, with the code 0.
        labels = ["(missing)", *columns.labels[column]]
        codes = np.nan_to_num(rows.x[:, column], nan=-1).astype(int) + 1
        has_rows = np.bincount(codes, minlength=len(labels)) > 0
        is_absent = np.bincount(codes, weights=in_subset, minlength=len(labels)) == 0
        for code in np.flatnonzero(has_rows & is_absent):
            yield f"{columns.names[column]} = {labels[code]}", codes == code
