"""Turns a utility into numbers once, on the way in, so that no later use calls the user's code."""

import dataclasses
from typing import Any

from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.spiel.policies.in_settings import with_profiles
from cmg_spiel.spiel.tabularizer.source import own_terms_of
from cmg_spiel.utilities.term import Sum, Term, Utility, parts_of, per_player
from cmg_spiel.utilities.within_states import Effort, with_outcomes_grouped


def resolved(utility: Utility, game: MarkovGame, name: str = "utility") -> Utility:
    """The terms as numbers. A `utility` also gets those that belong to the game itself.

    Raises:
        InputError: A term counts nothing, or a label could mean two things.
    """
    entries = per_player(with_profiles(utility, game), game.num_players, name)
    own = parts_of(own_terms_of(game)) if name == "utility" else ()
    distinct = {id(entry): entry for entry in entries}
    completed = {key: _completed(parts_of(entry), own) for key, entry in distinct.items()}
    owners: dict[int, tuple[Term, list[int]]] = {}
    for player, entry in enumerate(entries):
        for term in completed[id(entry)]:
            owners.setdefault(id(term), (term, []))[1].append(player)
    numbers = {key: term._resolved(game, players) for key, (term, players) in owners.items()}
    for key, (_, players) in owners.items():
        numbers[key]._check(game, players[: 1 if isinstance(game, PopulationGame) else None])

    def total(player: int) -> Term | None:
        parts = tuple(numbers[id(term)] for term in completed[id(entries[player])])
        parts = with_outcomes_grouped(parts, game, player)
        return Sum(parts) if len(parts) > 1 else parts[0] if parts else None

    firsts = {id(entry): player for player, entry in reversed(list(enumerate(entries)))}
    totals = {key: total(player) for key, player in firsts.items()}
    each = [totals[id(entry)] for entry in entries]
    return each if isinstance(utility, list | tuple) else each[0]


def _completed(terms: tuple[Term, ...], own: tuple[Term, ...]) -> tuple[Term, ...]:
    """With the game's own terms of the kinds that these lack, unless they bring an `Effort`."""
    kinds = set(map(type, terms))
    return terms if Effort in kinds else (*terms, *(t for t in own if type(t) not in kinds))


def resolved_solver(solver: Any, game: MarkovGame) -> Any:
    """The same settings, with arrays for policies and numbers for a regularizer."""
    solver = with_profiles(solver, game)
    if getattr(solver, "_is_built_in", False) and getattr(solver, "regularizer", None):
        terms = resolved(solver.regularizer, game, "regularizer")
        return dataclasses.replace(solver, regularizer=terms)
    return solver


def changed(*pairs: tuple[Any, Any]) -> tuple[tuple[Any, Any], ...]:
    """Of pairs of a setting as given and as resolved, those that a result has to remember."""
    return tuple((given, meant) for given, meant in pairs if given is not meant)
