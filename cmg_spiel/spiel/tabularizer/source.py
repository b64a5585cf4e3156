"""Ties a `MarkovGame` to the OpenSpiel game that it came from."""

import abc
import dataclasses
import os
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.episodes import Episodes
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.tables import Tables
from cmg_spiel.spiel import reloading, stepping, strings
from cmg_spiel.spiel.playing.game import OWN_TERMS, TableGame, untied, wrap
from cmg_spiel.spiel.tabularizer.keys import StateKey
from cmg_spiel.spiel.tabularizer.search_tree import SearchTree

NO_LIMIT = "without the time limit"


class Source(abc.ABC):
    """Translates between a game's tables and its OpenSpiel states.

    Attributes:
        handle: Holds the OpenSpiel game.
        action_ids: Per player, OpenSpiel's id of each action in the tables.
        deciding: Boolean `[n, S]`: where each player has a decision in the OpenSpiel game.
    """

    handle: reloading.Handle
    action_ids: tuple[Array, ...]
    deciding: Array

    @property
    def game(self) -> Any:
        return self.handle.game

    @abc.abstractmethod
    def name_of(self, state: Any) -> str:
        """The Markov state's name. Raises KeyError for a state that is not in the tables."""

    @abc.abstractmethod
    def states(self) -> Iterator[Any]:
        """One OpenSpiel state for each Markov state in turn, but for the absorbing one."""

    def view_of(self, state: Any, player: int) -> str:
        """The name of the state as a player sees it, which only in a population is their own."""
        return self.name_of(state)

    def decisions(self, players: Sequence[int]) -> Iterator[tuple[int, int, Any]]:
        """Each player and state in which they decide, with an OpenSpiel state for that."""
        for number, state in enumerate(self.states()):
            yield from (
                (player, number, state) for player in players if self.deciding[player, number]
            )

    def is_own(self, state: Any) -> bool:
        """Whether one of `states` is within reach of the game under its own time limit."""
        return bool(state.get_game().max_game_length() == self.game.max_game_length())

    def portable(self) -> bool:
        return self.handle.rebuild is not None


class TableSource(Source):
    """A game that plays its tables as they are."""

    def __init__(self, game: TableGame, has_end: bool = False) -> None:
        """With `has_end`, the tables have one more state than the game's own, for its end."""
        markov = game.markov_game
        self.handle = reloading.Handle(game)
        self.action_ids = tuple(np.arange(count) for count in markov.num_actions)
        deciding = np.ones((markov.num_players, markov.num_states), dtype=bool)
        self.deciding = np.pad(deciding, [(0, 0), (0, int(has_end))])

    def name_of(self, state: Any) -> str:
        return self.view_of(state, 0)

    def view_of(self, state: Any, player: int) -> str:
        if not isinstance(state.get_game(), TableGame):
            raise KeyError(str(state))
        return str(state.state_name(player))

    def states(self, player: int = 0) -> Iterator[Any]:
        referee = self.game.referee
        for index in range(self.game.markov_game.num_states):
            draws = referee.draws_to(index, player) if referee else [index]
            yield stepping.follow(self.game.new_initial_state(), draws)

    def decisions(self, players: Sequence[int]) -> Iterator[tuple[int, int, Any]]:
        if not (self.game.referee and self.game.referee.rules.views.num_owns > 1):
            return super().decisions(players)
        return ((player, *each) for player in players for each in enumerate(self.states(player)))


@dataclasses.dataclass(eq=False)
class WalkedSource(Source):
    """A game whose tables were found by a walk.

    Attributes:
        walked: The game of the walk: `game`, or the same with its horizon out of reach.
        key: The key function.
        names: The state's name for each mover and key.
        search_tree: How the walk first reached each state.
    """

    handle: reloading.Handle
    action_ids: tuple[Array, ...]
    deciding: Array
    walked: reloading.Handle
    key: StateKey
    names: dict[tuple[int, Hashable], str]
    search_tree: SearchTree

    def name_of(self, state: Any) -> str:
        return self.names[stepping.mover_of(state), self.key(state)]

    def states(self) -> Iterator[Any]:
        lifted = enumerate(self.search_tree.replay(self.walked.game))
        for number, state in enumerate(self.search_tree.replay(self.game)):
            # The walked game is played only as far as it has to stand in.
            yield state or next(other for at, other in lifted if at == number)


@dataclasses.dataclass(frozen=True, eq=False)
class Departure:
    """How tables differ from the OpenSpiel game that they stand for.

    Attributes:
        changes: Phrases such as "with a discount".
        episodes: The game itself on the same states, if it is known; without a time limit, its
            tables.
    """

    changes: tuple[str, ...]
    episodes: Episodes | Tables | None
    range_of_returns: float


class SourcedGame(MarkovGame):
    """A `MarkovGame` whose policies play in the OpenSpiel game that it came from.

    Args:
        tables: The game whose arrays this one shares.
        source: The OpenSpiel side.
        arguments: The arguments of `tabularize`, or None if they include a user's key.
        departure: None if the tables are the game.
    """

    def __init__(
        self,
        tables: MarkovGame,
        source: Source,
        arguments: dict[str, Any] | None,
        departure: Departure | None = None,
    ) -> None:
        self._tables, self._names = tables._tables, tables._names
        self._source, self._arguments, self._departure = source, arguments, departure

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self._source.portable():
            return super().__reduce_ex__(protocol)
        # The tables can still be solved elsewhere.
        return untied, (untied(self),)

    def __copy__(self) -> "SourcedGame":
        return type(self)(self, self._source, self._arguments, self._departure)

    def __deepcopy__(self, memo: Any) -> "SourcedGame":
        return self


class SourcedPopulation(SourcedGame, PopulationGame):
    """The same for a population."""


def source_of(game: MarkovGame) -> Source:
    """The OpenSpiel side of a game. One that came from arrays plays as `to_spiel` makes it."""
    return game._source if isinstance(game, SourcedGame) else TableSource(wrap(game))


def departure_of(game: MarkovGame) -> Departure | None:
    return game._departure if isinstance(game, SourcedGame) else None


def own_terms_of(game: MarkovGame) -> Any:
    """The terms that belong to the registered population that this is, or None."""
    is_known = isinstance(game, SourcedPopulation)
    return OWN_TERMS.get(source_of(game).game.get_type().short_name) if is_known else None


def title_of(game: MarkovGame) -> str | None:
    """A short name: the game's string without its default parameters, or the name of its file."""
    if not isinstance(game, SourcedGame):
        return None
    origin = game._source.game
    name, parameters = origin.get_type().short_name, origin.get_parameters()
    if name == "cmg_file":
        return os.path.basename(strings.unescape_path(parameters["path"]))
    if "tables" in parameters:
        return None
    text = strings.game_string(origin) if reloading.loads_by_name(origin) else None
    return (text or name).removesuffix("()")
