"""Projected gradient steps for mirror ascent, scaled by an estimate of the diagonal Hessian.

They suit terms that leave some actions out of use, which exponentials approach only slowly. See
Bertsekas, Gafni and Gallager, "Second derivative algorithms for minimum delay distributed routing
in networks", IEEE Transactions on Communications 32, 1984.
"""

import functools

import numpy as np

from cmg_spiel.algorithms.engine import mirror_ascent
from cmg_spiel.algorithms.engine.estimates import EvaluatedPolicy
from cmg_spiel.algorithms.engine.lagrangian import Lagrangian
from cmg_spiel.algorithms.engine.responses import subtract_mean
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.backend import dot_along

_LARGEST_FALL, _PROJECTIONS, _LOOK_AHEAD = 0.9, 6, 6
_NUDGE, _MOMENTUM = 1e-3, 0.8
# A node that swings back gets more damping, and loses it again step by step.
_FIRST_DAMPING, _DAMPINGS, _RISE, _FALL, _NOTICED = 0.1, (1e-3, 10.0), 4.0, 1.3, 1e-8


class ProjectedGradientRule:
    """Takes projected gradient steps on the policy, in NumPy, with heavy-ball momentum and an
    adaptive damping for each state.

    Args:
        caution: Multiplies the curvatures, since all states on a path move at once.
        states: `[N]`: each node's. Those of one state share their damping.
    """

    def __init__(self, caution: float, states: Array) -> None:
        self._caution, self._states, self._rng = caution, states, np.random.default_rng(0)
        self._dampings, self._move = np.full(states.max() + 1, _FIRST_DAMPING), np.zeros((1, 1))

    def __call__(
        self, game: Lagrangian, state: mirror_ascent.AscentState
    ) -> mirror_ascent.AscentState:
        before, last, logit = state.at.policy, self._move, game.regularizer.logit
        stiffness = self._caution * self._curvatures(game, state.at) + 1e-6
        stiffness += self._dampings[self._states]
        push = _MOMENTUM * stiffness * last - (
            0 if logit is None else logit * np.log(before + 1e-300)
        )
        respond = functools.partial(
            _scaled_projected_step, game.operator.legal, before, stiffness, push
        )
        state, _ = mirror_ascent.primal_dual_step(game, state, respond)
        self._move = state.at.policy - before
        swings, sizes = (
            np.bincount(self._states, (each * last).sum(axis=0))
            for each in (self._move + last / 2, last + 0 * before)
        )
        raised = _RISE * self._dampings * self._rng.uniform(0.7, 1.3, len(sizes))
        has_swung = (swings < 0) & (sizes > _NOTICED)
        self._dampings = np.where(has_swung, raised.clip(*_DAMPINGS), self._dampings / _FALL)
        return state

    def _curvatures(self, game: Lagrangian, at: EvaluatedPolicy) -> Array:
        """Estimates how fast each action's advantage falls with that action's own probability."""
        scales, policy = game.regularizer.scales, at.policy
        own, in_state = (0 * policy + (0 if x is None else x) for x in (scales, game.entropy))
        if game.custom:
            of_action, of_state = self._custom_curvatures(game, at)
            own, in_state = own + of_action, in_state + of_state
        costs = totals = dot_along(policy, in_state) / at.occupancy
        if not costs.any():
            return np.asarray(own / np.maximum(policy, 1e-300))
        # For some steps after each action: each node's cost times the squared flow into it.
        squared = game.operator.against_policy(policy**2).averages
        chain = squared.chain(policy**2)
        for _ in range(_LOOK_AHEAD):
            totals = costs + chain.next_values(game.operator.discounts**2 * totals)
        return own / np.maximum(policy, 1e-300) + at.occupancy * squared.next_values(totals)  # type: ignore[no-any-return]

    def _custom_curvatures(self, game: Lagrangian, at: EvaluatedPolicy) -> tuple[Array, Array]:
        """Estimates the diagonal Hessian of the `Custom` terms by finite differences.

        It returns the parts in each action's log probability, and in each state's log occupancy.
        """
        gradient = game.custom_gradient(at.policy, at.occupancy)

        def fall(shares: Array | float) -> Array:
            nudged = game.custom_gradient(at.policy, at.occupancy * (1 + _NUDGE * shares))
            return np.asarray((gradient - nudged) / (_NUDGE * shares))

        shares = subtract_mean(self._rng.normal(size=at.policy.shape), at.policy)
        of_state, is_seen = np.maximum(fall(1.0), 0), np.abs(shares) > 1e-6
        of_action = np.clip(np.nan_to_num(fall(shares)), 0, of_state) * is_seen
        # An action that is almost sure hardly moves, so it is taken to be like the others.
        usual = (of_action / np.maximum(of_state, 1e-300)).max(axis=0)
        return np.where(is_seen, of_action, usual * of_state), of_state


def _scaled_projected_step(
    legal: Array, policy: Array, stiffness: Array, push: Array, q_values: Array
) -> tuple[Array, Array]:
    """Takes a projected gradient step from `policy` along `(q_values + push) / stiffness`. Returns
    the new policy, and the derivative of each probability in its Q-value.
    """
    lowest, is_free, pull = -_LARGEST_FALL * policy, legal, subtract_mean(q_values + push, policy)
    for _ in range(_PROJECTIONS):
        mobility = is_free / stiffness
        level = (mobility * pull + ~is_free * lowest).sum(axis=0) / mobility.sum(axis=0)
        move = (pull - level) / stiffness
        stays = is_free & (move >= lowest)
        stays |= is_free & ~stays.any(axis=0)
        if np.array_equal(stays, is_free):
            break
        is_free = stays
    moved = (policy + np.maximum(move, lowest)) * legal
    return moved / moved.sum(axis=0), mobility
