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
            # The overview is needed only for its sample. Treat every column as numeric (0 levels),
            # so that the overview does not list the groups, which would be too many.
            no_levels = (0,) * len(modifiers.labels)
            overview = overview_of(on_modifiers, levels=no_levels)
            # The encoding still turns each categorical modifier into indicators.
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
        # A score that is a ratio of two means also stores its numerator, which gets the term too.
        quotient = chunk.score.quotient
        if quotient is not None:
            quotient = replace(quotient, numerator=quotient.numerator + term)
        score = replace(chunk.score, value=chunk.score.value + term, quotient=quotient)
        repeats = tuple(repeat.plus(in_value=term, in_numerator=term) for repeat in chunk.repeats)
        return replace(chunk, y=chunk.y + term, score=score, repeats=repeats)

    def mean_given_modifiers(self, rows: Standardisation, values: Array) -> Array:
        """Estimate the mean of each column of `values`, given each row's modifiers.

        `values` are these rows' regression targets, to which `coef` has already been fitted. They
        are usually the predicted outcomes at each dose, (n, G). The result has the same shape.

        The result is usually the fitted value from `coef`. A regression that is only linear in the
        modifiers (`is_linear`) may miss some curvature, so the result is then doubly robust:

            fitted + w * (values - fitted).

        Here w (n,) is the weight that makes the rows at one dose representative of all rows. It is
        not the sampling weight. Each row uses its one w in every column.
        """
        means = self.features(rows.modifiers) @ self.coef
        if self.is_linear:
            inverse_density_weight = rows.weight[:, None]
            means += inverse_density_weight * (values - means)
        return means

    def _at_dose_received(self, rows: Standardisation) -> Array:
        """Return the standardised mean at each row's modifiers and at the dose it received.

        `rows` holds each row's dose, modifiers and predictions. A dose that lies between the doses
        of the grid gets an interpolated value.
        """
        at_each_dose = self.mean_given_modifiers(rows, rows.values)
        interpolation_weights = rows.grid.weights(rows.dose)  # This is (n, G).
        return np.einsum("ij,ij->i", at_each_dose, interpolation_weights)

    def gradient(self, chunk: Chunk) -> Array:
        """Differentiate each row's score with respect to the regression's coefficients, `coef`.

        This carries the sampling error of `coef` into the standard errors of the curve and the
        average. The result has a row for each row of `chunk`, and a column for each pair of a basis
        function and a dose.
        """
        rows = standardisation_of(chunk)
        # These weights (n, G) interpolate from the grid's doses to the dose that the row received.
        interpolation_weights = rows.grid.weights(rows.dose)
        return row_products(self.features(rows.modifiers), interpolation_weights)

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
        return builder.surface(size=1)  # This basis is just a constant for each group.
    sizes = _possible_sizes(builder, modifiers, overview)
    best = _cross_validated_size(sizes, builder, overview.sample)
    larger = _somewhat_larger(best, sizes)
    # Each modifier gets `main` functions for its main effect, and `tensor` for its interactions.
    return builder.surface(size=larger.main, tensor=larger.tensor)


def _cross_validated_size(sizes: list[RungSize], builder: BasisBuilder, sample: Chunk) -> RungSize:
    """Return the size of spline that has the least generalised cross-validation error.

    The spline is in the modifiers. Its regression targets are the outcome model's predictions for
    the `sample`, at every dose of the grid.
    """
    rows = standardisation_of(sample)
    predictions = rows.values  # This is (n, G).
    root_weight = np.sqrt(sample.weight)[:, None]
    targets = (predictions - predictions.mean(axis=0)) * root_weight

    def cross_validation_error(size: RungSize) -> float:
        design = builder.surface(*size)(rows.modifiers) * root_weight
        coef, *_ = np.linalg.lstsq(design.T @ design, design.T @ targets, rcond=RANK_TOLERANCE)
        function_count = builder.width(*size)
        residual_share = max(1 - function_count / len(targets), LEAST_RESIDUAL_SHARE)
        return np.sum((targets - design @ coef) ** 2) / residual_share**2

    return min(sizes, key=cross_validation_error)


def _somewhat_larger(best: RungSize, sizes: list[RungSize]) -> RungSize:
    """Choose a spline that is somewhat larger than the cross-validated one, to reduce its bias.

    A size has two counts of functions for each modifier: `main` for its main effect, and `tensor`
    for its interactions. Each count has a cap a little above its value in `best`. The result is the
    largest of `sizes` within the two caps.

    best: the size that cross-validation chose.
    sizes: the possible sizes, from smallest to largest.
    """
    extra = TUNING.standardisation_extra_functions
    largest_main = TUNING.standardisation_size_growth * best.main + extra
    largest_tensor = best.tensor + extra
    within_margin = [
        size
        for size in sizes
        if best.main <= size.main <= largest_main and best.tensor <= size.tensor <= largest_tensor
    ]
    return within_margin[-1]


def _possible_sizes(
    builder: BasisBuilder, modifiers: Columns, overview: Overview
) -> list[RungSize]:
    """List the sizes of spline for which there are enough rows, from the fewest functions up.

    A size has two counts of functions for each numeric modifier: `main` for its main effect, and
    `tensor` for its interactions. Each count includes the constant. So a `main` of 2 is a straight
    line, and a `tensor` of 1 means no interactions.
    """
    modifier_count = len(modifiers.labels)
    numeric_count = len(modifiers.numeric)
    has_interactions = modifier_count > 1 and numeric_count <= SERIES_TUNING.max_tensor_columns
    straight_line = 2
    main_counts = [count for count in SERIES_TUNING.curve_sizes if count >= straight_line]
    sizes = set()
    for main in main_counts:
        tensors = (*TUNING.standardisation_tensor_sizes, main) if has_interactions else (1,)
        sizes |= {RungSize(main, min(main, tensor)) for tensor in tensors}

    # The rows limit the total number of functions, and so does the cost.
    limit_from_rows = overview.rows / TUNING.standardisation_rows_per_function
    group_count = len(overview.group_codes)  # Each group's intercept is allowed as an extra.
    limit_from_cost = TUNING.standardisation_max_functions + group_count
    most_functions = min(limit_from_rows, limit_from_cost)
    # A straight line in each modifier is always allowed. `width` counts a spline's functions.
    most_functions = max(most_functions, builder.width(straight_line))
    possible = [size for size in sizes if builder.width(*size) <= most_functions]
    return sorted(possible, key=lambda size: (builder.width(*size), size))


def standardisation_of(chunk: Chunk) -> Standardisation:
    """Return the outcome model's predictions for these rows at every dose of the grid.

    Only the scored rows of a dose-response curve have them, so no others may be passed.
    """
    assert isinstance(chunk, ScoredChunk) and chunk.score.standardisation is not None
    return chunk.score.standardisation
