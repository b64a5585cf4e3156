"""What the environments of Gymnasium and of JAX share: how they are known, and their time limit."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model import episodes
from cmg_spiel.model.building import validation
from cmg_spiel.model.episodes import TimeLimitedTables
from cmg_spiel.model.game import MarkovGame, game_from_tables, names_of, tables_of
from cmg_spiel.model.tables import Tables
from cmg_spiel.spiel.tabularizer import departures
from cmg_spiel.spiel.tabularizer.source import NO_LIMIT, Approximation, source_of
from cmg_spiel.spiel.tabularizer.unrolling import Tabularization, TimeLimitedGame


def is_gym_environment(game: Any) -> bool:
    """Returns whether an object looks like a Gymnasium or PettingZoo environment."""
    return hasattr(game, "unwrapped") and hasattr(game, "action_space")


def is_jax_environment(game: Any) -> bool:
    """Returns whether an object looks like an environment of JaxMARL, gymnax or Pgx, or like the
    pair of an environment and its parameters that `gymnax.make` gives.
    """
    if isinstance(game, tuple):
        return len(game) == 2 and hasattr(game[0], "step_env")
    return hasattr(game, "step_env") or all(hasattr(game, x) for x in ("init", "step", "observe"))


def restore_time_limit(
    game: MarkovGame,
    limit: int | None,
    episodic: bool,
    title: str,
    last_rewards: Array | None = None,
) -> Tabularization:
    """Returns an environment as it is played if `episodic`, and else `game` with how it departs.

    Args:
        game: The environment with a discount and without its time limit.
        limit: The most steps of an episode, if there is a limit.
        title: The environment's name in messages.
        last_rewards: The rewards of step number `limit` before the end, if not the usual ones.
    """
    tables, names = tables_of(game), names_of(game)
    if limit is None and episodic:
        return Tabularization(game_from_tables(validation.with_discount(tables, 1, names), names))
    ones, ended = np.ones(game.num_players), tables.acting.sum(axis=0) == 0
    played = dataclasses.replace(tables, discounts=ones, ended=ended)
    whole: TimeLimitedTables | Tables | None = None
    if limit is None:
        with contextlib.suppress(InputError):
            whole = validation.with_discount(tables, 1, names)
    else:
        if names.state_values[-1] is not None:
            played = episodes.discount_as_termination(played)
            names = names.with_end()
        last = played.rewards if last_rewards is None else last_rewards
        whole = TimeLimitedTables(
            played, limit, np.pad(last, [(0, 0), (0, played.num_moves - last.shape[1])])
        )
        if episodic:
            return Tabularization(TimeLimitedGame(whole, names, title))
    changes = () if limit is None else (NO_LIMIT,)
    unlimited = Approximation(changes, whole, _range_of_returns(played, limit))
    departure = departures.with_discount(unlimited, game.discounts)
    return Tabularization(game, source_of(game) if departure else None, departure)


def _range_of_returns(tables: Tables, limit: int | None) -> float:
    """Returns a bound on the absolute total reward of an episode of at most `limit` steps.

    If `limit` is None, the number of states is taken as the number of steps.
    """
    is_last = tables.transitions @ (1.0 * tables.ended) > 0
    paid, steps = np.abs(tables.rewards).max(axis=0), limit or tables.num_states
    return float(steps * paid[~is_last].max(initial=0) + paid[is_last].max(initial=0)) or 1.0
