"""The result of a solve."""

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np
from open_spiel.python.policy import TabularPolicy

from cmg_spiel.algorithms.history import Record
from cmg_spiel.algorithms.homotopy.responses import best_response_hints
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.exploitability import best_deviations
from cmg_spiel.evaluation.figures import ProfileStatistics
from cmg_spiel.formats import printout
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.saved import solution_file
from cmg_spiel.model.chains.occupancy import occupancies
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.remeasuring import saved_results_match_game
from cmg_spiel.spiel.policies.conversion import to_tabular_policy
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.utilities.term import Utility, objectives_of, summands_of, terms_by_player
from cmg_spiel.utilities.terms import Cap


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(ProfileStatistics):
    """The profile that a solver found, with its exact utilities, gains and convergence verdict.

    Utilities and gains are per step, or with discount 1 per episode. It also has `values`,
    `action_values`, `returns`, `long_run`, `distribution` and `to_frame`.

    Attributes:
        game: The game as arrays.
        profile: One `[S, A_i]` array of probabilities per player.
        utilities: `[n]`: each player's, from the start distribution.
        gains: `[n]`: the most that each player can gain by deviating alone.
        exploitability: The largest gain.
        converged: Whether each gain is at most `tolerance` times that player's reward range.
        message: What happened, and what to try if it did not converge.
        occupancy: One `[S, A_i]` per player: the time in each state and action.
        history: The solver's path, as a tuple of `Record`.
        utility: The terms, as given to `solve`.
        solver: The solver, with its settings.
        tolerance: The share of the reward range that a gain had to stay within.
        prices: For each player, an entry for each of their `Limit` and `Cap` terms in order: the
            utility that a unit more room would bring them, against the others' play as it is.
    """

    game: MarkovGame
    profile: Profile
    utilities: Array
    gains: Array
    exploitability: float
    converged: bool
    message: str
    occupancy: Profile
    history: tuple[Record, ...]
    utility: Utility
    solver: Solver | None
    tolerance: float
    prices: tuple[Array, ...] = ()
    _resolved: tuple[tuple[Any, Any], ...] = ()
    _values: tuple[Profile, Array] | None = None

    @functools.cached_property
    def policy(self) -> TabularPolicy:
        """The profile as an OpenSpiel `TabularPolicy`, for the game that was solved."""
        return to_tabular_policy(self.game, self.profile)

    def save(self, path: PathLike) -> None:
        """Writes JSON to `path`, for `load_solution`. A failure leaves the old file as it was.

        It replaces only a file that is a saved solution too.
        """
        solved = {name: self._resolved_form(getattr(self, name)) for name in ("utility", "solver")}
        solution_file.write_solution(path, vars(self) | solved)

    def __str__(self) -> str:
        return printout.format_result(self, self.message)

    def __repr__(self) -> str:
        utilities = ", ".join(f"{utility:.6g}" for utility in self.utilities)
        return (
            f"Solution(converged={self.converged}, exploitability={self.exploitability:.2g}, "
            f"utilities=[{utilities}], game={self.game!r})"
        )


def load_solution(path: PathLike, *, game: GameLike | None = None) -> Solution:
    """Returns the `Solution` that `Solution.save` wrote to `path`.

    The certificate is the saved one: `evaluate` measures it again. Code is not saved, so a `Custom`
    term, or a solver with its own optimizer, comes back as a stand-in that refuses to be used.

    Args:
        game: The game to play the policy in. If left out, the file's own is built again.

    Raises:
        InputError: The file is damaged, or was saved for another game.
    """
    solution = Solution(**solution_file.read_solution(path, game, saved_results_match_game))
    if solution.prices:
        return solution
    return dataclasses.replace(solution, prices=_recompute_prices(solution))


def _recompute_prices(solution: Solution) -> tuple[Array, ...]:
    """Recomputes the limits' prices for a solution from an old file that did not store them.

    They are NaN if the file could not keep one of the terms.
    """
    game, profile = solution.game, solution.profile
    caps = [
        sum(isinstance(term, Cap) for term in summands_of(entry))
        for entry in terms_by_player(solution.utility, game.num_players)
    ]
    with contextlib.suppress(InputError):
        if any(caps):
            tables, objectives = tables_of(game), objectives_of(game, solution.utility)
            found = best_deviations(
                tables, objectives, profile, occupancies(tables, profile), best_response_hints
            )
            return tuple(each.prices for each in found)
    return tuple(np.full(count, np.nan) for count in caps)
