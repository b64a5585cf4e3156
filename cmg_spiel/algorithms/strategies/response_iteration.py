"""Value iteration with smooth best responses, as in Pakes and McGuire (RAND J. Economics 25, 1994).

Under shocks or effort, the action values fix the policy. So they are the only unknowns, and their
fixed point is extrapolated as in Walker and Ni, "Anderson acceleration for fixed-point iterations",
SIAM J. Numerical Analysis 49, 2011.
"""

import dataclasses
import functools
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.headway import Headway
from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.reductions.alike import classes_of
from cmg_spiel.algorithms.strategy import Step, Steps, Strategy, Task
from cmg_spiel.base.arrays import Array, Profile, starts_of
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.chains.occupancy import values_of
from cmg_spiel.utilities.objective import need_occupancy


class Attempt(NamedTuple):
    """How far a pass goes, how many it recalls, and below which residual it extrapolates."""

    share: float
    memory: int
    near: float


@dataclasses.dataclass(frozen=True)
class ResponseIteration(Strategy):
    """Each attempt is more careful than the last, and goes on from its best point.

    Attributes:
        patience: The passes, per step of the horizon, for which the residual may fail to halve.
        aim: The residual at which it is ready, as a share of the tolerance.
    """

    attempts: tuple[Attempt, ...] = (
        Attempt(0.8, 14, np.inf),
        Attempt(0.5, 12, 0.1),
        Attempt(0.2, 20, 0.1),
    )
    patience: float = 3.0
    aim: float = 0.1

    def takes(self, task: Task) -> bool:
        return not (task.target.temperature or need_occupancy(task.problem.objectives))

    def step_work(self, problem: Problem) -> float:
        return 3e-4 + problem.interface.num_players * problem.pass_work

    def steps(self, task: Task) -> Steps:
        operator = _Bellman(task.problem)
        worths = operator.first(task.start)
        for number, attempt in enumerate(self.attempts):
            if number:
                yield Step(event=Event.RESTART, note="more careful responses", counts=False)
            worths = yield from self._attempt(task.problem, operator, worths, attempt)
        return "The best responses cycle. Larger shocks may calm them."

    def _attempt(
        self, problem: Problem, operator: "_Bellman", worths: Array, attempt: Attempt
    ) -> Generator[Step, None, Array]:
        share, memory, near = attempt
        patience = self.patience * np.clip(problem.interface.horizons.max(), 10, 100) / share
        headway, least, best, past = Headway(), np.inf, worths, _Extrapolation(memory, len(worths))
        while headway.waited < patience and least > 1e-15:
            policies, values = operator.responses(worths)
            move = operator.worths(policies, values) - worths
            if not (residual := float(np.abs(move).max())) < np.inf:
                break
            clues = Clues(values * problem.scales[:, None])
            yield Step(
                self.step_work(problem),
                functools.partial(operator.profile, policies),
                residual,
                residual <= self.aim * problem.tolerance,
                clues=lambda known=clues: known,  # type: ignore[misc]
                loss=residual,
            )
            headway.note(residual)
            least, best = (residual, worths) if residual < least else (least, best)
            worths = worths + share * move
            if residual < near:
                worths = past.beyond(worths, move)
        return best


class _Bellman:
    """Works on all players' action values, end to end and in units of their scales."""

    def __init__(self, problem: Problem) -> None:
        self._game, self._scales = problem.interface, problem.scales
        self._shocks = [each.shocks for each in problem.all_objectives]
        self._edges = starts_of(np.array([own.size for own in self._game.choices]))[1:-1]
        is_tied = problem.symmetric and self._game.num_players > 1
        self._classes = np.concatenate(classes_of(problem).choices) if is_tied else None

    def first(self, start: Profile | None) -> Array:
        """The values of a start. Without one, those of a single step of uniform play."""
        game = self._game
        pairs = zip(game.choices, start or game.uniform_profile(), strict=True)
        policies = [own.pack(pi) for own, pi in pairs]
        values = np.zeros((game.num_players, game.num_states))
        if start:
            play = game.under(policies)
            for i, (own, policy) in enumerate(zip(game.choices, policies, strict=True)):
                earned = own.totals(policy * play.rewards(i)) + self._shocks[i].means(own, policy)
                values[i] = values_of(game, i, play.chain, earned * game.timed[i]) / self._scales[i]
        return self.worths(policies, values)

    def responses(self, worths: Array) -> tuple[list[Array], Array]:
        """The best policies, and `[n, S]` what they are worth."""
        game, policies, values = self._game, [], []
        for i, own in enumerate(np.split(worths, self._edges)):
            policy, value = self._shocks[i].greedy(game.choices[i], own * self._scales[i])
            policies.append(policy)
            values.append(value / self._scales[i] * game.timed[i])
        return policies, np.array(values)

    def worths(self, policies: list[Array], values: Array) -> Array:
        game, play = self._game, self._game.under(policies)
        worths = np.concatenate(
            [
                play.rewards(i) / scale + play.futures(game.continuation[i] * values[i], [i])[0]
                for i, scale in enumerate(self._scales)
            ]
        )
        if (classes := self._classes) is None:
            return worths
        # Where the symmetric equilibrium is unstable, rounding error would lead away from it.
        return np.asarray((np.bincount(classes, worths) / np.bincount(classes))[classes])

    def profile(self, policies: list[Array]) -> Profile:
        return tuple(own.spread(pi) for own, pi in zip(self._game.choices, policies, strict=True))


class _Extrapolation:
    """Anderson's, from the latest changes of the points and of their moves."""

    def __init__(self, memory: int, size: int) -> None:
        self._points, self._moves = np.zeros((2, memory, size))
        self._products, self._count = np.zeros((memory, memory)), 0
        self._with_move = np.zeros(memory)
        self._last: tuple[Array, Array] | None = None

    def beyond(self, point: Array, move: Array) -> Array:
        last, self._last = self._last, (point, move)
        if last is None:
            return point
        row, self._count = self._count % len(self._moves), self._count + 1
        self._points[row], self._moves[row] = point - last[0], move - last[1]
        # The latest move is the one before plus its change, which spares a pass over the memory.
        self._products[row] = self._products[:, row] = products = self._moves @ self._moves[row]
        self._with_move += products
        self._with_move[row] = self._moves[row] @ move
        ridge = np.diag(1e-8 * self._products.diagonal() + 1e-300)
        weights = np.linalg.solve(self._products + ridge, self._with_move)
        return np.asarray(point - weights @ self._points)
