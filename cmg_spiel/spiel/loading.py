"""Turns a game, in any form that the public functions accept, into a `MarkovGame`."""

import collections
import os
from collections.abc import Callable
from typing import Any

import pyspiel

from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel import reloading, strings
from cmg_spiel.spiel.playing.game import TableGame
from cmg_spiel.spiel.tabularizer.tabularize import table_builders
from cmg_spiel.spiel.tabularizer.walk import MAX_STATES

_latest: collections.deque[tuple[str, MarkovGame]] = collections.deque(maxlen=2)
"""The game strings and tables of the two games that were last cached."""


def as_markov_game(game: strings.GameLike, progress: bool | None = None) -> MarkovGame:
    """Returns a `MarkovGame` unchanged, and any other game tabularized with the defaults."""
    return default_table_builders(game, progress)[-1]()


def default_table_builders(game: Any, progress: bool | None) -> list[Callable[[], MarkovGame]]:
    """Returns `table_builders(game)` with default arguments: one or two functions that each build a
    `MarkovGame`, of which the last builds the game that `tabularize` returns.
    """
    if isinstance(game, str | os.PathLike):
        game = strings.load_game(game)
    # The limit on states guards a walk. Tables that are in memory already need none.
    known = game.markov_game.num_states if isinstance(game, TableGame) else 0
    return table_builders(game, max_states=max(known, MAX_STATES), progress=progress)


def cached_markov_game(game: strings.GameLike, progress: bool | None = None) -> MarkovGame:
    """Returns `as_markov_game(game)`, cached for the last two stock or registered games.

    A file or a user's class may change between calls, so those are never cached.
    """
    key = game if isinstance(game, str) and game.startswith("cmg_") else None
    is_plain = key and not (strings.is_file_path(key) or strings.EXTERNAL_DATA.search(key))
    if not is_plain and isinstance(game, str | os.PathLike | pyspiel.Game):
        game = strings.load_game(game)
        is_fixed = type(game).__module__.partition(".")[0] in ("pyspiel", "open_spiel", "cmg_spiel")
        key = reloading.self_contained_game_string(game) if is_fixed else None
    if key is None:
        return as_markov_game(game, progress)
    if (tables := dict(_latest).get(key)) is None:
        tables = as_markov_game(game, progress)
        _latest.append((key, tables))
    return tables
