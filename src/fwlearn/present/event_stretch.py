"""Choose which event times a summary and a plot show, when an event study has too many.

An event time is the time since treatment began, and is negative before the start.
"""

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.present.tuning import TUNING
from fwlearn.store.records import EventStudy


def readable_times(study: EventStudy) -> Array:
    """Return a mask of the event times to show: those nearest to the start of treatment.

    All event times are shown if there are few, or if the user chose them with `window`.
    """
    if study.is_windowed or len(study.times) <= TUNING.shown_leads + TUNING.shown_lags:
        return np.ones(len(study.times), bool)
    # Number the times consecutively, so that the first time that is not negative gets 0.
    from_start = np.arange(len(study.times)) - np.sum(study.times < 0)
    # Leads are the times before the start, and lags are the rest.
    return (-TUNING.shown_leads <= from_start) & (from_start < TUNING.shown_lags)


def hidden_times_note(study: EventStudy) -> str:
    """Write a note that gives the first and last event times, or "" if all times are shown."""
    if readable_times(study).all():
        return ""
    return (
        f"The event times run from {study.times[0]:g} to {study.times[-1]:g}. event_study() has "
        "them all, and window= sets those that are used."
    )
