"""After Pakes and McGuire, "Computing Markov-perfect Nash equilibria", RAND Journal of Economics
25, 1994: without entry and exit, and with investment on a grid."""

import functools
import itertools
import math

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.games.bertrand import profits_of
from cmg_spiel.games.ranges import probability, size
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.game import register

_MOST_INVESTED = 5.0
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
    shape = (size("rungs", rungs, 2, 100),) * size("firms", firms, 1, 10)
    if 2 * (2 * rungs * size("investments", investments, 2, 1000)) ** firms > _MAX_ENTRIES:
        raise InputError("This ladder is too large. Take fewer firms, rungs or investments.")
    effort = checks.number("efficiency", efficiency, above=0) * _MOST_INVESTED
    success = np.linspace(0, effort / (1 + effort), investments)
    spending = success / (1 - success) / efficiency
    levels = np.indices(shape).reshape(firms, -1)
    state, *actions = np.indices((rungs**firms, *[investments] * firms))
    rows, ups, moves = np.arange(state.size), success[np.array(actions)], []
    for falls, *climbs in itertools.product((0, 1), repeat=firms + 1):
        moved = np.ravel_multi_index(levels + np.c_[climbs] - falls, shape, mode="clip")
        chance = math.prod(up if does else 1 - up for up, does in zip(ups, climbs, strict=True))
        chance *= probability("decline", decline) if falls else 1 - decline
        entries = np.ravel(chance), (rows, moved[state].ravel())
        moves.append(sparse.csr_array(entries, (state.size, rungs**firms)))
    return MarkovGame(
        sum(moves),
        profits_of(levels + 1)[:, state] - spending[np.array(actions)],
        discount,
        state_names=("/".join(f"q{level + 1}" for level in each) for each in levels.T),
        action_names=[f"x{amount:.5g}" for amount in spending],
    )
