from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.dummy import DummyRegressor
from studies import EFFECT, GRID, holds, near, trial

import fwlearn as fw

STUDY = trial(1500)
TARGET = trial(3000, seed=1).query("x + u / 4 > -0.3 or index % 4 == 0")[["group", "u", "x"]]
BY_GROUP = replace(EFFECT, covariates=["group"])


def test_in_groups_it_is_direct_standardisation():
    target = pd.DataFrame({"group": ["north", "south", "west"] * 4, "w": [5.0, 1, 2] * 4})
    data = STUDY.assign(y=STUDY.y + STUDY.a * (STUDY.group == "north"))
    fit = fw.fit(
        data, BY_GROUP, target=target.loc[target.index.repeat(100)], weights="w", splitting="none"
    )
    means = np.array([5, 1, 2]) / 8 @ data.pivot_table("y", "group", "a")
    assert_allclose(fit.marginal().estimate[:2], means[::-1], atol=0.01)


def test_the_average_and_the_curve_are_the_targets(tmp_path):
    fit = fw.fit(STUDY, EFFECT, by="x", target=TARGET, folds=2)
    assert near(fit.average(), 1 + TARGET.x.mean()) and not near(fit.average(), 1)
    assert holds(fit.table(GRID), 1 + GRID) and "in the target" in str(fit)
    balance = fit.diagnostics["balance"].query("comparison == 'study against target'")
    assert balance.before.abs().max() > 0.3 > 0.1 > balance.after.abs().max()
    fit.save(tmp_path / "fit.json")
    fw.load(tmp_path / "fit.json").report(tmp_path / "report.html")
    assert "target=target" in (tmp_path / "report.html").read_text()


def test_the_weights_alone_carry_it_if_the_outcome_model_is_wrong():
    estimand = replace(EFFECT, outcome_model=DummyRegressor())
    data = trial(8000).assign(y=lambda d: d.y - 2 * d.u)
    average = fw.fit(data, estimand, target=TARGET, folds=2).average()
    assert near(average, 1 + TARGET.x.mean()) and not near(average, 1)


def test_columns_are_matched_by_name_and_categories_by_label(tmp_path):
    estimand = replace(EFFECT, covariates=["x", "group", "high"])
    study, target = (rows.assign(high=rows.u > 0) for rows in (STUDY, TARGET))
    right = fw.fit(study, estimand, target=target, folds=2).marginal()
    other = target.assign(group=target.group.str.upper(), high=target.high * 1, y="unread")
    other.to_csv(tmp_path / "target.csv")
    reordered = target.astype({"group": pd.CategoricalDtype(["west", "north", "south"])})
    for table in (other, tmp_path / "target.csv", reordered):
        assert_frame_equal(fw.fit(study, estimand, target=table, folds=2).marginal(), right)


def test_either_table_may_have_the_design():
    survey = TARGET.assign(
        w=1e4 * (1.1 - TARGET.x), psu=np.arange(len(TARGET)) % 30, s=TARGET.u > 0
    )
    fit = fw.fit(STUDY, EFFECT, target=survey, weights="w", cluster="psu", strata="s", folds=2)
    assert near(fit.average(), 1 + np.average(survey.x, weights=survey.w))
    clustered = fw.fit(
        STUDY.assign(psu=STUDY.index // 5), EFFECT, target=TARGET, cluster="psu", folds=2
    )
    assert near(clustered.average(), 1 + TARGET.x.mean())


def test_a_sample_of_a_large_target_leaves_the_study_whole():
    fit = fw.fit(STUDY[:500], EFFECT, target=pd.concat([TARGET] * 10), train_rows=500, folds=2)
    assert near(fit.average(), 1 + TARGET.x.mean()) and fit.average().std_error < 0.15


def test_a_level_that_the_study_never_saw_has_no_information():
    target = TARGET.assign(group=TARGET.group.replace("west", "east"))
    with pytest.warns(fw.OverlapWarning, match="unlike any in the study: .*group = 'east'"):
        fit = fw.fit(STUDY, EFFECT, by="group", target=target, folds=2)
    table = fit.table(["north", "east"])
    assert near(table.iloc[0], 1 + TARGET.x.mean()) and table.std_error[1] == np.inf
    assert fit.average().std_error == np.inf


def test_so_has_a_range():
    with pytest.warns(fw.OverlapWarning, match="unlike any in the study: x well outside"):
        fit = fw.fit(STUDY, EFFECT, target=TARGET.assign(x=2 * TARGET.x), folds=2)
    assert np.isinf(fit.marginal().std_error).all()


def test_survival_and_several_arms():
    rng, data = np.random.default_rng(0), trial(3000)
    time, lost = rng.exponential(1 + 2 * data.a * (data.x > 0)), rng.exponential(4, len(data))
    data = data.assign(t=np.minimum(time, lost), e=time < lost)
    roles = {"outcome": "t", "event": "e", "treatment": "a", "covariates": ["x"], "horizon": [1, 2]}
    for horizon, fit in fw.fit(data, fw.SurvivalEffect(**roles), target=TARGET, folds=2).items():
        assert near(
            fit.average(), np.mean(TARGET.x > 0) * (np.exp(-horizon / 3) - np.exp(-horizon))
        )
    arms = replace(EFFECT, treated=[1, 2], control=0)
    fits = fw.fit(data.assign(a=data.a * (1 + data.index % 2)), arms, target=TARGET, folds=2)
    assert all(near(fit.average(), 1 + TARGET.x.mean()) for fit in fits.values())


@pytest.mark.parametrize(
    ("estimand", "target", "message"),
    [
        (EFFECT, TARGET.drop(columns="u"), "In the target: .*'u'"),
        (EFFECT, TARGET[:0], "In the target: .*empty"),
        (EFFECT, TARGET.assign(u=TARGET.group), "'u' is a category in the target"),
        (replace(EFFECT, population="treated"), TARGET, "but not both"),
        (replace(EFFECT, population="target"), None, "needs the table itself"),
        (fw.Mean(outcome="y"), TARGET, "for CATE and SurvivalEffect"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(estimand, target, message):
    with pytest.raises(fw.DataError, match=message):
        fw.fit(STUDY, estimand, target=target)


def test_a_group_that_the_target_lacks_has_no_information():
    fit = fw.fit(STUDY, EFFECT, by="group", target=TARGET[TARGET.group != "west"], folds=2)
    for table in (fit.table(), fit.subgroups("group").table()):
        assert list(np.isinf(table.std_error)) == [False, False, True]


def test_a_small_studys_own_tails_are_no_lack_of_overlap():
    both = pd.DataFrame(np.random.default_rng(0).lognormal(size=(1100, 8))).add_prefix("c")
    study = both[:100].assign(a=np.arange(100) % 2, y=STUDY.u)
    estimand = replace(EFFECT, covariates=list(both))
    assert near(fw.fit(study, estimand, target=both[100:], folds=2).average(), 0)


def test_strata_may_be_a_covariate_too():
    estimand = replace(EFFECT, covariates=["x", "u", "group"])
    plain, stratified = (
        fw.fit(STUDY, estimand, target=TARGET, strata=strata, folds=2) for strata in (None, "group")
    )
    assert stratified.average().estimate == pytest.approx(plain.average().estimate)
