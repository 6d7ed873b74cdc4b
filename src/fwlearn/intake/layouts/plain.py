"""In the plain layout, each row of the table is a unit."""

from typing import Any

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.fold_groups import required_groups
from fwlearn.intake.layouts.base import Layout, Units
from fwlearn.intake.levels import absorb_levels
from fwlearn.intake.request import Request
from fwlearn.intake.sites import find_site_factors
from fwlearn.intake.sources import open_partitions
from fwlearn.intake.table_summary import Table
from fwlearn.intake.undeclared_blocks import with_guessed_blocks


class PlainLayout(Layout):
    """This is the layout of an ordinary table, in which each row gets its own pseudo-outcome.

    A layout turns a table's rows into the units that are scored. The layouts for other shapes of
    table, such as a panel, subclass this one and change what differs.
    """

    def open(self, data: Any, target: Any, request: Request, findings: Findings) -> Parts[Table]:
        """Read the columns that the request names from `data`, partition by partition."""
        return open_partitions(data, request, request.columns)

    def arrange(self, encoded: Encoded, findings: Findings) -> Units:
        """Prepare the rows for scoring, each as a unit, and adjust for any sites or blocks.

        A site is a level of a covariate that has many, such as a hospital. The rows of a site or
        block that has only one arm may be left out.
        """
        request = encoded.schema.request
        site_columns = find_site_factors(
            encoded.rows, encoded.schema, encoded.table_summary, findings
        )
        # A covariate may turn out to mark a trial's blocks, or matched sets.
        revised = with_guessed_blocks(
            encoded.rows, request, site_columns, encoded.table_summary, findings
        )
        if revised is not request:
            # The table is encoded and searched for sites again, without repeating the notes.
            encoded = Encoded.of(encoded.tables, revised, encoded.index, notify=False)
            site_columns = find_site_factors(
                encoded.rows, encoded.schema, encoded.table_summary, Findings()
            )
        # Drop the sites and blocks that lack an arm, and add each site's means as covariates.
        site_adjusted = absorb_levels(
            encoded.rows, site_columns, encoded.schema, encoded.table_summary, findings
        )
        complete_count = encoded.table_summary.used_count  # before any site or block is dropped
        kept_count = complete_count
        # A comparison is of one treated arm with control. If any comparison dropped rows, recount.
        if any(comparison.rows_left_out for comparison in site_adjusted.comparisons):
            kept_count = site_adjusted.rows.total(len)
        return Units(
            encoded=encoded,
            site_adjusted=site_adjusted,
            used_count=kept_count,
            one_armed_row_count=complete_count - kept_count,
            size=kept_count,  # the sample size that sets the default number of repeats
            lengths=encoded.lengths,
            index=encoded.index,
        )

    def fold_groups(self, rows: Rows, request: Request) -> dict[str, Array]:
        """Mark each arm, and its rows with an observed outcome, to stratify the folds by."""
        return required_groups(rows, request)
