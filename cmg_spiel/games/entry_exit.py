"""A dynamic game of market entry and exit.

From Aguirregabiria and Mira, "Sequential estimation of dynamic discrete games", Econometrica 75,
2007, section 4. Their model also has private shocks: solve it with `Logit()`.
"""

import itertools
import math
from typing import Any, NamedTuple

from cmg_spiel.games.ranges import checked_in_range
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register

_SIZES = range(1, 6)
_DRIFT = {-1: 0.2, 0: 0.6, 1: 0.2}
_ACTIONS = ("out", "in")


class MarketState(NamedTuple):
    """A state of the entry game: the market's size, and which firms were active last period."""

    size: int
    active: tuple[bool, ...]

    def __str__(self) -> str:
        return "/".join([f"size{self.size}", *(_ACTIONS[each] for each in self.active)])


@register("cmg_entry_exit")
def entry_exit(
    firms: int = 5,
    entry_cost: float = 1.0,
    competition: float = 1.0,
    size_effect: float = 1.0,
    fixed_cost: float = 1.9,
    fixed_cost_step: float = 0.1,
    discount: float = 0.95,
) -> MarkovGame:
    """Firms enter and leave a market whose size drifts."""
    costs = [
        fixed_cost - fixed_cost_step * firm
        for firm in range(checked_in_range("firms", firms, 1, 8))
    ]

    def step(state: MarketState, joint: tuple[str, ...]) -> tuple[Any, Any]:
        active = tuple(action == "in" for action in joint)
        margin = size_effect * state.size - competition * math.log(max(sum(active), 1))
        rewards = [
            margin - cost - entry_cost * (not was) if now else 0.0
            for cost, was, now in zip(costs, state.active, active, strict=True)
        ]
        sizes = (state.size + by if state.size + by in _SIZES else state.size for by in _DRIFT)
        following = (MarketState(each, active) for each in sizes)
        return rewards, list(zip(following, _DRIFT.values(), strict=True))

    start = itertools.product(_SIZES, itertools.product((False, True), repeat=firms))
    return MarkovGame.from_functions(
        step, [MarketState(*s) for s in start], [_ACTIONS] * firms, discount
    )
