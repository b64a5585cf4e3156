"""Checks a profile of policies against its game."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Profile, normalize_rows
from cmg_spiel.errors import InputError
from cmg_spiel.model.building.validation import normalizing_factors
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import action_labels, state_labels
from cmg_spiel.model.naming.names import Names
from cmg_spiel.model.play import Play, reorder_play_for_game
from cmg_spiel.model.tables import GameInterface

if TYPE_CHECKING:
    import pyspiel
    from open_spiel.python.policy import Policy

_ROUNDING = 1e-9


class HoldsProfile(Protocol):
    """Any object with the attribute `profile`, such as a `Solution` or a `Play`."""

    @property
    def profile(self) -> Profile | None: ...


_Whole: TypeAlias = "Policy | pyspiel.Policy | HoldsProfile"
PolicyLike: TypeAlias = "_Whole | Sequence[_Whole | ArrayLike] | Array"
"""A policy argument: a policy or result for all players, or a list with one entry per player."""


class NamedProfile(tuple[Array, ...]):
    """A profile that also stores the names of its game's states, actions and players.

    With those names it can be reordered for another game that lists them differently.
    """

    names: Names

    @staticmethod
    def from_policy(game: MarkovGame, policy: Any, name: str) -> "NamedProfile":
        """Validates `policy` for `game`, and returns it with that game's names attached.

        `name` is what error messages call the argument.
        """
        profile = NamedProfile(read_profile(game, policy, name))
        profile.names = names_of(game)
        return profile


def reorder_profile_for_game(game: MarkovGame, profile: Profile, own: Names, name: str) -> Profile:
    """Reorders a profile from another game to fit `game`, by matching states and actions by name.

    `own` holds the other game's names, and `name` is what error messages call the profile.

    The profile may lack states in which the player has only one action.
    """
    matched = labelled.reorder_tables_by_name(name, profile, own, names_of(game))
    for rows, legal in zip(matched, game.legal, strict=True) if matched is not profile else ():
        is_lost = np.where(
            rows.any(axis=1), rows.sum(axis=1) < 1 - checks.SUM_TOLERANCE, legal.sum(axis=1) > 1
        )
        for state in np.flatnonzero(is_lost)[:1]:
            fault = "plays an action that this one lacks" if rows[state].any() else "has no policy"
            raise InputError(
                f"{name} is for another game: it {fault} for the state {game.state_names[state]!r}."
            )
    return read_profile(game, matched, name)


def policy_field_metadata(label: str) -> dict[str, str]:
    """Returns the metadata that marks a dataclass field as a policy, which errors call `label`."""
    return {"policy": label}


def policy_field_label(field: dataclasses.Field[Any]) -> str | None:
    """Returns the name that error messages use for a dataclass field that holds a policy.

    It is None for a field that `policy_field_metadata` has not marked.
    """
    return field.metadata.get("policy")


def read_profile(game: MarkovGame, policy: Any, name: str = "policy") -> Profile:
    """Returns a user's profile as one float64 `[S, A_i]` array per player.

    Raises:
        InputError: A row is no probability distribution over the legal actions.
    """
    if isinstance(policy, NamedProfile):
        return reorder_profile_for_game(game, tuple(policy), policy.names, name)
    names = names_of(game)
    policy = (
        reorder_play_for_game(game, policy, name).profile if isinstance(policy, Play) else policy
    )
    policy, states = labelled.read_list_by_player(name, policy, names), state_labels(names)
    listed = isinstance(policy, Iterable) and not isinstance(policy, str)
    given = list(policy) if listed else []
    if len(given) != game.num_players:
        raise InputError(
            f"{name} must be an OpenSpiel Policy, or a list of policies or [states, actions] "
            f"arrays, one for each of the {game.num_players} players."
        )
    profile, legals = list[Array](), game.legal
    roles, is_shared = interface_of(game).roles, all(each is given[0] for each in given)
    for player, legal in enumerate(legals):
        is_alike = is_shared or not roles or player not in roles.firsts
        if (
            player
            and is_alike
            and given[player] is given[player - 1]
            and legal is legals[player - 1]
        ):
            profile.append(profile[-1])
            continue
        if callable(getattr(given[player], "step", None)):
            raise InputError(
                f"{name}[{player}] is an agent. learning.Tracker measures agents, and the profile "
                "of its evaluation is a policy."
            )
        if callable(given[player]):
            raise InputError(
                f"{name}[{player}] is a function. Pass its probabilities in every state, as in "
                f"function(game.observations[{player}])."
            )
        rows = labelled.read_array_by_state(
            f"{name}[{player}]", given[player], states, action_labels(names, player), fill=0
        )
        if rows.shape != legal.shape:
            raise InputError(f"{name}[{player}] has shape {rows.shape}, but must be {legal.shape}.")
        # A network also answers where its player waits, and a player without a choice needs no row.
        is_void = ~game.acting.any(axis=0) if roles and is_shared else ~game.acting[player]
        is_void |= ~rows.any(axis=1) & (legal.sum(axis=1) == 1)
        rows[is_void] = normalize_rows(1.0 * legal[is_void])
        owner = f"{name} of player {game.player_names[player]!r}"
        faulty = ~(rows >= -_ROUNDING) | (~legal & (rows > _ROUNDING))
        for state, action in np.argwhere(faulty)[:1]:
            raise InputError(
                f"{owner} in state {game.state_names[state]!r} gives the "
                f"{'' if legal[state, action] else 'illegal '}action "
                f"{game.action_names[player][action]!r} the probability {rows[state, action]}."
            )
        rows = np.maximum(rows, 0.0) * legal
        totals = rows.sum(axis=1, keepdims=True)
        for state in np.flatnonzero(np.abs(totals - 1) > checks.SUM_TOLERANCE)[:1]:
            raise InputError(
                f"{owner} in state {game.state_names[state]!r} sums to "
                f"{totals[state, 0]:.8g}, not 1."
            )
        profile.append(rows * normalizing_factors(totals))
    return roles.merge_policies(tuple(profile)) if roles else tuple(profile)


def drop_small_probabilities(profile: Profile, trace: float) -> Profile:
    """Sets each probability below the threshold `trace` to 0, and renormalizes the policies."""
    return tuple(normalize_rows(policy * (policy >= trace)) for policy in profile)


def with_full_support(tables: GameInterface, profile: Profile) -> Profile:
    """Returns the profile with a probability of at least about 1e-9 for each legal action."""
    return tuple(
        own.spread(own.normalized(np.maximum(own.pack(policy), 1e-9)))
        for own, policy in zip(tables.choices, profile, strict=True)
    )
