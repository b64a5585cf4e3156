"""Converts tables and profiles to the flat arrays of the Numba kernels, and back."""

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.iteration.kernels.game import MIXED, UNSET, FlatGame, Plan
from cmg_spiel.base.arrays import Array, runs, starts_of
from cmg_spiel.model.tables import Tables


def flat_game(tables: Tables, as_team: bool) -> FlatGame:
    """The game as the kernels take it. With `as_team`, one player picks the joint action."""
    matrix, own = sparse.csr_array(tables.transitions), slice(1 if as_team else None)
    counts = [tables.moves.counts] if as_team else [each.counts for each in tables.moves.choices]
    return FlatGame(
        counts=fixed(np.stack(counts, axis=1), np.int64),
        first_moves=fixed(tables.moves.starts, np.int64),
        first_choices=fixed(starts_of(np.sum(counts, axis=0)), np.int64),
        starts=fixed(matrix.indptr, np.uint32),
        targets=fixed(matrix.indices, np.uint32),
        chances=fixed(matrix.data),
        rewards=fixed(tables.rewards[own]),
        origins=fixed(tables.reward_origins[own]),
        scales=fixed(1 / tables.reward_ranges[own]),
        discounts=fixed(tables.discounts[own]),
    )


def fixed(array: Array, dtype: type = np.float64) -> Array:
    """Returns a contiguous read-only array of a fixed type, so that one compilation serves all
    games."""
    is_index = dtype is np.uint32 and array.dtype == np.int32
    view: Array = np.ascontiguousarray(array.view(dtype) if is_index else array, dtype).view()
    view.setflags(write=False)
    return view


def empty_plan(game: FlatGame) -> Plan:
    size, choices = len(game.counts), game.first_choices[-1] if len(game.discounts) > 1 else 0
    return Plan(np.full(size, UNSET, np.int64), np.zeros(choices), np.zeros(size, np.int64))


def policies_of(tables: Tables, game: FlatGame, plan: Plan, states: Array) -> list[Array]:
    """Each player's probabilities for their choices in some states; uniform if `UNSET`."""
    moves, policies = plan.moves[states], []
    (pure,), (mixed,), (unset,) = map(np.nonzero, (moves >= 0, moves == MIXED, moves == UNSET))
    rest, ends = moves[pure], game.first_choices[states[mixed] + 1]
    for own in reversed(tables.moves.choices):
        counts = own.counts[states]
        starts = starts_of(counts)
        policy, places = np.zeros(starts[-1]), runs(starts, mixed)
        rest, action = np.divmod(rest, counts[pure])
        policy[starts[pure] + action] = 1.0
        ends = ends - counts[mixed]
        policy[places] = plan.mixes[places + (ends - starts[mixed]).repeat(counts[mixed])]
        policy[runs(starts, unset)] = (1 / counts[unset]).repeat(counts[unset])
        policies.append(policy)
    return policies[::-1]


def set_policies(game: FlatGame, plan: Plan, states: Array, policies: list[Array]) -> None:
    """The inverse of `policies_of`."""
    firsts, moves, is_pure = game.first_choices[states], 0, np.ones(len(states), bool)
    for counts, policy in zip(game.counts[states].T, policies, strict=True):
        starts = starts_of(counts)[:-1]
        actions = np.arange(len(policy)) - starts.repeat(counts)
        if len(plan.mixes):
            plan.mixes[firsts.repeat(counts) + actions] = policy
        is_pure &= np.add.reduceat(policy != 0, starts) == 1
        moves = moves * counts + np.add.reduceat(actions * (policy != 0), starts)
        firsts = firsts + counts
    plan.moves[states] = np.where(is_pure, moves, MIXED)
