"""The derivatives of `term_equations`, as a border around the Jacobian of the game itself."""

from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.algorithms.homotopy.custom_jacobian import CustomJacobian
from cmg_spiel.algorithms.homotopy.linear.jacobian import JacobianBorder, MatrixFreePart
from cmg_spiel.algorithms.homotopy.term_equations import PlayerTerms, TermEquations, TermPoint
from cmg_spiel.base.arrays import (
    Array,
    Matrix,
    scale_columns,
    scale_rows,
    to_dense,
    weighted_segment_sums,
)


def term_jacobian_blocks(terms: TermEquations, point: TermPoint, damping: float) -> JacobianBorder:
    """Returns the rows and columns that the terms add to the Jacobian at a point."""
    border = _BorderBuilder(terms, point)
    for (owner, visits), inflow in zip(terms.flows.items(), point.inflows, strict=False):
        gain = terms.tables.continuation[owner] / inflow
        border.add_expectation_derivatives(
            _as_index_array(visits), terms.tables.transitions, visits, gain
        )
        border.corner.add_entries(visits, visits, -1.0)
        if owner in terms.totals:
            total = np.full(len(inflow), terms.totals[owner].start)
            border.corner.add_entries(visits, total, -1.0)
            border.corner.add_entries(total, visits, np.exp(point.unknowns[visits]))
    for player, pieces in zip(terms.players, point.pieces, strict=True):
        border.add_built_in_term_derivatives(player, pieces, damping)
        if player.objective.functions:
            border.add_custom_term_derivatives(player)
    border.corner.add_entries(terms.copies, terms.originals, 1.0)
    border.parameter_slope[terms.copies] = 0.0
    return JacobianBorder(
        border.columns.build(),
        border.rows.build(),
        border.corner.build(),
        border.parameter_slope,
        border.products,
    )


class _BorderBuilder:
    def __init__(self, terms: TermEquations, point: TermPoint) -> None:
        self._terms, self._point = terms, point
        size, cells = terms.size, point.policy.size
        self.columns, self.rows, self.corner = (
            _MatrixBuilder(shape, sparse.issparse(terms.tables.transitions) and not point.chain)
            for shape in ((cells, size), (size, cells), (size, size))
        )
        self.parameter_slope = np.zeros(size)
        self.products: list[MatrixFreePart] = []
        self._everything, self._is_copy = slice(0, cells), np.zeros(size, bool)
        self._is_copy[terms.copies] = True

    def add_expectation_derivatives(
        self, equations: Array, table: Matrix, visits: slice, gain: Array
    ) -> Matrix:
        """Adds to the rows `equations` the derivatives of `gain * (occupancy by move @ table)`, in
        the log policy and in the log state occupancy, whose unknowns are `visits`.

        It returns `table` averaged over the rivals' actions, with a row for each choice.
        """
        point, stack, moves = self._point, self._terms.stack, self._terms.tables.moves
        occupancy = np.exp(point.unknowns[visits])
        averaged = stack.average_over_rivals(point.opponents, table)
        by_action = scale_rows(averaged, occupancy[stack.states] * point.policy)
        by_state = weighted_segment_sums(occupancy[moves.states] * point.joint, moves.starts, table)
        self.rows.add_block(equations, self._everything, scale_columns(by_action, gain).T)
        self.corner.add_block(equations, visits, scale_columns(by_state, gain).T)
        return averaged

    def add_total_derivative(self, equations: Array, player: PlayerTerms, gain: Array) -> Matrix:
        """Adds to the rows `equations` the total derivatives of `gain` times a player's statistics
        in the log policy, by the policy gradient theorem.

        It returns the statistics' coefficients averaged over the rivals' actions, with a row for
        each choice.
        """
        point, stack, tables = self._point, self._terms.stack, self._terms.tables
        assert point.chain
        features = to_dense(player.features)
        means = weighted_segment_sums(point.joint, tables.moves.starts, features)
        values = point.chain.values(np.tile(means.T, tables.num_players))
        values = values.reshape(len(gain), tables.num_players, -1)[:, player.number]
        ahead = tables.transitions @ (values * tables.continuation[player.number]).T
        advantages = stack.average_over_rivals(
            point.opponents, features + ahead - values.T[tables.moves.states]
        )
        occupancy = np.exp(point.unknowns[player.log_occupancy])[stack.states] * point.policy
        self.rows.add_block(equations, self._everything, gain[:, None] * advantages.T * occupancy)
        return stack.average_over_rivals(point.opponents, features)

    def add_built_in_term_derivatives(
        self, player: PlayerTerms, pieces: Array, damping: float
    ) -> None:
        e, unknowns = self._point.parameter, self._point.unknowns
        own_cells, entropy = player.places, self._terms.entropy_weights[player.places]
        own_visits = player.log_occupancy.start + player.objective.choices.states
        if not self._point.chain:
            self.columns.add_entries(own_cells, own_visits, -(1 - e) * entropy)
        is_copy = self._is_copy[player.mix]
        if player.features.shape[1]:
            squares, mix = _as_index_array(player.squares), player.piece_weights(unknowns)[0]
            own = np.concatenate([squares, _as_index_array(player.mix)[: len(mix)]])
            gain = np.concatenate([np.ones(len(squares)), np.full(len(mix), 1 - e)])
            equations, gain = self._terms.targets[own], gain * self._terms.weights[own]
            if self._point.chain:
                averaged = self.add_total_derivative(equations, player, gain)
            else:
                averaged = self.add_expectation_derivatives(
                    equations, player.features, player.log_occupancy, gain
                )
            slopes = -(1 - e) * np.concatenate([np.full(len(squares), 2.0), mix])
            self.columns.add_block(own_cells, own, scale_columns(averaged[own_cells], slopes))
            self.corner.add_entries(squares, squares, -1.0)
        if len(pieces):
            maxima, log_mix = player.maxima.start + player.groups, unknowns[player.mix]
            mix = chart.floored_exp(log_mix)
            self.corner.add_entries(
                player.mix, player.mix, -np.where(is_copy, 1.0, e) - damping * mix
            )
            self.corner.add_entries(player.mix, maxima, -1.0)
            self.corner.add_entries(maxima, player.mix, mix)
            self.parameter_slope[player.mix] = -pieces - np.maximum(log_mix, chart.LOG_FLOOR)

    def add_custom_term_derivatives(self, player: PlayerTerms) -> None:
        e = self._point.parameter
        own_mix = _as_index_array(player.mix)[len(player.objective.offsets) :]
        equations = np.concatenate([_as_index_array(player.gradient), own_mix])
        gain = np.full(len(equations), 1 - e)
        gain[: len(player.places)] = 1 / player.scale
        slopes = CustomJacobian(self._terms.stack, player, self._point, gain)
        self.columns.add_entries(player.places, player.gradient, 1 - e)
        self.corner.add_entries(player.gradient, player.gradient, -1.0)
        if (matrix := slopes.matrix()) is None:
            self.parameter_slope[equations] += slopes.parameter_derivative()

            def product(change: Array, policy: Array, into: Array) -> None:
                direction = np.concatenate(
                    [change[player.log_occupancy], policy, change[own_mix], [0.0]]
                )
                into[equations] += slopes.jvp(direction[None])[0]

            def transposed(weights: Array, into: Array, into_policy: Array) -> None:
                visits, policy, mix, _ = np.split(slopes.vjp(weights[equations]), slopes.edges)
                into[player.log_occupancy] += visits
                into[own_mix] += mix
                into_policy += policy

            self.products.append(MatrixFreePart(product, transposed))
            return
        first, second, third = slopes.edges
        self.corner.add_block(equations, player.log_occupancy, matrix[:, :first])
        self.rows.add_block(equations, self._everything, matrix[:, first:second])
        self.corner.add_block(equations, own_mix, matrix[:, second:third])
        self.parameter_slope[equations] += to_dense(matrix[:, third:])[:, 0]


class _MatrixBuilder:
    """Builds a dense or sparse matrix by adding up blocks and single entries."""

    def __init__(self, shape: tuple[int, int], is_sparse: bool) -> None:
        self._shape = shape
        self._dense = None if is_sparse else np.zeros(shape)
        self._entries: list[tuple[Array, Array, Array]] = []

    def add_block(self, rows: Any, columns: Any, block: Matrix) -> None:
        if self._dense is None:
            found = sparse.coo_array(block)
            self.add_entries(
                _as_index_array(rows)[found.row], _as_index_array(columns)[found.col], found.data
            )
        elif isinstance(rows, slice) or isinstance(columns, slice):
            self._dense[rows, columns] += to_dense(block)
        else:
            self._dense[np.ix_(rows, columns)] += to_dense(block)

    def add_entries(self, rows: Any, columns: Any, values: Any) -> None:
        rows, columns = _as_index_array(rows), _as_index_array(columns)
        if self._dense is None:
            self._entries.append((rows, columns, np.broadcast_to(values, rows.shape)))
        else:
            self._dense[rows, columns] += values

    def build(self) -> Matrix:
        if self._dense is not None:
            return self._dense
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=self._shape)


def _as_index_array(positions: Any) -> Array:
    return np.arange(positions.start, positions.stop) if isinstance(positions, slice) else positions
