"""The second stage: puts the time into the states of a game whose limit matters."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model import episodes
from cmg_spiel.model.building import validation
from cmg_spiel.model.episodes import Episodes
from cmg_spiel.model.game import MarkovGame, game_of
from cmg_spiel.model.naming.names import Names, timed_name
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.playing.game import wrap
from cmg_spiel.spiel.tabularizer.replaying import Replayer
from cmg_spiel.spiel.tabularizer.source import NO_LIMIT, Departure, Source, TableSource


class Limited(NamedTuple):
    """A game with a time limit, and no time in its states yet. An error calls it `title`."""

    episodes: Episodes
    names: Names
    title: str


class Reading(NamedTuple):
    """What the first stage has made of a game of any kind.

    Attributes:
        source: Its ties to an OpenSpiel game, if it needs any.
        departure: None if the tables are the game.
    """

    game: MarkovGame | Limited
    source: Source | None = None
    departure: Departure | None = None


def unroll(reading: Reading) -> tuple[MarkovGame, Source | None]:
    if isinstance(reading.game, MarkovGame):
        return reading.game, reading.source
    game, names, title = reading.game
    episodes.check_room(game.tables, game.steps, title)
    layers = episodes.layers_of(game.tables, game.steps)
    source = reading.source and TimedSource(reading.source, game, names, layers)
    return episodes.unrolled(game, layers, names), source


def without_limit(reading: Reading) -> Reading | None:
    """A game with a time limit as one without; None if it has none, or could then pay for ever."""
    if isinstance(reading.game, MarkovGame) or isinstance(reading.source, TableSource):
        return None
    game, names, _ = reading.game
    try:
        unmarked = dataclasses.replace(game.tables, ended=np.zeros_like(game.tables.ended))
        plain = game_of(validation.with_discount(unmarked, 1, names), names)
    except InputError:
        return None
    departure = Departure((NO_LIMIT,), game, float(game.tables.reward_ranges.max()))
    return Reading(plain, reading.source or TableSource(wrap(plain)), departure)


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
