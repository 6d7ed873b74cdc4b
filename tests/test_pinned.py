"""A few of the pinned fits. `pinned.py` checks them all, and records a change that is meant."""

import pytest
from pinned import answers, differences, recorded
from pinned_fits import FITS, QUICK


@pytest.mark.parametrize("name", QUICK)
def test_no_number_and_no_word_has_moved(name):
    assert not list(differences(recorded()[name], answers(name), name))


def test_every_fit_is_recorded_and_a_small_change_would_show():
    pinned = recorded()
    assert list(pinned) == list(FITS)
    average = pinned["average"]["average"]
    assert list(differences(average, average | {"df": 1.0001 * average["df"]}))
