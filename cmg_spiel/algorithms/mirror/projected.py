"""A projected step, scaled for each action by the curvature that its flow meets on the way ahead.

It suits terms that leave some actions out of use, which exponentials approach only slowly. See
Bertsekas, Gafni and Gallager, "Second derivative algorithms for minimum delay distributed routing
in networks", IEEE Transactions on Communications 32, 1984.
"""

import functools

import numpy as np

from cmg_spiel.algorithms.mirror.ascent import Ascent, Seat
from cmg_spiel.base.arrays import Array
from cmg_spiel.model.moves import Choices

_LARGEST_FALL, _PROJECTIONS, _LOOK_AHEAD = 0.9, 6, 6
_NUDGE = 1e-3
# A state that swings back gets more damping, and loses it again step by step.
_FIRST_DAMPING, _DAMPINGS, _RISE, _FALL, _NOTICED = 0.1, (1e-3, 10.0), 4.0, 1.3, 1e-8


class Projected:
    """Projected gradient steps, with heavy-ball momentum and a damping for each state.

    Args:
        caution: Multiplies the curvatures, since all states on a path move at once.
        momentum: The share of a step that is carried into the next.
    """

    def __init__(self, ascent: Ascent, caution: float, momentum: float) -> None:
        self._ascent, self._caution, self._momentum = ascent, caution, momentum
        self._rng = np.random.default_rng(0)
        self._dampings = np.full(ascent.game.num_states, _FIRST_DAMPING)
        self._moves = [np.zeros(seat.choices.size) for seat in ascent.seats]

    def step(self) -> None:
        ascent, answers = self._ascent, []
        before = ascent.policies
        for seat, policy, last in zip(ascent.seats, before, self._moves, strict=True):
            stiffness = self._caution * self._curvatures(seat, policy) + 1e-6
            stiffness += self._dampings[seat.choices.states]
            push = self._momentum * stiffness * last
            answers.append(functools.partial(_answer, seat.choices, policy, stiffness, push))
        ascent.move(ascent.aim(answers))
        moves = [new - old for new, old in zip(ascent.policies, before, strict=True)]
        swings, sizes = np.sum(
            [
                [seat.choices.totals((move + last / 2) * last), seat.choices.totals(last**2)]
                for seat, move, last in zip(ascent.seats, moves, self._moves, strict=True)
            ],
            axis=0,
        )
        raised = np.clip(
            _RISE * self._dampings * self._rng.uniform(0.7, 1.3, len(sizes)), *_DAMPINGS
        )
        self._dampings = np.where((swings < 0) & (sizes > _NOTICED), raised, self._dampings / _FALL)
        self._moves = moves

    def _curvatures(self, seat: Seat, policy: Array) -> Array:
        """The rate at which each advantage falls with its own action's probability."""
        own, in_state = seat.curvatures, seat.objective.entropies / seat.scale
        if seat.objective.functions:
            of_action, of_state = self._custom_curvatures(seat, policy)
            own, in_state = own + of_action, in_state + of_state
        ahead = self._squared_flows(seat, seat.choices.totals(policy * in_state) / seat.visits)
        return np.asarray(
            own / np.maximum(policy, 1e-300) + seat.visits[seat.choices.states] * ahead
        )

    def _squared_flows(self, seat: Seat, costs: Array) -> Array | float:
        """For some steps after each choice: each state's cost times the squared flow into it."""
        if not costs.any():
            return 0.0
        game, i, totals = self._ascent.game, seat.number, costs
        squared = game.under([policy**2 for policy in self._ascent.policies])
        for _ in range(_LOOK_AHEAD):
            totals = costs + squared.chain @ (game.continuation[i] ** 2 * totals)
        return squared.futures(totals, [i])[0]

    def _custom_curvatures(self, seat: Seat, policy: Array) -> tuple[Array, Array]:
        """The fall of each entry of the gradient with the log of its action, and of its state."""
        own, occupancy = seat.choices, seat.visits[seat.choices.states] * policy

        def fall(shares: Array | float) -> Array:
            nudged = self._ascent.custom_gradient(seat, occupancy * (1 + _NUDGE * shares))
            return np.asarray((seat.gradient - nudged) / (_NUDGE * shares * seat.scale))

        shares = self._rng.normal(size=own.size)
        shares -= own.totals(policy * shares)[own.states]
        of_state, is_seen = np.maximum(fall(1.0), 0), np.abs(shares) > 1e-6
        of_action = np.clip(np.nan_to_num(fall(shares)), 0, of_state) * is_seen
        # An action that is almost sure hardly moves, so it is taken to be like the others.
        usual = own.maxima(of_action / np.maximum(of_state, 1e-300))[own.states]
        return np.where(is_seen, of_action, usual * of_state), of_state


def _answer(
    own: Choices, policy: Array, stiffness: Array, push: Array, advantages: Array
) -> tuple[Array, Array]:
    lowest, is_free, pull = -_LARGEST_FALL * policy, np.ones(own.size, bool), advantages + push
    for _ in range(_PROJECTIONS):
        mobility = is_free / stiffness
        level = own.totals(mobility * pull + ~is_free * lowest) / own.totals(mobility)
        move = (pull - level[own.states]) / stiffness
        stays = is_free & (move >= lowest)
        stays |= is_free & ~own.maxima(stays)[own.states]
        if np.array_equal(stays, is_free):
            break
        is_free = stays
    return own.log_normalized(np.log(policy + np.maximum(move, lowest) + 1e-300)), mobility
