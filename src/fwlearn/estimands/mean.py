"""Plain regression: the pseudo-outcome is the outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fwlearn.estimands.base import Estimand, Wording
from fwlearn.nuisance.rows import Rows
from fwlearn.series.parts import Array


@dataclass(frozen=True, kw_only=True)
class Mean(Estimand):
    """E[outcome | by], with every outcome observed."""

    covariates: Sequence[str] = field(default=(), init=False, repr=False)

    def pseudo_outcome(self, rows: Rows) -> Array:
        return rows["y"]

    def _wording(self, rows: Rows) -> Wording:
        describes = "The rows represent the population. The curve describes; it is not an effect."
        return Wording(f"mean of {self.outcome}", f"Mean of {self.outcome}", (describes,))
