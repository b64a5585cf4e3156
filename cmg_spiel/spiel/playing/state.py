"""The OpenSpiel state and observer of a game that is given by its tables."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyspiel

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import interface_of, names_of

CHANCE = int(pyspiel.PlayerId.CHANCE)
SIMULTANEOUS = int(pyspiel.PlayerId.SIMULTANEOUS)
TERMINAL = int(pyspiel.PlayerId.TERMINAL)


def observation_of(player: int, state_name: str) -> str:
    """What a player observes in a Markov state, which is also the key of a policy's row."""
    return f"{player}:{state_name}"


class TableState(pyspiel.State):
    """Chance draws the first state. Then joint actions alternate with draws of the next or the end.

    OpenSpiel deep-copies and pickles every attribute, so the tables stay with the game.
    """

    def __init__(self, game: Any) -> None:
        super().__init__(game)
        self._player = CHANCE
        self._index: int | None = None
        self._row: int | None = None
        self._steps = 0
        self._rewards = self._returns = (0.0,) * game.num_players()

    def current_player(self) -> int:
        return self._player

    def is_terminal(self) -> bool:
        return self._player == TERMINAL

    def rewards(self) -> list[float]:
        """The last step's rewards; OpenSpiel reads them after the chance node that follows."""
        return list(self._rewards)

    def returns(self) -> list[float]:
        return list(self._returns)

    def chance_outcomes(self) -> list[tuple[int, float]]:
        return list(self.get_game().outcomes(self._row))

    def index_for(self, player: int) -> int | None:
        """The latest Markov state as a player sees it, or None before the first."""
        return self._index

    def state_name(self, player: int = 0) -> str:
        """The name of that state, or nothing."""
        index = self.index_for(player)
        return "" if index is None else names_of(self.get_game().markov_game).states[index]

    def stop(self) -> None:
        """Ends the episode here. The latest rewards stay."""
        self._player = TERMINAL

    def _legal_actions(self, player: int) -> list[int]:
        if player == SIMULTANEOUS:
            return list(range(math.prod(map(len, self._choices()))))
        own = interface_of(self.get_game().markov_game).choices[player]
        return list(own.legal[self.index_for(player)].nonzero()[0].tolist())

    def _choices(self) -> list[list[int]]:
        return [self._legal_actions(player) for player in range(len(self._returns))]

    def _unflatten(self, flat: int) -> list[int]:
        """Decodes a joint action as OpenSpiel numbers them: the first player varies fastest."""
        joint, rest = [], flat
        for legal in self._choices():
            rest, digit = divmod(rest, len(legal))
            joint.append(legal[digit])
        if rest:
            raise InputError(f"The joint action {flat} is not legal in the state {self}.")
        return joint

    def _apply_action(self, action: int) -> None:
        if self._player == SIMULTANEOUS:
            self._apply_actions(self._unflatten(action))
            return
        end = self.get_game().markov_game.num_states
        if self._player == TERMINAL or not 0 <= action <= end:
            raise InputError(f"The chance outcome {action} is not legal in the state {self}.")
        if action == end:
            self._player = TERMINAL
        else:
            self._player, self._index = SIMULTANEOUS, action

    def _apply_actions(self, actions: list[int]) -> None:
        game = self.get_game()
        # OpenSpiel does not check, and the tables have no row for an illegal joint action.
        row = game.row_of(self._index, actions) if self._player == SIMULTANEOUS else None
        if row is None:
            raise InputError(f"The joint action {actions} is not legal in the state {self}.")
        self._row = row
        self._pay(game.rewards_at(row, self._steps))

    def _pay(self, rewards: tuple[float, ...]) -> None:
        self._rewards, self._steps = rewards, self._steps + 1
        self._returns = tuple(map(sum, zip(self._returns, rewards, strict=True)))
        self._player = TERMINAL if self._steps == self.get_game().max_game_length() else CHANCE

    def _action_to_string(self, player: int, action: int) -> str:
        markov = self.get_game().markov_game
        if player == CHANCE:
            return "End" if action == markov.num_states else f"To {markov.state_names[action]}"
        if player == SIMULTANEOUS:
            return "/".join(
                map(self._action_to_string, range(markov.num_players), self._unflatten(action))
            )
        names = markov.action_names[player]
        return str(names[action]) if action < len(names) else f"Illegal {action}"

    def __str__(self) -> str:
        # Several of OpenSpiel's algorithms cache by this string, so it holds the history.
        return f"{self.state_name() or 'start'} after [{self.history_str()}]"

    def __reduce__(self) -> tuple[Any, ...]:
        # OpenSpiel would pickle the game's string, which names no tables in another process.
        return _restore, (self.get_game(), self.serialize())


def _restore(game: Any, serialized: str) -> TableState:
    state: TableState = game.deserialize_state(serialized)
    return state


class TableObserver:
    """Shows the player and the Markov state; with perfect recall, the history too."""

    def __init__(self, num_players: int, num_states: int, kind: Any) -> None:
        self._recall = kind is not None and kind.perfect_recall
        self._public = kind is None or kind.public_info
        self.tensor = None
        self._parts = {}
        if self._public and not self._recall:
            self.tensor = np.zeros(num_players + num_states, np.float32)
            self._parts = {"player": self.tensor[:num_players], "state": self.tensor[num_players:]}

    @property
    def dict(self) -> Mapping[str, Array]:
        """The parts of the tensor. With none, OpenSpiel would hand out an empty one."""
        if self._recall:
            raise pyspiel.SpielError(
                "This game has no information_state_tensor. Use observation_tensor, which holds "
                "the whole Markov state; for an agent, pass use_observation=True."
            )
        return self._parts

    def set_from(self, state: TableState, player: int) -> None:
        if self.tensor is not None:
            self.tensor.fill(0)
            self.dict["player"][player] = 1
            if (index := state.index_for(player)) is not None:
                self.dict["state"][index] = 1

    def string_from(self, state: TableState, player: int) -> str:
        if not self._public:
            return ""
        return observation_of(player, str(state) if self._recall else state.state_name(player))
