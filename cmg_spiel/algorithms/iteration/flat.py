"""Converts tables and profiles to the flat arrays of the Numba kernels, and back."""

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.iteration.kernels.game import MIXED, UNSET, FlatGame, FlatProfile
from cmg_spiel.base.arrays import Array, segment_indices, segment_starts
from cmg_spiel.model.tables import Tables


def flat_game(tables: Tables, as_team: bool) -> FlatGame:
    """Converts tables for the kernels. With `as_team`, one player picks the joint action."""
    matrix, own = sparse.csr_array(tables.transitions), slice(1 if as_team else None)
    counts = [tables.moves.counts] if as_team else [each.counts for each in tables.moves.choices]
    return FlatGame(
        counts=as_kernel_array(np.stack(counts, axis=1), np.int64),
        first_moves=as_kernel_array(tables.moves.starts, np.int64),
        first_choices=as_kernel_array(segment_starts(np.sum(counts, axis=0)), np.int64),
        starts=as_kernel_array(matrix.indptr, np.uint32),
        targets=as_kernel_array(matrix.indices, np.uint32),
        probabilities=as_kernel_array(matrix.data),
        rewards=as_kernel_array(tables.rewards[own]),
        origins=as_kernel_array(tables.reward_origins[own]),
        scales=as_kernel_array(1 / tables.reward_ranges[own]),
        discounts=as_kernel_array(tables.discounts[own]),
    )


def as_kernel_array(array: Array, dtype: type = np.float64) -> Array:
    """Returns `array` as a contiguous, read-only array of `dtype`, so that Numba sees one type and
    compiles each kernel only once.
    """
    is_index = dtype is np.uint32 and array.dtype == np.int32
    view: Array = np.ascontiguousarray(array.view(dtype) if is_index else array, dtype).view()
    view.setflags(write=False)
    return view


def empty_flat_profile(game: FlatGame) -> FlatProfile:
    size, choices = len(game.counts), game.first_choices[-1] if len(game.discounts) > 1 else 0
    return FlatProfile(np.full(size, UNSET, np.int64), np.zeros(choices), np.zeros(size, np.int64))


def read_policies(
    tables: Tables, game: FlatGame, profile: FlatProfile, states: Array
) -> list[Array]:
    """Returns, for each player, the probabilities of their legal actions in `states`, end to end. A
    state that has no policy yet gets the uniform one.
    """
    moves, policies = profile.moves[states], []
    (pure,), (mixed,), (unset,) = map(np.nonzero, (moves >= 0, moves == MIXED, moves == UNSET))
    rest, ends = moves[pure], game.first_choices[states[mixed] + 1]
    for own in reversed(tables.moves.choices):
        counts = own.counts[states]
        starts = segment_starts(counts)
        policy, places = np.zeros(starts[-1]), segment_indices(starts, mixed)
        rest, action = np.divmod(rest, counts[pure])
        policy[starts[pure] + action] = 1.0
        ends = ends - counts[mixed]
        policy[places] = profile.mixes[places + (ends - starts[mixed]).repeat(counts[mixed])]
        policy[segment_indices(starts, unset)] = (1 / counts[unset]).repeat(counts[unset])
        policies.append(policy)
    return policies[::-1]


def set_policies(
    game: FlatGame, profile: FlatProfile, states: Array, policies: list[Array]
) -> None:
    """Writes each player's probabilities in some states into a `FlatProfile`."""
    firsts, moves, is_pure = game.first_choices[states], 0, np.ones(len(states), bool)
    for counts, policy in zip(game.counts[states].T, policies, strict=True):
        starts = segment_starts(counts)[:-1]
        actions = np.arange(len(policy)) - starts.repeat(counts)
        if len(profile.mixes):
            profile.mixes[firsts.repeat(counts) + actions] = policy
        is_pure &= np.add.reduceat(policy != 0, starts) == 1
        moves = moves * counts + np.add.reduceat(actions * (policy != 0), starts)
        firsts = firsts + counts
    profile.moves[states] = np.where(is_pure, moves, MIXED)
