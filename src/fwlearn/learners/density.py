"""Learn the density ratio f(dose) / f(dose | x), for doses that are skewed or have point masses.

A monotone transformation of the dose does not change the ratio. So doses are replaced by their
normal scores, which are the normal quantiles of their ranks. The scores get a location-scale model,
with a kernel estimate of the residual's density. That model fits the scores far better than it fits
raw doses. Values that many rows share, such as a dose of zero, are called atoms, and get a
probability model each.

Sometimes all the rows of one place, such as a school, share a dose. Step functions and trees then
memorise each place's dose. They predict well, but the density ratios, which serve as weights, then
change with every random division into folds. So no trees are used here.

The option `smooth` restricts the model further. Beyond its linear terms, the model of the location
may then have only smooth curves and products of two covariates, and the log of the scale is linear
in the covariates (Harvey 1976). This option suits the default outcome model, which finds steps and
interactions for itself.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage, special, stats

from fwlearn.core.arrays import Array
from fwlearn.core.training import Predictor, Training
from fwlearn.learners.choose import learn
from fwlearn.learners.tuning import TUNING

# Densities are tabulated on these grids.
RESIDUAL_GRID = np.linspace(-12, 12, 961)  # steps of 0.025, far finer than any bandwidth
SCORE_GRID = np.linspace(-5, 5, 161)  # it spans the normal scores of three million rows


def mid_ranks(column: Array, weight: Array) -> tuple[Array, Array]:
    """Return a column's distinct values, and the weighted mid-rank of each, between 0 and 1.

    A value's mid-rank is the share of the weight below it, plus half the share at it.
    """
    values, index = np.unique(column, return_inverse=True)
    mass = np.bincount(index, weight) / weight.sum()
    return values, np.cumsum(mass) - mass / 2


@dataclass(frozen=True)
class NormalScores:
    """This increasing, piecewise linear map makes the doses roughly standard normal.

    doses: the knots of the map.
    scores: the standard normal quantile at each knot's mid-rank. A mid-rank is the share of the
        rows below the knot, plus half the share at it.
    """

    doses: Array
    scores: Array

    @classmethod
    def of(cls, dose: Array, weight: Array) -> Self:
        """Learn the map from doses to their normal scores.

        Only some doses are kept as knots. They are chosen so that their normal scores are about
        evenly spaced, which gives the tails as much detail as the middle.
        """
        doses, ranks = mid_ranks(dose, weight)
        scores = special.ndtri(ranks)
        wanted_scores = np.linspace(scores[0], scores[-1], TUNING.normal_score_knots)
        knots = np.unique(np.searchsorted(scores, wanted_scores[:-1]))
        knots = np.union1d(knots, [len(doses) - 1])
        return cls(doses[knots], scores[knots])

    def __call__(self, dose: Array) -> Array:
        return np.interp(dose, self.doses, self.scores)


@dataclass(frozen=True)
class LocationScale:
    """This models a dose's normal score as location(x) + scale(x) times an independent residual.

    A dose's normal score is the normal quantile of its rank, and x is the covariates. The model
    gives the density of the dose given x, from which the doses' weights are made.

    to_score: the map from a dose to its normal score.
    location: the score's mean given x.
    scale: the score's mean absolute deviation given x.
    least_scale: a floor under that scale.
    residual_density: the density of the standardised residual, on RESIDUAL_GRID.
    marginal_density: the density of the score over all x, on SCORE_GRID.
    """

    to_score: NormalScores
    location: Predictor
    scale: Predictor
    least_scale: float
    residual_density: Array
    marginal_density: Array

    @classmethod
    def of(cls, model: Any, train: Training, dose: Array, smooth: bool) -> Self:
        """Fit the location, scale and residual density of the doses' normal scores.

        model: the user's learner, or None for the default. It learns only the location.
        smooth: whether to rule out step functions in the location, and keep the log scale linear.
        """
        to_score = NormalScores.of(dose, train.weight)
        score = to_score(dose)
        location = learn(model, train, score, trees=False, smooth=smooth)
        fitted_location = location(train.x)
        if model is not None:
            # A user's model may overfit, so take the residuals from held-out predictions.
            _overwrite_with_held_out(model, train, score, predictions=fitted_location)

        absolute_residual = np.abs(score - fitted_location)
        # The default learner starts from linear terms, and each round searches for further terms.
        search_rounds = 0 if smooth else TUNING.search_rounds
        default_learner = None
        scale = learn(
            default_learner, train, absolute_residual, link="log", trees=False, rounds=search_rounds
        )
        least_scale = max(
            absolute_residual.mean() / TUNING.dose_scale_divisor, TUNING.least_dose_scale
        )
        fitted_scale = np.maximum(scale(train.x), least_scale)
        residual_density = _kernel_density((score - fitted_location) / fitted_scale, train.weight)
        return cls(
            to_score=to_score,
            location=location,
            scale=scale,
            least_scale=least_scale,
            residual_density=residual_density,
            marginal_density=_marginal_density(
                train, fitted_location, fitted_scale, residual_density
            ),
        )

    def ratio(self, dose: Array, x: Array) -> Array:
        """Divide the marginal density of each row's dose by its density given the covariates."""
        score = self.to_score(dose)
        spread = np.maximum(self.scale(x), self.least_scale)
        residual = (score - self.location(x)) / spread
        density_of_residual = np.interp(residual, RESIDUAL_GRID, self.residual_density)
        marginal = np.interp(score, SCORE_GRID, self.marginal_density)
        # The conditional density of the score is density_of_residual / spread.
        return marginal * spread / density_of_residual


def _overwrite_with_held_out(model: Any, train: Training, y: Array, predictions: Array) -> None:
    """Overwrite `predictions` (n,) of y with two-fold cross-validated predictions, in place.

    Each half of the rows is predicted by fitting `model` to the other half. Nothing is changed if
    the rows cannot be split in two.

    A user's model may have far too small residuals on its training rows. Those residuals would make
    the dose's fitted density too narrow.
    """
    first_half = train.folds(2) == 0
    if first_half.all() or not first_half.any():
        return
    for half in (first_half, ~first_half):
        from_other_half = learn(model, train.take(~half), y[~half])
        predictions[half] = from_other_half(train.x[half])


def _marginal_density(
    train: Training, center: Array, spread: Array, residual_density: Array
) -> Array:
    """Estimate the marginal density of the dose's normal score, at the points of SCORE_GRID.

    The estimate is the weighted average of the rows' fitted conditional densities. If there are
    many rows, a random sample of them is used.

    center (n,): each training row's fitted location.
    spread (n,): each training row's fitted scale.
    residual_density: the density of the standardised residual, on RESIDUAL_GRID.
    """
    # The weights divide this density by a conditional one. Building both from one model lets the
    # errors that they share, such as the kernel's smoothing, partly cancel.
    rows = np.random.default_rng(train.seed).permutation(len(train))[: TUNING.mixture_rows]
    residuals = (SCORE_GRID[:, None] - center[rows]) / spread[rows]  # (grid points, rows)
    conditionals = np.interp(residuals, RESIDUAL_GRID, residual_density) / spread[rows]
    return np.average(conditionals, axis=1, weights=train.weight[rows])


def _kernel_density(values: Array, weight: Array) -> Array:
    """Estimate the density of `values` on RESIDUAL_GRID, with a binned Gaussian kernel.

    The values are standardised residuals, centred near zero. They are first shrunk toward zero, to
    offset the variance that smoothing adds. A little of a t distribution is mixed in, so that the
    density is nowhere zero.
    """
    low = RESIDUAL_GRID[0]
    high = RESIDUAL_GRID[-1]
    bin_width = RESIDUAL_GRID[1] - low
    # This bandwidth is in standard deviations of the values.
    bandwidth = TUNING.density_bandwidth * len(values) ** -0.2
    spread = values.std() or 1.0
    shrinkage = 1 / np.hypot(1, bandwidth)
    bins = np.round((np.clip(shrinkage * values, low, high) - low) / bin_width)
    bin_weights = np.bincount(bins.astype(int), weight, len(RESIDUAL_GRID))
    histogram = bin_weights / (weight.sum() * bin_width)
    bandwidth_in_bins = bandwidth * shrinkage * spread / bin_width
    smoothed = ndimage.gaussian_filter1d(histogram, bandwidth_in_bins, mode="constant")
    heavy_tails = stats.t.pdf(RESIDUAL_GRID, TUNING.heavy_tail_df, scale=spread)
    return (1 - TUNING.heavy_tail_share) * smoothed + TUNING.heavy_tail_share * heavy_tails


@dataclass(frozen=True)
class DensityRatio:
    """This gives the ratio f(dose) / f(dose | x), for doses with or without point masses.

    Here f is a density and x is the covariates. As a weight, the ratio makes the dose independent
    of the covariates, much as an inverse propensity does for a binary treatment.

    The doses fall into classes: one for each point mass (called an atom), and then one for all
    other doses.

    atoms: the values that many rows share, in order.
    probabilities: for each class, a model of its probability given x.
    shares: each class's share of all the rows.
    continuous: the model of the other doses, or None if they take too few values for one.
    """

    atoms: Array
    probabilities: tuple[Predictor, ...]
    shares: Array
    continuous: LocationScale | None

    @classmethod
    def of(cls, model: Any, train: Training, dose: Array, smooth: bool) -> Self:
        """Learn the ratio of the dose's marginal density to its density given the covariates.

        An atom is a dose that many rows share. Each atom is a class with its own probability model.
        All other doses form a last class, whose density gets a location-scale model.

        model: the user's learner, or None for the default. It predicts only the mean normal score
            of the doses that are not atoms.
        smooth: whether to rule out step functions in that mean, and keep the log scale linear.
        """
        values, counts = np.unique(dose, return_counts=True)
        atoms = values[_is_atom(counts, len(dose))]
        dose_class = _class_of(atoms, dose)
        indicators = [(dose_class == k).astype(float) for k in range(len(atoms) + 1)]
        probabilities = [learn(None, train, indicator, trees=False) for indicator in indicators]
        shares = [np.average(indicator, weights=train.weight) for indicator in indicators]
        continuous = None
        if len(values) - len(atoms) >= TUNING.fewest_continuous_doses:
            is_continuous = dose_class == len(atoms)
            continuous = LocationScale.of(
                model, train.take(is_continuous), dose[is_continuous], smooth
            )
        return cls(
            atoms=atoms,
            probabilities=tuple(probabilities),
            shares=np.array(shares),
            continuous=continuous,
        )

    def __call__(self, dose: Array, x: Array) -> Array:
        """Compute f(dose) / f(dose | x) for each row, where x is its covariates.

        The doses fall into classes: one for each point mass (atom), and one for all other doses.
        The result is the class's overall share over its probability given x. In the last class,
        that is multiplied by the ratio of the two densities within the class.
        """
        dose_class = _class_of(self.atoms, dose)
        # Each class has a separate model, so the probabilities are rescaled to add up to 1.
        by_class = np.column_stack([probability(x) for probability in self.probabilities]) + 1e-12
        class_probability = by_class[np.arange(len(x)), dose_class] / by_class.sum(axis=1)
        ratio = (self.shares[dose_class] + 1e-12) / class_probability
        if self.continuous is not None:
            is_continuous = dose_class == len(self.atoms)
            ratio[is_continuous] *= self.continuous.ratio(dose[is_continuous], x[is_continuous])
        return ratio


def _is_atom(counts: Array, row_count: int) -> Array:
    """Decide which doses are shared by enough rows to be treated as point masses, or atoms.

    `counts` has the number of rows at each distinct dose, from the lowest dose to the highest.
    """
    is_common = (counts >= TUNING.atom_share * row_count) & (counts >= TUNING.fewest_atom_rows)
    # Leave aside the two extreme doses. If several other doses are common, they are assumed to come
    # from rounding, and are not atoms. They stay atoms if common doses hold at least half the rows.
    if is_common[1:-1].sum() > 1 and 2 * counts[is_common].sum() < row_count:
        is_common[1:-1] = False
    return is_common


def _class_of(atoms: Array, dose: Array) -> Array:
    """Number each dose's class, to look up the model of its probability.

    The `atoms` are the doses that many rows share, and each is a class, numbered by its position.
    All other doses are in the last class, whose number is `len(atoms)`.
    """
    return np.where(np.isin(dose, atoms), np.searchsorted(atoms, dose), len(atoms))
