"""Solves the seeded games of `tests/families.py`, and has a second evaluator check each claim.

    python -m benchmarks.reliability [--games=1200] [--first=0]

Games without terms must reach 1e-9 from every start state, and the others the default tolerance.
"""

import collections
import time
import warnings

import numpy as np
import threadpoolctl
from absl import app, flags

import cmg_spiel as cmg
from tests import reference
from tests.families import case

_GAMES = flags.DEFINE_integer("games", 1200, "How many games.")
_FIRST = flags.DEFINE_integer("first", 0, "The first seed.")


def trial(seed):
    """The kind of term; and seconds, failure, false claim, and whether it left the first path."""
    game, utility, _, term = case(seed)
    tolerance = 1e-9 if utility is None else 1e-7
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=cmg.ConvergenceWarning):
        solution = cmg.solve(game, utility, tolerance=tolerance)
    seconds = time.perf_counter() - began
    gain = reference.largest_gain(game, solution.profile, utility)
    failed, false = not solution.converged, solution.converged and not gain <= tolerance
    if failed or false:
        print(f"seed {seed}: {solution.message} The second evaluator finds {gain:.1e}.", flush=True)
    return term, (seconds, failed, false, any(record.note for record in solution.history))


def main(_):
    by_term = collections.defaultdict(list)
    with threadpoolctl.threadpool_limits(1):
        for seed in range(_FIRST.value, _FIRST.value + _GAMES.value):
            term, result = trial(seed)
            by_term[term].append(result)
    by_term["all"] = [result for results in by_term.values() for result in results]
    print(f"{'term':12} games failed false left path   median s  99% s  longest s")
    for term, results in by_term.items():
        seconds, failed, false, left = np.transpose(results)
        counts = f"{len(seconds):5} {failed.sum():6.0f} {false.sum():5.0f} {left.sum():9.0f}"
        median, slow, longest = np.percentile(seconds, [50, 99, 100])
        print(f"{term:12} {counts} {median:10.3f} {slow:6.1f} {longest:10.1f}")
    return int(failed.any() or false.any())


if __name__ == "__main__":
    app.run(main)
