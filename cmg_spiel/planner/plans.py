"""The planner's choices in each state: a game's joint actions, or a population's crowds."""

import abc
import itertools
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Matrix, Profile, Sparse
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.model.moves import Choices, Moves
from cmg_spiel.model.populations.counters import FrozenCounter
from cmg_spiel.model.populations.game import PopulationGame, population_tables_of
from cmg_spiel.model.populations.views import SituationIndices


class PlannerChoices(abc.ABC):
    """The planner's `P` state-action pairs, with their maps to the players' own choices and moves.

    Attributes:
        transitions: `[P, S]`.
        rewards: `[seats, P]`. There is a seat for each player, or in a population one for all.
    """

    choices: Choices
    transitions: Matrix
    rewards: Array
    _moves: Moves

    def marginalization_matrix(self, seat: int) -> Sparse:
        """Returns the `[P, C]` matrix of the chance of each choice of player `seat`, per planner's
        choice.
        """
        moves = self._moves
        entries = np.ones(moves.size), moves.parts[seat], np.arange(moves.size + 1)
        return self._move_rows_to_planner_rows(
            sparse.csr_array(entries, (moves.size, moves.choices[seat].size))
        )

    def to_planner_rows(self, seat: int, table: Any) -> Any:
        """Converts a matrix with a row per choice of player `seat`, or per move, to the planner's
        rows.

        Each of the `P` new rows is the expectation of the old rows under that choice of the
        planner.
        """
        is_by_move = table.shape[0] == self._moves.size
        return (
            self._move_rows_to_planner_rows(table)
            if is_by_move
            else self.marginalization_matrix(seat) @ table
        )

    def _move_rows_to_planner_rows(self, table: Any) -> Any:
        """Converts a matrix with a row per move to one with a row per choice of the planner."""
        return table

    @abc.abstractmethod
    def candidate_profiles(self, policy: Array) -> list[Profile]:
        """Returns candidate profiles of independent policies that may reproduce the planner's
        `policy`.
        """

    @abc.abstractmethod
    def joint_policy_table(self, policy: Array) -> Any:
        """Converts the planner's flat `[P]` policy to a table of joint actions by state, for the
        user.
        """

    @abc.abstractmethod
    def choice_label(self, choice: int) -> str:
        """Returns the name of a planner's choice, for a printout."""


class JointActionChoices(PlannerChoices):
    """The choices of a planner who picks a joint action, which are the game's moves."""

    def __init__(self, game: MarkovGame) -> None:
        tables, self._action_names = tables_of(game), game.action_names
        self._moves = tables.moves
        self.transitions = tables.transitions
        self.rewards = tables.rewards
        self.choices = Choices.from_counts(tables.moves.counts)

    def candidate_profiles(self, policy: Array) -> list[Profile]:
        # Only the moves in use are decoded, since a pure plan has few.
        (used,) = np.nonzero(policy)
        states = self.choices.starts.searchsorted(used, "right") - 1
        rest, marginals = used - self.choices.starts[states], []
        for own in reversed(self._moves.choices):
            rest, action = np.divmod(rest, own.counts[states])
            marginals.append(
                own.spread(np.bincount(own.starts[states] + action, policy[used], own.size))
            )
        return [tuple(marginals[::-1])]

    def joint_policy_table(self, policy: Array) -> Array:
        rows, table = self._moves.indices_in_dense_table(), np.zeros(self._moves.shape)
        table.put(rows, policy)
        return table

    def choice_label(self, choice: int) -> str:
        _, actions = self._moves.joint_action(choice)
        return "/".join(self._action_names[i][action] for i, action in enumerate(actions))


class CrowdChoices(PlannerChoices):
    """The choices of a population's planner: how many players take each action.

    The actions of a crowd are dealt to the players at random, which concave terms can only gain by.
    """

    def __init__(self, game: PopulationGame) -> None:
        tables = population_tables_of(game)
        if tables.has_own_states or tables.rules.views.layout.can_end:
            raise InputError(
                "optimum takes no population with own states, roles or an end. Use its "
                "to_markov_game()."
            )
        rules = tables.rules
        views = tables.rules.views
        places = tables.moves.rows.situation_indices()
        self._moves, self._own, self._actions = tables.moves, tables.choices[0], rules.words.actions
        self._num_players, count = game.num_players, views.num_argument_values("crowd")
        keys, choice_of = np.unique(places.views * count + places.crowds, return_inverse=True)
        worlds, crowds = np.divmod(keys, count)
        self.choices = Choices.from_counts(np.bincount(worlds))
        self._counts = views.crowds.counts.counts_of(crowds)
        shares = (
            self._counts[choice_of, views.symbols_of(places.views, np.asarray(places.actions))]
            / views.players
        )
        self._move_probabilities = sparse.csr_array((shares, (choice_of, np.arange(len(shares)))))
        self.transitions = rules.next_worlds(SituationIndices(worlds, 0, crowds))
        self.rewards = self.to_planner_rows(0, tables.rewards)[None]

    def _move_rows_to_planner_rows(self, table: Any) -> Any:
        return self._move_probabilities @ table

    def candidate_profiles(self, policy: Array) -> list[Profile]:
        """Returns two candidate profiles that may reproduce the planner's `policy` over crowds.

        The first assigns each crowd's actions to the players in order. In the second, all players
        use the average of those policies.
        """
        own, players = self._own, self._num_players
        in_order = np.zeros((players, own.size))
        for choice in np.flatnonzero(policy):
            actions = np.arange(self._counts.shape[1]).repeat(self._counts[choice])
            in_order[np.arange(players), own.starts[self.choices.states[choice]] + actions] += (
                policy[choice]
            )
        symmetric = own.spread(own.normalized(in_order.sum(axis=0)))
        return [tuple(map(own.spread, in_order)), (symmetric,) * players]

    def joint_policy_table(self, policy: Array) -> list[dict[FrozenCounter, float]]:
        by_world: list[dict[FrozenCounter, float]] = [{} for _ in self.choices.counts]
        for choice in np.flatnonzero(policy):
            by_world[self.choices.states[choice]][self._action_counts(choice)] = float(
                policy[choice]
            )
        return by_world

    def choice_label(self, choice: int) -> str:
        return ", ".join(
            f"{count} x {action}" for action, count in self._action_counts(choice).items()
        )

    def _action_counts(self, choice: Any) -> FrozenCounter:
        actions = itertools.compress(self._actions, self._own.legal[self.choices.states[choice]])
        pairs = zip(actions, self._counts[choice].tolist(), strict=False)
        return FrozenCounter((action, count) for action, count in pairs if count)
