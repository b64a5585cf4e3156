"""Limits under conflict, through the default: named cases, or a seeded family of natural ones.

python -m benchmarks.limits [--only=coin] [--looking]
python -m benchmarks.limits --games=120 --first=9320000 [--stride=1]

The times include the certificate, and neither building the game nor compiling.
"""

import collections
import time
import warnings

import numpy as np
from absl import app, flags

import cmg_spiel as cmg
from cmg_spiel.algorithms.reductions.symmetry_classes import symmetry_classes
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.utilities import Cap, InequityAversion, Limit, Logit
from cmg_spiel.utilities.term import objectives_of
from tests import conflict_games as games
from tests import field_games
from tests.natural_limits import natural_case

_GAMES = flags.DEFINE_integer("games", 0, "How many seeded cases, in place of the named ones.")
_FIRST = flags.DEFINE_integer("first", 9_800_400, "The first seed.")
_STRIDE = flags.DEFINE_integer("stride", 1, "The step between seeds.")
_LIMIT = flags.DEFINE_float("limit", 60, "Seconds after which a case counts as failed.")
_ONLY = flags.DEFINE_string("only", "", "Only the named cases that hold this.")
_LOOKING = flags.DEFINE_bool("looking", False, "What the search for alike states costs in vain.")

_UP, _ENVY = Cap(None, "up", 0.1), InequityAversion(0.5, 0.25)


def _limited(game_and_cost, bound):
    return game_and_cost[0], Limit(game_and_cost[1], bound)


NAMED = {
    "coins, up": lambda: (games.theft()[0], _UP),
    "coins, theft": lambda: _limited(games.theft(), 0.05),
    "coins, up, unreduced": lambda: (games.theft()[0], _UP),
    "coins, theft, unreduced": lambda: _limited(games.theft(), 0.05),
    "coins of side 4, up": lambda: (games.theft(4)[0], _UP),
    "coins of side 4, theft": lambda: _limited(games.theft(4), 0.05),
    "stag hunt, up": lambda: (cmg.tabularize("cmg_stag_hunt"), _UP),
    "shot clock, 0.15": lambda: _limited(games.shot_clock(), 0.15),
    "shot clock, 0.17": lambda: _limited(games.shot_clock(), 0.17),
    "three coins": lambda: (games.three_coins(), None),
    "three coins, envy": lambda: (games.three_coins(), _ENVY),
    "harvest, last apples": lambda: _limited(games.last_apples(), 0.05),
    "harvest, envy": lambda: (cmg.tabularize("cmg_harvest"), _ENVY),
    "demand response, shared": lambda: (games.demand_response(8), games.total_demand(8)),
    "industry, Logit(0.05)": lambda: (games.industry(4), Logit(0.05)),
}


def timed(game, utility, **settings):
    """The solution, its seconds, and its gain as a share of the reward range."""
    began = time.perf_counter()
    solution = cmg.solve(game, utility, time_limit=_LIMIT.value, **settings)
    return solution, time.perf_counter() - began, solution.exploitability / np.ptp(game.rewards)


def named():
    for name in (name for name in NAMED if _ONLY.value in name):
        game, utility = NAMED[name]()
        found, seconds, gain = timed(game, utility, symmetric="unreduced" not in name and None)
        prices = np.concatenate(found.prices)[:2].round(4)
        figures = f"{game.num_states:6} states {seconds:6.1f} s, gain {gain:.0e}, prices {prices}"
        print(f"{name:26}{figures}{'' if found.converged else ', not converged'}", flush=True)


def family():
    by_kind = collections.defaultdict(list)
    for seed in _FIRST.value + _STRIDE.value * np.arange(_GAMES.value):
        kind, game, limit = natural_case(seed)
        found, seconds, gain = timed(game, limit)
        binds = np.any(np.concatenate(found.prices) > 1e-6)
        by_kind[kind].append((found.converged, binds, game.num_states, seconds))
        if not found.converged:
            print(f"seed {seed}, {kind}: gain {gain:.0e}. {found.message}", flush=True)
    by_kind["all"] = [row for rows in by_kind.values() for row in rows]
    print(f"{'kind':28} cases converged binding  most states  median s  longest that converged")
    for kind, rows in by_kind.items():
        converged, binds, states, seconds = np.transpose(rows)
        counts = f"{len(rows):5} {converged.sum():9.0f} {binds.sum():7.0f} {states.max():12.0f}"
        print(f"{kind:28} {counts} {np.median(seconds):9.1f} {(seconds * converged).max():9.1f}")


def looking():
    """In random games, where nothing is alike. A game that is solved at once is never searched."""
    for states, successors in ((110, 20), (150, 8), (200, 8)):
        game, utility = field_games.garnet(states, (3, 3), successors, 31), Cap(None, 0, 0.2)
        seconds, began = timed(game, utility)[1], time.perf_counter()
        symmetry_classes(Problem(game, objectives_of(game, utility), 1e-7))
        share = (time.perf_counter() - began) / seconds
        print(f"{states} states: looking takes {share:.1%} of the solve's {seconds:.2f} s")


def main(_):
    warnings.simplefilter("ignore")
    # This one loads all the compiled code.
    cmg.solve(*NAMED["shot clock, 0.15"]())
    (looking if _LOOKING.value else family if _GAMES.value else named)()


if __name__ == "__main__":
    app.run(main)
