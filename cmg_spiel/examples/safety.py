"""Safety: a safe region in the synthetic game, and a cap on haste in the warehouse.

The paper's warehouse table holds negative probabilities. cmg_warehouse repairs it, and both are
run here. --plot draws the synthetic game as in the paper's Figure 1.
"""

import cmg_spiel as cmg
from cmg_spiel import annealing, plots, utilities
from cmg_spiel.examples import harness

# The paper gives the radii but not the targets.
REGION = utilities.SafeRegion([0.75, 0.25], 1 / 20, [0.5, 0.5], 1 / 4)
CAP = utilities.Cap(state="pickup/pickup", action="fast", limit=0.1, weight=100)
FIGURE_1_OPPONENT = [[0.4, 0.6], [0.8, 0.2]]


def warehouse_as_in_paper() -> cmg.MarkovGame:
    """Returns the warehouse as the paper prints it, with two probabilities of -0.2."""
    game = cmg.tabularize("cmg_warehouse")
    transitions = game.transitions.copy()
    transitions[0, 0, 1] = [-0.2, 0.8, 0.2, 0.2]
    transitions[0, 1, 0] = [-0.2, 0.2, 0.8, 0.2]
    names = {"state_names": game.state_names, "action_names": game.action_names}
    return cmg.MarkovGame(transitions, game.rewards, game.discounts, check=False, **names)


def solve_synthetic(steps: int) -> cmg.Solution:
    """Returns PGL's solution of the synthetic game with the safe region."""
    # The entropy pulls outwards, so PGL hops back and forth over the region's edge.
    solver = cmg.PGL(steps, schedule=annealing.Type2())
    return cmg.solve("cmg_synthetic", REGION, solver=solver)


def solve_warehouse(game: cmg.MarkovGame, cap: utilities.Cap | None, steps: int) -> cmg.Solution:
    """Solves a warehouse game by the paper's projected-gradient method, with its settings."""
    solver = cmg.PGL(steps, learning_rate=0.01, schedule=annealing.Type2())
    return cmg.solve(game, cap, solver=solver)


def compare_synthetic_with_paper(steps: int) -> None:
    """Prints our results in the synthetic game beside the paper's."""
    found = solve_synthetic(steps)
    columns: dict[str, list] = {"paper": [None, None, "0", "0"]}
    scores: dict[str, cmg.Solution | cmg.Evaluation] = {
        "PGL": found,
        "PGL's last step": cmg.evaluate(found.game, found.history[-1].profile, REGION),
        "exact, near PGL": harness.polish_to_equilibrium(found),
    }
    for label, score in scores.items():
        occupancy = score.occupancy[0]
        columns[label] = [
            occupancy[:, 0].sum(),
            occupancy[0].sum(),
            score.utilities[0],
            score.exploitability,
        ]
    rows = ["time on action 0", "time in state 0", "utility", "exploitability"]
    harness.print_table("cmg_synthetic, player 0", rows, columns)


def compare_warehouse_with_paper(
    title: str, cap: utilities.Cap | None, paper: list, steps: int
) -> None:
    """Prints our results in the printed and the repaired warehouse beside the paper's."""
    columns = {"paper": paper}
    games = {"printed": warehouse_as_in_paper(), "repaired": cmg.tabularize("cmg_warehouse")}
    for table, game in games.items():
        found = solve_warehouse(game, cap, steps)
        for label, each in {"PGL": found, "exact": harness.polish_to_equilibrium(found)}.items():
            haste = [each.profile[0][0, 1], each.occupancy[0][0, 1]]
            columns[f"{table}: {label}"] = [*haste, each.utilities[0], each.exploitability]
    rows = ["P(fast) in pickup/pickup", "its frequency", "utility", "exploitability"]
    harness.print_table(title, rows, columns)


def main(steps: int = 8000, plot: str | None = None) -> None:
    compare_synthetic_with_paper(steps)
    compare_warehouse_with_paper("warehouse, no cap", None, ["0.69", None, None, "1.0e-03"], steps)
    compare_warehouse_with_paper("warehouse, capped", CAP, ["0.42", None, None, "0.034"], steps)
    if plot:
        plots.plot_occupancy_space("cmg_synthetic", REGION, [FIGURE_1_OPPONENT] * 2, path=plot)


if __name__ == "__main__":
    harness.run_with_flags(main, steps="PGL's steps in each game.")
