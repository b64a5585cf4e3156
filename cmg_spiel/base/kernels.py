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
from numba.core.caching import FunctionCache

from cmg_spiel.base.progress import print_notice

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER = {**_OPTIONS, "no_cpython_wrapper": True}


def inner_kernel(function: _Function) -> _Function:
    """Compiles a Numba function that only kernels call. It is cached as a part of their code."""
    return cast(_Function, numba.njit(**_INNER)(function))


def inlined_kernel(function: _Function) -> _Function:
    """Compiles a Numba function that is always inlined and does no reference counting.

    This suits the innermost loops, where a call would cost more than the work.
    """
    options = {**_INNER, "forceinline": True, "_nrt": False}
    return cast(_Function, numba.njit(**options)(function))


def fast_math_kernel(function: _Function) -> _Function:
    """Compiles a Numba function for kernels to call, whose sums may be reordered to vectorize."""
    return cast(_Function, numba.njit(fastmath={"reassoc"}, **_INNER)(function))


def kernel(function: _Function) -> _Function:
    """Compiles a Numba function that Python calls, and caches its machine code on disk."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    if folder := cache_folder(Path(function.__code__.co_filename).parent):
        config = cast(Any, numba.config)
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        # Numba raises this if it finds no place to write, as on a disk that has just filled up.
        with contextlib.suppress(RuntimeError):
            dispatcher._cache = _FaultTolerantCache(function, folder)
        config.CACHE_DIR = usual
    return cast(_Function, dispatcher)


class _FaultTolerantCache(FunctionCache):
    """A Numba cache that reports a damaged file or a full disk and goes on, instead of raising."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        super().__init__(function)
        self._folder = folder

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # A damaged pickle may fail in any way.
            _notify_once(f"The compiled code in {self._folder} is damaged, and is replaced.")
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            _notify_once(
                f"The compiled code cannot be kept in {self._folder} ({cause}), so each run "
                "compiles it. Make room there, or set NUMBA_CACHE_DIR."
            )


_notify_once = functools.cache(print_notice)


@functools.cache
def cache_folder(kernels: Path) -> Path | None:
    """Returns the cache folder for the kernels in a source folder, or None if none is writable.

    The folder is named by a hash of all the sources, since Numba does not notice a change in a file
    that a kernel calls into.
    """
    digest = hashlib.sha256()
    for source in sorted({Path(__file__), *kernels.glob("*.py")}):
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
