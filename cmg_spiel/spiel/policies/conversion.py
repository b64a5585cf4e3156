"""Converts between OpenSpiel's policies and profiles of arrays."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pyspiel
from open_spiel.python import policy as spiel_policy

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.play import Play, in_game
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.populations.named_players import NamedPlayers, lifted
from cmg_spiel.model.profile import NamedProfile, PolicyLike, profile_in, read_profile
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.policies.tabular import MarkovPolicy
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.spiel.tabularizer.source import Source, source_of

_PLAY_STEPS = 200
_PLAY_DEPTH = 20
_SAME_PROBABILITY = 1e-6
_NO_ANSWER = (LookupError, pyspiel.SpielError)
_COVER_ALL = (
    "It must be a policy for this game that depends on the state alone, and cover every state."
)
_PAST_THE_LIMIT = (
    "That state lies beyond the game's time limit, which the tables leave out. Use a longer "
    "horizon, or tabularize the game with episodic=True."
)


def to_tabular_policy(game: GameLike, policy: PolicyLike) -> spiel_policy.TabularPolicy:
    """A `TabularPolicy` that plays in the OpenSpiel game, each player with their own rows.

    >>> policy = to_tabular_policy("cmg_ipd", [[[1, 0], [0, 1], [1, 0], [0, 1]]] * 2)
    >>> policy.policy_for_key("0:C/D")
    array([0., 1.])

    Args:
        game: A `pyspiel.Game`, a game string or a `MarkovGame`.
        policy: Any OpenSpiel `Policy`, or one `[S, A_i]` array per player.
    """
    markov = as_markov_game(game)
    return MarkovPolicy(markov, to_profile(markov, policy))


def is_spiel_policy(policy: Any) -> bool:
    return isinstance(policy, spiel_policy.Policy | pyspiel.Policy)


def to_profile(game: MarkovGame, policy: Any, name: str = "policy") -> Profile:
    """A checked profile from a policy in any form, or from a list with one for each player."""
    if isinstance(game, PopulationGame) and _is_one_table(policy):
        return read_profile(game, [policy] * game.num_players, name)
    if _is_whole_policy(policy):
        return read_profile(game, _parts(game, policy, range(game.num_players), name), name)
    policy = labelled.by_player(name, policy, names_of(game))
    is_list = isinstance(policy, list | tuple) and not isinstance(policy, NamedProfile)
    if is_list and len(policy) == game.num_players:
        entries, policy = policy, list(policy)
        for entry in {id(entry): entry for entry in entries if _is_whole_policy(entry)}.values():
            players = [player for player, other in enumerate(entries) if other is entry]
            parts = _parts(game, entry, players, name)
            for player in players:
                policy[player] = parts[player]
    return read_profile(game, policy, name)


def _is_one_table(policy: Any) -> bool:
    if isinstance(policy, list | tuple) and policy and isinstance(policy[0], list | tuple):
        return all(isinstance(each, Real) for each in policy[0])
    return getattr(policy, "ndim", None) == 2


def _is_whole_policy(entry: Any) -> bool:
    # A Play, a Solution and a record of its history each hold a profile.
    return is_spiel_policy(entry) or (hasattr(entry, "profile") and not checks.is_pandas(entry))


def _parts(game: MarkovGame, policy: Any, players: Sequence[int], name: str) -> Profile:
    """A profile in which at least these players' parts are the policy's."""
    played_in = getattr(policy, "markov_game", None) or getattr(policy, "game", None)
    played_in = policy._game if isinstance(policy, Play) else played_in
    if isinstance(game, NamedPlayers) and isinstance(played_in, PopulationGame):
        return lifted(game, _parts(game._population, policy, players, name))
    if not is_spiel_policy(policy):
        if policy.profile is None and hasattr(policy, "joint"):
            raise InputError(f"{name} has no profile, since its players must randomize together.")
        if isinstance(policy, Play):
            return in_game(game, policy, name).profile
        return profile_in(game, policy.profile, names_of(played_in or game), name)
    if isinstance(policy, MarkovPolicy) and not _keyed_otherwise(game, policy):
        return _read_rows(game, policy, name)
    return _ask(game, policy, players, name)


def probabilities_of(policy: Any, state: Any, player: int) -> Mapping[int, float]:
    """Asks a Python or a C++ policy. Not all Python ones take a player where only one moves."""
    if isinstance(policy, pyspiel.Policy):
        return dict(pyspiel.Policy.get_state_policy(policy, state, player))
    arguments = (player,) if state.is_simultaneous_node() else ()
    answer: Mapping[int, float] = policy.action_probabilities(state, *arguments)
    return answer


def _keyed_otherwise(game: MarkovGame, policy: MarkovPolicy) -> bool:
    """Whether both come from one OpenSpiel game, tabularized with different keys."""
    renamed = policy.markov_game.state_names != game.state_names
    return renamed and str(source_of(game).game) == str(policy.game)


def _read_rows(game: MarkovGame, policy: MarkovPolicy, name: str) -> Profile:
    """Reads a policy's rows by state name, so that discount, horizon and payoffs may differ."""
    own, source = policy.markov_game, policy._source
    blocks = np.split(policy.action_probability_array, np.cumsum(source.deciding.sum(axis=1))[:-1])
    profile = tuple(legal.astype(float) for legal in own.legal)
    for player, (rows, block) in enumerate(zip(profile, blocks, strict=True)):
        rows[source.deciding[player]] = block[:, source.action_ids[player]]
    return profile_in(game, profile, names_of(own), name)


def _ask(game: MarkovGame, policy: Any, players: Sequence[int], name: str) -> Profile:
    """Asks for each row at one history, and checks that others get the same answer."""
    source, tables = source_of(game), interface_of(game)
    profile = tables.uniform_profile()
    for player, number, state in source.decisions(players):
        try:
            profile[player][number] = _row(source, policy, state, player, name)
        except InputError:
            raise
        except Exception as error:
            if source.is_own(state) and not isinstance(error, _NO_ANSWER):
                raise
            advice = _COVER_ALL if source.is_own(state) else _PAST_THE_LIMIT
            if tables.reachable[number]:
                raise InputError(
                    f"{name} has no answer for player {player} in the state "
                    f"{game.state_names[number]!r} ({error!r:.200}). {advice}"
                ) from None
    _check_markov(game, source, policy, players, profile, name)
    return profile


def _row(source: Source, policy: Any, state: Any, player: int, name: str) -> Array:
    answer = probabilities_of(policy, state, player)
    if not answer:
        raise KeyError("it gives no actions")
    ids = source.action_ids[player].tolist()
    for action in answer.keys() - set(ids):
        if answer[action]:
            raise InputError(
                f"{name} gives player {player} the illegal action {action} after the history "
                f"{state.history()}."
            )
    return np.array([answer.get(action, 0.0) for action in ids], dtype=float)


def _check_markov(
    game: MarkovGame,
    source: Source,
    policy: Any,
    players: Sequence[int],
    profile: Profile,
    name: str,
) -> None:
    numbers = {state: number for number, state in enumerate(game.state_names)}
    for state, _, _ in stepping.random_play(source.game, _PLAY_STEPS, _PLAY_DEPTH):
        for player in players:
            if not source.deciding[player, number := numbers[source.view_of(state, player)]]:
                continue
            try:
                row = _row(source, policy, state, player, name)
            except _NO_ANSWER:
                continue
            if np.abs(row - profile[player][number]).max() > _SAME_PROBABILITY:
                raise InputError(
                    f"{name} depends on more than the state: in {game.state_names[number]!r}, "
                    f"player {player} plays {profile[player][number]}, but {row} after the "
                    f"history {state.history()}. Only a Markov policy can be used here. Agents "
                    "may learn one with observation_type=ObservationType.OBSERVATION."
                )
