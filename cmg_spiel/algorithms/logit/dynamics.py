"""Optimistic gradient dynamics with prices, as the compiled steps need them.

A projected step, unlike an exponentiated one, brings an action back as soon as it pays, and near an
equilibrium converges at a linear rate: Wei, Lee, Zhang and Luo, "Linear last-iterate convergence in
constrained saddle-point optimization", ICLR 2021. Running ahead along a smoothed trend is Shamma
and Arslan's derivative action, IEEE Transactions on Automatic Control 50, 2005.
"""

import numpy as np

from cmg_spiel.algorithms.iteration.flat import fixed
from cmg_spiel.algorithms.iteration.loading import announcing_compilation
from cmg_spiel.algorithms.logit.kernels.optimistic import FlatQuotient, Motion, Tuning, take_steps
from cmg_spiel.algorithms.reductions.quotient import Quotient
from cmg_spiel.base import clock


class Dynamics:
    """It sets out from the uniform policy, with no prices.

    Attributes:
        step_work: About the seconds of a step.
    """

    def __init__(self, game: Quotient, length: float, tuning: Tuning) -> None:
        rows, own, nodes = game.rows, game.choices, len(game.sources)
        matrix, streams = rows.transitions, 1 + len(game.prices.offsets)
        origins = own.states.repeat(np.diff(matrix.indptr[rows.starts]))
        links, slots = np.unique(origins * nodes + matrix.indices, return_inverse=True)
        pays = np.vstack([np.ones(nodes, bool), game.pays])
        indices = own.starts, rows.starts, matrix.indptr, rows.others
        chain = slots, links.searchsorted(nodes * np.arange(nodes + 1)), links % nodes
        self._game = FlatQuotient(  # type: ignore[call-arg]
            *(fixed(each, np.uint32) for each in indices),
            *(fixed(np.vstack([rows.rewards, rows.costs.T])), fixed(pays, np.bool)),
            *(fixed(matrix.indices, np.uint32), fixed(matrix.data)),
            *(fixed(each, np.uint32) for each in chain),
            *map(fixed, (np.exp(game.log_priors), game.sources, *game.prices)),
        )
        policy, zeros = np.exp(game.log_priors), np.zeros((2, own.size))
        self.motion = Motion(
            policy, policy.copy(), zeros[0], zeros[1], np.zeros((streams, nodes)),
            game.sources.copy(), np.zeros(streams - 1), np.full(nodes, length),
        )  # fmt: skip
        reading = 2.5e-9 * pays.sum(axis=0).mean() * matrix.nnz
        self.step_work = 8e-9 * rows.others.size + reading + 1e-7 * nodes
        with clock.paused(), announcing_compilation("the dynamics, which takes about 5 seconds"):
            self.run(tuning, 0.0, 0.0, 0)

    def run(self, tuning: Tuning, temperature: float, margin: float, steps: int) -> None:
        take_steps(self._game, self.motion, tuning, temperature, margin, steps)
