"""Define the typed column that every file and frame is read into."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Kind = Literal["number", "category", "date"]


@dataclass(frozen=True)
class Column:
    """A column holds its values as floats, with NaN for a gap.

    A category's values are positions in `levels`. A date's are days since 1970-01-01, and a
    duration is a number of days.
    `codes` holds the number stored behind each level, where the file has value labels, and
    `amounts` the number that each such level means, or NaN if it means none.
    `blanked` counts the cells that were made gaps, by cause. `title` is the file's variable label.
    `order` lists the levels as an ordered factor or categorical declares them.
    """

    name: str
    kind: Kind
    values: NDArray[np.float64]
    levels: tuple[str, ...] = ()
    codes: tuple[float, ...] = ()
    amounts: tuple[float, ...] = ()
    blanked: Mapping[str, int] = field(default_factory=dict)
    title: str = ""
    is_duration: bool = False
    order: tuple[str, ...] = ()
