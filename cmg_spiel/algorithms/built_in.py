"""The base class of the package's own solvers."""

from collections.abc import Iterator

from cmg_spiel.algorithms import driver
from cmg_spiel.algorithms.solver import Proposal, Solver
from cmg_spiel.evaluation.seating import build_problem
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.utilities.term import Utility


class BuiltInSolver(Solver):
    """A solver of this package, which a solver of your own may call as one of its parts."""

    def propose(self, game: MarkovGame, utility: Utility) -> Iterator[Proposal]:
        """Solves the game, and then yields the profiles of the history, with the result last.

        Args:
            game, utility: As for `Solver.propose`.
        """
        problem = build_problem(game, utility, 1e-7)
        outcome = driver.run_solver(problem, self, progress=False)
        for record in outcome.history[:-1]:
            if record.profile and record.profile is not outcome.profile:
                yield Proposal(problem.expand_to_all_players(record.profile), record.step)
        yield Proposal(problem.expand_to_all_players(outcome.profile), outcome.history[-1].step)
