"""What a fit's threads share with the host: numerical libraries' limits, and warning filters."""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@dataclass
class _Shared:
    """before: for each library with one limit for the whole process, itself and the host's."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    users: int = 0
    before: dict[str, tuple[Any, int]] = field(default_factory=dict)
    filter_users: int = 0
    filters: ExitStack = field(default_factory=ExitStack)


_shared = _Shared()
if hasattr(os, "register_at_fork"):  # another thread may have held the lock
    os.register_at_fork(after_in_child=lambda: setattr(_shared, "lock", threading.Lock()))


@cache
def _controller(modules: int) -> ThreadpoolController:
    """Finding the loaded libraries is slow, so it is done again only after new imports."""
    return ThreadpoolController()


def _is_per_thread(library: Any) -> bool:
    if library.internal_api == "mkl":
        return "MKL_Set_Num_Threads_Local" in library.check_symbols
    return "openmp" in (library.user_api, getattr(library, "threading_layer", None))


def _set(controller: ThreadpoolController, limits: list[tuple[Any, int]]) -> None:
    changed = [(library, count) for library, count in limits if library.num_threads != count]
    if changed:
        # Leaving this block lets other threads set limits again, in threadpoolctl 3.8 and later.
        with controller.select(user_api=[]).limit():
            for library, count in changed:
                library.set_num_threads(count)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Each task gets one core. That also makes the numbers the same whatever n_jobs is.

    A limit that the whole process shares is given back by the last of the fits that overlap.
    """
    controller, own = _controller(len(sys.modules)), []
    with _shared.lock:
        for library in controller.lib_controllers:
            if _is_per_thread(library):
                own.append((library, library.num_threads))
            else:
                _shared.before.setdefault(library.filepath, (library, library.num_threads))
        _set(controller, [(library, 1) for library in controller.lib_controllers])
        _shared.users += 1
    try:
        yield
    finally:
        with _shared.lock:
            _shared.users -= 1
            if not _shared.users:
                own += _shared.before.values()
                _shared.before.clear()
            _set(controller, own)


@contextmanager
def keeping_warning_filters() -> Iterator[None]:
    """Around scikit-learn, whose own `catch_warnings` blocks restore each other's filters when
    threads overlap. The last of the overlapping callers puts the host's back."""
    with _shared.lock:
        if not _shared.filter_users:
            _shared.filters.enter_context(warnings.catch_warnings())
        _shared.filter_users += 1
    try:
        yield
    finally:
        with _shared.lock:
            _shared.filter_users -= 1
            if not _shared.filter_users:
                _shared.filters.close()
