"""Run tasks on this machine's cores, with a progress bar when they take long."""

import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from numbers import Integral
from typing import Any, TypeVar

import joblib

from fwlearn.backends.tuning import TUNING
from fwlearn.core.threads import single_threaded
from fwlearn.errors import DataError

T = TypeVar("T")


class Workers:
    """Workers run a fit's tasks on threads, and report their progress.

    A negative `n_jobs` counts back from the number of cores, so that -1 is all of them.

    count: how many threads run at once.
    bar: the progress bar, or None if there is none.
    """

    def __init__(self, n_jobs: int | None) -> None:
        """Choose the number of threads. None means all the cores, and -2 all but one."""
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise DataError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}.")
        if n_jobs is None:
            # A daemon process is probably one worker of the caller's own pool. The pool's other
            # workers need the other cores, so this one takes a single thread.
            n_jobs = 1 if multiprocessing.current_process().daemon else -1
        cores = joblib.cpu_count()
        self.count = min(n_jobs, cores) if n_jobs > 0 else max(cores + 1 + n_jobs, 1)
        self.bar: Any = None

    def one_at_a_time(self) -> "Workers":
        """Return a copy of the workers that uses a single thread, and shares the progress bar."""
        serial = copy(self)
        serial.count = 1
        return serial

    def step(self, description: str, total: int | None = None) -> None:
        """Show on the progress bar that a new step begins, which has `total` tasks if known."""
        if self.bar is not None:
            for task in self.bar.task_ids:
                self.bar.remove_task(task)
            self.bar.add_task(description, total=total)

    def run(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """Run the tasks, and return their results in order.

        Threads suffice, because the learners and the linear algebra release Python's GIL.
        """

        def run_one(task: Callable[[], T]) -> T:
            # Keep the numerical libraries to one thread for each task. OpenMP and MKL do not share
            # this setting between threads, so each worker thread must set it.
            with single_threaded():
                result = task()
            if self.bar is not None:
                self.bar.advance(self.bar.task_ids[0])
            return result

        if self.count == 1 or len(tasks) < 2:
            return [run_one(task) for task in tasks]
        pool = joblib.Parallel(self.count, backend="threading", batch_size=1, pre_dispatch="all")
        return pool(joblib.delayed(run_one)(task) for task in tasks)

    @contextmanager
    def showing(self, progress: bool | None) -> Iterator[None]:
        """Show a progress bar while the block runs.

        With `progress` True it appears at once, and with False never. With None it appears only in
        a terminal or a notebook, after a short wait, and is cleared at the end.
        """
        in_notebook = "ipykernel" in sys.modules
        is_watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
        wants_bar = is_watched if progress is None else progress
        if not wants_bar:
            yield
            return
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        self.bar = Progress(console=console, transient=progress is None, redirect_stdout=False)
        self.step("Reading")
        delay = 0 if progress else TUNING.quiet_seconds
        timer = threading.Timer(delay, self.bar.start)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            if self.bar.live.is_started:
                self.bar.stop()
