"""Describe the strength of a hidden confounder, as an odds ratio or as shares of variance."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class ConfounderStrength:
    """This is a hidden confounder's strength, on exactly one of two scales.

    odds: the factor by which it may change any row's odds of treatment.
    r2: the shares of variance that it may explain, of the outcome and of the treatment.
    """

    odds: float | None = None
    r2: tuple[float, float] | None = None

    @property
    def is_harmless(self) -> bool:
        """Say whether a confounder of this strength can cause no bias at all."""
        return self.odds == 1 or 0 in (self.r2 or ())

    @property
    def bias_factor(self) -> float:
        """Combine the two shares of variance into the one factor by which they scale the bias.

        With the outcome's share r_y and the treatment's r_a, it is sqrt(r_y r_a / (1 - r_a)). The
        largest possible bias is the product of this factor, the root mean square of the outcome's
        residuals, and the root mean square of the inverse-probability weights.
        """
        assert self.r2 is not None
        outcome_share, treatment_share = self.r2
        return float(np.sqrt(outcome_share * treatment_share / (1 - treatment_share)))

    def halved(self) -> Self:
        """Give half this strength, which is half the log odds or half of each share."""
        odds = None if self.odds is None else self.odds**0.5
        r2 = None if self.r2 is None else (self.r2[0] / 2, self.r2[1] / 2)
        return type(self)(odds=odds, r2=r2)


def equal_share_for(bias_factor: float) -> float:
    """Find the share of variance that a confounder must explain to have this `bias_factor`.

    The confounder is taken to explain the same share r of the outcome and of the treatment. So this
    solves r / sqrt(1 - r) = `bias_factor`, which inverts `ConfounderStrength.bias_factor`.
    """
    if not bias_factor:
        return 0.0
    return float(2 / (1 + np.sqrt(1 + 4 / bias_factor**2)))
