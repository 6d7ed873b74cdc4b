"""Estimate the precision 1 / Var(y | x), so that noisy rows can be given less weight.

There are two steps. First, y is regressed on x with flexible splines. This is called the pilot fit,
and the absolute values or the squares of its residuals are called magnitudes. Second, a gamma
regression of the magnitudes on x shows how the variance changes with x.

The log precision is a sum of one piecewise linear term for each column of x. A term is stored as
its knots and its values there, which are called heights. The precision is clipped to WEIGHT_BOUNDS,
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

    Its logarithm is a sum of one piecewise linear term for each column. With no terms it is 1.

    knots: for each column, the points at which its term changes slope.
    heights: for each column, its term's values at those points.
    level: a constant that scales the precision to average 1 over the rows. The sum of the terms is
        first clipped to the logarithms of WEIGHT_BOUNDS, and then this is added.
    """

    knots: tuple[Array, ...] = ()
    heights: tuple[Array, ...] = ()
    level: float = 0.0

    def unbounded_log(self, x: Array) -> Array:
        """Compute the log precision at x, before it is clipped to its bounds and normalised."""
        total = np.zeros(len(x))
        for column, (knots, heights) in enumerate(zip(self.knots, self.heights, strict=True)):
            total += np.interp(x[:, column], knots, heights)
        return total

    def from_log(self, unbounded_log: Array) -> Array:
        """Turn raw log precisions into factors on the rows' weights, clipped and normalised."""
        return np.exp(np.clip(unbounded_log, *np.log(WEIGHT_BOUNDS)) + self.level)

    def __call__(self, x: Array) -> Array:
        return self.from_log(self.unbounded_log(x))


def fit_precision(columns: Columns, overview: Overview) -> Precision:
    """Estimate the precision of y from the residuals of a flexible spline fit to sampled rows."""
    sample = overview.sample
    if sample.counts.sum() < TUNING.variance_fewest_rows or not columns.numeric:
        return Precision()
    residual = pilot_residuals(columns, overview, sample.y)
    has_noise = np.abs(residual).mean() > 1e-9 * np.std(sample.y)
    if not has_noise:
        return Precision()
    return precision_of(columns, overview, sample, residual, is_sparse(sample.y, sample.counts))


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
        return inverse_mean(columns, overview, rows, np.abs(residual), power=2)
    squares = residual**2
    # Where all the residuals are near zero, the fitted log variance would fall without limit. So a
    # constant, the cushion, is added for the fit and taken out afterwards.
    cushion = TUNING.sparse_cushion * np.average(squares, weights=rows.weight)
    cushioned = inverse_mean(columns, overview, rows, squares + cushion, power=1)
    heights = [
        _without_cushion(column_heights, knots, x, rows.weight)
        for column_heights, knots, x in zip(
            cushioned.heights, cushioned.knots, rows.x.T, strict=False
        )
    ]
    return _normalised(cushioned.knots, heights, rows)


def _without_cushion(heights: Array, knots: Array, x: Array, weight: Array) -> Array:
    """Correct one column's log precisions for the constant added to the squared residuals.

    That constant, the cushion, keeps the fitted log variance finite where most residuals are zero,
    but it also inflates every fitted variance. So the log precisions, `heights`, are turned into
    variances, the cushion is subtracted, and they are turned back. `x` and `weight` are the rows'
    values in this column and their weights.
    """
    mean_variance = np.average(np.exp(-np.interp(x, knots, heights)), weights=weight)
    cushioned = np.exp(-heights) / mean_variance
    # The cushion is a fixed multiple of the mean variance. This takes it out, and keeps the mean at
    # 1.
    relative_variance = (1 + TUNING.sparse_cushion) * cushioned - TUNING.sparse_cushion
    return -np.log(np.maximum(relative_variance, TUNING.sparse_least_variance))


def inverse_mean(
    columns: Columns, overview: Overview, sample: Chunk, magnitude: Array, power: float
) -> Precision:
    """Estimate weights that are proportional to 1 / E[magnitude | x]^power.

    `magnitude` has a non-negative number for each row of `sample`. For example, absolute residuals
    with a power of 2 give inverse-variance weights.

    Several gamma regressions of the magnitude on the ranks of x are fitted, from a constant to a
    flexible one. Their log means are averaged, with more weight on the models of lower penalised
    deviance.
    """
    row_count = sample.counts.sum()
    weight = sample.weight / sample.weight.sum()
    if row_count < TUNING.variance_fewest_rows or not columns.labels:
        return Precision()
    mean_magnitude = weight @ magnitude
    if not mean_magnitude > 0:
        return Precision()
    magnitude = magnitude / mean_magnitude
    knots = [
        np.arange(len(labels), dtype=float) if labels else _quantile_knots(overview.margin(column))
        for column, labels in enumerate(columns.labels)
    ]

    # With categorical columns alone, every model after the second would repeat it.
    hat_counts = TUNING.variance_hats if columns.numeric else TUNING.variance_hats[:2]
    models = []
    for hat_count in hat_counts:
        functions = [
            _functions_at_knots(column_knots, hat_count, categorical=bool(labels))
            for column_knots, labels in zip(knots, columns.labels, strict=True)
        ]
        width = 1 + sum(table.shape[1] for table in functions)
        if width > 1 and width * TUNING.variance_rows_per_coefficient > row_count:
            break
        models.append(_fit_magnitude_model(knots, functions, magnitude, sample))

    shares = _shares_by_evidence(models)
    heights = [
        -power * np.average([model.log_means[column] for model in models], axis=0, weights=shares)
        for column in range(len(knots))
    ]
    return _normalised(knots, heights, sample)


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


def _fit_magnitude_model(
    knots: Sequence[Array], functions: Sequence[Array], magnitude: Array, sample: Chunk
) -> _MagnitudeModel:
    """Fit one gamma regression of the absolute or squared residuals on functions of x.

    `functions` has a table for each column of x, with a row for each of that column's `knots` and a
    column for each regressor. Between the knots, the regressors are interpolated linearly.
    """
    regressors = [
        np.interp(sample.x[:, column], knots[column], heights)
        for column, table in enumerate(functions)
        for heights in table.T
    ]
    design = np.column_stack([np.ones(len(sample)), *regressors])
    width = design.shape[1]
    coef, inverse_gram = log_linear(design, magnitude, sample.weight)

    log_mean = _bounded(design @ coef)
    ratio = magnitude * np.exp(-log_mean)
    weighted_residual = sample.weight * (ratio - 1) / np.sqrt(sample.counts)
    gradients = sample.by_unit(design * weighted_residual[:, None])
    column_ends = np.cumsum([table.shape[1] for table in functions])
    coef_by_column = np.split(coef[1:], column_ends[:-1])
    return _MagnitudeModel(
        log_means=[
            table @ column_coef
            for table, column_coef in zip(functions, coef_by_column, strict=True)
        ],
        deviance=2 * float(sample.weight @ (ratio + log_mean)),
        # This is Takeuchi's sandwich penalty, trace(G^-1 S'S), per coefficient. G is the Gram
        # matrix, and S holds the units' likelihood gradients.
        dispersion=float(np.sum(inverse_gram * (gradients.T @ gradients)) / width),
        width=width,
    )


def _shares_by_evidence(models: Sequence[_MagnitudeModel]) -> Array:
    """Compute weights for averaging the variance models, from their penalised deviances.

    As with Akaike weights, a model's weight is proportional to exp(-criterion / 2). The criterion
    is deviance / dispersion, plus a penalty for each coefficient. All models use the dispersion of
    the last one, which is the most flexible. The weights do not sum to 1: the best model's is 1.
    """
    deviances = np.array([model.deviance for model in models])
    widths = np.array([model.width for model in models])
    dispersion = max(models[-1].dispersion, 1e-12)
    evidence = -(deviances / dispersion + TUNING.variance_coefficient_penalty * widths) / 2
    return np.exp(evidence - evidence.max())


def _normalised(knots: Sequence[Array], heights: Sequence[Array], sample: Chunk) -> Precision:
    """Build a `Precision` from each column's log precisions at its knots, and normalise it.

    Over the sample, each column's term then averages 0, and the factors on the weights average 1.
    """
    weight = sample.weight / sample.weight.sum()
    centered = tuple(
        column_heights - weight @ np.interp(x, column_knots, column_heights)
        for column_heights, column_knots, x in zip(heights, knots, sample.x.T, strict=False)
    )
    unlevelled = Precision(tuple(knots), centered)
    mean_factor = weight @ unlevelled(sample.x)
    return replace(unlevelled, level=-float(np.log(mean_factor)))


def _pilot_basis(builder: BasisBuilder, row_count: float) -> Features:
    """Build the largest spline basis for the pilot fit that the number of rows allows."""
    is_additive = len(builder.columns.numeric) > TUNING.pilot_max_tensor_columns
    for size in TUNING.pilot_sizes:
        tensor = 1 if is_additive else min(size, TUNING.pilot_tensor_size)
        if builder.width(size, tensor) * TUNING.pilot_rows_per_function <= row_count:
            return builder.surface(size, tensor)
    if builder.width(1) * TUNING.pilot_rows_per_group <= row_count:
        return builder.surface(1)
    return Constant()


def pilot_residuals(columns: Columns, overview: Overview, y: Array) -> Array:
    """Regress y on x with flexible splines, and return the residuals.

    The rows are the subsample `overview.sample`, and `y` has a value for each of them. A residual
    is divided by sqrt(1 - leverage), since fitting makes it smaller than the row's true error.
    """
    sample = replace(overview.sample.plain(), y=y)
    builder = BasisBuilder(NaturalSpline(), columns, overview)
    basis = _pilot_basis(builder, min(sample.counts.sum(), overview.rows))
    center = float(np.average(y, weights=sample.weight))
    (fit,) = solve(Parts([sample]), [basis], center)
    whitened = fit.whiten(sample.x)
    residual = y - center - whitened @ fit.coef
    leverage = sample.weight / sample.counts * np.einsum("ij,ij->i", whitened, whitened)
    return residual / np.sqrt(np.maximum(1 - leverage, TUNING.pilot_least_residual_share))


def _quantile_knots(margin: Margin) -> Array:
    """Place the knots at which a numeric column's term of the precision is stored."""
    return margin.knots(min(TUNING.variance_knots, len(margin.values)))


def _functions_at_knots(knots: Array, hat_count: int, categorical: bool) -> Array:
    """Tabulate the regressors that one column of x contributes to a model of the variance.

    The table has a row for each knot, and a column for each regressor. A numeric column gets
    `hat_count` hat functions (linear B-splines) of its rank. If it has a long tail, it also gets
    the arcsinh of its scaled distance from the median. A categorical column gets an indicator for
    each level. The first hat or indicator is left out, since the regression has a constant. With a
    `hat_count` of 1, no column of either kind gets any regressor.
    """
    hat_count = min(hat_count, len(knots))
    if hat_count <= 1:
        return np.empty((len(knots), 0))
    if categorical:
        return np.eye(len(knots))[:, 1:]
    rank = np.linspace(0, hat_count - 1, len(knots))
    hats = np.maximum(1 - np.abs(rank[:, None] - np.arange(1, hat_count)), 0)
    # Ranks hide how far out in a long tail a row lies, and the variance often depends on that. So
    # such a column also gets a term that grows like the log of the distance.
    upper_quartile, lower_quartile = np.quantile(knots, [0.75, 0.25])
    spread = (knots - np.median(knots)) / (upper_quartile - lower_quartile)
    if np.abs(spread).max() > TUNING.long_tail_spread:
        return np.column_stack([hats, np.arcsinh(spread)])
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
    return np.clip(log_means, -TUNING.gamma_log_bound, TUNING.gamma_log_bound)
