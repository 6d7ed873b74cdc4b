"""Durations and times of day that are written as hours, minutes and seconds."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwlearn.tables.typed.spellings import mask, matches

# Not 7:30, which may be hours or minutes. pandas puts "1 days" first.
_DURATION = (
    r"(?:(?P<days>-?\d+(?:\.\d+)?)\pZdays?,?\pZ\+?)?(?P<minus>-?)(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r":(?P<seconds>[0-5]\d(?:\.\d+)?)"
)
_DAYS_ALONE = r"(-?\d+(?:\.\d+)?\pZdays?)"  # with any kind of space
MOST_LABELS = 10  # judgement: more counts of days than this are measurements


def looks_like_duration(texts: pa.Array) -> NDArray[np.bool_]:
    """pandas leaves the clock out if all are whole days. Beside "1 year" or "never", a few such as
    "30 days" are labels."""
    clocked, days = matches(texts, _DURATION), matches(texts, _DAYS_ALONE)
    return clocked | days if (clocked | days).all() or days.sum() > MOST_LABELS else clocked


def read_durations(texts: pa.Array) -> NDArray[np.float64]:
    """In days."""
    texts = pc.replace_substring_regex(texts, f"^{_DAYS_ALONE}$", r"\1 0:00:00")
    parts = pc.extract_regex(texts, f"^{_DURATION}$")

    def part(name: str) -> NDArray[np.float64]:
        digits = pc.struct_field(parts, name)
        return pc.replace_substring_regex(digits, "^$", "0").cast(pa.float64()).to_numpy()

    whole, rest = np.divmod(3600 * part("hours") + 60 * part("minutes") + part("seconds"), 86_400)
    sign = np.where(mask(pc.equal(pc.struct_field(parts, "minus"), "-")), -1, 1)
    return part("days") + sign * (whole + rest / 86_400)
