"""Turns a utility into numbers once, on the way in, so that no later use calls the user's code."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from cmg_spiel.model.game import MarkovGame, interface_of
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.populations.roles import values_by_role
from cmg_spiel.spiel.policies.embedded import with_policies_as_arrays
from cmg_spiel.spiel.tabularizer.source import registered_terms
from cmg_spiel.utilities.term import Term, Utility, summands_of, terms_by_player
from cmg_spiel.utilities.within_states import Effort, group_effort_outcomes


def resolve_utility(utility: Utility, game: MarkovGame, name: str = "utility") -> Utility:
    """Returns a utility with its policies, selections and functions evaluated as numbers.

    Unless `name` says that it is a regularizer, the game's own terms are added.

    Raises:
        InputError: A term counts nothing, or a label could mean two things.
    """
    if isinstance(utility, Mapping) and (roles := interface_of(game).roles) and roles.names:
        by_role = values_by_role(name, utility, roles.names)
        utility = [by_role[role] for role in roles.of_players]
    entries = terms_by_player(with_policies_as_arrays(utility, game), game.num_players, name)
    own = summands_of(registered_terms(game)) if name == "utility" else ()
    parts = [_add_game_terms(summands_of(entry), own) for entry in entries]
    # Players who are given the same object share its resolved form, which is computed once.
    owners: dict[int, tuple[Term, list[int]]] = {}
    for player, terms in enumerate(parts):
        for term in terms:
            owners.setdefault(id(term), (term, []))[1].append(player)
    numbers: dict[int, Term] = {}
    for key, (term, players) in owners.items():
        numbers[key] = term._resolved(game, players)
        for part in summands_of(numbers[key]):
            part._check(game, _distinct_players(game, players))
    totals: dict[int, Term | None] = {}
    for player, entry in enumerate(entries):
        if id(entry) not in totals:
            summands = [part for term in parts[player] for part in summands_of(numbers[id(term)])]
            totals[id(entry)] = sum(group_effort_outcomes(summands, game, player)) or None
    each = [totals[id(entry)] for entry in entries]
    return each if isinstance(utility, list | tuple) else each[0]


def _distinct_players(game: MarkovGame, players: list[int]) -> list[int]:
    """Returns the players, but in a population only the first of them of each role."""
    if roles := interface_of(game).roles:
        return list({roles.of_players[i]: i for i in reversed(players)}.values())[::-1]
    return players[: 1 if isinstance(game, PopulationGame) else None]


def _add_game_terms(terms: tuple[Term, ...], own: tuple[Term, ...]) -> tuple[Term, ...]:
    """Returns the user's `terms` plus those of the game's built-in terms, `own`, that are of other
    types.

    If `terms` has an `Effort`, no built-in term is added.
    """
    kinds = set(map(type, terms))
    return terms if Effort in kinds else (*terms, *(t for t in own if type(t) not in kinds))


def resolve_solver(solver: Any, game: MarkovGame) -> Any:
    """Returns a solver's settings with its policies as arrays and its regularizer resolved."""
    solver = with_policies_as_arrays(solver, game)
    if getattr(solver, "_is_built_in", False) and getattr(solver, "regularizer", None):
        terms = resolve_utility(solver.regularizer, game, "regularizer")
        return dataclasses.replace(solver, regularizer=terms)
    return solver


def changed_input_pairs(*pairs: tuple[Any, Any]) -> tuple[tuple[Any, Any], ...]:
    """Keeps those pairs (as given by the user, as resolved) whose two members are different
    objects.
    """
    return tuple((given, result) for given, result in pairs if given is not result)
