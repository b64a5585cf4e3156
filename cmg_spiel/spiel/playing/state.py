"""The OpenSpiel state and observer of a game that is given by its tables."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyspiel

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import interface_of, names_of
from cmg_spiel.spiel.stepping import CHANCE, SIMULTANEOUS, TERMINAL


def observation_string(player: int, state_name: str) -> str:
    """Returns `player:state_name`: the observation string, and the key of a policy's row."""
    return f"{player}:{state_name}"


class TableState(pyspiel.State):
    """An OpenSpiel state of a `TableGame`.

    Chance draws the first Markov state. Then joint actions alternate with chance nodes, whose
    outcome is the index of the next state, or the number of states for the end.

    OpenSpiel deep-copies and pickles every attribute, so the tables stay with the game.

    Attributes:
        indices: The index of the latest Markov state as each player sees it; empty before the
            first. The entries differ only in a population.
    """

    def __init__(self, game: Any) -> None:
        super().__init__(game)
        self.indices: tuple[int, ...] = ()
        self._actions: tuple[int, ...] = ()
        self._player, self._steps = CHANCE, 0
        self._rewards = self._returns = (0.0,) * game.num_players()

    def current_player(self) -> int:
        return self._player

    def is_terminal(self) -> bool:
        return self._player == TERMINAL

    def rewards(self) -> list[float]:
        """Returns the last step's rewards, which OpenSpiel reads after the next chance node."""
        return list(self._rewards)

    def returns(self) -> list[float]:
        return list(self._returns)

    def chance_outcomes(self) -> list[tuple[int, float]]:
        simulator = self.get_game().simulator
        if not self.indices:
            return list(simulator.start_outcomes)
        return list(simulator.step(self.indices[0], self._actions)[1])

    def state_name(self, player: int = 0) -> str:
        """Returns the name of the latest Markov state as a player sees it; "" before the first."""
        names = names_of(self.get_game().markov_game).states
        return names[self.indices[player]] if self.indices else ""

    def stop(self) -> None:
        """Makes this state terminal, and leaves the rewards of the last step as they are."""
        self._player = TERMINAL

    def _legal_actions(self, player: int) -> list[int]:
        if player == SIMULTANEOUS:
            return list(range(math.prod(map(len, self._legal_actions_by_player()))))
        legal = interface_of(self.get_game().markov_game).choices[player].legal
        return list(legal[self.indices[player]].nonzero()[0].tolist())

    def _legal_actions_by_player(self) -> list[list[int]]:
        """Returns each player's legal actions in the latest Markov state."""
        return [self._legal_actions(player) for player in range(len(self.indices))]

    def _decode_joint_action(self, flat: int) -> list[int]:
        """Returns one action per player, given OpenSpiel's flat index of a joint action.

        Player 0's action varies fastest.
        """
        joint, rest = [], flat
        for legal in self._legal_actions_by_player():
            rest, digit = divmod(rest, len(legal))
            joint.append(legal[digit])
        if rest:
            raise self._illegal_action_error(f"joint action {flat}")
        return joint

    def _apply_action(self, action: int) -> None:
        if self._player == SIMULTANEOUS:
            self._apply_actions(self._decode_joint_action(action))
        elif self._player == CHANCE and 0 <= action < self._num_outcomes():
            self._apply_outcome(action)
        else:
            raise self._illegal_action_error(f"chance outcome {action}")

    def _apply_actions(self, actions: list[int]) -> None:
        # OpenSpiel does not check, and the tables have no row for an illegal joint action.
        is_due = self._player == SIMULTANEOUS and len(actions) == len(self.indices)
        if not (is_due and all(map(operator.contains, self._legal_actions_by_player(), actions))):
            raise self._illegal_action_error(f"joint action {actions}")
        game, self._actions = self.get_game(), tuple(actions)
        pairs = zip(self._step_rewards(), game.reward_decay, strict=True)
        self._rewards = tuple(reward * decay**self._steps for reward, decay in pairs)
        self._returns = tuple(map(operator.add, self._returns, self._rewards))
        self._steps += 1
        self._player = TERMINAL if self._steps == game.max_game_length() else CHANCE

    def _step_rewards(self) -> Sequence[float]:
        """Returns each player's reward for the latest joint action, before any decay."""
        return list(self.get_game().simulator.step(self.indices[0], self._actions)[0])

    def _num_outcomes(self) -> int:
        """Returns the number of outcomes of this chance node, those of probability 0 included."""
        return int(self.get_game().max_chance_outcomes())

    def _apply_outcome(self, outcome: int) -> None:
        """Applies a valid chance outcome: enters the Markov state of that index, or ends the
        episode.
        """
        if outcome == self._num_outcomes() - 1:
            self.stop()
        else:
            self._player, self.indices = SIMULTANEOUS, (outcome,) * len(self._returns)

    def _action_to_string(self, player: int, action: int) -> str:
        markov = self.get_game().markov_game
        if player == CHANCE:
            return "End" if action == markov.num_states else f"To {markov.state_names[action]}"
        if player == SIMULTANEOUS:
            return "/".join(
                map(
                    self._action_to_string,
                    range(markov.num_players),
                    self._decode_joint_action(action),
                )
            )
        names = markov.action_names[player]
        return str(names[action]) if action < len(names) else f"Illegal {action}"

    def _illegal_action_error(self, what: str) -> InputError:
        """Returns the error for an illegal move. `what` describes it, such as "joint action [0,
        3]".
        """
        return InputError(f"The {what} is not legal in the state {self}.")

    def __str__(self) -> str:
        # Several of OpenSpiel's algorithms cache by this string, so it holds the history.
        return f"{self.state_name() or 'start'} after [{self.history_str()}]"

    def __reduce__(self) -> tuple[Any, ...]:
        # OpenSpiel would pickle the game's string, which names no tables in another process.
        return _deserialize, (self.get_game(), self.serialize())


def _deserialize(game: Any, serialized: str) -> Any:
    """Returns the OpenSpiel state that `serialize` wrote as a string. Unpickling calls this."""
    return game.deserialize_state(serialized)


class TableObserver:
    """OpenSpiel's observer of a `TableState`: the player and the Markov state, one-hot or as text.

    With perfect recall the text holds the history too, and there is no tensor.
    """

    def __init__(self, num_players: int, num_states: int, observation_type: Any) -> None:
        self._recall = observation_type is not None and observation_type.perfect_recall
        self._public = observation_type is None or observation_type.public_info
        self.tensor = None
        self._parts = {}
        if self._public and not self._recall:
            self.tensor = np.zeros(num_players + num_states, np.float32)
            self._parts = {"player": self.tensor[:num_players], "state": self.tensor[num_players:]}

    @property
    def dict(self) -> Mapping[str, Array]:
        """The named parts of the tensor.

        With perfect recall this raises, or OpenSpiel would hand out an empty tensor.
        """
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
            if state.indices:
                self.dict["state"][state.indices[player]] = 1

    def string_from(self, state: TableState, player: int) -> str:
        if not self._public:
            return ""
        return observation_string(player, str(state) if self._recall else state.state_name(player))
