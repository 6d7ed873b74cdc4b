from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from studies import EFFECT, GRID, blocked_trial, holds, near

import fwlearn as fw

UNADJUSTED = replace(EFFECT, covariates=[])
STRATIFIED = blocked_trial([100] * 4, [20, 40, 60, 80])
PAIRS = blocked_trial([2] * 60, [1] * 60)


def neyman(data):
    cells = data.groupby(["block", "a"]).y.agg(["mean", "var", "size"]).unstack()
    share = cells["size"].sum(axis=1) / len(data)
    variance = share**2 @ (cells["var"] / cells["size"]).sum(axis=1)
    return share @ (cells["mean"][1] - cells["mean"][0]), np.sqrt(variance)


@settings(max_examples=10)
@given(st.lists(st.tuples(st.integers(3, 20), st.integers(3, 20)), min_size=2, max_size=6))
def test_without_covariates_it_is_neymans_analysis(arms):
    data = blocked_trial([sum(pair) for pair in arms], [pair[0] for pair in arms])
    average = fw.fit(data, UNADJUSTED, blocks="block").average()
    assert_allclose([average.estimate, average.std_error], neyman(data))


def assert_paired(average, means):
    test = stats.ttest_rel(means[1], means[0])
    assert_allclose([average.lower, average.upper], test.confidence_interval())
    assert average.p_value == pytest.approx(test.pvalue)


def test_pairs_give_the_paired_t_test():
    average = fw.fit(PAIRS.sample(frac=1, random_state=0), UNADJUSTED, blocks="block").average()
    assert_paired(average, PAIRS.pivot(index="block", columns="a", values="y"))


def test_pairs_of_clusters_give_that_of_their_means():
    data = PAIRS.assign(school=PAIRS.index).loc[PAIRS.index.repeat(5)]
    data["y"] += np.random.default_rng(1).normal(size=len(data))
    average = fw.fit(data, UNADJUSTED, blocks="block", cluster="school").average()
    assert_paired(average, data.pivot_table("y", "block", "a"))


@pytest.mark.parametrize("covariates", [["u"], ["u", "block"]], ids=str)
def test_small_blocks_with_unequal_chances_are_unbiased(covariates):
    data = blocked_trial([5] * 400, [1, 2, 3, 4] * 100)
    fit = fw.fit(data, replace(EFFECT, covariates=covariates), by="x", blocks="block")
    assert near(fit.average(), 1) and fit.average().std_error < 0.08
    assert holds(fit.table(GRID), 1 + GRID)


def test_undeclared_blocks_are_found_when_the_chance_is_known():
    data = blocked_trial([4] * 300, [1, 3] * 150)
    data["chance"] = data.groupby("block").a.transform("mean")
    fit = fw.fit(data, replace(EFFECT, covariates=["u", "block"], propensity_model="chance"))
    assert near(fit.average(), 1) and fit.average().std_error < 0.1
    assert "blocks read from block" in fit.diagnostics["adjustments"].index


def test_strata_that_miss_the_stated_propensity_are_not_called_even():
    data = blocked_trial([100] * 6, [44, 55, 49, 58, 46, 52])
    stated = replace(EFFECT, propensity_model="chance")
    data["chance"] = np.where(data.groupby("block").ngroup() % 2, 0.2, 0.8)
    with pytest.warns(fw.AssumptionWarning, match="differs from the stated propensity in"):
        fw.fit(data, stated, strata="block", folds=2)


def test_strata_whose_shares_differ_point_to_blocks():
    with pytest.warns(fw.AssumptionWarning, match="blocks='block'"):
        fw.fit(STRATIFIED, EFFECT, strata="block", folds=2)


@pytest.mark.parametrize("labels", [(0, 1), ("placebo", "drug"), (False, True), (2.5, 10.0)])
@pytest.mark.filterwarnings("error")
def test_known_chances_take_the_arms_own_labels(labels):
    control, treated = labels
    data = blocked_trial([200], [50])
    chances = {"propensity_model": {control: 0.75, treated: 0.25}}
    named = replace(EFFECT, treated=treated, control=control, **chances)
    fit = fw.fit(data.assign(a=np.where(data.a, treated, control)), named, folds=2)
    plain = fw.fit(data, replace(EFFECT, propensity_model=0.25), folds=2)
    assert fit.average().estimate == pytest.approx(plain.average().estimate)


def test_a_declared_trial_does_not_assume_that_nothing_is_hidden(tmp_path):
    for options, assumed in (({"blocks": "block"}, False), ({}, True)):
        fw.fit(STRATIFIED, EFFECT, folds=2, **options).report(tmp_path / "r.html")
        assert ("No hidden confounding" in (tmp_path / "r.html").read_text()) == assumed


def test_the_other_estimands_adjust_for_blocks():
    data = blocked_trial([500] * 4, [100, 200, 300, 400], spread=0.7).assign(z=lambda d: d.a, e=1)
    data["y"] -= data.a * (1 + data.x) + data.y.min() - 2  # no effect, and a time
    roles = {"outcome": "y", "treatment": "a", "covariates": ["u"]}
    for estimand in (
        fw.QuantileEffect(**roles),
        fw.SurvivalEffect(**roles, event="e", horizon=data.y.median()),
        fw.InstrumentalCATE(**roles, instrument="z"),
    ):
        assert near(fw.fit(data, estimand, blocks="block", folds=2).average(), 0)
        assert not near(fw.fit(data, estimand, folds=2).average(), 0)


@pytest.mark.parametrize(
    ("estimand", "options", "message"),
    [
        (fw.Mean(outcome="y"), {}, "has no propensity of an arm"),
        (EFFECT, {"cluster": "ward"}, "whole clusters were randomised"),
        (EFFECT, {"blocks": "y"}, "two roles"),
    ],
)
def test_a_design_that_cannot_be_is_refused(estimand, options, message):
    data = STRATIFIED.assign(ward=pd.Series(range(400)) // 10)
    with pytest.raises(fw.DataError, match=message):
        fw.fit(data, estimand, **{"blocks": "block"} | options)


def without_effect(sizes, treated):
    data = blocked_trial(sizes, treated, spread=1)
    share = data.groupby("block").a.transform("mean")
    return data.assign(y=data.y - data.a * (1 + data.x), share=share)


def test_a_quantile_in_small_blocks_with_unequal_chances():
    data, estimand = (
        without_effect([4] * 600, [1, 3] * 300),
        fw.QuantileEffect(outcome="y", treatment="a", covariates=[]),
    )
    assert near(fw.fit(data, estimand, blocks="block", folds=2).average(), 0)


def test_loss_may_depend_on_a_small_block():
    data = without_effect([8] * 400, [2, 6] * 200)
    lost = np.random.default_rng(0).random(len(data)) < 0.6 * data.a * (data.share > 0.5)
    estimand = replace(UNADJUSTED, attrition=True)
    assert near(fw.fit(data.assign(y=data.y.mask(lost)), estimand, blocks="block").average(), 0)


def test_censoring_that_depends_on_the_pair_warns():
    rng, data = np.random.default_rng(0), blocked_trial([2] * 200, [1] * 200)
    time, lost = rng.exponential(size=400), np.repeat(rng.choice([0.1, 9], 200), 2)
    estimand = fw.SurvivalEffect(outcome="y", event="e", treatment="a", covariates=[], horizon=1)
    with pytest.warns(fw.AssumptionWarning, match="The blocks differ in censoring"):
        fw.fit(data.assign(y=np.minimum(time, lost), e=time < lost), estimand, blocks="block")


def test_each_of_several_arms_leaves_out_its_own_incomplete_blocks():
    data = blocked_trial([3] * 60, [1] * 60, spread=100).assign(a=list("cde") * 60)
    data, estimand = data.drop([1, 4, 8, 11, 14]), replace(UNADJUSTED, control="c")
    fits = fw.fit(data, replace(estimand, treated=["d", "e"]), blocks="block")
    for arm, fit in fits.items():
        pairs = data.pivot(index="block", columns="a", values="y")
        gains, sizes = pairs[arm] - pairs["c"], pairs.count(axis=1)
        expected = np.average(gains.dropna(), weights=sizes[gains.notna()])
        assert fit.average().estimate == pytest.approx(expected)


def test_stating_the_chance_of_complete_pairs_changes_nothing():
    data, options = PAIRS.assign(w=1.5 + PAIRS.x), {"blocks": "block", "weights": "w"}
    given = fw.fit(data, replace(UNADJUSTED, propensity_model=0.5), **options).average()
    assert vars(given) == pytest.approx(vars(fw.fit(data, UNADJUSTED, **options).average()))
