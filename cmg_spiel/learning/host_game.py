"""Maps the steps of the OpenSpiel game in which agents play to the moves of a game's tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from open_spiel.python import rl_environment

from cmg_spiel import fidelity
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.validation import has_stochastic_transitions
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.playing.game import TableGame, without_source
from cmg_spiel.spiel.tabularizer.source import approximation_of, source_of

_NEGLIGIBLE_WEIGHT = 0.01


class HostGame:
    """The OpenSpiel game in which agents play a `MarkovGame`, with a map from its steps to moves.

    Attributes:
        game: The OpenSpiel game.
        discounts: `[n]`: the part of each discount that is not a probability of ending the episode.
        discounts_rewards: Whether the OpenSpiel game applies those to its rewards by itself.
        final_move: In a stock game with a discount, the move that the tables repeat for ever after
            an episode; else None.
    """

    def __init__(self, game: MarkovGame) -> None:
        self._tables = tables = tables_of(game)
        if not has_stochastic_transitions(tables):
            raise InputError("A game whose transitions are no probabilities cannot be played.")
        self._source, departure = source_of(game), approximation_of(game)
        self.discounts, self.final_move = np.ones(game.num_players), None
        self.discounts_rewards = isinstance(self._source.game, TableGame)
        self._absorbing: dict[str, int] = {}
        if self.discounts_rewards and not tables.undiscounted.all():
            if not np.array_equal(self._source.game.markov_game.discounts, tables.discounts):
                self._source = source_of(without_source(game))
            self.discounts = tables.discounts / (tables.discounts.max() or 1.0)
            for end in np.flatnonzero(fidelity.terminal_states(game)).tolist():
                if tables.transitions[move := int(tables.moves.starts[end]), end] == 1:
                    self._absorbing[game.state_names[end]] = move
        elif fidelity.terminal_states(game).any():
            self.discounts, self.final_move = tables.discounts, tables.moves.size - 1
        elif departure:
            raise InputError(
                f"These tables are {self._source.game} {' and '.join(departure.changes)}, which "
                "OpenSpiel does not play. To train on them, pass to_spiel(game)."
            )
        self.game = self._source.game
        self._state_indices = {name: number for number, name in enumerate(game.state_names)}
        self._moves: dict[tuple[Any, ...], int] = {}

    def absorbing_move(self, state: Any) -> int | None:
        """If `state` is terminal or absorbing, returns the move that the tables repeat there for
        ever.

        Returns None if play goes on, or if the tables have no such move.

        An episode that has reached an absorbing state of the tables is stopped.
        """
        if state.is_terminal():
            return self.final_move
        if (
            move := self._absorbing.get(state.state_name()) if self._absorbing else None
        ) is not None:
            state.stop()
        return move

    def was_truncated_by_time_limit(self, move: int, steps: int) -> bool:
        """Returns whether OpenSpiel's time limit ended an episode that the tables would continue.

        `move` was the last of the episode's `steps` moves. The result is False if discounting has
        made the rest of the episode negligible.
        """
        if self.final_move is None or self.discounts.max() ** steps < _NEGLIGIBLE_WEIGHT:
            return False
        return bool(self._tables.transitions[move, self._tables.num_states - 1] == 0)

    def move_index(self, state: Any, actions: Sequence[int]) -> int:
        """Returns the index of the move (state and joint action) for an OpenSpiel state and
        actions.

        `actions` are OpenSpiel's action ids, as `Environment.step` takes them.
        """
        key: tuple[Any, ...] = (self._source.markov_state_name(state), *actions)
        if key not in self._moves:
            number, joint = self._state_indices[key[0]], []
            is_turn = stepping.player_to_move(state) != stepping.SIMULTANEOUS
            for player, legal in enumerate(self._tables.legal):
                options = np.flatnonzero(legal[number])
                if self._source.deciding[player, number]:
                    ids, taken = self._source.action_ids[player], actions[0 if is_turn else player]
                    if not len(options := options[ids[options] == taken]):
                        raise rl_environment.IllegalActionError(
                            f"Player {player} cannot take the action {taken} in {key[0]!r}."
                        )
                joint.append(options[0])
            self._moves[key] = int(self._tables.moves.find(number, joint))
        return self._moves[key]
