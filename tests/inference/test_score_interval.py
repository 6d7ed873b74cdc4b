"""Few events, against the closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fwlearn as fw
from fwlearn.core.bounds import Bounds
from fwlearn.inference.estimates import Estimates

EFFECT = fw.CATE(outcome="y", treatment="a", covariates=[])


def table(events, rows):
    y = np.concatenate([np.arange(n) < k for k, n in zip(events, rows, strict=True)])
    return pd.DataFrame({"a": np.repeat([1, 0], rows), "y": y})


@pytest.mark.parametrize(("events", "rows"), [(0, 90), (1, 200), (12, 300), (150, 150)])
def test_a_share_has_wilsons_interval(events, rows):
    found = fw.fit({"y": np.arange(rows) < events}, fw.Mean(outcome="y")).average()
    wilson = stats.binomtest(events, rows).proportion_ci(method="wilson")
    assert_allclose([found.lower, found.upper], wilson, atol=0.03 * (wilson.high - wilson.low))


def miettinen_nurminen(events, rows):
    events, rows = np.array(events), np.array(rows)
    observed = -np.diff(events / rows)[0]

    def excess(difference):
        control = np.linspace(max(-difference, 0), min(1 - difference, 1), 20_001)
        risks = np.column_stack([control + difference, control]).clip(0, 1)
        best = risks[stats.binom.logpmf(events, rows, risks).sum(axis=1).argmax()]
        return (observed - difference) ** 2 - 1.96**2 * np.sum(best * (1 - best) / rows)

    return [optimize.brentq(excess, observed + 1e-6 * s, observed + 0.5 * s) for s in (-1, 1)]


@pytest.mark.parametrize(
    ("events", "rows"), [((0, 14), (45, 255)), ((3, 1), (200, 400)), ((20, 2), (100, 100))]
)
def test_a_difference_has_miettinen_and_nurminens_interval(events, rows):
    found, book = fw.fit(table(events, rows), EFFECT).average(), miettinen_nurminen(events, rows)
    assert_allclose([found.lower, found.upper], book, atol=0.04 * np.ptp(book))
    assert (found.p_value < 0.05) == (np.prod(book) > 0)


def test_sparse_tables_keep_their_level():
    """Exactly, over every table with a risk of 5% in 45 and in 255 rows that is at all likely."""
    rejected = 0.0
    for treated in range(8):
        for control in range(5, 24, 3):
            chance = stats.binom.pmf(treated, 45, 0.05) * 3 * stats.binom.pmf(control, 255, 0.05)
            fit = fw.fit(table((treated, control), (45, 255)), EFFECT, splitting="none")
            rejected += chance * (fit.average().p_value < 0.05)
    assert 0.01 < rejected < 0.06


def mean_of_counts(variance, event_size, lasts):
    """Give a mean of 50 that cannot fall below 0, as a curve would hold it."""
    return Estimates(
        estimate=np.array([50.0]),
        std_error=np.sqrt([variance]),
        df=np.array([np.inf]),
        variance_coefficients=np.array([[[variance, event_size, 0.0]]]),
        bounds=Bounds(0, np.inf),
        directions=lambda: [np.ones((1, 1))],
        variance_lasts_to_bound=lasts,
    ).table(0.95)


def test_a_mean_that_scatters_less_than_its_model_keeps_its_variance_down_to_zero():
    """The lower limit m then solves (50 - m)^2 = z^2 v m / 50, as a quasi-Poisson mean's does."""
    table = mean_of_counts(variance=120.0, event_size=24.0, lasts=True)
    lower = table["lower"][0]
    assert (50 - lower) ** 2 == pytest.approx(1.959964**2 * 120 * lower / 50, rel=1e-5)
    unscaled = mean_of_counts(variance=120.0, event_size=24.0, lasts=False)
    assert unscaled["lower"][0] > 45
    assert table["upper"][0] == unscaled["upper"][0]


def test_a_mean_that_scatters_as_its_model_says_keeps_its_score_interval():
    tables = [mean_of_counts(100.0, 2.0, lasts) for lasts in (True, False)]
    assert tables[0].to_numpy() == pytest.approx(tables[1].to_numpy())
