"""The unknowns and equations that utility terms add to the path.

- The log state occupancy `z` obeys the flow equation. Entropy then stays within a state's block.
  If the terms read only a few statistics, `z` can instead be solved for at each point.
- A square `-m^2` of a statistic `m` has `m` as an unknown.
- A maximum of affine pieces is the choice of an adversary, whose mix over the pieces is smoothed
  by `e` just as a policy is. Its logarithms are unknowns, with one value per maximum.
- A shared limit has one adversary. The other players' copies of its mix just follow that one. For
  a traded limit, that adversary sees the mean of all holders' pieces.
- A custom function has its gradient as an unknown, and an adversary for each of its kinks.

None of the built-in ones needs a dense Hessian. `term_jacobian` has the derivatives.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.engine.chains import LEAK, MatrixChain
from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.algorithms.homotopy.stacking import stacked_choices
from cmg_spiel.base.arrays import (
    Array,
    Matrix,
    Profile,
    hstack,
    match_sparsity_format,
    scale_columns,
)
from cmg_spiel.model.tables import Tables
from cmg_spiel.utilities.objective import Objective


class TermPoint(NamedTuple):
    """The terms' unknowns, gradients and residuals at one point of the logit path."""

    parameter: float
    """The homotopy parameter `e`."""
    unknowns: Array
    policy: Array
    opponents: Array
    joint: Array
    """`[R]`: the joint policy."""
    inflows: list[Array]
    pieces: list[Array]
    """For each player with terms, the values of their pieces."""
    rewards: Array
    """`[n, R]`: the part of the gradient that acts as a reward."""
    own_gradient: Array
    """`[C]`: the rest of it."""
    residual: Array
    chain: MatrixChain | None
    """That of the joint policy, if the occupancy was solved for."""


class PlayerTerms(NamedTuple):
    """One player's scaled objective, and the slices of the unknowns that belong to it."""

    number: int
    objective: Objective
    scale: float
    places: Array
    """Their choices among the `C`."""
    features: Matrix
    """`[R, Q + K]`: the squares' statistics, then the affine pieces."""
    groups: Array
    """The maximum to which each piece belongs: the affine ones, then those of custom functions."""
    log_occupancy: slice
    squares: slice
    maxima: slice
    gradient: slice
    mix: slice

    def piece_weights(self, unknowns: Array) -> tuple[Array, Array]:
        """Returns the weights on the pieces of this player's maxima, as two arrays: for the
        built-in affine pieces, and for the kinks of `Custom` functions.
        """
        mix, count = chart.floored_exp(unknowns[self.mix]), len(self.objective.offsets)
        return mix[:count], mix[count:]

    def custom_arguments(
        self, unknowns: Array, profile: Profile, e: float
    ) -> tuple[Array, Profile, Array, float]:
        """Returns the point at which the `Custom` functions are differentiated: the state
        occupancy, the profile, the weights on the pieces of their kinks, and `e`.
        """
        return np.exp(unknowns[self.log_occupancy]), profile, self.piece_weights(unknowns)[1], e


class TermEquations:
    """The unknowns and equations that the utility terms add to the logit path. The unknowns that
    are logarithms come last.

    Players who share a discount share a flow, unless `own_flows`. It goes by the first of them.
    If it `solves_flows`, those stand in a `TermPoint` after the `size` unknowns.
    """

    def __init__(
        self,
        tables: Tables,
        objectives: Sequence[Objective | None],
        scales: Array,
        own_flows: bool,
        solves_flows: bool,
    ) -> None:
        self.tables, self.stack = tables, stacked_choices(tables.moves)
        present = {i: each for i, each in enumerate(objectives) if each and each.needs_occupancy}
        groups = {i: _maximum_of_each_piece(objective, tables) for i, objective in present.items()}
        self.entropy_weights = np.zeros(self.stack.size)
        for i, objective in present.items():
            self.entropy_weights[self.stack.places[i]] = objective.entropy_weights / scales[i]
        self.size = 0
        plain = {
            i: (
                self._reserve_unknowns(o.squares.shape[1]),
                self._reserve_unknowns(groups[i].max(initial=-1) + 1),
                self._reserve_unknowns(o.choices.size if o.functions else 0),
            )
            for i, o in present.items()
        }
        kinds = np.arange(tables.num_players) if own_flows else tables.discounts
        firsts = {i: int(np.argmax(kinds == kinds[i])) for i in present}
        owners = sorted(set(firsts.values()), key=kinds.__getitem__)
        # Holding the total occupancy at 1 takes away a mode that is near singular at a high
        # discount. Its multiplier is 0 on the path.
        self.totals = {
            i: self._reserve_unknowns(1)
            for i in owners
            if tables.discounts[i] < 1 and not solves_flows
        }
        first_log = self.size
        mixes = {i: self._reserve_unknowns(len(groups[i])) for i in present}
        self.flows = {i: self._reserve_unknowns(tables.num_states) for i in owners}
        self.curvatures = np.zeros(self.size - first_log)
        self.curvatures[-len(owners) * tables.num_states :] = self.entropy_weights.max()
        self.solves_flows = solves_flows
        self._num_solved = solves_flows * len(owners) * tables.num_states
        self.size -= self._num_solved
        self.curvatures = self.curvatures[: self.size - first_log]
        leaking = tables.sources + LEAK * tables.units[:, None]
        self._sources = leaking / (1 + LEAK * tables.num_states)
        self.players = []
        for i, o in present.items():
            features = match_sparsity_format(
                o.by_move(hstack([o.squares, o.pieces])), tables.transitions
            )
            units = np.repeat([np.sqrt(scales[i]), scales[i]], [o.squares.shape[1], len(o.offsets)])
            self.players.append(
                PlayerTerms(
                    i, o, scales[i], self.stack.places[i],
                    scale_columns(features, 1 / units), groups[i],
                    self.flows[firsts[i]], *plain[i], mixes[i],
                )
            )  # fmt: skip
        pairs = [
            (
                mixes[i].start + o.first_piece_index(group),
                mixes[j].start + present[j].first_piece_index(first),
            )
            for i, o in present.items()
            for group, j, first in o.shares
            if j != i
        ]
        self.copies, self.originals = (
            (np.reshape(pairs, (-1, 2)).T[..., None] + [0, 1]).reshape(2, -1).astype(int)
        )
        # Each piece counts, with a weight, in the equation of one piece of an adversary.
        self.targets, self.weights = np.arange(self.size), np.ones(self.size)
        self.weights[self.copies] = 0.0
        holders = collections.Counter(x[1:] for o in present.values() for x in o.traded_shares)
        for i, o in present.items():
            for group, j, first in o.traded_shares:
                own = mixes[i].start + o.first_piece_index(group)
                self.targets[own] = mixes[j].start + present[j].first_piece_index(first)
                self.weights[own] = scales[i] / scales[j] / holders[j, first]

    def _reserve_unknowns(self, count: int) -> slice:
        self.size += int(count)
        return slice(self.size - int(count), self.size)

    def initial_unknowns(self, policy: Array, e: float) -> Array:
        """Returns the unknowns that solve the terms' equations under a `[C]` policy."""
        unknowns = np.zeros(self.size + self._num_solved)
        joint = policy[self.stack.parts].prod(axis=0)
        self.set_log_occupancy(unknowns, self._chain_under_joint_policy(joint))
        for player in self.players:
            _normalize_log_probabilities(unknowns[player.mix], player.groups)
        statistics = self._all_statistics(unknowns, policy, joint, e)
        for player, (squares, pieces, _) in zip(self.players, statistics, strict=True):
            unknowns[player.squares] = squares
            unknowns[player.mix] = (1 - e) * pieces / e
            unknowns[player.maxima] = e * _normalize_log_probabilities(
                unknowns[player.mix], player.groups
            )
            unknowns[player.gradient] = self._compute_statistics(
                player, unknowns, policy, joint, e
            )[2]
        return unknowns[: self.size]

    def _chain_under_joint_policy(self, joint: Array) -> MatrixChain:
        return MatrixChain(
            self.tables.chain_from_move_probabilities(joint), self.tables.continuation
        )

    def set_log_occupancy(self, unknowns: Array, chain: MatrixChain) -> None:
        """Writes the log occupancies of a chain into `unknowns`."""
        sources = self.tables.sources + LEAK * self.tables.units[:, None]
        logs = np.log(chain.occupancy(sources.ravel())).reshape(sources.shape)
        for owner, visits in self.flows.items():
            unknowns[visits] = logs[owner]

    def evaluate(
        self, unknowns: Array, y: Array, policy: Array, opponents: Array, e: float
    ) -> TermPoint:
        """Evaluates the terms' equations at the log policy `y` and the parameter `e`. The log
        probabilities among `unknowns` are normalized in place.
        """
        tables = self.tables
        joint = opponents[0] * policy[self.stack.parts[0]]
        residual, inflows, all_pieces = np.zeros(self.size), [], []
        given = unknowns
        chain = self._chain_under_joint_policy(joint) if self.solves_flows else None
        if chain:
            self.set_log_occupancy(unknowns := np.pad(given, (0, self._num_solved)), chain)
        for owner, visits in () if chain else self.flows.items():
            z, source = unknowns[visits], self._sources[owner]
            if owner in self.totals:
                z -= np.logaddexp.reduce(z)
                unknowns[self.totals[owner]] = 0.0
            np.maximum(z, np.log(source) - 5, out=z)
            moves = (np.exp(z)[tables.moves.states] * joint) @ tables.transitions
            inflows.append(source + tables.continuation[owner] * np.maximum(moves, 0.0))
            residual[visits] = np.log(inflows[-1]) - z

        rewards = np.zeros(opponents.shape)
        own_gradient = np.zeros_like(policy)
        unknowns[self.copies] = unknowns[self.originals]
        for player in self.players:
            _normalize_log_probabilities(unknowns[player.mix], player.groups)
        statistics = self._all_statistics(unknowns, policy, joint, e)
        for player, (squares, pieces, gradient) in zip(self.players, statistics, strict=True):
            log_mix, z = unknowns[player.mix], unknowns[player.log_occupancy]
            all_pieces.append(pieces)
            residual[player.squares] = squares - unknowns[player.squares]
            residual[player.gradient] = gradient - unknowns[player.gradient]
            maxima = unknowns[player.maxima][player.groups]
            residual[player.mix] = (1 - e) * pieces - e * log_mix - maxima

            objective = player.objective
            log_own = z[objective.choices.states] + y[player.places]
            own = (objective.slopes - objective.entropy_weights * (log_own + 1)) / player.scale
            if len(gradient):
                own += unknowns[player.gradient]
            own_gradient[player.places] = own
            prices = np.concatenate(
                [2 * unknowns[player.squares], player.piece_weights(unknowns)[0]]
            )
            rewards[player.number] = -(player.features @ prices)
        residual[self.copies], given[:] = 0.0, unknowns[: self.size]
        return TermPoint(
            e, unknowns, policy, opponents, joint, inflows, all_pieces, rewards, own_gradient,
            residual, chain,
        )  # fmt: skip

    def distance(self, first: TermPoint, second: TermPoint) -> float:
        """Returns the largest relative change of a `Custom` gradient between two points."""
        largest = 0.0
        for player in self.players:
            if player.objective.functions:
                one, other = first.unknowns[player.gradient], second.unknowns[player.gradient]
                largest = max(largest, (np.abs(other - one) / (1 + np.abs(one))).max())
        return largest

    def _all_statistics(
        self, unknowns: Array, policy: Array, joint: Array, e: float
    ) -> list[tuple[Array, Array, Array]]:
        """Returns each player's `_compute_statistics`, with pieces as the adversary sees them."""
        found = [self._compute_statistics(own, unknowns, policy, joint, e) for own in self.players]
        if not len(self.copies):
            return found
        levels = np.zeros(self.size)
        for player, (_, pieces, _) in zip(self.players, found, strict=True):
            levels[self.targets[player.mix]] += self.weights[player.mix] * pieces
        levels[self.copies] = levels[self.originals]
        return [(x[0], levels[own.mix], x[2]) for own, x in zip(self.players, found, strict=True)]

    def _compute_statistics(
        self, player: PlayerTerms, unknowns: Array, policy: Array, joint: Array, e: float
    ) -> tuple[Array, Array, Array]:
        """Computes the squared statistics, the affine pieces and the `Custom` gradient."""
        objective, count = player.objective, player.objective.squares.shape[1]
        occupancy = np.exp(unknowns[player.log_occupancy])[self.tables.moves.states] * joint
        statistics = occupancy @ player.features
        squares, pieces = statistics[:count], statistics[count:] + objective.offsets / player.scale
        if not objective.functions:
            return squares, pieces, np.zeros(0)
        site = player.custom_arguments(unknowns, self.stack.split(policy), e)
        gradient, more = np.split(
            objective.custom.gradient_and_pieces(site), [objective.linear.size]
        )
        gradient = gradient[objective.choices.cells] / player.scale
        return squares, np.concatenate([pieces, more]), gradient


def _maximum_of_each_piece(objective: Objective, tables: Tables) -> Array:
    if not objective.functions:
        return objective.groups
    custom = objective.custom.groups(tables.legal)
    return np.concatenate([objective.groups, objective.num_maxima + custom])


def _normalize_log_probabilities(logs: Array, groups: Array) -> Array:
    """Normalizes log probabilities in place, so that the probabilities of each group sum to 1.
    Returns the log-sum-exp that it subtracted from each group.
    """
    if not len(logs):
        return np.zeros(0)
    totals = np.logaddexp.reduceat(logs, np.flatnonzero(np.diff(groups, prepend=-1)))
    logs -= totals[groups]
    return np.asarray(totals)
