"""Learning: OpenSpiel's own agents in the warehouse, with and without the safety cap.

The agents are its WoLF policy hill climbers, unchanged. Their average policy is compared with the
nearest exact equilibrium.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from open_spiel.python import rl_tools
from open_spiel.python.algorithms import wolf_phc

import cmg_spiel as cmg
from cmg_spiel import learning, utilities
from cmg_spiel.examples import harness

GAME, LIMIT = "cmg_warehouse", 0.1
CAP = utilities.Cap(state="pickup/pickup", action="fast", limit=LIMIT)
_RECORDS = 60


def train(environment: learning.Environment, steps: int, seed: int) -> Iterator[tuple[Any, list]]:
    """Trains two WoLF agents, and yields each time step at which they act, with their actions."""
    np.random.seed(seed)
    environment.seed(seed)
    agents = [
        wolf_phc.WoLFPHC(
            player,
            num_actions=2,
            step_size=rl_tools.ConstantSchedule(0.03),
            epsilon_schedule=rl_tools.LinearSchedule(1.0, 0.03, max(steps // 8, 1)),
            delta_w=rl_tools.ConstantSchedule(2e-4),
            delta_l=rl_tools.ConstantSchedule(4e-4),
            # The warehouse forgets its past in a few steps, and a longer view only adds noise.
            discount_factor=0.6,
        )
        for player in range(2)
    ]
    time_step = environment.reset()
    for _ in range(steps):
        actions = [agent.step(time_step).action for agent in agents]
        yield time_step, actions
        time_step = environment.step(actions)
        if time_step.last():
            for agent in agents:
                agent.step(time_step)
            time_step = environment.reset()


def train_and_evaluate(
    utility: utilities.Cap | None, steps: int, seed: int
) -> dict[int, cmg.Evaluation]:
    """Trains the agents, and returns `{training step: evaluation of their average policy}`."""
    environment = learning.Environment(GAME, utility)
    tracker = learning.Tracker(environment)
    marks = set(np.linspace(0, steps - 1, _RECORDS, dtype=int).tolist())
    return {
        step: tracker.record(step, environment.average_policy)
        for step, _ in enumerate(train(environment, steps, seed))
        if step in marks
    }


def nearest_equilibrium(found: cmg.Evaluation) -> cmg.Solution:
    """Searches for equilibria, and returns the closest to `found.profile` in the maximum norm."""

    def distance(solution: cmg.Solution) -> float:
        return float(np.abs(np.subtract(solution.profile, found.profile)).max())

    return min(cmg.find_equilibria(GAME, found.utility, starts=8), key=distance)


def plot_learning_curves(
    runs: dict[str, tuple[dict[int, cmg.Evaluation], cmg.Solution]], path: str
) -> None:
    """Saves a plot of each run's average policy and occupancy, beside the exact equilibrium's."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6), layout="constrained")
    figure.suptitle("Going fast at the shared pickup: average play (solid) and exact equilibrium")
    columns = figure.subplots(2, len(runs), sharex=True, sharey="row").T
    for (above, below), (title, (history, exact)) in zip(columns, runs.items(), strict=True):
        for axes, part in ((above, "profile"), (below, "occupancy")):
            for player, colour in enumerate(("#0072B2", "#D55E00")):
                learned = [getattr(each, part)[player][0, 1] for each in history.values()]
                axes.plot(list(history), learned, color=colour, label=f"robot {player}")
                axes.axhline(getattr(exact, part)[player][0, 1], color=colour, linestyle="--")
        above.set(title=title, ylabel="probability")
        below.set(xlabel="step", ylabel="share of all time")
    columns[0][0].legend()
    figure.savefig(path, dpi=130)


def main(steps: int = 150_000, seed: int = 0, plot: str | None = None) -> None:
    if steps < 1 or not 0 <= seed < 2**32:
        raise cmg.InputError("steps must be at least 1, and seed from 0 to 2^32 - 1.")
    runs, columns = {}, {}
    for title, utility in {"no cap": None, f"cap {LIMIT}": CAP}.items():
        print(f"Training with {title}...", flush=True)
        history = train_and_evaluate(utility, steps, seed)
        learned = history[steps - 1]
        runs[title] = history, nearest_equilibrium(learned)
        for label, each in (("learned", learned), ("exact", runs[title][1])):
            haste = [own[0, 1] for own in (*each.profile, *each.occupancy)]
            columns[f"{title}: {label}"] = [*haste, *(each.returns * (1 - each.game.discounts))]
    quantities = ("P(fast) in pickup/pickup", "its frequency", "reward per step")
    rows = [f"{quantity}, robot {robot}" for quantity in quantities for robot in range(2)]
    harness.print_table(GAME, rows, columns)
    if plot:
        plot_learning_curves(runs, plot)


if __name__ == "__main__":
    harness.run_with_flags(
        main, steps="The steps of each training run.", seed="The seed of the agents and the game."
    )
