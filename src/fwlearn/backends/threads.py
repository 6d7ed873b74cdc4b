"""Tasks on this machine's cores, with a progress bar when they take long."""

import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from numbers import Integral
from typing import Any, TypeVar

import joblib

from fwlearn.core.threads import single_threaded
from fwlearn.errors import DataError

T = TypeVar("T")
QUIET_SECONDS = 2.0  # a quicker fit needs no bar


class Workers:
    def __init__(self, n_jobs: int | None) -> None:
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise DataError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}.")
        # A worker of the host's own pool has its siblings on the other cores.
        cores = joblib.cpu_count()
        asked = n_jobs or (1 if multiprocessing.current_process().daemon else -1)
        self.count = min(asked, cores) if asked > 0 else max(cores + 1 + asked, 1)
        self.bar: Any = None

    def one_at_a_time(self) -> "Workers":
        alone = copy(self)
        alone.count = 1
        return alone

    def step(self, description: str, total: int | None = None) -> None:
        if self.bar is not None:
            for task in self.bar.task_ids:
                self.bar.remove_task(task)
            self.bar.add_task(description, total=total)

    def run(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """Threads suffice: the learners and the linear algebra release the interpreter."""

        def limited(task: Callable[[], T]) -> T:
            with single_threaded():  # again, since OpenMP's and MKL's limits belong to the thread
                result = task()
            if self.bar is not None:
                self.bar.advance(self.bar.task_ids[0])
            return result

        if self.count == 1 or len(tasks) < 2:
            return [limited(task) for task in tasks]
        pool = joblib.Parallel(self.count, backend="threading", batch_size=1, pre_dispatch="all")
        return pool(joblib.delayed(limited)(task) for task in tasks)

    @contextmanager
    def showing(self, progress: bool | None) -> Iterator[None]:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if not (watched if progress is None else progress):
            yield
            return
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        self.bar = Progress(console=console, transient=progress is None, redirect_stdout=False)
        self.step("Reading")
        timer = threading.Timer(0 if progress else QUIET_SECONDS, self.bar.start)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            if self.bar.live.is_started:
                self.bar.stop()
