"""Offer the smoother as a scikit-learn regressor."""

from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts
from fwlearn.series.bases import NAMED, Basis
from fwlearn.series.smooth import SIZE_RULES, SmootherSettings, fit_smooth


class FWRegressor(RegressorMixin, BaseEstimator):
    """Fit a Forster-Warmuth series regression: least squares, shrunk where the data are thin.

    This is the smoother that `fw.fit` applies to the pseudo-outcomes. It is an ordinary
    scikit-learn regressor, so it also works in a pipeline and as EconML's `model_final`. With
    `center=False`, `reweight=False` and a fixed `size`, it is exactly the paper's formula.

    Parameters
    ----------
    basis : "auto", "natural", "bspline", "polynomial", "fourier", "wavelet", "partition" or
        "random"; an object from `fwlearn.bases`; or a scikit-learn transformer, whose columns
        are used as they come.
    size : How to choose the number of basis functions. "average" fits bases of several sizes and
        averages them, with more weight on those of lower estimated prediction error. "loo" takes
        the size with the least leave-one-out error, and "split" chooses it on held-out rows, as in
        the paper's Algorithm 1. A whole number fixes how many functions each column gets.
    center : What to shrink toward. If false, it is zero. If true, the fit with the fewest basis
        functions is shrunk toward the weighted mean of y, and each larger fit toward the next
        smaller one. With a fixed size, the only fit is shrunk toward the mean.
    shrink : If false, this is least squares.
    reweight : Weight rows by a smooth estimate of 1 / Var(y | x).
    random_state : The seed for `size="split"` and for `basis="random"`.

    Attributes
    ----------
    sizes_ : The weight given to each number of basis functions.
    """

    def __init__(
        self,
        basis: Any = "auto",
        size: str | int = "average",
        *,
        center: bool = True,
        shrink: bool = True,
        reweight: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.basis = basis
        self.size = size
        self.center = center
        self.shrink = shrink
        self.reweight = reweight
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the regression of y on X.

        Whole-number weights count repeated rows, as elsewhere in scikit-learn. Any other weights
        are relative: their scale does not matter.
        """
        settings = settings_of(self)
        x, target = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        chunk = _weighted_rows(x, np.asarray(target, float), sample_weight)
        no_levels = ((),) * x.shape[1]  # An empty tuple of levels marks a column as numeric.
        names = tuple(getattr(self, "feature_names_in_", ()))
        columns = Columns(no_levels, names)
        self._smooth = fit_smooth(Parts([chunk]), columns, settings)
        self.sizes_ = self._smooth.sizes()
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Evaluate the fitted curve at each row of X."""
        check_is_fitted(self)
        x = validate_data(self, X, dtype=np.float64, reset=False)
        return self._smooth.predict(x)


def settings_of(smoother: FWRegressor) -> SmootherSettings:
    """Check a regressor's parameters, and return them as the smoother's settings."""
    basis = smoother.basis
    if isinstance(basis, str) and basis in NAMED:
        basis = NAMED[basis]
    elif not isinstance(basis, Basis) and not hasattr(basis, "transform"):
        raise ValueError(
            f"basis must be one of {', '.join(NAMED)}, an object from fwlearn.bases or a "
            f"scikit-learn transformer, not {basis!r}."
        )
    size = smoother.size
    is_count = isinstance(size, Integral) and not isinstance(size, bool) and size >= 1
    if not is_count and size not in SIZE_RULES:
        raise ValueError(
            f"size must be one of {', '.join(SIZE_RULES)} or a positive whole number, not {size!r}."
        )
    return SmootherSettings(
        basis=basis,
        size=size,
        center=bool(smoother.center),
        shrink=bool(smoother.shrink),
        reweight=bool(smoother.reweight),
        seed=as_seed(smoother.random_state),
    )


def as_seed(random_state: Any) -> int:
    """Turn a `random_state` into a whole-number seed.

    A whole number is kept as it is. A generator draws the seed, and None gives a fresh one.
    """
    if isinstance(random_state, Integral):
        if random_state < 0:
            raise ValueError(f"random_state must not be negative, and is {random_state}.")
        return int(random_state)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return int(np.random.default_rng(random_state).integers(2**31))


def _weighted_rows(x: Array, y: Array, sample_weight: Any) -> Chunk:
    """Check the weights, and gather the rows whose weight is positive into a chunk.

    Whole-number weights, if any exceeds 1, count identical copies of a row. Any other weights are
    relative, and are scaled to a mean of 1. Every row is its own sampling unit.
    """
    if sample_weight is None:
        return Chunk(x=x, y=y, weight=np.ones(len(y)), unit=np.arange(len(y)))
    if np.isscalar(sample_weight):
        sample_weight = np.full(len(y), sample_weight)
    weight = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weight.shape != y.shape:
        raise ValueError(f"sample_weight has shape {weight.shape}, but y has shape {y.shape}.")
    if (weight < 0).any():
        raise ValueError(f"{np.sum(weight < 0)} sample weights are negative.")
    if not weight.any():
        raise ValueError("Every sample weight is zero: at least one must be positive.")
    used = weight > 0
    x = x[used]
    y = y[used]
    weight = weight[used]
    are_frequency_weights = (weight == np.round(weight)).all() and weight.max() > 1
    if are_frequency_weights:
        return Chunk(x=x, y=y, weight=weight, unit=np.arange(len(y)), copies=weight)
    return Chunk(x=x, y=y, weight=weight / weight.mean(), unit=np.arange(len(y)))
