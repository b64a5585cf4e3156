"""Fixes the policies of most states and eliminates those states, which leaves a small game on the
rest.
"""

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.iteration import flat
from cmg_spiel.algorithms.iteration.iterate import NashIterate, solve_sparse_fixed_point
from cmg_spiel.algorithms.method import Task
from cmg_spiel.base.arrays import (
    Array,
    Matrix,
    Profile,
    Sparse,
    segment_indices,
    weighted_segment_sums,
)
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model.building import validation
from cmg_spiel.model.game import game_from_tables
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import read_names
from cmg_spiel.model.profile import drop_small_probabilities
from cmg_spiel.model.tables import Tables

_NEGLIGIBLE, _MAX_CELLS = 1e-14, 20_000_000


class StateElimination:
    """The smaller game on `states` that remains when all other states keep their policies in
    `iterate`.

    Args:
        held: The other states that may lead back to `states`.

    Attributes:
        size: How many states the problem has. Elimination needs one discount for all, and room.
        tolerance: That of the problem, as a share of the whole game's reward ranges.
    """

    def __init__(self, iterate: NashIterate, states: Array, held: Array) -> None:
        self.iterate, self._states, self._held = iterate, states, held
        stay = np.ptp(iterate.game.discounts) or len(states) * len(held) > _MAX_CELLS
        self.size = len(states) + (len(held) if stay else 0)
        self.tolerance = 1e3 * iterate.precision
        self._tables = self._reduced_game(states, held)

    def reduced_task(self, near: list[Array], seed: int) -> Task:
        """Returns the reduced game as a task that starts from the policies `near`."""
        tables = self._tables
        names = read_names(tables.moves.shape, None, None, None)
        tolerance = self.tolerance / tables.reward_ranges.max()
        problem = Problem(game_from_tables(tables, names), (None,) * tables.num_players, tolerance)
        others = np.ones(tables.num_states - len(self._states))
        pairs = zip(tables.moves.choices, near, strict=True)
        start = tuple(own.spread(np.append(policy, others)) for own, policy in pairs)
        target = Target(every_start=True)
        return Task(problem, target, start, seed, is_near=True)

    def copy_back_equilibrium(self, profile: Profile | None) -> bool:
        """Writes `profile`, the reduced game's equilibrium, into the full game's iterate and
        updates its values. Returns False if `profile` is None.
        """
        if profile:
            self._copy_policies(self._states, self._tables, profile)
            self.iterate.evaluate(np.concatenate([self._states, self._held]))
        return bool(profile)

    def _copy_policies(self, states: Array, tables: Tables, profile: Profile) -> None:
        pairs = zip(tables.choices, drop_small_probabilities(profile, _NEGLIGIBLE), strict=True)
        policies = [own.pack(policy)[: own.starts[len(states)]] for own, policy in pairs]
        flat.set_policies(self.iterate.game, self.iterate.flat_profile, states, policies)

    def _reduced_game(self, states: Array, held: Array) -> Tables:
        """Builds the game on `states` plus one terminal state. The `held` states, whose policies
        are fixed, are eliminated if possible, and otherwise kept with a single action.
        """
        game, within = self.iterate.game, np.concatenate([states, held])
        rows, rewards = self._transitions_and_rewards(
            segment_indices(game.first_moves, states), within
        )
        counts = game.counts[states]
        if len(held):
            chain, earned = self._average_over_policy(held, within)
            if self.size > len(states):
                rows, rewards = sparse.vstack([rows, chain], "csr"), np.vstack([rewards, earned])
                counts = np.pad(counts, [(0, len(held)), (0, 0)], constant_values=1)
            else:
                rows, rewards = self._eliminate_fixed_states(rows, rewards, chain, earned)
        ending = 1 - rows.sum(axis=1)[:, None]
        ending[np.abs(ending) < _NEGLIGIBLE] = 0.0
        blocks = [[rows, sparse.csr_array(ending)], [None, sparse.eye_array(1)]]
        counts = np.pad(counts, [(0, 1), (0, 0)], constant_values=1).T
        is_end = np.arange(counts.shape[1]) == counts.shape[1] - 1
        return Tables(
            moves=Moves.from_action_counts(counts),
            transitions=validation.as_dense_or_sparse(sparse.block_array(blocks, format="csr")),
            rewards=np.pad(rewards.T, [(0, 0), (0, 1)]),
            discounts=game.discounts,
            initial=~is_end / (len(is_end) - 1),
            acting=np.ones(counts.shape, bool),
            ended=is_end & (game.discounts.max() == 1),
        )

    def _transitions_and_rewards(self, moves: Array, within: Array) -> tuple[Matrix, Array]:
        """Returns the moves' transition probabilities into the states `within`, and their rewards.
        Each reward includes the discounted value of the successors outside `within`.
        """
        tables, game, outside = self.iterate.tables, self.iterate.game, self.iterate.values.copy()
        outside[within] = 0.0
        rows = sparse.csr_array(tables.transitions[moves])
        paid = (tables.rewards[:, moves].T - game.origins) * game.scales
        return rows[:, within], paid + game.discounts * (rows @ outside)

    def _average_over_policy(self, states: Array, within: Array) -> tuple[Sparse, Array]:
        """Returns the transition probabilities from `states` into the states `within`, and the
        rewards, both averaged over the current policies.
        """
        moves = Moves.from_action_counts(self.iterate.game.counts[states].T)
        pairs = zip(moves.choices, self.iterate.policies(states), strict=True)
        played = moves.probability_matrix(tuple(own.spread(policy) for own, policy in pairs))
        chosen = segment_indices(self.iterate.game.first_moves, states)[played.indices]
        rows, rewards = (
            weighted_segment_sums(played.data, played.indptr, t)
            for t in self._transitions_and_rewards(chosen, within)
        )
        return rows, rewards

    def _eliminate_fixed_states(
        self, rows: Sparse, rewards: Array, chain: Sparse, earned: Array
    ) -> tuple[Matrix, Array]:
        """Eliminates the states with fixed policies, whose transitions and rewards are `chain` and
        `earned`, from the moves' transitions `rows` and their `rewards`.

        Each move then leads directly to the state at which play leaves the eliminated states, and
        includes the rewards collected on the way.
        """
        discount, size = self.iterate.game.discounts[0], chain.shape[1] - chain.shape[0]
        sides = np.hstack([discount * chain[:, :size].toarray(), earned])
        solved = rows[:, size:] @ solve_sparse_fixed_point(
            discount * chain[:, size:], sides, _NEGLIGIBLE
        )
        returning = solved[:, :size] * (solved[:, :size] > _NEGLIGIBLE)
        return sparse.csr_array(rows[:, :size] + returning), rewards + discount * solved[:, size:]
