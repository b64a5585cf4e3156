"""Pathfinding: two agents cross through one doorway to reach their goals together.

The grid is not the paper's, so compare exploitability as a share of utility. The paper's settings
are meant for a million steps; a gated schedule needs far fewer. --plot draws a rollout of the
gated run, as in the paper's Figure 2.
"""

import cmg_spiel as cmg
from cmg_spiel import annealing, plots
from cmg_spiel.examples import harness


def main(
    steps: int = 32_000,
    paper_steps: int = 32_000,
    game: str = "cmg_pathfinding",
    plot: str | None = None,
) -> None:
    grid = cmg.tabularize(game)
    # Cooling too fast ends where nobody moves, which is an equilibrium too.
    gated = annealing.Gated(factor=0.9, patience=500, threshold=1e-3, floor=0)
    solvers = {
        "PGL, paper's settings": cmg.PGL(paper_steps, 0.01, annealing.Type3()),
        "PGL, gated": cmg.PGL(steps, 0.05, gated),
        "Homotopy": cmg.Homotopy(),
    }
    solutions = {
        label: harness.announce_and_solve(label, grid, solver) for label, solver in solvers.items()
    }
    columns: dict[str, list] = {"paper": [1_000_000, "24.5", "1.7", "7%"]}
    for label, each in solutions.items():
        utility = each.utilities.min()
        share = f"{each.exploitability / utility:.2%}" if utility > 0 else None
        columns[label] = [each.history[-1].step, utility, each.exploitability, share]
    rows = ["steps", "utility", "exploitability", "as a share of utility"]
    harness.print_table(f"pathfinding, {grid.num_states} states", rows, columns)
    if plot:
        plots.plot_rollout(solutions["PGL, gated"], plot)


if __name__ == "__main__":
    harness.run_with_flags(
        main,
        steps="PGL's steps with the gated schedule.",
        paper_steps="PGL's steps with the paper's settings.",
        game="A game string, such as cmg_pathfinding(grid=A.B/b.a).",
    )
