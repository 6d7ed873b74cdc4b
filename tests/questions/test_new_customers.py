"""Judging predictions and rules on a holdout, and scoring a batch."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fwlearn as fw
from fwlearn.cli.main import main

QUICK = {"folds": 2, "repeats": 1}
EFFECT = fw.CATE(outcome="y", treatment="a", covariates=[], propensity_model=0.5)


def campaign(seed, n=3000):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"gain": rng.exponential(size=n), "a": rng.integers(0, 2, n)})
    data["city"] = rng.choice(["north", "south"], n)
    return data.assign(y=data.a * (data.gain + (data.city == "north")) + 0.3 * rng.normal(size=n))


TRAINING, HOLDOUT = campaign(0), campaign(1)


@pytest.fixture(scope="module")
def trained():
    return fw.fit(TRAINING, EFFECT, by=["gain", "city"], **QUICK)


@pytest.fixture(scope="module")
def holdout():
    return fw.fit(HOLDOUT, replace(EFFECT, covariates=["gain"]), describe="city", **QUICK)


def test_predictions_are_judged_by_their_regression_and_their_ranks(holdout):
    scores, predicted = holdout.pseudo_outcomes, 1e-9 * HOLDOUT.gain
    slope = holdout.calibration(predicted=predicted).estimate
    assert slope == pytest.approx(np.polyfit(predicted, scores, 1)[0])
    from_the_top = scores[np.argsort(-predicted)]
    area = np.mean(np.cumsum(from_the_top) / np.arange(1, len(scores) + 1)) - scores.mean()
    shuffled = predicted.sample(frac=1, random_state=0)
    assert holdout.targeting(predicted=shuffled).attrs["area"].estimate == pytest.approx(area)


def test_equal_predictions_show_no_evidence_of_a_ranking(holdout):
    area = holdout.targeting(predicted=np.full(len(HOLDOUT), 0.3)).attrs["area"]
    assert area.estimate == 0 and area.p_value == 1


@pytest.mark.parametrize("predicted", [[1, 2], HOLDOUT.gain.mask(HOLDOUT.index == 3)])
def test_a_prediction_is_needed_for_every_row(holdout, predicted):
    with pytest.raises(fw.DataError, match="prediction"):
        holdout.targeting(predicted=predicted)


@pytest.mark.parametrize("depth", [2, None])
def test_a_saved_rule_is_judged_with_its_own_costs(trained, holdout, depth, tmp_path):
    trained.policy(depth, cost=1.5).save(tmp_path / "rule.json")
    rule = fw.load(tmp_path / "rule.json")
    assert holdout.value(rule) == holdout.value(rule.predict(HOLDOUT), cost=1.5)
    assert holdout.value(rule).lower > 0


def test_a_rule_keeps_a_column_of_costs_beside_a_fixed_one_and_no_other_varying_cost(
    trained, holdout
):
    cost = {0: 0.5, 1: "gain"}
    rule = trained.policy(1, cost=cost)
    expected = holdout.value(rule.predict(HOLDOUT), cost=cost)
    assert holdout.value(rule).estimate == pytest.approx(expected.estimate)
    with pytest.raises(fw.DataError, match="a cost for each row"):
        holdout.value(trained.policy(1, cost=TRAINING.gain.to_numpy()))


def test_a_new_level_or_an_empty_batch_need_not_fail(trained):
    batch = pd.DataFrame({"gain": [1, 1, np.nan], "city": ["new", "south", "south"]})
    expected = [np.nan, trained.predict(batch[1:2])[0], np.nan]
    assert_allclose(trained.predict(batch, unseen="nan"), expected)
    assert trained.predict(batch[:0]).shape == (0,)
    with pytest.raises(fw.DataError, match="never saw"):
        trained.predict(batch[:2])
    for depth in (2, None):
        rule = trained.policy(depth, cost=1.5)
        assert rule.predict(batch, unseen="nan").tolist() == [None, 0, None]
        assert not len(rule.predict(batch[:0]))


def test_a_rule_that_takes_missing_values_skips_a_new_combination_of_levels():
    data = TRAINING.assign(plan=np.where(TRAINING.index % 2, "basic", "plus"))
    data = data[(data.city == "north") | (data.plan == "basic")]
    data = data.assign(gain=data.gain.mask(data.index % 7 == 0))
    rule = fw.fit(data, EFFECT, by=["gain", "city", "plan"], **QUICK).policy(None, cost=0.5)
    batch = pd.DataFrame(
        {"gain": [2, 2, np.nan], "city": ["south", "north", "north"], "plan": "plus"}
    )
    assert rule.predict(batch, unseen="nan").tolist() == [None, 1, 1]
    with pytest.raises(fw.DataError):
        rule.predict(batch)


def test_a_family_predicts_on_the_rows_index():
    data = TRAINING.assign(a=TRAINING.a * (1 + TRAINING.index % 2))
    estimand = replace(EFFECT, treated=[1, 2], control=0, propensity_model=None)
    fits, batch = fw.fit(data, estimand, by="gain", **QUICK), HOLDOUT[5:9]
    expected = pd.DataFrame({arm: fit.predict(batch) for arm, fit in fits.items()}, batch.index)
    pd.testing.assert_frame_equal(fits.predict(batch), expected, check_names=False)


@pytest.mark.parametrize(
    "lines",
    [
        ["007,1,new", "8,1,south"],
        [f"{name},1,south" for name in ("1.10", "1.1", "1e5", "NA", "07", "01/02/2020")],
        ["9,1,new"],
        [],
    ],
)
def test_a_batch_job_keeps_its_ids_and_its_rows(trained, lines, tmp_path, capsys):
    trained.save(tmp_path / "fit.json")
    (tmp_path / "batch.csv").write_text("\n".join(["id,gain,city", *lines]) + "\n")
    files = [str(tmp_path / name) for name in ("fit.json", "batch.csv")]
    with pytest.raises(SystemExit) as stop:
        main(["predict", *files, "--keep", "id", "--unseen", "nan"])
    scored = pd.read_csv(io.StringIO(capsys.readouterr().out), dtype=str, keep_default_na=False)
    assert not stop.value.code and scored.id.tolist() == [line.split(",")[0] for line in lines]
    assert (scored.estimate == "").tolist() == ["new" in line for line in lines]
