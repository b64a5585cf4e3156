"""Optimistic gradient dynamics with prices, as the compiled steps need them.

A projected step, unlike an exponentiated one, brings an action back as soon as it pays, and near an
equilibrium converges at a linear rate: Wei, Lee, Zhang and Luo, "Linear last-iterate convergence in
constrained saddle-point optimization", ICLR 2021. Conflict between states leaves slow cycles, which
shrink when the steps restart from their average, as in Applegate, Hinder, Lu and Lubin, "Faster
first-order primal-dual methods for linear programming using restarts and sharpness", 2023.
"""

import numpy as np

from cmg_spiel.algorithms.iteration.flat import fixed
from cmg_spiel.algorithms.iteration.loading import announcing_compilation
from cmg_spiel.algorithms.logit.kernels.optimistic import FlatQuotient, Motion, Tuning, take_window
from cmg_spiel.algorithms.reductions.quotient import Quotient
from cmg_spiel.base import clock


class Dynamics:
    """It sets out from the uniform policy, with no prices.

    Attributes:
        step_work: About the seconds of a step.
    """

    def __init__(self, game: Quotient, tuning: Tuning) -> None:
        rows, own, nodes = game.rows, game.choices, len(game.sources)
        matrix, streams = rows.transitions, 1 + len(game.prices.offsets)
        pays = np.vstack([np.ones(nodes, bool), game.pays])
        indices = own.starts, rows.starts, matrix.indptr, rows.others
        self._game = FlatQuotient(  # type: ignore[call-arg]
            *(fixed(each, np.uint32) for each in indices),
            *(fixed(np.vstack([rows.rewards, rows.costs.T])), fixed(pays, np.bool)),
            *(fixed(matrix.indices, np.uint32), fixed(matrix.data)),
            *map(fixed, (np.exp(game.log_priors), game.sources, *game.prices)),
        )
        policy = np.exp(game.log_priors)
        self.motion = Motion(
            policy, policy.copy(), np.zeros(own.size), np.zeros((streams, nodes)),
            game.sources.copy(), np.zeros(streams - 1), np.full(nodes, 0.3),
        )  # fmt: skip
        reading = 1e-9 * (1 + pays.sum(axis=0).mean()) * matrix.nnz
        self.step_work = 4e-9 * rows.others.size + reading + 1e-7 * nodes
        with clock.paused(), announcing_compilation("the dynamics, which takes about 5 seconds"):
            self.run(tuning._replace(window=0), 0.0, 0.0)

    def run(self, tuning: Tuning, temperature: float, margin: float) -> None:
        """Takes a window of steps."""
        clock.current().check()
        take_window(self._game, self.motion, tuning, temperature, margin)
