"""PGL in the form of OpenSpiel's algorithms: a game goes in, and a policy comes out."""

import dataclasses
from typing import Any

from open_spiel.python.policy import TabularPolicy

from cmg_spiel.algorithms.gradient.pgl.solver import PGL
from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.solving import solve_silently, warn_unless_converged
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.utilities.term import Utility

__all__ = ["PGL", "solve"]


def solve(
    game: GameLike,
    utility: Utility = None,
    *,
    tolerance: float = 1e-7,
    progress: bool | None = None,
    **settings: Any,
) -> TabularPolicy:
    """Runs `PGL(**settings)` and returns only the policy, as OpenSpiel's algorithms do.

    `game`, `utility`, `tolerance` and `progress` are as for `cmg_spiel.solve`, and it warns alike.

    >>> policy = solve("cmg_el_farol", polish=True)
    >>> policy.action_probability_array[-1].round(2).tolist()
    [0.29, 0.71]
    """
    known = [field.name for field in dataclasses.fields(PGL)]
    for name in sorted(settings.keys() - known):
        raise InputError(f"PGL has no setting {name!r}. {checks.suggestion(name, known)}")
    solution, _ = solve_silently(
        game, utility, solver=PGL(**settings), tolerance=tolerance, progress=progress
    )
    return warn_unless_converged(solution).policy
