"""Lowers `e` without keeping to the path, by pseudo-transient continuation.

The path turns back at every fold, and a large game has folds in thousands of its states. Here each
state slides past its own, all at once: its Newton step is damped as an implicit step of logit
dynamics would be, and the damping vanishes as the state settles. That ends at an equilibrium near
the start far sooner than the path would, but nothing guarantees that it ends. See Kelley and Keyes,
"Convergence analysis of pseudo-transient continuation", SIAM J. Numerical Analysis 35, 1998.
"""

from collections.abc import Iterator

import numpy as np

from cmg_spiel.algorithms.continuation.to_zero import LOWEST_PARAMETER
from cmg_spiel.algorithms.homotopy.equations import LogitEquations, Point
from cmg_spiel.base.arrays import Array

# Damping per unit of a state's own defect, and of the largest anywhere.
_OWN_DAMPING, _SHARED_DAMPING = 2.0, 0.5
# With less, the reduced system of a game with ties loses all its digits as `e` falls.
LEAST_DAMPING = 1e-8
# A state that overshoots or swings back gets more damping, and loses it again step by step.
_DAMPING_RISE, _DAMPING_FALL = 4.0, 3.0
_LARGEST_MOVE, _CALM_MOVE, _NOTICED_MOVE = 0.3, 0.03, 1e-3
_LARGEST_DROP = 32.0
_E_PER_RESIDUAL, _MANY_STATES = 2.0, 100


def pseudo_transient_steps(path: LogitEquations, point: Point) -> Iterator[Point]:
    """Takes damped Newton steps while lowering `e`, and yields each point. It stops when `e`
    reaches `LOWEST_PARAMETER`, or a linear solve fails.
    """
    memory, previous = np.zeros(path.tables.num_states), np.zeros_like(point.policy)
    drop = 2.0
    while point.parameter > LOWEST_PARAMETER:
        residuals, largest = path.largest_residuals(point)
        if len(residuals) > _MANY_STATES and largest == residuals.max():
            # A few of many states are always restless, and must not hold up the others.
            largest = float(np.sqrt(np.mean(residuals**2)))
        damping = np.maximum(
            np.maximum(memory, _OWN_DAMPING * residuals), _SHARED_DAMPING * largest + LEAST_DAMPING
        )
        # A temperature below the defect would amplify it.
        e = min(point.parameter, max(_E_PER_RESIDUAL * largest, point.parameter / drop))
        with np.errstate(all="ignore"):
            try:
                step = path.linearize(point, damping).newton_step_to_parameter(e)
                moved, overshot = _take_clipped_step(path, point, step)
            except np.linalg.LinAlgError:
                return
        if not np.isfinite(moved.residual).all():
            return
        move = moved.policy - point.policy
        sizes = path.stack.state_maxima(np.abs(move))
        swung = path.stack.state_totals((move + 0.3 * previous) * previous) < 0
        raised = np.clip(damping * _DAMPING_RISE, point.parameter, 1.0)
        memory = np.where(
            overshot | (swung & (sizes > _NOTICED_MOVE)), raised, memory / _DAMPING_FALL
        )
        drop = min(2 * drop, _LARGEST_DROP) if sizes.max() < _CALM_MOVE else 2.0
        point, previous = moved, move
        yield point


def _take_clipped_step(path: LogitEquations, point: Point, step: Array) -> tuple[Point, Array]:
    """Applies `step`, shortened in each state where it would move a probability too far. Returns
    the new point, and an `[S]` mask of the shortened states.
    """
    moved = path.point_at(point.coordinates + step)
    sizes = path.stack.state_maxima(np.abs(moved.policy - point.policy))
    overshot = sizes > _LARGEST_MOVE
    if not overshot.any() or not np.isfinite(step).all():
        return moved, overshot
    policy_step = step[path.first_policy : -1]
    in_use = np.maximum(point.policy, moved.policy) > moved.parameter
    # An action that comes back moves no probability until its coordinate is near 0.
    depth = -point.coordinates[path.first_policy : -1] - _LARGEST_MOVE
    free = np.clip(policy_step, 0, np.maximum(depth, 0)) * in_use
    reach = np.maximum(path.stack.state_maxima(np.abs((policy_step - free) * in_use)), sizes)
    share = _LARGEST_MOVE / np.where(overshot, reach, _LARGEST_MOVE)
    policy_step[:] = free + share[path.stack.states] * (policy_step - free)
    # The values of the whole step no longer fit.
    return path.with_exact_values(path.point_at(point.coordinates + step)), overshot
