"""The tables of a Gymnasium environment that lists its transitions in `P`, as Taxi does."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.model import episodes
from cmg_spiel.model.building import validation
from cmg_spiel.model.building.exploration import explore
from cmg_spiel.model.episodes import Episodes
from cmg_spiel.model.game import MarkovGame, game_of, names_of, tables_of
from cmg_spiel.model.tables import Tables
from cmg_spiel.spiel.playing.game import wrap
from cmg_spiel.spiel.tabularizer import departures
from cmg_spiel.spiel.tabularizer.probing import check_against_play
from cmg_spiel.spiel.tabularizer.source import Departure, TableSource
from cmg_spiel.spiel.tabularizer.unrolling import Limited, Reading

_DISCOUNT = 0.99
_HARMLESS = (
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering"),
)


def is_environment(game: Any) -> bool:
    return hasattr(game, "unwrapped") and hasattr(game, "action_space")


def of_environment(env: Any, discount: Any, episodic: bool, max_states: int) -> Reading:
    """Reads an environment. States and actions keep their numbers, and the end is one more.

    A state in which every episode that comes there ends, such as a hole, is an end of its own.
    """
    if hasattr(env, "possible_agents"):
        raise InputError(
            "A PettingZoo environment only samples its transitions, and does not list them. "
            "Describe its rules with MarkovGame.from_functions."
        )
    _check_table(env.unwrapped)
    limit = _time_limit(env)
    game = _discounted(env.unwrapped, _DISCOUNT if discount is None else discount, max_states)
    tables, names = tables_of(game), names_of(game)
    if limit is None and episodic:
        return Reading(game_of(validation.with_discount(tables, 1, names), names))
    played = dataclasses.replace(tables, discounts=np.ones(1), ended=~tables.acting[0])
    whole: Episodes | Tables | None = None
    if limit is None:
        with contextlib.suppress(InputError):
            whole = validation.with_discount(tables, 1, names)
    else:
        if game.states[-1] is not None:
            played = episodes.with_end(played)
            names = names.with_states((*names.states, episodes.TERMINAL))
        whole = Episodes(played, limit, played.rewards)
        if episodic:
            return Reading(Limited(whole, names, str(env.unwrapped)))
    changes = () if limit is None else (departures.NO_LIMIT,)
    unlimited = Departure(changes, whole, _range_of_returns(played, limit))
    if (departure := departures.with_discount(unlimited, game)) is None:
        return Reading(game)
    return Reading(game, TableSource(wrap(game)), departure)


def _range_of_returns(tables: Tables, limit: int | None) -> float:
    """A bound on the returns' range. Without a limit, it allows one step for each state."""
    is_last = tables.transitions @ (1.0 * tables.ended) > 0
    paid, steps = np.abs(tables.rewards[0]), limit or tables.num_states
    return float(steps * paid[~is_last].max(initial=0) + paid[is_last].max(initial=0)) or 1.0


def _time_limit(env: Any) -> int | None:
    """The wrappers' time limit. It refuses a wrapper that may change what the table says."""
    limits = []
    while env is not env.unwrapped:
        if (name := type(env).__name__) not in _HARMLESS:
            raise InputError(
                f"The table P knows nothing of the wrapper {name}. Pass the environment without it."
            )
        limits += [env._max_episode_steps] if name == "TimeLimit" else []
        env = env.env
    return min(limits, default=None)


def _check_table(env: Any) -> None:
    lacks = any(getattr(env, name, None) is None for name in ("P", "initial_state_distrib"))
    if lacks or getattr(env, "fickle_passenger", False):
        raise InputError(
            f"{env} cannot be tabularized: that takes all its transitions in a table P, and its "
            "start in initial_state_distrib. Describe it with MarkovGame.from_functions."
        )


def _discounted(env: Any, discount: Any, max_states: int) -> MarkovGame:
    table, start = env.P, env.initial_state_distrib
    check_against_play(env, table, start)
    live, entered = _live_states(table, start)
    actions_of_all = range(env.action_space.n)
    ends = entered - live

    def step(state: int, joint: tuple[int, ...]) -> tuple[float, list[tuple[Any, float]]]:
        if state in ends:
            return 0.0, [(state, 1.0)]
        outcomes = table[state][joint[0]]
        lottery = [
            (None if done and after not in ends else int(after), chance)
            for chance, after, _, done in outcomes
        ]
        return sum(chance * reward for chance, _, reward, _ in outcomes), lottery

    def actions(state: int) -> list[Any]:
        return [() if state in ends else actions_of_all]

    chances = dict(enumerate(start))
    tables, names = explore(
        step, chances, actions, discount, None, max_states, None, has_end=bool(ends)
    )
    own, merged = (tuple(map(str, sorted(each))) for each in (ends, entered - ends))
    return game_of(tables, dataclasses.replace(names, endings=own, merged_endings=merged))


def _live_states(table: Any, start: Any) -> tuple[set[int], set[int]]:
    """The states in which an episode may go on, and those in which one may end."""
    found = np.flatnonzero(start).tolist()
    live, entered = set(found), set()
    for state in found:
        rows = table[state]
        for outcomes in rows.values() if isinstance(rows, Mapping) else rows:
            for chance, after, _, done in outcomes:
                if chance and done:
                    entered.add(int(after))
                elif chance and after not in live:
                    live.add(int(after))
                    found.append(int(after))
    return live, entered
