"""OpenSpiel's WoLF agents in the warehouse, under a hard cap and under entropy.

    python -m benchmarks.learning [--seeds=5] [--steps=150000]

The frequency is counted in the second half of the play itself. The distance is the largest
difference in a probability between the average policy and the exact equilibrium.
"""

import numpy as np
from absl import app, flags

import cmg_spiel as cmg
from cmg_spiel import learning, utilities
from cmg_spiel.examples.learning import CAP, GAME, train

_SEEDS = flags.DEFINE_integer("seeds", 5, "How many runs of each.")
_STEPS = flags.DEFINE_integer("steps", 150_000, "The steps of a run.")


def main(_):
    for utility in (CAP, utilities.Entropy(0.1)):
        exact = cmg.solve(GAME, utility)
        for seed in range(_SEEDS.value):
            environment = learning.Environment(GAME, utility)
            hasty = [
                np.multiply(actions, time_step.observations["info_state"][0][2])
                for time_step, actions in train(environment, _STEPS.value, seed)
            ]
            policy, frequency = environment.average_policy, np.mean(hasty[len(hasty) // 2 :], 0)
            share = cmg.evaluate(GAME, policy, utility).exploitability / np.ptp(exact.game.rewards)
            distance = np.abs(np.subtract(policy, exact.profile)).max()
            print(
                f"{type(utility).__name__:8} seed {seed}: frequencies {frequency.round(4)}, "
                f"distance {distance:.3f}, gain {share:.2%} of the reward range",
                flush=True,
            )


if __name__ == "__main__":
    app.run(main)
