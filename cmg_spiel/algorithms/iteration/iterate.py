"""The values and policies of Nash value iteration, with policy improvement and evaluation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.iteration import flat
from cmg_spiel.algorithms.iteration.kernels import graph, linear, newton, passes
from cmg_spiel.algorithms.iteration.kernels.game import FlatGame
from cmg_spiel.algorithms.iteration.thread_pool import ThreadPool
from cmg_spiel.base.arrays import Array, Profile, Sparse, segment_indices
from cmg_spiel.model.tables import Tables

_ROUNDING = 2e-15
# A pass over this many transitions is split into blocks, however many threads there are.
_BLOCKS, _SHARED_ENTRIES = 4, 1_500_000
_SHARED_MOVES, _LARGE_COMPONENT = 10_000, 20_000


class PassResult(NamedTuple):
    """The largest change of a value in a pass, and the number of states whose support changed."""

    residual: float
    changes: int


class NashIterate:
    """The current values and policies of Nash value iteration. Its methods take sets of states as
    `int32` arrays, in the order in which to update them.

    Attributes:
        values: `[S, n]`, as discounted totals in units of each player's reward range.
        precision: In those units, the gain that a stage game may leave.
    """

    def __init__(self, tables: Tables, game: FlatGame, pool: ThreadPool, precision: float) -> None:
        self.tables, self.game, self.pool, self.precision = tables, game, pool, precision
        self.values = np.zeros((tables.num_states, len(game.discounts)))
        self.flat_profile = flat.empty_flat_profile(game)
        self._places = np.full(tables.num_states, -1, np.int32)
        self._may_mix_well = len(game.targets) >= 2 * tables.moves.size
        self._entries = np.diff(game.starts[game.first_moves])

    def stage_game_tolerance(self, states: Array) -> float:
        """Returns the tolerance for the stage games of `states`: the largest gain from deviating
        that is accepted. It is `precision`, or the values' rounding error if that is larger.
        """
        values = self.values if 4 * len(states) > len(self.values) else self.values[states]
        return max(self.precision, _ROUNDING * float(max(values.max(), -values.min())))

    def improvement_pass(
        self, states: Array, slack: float, step: float = 1.0, greedy: bool = False, seed: int = 0
    ) -> PassResult:
        """Takes one Gauss-Seidel pass of Nash value iteration over `states`. The other arguments
        are as for `gauss_seidel_pass`.

        A large pass is split into blocks, which see each other's old values.
        """
        run = self._make_pass_runner(slack, step, greedy, seed)
        # One player's pass only waits for memory, which more threads do not hasten.
        is_large = len(self.game.discounts) > 1 and 16 * len(states) > len(self.values)
        if not (is_large and self._entries[states].sum() > _SHARED_ENTRIES):
            return run(self.values, states)
        blocks = [(self.values.copy(), block) for block in np.array_split(states, _BLOCKS)]
        results = self.pool.starmap(run, blocks)
        for values, block in blocks:
            self.values[block] = values[block]
        return _merge_pass_results(results)

    def backward_induction(
        self, states: Array, is_level: bool, seed: int, greedy: bool = True
    ) -> PassResult:
        """Solves acyclic `states` in one pass. They must be ordered so that each state comes after
        all its successors.

        Args:
            is_level: Whether none of them leads to another, so that threads can share them.
        """
        run = self._make_pass_runner(self.precision, 1.0, greedy, seed)
        is_worth_it = is_level and self.tables.moves.counts[states].sum() > _SHARED_MOVES
        parts = np.array_split(states, self.pool.size) if is_worth_it else [states]
        return _merge_pass_results(self.pool.starmap(run, [(self.values, part) for part in parts]))

    def _make_pass_runner(
        self, slack: float, step: float, greedy: bool, seed: int
    ) -> Callable[[Array, Array], PassResult]:
        def run(values: Array, states: Array) -> PassResult:
            return _merge_pass_results(
                [
                    passes.gauss_seidel_pass(
                        self.game, self.flat_profile, values, part, slack, step, greedy, seed
                    )
                    for part in self.pool.timed_chunks(states)
                ]
            )

        return run

    def newton_step(self, states: Array, accuracy: float, holds_mixes: bool) -> Array | None:
        """Returns the `[states, n]` Newton step on the values at fixed supports; None if singular.

        Args:
            accuracy: The share of the residual that may be left.
            holds_mixes: Evaluate the policies as they are, and not their supports.
        """
        slack = self.stage_game_tolerance(states)
        self._places[states] = np.arange(len(states))
        try:
            starts, columns, entries, right = newton.build_newton_system(
                self.game, self.flat_profile, self.values, states, self._places, slack, holds_mixes
            )
        finally:
            self._places[states] = -1
        self.pool.check()
        goal = max(slack / 20, accuracy * float(np.abs(right).max()))
        step = None
        if self._may_mix_well and len(states) > _LARGE_COMPONENT:
            # Then a look for the policy's own components would cost more than the solve.
            step = linear.bicgstab(starts, columns, entries, right, goal)
            indices = (part.view(np.int32) for part in (columns, starts))
            matrix = sparse.csr_array((entries, *indices), (len(right), len(right)))
            self._may_mix_well = np.abs(right + matrix @ step - step).max() < 10 * goal
        if step is None or not self._may_mix_well:
            order, bounds = _strong_components(starts, columns)
            self.pool.check()
            step = linear.solve_by_components(starts, columns, entries, right, order, bounds, goal)
        return step.reshape(len(states), -1) if np.isfinite(step).all() else None

    def evaluate(self, states: Array, accuracy: float = 0.0, share: float = 1.0) -> None:
        """Evaluates the current policies in `states` to the relative `accuracy`, and moves the
        values there the fraction `share` of the way to the result.
        """
        if (step := self.newton_step(states, accuracy, holds_mixes=True)) is not None:
            self.values[states] += share * step

    def snapshot(self, states: Array) -> Callable[[], None]:
        """Returns a function that restores the present values and policies of these states."""
        choices = segment_indices(
            self.game.first_choices, states[self.flat_profile.moves[states] == -1]
        )
        kept = (
            self.values[states],
            self.flat_profile.moves[states],
            self.flat_profile.mixes[choices],
        )

        def restore() -> None:
            (
                self.values[states],
                self.flat_profile.moves[states],
                self.flat_profile.mixes[choices],
            ) = kept

        return restore

    def pass_work(self, states: Array) -> float:
        """Estimates the seconds of a pass over some states, with its share of the linear solves."""
        players, moves = len(self.game.discounts), self.tables.moves.counts[states].sum()
        mixed = np.count_nonzero(self.flat_profile.moves[states] < 0) / max(len(states), 1)
        passing = 1e-9 * players * (4 * self._entries[states].sum() + 300 * mixed * players * moves)
        return float(8e-5 + passing + 2e-7 * len(states))

    def set_profile(self, profile: Profile) -> None:
        """Gives all states these policies, and leaves the values as they are."""
        pairs = zip(self.tables.moves.choices, profile, strict=True)
        policies = [own.pack(policy) for own, policy in pairs]
        flat.set_policies(self.game, self.flat_profile, np.arange(self.tables.num_states), policies)

    def policies(self, states: Array) -> list[Array]:
        return flat.read_policies(self.tables, self.game, self.flat_profile, states)

    def unscaled_values(self) -> Array:
        """Returns the `[n, S]` values in the rewards' own units, counted from their origins."""
        shape = self.tables.num_players, self.tables.num_states
        return np.broadcast_to((self.values / self.game.scales).T, shape)

    def profile(self) -> Profile:
        policies = self.policies(np.arange(self.tables.num_states))
        return tuple(
            own.spread(pi) for own, pi in zip(self.tables.moves.choices, policies, strict=True)
        )


def _strong_components(starts: Array, columns: Array) -> tuple[Array, Array]:
    return graph.strong_components(
        flat.as_kernel_array(starts, np.uint32), flat.as_kernel_array(columns, np.uint32)
    )


def _merge_pass_results(results: list[PassResult] | list[tuple[float, int]]) -> PassResult:
    residuals, changes = zip(*results, strict=True)
    return PassResult(max(residuals), sum(changes))


def solve_sparse_fixed_point(matrix: Sparse, sides: Array, accuracy: float) -> Array:
    """Solves `x = sides + matrix @ x` for each column of the right-hand sides `sides`, to a
    relative `accuracy`.
    """
    starts, columns = (part.astype(np.uint32) for part in (matrix.indptr, matrix.indices))
    solved = np.empty_like(sides)
    order = _strong_components(starts, columns)
    for k, side in enumerate(sides.T):
        goal = accuracy * float(np.abs(side).max())
        solved[:, k] = linear.solve_by_components(
            starts, columns, matrix.data, side.copy(), *order, goal
        )
    return solved
