"""What a fit keeps of its rows, for the questions that need them again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.parts import Parts
from fwlearn.core.rows import ROW, Rows
from fwlearn.core.scored_chunk import ScoredChunk, ScoredPiece
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Estimates
from fwlearn.inference.shape_tests import Evidence
from fwlearn.questions.bounds.strength import Bounder
from fwlearn.store.records import Result


@dataclass(frozen=True)
class Choice:
    """What a rule needs of a fit that compares two arms.

    treatment, outcome: their titles.  arms: control and treated, as the data have them.
    sample: scored rows, with all of `by`, at these `positions`.
    with_noise: adds the noise to expect of them.
    fold_models: with a learned basis, the effect models (n, k) that did not see each fold, if every
        fold has them and holds whole clusters.
    adverse: whether more of the outcome is most likely worse, as a risk is.
    """

    treatment: str
    outcome: str
    arms: tuple[Any, Any]
    sample: ScoredChunk
    positions: Array
    with_noise: Callable[[ScoredChunk], ScoredChunk]
    fold_models: tuple[Callable[[Array], Array], ...]
    adverse: bool


@dataclass(frozen=True)
class Subgrouping:
    """The answer in each group of one column. counts (groups, arms, 2): their rows with an outcome
    and their events, treated first.  p_interaction: NaN with under two groups to compare."""

    column: str
    levels: list[str]
    rows: Array
    counts: Array
    estimates: Estimates
    p_interaction: float


@dataclass(frozen=True)
class KeptRows:
    """index: a pandas input's own.  sample: a bounded sample.  roles: what is not a nuisance.

    evidence: the rows that inform the curve; None with a learned basis, or if there are none.
    only_by: whether the pseudo-outcome's mean is the target given `by`, and given no more.
    arm_curves: what fits one arm's mean curve, where the estimand compares two.
    bounder: what bounds the answer under hidden confounding, or why nothing does.
    choice: what a treatment rule needs, or why there can be none.
    subgroups: what takes the answer by each of some columns in turn, or why nothing does.
    """

    pieces: Parts[ScoredPiece]
    index: Any
    sample: Rows
    evidence: Evidence | None
    roles: frozenset[str]
    only_by: bool
    design: Design
    arm_curves: Callable[[Result, "KeptRows", int], Any] | None
    bounder: Bounder | str
    choice: Choice | str
    subgroups: Callable[[Result, tuple[str, ...]], Sequence[Subgrouping]] | str

    @property
    def portable(self) -> bool:
        """Whether the rows are on this machine, so that they can be pickled with the fit."""
        return self.pieces.local

    def pseudo_outcomes(self) -> Any:
        table = self._per_row(lambda piece: {"pseudo_outcome": piece.chunk.y})["pseudo_outcome"]
        return table.to_numpy(copy=True) if self.portable else table

    def nuisances(self) -> Any:
        roles = self.roles
        return self._per_row(
            lambda piece: {
                name: values
                for name, values in piece.rows.values.items()
                if name not in roles and not name.startswith("_")
            }
        )

    def _per_row(self, columns: Callable[[ScoredPiece], dict[str, Array]]) -> Any:
        index = self.index

        def frame(piece: ScoredPiece) -> pd.DataFrame:
            table = pd.DataFrame(columns(piece), index=piece.rows[ROW]).reindex(range(piece.length))
            return table if index is None else table.set_axis(index)

        return self.pieces.map(frame).as_frame()
