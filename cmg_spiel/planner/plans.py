"""What a planner chooses among in each state: joint actions, or a population's crowds."""

import abc
import functools
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Matrix, Profile, Sparse
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame, interface_of, tables_of
from cmg_spiel.model.moves import Choices
from cmg_spiel.model.populations.game import PopulationGame, population_of
from cmg_spiel.model.populations.multisets import Counts
from cmg_spiel.model.populations.views import Places


class Plans(abc.ABC):
    """The planner's `P` choices.

    Attributes:
        transitions: `[P, S]`.
        seats: How many players' figures there are. In a population one stands for all.
    """

    choices: Choices
    transitions: Matrix
    seats: int

    @staticmethod
    def of(game: MarkovGame) -> "Plans":
        return Crowds(game) if isinstance(game, PopulationGame) else JointActions(game)

    @abc.abstractmethod
    def rewards(self, seat: int) -> Array:
        """`[P]`."""

    @abc.abstractmethod
    def shares(self, seat: int) -> Sparse:
        """`[P, K]`: the chance of each choice of a player under each of the planner's."""

    @abc.abstractmethod
    def lifted(self, seat: int, columns: Sparse) -> Sparse:
        """`[P, X]` from a player's columns by choice or by move."""

    @abc.abstractmethod
    def profiles(self, policy: Array) -> list[Profile]:
        """Profiles that may play as a `[P]` policy does."""

    @abc.abstractmethod
    def shown(self, policy: Array) -> Any:
        """A `[P]` policy, as users get it."""

    @abc.abstractmethod
    def label(self, choice: int) -> str:
        """The name of a choice."""

    def marginals(self, policy: Array, own: Choices, seat: int) -> Array:
        return own.spread(own.normalized(policy @ self.shares(seat)))


class JointActions(Plans):
    def __init__(self, game: MarkovGame) -> None:
        self._game, self._tables = game, tables_of(game)
        self.choices, self.seats = Choices.counted(self._tables.moves.counts), game.num_players
        self.transitions = self._tables.transitions

    def rewards(self, seat: int) -> Array:
        return np.asarray(self._tables.rewards[seat])

    def shares(self, seat: int) -> Sparse:
        moves = self._tables.moves
        entries = np.ones(moves.size), moves.parts[seat], np.arange(moves.size + 1)
        return sparse.csr_array(entries, (moves.size, moves.choices[seat].size))

    def lifted(self, seat: int, columns: Sparse) -> Sparse:
        return columns if columns.shape[0] == self.choices.size else self.shares(seat) @ columns

    def profiles(self, policy: Array) -> list[Profile]:
        moves, (used,) = self._tables.moves, np.nonzero(policy)
        states = self.choices.starts.searchsorted(used, "right") - 1
        rest, found = used - self.choices.starts[states], []
        # Only the moves in use are decoded, since a pure plan has few.
        for own in reversed(moves.choices):
            rest, place = np.divmod(rest, own.counts[states])
            found.append(
                own.spread(np.bincount(own.starts[states] + place, policy[used], own.size))
            )
        return [tuple(found[::-1])]

    def shown(self, policy: Array) -> Array:
        moves = self._tables.moves
        rows, table = moves.padded_rows(), np.zeros(moves.shape)
        table.put(rows, policy)
        return table

    def label(self, choice: int) -> str:
        pairs = zip(
            self._game.action_names, self._tables.moves.joint_action(choice)[1], strict=True
        )
        return "/".join(names[action] for names, action in pairs)


class Crowds(Plans):
    """Who plays which part of a crowd is drawn at random, which concave terms can only gain by."""

    def __init__(self, game: PopulationGame) -> None:
        self._game, self._tables, self.seats = game, population_of(game), 1
        if self._tables.has_own_states:
            raise InputError(
                "optimum takes no population with own states. Use its to_markov_game()."
            )
        rules = self._tables.rules
        views, places = rules.views, self._tables.moves.rows.places()
        count = views.size_of("crowd")
        keys, plans = np.unique(places.views * count + places.crowds, return_inverse=True)
        worlds, crowds = np.divmod(keys, count)
        self.choices = Choices.counted(np.bincount(worlds))
        self._counts = views.crowds.counts_of(crowds, views.players)
        alike = self._counts[plans, views.symbols[places.views, places.actions]]
        self._by_move = sparse.csr_array((alike / views.players, (plans, np.arange(len(plans)))))
        self.transitions = rules.lotteries(rules.world_move, Places(worlds, 0, crowds))

    def rewards(self, seat: int) -> Array:
        rewards = self._tables.rewards
        return np.asarray(
            (self._by_move if len(rewards) == self._by_move.shape[1] else self._shares) @ rewards
        )

    def shares(self, seat: int) -> Sparse:
        return self._shares

    @functools.cached_property
    def _shares(self) -> Sparse:
        rows = self._by_move
        entries = rows.data, self._tables.moves.parts[0][rows.indices], rows.indptr
        return sparse.csr_array(entries, (rows.shape[0], self._tables.choices[0].size))

    def lifted(self, seat: int, columns: Sparse) -> Sparse:
        return (
            self._by_move if columns.shape[0] == self._by_move.shape[1] else self._shares
        ) @ columns

    def profiles(self, policy: Array) -> list[Profile]:
        """Players lined up by their actions, and all alike."""
        own, players = interface_of(self._game).choices[0], self._game.num_players
        lined_up, (used,) = np.zeros((players, own.size)), np.nonzero(policy)
        for choice, world in zip(used, self.choices.states[used], strict=True):
            symbols = np.arange(self._counts.shape[1]).repeat(self._counts[choice])
            lined_up[np.arange(players), own.starts[world] + symbols] += policy[choice]
        return [tuple(map(own.spread, lined_up)), (self.marginals(policy, own, 0),) * players]

    def shown(self, policy: Array) -> list[dict[Counts, float]]:
        found: list[dict[Counts, float]] = [{} for _ in self.choices.counts]
        for choice in np.flatnonzero(policy):
            found[self.choices.states[choice]][self._crowd(choice)] = float(policy[choice])
        return found

    def label(self, choice: int) -> str:
        return ", ".join(f"{count} x {action}" for action, count in self._crowd(choice).items())

    def _crowd(self, choice: Any) -> Counts:
        legal = self._tables.choices[0].legal[self.choices.states[choice]]
        actions = (
            a
            for a, is_legal in zip(self._tables.rules.words.actions, legal, strict=True)
            if is_legal
        )
        return Counts(
            (a, n) for a, n in zip(actions, self._counts[choice].tolist(), strict=False) if n
        )
