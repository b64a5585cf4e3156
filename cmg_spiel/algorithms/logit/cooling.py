"""Follows the logit path by its temperature: natural parameter continuation.

Unlike steps by arclength, these do not turn off where a branch crosses. That matters in a large
game, where a Krylov solve gives no determinant whose sign would tell. They stick at a fold.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.logit.linearization import LogitLinearization
from cmg_spiel.algorithms.logit.system import LogitPoint, LogitSystem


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
        least, drop, largest = self.drops
        try:
            tangent = LogitLinearization(system, point, accuracy=self.accuracy).velocity()
        except np.linalg.LinAlgError:
            return
        while drop > least and point.parameter > 1.5 * lowest:
            cooling = max(point.parameter / drop, lowest) - point.parameter
            if (found := self._corrected(system, point.coordinates + cooling * tangent)) is None:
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
        damping = np.full(len(system.game.stages) - 1, self.plunge_damping * point.parameter)
        before = np.inf
        for _ in range(self.corrections):
            with np.errstate(all="ignore"):
                try:
                    linearization = LogitLinearization(system, point, damping, 0.0, self.accuracy)
                    step = linearization.step(point, lowest - point.parameter)
                except np.linalg.LinAlgError:
                    return
                if not np.isfinite(step).all():
                    return
                point = system.at(point.coordinates + step)
            if not (defect := system.defect(point)) < before:
                return
            before = defect
            yield point

    @np.errstate(all="ignore")
    def _corrected(
        self, system: LogitSystem, guess: np.ndarray
    ) -> tuple[LogitPoint, np.ndarray, int] | None:
        """The point near a guess, with its tangent and the number of corrections."""
        point, before = system.at(guess), np.inf
        for count in range(1, self.corrections + 1):
            try:
                linearization = LogitLinearization(system, point, accuracy=self.accuracy)
                step = linearization.newton_step(point)
                if not np.isfinite(step).all():
                    break
                point = system.at(point.coordinates + step)
            except np.linalg.LinAlgError:
                break
            if (defect := system.defect(point)) < self.settled * point.parameter:
                return point, linearization.velocity(), count
            if not defect < 2 * before:
                break
            before = defect
        return None
