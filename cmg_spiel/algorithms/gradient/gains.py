"""Upper bounds on the players' gains from deviating, as a JAX function of the profile.

A player's terms lie below their tangent, so policy iteration with the tangent as the reward bounds
the best response. A maximum of affine pieces, such as a limit, enters by multipliers. Any of those
give a bound, and the search for the least is resilient backpropagation (Riedmiller and Braun,
IEEE International Conference on Neural Networks, 1993).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cmg_spiel.algorithms.gradient.flow import FlowConstraints
from cmg_spiel.algorithms.gradient.jax_game import JaxGame, floor_occupancy
from cmg_spiel.base.arrays import segment_starts
from cmg_spiel.base.backend import Tensor, dot_along
from cmg_spiel.evaluation import limits
from cmg_spiel.utilities.objective import Objective

_MOST_ITERATIONS, _PRICE_ROUNDS = 1000, 60


class Pieces(NamedTuple):
    """What `gain_bounds` must know of the statistics of all players' terms, `X` in all.

    Attributes:
        leaders: `[X]`: the statistic whose multiplier each one takes, which is its own unless it
            belongs to a shared limit.
        is_shared: `[X]`: whether it belongs to one.
        allowed, weights: `[X]`: for a hard limit, the excess that counts as none and the weight of
            its penalty. Infinity and 1 for any other statistic.
    """

    leaders: Tensor
    is_shared: Tensor
    allowed: Tensor
    weights: Tensor

    @classmethod
    def from_objectives(
        cls, hard: Sequence[Objective | None], penalized: Sequence[Objective | None]
    ) -> "Pieces":
        """Reads the players' objectives, given with their hard limits and with penalties."""
        ends = segment_starts(np.array([own.num_statistics if own else 0 for own in hard]))[1:]
        found = cls(
            np.arange(size := ends[-1]), np.zeros(size, bool), np.full(size, np.inf), np.ones(size)
        )

        def first_piece(player: int, group: int) -> int:
            own: Any = hard[player]
            return int(ends[player] - len(own.offsets) + own.first_piece_index(group))

        for player, (own, soft) in enumerate(zip(hard, penalized, strict=True)):
            for share in own.shares if own else ():
                pair = first_piece(player, share.group) + np.arange(2)
                found.leaders[pair] = first_piece(share.leader, share.leaders_group) + np.arange(2)
                found.is_shared[pair] = True
            for limit in soft.limits if soft else ():
                if own and limit.group in own.hard_groups:
                    found.allowed[k := first_piece(player, limit.group)] = limits.slack_of(limit)
                    found.weights[k] = limit.weight
        return found


@jax.jit
def gain_bounds(game: JaxGame, rivals: Tensor, policy: Tensor, pieces: Pieces) -> Tensor:
    """Returns `[n]` upper bounds on what each player gains by leaving `policy` against `rivals`.

    The bound of a player who breaks a hard limit is infinite.
    """
    flow, terms = FlowConstraints(game, rivals, policy), game.terms
    occupancy = flow.occupancy() * floor_occupancy(policy) * game.live
    owners = terms.owners[:, terms.groups]

    def utilities(at: Tensor, mix: Tensor | None) -> Tensor:
        logs = jnp.log(jnp.where(game.live > 0, at, 1.0) + jnp.finfo(at.dtype).tiny)
        return game.utilities(flow.play, at, logs, mix)

    def levels(at: Tensor) -> Tensor:
        return terms.statistics_at(game, flow.play, at) + terms.offsets

    attained = utilities(occupancy, None)

    def bound(mix: Tensor | None, guess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, transpose = jax.vjp(lambda at: utilities(at, mix), occupancy)
        tangent = transpose(jnp.ones_like(value))[0] * game.live
        response, residuals = _best_response(game, *jax.lax.stop_gradient((rivals, tangent, guess)))
        visited = FlowConstraints(game, rivals, response).occupancy() * response * game.live
        rise = dot_along(tangent, visited - occupancy) + residuals * visited.sum(axis=0)
        return value - attained + game.sum_by_player(rise), response, visited

    if terms.statistics is None:
        return jnp.maximum(bound(None, policy)[0], 0.0)

    def adjust_multipliers(carry: tuple[Tensor, ...], _: None) -> tuple[Any, Tensor]:
        logits, steps, before, guess = carry
        count = terms.owners.shape[1]
        weights = jnp.exp(logits - jax.ops.segment_max(logits, terms.groups, count)[terms.groups])
        mix = weights / jax.ops.segment_sum(weights, terms.groups, count)[terms.groups]
        gains, response, visited = bound(mix, guess)
        reached = levels(visited)
        # With the mean of the other pieces taken off, the sign survives a multiplier near 1.
        others = jax.ops.segment_sum(reached, terms.groups, count)[terms.groups] - reached
        slopes = (
            reached
            - others / jnp.maximum(jnp.bincount(terms.groups, length=count) - 1, 1)[terms.groups]
        )
        # A shared limit has one price, which moves to lower the largest gain.
        slopes *= ~pieces.is_shared | (owners[gains.argmax()] > 0)
        signs = jnp.sign(jax.ops.segment_sum(slopes, pieces.leaders, len(mix))[pieces.leaders])
        steps = jnp.minimum(steps * jnp.where(signs * before < 0, 0.5, 1.1), 4.0)
        gains = jnp.where(pieces.is_shared.any(), gains.max(), gains)
        return jax.lax.stop_gradient((logits + steps * signs, steps, signs, response)), gains

    zeros = jnp.zeros_like(terms.offsets)
    start = zeros, zeros + 1, zeros, jax.lax.stop_gradient(policy)
    gains = jax.lax.scan(adjust_multipliers, start, length=_PRICE_ROUNDS)[1].min(axis=0)
    excess = levels(occupancy) / pieces.weights - pieces.allowed
    is_broken = owners @ (excess > 100 * jnp.finfo(policy.dtype).eps) > 0
    return jnp.where(is_broken, jnp.inf, jnp.maximum(gains, 0.0))


def _best_response(
    game: JaxGame, rivals: Tensor, rewards: Tensor, guess: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns an optimal policy for `[A, N]` rewards by policy iteration from `guess`, and for each
    node its player's largest Bellman residual.
    """
    legal, eps = game.operator.legal, float(jnp.finfo(rewards.dtype).eps)

    def improve(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        _, policy, values, _, count = state
        flow = FlowConstraints(game, rivals, policy)
        values = flow.chain.values(dot_along(policy, rewards), values, eps)
        q_values = rewards + game.live * flow.play.next_values(values)
        best = jnp.where(legal, q_values, -jnp.inf)
        residuals = best.max(axis=0) - dot_along(policy, q_values)
        is_better = residuals > 20 * eps * jnp.abs(values).max()
        greedy = jax.nn.one_hot(best.argmax(axis=0), len(legal), axis=0, dtype=policy.dtype)
        return policy, jnp.where(is_better, greedy, policy), values, residuals, count + 1

    def is_changing(state: tuple[Tensor, ...]) -> Tensor:
        return (state[0] != state[1]).any() & (state[4] < _MOST_ITERATIONS)

    start = guess - 1, guess, 0 * rewards[0], 0 * rewards[0], 0
    policy, _, _, residuals, _ = jax.lax.while_loop(is_changing, improve, start)
    largest = residuals.reshape(len(game.legal), -1).max(axis=1)
    return policy, largest.repeat(len(game.legal[0]))
