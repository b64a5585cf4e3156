"""Newton's method at a temperature near 0, for an equilibrium right beside the prior.

In `chart` coordinates this is the semismooth Newton method (Qi and Sun, Mathematical Programming
58, 1993). From near a regular equilibrium it converges to that one, stable or not, provided that it
starts with the right actions in use. A prior does not say which those are, so several guesses are
made.
"""

from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.algorithms.homotopy.equations import LogitEquations, Point
from cmg_spiel.algorithms.homotopy.pseudo_transient import LEAST_DAMPING

_E = 1e-9
_THRESHOLDS = (1e-3, 3e-2, 1e-5)
"""Probabilities below one of these are guessed to be 0."""
_AS_GOOD_AS_ZERO = 1e-7
_KINK_WIDTHS = (1e-2, 1e-4, 0.9)
"""The pieces of a maximum within about one of these of the largest are guessed to tie with it."""
_UNUSED = 2 * chart.LOG_FLOOR
_ITERATIONS = 12
_SETTLED = 1e-11
# A step this long comes of a singular system: the guess was wrong.
_WILD_MOVE = 3.0


def support_guesses(path: LogitEquations) -> Iterator[Point]:
    """Yields starting points near the prior, each with another guess at the support."""
    tried = set()
    has_kinks = path.terms and any(len(player.groups) for player in path.terms.players)
    for width in _KINK_WIDTHS if has_kinks else (_E,):
        unknowns = path.prior_point(width).unknowns
        prior = path.with_exact_values(path.point_from_unknowns(np.append(unknowns[:-1], _E)))
        as_given = path.with_exact_values(_drop_rare_actions(path, prior, _AS_GOOD_AS_ZERO))
        exact = [as_given] if solves_equations(path, as_given) else []
        thinned = (_drop_rare_actions(path, prior, threshold) for threshold in _THRESHOLDS)
        for guess in (*exact, *thinned, drop_inferior_actions(path, prior)):
            if (support := (guess.probabilities > _E).tobytes()) not in tried:
                tried.add(support)
                yield path.with_exact_values(guess)


def _drop_rare_actions(path: LogitEquations, point: Point, threshold: float) -> Point:
    unknowns = point.unknowns.copy()
    rare = point.policy < threshold * path.stack.state_maxima(point.policy)[path.stack.states]
    # Where a term keeps every action in use, the first step brings these back.
    unknowns[path.first_policy : -1][rare] = _UNUSED
    for player in path.terms.players if path.terms else ():
        mix = unknowns[path.num_values :][player.mix]
        mix[mix < np.log(threshold)] = _UNUSED
    return path.point_from_unknowns(unknowns)


def drop_inferior_actions(path: LogitEquations, point: Point) -> Point:
    """Drops from the support each action whose disadvantage is larger than its probability."""
    coordinates = point.coordinates.copy()
    coordinates[path.first_policy : -1] += path.centred_residuals(point)
    with np.errstate(all="ignore"):
        return path.point_at(coordinates)


def newton_steps(path: LogitEquations, point: Point) -> Iterator[Point]:
    """Yields the iterates of Newton's method from `point`, until one solves the equations or the
    steps diverge.
    """
    dampings = np.full(path.tables.num_states, LEAST_DAMPING)
    for _ in range(_ITERATIONS):
        if solves_equations(path, point):
            return
        with np.errstate(all="ignore"):
            try:
                step = path.linearize(point, dampings).newton_step(point)
            except np.linalg.LinAlgError:
                return
            in_use = point.policy > _E
            if not np.abs(step[path.first_policy : -1][in_use]).max() < _WILD_MOVE:
                return
            point = path.point_at(point.coordinates + step)
        if not np.isfinite(point.residual).all():
            return
        yield point


def solves_equations(path: LogitEquations, point: Point) -> bool:
    return path.largest_residuals(point)[1] <= max(_SETTLED, path.rounding_error)
