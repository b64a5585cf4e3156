"""Exponentiated steps that are drawn towards an anchor, for terms that pull on each logarithm.

The pull damps the cycles into which conflict drives plain steps, and leaves their fixed points as
they are. See Sokota and others, "A unified approach to reinforcement learning, quantal response
equilibria, and two-player zero-sum games", ICLR 2023.
"""

import collections
import functools

import numpy as np

from cmg_spiel.algorithms.mirror.ascent import Ascent, Seat
from cmg_spiel.base.arrays import Array

_RATE = 0.07
"""The share of the way to a best response that a step goes."""
_PULL, _DRIFT = 2.0, 0.03
_MEMORY, _LARGEST_LEAP = 20, 1.0


class Anchored:
    """Steps towards a running average of the policies, with `pull` times the terms' own pull."""

    def __init__(self, ascent: Ascent, pull: float = _PULL) -> None:
        curvature = max(float(seat.curvatures.max()) for seat in ascent.seats)
        self._ascent, self._length, self._pull = ascent, _RATE / curvature, pull * curvature
        self._anchors = [seat.log_policy for seat in ascent.seats]

    def step(self) -> None:
        self._ascent.move(self._aim())
        pairs = zip(self._ascent.seats, self._anchors, strict=True)
        self._anchors = [old + _DRIFT * (seat.log_policy - old) for seat, old in pairs]

    def _aim(self) -> list[Array]:
        pairs = zip(self._ascent.seats, self._anchors, strict=True)
        return self._ascent.aim([functools.partial(self._answer, *pair) for pair in pairs])

    def _answer(self, seat: Seat, anchor: Array, advantages: Array) -> tuple[Array, Array]:
        steps = self._length / (1 + self._length * (seat.curvatures + self._pull))
        pulled = advantages - self._pull * (seat.log_policy - anchor)
        log_policy = seat.choices.log_normalized(seat.log_policy + steps * pulled)
        return log_policy, steps * np.exp(log_policy)


class Accelerated(Anchored):
    """The proximal point method: the anchor stands still for `span` steps, which are extrapolated.

    See Walker and Ni, "Anderson acceleration for fixed-point iterations", SIAM J. Numerical
    Analysis 49, 2011.
    """

    def __init__(self, ascent: Ascent, pull: float, span: int) -> None:
        super().__init__(ascent, pull)
        self._span, self._count = span, 0
        self._history: collections.deque[tuple[Array, Array]] = collections.deque(maxlen=_MEMORY)

    def step(self) -> None:
        seats = self._ascent.seats
        if self._count % self._span == 0:
            self._anchors = [seat.log_policy for seat in seats]
            self._history.clear()
        self._count += 1
        here, aimed = np.concatenate([s.log_policy for s in seats]), np.concatenate(self._aim())
        self._history.append((aimed, aimed - here))
        if len(self._history) > 1:
            time = np.concatenate(
                [(s.visits + s.visits.mean() / 10)[s.choices.states] for s in seats]
            )
            weights = np.sqrt(time * np.exp(here))
            aims, moves = (np.diff(each, axis=0) for each in zip(*self._history, strict=True))
            moves *= weights
            gram = moves @ moves.T
            gram += np.diag(1e-9 * gram.diagonal() + 1e-300)
            leap = np.linalg.solve(gram, moves @ (weights * (aimed - here))) @ aims
            aimed = aimed - np.nan_to_num(leap).clip(-_LARGEST_LEAP, _LARGEST_LEAP)
        self._ascent.move(np.split(aimed, np.cumsum([seat.choices.size for seat in seats[:-1]])))
