from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.linear_model import LinearRegression, LogisticRegression
from studies import EFFECT, GRID, PLANS, cohort_with_visits, holds, near, trial

import fwlearn as fw

DATA = cohort_with_visits()
LOGISTIC = LogisticRegression(C=1e10, tol=1e-10, max_iter=9999)
TEXTBOOK = {"splitting": "none", "safeguards": False}


def test_with_no_visits_it_is_cate():
    data = trial().assign(y=lambda d: d.y.mask(d.index % 7 == 0))
    roles = {"outcome": "y", "treatment": "a", "covariates": ["x", "u"], "attrition": True}
    ours, plain = (
        fw.fit(data, estimand, by="x", folds=2)
        for estimand in (fw.LongitudinalEffect(**roles, visits=[]), replace(EFFECT, attrition=True))
    )
    assert_frame_equal(ours.table(), plain.table())
    assert_frame_equal(ours.marginal(), plain.marginal())


def mean_by_hand(data, plan):
    """The backward recursion, with a logistic model for each chance."""

    def chance(x, event, among):
        return LOGISTIC.fit(x[among], event[among]).predict_proba(x)[:, 1]

    first, second = data[["v"]], data[["v", "m"]].fillna(0)
    given = [data.a1 == plan[0], data.a2 == plan[1]]
    there = given[0] & data.m.notna()
    done = there & given[1] & data.y.notna()
    p1 = chance(first, given[0], data.index >= 0) * chance(first, there, given[0])
    p2 = chance(second, given[1], there) * chance(second, done, there & given[1])
    score = data.y.fillna(0)
    for x, kept, p in ((second, done, p2), (first, there, p1)):
        mean = LinearRegression().fit(x[kept], score[kept]).predict(x)
        score = mean + kept * (score - mean) / p
    return score


@pytest.mark.parametrize("plans", [((1, 1), (0, 0)), ((1, 1), (1, 0)), ((0, 1), (1, 0))], ids=str)
def test_without_safeguards_it_is_the_textbook_recursion(plans):
    models = {"propensity_model": LOGISTIC, "response_model": LOGISTIC}
    estimand = replace(
        PLANS, treated=plans[0], control=plans[1], outcome_model=LinearRegression(), **models
    )
    fit, scores = fw.fit(DATA, estimand, **TEXTBOOK), [mean_by_hand(DATA, plan) for plan in plans]
    assert_allclose(fit.pseudo_outcomes, scores[0] - scores[1], atol=1e-3)
    assert_allclose(fit.marginal().estimate[:2], np.mean(scores, axis=1), atol=1e-4)
    assert fit.average().std_error == pytest.approx((scores[0] - scores[1]).sem(), rel=1e-3)


class BlindAt(BaseEstimator):
    """Linear or logistic, but a constant at the steps whose history has these widths."""

    def __init__(self, widths=()):
        self.widths = widths

    def seen(self, x):
        return np.asarray(x, float) * (np.shape(x)[1] not in self.widths)


class Means(RegressorMixin, BlindAt):
    def fit(self, x, y):
        self.model_ = LinearRegression().fit(self.seen(x), y)
        return self

    def predict(self, x):
        return self.model_.predict(self.seen(x))


class Chances(ClassifierMixin, BlindAt):
    def fit(self, x, y):
        self.model_, self.classes_ = LogisticRegression().fit(self.seen(x), y), np.unique(y)
        return self

    def predict_proba(self, x):
        return self.model_.predict_proba(self.seen(x))


@pytest.mark.parametrize(
    ("means", "chances"),
    [((1, 2), ()), ((), (1, 2)), ((1,), (2,)), ((2,), (1,)), ((1,), (1,)), ((2,), (2,))],
    ids=str,
)
def test_at_each_visit_either_model_may_be_wrong_but_not_both(means, chances):
    models = {"propensity_model": Chances(chances), "response_model": Chances(chances)}
    estimand = replace(PLANS, outcome_model=Means(means), **models)
    average = fw.fit(cohort_with_visits(30_000), estimand, **TEXTBOOK).average()
    assert near(average, 3) == (not set(means) & set(chances))


def test_the_curve_and_each_plans_mean_hold_the_truth():
    fit = fw.fit(cohort_with_visits(4000), PLANS, by="v", folds=2)
    assert holds(fit.table(GRID), 3 + GRID) and holds(fit.arm("control").table(GRID), 2 * GRID)


def test_a_mean_whose_drop_out_the_visits_explain():
    data, estimand = cohort_with_visits(6000), fw.MissingAtRandom(outcome="y", covariates=["v"])
    truth = cohort_with_visits(200_000, leaving=False).y.mean()
    visits = [fw.Visit(["m", "a2"])]
    seen = replace(estimand, covariates=["v", "a1"], visits=visits)
    assert near(fw.fit(data, seen, folds=2).average(), truth)
    assert not near(fw.fit(data, replace(seen, visits=[]), folds=2).average(), truth)


def test_the_table_by_visit_counts_people(tmp_path):
    fit = fw.fit(
        DATA.assign(w=2 + DATA.v, ward=DATA.index // 5), PLANS, weights="w", cluster="ward", folds=2
    )
    table, there, always = fit.diagnostics["visits"], DATA[["m", "y"]].notna(), DATA.a1 * DATA.a2
    assert list(table.present) == list(there.sum())
    assert list(table.treated) == [DATA.a1[there.m].sum(), always[there.y].sum()]
    fit.save(tmp_path / "fit.json")
    assert "largest weight" in fit.summary() == fw.load(tmp_path / "fit.json").summary()


def test_labels_a_skipped_visit_and_one_at_which_nobody_leaves():
    data = cohort_with_visits(leaving=False)
    data = data.assign(idle=data.v.mask(data.index % 3 == 0) ** 2)
    named = data.replace({name: {0: "usual", 1: "new"} for name in ("a1", "a2")})
    estimand = replace(PLANS, visits=[fw.Visit("idle"), *PLANS.visits])
    fit = fw.fit(named, replace(estimand, treated="new"), folds=2)
    assert near(fit.average(), 3) and set(fit.diagnostics["visits"].present) == {len(data)}
    assert fit.average() == fw.fit(data, replace(estimand, attrition=False), folds=2).average()


def test_a_plan_that_nobody_follows_has_no_information():
    data = DATA.assign(a2=DATA.a2 * DATA.a1)
    with pytest.warns(fw.OverlapWarning, match="No information: there are 0 rows with the treated"):
        fit = fw.fit(data, replace(PLANS, treated=(0, 1), control=(0, 0)), by="v", folds=2)
    assert fit.average().std_error == np.inf and np.isinf(fit.table().std_error).all()


@pytest.mark.parametrize(
    ("data", "changes", "by", "message"),
    [
        (DATA, {}, "m", "'m' is measured after the start"),
        (DATA.assign(a2=DATA.a2.mask(DATA.index < 9)), {}, None, "'a2' is missing in"),
        (DATA.fillna({"a2": DATA.a1[::2]}), {}, None, "'a2' is recorded in .* that had left"),
        (DATA, {"attrition": False}, None, "attrition=True"),
        (DATA, {"treated": (1, 1, 1)}, None, "one for each of 'a1', 'a2'"),
        (DATA, {"treated": (1, 7)}, None, "gives 'a2' the value 7"),
        (DATA, {"treated": 1, "control": (1, 1)}, None, "the same plan"),
        (DATA, {"visits": ["m"]}, None, "visits must list"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(data, changes, by, message):
    with pytest.raises(fw.DataError, match=message):
        fw.fit(data, replace(PLANS, **changes), by=by)


@dataclass(frozen=True, kw_only=True)
class Waiting(fw.Estimand):
    waits: dict

    def roles(self):
        return {"y": fw.Role("y"), "m": fw.Role("m", later=True)}

    def nuisances(self):
        return {
            "outer": fw.Regression("inner", model=LinearRegression(), after=self.waits["outer"]),
            "inner": fw.Regression("y", None, LinearRegression(), "m", self.waits["inner"]),
        }

    def pseudo_outcome(self, rows):
        return rows["outer"]


def test_a_users_nuisance_reads_a_column_and_waits_for_another():
    data = cohort_with_visits(leaving=False)

    def fitted(**waits):
        return fw.fit(data, Waiting(outcome="y", covariates=["v"], waits=waits), **TEXTBOOK)

    expected = {
        name: LinearRegression().fit(data[columns], data.y).predict(data[columns])
        for name, columns in (("inner", ["v", "m"]), ("outer", ["v"]))
    }
    assert_frame_equal(fitted(outer="inner", inner=()).nuisances, pd.DataFrame(expected))
    for waits, message in (("outer", "wait for each other"), ("other", "not declared")):
        with pytest.raises(fw.DataError, match=message):
            fitted(outer="inner", inner=waits)


def test_people_who_never_go_on_at_a_visit_are_poor_overlap():
    data = DATA.assign(a2=DATA.a2 * (DATA.m < 1.5))
    with pytest.warns(fw.OverlapWarning, match="at visit 1, .* keeping to the treated plan"):
        fw.fit(data, PLANS, folds=2)


def test_being_treated_unmeasured_and_then_leaving_is_believed_if_others_go_unmeasured():
    data = cohort_with_visits(leaving=False)
    data = data.assign(m=data.m.mask(data.index % 3 == 0), y=data.y.mask(data.index % 10 == 0))
    assert fw.fit(data, PLANS, folds=2).diagnostics["visits"].present[0] == len(data)


def test_a_treatment_that_is_filled_in_for_everyone_shows_nobody_to_have_come():
    filled = fw.fit(DATA.fillna({"a2": 0}), PLANS, **TEXTBOOK)
    assert filled.average() == fw.fit(DATA, PLANS, **TEXTBOOK).average()
    assert "still have values of a2" in filled.summary()


@pytest.mark.parametrize("blank_share", [0, 0.05])
def test_a_column_that_is_known_for_those_who_left_shows_nobody_to_have_come(blank_share):
    rng = np.random.default_rng(0)
    age = pd.Series(rng.normal(size=len(DATA))).mask(rng.random(len(DATA)) < blank_share)
    estimand = replace(PLANS, visits=[fw.Visit(["m", "age"], "a2")])
    fit = fw.fit(DATA.assign(age=age), estimand, **TEXTBOOK)
    assert fit.diagnostics["visits"].present[0] == DATA.m.notna().sum()


def test_a_score_that_is_carried_forward_is_named():
    estimand = fw.MissingAtRandom(outcome="y", covariates=["v"], visits=[fw.Visit("m")])
    with pytest.warns(fw.AssumptionWarning, match="'m' seems to have been carried forward"):
        fw.fit(DATA.fillna({"m": DATA.v}), estimand, **TEXTBOOK)


def ward(n=3000):
    """Two treatments, each followed by a risk of death of 0.1 if it is given and 0.3 if not."""
    rng = np.random.default_rng(0)
    first = rng.random(n) < 0.5
    early = rng.random(n) < np.where(first, 0.1, 0.3)
    second = rng.random(n) < np.where(first, 0.8, 0.2)
    dead = early | (rng.random(n) < np.where(second, 0.1, 0.3))
    later = pd.DataFrame({"second": second * 1.0, "pulse": rng.normal(size=n)})[~early]
    return pd.DataFrame({"first": first, "early": early, "dead": dead}).join(later)


def risks_by_hand(data):
    """Each plan's risk is one less the product of its shares that survive each period."""
    risks = []
    for plan in (1, 0):
        started = data[data["first"] == plan]
        went_on = started[~started.early & (started.second == plan)]
        risks.append(1 - (1 - started.early.mean()) * (1 - went_on.dead.mean()))
    return risks


@pytest.mark.parametrize(
    ("changes", "visit"),
    [
        ({}, fw.Visit(treatment="second")),
        ({}, fw.Visit(treatment="second", event="early")),
        ({"second": lambda d: d.second.fillna(0)}, fw.Visit(treatment="second", event="early")),
        ({"second": lambda d: d.second.fillna(0)}, fw.Visit("pulse", "second")),
        ({"dead": lambda d: d.dead.mask(d.early)}, fw.Visit(treatment="second", event="early")),
    ],
    ids=["blanks", "named", "named and filled", "filled", "blank outcome"],
)
def test_deaths_between_treatments_count_toward_the_plan_that_was_followed(changes, visit):
    estimand = fw.LongitudinalEffect(
        outcome="dead", treatment="first", covariates=[], visits=[visit]
    )
    fit = fw.fit(ward().assign(**changes), estimand, **TEXTBOOK)
    assert_allclose(fit.marginal().estimate[:2], risks_by_hand(ward()), atol=2e-3)


def test_an_outcome_of_survival_may_end_follow_up_too():
    visits = [fw.Visit(treatment="second")]
    estimand = fw.LongitudinalEffect(
        outcome="alive", treatment="first", covariates=[], visits=visits
    )
    fit = fw.fit(ward().assign(alive=lambda d: ~d.dead), estimand, **TEXTBOOK)
    assert_allclose(1 - fit.marginal().estimate[:2], risks_by_hand(ward()), atol=2e-3)


def test_a_history_after_which_nobody_follows_the_plan_leaves_no_number():
    visits = [fw.Visit("early", "second")]
    estimand = fw.LongitudinalEffect(
        outcome="dead", treatment="first", covariates=[], visits=visits
    )
    with pytest.warns(
        fw.OverlapWarning, match="none of the .* with early = true kept to the treated"
    ):
        fit = fw.fit(ward().fillna({"second": 0}), estimand, **TEXTBOOK)
    assert np.isinf(fit.marginal().std_error["treated"])


def test_an_event_that_the_outcome_denies_is_refused():
    visits = [fw.Visit(treatment="second", event="early")]
    estimand = fw.LongitudinalEffect(
        outcome="dead", treatment="first", covariates=[], visits=visits
    )
    with pytest.raises(fw.DataError, match="'early' says that the event has happened"):
        fw.fit(ward().assign(dead=False), estimand)
