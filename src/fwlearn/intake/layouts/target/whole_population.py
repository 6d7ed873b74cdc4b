"""Prepare a target table that is a census, and may be just a few rows of population counts.

The target is the population to which a study's result is generalised. A census may give it as
totals, such as one row for each age group and sex, with the number of people as the row's weight.

The models and the cross-fitting folds expect a target to have many rows of about equal weight. So
each heavy row is split into several identical rows, which share its weight. That changes no mean
over the target. A census has no sampling error, so the number of rows enters no interval either.
"""

from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.rows import POSITION, TARGET, Rows
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.tuning import TUNING


def with_target_rows_split(encoded: Encoded, findings: Findings) -> Encoded:
    """Return the data with each row of the target replaced by copies that share its weight.

    The target is a table of the population to which the answer is generalised. One of its rows may
    stand for many people, such as all the women aged 40 to 49. The models and the folds need many
    rows of about equal weight, which the copies give without changing any mean.

    The number of copies is proportional to the row's weight, rounded up. The study's own rows are
    unchanged. A note on what was done is added to `findings`.
    """
    summary = encoded.table_summary
    study_row_count = summary.used_count - summary.target_row_count
    # Aim for a multiple of the study's size, within a lower and an upper bound.
    wanted_rows = np.clip(TUNING.census_rows_per_study_row * study_row_count, *TUNING.census_rows)
    # The target's weights have a mean of 1, so they add up to its number of rows.
    copies_per_weight = wanted_rows / summary.target_row_count

    def copy_counts(part: Rows) -> Array:
        return np.where(part[TARGET], np.ceil(part.weight * copies_per_weight), 1).astype(int)

    def summarise(part: Rows) -> tuple[int, int]:
        """Return the partition's number of target rows once split, and its largest unit number."""
        return int(copy_counts(part)[part[TARGET]].sum()), int(part.unit.max(initial=0))

    copies_by_partition, largest_units = np.transpose(encoded.rows.map(summarise).gather())
    total_copies = int(copies_by_partition.sum())
    offsets = np.cumsum(copies_by_partition) - copies_by_partition

    def split(part: Rows, offset: int) -> Rows:
        """Split one partition's target rows. `offset` counts the copies in earlier partitions."""
        # A partition holds rows of the study or of the target, and never of both.
        if not part[TARGET].any():
            return part
        copies = copy_counts(part)
        source_row = np.repeat(np.arange(len(part)), copies)
        copy_numbers = offset + np.arange(len(source_row))
        rows = part.take(source_row).with_values({POSITION: study_row_count + copy_numbers})
        # Each copy is a new unit, numbered after the units that are already in use. Without
        # clusters, a unit's number is its row's position, so the copies follow the study's rows.
        first_unit = largest_units.max() + 1 if part.clustered else study_row_count
        return replace(
            rows,
            # The copies share the row's weight, and are rescaled to have a mean of 1 again.
            weight=rows.weight / copies[source_row] * total_copies / summary.target_row_count,
            unit=(first_unit + copy_numbers).astype(part.unit.dtype),
        )

    added = total_copies - summary.target_row_count
    findings.record_number("census", "rows", summary.target_row_count)
    note = "The target is a census, so it adds no sampling error."
    if added:
        note += f" The diagnostics count it as {total_copies:,} rows, which share its weights."
    findings.note(note)
    summary = replace(
        summary,
        rows=summary.rows + added,
        used_count=summary.used_count + added,
        target_row_count=total_copies,
    )
    return replace(encoded, rows=encoded.rows.map(split, offsets), table_summary=summary)
