"""Turns a stationary game into one with a time limit, or with a probability of ending."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import (
    Array,
    lazy_zeros,
    make_read_only,
    scale_rows,
    segment_indices,
    segment_starts,
)
from cmg_spiel.model.building import validation
from cmg_spiel.model.chains import endings
from cmg_spiel.model.game import MarkovGame, game_from_tables
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import TERMINAL, LazyTuple, Names, add_time_prefix
from cmg_spiel.model.tables import Tables

_NEGLIGIBLE, _UNCHANGED = 1e-18, 1e-9
"""A survival probability that rounding loses, and a relative fall in one that counts as none."""
_BYTES_PER_STATE = 300


@dataclasses.dataclass(frozen=True, eq=False)
class TimeLimitedTables:
    """A game with a time limit, held as stationary tables and the rewards of the last step.

    Attributes:
        tables: The game without the limit. Its last state is terminal, and others may be too. The
            rewards of step `t` are weighted by `discount ** t`; as a rule the discount is 1.
        steps: The time limit.
        last_rewards: `[n, R]`: the rewards of step number `steps`.
    """

    tables: Tables
    steps: int
    last_rewards: Array


def may_exceed_time_limit(tables: Tables, steps: int) -> bool:
    """Returns whether some policy lets an episode last longer than `steps` steps.

    A probability below 1e-18 is ignored. If in doubt, it returns True.
    """
    survival = 1.0 * ~tables.ended
    for left in range(steps - 1, -1, -1):
        before = survival
        survival = np.maximum.reduceat(tables.transitions @ before, tables.moves.starts[:-1])
        if (longest := survival.max()) < _NEGLIGIBLE:
            return False
        # No later step shrinks a survival probability by more than this step's worst ratio.
        least = (survival[before > 0] / before[before > 0]).min()
        if (
            longest * least**left >= _NEGLIGIBLE
            or (before - survival).max() <= _UNCHANGED * longest
        ):
            break
    return True


def reachable_states_by_time(tables: Tables, steps: int) -> list[Array]:
    """Returns, for each time step below `steps`, the non-terminal states reachable at that time."""
    adjacency = tables.adjacency()
    layers = [np.flatnonzero((tables.initial > 0) & ~tables.ended)]
    times: dict[bytes, int] = {}
    while len(layers[-1]) and len(layers) < steps:
        if (before := times.setdefault(layers[-1].tobytes(), len(layers))) < len(layers):
            return layers + list(
                itertools.islice(itertools.cycle(layers[before:]), steps - len(layers))
            )
        reached = np.unique(
            adjacency.indices[segment_indices(adjacency.indptr, layers[-1])]
        ).astype(np.intp)
        layers.append(reached[~tables.ended[reached]])
    return [layer for layer in layers if len(layer)]


def check_unrolled_size(tables: Tables, steps: int, subject: str) -> None:
    """Raises InputError if a copy of the states for each of `steps` times would not fit in memory.

    `subject` names the game in the message.
    """
    matrix = sparse.csr_array(tables.transitions)
    entries = np.diff(matrix.indptr[tables.moves.starts])
    sizes = _BYTES_PER_STATE + (8 * tables.num_players + 4) * tables.moves.counts + 12 * entries
    early = reachable_states_by_time(tables, min(steps, 2 * tables.num_states))
    totals = {id(layer): int(sizes[layer].sum()) for layer in {id(x): x for x in early}.values()}
    size = sum(totals[id(layer)] for layer in early)
    if len(early) == 2 * tables.num_states:
        size += (steps - len(early)) * totals[id(early[-1])]
    memory.check_fits_in_memory(
        size, f"With the time in its states, {subject}", "Shorten its horizon."
    )


def unroll_over_time(episodes: TimeLimitedTables, layers: list[Array], names: Names) -> MarkovGame:
    """Unrolls a time-limited game into a stationary game whose states are (time, state) pairs.

    `layers[t]` lists the non-terminal states that are reachable at time `t`.
    """
    tables = episodes.tables
    ends = named_terminal_states(tables, names)
    origins = np.concatenate([*layers, ends, [tables.num_states - 1]])
    moves = Moves.from_legal_masks([_take_rows_lazily(mask, origins) for mask in tables.legal])
    firsts = segment_starts(np.array([len(layer) for layer in layers]))
    transitions = _unrolled_transitions(tables, origins, firsts, moves)
    rewards = np.zeros((tables.num_players, moves.size))
    for time, layer in enumerate(layers):
        step_rewards = episodes.last_rewards if time + 1 == episodes.steps else tables.rewards
        rows = slice(*moves.starts[firsts[time : time + 2]])
        rewards[:, rows] = step_rewards[:, segment_indices(tables.moves.starts, layer)]
        rewards[:, rows] *= tables.discounts[:, None] ** time
    initial = np.zeros(len(origins))
    initial[: firsts[1]], initial[firsts[-1] : -1] = tables.initial[layers[0]], tables.initial[ends]
    initial[-1] = np.delete(tables.initial * tables.ended, ends).sum()
    times = np.repeat(np.arange(len(layers) + 1), [*np.diff(firsts), len(ends) + 1])
    timeline = np.array([origins, times])
    states = LazyTuple(len(origins), functools.partial(_timed_names, names.states, timeline))
    kept = tuple(names.states[end] for end in ends)
    return game_from_tables(
        Tables(
            moves=moves,
            transitions=validation.as_dense_or_sparse(transitions),
            rewards=make_read_only(rewards),
            discounts=np.ones(tables.num_players),
            initial=initial,
            acting=tables.acting[:, origins],
            ended=tables.ended[origins],
            longest_episode=len(layers),
        ),
        dataclasses.replace(names.with_states(states), endings=kept, timeline=timeline),
    )


def _timed_names(untimed: Sequence[str], timeline: Array, indices: Array) -> Iterator[str]:
    """Yields the names of some states of an unrolled game. Its terminal states have no time."""
    untimed = untimed[:] if len(indices) > 1 else untimed
    for index, (state, time) in zip(indices, timeline[:, indices].T.tolist(), strict=True):
        name = untimed[state] if index + 1 < timeline.shape[1] else TERMINAL
        yield add_time_prefix(time, name) if time < timeline[1, -1] else name


def named_terminal_states(tables: Tables, names: Names) -> Array:
    """Returns the indices of the terminal states with a name other than `terminal`.

    The last state is never included. Unrolling keeps these states distinct, so that a term can
    refer to them.
    """
    (ends,) = np.nonzero(tables.ended[:-1])
    return ends[[names.states[end] != TERMINAL for end in ends]] if len(ends) else ends


def _take_rows_lazily(legal: Array, states: Array) -> Array:
    """Returns `legal[states]`, in a lazily allocated array to save memory for wide masks."""
    mask = lazy_zeros((len(states), legal.shape[1]), bool)
    return legal.take(states, axis=0, out=mask, mode="clip")


def _unrolled_transitions(
    tables: Tables, origins: Array, firsts: Array, moves: Moves
) -> sparse.csr_array:
    """Returns the transitions of the unrolled game, in which each layer leads to the next.

    The rows are copied once and their targets renumbered in place, since they may fill much of the
    memory. After the last layer all play ends, in a named end if it reaches one.

    Args:
        origins: For each state of the unrolled game, the state without its time.
        firsts: The first state of each layer, and then the first end.
    """
    matrix, size = sparse.csr_array(tables.transitions).sorted_indices(), len(origins)
    if moves.size * int(np.diff(matrix.indptr).max()) >= 2**31:
        # SciPy would count the copied entries in 32 bits.
        matrix.indices, matrix.indptr = matrix.indices.astype(int), matrix.indptr.astype(int)
    timed = matrix[segment_indices(tables.moves.starts, origins)]
    by_state, ends = timed.indptr[moves.starts], np.arange(firsts[-1], size)
    final = np.full(tables.num_states, size - 1)
    final[origins[ends]] = ends
    *early, last, resting = np.split(timed.indices, by_state[firsts[1:]])
    columns = final.copy()
    for targets, following in zip(early, itertools.pairwise(firsts[1:]), strict=True):
        columns[origins[slice(*following)]] = np.arange(*following)
        targets[:] = columns[targets]
    last[:], resting[:] = final[last], ends.repeat(np.diff(by_state[firsts[-1] :]))
    timed = sparse.csr_array((timed.data, timed.indices, timed.indptr), (moves.size, size))
    timed.sum_duplicates()
    # Outcomes that have merged into one sum to 1 only up to rounding.
    late = timed.indptr[moves.starts[firsts[-2]] :]
    timed.data[late[:-1][np.diff(late) == 1]] = 1.0
    return timed


def discount_as_termination(tables: Tables) -> Tables:
    """Replaces discounting by a new terminal state, entered with probability `1 - discount` a step.

    If the players' discounts differ, the largest is the probability of continuing, and each
    player's new discount is their old one divided by the largest.
    """
    survival, added = float(tables.discounts.max()), _append_terminal_state(tables)
    probabilities = np.append(np.full(tables.moves.size, survival), 1.0)
    return dataclasses.replace(
        _add_termination(added, probabilities, added.num_states - 1),
        discounts=tables.discounts / survival if survival else np.ones(tables.num_players),
    )


def with_forced_termination(tables: Tables, leak: float) -> Tables:
    """Returns tables in which every episode ends, by adding a small probability of termination.

    Each move that could recur for ever leads to a terminal state with probability `leak`.

    A game without a terminal state gets one, as its last state.
    """
    tables = tables if tables.ended.any() else _append_terminal_state(tables)
    survival = 1 - leak * endings.endless_moves(tables)
    leaky = _add_termination(tables, survival, int(np.flatnonzero(tables.ended)[-1]))
    return dataclasses.replace(leaky, can_stall=False)


def _add_termination(tables: Tables, survival: Array, end: int) -> Tables:
    """Returns tables in which each move leads to the state `end` with probability `1 - survival`.

    `survival` has one entry per move, and scales that move's original transitions.
    """
    moving = scale_rows(sparse.csr_array(tables.transitions), survival)
    rows = np.arange(len(survival))
    moving += sparse.csr_array((1 - survival, (rows, np.full(len(rows), end))), moving.shape)
    moving.eliminate_zeros()
    return dataclasses.replace(tables, transitions=validation.as_dense_or_sparse(moving))


def _append_terminal_state(tables: Tables) -> Tables:
    """Returns the tables with one more state, which is terminal and which nothing leads to yet."""
    resting = (np.vstack([mask, np.arange(mask.shape[1]) == 0]) for mask in tables.legal)
    blocks = sparse.csr_array(tables.transitions), sparse.eye_array(1)
    return Tables(
        moves=Moves.from_legal_masks(list(resting)),
        transitions=sparse.csr_array(sparse.block_diag(blocks)),
        rewards=np.pad(tables.rewards, [(0, 0), (0, 1)]),
        discounts=tables.discounts,
        initial=np.append(tables.initial, 0.0),
        acting=np.pad(tables.acting, [(0, 0), (0, 1)]),
        ended=np.append(tables.ended, True),
    )
