"""Compiles kernels with Numba, and keeps the machine code in the user's cache folder."""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER = {**_OPTIONS, "no_cpython_wrapper": True}


def inner(function: _Function) -> _Function:
    """For what kernels call. Its code is cached as a part of theirs."""
    return cast(_Function, numba.njit(**_INNER)(function))


def inlined(function: _Function) -> _Function:
    """For the innermost loops, where a call or a reference count would cost more than the work."""
    options = {**_INNER, "forceinline": True, "_nrt": False}
    return cast(_Function, numba.njit(**options)(function))


def reordering(function: _Function) -> _Function:
    """For sums that may be taken several terms at a time."""
    return cast(_Function, numba.njit(fastmath={"reassoc"}, **_INNER)(function))


def kernel(function: _Function) -> _Function:
    """For what Python calls."""
    folder, config = cache_folder(), cast(Any, numba.config)
    usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        return cast(_Function, numba.njit(cache=folder is not None, **_OPTIONS)(function))
    finally:
        config.CACHE_DIR = usual


@functools.cache
def cache_folder() -> Path | None:
    """None if none can be written.

    It is named by all the sources, since Numba misses a change in a file that a kernel calls into.
    """
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    bases = map(os.environ.get, ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"))
    for base in filter(None, [*bases, os.path.expanduser("~/.cache")]):
        folder = Path(base, "cmg_spiel", digest.hexdigest()[:16])
        with contextlib.suppress(OSError):
            if not base.startswith("~"):
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None
