"""A layout says how a table becomes the units that are scored.

Other code calls the layout's methods, and never tests which kind of layout it has. A new layout
subclasses `PlainLayout`, and is listed in `choice.py`.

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
    from fwlearn.intake.encoding import Encoded
    from fwlearn.intake.levels import SiteAdjusted
    from fwlearn.intake.request import Request
    from fwlearn.intake.table_summary import Table


@dataclass(frozen=True, kw_only=True)
class Units:
    """This record holds the rows to score, one for each unit, and counts of what was left out.

    encoded: the checked table that the units came from. It may differ from the one that the layout
        was given, as when the layout finds blocks and encodes the table again.
    site_adjusted: the units' rows, with a record of how any sites were adjusted for. A site is a
        level of a covariate that has many, such as a hospital.
    used_count: how many units there are.
    one_armed_row_count: how many rows were left out because their site or block has only one arm.
    size: the sample size that sets the default number of repeats of the folds. It is usually the
        number of rows. In a panel, a unit with many periods counts as several rows.
    lengths: how many units each partition had, before any was left out.
    index: the pandas index with which to label results that have a value for each unit, or None.
    """

    encoded: "Encoded"
    site_adjusted: "SiteAdjusted"
    used_count: int
    one_armed_row_count: int = 0
    size: int
    lengths: list[int]
    index: Any = None


class Layout:
    """A layout turns a table of a certain shape into the units that get one pseudo-outcome each.

    Usually each row is a unit. A panel's layout, though, gathers all of a person's rows into one.

    Its methods are listed in the order in which a fit calls them.

    unit: the column that names the units, if the table has several rows for each.
    absorbs_sites: whether a covariate with many levels can be adjusted for without dummies.
    checks_groups: whether to refuse a table if one of the sets of rows that `fold_groups` returns,
        such as an arm, is too small for every training fold to have some.
    has_plain_means: whether the nuisance models reduce to plain means when there are no covariates,
        so that cross-fitting is not needed.
    defines_baseline_groups: whether the table of baseline covariates gets its two groups from
        `baseline_groups`. A panel needs this, because a unit may be a control in one period and
        treated in another. Otherwise the two groups are simply the two arms.
    """

    unit: str | None = None
    absorbs_sites: bool = True
    checks_groups: bool = True
    has_plain_means: bool = False
    defines_baseline_groups: bool = False

    def check(self, request: "Request") -> None:
        """Raise an error if the user's arguments do not suit this shape of table.

        By default, all arguments are accepted.
        """

    def settle(self, request: "Request") -> "Request":
        """Complete the user's arguments (`request`) with any clusters that the layout implies.

        By default the request is returned unchanged. A panel from a stratified survey is one case
        that changes it: people were sampled and not rows, so the people become the clusters.
        """
        return request

    def open(
        self, data: Any, target: Any, request: "Request", findings: Findings
    ) -> Parts["Table"]:
        """Read the columns that the request names, partition by partition."""
        raise NotImplementedError

    def extra_columns(self, table: "Table", request: "Request", count: int) -> dict[str, Array]:
        """Return any extra arrays, by key, that the layout stores with one partition's usable rows.

        An example is the flag that marks a target table's rows. `count` is the number of usable
        rows.
        """
        return {}

    def arrange(self, encoded: "Encoded", findings: Findings) -> Units:
        """Turn the table's checked rows into the units that get one pseudo-outcome each."""
        raise NotImplementedError

    def fold_groups(self, rows: Rows, request: "Request") -> dict[str, Array]:
        """Mark the sets of units, such as the arms, that are to be spread evenly over the folds.

        The result maps each set's name to its mask. The sets may overlap.
        """
        raise NotImplementedError

    def rows_for(self, request: "Request", rows: Rows) -> Rows:
        """Return the units' rows in the form that the estimand in `request` needs.

        One call may make several fits from the same rows, such as one for each horizon. This method
        can then pick out the outcome at the horizon being fitted. It is called for every fit, even
        if there is only one.
        """
        return rows

    def baseline_groups(self, rows: Rows) -> tuple[Array, Array]:
        """Say which units the table of baseline covariates counts as controls and as treated.

        Return their masks, and the weights that should balance the two groups' covariates. Both
        have the shape (2, units), with the controls first. `rows` includes the nuisances'
        predictions. This method is called only if `defines_baseline_groups` is true.
        """
        raise NotImplementedError

    def baseline_outcomes(self, rows: Rows) -> dict[str, Array]:
        """Return any outcomes from before the treatment, for the table of baseline covariates.

        The result maps each one's title to its value for each unit. By default there are none.
        """
        return {}
