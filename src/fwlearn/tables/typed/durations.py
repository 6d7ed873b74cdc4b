"""Read durations and times of day, written as hours, minutes and seconds or in ISO 8601."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwlearn.tables.tuning import TUNING
from fwlearn.tables.typed.spellings import mask, matches

# Not 7:30, which may be hours or minutes. pandas puts "1 days" first.
_DURATION = (
    r"(?:(?P<days>-?\d+(?:\.\d+)?)\pZdays?,?\pZ\+?)?(?P<minus>-?)(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r":(?P<seconds>[0-5]\d(?:\.\d+)?)"
)
_DAYS_ALONE = r"(-?\d+(?:\.\d+)?\pZdays?)"  # with any kind of space
_AMOUNT = r"-?\d+(?:\.\d+)?"
# As in P3DT12H0M0S. Months and years have no fixed length, so a cell with those stays a label.
_ISO = (
    rf"(?P<minus>-?)P(?:(?P<weeks>{_AMOUNT})W)?(?:(?P<days>{_AMOUNT})D)?"
    rf"(?:T(?:(?P<hours>{_AMOUNT})H)?(?:(?P<minutes>{_AMOUNT})M)?(?:(?P<seconds>{_AMOUNT})S)?)?"
)
_ISO_SECONDS = {"weeks": 604_800, "days": 86_400, "hours": 3_600, "minutes": 60, "seconds": 1}


def looks_like_duration(texts: pa.Array) -> NDArray[np.bool_]:
    """Return whether each text is a duration, such as "1:30:00", "2 days 03:00:00" or "P3DT12H".

    A text such as "30 days" is ambiguous. It is how pandas writes a duration of whole days, but
    beside "1 year" or "never" it is the name of a category. So it counts as a duration only if all
    the texts are durations, or if too many have this form to be the names of categories.
    """
    is_iso = matches(texts, _ISO)
    has_time = matches(texts, _DURATION) | (is_iso & matches(texts, ".*T.+"))
    is_days_only = matches(texts, _DAYS_ALONE) | (is_iso & matches(texts, ".*[WD]"))
    is_either = has_time | is_days_only
    if is_either.all() or is_days_only.sum() > TUNING.most_duration_labels:
        return is_either
    return has_time


def read_durations(texts: pa.Array) -> NDArray[np.float64]:
    """Convert texts that all look like durations to numbers of days."""
    is_iso = matches(texts, _ISO)
    days = np.empty(len(texts))
    days[is_iso] = _read_iso(texts.filter(pa.array(is_iso)))
    days[~is_iso] = _read_clocked(texts.filter(pa.array(~is_iso)))
    return days


def _number(parts: pa.Array, name: str) -> NDArray[np.float64]:
    """Read one named part of each parsed duration, such as its "hours", with 0 if it is absent."""
    digits = pc.struct_field(parts, name)
    return pc.replace_substring_regex(digits, "^$", "0").cast(pa.float64()).to_numpy()


def _sign(parts: pa.Array) -> NDArray[np.int64]:
    """Return -1 for each parsed duration that has a minus sign, and 1 for the others."""
    return np.where(mask(pc.equal(pc.struct_field(parts, "minus"), "-")), -1, 1)


def _read_iso(texts: pa.Array) -> NDArray[np.float64]:
    """Convert ISO 8601 durations, such as "P3DT12H", to numbers of days."""
    parts = pc.extract_regex(texts, f"^{_ISO}$")
    seconds = sum(length * _number(parts, unit) for unit, length in _ISO_SECONDS.items())
    return _sign(parts) * seconds / 86_400


def _read_clocked(texts: pa.Array) -> NDArray[np.float64]:
    """Convert texts such as "1:30:00", "2 days 03:00:00" or "30 days" to numbers of days."""
    texts = pc.replace_substring_regex(texts, f"^{_DAYS_ALONE}$", r"\1 0:00:00")
    parts = pc.extract_regex(texts, f"^{_DURATION}$")
    hours, minutes, seconds = (_number(parts, unit) for unit in ("hours", "minutes", "seconds"))
    whole, rest = np.divmod(3600 * hours + 60 * minutes + seconds, 86_400)
    return _number(parts, "days") + _sign(parts) * (whole + rest / 86_400)
