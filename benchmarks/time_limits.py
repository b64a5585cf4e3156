"""Times calls that cannot finish, beside what their limit allows: a tenth more, plus a second.

python -m benchmarks.time_limits
"""

import functools
import time
import warnings

import cmg_spiel as cmg
from cmg_spiel.utilities import Cap, Entropy, InequityAversion, Logit
from tests import conflict_games, field_games


def calls():
    entry, demand = cmg.tabularize("cmg_entry_exit(firms=8)"), conflict_games.demand_response(8)
    solve = functools.partial(functools.partial, cmg.solve)
    yield "entry, 8 firms", 1, solve(entry, Logit())
    yield "demand response", 0.3, solve(demand)
    yield "the same by Homotopy", 2, solve(demand, solver=cmg.Homotopy())
    yield "stag hunt", 2, solve(cmg.tabularize("cmg_stag_hunt"), Cap(None, "up", 0.1))
    yield "harvest", 2, solve(cmg.tabularize("cmg_harvest"), InequityAversion(0.5, 0.25))
    yield "grid of 33,000 states", 2, solve(field_games.open_grid(14, door=True), Entropy(0.1))
    yield "search", 3, functools.partial(cmg.find_equilibria, conflict_games.distancing())
    game = field_games.entry_game()
    yield "follow", 1, functools.partial(cmg.follow, lambda x: (game, Logit(x)), "x", (1, 0.01))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cmg.solve("cmg_ipd", solver=cmg.NashIteration())
    for name, limit, call in calls():
        began = time.perf_counter()
        call(time_limit=limit)
        seconds = time.perf_counter() - began
        print(f"{name:24} {seconds:.2f} s for {limit}: {seconds / (1.1 * limit + 1):.0%} of that")
