"""What treating costs: the same for every row, or each row's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.rows import POSITION, ROW
from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.store.rules import Terms
from fwlearn.tables.spelling import match_level, quote_some, spell


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


def check_budget(budget: Any) -> None:
    if budget is not None and not (_is_number(budget) and 0 < budget <= 1):
        raise DataError(
            "budget is the largest share treated, above 0 and at most 1, such as 0.2: not "
            f"{budget!r}."
        )


def arm_position(arms: Sequence[Any], label: Any, where: str) -> int:
    levels = [spell(arm) for arm in arms]
    place = match_level(levels, label)
    if place is None and isinstance(label, Real) and label in (0, 1):  # 0/1 for booleans, and back
        places = (match_level(levels, same) for same in (bool(label), float(label)))
        place = next((k for k in places if k is not None), None)
    if place is None:
        raise DataError(
            f"The {where} has the arm {spell(label)!r}, which is not one of those compared: "
            f"{quote_some(levels)}."
        )
    return place


def input_rows(rows: Scored) -> tuple[Array, Array, int]:
    """The positions of the rows that were used, their places in the input, and its length."""
    pieces = rows.pieces.map(lambda p: (p.rows[POSITION], p.rows[ROW], p.length)).gather()
    positions, places, lengths = zip(*pieces, strict=True)
    starts = np.cumsum([0, *lengths])
    return np.concatenate(positions), np.concatenate(list(map(np.add, places, starts))), starts[-1]


def one_for_each_row(values: Any, count: int, index: Any, what: str, example: str) -> pd.Series:
    if isinstance(values, str) or np.ndim(values) != 1 or len(values) != count:
        raise DataError(
            f"The {what} must hold one value for each of the {count:,} input rows, as in {example}."
        )
    if not isinstance(values, pd.Series):
        return pd.Series(np.asarray(values, object))
    if index is None or values.index.equals(index):
        return values
    if not (values.index.is_unique and index.is_unique and index.isin(values.index).all()):
        raise DataError(
            f"The {what}'s index is not the data's. To pair them by position, pass its values."
        )
    return values.loc[index]


@dataclass(frozen=True)
class Costs:
    """varying: for each arm, a column's name or each input row's cost, or None."""

    terms: Terms
    varying: tuple[Any, ...]

    @classmethod
    def of(cls, arms: Sequence[Any], cost: Any, minimize: Any, budget: Any = None) -> Self:
        check_budget(budget)
        if not isinstance(minimize, bool | np.bool_):
            raise DataError(f"minimize must be True or False, not {minimize!r}.")
        costs = [0.0, *[cost] * (len(arms) - 1)]
        if isinstance(cost, Mapping):
            given = {arm_position(arms, arm, "cost"): value for arm, value in cost.items()}
            costs = [given.get(k, 0.0) for k in range(len(arms))]
        varying = tuple(c if isinstance(c, str) or np.ndim(c) else None for c in costs)
        fixed = [c if own is None else 0.0 for c, own in zip(costs, varying, strict=True)]
        if not all(map(_is_number, fixed)):
            raise DataError(
                "cost must be a number in the outcome's units, a column of them, or a mapping from "
                f"arms to such: {cost!r}."
            )
        net = tuple(float(value - fixed[0]) for value in fixed[1:])
        columns = tuple(own if isinstance(own, str) else "" for own in varying)
        columns *= any(own is not None for own in varying)
        limit = None if budget in (None, 1) else float(budget)
        return cls(Terms(net, bool(minimize), limit, columns), varying)

    def at(self, rows: Scored, positions: Array) -> Array:
        """(treated arms, n): the part that varies, less the control's, in these rows."""
        costs = np.zeros((len(self.varying), len(positions)))
        for k, own in enumerate(self.varying):
            if own is not None:
                used, values = _each_rows_cost(own, rows)
                costs[k] = values[np.searchsorted(used, positions)]
        if lacking := np.sum(~np.isfinite(costs).all(axis=0)):
            raise DataError(f"The cost is missing, or no number, in {lacking:,} of the rows used.")
        return costs[1:] - costs[0]


def _each_rows_cost(cost: Any, rows: Scored) -> tuple[Array, Array]:
    (used, places, count), columns = input_rows(rows), rows.table.sample.columns
    if not isinstance(cost, str):
        values = one_for_each_row(cost, count, rows.table.index, "cost", 'data["price"]').iloc[
            places
        ]
        return used, pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    if cost not in columns.names or columns.labels[columns.names.index(cost)]:
        raise DataError(
            f"cost={cost!r} is no column of numbers among the covariates or `by`, which are all "
            f"that a fit keeps. Add it to `by`, so that the rule can ask about it, or pass its "
            f"values, as in cost=data[{cost!r}]."
        )
    return used, np.concatenate(rows.pieces.map(lambda p: p.rows.covariate(cost)).gather())
