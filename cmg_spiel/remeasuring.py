"""Checks a saved solution against a game whose fingerprint is not the saved one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cmg_spiel.algorithms.homotopy.responses import response_hints
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.exploitability import deviations
from cmg_spiel.evaluation.seating import problem_at
from cmg_spiel.formats.saved.encoding import UnsavedTerm
from cmg_spiel.model.chains.occupancy import occupancies
from cmg_spiel.model.game import interface_of
from cmg_spiel.utilities.term import parts_of, per_player

_SAME_TIME, _SAME_UTILITY = 1e-9, 1e-6
"""The second is a share of the reward range, with room for the straight lines of a saved Effort."""


def still_holds(fields: Mapping[str, Any]) -> bool:
    """Whether the occupancy, the utilities and the gains of a `Solution` are true of its game.

    Under a term that the file could not keep, only the occupancy can be measured.
    """
    game, profile, utility = fields["game"], fields["profile"], fields["utility"]
    terms = (term for entry in per_player(utility, game.num_players) for term in parts_of(entry))
    is_known = not any(isinstance(term, UnsavedTerm) for term in terms)
    problem = problem_at(game, utility if is_known else None, profile)
    tables, seated = problem.interface, problem.seated(profile)
    occupancy = occupancies(tables, seated)
    pairs = zip(occupancy, fields["occupancy"], strict=False)
    if not all(np.allclose(now, then, rtol=_SAME_TIME, atol=_SAME_TIME) for now, then in pairs):
        return False
    if not is_known:
        return True
    prices = [np.nan_to_num(own) for own in fields.get("prices", ())]
    weight = limits.weight_above(tables, problem.objectives, prices)
    objectives = limits.penalized(tables, problem.objectives, weight)
    found = deviations(tables, objectives, seated, occupancy, response_hints)
    room = _SAME_UTILITY * interface_of(game).reward_ranges
    return all(
        saved == -np.inf
        or (abs(now.utility - saved) <= most and now.gain - now.looseness <= gain + most)
        for now, saved, gain, most in zip(
            found, fields["utilities"], fields["gains"], room, strict=False
        )
    )
