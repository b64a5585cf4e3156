"""Steps through any OpenSpiel game from one decision to the next.

Turn-based and simultaneous games are treated alike: a joint action has an entry for each player,
which is `WAIT` for a player who does not move.
"""

import random
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import pyspiel

from cmg_spiel.errors import InputError

CHANCE = int(pyspiel.PlayerId.CHANCE)
SIMULTANEOUS = int(pyspiel.PlayerId.SIMULTANEOUS)
TERMINAL = int(pyspiel.PlayerId.TERMINAL)
WAIT = -1
"""The only action of a player who does not move. It is below all of OpenSpiel's action ids."""

_LONG_CHANCE_RUN = 16
_MAX_CHANCE_RUN = 5_000
_NEGLIGIBLE_PROBABILITY = 1e-17

JointAction: TypeAlias = tuple[int, ...]
"""One action id for each player. The empty tuple is the step that starts the game."""
LegalActions: TypeAlias = tuple[tuple[int, ...], ...]
"""The ids of each player's legal actions."""
Outcomes: TypeAlias = tuple[int, ...]
"""The outcomes of consecutive chance nodes."""
Successor: TypeAlias = tuple[Any, int, float, Outcomes]
"""A state past all chance nodes, its mover, its probability, and the outcomes that led to it."""


def player_to_move(state: Any) -> int:
    """Returns the current player, or `TERMINAL` in a terminal state.

    Not every OpenSpiel game's `current_player` reports that the game has ended.
    """
    return TERMINAL if state.is_terminal() else int(state.current_player())


def legal_actions(state: Any) -> LegalActions:
    """Returns each player's legal actions in the game's order, or `(WAIT,)` if not to move."""
    mover, legal = state.current_player(), [(WAIT,)] * state.num_players()
    for player in range(len(legal)) if mover == SIMULTANEOUS else (mover,):
        legal[player] = tuple(state.legal_actions(player)) or (WAIT,)
    return tuple(legal)


def num_decisions_so_far(state: Any) -> int:
    """Returns the number of decision steps in a state's history.

    OpenSpiel's `move_number` will not do, since it counts chance nodes in some games.
    """
    movers = [entry.player for entry in state.full_history()]
    if is_simultaneous(state.get_game()):
        return movers.count(0)
    return len(movers) - movers.count(CHANCE)


def is_simultaneous(game: Any) -> bool:
    """Returns whether the players of an OpenSpiel game move at the same time."""
    return bool(game.get_type().dynamics == pyspiel.GameType.Dynamics.SIMULTANEOUS)


def apply_joint_action(state: Any, joint: JointAction) -> Any:
    """Applies a joint action to a state in place, and returns that state."""
    if state.is_simultaneous_node():
        # OpenSpiel's convention for a player with no legal action is to pass 0.
        state.apply_actions([max(action, 0) for action in joint] if WAIT in joint else joint)
    else:
        state.apply_action(max(joint))
    return state


def child(state: Any, joint: JointAction) -> Any:
    """Returns a copy of `state` after a joint action, or `state` itself if `joint` is empty."""
    return apply_joint_action(state.clone(), joint) if joint else state


def successors(state: Any, joint: JointAction) -> Iterable[Successor]:
    """Returns every decision or terminal state that a joint action can lead to, through chance
    nodes.

    Each comes as (state, player to move, probability, chance outcomes on the way).
    """
    mover = player_to_move(state := child(state, joint))
    return _expand_chance_nodes(state) if mover == CHANCE else [(state, mover, 1.0, ())]


def _expand_chance_nodes(state: Any) -> Iterator[Successor]:
    """Expands consecutive chance nodes depth first, and yields each decision or terminal state
    after them as (state, player to move, probability, chance outcomes on the way).
    """
    pending: list[tuple[Any, float, Outcomes]] = [(state, 1.0, ())]
    while pending:
        state, probability, outcomes = pending.pop()
        if (mover := player_to_move(state)) != CHANCE:
            yield state, mover, probability, outcomes
        elif len(outcomes) > _MAX_CHANCE_RUN:
            raise _endless_chance_error(state)
        # A die that is rolled again and again has no last roll.
        elif len(outcomes) < _LONG_CHANCE_RUN or probability > _NEGLIGIBLE_PROBABILITY:
            for outcome, p in reversed(state.chance_outcomes()):
                if p:
                    pending.append((state.child(outcome), probability * p, (*outcomes, outcome)))


def random_play(game: Any, steps: int, max_depth: int) -> Iterator[tuple[Any, JointAction, int]]:
    """Plays uniformly random actions, and yields (state, joint action, depth) at up to `steps`
    decisions. The depth is the number of earlier decisions in the episode.

    The play is seeded. An episode avoids chance outcomes that end it, and is cut at `max_depth`.
    """
    rng = random.Random(0)
    state, depth = None, 0
    for _ in range(steps):
        if state is None or depth >= max_depth:
            state, depth = _sample_successor(game.new_initial_state(), (), rng), 0
        if state is not None:
            joint = tuple(map(rng.choice, legal_actions(state)))
            yield state, joint, depth
            state, depth = _sample_successor(state, joint, rng), depth + 1


def _sample_successor(state: Any, joint: JointAction, rng: random.Random) -> Any | None:
    """Returns a random decision state after a joint action, or None if the game ends.

    Chance outcomes are drawn uniformly, so that rare ones show too.
    """
    state = child(state, joint)
    for draws in range(_MAX_CHANCE_RUN):
        if state is None or state.is_terminal():
            return None
        if not state.is_chance_node():
            return state
        outcomes = [outcome for outcome, p in state.chance_outcomes() if p > 0]
        rng.shuffle(outcomes)
        children = map(state.child, outcomes)
        # The only way to put off the end may be to roll again for ever.
        state = next((c for c in children if draws > _LONG_CHANCE_RUN or not c.is_terminal()), None)
    raise _endless_chance_error(state)


def _endless_chance_error(state: Any) -> InputError:
    return InputError(f"{state.get_game()} has chance nodes that never reach a decision.")
