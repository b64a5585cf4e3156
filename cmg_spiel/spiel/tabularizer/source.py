"""Links a `MarkovGame` to the OpenSpiel game that it came from."""

import abc
import dataclasses
import os
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.model.episodes import TimeLimitedTables
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.naming.names import add_time_prefix
from cmg_spiel.model.populations.game import PopulationGame, population_tables_of
from cmg_spiel.model.tables import Tables
from cmg_spiel.spiel import reloading, stepping, strings
from cmg_spiel.spiel.playing.game import TableGame, to_spiel_unchecked, without_source
from cmg_spiel.spiel.playing.state import TableState
from cmg_spiel.spiel.tabularizer.keys import StateKey
from cmg_spiel.spiel.tabularizer.search_tree import Edge, replay_search_tree

NO_LIMIT = "without the time limit"


@dataclasses.dataclass(eq=False)
class Source(abc.ABC):
    """The OpenSpiel game behind a game's tables, with the translation of states and actions.

    Attributes:
        handle: Holds the OpenSpiel game.
        action_ids: Per player, OpenSpiel's id of each action in the tables.
        deciding: Boolean `[n, S]`: where each player has a decision in the OpenSpiel game.
    """

    handle: reloading.GameHandle
    action_ids: tuple[Array, ...]
    deciding: Array

    @property
    def game(self) -> Any:
        """The OpenSpiel game."""
        return self.handle.game

    @abc.abstractmethod
    def markov_state_name(self, state: Any, player: int = 0) -> str:
        """Returns the name of an OpenSpiel state in the tables, and raises KeyError if it has none.

        The name depends on the player only in a population, where it is that player's view.
        """

    @abc.abstractmethod
    def states(self) -> Iterator[Any]:
        """Yields an OpenSpiel state for each Markov state in turn, except the absorbing one."""

    def decision_points(self, players: Sequence[int]) -> Iterator[tuple[int, int, Any]]:
        """Yields (player, state index, OpenSpiel state) for each state in which one of `players`
        moves.
        """
        for index, state in enumerate(self.states()):
            yield from ((p, index, state) for p in players if self.deciding[p, index])


class TableSource(Source):
    """The `Source` of a game that OpenSpiel plays as a `TableGame`, with the same states and
    actions.

    Args:
        has_end: Whether the tables have one more state than the game's own, for its end.
    """

    def __init__(self, game: TableGame, has_end: bool = False) -> None:
        markov = game.markov_game
        deciding = np.zeros((markov.num_players, markov.num_states + has_end), dtype=bool)
        deciding[:, : markov.num_states] = True
        if isinstance(markov, PopulationGame):
            tables = population_tables_of(markov)
            deciding &= ~tables.rules.views.is_terminal(np.arange(markov.num_states))
            deciding &= tables.roles.states[tables.roles.of_players] if tables.roles else True
        ids = tuple(np.arange(count) for count in markov.num_actions)
        super().__init__(reloading.GameHandle(game), ids, deciding)

    def markov_state_name(self, state: Any, player: int = 0) -> str:
        if not isinstance(state, TableState):
            raise KeyError(str(state))
        return state.state_name(player)

    def states(self) -> Iterator[Any]:
        return (self._state_at(index, 0) for index in range(self.game.markov_game.num_states))

    def decision_points(self, players: Sequence[int]) -> Iterator[tuple[int, int, Any]]:
        # In a population, each player has a given view in another OpenSpiel state.
        for player in players:
            for index in np.flatnonzero(self.deciding[player]).tolist():
                yield player, index, self._state_at(index, player)

    def _state_at(self, index: int, player: int) -> Any:
        """Returns a first OpenSpiel state in which `player` sees the Markov state `index`."""
        state = self.game.new_initial_state()
        for outcome in self.game.simulator.initial_outcomes_for(index, player):
            state.apply_action(outcome)
        return state


class HorizonSource(TableSource):
    """The `Source` of a population that `TableGame`'s horizon ends, whose states hold the time."""

    def __init__(self, game: TableGame, size: int) -> None:
        super().__init__(game)
        by_time = np.tile(self.deciding[:, :size], game.max_game_length())
        self.deciding, self._size = np.pad(by_time, [(0, 0), (0, 1)]), size

    def markov_state_name(self, state: Any, player: int = 0) -> str:
        name = super().markov_state_name(state, player)
        return add_time_prefix(state._steps, name)

    def _state_at(self, index: int, player: int) -> Any:
        state = super()._state_at(index % self._size, player)
        state._steps = index // self._size
        return state


@dataclasses.dataclass(eq=False)
class WalkedSource(Source):
    """The `Source` of a game whose tables were found by searching an OpenSpiel game.

    Attributes:
        walked: Holds the game of the walk: `game`, or the same with its horizon out of reach.
        key: The state key of the walk.
        names: The state's name for each mover and key.
        tree: The edge by which the walk first reached each state.
    """

    walked: reloading.GameHandle
    key: StateKey
    names: dict[tuple[int, Hashable], str]
    tree: list[Edge]

    def markov_state_name(self, state: Any, player: int = 0) -> str:
        return self.names[stepping.player_to_move(state), self.key(state)]

    def states(self) -> Iterator[Any]:
        # A state beyond the time limit comes from the longer game, which is played only that far.
        unlimited = enumerate(replay_search_tree(self.walked.game, self.tree))
        for index, state in enumerate(replay_search_tree(self.game, self.tree)):
            yield state or next(other for at, other in unlimited if at == index)


@dataclasses.dataclass(frozen=True, eq=False)
class Approximation:
    """How tables differ from the OpenSpiel game that they stand for.

    Attributes:
        changes: A phrase for each difference, such as "with the discount 0.99".
        episodes: The game as it is played, on the same states, or None if that is unknown. For a
            game without a time limit, these are its undiscounted tables.
        range_of_returns: The scale against which a gain in the game itself is reported.
    """

    changes: tuple[str, ...]
    episodes: TimeLimitedTables | Tables | None
    range_of_returns: float


class SourcedGame(MarkovGame):
    """A `MarkovGame` whose policies play in the OpenSpiel game that it came from.

    Args:
        tables: The game whose arrays this one shares.
        source: The link to the OpenSpiel game.
        arguments: The arguments of `tabularize`, or None if they include a user's key.
        departure: How the tables differ from the OpenSpiel game, or None if they do not.
    """

    def __init__(
        self,
        tables: MarkovGame,
        source: Source,
        arguments: dict[str, Any] | None,
        departure: Approximation | None,
    ) -> None:
        self._tables, self._names = tables._tables, tables._names
        self._source, self._arguments, self._departure = source, arguments, departure

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self._source.handle.loader:
            return super().__reduce_ex__(protocol)
        # The tables can still be solved elsewhere.
        return without_source, (without_source(self),)

    def __copy__(self) -> "SourcedGame":
        return type(self)(self, self._source, self._arguments, self._departure)

    def __deepcopy__(self, memo: Any) -> "SourcedGame":
        return self


class SourcedPopulation(SourcedGame, PopulationGame):
    """A `PopulationGame` whose policies play in the OpenSpiel game that it came from."""


def source_of(game: MarkovGame) -> Source:
    """Returns the `Source` that links a game's tables to an OpenSpiel game.

    If the game did not come from OpenSpiel, the link is to `to_spiel(game)`.
    """
    return game._source if isinstance(game, SourcedGame) else TableSource(to_spiel_unchecked(game))


def approximation_of(game: MarkovGame) -> Approximation | None:
    """Returns how a game's tables differ from its OpenSpiel game, or None if they do not."""
    return game._departure if isinstance(game, SourcedGame) else None


def registered_terms(game: MarkovGame) -> Any:
    """Returns the utility terms that were registered with a population or its stages, or None."""
    terms = game._source.game.terms if isinstance(game, SourcedPopulation) else None
    return terms or game._registered_terms


def game_title(game: MarkovGame) -> str | None:
    """Returns a game's name for titles: its game string without default parameters, or the name of
    its file. Returns None for a game that was built in memory.
    """
    if not isinstance(game, SourcedGame):
        return None
    origin = game._source.game
    name, parameters = origin.get_type().short_name, origin.get_parameters()
    if name == "cmg_file":
        return os.path.basename(strings.unescape_path(parameters["path"]))
    if "tables" in parameters:
        return None
    text = strings.game_string(origin) if reloading.is_loadable_by_name(origin) else None
    return (text or name).removesuffix("()")
