"""Give whole-number codes to the roles whose values are names, such as the arms of a treatment."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array, looked_up
from fwlearn.core.rows import Role
from fwlearn.errors import DataError
from fwlearn.intake.ordering import listed_axis
from fwlearn.intake.table_summary import ColumnSummary
from fwlearn.intake.tuning import TUNING
from fwlearn.tables import Column, presumed_treated
from fwlearn.tables.axis import Axis
from fwlearn.tables.spelling import match_level, match_level_or_code, quote_some

FOR_AMOUNTS = (
    "for an amount use PartialEffect (fwlearn slope), which gives the effect of one more unit, or "
    "DoseResponse or, with an instrument, population='compliers'"
)
FOR_NUMERIC_INSTRUMENTS = "use PartialEffect (fwlearn slope), which takes any instruments"

# These are the codes of the arms. Any further treated arms count on from 2.
CONTROL = 0.0
TREATED = 1.0
NOT_COMPARED = -1.0


@dataclass(frozen=True)
class Coding:
    """A coding maps the levels of one column to whole numbers, called codes.

    axis: the column's name and its levels, which are its distinct values.
    codes: the code of each level, in the order of `axis.levels`. Several levels may share a code.
    labels: the name of code 0, then of code 1, and so on, such as ("placebo", "drug").
    """

    axis: Axis
    codes: Array
    labels: tuple[str, ...]

    def encode(self, column: Column) -> Array:
        """Return each row's code, or NaN where its value is missing."""
        level_index = replace(self.axis, allows_missing=True).encode(column)
        return looked_up(self.codes, level_index)

    @classmethod
    def of_arms(cls, axis: Axis, codes: Array) -> Self:
        """Build a treatment's coding, given the code of each of its levels.

        In the result, `labels` lists the control (code 0), and then the treated arms in order of
        code. Any arms that are not compared (code -1) follow, each with a separate label.
        """
        order = np.argsort(np.where(codes < 0, np.inf, codes), kind="stable")
        return cls(axis=axis, codes=codes, labels=tuple(axis.levels[level] for level in order))


def code_labels(role_name: str, role: Role, summary: ColumnSummary) -> Coding:
    """Give whole-number codes to a column of labels, such as the kinds of event.

    The role must have a `recode` function, which chooses the codes. Several labels may share a
    code. A column with too many labels is refused.
    """
    name = role.names[0]
    # `summary.values` maps each label to a number. It is None if there are too many to list.
    if summary.values is None or len(summary.values) > TUNING.max_arms or role.recode is None:
        raise DataError(
            f"The {role_name} {name!r} must hold a few labels, not over {TUNING.max_arms}."
        )
    axis = listed_axis(name, summary)
    # A file may store a number behind each label, such as 1 for "dead". Plain text has NaN.
    stored_numbers = [summary.values[level] for level in axis.levels]
    codes = np.array(role.recode(axis.levels, stored_numbers), float)
    levels = np.array(axis.levels)
    code_count = int(codes.max(initial=0)) + 1
    labels = tuple(" or ".join(levels[codes == code]) for code in range(code_count))
    return Coding(axis, codes, labels)


def code_arms(role_name: str, role: Role, summary: ColumnSummary) -> Coding:
    """Code a treatment or an instrument as 0 for control, 1 for treated and -1 for other arms.

    If the role lists several treated arms, they get the codes 1, 2 and so on.
    """
    axis = _axis_of_arms(role_name, role, summary)
    # A file may store a number behind each label, such as 1 for "drug". Plain text has NaN.
    number_of_label = summary.values or {}
    numbers = [number_of_label[level] for level in axis.levels]
    if isinstance(role.treated, tuple):
        codes = _codes_of_several_arms(role.treated, role, axis, numbers)
    else:
        codes = _codes_of_two_arms(role_name, role, axis, numbers)
    return Coding.of_arms(axis, codes)


def _axis_of_arms(role_name: str, role: Role, summary: ColumnSummary) -> Axis:
    """List a treatment's or an instrument's values as levels, and refuse too many or too few.

    An instrument must have two values. A treatment may have from two to `TUNING.max_arms`.
    `role_name` is the word for the column in messages, such as "treatment".
    """
    name = role.names[0]
    is_instrument = role.argument == "instrument"
    most_arms = 2 if is_instrument else TUNING.max_arms
    # `summary.values` is None if the column has too many values to list.
    if summary.values is None or len(summary.values) > most_arms:
        count = f"{len(summary.values):,}" if summary.values else f"more than {_most_listed():,}"
        alternative = FOR_NUMERIC_INSTRUMENTS if is_instrument else FOR_AMOUNTS
        raise DataError(
            f"The {role_name} {name!r} is not binary: it has {count} values. Recode it as two "
            f"groups, or {alternative}."
        )
    axis = listed_axis(name, summary)
    if len(axis.levels) < 2:
        raise DataError(
            f"The {role_name} {name!r} has 1 value, {quote_some(axis.levels)}: there is nothing "
            "to compare."
        )
    return axis


def _most_listed() -> int:
    """Return the greatest number of distinct labels that a column's summary lists.

    It equals the limit on the number of folds, so that any valid column of folds is listed in full.
    """
    return TUNING.max_folds


def _treated_option(role: Role) -> str:
    """Return the name of the argument by which the user names the treated arm."""
    return "encouraged" if role.argument == "instrument" else "treated"


def _find_arm(option: str, label: object, axis: Axis, numbers: list[float]) -> int | None:
    """Find the arm that the user named, as in treated="drug", among the column's levels.

    Return its position, or None if `label` is None. `option` is the name of the user's argument,
    for the error message. `numbers` holds the number or stored code behind each level, because the
    user may give that number in place of the label.
    """
    if label is None:
        return None
    position = match_level_or_code(axis.levels, numbers, label)
    if position is None:
        raise DataError(
            f"{option}={label!r} is not a value of {axis.name!r}, which has "
            f"{quote_some(axis.levels)}."
        )
    return position


def _codes_of_several_arms(
    treated_arms: tuple[object, ...], role: Role, axis: Axis, numbers: list[float]
) -> Array:
    """Return a code for each level of a treatment that has several treated arms.

    The level `role.control` gets 0. The `treated_arms` get 1, 2 and so on. Any other level gets -1.

    `axis` lists the levels. `numbers` holds the number that the table stores for each level,
    because the user may name an arm by its number.
    """
    # These are the arms' positions among the levels. The control's is None if none was named.
    positions = [_find_arm("control", role.control, axis, numbers)]
    positions += [_find_arm(_treated_option(role), arm, axis, numbers) for arm in treated_arms]
    if len(set(positions)) < len(positions):
        raise DataError(f"treated and control name an arm of {axis.name!r} twice.")
    codes = np.full(len(axis.levels), NOT_COMPARED)
    for code, position in enumerate(positions):
        if position is not None:
            codes[position] = code
    return codes


def _codes_of_two_arms(role_name: str, role: Role, axis: Axis, numbers: list[float]) -> Array:
    """Code a treatment's levels as 0 for control, 1 for the one treated arm, and -1 otherwise.

    `axis` lists the levels. `numbers` holds the number or stored code behind each, by which the
    user may also name an arm.
    """
    option = _treated_option(role)
    level_count = len(axis.levels)
    treated = _find_arm(option, role.treated, axis, numbers)
    control = _find_arm("control", role.control, axis, numbers)
    if level_count > 2 and (treated is None or control is None):
        raise DataError(
            f"The {role_name} {axis.name!r} is not binary: it has {level_count} values, "
            f"{quote_some(axis.levels)}. Name the two to compare with treated= and control= "
            f"(--treated, --control), or {FOR_AMOUNTS}."
        )
    if treated is None and control is None:
        treated = presumed_treated(axis.levels, numbers)
        if treated is None:
            raise DataError(
                f"The {role_name} {axis.name!r} has the values {quote_some(axis.levels)}, and the "
                f"direction is never guessed. Name one with {option}= (--{option})."
            )
    if treated == control:
        raise DataError(f"treated and control both name {role.treated!r} of {axis.name!r}.")

    # With only two levels, the one that was not named is whichever arm remains.
    if level_count > 2:
        code_of_unnamed = NOT_COMPARED
    elif control is None:
        code_of_unnamed = CONTROL
    else:
        code_of_unnamed = TREATED
    codes = np.full(level_count, code_of_unnamed)
    if treated is not None:
        codes[treated] = TREATED
    if control is not None:
        codes[control] = CONTROL
    return codes


def values_as_in_data(axis: Axis, data: Any) -> dict[str, Any]:
    """Map each of a column's levels to the plain Python value that it has in the user's data.

    Levels are stored as text, so this turns "1" back into 1, for example. `axis` lists the levels.
    If `data` is a pandas frame, the values are taken from the frame. For example, a boolean column
    has the levels "yes" and "no", which become True and False again. Dates stay as text.
    """
    level_positions = np.arange(len(axis.levels), dtype=float)
    # `display` gives the value of the level at each position.
    values: Any = axis.display(level_positions)
    if axis.kind == "number":
        values = [int(value) if float(value).is_integer() else float(value) for value in values]
    elif axis.kind == "date":
        values = axis.levels
    value_of_level = dict(zip(axis.levels, values, strict=True))
    if isinstance(data, pd.DataFrame) and axis.kind == "category" and axis.name in data:
        for value in data[axis.name].dropna().unique().tolist():
            if not isinstance(value, str | int | float):
                continue
            position = match_level(axis.levels, value)
            if position is not None:
                value_of_level[axis.levels[position]] = value
    return value_of_level
