"""Detect when the nuisances are just means in a few groups, as in a trial without covariates.

Such means cannot overfit, so they are computed from all the rows, without cross-fitting. The answer
is then the textbook comparison of the arms' means, with no noise from random folds.

Here a cell is one combination of the levels of the `by` columns.
"""

from math import prod

import numpy as np

from fwlearn.core.rows import EVERY_ARM, Rows
from fwlearn.intake.census import Census
from fwlearn.intake.schema import Schema
from fwlearn.intake.tuning import TUNING


def is_saturated(schema: Schema, census: Census, sample: Rows) -> bool:
    """Say whether the nuisances can be each arm's plain means in the cells, with no cross-fitting.

    That needs categorical `by` columns, no other covariates, and enough rows in each arm of each
    cell.
    """
    request = schema.request
    link = request.reading.link_of_plain_means
    if link is None:
        return False
    splits_as_usual = request.splitting in ("pooled", "none") and (request.repeats or 1) == 1
    if not splits_as_usual or schema.strata or schema.blocks or schema.learns_basis:
        return False
    other_inputs = set(sample.columns.names) - set(request.by)
    if other_inputs or schema.by_columns.numeric or sample.columns.absorbed:
        return False
    if any(census.summaries[name].gaps for name in request.by):
        return False
    if prod(schema.by_columns.levels) > len(sample):
        return False
    return _fills_every_cell(sample, link)


def _fills_every_cell(sample: Rows, link: str) -> bool:
    """Say whether each arm of each cell has enough data for a mean and its standard error.

    Each arm of each cell needs enough rows, and at least two independent units. Under the log link
    it also needs a positive outcome, and under the logit link both an event and a non-event.
    """
    arm = sample.values.get(EVERY_ARM, sample["a"]).astype(int)
    _, cell = np.unique(sample.x, axis=0, return_inverse=True)
    cell = cell.ravel()
    arm_count = arm.max() + 1
    cell_count = cell.max() + 1
    group_count = arm_count * cell_count

    # A negative code marks an arm that is not compared. Below, a group is one arm of one cell.
    compared = arm >= 0
    group = (arm_count * cell + arm)[compared]
    outcome = sample["y"][compared]
    # Each pair of a unit and a group is packed into one integer, to count each unit once.
    unit_and_group = np.unique(sample.unit[compared].astype(np.int64) * group_count + group)
    units_in_group = np.bincount(unit_and_group % group_count, minlength=group_count)
    rows_in_group = np.bincount(group, minlength=group_count)

    has_units = units_in_group.min() > 1
    has_rows = cell_count == 1 or rows_in_group.min() >= TUNING.fewest_rows
    has_events = link == "identity" or np.bincount(group, outcome > 0, group_count).all()
    has_non_events = link != "logit" or np.bincount(group, outcome < 1, group_count).all()
    return bool(has_units and has_rows and has_events and has_non_events)
