"""An equilibrium of a small stage game of any number of players, at the end of its logit path.

See Turocy, "A dynamic homotopy interpretation of the logistic quantal response equilibrium
correspondence", Games and Economic Behavior 51, 2005.
"""

import numpy as np

from cmg_spiel.algorithms.iteration.kernels.dense import gaussian_elimination
from cmg_spiel.algorithms.iteration.kernels.stage import (
    action_values,
    indifference_system,
    normalize,
    refine_on_support,
)
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.kernels import inner_kernel

_MAX_STEPS, _CORRECTIONS = 300, 6
_FIRST_TRY, _LAST_TRY = 20.0, 1e12
_RAREST = 1e-100


@inner_kernel
def logit_path_equilibrium(payoffs: Array, offsets: Array, slacks: Array, seed: int) -> Array:
    """Returns an equilibrium of a stage game, by following its logit equilibria `log mix = log
    prior + precision * action values - w` from precision 0 upwards. `w` normalizes each player's
    mix.

    A point holds the logarithms, each player's `w`, and the precision. `seed` varies the prior, so
    that no symmetry makes the path branch.
    """
    prior, size = np.empty(offsets[-1]), offsets[-1] + len(payoffs) + 1
    for action in range(len(prior)):
        prior[action] = 1.5 + np.sin(1.0 + seed * (action + 1.7))
    normalize(offsets, prior)
    mix, found, point, tangent = prior.copy(), prior.copy(), np.zeros(size), np.zeros(size)
    for action in range(len(prior)):
        point[action] = np.log(prior[action])
    tangent[-1], length, try_at = 1.0, 0.0, _FIRST_TRY
    for _ in range(_MAX_STEPS):
        trial, is_near = point.copy(), False
        for k in range(size):
            trial[k] += length * tangent[k]
        for correction in range(_CORRECTIONS):
            step, largest = _corrector_step(payoffs, offsets, prior, trial, tangent, mix), 0.0
            for k in range(size):
                trial[k] += step[k, 0]
                largest += abs(step[k, 0]) / (1 + 0.01 * abs(trial[k]))
            is_near = largest < 1e-4
            if is_near or not largest < 0.3 * size / (1 + 3 * correction):
                break
        norm = 0.0
        for k in range(size):
            norm += step[k, 1] ** 2
        # The norm is one over the squared cosine of the turn.
        if length and not (is_near and norm < 1.2 and trial[-1] > 0):
            length /= 2
            continue
        point, length = trial, length * (2.0 if correction < 3 else 1.0) if length else 1.0
        for k in range(size):
            tangent[k] = step[k, 1] / np.sqrt(norm)
        if point[-1] >= try_at:
            found, try_at = mix.copy(), 3 * point[-1]
            for action in range(len(mix)):
                found[action] *= found[action] * point[-1] > 0.1
            normalize(offsets, found)
            if refine_on_support(payoffs, offsets, found, slacks) <= 1 or try_at > _LAST_TRY:
                break
    return found


@inner_kernel
def _corrector_step(
    payoffs: Array, offsets: Array, prior: Array, point: Array, tangent: Array, mix: Array
) -> Array:
    """Returns the Newton correction and the new tangent. It sets `mix` to the point's policy."""
    size, actions = len(point), len(prior)
    for action in range(actions):
        mix[action] = max(np.exp(point[action]), _RAREST)
    slopes, _ = indifference_system(payoffs, offsets, mix, np.int64(0))
    values, system = action_values(payoffs, offsets, mix), np.zeros((size, size + 2))
    for player in range(len(payoffs)):
        total = actions + player
        system[total, size] = 1.0
        for action in range(offsets[player], offsets[player + 1]):
            for other in range(actions):
                system[other, action] = point[-1] * slopes[other, action] * mix[action]
            system[action, action] = system[action, total] = -1.0
            system[action, size - 1] = values[action]
            wanted = np.log(prior[action]) + point[-1] * values[action] - point[total]
            system[action, size] = point[action] - wanted
            system[total, action] = mix[action]
            system[total, size] -= mix[action]
    for k in range(size):
        system[-1, k] = tangent[k]
    system[-1, -1] = 1.0
    return gaussian_elimination(system)[0]
