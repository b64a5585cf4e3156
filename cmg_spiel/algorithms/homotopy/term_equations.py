"""The unknowns and equations that utility terms add to the path.

- The log state occupancy `z` obeys the flow equation. Entropy then stays within a state's block.
- A square `-m^2` of a statistic `m` has `m` as an unknown.
- A maximum of affine pieces is the choice of an adversary, whose mix over the pieces is smoothed
  by `e` just as a policy is. Its logarithms are unknowns, with one value per maximum.
- A custom function has its gradient as an unknown.

None of the built-in ones needs a dense Hessian.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.algorithms.homotopy.actions import actions_for
from cmg_spiel.algorithms.homotopy.elimination import Border
from cmg_spiel.model.arrays import Array, Matrix, like, mix_rows, scale_columns, scale_rows
from cmg_spiel.model.occupancy import state_occupancy
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.objective import Objective

# Every state gets this much of the start, so that `z` is finite where play never goes.
_LEAK = 1e-15


class TermPoint(NamedTuple):
    """The terms at one point of the path."""

    e: float
    unknowns: Array
    policy: Array
    opponents: Array
    joint: Array
    """`[S, J]`: the joint policy."""
    inflows: list[Array]
    statistics: list[Array]
    rewards: Array
    """`[S, n, J]`: the part of the gradient that acts as a reward."""
    own_gradient: Array
    """`[S, M]`: the rest of it."""
    residual: Array


class _Player(NamedTuple):
    """One player's objective, divided by their scale, and where its unknowns stand."""

    index: int
    objective: Objective
    scale: float
    columns: slice
    """Their actions among the `M`."""
    features: Matrix
    """`[S * J, Q + K]`: the squares' statistics, then the pieces."""
    offsets: Array
    visits: slice
    squares: slice
    maxima: slice
    mix: slice
    gradient: slice


class TermEquations:
    """The logarithms stand last among the unknowns; `curvatures` has an entry for each."""

    def __init__(self, tables: Tables, objectives: Sequence[Objective | None], scales: Array):
        self._tables, self._actions = tables, actions_for(tables.num_actions)
        present = {i: objective for i, objective in enumerate(objectives) if objective}
        self.entropies = np.array([o.entropy if o else 0.0 for o in objectives]) / scales
        self.size = 0
        plain = {
            i: [self._reserve(size) for size in (o.squares.shape[1], o.num_groups, _cells(o))]
            for i, o in present.items()
        }
        first_log = self.size
        mixes = {i: self._reserve(len(o.offsets)) for i, o in present.items()}
        discounts = sorted({tables.discounts[i] for i in present})
        self._flows = {discount: self._reserve(tables.num_states) for discount in discounts}
        self.curvatures = np.zeros(self.size - first_log)
        self.curvatures[-len(discounts) * tables.num_states :] = self.entropies.max()
        self._initial = (tables.initial + _LEAK) / (1 + _LEAK * tables.num_states)
        self.players = []
        for i, o in present.items():
            features = sparse.hstack([o.squares / np.sqrt(scales[i]), o.pieces / scales[i]])
            start = self._actions.starts[i]
            squares, maxima, gradient = plain[i]
            self.players.append(
                _Player(
                    i, o, scales[i], slice(start, start + tables.num_actions[i]),
                    like(features, tables.transitions), o.offsets / scales[i],
                    self._flows[tables.discounts[i]], squares, maxima, mixes[i], gradient,
                )
            )  # fmt: skip

    def _reserve(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def start(self, policy: Array, e: float) -> Array:
        """The unknowns that solve these equations for a given `[S, M]` policy."""
        unknowns = np.zeros(self.size)
        profile = self._actions.split(policy)
        chain = self._tables.chain(profile)
        for discount, visits in self._flows.items():
            floor = (1 - discount) * self._initial
            occupancy = state_occupancy(chain, discount, self._initial)
            unknowns[visits] = np.log(np.maximum(occupancy, floor))
        joint = policy[:, self._actions.parts].prod(axis=1)
        for player in self.players:
            visits, groups = np.exp(unknowns[player.visits]), player.objective.groups
            squares, pieces = _split(player, (visits[:, None] * joint).ravel() @ player.features)
            unknowns[player.squares] = squares
            logits = (1 - e) * (pieces + player.offsets) / e
            totals = _group_totals(logits, groups)
            unknowns[player.mix], unknowns[player.maxima] = logits - totals[groups], e * totals
            if player.objective.functions:
                gradient = player.objective.custom.gradient(visits, profile, e)
                unknowns[player.gradient] = gradient.ravel() / player.scale
        return unknowns

    def evaluate(
        self, unknowns: Array, y: Array, policy: Array, opponents: Array, e: float
    ) -> TermPoint:
        """Normalizes the logarithms among `unknowns` in place, and evaluates the equations."""
        tables, states = self._tables, len(policy)
        first_parts = self._actions.parts[0]
        joint = opponents[:, : len(first_parts)] * policy[:, first_parts]
        residual, inflows, statistics = np.empty(self.size), [], []
        for discount, visits in self._flows.items():
            z, source = unknowns[visits], (1 - discount) * self._initial
            z -= np.logaddexp.reduce(z)
            np.maximum(z, np.log(source) - 5, out=z)
            moves = (np.exp(z)[:, None] * joint).ravel() @ tables.transitions
            inflows.append(source + discount * np.maximum(moves, 0.0))
            residual[visits] = np.log(inflows[-1]) - z

        rewards = np.zeros((states, tables.num_players, joint.shape[1]))
        own_gradient = np.zeros_like(policy)
        for player in self.players:
            objective, z = player.objective, unknowns[player.visits]
            own = objective.linear / player.scale
            own = own - self.entropies[player.index] * (z[:, None] + y[:, player.columns])
            if objective.functions:
                exact = objective.custom.gradient(np.exp(z), self._actions.split(policy), e)
                residual[player.gradient] = exact.ravel() / player.scale - unknowns[player.gradient]
                own = own + unknowns[player.gradient].reshape(own.shape)
            own_gradient[:, player.columns] = own
            statistics.append((np.exp(z)[:, None] * joint).ravel() @ player.features)
            squares, pieces = _split(player, statistics[-1])
            residual[player.squares] = squares - unknowns[player.squares]
            if len(pieces):
                mix, groups = unknowns[player.mix], objective.groups
                mix -= _group_totals(mix, groups)[groups]
                residual[player.maxima] = 0.0
                residual[player.mix] = (
                    (1 - e) * (pieces + player.offsets) - e * mix - unknowns[player.maxima][groups]
                )
            prices = np.concatenate(self.prices(player, unknowns))
            rewards[:, player.index] = -(player.features @ prices).reshape(states, -1)
        return TermPoint(
            e, unknowns, policy, opponents, joint, inflows, statistics, rewards, own_gradient,
            residual,
        )  # fmt: skip

    @staticmethod
    def prices(player: _Player, unknowns: Array) -> tuple[Array, Array]:
        """What a unit of each statistic costs: those of the squares, and those of the pieces."""
        return 2 * unknowns[player.squares], chart.exponentials(unknowns[player.mix])

    def linearize(self, point: TermPoint) -> Border:
        tables, e, size = self._tables, point.e, self.size
        states, width = point.policy.shape
        columns, rows, corner = (
            _Builder(shape, sparse.issparse(tables.transitions))
            for shape in ((states * width, size), (size, states * width), (size, size))
        )
        in_e = np.zeros(size)
        everything, cells = slice(0, states * width), np.arange(states * width).reshape(states, -1)

        def add_expectation(equations: Array, table: Matrix, visits: slice, gain: Array) -> Matrix:
            """The derivatives of `gain * (joint occupancy @ table)`."""
            occupancy = np.exp(point.unknowns[visits])[:, None]
            averaged = self._actions.average(point.opponents, table)
            by_action = scale_rows(averaged, (occupancy * point.policy).ravel())
            by_state = mix_rows((occupancy * point.joint)[:, None, :], table)
            rows.add(equations, everything, scale_columns(by_action, gain).T)
            corner.add(equations, visits, scale_columns(by_state, gain).T)
            return averaged

        for (discount, visits), inflow in zip(self._flows.items(), point.inflows, strict=True):
            add_expectation(_indices(visits), tables.transitions, visits, discount / inflow)
            corner.add_entries(visits, visits, -1.0)

        for player, statistics in zip(self.players, point.statistics, strict=True):
            own_cells = cells[:, player.columns].ravel()
            own_visits = np.repeat(_indices(player.visits), len(own_cells) // states)
            columns.add_entries(own_cells, own_visits, -(1 - e) * self.entropies[player.index])
            if len(statistics):
                squares, pieces = _split(player, statistics)
                mix = chart.exponentials(point.unknowns[player.mix])
                own = np.concatenate([_indices(player.squares), _indices(player.mix)])
                gain = np.concatenate([np.ones_like(squares), np.full_like(pieces, 1 - e)])
                averaged = add_expectation(own, player.features, player.visits, gain)
                slopes = -(1 - e) * np.concatenate([np.full_like(squares, 2), mix])
                columns.add(own_cells, own, scale_columns(averaged[own_cells], slopes))
                maxima = player.maxima.start + player.objective.groups
                corner.add_entries(player.squares, player.squares, -1.0)
                corner.add_entries(player.mix, player.mix, -e)
                corner.add_entries(player.mix, maxima, -1.0)
                corner.add_entries(maxima, player.mix, mix)
                floored = np.maximum(point.unknowns[player.mix], chart.LOG_FLOOR)
                in_e[player.mix] = -(pieces + player.offsets) - floored
            if player.objective.functions:
                in_visits, in_policy, in_e[player.gradient] = self._custom_slopes(player, point)
                columns.add_entries(own_cells, player.gradient, 1 - e)
                rows.add(player.gradient, everything, in_policy)
                corner.add(player.gradient, player.visits, in_visits)
                corner.add_entries(player.gradient, player.gradient, -1.0)
        return Border(columns.build(), rows.build(), corner.build(), in_e)

    def _custom_slopes(self, player: _Player, point: TermPoint) -> tuple[Array, Array, Array]:
        """The derivatives of a custom gradient in `z`, in `y` and in `e`."""
        visits, policy = np.exp(point.unknowns[player.visits]), point.policy
        states = len(visits)
        basis = np.diag(np.concatenate([visits, policy.ravel(), [1.0]]))
        moves = self._actions.split(basis[:, states:-1].reshape(-1, *policy.shape))
        at = (visits, self._actions.split(policy), point.e)
        slopes = player.objective.custom.slopes(at, (basis[:, :states], moves, basis[:, -1]))
        slopes = slopes.reshape(len(basis), -1).T / player.scale
        return slopes[:, :states], slopes[:, states:-1], slopes[:, -1]


class _Builder:
    """Collects the parts of a matrix, dense or sparse."""

    def __init__(self, shape: tuple[int, int], is_sparse: bool) -> None:
        self._shape = shape
        self._dense = None if is_sparse else np.zeros(shape)
        self._entries: list[tuple[Array, Array, Array]] = []

    def add(self, rows: Any, columns: Any, block: Matrix) -> None:
        if self._dense is None:
            found = sparse.coo_array(block)
            self.add_entries(_indices(rows)[found.row], _indices(columns)[found.col], found.data)
        elif isinstance(rows, slice) or isinstance(columns, slice):
            self._dense[rows, columns] += block
        else:
            self._dense[np.ix_(rows, columns)] += block

    def add_entries(self, rows: Any, columns: Any, values: Any) -> None:
        rows, columns = _indices(rows), _indices(columns)
        if self._dense is None:
            self._entries.append((rows, columns, np.broadcast_to(values, rows.shape)))
        else:
            self._dense[rows, columns] += values

    def build(self) -> Matrix:
        if self._dense is not None:
            return self._dense
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=self._shape)


def _indices(positions: Any) -> Array:
    return np.arange(positions.start, positions.stop) if isinstance(positions, slice) else positions


def _cells(objective: Objective) -> int:
    return objective.linear.size if objective.functions else 0


def _split(player: _Player, statistics: Array) -> tuple[Array, Array]:
    count = player.objective.squares.shape[1]
    return statistics[:count], statistics[count:]


def _group_totals(logs: Array, groups: Array) -> Array:
    """The logarithm of each group's sum of exponentials."""
    return np.logaddexp.reduceat(logs, np.flatnonzero(np.diff(groups, prepend=-1)))
