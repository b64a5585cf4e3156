"""How time and memory grow with the states.

    python -m benchmarks.scaling [--sides=6,10,18,32] [--nosoccer]

Two agents cross an open square grid, corner to corner. Each game runs in a process of its own.
"""

from absl import app, flags

from benchmarks import release

_SIDES = flags.DEFINE_list("sides", "6,10,18,32", "The sides of the square grids.")
_SOCCER = flags.DEFINE_bool("soccer", True, "Also episodic soccer, with all its 1,000 steps.")


def main(_):
    games = [f"open_grid({side})" for side in _SIDES.value]
    games += ["cmg.tabularize('markov_soccer')"] * _SOCCER.value
    base = release.timed("open_grid(2)")["megabytes"]
    print(f"  states  build, s  solve, s  peak MB | a state: microseconds, KB over {base:.0f} MB")
    for game in games:
        run = release.timed(game, limit=600)
        states, seconds = run["states"], run["building"] + run["seconds"]
        print(
            f"{states:8} {run['building']:9.2f} {run['seconds']:9.2f} {run['megabytes']:8.0f} | "
            f"{1e6 * seconds / states:6.1f} {1024 * (run['megabytes'] - base) / states:5.1f}  "
            f"utility {run['utility']:.3f}, converged {run['converged']}: {game}",
            flush=True,
        )


if __name__ == "__main__":
    app.run(main)
