"""Read what treating costs, which is the same for every row or varies from row to row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.questions.rules.arguments import arm_position, one_for_each_row, used_rows_of
from fwlearn.store.rules import RuleObjective


def check_budget(budget: Any) -> None:
    """Refuse a budget that is neither None nor a share of the rows."""
    if budget is not None and not (_is_number(budget) and 0 < budget <= 1):
        raise DataError(
            "budget is the largest share treated, above 0 and at most 1, such as 0.2: not "
            f"{budget!r}."
        )


def _is_number(value: Any) -> bool:
    """Say whether this is a finite number. True and False are not numbers here."""
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


@dataclass(frozen=True)
class Costs:
    """This holds each arm's cost, the budget, and whether a rule should lower the outcome.

    objective: the costs that are the same for every row, the budget, and whether a lower outcome
        is better.
    varying: the costs that vary by row. There is one entry for each arm, starting with the control.
        An entry is the name of a column of costs, or a sequence with a cost for each input row. It
        is None if the arm's cost is the same for every row.
    """

    objective: RuleObjective
    varying: tuple[Any, ...]

    @classmethod
    def of(cls, arms: Sequence[Any], cost: Any, minimize: Any, budget: Any = None) -> Self:
        """Check the user's arguments, and sort each arm's cost into fixed or varying."""
        check_budget(budget)
        if not isinstance(minimize, bool | np.bool_):
            raise DataError(f"minimize must be True or False, not {minimize!r}.")
        arm_costs = _cost_of_each_arm(arms, cost)
        varying = tuple(value if _varies_by_row(value) else None for value in arm_costs)
        fixed = [0.0 if _varies_by_row(value) else value for value in arm_costs]
        if not all(map(_is_number, fixed)):
            raise DataError(
                "cost must be a number in the outcome's units, a column of them, or a mapping from "
                f"arms to such: {cost!r}."
            )
        # Costs are stored relative to the control's, and a budget of 1 is no limit at all.
        objective = RuleObjective(
            costs=tuple(float(value - fixed[0]) for value in fixed[1:]),
            minimize=bool(minimize),
            budget=None if budget in (None, 1) else float(budget),
            cost_columns=_cost_column_names(varying),
        )
        return cls(objective=objective, varying=varying)

    def varying_at(self, scored: Scored, positions: Array) -> Array:
        """Look up the costs that vary by row, for the rows at `positions`.

        The control's cost is subtracted from each treated arm's. The result has the shape (treated
        arms, rows).

        positions: some rows that the fit used, numbered among the table's usable rows.
        """
        costs = np.zeros((len(self.varying), len(positions)))
        for arm, cost in enumerate(self.varying):
            if cost is not None:
                used_positions, values = _cost_of_each_row(cost, scored)
                # `used_positions` is ascending, and includes all of `positions`.
                costs[arm] = values[np.searchsorted(used_positions, positions)]
        lacking = np.sum(~np.isfinite(costs).all(axis=0))
        if lacking:
            raise DataError(f"The cost is missing, or no number, in {lacking:,} of the rows used.")
        return costs[1:] - costs[0]


def _cost_column_names(varying: tuple[Any, ...]) -> tuple[str, ...]:
    """Name the column that holds each arm's cost, with "" for an arm that has no such column.

    `varying` has an entry for each arm: a column's name, a sequence with a cost for each row, or
    None for a fixed cost. For example:

    - (None, None) gives (), since no cost varies by row.
    - (None, "price") gives ("", "price").
    - (None, [3, 5, 4]) gives ("", ""). Any sequence makes every name "", which tells a rule that
      the costs varied but cannot be looked up for new rows.
    """
    row_costs = [entry for entry in varying if entry is not None]
    if not row_costs:
        return ()
    if all(isinstance(entry, str) for entry in row_costs):
        return tuple(name or "" for name in varying)
    return ("",) * len(varying)


def _cost_of_each_arm(arms: Sequence[Any], cost: Any) -> list[Any]:
    """List each arm's cost, starting with the control. A single cost is for every treated arm."""
    if not isinstance(cost, Mapping):
        return [0.0] + [cost] * (len(arms) - 1)
    by_position = {arm_position(arms, arm, "cost"): value for arm, value in cost.items()}
    return [by_position.get(position, 0.0) for position in range(len(arms))]


def _varies_by_row(cost: Any) -> bool:
    """Say whether a cost is a column's name or a sequence of values, and not one number."""
    return isinstance(cost, str) or np.ndim(cost) > 0


def _cost_of_each_row(cost: Any, scored: Scored) -> tuple[Array, Array]:
    """Look up a cost that varies by row, in every row that the fit used.

    Return those rows' positions and their costs. A position counts only the usable input rows, and
    so skips incomplete ones. A fit may not use every usable row: it may drop a site that lacks an
    arm, say.

    `cost` is a column's name, or a sequence with a value for each input row.
    """
    used = used_rows_of(scored)
    if not isinstance(cost, str):
        index = scored.table.index
        series = one_for_each_row(cost, used.input_length, index, "cost", 'data["price"]')
        costs = pd.to_numeric(series.iloc[used.input_positions], errors="coerce")
        return used.positions_among_usable, costs.to_numpy(float, na_value=np.nan)
    axis = scored.table.covariates.get(cost)
    if axis is None or axis.levels:
        raise DataError(
            f"cost={cost!r} is no column of numbers among the covariates, `by` or `describe`, "
            f"which are all that a fit keeps. Add it to `by`, so that the rule can ask about "
            f"it, or pass its values, as in cost=data[{cost!r}]."
        )
    by_piece = scored.pieces.map(lambda piece: piece.rows.covariate(cost)).gather()
    return used.positions_among_usable, np.concatenate(by_piece)
