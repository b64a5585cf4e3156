"""Warm starts for each step's linear systems, extrapolated from the last two steps' solutions.

The policies change little in a step. So in a game of middling size, the inverses of an earlier
step's matrices make a few rounds of iterative refinement as accurate as a factorization (Higham,
"Accuracy and Stability of Numerical Algorithms", 2002, chapter 12).
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cmg_spiel.algorithms.gradient.flow import (
    MOST_DENSE_STATES,
    FlowConstraints,
    conjugate_gradients,
    gauss_jordan,
)
from cmg_spiel.algorithms.gradient.jax_game import JaxGame, floor_occupancy
from cmg_spiel.base.arrays import Profile
from cmg_spiel.base.backend import Tensor

WITH_INVERSES = range(MOST_DENSE_STATES + 1, 601)
"""The numbers of states at which inverses beat Krylov's methods."""

_ACCURACY, _MOST_ROUNDS = 1e-10, 20
_RENEWAL_ROUNDS = 150
"""New inverses cost about as much as this many rounds."""


class CachedInverses(NamedTuple):
    """The inverses of `(I - discount * P).T` and of the Gram matrix `A @ A.T` at an earlier step,
    which precondition the current step's linear systems.

    The chain is scaled by its own occupancy, so that rare states keep their relative accuracy.
    They are not stacked, since XLA would copy each slice in each round.
    """

    chains: tuple[Tensor, ...]
    grams: tuple[Tensor, ...]


class WarmStarts(NamedTuple):
    """The last two solutions of each linear system as `[2, N]`, from which the next is guessed.

    Attributes:
        rounds: The rounds of refinement in the last step.
        spent: The rounds in the `age` steps since the last inversion, plus its own cost.
    """

    occupancies: Tensor
    adjoints: Tensor
    multipliers: Tensor
    rounds: Tensor = 0
    spent: Tensor = 0
    age: Tensor = 0

    def inverses_are_stale(self) -> Tensor:
        """Whether the cached inverses should be recomputed: the last step needed more rounds of
        refinement than the average step since they were computed.
        """
        return self.rounds * self.age >= self.spent


def initial_cache(game: JaxGame) -> tuple[CachedInverses | None, WarmStarts]:
    """Returns the cache before the first step: zero matrices in place of the inverses (None if the
    game's size needs none), and warm starts of zero.
    """
    (size, _), players = game.legal[0].shape, len(game.legal)
    guesses = WarmStarts(*jnp.zeros((3, 2, players * size)))
    if size not in WITH_INVERSES:
        return None, guesses
    counts = 1 if game.has_one_discount else players, players
    return CachedInverses(*((jnp.zeros((size, size)),) * count for count in counts)), guesses


def refresh_inverses(
    game: JaxGame, logits: Profile, old: WarmStarts
) -> tuple[CachedInverses, WarmStarts]:
    """Recomputes the cached inverses at `logits`. Returns them, and the warm starts `old` with a
    fresh occupancy and reset counters.
    """
    flow = FlowConstraints(game, jnp.exp(game.log_policy(logits)))
    matrices = flow.chain_matrices()[: 1 if game.has_one_discount else None]
    sources = game.operator.sources.reshape(flow.players, -1, 1)
    scales = floor_occupancy(jnp.linalg.solve(matrices, sources[: len(matrices)]))
    chains = jnp.linalg.inv(matrices * scales.swapaxes(1, 2) / scales)
    # One call after another, since batches of LAPACK's that run at once can hang.
    grams = jax.lax.map(jnp.linalg.inv, flow.gram_matrices())
    occupancy = jnp.broadcast_to(scales, (2, *sources.shape)).reshape(2, -1)
    guesses = old._replace(occupancies=occupancy, rounds=0, spent=_RENEWAL_ROUNDS, age=0)
    return CachedInverses(tuple(chains), tuple(grams)), guesses


class WarmStartedSolver:
    """Solves the linear systems of one step, and keeps the solutions to warm-start the next."""

    def __init__(self, game: JaxGame, inverses: CachedInverses | None, old: WarmStarts) -> None:
        self._game, self._inverses = game, inverses
        self.guesses = old._replace(rounds=0, age=old.age + 1)

    def value_and_grad(
        self,
        function: Callable[..., Any],
        flow_of: Callable[[Any], FlowConstraints],
        *arguments: Any,
    ) -> tuple[Tensor, tuple[Any, ...]]:
        """Differentiates `function(occupancy, multipliers, *arguments)` by the adjoint method.

        Args:
            function: Gives a number. It gets the occupancy, and a function that is like
                `FlowConstraints.multipliers` but has no derivative, which it may call once.
            flow_of: The flow, from the first of the arguments.
        """
        flow = flow_of(arguments[0])
        occupancy = self._solve_occupancy(flow)

        def with_guesses(
            occupancy: Tensor, arguments: tuple[Any, ...]
        ) -> tuple[Tensor, WarmStarts]:
            inner = WarmStartedSolver(self._game, self._inverses, self.guesses)
            inner.guesses = self.guesses
            return function(
                occupancy, lambda g: inner._solve_multipliers(flow, g), *arguments
            ), inner.guesses

        both = jax.value_and_grad(with_guesses, (0, 1), has_aux=True)
        (value, self.guesses), (in_visits, (direct, *others)) = both(occupancy, arguments)
        adjoint = self._solve_adjoint(flow, in_visits, occupancy)
        through = jax.grad(lambda first: adjoint @ flow_of(first).chain.inflow(occupancy))(
            arguments[0]
        )
        return value, (jax.tree.map(jnp.add, direct, through), *others)

    def _solve_occupancy(self, flow: FlowConstraints) -> Tensor:
        (before, last), sources = self.guesses.occupancies, self._game.operator.sources
        guess = last * jnp.clip(last / floor_occupancy(before), 0.5, 2)
        if self._inverses is None:
            found = flow.solve_occupancy_system(sources, guess, _ACCURACY)
        else:
            chains = self._inverses.chains
            ratios = self._iterative_refinement(
                lambda ratios: ratios - flow.chain.inflow(guess * ratios) / guess,
                lambda residual: _multiply_by_player(chains, residual),
                *(sources / guess, 1 + 0 * guess, lambda ratios: jnp.abs(ratios) + 1e-3),
                lambda: gauss_jordan(flow.chain_matrices(), sources) / guess,
            )
            found = guess * ratios
        self.guesses = self.guesses._replace(occupancies=jnp.stack([last, floor_occupancy(found)]))
        return floor_occupancy(found)

    def _solve_adjoint(self, flow: FlowConstraints, slope: Tensor, scale: Tensor) -> Tensor:
        """Solves the adjoint flow equation `x = slope + discount * P @ x`. Internally `x` is
        multiplied by the occupancy `scale`, to keep rare states accurate.
        """
        before, last = self.guesses.adjoints
        if self._inverses is None:
            found = flow.solve_value_system(slope, (2 * last - before) / scale, _ACCURACY) * scale
        else:
            chains = self._inverses.chains
            found = self._iterative_refinement(
                lambda values: values - flow.chain.next_values(values / scale) * scale,
                lambda residual: _multiply_by_player(chains, residual, transposed=True),
                *(slope * scale, 2 * last - before, lambda values: jnp.abs(values).max()),
                lambda: gauss_jordan(flow.chain_matrices().swapaxes(1, 2), slope) * scale,
            )
        self.guesses = self.guesses._replace(adjoints=jnp.stack([last, found]))
        return found / scale

    def _solve_multipliers(self, flow: FlowConstraints, gradient: Tensor) -> Tensor:
        # They minimize the loss, so it has no derivative in them.
        gradient, (before, last) = jax.lax.stop_gradient(gradient), self.guesses.multipliers
        guess = 2 * last - before
        if self._inverses is None:
            found = flow.solve_gram_system(flow.matvec(gradient), guess, _ACCURACY)
        else:
            grams, residual = self._inverses.grams, flow.matvec(gradient - flow.rmatvec(guess))
            goal = _ACCURACY**2 * (gradient**2).sum()
            change, rounds = conjugate_gradients(
                flow, residual, lambda r: _multiply_by_player(grams, r), goal, 1000
            )
            found = guess + change
            self._add_refinement_rounds(rounds)
        self.guesses = self.guesses._replace(multipliers=jnp.stack([last, found]))
        return found

    def _iterative_refinement(
        self,
        multiply: Callable[[Tensor], Tensor],
        nearly_solve: Callable[[Tensor], Tensor],
        right: Tensor,
        guess: Tensor,
        size_of: Callable[[Tensor], Tensor],
        solve: Callable[[], Tensor],
    ) -> Tensor:
        """Solves `multiply(x) = right` by iterative refinement from `guess`, with the approximate
        inverse `nearly_solve`.

        Errors are relative to `size_of(x)`. If refinement fails, the result is that of the direct
        solver `solve()`.
        """

        def one_round(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            found = state[0] + (step := nearly_solve(right - multiply(state[0])))
            return found, jnp.all(jnp.abs(step) <= _ACCURACY * size_of(found)), state[2] + 1

        found, is_accurate, rounds = jax.lax.while_loop(
            lambda state: ~state[1] & (state[2] < _MOST_ROUNDS), one_round, (guess, False, 0)
        )
        self._add_refinement_rounds(jnp.where(is_accurate, rounds, rounds + _RENEWAL_ROUNDS))
        return jax.lax.cond(is_accurate, lambda: found, solve)

    def _add_refinement_rounds(self, rounds: Tensor) -> None:
        old = self.guesses
        self.guesses = old._replace(rounds=old.rounds + rounds, spent=old.spent + rounds)


def _multiply_by_player(
    matrices: tuple[Tensor, ...], vector: Tensor, transposed: bool = False
) -> Tensor:
    """Multiplies each player's part of an `[N]` vector by their matrix, or by a common one."""
    pairs = zip(itertools.cycle(matrices), vector.reshape(-1, len(matrices[0])))
    return jnp.concatenate([part @ own if transposed else own @ part for own, part in pairs])
