"""A fit leaves the process as it found it."""

import csv
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import matplotlib
import pytest
from sklearn.linear_model import Ridge
from studies import EFFECT, trial

import fwlearn as fw
from fwlearn.learners.supplied.model import UserModel


def printed_by(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


IN_A_NEW_PROCESS = """
import multiprocessing, random, threading
import fwlearn as fw

random.seed(1)
state = random.getstate()
def job():
    fw.fit({"y": list(range(40))}, fw.Mean(outcome="y"))
job()
print(random.getstate() == state)

from threadpoolctl import threadpool_info, threadpool_limits
from fwlearn.core.threads import single_threaded
def blas():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
threadpool_limits(2, "blas")
with threadpool_limits(2, "blas"):
    pass
before, inside, leave = blas(), threading.Event(), threading.Event()
def second():
    with single_threaded():
        inside.set()
        leave.wait()
        print(blas() == {1})
with single_threaded():
    (thread := threading.Thread(target=second)).start()
    inside.wait()
leave.set()
thread.join()
print(blas() == before)

if "fork" in multiprocessing.get_all_start_methods():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pool.apply(job)
"""


def test_the_random_state_and_blas_are_left_alone_and_a_pool_hears_nothing():
    done = printed_by(IN_A_NEW_PROCESS)
    assert done.stdout.split() == ["True"] * 3 and "Loky" not in done.stderr and not done.returncode


def test_reports_that_overlap_leave_the_settings_and_filters(tmp_path):
    fit, start = fw.fit(trial(), fw.Mean(outcome="y")), threading.Barrier(2)
    fit.report(tmp_path / "first.html")  # whatever it imports may add filters of its own

    def report(k):
        start.wait()
        fit.report(tmp_path / f"{k}.html")

    before = dict(matplotlib.rcParams), list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(report, range(2)))
    assert (dict(matplotlib.rcParams), warnings.filters) == before
    assert len({path.read_text() for path in tmp_path.iterdir()}) == 1


def test_models_whose_own_filters_interleave_leave_the_hosts():
    model = UserModel(Ridge(), "outcome_model")
    before, first, second = list(warnings.filters), ExitStack(), ExitStack()
    for thread in (first, second):  # as two folds do, and the first is also the first to finish
        thread.enter_context(model.running("failed"))
        thread.enter_context(warnings.catch_warnings(action="error", category=BytesWarning))
    first.close(), second.close()
    assert warnings.filters == before


def test_a_long_cell_is_read_and_the_limit_on_cells_stays(tmp_path):
    trial().assign(note=["a\n" * 100_000, *[""] * 599]).to_csv(tmp_path / "a.csv", index=False)
    limit = csv.field_size_limit()
    assert fw.fit(tmp_path / "a.csv", EFFECT, folds=2).average().estimate == pytest.approx(
        1, abs=0.3
    )
    assert csv.field_size_limit() == limit < 200_000


def test_a_closed_pipe_is_no_fault_and_costs_no_file(tmp_path):
    trial().to_csv(tmp_path / "a.csv")
    command = [sys.executable, "-m", "fwlearn", "mean", "a.csv", "--outcome", "y", "--out", "o"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=tmp_path) as process:
        process.stdout.close()
        assert process.wait(120) == 0 and (tmp_path / "o" / "fit.json").exists()


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_nor_is_a_closed_pipe_a_fault_for_the_help(flag):
    with subprocess.Popen([sys.executable, "-m", "fwlearn", flag], stdout=subprocess.PIPE) as run:
        run.stdout.close()
        assert run.wait(120) == 0
