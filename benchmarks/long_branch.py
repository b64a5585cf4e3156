"""`follow` on learning by doing with 900 states: its time, its folds and the process's peak memory.

python -m benchmarks.long_branch [--prices=2,10,17]
"""

import resource
import timeit

from absl import app, flags

import cmg_spiel as cmg
from cmg_spiel import utilities
from tests import field_games

_PRICES = flags.DEFINE_list("prices", "2,10,17", "The lowest price, the highest, and their number.")


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def main(_):
    prices, building = tuple(map(int, _PRICES.value)), []

    def model(forgetting):
        began = timeit.default_timer()
        game = field_games.learning_by_doing(prices, forgetting=forgetting)
        building.append(timeit.default_timer() - began)
        return game, utilities.Logit(0.06)

    model(0.05)
    alone, began = peak_megabytes(), timeit.default_timer()
    branch = cmg.follow(model, "forgetting", (0, 0.1))
    print(f"{branch.message} The folds are at {branch.folds.round(5).tolist()}.")
    print(
        f"{timeit.default_timer() - began:.0f} s, of which {sum(building):.0f} in {len(building)} "
        f"calls of the model. {peak_megabytes():.0f} MB, against {alone:.0f} after one call."
    )


if __name__ == "__main__":
    app.run(main)
