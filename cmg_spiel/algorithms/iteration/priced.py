"""Terms that act through prices alone, as a series of ordinary games.

At given prices the game has no terms, and Nash iteration solves it in a few passes, also under a
conflict that stalls gradient steps. The prices follow their statistics, as in Uzawa's method, by
steps that shrink at each reversal, as in Riedmiller and Braun's RPROP (ICNN 1993). It ends where
the prices come to rest. They never do between two equilibria that would have to be mixed, but a
game has many, and each attempt meets others.
"""

import contextlib
import dataclasses

import numpy as np

from cmg_spiel.algorithms.iteration import flat
from cmg_spiel.algorithms.iteration.batches import Batch, batches_of
from cmg_spiel.algorithms.iteration.board import Board
from cmg_spiel.algorithms.iteration.crew import Crew, passing_on_interrupts
from cmg_spiel.algorithms.iteration.loading import load_kernels_aside
from cmg_spiel.algorithms.iteration.methods import Methods
from cmg_spiel.algorithms.mirror.pricing import Statistics, on_the_simplex
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.arrays import Array, Profile
from cmg_spiel.model.occupancy import visits
from cmg_spiel.utilities.objective import Objective

_STEPS, _PASSES, _DAMPING = 60, 20, 0.5
_FIRST_LENGTH, _GROWTH, _SHRINKAGE = 0.3, 1.2, 0.6
_PRECISION, _AIM = 1e-3, 0.3
"""Shares of the tolerance: for a stage game, and for the prices."""


class _Pricer:
    """Moves the prices of one maximum's pieces, or those of a player's squares."""

    def __init__(self, statistics: Statistics, members: Array, length: float) -> None:
        self._statistics, self._members, self._length = statistics, members, min(length, 1.0)
        self._last, self.has_turned = np.zeros(len(members)), False

    def step(self) -> None:
        own, members = self._statistics, self._members
        prices, levels = own.prices[members], own.levels[members]
        if own.groups[members[0]] < 0:
            move = self._length * (2 * levels - prices)
        else:
            move = on_the_simplex(prices + self._length * levels / (np.ptp(levels) or 1)) - prices
        agreement, self._last = move @ self._last, move
        if agreement:
            self._length = min(self._length * (_GROWTH if agreement > 0 else _SHRINKAGE), 1.0)
        self.has_turned |= bool(agreement < 0)
        own.prices[members] += move


class PriceIteration:
    def __init__(self, problem: Problem, monitor: Monitor, seed: int) -> None:
        self._problem, self._monitor, self._rng = problem, monitor, np.random.default_rng(seed)
        tables = problem.tables
        self._statistics = [
            Statistics(objective or Objective.zero(tables, player), tables.reward_ranges[player])
            for player, objective in enumerate(problem.objectives)
        ]
        self._least_gap = np.inf
        load_kernels_aside(monitor)
        with passing_on_interrupts():
            self._batches = list(batches_of(flat.flat_game(tables, False), tables.ended))

    def straight_ahead(self, max_steps: int) -> bool:
        """Until a price turns back, which as a rule calls for a mix that mirror ascent finds."""
        # Past its best joint plan, a team would settle for any equilibrium.
        steps = 1 if self._problem.tables.is_team else min(_STEPS, max_steps)
        return self._attempt(steps, is_first=True)

    def search(self, steps: int) -> bool:
        """Attempts of about so many steps in all."""
        self._monitor.record(self._monitor.last_step, note="ordinary games at given prices")
        return any(self._attempt(_STEPS, is_first=False) for _ in range(0, steps, _STEPS))

    def _attempt(self, steps: int, *, is_first: bool) -> bool:
        """Whether the evaluator is content. It goes on from the prices of the last attempt."""
        monitor, tolerance, board = self._monitor, self._problem.tolerance, None
        pricers = [
            _Pricer(own, members, _FIRST_LENGTH * self._rng.lognormal())
            for own in self._statistics
            for members in (np.flatnonzero(own.groups < 0), *own.members())
            if len(members)
        ]
        batches = self._batches if is_first else list(map(self._shuffled, self._batches))
        first = 0 if is_first else monitor.last_step + 1
        may_team_up = is_first and self._problem.tables.is_team
        with contextlib.closing(Crew(monitor.check_time)) as crew:
            for step in range(first, first + steps):
                board, is_at_rest = self._equilibrium(board, batches, crew, may_team_up)
                profile = board.profile()
                gap = self._gap(profile)
                if is_at_rest and gap <= _AIM * tolerance:
                    return monitor.check(step, profile, loss=gap, clues=self._clues(profile))
                if is_at_rest and not is_first and gap < self._least_gap / 2:
                    # So that a run which is cut short has it.
                    self._least_gap, clues = gap, self._clues(profile)._replace(alone=True)
                    if monitor.check(step, profile, loss=gap, clues=clues):
                        return True
                else:
                    monitor.record(step, profile if is_first else None, loss=gap)
                monitor.advance(1)
                for pricer in pricers:
                    pricer.step()
                if is_first and any(pricer.has_turned for pricer in pricers):
                    break
        return False

    def _shuffled(self, batch: Batch) -> Batch:
        """Each order of the states leads to another equilibrium."""
        states = self._rng.permutation(batch.states) if batch.is_cyclic else batch.states
        return batch._replace(states=states)

    def _equilibrium(
        self, before: Board | None, batches: list[Batch], crew: Crew, may_team_up: bool
    ) -> tuple[Board, bool]:
        """That of the priced game, from the last one's policies; and whether it is one."""
        tables = self._problem.tables
        charges = np.array([own.features @ own.prices for own in self._statistics])
        charges *= tables.reward_ranges[:, None] * tables.timed[:, tables.moves.states]
        priced = dataclasses.replace(tables, rewards=tables.rewards - charges)
        precision = max(_PRECISION * self._problem.tolerance, 1e-15)
        game = flat.flat_game(priced, may_team_up and priced.is_team)
        board = Board(priced, game, crew, precision)
        board.plan = before.plan if before else board.plan
        with passing_on_interrupts():
            at_rest = [self._settle(board, each, not before) for each in batches]
        return board, all(at_rest)

    def _settle(self, board: Board, batch: Batch, is_new: bool) -> bool:
        salt = int(self._rng.integers(2**30))
        if not batch.is_cyclic:
            board.induce(batch.states, batch.is_level, salt)
            return True
        methods, states = Methods(board, salt, lambda _: None), batch.states
        if len(board.game.discounts) == 1:
            methods.policy_iteration(states)
            return True
        if not is_new:
            board.evaluate(states)
        return methods.opening(states, is_new) or methods.value_iteration(states, _DAMPING, _PASSES)

    def _gap(self, profile: Profile) -> float:
        """Measures the statistics, and gives the most that a player loses by their prices."""
        tables = self._problem.tables
        times = visits(tables, profile) @ tables.moves.played(profile)
        for own, time in zip(self._statistics, times, strict=True):
            own.levels = time @ own.features + own.offsets
        return max(own.gap() for own in self._statistics)

    def _clues(self, profile: Profile) -> Clues:
        parts = zip(self._statistics, self._problem.tables.moves.choices, profile, strict=True)
        hints = [own.hint(each.pack(pi), np.zeros(each.size)) for own, each, pi in parts]
        return Clues(hints=dict(enumerate(hints)), enough=self._problem.tolerance)
