"""These values tune the command line. Each says what it does, and where it came from."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CommandLineTuning:
    reused_array_bytes: int = 30 * 2**20
    """The process keeps freed arrays of up to this size for reuse. It is just under the 32 MiB to
    which glibc will raise M_MMAP_THRESHOLD (see mallopt(3))."""

    scheduler_timeout: int = 10
    """A Dask scheduler has this many seconds to answer (judgement)."""

    levels_shown: int = 4
    """`fwlearn inspect` quotes this many of a category's levels (judgement)."""


TUNING = CommandLineTuning()
