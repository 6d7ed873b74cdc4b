"""Measure how much the predictions from a learned basis depend on each column."""

import numpy as np

from fwlearn.core.rows import BY
from fwlearn.engine.scored import Scored
from fwlearn.questions.tuning import TUNING
from fwlearn.store.records import Result


def importance_of(result: Result, scored: Scored) -> dict[str, float]:
    """Measure each `by` column's permutation importance, as a share of the total.

    To shuffle a column, its values in some random rows are replaced by those of other random rows.
    The column's importance is the mean squared change in prediction that results. The dict is empty
    unless the fit has a learned basis, which is made of models' predictions from many `by` columns.
    """
    if result.learned_basis is None:
        return {}
    rng = np.random.default_rng(result.study.seed)
    sample = scored.table.sample
    chances = sample.weight / sample.weight.sum()
    x = sample[BY][rng.choice(len(chances), TUNING.shuffled_rows, p=chances)]
    donors = sample[BY][rng.choice(len(chances), TUNING.shuffled_rows, p=chances)]
    unshuffled = result.curve.predict(result.learned_basis(x))

    column_count = x.shape[1]
    all_columns = np.arange(column_count)
    batch_count = column_count // TUNING.shuffled_columns_at_once + 1
    mean_squared_changes = []
    for batch in np.array_split(all_columns, batch_count):
        # `copies` (batch, rows, columns) holds one copy of x for each column of the batch, with
        # that column taken from the donors.
        is_replaced = batch[:, None, None] == all_columns  # (batch, 1, columns)
        copies = np.where(is_replaced, donors, x)
        shuffled = result.curve.predict(result.learned_basis(copies.reshape(-1, column_count)))
        changes = shuffled.reshape(len(batch), -1) - unshuffled
        mean_squared_changes.extend(np.mean(changes**2, axis=1))
    shares = np.array(mean_squared_changes) / (sum(mean_squared_changes) or 1)
    return {axis.name: float(share) for axis, share in zip(result.axes, shares, strict=True)}
