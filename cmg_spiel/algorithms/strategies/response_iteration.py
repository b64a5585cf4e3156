"""Value iteration with smooth best responses, as in Pakes and McGuire (RAND J. Economics 25, 1994).

Under shocks or effort, the action values fix the policy, and so are the only unknowns. The prices
of any limits move in an outer loop, by the same extrapolation.
"""

import dataclasses
import functools
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.headway import Headway
from cmg_spiel.algorithms.history import Event
from cmg_spiel.algorithms.smooth_responses import Bellman, Extrapolation
from cmg_spiel.algorithms.strategy import Step, Steps, Strategy, Task
from cmg_spiel.base.arrays import Array
from cmg_spiel.evaluation.exploitability import Clues
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities.objective import Objective


class Attempt(NamedTuple):
    """How far a pass goes, how many it recalls, and below which residual it extrapolates."""

    share: float
    memory: int
    near: float


class Pass(NamedTuple):
    residual: float
    worths: Array
    policies: list[Array]
    values: Array


@dataclasses.dataclass(frozen=True)
class ResponseIteration(Strategy):
    """Each attempt is more careful than the last, and goes on from its best point.

    Attributes:
        patience: The passes, per step of the horizon, for which the residual may fail to halve.
        aim: The residual at which it is ready, as a share of the tolerance.
        inner_accuracy: The residual at given prices, as a share of how far those last were off.
        price_patience: The prices for which that may fail to halve.
        first_reach: The longest first move of a price, in reward ranges. It grows as they go on in
            one direction, and shrinks if they turn or the responses do not settle.
    """

    attempts: tuple[Attempt, ...] = (
        Attempt(0.8, 14, np.inf),
        Attempt(0.5, 12, 0.1),
        Attempt(0.2, 20, 0.1),
    )
    patience: float = 3.0
    aim: float = 0.1
    inner_accuracy: float = 1e-3
    price_patience: int = 10
    first_reach: float = 0.03

    def takes(self, task: Task) -> bool:
        objectives = task.problem.objectives
        if task.target.temperature:
            return False
        if not any(each and each.needs_occupancy for each in objectives):
            return True
        return all(each and each.shocks and _has_limits_alone(each) for each in objectives)

    def step_work(self, problem: Problem) -> float:
        return 3e-4 + problem.interface.num_players * problem.pass_work

    def steps(self, task: Task) -> Steps:
        operator = Bellman(task.problem)
        worths = operator.first(task.start)
        run = self._with_prices if len(operator.prices) else self._without_prices
        for number, attempt in enumerate(self.attempts):
            if number:
                yield Step(event=Event.RESTART, note="more careful responses", counts=False)
            worths = yield from run(task.problem, operator, worths, attempt)
        return "The best responses cycle. Larger shocks may calm them."

    def _without_prices(
        self, problem: Problem, operator: Bellman, worths: Array, attempt: Attempt
    ) -> Generator[Step, None, Array]:
        least = np.inf
        for found in self._passes(problem, operator, worths, attempt):
            clues = Clues(found.values * problem.scales[:, None])
            yield self._step(problem, operator, found, found.residual, clues)
            least, worths = (
                (found.residual, found.worths) if found.residual < least else (least, worths)
            )
        return worths

    def _with_prices(
        self, problem: Problem, operator: Bellman, worths: Array, attempt: Attempt
    ) -> Generator[Step, None, Array]:
        headway, error, prices = Headway(), 1.0, operator.prices
        past, reach = Extrapolation(len(prices), len(prices)), 0 * prices + self.first_reach
        move = leap = 0 * prices
        while headway.waited < self.price_patience:
            operator.charge(prices + leap)
            for found in self._passes(problem, operator, worths, attempt):
                yield Step(self.step_work(problem))
                if found.residual <= max(self.inner_accuracy * error, 1e-14):
                    break
            else:
                if not leap.any():
                    break
                leap, reach = leap / 2, reach / 4
                headway.note(error)
                continue
            (excesses, hints), prices = operator.excesses(found.policies), operator.prices
            before, move = move, (prices + excesses).clip(0, operator.highest) - prices
            headway.note(error := max(float(np.abs(move).max()), found.residual))
            # An excess costs the whole penalty.
            gain = error * max(operator.highest.max(), 1.0)
            yield self._step(problem, operator, found, gain, Clues(None, hints, problem.tolerance))
            reach = np.where(before * move < 0, reach / 2, np.maximum(reach, 2.5 * np.abs(leap)))
            worths, leap = found.worths, past.beyond(prices + move, move) - prices
            # Where a higher price has not helped yet, the secant points the wrong way.
            leap = (leap if leap @ move > 0 else np.sign(move) * reach).clip(-reach, reach)
        operator.charge(prices)
        return worths

    def _passes(
        self, problem: Problem, operator: Bellman, worths: Array, attempt: Attempt
    ) -> Iterator[Pass]:
        share, memory, near = attempt
        patience = self.patience * np.clip(problem.interface.horizons.max(), 10, 100) / share
        headway, residual, past = Headway(), np.inf, Extrapolation(memory, len(worths))
        while headway.waited < patience and residual > 1e-15:
            policies, values = operator.responses(worths)
            move = operator.worths(policies, values) - worths
            if not (residual := float(np.abs(move).max())) < np.inf:
                return
            yield Pass(residual, worths, policies, values)
            headway.note(residual)
            worths = worths + share * move
            if residual < near:
                worths = past.beyond(worths, move)

    def _step(
        self, problem: Problem, operator: Bellman, found: Pass, error: float, clues: Clues
    ) -> Step:
        profile = functools.partial(operator.profile, found.policies)
        is_ready = error <= self.aim * problem.tolerance
        return Step(
            self.step_work(problem), profile, error, is_ready, clues=lambda: clues, loss=error
        )


def _has_limits_alone(objective: Objective) -> bool:
    is_linear = not (objective.entropy or objective.functions)
    return is_linear and objective.num_statistics == 2 * len(objective.limits)
