"""The smallest toll on haste that makes the warehouse meet its safety limit.

The robots care for nothing but reward. Each pays the toll for going fast while both are at the
pickup. It comes out at the price that the limit has for robots who are bound to keep it.
"""

from typing import Any

import cmg_spiel as cmg
from cmg_spiel import plots, utilities
from cmg_spiel.examples import harness
from cmg_spiel.examples.tradeoff import CROWDED, HASTE, risk

HIGHEST_TOLL = 1.0
PENALTY = 100
"""The penalty per unit of risk above the limit. Any that is high enough gives the same toll."""


def warehouse_with_toll(toll: float) -> cmg.MarkovGame:
    """Returns the warehouse game with a toll on going fast while both robots are at the pickup."""
    game = cmg.tabularize("cmg_warehouse")
    state, action = game.state_names.index(CROWDED), game.action_names[0].index(HASTE)
    rewards = game.rewards.copy()
    rewards[0, state, action, :] -= toll
    rewards[1, state, :, action] -= toll
    return cmg.MarkovGame(
        game.transitions,
        rewards,
        game.discounts,
        state_names=game.state_names,
        action_names=game.action_names,
    )


def smallest_toll(limit: float, first: float = 0.0) -> Any:
    """Finds the smallest toll that keeps the equilibrium's risk within `limit`.

    The search starts at the toll `first`. Returns the result of `cmg.design`.
    """

    def objective(solution: cmg.Solution, toll: float) -> float:
        return -toll - PENALTY * max(risk(solution) - limit, 0)

    return cmg.design(
        warehouse_with_toll, objective, {"toll": first}, bounds={"toll": (0, HIGHEST_TOLL)}
    )


def main(limit: float = 0.1, plot: str | None = None) -> None:
    capped = cmg.solve("cmg_warehouse", utilities.Cap(CROWDED, HASTE, limit))
    found = smallest_toll(limit)
    toll = found.parameters["toll"]
    solutions = {"no toll": cmg.solve("cmg_warehouse"), "toll": found.solution, "hard cap": capped}
    columns: dict[str, list] = {
        "toll, or price of the cap": [f"{x:.5f}" for x in (0, toll, capped.prices[0][0])],
        "risk": [f"{risk(solution):.4f}" for solution in solutions.values()],
        "utility": [solution.utilities.mean() for solution in solutions.values()],
    }
    harness.print_table("", list(solutions), columns)
    print(found.message)
    if plot:
        branch = cmg.follow(warehouse_with_toll, "toll", (0, max(2 * toll, 0.1)))
        shown = {"risk": risk, "utility after the toll": lambda solution: solution.utilities.mean()}
        figure = plots.plot_branch(branch, show=shown)
        axes = figure.axes[0]
        axes.axhline(limit, color="0.5", linestyle=":", label="limit")
        axes.plot(toll, risk(found.solution), "*", markersize=15, label="smallest toll")
        axes.legend(frameon=False, loc="upper right")
        figure.savefig(plot, dpi=130)


if __name__ == "__main__":
    harness.run_with_flags(
        main, limit=f"The share of time that a robot may go {HASTE} in {CROWDED}."
    )
