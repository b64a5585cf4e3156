"""Resolves a utility against its game once, on the way in, so that all later uses agree."""

import copy
import dataclasses
from typing import Any

from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.selections import picked
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.spiel.policies.in_settings import with_profiles
from cmg_spiel.utilities.term import Sum, Term, Utility, parts_of, per_player
from cmg_spiel.utilities.within_states import warn_of_shocks_to_outcomes


def resolved(utility: Utility, game: MarkovGame) -> Utility:
    """The same terms, with arrays for policies and with what predicates and masks pick now.

    Warns:
        UserWarning: A term counts what cannot happen, or a label may mean something else.
    """
    utility = with_profiles(utility, game)
    entries = per_player(utility, game.num_players)
    owners: dict[int, tuple[Term, list[int]]] = {}
    for player, entry in enumerate(entries):
        for term in parts_of(entry):
            if id(term) not in owners:
                owners[id(term)] = _fixed(term, game), []
            owners[id(term)][1].append(player)
    owners = {key: (term._resolved(game, own), own) for key, (term, own) in owners.items()}
    for term, players in owners.values():
        term._warn(game, players[: 1 if isinstance(game, PopulationGame) else None])

    for entry in {id(entry): entry for entry in entries}.values():
        warn_of_shocks_to_outcomes(parts_of(entry))

    def rebuilt(entry: Any) -> Any:
        if isinstance(entry, Sum):
            return Sum(tuple(map(rebuilt, entry.terms)))
        return entry and owners[id(entry)][0]

    return list(map(rebuilt, entries)) if isinstance(utility, list | tuple) else rebuilt(utility)


def changed(*pairs: tuple[Any, Any]) -> tuple[tuple[Any, Any], ...]:
    """Of pairs of a setting as given and as resolved, those that a solution has to remember."""
    return tuple((given, meant) for given, meant in pairs if given is not meant)


def _fixed(term: Any, game: MarkovGame) -> Term:
    changes: dict[str, Any] = {}
    for field in dataclasses.fields(term) if dataclasses.is_dataclass(term) else ():
        if kind := field.metadata.get("selects"):
            changes[field.name] = picked(kind, getattr(term, field.name), names_of(game))
        elif "by" in field.metadata:
            changes[field.name] = copy.deepcopy(getattr(term, field.name))
    fixed: Term = dataclasses.replace(term, **changes) if changes else term
    return fixed
