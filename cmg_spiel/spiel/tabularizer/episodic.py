"""The tables of a game exactly as OpenSpiel plays it: undiscounted, and with its time limit."""

import contextlib
import functools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model import episodes
from cmg_spiel.model.episodes import Episodes
from cmg_spiel.model.game import MarkovGame, game_of, names_of, tables_of
from cmg_spiel.model.naming.names import Names, distinct, timed_name
from cmg_spiel.spiel import reloading, stepping
from cmg_spiel.spiel.names import one_line
from cmg_spiel.spiel.playing.game import TableGame
from cmg_spiel.spiel.tabularizer import time_limit
from cmg_spiel.spiel.tabularizer.assembly import Assembly
from cmg_spiel.spiel.tabularizer.audit import IrregularClock, audited_walk, walk_without_limit
from cmg_spiel.spiel.tabularizer.keys import StateKey
from cmg_spiel.spiel.tabularizer.replaying import Replayer
from cmg_spiel.spiel.tabularizer.source import Source, TableSource
from cmg_spiel.spiel.tabularizer.walk import TooLarge

_SHORT_HORIZON = 6
"""So few steps may reach only a small part of the game without its limit."""


class TimedSource(Source):
    """A game whose states are those of another source, at each time."""

    def __init__(self, inner: Source, game: Episodes, names: Names, layers: list[Array]) -> None:
        self.handle, self.action_ids = inner.handle, inner.action_ids
        ends = len(episodes.named_ends(game.tables, names)) + 1
        self.deciding = np.pad(inner.deciding[:, np.concatenate(layers)], [(0, 0), (0, ends)])
        self._inner, self._timeless = inner, (game.tables, names.states, layers)

    def name_of(self, state: Any) -> str:
        return timed_name(stepping.decisions_before(state), self._inner.name_of(state))

    def states(self) -> Iterator[Any]:
        for layer in Replayer(self._inner, *self._timeless).everywhere():
            yield from layer.values()


def of_tables(game: TableGame) -> tuple[MarkovGame, Source]:
    """The episodic form of a game of this package, which needs no walk."""
    tables, names = episodes.with_end(tables_of(game.markov_game)), names_of(game.markov_game)
    names = names.with_states(distinct([*names.states, episodes.TERMINAL]))
    steps = game.max_game_length()
    if tables.undiscounted.all() and not episodes.may_outlast(tables, steps):
        if tables_of(game.markov_game).undiscounted.all():
            return game.markov_game, TableSource(game)
        return game_of(tables, names), TableSource(game, has_end=True)
    episodes.check_room(tables, steps, game.get_type().short_name)
    return _unrolled(Episodes(tables, steps, tables.rewards), names, TableSource(game))


def by_walk(
    game: Any, key: StateKey, max_states: int, progress: bool | None
) -> tuple[MarkovGame, Source]:
    """Walks the game once for all times if it can, and else with the time in its key."""
    is_short = game.max_game_length() <= _SHORT_HORIZON and reloading.horizon_parameter(game)
    assembly = None
    if not is_short:
        with contextlib.suppress(InputError):
            walk, audit = walk_without_limit(game, key, max_states, progress)
            assembly = Assembly(game, walk)
    if assembly:
        if time_limit.is_out_of_reach(assembly):
            return assembly.absorbing(1.0), assembly.source
        episodes.check_room(assembly.tables, game.max_game_length(), game.get_type().short_name)
        with contextlib.suppress(IrregularClock):
            limited = time_limit.binding_limit(assembly, audit, thorough=True)
            audit.check_episodes(game, limited)
            if limited is None:
                return assembly.absorbing(1.0), assembly.source
            return _unrolled(limited, assembly.names, assembly.source)

    try:
        walk, _ = audited_walk(game, functools.partial(_timed, key, False), max_states, progress)
    except TooLarge:
        raise
    except InputError:
        walk, _ = audited_walk(game, functools.partial(_timed, key, True), max_states, progress)
    assembly = Assembly(game, walk)
    return assembly.absorbing(1.0), assembly.source


def _unrolled(game: Episodes, names: Names, source: Source) -> tuple[MarkovGame, Source]:
    layers = episodes.layers_of(game.tables, game.steps)
    return episodes.unrolled(game, layers, names), TimedSource(source, game, names, layers)


class _TimedKey(NamedTuple):
    time: int | str
    key: Hashable

    def __str__(self) -> str:
        return timed_name(self.time, one_line(str(self.key)) or "start")


def _timed(key: StateKey, counts_chance: bool, state: Any) -> _TimedKey:
    time = stepping.decisions_before(state)
    return _TimedKey(
        f"{time}+{stepping.draws_before(state)}" if counts_chance else time, key(state)
    )
