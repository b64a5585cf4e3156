"""Nash equilibria of convex Markov games, as an OpenSpiel plugin."""

import importlib
from typing import Any

_HOMES = {
    "MarkovGame": "model.game", "Play": "model.play", "InputError": "errors",
    "ConvergenceWarning": "errors", "tabularize": "spiel.tabularizer", "to_spiel": "spiel.game",
    "to_tabular_policy": "spiel.policies", "to_pyspiel_policy": "spiel.export",
    "solve": "solving", "evaluate": "solving", "Solution": "solution", "load_solution": "solution",
    "Evaluation": "algorithms.exploitability", "PGL": "algorithms.pgl",
    "Homotopy": "algorithms.homotopy.solver", "Simultaneous": "algorithms.baselines",
    "RoundRobin": "algorithms.baselines", "MinExploitability": "algorithms.baselines",
    "find_equilibria": "search", "solve_many": "sweeps", "Failure": "sweeps",
    "read_game": "formats.game_files", "write_game": "formats.game_files",
    "read_play": "formats.play_log",
}  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"cmg_spiel.{_HOMES[name]}"), name)


importlib.import_module("cmg_spiel.games")
