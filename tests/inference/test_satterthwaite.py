import numpy as np
import pytest
from numpy.testing import assert_allclose

from fwlearn.core.chunk import Chunk, Noise
from fwlearn.core.parts import Parts
from fwlearn.inference.satterthwaite import satterthwaite
from fwlearn.series.features import NaturalFeatures
from fwlearn.series.influence import influence_of
from fwlearn.series.solve import solve


@pytest.mark.parametrize("correlation", [0.0, 0.4])
def test_the_sums_agree_with_each_clusters_own_covariance(correlation):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(12), [1, 2, 3, 9] * 3)
    x, scale, ones = rng.random((45, 1)), rng.uniform(0.5, 2, 45), np.ones(45)
    noise = Noise(scale**2, scale, correlation)
    parts = Parts([Chunk(x, rng.normal(size=45), ones, unit, True, noise=noise)])
    (fit,) = solve(parts, [NaturalFeatures(np.linspace(0, 1, 4))], 0.0)
    (found,), loadings = (
        satterthwaite(influence_of(parts, [fit])),
        fit.orthonormal_design(x) * scale[:, None],
    )
    each = [
        block.T @ ((1 - correlation) * np.eye(len(block)) + correlation) @ block
        for block in (loadings[unit == cluster] for cluster in range(12))
    ]
    assert_allclose(found.working, sum(each))
    assert_allclose(found.squares, sum(b @ np.linalg.solve(sum(each), b) for b in each))
