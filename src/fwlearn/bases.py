"""These families of basis functions take options, and go to `FWRegressor(basis=...)`."""

from fwlearn.series.bases import (
    BSpline,
    Fourier,
    NaturalSpline,
    Partition,
    Polynomial,
    RandomFeatures,
    Wavelet,
)

__all__ = [
    "BSpline",
    "Fourier",
    "NaturalSpline",
    "Partition",
    "Polynomial",
    "RandomFeatures",
    "Wavelet",
]
