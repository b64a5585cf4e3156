"""Loads the kernels from the cache, or compiles them, all before the first is needed."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import event

from cmg_spiel.algorithms.iteration import flat
from cmg_spiel.algorithms.iteration.batches import topological_batches
from cmg_spiel.algorithms.iteration.iterate import NashIterate
from cmg_spiel.algorithms.iteration.kernels import linear
from cmg_spiel.algorithms.iteration.thread_pool import ThreadPool
from cmg_spiel.base import clock
from cmg_spiel.base.kernels import cache_folder
from cmg_spiel.base.progress import print_notice
from cmg_spiel.model.game import MarkovGame, tables_of


@functools.cache
@clock.paused()
def load_kernels() -> None:
    """Makes Numba load or compile every kernel, by calling each on a game of two states. The time
    that this takes does not count against the time limit.
    """
    tables = tables_of(MarkovGame([[[1, 0]], [[1, 0]]], [[[0], [1]]], 0.5))
    iterate = NashIterate(
        tables, flat.flat_game(tables, as_team=True), ThreadPool(lambda: None), 1.0
    )
    with event.install_listener("numba:compile", _CompileNotice()):
        iterate.improvement_pass(np.arange(2, dtype=np.int32), 1.0)
        for batch in topological_batches(iterate.game, tables.ended):
            iterate.evaluate(batch.states)
        linear.bicgstab(
            np.zeros(1, np.uint32), np.zeros(0, np.uint32), np.zeros(0), np.zeros(0), 1.0
        )


class _CompileNotice(event.Listener):
    """Tells the user once that Numba is compiling."""

    has_begun = False

    def on_start(self, _: Any) -> None:
        if not self.has_begun:
            self.has_begun, folder = True, cache_folder(Path(linear.__file__).parent)
            later = "Later runs load it." if folder else "To keep it, set NUMBA_CACHE_DIR."
            print_notice(
                f"cmg_spiel is compiling its solver, which takes about half a minute. {later}"
            )

    def on_end(self, _: Any) -> None:
        pass
