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
from cmg_spiel.model.play import Play, reorder_play_for_game
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.populations.named_players import NamedPlayersGame, profile_for_named_players
from cmg_spiel.model.profile import NamedProfile, PolicyLike, read_profile, reorder_profile_for_game
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.policies.tabular import MarkovPolicy
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.spiel.tabularizer.source import source_of

_PLAY_STEPS = 200
_PLAY_DEPTH = 20
_PROBABILITY_TOLERANCE = 1e-6
NO_ANSWER = (LookupError, pyspiel.SpielError)
"""The errors by which a policy says that it has no row for a state."""
_COVER_ALL = (
    "It must be a policy for this game that depends on the state alone, and cover every state."
)
_PAST_THE_LIMIT = (
    "That state lies beyond the game's time limit, which the tables leave out. Use a longer "
    "horizon, or tabularize the game with episodic=True."
)


def to_tabular_policy(game: GameLike, policy: PolicyLike) -> spiel_policy.TabularPolicy:
    """Returns a `TabularPolicy` that plays in the OpenSpiel game, with rows for each player.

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
    """Returns whether an object is one of OpenSpiel's Python or C++ policies."""
    return isinstance(policy, spiel_policy.Policy | pyspiel.Policy)


def to_profile(game: MarkovGame, policy: Any, name: str = "policy") -> Profile:
    """Converts a policy in any accepted form to a validated profile: one `[S, A_i]` array per
    player.

    `policy` may also be a list with an entry for each player. `name` is the argument's name in
    error messages.

    Errors call the policy `name`.
    """
    if _is_joint_policy(policy) or (
        isinstance(game, PopulationGame) and _is_single_policy_table(policy)
    ):
        policy = [policy] * game.num_players
    policy = labelled.read_list_by_player(name, policy, names_of(game))
    is_list = isinstance(policy, list | tuple) and not isinstance(policy, NamedProfile)
    if is_list and len(policy) == game.num_players:
        entries, policy = policy, list(policy)
        # An object that stands for several players is read only once.
        for entry in {id(entry): entry for entry in entries}.values():
            if _is_joint_policy(entry):
                players = [player for player, other in enumerate(entries) if other is entry]
                profile = _joint_policy_to_profile(game, entry, players, name)
                for player in players:
                    policy[player] = profile[player]
    return read_profile(game, policy, name)


def _is_single_policy_table(policy: Any) -> bool:
    """Returns whether a policy is a single `[S, A]` table, and not a list of tables."""
    if isinstance(policy, list | tuple) and policy and isinstance(policy[0], list | tuple):
        return all(isinstance(each, Real) for each in policy[0])
    return getattr(policy, "ndim", None) == 2


def _is_joint_policy(policy: Any) -> bool:
    """Returns whether an object is an OpenSpiel policy, or holds a profile as a `Solution` does."""
    return is_spiel_policy(policy) or (hasattr(policy, "profile") and not checks.is_pandas(policy))


def _joint_policy_to_profile(
    game: MarkovGame, policy: Any, players: Sequence[int], name: str
) -> Profile:
    """Converts an OpenSpiel policy, or an object with a `profile`, to a profile for `game`.

    Only the entries of `players` are sure to be filled in. `name` is the argument's name in error
    messages.
    """
    own_game = getattr(policy, "markov_game", None) or getattr(policy, "game", None)
    own_game = policy._game if isinstance(policy, Play) else own_game
    if isinstance(game, NamedPlayersGame) and isinstance(own_game, PopulationGame):
        return profile_for_named_players(
            game, _joint_policy_to_profile(game._population, policy, players, name)
        )
    if not is_spiel_policy(policy):
        if policy.profile is None and hasattr(policy, "joint"):
            raise InputError(f"{name} has no profile, since its players must randomize together.")
        if isinstance(policy, Play):
            return reorder_play_for_game(game, policy, name).profile
        return reorder_profile_for_game(game, policy.profile, names_of(own_game or game), name)
    if isinstance(policy, MarkovPolicy):
        # Rows are matched by state name, so discount, horizon and payoffs may differ. But where
        # one OpenSpiel game was tabularized with two different keys, the names do not match.
        own = policy.markov_game
        if own.state_names == game.state_names or str(source_of(game).game) != str(policy.game):
            return reorder_profile_for_game(game, policy.to_arrays(), names_of(own), name)
    return _profile_by_querying_policy(game, policy, players, name)


def action_probabilities(policy: Any, state: Any, player: int) -> Mapping[int, float]:
    """Returns a Python or C++ policy's probabilities for a player in a state, by action id."""
    if isinstance(policy, pyspiel.Policy):
        return dict(pyspiel.Policy.get_state_policy(policy, state, player))
    # Not every Python policy takes a player where only one moves.
    arguments = (player,) if state.is_simultaneous_node() else ()
    return dict(policy.action_probabilities(state, *arguments))


def _profile_by_querying_policy(
    game: MarkovGame, policy: Any, players: Sequence[int], name: str
) -> Profile:
    """Builds a profile by querying an OpenSpiel policy at one history for each Markov state.

    Only `players` are queried; the others play uniformly. `name` is the argument's name in error
    messages.

    Raises:
        InputError: The policy has no answer in a reachable state, or random play finds that it is
            not Markov.
    """
    source, tables, state_names = source_of(game), interface_of(game), game.state_names
    profile = tables.uniform_profile()

    def query(state: Any, player: int) -> Array:
        """Returns the policy's probabilities in a state, in the order of the tables' actions."""
        answer = action_probabilities(policy, state, player)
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

    for player, index, state in source.decision_points(players):
        try:
            profile[player][index] = query(state, player)
        except Exception as error:
            is_in_time = state.get_game().max_game_length() == source.game.max_game_length()
            if isinstance(error, InputError) or (is_in_time and not isinstance(error, NO_ANSWER)):
                raise
            if tables.reachable[index]:
                raise InputError(
                    f"{name} has no answer for player {player} in the state {state_names[index]!r} "
                    f"({error!r:.200}). {_COVER_ALL if is_in_time else _PAST_THE_LIMIT}"
                ) from None

    indices = {state: index for index, state in enumerate(state_names)}
    for state, _, _ in stepping.random_play(source.game, _PLAY_STEPS, _PLAY_DEPTH):
        for player in players:
            if not source.deciding[
                player, index := indices[source.markov_state_name(state, player)]
            ]:
                continue
            try:
                first, row = profile[player][index], query(state, player)
            except NO_ANSWER:
                continue
            if np.abs(row - first).max() > _PROBABILITY_TOLERANCE:
                raise InputError(
                    f"{name} depends on more than the state: in {state_names[index]!r}, player "
                    f"{player} plays {first}, but {row} after the history {state.history()}. Only "
                    "a Markov policy can be used here. Agents may learn one with "
                    "observation_type=ObservationType.OBSERVATION."
                )
    return profile
