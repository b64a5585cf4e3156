"""One run of Nash iteration: the batches in their order, and then the evaluator."""

import contextlib

import numpy as np

from cmg_spiel.algorithms.iteration import flat
from cmg_spiel.algorithms.iteration.batches import Batch, batches_of
from cmg_spiel.algorithms.iteration.board import Board, Pass
from cmg_spiel.algorithms.iteration.crew import Crew, passing_on_interrupts
from cmg_spiel.algorithms.iteration.handover import Handover
from cmg_spiel.algorithms.iteration.loading import load_kernels_aside
from cmg_spiel.algorithms.iteration.settling import OutOfPasses, Settling
from cmg_spiel.algorithms.monitor import ROUNDING_ERROR, Monitor
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.problem import Problem

# Shares of the tolerance. The second serves long episodes, and games with huge penalties.
_PRECISIONS = (1e-4, 1e-9)
_RECORDS_PER_DOUBLING = 16


class IterationRun:
    def __init__(self, problem: Problem, monitor: Monitor, max_passes: int, seed: int) -> None:
        self._problem, self._monitor, self._max_passes = problem, monitor, max_passes
        self._rng = np.random.default_rng(seed)
        self._step = monitor.last_step
        self._left, self._record_at = max_passes, 0.0

    def solve(self) -> str:
        """Runs until the evaluator is content, and else says why not."""
        tables, monitor = self._problem.tables, self._monitor
        load_kernels_aside(monitor)
        monitor.start(None)
        with contextlib.closing(Crew(monitor.check_time)) as crew:
            board = Board(tables, flat.flat_game(tables, tables.is_team), crew, 0.0)
            for share in _PRECISIONS:
                board.precision = max(share * self._problem.tolerance, 1e-15)
                try:
                    with passing_on_interrupts():
                        batches = batches_of(board.game, tables.ended)
                        unsettled = sum(self._settle(board, batch, share) for batch in batches)
                except KeyboardInterrupt:
                    monitor.record(self._step, board.profile())
                    raise
                if monitor.check(self._step, board.profile(), clues=Clues(board.totals())):
                    return ""
                if unsettled:
                    return (
                        f"A component of {unsettled:,} states has not settled in max_passes="
                        f"{self._max_passes}. Raise that, or try another seed."
                    )
        return ROUNDING_ERROR

    def _settle(self, board: Board, batch: Batch, share: float) -> int:
        """The number of states that are left unsettled."""
        if not batch.is_cyclic:
            self._note_pass(
                board.induce(batch.states, batch.is_level, int(self._rng.integers(2**30)))
            )
            return 0
        self._left = self._max_passes
        handover = Handover(board, self._monitor, self._problem.tolerance * share * 1e3)
        try:
            Settling(batch.states, handover, self._rng, self._count_pass, self._note_turn).run()
        except OutOfPasses:
            return len(batch.states)
        return 0

    def _count_pass(self, done: Pass) -> None:
        self._note_pass(done)
        self._left -= 1
        if self._left <= 0:
            raise OutOfPasses

    def _note_pass(self, done: Pass) -> None:
        self._step += 1
        self._monitor.advance(1)
        if self._step >= self._record_at:
            self._monitor.record(self._step, loss=done.residual)
            self._record_at = self._step * (1 + 1 / _RECORDS_PER_DOUBLING)

    def _note_turn(self, note: str) -> None:
        self._monitor.record(self._step, note=note)
