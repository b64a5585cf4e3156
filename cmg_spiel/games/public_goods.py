"""The iterated public goods game."""

from cmg_spiel.games.iterated import binary_joint_actions, repeat
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register


@register("cmg_public_goods")
def public_goods(players: int = 3, multiplier: float = 1.3, discount: float = 0.99) -> MarkovGame:
    """Iterated public goods: what is put in grows, and is shared evenly."""
    given = binary_joint_actions(players)
    profits = multiplier * given.mean(axis=0) - given
    return repeat(profits, [("none", "all_in")] * players, discount)
