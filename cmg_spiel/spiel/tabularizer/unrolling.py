"""Puts the time into the states of a game whose time limit matters."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model import episodes
from cmg_spiel.model.building import validation
from cmg_spiel.model.episodes import TimeLimitedTables
from cmg_spiel.model.game import MarkovGame, game_from_tables
from cmg_spiel.model.naming.names import Names, add_time_prefix
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.tables import Tables
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.tabularizer.replaying import HistoryFinder
from cmg_spiel.spiel.tabularizer.source import (
    NO_LIMIT,
    Approximation,
    Source,
    SourcedGame,
    SourcedPopulation,
    TableSource,
    source_of,
)


class TimeLimitedGame(NamedTuple):
    """A game with a time limit, before the time step is made part of its states.

    `title` is the game's name in error messages.
    """

    episodes: TimeLimitedTables
    names: Names
    title: str


class Tabularization(NamedTuple):
    """The tables of an OpenSpiel game or Gymnasium environment, before the time step is made part
    of the states. `build` turns them into the final `MarkovGame`.

    Attributes:
        game: The tables.
        source: The link from the tables to an OpenSpiel game, if they need one.
        departure: How the tables differ from the game that was read, or None if they do not.
    """

    game: MarkovGame | TimeLimitedGame
    source: Source | None = None
    departure: Approximation | None = None

    def build(self, arguments: dict[str, Any] | None) -> MarkovGame:
        """Returns the finished game, with the time in its states if it has a time limit.

        Args:
            arguments: Those with which `tabularize` makes the game again, or None if it cannot.
        """
        game, source, departure = self
        if isinstance(game, TimeLimitedGame):
            limited, names, title = game
            episodes.check_unrolled_size(limited.tables, limited.steps, title)
            layers = episodes.reachable_states_by_time(limited.tables, limited.steps)
            source = source and TimeIndexedSource(source, limited.tables, names, layers)
            game = episodes.unroll_over_time(limited, layers, names)
        kind = SourcedPopulation if isinstance(game, PopulationGame) else SourcedGame
        return kind(game, source, arguments, departure) if source else game

    def without_time_limit(self) -> "Tabularization | None":
        """Returns the undiscounted game without its time limit.

        That is None for a game that has no limit, is one of this package's, or could pay for ever.
        """
        if not isinstance(self.game, TimeLimitedGame) or isinstance(self.source, TableSource):
            return None
        limited, names, _ = self.game
        try:
            game = game_with_absorbing_ends(limited.tables, names, 1)
        except InputError:
            return None
        departure = Approximation((NO_LIMIT,), limited, float(limited.tables.reward_ranges.max()))
        return Tabularization(game, self.source or source_of(game), departure)


def game_with_absorbing_ends(tables: Tables, names: Names, discount: Any) -> MarkovGame:
    """Returns a `MarkovGame` with the given discount, in which the terminal states of `tables` are
    ordinary absorbing states.
    """
    unmarked = dataclasses.replace(tables, ended=np.zeros_like(tables.ended))
    return game_from_tables(validation.with_discount(unmarked, discount, names), names)


class TimeIndexedSource(Source):
    """The `Source` of a game whose states are pairs of a time step and a state of `inner`.

    Args:
        inner, tables, names: The source, tables and names of the game without the time.
        layers: For each time, the states that play can be in.
    """

    def __init__(self, inner: Source, tables: Tables, names: Names, layers: list[Array]) -> None:
        ends = len(episodes.named_terminal_states(tables, names)) + 1
        deciding = np.pad(inner.deciding[:, np.concatenate(layers)], [(0, 0), (0, ends)])
        super().__init__(inner.handle, inner.action_ids, deciding)
        self._inner, self._untimed = inner, (tables, names.states, layers)

    def markov_state_name(self, state: Any, player: int = 0) -> str:
        return add_time_prefix(
            stepping.num_decisions_so_far(state), self._inner.markov_state_name(state)
        )

    def states(self) -> Iterator[Any]:
        for layer in HistoryFinder(self._inner, *self._untimed).spiel_states_by_time():
            yield from layer.values()
