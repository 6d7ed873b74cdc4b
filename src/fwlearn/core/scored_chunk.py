"""These records hold rows with their pseudo-outcomes, or scores, between a fit's two stages.

The first stage fits the nuisance models and scores the held-out rows. The second averages and
smooths the scores.
"""

from dataclasses import dataclass, replace
from typing import Self

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.correction import CorrectionInputs
from fwlearn.core.rows import Rows
from fwlearn.core.score import RepeatScore, Score


@dataclass(frozen=True, kw_only=True)
class ScoredChunk(Chunk):
    """These are held-out rows that are ready to be averaged and smoothed.

    As in any `Chunk`, `x` holds the `by` values and `y` holds the pseudo-outcome. At first `y` is
    `score.value`. Adjustments, such as the second-order correction, are added to `y` later.

    score: the parts of the pseudo-outcome.
    repeats: the score from each repeat (random division into folds) alone. It is empty if there is
        only one repeat.
    fold (n,): each row's fold in the first repeat.
    candidates (n, k): with a learned basis, the held-out predictions of its k models of the effect.
    has_by (n,): marks the rows whose `by` values are present, or is None if all are. For the other
        rows, x holds placeholders that only the model of the variance may use, and never a curve.
    correction_inputs: the outcome models' residuals, and the covariates on which the second-order
        correction will regress them to reduce bias. They are kept until it has been applied.
    lacks_overlap (n,): whether the row lacks overlap, because it has almost no probability of being
        in one of the arms that the estimate needs.
    """

    score: Score
    repeats: tuple[RepeatScore, ...]
    fold: Array
    candidates: Array
    has_by: Array | None = None
    correction_inputs: CorrectionInputs | None = None
    lacks_overlap: Array | None = None

    def with_correction_for(self, weights: list[Array]) -> Self:
        """Return the rows with their second-order correction rescaled to match new weights.

        Call it when the weights on the score's residuals are about to change. The correction's
        effect on a score is proportional to the weight, so it must change too. If the rows have no
        correction, they are returned unchanged.

        weights: the new weights (n,) for each side of the score, such as each arm.
        """
        if self.correction is None:
            return self
        old_weights = [side.weight for side in self.score.sides]
        return replace(self, correction=self.correction.reweighted(old_weights, weights))

    def for_smoothing(self) -> Self:
        """Drop the parts of the score that smoothing does not read, to save memory.

        This cuts the score to about a third of its size, so that Dask is less likely to spill to
        disk.
        """
        # Besides the value, smoothing reads a ratio's numerator and denominator (`quotient`), and a
        # dose-response curve's predictions at every dose (`standardisation`).
        score = self.score
        kept = Score(score.value, quotient=score.quotient, standardisation=score.standardisation)
        return replace(self, score=kept)


@dataclass(frozen=True)
class ScoredPiece:
    """This is one partition's scored rows in their input order, with their covariates.

    rows: the covariates, the roles and the nuisances' predictions.
    chunk: the scores of the same rows.
    length: how many rows the partition had, before any was left out.
    """

    rows: Rows
    chunk: ScoredChunk
    length: int
