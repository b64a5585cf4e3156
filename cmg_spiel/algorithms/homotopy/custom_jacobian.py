"""The derivatives of a custom gradient and its pieces, from Hessian-vector products.

The inputs are the log occupancy of each state, the log policy, the log mix of the kinks, and `e`.
"""

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.homotopy.stacking import StackedChoices
from cmg_spiel.algorithms.homotopy.term_equations import PlayerTerms, TermPoint
from cmg_spiel.base.arrays import Array, Matrix

_DIRECTIONS_AT_ONCE, _ENTRIES_AT_ONCE = 256, 2_000_000
_DENSE_ENTRIES, _MORE_WITH_KINKS = 1_000_000, 50
_AGREEMENT = 1e-7


class CustomJacobian:
    """The Jacobian of the gradient of one player's `Custom` terms, and of the pieces of their
    kinks, in the path's unknowns. Each row is multiplied by its entry of `gain`.
    """

    def __init__(
        self, stack: StackedChoices, player: PlayerTerms, point: TermPoint, gain: Array
    ) -> None:
        self._stack, self._objective, self._gain = stack, player.objective, gain
        self._site = site = player.custom_arguments(
            point.unknowns, stack.split(point.policy), point.parameter
        )
        self._lengths = np.concatenate([site[0], point.policy, site[2], [1.0]])
        self.edges = np.cumsum([len(site[0]), point.policy.size, len(site[2])])

    def jvp(self, directions: Array) -> Array:
        """Returns the `[B, outputs]` products of the Jacobian with `[B, inputs]` directions."""
        objective = self._objective
        visits, policy, mix, width = np.split(directions * self._lengths, self.edges, axis=1)
        profiles = tuple(map(np.array, zip(*map(self._stack.split, policy), strict=True)))
        slopes = objective.custom.slopes(self._site, (visits, profiles, mix, width[:, 0]))
        gradient, pieces = np.split(slopes, [objective.linear.size], axis=1)
        return np.asarray(np.hstack([gradient[:, objective.choices.cells], pieces]) * self._gain)

    def vjp(self, weights: Array) -> Array:
        """Returns the product of `[outputs]` weights with the Jacobian, which is `[inputs]`."""
        choices = self._objective.choices
        gradient, pieces = np.split(weights * self._gain, [choices.size])
        outputs = np.concatenate([choices.spread(gradient).ravel(), pieces])
        visits, profile, mix, width = self._objective.custom.vjp(self._site, outputs)
        pairs = zip(self._objective.moves.choices, profile, strict=True)
        policy = self._stack.join([own.pack(table) for own, table in pairs])
        return np.asarray(np.concatenate([visits, policy, mix, [width]]) * self._lengths)

    def parameter_derivative(self) -> Array:
        return np.asarray(self.jvp(np.eye(1, len(self._lengths), len(self._lengths) - 1))[0])

    def matrix(self) -> Matrix | None:
        """Returns the Jacobian as a matrix if it is small or block-diagonal, and else None."""
        size = len(self._lengths)
        # Without their rows, the preconditioner would know nothing of many pieces.
        has_kinks = len(self._gain) > self._objective.choices.size
        if size * len(self._gain) > _DENSE_ENTRIES * (_MORE_WITH_KINKS if has_kinks else 1):
            return self._sparse_matrix_by_colouring()
        batch = min(size, _DIRECTIONS_AT_ONCE)
        parts = [self.jvp(np.eye(batch, size, first)) for first in range(0, size, batch)]
        return np.concatenate(parts)[:size].T

    def _sparse_matrix_by_colouring(self) -> Matrix | None:
        """Builds the sparse Jacobian by column colouring, assuming that each state's rows depend
        only on that state's inputs.

        See Curtis, Powell and Reid, 1974. One more product, in a random direction, tests the
        assumption. The result is None if it fails.
        """
        stack, size, states = self._stack, len(self._lengths), self._objective.choices.states
        if len(self._gain) > len(states):
            return None
        firsts = stack.states.searchsorted(np.arange(self.edges[0] + 1))
        colours = np.concatenate(
            [np.zeros(self.edges[0], int), 1 + np.arange(stack.size) - firsts[stack.states], [-1]]
        )
        count = colours.max() + 1
        trial = np.append(np.random.default_rng(0).normal(size=size - 1), 0.0)
        batch = max(1, min(count + 1, _ENTRIES_AT_ONCE // size))
        parts = []
        for first in range(0, count + 1, batch):
            chosen = first + np.arange(batch)[:, None]
            parts.append(self.jvp(np.where(chosen == count, trial, colours == chosen)))
        slopes = np.concatenate(parts)
        colour, row = np.nonzero(slopes[:count])
        places = firsts[states[row]] + colour - 1
        if np.any(places >= firsts[states[row] + 1]):
            return None
        columns = np.where(colour, self.edges[0] + places, states[row])
        matrix = sparse.csc_array((slopes[colour, row], (row, columns)), (len(states), size))
        room = _AGREEMENT * (abs(matrix) @ np.abs(trial)) + 1e-14 * np.abs(slopes[count]).max()
        return matrix if np.all(np.abs(matrix @ trial - slopes[count]) <= room) else None
