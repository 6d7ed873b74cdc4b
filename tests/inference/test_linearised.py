"""Estimates with influence values combine as the closed forms for means say."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fwlearn.core.parts import Parts
from fwlearn.inference.design import Design
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.means import RatioRows, ratios_of_means

ROWS = 60
MIXING = np.array([[1.0, 0.6, 0.0], [0.0, 1.0, -0.4], [0.0, 0.0, 1.0]])
VALUES = np.random.default_rng(0).normal(size=(ROWS, 3)) @ MIXING + [3, 5, 7]
MEANS = VALUES.mean(axis=0)
COVARIANCE = np.cov(VALUES.T) / ROWS


def ratios(numerators, denominators=None, cluster_size=1, splits=()):
    """Divide the columns' means, with the rows in two pieces."""
    ones = np.ones_like(numerators)
    denominators = ones if denominators is None else denominators
    pieces = [
        RatioRows(
            x=np.empty((len(rows), 0)),
            y=numerators[rows, 0],
            weight=np.ones(len(rows)),
            unit=rows // cluster_size,
            clustered=cluster_size > 1,
            numerators=numerators[rows],
            denominators=denominators[rows],
            repeat_terms=tuple((split[rows], ones[rows]) for split in splits),
        )
        for rows in np.split(np.arange(ROWS), [24])
    ]
    parts = Parts(pieces)
    return ratios_of_means(parts, Design.of(parts, small_sample=True))


def test_means_have_the_sample_covariance_over_n():
    means = ratios(VALUES)
    assert_allclose(means.estimates, MEANS)
    assert_allclose(means.covariance(), COVARIANCE)
    scalars = means.scalars(Design(df=ROWS - 1))
    assert_allclose([scalar.std_error**2 for scalar in scalars], np.diag(COVARIANCE))
    assert_allclose([scalar.df for scalar in scalars], ROWS - 1)


@pytest.mark.parametrize("cluster_size", [1, 4])
def test_stacked_estimates_have_their_joint_covariance(cluster_size):
    members = [ratios(part, cluster_size=cluster_size) for part in np.hsplit(VALUES, [1])]
    stacked = Linearised.stack(members)
    cluster_means = VALUES.reshape(-1, cluster_size, 3).mean(axis=1)
    assert_allclose(stacked.estimates, MEANS)
    assert_allclose(stacked.covariance(), np.cov(cluster_means.T) / len(cluster_means))


def test_a_linear_map_gives_the_means_of_the_mapped_rows():
    matrix = np.array([[1.0, -1.0, 0.0], [0.5, 0.25, 2.0]])
    mapped = ratios(VALUES).linear_combinations(matrix)
    mapped_rows = VALUES @ matrix.T
    assert_allclose(mapped.estimates, mapped_rows.mean(axis=0))
    assert_allclose(mapped.covariance(), np.cov(mapped_rows.T) / ROWS)


def test_a_ratio_has_the_survey_variance_directly_and_by_the_delta_method():
    ratio = MEANS[0] / MEANS[1]
    variance = np.var(VALUES[:, 0] - ratio * VALUES[:, 1], ddof=1) / (ROWS * MEANS[1] ** 2)
    direct = ratios(VALUES[:, :1], VALUES[:, 1:2])
    gradient = np.array([[1, -ratio, 0]]) / MEANS[1]
    by_delta_method = ratios(VALUES).transformed(np.array([ratio]), gradient)
    for estimate in (direct, by_delta_method):
        assert_allclose(estimate.estimates, [ratio])
        assert_allclose(estimate.std_errors() ** 2, [variance])


def test_a_log_ratio_has_the_variance_of_the_relative_errors():
    logs = ratios(VALUES).transformed(np.log(MEANS), np.diag(1 / MEANS))
    log_ratio = logs.linear_combinations(np.array([[1.0, -1.0, 0.0]]))
    relative = COVARIANCE / np.outer(MEANS, MEANS)
    assert_allclose(log_ratio.estimates, [np.log(MEANS[0] / MEANS[1])])
    assert_allclose(log_ratio.covariance(), relative[0, 0] + relative[1, 1] - 2 * relative[0, 1])


def test_the_spread_between_splits_follows_a_map_and_adds_to_the_error():
    y = VALUES[:, :1]
    tripled = ratios(y, splits=[y - 0.1, y + 0.1]).linear_combinations(np.array([[3.0]]))
    (scalar,) = tripled.scalars(Design(df=ROWS - 1))
    assert_allclose(tripled.repeat_estimates[:, 0], 3 * MEANS[0] + np.array([-0.3, 0.3]))
    assert scalar.std_error**2 == pytest.approx(9 * (COVARIANCE[0, 0] + 0.1**2))
