"""Numbers the nodes of a game, and converts between its own arrays and arrays by node."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Profile, segment_indices, segment_starts
from cmg_spiel.model.moves import Choices


class SymmetryPartition(NamedTuple):
    """Labels that say which players, states and choices are equivalent under a game's symmetry.

    Equal labels mean the same class, also where they belong to different players.

    Attributes:
        players: `[n]`: the class of each player.
        states: `[n, S]`: the class of each state as each player sees it.
        choices: For each player, the class of each choice.
    """

    players: Array
    states: Array
    choices: list[Array]


class Nodes:
    """Numbers a game's nodes and their actions, and converts arrays to and from that numbering.

    A node is a class of (player, state) pairs in `partition`, and its actions are classes of
    choices. Without a partition each class has one member. The probability of a node's action is
    the sum over its members.

    Attributes:
        owners, states: `[N]`: the player and the state that represent each node.
        of_states: `[n, S]`: the node of each player in each state.
        sizes: `[N]`: how many of its owner's states a node stands for.
        counts: `[N]`: the number of legal actions.
        legal: Boolean `[A, N]`.
        choices: `[A, N]`: the owner's choice that represents each action.
        members: `[A, N]`: how many choices of that state an action stands for; 1 if it is illegal.
        places: For each player, each choice's index in a flattened `[A, N]` array.
    """

    def __init__(
        self, choices: Sequence[Choices], partition: SymmetryPartition | None = None
    ) -> None:
        self._own, num_states = choices, len(choices[0].counts)
        starts = segment_starts(np.concatenate([own.counts for own in choices]))
        if partition:
            firsts, nodes = _rank_by_first_occurrence(partition.states.ravel())
            listed, classes = segment_indices(starts, firsts), np.concatenate(partition.choices)
            kept, numbers = _rank_by_first_occurrence(classes[listed])
            members, numbers = np.bincount(numbers[classes[listed]]), numbers[classes]
            nodes, kept = nodes[partition.states], listed[kept]
        else:
            firsts, kept = np.arange(len(starts) - 1), np.arange(starts[-1])
            nodes, numbers, members = firsts.reshape(-1, num_states), kept, np.ones(len(kept), int)
        self.owners, self.states = np.divmod(firsts, num_states)
        self.of_states, self.size = nodes, len(firsts)
        self.sizes = np.bincount(nodes[np.unique(self.owners)].ravel())
        self.counts = np.diff(kept.searchsorted(np.append(starts[firsts], starts[-1])))
        actions = Choices.from_counts(self.counts)
        self.legal = np.ascontiguousarray(actions.legal.T)
        cells = actions.actions * self.size + actions.states
        self._starts = starts[::num_states]
        self.places = np.split(cells[numbers], self._starts[1:-1])
        self.members, self.choices = np.ones(self.legal.shape), np.zeros(self.legal.shape, int)
        self.members.put(cells, members)
        self.choices.put(cells, kept - self._starts[self.owners[actions.states]])

    @property
    def has_merged_states(self) -> bool:
        """Whether symmetry has merged some (player, state) pairs into one node."""
        return self.size < self.of_states.size

    def from_state_arrays(self, arrays: Sequence[Array] | Array) -> Array:
        """Converts an `[n, S]` array to an `[N]` array by node.

        Each node takes the entry of the (player, state) pair that represents it.
        """
        return np.asarray(arrays)[self.owners, self.states]

    def from_choice_arrays(self, arrays: Sequence[Array]) -> Array:
        """Converts each player's array by choice into one `[..., A, N]` array by action and node.

        Illegal actions get 0.
        """
        joined = np.concatenate(arrays, axis=-1)
        return joined.take(self._starts[self.owners] + self.choices, -1) * self.legal

    def uniform(self) -> Array:
        """Returns the `[A, N]` policy that equals uniform play in the original game.

        An action that merges several equivalent actions gets the sum of their probabilities.
        """
        weights = self.members * self.legal
        return weights / weights.sum(axis=0)

    def policy(self, profile: Profile) -> Array:
        """Returns the `[A, N]` policy of a profile, averaged over the members of each node."""
        packed = np.concatenate(list(map(Choices.pack, self._own, profile)))
        totals = np.bincount(np.concatenate(self.places), packed, self.legal.size)
        totals = totals.reshape(self.legal.shape)
        return totals / totals.sum(axis=0)

    def profile(self, policy: Array) -> Profile:
        """Converts an `[A, N]` policy by node into one `[S, A_i]` policy per player."""
        shares = policy / self.members
        return tuple(map(Choices.spread, self._own, map(shares.take, self.places)))


def _rank_by_first_occurrence(classes: Array) -> tuple[Array, Array]:
    """Returns the sorted indices at which classes first occur, and each class's rank among them."""
    firsts = np.unique(classes, return_index=True)[1]
    return np.sort(firsts), firsts.argsort().argsort()
