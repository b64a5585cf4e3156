"""Terms that act through prices alone, as a series of ordinary games.

At given prices the game has no terms, and Nash iteration solves it in a few passes, also under a
conflict that stalls gradient steps. The prices follow their statistics, as in Uzawa's method, by
steps that shrink at each reversal, as in Riedmiller and Braun's RPROP (ICNN 1993). It ends where
the prices come to rest. They never do between two equilibria that would have to be mixed, but a
game has many, and each attempt meets others.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Generator
from typing import TYPE_CHECKING

import numpy as np

from cmg_spiel.algorithms.chain_solver import ChainSolver
from cmg_spiel.algorithms.iteration.settings import Settings
from cmg_spiel.algorithms.mirror.pricing import (
    Statistics,
    act_by_prices,
    on_the_simplex,
    tie_prices,
)
from cmg_spiel.algorithms.strategy import Step, Steps, Strategy, Task
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.problem import Problem

if TYPE_CHECKING:
    from cmg_spiel.algorithms.iteration.batches import Batch
    from cmg_spiel.algorithms.iteration.iterate import Iterate


@dataclasses.dataclass(frozen=True)
class PriceIteration(Strategy):
    """Price iteration, whose step solves the ordinary game at given prices and then moves them.

    Attributes:
        searches: If false, it makes one attempt, until a price turns back. That as a rule calls for
            a mix, which mirror ascent finds. If true, it goes on from ever other equilibria.
        most_prices: A search takes no more for one player. A `SafeRegion` has two for each state.
        attempt: The steps of one attempt.
        passes: The most that a component gets at one step's prices.
        first_length: The median of a price's first step. It is multiplied by `growth` while the
            price keeps its direction, and by `shrinkage` when it turns.
        precision: What a stage game may leave, and `aim` what the prices may; both as shares of the
            tolerance.
    """

    searches: bool = True
    most_prices: int = 24
    attempt: int = 60
    passes: int = 40
    first_length: float = 0.3
    growth: float = 1.2
    shrinkage: float = 0.6
    precision: float = 1e-3
    aim: float = 0.3

    def takes(self, task: Task) -> bool:
        objectives = task.problem.objectives
        # A player alone meets no conflict, so mirror ascent serves.
        if not act_by_prices(objectives) or len(objectives) == 1:
            return False
        counts = (each.num_statistics for each in objectives if each)
        return max(counts) <= self.most_prices if self.searches else task.start is None

    def step_work(self, problem: Problem) -> float:
        return self.passes * problem.pass_work

    def steps(self, task: Task) -> Steps:
        run = _Run(self, task)
        while self.searches:
            yield from run.attempt(self.attempt)
        # Past its best joint plan, a team would settle for any equilibrium.
        yield from run.attempt(1 if task.problem.tables.is_team else self.attempt)
        return ""


class _Pricer:
    """Moves the prices of one maximum's pieces, or those of a player's squares."""

    def __init__(self, statistics: Statistics, members: Array, length: float) -> None:
        self._statistics, self._members, self._length = statistics, members, min(length, 1.0)
        self._last, self.has_turned = np.zeros(len(members)), False

    def step(self, growth: float, shrinkage: float) -> None:
        own, members = self._statistics, self._members
        prices, levels = own.prices[members], own.levels[members]
        if own.groups[members[0]] < 0:
            move = self._length * (2 * levels - prices)
        else:
            move = on_the_simplex(prices + self._length * levels / (np.ptp(levels) or 1)) - prices
        agreement, self._last = move @ self._last, move
        if agreement:
            self._length = min(self._length * (growth if agreement > 0 else shrinkage), 1.0)
        self.has_turned |= bool(agreement < 0)
        own.prices[members] += move


class _Run:
    """The prices, which each attempt takes over from the last."""

    def __init__(self, strategy: PriceIteration, task: Task) -> None:
        self._strategy, self._problem = strategy, task.problem
        self._rng = np.random.default_rng([task.seed, strategy.searches])
        objectives = task.problem.all_objectives
        self._statistics = list(map(Statistics, objectives, task.problem.scales))
        pairs = zip(objectives, self._statistics, strict=True)
        self._by_move = [(each.by_move(own.features), own) for each, own in pairs]

    def attempt(self, steps: int) -> Generator[Step, None, None]:
        # Only now is Numba needed.
        with clock.paused():
            from cmg_spiel.algorithms.iteration.batches import batches_of
            from cmg_spiel.algorithms.iteration.loading import new_iterate

        strategy, tables, tolerance = self._strategy, self._problem.tables, self._problem.tolerance
        pricers = [
            _Pricer(own, members, strategy.first_length * self._rng.lognormal())
            for own in self._statistics
            for members in (np.flatnonzero(own.groups < 0), *own.members())
            if len(members)
        ]
        iterate = new_iterate(tables, as_team=False)
        batches = list(batches_of(iterate.game, tables.ended))
        if strategy.searches:
            # Each order of the states leads to another equilibrium.
            batches = [
                each._replace(states=self._rng.permutation(each.states)) if each.is_cyclic else each
                for each in batches
            ]
        with contextlib.closing(iterate.pool):
            for count in range(steps):
                charges = np.array([features @ own.prices for features, own in self._by_move])
                charges *= self._problem.scales[:, None] * tables.timed[:, tables.moves.states]
                priced = dataclasses.replace(tables, rewards=tables.rewards - charges)
                as_team = tables.is_team and priced.is_team and not strategy.searches
                before, iterate = iterate, new_iterate(priced, as_team=as_team, pool=iterate.pool)
                iterate.precision = max(strategy.precision * tolerance, 1e-15)
                iterate.plan = before.plan if count else iterate.plan
                work, is_at_rest = self._solve(iterate, batches, is_warm=count > 0)
                gap = self._gap(profile := iterate.profile())
                is_ready = is_at_rest and gap <= strategy.aim * tolerance
                clues = self._clues(profile) if is_ready else None
                yield Step(
                    work + 1e-3 + 2 * self._problem.pass_work,
                    profile if is_at_rest else None,
                    0.0 if is_ready else gap,
                    is_ready,
                    clues=lambda known=clues: known,  # type: ignore[misc]
                    loss=gap,
                    counts=count > 0 or strategy.searches or not is_ready,
                )
                for pricer in pricers:
                    pricer.step(strategy.growth, strategy.shrinkage)
                tie_prices(self._statistics)
                if is_ready or (not strategy.searches and any(each.has_turned for each in pricers)):
                    return

    def _solve(
        self, iterate: "Iterate", batches: list["Batch"], is_warm: bool
    ) -> tuple[float, bool]:
        """Gives each component its passes. Returns their work, and whether all came to rest."""
        from cmg_spiel.algorithms.iteration.components import ComponentSolver

        settings, work, is_at_rest = Settings(jacobi_passes=0), 0.0, True
        for batch in batches:
            steps = ComponentSolver(iterate, batch, settings, self._rng).steps(
                is_warm and batch.is_cyclic
            )
            most = None if len(iterate.game.discounts) == 1 else self._strategy.passes
            work += sum(
                each.work for each in itertools.islice(steps, most) if isinstance(each, Step)
            )
            is_at_rest &= next(steps, None) is None
        return work, is_at_rest

    def _gap(self, profile: Profile) -> float:
        """Measures the statistics, and gives the most that a player loses by their prices."""
        tables = self._problem.tables
        policies = [own.pack(pi) for own, pi in zip(tables.choices, profile, strict=True)]
        play = tables.under(policies)
        visits = functools.cache(ChainSolver(tables, play.chain, 1e-12, compiled=True).visits)
        for own, policy, first in zip(self._statistics, policies, tables.leaders, strict=True):
            own.measure(play, visits(first), policy)
        return max(own.gap() for own in self._statistics)

    def _clues(self, profile: Profile) -> Clues:
        parts = zip(self._statistics, self._problem.tables.moves.choices, profile, strict=True)
        hints = [own.hint(each.pack(pi), np.zeros(each.size)) for own, each, pi in parts]
        return Clues(hints=dict(enumerate(hints)), enough=self._problem.tolerance)
