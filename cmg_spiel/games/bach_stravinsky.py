"""Iterated Bach or Stravinsky."""

from cmg_spiel.games.iterated import repeat
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register


@register("cmg_bach_stravinsky")
def bach_stravinsky(
    favourite: float = 3.0, other: float = 2.0, apart: float = 0.0, discount: float = 0.99
) -> MarkovGame:
    """Iterated Bach or Stravinsky: both want to meet, each at another concert."""
    payoffs = [[[favourite, apart], [apart, other]], [[other, apart], [apart, favourite]]]
    return repeat(payoffs, [("bach", "stravinsky")] * 2, discount)
