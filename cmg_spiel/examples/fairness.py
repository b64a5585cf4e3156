"""Fairness: Bach or Stravinsky, with a penalty for attending one more often than the other.

Each seed starts PGL from other random logits. --plot draws how the runs converge.
"""

import numpy as np

import cmg_spiel as cmg
from cmg_spiel import annealing, plots, utilities
from cmg_spiel.examples import harness

BALANCE = utilities.Balance("bach/bach", "stravinsky/stravinsky")


def solve_from_seed(seed: int, steps: int) -> cmg.Solution:
    """Returns PGL's solution of Bach or Stravinsky, from random logits drawn with `seed`."""
    solver = cmg.PGL(steps, schedule=annealing.Constant(0.0), seed=seed)
    return cmg.solve("cmg_bach_stravinsky", BALANCE, solver=solver)


def worst_case_statistics(solutions: list[cmg.Solution]) -> list[float]:
    """Returns four numbers over all solutions: the lowest and the highest probability of attending
    one's favourite concert, the largest gap between the two concerts' occupancies, and the largest
    exploitability.
    """
    # Player 0 prefers action 0, and player 1 action 1.
    favourite = [each.profile[player][:, player] for each in solutions for player in (0, 1)]
    occupancy = np.array([each.occupancy[0].sum(axis=1) for each in solutions])
    imbalance = np.abs(occupancy[:, 0] - occupancy[:, -1]).max()
    worst = max(each.exploitability for each in solutions)
    return [np.min(favourite), np.max(favourite), imbalance, worst]


def main(steps: int = 1000, seeds: int = 10, plot: str | None = None) -> None:
    if seeds < 1:
        raise cmg.InputError(f"seeds must be at least 1, not {seeds}.")
    found = [solve_from_seed(seed, steps) for seed in range(seeds)]
    harness.print_table(
        f"cmg_bach_stravinsky, {seeds} seeds",
        ["lowest P(favourite)", "highest P(favourite)", "largest imbalance", "exploitability"],
        {
            "paper": ["0.60", "0.60", "2.14e-05", "2.5e-05"],
            "PGL": worst_case_statistics(found),
            "exact, near PGL": worst_case_statistics(
                [harness.polish_to_equilibrium(each) for each in found]
            ),
        },
    )
    if plot:
        plots.plot_convergence({f"seed {seed}": each for seed, each in enumerate(found)}, plot)


if __name__ == "__main__":
    harness.run_with_flags(
        main, steps="PGL's steps for each seed.", seeds="How many random starts."
    )
