"""How a result on the tables carries over to the OpenSpiel game that they stand for."""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.finite_horizon import values_in
from cmg_spiel.model.chains import endings
from cmg_spiel.model.chains.occupancy import visits
from cmg_spiel.model.game import MarkovGame, interface_of, tables_of
from cmg_spiel.spiel.playing.game import ADVICE_ON_EFFORT
from cmg_spiel.spiel.tabularizer.source import departure_of, short_name_of
from cmg_spiel.utilities.term import Utility, parts_of, per_player
from cmg_spiel.utilities.within_states import Effort

OPENING = "This is for a neighbouring game"
_ADVICE = "To solve the game itself, use tabularize(game, episodic=True) or --episodic."
_NOTABLE_SHARE = 1e-3


class Caveat(NamedTuple):
    text: str = ""
    is_grave: bool = False
    """Whether the user wants an equilibrium of the game itself, and this is far from one."""


def caveat(game: MarkovGame, profile: Profile, *, has_terms: bool) -> Caveat:
    """Nothing for tables that are the user's game."""
    departure = departure_of(game)
    if departure is None:
        return Caveat()
    opening = f"{OPENING}, {' and '.join(departure.changes)}."
    if departure.episodes is None:
        return Caveat(f"{opening} What a deviator gains in the game itself is unknown. {_ADVICE}")
    gain = float(values_in(departure.episodes, profile).gains.max())
    share = gain / departure.range_of_returns
    figure = f"{gain:.3g}, or {share:.2g} of the range of returns" if share > 1e-12 else "nothing"
    counted = "who counts rewards alone " if has_terms else ""
    return Caveat(
        f"{opening} In the game itself, a deviator {counted}gains {figure}. {_ADVICE}",
        is_grave=share > _NOTABLE_SHARE and not (has_terms or departure.was_asked_for),
    )


def without_effort(game: MarkovGame, utility: Utility) -> str:
    """A caveat if a registered game is solved without the `Effort` that it is meant to have."""
    advice = ADVICE_ON_EFFORT.get(short_name_of(game))
    terms = (term for entry in per_player(utility, game.num_players) for term in parts_of(entry))
    if not advice or any(isinstance(term, Effort) for term in terms):
        return ""
    return f"{OPENING}, in which success costs nothing. {advice}"


def terminal_states(game: MarkovGame) -> Array:
    """Boolean `[S]`: where the game is over."""
    tables = interface_of(game)
    nobody_acts = ~tables.acting.any(axis=0)
    if tables.ended.any() or not nobody_acts.any():
        return tables.ended
    return np.asarray(nobody_acts & endings.final_states(tables))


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
    return np.asarray(totals.sum(axis=1) / tables.units)
