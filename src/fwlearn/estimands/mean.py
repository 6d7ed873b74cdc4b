"""Estimate a plain regression, in which the pseudo-outcome is the outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fwlearn.core.rows import Rows
from fwlearn.core.score import Score
from fwlearn.core.wording import Wording
from fwlearn.estimands.base import BuiltIn
from fwlearn.estimands.hooks import ApplicableAnalyses


@dataclass(frozen=True, kw_only=True)
class Mean(BuiltIn):
    """Estimate the mean outcome given `by`, E[outcome | by], with every outcome observed."""

    covariates: Sequence[str] = field(default=(), init=False, repr=False)

    def _score(self, rows: Rows) -> Score:
        return Score(rows["y"], estimand_kind="mean")

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Record that sensitivity bounds do not apply, with the reason to give the user."""
        why = "it describes what was seen, so nothing can confound it"
        return ApplicableAnalyses(why_no_bounds=why)

    def _wording(self, rows: Rows) -> Wording:
        outcome = rows.title(self.outcome)
        assumption = "The rows represent the population. The curve describes; it is not an effect."
        return Wording(f"mean of {outcome}", f"Mean of {outcome}", (assumption,))
