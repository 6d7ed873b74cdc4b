import gc
from pathlib import Path
from unittest.mock import patch

import matplotlib
import pytest
from hypothesis import settings
from matplotlib import pyplot
from threadpoolctl import threadpool_limits

from fwlearn.intake.tuning import TUNING, IntakeTuning

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """The suite runs in two processes, which would otherwise fight over the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def one_split():
    """Most tests are not about the seed, and would take several times as long with the default."""
    with patch.dict(vars(TUNING), most_splits=1):
        yield


@pytest.fixture
def default_splits(monkeypatch):
    monkeypatch.setitem(vars(TUNING), "most_splits", IntakeTuning.most_splits)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets are not beside the project, in ../shared/data")
    return folder


def pytest_collection_finish():
    """What is loaded by now lives to the end, so the garbage collector can leave it alone."""
    gc.freeze()


def pytest_make_parametrize_id(val, argname):
    """File contents can hold the time at which they were made, so they never name a test."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def no_figures_left_open():
    yield
    pyplot.close("all")
