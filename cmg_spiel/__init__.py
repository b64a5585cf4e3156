"""Nash equilibria of convex Markov games, as an OpenSpiel plugin.

Importing this package registers its games with OpenSpiel.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cmg_spiel import games, utilities
from cmg_spiel.algorithms import annealing
from cmg_spiel.algorithms.exact import Homotopy, NashIteration
from cmg_spiel.algorithms.gradient.baselines.solvers import (
    MinExploitability,
    RoundRobin,
    Simultaneous,
)
from cmg_spiel.algorithms.pgl import PGL
from cmg_spiel.algorithms.solver import Proposal, Solver
from cmg_spiel.errors import ConvergenceWarning, InputError
from cmg_spiel.evaluation.exploitability import Evaluation
from cmg_spiel.formats.game_files import read_game, write_game
from cmg_spiel.formats.play_logs.reader import read_play
from cmg_spiel.horizon import finite_horizon
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.model.play import Play
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.planner import optimum
from cmg_spiel.search import find_equilibria
from cmg_spiel.simulation import simulate
from cmg_spiel.solution import Solution, load_solution
from cmg_spiel.solving import evaluate, solve
from cmg_spiel.spiel.playing.game import to_spiel
from cmg_spiel.spiel.policies.conversion import to_tabular_policy
from cmg_spiel.spiel.policies.export import to_pyspiel_policy
from cmg_spiel.spiel.tabularizer.tabularize import tabularize
from cmg_spiel.sweeps import Failure, solve_many

if TYPE_CHECKING:
    from cmg_spiel import functional, learning, plots
    from cmg_spiel.parameters.adjoint.jax_function import differentiable
    from cmg_spiel.parameters.branches.following import follow
    from cmg_spiel.parameters.design.designing import design
    from cmg_spiel.parameters.estimation.fitting import fit
    from cmg_spiel.parameters.sensitivity import sensitivity

__all__ = [
    "PGL",
    "ConvergenceWarning",
    "Evaluation",
    "Failure",
    "Homotopy",
    "InputError",
    "MarkovGame",
    "MinExploitability",
    "NashIteration",
    "Play",
    "PopulationGame",
    "Proposal",
    "RoundRobin",
    "Simultaneous",
    "Solution",
    "Solver",
    "annealing",
    "design",
    "differentiable",
    "evaluate",
    "find_equilibria",
    "finite_horizon",
    "fit",
    "follow",
    "functional",
    "games",
    "learning",
    "load_solution",
    "optimum",
    "plots",
    "read_game",
    "read_play",
    "sensitivity",
    "simulate",
    "solve",
    "solve_many",
    "tabularize",
    "to_pyspiel_policy",
    "to_spiel",
    "to_tabular_policy",
    "utilities",
    "write_game",
]

# A plain solve needs none of these, so each is imported on first use.
_PACKAGES = ("functional", "learning", "plots")
_MODULES_OF_FUNCTIONS = {
    "design": "design.designing",
    "differentiable": "adjoint.jax_function",
    "fit": "estimation.fitting",
    "follow": "branches.following",
    "sensitivity": "sensitivity",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _PACKAGES:
            return importlib.import_module(f"{__name__}.{name}")
        if module := _MODULES_OF_FUNCTIONS.get(name):
            return getattr(importlib.import_module(f"{__name__}.parameters.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
