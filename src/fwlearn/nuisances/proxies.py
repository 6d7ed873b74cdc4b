"""Partial the covariates out of proxies, which are noisy measurements of something hidden.

A role is a named set of columns, such as the outcome proxies. A bridge is a function of proxies
that stands in for a regression or a weight. To partial out is to subtract a fitted mean.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.rows import Rows
from fwlearn.core.training import Predictor, Training
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn
from fwlearn.learners.default.model import constant
from fwlearn.nuisances.tuning import TUNING

# These begin the names of the hidden outputs that hold a role's proxies for the diagnostics.
PARTIALLED = "_net "
UNPARTIALLED = "_whole "

MISSING_FLAG = -2  # This is the code in `NumericEncoding.outputs` of a flag for missing values.


@dataclass(frozen=True)
class Partialled:
    """This computes the standardised residuals of a set of proxies.

    A proxy is a noisy measurement of something hidden. Each proxy is regressed on the treatment, if
    there is one, and on the covariates. The residuals are the inputs of a bridge, which is a
    function of proxies that stands in for a regression or a weight.

    key: the key of the role that holds the proxies.
    numeric: the encoder that turns the role's columns into k standardised numbers.
    means: for each of those k columns, the model of its mean.
    scale (k,): the standard deviation of the residuals in each of the k columns.
    """

    key: str
    numeric: NumericEncoding
    means: tuple[Predictor, ...]
    scale: Array

    @classmethod
    def of(
        cls, rows: Rows, key: str, inputs: Training, skips_regressions: bool, has_treatment: bool
    ) -> Self:
        """Regress each column of the role `key` on `inputs`, and measure the residuals' spread.

        skips_regressions: whether to take every mean to be zero instead. A plain linear bridge,
            which is fitted as in two-stage least squares, uses the proxies as they are.
        has_treatment: whether the first input is a treatment, whose linear term is always kept.
        """
        table = rows[key].reshape(len(rows), -1)
        numeric = NumericEncoding.of(table, rows.role_labels[key])
        if not 0 < len(numeric.outputs) <= TUNING.max_proxy_columns:
            raise DataError(
                f"{rows.name(key)} gives {len(numeric.outputs)} varying columns in a training "
                f"fold, and a bridge needs from 1 to {TUNING.max_proxy_columns}."
            )

        def learn_mean(column: Array) -> Predictor:
            if skips_regressions:
                return constant(0.0)
            return learn(
                model=None,  # This asks for the default learner.
                train=inputs,
                y=column,
                link="identity",
                treatment_column_count=1 if has_treatment else 0,
                trees=False,
                rounds=TUNING.proxy_search_rounds,
            )

        values = numeric(table)
        means = tuple(learn_mean(column) for column in values.T)
        residuals = values - np.column_stack([mean(inputs.x) for mean in means])
        scale = np.maximum(residuals.std(axis=0), TUNING.min_proxy_scale)
        return cls(key=key, numeric=numeric, means=means, scale=scale)

    def values(self, rows: Rows) -> Array:
        """Return the proxies as standardised numbers (n, k), with nothing partialled out."""
        return self.numeric(role_table(rows, self.key))

    def __call__(self, rows: Rows, x: Array) -> Array:
        """Compute the proxies' standardised residuals, from their regressions on the inputs `x`."""
        fitted = np.column_stack([mean(x) for mean in self.means])
        return (self.values(rows) - fitted) / self.scale

    def at_each_treatment(self, rows: Rows, doses: Array) -> list[Array]:
        """Compute the proxies' standardised residuals with the treatment set to each of `doses`."""
        values = self.values(rows)
        means = [mean.at_each_treatment(rows.x, doses) for mean in self.means]
        residuals = []
        for position in range(len(doses)):
            fitted = np.column_stack([mean[:, position] for mean in means])
            residuals.append((values - fitted) / self.scale)
        return residuals

    def partialled_output(self, rows: Rows, x: Array) -> dict[str, Array]:
        """Return the proxies' standardised residuals, under the key that the diagnostics read.

        x: the inputs of the proxies' regressions, which are any treatment and then the covariates.
        """
        return {PARTIALLED + self.key: self._in_common_columns(rows, self(rows, x))}

    def unpartialled_output(self, rows: Rows) -> dict[str, Array]:
        """Return the proxies themselves, not residuals, under the key that the diagnostics read.

        Each column is divided by `self.scale`, the standard deviation of that column's residuals.
        """
        scaled = self.values(rows) / self.scale
        return {UNPARTIALLED + self.key: self._in_common_columns(rows, scaled)}

    def _in_common_columns(self, rows: Rows, values: Array) -> Array:
        """Copy `values` into a table whose columns are the same in every fold.

        The folds' tables can thus be stacked, even if a fold lacks a column, such as the dummy of a
        rare level. A column that this fold lacks is filled with zeros.

        In the table, each proxy starts with a column that flags missing values. Next comes one
        column for a numeric proxy's value, or one column for each level of a categorical proxy.

        values (n, k): the proxies in this fold's numeric encoding, or their residuals.
        """
        starts = first_slots(rows.role_labels[self.key])
        positions = []
        for proxy, code in self.numeric.outputs:
            if code == MISSING_FLAG:
                offset = 0
            elif code >= 0:  # The column is the dummy of the level with this code.
                offset = code + 1
            else:  # The column is a numeric proxy's value.
                offset = 1
            positions.append(starts[proxy] + offset)
        table = np.zeros((len(rows), starts[-1]))
        table[:, positions] = values
        return table


def role_table(rows: Rows, role: str) -> Array:
    """Return a role's values with two dimensions, even if it has only one column."""
    return rows[role].reshape(len(rows), len(rows.role_labels[role].names))


def first_slots(proxies: Columns) -> Array:
    """Return the position of each proxy's first column in a table of encoded proxies.

    Each proxy starts with a column that flags missing values. Next comes one column for a numeric
    proxy's value, or one column for each level of a categorical proxy.

    The result has one extra entry at the end, which is the table's width.
    For example, a numeric proxy followed by a proxy with three levels gives [0, 2, 6].
    """
    # `proxies.levels` holds each proxy's number of levels, which is 0 for a numeric proxy.
    widths = [max(level_count, 1) + 1 for level_count in proxies.levels]
    return np.cumsum([0, *widths])


def modifier_columns(rows: Rows, covariates: NumericEncoding) -> list[int]:
    """Find which columns of the numerically encoded covariates come from the `by` columns."""
    return [
        position
        for position, (source, _) in enumerate(covariates.outputs)
        if source in rows.modifiers
    ]
