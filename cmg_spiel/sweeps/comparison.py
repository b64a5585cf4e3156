"""What tables and pictures of many solutions show of each."""

from cmg_spiel.model.arrays import Array
from cmg_spiel.solution import Solution


def choices(solution: Solution, player: int) -> Array:
    """Boolean `[S]`: where the player decides, and does not just wait for a turn or for nothing."""
    legal = solution.game.legal[player]
    return legal.sum(axis=1) >= min(2, legal.shape[1])


def action_shares(solution: Solution, player: int) -> Array:
    """`[A_i]`: each action's share of the player's decisions; zeros if there are none."""
    time = solution.occupancy[player][choices(solution, player)].sum(axis=0)
    return time / (time.sum() or 1.0)
