"""`by` as groups, surfaces, and many columns."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import EFFECT, design, holds, near, trial

import fwlearn as fw

DATA = trial(3000, noise=0.5)


def with_effect(effect):
    return DATA.assign(y=DATA.y + DATA.a * (effect - 1 - DATA.x))


def test_groups_get_their_own_means():
    fit = fw.fit(DATA, fw.Mean(outcome="y"), by="group")
    table, groups = fit.table(), DATA.groupby("group").y
    assert table.group.tolist() == ["north", "south", "west"]
    assert_allclose(table.estimate, groups.mean(), atol=1e-3)
    assert_allclose(table.std_error, groups.sem(), rtol=2e-3)
    # Three independent groups: Sidak's critical value.
    assert_allclose((table.band_upper - table.estimate) / table.std_error, 2.388, atol=0.04)
    assert_allclose(fit.predict(["WEST", "north"]), table.estimate[[2, 0]])
    with pytest.raises(fw.DataError, match="'group' has the value 'east', which the fit never saw"):
        fit.predict(["east"])


def test_a_number_with_few_values_makes_groups_unless_a_basis_is_named():
    data = with_effect(np.round(DATA.x) ** 2).assign(k=np.round(DATA.x) * 5)
    fit = fw.fit(data, EFFECT, by="k")
    assert fit.table().k.tolist() == [-5, 0, 5] and holds(fit.table(), np.array([1, 0, 1]))
    assert fit.projection().index.tolist() == ["intercept", "k"]
    with pytest.raises(fw.DataError, match="never saw"):
        fit.predict([2])
    assert 0 < fw.fit(data, EFFECT, by="k", smoother=fw.FWRegressor("natural")).predict([2])[0] < 1


def test_a_curve_for_each_group():
    def truth(table):
        return np.where(table.group == "west", 2 * table.x**2, -table.x)

    fit = fw.fit(with_effect(truth(DATA)), EFFECT, by=["group", "x"])
    assert holds(fit.table(), truth(fit.table()), 1.1) and fit.table().std_error.median() < 0.1
    assert "shared and for each group" in fit.summary() and fit.test("decreasing").p_value < 0.01
    shuffled = DATA[["y", "x", "group"]][:5]
    assert_allclose(fit.predict(shuffled), fit.predict({"group": shuffled.group, "x": shuffled.x}))
    with pytest.raises(fw.DataError, match="'group'"):
        fit.predict(DATA[["x"]])


@pytest.mark.parametrize("by", [["x", "u"], ["x", "u", "t"]])
def test_a_surface(by):
    data = with_effect(DATA.x * DATA.u).assign(t=np.random.default_rng(1).random(3000))
    fit = fw.fit(data, EFFECT, by=by)
    table = fit.table()
    assert holds(table, table.x * table.u) and np.std(table.estimate - table.x * table.u) < 0.15
    assert "tensor-product" in fit.summary() and fit.test("linear").p_value < 0.001


def test_a_combination_that_never_occurs_has_no_interval():
    data = DATA.assign(sex=np.where(DATA.u > 0, "f", "m")).query("group != 'west' or sex != 'f'")
    fit = fw.fit(data, fw.Mean(outcome="y"), by=["group", "sex"])
    assert len(fit.table()) == 5
    with pytest.raises(fw.DataError, match="group = west, sex = f"):
        fit.table({"group": "west", "sex": "f"})


def test_ordered_levels_are_shown_in_their_order():
    data = DATA.assign(size=pd.cut(DATA.u, [-9, -1, 1, 9], labels=["low", "mid", "high"]))
    table = fw.fit(data, fw.Mean(outcome="u"), by="size").table()
    assert (
        table["size"].tolist() == ["low", "mid", "high"] and table.estimate.is_monotonic_increasing
    )


def test_at_takes_what_people_type():
    data = DATA.assign(flag=DATA.u > 0, tenth=np.float32(0.1) * DATA.a.astype(np.float32))
    mean = fw.Mean(outcome="y")
    by_x, by_flag, by_tenth = (fw.fit(data, mean, by=by) for by in ("x", "flag", "tenth"))
    for at in (
        "0.5",
        np.array(0.5),
        [[0.5]],
        pd.Series([0.5]),
        np.rec.fromarrays([[0.5]], names="x"),
    ):
        assert by_x.predict(at) == by_x.predict(0.5)
    assert by_x.table([]).empty and by_flag.predict([1]) == by_flag.predict(True)
    assert by_tenth.predict([0.1]) == pytest.approx(by_tenth.table().estimate[1])
    assert len(fw.fit(data, mean, by=["x", "group"]).predict({"x": [0, 0.5], "group": "west"})) == 2


@pytest.mark.parametrize("heavy", [10, 200])
def test_an_oversampled_group_keeps_its_own_mean(heavy):
    west = DATA.group == "west"
    data = DATA.assign(y=DATA.x + 10 * west, weight=np.where(west, 1, heavy))
    plain, weighted = (
        fw.fit(data, fw.Mean(outcome="y"), by="group", weights=w).table(["west"])
        for w in (None, "weight")
    )
    assert_allclose(weighted[["estimate", "upper"]], plain[["estimate", "upper"]], atol=0.02)


def test_a_group_in_few_clusters_gets_their_degrees_of_freedom():
    school = np.arange(3000) // 50
    data = DATA.assign(school=school, private=school < 4)
    with pytest.warns(fw.SmallSampleWarning, match=r"fewer than 10 clusters: private = true \(4\)"):
        row = fw.fit(data, fw.Mean(outcome="y"), by="private", cluster="school").table([True])
    assert ((row.upper - row.estimate) / row.std_error)[0] == pytest.approx(3.182, abs=0.02)
    with pytest.raises(fw.DataError, match="single cluster"):
        fw.fit(
            data.assign(private=school < 1), fw.Mean(outcome="y"), by="private", cluster="school"
        )
    with pytest.raises(fw.DataError, match="fold . has too few clusters"):
        fw.fit(data, fw.Mean(outcome="y"), by="private", cluster="school", splitting="averaged")


def test_doses_stored_as_categories_keep_their_values():
    data = DATA.assign(a=np.random.default_rng(1).choice([10, 20, 40, 80], 3000))
    data["y"] = data.a / 10 + data.u + data.x
    estimand, as_levels = (
        fw.DoseResponse(outcome="y", treatment="a", covariates=["u"]),
        data.astype({"a": "category"}),
    )
    table = fw.fit(as_levels, estimand).table(as_levels[:20])
    assert_allclose(table.estimate, data.a[:20] / 10, atol=0.1)


def test_dates():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(365 * DATA.x), "D")
    fit = fw.fit(DATA.assign(x=days), EFFECT, by="x")
    assert holds(fit.table(["2019-07-02", "2020-07-02"]), np.array([0.5, 1.5]))
    assert fit.table().x.dtype.kind == "M" and "2020-" in str(fit)


@pytest.mark.parametrize("name", ["dose_response", "proximal_dose_response"])
@pytest.mark.parametrize("modifier", ["x2", "side"])
def test_a_dose_curve_for_each_value_of_a_modifier(name, modifier):
    data, estimand, study = design(name, rows=2000)
    data["side"] = np.random.default_rng(1).integers(0, 2, 2000)
    data["y"] += 0.5 * data.a * data[modifier]
    at = pd.DataFrame({"a": [-1.0, 0, 1] * 2, modifier: [0] * 3 + [1] * 3})
    slope = 0.5 + 0.3 * (name == "dose_response" and modifier == "x2")
    table = fw.fit(data, estimand, by=["a", modifier]).table(at)
    assert holds(table, study.truth(at.a) + slope * at.a * at[modifier])


@pytest.fixture(scope="module")
def many():
    rng = np.random.default_rng(1)
    noise = (
        pd.DataFrame(rng.normal(size=(3000, 6))).add_prefix("n").mask(rng.random((3000, 6)) < 0.1)
    )
    effect = 2 * (DATA.x > 0) * (DATA.group == "west") + 0.5 * DATA.u
    return with_effect(effect).join(noise), effect, ["x", "u", "group", *noise]


def test_many_modifiers_give_per_person_effects(many):
    data, effect, by = many
    fit = fw.fit(data[:2400], replace(EFFECT, covariates=by), by=by)
    assert np.std(fit.predict(data[2400:]) - effect[2400:]) < 0.2 * effect.std()
    assert "No information" not in str(fit)  # the treated are rare at low u, but not absent
    assert set(fit.importance().index[:3]) == {"x", "u", "group"}
    assert near(fit.calibration(), 1) and fit.test("constant").p_value < 1e-6
    with pytest.warns(fw.ExtrapolationWarning, match="x from"):
        assert fit.table(data[:1].assign(x=50)).std_error[0] == np.inf
    fifths = effect.groupby(pd.qcut(effect, 5), observed=True).mean().to_numpy()
    assert holds(fit.sorted_effects(), fifths, slack=1.3)
    gains = fit.targeting()
    best = [effect.nlargest(round(share * 3000)).mean() - effect.mean() for share in gains.share]
    assert_allclose(gains.estimate, best, atol=0.25)
    assert gains.attrs["area"].lower > 0.5 and "hold people's own effects" in " ".join(
        str(fit).split()
    )


def test_a_constant_effect_stays_nearly_constant(many):
    data, effect, by = many
    fit = fw.fit(data.assign(y=data.y + data.a * (1 - effect)), EFFECT, by=by)
    assert np.sqrt(np.mean((fit.predict(data) - 1) ** 2)) < 0.08
    assert fit.calibration().p_value > 0.05


@pytest.mark.parametrize(
    "name",
    [
        "missing_at_random",
        "shadow_variable",
        "log_ratio",
        "quantile_effect",
        "instrumental_cate",
        "proximal_cate",
        "dose_response",
        "proximal_dose_response",
    ],
)
def test_every_estimand_can_learn_its_basis(name):
    data, estimand, study = design(name, rows=1500)
    data[["n0", "n1", "n2"]] = np.random.default_rng(1).normal(size=(1500, 3))
    fit = fw.fit(data, estimand, by=[study.by, "n0", "n1", "n2"], folds=3)
    truth = study.truth(data[study.by])
    assert np.sqrt(np.mean((fit.predict(data) - truth) ** 2)) < 0.35
    assert "Basis: learned" in fit.summary()
