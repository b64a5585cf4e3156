"""Relates a result on a game's tables to the OpenSpiel game that the tables approximate."""

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.finite_horizon import episode_returns_and_gains
from cmg_spiel.model.chains import endings
from cmg_spiel.model.chains.occupancy import state_occupancies
from cmg_spiel.model.game import MarkovGame, interface_of, names_of, tables_of
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.spiel.tabularizer.source import approximation_of

OPENING = "This is for a neighbouring game"


def approximation_caveat(game: MarkovGame, profile: Profile, *, has_terms: bool) -> str:
    """Returns a caveat for a solution's message if the solved tables only approximate an OpenSpiel
    game.

    The caveat says what a deviator gains in the original game. If `has_terms`, it adds that this
    counts rewards only.

    The note is empty for tables that are the game as it is played.
    """
    departure = approximation_of(game)
    if departure is None:
        return ""
    opening = f"{OPENING}, {' and '.join(departure.changes)}."
    if departure.episodes is None:
        return f"{opening} What a deviator gains in the game itself is unknown."
    gain = float(episode_returns_and_gains(departure.episodes, profile).gains.max())
    share = gain / departure.range_of_returns
    figure = f"{gain:.3g}, or {share:.2g} of the range of returns" if share > 1e-12 else "nothing"
    counted = "who counts rewards alone " if has_terms else ""
    return f"{opening} In the game itself, a deviator {counted}gains {figure}."


def time_limited_gains(game: MarkovGame, profile: Profile, returns: Array) -> Array:
    """Returns `[n]` bounds on the gains in the game with its time limit, by backward induction.

    The deviator knows the time. Each bound also includes the change that the time limit makes to
    `returns`, the profile's returns without it.
    """
    departure = approximation_of(game)
    assert departure and departure.episodes
    found = episode_returns_and_gains(departure.episodes, profile)
    return found.gains + np.abs(found.returns - returns)


def terminal_states(game: MarkovGame) -> Array:
    """Returns a boolean `[S]` mask of the states in which the game is over."""
    tables = interface_of(game)
    if names_of(game).steps:
        return np.arange(tables.num_states) == tables.num_states - 1
    nobody_acts = ~tables.acting.any(axis=0)
    if tables.ended.any() or not nobody_acts.any():
        return tables.ended
    return nobody_acts & endings.terminal_states(tables)


def episode_returns_or_none(game: MarkovGame, profile: Profile) -> Array | None:
    """Returns the `[n]` expected returns if the game ends or has discount 1, and else None.

    It is None too for a population or a finite horizon, whose results' `returns` serve.
    """
    if departure := approximation_of(game):
        played = departure.episodes
        return episode_returns_and_gains(played, profile).returns if played else None
    tables = interface_of(game)
    if names_of(game).steps or isinstance(game, PopulationGame):
        return None
    if not (tables.undiscounted.any() or terminal_states(game).any()):
        return None
    tables = tables_of(game)
    played = tables.moves.probability_matrix(profile)
    earned = np.array([played @ own for own in tables.rewards])
    totals = np.multiply(
        state_occupancies(tables, profile), earned, out=0 * earned, where=earned != 0
    )
    return totals.sum(axis=1) / tables.units
