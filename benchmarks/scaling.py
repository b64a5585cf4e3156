"""How the homotopy's time and memory grow with the states, in pathfinding.

    python -m benchmarks.scaling [--sides=4,6,8,10,13] [--nothree]

Two agents cross an open square grid, corner to corner; three share the default floor plan. Each
game runs in a process of its own, whose peak memory is reported.
"""

import multiprocessing
import resource
import time

from absl import app, flags

import cmg_spiel as cmg

_SIDES = flags.DEFINE_list("sides", "4,6,8,10,13", "The sides of the square grids.")
_THREE = flags.DEFINE_bool("three", True, "Also the game of three agents.")


def square(side):
    inner = "." * (side - 2)
    return "/".join([f"A{inner}B", *["." * side] * (side - 2), f"b{inner}a"])


def measure(grid):
    began = time.perf_counter()
    solution = cmg.solve(f"cmg_pathfinding(grid={grid})")
    seconds = time.perf_counter() - began
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        solution.game.num_states,
        solution.history[-1].step,
        seconds,
        megabytes,
        (
            f"utility {solution.utilities[0]:.3f}, exploitability {solution.exploitability:.0e}, "
            f"converged {solution.converged}"
        ),
    )


def main(_):
    grids = {f"{side}x{side}": square(int(side)) for side in _SIDES.value}
    if _THREE.value:
        grids["3 agents"] = "A.c.B/...../**.**/b.C.a"
    print("grid       states  steps  seconds (ratio)       MB (ratio)")
    first = None
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, grid in grids.items():
            states, steps, seconds, megabytes, verdict = pool.apply(measure, [grid])
            first = first or (seconds, megabytes)
            print(
                f"{name:9} {states:7} {steps:6} {seconds:8.1f} ({seconds / first[0]:5.1f}) "
                f"{megabytes:8.0f} ({megabytes / first[1]:5.1f})  {verdict}",
                flush=True,
            )


if __name__ == "__main__":
    app.run(main)
