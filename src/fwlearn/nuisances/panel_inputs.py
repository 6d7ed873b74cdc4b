"""Select the covariates for the models of a difference in differences, from the base period.

A comparison sets a cohort, the units that start treatment together, against its controls. Its base
period is the untreated period from which changes in the outcome are measured.
"""

from collections.abc import Iterator
from dataclasses import replace

from fwlearn.core.panel import HISTORIES, Cell, panel_of
from fwlearn.core.rows import Rows
from fwlearn.core.training import Training


def base_period_inputs(rows: Rows, base: int) -> Training:
    """Return a panel's covariates as they were in the period `base`, as inputs for its models.

    A `by` column that changes over time appears twice. One copy holds its value in the base period.
    The other holds the unit's earliest value, since the effect curve uses the earliest values.
    """
    inputs = rows.learner_inputs()
    varying = list(panel_of(rows).varying)  # These are the positions of the columns that change.
    if not varying:
        return inputs
    varying_modifiers = [column for column in varying if column in rows.modifiers]
    # `rows.x` holds each unit's first values. Append a copy of the `by` columns that change.
    every_column = range(rows.x.shape[1])
    inputs = inputs.only([*every_column, *varying_modifiers])  # This copies the listed columns.
    # Overwrite the original columns from the histories (units, periods, varying columns).
    inputs.x[:, varying] = rows[HISTORIES][:, base]
    further_names = [f"first {rows.columns.names[column]}" for column in varying_modifiers]
    names = (*rows.columns.names, *further_names)
    return replace(inputs, columns=replace(inputs.columns, names=names))


def comparisons_with_inputs(rows: Rows) -> Iterator[tuple[int, Cell, Training]]:
    """Yield each comparison of a cohort with its controls, and the inputs for its models.

    Each item is a triple: the comparison's position in the panel's list, the comparison itself, and
    the inputs, which are the units' weights and base-period covariates. The list is walked
    backwards, so each cohort's latest comparison comes first.
    """
    # No period is -1, so the inputs are built at once, and then whenever the base period changes.
    base = -1
    for position, comparison in reversed(list(enumerate(panel_of(rows).comparisons))):
        if comparison.base != base:
            base = comparison.base
            inputs = base_period_inputs(rows, base)
            # Use the sampling weights of the base period, in case the weights change over time.
            inputs = replace(inputs, weight=rows.weight * comparison.base_weight_ratio(rows))
        yield position, comparison, inputs
