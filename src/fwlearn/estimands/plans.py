"""Match the values of a later treatment to the two plans that a `LongitudinalEffect` compares.

Plan 0 is the control and plan 1 the treated. For each treatment, a plan has a *label*, which is the
value that it prescribes. The label is None if the user named none, and is then inferred: in a 0/1
column, the control plan gets 0 and the treated plan 1.

A column's `levels` are its distinct values as text. Its `codes` are the numbers that stand for them
in the data, as when a Stata file stores "drug" as 1.
"""

from collections.abc import Sequence

from fwlearn.errors import DataError
from fwlearn.tables import presumed_treated
from fwlearn.tables.spelling import TRUTH_NUMBERS, as_text, match_level_or_code, quote_some

PLAN_NAMES = ("control", "treated")
_NUMBER_OF_LEVEL = {"0": 0, "1": 1} | TRUTH_NUMBERS


def is_same_label(first: object, second: object) -> bool:
    """Return whether two plans prescribe the same value of a treatment.

    If both labels are None the answer is no, because the two plans then default to opposite arms.
    """
    return first is not None and as_text(first) == as_text(second)


def plan_bits(
    name: str, labels: Sequence[object], levels: Sequence[str], codes: Sequence[float]
) -> list[int]:
    """Return a bit mask for each level of a treatment, which says which plans prescribe that level.

    The mask is 0 for neither plan, 1 for the control plan, 2 for the treated plan and 3 for both.

    name: the name of the treatment's column.
    labels: the values of this treatment that the control plan and the treated plan prescribe. None
        means that the user named no value.
    levels: the column's distinct values, as text.
    codes: the number that the data store for each level.
    """
    # A plan may name a level by number: 0 for "no", 1 for "yes", or else the level's code.
    numbers = [_NUMBER_OF_LEVEL.get(level, code) for level, code in zip(levels, codes, strict=True)]
    # For each plan, find the position in `levels` of the level that it prescribes, or None.
    positions = [
        None if label is None else match_level_or_code(levels, numbers, label) for label in labels
    ]
    if len(levels) < 2:
        # The column is constant. A plan with no label prescribes the one level if that level is the
        # plan's default, which is 0 for the control plan and 1 for the treated plan.
        for plan, default in enumerate((0, 1)):
            if labels[plan] is None and numbers == [default]:
                positions[plan] = 0
    else:
        _require_named_levels(name, labels, positions, levels)
        if len(levels) == 2:
            positions = _with_unnamed_filled_in(positions, levels, codes)
        if None in positions:
            raise DataError(
                f"The treatment {name!r} has the values {quote_some(levels)}. Name the value "
                "that each plan gives, with treated= and control= (--treated, --control)."
            )
    bits = [0] * len(levels)
    for plan, position in enumerate(positions):
        if position is not None:
            bits[position] += 1 << plan
    return bits


def _require_named_levels(
    name: str, labels: Sequence[object], positions: Sequence[int | None], levels: Sequence[str]
) -> None:
    """Raise an error if a plan names a value that the treatment's column does not have.

    name: the name of the treatment's column.
    labels: the values that the control plan and the treated plan name. None means no value.
    positions: the position of each label in `levels`, or None if it is not there.
    """
    for plan, label, position in zip(PLAN_NAMES, labels, positions, strict=True):
        if label is not None and position is None:
            raise DataError(
                f"{plan} gives {name!r} the value {label!r}, but it has only {quote_some(levels)}."
            )


def _with_unnamed_filled_in(
    positions: Sequence[int | None], levels: Sequence[str], codes: Sequence[float]
) -> list[int | None]:
    """Fill in the level of a binary treatment for any plan that did not name one.

    `positions` holds the position in `levels` of the control plan's value and of the treated
    plan's. None means that the plan named no value. Such a plan gets the level that the other plan
    does not use.

    If neither was named, the treated plan gets the level that reads as "yes" or is coded 1. If
    there is no such level, both stay None.
    """
    control, treated = positions
    if control is None and treated is None:
        treated = presumed_treated(levels, codes)
    if control is None and treated is not None:
        control = 1 - treated
    elif treated is None and control is not None:
        treated = 1 - control
    return [control, treated]
