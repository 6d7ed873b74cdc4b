"""In the plain layout, each row of the table is a unit."""

from typing import Any

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.intake.census import Table
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.folds import groups
from fwlearn.intake.layouts.base import Layout, Units
from fwlearn.intake.levels import absorb_levels, labels_among
from fwlearn.intake.request import Request
from fwlearn.intake.sources import open_partitions
from fwlearn.intake.undeclared_blocks import with_guessed_blocks


class PlainLayout(Layout):
    """Other layouts subclass this one, and change what differs."""

    def open(self, data: Any, target: Any, request: Request, findings: Findings) -> Parts[Table]:
        return open_partitions(data, request, request.columns)

    def arrange(self, encoded: Encoded, findings: Findings) -> Units:
        """Find any blocks and sites among the covariates, and adjust for them."""
        request = encoded.schema.request
        labels = labels_among(encoded.rows, encoded.schema, encoded.census, findings)
        guessed = with_guessed_blocks(encoded.rows, request, labels, encoded.census, findings)
        if guessed is not request:
            encoded = Encoded.of(encoded.tables, guessed, encoded.index, notify=False)
            labels = labels_among(encoded.rows, encoded.schema, encoded.census, Findings())
        levelled = absorb_levels(encoded.rows, labels, encoded.schema, encoded.census, findings)
        used = encoded.census.used
        if any(comparison.left_out for comparison in levelled.comparisons):
            used = levelled.rows.total(len)
        return Units(
            encoded=encoded,
            levelled=levelled,
            used=used,
            one_armed=encoded.census.used - used,
            size=used,
            lengths=encoded.lengths,
            index=encoded.index,
        )

    def fold_groups(self, rows: Rows, request: Request) -> dict[str, Array]:
        return groups(rows, request)
