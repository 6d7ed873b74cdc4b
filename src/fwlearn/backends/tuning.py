"""These values tune the backends. Each says what it does, and where it came from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BackendTuning:
    # Threads
    quiet_seconds: float = 2.0
    """The progress bar appears after this long, since a quicker fit needs none (judgement)."""

    # Dask
    fan_in: int = 16
    """One task adds up this many sums, so a thousand partitions take three levels (judgement)."""


TUNING = BackendTuning()
