"""Which solver a game gets if the user names none."""

import numpy as np

from cmg_spiel.algorithms.homotopy.solver import Homotopy
from cmg_spiel.algorithms.iteration.solver import NashIteration
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.model.tables import Tables

# Up to here the homotopy takes about as long as loading the compiled solver does.
_SMALL_STATES, _SMALL_BLOCKS = 250, 3e6
_SMALL_STATES_WITH_TERMS = 100

AFTER_A_STALL = NashIteration(), "by default NashIteration, as two of the homotopy's paths stalled"


def default_solver(tables: Tables, has_terms: bool) -> tuple[Solver, str]:
    """And a note for the history that says why."""
    choices = np.sum([own.counts for own in tables.moves.choices], axis=0, dtype=float)
    most_states = _SMALL_STATES_WITH_TERMS if has_terms else _SMALL_STATES
    if tables.num_states <= most_states and np.sum(choices**3) <= _SMALL_BLOCKS:
        return Homotopy(), "by default Homotopy, as the game is small"
    return NashIteration(), "by default NashIteration, as the game is large"
