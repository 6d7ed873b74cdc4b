"""Find the covariates whose levels are sites, firms or people. "Site" stands for any of these.

A factor is such a covariate. Absorbing it replaces its dummies by means within its levels. The
matrix of covariates is called x.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.columns import LEVEL_CODE
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BLOCK, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.intake.dummies import dummy_sets
from fwlearn.intake.number_labels import numbers_that_label
from fwlearn.intake.schema import Schema
from fwlearn.intake.table_summary import TableSummary
from fwlearn.intake.tuning import TUNING


@dataclass(frozen=True)
class SiteFactor:
    """A site factor is a covariate whose levels are sites. It is one column, or a set of dummies.

    A site is one level of a covariate that has many, such as one hospital, firm or person.

    name: what messages call it.
    columns: its columns' positions in x.
    values: the distinct numbers that `row_values` gives in the data, one for each level, sorted.
    nested: whether the sites are nested in the clusters, which means that most rows belong to a
        site whose rows are all in one cluster.
    guessed: whether it is a numeric column that was guessed, from the data, to hold labels.
    """

    name: str
    columns: tuple[int, ...]
    values: Array
    nested: bool = False
    guessed: bool = False

    @property
    def code_count(self) -> int:
        """Return the number of codes: one for each level, and a last one for missing values."""
        return len(self.values) + 1

    def row_values(self, rows: Rows) -> Array:
        """Return the number that stands for each row's level of the factor.

        For one column, it is that column's value. For a set of dummies, it is the position of the
        dummy that is 1, counting from 1, or 0 if none is.
        """
        return rows.x[:, self.columns] @ np.arange(1, len(self.columns) + 1)

    def codes(self, rows: Rows) -> Array:
        """Return each row's level as a code: its position, from 0, among the factor's levels."""
        code_column = self.name + LEVEL_CODE
        # Once means within the sites have replaced their dummies, the original column may have been
        # set to 0. The codes are then read from the column that was added for them.
        if code_column in rows.columns.absorbed:
            return rows.x[:, rows.columns.names.index(code_column)].astype(int)
        return np.searchsorted(self.values, self.row_values(rows))


class BlockFactor(SiteFactor):
    """This presents a trial's blocks of randomisation as if they were sites, such as hospitals.

    The code that leaves out sites with only one arm can then leave out blocks with only one arm.
    The column of blocks need not be among the covariates.
    """

    def codes(self, rows: Rows) -> Array:
        """Return each row's block."""
        return rows[BLOCK]


def find_site_factors(
    rows: Parts[Rows], schema: Schema, table_summary: TableSummary, findings: Findings
) -> list[SiteFactor]:
    """Return the covariates that are to be adjusted for as sites.

    A covariate qualifies in any of three ways:

    - It has many levels.
    - It holds numbers that are really labels, such as hospital codes.
    - More than a few of the rows are in levels that span few clusters. Such a level could be
      missing from the training folds.

    Each factor records whether its sites lie within single clusters (`nested`), and whether its
    numbers were only guessed to be labels (`guessed`).
    """
    request = schema.request
    if not request.nuisances:
        # The estimand fits no models, so nothing is adjusted for.
        return []
    numeric_labels = _numeric_labels(rows, schema, table_summary, findings)
    candidates = _candidate_factors(rows, schema, table_summary, numeric_labels)
    if not candidates:
        return []

    def count_by_level_and_cluster(part: Rows) -> list[pd.Series]:
        cluster = part.unit if part.clustered else np.zeros_like(part.unit)
        return [
            pd.DataFrame({"level": factor.row_values(part), "unit": cluster}).value_counts()
            for factor in candidates
        ]

    partitions = rows.map(count_by_level_and_cluster).gather()
    clustered = bool(request.cluster)
    factors = []
    for position, factor in enumerate(candidates):
        counts = pd.concat([partition[position] for partition in partitions])
        by_level = counts.groupby(["level", "unit"]).sum().groupby("level")
        share_of_rows = by_level.sum() / table_summary.used_count
        cluster_count = by_level.size()
        # A level is narrow if its rows lie in few clusters, and nested if they lie in just one.
        narrow_share = share_of_rows[cluster_count < TUNING.few_clusters].sum()
        nested_share = share_of_rows[cluster_count == 1].sum()

        is_narrow = clustered and narrow_share > TUNING.narrow_level_share
        is_numeric = factor.name in numeric_labels
        if is_narrow or is_numeric or len(share_of_rows) >= TUNING.many_levels:
            # The user named the clusters' column, so its numbers are known to be labels.
            is_guess = is_numeric and factor.name != request.cluster
            factors.append(
                replace(
                    factor,
                    values=share_of_rows.index.to_numpy(),
                    nested=bool(clustered and nested_share > TUNING.nested_level_share),
                    guessed=is_guess,
                )
            )
    return factors


def _numeric_labels(
    rows: Parts[Rows], schema: Schema, table_summary: TableSummary, findings: Findings
) -> list[str]:
    """Name the numeric covariates whose values seem to be labels, such as hospital codes.

    Each will be adjusted for as a category, as well as a number. The user is told of each guess,
    and of how to declare that the column holds labels.

    If the clusters' column is a numeric covariate, it is returned too, and the user is not told.
    The list is empty if the safeguard that guesses labels is off.
    """
    request = schema.request
    if Safeguard.GUESSED_LABELS not in request.safeguards:
        return []
    # These names include the clusters' column, if it is a covariate.
    labels = numbers_that_label(rows, request, table_summary, findings)
    # A column that has levels is categorical already.
    names = [name for name in labels if not schema.inputs[name].levels]
    for name in names:
        if name == request.cluster:
            continue
        explanation = (
            f"{name!r} holds whole numbers, but neighbouring values are unalike, so it was taken "
            "as a label as well."
        )
        advice = "To declare it a label, give it a categorical dtype, or use --categorical."
        findings.note(f"{explanation} {advice}")
        # Record that this safeguard acted, and on how many rows.
        findings.adjust(
            f"{Safeguard.GUESSED_LABELS}: {name}", table_summary.used_count, explanation
        )
    return names


def _candidate_factors(
    rows: Parts[Rows], schema: Schema, table_summary: TableSummary, numeric_labels: list[str]
) -> list[SiteFactor]:
    """Return a `SiteFactor` for each covariate that may identify sites.

    A candidate is usually one column. It may also be several 0/1 columns of the user's table that
    together code the sites. Each candidate's list of distinct levels, `values`, is left empty for
    the caller to fill.

    numeric_labels: the numeric columns that seem to hold labels, such as hospital numbers.
    """
    inputs = schema.request.inputs
    # With clusters, a level that lies in just a few of them could fall wholly in one fold, and so
    # be absent from the training rows. Its dummy could then not be estimated. That can happen even
    # to a column with only two levels.
    fewest_levels = 2 if schema.request.cluster else TUNING.many_levels
    candidates = [
        SiteFactor(name=name, columns=(position,), values=np.empty(0))
        for position, name in enumerate(inputs)
        if name in numeric_labels or len(schema.inputs[name].levels) >= fewest_levels
    ]
    # A set of dummies may omit one reference level, but it has at least two columns.
    fewest_dummies = max(fewest_levels - 1, 2)
    for columns in dummy_sets(rows, schema, table_summary, fewest=fewest_dummies):
        name = f"{inputs[columns[0]]} to {inputs[columns[-1]]}"
        candidates.append(SiteFactor(name=name, columns=columns, values=np.empty(0)))
    return candidates
