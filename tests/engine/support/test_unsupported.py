"""No confident answer where the data hold none, and no harm to the rest."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit
from studies import EFFECT, holds, near, trial

import fwlearn as fw

ROLES = {"outcome": "y", "treatment": "a", "covariates": ["u"]}
DATA = trial(1500)
WEST = DATA.group == "west"
LIMITS = ["std_error", "lower", "upper", "band_lower", "band_upper"]


def unbounded(table):
    return np.isinf(table[LIMITS]).all(axis=1).tolist()


def untreated(where, data=DATA):
    """Nobody is treated there, and outcomes there are far off."""
    return data.assign(a=data.a * ~where, y=data.y + 5 * where)


@pytest.mark.parametrize(
    ("estimand", "data", "lack"),
    [
        (fw.CATE(**ROLES), untreated(WEST), "0 rows with a = 1"),
        (fw.CATE(**ROLES), DATA.assign(a=DATA.a.mask(WEST, 1)), "0 rows with a = 0"),
        (fw.CATE(**ROLES, population="treated"), untreated(WEST), "0 rows with a = 1"),
        (fw.QuantileEffect(**ROLES), untreated(WEST), "0 rows with a = 1"),
        (fw.CATE(**ROLES, link="log"), DATA.assign(y=(DATA.y > 1) & ~WEST), "0 events with a = 0"),
        (
            fw.CATE(**ROLES, link="logit"),
            DATA.assign(y=(DATA.y > 1) | WEST),
            "0 non-events with a = 0",
        ),
        (
            fw.MissingAtRandom(outcome="y", covariates="u"),
            DATA.assign(y=DATA.y.mask(WEST | (DATA.u > 1.5) & (DATA.a == 1))),
            "0 rows with y observed",
        ),
        *(
            (
                fw.InstrumentalCATE(**ROLES, instrument="z", population=who),
                DATA.assign(z=DATA.a, a=DATA.a.mask(WEST, DATA.index % 2)),
                "a first stage of",
            )
            for who in ("all", "compliers")
        ),
    ],
    ids=[
        "treated",
        "controls",
        "on treated",
        "quantile",
        "events",
        "non-events",
        "seen",
        "iv",
        "compliers",
    ],
)
def test_a_group_that_lacks_what_the_question_needs_has_no_information(estimand, data, lack):
    with pytest.warns(
        fw.OverlapWarning,
        match=rf"No information for group = west \({lack}.* (of|among) {WEST.sum()} ",
    ):
        fit = fw.fit(data, estimand, by="group", folds=2)
    assert unbounded(fit.table()) == [False, False, True]
    assert np.isfinite(fit.predict(data)).all() and re.search("west +no information", str(fit))
    assert fit.test("constant").p_value > 0.01


@pytest.mark.parametrize("stretch", [(0.6, 1), (-0.2, 0.2), (-1, -0.7)], ids=str)
def test_a_stretch_that_is_never_treated_is_a_gap_and_sways_nothing(stretch):
    data = untreated(DATA.x.between(*stretch))
    with pytest.warns(fw.OverlapWarning, match="No information for x (above|below)"):
        fit = fw.fit(data, EFFECT, by="x", folds=2)
    table = fit.table()
    inside = table.x.between(*stretch)
    clear = ~table.x.between(stretch[0] - 0.03, stretch[1] + 0.03)
    assert all(unbounded(table[inside])) and table.std_error[clear].max() < 0.5
    assert holds(table[clear], 1 + table.x[clear]) and fit.test("linear").p_value > 0.01
    assert np.isnan(fit.plot().lines[0].get_ydata()[inside]).all()
    with pytest.warns(fw.ExtrapolationWarning, match="No information for 1 of 1 points"):
        fit.table([np.mean(stretch)])


@pytest.mark.parametrize("stretch", [(-1, -0.3), (-0.3, 1)], ids=["apart", "around"])
def test_one_groups_stretch_is_named_beside_a_stretch_of_all_the_groups(stretch):
    data = untreated((DATA.x > 0.8) | (WEST & DATA.x.between(*stretch)))
    with pytest.warns(fw.OverlapWarning, match="No information for") as caught:
        fw.fit(data, EFFECT, by=["x", "group"], folds=2)
    (text,) = [str(w.message) for w in caught if str(w.message).startswith("No information")]
    assert "west" in text
    assert "north" not in text


def test_a_stretch_in_one_group_only_leaves_the_others_their_answer():
    fit = fw.fit(untreated(WEST & (DATA.x > 0.3)), EFFECT, by=["x", "group"], folds=2)
    assert unbounded(fit.table({"x": [0.7, 0.7, 0], "group": ["north", "west", "west"]})) == [
        False,
        True,
        False,
    ]


def test_an_empty_corner_of_a_surface():
    fit = fw.fit(untreated((DATA.x > 0.2) & (DATA.u > 0.3)), EFFECT, by=["x", "u"], folds=2)
    assert unbounded(fit.table({"x": [0.8, 0.8, -0.5], "u": [1, -1, 1]})) == [True, False, False]


def test_a_learned_basis_has_no_interval_for_a_level_that_is_never_treated():
    data = untreated(WEST).assign(k=DATA.index % 7)
    fit = fw.fit(data, EFFECT, by=["x", "u", "group", "k"], folds=2)
    assert unbounded(fit.table(data[:60])) == WEST[:60].tolist()


def test_tidy_data_raise_no_doubt_and_fill_the_default_table():
    for seed in range(4):
        fit = fw.fit(trial(300, seed), EFFECT, by=["x", "group"], folds=2)
        assert "No information" not in str(fit) and not any(unbounded(fit.table()))


def test_partitions_and_saving_change_nothing(tmp_path):
    data = untreated(WEST | (DATA.x > 0.7))
    estimand, options = fw.CATE(**ROLES, population="treated"), {"by": ["x", "group"], "folds": 2}
    fit = fw.fit(data, estimand, **options)
    fit.save(tmp_path / "fit.json")
    for other in (
        fw.fit(dd.from_pandas(data, 3), estimand, **options),
        fw.load(tmp_path / "fit.json"),
    ):
        assert_frame_equal(other.table(), fit.table(), atol=1e-6)
        assert str(other) == str(fit)


def test_a_useless_instrument_bounds_nothing():
    data = DATA.assign(z=DATA.index % 2)
    fit = fw.fit(data, fw.InstrumentalCATE(**ROLES, instrument="z"), by="x", folds=2)
    assert fit.average().upper == np.inf and all(unbounded(fit.table()))
    assert fit.test("zero").p_value > 0.5 and "95% interval unbounded" in str(fit)
    assert "<img" in fit._repr_html_()


def test_no_events_allow_about_the_rule_of_three():
    group = np.repeat(["big", "none"], [3000, 100])
    fit = fw.fit(
        {"g": group, "y": (np.arange(3100) % 33 == 0) & (group == "big")},
        fw.Mean(outcome="y"),
        by="g",
    )
    row = fit.table().iloc[1]
    assert 0 <= row.lower < 1e-12 and 2 / 100 < row.upper < 5 / 100


def test_like_groups_with_a_rare_outcome_are_not_told_apart():
    rejected = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = {"y": rng.random(1500) < 0.03, "g": rng.choice(list("abcdefghijklmno"), 1500)}
        rejected += fw.fit(data, fw.Mean(outcome="y"), by="g").test("constant").p_value < 0.05
    assert rejected <= 5  # a true level of 5% gives more one time in 70


def test_weights_do_not_pull_a_rare_risk_down():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 2000, 1))
    risks = [
        fw.FWRegressor().fit(v, rng.random(2000) < expit(v[:, 0] - 3.5)).predict([[2.0]]) for v in x
    ]
    assert np.mean(risks) == pytest.approx(expit(-1.5), rel=0.15)


def test_a_curve_for_the_treated_lives_on_their_rows():
    rng = np.random.default_rng(0)
    v, u = rng.exponential(size=5000), rng.normal(size=5000)
    a = (rng.random(5000) < 0.3 * np.exp(-3 * v)) & (v < 1)
    data = {"v": v, "u": u, "a": a, "y": u + v + a * (1 + v) + rng.normal(size=5000)}
    fit = fw.fit(data, fw.CATE(**ROLES, population="treated"), by="v", folds=2)
    table = fit.table()
    assert table.v.max() <= v[a].max() and holds(table, 1 + table.v)
    assert near(fit.average(), fit.predict(v[a]).mean(), errors=1)
    assert unbounded(fit.table([1.5])) == [True]


def test_groups_of_compliers_get_their_own_wald_ratios():
    rng = np.random.default_rng(0)
    z, g = rng.integers(0, 2, (2, 4000))
    a = z * (rng.random(4000) < 0.3 + 0.5 * g)
    data = pd.DataFrame({"z": z, "g": g, "a": a, "y": a * (1 + g) + rng.normal(size=4000)})
    roles = {"outcome": "y", "treatment": "a", "instrument": "z", "covariates": []}
    table = fw.fit(data, fw.InstrumentalCATE(**roles, population="compliers"), by="g").table()
    moved = data.groupby(["g", "z"]).mean().groupby("g").diff().dropna()
    assert_allclose(table.estimate, moved.y / moved.a, atol=0.02)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (1, 5)])
def test_estimates_and_limits_stay_in_the_outcomes_range(low, high):
    y = np.where(np.random.default_rng(0).random(1500) < expit(9 * DATA.x), high, low)
    fit = fw.fit({"x": DATA.x, "y": y}, fw.Mean(outcome="y"), by="x")
    shown = fit.table().drop(columns=["x", "std_error"]).to_numpy()
    assert (shown.min(), shown.max()) == (low, high) and low <= fit.predict(DATA).min()
    assert np.all(fit.table().upper > fit.table().lower)


def test_no_absurd_ratio_is_printed():
    data = DATA.assign(y=DATA.index % 97 == 0, k=DATA.index % 10)
    text = str(fw.fit(data, fw.CATE(**ROLES, link="log"), by="k", folds=2))
    assert not re.search(r"\de[+-]\d|\d,\d{3},\d{3}|\binf\b", text)


def test_a_null_is_rejected_only_with_its_special_cases():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        fit = fw.fit(
            {"x": DATA.x, "y": 0.15 * np.cos(5 * DATA.x) + 2 * rng.normal(size=1500)},
            fw.Mean(outcome="y"),
            by="x",
        )
        zero, constant, *others = (
            fit.test(null).p_value
            for null in ("zero", "constant", "linear", "increasing", "decreasing")
        )
        assert zero <= 2 * constant and constant <= min(others)


def test_lines_with_a_slope_for_each_group_are_linear_and_a_bend_in_one_is_not():
    noise, mean = np.random.default_rng(0).normal(size=1500), fw.Mean(outcome="y")
    straight, bent = (
        fw.fit(DATA.assign(y=DATA.x + 2 * WEST * DATA.x**power + noise), mean, by=["x", "group"])
        .test("linear")
        .p_value
        for power in (1, 2)
    )
    assert bent < 0.001 < 0.05 < straight


def test_a_stray_row_beyond_a_stretch_does_not_carry_a_curve():
    data = untreated(DATA.x > 0.2)
    data.loc[data.x.idxmax(), "a"] = 1
    table = fw.fit(data, EFFECT, by="x").table([-0.5, 0, 0.6, data.x.max()])
    assert unbounded(table) == [False, False, True, True] and table.std_error[:2].max() < 0.25


def test_a_hole_that_two_columns_make_together():
    data = untreated(DATA.x + DATA.u / 2 > 0.6)
    at = {"x": [0.95, 0.1, -0.3], "u": [-0.2, 1.8, 0]}
    assert unbounded(fw.fit(data, EFFECT, by=["x", "u"], folds=2).table(at)) == [True, True, False]
    cell = WEST & (DATA.index % 2 == 0)
    data = untreated(cell).assign(k=DATA.index % 2)
    fit = fw.fit(data, EFFECT, by=["x", "u", "group", "k"], folds=2)
    assert np.mean(unbounded(fit.table(data)) == cell) > 0.95 and "group = west" in str(fit)


def test_a_projection_says_nothing_of_a_group_with_no_information():
    fit = fw.fit(untreated(WEST), EFFECT, by="group", folds=2)
    for table in (fit.projection(), fit.projection(["group", "u"])):
        assert table.estimate.isna().tolist()[:3] == [False, False, True]


def test_a_learned_basis_averages_to_its_average():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(2000, 4)), columns=list("pqrs"))
    data["a"] = rng.random(2000) < expit(2 * data.p - 2)
    data["y"] = data.a * (1 + 0.2 * data.p) + rng.normal(size=2000)
    fit = fw.fit(data, fw.CATE(outcome="y", treatment="a", covariates=[]), by=list("pqrs"))
    assert near(fit.average(), fit.predict(data).mean(), errors=0.85)
