"""Reads a population from the arguments of `PopulationGame`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.calls import UserFunction
from cmg_spiel.model.populations.counters import RolesNotCountedError
from cmg_spiel.model.populations.exploration import StateSearch
from cmg_spiel.model.populations.roles import Role, read_distribution, read_roles
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.model.populations.tables import PopulationTables
from cmg_spiel.model.populations.vocabulary import FunctionTable


def read_population(
    players: Any,
    actions: Any,
    reward: Any,
    discount: Any,
    move: Any,
    start: Any,
    world_move: Any,
    world_start: Any,
    shocks: Any,
    newcomer: Any,
) -> PopulationTables:
    """Returns the tables of the population that `PopulationGame`'s arguments describe."""
    roles = read_roles(players, start, newcomer)
    if (discount := checks.number("discount", discount, minimum=0)) > 1:
        raise InputError(f"discount must be from 0 to 1, not {discount:g}.")
    worlds = read_distribution("world_start", world_start)
    probabilities = read_distribution("shocks", shocks)
    firsts = {state for role in roles for state in role.start}
    for name, function, first in ("move", move, firsts), ("world_move", world_move, worlds):
        if function is not None and None in first:
            raise InputError(
                f"{name} needs {name.replace('move', 'start')}, the states to begin in. None is no "
                "such state, since it stands for the end."
            )
    if newcomer is not None and move is None:
        raise InputError("newcomer needs a move that leads to None, by which a player leaves.")

    def read(crowds_by_role: bool) -> PopulationTables:
        search = StateSearch(roles, actions, move, world_move, tuple(probabilities), crowds_by_role)
        allowed = ("own", "action", *search.own_arguments[1:], "crowd")
        function = UserFunction(reward, "reward", allowed)
        for name, first, lacking in ("own", start, "start"), ("world", world_start, "world_start"):
            if first is None and name in function.names:
                raise InputError(
                    f"reward names {name}, which would always be None. Give {lacking}, or leave "
                    "out that argument."
                )
        if shocks is None and "shock" in search.move.names + search.world_move.names:
            raise InputError("A function names shock, so give shocks, as {value: probability}.")
        named = start if isinstance(start, Mapping) else ()
        weights = np.array(list(probabilities.values()))
        return _tabulate(search, function, roles, worlds, weights, discount, named)

    try:
        return read(crowds_by_role=False)
    except InputError as error:
        # Crowds by role can be far more, so they are built only once a function asks for them.
        if not isinstance(error.__cause__, RolesNotCountedError):
            raise
    return read(crowds_by_role=True)


def _tabulate(
    search: StateSearch,
    reward: UserFunction,
    roles: Sequence[Role],
    worlds: Mapping[Any, float],
    weights: Array,
    discount: float,
    named: Any,
) -> PopulationTables:
    """Runs the search, tabulates the rewards, and returns the population's tables.

    Args:
        worlds, weights: The distributions of the first world and of the shock.
        named: Own states that the start names, perhaps with the probability 0.
    """
    words, own_rule, world_rule = search.run(worlds)
    views, layout = words.views, words.views.layout
    places = search.moves.situation_indices("crowd" in reward.names, views.is_playing)
    rewards = words.tabulate_numbers(reward, places)
    words.refuse_unknown_keys({*search.move.named, *named})
    search.move.function.check_deterministic()
    search.world_move.function.check_deterministic()
    if "shock" not in own_rule.names or not views.has_own_states:
        own_rule, world_rule = (
            _average_over_shocks(each, weights) for each in (own_rule, world_rule)
        )
        words, weights = dataclasses.replace(words, shocks=(None,)), np.ones(1)
    owns = list(zip(layout.roles, words.owns, strict=True))
    entries = ((k, role.newcomer) for k, role in enumerate(roles))
    rules = Rules(
        *(words, rewards, own_rule, world_rule, weights),
        start=np.array([roles[k].start.get(value, 0) for k, value in owns], float),
        is_dealt=tuple(role.is_dealt for role in roles),
        world_start=np.array([worlds.get(state, 0.0) for state in words.worlds]),
        discount=discount,
        newcomers=tuple(owns.index(x) if x[1] is not None and x in owns else -1 for x in entries),
    )
    return PopulationTables.from_rules(rules)


def _average_over_shocks(rule: FunctionTable, weights: Array) -> FunctionTable:
    """Averages a table of next-state distributions over the shock, whose probabilities are
    `weights`.

    The shock must be the table's last argument. A table without that argument is returned
    unchanged.
    """
    if "shock" not in rule.names:
        return rule
    count = len(rule.codes) // len(weights)
    mixer = sparse.kron(sparse.eye_array(count), weights[None], format="csr")
    answers = sparse.csr_array(mixer @ rule.answers).sorted_indices()
    return FunctionTable(
        rule.names[:-1], rule.sizes[:-1], rule.codes[:: len(weights)] // len(weights), answers
    )
