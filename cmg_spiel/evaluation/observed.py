"""A lower bound on the gain of a deviator whose policy depends only on an observation of the state.

The best such policy may be stochastic, and finding it is NP-hard (Vlassis, Littman and Barber, ACM
Transactions on Computation Theory 4, 2012). So this is mirror ascent from several starts, in which
each policy is evaluated exactly.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile, first_equal_rows
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.bracket import policy_utility
from cmg_spiel.evaluation.exploitability import Deviation, best_response_problem
from cmg_spiel.evaluation.problem import Target
from cmg_spiel.model.chains.occupancy import finite_part
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import state_labels
from cmg_spiel.model.naming.names import Names
from cmg_spiel.model.tables import GameInterface
from cmg_spiel.utilities.objective import Objective

_FEWEST_STARTS, _MOST_STARTS, _CHOICES_IN_ALL_STARTS = 2, 30, 20_000
"""The random starts are as many as have so many choices together, within these bounds."""
_MOST_STEPS, _PRECISION, _LOGIT_RANGE = 200, 1e-11, 40.0
_SMOOTHINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
"""The widths, in reward ranges, to which the kinks of maxima are smoothed in turn."""


def read_observations(observations: Any, names: Names) -> list[Array]:
    """Returns `[S]` for each player: the number of the observation that they have in each state."""
    classes, size = [], len(names.states)
    given = labelled.read_list_by_player("observations", observations, names)
    for own in (given := list(given) if isinstance(given, Iterable) else [given]):
        own = np.arange(size) if own is None else own
        own = np.asarray(labelled.align_by_labels("observations", own, state_labels(names)))
        if len(given) != len(names.players) or own.shape[:1] != (size,):
            raise InputError(
                f"observations must be a list of one array for each player, with a row for each of "
                f"the {size:,} states, as game.observations is."
            )
        own = own.astype(str) if own.dtype == object else own + 0 if own.dtype.kind == "f" else own
        classes.append(np.unique(first_equal_rows(own), return_inverse=True)[1])
    return classes


def observed_gain(
    game: GameInterface,
    objective: Objective | None,
    profile: Profile,
    player: int,
    classes: Array,
    deviation: Deviation,
) -> float:
    """Returns the best gain found for a policy that is the same in all states of a class.

    It is at least 0, since the player may also keep to their policy in `profile`. `deviation` is
    the player's best response when they see the state, which bounds the result.
    """
    ascent, scale = _Ascent(game, objective, profile, player, classes), game.reward_ranges[player]
    own, best = deviation.utility - game.reward_origins[player], -np.inf
    for logits in ascent.starts(deviation.response, profile[player]):
        is_closed = (
            max(best - own, 0.0) >= deviation.gain - _PRECISION * scale
            if own > -np.inf
            else best > own
        )
        if is_closed or (best > -np.inf and clock.current().is_past_grace_period()):
            break
        best = max(best, ascent.climb(logits))
    return float(np.clip(best - own, 0.0, deviation.gain)) if best > -np.inf else 0.0


class _Ascent:
    """Mirror ascent on the `[O, A]` logits of one player's policy by observation.

    Where states of one class have different legal actions, the policy is the softmax over those.
    """

    def __init__(
        self,
        game: GameInterface,
        objective: Objective | None,
        profile: Profile,
        player: int,
        classes: Array,
    ) -> None:
        self._game, self._hard, self._profile = game, objective, profile
        self._scale = game.reward_ranges[player]
        objective = objective or Objective.zero(game, player)
        penalized = objective.with_hard_limits_as_penalties(limits.WEIGHTS[0] * self._scale)
        self._problem, faced = best_response_problem(game, penalized, profile, player, Target())
        self._objective, self._choices = faced or None, game.choices[player]
        self._shape = classes.max() + 1, self._choices.width
        self._cells = classes[self._choices.states] * self._choices.width + self._choices.actions

    def _totals(self, by_choice: Array) -> Array:
        """Returns the `[O, A]` sums of an array by choice over the states of each class."""
        return np.bincount(self._cells, by_choice, np.prod(self._shape)).reshape(self._shape)

    def starts(self, *policies: Array) -> Iterator[Array]:
        """Yields logits for some `[S, A]` policies averaged over each class, then random ones."""
        for policy in map(self._choices.pack, policies):
            shares = self._totals(finite_part(self._problem.occupancy(policy)) + 1e-9 * policy)
            yield np.log(shares / (shares.sum(axis=1, keepdims=True) + 1e-300) + 1e-3)
        rng, count = np.random.default_rng(0), _CHOICES_IN_ALL_STARTS // self._choices.size
        for k in range(np.clip(count, _FEWEST_STARTS, _MOST_STARTS)):
            yield 3 * min(k, 1) * rng.normal(size=self._shape)

    def climb(self, logits: Array) -> float:
        """Returns the highest utility within the hard limits that an ascent from `logits` finds."""
        has_kinks, best = self._objective and self._objective.num_maxima, -np.inf
        for smoothing in self._scale * np.array(_SMOOTHINGS[: None if has_kinks else 1]):
            (value, policy, occupancy, mix), step = self._evaluate(logits, smoothing), 1.0
            direction = self._direction(policy, occupancy, mix)
            for _ in range(_MOST_STEPS):
                moved = logits + step * direction
                moved = np.maximum(moved - moved.max(axis=1, keepdims=True), -_LOGIT_RANGE)
                found = self._evaluate(moved, smoothing)
                if (rise := found[0] - value) > 0:
                    logits, (value, policy, occupancy, mix), step = moved, found, 2 * step
                    direction = self._direction(policy, occupancy, mix)
                else:
                    step /= 4
                if (
                    not abs(rise) > _PRECISION * self._scale
                    or clock.current().is_past_grace_period()
                ):
                    break
            response = self._choices.spread(policy)
            if not limits.violations(self._game, self._hard, self._profile, response=response):
                best = max(best, policy_utility(self._problem, self._objective, policy, occupancy))
        return best

    def _evaluate(self, logits: Array, smoothing: float) -> tuple[float, Array, Array, Array]:
        """Returns the utility with its maxima smoothed, the policy, its occupancy, and the weight
        of each affine piece in the smoothed maxima.
        """
        policy = np.exp(self._choices.log_normalized(logits.take(self._cells)))
        occupancy, own, mix = self._problem.occupancy(policy), self._objective, np.zeros(0)
        value = policy_utility(self._problem, own, policy, occupancy)
        if own and own.num_maxima:
            levels = (finite_part(occupancy) @ own.pieces + own.offsets) / smoothing
            weights = np.exp(levels - own.max_over_pieces(levels)[own.groups])
            value -= smoothing * np.log(np.bincount(own.groups, weights)).sum()
            mix = own.normalize_piece_weights(weights)
        return value, policy, occupancy, mix

    def _direction(self, policy: Array, occupancy: Array, mix: Array) -> Array:
        """Returns the natural gradient in the logits: each action's mean advantage in a class."""
        problem, own, choices = self._problem, self._objective, self._choices
        tables, occupancy = problem.tables, finite_part(occupancy) + 1e-100 * policy
        rewards = tables.rewards[0] + (own.gradient(occupancy, mix) if own else 0.0)
        values = np.nan_to_num(problem.values(policy, rewards), neginf=-1e9 * self._scale)
        q_values = rewards + tables.transitions @ (tables.continuation[0] * values)
        if problem.shocks:
            q_values += problem.shocks.slopes(choices, np.log(policy))[0]
        advantages = q_values - choices.totals(policy * q_values)[choices.states]
        means = self._totals(occupancy * advantages) / (self._totals(occupancy) + 1e-300)
        return np.asarray(means / self._scale)
