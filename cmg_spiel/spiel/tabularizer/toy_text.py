"""Reads a Gymnasium environment that lists its transitions in `P`, as Taxi does."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.model.building.exploration import explore_state_space
from cmg_spiel.model.game import MarkovGame, game_from_tables
from cmg_spiel.spiel.tabularizer.assembly import DEFAULT_DISCOUNT
from cmg_spiel.spiel.tabularizer.environments import restore_time_limit
from cmg_spiel.spiel.tabularizer.probing import check_table_by_random_play
from cmg_spiel.spiel.tabularizer.unrolling import Tabularization

_HARMLESS_WRAPPERS = (
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering"),
)


def read_environment(env: Any, discount: Any, episodic: bool, max_states: int) -> Tabularization:
    """Reads a Gymnasium environment. States and actions keep their numbers; the end is added last.

    A state that ends every episode that enters it, such as a hole, is a terminal state of its own.
    """
    if hasattr(env, "possible_agents"):
        raise InputError(
            "A PettingZoo environment only samples its transitions, and does not list them. "
            "Describe its rules with MarkovGame.from_functions."
        )
    _check_has_transition_table(env.unwrapped)
    limit = _time_limit(env)
    game = _game_from_transition_table(
        env.unwrapped, DEFAULT_DISCOUNT if discount is None else discount, max_states
    )
    return restore_time_limit(game, limit, episodic, str(env.unwrapped))


def _time_limit(env: Any) -> int | None:
    """Returns the step limit that an environment's `TimeLimit` wrappers set, or None.

    Raises InputError for any wrapper that might change the transitions or rewards.
    """
    limits = []
    while env is not env.unwrapped:
        if (name := type(env).__name__) not in _HARMLESS_WRAPPERS:
            raise InputError(
                f"The table P knows nothing of the wrapper {name}. Pass the environment without it."
            )
        limits += [env._max_episode_steps] if name == "TimeLimit" else []
        env = env.env
    return min(limits, default=None)


def _check_has_transition_table(env: Any) -> None:
    """Raises InputError unless an environment lists all its transitions and its start."""
    lacks = any(getattr(env, name, None) is None for name in ("P", "initial_state_distrib"))
    if lacks or getattr(env, "fickle_passenger", False):
        raise InputError(
            f"{env} cannot be tabularized: that takes all its transitions in a table P, and its "
            "start in initial_state_distrib. Describe it with MarkovGame.from_functions."
        )


def _game_from_transition_table(env: Any, discount: Any, max_states: int) -> MarkovGame:
    """Returns the discounted game of an environment's table `P`, without a time limit."""
    table, start = env.P, env.initial_state_distrib
    check_table_by_random_play(env, table, start)
    live, final = _nonterminal_and_terminal_states(table, start)
    ends = final - live

    def step(state: int, joint: tuple[int, ...]) -> tuple[float, list[tuple[Any, float]]]:
        if state in ends:
            return 0.0, [(state, 1.0)]
        outcomes = table[state][joint[0]]
        lottery = [
            (None if done and after not in ends else int(after), p)
            for p, after, _, done in outcomes
        ]
        return sum(p * reward for p, _, reward, _ in outcomes), lottery

    def actions(state: int) -> list[Any]:
        return [() if state in ends else range(env.action_space.n)]

    tables, names = explore_state_space(
        step, dict(enumerate(start)), actions, discount, None, max_states, None, has_end=bool(ends)
    )
    own, merged = (tuple(map(str, sorted(each))) for each in (ends, final & live))
    return game_from_tables(tables, dataclasses.replace(names, endings=own, merged_endings=merged))


def _nonterminal_and_terminal_states(table: Any, start: Any) -> tuple[set[int], set[int]]:
    """Returns two sets of reachable states of a Gymnasium table `P`: those that can be entered
    without ending the episode, and those that can be entered with `done`. They may overlap.

    `start` is the distribution of the first state.
    """
    queue = np.flatnonzero(start).tolist()
    live, final = set(queue), set()
    for state in queue:
        rows = table[state]
        for outcomes in rows.values() if isinstance(rows, Mapping) else rows:
            for probability, after, _, done in outcomes:
                if probability and done:
                    final.add(int(after))
                elif probability and after not in live:
                    live.add(int(after))
                    queue.append(int(after))
    return live, final
