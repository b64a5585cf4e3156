"""An industry with entry, exit and investment in quality.

From Ericson and Pakes, "Markov-perfect industry dynamics", Review of Economic Studies 62, 1995.
Demand, investment and the common decline are those of Pakes and McGuire, RAND Journal of Economics
25, 1994. Our own are the short ladder, the fixed number of firms that may enter, the costs of entry
and exit, and the logit shocks to those. Each firm has `terms()`, unless a utility has others.

With `final_exit`, as in the source, a firm that exits or declines to enter is gone for good, and a
new potential entrant takes its place. Without it, that firm may enter later.
"""

import functools
import itertools
from collections import Counter

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.games.bertrand import bertrand_profits
from cmg_spiel.games.ranges import checked_in_range, checked_probability
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.model.populations.layout import check_views_fit_memory
from cmg_spiel.spiel.game import register
from cmg_spiel.utilities import Effort, Logit, Term

_OUT, _ENTRY_RUNG = 0, 4


def terms(efficiency: float = 3.0, scale: float = 0.5) -> Term:
    """Returns the terms of `cmg_industry`: the cost of investment, and shocks to entry and exit.

    Args:
        efficiency: A probability `p` of climbing a rung costs `p / (efficiency * (1 - p))`.
        scale: The scale of the shocks, as for `Logit`.
    """
    efficiency = checks.number("efficiency", efficiency, above=0)
    effort = Effort("success", "failure", lambda p: p / (efficiency * (1 - p)))
    return effort + Logit(scale, groups=[["success", "failure"]])


@register("cmg_industry", terms=terms())
def industry(
    firms: int = 3,
    rungs: int = 7,
    entry_cost: float = 8.0,
    scrap_value: float = 4.0,
    decline: float = 0.7,
    discount: float = 0.925,
    final_exit: bool = False,
) -> PopulationGame:
    """Firms enter, invest in quality, compete in prices, and leave."""
    owns = checked_in_range("rungs", rungs, 2, 100) + 1
    check_views_fit_memory((checked_in_range("firms", firms, 1, 100),), [owns], 1, 3)
    profits = _profits_by_rungs(firms, rungs)

    def reward(own: int, action: str, rivals: Counter[int]) -> float:
        if own == _OUT:
            return -entry_cost * (action == "enter")
        everyone = tuple(sorted([own, *rivals.elements()]))
        return profits[everyone][everyone.index(own)] + scrap_value * (action == "exit")

    def move(own: int, action: str, shock: int) -> dict[int | None, float]:
        if action in ("out", "exit"):
            return {None if final_exit else _OUT: 1}
        reached = _ENTRY_RUNG if action == "enter" else own + (action == "success")
        return {min(max(reached - shock, 1), rungs): 1}

    return PopulationGame(
        firms,
        lambda own: ["out", "enter"] if own == _OUT else ["failure", "success", "exit"],
        reward,
        discount,
        move=move,
        start=[_OUT],
        shocks={0: 1 - checked_probability("decline", decline), 1: decline},
        newcomer=_OUT,
    )


@functools.lru_cache(maxsize=1)
def _profits_by_rungs(firms: int, rungs: int) -> dict[tuple[int, ...], list[float]]:
    """Returns `{sorted rungs of all firms: the profit of each of those firms}`, for every
    combination.

    A rung is a level of quality from 1 to `rungs`, or 0 for a firm that is out of the market.
    """
    listed = list(itertools.combinations_with_replacement(range(rungs + 1), firms))
    qualities = np.array(listed, float).T
    found = bertrand_profits(np.where(qualities == _OUT, -np.inf, qualities))
    return dict(zip(listed, found.T.tolist(), strict=True))
