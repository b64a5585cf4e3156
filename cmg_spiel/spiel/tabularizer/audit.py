"""Checks that a walk's state key is Markov: all histories with the same key behave the same."""

import itertools
import math
import random
from collections.abc import Iterable
from typing import Any

from cmg_spiel.base.progress import progress_bar
from cmg_spiel.errors import InputError
from cmg_spiel.spiel import stepping
from cmg_spiel.spiel.names import join_lines
from cmg_spiel.spiel.stepping import TERMINAL, WAIT, JointAction
from cmg_spiel.spiel.tabularizer.search_tree import START, replay_search_tree
from cmg_spiel.spiel.tabularizer.walk import END, UNKNOWN, Row, Walk, WalkSettings

_CHECKED_TRANSITIONS = 100_000
"""The audit's budget. Each arrival at a state tries its share of joint actions, or at least one."""
PLAY_STEPS, PLAY_DEPTH = 1000, 200
# Rewards are differences of returns, which a game may add up in float32.
_REWARD_TOLERANCE = 5e-7
_PROBABILITY_TOLERANCE = 1e-9
_ADVICE = (
    "Pass a key that holds all that matters for the rest of the game: "
    "tabularize(game, state_key=lambda state: (str(state), ...))."
)


def walk_and_check_markov(game: Any, settings: WalkSettings) -> Walk:
    """Searches a game breadth first, checks that its state key is Markov, and returns the `Walk`.

    Raises InputError if two histories with the same key differ in their legal actions, transitions
    or rewards.
    """
    walk = Walk(game, settings)
    _check_revisited_states(walk, settings.progress)
    # In long histories, a difference that the key hides has time to show.
    for state, joint, depth in stepping.random_play(game, PLAY_STEPS, PLAY_DEPTH):
        if (index := walk.find(state)) == UNKNOWN:
            raise InputError(
                f"The history {state.history()} of {game} has a key that the walk did not find. "
                f"{_ADVICE}"
            )
        _check_state_matches_walk(walk, state, index, depth, [joint])
    return walk


def _check_revisited_states(walk: Walk, progress: bool | None) -> None:
    """Replays every transition of a walk. Where a known state is reached by a different history,
    checks that it has the same legal actions, transitions and rewards as were recorded.
    """
    # This is several times as fast as `random.choice`, and it runs for every transition.
    draw = random.Random(0).random
    tries = max(_CHECKED_TRANSITIONS * (len(walk.offsets) - 1) // walk.num_transitions**2, 1)

    def check_successors(parent: int, state: Any, joint: JointAction) -> None:
        """Checks each successor of `state` that the walk first reached by another history."""
        for successor, mover, _, outcomes in stepping.successors(state, joint):
            if mover == TERMINAL:
                continue
            if (index := walk.find(successor)) == UNKNOWN:
                raise InputError(
                    f"The history {successor.history()} of {walk.game} had another key when it "
                    "was played again. The game must list its chance in chance nodes, and "
                    "state_key must depend on the state alone."
                )
            if walk.tree[index] != (parent, joint, outcomes):
                legal = walk.legal[index]
                joints: Iterable[JointAction] = itertools.product(*legal)
                if tries < math.prod(map(len, legal)):
                    joints = [
                        tuple([own[int(draw() * len(own))] for own in legal]) for _ in range(tries)
                    ]
                _check_state_matches_walk(walk, successor, index, walk.child_depth(parent), joints)

    check_successors(START, walk.game.new_initial_state(), ())
    with progress_bar(len(walk.tree), "states", progress, "Checking", delay=1) as bar:
        for parent, state in enumerate(replay_search_tree(walk.game, walk.tree)):
            for joint in itertools.product(*walk.legal[parent]):
                check_successors(parent, state, joint)
            bar.update()


def _check_state_matches_walk(
    walk: Walk, state: Any, index: int, depth: int, joints: Iterable[JointAction]
) -> None:
    """Raises InputError unless an OpenSpiel state behaves as the walk recorded for state `index`.

    It compares the legal actions, and the transitions and rewards of each joint action in `joints`.
    `depth` is the number of decisions before `state`.
    """
    both = walk.legal[index], stepping.legal_actions(state)
    if both[0] != both[1]:
        old, new = ([[a for a in actions if a != WAIT] for actions in legal] for legal in both)
        raise _non_markov_key_error(
            walk, state, index, depth, f"the legal actions are {old} and {new}"
        )
    for joint in joints:
        expected, found = walk.row(index, joint), walk.step(state, joint)
        if found == expected:
            continue
        # The time limit may end this step, if it cut none of the steps that made the tables.
        is_timed_out = depth >= walk.game.max_game_length() - 1 > walk.depths[-1]
        if difference := describe_row_mismatch(walk, state, index, expected, found, is_timed_out):
            names = [walk.action_names[p][a] for p, a in enumerate(joint) if a != WAIT]
            raise _non_markov_key_error(
                walk, state, index, depth, f"{'/'.join(names)!r} {difference}"
            )


def _non_markov_key_error(
    walk: Walk, state: Any, index: int, depth: int, difference: str
) -> InputError:
    """Returns the error for two histories that share the key of state `index` but behave
    differently.

    `state` ends the second history, after `depth` decisions. `difference` says how the two differ.
    """
    first = next(itertools.islice(replay_search_tree(walk.game, walk.tree), index, None))
    horizon, advice = walk.game.max_game_length(), _ADVICE
    if depth + 1 >= horizon:
        is_cut = walk.depths[-1] + 1 >= horizon
        effect = "cuts the walk short: lengthen it, or" if is_cut else "changes the rewards:"
        advice = f"The game's horizon of {horizon} steps {effect} pass tabularize episodic=True."
    return InputError(
        f"In {walk.game.get_type().short_name}, the histories {first.history()} and "
        f"{state.history()} both have {_describe_state(walk, index)}, but they differ: "
        f"{difference}. {advice}"
    )


def describe_row_mismatch(
    walk: Walk, state: Any, index: int, expected: Row, found: Row, rewards_only: bool = False
) -> str:
    """Compares the expected and the observed result of one joint action in state `index`.

    Returns a phrase for an error message on the first transition probability or reward that
    differs, or "" if all agree up to rounding.

    Args:
        state: The OpenSpiel state in which the row `found` was played.
        rewards_only: Whether to ignore the transitions.
    """
    for target in () if rewards_only else sorted(expected[0] | found[0]):
        old, new = expected[0].get(target, 0.0), found[0].get(target, 0.0)
        if abs(old - new) > _PROBABILITY_TOLERANCE:
            return f"leads to {_describe_state(walk, target)} with chance {old:g} and {new:g}"
    for player, (old, new) in enumerate(zip(expected[1], found[1], strict=True)):
        scale = max(abs(state.returns()[player]), abs(old), abs(new), walk.return_scales[index])
        if not abs(old - new) <= _REWARD_TOLERANCE * scale:
            return f"pays player {player} {old:.9g} and {new:.9g}"
    return ""


def _describe_state(walk: Walk, index: int) -> str:
    """Returns how an error message refers to the state `index`: by its key, or as "the end"."""
    if index < 0:
        return "the end" if index == END else "a new key"
    return f"the key {join_lines(str(list(walk.indices)[index][1]))[:200]!r}"
