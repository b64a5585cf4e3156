"""Solves seeded games of the kinds that break solvers, and has a second evaluator check each claim.

    python -m benchmarks.reliability [--games=1200] [--first=0] [--stride=1] [--large] [--iteration]

Even seeds have no terms, and must reach 1e-9 from every start state. Odd ones have terms, and must
reach the default tolerance.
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
from tests.large_families import large_case

_GAMES = flags.DEFINE_integer("games", 1200, "How many games.")
_FIRST = flags.DEFINE_integer("first", 0, "The first seed.")
_STRIDE = flags.DEFINE_integer("stride", 1, "The step between seeds.")
_LARGE = flags.DEFINE_bool("large", False, "Large, sparse, many-action and episodic games instead.")
_ITERATION = flags.DEFINE_bool("iteration", False, "NashIteration, on the games without terms.")
_LIMIT = flags.DEFINE_float("limit", 120, "Seconds after which a game counts as failed.")


def trial(seed):
    """The kind of game; and seconds, failure, false claim, and whether the method changed."""
    game, utility, _, kind = (large_case if _LARGE.value else case)(seed)
    tolerance = 1e-9 if utility is None else 1e-7
    solver = cmg.NashIteration() if _ITERATION.value and utility is None else None
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=cmg.ConvergenceWarning):
        solution = cmg.solve(
            game, utility, solver=solver, tolerance=tolerance, time_limit=_LIMIT.value
        )
    seconds = time.perf_counter() - began
    gain = reference.largest_gain(game, solution.profile, utility)
    failed, false = not solution.converged, solution.converged and not gain <= tolerance
    if failed or false:
        print(f"seed {seed}: {solution.message} The second evaluator finds {gain:.1e}.", flush=True)
    return kind, (seconds, failed, false, any(record.note for record in solution.history[1:]))


def main(_):
    by_kind = collections.defaultdict(list)
    with threadpoolctl.threadpool_limits(1):
        cmg.solve(case(0).game, solver=cmg.NashIteration())
        for count in range(_GAMES.value):
            try:
                kind, result = trial(seed := _FIRST.value + count * _STRIDE.value)
            except cmg.InputError as error:
                # A drawn cost may be constant, which is refused.
                print(f"seed {seed} is left out: {error}")
                continue
            by_kind[kind].append(result)
    by_kind["all"] = [result for results in by_kind.values() for result in results]
    print(f"{'kind':12} games failed false    turned   median s  99% s  longest s that converged")
    for kind, results in by_kind.items():
        seconds, failed, false, left = np.transpose(results)
        counts = f"{len(seconds):5} {failed.sum():6.0f} {false.sum():5.0f} {left.sum():9.0f}"
        median, slow = np.percentile(seconds, [50, 99])
        longest = seconds[failed == 0].max(initial=0)
        print(f"{kind:12} {counts} {median:10.3f} {slow:6.1f} {longest:10.1f}")
    return int(failed.any() or false.any())


if __name__ == "__main__":
    app.run(main)
