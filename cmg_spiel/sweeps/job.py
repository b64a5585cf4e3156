"""One call of `solve`, in a form that can be sent to a worker and whose result can come back."""

import dataclasses
from typing import Any, NamedTuple

from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.resolving import changed_input_pairs
from cmg_spiel.solution import Solution
from cmg_spiel.solving import solve_silently
from cmg_spiel.utilities.term import Utility


class SolveJob(NamedTuple):
    """The arguments of one call of `solve`.

    Attributes:
        utility: The terms as the user gave them.
        arguments: The keywords that a worker needs. Their `utility` has the terms as numbers.
    """

    game: MarkovGame
    utility: Utility
    arguments: dict[str, Any]

    def restore_user_inputs(self, solution: Solution, solver: Solver | None) -> Solution:
        """Returns a copy of `solution` with the user's own game, terms and solver objects put back.

        A solution from a worker or a checkpoint lacks them.
        """
        return dataclasses.replace(
            solution,
            game=self.game,
            utility=self.utility,
            solver=solver or solution.solver,
            _resolved=changed_input_pairs((self.utility, self.arguments["utility"])),
        )


def solve_and_strip_inputs(
    arguments: dict[str, Any], game: MarkovGame, remarks: bool = True
) -> Solution:
    """Calls `solve`, and returns the solution without its game, terms and any given solver.

    That makes it cheap to send back from a worker. `SolveJob.restore_user_inputs` puts those
    parts back.

    Args:
        remarks: Whether the message keeps the solver's remarks.
    """
    solution, outcome = solve_silently(game, **arguments, progress=False)
    if outcome.interrupted:
        raise KeyboardInterrupt
    return dataclasses.replace(
        solution,
        game=None,  # type: ignore[arg-type]
        utility=None,
        solver=None if arguments["solver"] else solution.solver,
        message=solution.message if remarks else outcome.finding,
        _resolved=(),
    )
