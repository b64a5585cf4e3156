"""`sensitivity`: the derivatives of an equilibrium in a model's parameters."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.formats import printout
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.parameters.derivatives import SolutionExtrapolator, implicit_derivative
from cmg_spiel.parameters.differences import FiniteDifferences
from cmg_spiel.parameters.equilibria import initial_equilibrium
from cmg_spiel.parameters.model import Model, ModelFunction
from cmg_spiel.parameters.regularity import (
    BREAKS_A_TIE,
    no_derivative_error,
    require_regular_conditions,
)
from cmg_spiel.parameters.reporting import NO_EFFECT, issue_result_warnings, join_names
from cmg_spiel.solution import Solution
from cmg_spiel.solving import with_approximation_caveat

_NOISE = 1e-8
"""A derivative below this size is taken for rounding error."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """An equilibrium and its derivatives in a model's parameters. Printing it shows a table.

    Attributes:
        solution: The equilibrium at the given parameters.
        profile: By the name of each parameter, the derivative of the solution's `profile`.
        occupancy: By name, the derivative of the solution's `occupancy`.
        utilities: By name, the derivative of the solution's `utilities`.
    """

    solution: Solution
    profile: dict[str, Profile]
    occupancy: dict[str, Profile]
    utilities: dict[str, Array]

    def __str__(self) -> str:
        game = self.solution.game
        seats = printout.player_labels_to_print(
            game, self.solution.profile, self.solution.utilities
        )
        titles = (f"utility of {label}" for label in seats.values())
        rows = [["per unit of", *titles, "largest change in play"]]
        for name, profile in self.profile.items():
            player = int(np.argmax([own.max().round(7) for own in profile]))
            own = profile[player].round(7)
            state, action = np.unravel_index(own.argmax(), own.shape)
            move = (
                f"{own.max():+.4g}: {seats[player]} plays "
                f"{game.action_names[player][action]} in {game.state_names[state]}"
            )
            utilities = printout.zero_small_values(game, self.utilities[name], _NOISE)[list(seats)]
            rows.append([name, *(f"{x:+.4g}" for x in utilities), move if own.any() else "none"])
        return printout.format_table(rows)

    def __repr__(self) -> str:
        return f"Sensitivity(parameters={list(self.profile)}, solution={self.solution!r})"


def sensitivity(
    model: ModelFunction,
    parameters: Mapping[str, float],
    *,
    start: "PolicyLike | None" = None,
    progress: bool | None = None,
    symmetric: bool | None = None,
) -> Sensitivity:
    """Returns an equilibrium with its derivatives in each parameter, as all players adjust.

    >>> from cmg_spiel.utilities import Cap
    >>> def warehouse(limit):
    ...     return "cmg_warehouse", Cap("pickup/pickup", "fast", limit)
    >>> sensitivity(warehouse, {"limit": 0.1}).occupancy["limit"][0][0, 1].round(6)
    np.float64(1.0)

    Args:
        model: Any function of the parameters, by name, that returns a game or `(game, utility)`.
            Where it refuses the values to one side, the derivative is that to the other.
        parameters: The values at which to take the derivatives, by name.
        start: A policy near the equilibrium that is meant. If left out, that of `solve`.
        progress: Whether the solve shows a progress bar; by default on a terminal only.
        symmetric: As for `solve`. If true, the players must be interchangeable at all values.

    Raises:
        InputError: There is no derivative, as at a tie, at a fold or in a continuum of equilibria.

    Warns:
        UserWarning: No equilibrium lies near `start`, so this is about another; or a parameter
            has no effect.
    """
    profile, occupancy, utilities, idle = {}, {}, {}, []
    with one_blas_thread():
        checked = Model(model, parameters, "parameters", symmetric=symmetric)
        equilibrium = initial_equilibrium(checked, start, progress)
        where = f"at {checked.describe(checked.initial.values)}"
        conditions = require_regular_conditions(equilibrium, where)
        differences, stack = FiniteDifferences(checked), conditions.equations.stack
        solutions = SolutionExtrapolator(conditions, equilibrium.solution)
        for index, name in enumerate(checked.names):
            quotient = differences.central_quotient(conditions, index)
            derivative = implicit_derivative(conditions, quotient)
            if quotient.has_effect and not derivative.exists:
                raise no_derivative_error(where, BREAKS_A_TIE.format(name))
            below, above = (solutions.extrapolate_to(end, derivative) for end in quotient[:2])
            by_seat = stack.split(derivative.probabilities[conditions.policy_indices])
            profile[name] = conditions.instance.problem.expand_to_all_players(by_seat)
            pairs = zip(below.occupancy, above.occupancy, strict=True)
            occupancy[name] = tuple((high - low) / quotient.width for low, high in pairs)
            utilities[name] = (above.utilities - below.utilities) / quotient.width
            largest = max(np.abs(each).max() for each in (*occupancy[name], utilities[name]))
            if not quotient.has_effect and largest <= _NOISE:
                idle.append(name)
    caveats = [NO_EFFECT.format(join_names(idle))] if idle else []
    issue_result_warnings(True, "", [*equilibrium.remarks, *caveats])
    return Sensitivity(
        with_approximation_caveat(equilibrium.solution), profile, occupancy, utilities
    )
