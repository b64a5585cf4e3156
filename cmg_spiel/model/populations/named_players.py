"""Writes a population out as an ordinary game, with a row for each joint action."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, Profile, rowwise_kron
from cmg_spiel.model.building import validation
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import Names, make_names_unique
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
    memory.check_fits_in_memory(
        named_players_game_bytes(rules), "With a row for each joint action, this population", advice
    )
    views, (worlds, owns) = rules.views, _enumerate_joint_states(rules)
    seen = views.views_of_all_players(worlds, owns).T
    moves = Moves.from_legal_masks(list(views.choices.legal[seen]))
    places = rules.situation_indices(seen.T[moves.states], _joint_actions(moves))
    transitions = sum(
        probability * _joint_transitions(rules, places._replace(shocks=shock))
        for shock, probability in enumerate(rules.shocks)
    )
    if rules.is_dealt:
        dealt = np.arange(views.num_owns).repeat(rules.start.astype(int))
        starts = 1.0 * (np.sort(owns, axis=1) == dealt).all(axis=1)
    else:
        starts = rules.start[owns].prod(axis=1)
    starts *= rules.world_start[worlds]
    names = _named_players_game_names(rules, worlds, owns)
    rewards, initial = rules.rewards_at(places).T, starts / starts.sum()
    tables = validation.read_tables(
        names, moves, transitions, rewards, rules.discount, initial=initial
    )
    game = object.__new__(NamedPlayersGame)
    game._tables, game._names, game._views = tables, names, seen
    game._population = population
    return game


def _enumerate_joint_states(rules: Rules) -> tuple[Array, Array]:
    """Lists all joint states, as `[S]` worlds and `[S, n]` own states of the players.

    The last player's own state varies fastest.
    """
    views = rules.views
    states = np.arange(views.num_worlds * views.num_owns**views.players)
    strides = views.num_owns ** np.arange(views.players + 1)[::-1]
    return states // strides[0], states[:, None] // strides[1:] % views.num_owns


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

    wanted = flat_codes(moves.states, actions[:, player], views.crowd_ranks(moves.states, actions))
    return flat_codes(*rows.situation_indices()[:3]).searchsorted(wanted)


def _joint_actions(moves: Moves) -> Array:
    """Returns the `[R, n]` actions of all players in each move."""
    return np.column_stack(list(map(moves.actions, range(len(moves.choices)))))


def _joint_transitions(rules: Rules, places: SituationIndices) -> sparse.csr_array:
    """Returns the expanded game's `[R, S]` transitions for one value of the public shock.

    Given the shock, the world and all players move independently, so their distributions multiply.
    """

    def situations_of(player: int) -> SituationIndices:
        own = (slice(None), slice(player, player + 1))
        return places._replace(views=places.views[own], actions=np.asarray(places.actions)[own])

    table = rules.next_state_distributions(rules.world_move, situations_of(0))
    for player in range(rules.views.players if rules.views.num_owns > 1 else 0):
        table = rowwise_kron(
            table, rules.next_state_distributions(rules.move, situations_of(player))
        )
    return table


def _named_players_game_names(rules: Rules, worlds: Array, owns: Array) -> Names:
    """Returns the names of the game with named players, such as `boom: 1/3/2` for a state."""
    words, (world_names, own_names) = rules.words, rules.words.world_and_own_state_names
    if rules.views.num_owns == 1:
        own = words.names
        return dataclasses.replace(own, states=own.states[:], state_values=own.state_values[:])
    heads = [""] if words.worlds == (None,) else [f"{name}: " for name in world_names]
    pairs = list(zip(worlds.tolist(), owns.tolist(), strict=True))
    names = make_names_unique(
        heads[world] + "/".join(own_names[k] for k in own) for world, own in pairs
    )
    values = (Situation(words.worlds[w], tuple(words.owns[k] for k in own)) for w, own in pairs)
    return dataclasses.replace(words.names, states=tuple(names), state_values=tuple(values))
