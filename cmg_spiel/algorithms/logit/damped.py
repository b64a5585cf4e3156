"""Damped Newton steps towards a temperature of 0, which slide past the folds of the path.

This is the pseudo-transient continuation of `homotopy.pseudo_transient`, for thousands of stages of
which a few are always restless. So the temperature follows the typical defect, and not the worst.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.algorithms.logit.linearization import linearized
from cmg_spiel.algorithms.logit.system import LogitPoint, LogitSystem


@dataclasses.dataclass(frozen=True)
class DampedSteps:
    """A stage's damping is a cost per unit of probability that it moves.

    Attributes:
        own: Its least, per unit of the stage's defect, and `shared` per unit of the typical one.
        rise: Multiplies it when the stage overshoots or swings back, and `fall` divides it else.
        largest_move: Of a probability, and of a price beside its size.
    """

    own: float = 2.0
    shared: float = 0.3
    rise: float = 3.0
    fall: float = 2.0
    largest_move: float = 0.25

    def points(
        self, system: LogitSystem, point: LogitPoint, lowest: float, rng: np.random.Generator
    ) -> Iterator[LogitPoint]:
        """Yields points at temperatures down to `lowest`, until the linear algebra fails."""
        stages, size = system.game.stages[:-1], system.choices.size
        firsts, memory, previous = system.choices.starts[stages], 0.0 * stages, np.zeros(size)
        while True:
            defects, before = np.maximum.reduceat(system.defects(point), stages), point.temperature
            typical, excess = np.sqrt(np.mean(defects**2)), np.abs(point.excess).max(initial=0)
            damping = np.maximum(
                np.maximum(memory, self.own * defects), self.shared * typical + 1e-9
            )
            drop = 2 if max(defects.max(), excess) > before / 3 else 5
            temperature = min(before, max(typical, excess, before / drop, lowest))
            linear = linearized(system, point, damping, self.shared * max(typical, excess))
            if linear is None:
                return
            step = linear.step(point, temperature - before)
            with np.errstate(all="ignore"):
                aimed = point.coordinates[:size] + step[:size]
                aimed = np.exp(chart.logarithms(aimed, system.warmth(temperature)))
                sizes = np.maximum.reduceat(np.abs(aimed - point.policy), firsts)
                step[:size] /= np.maximum(sizes / self.largest_move, 1)[system.blocks.of_choice]
            prices, reach = (
                step[system.edges[1] : -1],
                self.largest_move * (0.3 + abs(point.prices)),
            )
            prices[:] = prices.clip(-reach, reach)
            if (moved := system.moved(point, step, revalued=True)) is None:
                return
            move = moved.policy - point.policy
            swung = (np.add.reduceat((move + 0.3 * previous) * previous, firsts) < 0) & (
                sizes > 1e-3
            )
            # Chance keeps a few restless stages from repeating one cycle for ever.
            raised = np.clip(damping * self.rise * rng.uniform(0.6, 1.5, len(stages)), before, 1.0)
            memory = np.where(swung | (sizes > self.largest_move), raised, memory / self.fall)
            point, previous = moved, move
            yield point
