"""Tell when the nuisances are only the means of a few cells, as in a trial without covariates.

Such means cannot overfit, so they are taken from all rows. The answer is then the textbook's
comparison of the arms' means, with no noise from the folds.
"""

from math import prod

import numpy as np

from fwlearn.core.rows import EVERY_ARM, Rows
from fwlearn.intake.census import Census
from fwlearn.intake.folds import FEWEST_ROWS
from fwlearn.intake.schema import Schema


def is_saturated(schema: Schema, census: Census, sample: Rows) -> bool:
    request = schema.request
    link = request.reading.link_of_plain_means
    if link is None:
        return False
    splits_as_usual = request.splitting in ("pooled", "none") and (request.repeats or 1) == 1
    if not splits_as_usual or schema.strata or schema.blocks or schema.learned:
        return False
    columns = sample.columns
    if set(columns.names) - set(request.by) or schema.by_columns.numeric or columns.absorbed:
        return False
    if any(census.extents[name].gaps for name in request.by) or prod(
        schema.by_columns.levels
    ) > len(sample):
        return False
    return _fills_every_cell(sample, link)


def _fills_every_cell(sample: Rows, link: str) -> bool:
    """Say whether each arm of each cell has the rows, units and events for a mean and its error."""
    arm = sample.values.get(EVERY_ARM, sample["a"]).astype(int)
    cell = np.unique(sample.x, axis=0, return_inverse=True)[1].ravel()
    arms = arm.max() + 1
    count = arms * (cell.max() + 1)
    compared = arm >= 0
    group, y = (arms * cell + arm)[compared], sample["y"][compared]
    pairs = np.unique(sample.unit[compared].astype(np.int64) * count + group)
    units = np.bincount(pairs % count, minlength=count)
    rows = np.bincount(group, minlength=count)
    has_events = link == "identity" or np.bincount(group, y > 0, count).all()
    has_non_events = link != "logit" or np.bincount(group, y < 1, count).all()
    has_rows = count == arms or rows.min() >= FEWEST_ROWS
    return bool(units.min() > 1 and has_rows and has_events and has_non_events)
