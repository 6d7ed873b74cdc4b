"""These values tune how a fit is saved. Each says what it does, and where it came from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StoreTuning:
    """This record holds every value that tunes the saved file. None changes a loaded number."""

    least_triangle_size: int = 8
    """A triangular or symmetric matrix with at least this many rows is stored by its upper
    triangle. A smaller one takes no room to speak of (judgement)."""


TUNING = StoreTuning()
