import numpy as np
from numpy.testing import assert_array_equal

from fwlearn.core.score import Arm, Quotient, Score


def score_of(rows):
    values = np.arange(rows, dtype=float)
    arm = Arm(
        label="a = 1",
        indicator=values % 2,
        mean=values + 1,
        probability=values + 2,
        weight=values + 3,
    )
    return Score(values, sides=(arm, arm), quotient=Quotient(-values, 2 * values, values, values))


def test_taking_and_joining_reach_every_array_and_keep_the_rest():
    whole = score_of(9)
    again = Score.join([whole.take(slice(0, 4)), whole.take(np.arange(4, 9))])
    assert len(whole.arrays()) == 13
    assert_array_equal(again.arrays(), whole.arrays())
    assert_array_equal(whole.take(slice(0, 4)).arrays(), score_of(4).arrays())
    assert again.arms[1].label == "a = 1" and again.standardisation is None


def test_only_members_have_a_residual():
    ones, outcome = np.ones(3), np.array([5.0, 7.0, np.nan])
    control = Arm(
        label="control",
        indicator=np.array([1, 0, 0]),
        mean=ones,
        probability=ones / 2,
        weight=-2 * ones,
    )
    treated = Arm(
        label="treated",
        indicator=np.array([0, 1, 0]),
        mean=3 * ones,
        probability=ones / 4,
        weight=4 * ones,
    )
    score = Score.of(2 * ones, outcome, control, treated, estimand_kind="difference")
    assert_array_equal([score.residuals.values, score.value], [[4, 4, 0], [-6, 18, 2]])
