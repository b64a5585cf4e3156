"""Checks a saved solution against a game whose fingerprint differs from the saved fingerprint."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cmg_spiel.algorithms.homotopy.responses import best_response_hints
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.exploitability import best_deviations, evaluation_from_deviations
from cmg_spiel.evaluation.seating import build_evaluation_problem, results_by_player
from cmg_spiel.formats.saved.encoding import UnsavedTerm
from cmg_spiel.model.chains.occupancy import occupancies
from cmg_spiel.model.game import interface_of
from cmg_spiel.utilities.term import summands_of, terms_by_player

_OCCUPANCY_TOLERANCE = 1e-9
_UTILITY_TOLERANCE = 1e-6
"""How far a saved utility or gain may be from the recomputed one, as a share of the reward range.

This allows for the interpolated cost of a saved `Effort`.
"""


def saved_results_match_game(fields: Mapping[str, Any]) -> bool:
    """Returns whether a saved solution's occupancy, utilities and gains agree with recomputed ones.

    `fields` holds the attributes of the `Solution`, among them its game.

    If the file could not keep a term, only the occupancy is compared.
    """
    game, profile, utility = fields["game"], fields["profile"], fields["utility"]
    terms = (
        term for entry in terms_by_player(utility, game.num_players) for term in summands_of(entry)
    )
    is_known = not any(isinstance(term, UnsavedTerm) for term in terms)
    problem = build_evaluation_problem(game, utility if is_known else None, profile)
    tables, seated = problem.interface, problem.profile_by_seat(profile)
    occupancy = occupancies(tables, seated)
    by_player = occupancy
    if tables.roles:
        by_player = tuple(
            map(tables.roles.split_occupancy(occupancy[0]).__getitem__, tables.roles.of_players)
        )
    pairs = zip(by_player, fields["occupancy"], strict=False)
    if not all(
        np.allclose(now, then, rtol=_OCCUPANCY_TOLERANCE, atol=_OCCUPANCY_TOLERANCE)
        for now, then in pairs
    ):
        return False
    if not is_known:
        return True
    objectives = limits.allocate_permits(tables, problem.objectives, seated, occupancy)
    if not tables.roles:
        prices = [np.nan_to_num(own) for own in fields.get("prices", ())]
        weight = limits.penalty_weight_above_prices(tables, objectives, prices)
        objectives = limits.penalize_hard_limits(tables, objectives, weight)
    found = best_deviations(tables, objectives, seated, occupancy, best_response_hints)
    now = results_by_player(game, evaluation_from_deviations(found, occupancy), ())[0]
    gaps = np.resize([each.bound_gap for each in found], game.num_players)
    tolerances = _UTILITY_TOLERANCE * interface_of(game).reward_ranges
    with np.errstate(invalid="ignore"):
        agrees = np.abs(now.utilities - fields["utilities"]) <= tolerances
        agrees &= now.gains - gaps <= fields["gains"] + tolerances
    return bool(np.all(agrees | (fields["utilities"] == -np.inf)))
