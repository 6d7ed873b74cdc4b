from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from studies import EFFECT, near, trial
from survival import curves_study

import fwlearn as fw
from fwlearn.inference.estimates import Estimate
from fwlearn.present.needed_to_treat import needed_to_treat

DATA = trial(1500).assign(w=lambda d: 1.5 + d.x, ward=lambda d: d.index // 5)
ADJUSTED = replace(EFFECT, covariates=["x", "u", "group"])


@pytest.fixture(scope="module")
def fit():
    return fw.fit(DATA, ADJUSTED, folds=2)


@pytest.mark.parametrize("design", [{}, {"weights": "w", "cluster": "ward"}], ids=str)
def test_subgroups_are_the_groups_that_by_gives(design):
    fit = fw.fit(DATA, ADJUSTED, by="group", folds=2, **design)
    table, numbers = fit.subgroups("group").table(), ["estimate", "std_error", "lower", "upper"]
    assert_allclose(table[numbers], fit.table()[numbers], rtol=1e-6)
    assert table.p_interaction[0] == pytest.approx(fit.test("constant").p_value)


def test_a_number_is_cut_in_three(fit):
    table = fit.subgroups().table().set_index("column")
    thirds = DATA.x.rank().sub(1) // 500
    means = DATA.assign(score=fit.pseudo_outcomes).groupby(thirds).score.mean()
    assert_allclose(table.loc["x"].estimate, means)
    assert table.p_interaction["x"].max() < 1e-6 < 0.01 < table.p_interaction["group"].min()


def test_a_ratio_is_each_groups_marginal_one():
    data = DATA.assign(y=DATA.y > 0.5, a=DATA.index % 2)
    estimand = replace(EFFECT, covariates=["group"], link="log", propensity_model=0.5)
    table = fw.fit(data, estimand).subgroups().table()
    risks = data.pivot_table("y", "group", "a")
    assert_allclose(table.estimate, np.log(risks[1] / risks[0]), atol=0.02)


def test_missing_values_are_a_group_and_one_without_an_arm_has_no_information():
    data = DATA.assign(group=DATA.group.mask(DATA.index < 100))
    data.loc[data.index[data.a == 1][-8:], "group"] = "island"
    table = fw.fit(data, ADJUSTED, folds=2).subgroups("group").table().set_index("level")
    assert table.rows["(missing)"] == 100 and near(table.loc["(missing)"], 1)
    assert table.std_error["island"] == np.inf and table.rows.sum() == len(data)


def test_the_forest_plot_has_counts_estimates_and_interactions():
    data = curves_study(0, 600).assign(event=lambda d: d.event > 0, old=lambda d: d.z > 0)
    roles = {"outcome": "t", "event": "event", "treatment": "a", "covariates": ["old", "x"]}
    groups = fw.fit(data, fw.SurvivalEffect(**roles, horizon=2), folds=2).subgroups("old")
    ax = groups.plot()
    texts = [text.get_text() for text in (*ax.texts, *ax.get_yticklabels())]
    old_treated = data[data.old & (data.a == 1)]
    event_count = np.sum(old_treated.event & (old_treated.t <= 2))
    assert f"{event_count} / {len(old_treated)}" in texts
    assert {"old", "Overall", f"{groups.table().p_interaction[0]:.3f}"} <= set(texts)


def test_an_unknown_column_is_named(fit):
    with pytest.raises(fw.DataError, match="'ward' is not among the fit's columns"):
        fit.subgroups("ward")


def test_the_first_table_is_that_of_pandas(tmp_path):
    data = DATA.assign(x=(DATA.x + 1e9).mask(DATA.index % 9 == 0))
    fit = fw.fit(data, ADJUSTED, folds=2)
    table, x = fit.baseline().set_index(["column", "level"]), data.groupby("a").x
    names = [f"{arm}{end}" for end in ("", "_sd", "_missing") for arm in ("control", "treated")]
    expected = [*x.mean(), *x.std(), *(x.size() - x.count())]
    assert_allclose(table.loc[("x", ""), names].astype(float), expected, rtol=1e-6)
    assert table.treated["group", "west"] == pytest.approx(
        np.mean(data.group[data.a > 0] == "west")
    )
    u = data.groupby("a").u
    assert table.before["u", ""] == pytest.approx(u.mean().diff()[1] / np.sqrt(u.var().mean()))
    assert abs(table.after["u", ""]) < 0.1 < 0.5 < table.before["u", ""]
    fit.save(tmp_path / "fit.json")
    assert_frame_equal(fw.load(tmp_path / "fit.json").baseline(), fit.baseline())
    assert all("group: west" in fit.summary(format) for format in ("markdown", "latex"))


@pytest.mark.parametrize(
    ("limits", "of_no_event", "words"),
    [
        ((-0.1, -0.15, -0.05), False, "10 for one fewer event (95% interval 7 to 20)"),
        ((0.1, 0.05, 0.15), True, "10 for one fewer event (95% interval 7 to 20)"),
        ((0.1, -0.05, 0.25), False, "from 4 for one more, through no effect, to 20 for one fewer"),
    ],
)
def test_the_number_needed_to_treat(limits, of_no_event, words):
    estimate, lower, upper = limits
    difference = Estimate(estimate, 0.1, lower, upper, 0.5, 100)
    assert words in needed_to_treat(difference, of_no_event)[0]


def test_a_ratio_of_two_risks_of_one_is_not_certain():
    data = DATA[:400].assign(a=lambda d: d.index % 2, sure=lambda d: d.index < 16)
    estimand = replace(EFFECT, covariates=["sure"], link="log", propensity_model=0.5)
    row = fw.fit(data.assign(y=data.sure | (data.u > 0)), estimand).subgroups().table().iloc[1]
    # Miettinen and Nurminen's limits for 8 of 8 in each arm, on the normal scale.
    assert row.lower < np.log(0.67) < 0 < np.log(1.5) < row.upper < np.log(2)
