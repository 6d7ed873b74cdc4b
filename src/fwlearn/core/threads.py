"""Change the settings that a fit shares with the program that calls it, and restore them after.

These are the numerical libraries' limits on threads, and the warning filters.
"""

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
    """This is the state that all fits in the process share.

    lock: must be held to read or change the other fields.
    limit_users: how many callers are now within `single_threaded`.
    original_limits: the thread limits that the calling program had set, for the libraries whose
        limit applies to the whole process. It maps a library's file path to the library and its
        limit.
    filter_users: how many callers are now within `keeping_warning_filters`.
    filters: restores the calling program's warning filters when it is closed.
    """

    lock: threading.Lock = field(default_factory=threading.Lock)
    limit_users: int = 0
    original_limits: dict[str, tuple[Any, int]] = field(default_factory=dict)
    filter_users: int = 0
    filters: ExitStack = field(default_factory=ExitStack)


_shared = _Shared()
# A forked child needs a new lock, because another thread may have held the old one.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_shared, "lock", threading.Lock()))


@cache
def _controller(modules: int) -> ThreadpoolController:
    """Return a controller of the thread limits of the numerical libraries that are loaded.

    Finding those libraries is slow, so the result is cached. `modules`, the number of imported
    modules, serves only as the cache's key: a new import may have loaded another library.
    """
    return ThreadpoolController()


def _is_per_thread(library: Any) -> bool:
    """Return whether a library's thread limit applies only to the thread that sets it.

    If not, the limit applies to the whole process.
    """
    if library.internal_api == "mkl":
        return "MKL_Set_Num_Threads_Local" in library.check_symbols
    return "openmp" in (library.user_api, getattr(library, "threading_layer", None))


def _set_limits(controller: ThreadpoolController, limits: list[tuple[Any, int]]) -> None:
    """Give each library its number of threads, unless it has that number already."""
    changed = [(library, count) for library, count in limits if library.num_threads != count]
    if changed:
        # From threadpoolctl 3.8, the first thread to set OpenBLAS's limit owns it, and other
        # threads' calls are ignored. Leaving any `limit()` context gives up that ownership.
        # This context selects no library, so leaving it does not restore any old limit.
        with controller.select(user_api=[]).limit():
            for library, count in changed:
                library.set_num_threads(count)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit the numerical libraries to one thread, so that each task uses one core.

    This also makes the results the same whatever n_jobs is. Some limits apply to the whole process.
    If several fits run at once, those limits are restored when the last fit finishes.
    """
    # The controller is cached. It is rebuilt when the number of imported modules changes, since an
    # import may have loaded another numerical library.
    controller = _controller(len(sys.modules))
    # This caller restores the limits that belong to its own thread. The limits of the whole process
    # are saved by the first caller, and restored by the last.
    limits_to_restore = []
    with _shared.lock:
        for library in controller.lib_controllers:
            if _is_per_thread(library):
                limits_to_restore.append((library, library.num_threads))
            else:
                limit = (library, library.num_threads)
                _shared.original_limits.setdefault(library.filepath, limit)
        _set_limits(controller, [(library, 1) for library in controller.lib_controllers])
        _shared.limit_users += 1
    try:
        yield
    finally:
        with _shared.lock:
            _shared.limit_users -= 1
            if not _shared.limit_users:
                limits_to_restore += _shared.original_limits.values()
                _shared.original_limits.clear()
            _set_limits(controller, limits_to_restore)


@contextmanager
def keeping_warning_filters() -> Iterator[None]:
    """Restore the calling program's warning filters after scikit-learn has run in threads.

    Scikit-learn uses `warnings.catch_warnings`, which is not thread-safe: one thread can leave
    another's temporary filters in place. So the first caller to enter this context saves the
    filters, and the last to leave restores them.
    """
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
