"""Proxies with the covariates partialled out."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.numeric import Numeric
from fwlearn.core.rows import Rows
from fwlearn.core.training import Predictor, Training
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn
from fwlearn.learners.default.model import constant

MOST_PROXY_COLUMNS = 50  # a bound on cost: each has a model of its own
NET, WHOLE = "_net ", "_whole "  # prefixes of a role's hidden outputs, partialled and not


@dataclass(frozen=True)
class Partialled:
    """Columns less their fitted means given the inputs, on unit scale.

    The solver then has only the hidden part left to explain, and penalising its flexible part
    cannot restore the confounding that the covariates account for.
    """

    key: str
    numeric: Numeric
    means: tuple[Predictor, ...]
    scale: Array

    @classmethod
    def of(cls, rows: Rows, key: str, inputs: Training, plain: bool, focus: bool) -> Self:
        raw = rows[key].reshape(len(rows), -1)
        numeric = Numeric.of(raw, rows.about[key])
        if not 0 < len(numeric.outputs) <= MOST_PROXY_COLUMNS:
            raise DataError(
                f"{rows.name(key)} gives {len(numeric.outputs)} varying columns in a training "
                f"fold, and a bridge needs from 1 to {MOST_PROXY_COLUMNS}."
            )
        values = numeric(raw)
        means = tuple(
            constant(0.0)
            if plain
            else learn(None, inputs, column, "identity", focus, trees=False, rounds=2)
            for column in values.T
        )
        left = values - np.column_stack([mean(inputs.x) for mean in means])
        return cls(key, numeric, means, np.maximum(left.std(axis=0), 1e-3))

    def values(self, rows: Rows) -> Array:
        return self.numeric(rows[self.key].reshape(len(rows), len(rows.about[self.key].names)))

    def __call__(self, rows: Rows, x: Array) -> Array:
        return (self.values(rows) - np.column_stack([mean(x) for mean in self.means])) / self.scale

    def for_diagnosis(self, rows: Rows, x: Array) -> dict[str, Array]:
        return {NET + self.key: self._in_slots(rows, self(rows, x))}

    def before_partialling(self, rows: Rows) -> dict[str, Array]:
        return {WHOLE + self.key: self._in_slots(rows, self.values(rows) / self.scale)}

    def _in_slots(self, rows: Rows, values: Array) -> Array:
        starts = first_slots(rows.about[self.key])
        slots = [
            starts[j] + (0 if code == -2 else max(code, 0) + 1) for j, code in self.numeric.outputs
        ]
        table = np.zeros((len(rows), starts[-1]))
        table[:, slots] = values
        return table

    def at_each(self, rows: Rows, doses: Array) -> list[Array]:
        """The same at each of `doses` in place of the treatment received."""
        values, means = self.values(rows), [mean.at_each(rows.x, doses) for mean in self.means]
        return [
            (values - np.column_stack([mean[:, k] for mean in means])) / self.scale
            for k in range(len(doses))
        ]


def first_slots(proxies: Columns) -> Array:
    """Say where each proxy starts in the tables for diagnosis, and where the last one ends.

    A number has two slots, and a category one more than its levels, so that folds agree on the
    layout even when one lacks a rare level.
    """
    return np.cumsum([0, *(max(levels, 1) + 1 for levels in proxies.levels)])


def modifier_columns(rows: Rows, covariates: Numeric) -> list[int]:
    """Which of the covariates' outputs come from the `by` columns."""
    return [k for k, (source, _) in enumerate(covariates.outputs) if source in rows.modifiers]
