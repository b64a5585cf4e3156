"""Creativity: annealing an entropy bonus finds equilibria that other methods miss.

The paper's Tables 2 and 3, and its El Farol result. --plot draws the prisoner's dilemma.
"""

from typing import Any

import numpy as np

import cmg_spiel as cmg
from cmg_spiel import plots
from cmg_spiel.examples import harness

# For each game an action, the paper's probability of it in each state, and the paper's utility.
PAPER = {
    "cmg_ipd": ("C", "0.73 0.26 0.66 0.19", "0.47"),
    "cmg_public_goods": ("none", "0.99 0.66 0.66 0.40 0.80 0.44 0.44 0.14", "0.03"),
    "cmg_el_farol": ("bar", "0.707 " * 8, None),
}

# P(C) after C/C, C/D, D/C and D/D, with one's own action first; and the paper's utility.
STRATEGIES = {
    "tit-for-tat": ([1, 0, 1, 0], "0.5"),
    "win-stay, lose-shift": ([1, 0, 0, 1], "0.67"),
    "grim trigger": ([1, 0, 0, 0], "0.42"),
    "always defect": ([0, 0, 0, 0], "0.33"),
    "the paper's Table 2": ([0.73, 0.26, 0.66, 0.19], "0.47"),
}


def symmetric_ipd_profile(cooperation: Any) -> list[np.ndarray]:
    """Returns the prisoner's dilemma profile in which both players use the same strategy.

    `cooperation` is the probability of C after C/C, C/D, D/C and D/D, one's own action first.
    """
    policy = np.column_stack([cooperation, 1 - np.array(cooperation)])
    return [policy, policy[[0, 2, 1, 3]]]


def compare_with_paper(name: str, steps: int) -> cmg.Solution:
    """Prints the equilibria of the game `name` beside the paper's, and returns PGL's solution."""
    game = cmg.tabularize(name)
    action, probabilities, utility = PAPER[name]
    index = game.action_names[0].index(action)
    found = cmg.solve(game, solver=cmg.PGL(steps))
    ours = {
        "PGL": found,
        "exact, near PGL": harness.polish_to_equilibrium(found),
        "Homotopy": cmg.solve(game),
    }
    harness.print_table(
        f"{name}, player 0",
        [*(f"P({action}) in {state}" for state in game.state_names), "utility", "exploitability"],
        {"paper": [*probabilities.split(), utility, None]}
        | {
            label: [*each.profile[0][:, index], each.utilities[0], each.exploitability]
            for label, each in ours.items()
        },
    )
    return found


def main(steps: int = 8000, plot: str | None = None) -> None:
    solutions = {name: compare_with_paper(name, steps) for name in PAPER}
    scores = [
        cmg.evaluate("cmg_ipd", symmetric_ipd_profile(strategy))
        for strategy, _ in STRATEGIES.values()
    ]
    harness.print_table(
        "cmg_ipd, against itself",
        list(STRATEGIES),
        {
            "paper's utility": [utility for _, utility in STRATEGIES.values()],
            "utility": [score.utilities[0] for score in scores],
            "exploitability": [score.exploitability for score in scores],
        },
    )
    if plot:
        plots.plot_solution(solutions["cmg_ipd"], plot)


if __name__ == "__main__":
    harness.run_with_flags(main, steps="PGL's steps in each game.")
