"""Tabulates and checks the cost of a `Limit` in a `PopulationGame`."""

from collections.abc import Sequence

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.calls import UserFunction
from cmg_spiel.model.populations.tables import PopulationTables

ARGUMENTS = ("state", "own", "action", "role", "world", "rivals", "everyone", "crowd")


def tabulate_cost_function(
    function: UserFunction, tables: PopulationTables, players: Sequence[int]
) -> tuple[str, Array]:
    """Evaluates a `Limit`'s cost function in the views in which some of `players` act.

    Returns how the values are indexed, and the values. They are by "move" if the function takes
    `crowd`, and otherwise by "choice".
    """
    by, words = "move" if "crowd" in function.names else "choice", tables.rules.words
    if "role" in function.names and not words.roles:
        raise InputError("A Limit's cost names role, but this population has no roles.")
    is_asked = tables.acting[players].max(axis=0) if tables.roles else tables.acting[0]
    if not {"state", "own", "action", "role", "rivals"} & set(function.names):
        # A cost of the whole market is the same for all, and so goes on after a player has left.
        is_asked = words.is_under_way
    rule = words.tabulate_numbers(function, tables.moves.situation_indices(by == "move", is_asked))
    words.refuse_unknown_keys()
    places = tables.moves.situation_indices(by == "move")
    return by, rule.answers[rule.rows(words.views, places)] * is_asked[places.views]


def check_shared_cost_is_common(
    tables: PopulationTables, label: str, costs: Array, is_held: Array
) -> None:
    """Raises InputError unless a shared limit's cost is the same for all its holders at each step.

    `is_held` is the mask of the views in which they act.
    """
    views = tables.rules.views
    places = tables.moves.situation_indices(is_by_move := len(costs) != views.choices.size)
    steps = views.aggregate_states[places.views]
    if is_by_move:
        steps = steps * views.num_argument_values("crowd") + places.crowds
    steps, costs = steps[is_held[places.views]], costs[is_held[places.views]]
    _, firsts, inverse = np.unique(steps, return_index=True, return_inverse=True)
    if (
        views.players > 1
        and np.abs(costs - costs[firsts][inverse]).max() > 1e-12 * np.abs(costs).max()
    ):
        raise InputError(
            f"{label} is shared, so its cost must be the same for all players. It may depend on "
            "world, everyone and crowd, but not on the player's own state or action. To limit the "
            "sum of the players' own costs, use traded=True."
        )


def check_no_newcomers(tables: PopulationTables) -> None:
    """Raises InputError if a population has newcomers, whose occupancy no term can read."""
    if tables.rules.views.layout.has_newcomers:
        raise InputError(
            "With newcomers, a player's occupancy depends on where they enter, so the only terms "
            "are Logit, Probit and Effort. For a limit, leave out newcomer, or charge a price in "
            "the reward."
        )
