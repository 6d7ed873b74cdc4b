"""Theorem 2, for every estimand."""

from dataclasses import dataclass

import pytest
from numpy.testing import assert_allclose
from populations import CASES, quantile

import fwlearn as fw
from fwlearn.core.score import pick_by_membership


def check_contract(case):
    assert case.bias(0) == pytest.approx(0, abs=1e-9)
    # The part of the bias that is odd in t would be of order t; of order t squared it has none.
    t = 0.004
    slope = (case.bias(t) - case.bias(-t)) / (2 * t)
    assert abs(slope) < 0.01
    assert abs(case.bias(t)) < 100 * t**2


@pytest.mark.parametrize("name", CASES)
def test_the_mean_is_the_target_and_errors_are_second_order(name):
    check_contract(CASES[name]())


@pytest.mark.parametrize("name", CASES)
def test_a_scores_parts_add_up_to_its_value(name):
    score = CASES[name]().score(0.01)
    if score.sides:
        assert_allclose(
            score.residuals.plug_in
            + pick_by_membership(score.sides, "weight") * score.residuals.values,
            score.value,
            atol=1e-12,
        )
    else:
        assert name in ("mean", "mixed bias")


def test_every_estimand_is_under_contract():
    public = [getattr(fw, name) for name in fw.__all__]
    kinds = {kind for kind in public if isinstance(kind, type) and issubclass(kind, fw.Estimand)}
    assert {type(case().estimand) for case in CASES.values()} == kinds - {fw.Estimand}


@dataclass(frozen=True, kw_only=True)
class AsPrinted(fw.QuantileEffect):
    def pseudo_outcome(self, rows):
        plug_in = rows["quantile_1"] - rows["quantile_0"]
        return plug_in - (super().pseudo_outcome(rows) - plug_in)


def test_the_papers_printed_quantile_formula_breaks_the_contract():
    case = quantile(AsPrinted)
    assert case.bias(0) == pytest.approx(0, abs=1e-9)
    with pytest.raises(AssertionError):
        check_contract(case)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case().either])
def test_either_side_may_be_wrong_but_not_both(name):
    case = CASES[name]()
    for wrong in case.either:
        assert case.bias(0.2, wrong) == pytest.approx(0, abs=1e-12)
    assert abs(case.bias(0.2)) > 1e-4
