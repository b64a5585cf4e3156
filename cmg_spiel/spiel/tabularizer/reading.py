"""Builds the tables of an OpenSpiel game: discounted, or undiscounted with its time limit."""

import contextlib
import functools
from typing import Any

import numpy as np
import pyspiel

from cmg_spiel.errors import InputError
from cmg_spiel.model import episodes
from cmg_spiel.model.building import validation
from cmg_spiel.model.episodes import TimeLimitedTables
from cmg_spiel.model.game import MarkovGame, game_from_tables, names_of, tables_of
from cmg_spiel.model.horizons.tables import check_steps_fit_memory, game_with_horizon, read_stages
from cmg_spiel.model.naming.names import TERMINAL, make_names_unique
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.spiel import reloading, stepping
from cmg_spiel.spiel.names import TimedKey
from cmg_spiel.spiel.playing.game import TableGame
from cmg_spiel.spiel.tabularizer import departures, time_limit
from cmg_spiel.spiel.tabularizer.assembly import WalkedGame
from cmg_spiel.spiel.tabularizer.audit import walk_and_check_markov
from cmg_spiel.spiel.tabularizer.keys import StateKey
from cmg_spiel.spiel.tabularizer.source import Approximation, HorizonSource, Source, TableSource
from cmg_spiel.spiel.tabularizer.unrolling import Tabularization, TimeLimitedGame
from cmg_spiel.spiel.tabularizer.walk import END, GameTooLargeError, Walk, WalkSettings

_TRIAL_STATES = 2000
_SHORT_HORIZON = 6
"""A game with at most this many steps is walked with the time in its key, since its play may reach
only a small part of the game without its limit."""


def with_discount(
    game: MarkovGame, source: Source | None, departure: Approximation | None, discount: Any
) -> Tabularization:
    """Returns a `Tabularization` of `game` with a new discount; None keeps the present one.

    `source` is passed through, and `departure`, the record of how the tables differ from the
    OpenSpiel game, is updated. If the discount is unchanged, the result holds `game` itself.
    """
    if discount is not None:
        if isinstance(game, PopulationGame):
            raise InputError(
                "A population's discount is its own argument or parameter. Set it there."
            )
        tables = validation.with_discount(tables_of(game), discount, names_of(game))
        if not np.array_equal(tables.discounts, game.discounts):
            game = game_from_tables(tables, names_of(game))
            departure = departure and departures.with_discount(departure, tables.discounts)
    return Tabularization(game, source, departure)


def read_table_game_with_horizon(game: TableGame) -> Tabularization:
    """Returns the episodic tables of a `TableGame`: its horizon is kept, and its discount becomes
    the probability of continuing after each step. A population keeps its discount.
    """
    markov, steps = game.markov_game, game.max_game_length()
    if isinstance(markov, PopulationGame):
        check_steps_fit_memory(markov, steps)
        stages = read_stages([markov] * steps)
        timed = game_with_horizon(stages, None, markov.discounts)
        return Tabularization(timed, HorizonSource(game, stages.size))
    tables = episodes.discount_as_termination(tables_of(markov, "An episodic game"))
    names = names_of(markov).with_states(make_names_unique([*markov.state_names, TERMINAL]))
    if tables.undiscounted.all() and not episodes.may_exceed_time_limit(tables, steps):
        if markov.discounts.min() == 1:
            return Tabularization(markov, TableSource(game))
        return Tabularization(game_from_tables(tables, names), TableSource(game, has_end=True))
    limited = TimeLimitedTables(tables, steps, tables.rewards)
    return Tabularization(
        TimeLimitedGame(limited, names, game.get_type().short_name), TableSource(game)
    )


def read_discounted(
    game: Any, settings: WalkSettings, discount: Any, on_terminal: str
) -> Tabularization:
    """Searches an OpenSpiel game, and returns its discounted tables without a time limit.

    `discount` and `on_terminal` are as for `tabularize`.
    """
    walked = time_limit.walk_without_time_limit(game, settings)
    pays_at_end = game.get_type().reward_model == pyspiel.GameType.RewardModel.TERMINAL
    if pays_at_end and END not in walked.walk.targets:
        raise InputError(
            f"{game} pays only at its end, and nothing but its horizon ends it. Take it as it is "
            "played, without a discount."
        )
    markov, source, _ = walked.without_time_limit(discount, on_terminal)
    assert isinstance(markov, MarkovGame)
    departure = departures.approximation_of_walked_game(
        walked, markov.discounts, on_terminal == "restart"
    )
    return Tabularization(markov, source, departure)


def read_with_time_limit(
    game: Any, settings: WalkSettings, *, may_discount: bool
) -> Tabularization:
    """Searches an OpenSpiel game, and returns tables that respect its time limit.

    If the rules do not depend on the time, one search without the limit serves for all time steps.
    Otherwise the time becomes part of the state key.

    Args:
        may_discount: Whether a discount may stand for a constant probability of continuing.
    """
    has_horizon = reloading.horizon_parameter_name(game)
    is_long, walked = game.max_game_length() > _SHORT_HORIZON, None
    if is_long or not has_horizon:
        try:
            walked = time_limit.walk_without_time_limit(game, settings)
        except InputError as error:
            if isinstance(error, GameTooLargeError) and not has_horizon:
                raise
    if walked:
        with contextlib.suppress(time_limit.TimeDependentRulesError):
            return _restore_time_limit(walked, may_discount)
    elif is_long and (short := reloading.with_horizon(game, _SHORT_HORIZON)):
        # A key that leaves something out shows within a few steps, long before the whole walk ends.
        with contextlib.suppress(GameTooLargeError):
            _walk_with_time_in_key(short, WalkSettings(settings.key, _TRIAL_STATES, False))
    return WalkedGame(game, _walk_with_time_in_key(game, settings)).with_absorbing_end()


def _restore_time_limit(walked: WalkedGame, may_discount: bool) -> Tabularization:
    """Restores the time limit of a game that was searched without it, if play can reach the limit.

    If `may_discount`, a constant probability of continuing may be expressed as a discount.
    """
    is_unlimited, own = time_limit.ends_long_before_time_limit(walked), walked.own_discount
    if may_discount and own is not None and (is_unlimited or own == 0):
        return walked.without_time_limit()
    if not is_unlimited:
        title = walked.source.game.get_type().short_name
        # The search for the limit would take long over a game that cannot be held anyway.
        episodes.check_unrolled_size(walked.tables, walked.horizon, title)
        limited = time_limit.find_effective_time_limit(walked, thorough=True)
        time_limit.check_time_limit_by_random_play(walked, limited)
        if limited:
            return Tabularization(TimeLimitedGame(limited, walked.names, title), walked.source)
    return walked.with_absorbing_end()


def _walk_with_time_in_key(game: Any, settings: WalkSettings) -> Walk:
    """Searches a game with the number of decisions so far added to the state key.

    If that key is not Markov, it searches again with the number of chance moves added too.
    """

    def walk(counts_chance: bool) -> Walk:
        key = functools.partial(_timed_key, settings.key, counts_chance)
        return walk_and_check_markov(game, settings._replace(key=key))

    try:
        return walk(counts_chance=False)
    except GameTooLargeError:
        raise
    except InputError:
        return walk(counts_chance=True)


def _timed_key(key: StateKey, counts_chance: bool, state: Any) -> TimedKey:
    """Returns `key(state)` together with the time, which is the number of decisions so far.

    If `counts_chance`, the time also includes the number of chance moves, as in "3+2".
    """
    time: int | str = stepping.num_decisions_so_far(state)
    if counts_chance:
        time = f"{time}+{sum(entry.player == stepping.CHANCE for entry in state.full_history())}"
    return TimedKey(time, key(state))
