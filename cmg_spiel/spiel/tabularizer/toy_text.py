"""The tables of a Gymnasium environment that lists its transitions in `P`, as Taxi does."""

import dataclasses
from typing import Any

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.model import episodes, validation
from cmg_spiel.model.episodes import Episodes
from cmg_spiel.model.game import MarkovGame, game_of, names_of, tables_of
from cmg_spiel.spiel.playing.game import wrap
from cmg_spiel.spiel.tabularizer import departures
from cmg_spiel.spiel.tabularizer.source import Departure, SourcedGame, TableSource

_DISCOUNT = 0.99
_HARMLESS = (
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering"),
)


def is_environment(game: Any) -> bool:
    return hasattr(game, "unwrapped") and hasattr(game, "action_space")


def of_environment(env: Any, discount: Any, episodic: bool, max_states: int) -> MarkovGame:
    """States and actions keep their numbers, and the end of an episode is one more state."""
    limit = _time_limit(env)
    game = _discounted(env.unwrapped, _DISCOUNT if discount is None else discount, max_states)
    tables, names = tables_of(game), names_of(game)
    if limit is None:
        return game_of(validation.with_discount(tables, 1, names), names) if episodic else game
    ended = np.arange(game.num_states) == game.num_states - 1
    played = dataclasses.replace(tables, discounts=np.ones(1), ended=ended)
    if game.states[-1] is not None:
        played = episodes.with_end(dataclasses.replace(played, ended=np.zeros_like(ended)))
        names = names.with_states((*names.states, episodes.TERMINAL))
    whole = Episodes(played, limit, played.rewards)
    if episodic:
        episodes.check_room(played, limit, str(env.unwrapped))
        return episodes.unrolled(whole, episodes.layers_of(played, limit), names)
    unlimited = Departure((departures.NO_LIMIT,), whole, _range_of_returns(whole), False)
    departure = departures.with_discount(unlimited, game)
    assert departure
    departure = dataclasses.replace(departure, was_asked_for=discount is not None)
    return SourcedGame(game, TableSource(wrap(game)), None, departure)


def _range_of_returns(whole: Episodes) -> float:
    """A bound, in which a move that ends the game pays once."""
    tables = whole.tables
    is_last = tables.transitions @ (1.0 * tables.ended) > 0
    paid = np.abs(tables.rewards[0])
    return float(whole.steps * paid[~is_last].max(initial=0) + paid[is_last].max()) or 1.0


def _time_limit(env: Any) -> int | None:
    """Refuses a wrapper that may make the environment differ from its table."""
    limits = []
    while env is not env.unwrapped:
        if (name := type(env).__name__) not in _HARMLESS:
            raise InputError(
                f"The table P knows nothing of the wrapper {name}. Pass the environment without it."
            )
        limits += [env._max_episode_steps] if name == "TimeLimit" else []
        env = env.env
    return min(limits, default=None)


def _discounted(env: Any, discount: Any, max_states: int) -> MarkovGame:
    table, start = getattr(env, "P", None), getattr(env, "initial_state_distrib", None)
    if table is None or start is None or getattr(env, "fickle_passenger", False):
        raise InputError(
            f"{env} cannot be tabularized: that takes all its transitions in a table P, and its "
            "start in initial_state_distrib. Describe it with MarkovGame.from_functions."
        )

    def step(state: int, joint: tuple[int, ...]) -> tuple[float, list[tuple[Any, float]]]:
        outcomes = table[state][joint[0]]
        lottery = [(None if done else int(after), chance) for chance, after, _, done in outcomes]
        return sum(chance * reward for chance, _, reward, _ in outcomes), lottery

    actions = [range(env.action_space.n)]
    return MarkovGame.from_functions(
        step, dict(enumerate(start)), actions, discount, max_states=max_states
    )
