"""Sites, panels, clusters and survey strata."""

import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from studies import EFFECT, near, trial

import fwlearn as fw

ROLES = {"outcome": "y", "treatment": "a", "covariates": ["x", "site"]}


def sites(count, size, seed=0):
    """The site confounds everything. Treatment and dose each have an effect of 1."""
    rng, code, rows = np.random.default_rng(seed), np.repeat(np.arange(count), size), count * size
    level, x = rng.normal(size=count)[code], rng.normal(size=rows)
    a, dose = rng.random(rows) < expit(level + 0.5 * x), level + rng.normal(size=rows)
    rest = 2 * level + x + rng.normal(size=rows)
    columns = {"code": code, "site": pd.Categorical(code), "state": code // 2, "x": x, "a": a}
    return pd.DataFrame({**columns, "y": a + rest, "dose": dose, "response": dose + rest})


def within(data, treatment="a", outcome="y"):
    """The fixed-effects estimate."""
    columns = data[[outcome, treatment, "x"]].astype(float)
    y, *x = (columns - columns.groupby(data.code).transform("mean")).to_numpy().T
    return np.linalg.lstsq(np.transpose(x), y)[0][0]


@pytest.mark.parametrize(
    ("count", "size", "cluster"),
    [
        (8, 200, "site"),
        (50, 30, "site"),
        (50, 30, "state"),
        (600, 4, None),
        (600, 4, "site"),
        (1200, 2, "site"),
    ],
)
def test_site_effects_give_the_within_estimate(count, size, cluster):
    data = sites(count, size)
    found = fw.fit(data, fw.CATE(**ROLES), cluster=cluster).average()
    assert near(found, within(data), errors=1.5) and found.std_error < 0.13


def test_users_models_and_dummies_for_sites_are_adjusted_for_too():
    data = sites(30, 40)
    models = {"outcome_model": LinearRegression(), "propensity_model": LogisticRegression()}
    assert near(fw.fit(data, fw.CATE(**ROLES, **models), cluster="site").average(), 1)
    dummies = pd.get_dummies(data.code, prefix="site", drop_first=True)
    estimand = fw.CATE(outcome="y", treatment="a", covariates=["x", *dummies])
    found = fw.fit(data.join(dummies), estimand, cluster="site").average()
    assert near(found, within(data), errors=1.5) and found.std_error < 0.13


def test_other_estimands_adjust_for_sites():
    data, options = sites(60, 25), {"cluster": "site", "folds": 3}
    doses = fw.fit(
        data,
        fw.DoseResponse(outcome="response", treatment="dose", covariates=["x", "site"]),
        **options,
    )
    assert np.diff(doses.predict([-1, 1]))[0] / 2 == pytest.approx(1, abs=0.12)
    assert near(fw.fit(data, fw.QuantileEffect(**ROLES), **options).average(), 1)
    assert near(fw.fit(data, fw.CATE(**ROLES, population="treated"), **options).average(), 1)
    gappy = data.assign(y=data.response.where(data.a))
    mean = fw.fit(
        gappy, fw.MissingAtRandom(outcome="y", covariates=["x", "site", "dose"]), **options
    )
    kept = np.isfinite(mean.pseudo_outcomes)
    assert mean.average().estimate == pytest.approx(data.response[kept].mean(), abs=0.15)


def test_levels_with_one_arm_are_counted_and_left_out():
    data = sites(200, 3)
    lone = data.groupby("code").a.transform("nunique") == 1
    message = (
        f"{lone.sum() // 3} of the 200 levels of 'site' have only one value of 'a'.*answer is for"
    )
    with pytest.warns(fw.OverlapWarning, match=message):
        fit = fw.fit(data, fw.CATE(**ROLES), folds=2)
    assert_array_equal(np.isnan(fit.pseudo_outcomes), lone)
    with pytest.raises(fw.DataError, match="200 of the 200 levels.*`cluster`"):
        fw.fit(data.assign(a=data.code % 2), fw.CATE(**ROLES))
    known = fw.fit(data, fw.CATE(**ROLES, propensity_model=0.5), folds=2)
    assert np.isfinite(known.pseudo_outcomes).all()


def test_memory_does_not_grow_with_rows_times_levels():
    data = sites(8000, 3)
    tracemalloc.start()
    found = fw.fit(data, fw.CATE(**ROLES), folds=2, n_jobs=1).average()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert near(found, 1) and peak < len(data) * 8000  # an eighth of the dummies' size


def test_integer_codes_are_noticed_and_amounts_are_not():
    data = sites(60, 30)
    fit = fw.fit(data, fw.CATE(outcome="y", treatment="a", covariates=["x", "code"]))
    assert near(fit.average(), within(data), errors=1.5) and "--categorical" in str(fit)
    aged = trial(4000).eval("u = 50 + (10 * u) // 1")
    assert "label" not in str(fw.fit(aged.assign(y=aged.y + 3 * (aged.u >= 65)), EFFECT, folds=2))


def test_partitions_change_nothing():
    data = (
        sites(80, 8)
        .sample(frac=1, random_state=0, ignore_index=True)
        .assign(w=lambda d: 1 + d.x**2, region=lambda d: d.code % 5)
    )
    options = {"by": "x", "weights": "w", "cluster": "state", "strata": "region", "folds": 2}
    whole, cut = (fw.fit(d, fw.CATE(**ROLES), **options) for d in (data, dd.from_pandas(data, 3)))
    assert_frame_equal(cut.table(), whole.table(), atol=1e-6)
    assert str(cut) == str(whole)


def survey(strata=12, seed=0):
    rng, rows = np.random.default_rng(seed), strata * 120
    data = pd.DataFrame(
        {"stratum": rng.integers(strata, size=rows), "psu": rng.integers(1, 4, rows)}
    )
    shared = rng.normal(size=(strata, 4))[data.stratum, data.psu]
    return data.assign(
        y=data.stratum + 0.3 * shared + rng.normal(size=rows), w=rng.uniform(1, 5, rows)
    )


def design_error(data, unit):
    """Taylor linearisation, with every unit of the design counted."""
    used = data.y.notna()
    mean = np.average(data.y[used], weights=data.w[used])
    totals = (data.w * (data.y - mean) / data.w[used].sum()).groupby([data.stratum, unit]).sum()
    each = totals.groupby("stratum").agg(
        lambda z: len(z) * z.var() if len(z) > 1 else z.iloc[0] ** 2
    )
    return np.sqrt(each.sum()), len(totals) - len(each)


@pytest.mark.parametrize("kind", ["clusters", "rows", "emptied", "lonely"])
def test_the_stratified_mean_is_the_survey_formula(kind):
    data, cluster = survey(), None if kind == "rows" else "psu"
    if kind == "emptied":
        data.loc[(data.stratum == 3) & (data.psu == 1) | (data.stratum == 5), "y"] = np.nan
    if kind == "lonely":
        data.loc[data.stratum == 3, "psu"] = 1
    fit = fw.fit(
        data,
        fw.Mean(outcome="y"),
        weights="w",
        strata="stratum",
        cluster=cluster,
        drop_incomplete=True,
    )
    error, freedom = design_error(data, data.psu if cluster else data.index)
    found = fit.average()
    assert found.std_error == pytest.approx(error, rel=1e-9)
    assert (found.upper - found.estimate) / error == pytest.approx(
        stats.t.ppf(0.975, freedom), rel=0.01
    )
    assert ("have one cluster" in " ".join(str(fit).split())) == (kind == "lonely")


def test_strata_narrow_curves_and_tests_too():
    data = survey().assign(x=lambda d: d.index % 50)
    data["y"] -= 5
    plain, stratified = (
        fw.fit(
            data.assign(psu=10 * data.stratum + data.psu),
            fw.Mean(outcome="y"),
            by="x",
            cluster="psu",
            strata=s,
        )
        for s in (None, "stratum")
    )
    assert np.all(stratified.table().std_error < 0.7 * plain.table().std_error)
    assert stratified.test("zero").p_value < 0.001 < 0.05 < plain.test("zero").p_value
    with pytest.raises(fw.DataError, match="Each of the 12 strata"):
        fw.fit(data, fw.Mean(outcome="y"), cluster="stratum", strata="stratum")


def test_nhanes_matches_rs_survey(real_data):
    design = {"weights": "WTMEC2YR", "strata": "SDMVSTRA", "cluster": "SDMVPSU"}
    fit = fw.fit(
        real_data / "nhanes_chol.csv",
        fw.Mean(outcome="HI_CHOL"),
        by="agecat",
        drop_incomplete=True,
        **design,
    )
    assert_allclose(
        [fit.average().estimate, fit.average().std_error], [0.11214, 0.005446], rtol=1e-4
    )
    assert_allclose(fit.table().estimate, [0.00866, 0.07889, 0.17849, 0.15530], atol=2e-4)
    assert_allclose(fit.table().std_error, [0.002667, 0.009069, 0.010985, 0.012568], rtol=0.05)


def test_a_few_treated_clusters_set_the_degrees_of_freedom():
    rng, school = np.random.default_rng(0), np.arange(2000) // 40
    data = {
        "school": school,
        "a": school < 5,
        "y": rng.normal(size=50)[school] + rng.normal(size=2000),
    }
    found = fw.fit(
        data,
        fw.CATE(outcome="y", treatment="a", covariates=[], propensity_model=0.1),
        cluster="school",
    ).average()
    # Welch's degrees of freedom for 5 against 45 are 4.9.
    critical = (found.upper - found.estimate) / found.std_error
    assert stats.t.ppf(0.975, 7) < critical < stats.t.ppf(0.975, 4)


def test_the_strength_of_proxies_counts_clusters():
    rng = np.random.default_rng(0)
    u, z, w, y = rng.normal(size=(4, 150))
    once = pd.DataFrame(
        {"z": u + z, "w": u + w, "y": u + y, "a": np.arange(150) % 2, "id": range(150)}
    )
    estimand = fw.ProximalCATE(
        outcome="y", treatment="a", covariates=[], treatment_proxies="z", outcome_proxies="w"
    )
    alone, copied = (
        fw.fit(data, estimand, cluster="id", folds=2).diagnostics["proxy_strength"][
            "cragg_donald_f"
        ]
        for data in (once, pd.concat([once] * 8))
    )
    assert copied == pytest.approx(alone, rel=0.3)


@pytest.mark.parametrize("binary", [False, True])
def test_copied_rows_warn_unless_they_share_a_cluster(binary):
    data = trial(400).assign(id=range(400))
    data["y"] = data.y > 0 if binary else data.y
    copied = pd.concat([data, data[data.a == 1]])
    with pytest.warns(fw.AssumptionWarning, match=f"{data.a.sum()} of {len(copied)} rows repeat"):
        fw.fit(copied, EFFECT, folds=2)
    assert "repeat" not in str(fw.fit(copied, EFFECT, cluster="id", folds=2))


def test_ties_that_chance_explains_do_not_warn():
    data = trial(3000)
    for y in (data.y.round(), data.y > 0, data.y.round(2), data.y.clip(0)):
        assert "repeat" not in str(fw.fit(data.round().assign(y=y), EFFECT, folds=2))


def test_integer_codes_count_when_clusters_were_assigned_or_they_are_the_modifier():
    estimand = fw.CATE(outcome="y", treatment="a", covariates=["x", "code"])
    homes = sites(60, 12).rename_axis("home").reset_index()
    people = pd.concat([homes, homes.assign(y=homes.y + 0.1)])
    assert near(fw.fit(people, estimand, cluster="home").average(), within(homes), errors=1.5)
    found = fw.fit(homes, estimand, by="code", cluster="code").average()
    assert near(found, within(homes), errors=1.5) and found.std_error < 0.15


def test_family_numbers_among_many_lone_rows_are_asked_about():
    data = sites(900, 3).query("code % 2 == 0 or index % 3 == 0")
    with pytest.warns(fw.AssumptionWarning, match="'code' looks like a label.*--categorical"):
        fw.fit(data, fw.CATE(outcome="y", treatment="a", covariates=["x", "code"]), folds=2)


def test_independent_rows_with_few_values_are_not_called_copies():
    data = trial(1200).eval("x = x // 0.05").eval("u = u > 0").eval("y = y // 2")
    constant = trial().eval("y = y * (group != 'west')")
    assert "repeat" not in str(fw.fit(data, EFFECT, folds=2))
    assert "repeat" not in str(fw.fit(constant, fw.Mean(outcome="y"), by="group"))


def test_a_subpopulation_counts_only_its_own_clusters_and_needs_no_folds():
    data = survey().assign(w=lambda d: d.w * (d.stratum < 1))
    found = fw.fit(
        data, fw.Mean(outcome="y"), weights="w", strata="stratum", cluster="psu"
    ).average()
    assert found.estimate == pytest.approx(np.average(data.y, weights=data.w)) and found.df == 2
