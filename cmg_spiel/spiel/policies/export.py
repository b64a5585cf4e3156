"""Policies for OpenSpiel's C++ evaluators, which need one row per information state."""

import random
from collections.abc import Iterator
from typing import Any, NoReturn

import pyspiel

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.spiel import reloading
from cmg_spiel.spiel.playing.game import TableGame, read_horizon
from cmg_spiel.spiel.policies.conversion import is_spiel_policy, probabilities_of, to_tabular_policy
from cmg_spiel.spiel.policies.tabular import MarkovPolicy
from cmg_spiel.spiel.strings import GameLike, load_game
from cmg_spiel.spiel.tabularizer.source import source_of

_MAX_NODES = 1_000_000
_PROBES = 16
_PROBE_MARGIN = 5


def to_pyspiel_policy(
    game: GameLike, policy: PolicyLike, *, horizon: int | None = None
) -> tuple[pyspiel.Game, pyspiel.TabularPolicy]:
    """The turn-based game and a `pyspiel.TabularPolicy` for it.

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
    played = original
    if horizon is not None:
        played = reloading.with_horizon(original, read_horizon(horizon))
        if played is None:
            raise InputError(f"{original} has no horizon to set.")
    simultaneous = played.get_type().dynamics == pyspiel.GameType.Dynamics.SIMULTANEOUS
    turn_based = pyspiel.convert_to_turn_based(played) if simultaneous else played
    _probe(turn_based, played)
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
    for state in _decisions(turn_based, played):
        inner = state.simultaneous_game_state() if simultaneous else state
        row = _row(policy, inner, state.current_player())
        if table.setdefault(_information_state(state, played), row) != row:
            raise InputError(
                f"The information states of {played} merge states that this policy tells apart, "
                f"such as the one after the history {inner.history()}."
            )
    return turn_based, pyspiel.TabularPolicy(table)


def _row(policy: Any, state: Any, player: int) -> list[tuple[int, float]]:
    try:
        answer = probabilities_of(policy, state, player)
    except (LookupError, pyspiel.SpielError) as error:
        raise InputError(
            f"policy has no answer for player {player} after the history {state.history()} "
            f"({error!r:.200}). Is it for another game?"
        ) from None
    row = [(action, float(answer.get(action, 0.0))) for action in state.legal_actions(player)]
    chances = [chance for _, chance in row]
    if min(chances) < 0 or not abs(sum(chances) - 1) <= checks.SUM_TOLERANCE:
        raise InputError(
            f"policy gives player {player} the probabilities {chances} for the legal actions "
            f"after the history {state.history()}, which are no distribution."
        )
    return row


def _information_state(state: Any, played: Any) -> str:
    try:
        return str(state.information_state_string())
    except (pyspiel.SpielError, AttributeError):  # A Python game may lack make_py_observer.
        raise InputError(
            f"{played} has no information states, which OpenSpiel's C++ evaluators need. Export "
            "for its tables instead: to_pyspiel_policy(to_spiel(tabularize(game), horizon=3), "
            "profile)."
        ) from None


def _open_children(state: Any) -> list[Any]:
    children = (state.child(action) for action in state.legal_actions())
    return [child for child in children if not child.is_terminal()]


def _decisions(turn_based: Any, played: Any) -> Iterator[Any]:
    pending, nodes = [turn_based.new_initial_state()], 0
    while pending:
        state = pending.pop()
        nodes += 1
        if nodes > _MAX_NODES:
            _refuse(played)
        if not state.is_chance_node():
            yield state
        pending.extend(_open_children(state))


def _probe(turn_based: Any, played: Any) -> None:
    """Refuses at once a tree that is far too large, by Knuth's estimate along random paths."""
    rng, total = random.Random(0), 0
    for _ in range(_PROBES):
        children, level = [turn_based.new_initial_state()], 1
        while children:
            level *= len(children)
            total += level
            if total > _PROBES * _PROBE_MARGIN * _MAX_NODES:
                _refuse(played)
            children = _open_children(rng.choice(children))


def _refuse(played: Any) -> NoReturn:
    raise InputError(
        f"The horizon of {played.max_game_length()} steps is too long: OpenSpiel's C++ policies "
        f"have a row for every history, and the tree of {played.get_type().short_name} has more "
        f"than {_MAX_NODES:,} nodes. Give a shorter horizon, such as 3."
    )
