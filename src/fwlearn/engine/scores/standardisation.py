"""Standardise a dose's outcome model, which is to average its predictions over the rows.

This average is the plug-in term of a dose's score. It depends on all the rows, so it is added after
each row has been scored. In the shapes below, G is the number of doses in the grid, and K is the
number of basis functions of the modifiers.

A *score* is a row's pseudo-outcome, and n counts the rows. The *modifiers* are the `by` columns
other than the dose. The *standardised mean* is the average prediction at a given dose, among the
rows with given modifiers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, row_products
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.score import Standardisation
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.tuning import TUNING
from fwlearn.series.bases import NaturalSpline
from fwlearn.series.features import Features, Linear
from fwlearn.series.ladder import BasisBuilder, RungSize
from fwlearn.series.overview import Overview, overview_of
from fwlearn.series.tuning import TUNING as SERIES_TUNING

RANK_TOLERANCE = 1e-12  # An eigenvalue below this share of the largest counts as zero.
LEAST_RESIDUAL_SHARE = 1e-3  # 1 - functions / rows counts as at least this, so that it can divide.


@dataclass(frozen=True)
class LinearInModifiers:
    """This basis is linear in the modifiers, with an intercept.

    numeric: turns the modifiers into centred and scaled numbers, with indicators for any levels.
    """

    numeric: NumericEncoding

    def __call__(self, x: Array) -> Array:
        return Linear()(self.numeric(x))


@dataclass(frozen=True)
class StandardisedMean:
    """This estimates m(a, v), the mean of the outcome model at dose a among rows with modifiers v.

    It is the plug-in term of a dose-response score. It regresses the rows' predictions at each of G
    doses on K functions of v. Without modifiers that is a plain mean.

    features: the functions of the modifiers.
    coef (K, G): their coefficients at each dose.
    inverse_gram (K, K): the inverse of their Gram matrix.
    is_linear: whether the modifiers are so many that m is only linear in them.
    """

    features: Callable[[Array], Array]
    coef: Array
    inverse_gram: Array
    is_linear: bool

    @classmethod
    def of(cls, parts: Parts[ScoredChunk], modifiers: Columns, many_modifiers: bool) -> Self:
        """Regress the outcome model's predictions at each dose on the modifiers, over all the rows.

        The regression is a spline, or with `many_modifiers` a linear function.
        """
        # The basis is chosen from a copy of the rows whose x holds only the modifiers.
        on_modifiers = parts.map(
            lambda chunk: replace(chunk, x=standardisation_of(chunk).modifiers)
        )
        features: Callable[[Array], Array]
        if many_modifiers:
            # Every column is taken as a number, since there would be too many groups to list.
            overview = overview_of(on_modifiers, (0,) * len(modifiers.labels))
            features = LinearInModifiers(NumericEncoding.of(overview.sample.x, modifiers))
        else:
            overview = overview_of(on_modifiers, modifiers.levels)
            features = _undersmoothed_spline(modifiers, overview)

        def normal_equations(batch: Chunk) -> tuple[Array, Array]:
            rows = standardisation_of(batch)
            design = features(rows.modifiers)
            weighted = design.T * batch.weight
            return weighted @ design, weighted @ rows.values

        gram, cross_products = total_by_batch(parts, normal_equations)
        inverse_gram = np.linalg.pinv(gram, rcond=RANK_TOLERANCE, hermitian=True)
        return cls(
            features=features,
            coef=inverse_gram @ cross_products,
            inverse_gram=inverse_gram,
            is_linear=many_modifiers,
        )

    def added_to(self, chunk: ScoredChunk) -> ScoredChunk:
        """Add to each row's score the standardised mean outcome at its dose and modifiers."""
        term = np.concatenate(
            [self._at_dose_received(standardisation_of(batch)) for batch in chunk.batches()]
        )
        quotient = chunk.score.quotient
        if quotient is not None:
            quotient = replace(quotient, numerator=quotient.numerator + term)
        score = replace(chunk.score, value=chunk.score.value + term, quotient=quotient)
        repeats = tuple(repeat.plus(in_value=term, in_numerator=term) for repeat in chunk.repeats)
        return replace(chunk, y=chunk.y + term, score=score, repeats=repeats)

    def mean_given_modifiers(self, rows: Standardisation, values: Array) -> Array:
        """Estimate the mean of `values` given each row's modifiers, at every dose of the grid.

        `values` (n, G) are what was regressed on the modifiers, such as these rows' predicted
        outcomes at each dose. The result has the same shape.

        With a spline, the result is just the regression's fitted value. A linear regression
        (`is_linear`) may miss some curvature, so the result is then doubly robust:

            fitted + w * (values - fitted).

        Here w is the row's inverse-density weight, which makes the rows at one dose representative
        of all the rows. So the second term averages to whatever the linear fit missed.
        """
        means = self.features(rows.modifiers) @ self.coef
        if self.is_linear:
            inverse_density_weight = rows.weight[:, None]
            means += inverse_density_weight * (values - means)
        return means

    def _at_dose_received(self, rows: Standardisation) -> Array:
        """Return the standardised mean at each row's modifiers and at the dose it received."""
        at_each_dose = self.mean_given_modifiers(rows, rows.values)
        # The grid's weights interpolate between its doses, to give the value at the row's own.
        return np.einsum("ij,ij->i", at_each_dose, rows.grid.weights(rows.dose))

    def gradient(self, chunk: Chunk) -> Array:
        """Differentiate each row's score with respect to the regression's coefficients, `coef`.

        This carries the sampling error of `coef` into the standard errors of the curve and the
        average. The result has a row for each row of `chunk`, and a column for each pair of a basis
        function and a dose.
        """
        rows = standardisation_of(chunk)
        return row_products(self.features(rows.modifiers), rows.grid.weights(rows.dose))

    def influence(self, chunk: Chunk) -> Array:
        """Compute each row's influence value, which is its contribution to the error in `coef`.

        The result has a row for each row of `chunk`, and a column for each coefficient, that is,
        for each pair of a basis function and a dose.
        """
        rows = standardisation_of(chunk)
        design = self.features(rows.modifiers)
        loadings = design @ self.inverse_gram * chunk.weight[:, None]
        residuals = rows.values - design @ self.coef
        return row_products(loadings, residuals)


def _undersmoothed_spline(modifiers: Columns, overview: Overview) -> Features:
    """Build a spline in the modifiers that is larger than generalised cross-validation asks for.

    Any detail that this spline smooths away would be missing from the final curve, and the
    intervals would not show that bias. The extra noise of a larger spline costs little, because the
    scores are smoothed again when the curve is fitted.
    """
    # With `spikes`, a value that many rows share, such as an income of 0, gets an indicator.
    builder = BasisBuilder(NaturalSpline(), modifiers, overview, spikes=True)
    if not modifiers.numeric:
        return builder.surface(size=1)  # This is just a constant for each group.
    # A size counts each modifier's functions in its main effect (`main`) and in the interactions
    # (`tensor`).
    sizes = _possible_sizes(builder, modifiers, overview)
    standardisation = standardisation_of(overview.sample)
    root_weight = np.sqrt(overview.sample.weight)[:, None]
    # These are the outcome model's predictions, centred and weighted, with a column for each dose.
    predictions = (standardisation.values - standardisation.values.mean(axis=0)) * root_weight

    def cross_validation_error(size: RungSize) -> float:
        design = builder.surface(*size)(standardisation.modifiers) * root_weight
        coef = np.linalg.lstsq(design.T @ design, design.T @ predictions, rcond=RANK_TOLERANCE)[0]
        residual_share = max(1 - builder.width(*size) / len(predictions), LEAST_RESIDUAL_SHARE)
        return np.sum((predictions - design @ coef) ** 2) / residual_share**2

    # Find the size that cross-validation prefers, then take the largest within a margin above it.
    best = min(sizes, key=cross_validation_error)
    extra = TUNING.standardisation_extra_functions
    largest_main = TUNING.standardisation_size_growth * best.main + extra
    largest_tensor = best.tensor + extra
    somewhat_larger = [
        size
        for size in sizes
        if best.main <= size.main <= largest_main and best.tensor <= size.tensor <= largest_tensor
    ]
    return builder.surface(*somewhat_larger[-1])


def _possible_sizes(
    builder: BasisBuilder, modifiers: Columns, overview: Overview
) -> list[RungSize]:
    """List the sizes of spline for which there are enough rows, from the fewest functions up.

    A size has two counts of functions for each numeric modifier: `main` for its main effect, and
    `tensor` for its interactions. A `tensor` of 1 means no interactions.
    """
    has_interactions = (
        len(modifiers.numeric) <= SERIES_TUNING.max_tensor_columns and len(modifiers.labels) > 1
    )
    sizes = set()
    for main in SERIES_TUNING.curve_sizes[1:]:
        tensors = (*TUNING.standardisation_tensor_sizes, main) if has_interactions else (1,)
        sizes |= {RungSize(main, min(main, tensor)) for tensor in tensors}

    most_functions = min(
        overview.rows / TUNING.standardisation_rows_per_function,
        TUNING.standardisation_max_functions + len(overview.group_codes),
    )
    # A straight line in each modifier is always allowed.
    most_functions = max(most_functions, builder.width(2))
    possible = [size for size in sizes if builder.width(*size) <= most_functions]
    return sorted(possible, key=lambda size: (builder.width(*size), size))


def standardisation_of(chunk: Chunk) -> Standardisation:
    """Return the outcome model's predictions for these rows at every dose of the grid.

    Only the scored rows of a dose-response curve have them, so no others may be passed.
    """
    assert isinstance(chunk, ScoredChunk) and chunk.score.standardisation is not None
    return chunk.score.standardisation
