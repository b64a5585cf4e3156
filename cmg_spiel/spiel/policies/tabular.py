"""The `TabularPolicy` that plays a profile in its OpenSpiel game."""

import functools
import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyspiel
from open_spiel.python import policy as spiel_policy

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.playing.state import observation_string
from cmg_spiel.spiel.tabularizer.source import source_of


class _TruthyZero(int):
    """The action id 0, as an int for which `bool` gives True.

    `PolicyBot` tests `any(actions)`, and would not move where 0 is the only legal action.
    """

    def __bool__(self) -> bool:
        return True


class MarkovPolicy(spiel_policy.TabularPolicy):
    """A `TabularPolicy` with a row for each player and Markov state in which that player moves.

    A row's key is `player:state`. The base class would walk the whole tree, and give all players
    one row in the many games where they observe the same. So this class sets the base's attributes.
    """

    def __init__(self, markov_game: MarkovGame, profile: Profile) -> None:
        source = source_of(markov_game)
        spiel_policy.Policy.__init__(self, source.game, list(range(markov_game.num_players)))
        self.markov_game, self._source = markov_game, source
        self.game_type = source.game.get_type()
        names = markov_game.state_names
        self.states_per_player = [
            [observation_string(player, names[s]) for s in np.flatnonzero(deciding)]
            for player, deciding in enumerate(source.deciding)
        ]
        keys = (key for own in self.states_per_player for key in own)
        self.state_lookup = {key: row for row, key in enumerate(keys)}
        self.legal_actions_mask = self._stack_player_tables(markov_game.legal).astype(int)
        self.action_probability_array = self._stack_player_tables(profile)

    def _stack_player_tables(self, tables: Profile) -> Array:
        """Stacks one `[S, A_i]` array per player into the layout of a `TabularPolicy`.

        That has a row for each player and state in which they move, and a column for each OpenSpiel
        action id.
        """
        rows = np.zeros((len(self.state_lookup), self.game.num_distinct_actions()))
        for table, (block, deciding, ids) in zip(
            tables, self._split_rows_by_player(rows), strict=True
        ):
            block[:, ids] = table[deciding]
        return rows

    def _split_rows_by_player(self, rows: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Splits an array with this policy's rows by player.

        Yields for each player their rows (a NumPy view), the mask `[S]` of the states in which they
        move, and the OpenSpiel ids of their actions.
        """
        deciding = self._source.deciding
        blocks = np.split(rows, np.cumsum(deciding.sum(axis=1))[:-1])
        return zip(blocks, deciding, self._source.action_ids, strict=True)

    def to_arrays(self) -> Profile:
        """Returns the policy as one `[S, A_i]` array per player, with any edits that a user has
        made.
        """
        profile = tuple(legal.astype(float) for legal in self.markov_game.legal)
        blocks = self._split_rows_by_player(self.action_probability_array)
        for table, (block, deciding, ids) in zip(profile, blocks, strict=True):
            table[deciding] = block[:, ids]
        return profile

    @functools.cached_property
    def states(self) -> list[Any]:
        """An OpenSpiel state for each row of the policy."""
        found = self._source.decision_points(self.player_ids)
        return [state for *_, state in sorted(found, key=lambda each: each[:2])]

    @functools.cached_property
    def state_in(self) -> Array | None:
        """The information state tensor of each row, or else its observation tensor, or None.

        The tensors are built on demand, since they can be far larger than the policy. A state
        beyond the game's time limit may have no tensor of the game's size, and gets zeros.
        """
        has_recall = self.game_type.provides_information_state_tensor
        if not (has_recall or self.game_type.provides_observation_tensor):
            return None
        kind = "information_state" if has_recall else "observation"
        tensors = np.zeros((len(self.states), getattr(self.game, f"{kind}_tensor_size")()))
        players = np.nonzero(self._source.deciding)[0].tolist()
        for tensor, state, player in zip(tensors, self.states, players, strict=True):
            if getattr(state.get_game(), f"{kind}_tensor_size")() == len(tensor):
                tensor[:] = getattr(state, f"{kind}_tensor")(player)
        return tensors

    def _state_key(self, state: Any, player: int | None) -> str:
        """Returns the key `player:state` of the row for an OpenSpiel state."""
        if player is None:
            player = state.current_player()
        if player < 0:
            raise InputError("No single player moves in this state: say whose row you want.")
        if isinstance(state, pyspiel.TurnBasedSimultaneousState):
            state = state.simultaneous_game_state()
        return observation_string(player, self._source.markov_state_name(state, player))

    def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[int, float]:
        row: dict[int, float] = super().action_probabilities(state, player_id)
        return {_TruthyZero(): row[0]} if row.keys() == {0} else row

    def state_index(self, state: Any, player: int | None = None) -> int:
        """Returns the index of a state's row. At a simultaneous node, the player is needed too."""
        return self.state_lookup[self._state_key(state, player)]

    def to_tabular(self, states: Any = None) -> "MarkovPolicy":
        """Returns a copy of this policy, which has a row for every state already."""
        return self.__copy__()

    def __copy__(self, copy_action_probability_array: bool = True) -> "MarkovPolicy":
        result = object.__new__(MarkovPolicy)
        result.__dict__ = dict(vars(self))
        if copy_action_probability_array:
            result.action_probability_array = self.action_probability_array.copy()
        return result

    def __deepcopy__(self, memo: Any) -> "MarkovPolicy":
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        if self._source.handle.loader is None:
            raise pickle.PicklingError(
                f"This policy plays in {self.game}, which OpenSpiel cannot load again. Register "
                "the game, or pickle the profile."
            )
        rows = {"action_probability_array": self.action_probability_array}
        return MarkovPolicy, (self.markov_game, self.markov_game.legal), rows
