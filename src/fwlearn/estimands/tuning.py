"""These values tune the estimands. Each says what it does, and where it came from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EstimandTuning:
    # The targets from which a basis for many modifiers is learned
    s_learner_most_modifiers: int = 40
    """With more modifiers than this, the S-learner is left out. It then takes a quarter of a
    fit's time and lowers the error by about 1%, in benchmarks/individual.py."""

    added_precision: float = 1e-9
    """This is added to each row's precision, so that none is zero. It is a numerical tolerance."""

    least_dose_weight: float = 1e-6
    """A row's weight for its dose is held above this when it serves as a precision. It is a
    numerical tolerance."""

    # Visits
    most_visits: int = 100
    """No estimand may have more visits. The limit catches a mistake, such as a row's values given
    as visits (judgement)."""

    # Follow-up
    hour_tolerance: float = 1e-6
    """Two times that differ by fewer hours than this are equal. It is a numerical tolerance."""


TUNING = EstimandTuning()
