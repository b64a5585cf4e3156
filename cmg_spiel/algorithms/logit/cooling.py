"""Follows the logit path by its temperature: natural parameter continuation.

Unlike steps by arclength, these do not turn off where a branch crosses. That matters in a large
game, where a Krylov solve gives no determinant whose sign would tell. They stick at a fold.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.logit.linearization import linearized
from cmg_spiel.algorithms.logit.system import LogitPoint, LogitSystem
from cmg_spiel.base.arrays import Array


@dataclasses.dataclass(frozen=True)
class Cooling:
    """Each step divides the temperature, along the tangent, and corrects by Newton's method.

    Attributes:
        drops: The least, the first and the largest divisor.
        corrections: The most in one step. A step with half of them makes the next one longer.
        settled: The defect that a point may keep, as a share of its temperature.
        accuracy: Of the linear solves. Among ties, their error moves the policy by far more.
        plunge_damping: That of a plunge, per unit of the temperature from which it sets out.
    """

    drops: tuple[float, float, float] = (1.01, 2.0, 30.0)
    corrections: int = 6
    settled: float = 0.1
    accuracy: float = 1e-5
    plunge_damping: float = 3.0

    def points(
        self, system: LogitSystem, point: LogitPoint, lowest: float
    ) -> Iterator[LogitPoint | None]:
        """Yields each new point down to `lowest`, and None for each refused step."""
        (least, drop, largest), found = self.drops, self._corrected(system, point)
        if found is None:
            return
        point, tangent, _ = found
        while drop > least and point.temperature > 1.5 * lowest:
            cooling = max(point.temperature / drop, lowest) - point.temperature
            guess = system.moved(point, cooling * tangent)
            if (found := guess and self._corrected(system, guess)) is None:
                drop **= 0.4
                yield None
                continue
            point, tangent, count = found
            drop = min(drop**1.6, largest) if 2 * count <= self.corrections else drop
            yield point

    def plunge(self, system: LogitSystem, point: LogitPoint, lowest: float) -> Iterator[LogitPoint]:
        """Yields Newton's steps right at `lowest`, for as long as they help.

        Among ties, the path gets ever worse conditioned. A fixed damping keeps tied choices as they
        are, as the temperature did.
        """
        damping = np.full(len(system.game.stages) - 1, self.plunge_damping * point.temperature)
        before = np.inf
        for _ in range(self.corrections):
            linear = linearized(system, point, damping, 0.0, self.accuracy)
            moved = linear and system.moved(point, linear.step(point, lowest - point.temperature))
            if not (moved and (defect := system.defect(moved)) < before):
                return
            yield (point := moved)
            if (before := defect) < 1e-14:
                return

    def _corrected(
        self, system: LogitSystem, point: LogitPoint
    ) -> tuple[LogitPoint, Array, int] | None:
        """The point near a guess, with its tangent and the number of corrections."""
        before = np.inf
        for count in range(1, self.corrections + 1):
            linear = linearized(system, point, accuracy=self.accuracy)
            if not (linear and (moved := system.moved(point, linear.step(point, 0.0)))):
                break
            if (defect := system.defect(moved)) < self.settled * moved.temperature:
                return moved, linear.step(None, 1.0), count
            if not defect < 2 * before:
                break
            point, before = moved, defect
        return None
