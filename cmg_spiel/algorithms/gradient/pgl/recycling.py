"""Solves each step's linear systems with the inverses of an earlier step's.

The policies change little in a step. So a few rounds of iterative refinement, from the trend of the
last two solutions, reach the accuracy of a factorization at a fraction of its cost (Higham,
"Accuracy and Stability of Numerical Algorithms", 2002, chapter 12). Where they fail, a
factorization stands in.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import linalg

from cmg_spiel.algorithms.gradient.flow import DenseFlow, Flow
from cmg_spiel.algorithms.gradient.jax_game import FLOOR, JaxGame, solve_flow
from cmg_spiel.base.arrays import Profile

STATES = range(100, 3001)
"""In smaller games factoring anew is as quick, and in larger ones the inverses take gigabytes."""
_CACHED_STATES = 400
"""Up to this size a dense chain stays in the processor's cache."""
_ACCURACY = 1e-10
_MOST_ROUNDS = 20
# New inverses cost about as much as this many rounds.
_RENEWAL_ROUNDS = 150


class Inverses(NamedTuple):
    """Each player's inverses. Only the first player with each discount holds the chain's.

    The chain is scaled by its own occupancy, so that rare states keep their relative accuracy.
    """

    chains: dict[int, Any]
    grams: dict[int, Any]


class Guesses(NamedTuple):
    """The last two solutions of each system, as `[2, S]`, and the rounds that the last took."""

    visits: dict[int, Any]
    adjoints: dict[int, Any]
    multipliers: dict[int, Any]
    rounds: Any
    spent: Any
    """The rounds of all steps since the inverses were made, and what making them cost."""
    age: Any

    def are_stale(self) -> Any:
        """Whether a step costs more than the mean since the last renewal, so that another pays."""
        return self.rounds * self.age >= self.spent


def blank(game: JaxGame) -> tuple[Inverses, Guesses]:
    """Inverses of the right shapes that count as stale."""
    size, players = len(game.legal[0]), range(len(game.leaders))

    def zeros(keys: Any, *shape: int) -> dict[int, Any]:
        return {key: jnp.zeros(shape) for key in keys}

    inverses = Inverses(zeros(game.leaders, size, size), zeros(players, size, size))
    return inverses, Guesses(
        zeros(game.leaders, 2, size),
        zeros(game.leaders, 2, size),
        zeros(players, 2, size),
        0,
        0,
        0,
    )


def renewed(game: JaxGame, logits: Profile, old: Guesses) -> tuple[Inverses, Guesses]:
    profile, seats = game.seats(logits)
    visits, chains, grams = {}, {}, {}
    for player, seat in enumerate(seats):
        upper = jnp.triu(seat.flow.gram())
        grams[player] = jnp.linalg.inv(upper + jnp.triu(upper, 1).T)
        if player in game.leaders:
            scale = jnp.maximum(seat.own.sum(axis=1), FLOOR)
            visits[player] = jnp.stack([scale, scale])
            chains[player] = jnp.linalg.inv(
                seat.flow.under(profile[player]).T * scale / scale[:, None]
            )
    return Inverses(chains, grams), old._replace(
        visits=visits, rounds=0, spent=_RENEWAL_ROUNDS, age=0
    )


def fit(flow: Flow, moments: Any) -> Any:
    """Solves `A @ A.T @ multipliers = moments` by Cholesky's method."""
    return linalg.cho_solve((gram_factor(flow), True), moments)


def gram_factor(flow: Flow) -> Any:
    """The lower Cholesky factor of `A @ A.T`."""
    return jax.lax.linalg.cholesky(flow.gram().T, symmetrize_input=False)


class Recycler:
    """The solves of one evaluation of the loss."""

    def __init__(self, inverses: Inverses, guesses: Guesses) -> None:
        self._inverses, self._old = inverses, guesses
        self._visits: dict[int, Any] = {}
        self._multipliers: dict[int, Any] = {}
        self._rounds = 0

    def guesses(self) -> Guesses:
        """The guesses from which the next step's linear solves begin."""
        spent, age = self._old.spent + self._rounds, self._old.age + 1
        return Guesses(
            self._visits, self._old.adjoints, self._multipliers, self._rounds, spent, age
        )

    def visits(self, player: int, flow: Flow, policy: Any, source: Any) -> Any:
        """Solves the flow as `solve_flow` does, with a derivative in reverse mode only."""
        inverse, (before, last) = self._inverses.chains[player], self._old.visits[player]
        scale = last * jnp.clip(last / before, 0.5, 2)
        chain = _Chain.of(*jax.lax.stop_gradient((flow, policy)))
        change, rounds = _refined(
            lambda ratios: chain.push(scale * ratios) / scale,
            lambda residual: inverse @ residual,
            (source - chain.push(scale)) / scale,
            lambda step, _, total: jnp.all(
                jnp.abs(step) <= _ACCURACY * (jnp.abs(1 + total) + 1e-3)
            ),
            lambda: solve_flow(chain.flow, chain.policy, source) / scale - 1,
        )
        visits = jnp.maximum(scale * (1 + change), FLOOR)
        self._visits[player] = jnp.stack([last, visits])
        # The solve with the transpose is not counted by itself, and takes about as many.
        self._rounds += 2 * rounds
        imbalance = source - flow.push(visits[:, None] * policy)
        return _implicit(imbalance, self._old.adjoints[player], visits, chain, inverse)

    def multipliers(self, player: int, flow: Flow, gradient: Any) -> Any:
        inverse, (before, last) = self._inverses.grams[player], self._old.multipliers[player]
        guess = 2 * last - before
        residual, size = flow.push(gradient - flow.pull(guess)), (gradient**2).sum()
        change, rounds = _refined(
            lambda states: flow.push(flow.pull(states)),
            lambda residual: inverse @ residual,
            residual,
            lambda step, residual, _: jnp.abs(step @ residual) <= _ACCURACY**2 * size,
            lambda: fit(flow, residual),
        )
        self._multipliers[player] = jnp.stack([last, guess + change])
        self._rounds += rounds
        return guess + change


class _Chain(NamedTuple):
    """Products with `I - discount * chain`, through that matrix where it is the quicker way."""

    flow: Flow
    policy: Any
    matrix: Any

    @classmethod
    def of(cls, flow: Flow, policy: Any) -> "_Chain":
        is_dense = isinstance(flow, DenseFlow) or len(policy) <= _CACHED_STATES
        return cls(flow, policy, flow.under(policy) if is_dense else None)

    def push(self, visits: Any) -> Any:
        if self.matrix is None:
            return self.flow.push(visits[:, None] * self.policy)
        return visits @ self.matrix

    def pull(self, values: Any) -> Any:
        if self.matrix is None:
            return (self.flow.pull(values) * self.policy).sum(axis=1)
        return self.matrix @ values


@jax.custom_vjp
def _implicit(imbalance: Any, adjoints: Any, visits: Any, chain: _Chain, inverse: Any) -> Any:
    """Gives `visits` the derivative that keeps the `imbalance` of the flow at 0.

    The derivative takes a solve with the transpose. Its last two solutions go in as `adjoints`, and
    the next two come out as the gradient in those, which is the only way out of a backward pass.
    """
    return visits


def _pull_back(saved: Any, slope: Any) -> Any:
    (before, last), scale, chain, inverse = saved
    guess = 2 * last - before
    change, _ = _refined(
        lambda values: chain.pull(values / scale) * scale,
        lambda residual: residual @ inverse,
        (slope - chain.pull(guess / scale)) * scale,
        lambda step, _, total: jnp.abs(step).max() <= _ACCURACY * jnp.abs(guess + total).max(),
        lambda: jnp.linalg.solve(chain.flow.under(chain.policy), slope) * scale - guess,
    )
    return (guess + change) / scale, jnp.stack([last, guess + change]), None, None, None


_implicit.defvjp(lambda imbalance, *saved: (saved[1], saved), _pull_back)


def _refined(
    multiply: Callable[[Any], Any],
    nearly_solve: Callable[[Any], Any],
    right: Any,
    is_small: Callable[[Any, Any, Any], Any],
    solve: Callable[[], Any],
) -> tuple[Any, Any]:
    """The solution of `multiply(x) = right`, and the rounds that it cost.

    Args:
        is_small: Of a step, the residual that it answers, and the sum of the steps.
        solve: The last resort.
    """

    def goes_on(at: Any) -> Any:
        return ~is_small(*at[1:]) & (at[0] < _MOST_ROUNDS)

    def next_round(at: Any) -> Any:
        rounds, step, residual, total = at
        residual = residual - multiply(step)
        step = nearly_solve(residual)
        return rounds + 1, step, residual, total + step

    first = nearly_solve(right)
    rounds, *last = jax.lax.while_loop(goes_on, next_round, (1, first, right, first))
    return jax.lax.cond(
        is_small(*last), lambda: (last[-1], rounds), lambda: (solve(), rounds + _RENEWAL_ROUNDS)
    )
