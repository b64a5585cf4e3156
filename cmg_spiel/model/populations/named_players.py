"""Writes a population out as an ordinary game, with a row for each joint action."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, Profile, rowwise_kron
from cmg_spiel.errors import InputError
from cmg_spiel.model.building import validation
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import TERMINAL, Names, make_names_unique
from cmg_spiel.model.populations.moves import ChoiceOutcomeRows
from cmg_spiel.model.populations.rules import Rules
from cmg_spiel.model.populations.views import SituationIndices

_BYTES_PER_NUMBER = 80


class Situation(NamedTuple):
    """A state of a population with named players: the world state, and each player's own state."""

    world: Any
    owns: tuple[Any, ...]


class NamedPlayersGame(MarkovGame):
    """A population expanded into an ordinary `MarkovGame`, with a row for each joint action.

    It remembers each player's view in each state, so that the population's policies apply to it.
    """

    _population: MarkovGame
    _views: Array
    """`[n, S]`: each player's view in each state."""


def profile_for_named_players(game: NamedPlayersGame, profile: Profile) -> Profile:
    """Converts a population's policies over views into policies over the expanded game's states."""
    return tuple(policy[views] for policy, views in zip(profile, game._views, strict=True))


def named_players_game_bytes(rules: Rules) -> float:
    """Estimates the peak memory of expanding a population into a game with all joint actions."""
    views = rules.views
    with np.errstate(over="ignore"):
        bases = [views.legal.sum(axis=(1, 2)).max(), rules.move.mean_num_outcomes]
        joint_actions, own_moves = np.power(bases, views.players)
        each = own_moves * rules.world_move.mean_num_outcomes * len(rules.shocks) + views.players
        return _BYTES_PER_NUMBER * min(views.num_worlds * joint_actions * each, 1e43)


def with_named_players(population: MarkovGame, rules: Rules) -> NamedPlayersGame:
    """Returns a population as a game with named players and a row for each joint action."""
    advice = "The population itself can be solved, evaluated, simulated and saved."
    views = rules.views
    if views.layout.has_newcomers:
        raise InputError(f"With newcomers, no fixed number of players can be named. {advice}")
    memory.check_fits_in_memory(
        named_players_game_bytes(rules), "With a row for each joint action, this population", advice
    )
    worlds, owns = _enumerate_joint_states(rules)
    seen, size = views.views_of_all_players(worlds, owns), len(worlds) + views.layout.can_end
    seen = np.vstack([seen, np.full((size - len(worlds), views.players), views.size - 1)]).T
    moves = Moves.from_legal_masks(list(views.choices.legal[seen]))
    live = slice(moves.starts[len(worlds)])
    places = rules.situation_indices(seen.T[moves.states[live]], _joint_actions(moves)[live])
    transitions: Any = sum(
        probability * _joint_transitions(rules, places._replace(shocks=shock))
        for shock, probability in enumerate(rules.shocks)
    )
    codes = np.ravel_multi_index(
        (worlds, *owns.T), (views.num_worlds, *[views.num_owns] * views.players)
    )
    entries = transitions.data, codes.searchsorted(transitions.indices), transitions.indptr
    transitions = sparse.vstack(
        [
            sparse.csr_array(entries, (live.stop, size)),
            sparse.eye_array(size, format="csr")[len(worlds) :],
        ]
    )
    is_dealt = np.take(rules.is_dealt, views.layout.roles)
    counts = (owns[..., None] == np.flatnonzero(is_dealt)).sum(axis=1)
    starts = (counts == rules.start[is_dealt]).all(axis=1) * rules.world_start[worlds]
    starts = np.pad(
        starts * np.where(is_dealt, 1, rules.start)[owns].prod(axis=1), (0, size - len(worlds))
    )
    names = _named_players_game_names(rules, worlds, owns)
    rewards = np.pad(rules.rewards_at(places).T, [(0, 0), (0, moves.size - live.stop)])
    settings = {"initial": starts / starts.sum(), "acting": rules.words.is_acting[seen]}
    tables = validation.read_tables(names, moves, transitions, rewards, rules.discount, **settings)
    game = object.__new__(NamedPlayersGame)
    game._tables, game._names, game._views = tables, names, seen
    game._population = population
    return game


def _enumerate_joint_states(rules: Rules) -> tuple[Array, Array]:
    """Lists the joint states that can occur, as `[S]` worlds and `[S, n]` own states.

    The last player's own state varies fastest.
    """
    views, groups = rules.views, np.array(rules.views.layout.groups)
    by_role = (np.flatnonzero(np.equal(views.layout.roles, k)) for k in rules.words.role_of_players)
    owns = np.array(list(itertools.product(*by_role)))
    owns = owns[
        (np.sort(groups[owns]) == np.arange(groups[-1] + 1).repeat(views.layout.sizes)).all(1)
    ]
    return np.arange(views.num_worlds).repeat(len(owns)), np.tile(owns, (views.num_worlds, 1))


def population_rows_of_moves(
    rows: ChoiceOutcomeRows, rules: Rules, moves: Moves, player: int
) -> Array:
    """Maps each move of the expanded game to the population's row that `player` experiences in it.

    That row has the same world, the same action of the player, and the same action counts.

    The population must have no own states.
    """
    views, actions = rules.views, _joint_actions(moves)

    def flat_codes(seen: Array, taken: Any, crowds: Any) -> Array:
        return (seen * views.num_actions + taken) * views.num_argument_values("crowd") + crowds

    wanted = flat_codes(
        moves.states, actions[:, player], views.crowd_codes(moves.states[:, None], actions)
    )
    return flat_codes(*rows.situation_indices()[:3]).searchsorted(wanted)


def _joint_actions(moves: Moves) -> Array:
    """Returns the `[R, n]` actions of all players in each move."""
    return np.column_stack(list(map(moves.actions, range(len(moves.choices)))))


def _joint_transitions(rules: Rules, places: SituationIndices) -> sparse.csr_array:
    """Returns the expanded game's transitions for one value of the public shock, with a column for
    every combination of a world and own states.

    Given the shock, the world and all players move independently, so their distributions multiply.
    """

    def situations_of(player: int) -> SituationIndices:
        own = (slice(None), slice(player, player + 1))
        return places._replace(views=places.views[own], actions=np.asarray(places.actions)[own])

    table = rules.next_worlds(situations_of(0))
    for player in range(rules.views.players if rules.views.num_owns > 1 else 0):
        table = rowwise_kron(table, rules.next_owns(situations_of(player))[:, :-1])
    return table


def _named_players_game_names(rules: Rules, worlds: Array, owns: Array) -> Names:
    """Returns the names of the game with named players, such as `boom: 1/3/2` for a state."""
    words, (world_names, own_names) = rules.words, rules.words.world_and_own_state_names
    if rules.views.num_owns == 1:
        own = words.names
        return dataclasses.replace(own, states=own.states[:], state_values=own.state_values[:])
    ends = rules.views.layout.can_end
    heads = [""] if words.worlds == (None,) else [f"{name}: " for name in world_names]
    pairs = list(zip(worlds.tolist(), owns.tolist(), strict=True))
    names = make_names_unique(
        heads[world] + "/".join(own_names[k] for k in own) for world, own in pairs
    )
    values = (Situation(words.worlds[w], tuple(words.owns[k] for k in own)) for w, own in pairs)
    return Names(
        (*names, *[TERMINAL] * ends),
        words.names.actions,
        words.names.players,
        (*values, *[None] * ends),
        words.names.action_values,
    )
