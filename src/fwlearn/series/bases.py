"""These are the families of basis functions. Users import them from `fwlearn.bases`.

A basis's size is its number of functions. A `Margin` is the distribution of one column: its
distinct values, and how often each occurs.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fwlearn.series import features
from fwlearn.series.overview import Margin
from fwlearn.series.tuning import TUNING


class Basis:
    """A basis is a family of functions of one number, which can be built at any size.

    label: the family's name in a fit's summary.
    """

    label: ClassVar[str]

    def _build(self, margin: Margin, size: int) -> features.Features:
        """Build `size` functions for the column whose distribution is `margin`.

        The size is at least 2, and at most the number of distinct values.
        """
        raise NotImplementedError


def _require_degree(degree: int, least: int) -> None:
    """Refuse a polynomial's degree unless it is a whole number of at least `least`."""
    if not isinstance(degree, int | np.integer) or degree < least:
        raise ValueError(f"degree must be a whole number of at least {least}, not {degree!r}.")


@dataclass(frozen=True, kw_only=True)
class NaturalSpline(Basis):
    """Use cubic splines on quantile knots, which are linear beyond the data."""

    label: ClassVar[str] = "natural splines"

    def _build(self, margin: Margin, size: int) -> features.Features:
        """Build `size` natural cubic splines, with `size` knots at the column's quantiles."""
        return features.NaturalFeatures(margin.knots(size))


@dataclass(frozen=True, kw_only=True)
class BSpline(Basis):
    """Use B-splines of this `degree`, with knots at the column's quantiles.

    A basis of at most `degree` + 1 functions has no inner knots, so it is a plain polynomial.
    """

    degree: int = 3
    label: ClassVar[str] = "B-splines"

    def __post_init__(self) -> None:
        _require_degree(self.degree, 1)

    def _build(self, margin: Margin, size: int) -> features.Features:
        """Build `size` B-splines on quantile knots, with a lower degree if `size` is too small."""
        degree = min(self.degree, size - 1)
        return features.BSplineFeatures(margin.knots(size - degree + 1), degree)


@dataclass(frozen=True, kw_only=True)
class Polynomial(Basis):
    """Use polynomials. A basis of J functions has the degrees 0 to J - 1.

    They are orthonormal on the data, and so are stable at any degree.
    """

    label: ClassVar[str] = "polynomials"

    def _build(self, margin: Margin, size: int) -> features.Features:
        """Build `size` polynomials that are orthonormal on a column's values.

        Arnoldi's iteration gives the recurrence by which they are evaluated at any point.
        """
        low = margin.values[0]
        high = margin.values[-1]
        scaled = 2 * (margin.values - low) / (high - low) - 1
        orthonormal = np.zeros((size, len(scaled)))
        orthonormal[0] = np.sqrt(margin.counts / margin.counts.sum())
        recurrence = np.zeros((size, size - 1))
        for k in range(1, size):
            column = scaled * orthonormal[k - 1]
            for _ in range(2):  # One pass of Gram-Schmidt leaves rounding error behind.
                projections = orthonormal[:k] @ column
                column -= projections @ orthonormal[:k]
                recurrence[:k, k - 1] += projections
            recurrence[k, k - 1] = np.linalg.norm(column)
            orthonormal[k] = column / recurrence[k, k - 1]
        return features.PolynomialFeatures(float(low), float(high), recurrence)


@dataclass(frozen=True, kw_only=True)
class Fourier(Basis):
    """Use a cosine series over the data's range.

    With `periodic`, use sines and cosines that wrap round from one end to the other.
    """

    periodic: bool = False
    label: ClassVar[str] = "a Fourier series"

    def _build(self, margin: Margin, size: int) -> features.Features:
        """Build `size` Fourier functions over the range of the column's values."""
        low = float(margin.values[0])
        high = float(margin.values[-1])
        return features.FourierFeatures(low, high, size, self.periodic)


@dataclass(frozen=True, kw_only=True)
class Wavelet(Basis):
    """Use an orthogonal wavelet basis. `name` is the wavelet's name in PyWavelets, such as "db2".

    The functions are shifted copies of the wavelet's scaling function, and a larger basis has
    narrower copies. A wavelet whose filter has L coefficients needs at least L - 1 basis functions.
    When fewer are asked for, polynomials are used instead.
    """

    name: str = "db2"
    label: ClassVar[str] = "wavelets"

    def _build(self, margin: Margin, size: int) -> features.Features:
        """Build `size` shifted copies of the wavelet's scaling function, or a simpler basis."""
        import pywt

        wavelet = pywt.Wavelet(self.name)
        if not wavelet.orthogonal:
            raise ValueError(f"The wavelet {self.name!r} is not orthogonal; try 'db2' or 'sym4'.")
        # One copy is non-zero across this many intervals between knots.
        support_width = wavelet.dec_len - 1
        if size < support_width:
            return Polynomial()._build(margin, size)
        if support_width == 1:  # Interpolation would blur Haar's steps.
            return Partition(degree=0)._build(margin, size)
        scaling_values, _, tabulated_at = wavelet.wavefun(level=TUNING.wavelet_level)
        # With K knots, K + support_width - 2 copies overlap the data, and that must equal `size`.
        return features.WaveletFeatures(
            margin.knots(size - support_width + 2), tabulated_at, scaling_values
        )


@dataclass(frozen=True, kw_only=True)
class Partition(Basis):
    """Cut the column at its quantiles, and use a separate polynomial on each interval.

    Each interval needs `degree` + 1 functions, so the size is rounded down to a multiple of that.
    """

    degree: int = 1
    label: ClassVar[str] = "local polynomials"

    def __post_init__(self) -> None:
        _require_degree(self.degree, 0)

    def _build(self, margin: Margin, size: int) -> features.Features:
        """Build at most `size` functions, which give a polynomial on each quantile interval."""
        degree = min(self.degree, size - 1)
        interval_count = size // (degree + 1)
        return features.PartitionFeatures(margin.knots(interval_count + 1), degree)


@dataclass(frozen=True, kw_only=True)
class RandomFeatures(Basis):
    """Use a basis of random cosines, each a function of all the columns (random Fourier features).

    `bandwidth` is the scale on which they vary, in standard deviations of the columns. A larger one
    gives smoother functions.
    """

    bandwidth: float = 0.5
    label: ClassVar[str] = "random features"

    def __post_init__(self) -> None:
        if not self.bandwidth > 0:
            raise ValueError(f"bandwidth must be positive, not {self.bandwidth!r}.")

    def _draw(self, margins: list[Margin], size: int, seed: int) -> features.Features:
        """Draw a basis of the constant and `size` - 1 random cosines of all the columns at once.

        `margins` gives each column's distribution, from which it is centred and scaled.
        """
        center = np.array([np.average(margin.values, weights=margin.counts) for margin in margins])
        variance = [
            np.average((margin.values - mean) ** 2, weights=margin.counts) or 1.0
            for margin, mean in zip(margins, center, strict=True)
        ]
        # A cosine's argument is a sum of one term for each column. Dividing the frequencies by the
        # root of the number of columns keeps that sum's variance the same for any number.
        scale = self.bandwidth * np.sqrt(len(margins) * np.array(variance))
        # Each feature takes one row of draws, so that a larger size extends a smaller one.
        frequencies = np.random.default_rng([seed, 0]).normal(size=(size - 1, len(margins)))
        phases = np.random.default_rng([seed, 1]).uniform(0, 2 * np.pi, size - 1)
        return features.CosineFeatures(center, (frequencies / scale).T, phases)


NAMED: dict[str, Basis] = {
    "auto": NaturalSpline(),
    "natural": NaturalSpline(),
    "bspline": BSpline(),
    "polynomial": Polynomial(),
    "fourier": Fourier(),
    "wavelet": Wavelet(),
    "partition": Partition(),
    "random": RandomFeatures(),
}
