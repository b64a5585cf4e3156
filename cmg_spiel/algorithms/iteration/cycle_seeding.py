"""Helps value iteration converge by fixing play along a cycle of joint actions, which has high
welfare and small gains from deviating.

Where transitions are nearly certain and interests mixed, no state's values have anything to rest
on, and the supports never stop changing. Once a few states keep to a good cycle, the others steer
towards it and settle. If the cycle is then an equilibrium too, so is the whole.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cmg_spiel.algorithms.iteration import flat
from cmg_spiel.algorithms.iteration.iterate import NashIterate
from cmg_spiel.base.arrays import Array, segment_indices, segment_starts
from cmg_spiel.model.moves import Moves

_PATIENCE, _POLICY_STEPS = 0.995, 40
_HARMLESS, _BAN = 0.1, 0.3
_LARGEST_SHARE, _SERIES = 0.1, 6


class ActionCycleProposer:
    """Proposes cycles of joint actions, and penalizes the moves of those that have failed."""

    def __init__(self, iterate: NashIterate, states: Array, rng: np.random.Generator) -> None:
        self._iterate, self._states, self._rng = iterate, states, rng
        self._rows = segment_indices(iterate.tables.moves.starts, states)
        self._moves = Moves.from_legal_masks([mask[states] for mask in iterate.tables.legal])
        self._transitions = sparse.csr_array(iterate.tables.transitions[self._rows])
        game = iterate.game
        self._rewards = (game.rewards[:, self._rows].T - game.origins) * game.scales
        self._bans, self._chosen = np.zeros(len(self._rows)), np.zeros(0, int)
        self._may_be_small = True

    def seed_joint_action_cycles(self) -> Iterator[Array]:
        """Yields the states of one candidate cycle after another. Before each yield, it sets the
        iterate's policies in those states to the cycle's joint actions.
        """
        iterate, states = self._iterate, self._states
        fairness, caution = self._rng.random(), 0.2 * 10 ** self._rng.random()
        centred = self._rewards - self._rewards.mean(axis=0)
        welfare = (1 - fairness) * centred.mean(axis=1) + fairness * centred.min(axis=1)
        self._bans /= 2
        for _ in range(_SERIES if self._may_be_small else 0):
            costs = caution * np.maximum(self._deviation_gains() - _HARMLESS, 0) + self._bans
            moves = self._best_joint_actions(welfare - costs)
            rows = self._moves.starts[:-1] + moves
            links = self._transitions[rows][:, states].tocoo()
            count, labels = csgraph.connected_components(links, connection="strong")
            leaves = np.zeros(count, bool)
            leaves[labels[links.row[labels[links.row] != labels[links.col]]]] = True
            (cycle,) = np.nonzero(~leaves[labels])
            if len(cycle) > _LARGEST_SHARE * len(states):
                self._may_be_small = len(cycle) < len(states) / 2
                return
            self._chosen, iterate.flat_profile.moves[states[cycle]] = rows[cycle], moves[cycle]
            iterate.evaluate(states[cycle])
            yield states[cycle]

    def is_equilibrium(self, is_calm: bool) -> bool:
        """Whether the last candidate cycle succeeded: the other states have converged (`is_calm`),
        and no player gains by deviating on the cycle. If not, its moves are penalized.
        """
        broken = self._chosen[self._deviation_gains()[self._chosen] > self._iterate.precision]
        self._bans[broken] += _BAN
        if not is_calm:
            self._bans[self._chosen] += _BAN / len(self._chosen)
        return is_calm and not len(broken)

    def _deviation_gains(self) -> Array:
        """Returns, for each joint action, the most that one player gains by deviating from it."""
        iterate, moves = self._iterate, self._moves
        payoffs = self._rewards + iterate.game.discounts * (self._transitions @ iterate.values)
        gains, strides = np.zeros(moves.size), moves.counts[moves.states]
        for own, part, paid in zip(moves.choices, moves.parts, payoffs.T, strict=True):
            strides = strides // own.counts[moves.states]
            groups = np.arange(moves.size) - (part - own.starts[moves.states]) * strides
            best = np.full(moves.size, -np.inf)
            np.maximum.at(best, groups, paid)
            gains = np.maximum(gains, best[groups] - paid)
        return gains

    def _best_joint_actions(self, welfare: Array) -> Array:
        """Returns each state's joint action in the plan that maximizes discounted `welfare`."""
        iterate, states = self._iterate, self._states
        counts = iterate.tables.moves.counts
        rewards = np.zeros((1, iterate.tables.moves.size))
        rewards[0, self._rows] = welfare - welfare.min()
        game = iterate.game._replace(
            counts=flat.as_kernel_array(counts[:, None], np.int64),
            first_choices=flat.as_kernel_array(segment_starts(counts), np.int64),
            rewards=flat.as_kernel_array(rewards),
            origins=flat.as_kernel_array(np.zeros(1)),
            scales=flat.as_kernel_array(np.ones(1)),
            discounts=flat.as_kernel_array(np.array([_PATIENCE])),
        )
        planner = NashIterate(iterate.tables, game, iterate.pool, 1e-6)
        for _ in range(_POLICY_STEPS):
            if not planner.improvement_pass(states, planner.precision).changes:
                break
            planner.evaluate(states)
        return np.asarray(planner.flat_profile.moves[states])
