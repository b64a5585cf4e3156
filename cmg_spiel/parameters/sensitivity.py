"""`sensitivity`: the derivatives of an equilibrium in a model's parameters."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.formats import printout
from cmg_spiel.model.profile import PolicyLike
from cmg_spiel.parameters import regularity
from cmg_spiel.parameters.derivatives import derivative_of
from cmg_spiel.parameters.differences import Differences
from cmg_spiel.parameters.equilibria import first_equilibrium
from cmg_spiel.parameters.model import Model, ModelFunction
from cmg_spiel.parameters.reporting import IDLE, announce, listed
from cmg_spiel.parameters.tangents import Tangents
from cmg_spiel.solution import Solution
from cmg_spiel.solving import announced

_NOISE = 1e-8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """An equilibrium and its derivatives. Printing it shows a table.

    Attributes:
        solution: The equilibrium at the given parameters.
        profile: By the name of each parameter, the derivative of the solution's `profile`.
        occupancy: The same for its `occupancy`.
        utilities: The same for its `utilities`.
    """

    solution: Solution
    profile: dict[str, Profile]
    occupancy: dict[str, Profile]
    utilities: dict[str, Array]

    def __str__(self) -> str:
        game = self.solution.game
        seats = printout.shown_players(game, self.solution.profile, self.solution.utilities)
        rows = [["per unit of", *(f"utility of {label}" for label in seats.values())]]
        rows[0].append("largest change in play")
        for name, profile in self.profile.items():
            player = int(np.argmax([own.max().round(7) for own in profile]))
            own = profile[player].round(7)
            state, action = np.unravel_index(own.argmax(), own.shape)
            move = (
                f"{own.max():+.4g}: {seats[player]} plays "
                f"{game.action_names[player][action]} in {game.state_names[state]}"
            )
            slopes = printout.without_noise(game, self.utilities[name], _NOISE)[list(seats)]
            rows.append([name, *(f"{x:+.4g}" for x in slopes), move if own.any() else "none"])
        return printout.aligned(rows)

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
    """How an equilibrium moves with each parameter, as all players adjust.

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
    with one_blas_thread():
        built = Model(model, parameters, "parameters", symmetric=symmetric)
        found, place = first_equilibrium(built, start, progress), built.place(built.first.values)
        here = regularity.regular(found, f"at {place}")
        differences, tangents = Differences(built), Tangents(here, found.solution)
        profile, occupancy, utilities, idle = {}, {}, {}, []
        for index, name in enumerate(built.names):
            quotient = differences.central(here, index)
            derivative = derivative_of(here, quotient)
            if quotient.has_effect and not derivative.exists:
                raise regularity.no_derivative(f"at {place}", regularity.torn_by(name))
            policy, time, (below, above), width = tangents.along(quotient, derivative)
            profile[name], occupancy[name] = (
                here.instance.problem.for_all(here.equations.stack.split(each))
                for each in (policy, time)
            )
            utilities[name] = (above.utilities - below.utilities) / width
            if not (quotient.has_effect or np.abs([*time, *utilities[name]]).max() > _NOISE):
                idle.append(name)
    doubts = [IDLE.format(listed(idle))] if idle else []
    announce(True, "", [*found.remarks, *doubts])
    return Sensitivity(announced(found.solution), profile, occupancy, utilities)
