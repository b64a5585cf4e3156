"""Stores an OpenSpiel game as a recipe: its game string and the arguments of `tabularize`."""

from typing import Any

from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel import reloading, strings
from cmg_spiel.spiel.tabularizer.source import SourcedGame
from cmg_spiel.spiel.tabularizer.tabularize import tabularize

_ARGUMENTS = ("discount", "on_terminal", "max_states", "episodic", "fully_observed")


def recipe_of(game: MarkovGame) -> dict[str, Any] | None:
    """Returns the recipe of a game as JSON data, or None if no game string can rebuild it."""
    if not isinstance(game, SourcedGame) or game._arguments is None:
        return None
    text = reloading.self_contained_game_string(game._source.game)
    return None if text is None else {"game": text, **game._arguments}


def game_from_recipe(recipe: Any) -> MarkovGame:
    """Builds the game of a recipe. A recipe may come from a stranger, so it may name no file."""
    if not isinstance(recipe, dict) or not isinstance(recipe.get("game"), str):
        raise InputError(f"The recipe of a game must hold a game string, not {recipe!r:.200}.")
    if strings.EXTERNAL_DATA.search(recipe["game"]):
        raise InputError(f"The recipe of a game may not name a file: {recipe['game']!r:.200}.")
    game = strings.load_game_from_parameters(strings.parse_game_string(recipe["game"]))
    arguments = {key: recipe[key] for key in _ARGUMENTS if key in recipe}
    arguments.setdefault("episodic", False)
    return tabularize(game, **arguments)
