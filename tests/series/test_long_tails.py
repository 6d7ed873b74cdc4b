"""Curves along long-tailed columns, and under very uneven noise."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import holds

import fwlearn as fw
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts
from fwlearn.series.features import Linear
from fwlearn.series.precision import Precision
from fwlearn.series.sizing import Sizing
from fwlearn.series.solve import solve

AT = np.linspace(0.2, 3, 15)
TAX = fw.Mean(outcome="tax")


def tax_on(income):
    return 2 * np.logaddexp(0, 5 * (income - 1)) / 5


def taxpayers(rows, seed=0):
    """The best straight line misses the tax by about 0.7."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"income": 3 * rng.pareto(2.2, rows), "other": rng.normal(size=rows)})
    return data.assign(tax=tax_on(data.income) + rng.normal(size=rows), town=data.index // 5)


@pytest.mark.parametrize("rows", [2000, 9000], ids=["exact", "with shortcuts"])
@pytest.mark.parametrize(
    "options",
    [{"by": "income"}, {"by": "income", "cluster": "town"}, {"by": ["income", "other"]}],
    ids=str,
)
def test_a_bend_is_kept_when_the_outcome_grows_along_the_tail(rows, options):
    table = fw.fit(taxpayers(rows), TAX, **options).table(pd.DataFrame({"income": AT, "other": 0}))
    assert np.abs(table.estimate - tax_on(AT)).max() < 0.25
    assert holds(table, tax_on(AT))


@pytest.mark.parametrize("size", ["average", "loo", "split"])
def test_every_size_rule_keeps_the_bend(size):
    data = taxpayers(3000)
    fitted = fw.FWRegressor(size=size).fit(data[["income"]].to_numpy(), data.tax)
    assert np.abs(fitted.predict(AT[:, None]) - tax_on(AT)).max() < 0.35


def test_one_row_that_is_out_of_all_reach_does_not_choose_the_size():
    data = taxpayers(2000)
    data.loc[0, ["income", "tax"]] = 1e5, tax_on(1e5)
    assert np.abs(fw.fit(data, TAX, by="income").predict(AT) - tax_on(AT)).max() < 0.3


def forster_warmuth_chain(x, y, point, degrees):
    """Equation (1) of the paper, with the extra row's outcome at the smaller fit's prediction."""
    prediction = y.mean()
    for degree in degrees:
        design, extra = np.vander(x, degree + 1), np.vander([point], degree + 1)[0]
        inverse = np.linalg.inv(design.T @ design + np.outer(extra, extra))
        centred = extra @ inverse @ design.T @ (y - prediction)
        prediction += (1 - extra @ inverse @ extra) * centred
    return prediction


def test_each_size_is_shrunk_toward_the_one_below_and_chosen_by_real_refits():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 0.5, 40)
    y = x**2 + 0.3 * rng.normal(size=40)

    def left_out_error(size):
        rest = ~np.eye(40, dtype=bool)
        found = [forster_warmuth_chain(x[k], y[k], x[~k][0], range(size)) for k in rest]
        return np.sum((y - found) ** 2)

    best = min(range(1, 7), key=left_out_error)
    fitted = fw.FWRegressor("polynomial", "loo", reweight=False).fit(x[:, None], y)
    assert fitted.sizes_ == {best: 1} and best > 2
    expected = [forster_warmuth_chain(x, y, point, range(best)) for point in AT]
    assert_allclose(fitted.predict(AT[:, None]), expected, rtol=1e-6)


@pytest.mark.parametrize("cluster_size", [1, 6])
def test_a_size_s_risk_is_unbiased_for_its_error_on_new_outcomes(cluster_size):
    """With the truth in the span and noise of variance 1, that error is the rows plus the terms."""
    rng, rows = np.random.default_rng(0), 24
    x, unit = rng.lognormal(size=(rows, 2)), np.arange(rows) // cluster_size
    risks = []
    for y in np.eye(rows):  # the mean of a quadratic form is its trace
        parts = Parts([Chunk(x, y, np.ones(rows), unit, clustered=cluster_size > 1)])
        risks.append(Sizing(parts, Precision(), rows)._totals(solve(parts, [Linear()], 0.0))[0, 0])
    assert sum(risks) == pytest.approx(rows + 3)


@pytest.mark.parametrize("rows", [1500, 9000], ids=["exact", "sums within cells"])
def test_the_curve_averages_to_the_average_where_the_noise_is_uneven(rows):
    """The mean is 0 among the quiet rows, and higher among the noisy ones, which hides it."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=rows)
    spread = np.exp(4 * x)
    data = {"x": x, "y": spread**2 / rows**0.5 / 20 + spread * rng.normal(size=rows)}
    fit = fw.fit(data, fw.Mean(outcome="y"), by="x")
    average = fit.average()
    assert fit.predict(x).mean() == pytest.approx(average.estimate, abs=0.02 * average.std_error)
    assert "benchmarked" in fit.diagnostics["adjustments"].effect["precision weights"]


@pytest.mark.filterwarnings("ignore::fwlearn.FitWarning")
def test_a_long_tailed_dose_does_not_carry_a_small_interaction_to_where_no_row_lies():
    """In the design of Hirano and Imbens (2004), only small covariates get high doses."""
    errors = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.exponential(size=(1000, 2)), columns=["x", "u"])
        rate = data.x + data.u
        data["a"] = rng.exponential(1 / rate)
        data["y"] = data.a + rate * np.exp(-rate * data.a) + rng.normal(size=1000)
        fit = fw.fit(data, fw.DoseResponse(outcome="y", treatment="a", covariates=["x", "u"]))
        errors.append(fit.average().estimate - np.mean(data.a + 2 / (1 + data.a) ** 3))
    assert abs(np.mean(errors)) < 0.1


@pytest.mark.filterwarnings("ignore::fwlearn.FitWarning")
def test_a_long_tailed_dose_keeps_a_true_product_with_a_covariate():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2000)})
    data["a"] = np.exp(0.4 * data.x + 0.8 * rng.normal(size=2000))
    data["y"] = data.a * (1 + data.x) + rng.normal(size=2000)
    fit = fw.fit(data, fw.DoseResponse(outcome="y", treatment="a", covariates=["x"]))
    assert fit.predict([1, 3, 6]) == pytest.approx([1, 3, 6], rel=0.1)
