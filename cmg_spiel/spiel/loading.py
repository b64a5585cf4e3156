"""Takes a game in any of the forms that the public functions accept."""

import collections
from typing import Any

from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel import reloading, strings
from cmg_spiel.spiel.playing.game import TableGame
from cmg_spiel.spiel.tabularizer import toy_text
from cmg_spiel.spiel.tabularizer.tabularize import tabularize
from cmg_spiel.spiel.tabularizer.walk import MAX_STATES

_walked: collections.deque[tuple[Any, MarkovGame]] = collections.deque(maxlen=2)
"""The latest games that were walked, each as a string or as the object itself."""


def as_markov_game(
    game: strings.GameLike, progress: bool | None = None, *, reuse: bool = False
) -> MarkovGame:
    """A `MarkovGame` as it is, or the tables of any other game.

    Args:
        reuse: Take the tables of a recent walk of the same game, if there was one.
    """
    if isinstance(game, MarkovGame):
        return game
    if toy_text.is_environment(game):
        return tabularize(game)
    loaded = strings.load_game(game)
    if isinstance(loaded, TableGame):
        # The limit guards a walk. Tables that are in memory already need none.
        return tabularize(loaded, max_states=max(loaded.markov_game.num_states, MAX_STATES))
    # A user's own class may change behind its name, and a file behind its path.
    is_stock = type(loaded).__module__.partition(".")[0] in ("pyspiel", "open_spiel")
    key = (is_stock and reloading.self_contained_string(loaded)) or loaded
    for known, tables in reversed(_walked) if reuse else ():
        if known is key or (isinstance(key, str) and isinstance(known, str) and known == key):
            return tables
    _walked.append((key, tables := tabularize(loaded, progress=progress)))
    return tables
