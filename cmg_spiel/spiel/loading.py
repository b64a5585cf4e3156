"""Takes a game in any of the forms that the public functions accept."""

import collections
from collections.abc import Callable
from typing import Any

from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel import reloading, strings
from cmg_spiel.spiel.playing.game import TableGame
from cmg_spiel.spiel.tabularizer import toy_text
from cmg_spiel.spiel.tabularizer.tabularize import versions_of
from cmg_spiel.spiel.tabularizer.walk import MAX_STATES

_latest: collections.deque[tuple[str, MarkovGame]] = collections.deque(maxlen=2)
"""The latest games that a string says all about. A user's class or a file may change behind one."""


def as_markov_game(game: strings.GameLike, progress: bool | None = None) -> MarkovGame:
    """A `MarkovGame` as it is, or the tables of any other game as it is played."""
    return builders_of(game, progress)[-1]()


def builders_of(game: Any, progress: bool | None) -> list[Callable[[], MarkovGame]]:
    """As `versions_of` gives them by default."""
    if isinstance(game, MarkovGame) or toy_text.is_environment(game):
        return versions_of(game)
    loaded = strings.load_game(game)
    # The limit guards a walk. Tables that are in memory already need none.
    known = loaded.markov_game.num_states if isinstance(loaded, TableGame) else 0
    return versions_of(loaded, max_states=max(known, MAX_STATES), progress=progress)


def recent_markov_game(game: strings.GameLike, progress: bool | None = None) -> MarkovGame:
    """`as_markov_game` for calls that are repeated. It keeps the tables of a game that is fixed."""
    if isinstance(game, MarkovGame) or toy_text.is_environment(game):
        return as_markov_game(game)
    key = game if isinstance(game, str) and game.startswith("cmg_") else None
    if key is None or strings.names_a_file(key) or strings.OUTSIDE_DATA.search(key):
        game = strings.load_game(game)
        is_fixed = type(game).__module__.partition(".")[0] in ("pyspiel", "open_spiel", "cmg_spiel")
        key = reloading.self_contained_string(game) if is_fixed else None
    for known, tables in _latest:
        if known == key:
            return tables
    tables = as_markov_game(game, progress)
    _latest.extend([(key, tables)] if key else [])
    return tables
