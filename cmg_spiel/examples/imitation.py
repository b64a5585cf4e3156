"""Imitation: annealing a pull towards human play finds an equilibrium that resembles it.

The paper's Table 4. The human policy comes from the experiments of Romero and Rosokha (2023,
Table 1, direct response), as the paper reports it. --plot draws PGL's policy.
"""

import cmg_spiel as cmg
from cmg_spiel import plots, utilities
from cmg_spiel.examples import harness
from cmg_spiel.examples.creativity import symmetric_ipd_profile

HUMAN = symmetric_ipd_profile([0.86, 0.35, 0.45, 0.13])


def solve_with_imitation(steps: int) -> cmg.Solution:
    """Returns PGL's solution of the prisoner's dilemma, regularized towards human play."""
    solver = cmg.PGL(steps, learning_rate=0.01, regularizer=utilities.Imitation(HUMAN))
    return cmg.solve("cmg_ipd", solver=solver)


def main(steps: int = 8000, plot: str | None = None) -> None:
    found = solve_with_imitation(steps)
    game = found.game
    profiles = {
        "human": HUMAN,
        "PGL": found.profile,
        "exact, near PGL": harness.polish_to_equilibrium(found).profile,
        "Homotopy from human": cmg.solve(game, solver=cmg.Homotopy(prior=HUMAN)).profile,
    }
    columns: dict[str, list] = {
        "paper: human": ["0.86", "0.35", "0.45", "0.13", "0.46", "0.47"],
        "paper: PGL": ["0.83", "0.48", "0.47", "0.14", "0.48", "1.4e-04"],
    }
    for label, profile in profiles.items():
        score = cmg.evaluate(game, profile, every_start=True)
        columns[label] = [*profile[0][:, 0], score.utilities[0], score.exploitability]
    rows = [f"P(C) in {state}" for state in game.state_names]
    harness.print_table("cmg_ipd, player 0", [*rows, "utility", "worst-start gain"], columns)
    if plot:
        plots.plot_solution(found, plot)


if __name__ == "__main__":
    harness.run_with_flags(main, steps="PGL's steps.")
