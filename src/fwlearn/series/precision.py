"""Estimate the precision 1 / Var(y | x), so that noisy rows can be given less weight.

There are two steps. First, y is regressed on x with flexible splines. This is called the pilot fit,
and the absolute values or the squares of its residuals are called magnitudes. Second, a gamma
regression of the magnitudes on x shows how the variance changes with x.

The log precision is a sum of one piecewise linear term for each column of x. A term is stored as
its knots and its values there. The precision is clipped to WEIGHT_BOUNDS,
so that no row gets an extreme weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts
from fwlearn.series.bases import NaturalSpline
from fwlearn.series.features import Constant, Features
from fwlearn.series.ladder import BasisBuilder
from fwlearn.series.overview import Margin, Overview
from fwlearn.series.solve import solve
from fwlearn.series.tuning import TUNING

# A row's weight lies between these multiples of the typical one. Too little weight costs a few
# rows; too much lets a few rows rule, so the bounds are not symmetric. They are part of the saved
# format, since a loaded fit's predictions depend on them.
WEIGHT_BOUNDS = (1e-3, 30.0)


@dataclass(frozen=True)
class Precision:
    """This function of x, proportional to 1 / Var(y | x), multiplies each row's weight.

    Noisy rows then count less in the fit. The precision's logarithm is a sum of one piecewise
    linear term for each column of x. With no terms, the precision is 1 everywhere.

    knots: for each column, the points at which its term changes slope.
    log_precisions: for each column, its term's values at those points, on the scale of the log
        precision.
    intercept: the intercept of the log precision, chosen so that the precision averages 1 over the
        rows. It is added after the sum of the terms is clipped to the logarithms of WEIGHT_BOUNDS.
    """

    knots: tuple[Array, ...] = ()
    log_precisions: tuple[Array, ...] = ()
    intercept: float = 0.0

    def unbounded_log(self, x: Array) -> Array:
        """Compute the log precision at x, before it is clipped to its bounds and normalised."""
        total = np.zeros(len(x))
        for column, (knots, term_at_knots) in enumerate(
            zip(self.knots, self.log_precisions, strict=True)
        ):
            total += np.interp(x[:, column], knots, term_at_knots)
        return total

    def from_log(self, unbounded_log: Array) -> Array:
        """Turn each row's unclipped log precision into the factor on that row's weight.

        `unbounded_log` is the sum of the columns' terms. The sum is clipped, the intercept is
        added, and the result is exponentiated.
        """
        return np.exp(np.clip(unbounded_log, *np.log(WEIGHT_BOUNDS)) + self.intercept)

    def __call__(self, x: Array) -> Array:
        """Return the precision at each row of x, which is the factor on that row's weight."""
        return self.from_log(self.unbounded_log(x))


def fit_precision(columns: Columns, overview: Overview) -> Precision:
    """Estimate the precision of y from the residuals of a flexible spline fit to sampled rows.

    The precision is 1 everywhere if the rows are too few, if no column is numeric, or if y has no
    noise.
    """
    sample = overview.sample
    if sample.rows_represented.sum() < TUNING.variance_fewest_rows or not columns.numeric:
        return Precision()
    residual = pilot_residuals(columns, overview, sample.y)
    has_noise = np.abs(residual).mean() > 1e-9 * np.std(sample.y)
    if not has_noise:
        return Precision()
    # y is sparse if many rows share its least or greatest value, as with a rare event. Its squared
    # residuals are then modelled, in place of the absolute residuals.
    sparse = is_sparse(sample.y, sample.rows_represented)
    return precision_of(columns, overview, sample, residual, sparse)


def is_sparse(y: Array, counts: Array) -> bool:
    """Say whether many rows share y's least or greatest value, as with events or spending.

    `counts` says how many identical rows each entry of `y` stands for.
    """
    rows_at_one_end = max(counts @ (y == y.min()), counts @ (y == y.max()))
    return bool(rows_at_one_end >= TUNING.sparse_share * counts.sum())


def precision_of(
    columns: Columns, overview: Overview, rows: Chunk, residual: Array, sparse: bool
) -> Precision:
    """Estimate the precision 1 / E[residual^2 | x] from residuals, up to a constant factor.

    Usually the mean absolute residual is modelled and then squared, because that resists outliers.
    It is valid only if the noise has the same shape at every x, and a `sparse` outcome's does not.
    For example, a rare event of probability p has a mean absolute residual of about 2p, and a
    variance of about p. Rows would get the weight 1 / p^2 in place of 1 / p. So for a sparse
    outcome the squared residuals are modelled.
    """
    if not sparse:
        return inverse_mean_weights(columns, overview, rows, np.abs(residual), power=2)
    squares = residual**2
    # Where all the residuals are near zero, the fitted log variance would fall without limit. So a
    # constant, the cushion, is added to the squares for the fit, and taken out afterwards. Taking
    # it out is approximate: each column's term is corrected as if it were the whole model.
    cushion = TUNING.sparse_cushion * np.average(squares, weights=rows.weight)
    cushioned = inverse_mean_weights(columns, overview, rows, squares + cushion, power=1)
    # The zip is not strict, because a constant precision has no terms for any column.
    log_precisions = [
        _without_cushion(column_log_precisions, knots, x, rows.weight)
        for column_log_precisions, knots, x in zip(
            cushioned.log_precisions, cushioned.knots, rows.x.T, strict=False
        )
    ]
    return _normalised(cushioned.knots, log_precisions, rows)


def _without_cushion(log_precisions: Array, knots: Array, x: Array, weight: Array) -> Array:
    """Correct one column's log precisions for the constant added to the squared residuals.

    That constant, the cushion, inflated every fitted variance. The result is the log precisions
    without the cushion, for variances that are scaled to average 1 and kept above a small floor.

    log_precisions (knots,): the column's fitted log precision at each of the `knots`.
    x, weight (n,): the rows' values in this column, and the rows' weights.
    """
    mean_variance = np.average(np.exp(-np.interp(x, knots, log_precisions)), weights=weight)
    cushioned_variance = np.exp(-log_precisions) / mean_variance
    cushion = TUNING.sparse_cushion  # This is in units of the mean variance.
    # Both variances average 1, so cushioned_variance = (variance + cushion) / (1 + cushion).
    variance = (1 + cushion) * cushioned_variance - cushion
    least_variance = TUNING.sparse_least_variance
    return -np.log(np.maximum(variance, least_variance))


def inverse_mean_weights(
    columns: Columns, overview: Overview, sample: Chunk, magnitude: Array, power: float
) -> Precision:
    """Estimate weights that are proportional to 1 / E[magnitude | x]^power.

    `magnitude` has a non-negative number for each row of `sample`. For example, absolute residuals
    with a power of 2 give inverse-variance weights.

    Several gamma regressions of the magnitude on x are fitted, from a constant to a flexible one.
    Their log means are averaged, with more weight on the models of lower penalised deviance.

    The weights are all 1, which is `Precision()`, if the rows are too few, if x has no columns or
    if every magnitude is 0.
    """
    row_count = sample.rows_represented.sum()  # This allows for frequency weights.
    column_count = len(columns.labels)
    weight = sample.weight / sample.weight.sum()
    if row_count < TUNING.variance_fewest_rows or column_count == 0:
        return Precision()
    mean_magnitude = weight @ magnitude
    if not mean_magnitude > 0:
        return Precision()
    magnitude = magnitude / mean_magnitude
    # Each column's term is tabulated at some knots: every level's code in a categorical column, and
    # quantiles in a numeric one, which has no level names.
    knots = [
        np.arange(len(level_names), dtype=float)
        if level_names
        else _quantile_knots(overview.margin(column))
        for column, level_names in enumerate(columns.labels)
    ]
    models = _fit_magnitude_models(columns, knots, magnitude, sample)
    model_weights = _weights_by_deviance(models)
    log_precisions = [
        -power
        * np.average([model.log_means[column] for model in models], axis=0, weights=model_weights)
        for column in range(len(knots))
    ]
    return _normalised(knots, log_precisions, sample)


class _MagnitudeModel(NamedTuple):
    """This is one gamma regression of the absolute or squared residuals on the columns of x.

    log_means: for each column, its term in the log mean at the column's knots.
    deviance: the model's deviance, up to a constant that all models share.
    dispersion: the expected fall in deviance from adding one regressor that has no true effect. It
        is the scale on which differences in deviance are judged.
    width: the number of coefficients.
    """

    log_means: list[Array]
    deviance: float
    dispersion: float
    width: int


def _fit_magnitude_models(
    columns: Columns, knots: Sequence[Array], magnitude: Array, sample: Chunk
) -> list[_MagnitudeModel]:
    """Fit ever more flexible gamma regressions of `magnitude` on x, while there are enough rows.

    The first model is a constant. Each later model has an indicator for each level of a categorical
    column, and a growing number of hat functions (linear B-splines) for each numeric column.

    knots: for each column of x, the grid on which its regressors are evaluated. The grid is the
        level codes, or many quantiles of a numeric column. All the models use this one grid.
    magnitude (n,): each sampled row's absolute or squared residual.
    """
    row_count = sample.rows_represented.sum()
    # The first hat count is 1, which gives the constant model. The later models differ only in the
    # numeric columns, so with no numeric column the first two models are enough.
    hat_counts = TUNING.variance_hats if columns.numeric else TUNING.variance_hats[:2]
    models = []
    for hat_count in hat_counts:
        regressor_tables = [
            _functions_at_knots(column_knots, hat_count, categorical=bool(level_names))
            for column_knots, level_names in zip(knots, columns.labels, strict=True)
        ]
        coefficient_count = 1 + sum(table.shape[1] for table in regressor_tables)
        rows_needed = coefficient_count * TUNING.variance_rows_per_coefficient
        if coefficient_count > 1 and rows_needed > row_count:
            break
        models.append(_fit_magnitude_model(knots, regressor_tables, magnitude, sample))
    return models


def _fit_magnitude_model(
    knots: Sequence[Array], regressor_tables: Sequence[Array], magnitude: Array, sample: Chunk
) -> _MagnitudeModel:
    """Fit one model of the size of the noise: a gamma regression of `magnitude` on functions of x.

    `magnitude` holds each sampled row's absolute or squared residual. `regressor_tables` has a
    table for each column of x, which gives the values of that column's regressors at its `knots`,
    with the shape (knots, regressors). Between the knots, they are interpolated linearly.
    """
    regressors = [
        np.interp(sample.x[:, column], knots[column], values_at_knots)
        for column, table in enumerate(regressor_tables)
        for values_at_knots in table.T
    ]
    design = np.column_stack([np.ones(len(sample)), *regressors])
    coef, inverse_gram = log_linear(design, magnitude, sample.weight)

    log_mean = _bounded(design @ coef)
    observed_over_fitted = magnitude * np.exp(-log_mean)
    # This is the gamma deviance, without the terms that are the same in every model.
    deviance = 2 * float(sample.weight @ (observed_over_fitted + log_mean))
    # Divide the coefficients, apart from the intercept, among the columns of x.
    column_ends = np.cumsum([table.shape[1] for table in regressor_tables])
    coef_by_column = np.split(coef[1:], column_ends[:-1])
    return _MagnitudeModel(
        log_means=[
            table @ column_coef
            for table, column_coef in zip(regressor_tables, coef_by_column, strict=True)
        ],
        deviance=deviance,
        dispersion=_dispersion(sample, design, observed_over_fitted, inverse_gram),
        width=design.shape[1],
    )


def _dispersion(
    sample: Chunk, design: Array, observed_over_fitted: Array, inverse_gram: Array
) -> float:
    """Estimate a gamma regression's dispersion, by a sandwich formula that allows for clusters.

    The dispersion is the scale of the deviance. When a regressor with no true effect is added, the
    deviance is expected to fall by this much.

    The estimate is trace(G^-1 S'S) divided by the number of coefficients. G is the weighted Gram
    matrix of `design`. S has a row for each unit, which is the unit's log-likelihood gradient.

    observed_over_fitted (n,): each row's outcome in this regression, divided by its fitted mean.
    inverse_gram: G^-1.
    """
    # With frequency weights, a row stands for c independent copies, each with 1 / c of its gradient
    # g. Their squares add up to g^2 / c, so g is divided by sqrt(c).
    copies = sample.rows_represented
    weighted_residual = sample.weight * (observed_over_fitted - 1) / np.sqrt(copies)
    gradients = sample.summed_by_unit(design * weighted_residual[:, None])
    # For symmetric matrices A and B, the trace of A @ B is the sum of A * B.
    trace = np.sum(inverse_gram * (gradients.T @ gradients))
    return float(trace / design.shape[1])


def _weights_by_deviance(models: Sequence[_MagnitudeModel]) -> Array:
    """Compute weights for averaging the variance models, from their penalised deviances.

    As with Akaike weights, a model's weight is proportional to exp(-criterion / 2). The criterion
    is deviance / dispersion, plus a penalty for each coefficient. All models use the dispersion of
    the last one, which is the most flexible. The weights do not sum to 1: the best model's is 1.
    """
    deviances = np.array([model.deviance for model in models])
    coefficient_counts = np.array([model.width for model in models])
    dispersion = max(models[-1].dispersion, 1e-12)
    log_weights = (
        -(deviances / dispersion + TUNING.variance_coefficient_penalty * coefficient_counts) / 2
    )
    return np.exp(log_weights - log_weights.max())


def _normalised(
    knots: Sequence[Array], log_precisions: Sequence[Array], sample: Chunk
) -> Precision:
    """Build a `Precision` from each column's log precisions at its knots, and normalise it.

    Each column's term is centred to average 0 over the sample. An intercept is then chosen so that
    the precision averages 1, and so leaves the total of the rows' weights as it was.
    """
    weight = sample.weight / sample.weight.sum()
    # The zip is not strict, because a constant precision has no terms for any column.
    centered = tuple(
        term_at_knots - weight @ np.interp(x, column_knots, term_at_knots)
        for term_at_knots, column_knots, x in zip(log_precisions, knots, sample.x.T, strict=False)
    )
    without_intercept = Precision(tuple(knots), centered)
    mean_precision = weight @ without_intercept(sample.x)
    return replace(without_intercept, intercept=-float(np.log(mean_precision)))


def _pilot_basis(builder: BasisBuilder, row_count: float) -> Features:
    """Choose the basis of the pilot fit, the preliminary regression that supplies residuals.

    The variance of y is modelled from those residuals, so this is the largest spline basis that the
    number of rows allows. With very few rows it has only a mean for each group, or one in all.
    """
    is_additive = len(builder.columns.numeric) > TUNING.pilot_max_tensor_columns
    for size in TUNING.pilot_sizes:  # The largest size comes first.
        interaction_size = 1 if is_additive else min(size, TUNING.pilot_tensor_size)
        if builder.width(size, interaction_size) * TUNING.pilot_rows_per_function <= row_count:
            return builder.surface(size, interaction_size)
    # A basis of size 1 has only a mean for each group.
    if builder.width(size=1) * TUNING.pilot_rows_per_group <= row_count:
        return builder.surface(size=1)
    return Constant()


def pilot_residuals(columns: Columns, overview: Overview, y: Array) -> Array:
    """Regress y on x with flexible splines, to get residuals from which to model the variance.

    `overview` summarises the table, and holds a sample of its rows. `y` has a value for each
    sampled row. A residual is divided by sqrt(1 - leverage), since fitting makes it smaller than
    the row's true error.
    """
    # A basic chunk has only the fields that a regression reads.
    sample = replace(overview.sample.as_basic_chunk(), y=y)
    builder = BasisBuilder(NaturalSpline(), columns, overview)
    # With frequency weights, a sampled row stands for several identical copies.
    copies = sample.rows_represented
    # `overview.rows` counts the rows that the curve is about, which may be only the treated, say.
    # The basis must be small enough for those rows, as well as for the sample.
    basis = _pilot_basis(builder, row_count=min(copies.sum(), overview.rows))
    center = float(np.average(y, weights=sample.weight))
    (fit,) = solve(Parts([sample]), [basis], center)
    # In these coordinates the Gram matrix is the identity, so leverage is a weighted squared norm.
    whitened_design = fit.orthonormal_design(sample.x)
    residual = y - center - whitened_design @ fit.coef
    weight_per_copy = sample.weight / copies
    leverage = weight_per_copy * np.einsum("ij,ij->i", whitened_design, whitened_design)
    return residual / np.sqrt(np.maximum(1 - leverage, TUNING.pilot_least_residual_share))


def _quantile_knots(margin: Margin) -> Array:
    """Choose the knots for one numeric column in the model of the variance, at its quantiles.

    `margin` describes the distribution of that column.
    """
    return margin.knots(min(TUNING.variance_knots, len(margin.values)))


def _functions_at_knots(knots: Array, hat_count: int, categorical: bool) -> Array:
    """Tabulate the regressors that one column of x contributes to a model of the variance.

    The result holds each regressor's value at each knot, in the shape (knots, regressors). The
    `knots` are quantiles of a numeric column, or the level codes of a categorical column.

    A `hat_count` of 1 asks for a constant variance, so neither kind of column gets any regressors.

    Otherwise a categorical column gets an indicator for each level. A numeric column gets
    `hat_count` hat functions (linear B-splines) of its rank. The first indicator or hat is left
    out, since the regression has a constant. A numeric column with a long tail also gets the
    arcsinh of its scaled distance from the median.
    """
    hat_count = min(hat_count, len(knots))
    if hat_count <= 1:
        return np.empty((len(knots), 0))
    if categorical:
        return np.eye(len(knots))[:, 1:]
    # The knots are quantiles, so their ranks are evenly spaced. On this scale, hat k peaks at k.
    rank = np.linspace(0, hat_count - 1, len(knots))
    hats = np.maximum(1 - np.abs(rank[:, None] - np.arange(1, hat_count)), 0)
    # Ranks hide how far out in a long tail a row lies, and the variance often depends on that. So
    # such a column also gets a term that grows like the log of the distance.
    upper_quartile, lower_quartile = np.quantile(knots, [0.75, 0.25])
    scaled_distance = (knots - np.median(knots)) / (upper_quartile - lower_quartile)
    if np.abs(scaled_distance).max() > TUNING.long_tail_spread:
        return np.column_stack([hats, np.arcsinh(scaled_distance)])
    return hats


def log_linear(design: Array, magnitude: Array, weight: Array) -> tuple[Array, Array]:
    """Fit a gamma regression of `magnitude` on `design` with a log link, by Fisher scoring.

    The magnitudes should be scaled to a mean near 1, because the fit starts from coefficients of
    zero and takes a fixed number of steps. Return the coefficients, and the inverse of the weighted
    Gram matrix.
    """
    weighted = design * weight[:, None]
    inverse_gram = np.linalg.pinv(design.T @ weighted, rcond=1e-10, hermitian=True)
    coef = np.zeros(design.shape[1])
    for _ in range(TUNING.gamma_steps):
        relative_residual = magnitude * np.exp(-_bounded(design @ coef)) - 1
        step = inverse_gram @ (weighted.T @ relative_residual)
        # No step may move a row's log mean by more than 1.
        coef += step / max(1, np.abs(design @ step).max())
    return coef, inverse_gram


def _bounded(log_means: Array) -> Array:
    """Clip a gamma regression's log means, so that their exponentials stay within safe limits."""
    return np.clip(log_means, -TUNING.gamma_log_bound, TUNING.gamma_log_bound)
