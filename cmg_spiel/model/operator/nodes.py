"""Numbers the nodes of a game, and converts between its own arrays and arrays by node."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Profile, runs, starts_of
from cmg_spiel.model.moves import Choices


class Partition(NamedTuple):
    """The classes of a game's symmetry, by numbers that mean the same for all players.

    Attributes:
        players: `[n]`.
        states: `[n, S]`: a state as each player sees it.
        choices: For each player, by choice.
    """

    players: Array
    states: Array
    choices: list[Array]


class Nodes:
    """One node for each class of states, with one action for each class of its choices.

    The probability of such an action is that of all its members together.

    Attributes:
        owners, states: `[N]`: the player and the state that stand for each node.
        of_states: `[n, S]`: the node of each player in each state.
        sizes: `[N]`: how many of its owner's states a node stands for.
        legal: Boolean `[A, N]`.
        choices: `[A, N]`: the owner's choice that stands for each action.
        members: `[A, N]`: how many choices of that state it stands for; 1 if it is illegal.
        places: For each player, each choice's place in a flattened `[A, N]` array.
    """

    def __init__(self, choices: Sequence[Choices], partition: Partition | None = None) -> None:
        self._own, num_states = choices, len(choices[0].counts)
        starts = starts_of(np.concatenate([own.counts for own in choices]))
        if partition:
            firsts, nodes = _by_first_occurrence(partition.states.ravel())
            listed, classes = runs(starts, firsts), np.concatenate(partition.choices)
            kept, numbers = _by_first_occurrence(classes[listed])
            members, numbers = np.bincount(numbers[classes[listed]]), numbers[classes]
            nodes, kept = nodes[partition.states], listed[kept]
        else:
            firsts, kept = np.arange(len(starts) - 1), np.arange(starts[-1])
            nodes, numbers, members = firsts.reshape(-1, num_states), kept, np.ones(len(kept), int)
        self.owners, self.states = np.divmod(firsts, num_states)
        self.of_states, self.size = nodes, len(firsts)
        self.sizes = np.bincount(nodes[np.unique(self.owners)].ravel())
        self.counts = np.diff(kept.searchsorted(np.append(starts[firsts], starts[-1])))
        actions = Choices.counted(self.counts)
        self.legal = np.ascontiguousarray(actions.legal.T)
        cells = actions.actions * self.size + actions.states
        self._starts = starts[::num_states]
        self.places = np.split(cells[numbers], self._starts[1:-1])
        self.members, self.choices = np.ones(self.legal.shape), np.zeros(self.legal.shape, int)
        self.members.put(cells, members)
        self.choices.put(cells, kept - self._starts[self.owners[actions.states]])

    @property
    def is_reduced(self) -> bool:
        """Whether some node stands for several states."""
        return self.size < self.of_states.size

    def by_state(self, arrays: Sequence[Array] | Array) -> Array:
        """`[N]` from one `[S]` array per player."""
        return np.asarray(arrays)[self.owners, self.states]

    def by_choice(self, arrays: Sequence[Array]) -> Array:
        """`[..., A, N]`, with 0 at illegal actions, from one `[..., K]` array per player."""
        joined = np.concatenate(arrays, axis=-1)
        return joined.take(self._starts[self.owners] + self.choices, -1) * self.legal

    def uniform(self) -> Array:
        """`[A, N]`: the uniform policy of the game itself."""
        weights = self.members * self.legal
        return weights / weights.sum(axis=0)

    def policy(self, profile: Profile) -> Array:
        """`[A, N]`: the policy that is nearest to a profile."""
        packed = np.concatenate(list(map(Choices.pack, self._own, profile)))
        totals = np.bincount(np.concatenate(self.places), packed, self.legal.size)
        totals = totals.reshape(self.legal.shape)
        return totals / totals.sum(axis=0)

    def profile(self, policy: Array) -> Profile:
        """The profile that an `[A, N]` policy stands for."""
        shares = policy / self.members
        return tuple(map(Choices.spread, self._own, map(shares.take, self.places)))


def _by_first_occurrence(classes: Array) -> tuple[Array, Array]:
    """Where each class first occurs in a list that has them all, and its number in that order."""
    firsts = np.unique(classes, return_index=True)[1]
    return np.sort(firsts), firsts.argsort().argsort()
