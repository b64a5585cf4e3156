"""Large games through the default, each in a fresh process: named cases, or a seeded family.

    python -m benchmarks.large [--only=stag] [--commit=6f363c0]
    python -m benchmarks.large --games=40 --first=8800000 [--jobs=2]
    python -m benchmarks.large --accelerator

The times include the certificate and JAX's compiling, but not building the game. A gain is a share
of the reward range. A run that ends above the tolerance is evaluated again without haste.
`--commit` runs that commit's package instead. `--accelerator` runs each case twice on JAX's default
device and once on the CPU, and adds cases that are too large for a CPU.
"""

import concurrent.futures
import contextlib
import hashlib
import json
import os
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
from absl import app, flags

import cmg_spiel as cmg
from benchmarks import release
from cmg_spiel.games import industry
from cmg_spiel.model.game import interface_of
from cmg_spiel.utilities import Cap, Entropy, Limit
from tests import field_games, large_games
from tests.large_cases import large_case
from tests.population_games import INVESTMENT, ladder

_GAMES = flags.DEFINE_integer("games", 0, "How many seeded cases, in place of the named ones.")
_FIRST = flags.DEFINE_integer("first", 8_800_000, "The first seed.")
_ONLY = flags.DEFINE_string("only", "", "Only the named cases that hold this.")
_LIMIT = flags.DEFINE_float("limit", 120, "Seconds after which a case counts as failed.")
_JOBS = flags.DEFINE_integer("jobs", 1, "How many cases run at once.")
_COMMIT = flags.DEFINE_string("commit", None, "The commit whose package is run.")
_ACCELERATOR = flags.DEFINE_bool("accelerator", False, "Compare the default device with the CPU.")
_CASE = flags.DEFINE_string("case", None, "Run this name or seed here, and print JSON.")


def stag_hunt(side):
    return cmg.tabularize(f"cmg_stag_hunt(side={side})"), Cap(None, "up", 0.1)


def foragers():
    game, crashes = large_games.foragers(7, 3, 2)
    return game, [Limit(own, 0.16) for own in crashes]


NAMED = {
    "stag hunt, side 4": lambda: stag_hunt(4),
    "stag hunt, side 5": lambda: stag_hunt(5),
    "stag hunt, side 6": lambda: stag_hunt(6),
    "two coins": lambda: (large_games.two_coins(), Entropy(0.1)),
    "adverts": lambda: (large_games.adverts(100, 2), None),
    "budgets": large_games.budgets,
    "foragers": foragers,
    "learning by doing, symmetric": lambda: (field_games.learning_by_doing((1, 11, 21)), None),
    "two lanes": lambda: (large_games.two_lanes(), None),
    "industry": lambda: (industry.industry(4), industry.terms() + Cap(None, "success", 0.2)),
    "cement": lambda: large_games.cement(8, 8),
    "ladder, 6 firms": lambda: (ladder(6, 18), INVESTMENT),
}
HUGE = {
    "stag hunt, side 8": lambda: stag_hunt(8),
    "ladder, 8 firms": lambda: (ladder(8, 18), INVESTMENT),
}


def measured(case):
    name, game, utility = (
        large_case(int(case)) if case.isdigit() else (case, *(NAMED | HUGE)[case]())
    )
    began, symmetric = time.perf_counter(), "symmetric" in name or None
    solution = cmg.solve(game, utility, time_limit=_LIMIT.value, symmetric=symmetric)
    run = {"name": name, "states": game.num_states, "seconds": time.perf_counter() - began}
    run["GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    unit = interface_of(game).reward_ranges.max()
    if not solution.converged and not _COMMIT.value:
        again = cmg.evaluate(game, solution.profile, utility, time_limit=_LIMIT.value)
        run["again"] = again.exploitability / unit
    return run | {
        "converged": bool(solution.converged and run["seconds"] <= _LIMIT.value),
        "gain": solution.exploitability / unit,
        "keeps limits": "The hard limits hold" in solution.message,
        "utility": solution.utilities[0],
        "digest": hashlib.sha256(np.hstack(solution.profile)).hexdigest(),
    }


def apart(case, folder=release.ROOT, **variables):
    """What `measured` gives in a process of its own, after printing it."""
    command = [sys.executable, "-m", "benchmarks.large", *sys.argv[1:], f"--case={case}"]
    environment = os.environ | {"PYTHONPATH": str(folder)} | variables
    done = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE)
    if done.returncode:
        print(f"{case} ended with the status {done.returncode}", flush=True)
        return None
    run = json.loads(done.stdout)
    line = "{name:38}{states:9,} states {seconds:6.1f} s {GB:4.1f} GB, gain {gain:.0e}".format(
        **run
    )
    line += "" if run["converged"] else ", not converged"
    line += f", evaluated again {run['again']:.0e}" if "again" in run else ""
    print(f"{line}, limits hold" if run["keeps limits"] else line, flush=True)
    return run


def on_the_accelerator(case):
    first, second = apart(case), apart(case)
    if not (first and second):
        return
    print(f"    the same profile twice: {first['digest'] == second['digest']}")
    if case in NAMED and (host := apart(case, JAX_PLATFORMS="cpu")):
        gap, ratio = abs(host["utility"] - first["utility"]), host["seconds"] / first["seconds"]
        print(f"    the CPU takes {ratio:.1f} times as long, and its utility is {gap:.0e} away")


def main(_):
    warnings.simplefilter("ignore")
    if _CASE.value:
        # Loads Numba's code, which does not depend on the game.
        cmg.solve(field_games.garnet(300, (2,), 2))
        print(json.dumps(measured(_CASE.value)))
        return
    cases = [name for name in NAMED | (HUGE if _ACCELERATOR.value else {}) if _ONLY.value in name]
    cases = range(_FIRST.value, _FIRST.value + _GAMES.value) or cases
    if _ACCELERATOR.value:
        for case in cases:
            on_the_accelerator(case)
        return
    with contextlib.ExitStack() as stack:
        old = _COMMIT.value and stack.enter_context(release.checkout(_COMMIT.value))
        pool = stack.enter_context(concurrent.futures.ThreadPoolExecutor(_JOBS.value))
        runs = list(pool.map(lambda case: apart(case, old or release.ROOT), cases))
    print(f"{sum(bool(run and run['converged']) for run in runs)} of {len(runs)} converge.")


if __name__ == "__main__":
    app.run(main)
