"""Match what a user gives for a rule, or for its costs, to the arms and the rows of a fit."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.rows import POSITION, ROW
from fwlearn.core.scored_chunk import ScoredPiece
from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.tables.spelling import as_text, match_level, quote_some


def arm_position(arms: Sequence[Any], label: Any, argument: str) -> int:
    """Find the position of the arm with this label, or raise an error that names `argument`."""
    levels = [as_text(arm) for arm in arms]
    spellings = [label]
    if isinstance(label, Real) and label in (0, 1):
        # 0 and 1 may stand for False and True, and the other way round.
        spellings += [bool(label), float(label)]
    for spelling in spellings:
        position = match_level(levels, spelling)
        if position is not None:
            return position
    raise DataError(
        f"The {argument} has the arm {as_text(label)!r}, which is not one of those compared: "
        f"{quote_some(levels)}."
    )


class UsedRows(NamedTuple):
    """This says where the rows that a fit used came from.

    Unusable rows, such as incomplete ones, are dropped as the table is read. A fit may leave out
    some usable rows too, such as those of a site that lacks one of the arms.

    positions_among_usable: each used row's position, counting only the usable rows.
    input_positions: each used row's position in the table as the user gave it.
    input_length: how many rows that table has.
    """

    positions_among_usable: Array
    input_positions: Array
    input_length: int


def used_rows_of(scored: Scored) -> UsedRows:
    """Locate all the rows that a fit used, in the table's order.

    Each row is numbered in two ways: among the usable rows alone, and in the table as the user gave
    it, which may also have unusable rows such as incomplete ones.
    """

    def locate(piece: ScoredPiece) -> tuple[Array, Array, int]:
        # This position counts only the usable rows, and runs on across all the pieces.
        among_usable = piece.rows[POSITION]
        # This one restarts at 0 in each piece. Like `piece.length`, it counts unusable rows too.
        place_in_piece = piece.rows[ROW]
        return among_usable, place_in_piece, piece.length

    among_usable, places_in_piece, lengths = zip(*scored.pieces.map(locate).gather(), strict=True)
    starts = np.cumsum([0, *lengths])
    in_input = [places + start for places, start in zip(places_in_piece, starts[:-1], strict=True)]
    return UsedRows(
        positions_among_usable=np.concatenate(among_usable),
        input_positions=np.concatenate(in_input),
        input_length=starts[-1],
    )


def one_for_each_row(values: Any, count: int, index: Any, argument: str, example: str) -> pd.Series:
    """Return the user's values in the order of the `count` input rows, with one for each row.

    A pandas series is aligned on `index`, the input table's index, unless `index` is None. Other
    values are matched by position. `argument` and `example` are for the error messages.
    """
    if isinstance(values, str) or np.ndim(values) != 1 or len(values) != count:
        raise DataError(
            f"The {argument} must hold one value for each of the {count:,} input rows, as in "
            f"{example}."
        )
    if not isinstance(values, pd.Series):
        return pd.Series(np.asarray(values, object))
    if index is None or values.index.equals(index):
        return values
    if not (values.index.is_unique and index.is_unique and index.isin(values.index).all()):
        raise DataError(
            f"The {argument}'s index is not the data's. To pair them by position, pass its values."
        )
    return values.loc[index]
