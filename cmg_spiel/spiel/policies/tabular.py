"""The `TabularPolicy` that plays a profile in its OpenSpiel game."""

import functools
import pickle
from typing import Any

import numpy as np
import pyspiel
from open_spiel.python import policy as spiel_policy

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.playing.state import observation_of
from cmg_spiel.spiel.tabularizer.source import source_of


class _TrueZero(int):
    """Action 0 as a player's only choice. `PolicyBot` tests `any(actions)`, and would not move."""

    def __bool__(self) -> bool:
        return True


class MarkovPolicy(spiel_policy.TabularPolicy):
    """One row for each player and Markov state in which that player moves, keyed `player:state`.

    The base class would walk the whole tree, and give all players one row in the many games where
    they observe the same. So this one fills in the base's attributes itself.
    """

    def __init__(self, markov_game: MarkovGame, profile: Profile) -> None:
        source = source_of(markov_game)
        spiel_policy.Policy.__init__(self, source.game, list(range(markov_game.num_players)))
        self.markov_game, self._source = markov_game, source
        self.game_type = source.game.get_type()
        names = markov_game.state_names
        self.states_per_player = [
            [observation_of(player, names[s]) for s in np.flatnonzero(moves)]
            for player, moves in enumerate(source.deciding)
        ]
        keys = (key for own in self.states_per_player for key in own)
        self.state_lookup = {key: row for row, key in enumerate(keys)}
        self.legal_actions_mask = self._stack(markov_game.legal).astype(int)
        self.action_probability_array = self._stack(profile)

    def _stack(self, tables: Profile) -> Array:
        """One `[S, A_i]` per player as rows over OpenSpiel's action ids."""
        blocks = []
        for table, moves, ids in zip(
            tables, self._source.deciding, self._source.action_ids, strict=True
        ):
            blocks.append(np.zeros((moves.sum(), self.game.num_distinct_actions())))
            blocks[-1][:, ids] = table[moves]
        return np.concatenate(blocks)

    @functools.cached_property
    def states(self) -> list[Any]:
        """One OpenSpiel state per row."""
        found = self._source.decisions(self.player_ids)
        return [state for *_, state in sorted(found, key=lambda each: each[:2])]

    @functools.cached_property
    def state_in(self) -> Array | None:
        """One tensor per row, built on demand: together they can be far larger than the policy.

        A state beyond the game's time limit may have no tensor of the game's size, and gets zeros.
        """
        kind = (
            "information_state"
            if self.game_type.provides_information_state_tensor
            else "observation"
        )
        if not getattr(self.game_type, f"provides_{kind}_tensor"):
            return None
        tensors = np.zeros((len(self.states), getattr(self.game, f"{kind}_tensor_size")()))
        players = np.nonzero(self._source.deciding)[0].tolist()
        for tensor, state, player in zip(tensors, self.states, players, strict=True):
            if getattr(state.get_game(), f"{kind}_tensor_size")() == len(tensor):
                tensor[:] = getattr(state, f"{kind}_tensor")(player)
        return tensors

    def _state_key(self, state: Any, player: int | None) -> str:
        if player is None:
            player = state.current_player()
        if player < 0:
            raise InputError("No single player moves in this state: say whose row you want.")
        if isinstance(state, pyspiel.TurnBasedSimultaneousState):
            state = state.simultaneous_game_state()
        return observation_of(player, self._source.view_of(state, player))

    def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[int, float]:
        row: dict[int, float] = super().action_probabilities(state, player_id)
        return {_TrueZero(): row[0]} if row.keys() == {0} else row

    def state_index(self, state: Any, player: int | None = None) -> int:
        """The row of a state; at a simultaneous node, give the player too."""
        return self.state_lookup[self._state_key(state, player)]

    def to_tabular(self, states: Any = None) -> "MarkovPolicy":
        """A copy, since this policy has a row for every state already."""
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
        if not self._source.portable():
            raise pickle.PicklingError(
                f"This policy plays in {self.game}, which OpenSpiel cannot load again. Register "
                "the game, or pickle the profile."
            )
        rows = {"action_probability_array": self.action_probability_array}
        return MarkovPolicy, (self.markov_game, self.markov_game.legal), rows
