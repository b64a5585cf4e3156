"""One player: `solve` beside QuantEcon's `DiscreteDP` and `mdpsolver`, each at its best method.

    pip install quantecon mdpsolver
    python -m benchmarks.one_player [--rounds=7]

All aim at a loss of 1e-7 of the reward range a step, and our evaluator measures it. Each starts
from the game in its own format. Ours alone includes a certificate and the occupancy.
"""

import functools
import itertools
import time

import mdpsolver
import numpy as np
import quantecon
from absl import app, flags
from scipy import sparse

import cmg_spiel as cmg
from tests.field_games import garnet, savings

_ROUNDS = flags.DEFINE_integer("rounds", 7, "Each solver's time is the median of so many.")


def solvers_for(game):
    """By name, functions that give the seconds taken and each state's action."""
    legal, discount = game.legal[0], game.discounts[0]
    states, actions = np.nonzero(legal)
    rewards = game.rewards[0][legal]
    moves = sparse.csr_matrix(game.sparse_transitions[legal.ravel()])
    epsilon = 1e-7 * np.ptp(rewards) / (1 - discount)
    firsts = np.searchsorted(states, np.arange(game.num_states + 1))

    def by_state(items):
        return [items[a:b] for a, b in itertools.pairwise(firsts)]

    rows = moves.tolil()
    lists = {
        "rewards": by_state(rewards.tolist()),
        "tranMatProbs": by_state(rows.data.tolist()),
        "tranMatColumns": by_state(rows.rows.tolist()),
    }

    def ours():
        began = time.perf_counter()
        solution = cmg.solve(game)
        return time.perf_counter() - began, solution.profile[0].argmax(axis=1)

    def discrete_dp(method):
        problem = quantecon.markov.DiscreteDP(rewards, moves, discount, states, actions)
        began = time.perf_counter()
        result = problem.solve(method, epsilon=epsilon, max_iter=10_000)
        return time.perf_counter() - began, result.sigma

    def mdp_solver(update):
        model = mdpsolver.model()
        model.mdp(discount=discount, **lists)
        began = time.perf_counter()
        model.solve("mpi", tolerance=epsilon, update=update)
        return time.perf_counter() - began, actions[firsts[:-1] + model.getPolicy()]

    # Policy iteration factors the chain, which in a large random game fills in.
    methods = ("pi", "mpi") if game.num_states < 5000 else ("mpi",)
    return {
        "ours": ours,
        **{f"DiscreteDP {method}": functools.partial(discrete_dp, method) for method in methods},
        **{f"mdpsolver {way}": functools.partial(mdp_solver, way) for way in ("standard", "gs")},
    }


def main(_):
    for name, game in (("savings", savings(500)), ("garnet", garnet(100_000, (4,), 3))):
        solvers = solvers_for(game)
        runs = [[solve() for solve in solvers.values()] for _ in range(_ROUNDS.value + 1)][1:]
        medians = np.median([[seconds for seconds, _ in run] for run in runs], axis=0)
        for solver, median, (_, actions) in zip(solvers, medians, runs[0], strict=True):
            policy = np.arange(game.num_actions[0]) == actions[:, None]
            gain = cmg.evaluate(game, [policy], every_start=True).exploitability
            ratio = medians[0] / median
            print(f"{name:8} {solver:20} {median:7.3f} s, ours {ratio:.2f} times, gain {gain:.0e}")


if __name__ == "__main__":
    app.run(main)
