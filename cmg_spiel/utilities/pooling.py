"""Joins the objectives of a population's roles into that of one player who is picked at random.

With `w` the share of a type, `f` its objective, and `mu` that player's occupancy of its states, the
joint objective is the sum over the types of `w f(mu / w)`. The types' states do not meet, so a best
response under it is a best response of each type. A shared or traded limit becomes one constraint
on all its holders' states, and so has one price.
"""

import collections
import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Sparse, hstack, scale_rows
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.roles import Roles
from cmg_spiel.utilities.objective import Constraint, Objective, RoleParts
from cmg_spiel.utilities.shocks_by_role import join_shocks


@dataclasses.dataclass
class _Maximum:
    """One maximum of the joint objective, summed over the types that hold it.

    Attributes:
        shares: `[R]`: the summed shares of those types, by role.
        entries: For each role that holds a limit, the index of its price among the role's.
    """

    pieces: Any
    offsets: Array
    limit: Constraint | None
    is_hard: bool
    shares: Array
    entries: dict[int, int] = dataclasses.field(default_factory=dict)


def pool_objectives(game: MarkovGame, by_role: Sequence[Objective | None]) -> Objective | None:
    """Returns the joint objective of a population with roles or types, from one for each role."""
    tables, roles = interface_of(game), interface_of(game).roles
    assert roles
    if not any(by_role):
        return None
    zeros = (Objective.zero(tables, first) for first in roles.firsts)
    objectives = [own or zero for own, zero in zip(by_role, zeros, strict=True)]
    first, is_in = objectives[0], roles.states
    weights = np.array([own.entropy * own.acting for own in objectives]).sum(axis=0)
    linear = sum(own.linear * mask[:, None] for own, mask in zip(objectives, is_in, strict=True))
    squares = [
        _rows_of_type(objectives[role], objectives[role].squares, roles, kind) / np.sqrt(share)
        for kind, (role, share) in enumerate(zip(roles.of_types, roles.type_shares, strict=True))
    ]
    maxima = _pool_maxima(game, objectives, roles)
    blocks = [own.pieces for own in maxima] or [sparse.csr_array((first.choices.size, 0))]
    pooled = Objective(
        player=0,
        entropy=(entropy := float(weights.max())),
        # The entropy of mu / w exceeds that of mu by log w for each unit of mu.
        linear=linear + (weights * np.log(roles.type_share_by_state))[:, None],
        squares=hstack(first.to_common_row_layout(squares)),
        pieces=hstack(first.to_common_row_layout(blocks)),
        offsets=np.concatenate([np.zeros(0), *(own.offsets for own in maxima)]),
        groups=np.arange(len(maxima)).repeat([len(own.offsets) for own in maxima]),
        moves=tables.moves,
        acting=weights / entropy if entropy else np.any([own.acting for own in objectives], axis=0),
        constant=float(roles.shares @ [own.constant for own in objectives]),
        shocks=join_shocks([own.shocks for own in objectives], is_in),
        limits=tuple(
            _over_share(own.limit, own.shares.sum())._replace(group=group)
            for group, own in enumerate(maxima)
            if own.limit
        ),
        hard_groups=tuple(group for group, own in enumerate(maxima) if own.is_hard),
    )
    prices = [
        np.zeros((len(set(o.price_index_by_constraint)), len(pooled.limits))) for o in objectives
    ]
    for limit, column in zip(pooled.limits, pooled.price_index_by_constraint, strict=True):
        own = maxima[limit.group]
        for role, entry in own.entries.items():
            prices[role][entry, column] = own.shares[role] / own.shares.sum() / roles.shares[role]
    count = len(set(pooled.price_index_by_constraint))
    owners = roles.of_types.repeat([own.shape[1] for own in squares])
    parts = RoleParts(
        constants=roles.shares * [own.constant for own in objectives],
        squares=1.0 * (owners == np.arange(len(is_in))[:, None]),
        maxima=np.reshape([own.shares / own.shares.sum() for own in maxima], (-1, len(is_in))).T,
        prices=tuple(own[:, :count] for own in prices),
    )
    return dataclasses.replace(pooled, parts=parts)


def _pool_maxima(game: MarkovGame, objectives: Sequence[Objective], roles: Roles) -> list[_Maximum]:
    """Lists each type's maxima, with one for all holders of a shared or traded limit."""
    found: dict[Hashable, _Maximum] = {}
    for kind, (role, share) in enumerate(zip(roles.of_types, roles.type_shares, strict=True)):
        own, copies = objectives[role], collections.Counter[Hashable]()
        pieces = _rows_of_type(own, own.pieces, roles, kind).tocsc()
        pairs = zip(own.limits, own.price_index_by_constraint, strict=True)
        limits = {limit.group: (limit, entry) for limit, entry in pairs}
        for group in range(own.num_maxima):
            (limit, entry), columns = limits.get(group, (None, 0)), own.groups == group
            key: Hashable = kind, group
            if limit and (limit.is_shared or limit.is_traded):
                key = limit._replace(group=0, label="", scale=0.0)
                copies[key] += 1
                key = key, copies[key]
            elif limit:
                limit = limit._replace(holder=_describe_type(game, roles, kind))
            blank = 0 * pieces[:, columns], 0 * own.offsets[columns]
            is_hard, shares = group in own.hard_groups, np.zeros(len(objectives))
            total = found.setdefault(key, _Maximum(*blank, limit, is_hard, shares))
            old, new = own.to_common_row_layout([total.pieces.tocsr(), pieces[:, columns].tocsr()])
            total.pieces, total.offsets = old + new, total.offsets + share * own.offsets[columns]
            total.shares[role] += share
            total.entries |= {role: entry} if limit else {}
    return list(found.values())


def _rows_of_type(objective: Objective, matrix: Sparse, roles: Roles, kind: int) -> Sparse:
    """Returns a matrix by choice or by move, with zeros outside the states of one type."""
    rows = objective.moves if objective.depends_on_joint_actions else objective.choices
    types = roles.type_of_states.repeat(np.diff(rows.starts))
    if (abs(matrix).T @ (types < 0)).any():
        raise InputError("With roles or fixed types, a term cannot count the state 'terminal'.")
    return sparse.csr_array(scale_rows(sparse.csr_array(matrix), 1.0 * (types == kind)))


def _over_share(limit: Constraint, share: float) -> Constraint:
    """Returns a constraint on an occupancy whose total is `share` and not 1."""
    changes = {
        "bound": limit.bound * share,
        "unit": limit.unit / share,
        "scale": limit.scale * share,
    }
    return limit._replace(share=share, **changes)  # type: ignore[arg-type]


def _describe_type(game: MarkovGame, roles: Roles, kind: int) -> str:
    """Returns how a message names a player of a type."""
    role = roles.of_types[kind]
    if np.count_nonzero(roles.of_types == role) == 1:
        return f"each player of the role {roles.names[role]!r}"
    first = np.argmax(game.initial * (roles.type_of_states == kind))
    return f"a player who starts in {names_of(game).states[first]!r}"
