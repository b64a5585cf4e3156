"""A quality ladder without entry and exit, and with investment on a grid.

After Pakes and McGuire, "Computing Markov-perfect Nash equilibria", RAND Journal of Economics 25,
1994.
"""

import functools
import itertools
import math

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.games.bertrand import bertrand_profits
from cmg_spiel.games.ranges import checked_in_range, checked_probability
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register

_MAX_INVESTMENT = 5.0
_MAX_ENTRIES = 50_000_000


@register("cmg_quality_ladder")
@functools.lru_cache(maxsize=1)
def quality_ladder(
    firms: int = 2,
    rungs: int = 18,
    investments: int = 21,
    efficiency: float = 3.0,
    decline: float = 0.7,
    discount: float = 0.925,
) -> MarkovGame:
    """Firms invest to climb a ladder of quality, and compete in prices."""
    shape = (checked_in_range("rungs", rungs, 2, 100),) * checked_in_range("firms", firms, 1, 10)
    if (
        2 * (2 * rungs * checked_in_range("investments", investments, 2, 1000)) ** firms
        > _MAX_ENTRIES
    ):
        raise InputError("This ladder is too large. Take fewer firms, rungs or investments.")
    effort = checks.number("efficiency", efficiency, above=0) * _MAX_INVESTMENT
    success = np.linspace(0, effort / (1 + effort), investments)
    spending = success / (1 - success) / efficiency
    levels = np.indices(shape).reshape(firms, -1)
    joint = np.indices((rungs**firms, *[investments] * firms))
    state, actions = joint[0], joint[1:]
    transitions, climbing = sparse.csr_array((state.size, rungs**firms)), success[actions]
    # One term for each outcome: whether all firms fall, and which of them climb.
    for falls, *climbs in itertools.product((0, 1), repeat=firms + 1):
        moved = np.ravel_multi_index(levels + np.c_[climbs] - falls, shape, mode="clip")
        weights = math.prod(p if does else 1 - p for p, does in zip(climbing, climbs, strict=True))
        weights *= checked_probability("decline", decline) if falls else 1 - decline
        entries = np.ravel(weights), (np.arange(state.size), moved[state].ravel())
        transitions += sparse.csr_array(entries, transitions.shape)
    return MarkovGame(
        transitions,
        bertrand_profits(levels + 1)[:, state] - spending[actions],
        discount,
        state_names=("/".join(f"q{level + 1}" for level in each) for each in levels.T),
        action_names=[f"x{amount:.5g}" for amount in spending],
    )
