"""`from_jax` beside `from_functions`, Overcooked, and an inventory problem beside mdpax.

    pip install --no-deps mdpax hydra-core omegaconf antlr4-python3-runtime==4.9.3 loguru numpyro \
        multipledispatch
    python -m benchmarks.jax_games [--cases=building,kitchen,counters,inventory]

Each build runs in a process of its own, and its time includes all compiling. `counters` is for a
machine with a GPU and much memory.
"""

import concurrent.futures
import multiprocessing
import resource
import time

import numpy as np
from absl import app, flags

import cmg_spiel as cmg
from tests import jax_games

_CASES = flags.DEFINE_list("cases", ["building", "kitchen", "inventory"], "What to run.")
_ORDER = flags.DEFINE_integer("order", 9, "The largest order. There are (order + 1)^6 states.")
_SWEEPS = flags.DEFINE_integer("sweeps", 2000, "The most sweeps that mdpax may take.")


def timed(function, *arguments, **settings):
    began = time.perf_counter()
    return function(*arguments, **settings), time.perf_counter() - began


def build(function, side):
    seconds = timed(function, side)[1]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def building():
    spawn = multiprocessing.get_context("spawn")
    cases = [(jax_games.chase_in_jax, side) for side in (2, 8, 10, 12)]
    for function, side in [*cases, (jax_games.chase_in_python, 10)]:
        with concurrent.futures.ProcessPoolExecutor(1, spawn) as pool:
            seconds, size = pool.submit(build, function, side).result()
        print(f"{function.__name__:16} {16 * side**6:11,} moves: {seconds:5.1f} s, {size:.2f} GB")


def kitchen(env=None):
    env = env or jax_games.kitchen_without_counters()
    game, built = timed(cmg.tabularize, env, discount=0.99, max_states=10**9)
    solution, solved = timed(cmg.solve, game)
    print(f"{game}: built in {built:.1f} s, solved in {solved:.1f} s. {solution.message}")


def counters():
    import jaxmarl

    kitchen(jaxmarl.make("overcooked"))


def inventory():
    import jax

    jax.config.update("jax_enable_x64", True)
    from mdpax.problems import DeMoorSingleProductPerishable
    from mdpax.solvers import ValueIteration

    problem = DeMoorSingleProductPerishable(
        max_useful_life=5, lead_time=2, max_order_quantity=_ORDER.value
    )
    states, demands = np.asarray(problem.state_space), np.asarray(problem.demand_probabilities)

    def step(state, joint, event):
        return problem.transition(state, joint, event[None])[::-1]

    actions = [len(problem.action_space)]
    game, built = timed(cmg.MarkovGame.from_jax, step, states, actions, 0.99, events=demands)
    solution, solved = timed(cmg.solve, game)
    print(f"{game}: built in {built:.1f} s, solved in {solved:.1f} s. {solution.message}")
    values = solution.values[0]
    del game, solution
    peer = ValueIteration(problem, gamma=0.99, verbose=0)
    found, took = timed(peer.solve, _SWEEPS.value)
    print(f"mdpax: {found.info.iteration} sweeps and its policy in {took:.1f} s")
    # Its own test of convergence leaves the values open by a constant.
    print(f"The span of its values less ours is {np.ptp(found.values - values):.2g}.")
    peer.values = values
    residual = np.abs(peer._iteration_step()[0] - values).max()
    print(
        f"Its Bellman operator moves our values, up to {abs(values).max():.0f}, by {residual:.2g}."
    )


def main(_):
    cases = {each.__name__: each for each in (building, kitchen, counters, inventory)}
    for name in _CASES.value:
        cases[name]()


if __name__ == "__main__":
    app.run(main)
