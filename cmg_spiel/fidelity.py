"""How a result on the tables carries over to the OpenSpiel game that they stand for."""

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.finite_horizon import values_in
from cmg_spiel.model.chains import endings
from cmg_spiel.model.chains.occupancy import visits
from cmg_spiel.model.game import MarkovGame, interface_of, tables_of
from cmg_spiel.spiel.tabularizer.source import departure_of

OPENING = "This is for a neighbouring game"


def caveat(game: MarkovGame, profile: Profile, *, has_terms: bool) -> str:
    """What a deviator gains in the game itself, if the user has asked for tables that differ."""
    departure = departure_of(game)
    if departure is None:
        return ""
    opening = f"{OPENING}, {' and '.join(departure.changes)}."
    if departure.episodes is None:
        return f"{opening} What a deviator gains in the game itself is unknown."
    gain = float(values_in(departure.episodes, profile).gains.max())
    share = gain / departure.range_of_returns
    figure = f"{gain:.3g}, or {share:.2g} of the range of returns" if share > 1e-12 else "nothing"
    counted = "who counts rewards alone " if has_terms else ""
    return f"{opening} In the game itself, a deviator {counted}gains {figure}."


def gains_with_the_limit(game: MarkovGame, profile: Profile, returns: Array) -> Array:
    """`[n]`: by backward induction, what a deviator who knows the time gains over these returns.

    It is also no less than the change that the limit makes to them.
    """
    departure = departure_of(game)
    assert departure and departure.episodes
    found = values_in(departure.episodes, profile)
    return found.gains + np.abs(found.returns - returns)


def terminal_states(game: MarkovGame) -> Array:
    """Boolean `[S]`: where the game is over."""
    tables = interface_of(game)
    nobody_acts = ~tables.acting.any(axis=0)
    if tables.ended.any() or not nobody_acts.any():
        return tables.ended
    return nobody_acts & endings.final_states(tables)


def returns_of(game: MarkovGame, profile: Profile) -> Array | None:
    """`[n]`: the expected returns, in a game that ends or has discount 1. None in any other."""
    if departure := departure_of(game):
        played = departure.episodes
        return values_in(played, profile).returns if played else None
    tables = interface_of(game)
    if not (tables.undiscounted.any() or terminal_states(game).any()):
        return None
    tables = tables_of(game)
    played = tables.moves.played(profile)
    earned = np.array([played @ own for own in tables.rewards])
    totals = np.multiply(visits(tables, profile), earned, out=0 * earned, where=earned != 0)
    return totals.sum(axis=1) / tables.units
