"""Find the independent units and the chances of treatment in a trial randomised within blocks.

If a block has at least two units in each arm, the variance can be estimated within each of its
arms, which are then treated like a survey's strata. That is impossible in a block with a single
unit in an arm, such as a matched pair. The whole block then counts as one independent unit, and the
variance is estimated from the differences between such blocks (Pashley and Miratrix 2021).

Here a cell is one arm of one block. Each block has a cell for each compared arm, and a last cell
for the arms that are not compared.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Strata
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BLOCK, STRATUM, Rows
from fwlearn.errors import DataError
from fwlearn.intake.request import Request
from fwlearn.intake.table_summary import TableSummary
from fwlearn.intake.tuning import TUNING
from fwlearn.nuisances.propensity import Propensity

# These two floors only prevent a division by zero.
LEAST_BLOCK_WEIGHT = 1e-300
LEAST_BLOCK_FACTOR = 1e-9


@dataclass(frozen=True)
class Blocking:
    """A blocking says how the blocks of a randomisation enter the variance and the folds.

    block_count: the number of blocks that have usable rows.
    cluster_count: the number of clusters that have usable rows, or 0 if none were declared.
    stratified: for every block, whether its variance is estimated within each of its arms, as in a
        survey's strata. Otherwise it comes from the differences between blocks.
    strata: the strata that the variance uses, with the number of units in each. It is None if no
        block is `stratified`.
    blocks_are_small: whether the blocks are so small that each is kept whole in one fold. Otherwise
        a model could infer a held-out row's arm from the rest of its block: in a pair, it is the
        opposite of its partner's.
    """

    block_count: int
    cluster_count: int
    stratified: Array
    strata: Strata | None
    blocks_are_small: bool


def with_block_input(request: Request, table_summary: TableSummary) -> Request:
    """Decide whether the nuisance models get the block as a covariate, and return the request.

    The decision is stored in the request's `fits_blocks`. It is yes if two conditions both hold.

    1. Some model needs to adjust for the blocks. For example, a risk ratio's outcome model does,
       because a shift in a block's outcomes does not cancel from a ratio.
    2. The block is usable as a covariate. It is usable if the blocks are large, or if the user
       listed it as a covariate, or if some model declares that it can learn from small blocks.
    """
    if request.blocks is None:
        return request
    # The summary lists every block. The `or ()` is only for the type checker.
    block_count = len(table_summary.summaries[request.blocks].values or ())
    are_large = table_summary.used_count >= TUNING.large_block_rows * block_count
    learns_small_blocks = any(
        nuisance.traits.learns_small_blocks for nuisance in request.nuisances.values()
    )
    is_listed_by_user = request.blocks in request.inputs
    is_usable = are_large or learns_small_blocks or is_listed_by_user
    return replace(request, fits_blocks=_needs_blocks(request) and is_usable)


def _needs_blocks(request: Request) -> bool:
    """Say whether any nuisance model would be confounded unless it adjusted for the blocks."""
    return any(nuisance.traits.needs_blocks for nuisance in request.nuisances.values())


@dataclass(frozen=True)
class _BlockCells:
    """This record gives a number to each combination of a block and an arm, called a cell.

    The cells of the first block are numbered first, then those of the second block, and so on.

    arm_key: the key of the role that holds the arm.
    block_count: the number of blocks, with or without usable rows.
    per_block: the number of cells in each block.
    """

    arm_key: str
    block_count: int
    per_block: int

    def of(self, rows: Rows) -> Array:
        """Return the number of each row's cell, which is its combination of block and arm.

        Arms that are not compared have the code -1, which puts them in the block's last cell.
        """
        arm = rows[self.arm_key].astype(int) % self.per_block
        return rows[BLOCK].astype(np.int64) * self.per_block + arm

    def totals(self, cell: pd.Series, amount: pd.Series | None) -> Array:
        """Add up `amount` in each cell, or count the entries of `cell` if `amount` is None.

        The result has a row for each block, and a column for each of a block's cells.
        """
        totals = np.bincount(cell, amount, self.block_count * self.per_block)
        return totals.reshape(self.block_count, self.per_block)


@dataclass(frozen=True)
class _ClustersWithinBlocks:
    """This record numbers the clusters, where a cluster is a pair of a block and a label.

    A label is the whole-number code of a value in the user's `cluster` column. So household 1 in
    block A and household 1 in block B are two clusters. A cluster's number is its index in `keys`.

    label_count: a number greater than every label.
    keys: block * label_count + label for each cluster, in increasing order.
    """

    label_count: int
    keys: Array

    def number_of(self, block: Array, label: Array) -> Array:
        """Return the number of each row's cluster, which is the cluster's position in `keys`."""
        return np.searchsorted(self.keys, block * self.label_count + label)


def arrange_blocks(
    rows: Parts[Rows], request: Request, block_count: int, findings: Findings
) -> tuple[Parts[Rows], Blocking]:
    """Give each row the independent unit and the stratum that the variance will use.

    The trial was randomised within blocks, and a cell is one arm of one block. If a block's cells
    have enough units to show a variance, the block is "stratified", and each cell is a stratum. Any
    other block, such as a matched pair, counts as a single unit.

    Return the rows, and a `Blocking` that says how the blocks enter the variance and the folds.
    """
    assert request.propensity is not None
    _name, propensity = request.propensity
    clustered = request.cluster is not None
    cells = _BlockCells(
        arm_key=propensity.arm,
        block_count=block_count,
        per_block=len(request.roles[propensity.arm].levels) + 1,
    )
    # The tally has a row for each combination of a cell and a cluster, with its count of rows.
    tally = _tally_cells(rows, cells, clustered)
    blocks_in_use = tally["block"].nunique()
    blocks_are_small = tally["count"].sum() < TUNING.large_block_rows * blocks_in_use

    if clustered and _some_cluster_spans_arms(tally):
        # The clusters were not randomised whole. They must then be sets of blocks, such as schools
        # that each hold several pairs, and they stay the independent units.
        _require_blocks_in_clusters(tally, request)
        return rows, Blocking(
            block_count=blocks_in_use,
            cluster_count=tally["cluster"].nunique(),
            stratified=np.zeros(block_count, bool),
            strata=None,
            blocks_are_small=blocks_are_small,
        )
    clusters = _clusters_within_blocks(tally, request, findings) if clustered else None

    # This counts what was randomised in each cell: clusters if there are any, and otherwise rows.
    units_in_cell = cells.totals(tally["cell"], amount=None if clustered else tally["count"])
    stratified, unstratified_count = _stratified_blocks(units_in_cell, blocks_in_use, request)
    # Each cell that is not empty, in a stratified block, becomes a stratum.
    stratum_cells = np.flatnonzero(stratified[:, None] * units_in_cell)
    # A model cannot learn each small block's effect. If some model must adjust for the blocks, the
    # fraction of the block's rows in each arm becomes a covariate.
    arm_shares = {}
    if blocks_are_small and _needs_blocks(request):
        arm_shares = _varying_arm_shares(tally, cells, request)

    def arrange(part: Rows) -> Rows:
        """Give one partition's rows their units and strata, and any shares as covariates."""
        block = part[BLOCK].astype(np.int64)
        part = _with_block_covariates(part, block, arm_shares)
        part = _with_independent_units(part, block, clusters, stratified, unstratified_count)
        return _with_strata(part, cells, stratum_cells, is_stratified=stratified[block])

    return rows.map(arrange), Blocking(
        block_count=blocks_in_use,
        cluster_count=0 if clusters is None else len(clusters.keys),
        stratified=stratified,
        strata=_strata_of_cells(units_in_cell, stratum_cells, unstratified_count),
        blocks_are_small=blocks_are_small,
    )


def _some_cluster_spans_arms(tally: pd.DataFrame) -> bool:
    """Say whether some cluster has rows in more than one arm of a block.

    `tally` has a row for each combination of block, arm and cluster that occurs. So two rows with
    the same block and cluster must differ in their arm.
    """
    return bool(tally.duplicated(["block", "cluster"]).any())


def _clusters_within_blocks(
    tally: pd.DataFrame, request: Request, findings: Findings
) -> _ClustersWithinBlocks:
    """Number the pairs of a block and a cluster label, and note if a label is in several blocks.

    `tally` has a row for each pair that occurs. Its "block" and "cluster" are whole-number codes.
    """
    if tally["cluster"].duplicated().any():
        findings.note(
            f"Labels of {request.cluster!r} recur in several blocks, and were taken as different "
            "clusters there."
        )
    label_count = int(tally["cluster"].max()) + 1
    # Each pair of codes is packed into one whole number.
    keys = np.unique(tally["block"] * label_count + tally["cluster"])
    return _ClustersWithinBlocks(label_count=label_count, keys=keys)


def _with_independent_units(
    part: Rows,
    block: Array,
    clusters: _ClustersWithinBlocks | None,
    stratified: Array,
    unstratified_count: int,
) -> Rows:
    """Give each row the number of its independent unit, for the variance.

    A block is stratified if it has enough units to estimate a variance within each arm. Its units
    are the rows or clusters that were randomised. An unstratified block, such as a matched pair, is
    one unit as a whole.

    block (rows,): the number of each row's block.
    clusters: the numbering of the user's clusters, or None if there are no clusters.
    stratified (blocks,): whether each block is stratified.
    unstratified_count: the number of unstratified blocks that have rows in a compared arm.
    """
    unit = part.unit
    if clusters is not None:
        unit = clusters.number_of(block, label=part.unit)
    if unstratified_count > 0:
        # An unstratified block keeps its block number. The other units come after all the blocks.
        block_count = len(stratified)
        unit = np.where(stratified[block], unit + block_count, block)
    has_clusters = clusters is not None or unstratified_count > 0
    return replace(part, unit=unit.astype(part.unit.dtype), clustered=has_clusters)


def _with_block_covariates(part: Rows, block: Array, covariates: dict[str, Array]) -> Rows:
    """Append to the rows some covariates that are constant within each block.

    `block` holds each row's block. `covariates` maps each new name to its value in every block.
    """
    for name, value_by_block in covariates.items():
        inputs = part.learner_inputs().with_last(name, value_by_block[block])
        part = replace(part, x=inputs.x, columns=inputs.columns)
    return part


def _with_strata(
    part: Rows, cells: _BlockCells, stratum_cells: Array, is_stratified: Array
) -> Rows:
    """Give each row the number of its stratum for the variance, if there are any strata.

    `stratum_cells` lists, in order, the numbers of the cells (arms of blocks) that are strata.
    `is_stratified` marks the rows that lie in those cells. All other rows share one last stratum.
    """
    if not len(stratum_cells):
        return part
    cell_stratum = np.searchsorted(stratum_cells, cells.of(part))
    stratum = np.where(is_stratified, cell_stratum, len(stratum_cells))
    return part.with_values({STRATUM: stratum.astype(np.int32)})


def _tally_cells(rows: Parts[Rows], cells: _BlockCells, clustered: bool) -> pd.DataFrame:
    """Count the rows for each combination of a block, an arm and a cluster.

    The result has the columns "cell" (a code for the combination of block and arm), "cluster",
    "count" and "block". The cluster is 0 throughout if there are no clusters.
    """

    def tally_partition(part: Rows) -> pd.Series:
        cluster = part.unit if clustered else np.zeros_like(part.unit)
        return pd.DataFrame({"cell": cells.of(part), "cluster": cluster}).value_counts()

    tallies = pd.concat(rows.map(tally_partition).gather())
    tally = tallies.groupby(["cell", "cluster"]).sum().reset_index()
    return tally.assign(
        block=tally["cell"] // cells.per_block, cluster=tally["cluster"].astype(np.int64)
    )


def _require_blocks_in_clusters(tally: pd.DataFrame, request: Request) -> None:
    """Raise an error unless each block lies within one cluster.

    In a trial with blocks, the clusters are normally assumed to have been randomised whole. This is
    called when the data contradict that, because a cluster has rows in several arms of a block. The
    only other design allowed has clusters made of whole blocks, such as schools that each hold
    several pairs.

    `tally` has a row for each combination of block, arm and cluster.
    """
    clusters_in_block = tally.groupby("block")["cluster"].nunique()
    if clusters_in_block.max() > 1:
        raise DataError(
            f"With blocks, whole clusters were randomised, but some clusters of "
            f"{request.cluster!r} have rows in more than one arm of a block. If rows were "
            "randomised, leave `cluster` out, or give blocks that each lie within one cluster."
        )


def _stratified_blocks(
    units_in_cell: Array, blocks_in_use: int, request: Request
) -> tuple[Array, int]:
    """Decide for each block whether the variance can be estimated within each of its arms.

    Return a mask of the blocks where it can, which are called stratified, and the number of
    unstratified blocks. An unstratified block counts as a single independent unit.

    units_in_cell (blocks, arms + 1): the number of randomised rows or clusters in each arm of each
        block. The control arm is first. The last column is for the arms that are not compared.
    blocks_in_use: the number of blocks that have rows. To limit the cost, no block is stratified if
        this exceeds `TUNING.max_stratified_blocks`.
    """
    assert request.propensity is not None
    _, propensity = request.propensity
    units_in_arm = units_in_cell[:, :-1]
    # A variance needs two units in an arm. If the user gave no propensity, an empty arm is
    # acceptable too, because the block is then left out of that arm's comparison.
    arm_is_acceptable = units_in_arm > 1
    if not propensity.is_stated:
        arm_is_acceptable |= units_in_arm == 0
    has_controls = units_in_arm[:, 0] > 0
    is_affordable = blocks_in_use <= TUNING.max_stratified_blocks
    stratified = arm_is_acceptable.all(axis=1) & has_controls & is_affordable
    unstratified_count = int(np.count_nonzero(units_in_arm.any(axis=1) & ~stratified))
    if not stratified.any() and unstratified_count < 2:
        unit_noun = "row" if request.cluster is None else "cluster"
        raise DataError(
            f"{request.blocks!r} has one block, with a single {unit_noun} in an arm, so no "
            "variance can be estimated."
        )
    return stratified, unstratified_count


def _strata_of_cells(
    units_in_cell: Array, stratum_cells: Array, unstratified_count: int
) -> Strata | None:
    """Build the strata for the variance: one for each cell that `stratum_cells` lists.

    A cell is one arm of one block. The result holds each stratum's count of units and its block. It
    is None if no cell is a stratum.

    units_in_cell (blocks, cells per block): the count of units in every cell.
    stratum_cells: the cells that are strata, as indices into the flattened `units_in_cell`.
    unstratified_count: the number of blocks that each count as a single unit, such as pairs. These
        blocks together make one last stratum, whose block is recorded as -1.
    """
    if not len(stratum_cells):
        return None
    sizes = units_in_cell.ravel()[stratum_cells]
    blocks = stratum_cells // units_in_cell.shape[1]
    if unstratified_count:
        sizes = np.append(sizes, unstratified_count)
        blocks = np.append(blocks, -1)
    return Strata(units=sizes, blocks=blocks)


def _varying_arm_shares(
    tally: pd.DataFrame, cells: _BlockCells, request: Request
) -> dict[str, Array]:
    """Return each block's share of rows in an arm, for the arms whose share differs by block.

    Blocks with different probabilities of treatment confound a model that ignores the blocks. To
    prevent that, the shares are added as covariates. The result maps each new covariate's name to
    its value in every block. The control arm is omitted as redundant. The arms that are not
    compared count together as one more arm.

    `tally` is a table whose "count" column counts the data's rows by "cell" and by cluster.
    """
    # This has a row for each block and a column for each arm, with the control arm first.
    rows_in_cell = cells.totals(tally["cell"], tally["count"])
    rows_in_block = rows_in_cell.sum(axis=1, keepdims=True)
    shares = rows_in_cell[:, 1:] / np.maximum(rows_in_block, 1)
    in_use = rows_in_cell.any(axis=1)
    varying = np.flatnonzero(np.ptp(shares[in_use], axis=0))
    return {f"{request.blocks}: share {arm + 1}": shares[:, arm] for arm in varying}


def with_block_chances(
    name: str, propensity: Propensity, rows: Parts[Rows], blocking: Blocking
) -> Propensity:
    """Rescale the propensity in each block to match the share that each arm really has there.

    After rescaling, the inverse-probability weights of each arm add up to the total weight of the
    block. A shift in the outcome that is common to the block therefore cancels exactly when the
    arms are compared.

    There is one exception, when the user gave the probabilities and some block has an empty arm.
    Then only the blocks with at least two units in each arm (`blocking.stratified`) are rescaled.
    A smaller block could have lacked an arm by chance, and no rescaling can fill an empty arm. So
    the smaller blocks keep the user's probabilities, whose weights are right on average.

    `name` is the propensity's name among the nuisances.
    """
    block_count = len(blocking.stratified)

    def sum_weights(part: Rows) -> Array:
        """Sum the sampling weights, and each arm's inverse-probability weights, by block."""
        # These are the user's probabilities of control and of treatment. If the user gave none,
        # both are 1, and the rescaling turns them into the arms' shares of the block.
        starting_chances = propensity.stated_chances(name, part)
        multipliers: list[Array | int] = [1]
        for arm, chance in enumerate(starting_chances):
            multipliers.append((part[propensity.arm] == arm) / chance)
        sums = [
            np.bincount(part[BLOCK], part.weight * multiplier, block_count)
            for multiplier in multipliers
        ]
        return np.transpose(sums)

    totals = rows.total(sum_weights)
    block_weight = totals[:, 0]
    arm_weights = totals[:, 1:]
    # Multiplying an arm's propensity by its factor makes its weights add up to the block's.
    factors = arm_weights / np.maximum(block_weight[:, None], LEAST_BLOCK_WEIGHT)
    # The floor prevents 0 / 0 later, in a block that lacks an arm. Its size does not matter.
    factors = np.maximum(factors, LEAST_BLOCK_FACTOR)
    factors[block_weight == 0] = 1
    some_lack_an_arm = not arm_weights[block_weight > 0].all()
    if propensity.is_stated and some_lack_an_arm:
        factors[~blocking.stratified] = 1
    return replace(propensity, block_factors=factors)
