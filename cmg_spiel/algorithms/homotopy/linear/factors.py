"""Factors a batch of the Jacobian's diagonal blocks."""

from typing import Protocol

import numpy as np

from cmg_spiel.base.arrays import Array

_SMALL_SIDE = 24
# Probabilities, as multiples of their diagonal entry. Below the first, an action's column changes
# no digit; below the second, that entry is a safe pivot.
_OUT_OF_USE, _LIGHT = 1e-14, 100.0


class BlockFactors(Protocol):
    """The interface of a factored batch of the Jacobian's diagonal blocks, one block per state."""

    of_values: Array
    """`[states, n, choices]`: the change of each value per unit of a choice's residual."""

    def policy_correction(self, push: Array) -> Array:
        """Returns the change of the log policy that cancels `[states, choices, X]` residuals."""

    def sign(self) -> float:
        """The sign of the product of the determinants."""


def factor_blocks(blocks: Array, players: int, has_nests: bool = False) -> BlockFactors:
    is_plain = has_nests or blocks.shape[1] <= _SMALL_SIDE
    return (_DenseInverse if is_plain else _ActiveSetFactors)(blocks, players)


class _DenseInverse:
    """Factors a batch of small blocks by inverting each one explicitly."""

    def __init__(self, blocks: Array, players: int) -> None:
        self._blocks, response = blocks, -np.linalg.inv(blocks)[:, :, players:]
        self.of_values, self._of_policy = response[:, :players], response[:, players:]

    def policy_correction(self, push: Array) -> Array:
        return np.asarray(self._of_policy @ push)

    def sign(self) -> float:
        return float(np.linalg.slogdet(self._blocks)[0].prod())


class _ActiveSetFactors:
    """Factors a batch of large blocks. It eliminates the actions of negligible or small
    probability, and inverts only the Schur complement on the remaining actions.

    An action that is out of use moves nothing else, and follows by substitution. One player's
    actions meet each other only on the diagonal, so the rare ones of one player go first, exactly.
    """

    def __init__(self, blocks: Array, players: int) -> None:
        self._blocks, self._players = blocks, players
        self._states = states = np.arange(len(blocks))[:, None]
        diagonal = np.einsum("sii->si", blocks).copy()
        diagonal[:, :players] = -1.0
        weights = blocks[:, :players] / -diagonal[:, None]
        is_light = (weights > _OUT_OF_USE) & (weights <= _LIGHT)
        is_light = is_light[states[:, 0], is_light.sum(axis=2).argmax(axis=1)]
        is_out = weights.max(axis=1) <= _OUT_OF_USE
        is_out[:, :players] = False
        size = np.count_nonzero(~(is_light | is_out), axis=1).max()
        self._kept = kept = (is_light | is_out).argsort(axis=1, kind="stable")[:, :size]
        is_light[states, kept] = is_out[states, kept] = False
        self._light, self._out = (is_light / diagonal)[..., None], (is_out / diagonal)[..., None]

        rows, self._columns = blocks[states, kept], blocks[states, :, kept].swapaxes(1, 2)
        self._rows = rows * self._light.swapaxes(1, 2)
        self._complement = self._columns[states, kept] - self._rows @ self._columns
        self._inverse = np.linalg.inv(self._complement)
        of_values = self._inverse[:, :players] @ self._rows
        of_values[states, :, kept] = -self._inverse[:, :players].swapaxes(1, 2)
        self.of_values = of_values[:, :, players:]

    def policy_correction(self, push: Array) -> Array:
        right = np.pad(-push, [(0, 0), (self._players, 0), (0, 0)])
        kept = self._inverse @ (right[self._states, self._kept] - self._rows @ right)
        change = self._light * (right - self._columns @ kept)
        change[self._states, self._kept] = kept
        change += self._out * (right - self._blocks @ change)
        return np.asarray(change[:, self._players :])

    def sign(self) -> float:
        # Every pivot on the diagonal is negative.
        pivots = self._light.size - self._kept.size
        return float(np.linalg.slogdet(self._complement)[0].prod() * (-1) ** (pivots % 2))
