"""One call of `solve`, in a form that travels to a worker and back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.base.arrays import Profile
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.resolving import changed
from cmg_spiel.solution import Solution
from cmg_spiel.solving import solve_silently
from cmg_spiel.sweeps.dispatch import Task
from cmg_spiel.sweeps.failure import Failure
from cmg_spiel.utilities.term import Utility

Result = Solution | Failure


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    game: MarkovGame
    utility: Utility
    terms: Utility
    """The utility, resolved."""
    solver: Solver | None
    tolerance: float
    time_limit: float | None
    start: Profile | None = None
    symmetric: bool | None = None

    @property
    def own_fields(self) -> dict[str, Any]:
        """Those of the solution that the caller has."""
        meant = changed((self.utility, self.terms))
        return {"game": self.game, "utility": self.utility, "_resolved": meant}

    def task(self, deliver: Callable[[Result], None]) -> Task:
        """The solution will hold the caller's own game, utility and solver, and no copies."""
        work = functools.partial(
            solve_for_transport,
            self.terms,
            self.solver,
            self.tolerance,
            self.time_limit,
            start=self.start,
            symmetric=self.symmetric,
        )
        own = self.own_fields | {"solver": self.solver}

        def receive(found: Any) -> None:
            deliver(found if isinstance(found, Failure) else Solution(**(own | found)))

        return Task(self.game, work, receive)


def solve_for_transport(
    utility: Utility,
    solver: Solver | None,
    tolerance: float,
    time_limit: float | None,
    game: MarkovGame,
    *,
    start: Profile | None = None,
    symmetric: bool | None = None,
    remarks: bool = True,
) -> dict[str, Any]:
    """The fields of the solution but the game, the utility and any solver that the caller has."""
    solution, outcome = solve_silently(
        game,
        utility,
        solver=solver,
        tolerance=tolerance,
        progress=False,
        time_limit=time_limit,
        start=start,
        symmetric=symmetric,
    )
    if outcome.interrupted:
        raise KeyboardInterrupt
    known = ("game", "utility", "_resolved", *["solver"] * bool(solver))
    fields = {name: value for name, value in vars(solution).items() if name not in known}
    return fields if remarks else fields | {"message": outcome.finding}
