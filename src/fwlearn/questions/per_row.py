"""Give each input row's pseudo-outcome and nuisances, in the table's own order."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.rows import ROW
from fwlearn.core.scored_chunk import ScoredPiece
from fwlearn.engine.scored import Scored


def pseudo_outcomes_of(scored: Scored) -> Any:
    """Give an array, or on Dask a lazy series. A row that was not used has NaN."""
    column = _per_row(scored, lambda piece: {"pseudo_outcome": piece.chunk.y})["pseudo_outcome"]
    return column.to_numpy(copy=True) if scored.portable else column


def nuisances_of(scored: Scored) -> Any:
    """Give a frame with a column for each nuisance's held-out predictions."""
    roles = scored.table.roles

    def predictions(piece: ScoredPiece) -> dict[str, Array]:
        return {
            name: values
            for name, values in piece.rows.values.items()
            if name not in roles and not name.startswith("_")
        }

    return _per_row(scored, predictions)


def _per_row(scored: Scored, columns_of: Callable[[ScoredPiece], dict[str, Array]]) -> Any:
    index = scored.table.index

    def frame(piece: ScoredPiece) -> pd.DataFrame:
        table = pd.DataFrame(columns_of(piece), index=piece.rows[ROW]).reindex(range(piece.length))
        return table if index is None else table.set_axis(index)

    return scored.pieces.map(frame).as_frame()
