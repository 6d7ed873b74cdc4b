"""Find the best linear approximation of the curve, in the `by` columns or in other covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fwlearn.core.arrays import Array, complete_rows
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.influence import EstimatedTerm
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BY, Rows
from fwlearn.core.scored_chunk import ScoredPiece
from fwlearn.core.threads import single_threaded
from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.probes import ShapeTestRows
from fwlearn.questions.curve.points import with_numbers_restored
from fwlearn.series.features import Linear
from fwlearn.series.influence import influence_of
from fwlearn.series.regions import Region, first_region_containing
from fwlearn.series.solve import Solved, solve
from fwlearn.series.tuning import TUNING as SERIES_TUNING
from fwlearn.store.records import Result
from fwlearn.tables.axis import Axis

# A coefficient is aliased with others if more than this share of it lies in the design's null
# space.
ALIASING_TOLERANCE = 1e-6


def projection_of(
    result: Result, scored: Scored, columns: tuple[str, ...] | None
) -> dict[str, Scalar]:
    """Regress the pseudo-outcome on these columns, and return the coefficients by name.

    If `columns` is None, the `by` columns are used. In that case a regression with too many terms
    gives an empty result, and not an error.
    """
    by = tuple(axis.name for axis in result.axes)
    names = by if columns is None else columns
    _check_columns(names, by, scored)
    regressors = _ProjectedColumns(names, by, scored.table.sample.columns)
    description = regressors.description()

    # These are the rows where the data support the curve, or None if there are too few. They hold
    # only the `by` columns, so they cannot serve a projection on other covariates.
    supported_rows = scored.test_rows
    uses_supported_rows = supported_rows is not None and set(names) <= set(by)
    # A sample of the rows sets how the regressors are coded and standardised.
    sample = scored.table.sample
    if uses_supported_rows:
        sample = sample.take(complete_rows(sample[BY]))  # Supported rows lack no `by` value.
    encoder = NumericEncoding.of(regressors.values(sample), description)
    if len(encoder.outputs) > SERIES_TUNING.max_functions:
        if columns is None:
            return {}
        raise DataError(
            f"The projection has more than {SERIES_TUNING.max_functions:,} terms. Name fewer."
        )

    if uses_supported_rows:
        assert supported_rows is not None
        positions = [by.index(name) for name in names]
        parts = _rows_for_projection_on_by(supported_rows, result.axes, positions, encoder)
    else:
        parts = _rows_for_projection_on_covariates(result, scored, regressors, encoder)
    # Part of every score may itself be an estimate, whose error adds to the coefficients' error.
    # That part is stored with `supported_rows`, so without them its error is not counted.
    estimated_term = None if supported_rows is None else supported_rows.estimated_term
    with single_threaded():
        coefficients = _linear_terms(
            result.average, estimated_term, parts, encoder, scored.weighted_scores.design
        )
    # A column may itself be called "intercept".
    labels = [f"{name}_" if name == "intercept" else name for name in encoder.names(description)]
    return dict(zip(["intercept", *labels], coefficients, strict=True))


def _check_columns(names: Sequence[str], by: Sequence[str], scored: Scored) -> None:
    """Refuse to project on a column for which the regression would not describe the estimand.

    The pseudo-outcome's conditional mean, given the column, must equal the estimand there. That
    always holds for the `by` columns, but holds for other covariates only with some estimands.
    """
    allowed = list(by)
    # Two kinds of score rule out other covariates. One averages predictions over all the rows, as
    # for a dose-response curve. The other is for a ratio of means, as for an effect on the treated.
    averages_over_rows = bool(scored.score.standardisation)
    is_ratio = bool(scored.score.quotient)
    if not averages_over_rows and not is_ratio:
        allowed = list(dict.fromkeys([*by, *scored.table.sample.columns.names]))
    for name in names:
        if name not in allowed:
            raise DataError(
                f"The pseudo-outcome's mean given {name!r} is not the effect there, so there "
                f"is no projection on it. Choose from: {', '.join(allowed) or 'none'}."
            )


@dataclass(frozen=True)
class _ProjectedColumns:
    """This looks up the regressors of a linear projection, among the covariates or else in `by`.

    names: the columns to project on.
    by: the names of the `by` columns.
    covariates: the names and the levels of the covariates.
    """

    names: tuple[str, ...]
    by: tuple[str, ...]
    covariates: Columns

    def description(self) -> Columns:
        """Return the regressors' names and levels.

        A `by` column that is not also a covariate is given no levels, so it is treated as numeric.
        """
        known = self.covariates
        levels_by_column = tuple(
            known.labels[known.names.index(name)] if name in known.names else ()
            for name in self.names
        )
        return Columns(levels_by_column, self.names)

    def values(self, rows: Rows) -> Array:
        """Return the regressors' values in these rows, as a matrix."""
        matrix = np.empty((len(rows), len(self.names)))
        for k, name in enumerate(self.names):
            if name in self.covariates.names:
                matrix[:, k] = rows.x[:, self.covariates.names.index(name)]
            else:
                matrix[:, k] = rows[BY][:, self.by.index(name)]
        return matrix


def _rows_for_projection_on_by(
    supported_rows: ShapeTestRows,
    axes: tuple[Axis, ...],
    positions: list[int],
    encoder: NumericEncoding,
) -> Parts[Chunk]:
    """Prepare the rows for a linear regression of the pseudo-outcome on some `by` columns.

    In the returned rows, `x` holds the regressors.

    supported_rows: the rows where the data support the curve. They omit any row that lacks a `by`
        value, or that lies where the curve cannot be estimated.
    axes: how each `by` column is coded.
    positions: which of the `by` columns are the regressors.
    encoder: a function that turns those columns into standardised numeric columns.
    """

    def with_regressors(chunk: Chunk) -> Chunk:
        # A numeric column with few values may be held as group codes. This undoes that coding.
        values = with_numbers_restored(chunk.x, axes)[:, positions]
        return replace(chunk, x=encoder(values))

    return supported_rows.parts.map(with_regressors)


def _rows_for_projection_on_covariates(
    result: Result, scored: Scored, regressors: _ProjectedColumns, encoder: NumericEncoding
) -> Parts[Chunk]:
    """Prepare the rows for a projection on covariates, weighted to the estimand's population.

    In the returned rows, `x` holds the regressors, as the `encoder` standardises them.

    Rows are dropped from some regions of `by` that lack data, such as the group "sex = f" if no
    woman was treated. `_regions_to_drop` lists those regions.
    """
    dropped_regions = _regions_to_drop(result)

    def with_regressors(piece: ScoredPiece) -> Chunk:
        chunk = piece.chunk.as_basic_chunk()
        quotient = piece.chunk.score.quotient
        population_share: Array | float = 1.0
        if quotient is not None:
            # The estimand is a quotient of two means, and a row counts by the size of its expected
            # denominator. For an effect on the treated, that is the row's chance of being treated.
            population_share = np.abs(quotient.expected_denominator)
        x = encoder(regressors.values(piece.rows))
        chunk = replace(chunk, x=x, weight=chunk.weight * population_share)
        # The search gives -1 for a row that is in none of the regions.
        is_kept = first_region_containing(dropped_regions, piece.rows[BY]) < 0
        return chunk.take(is_kept)

    parts = scored.pieces.map(with_regressors)
    if scored.table.sample.clustered:
        parts = parts.regrouped_by_cluster()
    return parts.cached()


def _regions_to_drop(result: Result) -> list[Region]:
    """List the regions of `by` whose rows are dropped from a projection on covariates.

    `result.unsupported` lists the regions that lack data. Such a region is dropped if it is a whole
    group, such as "sex = f" when no woman was treated. A range, such as "age above 80", is dropped
    only if its rows were also left out when the curve was fitted.

    With a learned basis, every region that lacks data is dropped.
    """
    if not np.isfinite(result.average.std_error):
        # Every coefficient will get an unbounded interval, so dropping rows would gain nothing.
        return []
    if result.learned_basis:
        return list(result.unsupported)
    return [region for region in result.unsupported if region.was_left_out or region.is_whole_group]


def _linear_terms(
    average: Scalar,
    estimated_term: EstimatedTerm | None,
    parts: Parts[Chunk],
    encoder: NumericEncoding,
    design: Design,
) -> list[Scalar]:
    """Fit least squares, and return the intercept and the slopes in the columns' original units.

    A coefficient that is not identified, because of collinearity, is NaN.

    average: the overall estimate, such as the average treatment effect.
    estimated_term: any part of the pseudo-outcome that was estimated from all the rows. Its error
        is added to the coefficients' variance.
    parts: the rows, with the pseudo-outcome in `y` and the standardised regressors in `x`.
    encoder: the centres and scales by which the regressors were standardised.
    design: the sampling design, for the standard errors.
    """
    # The average is subtracted from y here, and added back to the intercept below.
    (fit,) = solve(parts, [Linear()], center=average.estimate)
    # This matrix turns coefficients of the standardised columns into the original units.
    unstandardise = np.diag(np.r_[1, 1 / encoder.scale])
    unstandardise[0, 1:] = -encoder.center / encoder.scale
    # The fit's coefficients are for orthonormal columns. `inverse_gram_root` turns them into
    # coefficients for the standardised columns.
    jacobian = unstandardise @ fit.inverse_gram_root
    is_intercept = np.eye(fit.size)[0]
    estimates = jacobian @ fit.coef + is_intercept * average.estimate

    influence = influence_of(parts, [fit]).with_error_of_estimated_terms(estimated_term)
    coefficients = Linearised.of(fit.coef, influence).transformed(estimates, jacobian)
    terms = coefficients.scalars(design)
    if np.isinf(average.std_error):
        terms = [term.unbounded() for term in terms]

    aliased = _is_aliased(fit, unstandardise)
    return [
        Scalar(np.nan, np.nan, term.df) if is_aliased else term
        for term, is_aliased in zip(terms, aliased, strict=True)
    ]


def _is_aliased(fit: Solved, combinations: Array) -> Array:
    """Mark the linear combinations of a fit's coefficients that collinearity leaves unidentified.

    Each row of `combinations` has a multiplier for each column of the fit's design matrix. A
    combination is identified only if it is orthogonal to that matrix's null space.
    """
    # `fit.null_space` is for columns that were divided by their norms, `fit.scale`.
    rescaled = combinations / fit.scale
    in_null_space = np.linalg.norm(rescaled @ fit.null_space, axis=1)
    return in_null_space > ALIASING_TOLERANCE * np.linalg.norm(rescaled, axis=1)
