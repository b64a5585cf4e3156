"""A game's nodes by stage, with its rows in sparse matrices, as Newton's method takes them.

The nodes that meet in a state form a *stage*. A *choice* is a legal action of a node, and a *row* a
choice with one joint action of the rivals.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.engine.estimates import Estimate
from cmg_spiel.algorithms.engine.formulation import Formulation
from cmg_spiel.base.arrays import Array, Profile, Sparse, runs, scale_rows, starts_of
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.model.moves import Choices
from cmg_spiel.model.tables import Tables


class StagedRows(NamedTuple):
    """Each row counts by the product of the probabilities of its `others`.

    Attributes:
        starts: `[C + 1]`: each choice's first row.
        others: `[n - 1, R]`.
        weights: `[R]`: its multiplicity, by which the tables that follow are multiplied already.
        costs: `[R, X]`: what each price is charged on.
        transitions: `[R, N]`, with the discount.
    """

    starts: Array
    others: Array
    weights: Array
    rewards: Array
    costs: Array
    transitions: Sparse


class StagedGame:
    """A `Formulation` of tables, without efforts, groups or maxima of more than two pieces.

    Attributes:
        choices: The `C` choices, by node.
        stages: `[G + 1]`: each stage's first node.
        log_priors: `[C]`: the uniform policy of the game itself.
        bonuses: `[C]`: the reward that depends on no rival.
        heats, entropies: `[N]`: the weights of `-log policy` and `-log occupancy` in the gradient.
        probits: `[N]`: the scale of normal shocks.
    """

    def __init__(self, formulation: Formulation) -> None:
        game, nodes, self._formulation = formulation.game, formulation.nodes, formulation
        assert isinstance(game, Tables)
        stages = nodes.of_states.min(axis=0)[nodes.states]
        self._order = order = stages.argsort(kind="stable")
        self.stages = starts_of(np.unique(stages, return_counts=True)[1])
        self.choices, self.prices = Choices.counted(nodes.counts[order]), formulation.pricing.rules
        self._cells = self.choices.actions * nodes.size + order[self.choices.states]
        regularizer, own = formulation.regularizer, formulation.own_streams()
        self.heats, self.entropies, self.probits = (
            np.zeros(nodes.size) if each is None else each[order]
            for each in (regularizer.logit, formulation.entropy, regularizer.probit)
        )
        self.sources = (game.sources_of(nodes) + formulation.leak)[order]
        self.bonuses = own[0].take(self._cells)
        self.log_priors = np.log(nodes.uniform().take(self._cells))
        self.rows = self._rows(game, own[1:])

    def profile(self, policy: Array) -> Profile:
        """The profile of the game itself that a policy by choice stands for."""
        return self._formulation.nodes.profile(self._by_action(policy))

    def policy(self, profile: Profile) -> Array:
        """The policy by choice that is nearest to a profile."""
        return self._formulation.nodes.policy(profile).take(self._cells)

    def hints(
        self, log_policy: Array, values: Array, visits: Array, prices: Array
    ) -> dict[int, Hint]:
        """What the evaluator needs to bound each player's gain without a search."""
        logs = self._by_action(log_policy + np.log(visits)[self.choices.states])
        policy, values = self._by_action(np.exp(log_policy)), values[self._order.argsort()]
        return self._formulation.hints(Estimate(policy, prices, values, logs, np.inf, 0.0))

    def _by_action(self, by_choice: Array) -> Array:
        found = np.zeros(self._formulation.nodes.legal.shape)
        found.put(self._cells, by_choice)
        return found

    def _rows(self, game: Tables, own_costs: Array) -> StagedRows:
        formulation, nodes = self._formulation, self._formulation.nodes
        rows = game.rows(nodes, formulation.scales, formulation.costs_by_move())
        at, actions = np.divmod(self._cells, nodes.size)[::-1]
        pairs, counts = runs(starts_of(rows.counts), at), rows.counts[at]
        listed = starts_of(nodes.counts.repeat(rows.counts))[pairs] + actions.repeat(counts)
        weights, at = rows.multiplicities[pairs], at.repeat(counts)
        streams = own_costs.reshape(-1, nodes.legal.size)[:, self._cells.repeat(counts)]
        streams[: len(rows.streams) - 1] += rows.streams[1:, listed]
        slots = self.prices.slots[:, self.prices.players.argmax(axis=0)[at]]
        matrix: Any = scale_rows(rows.transitions[listed], weights)  # type: ignore[index]
        first = at // matrix.shape[1] * matrix.shape[1]
        targets = matrix.indices + first.repeat(np.diff(matrix.indptr))
        entries = matrix.data * nodes.by_state(game.continuation)[targets]
        numbers = self._by_action(np.arange(self.choices.size)).astype(int)
        return StagedRows(
            *(starts_of(counts), numbers.take(rows.factors[:, pairs]), weights),
            *(weights * rows.streams[0, listed], np.einsum("kr,krx->rx", weights * streams, slots)),
            sparse.csr_array(
                (entries, self._order.argsort()[targets].astype(np.int32), matrix.indptr),
                (len(at), nodes.size),
            ),
        )
