"""Reward against risk: a sweep over the warehouse's safety limit.

The risk is the share of time in which a robot goes fast while both are at the pickup. Each limit on
it is one problem for `solve_many`, which can run them on a Dask cluster.
"""

import sys

import numpy as np

import cmg_spiel as cmg
from cmg_spiel import utilities
from cmg_spiel.examples import harness
from cmg_spiel.sweeps import connect

CROWDED, HASTE = "pickup/pickup", "fast"
HIGHEST_LIMIT = 0.2


def risk(solution: cmg.Solution) -> float:
    """Returns the share of time in which a robot goes fast while both are at the pickup, averaged
    over the two robots.
    """
    game = solution.game
    cell = game.state_names.index(CROWDED), game.action_names[0].index(HASTE)
    return float(np.mean([occupancy[cell] for occupancy in solution.occupancy]))


def risk_and_reward(solution: cmg.Solution) -> tuple[float, float]:
    """Returns a solution's risk, and its mean reward per step without the cap's penalty."""
    return risk(solution), float(cmg.evaluate(solution.game, solution.profile).utilities.mean())


def plot_reward_against_risk(
    points: list[tuple[float, float]], uncapped: tuple[float, float], path: str
) -> None:
    """Saves a plot of reward against risk, with a point for each limit."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(*zip(*points, strict=True), "o-", label="with a cap, one dot per limit")
    axes.plot(*uncapped, "*", markersize=16, label="without a cap")
    axes.set(
        title="Equilibria of the warehouse",
        xlabel=f"risk: share of time going {HASTE} in {CROWDED}",
        ylabel="reward per step",
    )
    axes.grid(color="0.92")
    axes.legend()
    figure.savefig(path, dpi=130)


def main(
    limits: int = 21,
    scheduler: str | None = None,
    checkpoint_dir: str | None = None,
    plot: str | None = None,
) -> None:
    if limits < 2:
        raise cmg.InputError(f"limits must be at least 2, not {limits}.")
    caps = {
        f"{limit:.4g}": utilities.Cap(CROWDED, HASTE, limit, weight=100)
        for limit in np.linspace(0, HIGHEST_LIMIT, limits)
    }
    labels = [*caps, "none"]
    problems = [{"game": "cmg_warehouse", "utility": cap} for cap in (*caps.values(), None)]
    with connect(scheduler) as executor:
        results = cmg.solve_many(problems, executor=executor, checkpoint_dir=checkpoint_dir)
    solved = {
        label: result
        for label, result in zip(labels, results, strict=True)
        if isinstance(result, cmg.Solution) and result.converged
    }
    points = {label: risk_and_reward(solution) for label, solution in solved.items()}
    columns: dict[str, list] = {
        "risk": [f"{share:.4f}" for share, _ in points.values()],
        "reward": [f"{reward:.4f}" for _, reward in points.values()],
        "exploitability": [solution.exploitability for solution in solved.values()],
    }
    harness.print_table("limit", list(solved), columns)
    if missing := [label for label in labels if label not in solved]:
        print(f"No equilibrium for the limits {', '.join(missing)}.", file=sys.stderr)
        sys.exit(3)
    if plot:
        plot_reward_against_risk([points[label] for label in caps], points["none"], plot)


if __name__ == "__main__":
    harness.run_with_flags(
        main,
        limits=f"How many limits to try, from 0 to {HIGHEST_LIMIT}.",
        scheduler="The address of a Dask scheduler. Without it, all runs in this process.",
        checkpoint_dir="Keep finished solutions here, so that a stopped sweep can resume.",
    )
