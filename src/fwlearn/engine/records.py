"""Build the records that a fit keeps of its table and of how it was made."""

from collections.abc import Callable
from math import prod

import numpy as np

from fwlearn.core.arrays import Array, complete_rows
from fwlearn.core.rows import BY, Rows
from fwlearn.engine.curves.candidates import BASIS, FoldCandidates
from fwlearn.engine.scored import InputTable
from fwlearn.engine.scores.counts import count_in_groups
from fwlearn.engine.stages.crossfit import CrossFit
from fwlearn.intake.prepare import Prepared
from fwlearn.store.records import Study


def study_of(prepared: Prepared, call: str, versions: dict[str, str]) -> Study:
    """Record how the fit is made, for its summary and its methods paragraph."""
    request = prepared.request
    table_summary = prepared.table_summary
    blocking = prepared.blocking
    traits = {name: nuisance.traits for name, nuisance in prepared.nuisances.items()}
    models = [model for nuisance_traits in traits.values() for model in nuisance_traits.user_models]
    # Saturated models, which fit a mean to each combination of values, are not cross-fitted.
    has_folds = prepared.schema.needs_folds and not prepared.saturated
    # A trial's blocks are held as strata too, but only a survey's strata are counted as such.
    survey_stratum_count = 0
    if prepared.strata and not blocking:
        units_per_stratum = prepared.strata.units
        survey_stratum_count = len(units_per_stratum)
    # `table_summary.used_count` counts the table's complete rows with a nonzero weight, and
    # `weightless` counts its rows with a weight of 0. `prepared.used_count` counts what is finally
    # analysed: a panel's units, say, or the rows that remain once one-armed sites are left out.
    return Study(
        estimand=type(request.estimand).__name__,
        rows=prepared.used_count - table_summary.target_row_count,
        # These rows were left out because their site or block has only one arm.
        one_armed_row_count=prepared.one_armed_row_count,
        strata=survey_stratum_count,
        blocks=blocking.block_count if blocking else 0,
        dropped=table_summary.rows - table_summary.used_count - table_summary.weightless,
        weightless=table_summary.weightless,
        clusters=blocking.cluster_count if blocking else prepared.folding.clusters,
        folds=prepared.folding.count if has_folds else 0,
        repeats=prepared.folding.repeats,
        splitting=request.splitting,
        train_rows=prepared.train_rows,
        seed=request.seed,
        weighted=request.weights is not None,
        covariates=request.inputs if prepared.nuisances else (),
        learners=tuple(dict.fromkeys(type(model.estimator).__name__ for model in models)),
        # These nuisances were given and not fitted, as a trial's propensity may be.
        known=tuple(name for name, nuisance_traits in traits.items() if nuisance_traits.known),
        size_rule=str(request.settings.size),
        safeguards=bool(request.safeguards),
        call=call,
        versions=versions,
    )


def input_table_of(prepared: Prepared) -> InputTable:
    """Record what later questions, such as subgroups, need to know of the table that was fitted."""
    return InputTable(
        sample=prepared.sample,
        index=prepared.index,
        roles=frozenset(prepared.request.roles),
        arm_key=prepared.request.arm,  # This is the key of the role that gives each row's arm.
        arm_values=prepared.arm_values,  # These map each arm's label to its value in the data.
        # These are the covariates, the modifiers, and any columns listed in the option `describe`.
        covariates={axis.name: axis for axis in prepared.described_axes},
        blocks=prepared.schema.blocks,
        orders=prepared.display_orders,
    )


def group_counts_of(prepared: Prepared, grid: Array) -> Array | None:
    """Count the rows and the events in each arm, for each subgroup that `grid` lists.

    A subgroup is one combination of levels of the `by` columns, and each row of `grid` holds the
    codes of one. The result is (subgroups, arms, 2). It is None unless every `by` column is
    categorical.
    """
    axes = prepared.schema.axes
    if prepared.schema.learns_basis or not axes or not all(axis.levels for axis in axes):
        return None
    arm_key = prepared.request.arm
    level_counts = [len(axis.levels) for axis in axes]

    def group_of(x: Array) -> Array:
        return np.ravel_multi_index(tuple(x.T.astype(int)), level_counts)

    def counts_in(piece: Rows) -> Array:
        rows = piece.take(complete_rows(piece[BY]))
        return count_in_groups(rows, arm_key, group_of(rows[BY]), prod(level_counts))

    counts = prepared.rows.total(counts_in)
    return counts[group_of(grid)]


def fold_models_of(prepared: Prepared, nuisances: CrossFit) -> tuple[Callable[[Array], Array], ...]:
    """Return one function for each fold, which evaluates the effect models trained without it.

    Each function takes the `by` columns of n rows, and returns the predicted effects (n, models).
    Each model's mean prediction is subtracted.

    The folds are those of the first repeat of cross-fitting. The result is empty unless three
    things hold: the curve's basis was learned from models of the effect, there are several folds,
    and no cluster is divided between folds.
    """
    bases_by_fold = [
        models.get(BASIS) for (repeat, _fold), models in nuisances.models.items() if repeat == 0
    ]
    if len(bases_by_fold) < 2 or not prepared.sample.folds_keep_clusters_whole:
        return ()
    # A fold has `FoldCandidates`, its models of the effect, only if the basis was learned.
    return tuple(basis.at for basis in bases_by_fold if isinstance(basis, FoldCandidates))
