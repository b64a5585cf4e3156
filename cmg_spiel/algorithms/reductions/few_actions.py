"""A problem on few of its choices, which grows by those that its equilibrium lacks.

With few choices left, a game has few folds, and its path is short. This is the double oracle of
McMahan, Gordon and Blum, ICML 2003, except that it drops what is out of use. A choice that has to
be called back stays for longer each time, so the problem closes in on the states in conflict.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from cmg_spiel.algorithms.homotopy import reporting
from cmg_spiel.algorithms.mirror.ascent import Ascent
from cmg_spiel.algorithms.mirror.pricing import Statistics, act_by_prices
from cmg_spiel.algorithms.strategy import Step, Steps, Strategy, Task
from cmg_spiel.base.arrays import Array, Profile, normalized
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.game import game_of, names_of
from cmg_spiel.model.moves import Moves
from cmg_spiel.utilities.objective import Objective

_IN_USE, _GAINFUL = 1e-7, 1e-9


@dataclasses.dataclass(frozen=True)
class FewActions(Strategy):
    """The double oracle, from the likeliest actions of the row that it waited for.

    Attributes:
        steps_per_problem: What one restricted problem is worth.
        failures: It is stuck after so many of those in a row.
    """

    steps_per_problem: int = 150
    failures: int = 8

    def takes(self, task: Task) -> bool:
        return act_by_prices(task.problem.objectives) and not task.target.temperature

    def step_work(self, problem: Problem) -> float:
        return reporting.step_work(problem)

    def steps(self, task: Task) -> Steps:
        rng, work = np.random.default_rng([task.seed, 1]), self.step_work(task.problem)
        while True:
            restricted, failures = Restriction(task.problem, task.latest() or task.prior, rng), 0
            while failures < self.failures:
                seed, start = int(rng.integers(2**30)), restricted.prior()
                answer = yield Task(
                    restricted.problem(), start=start, seed=seed, max_steps=self.steps_per_problem
                )
                failures = 0 if answer.profile else failures + 1
                gap = restricted.learn(answer.profile, answer.hints)
                is_whole = bool(answer.profile) and gap <= 10 * task.problem.tolerance
                yield Step(3 * work, restricted.profile, 0.0 if is_whole else gap, is_whole)


class _Roster:
    """Which choices the restricted problem holds, as the Boolean `kept`."""

    def __init__(self, kept: Array) -> None:
        self.kept = kept
        self._calls, self._tenures = np.zeros((2, *kept.shape), int)

    def renew(self, in_use: Array, called: Array) -> None:
        self._tenures = np.where(called, 4 * self._calls, self._tenures - 1)
        self._calls += called
        self.kept = in_use | called | (self._tenures > 0)

    def shorten_tenures(self) -> None:
        self._tenures //= 2


class Restriction:
    """A problem on the choices in use, whose latest equilibrium is `profile`."""

    def __init__(self, problem: Problem, near: Profile, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        self.profile: Profile = tuple(np.eye(pi.shape[1])[pi.argmax(axis=1)] for pi in near)
        self._actions = [_Roster(policy > 0) for policy in self.profile]
        self._ascent = self._looked_at({})
        self._pieces = [_Roster(_likely_pieces(seat.statistics)) for seat in self._ascent.seats]

    def problem(self) -> Problem:
        allowed = [roster.kept for roster in self._actions]
        tables, moves = self._problem.tables, Moves.of(allowed)
        parts = zip(tables.moves.choices, allowed, tables.moves.parts, strict=True)
        (rows,) = np.nonzero(np.all([own.pack(mask)[part] for own, mask, part in parts], axis=0))
        transitions, rewards = tables.transitions[rows], tables.rewards[:, rows]
        small = dataclasses.replace(tables, moves=moves, transitions=transitions, rewards=rewards)

        def restricted(objective: Objective, kept: Array) -> Objective:
            return dataclasses.replace(
                objective,
                moves=moves,
                squares=objective.squares[rows],
                pieces=objective.pieces[rows][:, kept],
                offsets=objective.offsets[kept],
                groups=objective.groups[kept],
                limits=(),
            )

        objectives = tuple(
            each and restricted(each, np.flatnonzero(roster.kept))
            for each, roster in zip(self._problem.objectives, self._pieces, strict=True)
        )
        game = game_of(small, names_of(self._problem.game))
        return Problem(game, objectives, self._problem.tolerance / 2)

    def prior(self) -> Profile:
        pairs = zip(self.profile, self._actions, strict=True)
        return tuple(normalized((policy + 1e-3) * roster.kept) for policy, roster in pairs)

    def learn(self, profile: Profile | None, hints: Mapping[int, Hint]) -> float:
        """Takes in the restricted equilibrium, if one was found, and gives its gap in the whole."""
        if profile:
            self.profile = profile
            self._ascent = self._looked_at(hints)
        else:
            for roster in self._actions:
                roster.shorten_tenures()
        for roster, policy, called in zip(self._actions, self.profile, self._drawn(), strict=True):
            roster.renew(policy >= _IN_USE, called)
        for roster, seat in zip(self._pieces, self._ascent.seats, strict=True):
            likely = _likely_pieces(seat.statistics)
            roster.renew(likely, likely & ~roster.kept)
        return self._ascent.gap()

    def _drawn(self) -> list[Array]:
        """A few of the actions that would gain, the more likely the more they would."""
        lots = []
        for seat, policy in zip(self._ascent.seats, self.profile, strict=True):
            gains = (seat.choices.spread(seat.advantages) * (policy < _IN_USE) - _GAINFUL).clip(0)
            lots.append(np.sqrt(gains) * self._rng.random(gains.shape))
        ranked = np.sort(np.concatenate(lots, axis=None))
        most = max(6, int(np.count_nonzero(ranked)) // 5)
        cutoff = ranked[-self._rng.integers(1, most, endpoint=True) :][0]
        return [(own >= cutoff) & (own > 0) for own in lots]

    def _looked_at(self, hints: Mapping[int, Hint]) -> Ascent:
        """The whole game under the profile, at the hints' prices."""
        tables = self._problem.tables
        ascent = Ascent(tables, self._problem.objectives, self.profile, tables.reward_ranges)
        for player, hint in hints.items():
            own, kept = ascent.seats[player].statistics, self._pieces[player].kept
            mix = np.zeros(len(kept))
            mix[kept] = hint.mix * (hint.mix > _GAINFUL)
            own.prices = np.concatenate([2 * own.levels[own.groups < 0], mix])
        ascent.look()
        return ascent


def _likely_pieces(own: Statistics) -> Array:
    """A mask of the pieces that have a price, and of the ten next highest."""
    kept = own.prices > 0
    for members in own.members():
        ranked = members[np.argsort(-own.levels[members])]
        kept[ranked[: np.count_nonzero(own.prices[members]) + 10]] = True
    return np.asarray(kept[own.groups >= 0])
