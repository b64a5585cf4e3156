"""The linear functions of the occupancy that the terms depend on, and their prices."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.engine.prices import PriceConstraints
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.model.operator.nodes import Nodes
from cmg_spiel.utilities.objective import Objective


class OccupancyStatistics:
    """One player's statistics: the linear functions of their occupancy that their terms square, or
    take a maximum over.

    The squared ones come first, and then the affine pieces of maxima. All are in the player's
    scale.

    The gradient of these terms is minus `features @ multipliers`.

    Attributes:
        groups: The maximum that each piece belongs to; -1 for a square.
        bases: The last piece of that maximum; -1 for a square.
        sizes: The largest entry of each one's features, in size.
        spans: The largest by which a piece of that maximum differs from its base; 0 for the base.
    """

    def __init__(self, objective: Objective, scale: float) -> None:
        squares, pieces = objective.squares / np.sqrt(scale), objective.pieces / scale
        self.objective = objective
        self.features = sparse.hstack([sparse.csc_array(squares), sparse.csc_array(pieces)], "csc")
        self.features.eliminate_zeros()
        self.offsets = np.concatenate([np.zeros(squares.shape[1]), objective.offsets / scale])
        self.groups = groups = np.concatenate([np.full(squares.shape[1], -1), objective.groups])
        self.bases = np.where(groups < 0, -1, groups.searchsorted(groups, "right") - 1)
        self.sizes, spans = _column_maxima(self.features), np.zeros(objective.num_maxima + 1)
        np.maximum.at(spans, groups, _column_maxima(self.features - self.features[:, self.bases]))
        is_base = self.bases == np.arange(len(groups))
        self.spans = np.where(groups < 0, self.sizes, spans[groups] * ~is_base)
        for limit in (each for each in objective.limits if each.is_traded):
            # Its holders' costs differ in size, and must have one price all the same.
            first = squares.shape[1] + objective.first_piece_index(limit.group)
            self.spans[first] = limit.weight / scale

    def levels(self, profile: Profile, occupancy: Array) -> Array:
        """Returns the statistics' values under a profile, given the player's `[S]` occupancy."""
        own = self.objective
        if own.depends_on_joint_actions:
            weights = occupancy[own.moves.states] * own.moves.joint_probabilities(profile)
        else:
            policy = profile[own.player if own.opponents is None else 0]
            weights = occupancy[own.choices.states] * own.choices.pack(policy)
        return np.asarray(weights @ self.features + self.offsets)

    def pieces_by_maximum(self) -> list[Array]:
        """Returns the indices of the affine pieces of each maximum."""
        return [np.flatnonzero(self.groups == g) for g in range(self.objective.num_maxima)]

    def flattest_pieces(self) -> list[int]:
        """Returns the index of the affine piece with the smallest slope, for each maximum."""
        return [members[self.sizes[members].argmin()] for members in self.pieces_by_maximum()]


class PriceAssignment:
    """Assigns a price (a Lagrange multiplier) to each of the players' statistics, and builds the
    cost per step that each price multiplies.

    Args:
        classes: For each player, those of their statistics. Those of one class have one price.
        crowd: How many players each one stands for.
        active: For each player, a mask of the statistics that get a price; all by default.

    Attributes:
        keys: `[X]`: the class of each price.
        bases, charges: A player's multipliers are `bases + charges @ prices`.
    """

    def __init__(
        self,
        nodes: Nodes,
        statistics: Sequence[OccupancyStatistics],
        classes: Sequence[Array],
        crowd: int,
        active: Sequence[Array] | None = None,
    ) -> None:
        self.statistics, self.classes, self._nodes, self._crowd = statistics, classes, nodes, crowd
        self.is_restricted, owners = active is not None, np.unique(nodes.owners)
        found: dict[int, list[float]] = {}
        entries, weights = [], dict[tuple[int, int], int]()
        copies = np.bincount(nodes.owners[nodes.of_states[:, 0]], minlength=len(statistics))
        for i, own in enumerate(statistics):
            shared = [limit.group for limit in own.objective.limits if limit.is_shared]
            traded = [share.group for share in own.objective.traded_shares]
            for k in np.flatnonzero((own.spans > 0) & (active[i] if active else True)):
                size, base, key = own.spans[k], own.bases[k], int(classes[i][k])
                offset = (own.offsets[k] - own.offsets[base] * (base >= 0)) / size
                bounds = (0.0, size, 0.0) if base >= 0 else (-np.inf, np.inf, 1 / (2 * size**2))
                row = found.setdefault(key, [0, 0, offset, *bounds, classes[i][max(base, k)]])
                row[0] = row[0] + crowd if own.groups[k] in shared else 1
                # A traded limit is on the mean over all players, and not over their classes.
                weights[i, key] = copies[i] if own.groups[k] in traded else 1
                row[1] += (i in owners) * weights[i, key]
                entries.append((i, k, key))
        self.keys, places = np.array(list(found), int), {key: x for x, key in enumerate(found)}
        self.bases = [1.0 * (own.bases == np.arange(len(own.bases))) for own in statistics]
        self.charges = [np.zeros((len(own.bases), len(found))) for own in statistics]
        for i, k, key in entries:
            own, column = statistics[i], self.charges[i][:, places[key]]
            column[k] += 1 / own.spans[k]
            column[own.bases[k]] -= (own.bases[k] >= 0) / own.spans[k]
        self._paid = [np.flatnonzero(own.any(axis=0)) for own in self.charges]
        slots = np.zeros((max(map(len, self._paid)), len(owners), len(found)))
        for place, i in enumerate(owners):
            slots[np.arange(len(self._paid[i])), place, self._paid[i]] = 1.0
        *columns, groups = np.reshape(list(found.values()), (-1, 7)).T.copy()
        rivalry = 1.0 * (groups == groups[:, None]) if len(set(groups)) < len(groups) else None
        counted = slots * [[weights.get((i, key), 0) for key in found] for i in owners]
        self.rules = PriceConstraints(
            1.0 * (nodes.owners == owners[:, None]), slots, counted, *columns, rivalry
        )  # type: ignore[call-arg]

    def with_active_statistics(self, active: Sequence[Array]) -> "PriceAssignment":
        return PriceAssignment(self._nodes, self.statistics, self.classes, self._crowd, active)

    def costs(self, by_move: bool) -> list[Array]:
        """Returns each player's `[1 + K, ...]` costs per step. Row 0 is the cost that needs no
        price, and each further row is the cost that one price multiplies.

        They are by move or by choice, and 0 for a player whose statistics are the other way.
        """
        found = []
        for own, base, charges, paid in zip(
            self.statistics, self.bases, self.charges, self._paid, strict=True
        ):
            weights = np.zeros((len(base), 1 + len(self.rules.slots)))
            weights[:, : 1 + len(paid)] = np.column_stack([base, charges[:, paid]])
            layout = own.objective.moves if by_move else own.objective.choices
            if own.objective.depends_on_joint_actions == by_move:
                found.append((own.features @ weights).T)
            else:
                found.append(np.broadcast_to(0.0, (weights.shape[1], layout.size)))
        return found


def _column_maxima(columns: sparse.csc_array) -> Array:
    return np.asarray(abs(columns).max(axis=0).toarray()).ravel()
