"""Loads the kernels from the cache, or compiles them, all before the first is needed."""

import contextlib
import functools
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import event

from cmg_spiel.algorithms.iteration import flat
from cmg_spiel.algorithms.iteration.batches import batches_of
from cmg_spiel.algorithms.iteration.iterate import Iterate
from cmg_spiel.algorithms.iteration.kernels import linear
from cmg_spiel.algorithms.iteration.thread_pool import ThreadPool
from cmg_spiel.base import clock
from cmg_spiel.base.kernels import cache_folder
from cmg_spiel.base.progress import notice
from cmg_spiel.base.threads import usable_threads
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.model.tables import Tables


def new_iterate(tables: Tables, *, as_team: bool, pool: ThreadPool | None = None) -> Iterate:
    """An iterate with no policies yet, whose kernels are loaded."""
    load_kernels()
    return Iterate(
        tables, flat.flat_game(tables, as_team), pool or ThreadPool(clock.current().check), 0.0
    )


@functools.cache
@clock.paused()
def load_kernels() -> None:
    """Calls each kernel on a game of two states, without counting against the time limit."""
    iterate = _tiny_iterate()
    with announcing_compilation("its solver, which takes about 20 seconds", True) as compilation:
        iterate.plan.moves[:] = 0
        for batch in batches_of(iterate.game, iterate.tables.ended):
            iterate.evaluate(batch.states)
        linear.bicgstab(
            np.zeros(1, np.uint32), np.zeros(0, np.uint32), np.zeros(0), np.zeros(0), 1.0
        )
        if compilation.helper:
            compilation.helper.wait()
        _load_the_pass()


@contextlib.contextmanager
def announcing_compilation(what: str, with_helper: bool = False) -> Iterator["_Compilation"]:
    compilation = _Compilation(what, with_helper)
    with event.install_listener("numba:compile", compilation), contextlib.closing(compilation):
        yield compilation


def _tiny_iterate() -> Iterate:
    tables = tables_of(MarkovGame([[[1, 0]], [[1, 0]]], [[[0], [1]]], 0.5))
    return Iterate(tables, flat.flat_game(tables, as_team=True), ThreadPool(lambda: None), 1.0)


def _load_the_pass() -> None:
    _tiny_iterate().improve(np.arange(2, dtype=np.int32), 1.0)


class _Compilation(event.Listener):
    """Tells the user, and has another process put the largest kernel in the cache meanwhile."""

    def __init__(self, what: str, with_helper: bool) -> None:
        self._what, self._with_helper, self._has_begun = what, with_helper, False
        self.helper: subprocess.Popen[bytes] | None = None

    def on_start(self, _: Any) -> None:
        if self._has_begun:
            return
        self._has_begun, folder = True, cache_folder(Path(linear.__file__).parent)
        later = "Later runs load it." if folder else "To keep it, set NUMBA_CACHE_DIR."
        notice(f"cmg_spiel is compiling {self._what}. {later}")
        is_python = os.path.basename(sys.executable or "").lower().startswith("python")
        if self._with_helper and is_python and folder and usable_threads() > 1:
            path, quiet = os.pathsep.join(map(str, sys.path)), subprocess.DEVNULL
            with contextlib.suppress(OSError):
                self.helper = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    env={**os.environ, "PYTHONPATH": path},
                    stdin=quiet,
                    stdout=quiet,
                    stderr=quiet,
                )

    def on_end(self, _: Any) -> None:
        pass

    def close(self) -> None:
        if self.helper:
            self.helper.kill()
            self.helper.wait()


if __name__ == "__main__":
    _load_the_pass()
