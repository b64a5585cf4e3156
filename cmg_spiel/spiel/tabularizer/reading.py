"""The first stage: reads an OpenSpiel game, with a discount or exactly as it is played."""

import contextlib
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pyspiel

from cmg_spiel.errors import InputError
from cmg_spiel.model import episodes
from cmg_spiel.model.building import validation
from cmg_spiel.model.episodes import Episodes
from cmg_spiel.model.game import MarkovGame, game_of, names_of, tables_of
from cmg_spiel.model.naming.names import distinct, timed_name
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.spiel import reloading, stepping
from cmg_spiel.spiel.names import one_line
from cmg_spiel.spiel.playing.game import TableGame
from cmg_spiel.spiel.tabularizer import departures, time_limit
from cmg_spiel.spiel.tabularizer.assembly import Assembly
from cmg_spiel.spiel.tabularizer.audit import (
    IrregularClock,
    audited_walk,
    walk_without_limit,
)
from cmg_spiel.spiel.tabularizer.keys import StateKey
from cmg_spiel.spiel.tabularizer.source import TableSource
from cmg_spiel.spiel.tabularizer.unrolling import Limited, Reading
from cmg_spiel.spiel.tabularizer.walk import END, TooLarge, Walk

_FEW_STATES = 2000
_SHORT_HORIZON = 6
"""So few steps may reach only a small part of the game without its limit."""


def own_game(game: TableGame, discount: Any) -> Reading:
    """A game of this package, which hands over its tables and needs no walk."""
    plain = Reading(game.markov_game, TableSource(game), departures.of_tables(game))
    return with_discount(plain, discount)


def with_discount(reading: Reading, discount: Any) -> Reading:
    """The same tables under another discount. It gives `reading` itself if nothing changes."""
    game, source, departure = reading
    assert isinstance(game, MarkovGame)
    if discount is None:
        return reading
    if isinstance(game, PopulationGame):
        raise InputError("A population's discount is its own argument or parameter. Set it there.")
    tables = validation.with_discount(tables_of(game), discount, names_of(game))
    if np.array_equal(tables.discounts, game.discounts):
        return reading
    changed = game_of(tables, names_of(game))
    return Reading(changed, source, departure and departures.with_discount(departure, changed))


def own_episodes(game: TableGame) -> Reading:
    """A game of this package, with its discount as a chance of going on."""
    tables = episodes.with_end(tables_of(game.markov_game, "An episodic game"))
    names = names_of(game.markov_game)
    names = names.with_states(distinct([*names.states, episodes.TERMINAL]))
    steps = game.max_game_length()
    if tables.undiscounted.all() and not episodes.may_outlast(tables, steps):
        if tables_of(game.markov_game).undiscounted.all():
            return Reading(game.markov_game, TableSource(game))
        return Reading(game_of(tables, names), TableSource(game, has_end=True))
    limited = Limited(Episodes(tables, steps, tables.rewards), names, game.get_type().short_name)
    return Reading(limited, TableSource(game))


def walked_game(
    game: Any, key: StateKey, max_states: int, progress: bool | None, arguments: dict[str, Any]
) -> Reading:
    """Walks the game without its time limit. `arguments` are those of `tabularize`."""
    walk, audit = walk_without_limit(game, key, max_states, progress)
    _check_limit(game, walk)
    assembly = Assembly(game, walk)
    markov, source = assembly.stationary(arguments["discount"], arguments["on_terminal"])
    return Reading(markov, source, departures.of_walk(assembly, audit, markov, arguments))


def walked_episodes(
    game: Any, key: StateKey, max_states: int, progress: bool | None, *, may_discount: bool
) -> Reading:
    """Walks the game once for all times if it can, and else with the time in its key.

    Args:
        may_discount: Let a discount stand for the same chance of going on after every step.
    """
    title, has_horizon = game.get_type().short_name, reloading.horizon_parameter(game)
    assembly = None
    if not (has_horizon and game.max_game_length() <= _SHORT_HORIZON):
        try:
            walk, audit = walk_without_limit(game, key, max_states, progress)
            assembly = Assembly(game, walk)
        except InputError as error:
            if isinstance(error, TooLarge) and not has_horizon:
                raise
    if assembly:
        is_unlimited = time_limit.is_out_of_reach(assembly)
        if (
            may_discount
            and (own := assembly.own_discount) is not None
            and (is_unlimited or not own)
        ):
            return Reading(*assembly.stationary(None, "absorb"))
        if is_unlimited:
            return Reading(assembly.absorbing(1.0), assembly.source)
        # The search for the limit would take long over a game that cannot be held anyway.
        episodes.check_room(assembly.tables, game.max_game_length(), title)
        with contextlib.suppress(IrregularClock):
            limited = time_limit.binding_limit(assembly, audit, thorough=True)
            audit.check_episodes(game, limited)
            if limited is None:
                return Reading(assembly.absorbing(1.0), assembly.source)
            return Reading(Limited(limited, assembly.names, title), assembly.source)
    elif game.max_game_length() > _SHORT_HORIZON and (
        short := reloading.with_horizon(game, _SHORT_HORIZON)
    ):
        # A key that leaves something out shows within a few steps, long before the whole walk ends.
        with contextlib.suppress(TooLarge):
            _timed_walk(short, key, _FEW_STATES, False)
    assembly = Assembly(game, _timed_walk(game, key, max_states, progress))
    return Reading(assembly.absorbing(1.0), assembly.source)


def _timed_walk(game: Any, key: StateKey, max_states: int, progress: bool | None) -> Walk:
    """With the decisions so far in the key, and if those are not the clock, the draws too."""
    try:
        return audited_walk(game, functools.partial(_timed, key, False), max_states, progress)[0]
    except TooLarge:
        raise
    except InputError:
        return audited_walk(game, functools.partial(_timed, key, True), max_states, progress)[0]


def _check_limit(game: Any, walk: Walk) -> None:
    paid_at_end = game.get_type().reward_model == pyspiel.GameType.RewardModel.TERMINAL
    if paid_at_end and END not in walk.targets:
        raise InputError(
            f"{game} pays only at its end, and nothing but its horizon ends it. Take it as it is "
            "played, without a discount."
        )


class _TimedKey(NamedTuple):
    time: int | str
    key: Hashable

    def __str__(self) -> str:
        return timed_name(self.time, one_line(str(self.key)) or "start")


def _timed(key: StateKey, counts_chance: bool, state: Any) -> _TimedKey:
    time = stepping.decisions_before(state)
    return _TimedKey(
        f"{time}+{stepping.draws_before(state)}" if counts_chance else time, key(state)
    )
