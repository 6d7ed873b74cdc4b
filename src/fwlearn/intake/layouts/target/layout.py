"""In the target layout, a second table is stacked beneath the study, as rows that are in no arm.

That table is the target. It has the covariates of the population that the answer is for.
"""

from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import TARGET, Role, Rows
from fwlearn.errors import DataError
from fwlearn.intake.coding import NOT_COMPARED
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.layouts.base import Units
from fwlearn.intake.layouts.plain import PlainLayout
from fwlearn.intake.layouts.target.stacking import open_study_and_target
from fwlearn.intake.layouts.target.unseen import report_unseen
from fwlearn.intake.layouts.target.whole_population import with_target_rows_split
from fwlearn.intake.levels import SiteAdjusted
from fwlearn.intake.request import Request
from fwlearn.intake.table_summary import Table

# This fills a numeric role in the target's rows. Any number in the role's range would do.
PLACEHOLDER_NUMBER = 0.01


class TargetLayout(PlainLayout):
    """This layout stacks a target table beneath the study, to estimate the effect in the target.

    The target is a second table, which has the covariates of another population but no outcomes.

    A covariate with many levels, such as the hospital, is usually adjusted for through each level's
    means in the study. That is not done here, because the target may have other hospitals.
    """

    absorbs_sites = False

    def check(self, request: Request) -> None:
        """Raise an error if the user gave a column of blocks or of folds, which a target lacks."""
        if request.blocks is not None or isinstance(request.folds, str):
            raise DataError(
                "A target's rows have no blocks and no folds of their own. Give folds as a count, "
                "and the blocks' chances as a column in propensity_model."
            )

    def open(self, data: Any, target: Any, request: Request, findings: Findings) -> Parts[Table]:
        """Read the study's partitions, and then the target's."""
        return open_study_and_target(data, target, request, findings)

    def extra_columns(self, table: Table, request: Request, count: int) -> dict[str, Array]:
        """Return the extra arrays, by key, to store with a partition's `count` usable rows.

        The array under `TARGET` marks the target's rows. A target has no treatments or outcomes, so
        a partition of the target also gets a constant array for each such column. The treatment is
        coded as "in neither arm". The outcome is an arbitrary number that is never used.
        """
        columns = {TARGET: np.full(count, table.is_target)}
        if table.is_target:
            for key, role in request.roles.items():
                columns[key] = np.full(count, _placeholder(role))
        return columns

    def arrange(self, encoded: Encoded, findings: Findings) -> Units:
        """Prepare the study's and the target's rows for scoring.

        The user is warned of any target rows that are unlike the study's.
        """
        report_unseen(encoded.rows, encoded.schema, findings)
        # The user may say that the target is a census, which can be a few rows with population
        # counts as weights. The folds need many rows, so each is split into copies that share its
        # weight.
        if encoded.schema.request.census:
            encoded = with_target_rows_split(encoded, findings)
        row_count = encoded.table_summary.used_count
        study_row_count = row_count - encoded.table_summary.target_row_count
        return Units(
            encoded=encoded,
            site_adjusted=SiteAdjusted.without_sites(encoded.rows),
            used_count=row_count,
            size=study_row_count,  # the sample size that sets the default number of repeats
            lengths=encoded.lengths,  # the number of rows in each partition
        )

    def fold_groups(self, rows: Rows, request: Request) -> dict[str, Array]:
        """Return masks of the study's arms and of the target's rows, to stratify the folds by.

        If outcomes may be missing, each arm's rows with an observed outcome get a mask too.
        """
        return super().fold_groups(rows, request) | {"in the target": rows[TARGET]}


def _placeholder(role: Role) -> float:
    """Return the filler value that the target's rows get for a role, such as the outcome.

    A binary role, such as the treatment, gets the code for "in neither arm". The other roles of a
    row in neither arm are never used, so they get an arbitrary value that the role allows.
    """
    if role.kind == "binary":
        return NOT_COMPARED
    if role.kind == "labels":
        return 0.0  # This is the code of the first label.
    lowest, highest = role.between
    return np.clip(PLACEHOLDER_NUMBER, lowest, highest)
