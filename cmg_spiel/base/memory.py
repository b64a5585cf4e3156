"""Refuses work that cannot fit in memory, before the work begins."""

import contextlib
import math
import os
import pathlib

from cmg_spiel.errors import InputError

_CONTAINER_LIMIT = pathlib.Path("/sys/fs/cgroup/memory.max")
_MIN_CHECKED_BYTES = 1e5
"""Smaller sizes are not checked, since reading the limits costs a tenth of a small solve."""


def check_fits_in_memory(size: float, subject: str, advice: str) -> None:
    """Raises InputError, with `subject` and `advice`, if `size` bytes exceed the memory limit."""
    if size > _MIN_CHECKED_BYTES and size > (limit := memory_limit()):
        raise InputError(
            f"{subject} would need about {size / 1e9:,.1f} GB of memory, and this process may use "
            f"{limit / 1e9:,.1f} GB. {advice}"
        )


def memory_limit() -> float:
    """Returns the least of the machine's, the container's and the process's memory, in bytes."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(_CONTAINER_LIMIT.read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)
