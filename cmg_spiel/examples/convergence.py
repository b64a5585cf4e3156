"""Convergence: PGL, the paper's three baselines and the homotopy on the iterated games.

--plot draws exploitability against steps, as in the paper's Figure 3.
"""

import importlib.util

import cmg_spiel as cmg
from cmg_spiel import plots
from cmg_spiel.examples import harness

# Where the paper's PGL and round-robin runs end. Its MinExploitability crashes in every game.
PAPER = {
    "cmg_ipd": {"PGL": "utility 0.47", "RoundRobin": "always defect"},
    "cmg_public_goods": {"PGL": "utility 0.03", "RoundRobin": "no contribution"},
    "cmg_el_farol": {"PGL": "symmetric", "RoundRobin": "asymmetric"},
}


def main(
    steps: int = 8000, layer_steps: int = 500, game: str | None = None, plot: str | None = None
) -> None:
    solvers = [cmg.PGL(steps), cmg.Simultaneous(steps), cmg.RoundRobin(steps), cmg.Homotopy()]
    if importlib.util.find_spec("cvxpylayers"):
        solvers.insert(3, cmg.MinExploitability(layer_steps))
    else:
        print('MinExploitability is left out. In a clone, pip install ".[baselines]" adds it.\n')
    panels = {}
    for title in [game] if game else PAPER:
        paper = PAPER[title] | {"MinExploitability": "crashes"} if title in PAPER else {}
        named = ((type(solver).__name__, solver) for solver in solvers)
        runs = {name: harness.announce_and_solve(name, title, solver) for name, solver in named}
        ends = [run.history[-1] for run in runs.values()]
        columns: dict[str, list] = {
            "paper": [paper.get(name) for name in runs],
            "utilities": [" ".join(f"{u:z.3f}" for u in run.utilities) for run in runs.values()],
            "exploitability": [run.exploitability for run in runs.values()],
            "at the last step": [end.exploitability for end in ends],
            "steps": [f"{end.step} ({end.note})" if end.note else end.step for end in ends],
        }
        harness.print_table(title, list(runs), columns)
        panels[title] = runs
    if plot:
        plots.plot_convergence(panels, plot)


if __name__ == "__main__":
    harness.run_with_flags(
        main,
        steps="The steps of PGL, Simultaneous and RoundRobin.",
        layer_steps="The steps of MinExploitability, which are far slower.",
        game="One game string, in place of the paper's three games.",
    )
