"""Tests whether players have equal terms or equal policies."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.model.game import MarkovGame, interface_of
from cmg_spiel.model.play import Play
from cmg_spiel.model.profile import policy_field_label
from cmg_spiel.utilities.costs import Costs
from cmg_spiel.utilities.term import Utility, summands_of, terms_by_player


def all_terms_equal(entries: Sequence[Any]) -> bool:
    """Returns whether all players' resolved terms are equal. `entries` has one term per player.

    A term with a reference profile counts as equal only if all policies of that profile are equal.
    """
    first = summands_of(entries[0])
    fields = ((term, field) for term in first for field in dataclasses.fields(term))
    references = (getattr(term, field.name) for term, field in fields if policy_field_label(field))
    if not all(isinstance(each, Play) or all_policies_equal(each) for each in references):
        return False
    return all(terms_equal(first, summands_of(entry)) for entry in entries[1:])


def terms_equal_within_roles(game: MarkovGame, utility: Utility) -> bool:
    """Returns whether the players of each role, or without roles all, have equal resolved terms."""
    entries, roles = terms_by_player(utility, game.num_players), interface_of(game).roles
    edges = [*(roles.firsts if roles else [0]), len(entries)]
    return all(all_terms_equal(entries[a:b]) for a, b in itertools.pairwise(edges))


def all_policies_equal(profile: Sequence[Any], within: float = 0.0) -> bool:
    """Returns whether all policies of a profile are equal, up to `within` in each entry."""
    first = np.asarray(profile[0])
    return all(own is first or np.abs(own - first).max() <= within for own in profile)


def terms_equal(one: Any, other: Any) -> bool:
    """Returns whether two resolved terms, or lists of terms, hold equal numbers."""
    if one is other:
        return True
    if isinstance(one, Costs) and isinstance(other, Costs):
        given = ([v for v in each.values if v is not None] for each in (one, other))
        return one.by == other.by and all(map(np.array_equal, *given))
    if checks.is_pandas(one) or checks.is_pandas(other):
        return type(one) is type(other) and bool(one.equals(other))
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return bool(np.array_equal(one, other))
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(terms_equal, one, other))
    if dataclasses.is_dataclass(one) and type(one) is type(other):
        fields = (f for f in dataclasses.fields(one) if f.compare or f.name[0] != "_")
        return all(terms_equal(getattr(one, f.name), getattr(other, f.name)) for f in fields)
    return bool(one == other)
