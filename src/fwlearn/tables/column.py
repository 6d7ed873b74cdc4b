"""Define the typed column that every file and frame is read into."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Kind = Literal["number", "category", "date"]


@dataclass(frozen=True)
class Column:
    """A column holds its values as floats, with NaN for a missing value.

    name: the column's name.
    kind: "number", "category" or "date".
    values: a category's values are positions in `levels`. A date's are days since 1970-01-01, and a
        duration is a number of days.
    levels: the text of each category.
    stored_codes: the number that the file stores for each level. Only a column with value labels,
        as in SPSS or Stata, has these.
    level_amounts: in a column with value labels, the number that each level counts as in
        arithmetic, or NaN if that is unclear. With 1 = "yes" and 2 = "no", the level "no" has the
        code 2 and the amount 0.
    made_missing: how many cells were turned into missing values, for each reason.
    title: the file's variable label.
    is_duration: whether the numbers were read from lengths of time.
    order: the levels in the order that an ordered factor or categorical declares.
    """

    name: str
    kind: Kind
    values: NDArray[np.float64]
    levels: tuple[str, ...] = ()
    stored_codes: tuple[float, ...] = ()
    level_amounts: tuple[float, ...] = ()
    made_missing: Mapping[str, int] = field(default_factory=dict)
    title: str = ""
    is_duration: bool = False
    order: tuple[str, ...] = ()
