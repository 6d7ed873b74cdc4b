"""A strength says how much a hidden confounder may do."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Strength:
    """One of the two: a factor on the odds, or shares of the outcome's and treatment's variance."""

    odds: float | None = None
    r2: tuple[float, float] | None = None


def strength_of(outcome: float, treatment: float) -> float:
    return float(np.sqrt(outcome * treatment / (1 - treatment)))


def share_at(strength: float) -> float:
    """The one share, of both outcome and treatment, that has this strength."""
    return float(2 / (1 + np.sqrt(1 + 4 / strength**2))) if strength else 0.0
