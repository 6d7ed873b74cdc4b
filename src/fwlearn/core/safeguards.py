"""Safeguards are the changes that the library makes by default to the textbook estimator.

They keep the estimate stable and its intervals valid. An example is truncating extreme weights.
"""

from dataclasses import dataclass
from enum import StrEnum


class Safeguard(StrEnum):
    """Each safeguard has a name, under which its adjustments are reported.

    `safeguards=False` turns them all off. benchmarks/safeguards.py measures each by itself.
    """

    TRUNCATION = "truncation"
    SECOND_ORDER = "second-order correction"
    RECALIBRATION = "recalibration"
    SPARSITY = "quantile sparsity"
    LEVEL_MEANS = "level means"
    GUESSED_LABELS = "numbers read as labels"
    ONE_ARMED_LEVELS = "levels left out"
    BLOCK_LEVELS = "block levels"
    SEPARATE_SLOPES = "slopes kept apart"
    UNSUPPORTED = "unsupported regions"
    EXTRAPOLATION = "extrapolation allowance"
    WEAK_IDENTIFICATION = "weak identification"
    PRECISION_WEIGHTS = "precision weights"
    RANGE = "range restriction"
    SMOOTHING_BIAS = "smoothing bias allowance"
    SMALL_SAMPLE = "Satterthwaite degrees of freedom"
    SCORE_INTERVAL = "score interval"
    LEARNED_MODELS = "allowance for learned models"


Safeguards = frozenset[Safeguard]
EVERY_SAFEGUARD: Safeguards = frozenset(Safeguard)


@dataclass(frozen=True)
class Adjustment:
    """An adjustment records what one safeguard did.

    name: the name of the safeguard.
    rows: how many rows it acted on.
    effect: what it did, in a sentence fit for a paper.
    """

    name: str
    rows: int
    effect: str
