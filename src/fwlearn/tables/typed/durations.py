"""Durations and times of day that are written as hours, minutes and seconds."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwlearn.tables.typed.spellings import mask, matches

# Not 7:30, which may be hours or minutes. pandas puts "1 days" first.
_DURATION = (
    r"(?:(?P<days>-?\d+)\pZdays?,?\pZ\+?)?(?P<minus>-?)(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r":(?P<seconds>[0-5]\d(?:\.\d+)?)"
)


_WHOLE_DAYS = r"(-?\d+\pZdays?)"  # with any kind of space


def looks_like_duration(texts: pa.Array) -> NDArray[np.bool_]:
    """pandas leaves the clock out if all are whole days. Beside "1 year", "30 days" is a label."""
    clocked = matches(texts, _DURATION)
    either = clocked | matches(texts, _WHOLE_DAYS)
    return either if either.all() else clocked


def read_durations(texts: pa.Array) -> NDArray[np.float64]:
    """In days."""
    texts = pc.replace_substring_regex(texts, f"^{_WHOLE_DAYS}$", r"\1 0:00:00")
    parts = pc.extract_regex(texts, f"^{_DURATION}$")

    def part(name: str) -> NDArray[np.float64]:
        digits = pc.struct_field(parts, name)
        return pc.replace_substring_regex(digits, "^$", "0").cast(pa.float64()).to_numpy()

    whole, rest = np.divmod(3600 * part("hours") + 60 * part("minutes") + part("seconds"), 86_400)
    sign = np.where(mask(pc.equal(pc.struct_field(parts, "minus"), "-")), -1, 1)
    return part("days") + sign * (whole + rest / 86_400)
