"""A layout says how a table becomes the units that are scored.

General code asks the layout, and never which layout it has. A new one subclasses `PlainLayout`, and
is listed in `choice.py`.

A unit is what gets one pseudo-outcome: usually a row, but in a panel all the rows of one person or
place. The baseline table describes the covariates of the treated and of the controls.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows

if TYPE_CHECKING:
    from fwlearn.intake.census import Table
    from fwlearn.intake.encoding import Encoded
    from fwlearn.intake.levels import SiteAdjusted
    from fwlearn.intake.request import Request


@dataclass(frozen=True, kw_only=True)
class Units:
    """This record holds the rows to score, one for each unit, and counts of what was left out.

    encoded: the table that they came from, which a layout may have encoded anew.
    adjusted: the units, with what was done about any sites among the covariates.
    used: how many units there are.
    one_armed: how many rows were left out for being in a level with one arm.
    size: how many ordinary rows they are worth, which sets the default number of splits.
    lengths: how many units each partition had, before any was left out.
    index: the pandas index of the answers for each unit, if there is one.
    """

    encoded: "Encoded"
    adjusted: "SiteAdjusted"
    used: int
    one_armed: int = 0
    size: int
    lengths: list[int]
    index: Any = None


class Layout:
    """A layout is one way in which a table's rows become units, such as a panel's.

    Its methods are listed in the order in which a fit calls them.

    unit: the column that names the units, if the table has several rows for each.
    absorbs_sites: whether a covariate with many levels can be adjusted for without dummies.
    checks_groups: whether every training fold needs some rows of each of its `fold_groups`.
    has_plain_means: whether, without covariates, its models are plain means that need no folds.
    compares_groups: whether it says which rows the first table compares, in place of two arms.
    """

    unit: str | None = None
    absorbs_sites: bool = True
    checks_groups: bool = True
    has_plain_means: bool = False
    compares_groups: bool = False

    def check(self, request: "Request") -> None:
        """Refuse any arguments that this layout cannot serve."""

    def settle(self, request: "Request") -> "Request":
        """Add to the request any design that the layout implies, such as a panel's clusters."""
        return request

    def open(
        self, data: Any, target: Any, request: "Request", findings: Findings
    ) -> Parts["Table"]:
        """Read the columns that the request names, partition by partition."""
        raise NotImplementedError

    def marks(self, table: "Table", request: "Request", count: int) -> dict[str, Array]:
        """Return any extra arrays, by key, that the layout stores with one partition's usable rows.

        An example is the flag that marks a target table's rows. `count` is the number of usable
        rows.
        """
        return {}

    def arrange(self, encoded: "Encoded", findings: Findings) -> Units:
        """Turn the checked rows into units."""
        raise NotImplementedError

    def fold_groups(self, rows: Rows, request: "Request") -> dict[str, Array]:
        """Return a mask for each group of units that is spread evenly over the folds, by name."""
        raise NotImplementedError

    def baseline_groups(self, rows: Rows) -> tuple[Array, Array]:
        """Mark the controls and the treated for the baseline table, with their balancing weights.

        Both results have the shape (2, units), with the controls first. The rows hold the
        nuisances' predictions. It is called only if `compares_groups` is true.
        """
        raise NotImplementedError

    def baseline_outcomes(self, rows: Rows) -> dict[str, Array]:
        """Return, by title, any outcomes from before the treatment for the baseline table."""
        return {}
