"""Nash value iteration on a whole game without terms, one batch of components after another."""

import itertools
from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.iteration import flat
from cmg_spiel.algorithms.iteration.batches import topological_batches
from cmg_spiel.algorithms.iteration.components import ComponentSolver
from cmg_spiel.algorithms.iteration.iterate import NashIterate
from cmg_spiel.algorithms.iteration.loading import load_kernels
from cmg_spiel.algorithms.iteration.thread_pool import ThreadPool
from cmg_spiel.algorithms.method import Step
from cmg_spiel.base import clock
from cmg_spiel.model.tables import Tables

_PASSES_PER_ROUND = 40


class NashValueIteration:
    """Runs Nash value iteration on a whole game, one batch of states after another. It owns a
    thread pool, so close it after use.

    Args:
        precision: The gain that a stage game may leave, as a share of the reward range.
    """

    def __init__(self, tables: Tables, precision: float, rng: np.random.Generator) -> None:
        load_kernels()
        game, pool = flat.flat_game(tables, tables.is_team), ThreadPool(clock.current().check)
        self.iterate, self._rng = NashIterate(tables, game, pool, max(precision, 1e-15)), rng
        self._batches = list(topological_batches(game, tables.ended))

    def close(self) -> None:
        self.iterate.pool.close()

    def steps(self, is_warm: bool) -> Iterator[Step]:
        """Solves all batches of states, and yields a `Step` for each pass. The run's step count
        grows only to the number of passes of the slowest batch.

        Args:
            is_warm: Whether the states have policies already, which they keep if they can.
        """
        most_passes = 0
        for batch in self._batches:
            passes = 0
            for step in ComponentSolver(self.iterate, batch, self._rng).steps(is_warm):
                passes += step.counts
                yield step._replace(counts=passes > most_passes)
                most_passes = max(most_passes, passes)

    def run_round(self, is_warm: bool) -> tuple[float, bool]:
        """Gives each batch of states a limited number of passes. Returns the work, and whether all
        batches converged. If `is_warm`, states keep their current policies where they can.
        """
        work, has_converged = 0.0, True
        # Policy iteration is sure to end, so one player's needs no limit.
        most = None if len(self.iterate.game.discounts) == 1 else _PASSES_PER_ROUND
        for batch in self._batches:
            solver = ComponentSolver(self.iterate, batch, self._rng)
            steps = solver.steps(is_warm and batch.is_cyclic, may_start_again=False)
            work += sum(step.work for step in itertools.islice(steps, most))
            has_converged &= next(steps, None) is None
        return work, has_converged

    def change_rewards(self, tables: Tables) -> None:
        """Switches to `tables`, a game that differs only in its rewards. The current policies are
        kept as a warm start.
        """
        old = self.iterate
        self.iterate = NashIterate(tables, flat.flat_game(tables, False), old.pool, old.precision)
        self.iterate.flat_profile = old.flat_profile

    def restart(self) -> None:
        """Forgets the policies and shuffles the states, which leads to another equilibrium."""
        self.iterate.flat_profile = flat.empty_flat_profile(self.iterate.game)
        for batch in self._batches:
            if batch.is_cyclic:
                self._rng.shuffle(batch.states)
