"""Discount 1 and slow mixing: `python -m benchmarks.long_horizons`."""

import time
import warnings

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import cmg_spiel as cmg
from tests.endless_games import endless_game, exact_gains, grid_walk
from tests.slow_chains import evaluation_of, two_wells

FRESH_SEEDS = range(10_000, 10_300)


def timed(call, *arguments):
    began = time.perf_counter()
    return call(*arguments), time.perf_counter() - began


def by_superlu(chain):
    """The usual way: one state is pinned, and a sparse LU gives the rest."""
    system = sparse.csc_array((sparse.eye_array(chain.shape[0]) - chain).T)
    with warnings.catch_warnings(action="ignore"):
        shares = np.append(1, linalg.spsolve(system[1:, 1:], -system[1:, [0]].toarray()))
    return shares / shares.sum()


def main():
    for shape in [(316, 316), (1, 100_000), (316, 316, 0.2)]:
        solution, seconds = timed(cmg.solve, grid_walk(*shape))
        print(f"shortest path {shape}: {seconds:.1f} s, converged: {solution.converged}")
    for shape in [(1000,), (10_000,), (100_000,), (32, 32), (100, 100), (316, 316)]:
        chain, shares = two_wells(shape, 0.6)
        ours, seconds = timed(getattr, evaluation_of(chain), "long_run")
        plain, plain_seconds = timed(by_superlu, chain)
        print(
            f"long run {shape}: {seconds:.2f} s, off by {np.abs(ours - shares).sum():.0e}; SuperLU "
            f"{plain_seconds:.2f} s, off by {np.abs(plain - shares).sum():.0e}"
        )
    warnings.simplefilter("ignore", cmg.ConvergenceWarning)
    failed = false = 0
    for seed in FRESH_SEEDS:
        solution = cmg.solve(game := endless_game(seed), time_limit=20)
        gain = max(exact_gains(game, solution.profile, i).max() for i in range(game.num_players))
        failed += not solution.converged
        false += solution.converged and gain > solution.tolerance * np.abs(game.rewards).max()
    print(f"{len(FRESH_SEEDS)} small endless games: {failed} not converged, {false} false claims")


if __name__ == "__main__":
    main()
