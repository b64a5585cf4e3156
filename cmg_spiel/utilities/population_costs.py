"""Tabulates and checks the cost of a `Limit` in a `PopulationGame`."""

from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.calls import UserFunction
from cmg_spiel.model.populations.tables import PopulationTables

ARGUMENTS = ("state", "own", "action", "world", "rivals", "everyone", "crowd")


def tabulate_cost_function(function: UserFunction, tables: PopulationTables) -> tuple[str, Array]:
    """Evaluates a `Limit`'s cost function throughout a population game.

    Returns how the values are indexed, and the values. They are by "move" if the function takes
    `crowd`, and otherwise by "choice".
    """
    by, vocabulary = "move" if "crowd" in function.names else "choice", tables.rules.words
    rule = vocabulary.tabulate_numbers(
        function, places := tables.moves.situation_indices(by == "move")
    )
    vocabulary.refuse_unknown_keys()
    return by, rule.answers[rule.rows(vocabulary.views, places)]


def check_shared_cost_is_common(tables: PopulationTables, label: str, costs: Any) -> None:
    """Raises InputError unless a shared limit's cost is the same for all players at each step."""
    views = tables.rules.views
    places = tables.moves.situation_indices(is_by_move := len(costs) != views.choices.size)
    steps = views.aggregate_states[places.views]
    if is_by_move:
        steps = steps * views.num_argument_values("crowd") + places.crowds
    _, firsts, inverse = np.unique(steps, return_index=True, return_inverse=True)
    if (
        views.players > 1
        and np.abs(costs - costs[firsts][inverse]).max() > 1e-12 * np.abs(costs).max()
    ):
        raise InputError(
            f"{label} is shared, so its cost must be the same for all players. It may depend on "
            "world, everyone and crowd, but not on the player's own state or action."
        )
