"""Give each input row's pseudo-outcome and nuisances, in the table's own order."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.rows import ROW
from fwlearn.core.scored_chunk import ScoredPiece
from fwlearn.engine.scored import Scored


def pseudo_outcomes_of(scored: Scored) -> Any:
    """Give each input row's pseudo-outcome, as an array or on Dask as a lazy series.

    A row that was not used has NaN.
    """
    frame = _per_row(scored, lambda piece: {"pseudo_outcome": piece.chunk.y})
    column = frame["pseudo_outcome"]
    return column.to_numpy(copy=True) if scored.is_local else column


def nuisances_of(scored: Scored) -> Any:
    """Give a frame with a column for each nuisance's held-out predictions."""
    roles = scored.table.roles

    def predictions(piece: ScoredPiece) -> dict[str, Array]:
        # A piece's values also hold the input columns (roles) and bookkeeping (names with "_").
        return {
            name: values
            for name, values in piece.rows.values.items()
            if name not in roles and not name.startswith("_")
        }

    return _per_row(scored, predictions)


def _per_row(scored: Scored, columns_of: Callable[[ScoredPiece], dict[str, Array]]) -> Any:
    """Gather the values that `columns_of` gives into a frame with a row for each input row.

    An input row that the fit did not use has NaN.
    """
    index = scored.table.index

    def frame(piece: ScoredPiece) -> pd.DataFrame:
        used_rows = pd.DataFrame(columns_of(piece), index=piece.rows[ROW])
        if used_rows.index.has_duplicates:
            # A row of a target table may stand for many people, as in a table of population counts.
            # Such a row was copied into several folds, so its copies are averaged.
            used_rows = used_rows.groupby(level=0).mean()
        table = used_rows.reindex(range(piece.length))
        return table if index is None else table.set_axis(index)

    return scored.pieces.map(frame).as_frame()
