"""The tipping point, against the answers that filling in the shifted outcomes gives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from studies import PLANS, cohort_with_visits

import fwlearn as fw

QUICK = {"folds": 2, "repeats": 1}
EFFECT = fw.CATE(outcome="y", treatment="a", covariates=["g"], attrition=True)


def study(n=4000, binary=False):
    """The group g confounds the treatment, and makes the outcome likelier to be missing."""
    rng = np.random.default_rng(0)
    g = rng.integers(0, 2, n)
    a = (rng.random(n) < 0.3 + 0.4 * g) * 1
    y = (
        (rng.random(n) < expit(g + 0.6 * a - 1)) * 1.0
        if binary
        else g + 0.4 * a + rng.normal(size=n)
    )
    return pd.DataFrame(
        {"g": g, "a": a, "y": np.where(rng.random(n) < 0.1 + 0.3 * g * a, np.nan, y)}
    )


def arm_means(data, arm, shift, binary=False, among=None):
    """Shift each cell's missing outcomes, and standardise the cells' means to the population."""
    cells = data.groupby(["a", "g"]).y.agg(mean="mean", lost=lambda y: y.isna().mean())
    shifted = expit(logit(cells["mean"]) + shift) if binary else cells["mean"] + shift
    is_shifted = cells.index.get_level_values("a") == arm
    means = cells["mean"] + is_shifted * cells.lost * (shifted - cells["mean"])
    shares = (data if among is None else data[data.a == among]).g.value_counts(normalize=True)
    return (means.unstack() @ shares).to_numpy()


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(("arm", "population"), [(1, "all"), (0, "all"), (0, "treated")])
def test_each_shift_gives_the_standardised_difference(binary, arm, population):
    data = study(binary=binary)
    fit = fw.fit(data, replace(EFFECT, population=population), **QUICK)
    table = fit.tipping_point([0, -2, 1], ("control", "treated")[arm]).table()
    among = 1 if population == "treated" else None
    expected = [np.diff(arm_means(data, arm, shift, binary, among))[0] for shift in (0, -2, 1)]
    assert_allclose(
        table.estimate - table.estimate[0], np.subtract(expected, expected[0]), atol=4e-3
    )
    unshifted = table.drop(columns="shift").iloc[0]
    assert_allclose(unshifted, [getattr(fit.average(), name) for name in unshifted.index], 1e-6)


@pytest.mark.parametrize("binary", [False, True])
def test_the_standard_error_is_the_bootstraps(binary):
    data, rng = study(binary=binary), np.random.default_rng(0)
    samples = (data.sample(frac=1, replace=True, random_state=rng) for _ in range(300))
    spread = np.std([np.diff(arm_means(sample, 1, -4, binary)) for sample in samples])
    table = fw.fit(data, EFFECT, **QUICK).tipping_point(-4).table()
    assert table.std_error[0] == pytest.approx(spread, rel=0.1)


def test_at_the_tipping_point_the_interval_touches_no_effect():
    fit = fw.fit(study().assign(ward=np.arange(4000) // 10), EFFECT, cluster="ward", **QUICK)
    for arm, sign in (("treated", -1), ("control", 1)):
        shift = fit.tipping_point(arm=arm, level=0.9).shift
        assert np.sign(shift) == sign
        assert fit.tipping_point(shift, arm, 0.9).table().lower[0] == pytest.approx(0, abs=1e-4)


def test_under_a_link_it_shifts_the_ratio_of_the_arms_risks():
    data = study(binary=True)
    tipping = fw.fit(data, replace(EFFECT, link="log"), **QUICK).tipping_point([0, -1])
    expected = [np.diff(np.log(arm_means(data, 1, shift, binary=True)))[0] for shift in (0, -1)]
    assert_allclose(tipping.table().estimate, expected, atol=0.01)
    assert "times the odds" in " ".join(str(tipping).split())


def test_a_mean_moves_by_the_share_that_is_missing_until_it_leaves_its_interval():
    data = study()
    fit = fw.fit(data, fw.MissingAtRandom(outcome="y", covariates=["g", "a"]), **QUICK)
    average, lost = fit.average(), data.y.isna().mean()
    assert fit.tipping_point(3).table().estimate[0] == pytest.approx(average.estimate + 3 * lost)
    assert abs(fit.tipping_point().shift) == pytest.approx(
        (average.upper - average.estimate) / lost
    )


def test_with_visits_the_share_is_of_those_who_would_leave_under_the_plan():
    data = cohort_with_visits(6000)
    one_treatment = replace(PLANS, visits=[fw.Visit("m")], propensity_model=None)
    table = fw.fit(data, one_treatment, **QUICK).tipping_point([0, 1]).table()
    weights = 1 / data.a1.groupby(pd.qcut(data.v, 20), observed=True).transform("mean")
    share = np.average(data.y.isna(), weights=weights * data.a1)
    assert table.estimate.diff()[1] == pytest.approx(share, abs=0.01)


def test_the_report_of_a_trial_has_it_in_place_of_hidden_confounding(tmp_path):
    data = study().query("g == 1")
    fit = fw.fit(data, replace(EFFECT, covariates=[], propensity_model=0.7), **QUICK)
    fit.save(tmp_path / "fit.json")
    fw.load(tmp_path / "fit.json").report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert " ".join(str(fit.tipping_point()).split()) in page and "Hidden confounding" not in page
    assert fit.tipping_point().plot(tmp_path / "plot.png").get_xlabel().startswith("Shift")


def test_fits_and_arguments_without_a_tipping_point_are_refused():
    data = study(400)
    complete = fw.fit(data.dropna(), replace(EFFECT, attrition=False), **QUICK)
    one_sided = fw.fit(data[data.y.notna() | (data.a == 1)], EFFECT, **QUICK)
    for ask, message in (
        (complete.tipping_point, "attrition=True"),
        (lambda: one_sided.tipping_point(arm="control"), "No outcome is missing in the control"),
        (lambda: one_sided.tipping_point(arm="both"), "arm must be"),
        (lambda: one_sided.tipping_point([1, np.nan]), "finite numbers"),
    ):
        with pytest.raises(fw.DataError, match=message):
            ask()


def test_an_arm_without_events_has_its_risk_shifted_and_the_sentence_counts_who_is_missing():
    data = study(binary=True)
    data["y"] = data.y * (1 - data.a)
    tipping = fw.fit(data, EFFECT, **QUICK).tipping_point([0, 0.5])
    expected = [np.diff(arm_means(data, 1, shift))[0] for shift in (0, 0.5)]
    assert_allclose(tipping.table().estimate, expected, atol=0.01)
    is_missing = data.y[data.a == 1].isna()
    words = f"{is_missing.sum()} people with a = 1 whose outcome is missing "
    assert f"{words}({is_missing.mean():.0%})" in " ".join(str(tipping).split())
