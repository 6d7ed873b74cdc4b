"""Roles whose values are names, such as the arms, as whole numbers."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array, looked_up
from fwlearn.core.rows import Role
from fwlearn.errors import DataError
from fwlearn.intake.census import Extent
from fwlearn.intake.ordering import listed_axis
from fwlearn.intake.request import MAX_FOLDS
from fwlearn.tables import Column, presumed_treated
from fwlearn.tables.axis import Axis
from fwlearn.tables.spelling import match_level, match_level_or_code, quote_some

FOR_AMOUNTS = "for an amount use DoseResponse or, with an instrument, population='compliers'"
MOST_ARMS = 50  # judgement: a treatment with more values is a dose


@dataclass(frozen=True)
class Coding:
    """`codes` has one for each level of the axis, and `labels` names the codes in order."""

    axis: Axis
    codes: Array
    labels: tuple[str, ...]

    def of(self, column: Column) -> Array:
        """NaN for a missing value."""
        return looked_up(self.codes, replace(self.axis, gaps=True).encode(column))

    @classmethod
    def of_arms(cls, axis: Axis, codes: Array) -> Self:
        """An arm that is not compared has the code -1, and comes last."""
        order = np.argsort(np.where(codes < 0, np.inf, codes), kind="stable")
        return cls(axis, codes, tuple(axis.levels[k] for k in order))


def recoded(what: str, role: Role, extent: Extent) -> Coding:
    name = role.names[0]
    if extent.values is None or len(extent.values) > MOST_ARMS or role.recode is None:
        raise DataError(f"The {what} {name!r} must hold a few labels, not over {MOST_ARMS}.")
    axis = listed_axis(name, extent)
    codes = np.array(role.recode(axis.levels, [extent.values[s] for s in axis.levels]), float)
    named = [np.array(axis.levels)[codes == code] for code in range(int(codes.max(initial=0)) + 1)]
    return Coding(axis, codes, tuple(" or ".join(levels) for levels in named))


def arms_of(what: str, role: Role, extent: Extent) -> Coding:
    name, instrument = role.names[0], role.argument == "instrument"
    count = None if extent.values is None else len(extent.values)
    if count is None or count > (2 if instrument else MOST_ARMS):
        hint = "Recode it as two groups" + ("." if instrument else f", or {FOR_AMOUNTS}.")
        many = f"{count:,}" if count else f"more than {MAX_FOLDS:,}"
        raise DataError(f"The {what} {name!r} is not binary: it has {many} values. {hint}")
    axis = listed_axis(name, extent)
    levels = quote_some(axis.levels)
    if count < 2:
        raise DataError(f"The {what} {name!r} has 1 value, {levels}: there is nothing to compare.")

    def find(option: str, label: object) -> int | None:
        if label is None:
            return None
        position = match_level_or_code(axis.levels, [numbers[s] for s in axis.levels], label)
        if position is None:
            raise DataError(f"{option}={label!r} is not a value of {name!r}, which has {levels}.")
        return position

    option, numbers = "encouraged" if instrument else "treated", extent.values or {}
    if isinstance(role.treated, tuple):
        named = [find("control", role.control), *(find(option, arm) for arm in role.treated)]
        if len(set(named)) < len(named):
            raise DataError(f"treated and control name an arm of {name!r} twice.")
        return Coding.of_arms(
            axis, np.array([named.index(k) if k in named else -1.0 for k in range(count)], float)
        )
    treated, control = find(option, role.treated), find("control", role.control)
    if count > 2 and (treated is None or control is None):
        raise DataError(
            f"The {what} {name!r} is not binary: it has {count} values, {levels}. Name the two to "
            f"compare with treated= and control= (--treated, --control), or {FOR_AMOUNTS}."
        )
    if treated is None and control is None:
        treated = presumed_treated(axis.levels, [numbers[level] for level in axis.levels])
        if treated is None:
            raise DataError(
                f"The {what} {name!r} has the values {levels}, and the direction is never guessed. "
                f"Name one with {option}= (--{option})."
            )
    if treated == control:
        raise DataError(f"treated and control both name {role.treated!r} of {name!r}.")
    codes = np.full(count, -1.0 if count > 2 else 0.0 if control is None else 1.0)
    for position, code in ((treated, 1), (control, 0)):
        if position is not None:
            codes[position] = code
    return Coding.of_arms(axis, codes)


def own_values(axis: Axis, data: Any) -> dict[str, Any]:
    """Each level as a plain value. A frame in memory has its own spelling of yes and no."""
    shown = axis.display(np.arange(len(axis.levels), dtype=float))
    values = (
        [int(v) if float(v).is_integer() else float(v) for v in shown]
        if axis.kind == "number"
        else shown
    )
    own = dict(zip(axis.levels, axis.levels if axis.kind == "date" else values, strict=True))
    if isinstance(data, pd.DataFrame) and axis.kind == "category" and axis.name in data:
        for value in data[axis.name].dropna().unique().tolist():
            if (
                isinstance(value, str | int | float)
                and (k := match_level(axis.levels, value)) is not None
            ):
                own[axis.levels[k]] = value
    return own
