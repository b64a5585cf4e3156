"""How many firms an industry holds in the long run, and how hard they invest, as entry gets dearer.

The game is `cmg_industry`, held by counts, with continuous investment.
"""

import numpy as np

import cmg_spiel as cmg
from cmg_spiel.examples import harness
from cmg_spiel.games import industry

ENTRY_COSTS = (5.0, 8.0, 16.0)


def active_firms_distribution(solution: cmg.Solution) -> np.ndarray:
    """Returns the long-run distribution of the number of active firms."""
    firms = solution.game.num_players
    active = [firms - view.rivals[0] - (view.own == 0) for view in solution.game.states]
    return np.bincount(active, solution.long_run, firms + 1)


def success_rate_by_quality(solution: cmg.Solution) -> np.ndarray:
    """Returns for each quality level the long-run mean probability that investment succeeds."""
    rungs, names = [view.own for view in solution.game.states], solution.game.action_names[0]
    won, lost = (
        np.bincount(rungs, solution.long_run * solution.profile[0][:, names.index(outcome)])[1:]
        for outcome in ("success", "failure")
    )
    return np.asarray(won / (won + lost))


def plot_size_and_investment(solutions: dict[float, cmg.Solution], path: str) -> None:
    """Saves a plot of the industry's size and investment, for each cost of entry."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for number, (cost, solution) in enumerate(solutions.items()):
        sizes, efforts = active_firms_distribution(solution), success_rate_by_quality(solution)
        left.bar(np.arange(len(sizes)) + 0.27 * (number - 1), sizes, 0.27, label=f"{cost:g}")
        right.plot(np.arange(len(efforts)) + 1, efforts, "o-")
    left.set(title="Size of the industry", xlabel="active firms", ylabel="share of the long run")
    right.set(title="Investment", xlabel="rung of quality", ylabel="chance to climb", ylim=(0, 1))
    left.legend(title="cost of entry", frameon=False)
    figure.savefig(path, dpi=130)


def main(firms: int = 6, rungs: int = 7, plot: str | None = None) -> None:
    solutions = {
        cost: cmg.solve(f"cmg_industry({firms=},{rungs=},entry_cost={cost})", industry.terms())
        for cost in ENTRY_COSTS
    }
    found = solutions.values()
    columns = {
        "active firms": [active_firms_distribution(each) @ np.arange(firms + 1) for each in found],
        "value of a firm at the start": [each.returns[0] for each in found],
        "exploitability": [each.exploitability for each in found],
    }
    harness.print_table("cost of entry", [f"{cost:g}" for cost in ENTRY_COSTS], columns)
    if plot:
        plot_size_and_investment(solutions, plot)


if __name__ == "__main__":
    harness.run_with_flags(
        main, firms="How many firms may be active.", rungs="The levels of quality."
    )
