"""Each method that we name is held to its own definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import fwlearn as fw
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts
from fwlearn.inference.rate import area_under_targeting

pytestmark = pytest.mark.filterwarnings("ignore::fwlearn.FitWarning")
TABLES = [
    (6, 500, 18, 500),
    (2, 100, 10, 100),
    (38, 55, 17, 52),
    (97, 100, 85, 100),
    (5, 40, 9, 400),
]


def effect(covariates=(), **options):
    return fw.CATE(outcome="y", treatment="a", covariates=list(covariates), **options)


def two_by_two(treated_events, treated, control_events, controls):
    y = np.r_[np.arange(treated) < treated_events, np.arange(controls) < control_events]
    return pd.DataFrame({"a": np.repeat([1, 0], [treated, controls]), "y": 1 * y})


def score_limits(counts, link, inverse):
    """Invert Pearson's statistic at the constrained maximum of the likelihood, by brute force."""
    events, rows = np.array(counts[::2]), np.array(counts[1::2])

    def statistic(log_ratio):
        def risks(control):
            return np.array([inverse(link(control) + log_ratio), control])

        highest = min(1, np.exp(-log_ratio)) if link is np.log else 1
        best = optimize.minimize_scalar(
            lambda control: -stats.binom.logpmf(events, rows, risks(control)).sum(),
            bounds=(1e-9, highest - 1e-9),
            options={"xatol": 1e-11},
        )
        risk = risks(best.x)
        return np.sum((events - rows * risk) ** 2 / (rows * risk * (1 - risk))) - 1.96**2

    crude = -np.diff(link(events / rows))[0]
    return [optimize.brentq(statistic, crude, crude + step) for step in (-5, 5)]


@pytest.mark.parametrize("counts", TABLES)
@pytest.mark.parametrize(
    ("name", "row", "link", "inverse"),
    [("log", "ratio", np.log, np.exp), ("logit", "odds_ratio", special.logit, special.expit)],
)
def test_a_ratio_has_one_interval_which_is_miettinen_and_nurminens(
    counts, name, row, link, inverse
):
    data, expected = two_by_two(*counts), score_limits(counts, link, inverse)
    fit = fw.fit(data, effect(link=name))
    found = [fit.average().lower, fit.average().upper]
    assert found == pytest.approx(expected, abs=0.025 * np.ptp(expected))
    assert fit.table()[["lower", "upper"]].iloc[0].tolist() == pytest.approx(found)
    for other in (fit, fw.fit(data, effect())):
        limits = np.log(other.marginal().loc[row, ["lower", "upper"]]).tolist()
        assert limits == pytest.approx(found, abs=0.01 * np.ptp(expected))


@pytest.mark.parametrize(
    ("name", "link", "inverse"), [("log", np.log, np.exp), ("logit", special.logit, special.expit)]
)
def test_groups_and_subgroups_have_that_interval_too(name, link, inverse):
    data = pd.concat([two_by_two(*counts).assign(g=str(k)) for k, counts in enumerate(TABLES[:3])])
    fit = fw.fit(data, effect(link=name), by="g")
    expected = np.array([score_limits(counts, link, inverse) for counts in TABLES[:3]])
    limits = fit.table()[["lower", "upper"]].to_numpy()
    assert limits == pytest.approx(expected, abs=0.07)
    assert fit.subgroups("g").table()[["lower", "upper"]].to_numpy() == pytest.approx(
        limits, abs=1e-6
    )


def test_a_ratio_of_counts_has_the_score_interval_of_two_poisson_means():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.arange(3000) % 2})
    data["y"] = rng.poisson(np.where(data.a, 0.004, 0.012)) + 2 * (np.arange(3000) == 0)
    treated, total = data.y[data.a == 1].sum(), data.y.sum()
    wilson = stats.binomtest(treated, total).proportion_ci(method="wilson")
    average = fw.fit(data, effect(link="log")).average()
    assert [average.lower, average.upper] == pytest.approx(special.logit(list(wilson)), abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_adjusted_ratios_reach_one_just_when_the_difference_reaches_zero(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=500)})
    data["a"] = rng.logistic(size=500) < data.x
    data["y"] = 1 * (rng.logistic(size=500) < 2 * data.x + 0.7 * data.a - 2)
    fit = fw.fit(data, effect(["x"]))
    table = fit.marginal(level=1 - fit.average().p_value)
    side = "lower" if fit.average().estimate > 0 else "upper"
    assert table.loc[["difference", "ratio", "odds_ratio"], side].tolist() == pytest.approx(
        [0, 1, 1], abs=1e-6
    )


@pytest.mark.parametrize("chance", [None, 0.2])
def test_a_cluster_trial_without_covariates_has_the_cr2_error(chance, default_splits):
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(23), rng.integers(8, 25, 23))
    data = pd.DataFrame({"cluster": cluster, "a": 1 * (cluster < 4)})
    data["y"] = rng.normal(size=len(data)) + rng.normal(size=23)[cluster]
    design = np.column_stack([np.ones(len(data)), data.a])
    solver = np.linalg.pinv(design)
    coefficients, variance = solver @ data.y, 0
    residual = data.y.to_numpy() - design @ coefficients
    for rows in (cluster == k for k in range(23)):
        values, vectors = np.linalg.eigh(np.eye(rows.sum()) - design[rows] @ solver[:, rows])
        variance += (
            solver[1, rows] @ (vectors / np.sqrt(values)) @ vectors.T @ residual[rows]
        ) ** 2
    average = fw.fit(data, effect(propensity_model=chance), cluster="cluster").average()
    assert (average.estimate, average.std_error**2) == pytest.approx((coefficients[1], variance))


def test_a_plain_trial_has_neymans_error_and_bell_and_mccaffreys_degrees_of_freedom():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"cluster": np.repeat(np.arange(23), 6), "y": rng.normal(size=138)})
    data["a"] = 1 * (data.cluster < 3)
    arms = data.groupby("a").y
    assert fw.fit(data, effect()).average().std_error ** 2 == pytest.approx(
        (arms.var() / arms.size()).sum()
    )
    bell_mccaffrey = (1 / 3 + 1 / 20) ** 2 / (1 / (3**2 * 2) + 1 / (20**2 * 19))
    assert fw.fit(data, effect(), cluster="cluster").average().df == pytest.approx(bell_mccaffrey)


def test_a_useless_covariate_hardly_changes_a_cluster_trials_error():
    ratios = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"cluster": np.repeat(np.arange(24), 15), "x": rng.normal(size=360)})
        data["a"] = 1 * (data.cluster < 4)
        data["y"] = rng.normal(size=360) + rng.normal(size=24)[data.cluster]
        plain, adjusted = (fw.fit(data, effect(names), cluster="cluster") for names in ([], ["x"]))
        ratios.append(adjusted.average().std_error / plain.average().std_error)
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def rate_by_definition(priority, score):
    shared = pd.Series(score).groupby(priority).transform("mean").to_numpy()
    ranked = shared[np.argsort(-priority)]
    return np.mean(np.cumsum(ranked) / np.arange(1, len(score) + 1) - score.mean())


@pytest.mark.parametrize("digits", [0, 9])
def test_rate_is_its_definition_and_has_the_bootstraps_error(digits):
    rng, n = np.random.default_rng(0), 1500
    priority = rng.normal(size=n).round(digits)
    score = 2 * priority + rng.normal(size=n)
    rows = Chunk(priority[:, None], score, np.ones(n), np.arange(n))
    area, error = area_under_targeting(Parts([rows.take(slice(400)), rows.take(slice(400, n))]), n)
    assert area == pytest.approx(rate_by_definition(priority, score))
    draws = rng.integers(0, n, (500, n))
    assert error == pytest.approx(
        np.std([rate_by_definition(priority[k], score[k]) for k in draws]), rel=0.12
    )


def test_the_targeting_area_is_exact_from_either_end():
    rng, n = np.random.default_rng(0), 3000
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("qrs"))
    data["p"], data["a"] = rng.exponential(size=n), rng.integers(0, 2, n)
    data["y"] = data.a * data.p + 0.2 * rng.normal(size=n)
    fit, gain = fw.fit(data, effect(propensity_model=0.5), by=list("pqrs")), data.p.to_numpy()
    for minimize, sign in ((False, 1), (True, -1)):
        area = fit.targeting(minimize=minimize).attrs["area"].estimate
        assert area == pytest.approx(rate_by_definition(sign * gain, sign * gain), rel=0.05)


def test_the_first_table_and_the_balance_table_share_their_standardised_differences():
    rng, n = np.random.default_rng(0), 600
    data = pd.DataFrame(
        {"x": rng.normal(size=n), "g": rng.choice(list("abc"), n), "w": rng.uniform(1, 3, n)}
    )
    data["a"] = rng.logistic(size=n) < 1.5 * data.x + (data.g == "a")
    data["y"] = data.x + rng.normal(size=n)
    data.loc[:50, "x"] = np.nan
    arms = data.groupby("a").x
    for weights in (None, "w"):
        fit = fw.fit(data, effect(["x", "g"]), weights=weights)
        first = fit.baseline()[["before", "after"]].to_numpy()
        balance = fit.diagnostics["balance"].set_index("covariate")
        names = ["x", "g = a", "g = b", "g = c"]
        assert balance.loc[names, ["before", "after"]].to_numpy() == pytest.approx(first)
        if weights is None:
            assert first[0, 0] == pytest.approx(
                arms.mean().diff().iloc[1] / arms.var().mean() ** 0.5
            )
