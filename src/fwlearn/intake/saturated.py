"""Detect when the nuisances are just means in a few groups, as in a trial without covariates.

Such means cannot overfit, so they are computed from all the rows, without cross-fitting. The answer
is then the textbook comparison of the arms' means, with no noise from random folds.
"""

from math import prod

import numpy as np

from fwlearn.core.rows import EVERY_ARM, Rows
from fwlearn.intake.schema import Schema
from fwlearn.intake.table_summary import TableSummary
from fwlearn.intake.tuning import TUNING


def is_saturated(schema: Schema, table_summary: TableSummary, sample: Rows) -> bool:
    """Say whether the nuisances can be plain means, by arm and group, with no cross-fitting.

    A group is one combination of the levels of the `by` columns. Those columns must be categorical,
    there must be no other covariates, and each arm of each group must have enough rows.
    """
    request = schema.request
    # The link is None unless the estimand, without covariates, just compares two arms' means.
    link = request.reading.link_of_plain_means
    if link is None:
        return False
    # A user who asked for repeats, or for another kind of splitting, gets the folds asked for.
    has_usual_folds = request.splitting in ("pooled", "none") and (request.repeats or 1) == 1
    if not has_usual_folds:
        return False
    # Strata, blocks and a learned basis each call for more than a comparison of plain means.
    if schema.strata or schema.blocks or schema.learns_basis:
        return False
    # So does anything else to adjust for. An absorbed column holds fixed effects, such as sites'.
    other_inputs = set(sample.columns.names) - set(request.by)
    if other_inputs or sample.columns.absorbed:
        return False
    # Every row must belong to a group, so no `by` column may be numeric or have missing values.
    if schema.by_columns.numeric:
        return False
    if any(table_summary.summaries[name].missing_count for name in request.by):
        return False
    # With more groups than rows, some group is sure to be empty.
    group_count = prod(schema.by_columns.levels)
    if group_count > len(sample):
        return False
    return _fills_every_group(sample, link)


def _fills_every_group(sample: Rows, link: str) -> bool:
    """Say whether each arm of each group has enough data for a mean and its standard error.

    A group is one combination of the levels of the `by` columns, which are the columns of
    `sample.x`. Each arm of each group needs all of these:

    - At least two independent units.
    - At least `TUNING.fewest_rows` rows, unless there is only one group.
    - Under the log link, a positive outcome.
    - Under the logit link, both an event and a non-event.
    """
    # "a" is the key of each row's arm. With several treated arms, "a" may have been recoded to just
    # two of them. The original codes are then under the key EVERY_ARM.
    arm = sample.values.get(EVERY_ARM, sample["a"]).astype(int)
    _, group = np.unique(sample.x, axis=0, return_inverse=True)
    group = group.ravel()
    arm_count = arm.max() + 1
    group_count = group.max() + 1
    group_arm_count = arm_count * group_count

    # A negative code marks an arm that is not compared.
    compared = arm >= 0
    # Number each pair of a group and an arm.
    group_arm = (arm_count * group + arm)[compared]
    outcome = sample["y"][compared]
    # Pack that number and the unit into one integer, to count each unit once in each pair.
    unit_and_group_arm = np.unique(
        sample.unit[compared].astype(np.int64) * group_arm_count + group_arm
    )
    unit_counts = np.bincount(unit_and_group_arm % group_arm_count, minlength=group_arm_count)
    row_counts = np.bincount(group_arm, minlength=group_arm_count)

    has_units = unit_counts.min() > 1
    has_rows = group_count == 1 or row_counts.min() >= TUNING.fewest_rows
    has_events = link == "identity" or np.bincount(group_arm, outcome > 0, group_arm_count).all()
    has_non_events = link != "logit" or np.bincount(group_arm, outcome < 1, group_arm_count).all()
    return bool(has_units and has_rows and has_events and has_non_events)
