"""Reads a Gymnasium environment that lists its transitions in `P`, as Taxi does."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.model import episodes
from cmg_spiel.model.building import validation
from cmg_spiel.model.building.exploration import explore_state_space
from cmg_spiel.model.episodes import TimeLimitedTables
from cmg_spiel.model.game import MarkovGame, game_from_tables, names_of, tables_of
from cmg_spiel.model.naming.names import TERMINAL
from cmg_spiel.model.tables import Tables
from cmg_spiel.spiel.tabularizer import departures
from cmg_spiel.spiel.tabularizer.assembly import DEFAULT_DISCOUNT
from cmg_spiel.spiel.tabularizer.probing import check_table_by_random_play
from cmg_spiel.spiel.tabularizer.source import NO_LIMIT, Approximation, source_of
from cmg_spiel.spiel.tabularizer.unrolling import Tabularization, TimeLimitedGame

_HARMLESS_WRAPPERS = (
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering"),
)


def is_gym_environment(game: Any) -> bool:
    """Returns whether an object looks like a Gymnasium or PettingZoo environment."""
    return hasattr(game, "unwrapped") and hasattr(game, "action_space")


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
    tables, names = tables_of(game), names_of(game)
    if limit is None and episodic:
        return Tabularization(game_from_tables(validation.with_discount(tables, 1, names), names))
    played = dataclasses.replace(tables, discounts=np.ones(1), ended=~tables.acting[0])
    whole: TimeLimitedTables | Tables | None = None
    if limit is None:
        with contextlib.suppress(InputError):
            whole = validation.with_discount(tables, 1, names)
    else:
        if game.states[-1] is not None:
            played = episodes.discount_as_termination(played)
            names = names.with_states((*names.states, TERMINAL))
        whole = TimeLimitedTables(played, limit, played.rewards)
        if episodic:
            return Tabularization(TimeLimitedGame(whole, names, str(env.unwrapped)))
    changes = () if limit is None else (NO_LIMIT,)
    unlimited = Approximation(changes, whole, _range_of_returns(played, limit))
    departure = departures.with_discount(unlimited, game.discounts)
    return Tabularization(game, source_of(game) if departure else None, departure)


def _range_of_returns(tables: Tables, limit: int | None) -> float:
    """Returns a bound on the absolute total reward of an episode of at most `limit` steps.

    If `limit` is None, the number of states is taken as the number of steps.
    """
    is_last = tables.transitions @ (1.0 * tables.ended) > 0
    paid, steps = np.abs(tables.rewards[0]), limit or tables.num_states
    return float(steps * paid[~is_last].max(initial=0) + paid[is_last].max(initial=0)) or 1.0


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
