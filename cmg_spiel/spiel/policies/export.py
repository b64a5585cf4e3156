"""Policies for OpenSpiel's C++ evaluators, which need one row per information state."""

import random
from typing import Any

import pyspiel

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.spiel import reloading, stepping
from cmg_spiel.spiel.playing.game import TableGame, checked_horizon
from cmg_spiel.spiel.policies.conversion import (
    NO_ANSWER,
    action_probabilities,
    is_spiel_policy,
    to_tabular_policy,
)
from cmg_spiel.spiel.policies.tabular import MarkovPolicy
from cmg_spiel.spiel.strings import GameLike, load_game
from cmg_spiel.spiel.tabularizer.source import source_of

_MAX_NODES = 1_000_000
_PROBES = 16
_PROBE_MARGIN = 5


def to_pyspiel_policy(
    game: GameLike, policy: PolicyLike, *, horizon: int | None = None
) -> tuple[pyspiel.Game, pyspiel.TabularPolicy]:
    """Returns the turn-based version of a game, and a policy for it as `pyspiel.TabularPolicy`.

    The table has a row for every history, so the horizon must be short.

    >>> game, table = to_pyspiel_policy("cmg_ipd(horizon=2)", [[[0, 1]] * 4] * 2)
    >>> round(pyspiel.nash_conv(game, table), 9)
    0.0

    Args:
        game: A `pyspiel.Game`, a game string or a `MarkovGame`.
        policy: Any OpenSpiel `Policy`, or one `[S, A_i]` array per player.
        horizon: Replaces the game's own.

    Raises:
        InputError: The tree has over a million nodes, or the game has no information states.
    """
    original = source_of(game).game if isinstance(game, MarkovGame) else load_game(game)
    played = (
        original if horizon is None else reloading.with_horizon(original, checked_horizon(horizon))
    )
    if played is None:
        raise InputError(f"{original} has no horizon to set.")
    simultaneous = stepping.is_simultaneous(played)
    turn_based = pyspiel.convert_to_turn_based(played) if simultaneous else played
    root = turn_based.new_initial_state()
    if _tree_is_far_too_large(root):
        raise _too_large_error(played)
    own = getattr(policy, "game", None)
    if isinstance(game, MarkovGame):
        policy = to_tabular_policy(game, policy)
    elif isinstance(own, MarkovGame) and str(source_of(own).game) == str(original):
        # A solution's tables may be others than the default ones, as episodic tables are.
        policy = to_tabular_policy(own, policy)
    elif not is_spiel_policy(policy) or (
        isinstance(original, TableGame) and isinstance(policy, MarkovPolicy)
    ):
        policy = to_tabular_policy(original, policy)
    table: dict[str, list[tuple[int, float]]] = {}
    pending, nodes = [root], 0
    while pending:
        if (nodes := nodes + 1) > _MAX_NODES:
            raise _too_large_error(played)
        state = pending.pop()
        pending += _nonterminal_children(state)
        if state.is_chance_node():
            continue
        inner = state.simultaneous_game_state() if simultaneous else state
        row = _checked_action_probabilities(policy, inner, state.current_player())
        if table.setdefault(_information_state(state, played), row) != row:
            raise InputError(
                f"The information states of {played} merge states that this policy tells apart, "
                f"such as the one after the history {inner.history()}."
            )
    return turn_based, pyspiel.TabularPolicy(table)


def _checked_action_probabilities(policy: Any, state: Any, player: int) -> list[tuple[int, float]]:
    """Returns a policy's (action, probability) pairs for a player's legal actions in a state.

    Raises InputError if the policy does not cover the state, or the pairs are not a distribution.
    """
    try:
        answer = action_probabilities(policy, state, player)
    except NO_ANSWER as error:
        raise InputError(
            f"policy has no answer for player {player} after the history {state.history()} "
            f"({error!r:.200}). Is it for another game?"
        ) from None
    row = {action: float(answer.get(action, 0.0)) for action in state.legal_actions(player)}
    if min(row.values()) < 0 or not abs(sum(row.values()) - 1) <= checks.SUM_TOLERANCE:
        raise InputError(
            f"policy gives player {player} the probabilities {row} for the legal actions after "
            f"the history {state.history()}, which are no distribution."
        )
    return list(row.items())


def _information_state(state: Any, game: Any) -> str:
    """Returns a state's information state string. Raises InputError if the game has none."""
    try:
        return str(state.information_state_string())
    except (pyspiel.SpielError, AttributeError):  # A Python game may lack make_py_observer.
        raise InputError(
            f"{game} has no information states, which OpenSpiel's C++ evaluators need. Export "
            "for its tables instead: to_pyspiel_policy(to_spiel(tabularize(game), horizon=3), "
            "profile)."
        ) from None


def _nonterminal_children(state: Any) -> list[Any]:
    return [child for child in map(state.child, state.legal_actions()) if not child.is_terminal()]


def _tree_is_far_too_large(root: Any) -> bool:
    """Returns whether the game tree below `root` has over five times the allowed number of nodes.

    The size is estimated from random paths, by Knuth's method.
    """
    rng, total = random.Random(0), 0
    for _ in range(_PROBES):
        children, width = [root], 1
        while children:
            width *= len(children)
            total += width
            if total > _PROBES * _PROBE_MARGIN * _MAX_NODES:
                return True
            children = _nonterminal_children(rng.choice(children))
    return False


def _too_large_error(game: Any) -> InputError:
    """Returns the error for a game whose tree has too many nodes to export a policy."""
    return InputError(
        f"The horizon of {game.max_game_length()} steps is too long: OpenSpiel's C++ policies "
        f"have a row for every history, and the tree of {game.get_type().short_name} has more "
        f"than {_MAX_NODES:,} nodes. Give a shorter horizon, such as 3."
    )
