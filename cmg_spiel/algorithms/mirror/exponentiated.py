"""The plain step: each probability is multiplied by the exponential of its advantage."""

import functools

import numpy as np

from cmg_spiel.algorithms.mirror.ascent import Ascent, Seat
from cmg_spiel.base.arrays import Array

_CAUTION, _LONGEST = 0.8, 1e9
_EARLY_STEPS, _EARLY_GROWTH, _GROWTH = 20, 1.5, 1.2


class Exponentiated:
    """Plain steps of one length, which follows how well the last step foresaw the advantages.

    See Malitsky and Mishchenko, "Adaptive gradient descent without descent", ICML 2020.
    """

    def __init__(self, ascent: Ascent) -> None:
        self._ascent, self._length, self._count = ascent, 1.0, 0

    def step(self) -> None:
        seats, length = self._ascent.seats, self._length
        before = [seat.log_policy for seat in seats]
        aimed = self._ascent.aim([functools.partial(_answer, seat, length) for seat in seats])
        self._ascent.move(aimed)
        each = zip(seats, before, aimed, strict=True)
        moved, unforeseen = np.sum([_changes(*own, length) for own in each], axis=0)
        self._count += 1
        longer = length * (_EARLY_GROWTH if self._count <= _EARLY_STEPS else _GROWTH)
        safe = _CAUTION * np.sqrt(moved / unforeseen) if unforeseen else np.inf
        self._length = min(longer, safe, _LONGEST)


def _answer(seat: Seat, length: float, advantages: Array) -> tuple[Array, Array]:
    # The terms' own pull on each logarithm is taken at the end of the step.
    steps = length / (1 + length * seat.curvatures)
    log_policy = seat.choices.log_normalized(seat.log_policy + steps * advantages)
    return log_policy, steps * np.exp(log_policy)


def _changes(seat: Seat, before: Array, aimed: Array, length: float) -> list[float]:
    """The squared Fisher lengths of a step, and of the unforeseen change in the advantages."""
    own, policy = seat.choices, (np.exp(before) + np.exp(seat.log_policy)) / 2
    time = seat.visits[own.states] if seat.objective.needs_occupancy else 1 / len(own.counts)
    changes = aimed - before, seat.advantages - (aimed - before) / length
    return [float(time * policy @ (x - own.totals(policy * x)[own.states]) ** 2) for x in changes]
