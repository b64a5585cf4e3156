"""Which solutions count as one, their order, and their table."""

from collections.abc import Iterable, Sequence

import numpy as np

from cmg_spiel.formats.printout import aligned, one_line
from cmg_spiel.model.game import tables_of
from cmg_spiel.solution import Solution
from cmg_spiel.sweeps.comparison import action_shares

_SAME_PROBABILITY = 0.01
# A solver stops at its tolerance, and leaves about this much time in states that play avoids.
_NEGLIGIBLE_TIME = 1e-5
_WELFARE_DIGITS = 5


def same_play(first: Solution, second: Solution) -> bool:
    """Whether the policies agree wherever both go. If they do, they go to the same places."""
    for player, (one, other) in enumerate(zip(first.profile, second.profile, strict=True)):
        visits = np.minimum(*(each.occupancy[player].sum(axis=1) for each in (first, second)))
        gaps = np.abs(one - other).max(axis=1)
        if (visits @ np.where(gaps > _SAME_PROBABILITY, gaps, 0.0)) > _NEGLIGIBLE_TIME:
            return False
    return True


def ranked(solutions: Iterable[Solution]) -> list[Solution]:
    """The first of each kind of play, highest welfare first. Ties keep their order."""
    distinct: list[Solution] = []
    for solution in solutions:
        if not any(same_play(solution, other) for other in distinct):
            distinct.append(solution)
    return sorted(distinct, key=_rounded_welfare, reverse=True)


def _rounded_welfare(solution: Solution) -> float:
    """So that rounding error does not order equilibria that mirror each other."""
    unit = tables_of(solution.game).reward_ranges.sum()
    return round(float(solution.utilities.sum() / unit), _WELFARE_DIGITS)


def ranking_table(solutions: Sequence[Solution]) -> str:
    """A row per solution: the welfare, each player's utility, and what each does most."""
    if not solutions:
        return "No equilibrium was found."
    players = map(one_line, solutions[0].game.player_names)
    rows = [["rank", "welfare", *players, "exploitability", "most frequent actions"]]
    for rank, solution in enumerate(solutions, 1):
        utilities = (f"{value:.6g}" for value in (solution.utilities.sum(), *solution.utilities))
        rows.append([str(rank), *utilities, f"{solution.exploitability:.2g}", _habits(solution)])
    count = f"{len(solutions)} equilibri{'um' if len(solutions) == 1 else 'a'}"
    return f"{count}. Utilities are per step, and welfare is their sum.\n\n{aligned(rows)}"


def _habits(solution: Solution) -> str:
    shares = [action_shares(solution, player) for player in range(solution.game.num_players)]
    return " / ".join(
        f"{one_line(names[share.argmax()])} {share.max():.2f}" if share.any() else "-"
        for names, share in zip(solution.game.action_names, shares, strict=True)
    )
