"""The OpenSpiel game in which agents play a game's tables, and how its steps count there."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from open_spiel.python import rl_environment

from cmg_spiel import fidelity
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.validation import has_proper_rows
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.playing.game import TableGame, untied
from cmg_spiel.spiel.tabularizer.source import departure_of, source_of

_NEGLIGIBLE = 0.01


class HostGame:
    """Where a step of OpenSpiel's game stands in the tables.

    Attributes:
        fading: `[n]`: the part of each discount that is not a chance of ending the episode.
        fades_rewards: Whether the OpenSpiel game applies that to its rewards by itself.
        last_move: In a stock game, that of the state in which the tables stay after an episode, if
            its time counts.
    """

    def __init__(self, game: MarkovGame) -> None:
        self._tables = tables = tables_of(game)
        if not has_proper_rows(tables):
            raise InputError("A game whose transitions are no probabilities cannot be played.")
        self._source, departure = source_of(game), departure_of(game)
        self.fading, self.last_move = np.ones(game.num_players), None
        self.fades_rewards = isinstance(self._source.game, TableGame)
        self._resting: dict[str, int] = {}
        if self.fades_rewards and not tables.undiscounted.all():
            if not np.array_equal(self._source.game.markov_game.discounts, tables.discounts):
                self._source = source_of(untied(game))
            self.fading = tables.discounts / (tables.discounts.max() or 1.0)
            for end in np.flatnonzero(fidelity.terminal_states(game)).tolist():
                if tables.transitions[move := int(tables.moves.starts[end]), end] == 1:
                    self._resting[game.state_names[end]] = move
        elif fidelity.terminal_states(game).any():
            self.fading, self.last_move = tables.discounts, tables.moves.size - 1
        elif departure:
            raise InputError(
                f"These tables are {self._source.game} {' and '.join(departure.changes)}, which "
                "OpenSpiel does not play. To train on them, pass to_spiel(game)."
            )
        self.game = self._source.game
        self._numbers = {name: number for number, name in enumerate(game.state_names)}
        self._moves: dict[tuple[Any, ...], int] = {}

    def resting_move(self, state: Any) -> int | None:
        """Ends an episode that has reached an end of the tables, which would only wait there.

        Returns:
            The move that the tables repeat from now on, if the episode is over.
        """
        if state.is_terminal():
            return self.last_move
        if (move := self._resting.get(state.state_name()) if self._resting else None) is not None:
            state.stop()
        return move

    def is_cut_short(self, move: int, steps: int) -> bool:
        """Of an episode that has ended: whether the tables go on, for a time that still counts."""
        if self.last_move is None or self.fading.max() ** steps < _NEGLIGIBLE:
            return False
        return bool(self._tables.transitions[move, self._tables.num_states - 1] == 0)

    def move(self, state: Any, actions: Sequence[int]) -> int:
        """That of an OpenSpiel state and the actions that `Environment.step` is given."""
        key: tuple[Any, ...] = (self._source.name_of(state), *actions)
        if key not in self._moves:
            number, joint = self._numbers[key[0]], []
            is_turn = stepping.mover_of(state) != stepping.SIMULTANEOUS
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
