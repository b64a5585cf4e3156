"""Removes a game's time limit for the search, then finds its true length and its last rewards.

`max_game_length` only bounds the steps: `markov_soccer` counts its opening toss as one, and some
games never enforce it.
"""

import contextlib
import itertools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array, segment_indices
from cmg_spiel.model.episodes import (
    TimeLimitedTables,
    may_exceed_time_limit,
    reachable_states_by_time,
)
from cmg_spiel.spiel import reloading, stepping
from cmg_spiel.spiel.tabularizer.assembly import WalkedGame
from cmg_spiel.spiel.tabularizer.audit import (
    PLAY_DEPTH,
    PLAY_STEPS,
    describe_row_mismatch,
    walk_and_check_markov,
)
from cmg_spiel.spiel.tabularizer.keys import StateKey
from cmg_spiel.spiel.tabularizer.replaying import HistoryFinder
from cmg_spiel.spiel.tabularizer.walk import END, UNKNOWN, Walk, WalkSettings

_FAR_HORIZON = 100_000
_PROBE_STEPS, _PROBE_DEPTH = 2000, 100
_SAMPLED_STATES = 24


class TimeDependentRulesError(Exception):
    """Raised when a game's rules depend on the time in other ways than by a fixed time limit."""


def walk_without_time_limit(game: Any, settings: WalkSettings) -> WalkedGame:
    """Searches a game with a very long horizon in place of its own, and returns its tables.

    If the horizon cannot be changed, or changing it changes the rules, the game is searched as it
    is.
    """
    if longer := _with_very_long_horizon(game, settings.key):
        walk = walk_and_check_markov(longer, settings)
        with contextlib.suppress(TimeDependentRulesError):
            _check_same_rules(walk, game)
            return WalkedGame(game, walk)
    return WalkedGame(game, walk_and_check_markov(game, settings))


def _with_very_long_horizon(game: Any, key: StateKey) -> Any | None:
    """Returns the game reloaded with a horizon of at least 100,000 steps.

    Returns None if the horizon cannot be set, or if random play never finds the same `key` at two
    different times, which suggests that the key includes the time.
    """
    try:
        longer = reloading.with_horizon(game, max(game.max_game_length(), _FAR_HORIZON))
    except (ValueError, AssertionError):
        # The game caps its horizon. The audit notices if that cuts the walk short.
        return None
    if longer:
        depths: dict[Hashable, int] = {}
        for state, _, depth in stepping.random_play(longer, _PROBE_STEPS, _PROBE_DEPTH):
            if depths.setdefault((state.current_player(), key(state)), depth) != depth:
                return longer
    return None


def _checked_state_index(walk: Walk, state: Any) -> int:
    """Returns the index that a walk gave to an OpenSpiel state.

    Raises TimeDependentRulesError if the walk did not find the state, or recorded other legal
    actions for it.
    """
    index = walk.find(state)
    if index == UNKNOWN or stepping.legal_actions(state) != walk.legal[index]:
        raise TimeDependentRulesError
    return index


def _check_same_rules(walk: Walk, game: Any) -> None:
    """Checks by random play that `game` has the transitions and rewards that `walk` found under a
    longer horizon, except at its time limit. Raises TimeDependentRulesError if not.
    """
    for state, joint, depth in stepping.random_play(game, PLAY_DEPTH, PLAY_DEPTH):
        index = _checked_state_index(walk, state)
        rows = walk.row(index, joint), walk.step(state, joint)
        usual, ending = (probabilities.get(END, 0.0) for probabilities, _ in rows)
        # Some games count chance nodes as time, so the limit may come well before its number.
        is_late = 2 * (depth + 2) >= game.max_game_length()
        is_timed_out = ending > usual or (is_late and ending > 0)
        if not is_timed_out and describe_row_mismatch(walk, state, index, *rows):
            raise TimeDependentRulesError


def ends_long_before_time_limit(walked: WalkedGame) -> bool:
    """Returns whether the time limit is irrelevant, because the game almost surely ends by chance
    within half its horizon. Half allows for games that count chance nodes as steps.
    """
    tables = walked.tables
    is_acyclic = len(reachable_states_by_time(tables, tables.num_states + 1)) <= tables.num_states
    return not is_acyclic and not may_exceed_time_limit(tables, max(walked.horizon // 2 - 2, 0))


def find_effective_time_limit(walked: WalkedGame, *, thorough: bool) -> TimeLimitedTables | None:
    """Finds by replay after how many decisions the OpenSpiel game ends, and what its last step
    pays.

    Returns both as `TimeLimitedTables`, or None if the time limit never affects play.

    Args:
        thorough: If false, a sample of last steps stands for all if they pay as any other step
            does, or nothing.

    Raises:
        TimeDependentRulesError: The game does not end after a fixed number of decisions.
    """
    tables, walk = walked.tables, walked.walk
    layers = reachable_states_by_time(tables, walked.horizon + 1)
    replayer = HistoryFinder(walked.source, tables, walked.names.states, layers)

    def last_rewards(indices: Array) -> Array:
        """Returns the rewards `[n, R]`, where the states `indices` pay as in the last step."""
        *_, reached = replayer.play_paths_to(steps - 1, indices)
        if len(reached) < len(indices):
            raise TimeDependentRulesError
        rewards = tables.rewards.copy()
        for state in reached.values():
            index = _checked_state_index(walk, state)
            for joint in itertools.product(*walk.legal[index]):
                row = walk.step(state, joint)
                if row[0].keys() != {END}:
                    raise TimeDependentRulesError
                if describe_row_mismatch(walk, state, index, walk.row(index, joint), row, True):
                    rewards[:, walk.row_index(index, joint)] = row[1]
        return tables.rewards if np.array_equal(rewards, tables.rewards) else rewards

    try:
        longest = replayer.play_paths_to(len(layers) - 1, layers[-1][:1])
        steps = sum(1 for _ in itertools.takewhile(bool, longest))
        if steps > walked.horizon:
            return None
        last = layers[steps - 1]
        sample = last if thorough else last[:: math.ceil(len(last) / _SAMPLED_STATES)]
        rewards = last_rewards(sample)
        if rewards is not tables.rewards and len(sample) < len(last):
            pays = rewards[:, segment_indices(tables.moves.starts, sample)].any()
            rewards = last_rewards(last) if pays else np.zeros_like(rewards)
    except KeyError:
        # Late in the game there is a key that the walk did not find.
        raise TimeDependentRulesError from None
    if steps == len(layers) and np.array_equal(rewards, tables.rewards):
        return None
    return TimeLimitedTables(tables, steps, rewards)


def check_time_limit_by_random_play(walked: WalkedGame, limited: TimeLimitedTables | None) -> None:
    """Raises TimeDependentRulesError unless whole episodes of random play agree with the tables.

    Args:
        limited: The time limit and last rewards that the game should have, or None for no limit.
    """
    walk, longest = walked.walk, limited.steps if limited else PLAY_DEPTH
    play = stepping.random_play(walked.source.game, PLAY_STEPS + 2 * longest, longest)
    for state, joint, depth in play:
        index = _checked_state_index(walk, state)
        expected = walk.row(index, joint)
        if limited and depth == longest - 1:
            expected = {END: 1.0}, limited.last_rewards[:, walk.row_index(index, joint)].tolist()
        miscounts = limited and depth < PLAY_DEPTH and stepping.num_decisions_so_far(state) != depth
        if miscounts or describe_row_mismatch(
            walk, state, index, expected, walk.step(state, joint)
        ):
            raise TimeDependentRulesError
