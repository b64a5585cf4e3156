"""Checks the numbers of a game, wherever they come from, and makes its tables."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import (
    Array,
    Matrix,
    lazy_zeros,
    make_read_only,
    scale_rows,
    to_int32_csr,
)
from cmg_spiel.errors import InputError
from cmg_spiel.model.chains import endings
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import LabelLookup, player_labels, state_labels
from cmg_spiel.model.naming.names import Names
from cmg_spiel.model.tables import GameInterface, Tables

# Dense arithmetic wins on tables that are this small, or this full.
_SMALL_TABLE = 150_000
_FULL_TABLE = 0.15
_SHOWN_MOVES, _EXACT_SUM = 6, 1e-14
_INFINITE_REWARD_ADVICE = (
    " A reward of -inf takes an action out of `legal` only if its player gets that whatever the "
    "others do. For a joint action, use a finite penalty."
)


def read_discounts(discount: Any, players: Sequence[str]) -> Array:
    """Returns the `[n]` discounts, from one number for all players or one for each."""
    given = labelled.align_by_labels("discount", discount, LabelLookup("player", players))
    discounts = checks.float_array("discount", given)
    if discounts.shape not in ((), (len(players),)):
        raise InputError(f"discount must be one number, or one for each of {len(players)} players.")
    if not np.all((discounts >= 0) & (discounts <= 1)):
        raise InputError(f"discount must be from 0 to 1, not {discount!r}.")
    return make_read_only(np.full(len(players), discounts))


def read_tables(
    names: Names,
    moves: Moves,
    transitions: Matrix,
    rewards: Array,
    discount: Any,
    *,
    initial: Any = None,
    acting: Any = None,
    check: bool = True,
) -> Tables:
    """Validates a game's `[R, S]` transitions and `[n, R]` rewards, and returns its `Tables`.

    The two arrays are not copied, so the caller must not use them afterwards.

    `discount`, `initial`, `acting` and `check` are as for `MarkovGame`.
    """
    while np.fmin.reduce(rewards, None) == -np.inf and (
        kept := _remove_forbidden_actions(moves, rewards, names)
    ):
        moves, rows = kept
        transitions, rewards = transitions[rows], rewards.take(rows, axis=1)
    for player, table in zip(names.players, rewards, strict=True):
        if not -1e150 < table.min() <= table.max() < 1e150:
            row = int(np.argmin(np.abs(table) < 1e150))
            advice = _INFINITE_REWARD_ADVICE if table[row] == -np.inf else ""
            raise InputError(
                f"rewards of player {player!r} at {names.describe_move(moves, row)} is "
                f"{table[row]}, but must be finite and below 1e150 in size.{advice}"
            )
    if sparse.issparse(transitions):
        transitions = sparse.csr_array(transitions)
        transitions.sum_duplicates()
        transitions.eliminate_zeros()
    tables = Tables(
        moves=moves,
        transitions=as_dense_or_sparse(_check_and_normalize_rows(transitions, moves, names, check)),
        rewards=make_read_only(np.ascontiguousarray(rewards)),
        discounts=np.zeros(len(rewards)),
        initial=make_read_only(read_initial_distribution(initial, names)),
        acting=make_read_only(_read_acting_mask(acting, moves, names)),
        ended=np.zeros(len(names.states), dtype=bool),
    )
    return with_discount(tables, discount, names)


def with_discount(tables: Tables, discount: Any, names: Names) -> Tables:
    """Returns a copy of the tables with a new discount.

    If a player's discount is 1, it also finds the terminal states and whether play can avoid them
    for ever.

    Raises:
        InputError: A player with discount 1 can be paid for ever.
    """
    discounts = read_discounts(discount, names.players)
    if discounts.max() < 1:
        ended = np.zeros_like(tables.ended)
        return dataclasses.replace(tables, discounts=discounts, ended=ended, can_stall=False)
    if not has_stochastic_transitions(tables):
        raise InputError("Discount 1 needs transitions that are probability distributions.")
    final = endings.terminal_states(tables)
    if not tables.initial[~final].any():
        raise InputError("With discount 1, this game is over before it starts: nothing pays.")
    bound = endings.expected_steps_bound(tables.transitions, tables.moves.starts, final)
    longest = min(tables.longest_episode, bound)
    tables = dataclasses.replace(
        tables, discounts=discounts, ended=make_read_only(final), longest_episode=longest
    )
    if longest < np.inf or not (endless := endings.endless_moves(tables)).any():
        return tables
    for player in np.flatnonzero(tables.undiscounted):
        if (paying := endless & (tables.rewards[player] > 0)).any():
            cycle = describe_endless_cycle(tables, names, endless, paying)
            raise InputError(
                f"With discount 1, this game can go on for ever and pay {names.players[player]!r} "
                f"each time round, at the start of {cycle}. Use a discount below 1. For a fixed "
                "number of steps, pass that game to finite_horizon(game, steps, discount=1)."
            )
    return dataclasses.replace(tables, can_stall=True)


def describe_endless_cycle(tables: Tables, names: Names, endless: Array, firsts: Array) -> str:
    """Describes one cycle of moves that play can repeat for ever, as text for an error message.

    The cycle uses only moves in `endless`, and begins with a move in `firsts`.

    Both are boolean masks by move.
    """
    # A cycle that play can reach says more than one that it cannot.
    move = int(np.argmax(firsts * (1 + tables.reachable[tables.moves.states])))
    cycle = endings.short_cycle_through_move(tables, endless, move, _SHOWN_MOVES + 1)
    steps = [names.describe_move(tables.moves, move) for move in cycle[:_SHOWN_MOVES]]
    return (
        f"the cycle: {'; then '.join(steps)}; {'and so on, ' * (len(cycle) > len(steps))}and back"
    )


def has_stochastic_transitions(tables: GameInterface) -> bool:
    """Returns whether every row of the transitions is a probability distribution.

    Only a game built with `check=False` can have other rows.
    """
    if not isinstance(tables, Tables):
        return True
    totals = tables.transitions.sum(axis=1)
    return bool(tables.transitions.min() >= 0 and np.all(abs(totals - 1) <= checks.SUM_TOLERANCE))


def normalizing_factors(totals: Array) -> Array:
    """Returns `1 / totals`, but exactly 1 where a total is 1 to float64 precision.

    That undoes the rounding of float32 input, and leaves float64 input as it is.
    """
    return np.divide(1.0, totals, out=np.ones_like(totals), where=np.abs(totals - 1) > _EXACT_SUM)


def as_dense_or_sparse(matrix: Matrix) -> Matrix:
    """Returns the matrix as a dense or a sparse array, whichever is faster to multiply with."""
    cells = math.prod(matrix.shape)
    if not isinstance(matrix, np.ndarray):
        # A sparse entry takes 12 bytes and a dense one 8, so this never costs much memory.
        is_dense = cells <= max(_SMALL_TABLE, 2 * matrix.nnz)
        return make_read_only(matrix.toarray()) if is_dense else to_int32_csr(matrix)
    if cells <= _SMALL_TABLE or np.count_nonzero(matrix) > _FULL_TABLE * cells:
        return make_read_only(matrix)
    return sparse.csr_array(matrix)


def _remove_forbidden_actions(
    moves: Moves, rewards: Array, names: Names
) -> tuple[Moves, Array] | None:
    """Makes each action illegal that pays its player -inf whatever the others do.

    Returns:
        The remaining moves and their indices among the given ones, or None if all remain.
    """
    masks, kept = [], np.ones(moves.size, dtype=bool)
    for name, own, part, own_rewards in zip(
        names.players, moves.choices, moves.parts, rewards, strict=True
    ):
        possible = np.bincount(part[own_rewards != -np.inf], minlength=own.size) > 0
        for state in np.flatnonzero(~own.maxima(possible))[:1]:
            raise InputError(
                f"Every action pays player {name!r} -inf in state {names.states[state]!r}, so "
                "none is legal. Give one of them a finite reward."
            )
        masks.append(lazy_zeros(own.legal.shape, bool))
        masks[-1].put(own.cells[possible], True)
        kept &= possible[part]
    return None if kept.all() else (Moves.from_legal_masks(masks), np.flatnonzero(kept))


def _check_and_normalize_rows(matrix: Matrix, moves: Moves, names: Names, check: bool) -> Matrix:
    """Returns the transitions with normalized rows, and raises InputError at a faulty row.

    Without `check`, only NaN and infinities are faults, and rows stay as they are.
    """
    with np.errstate(all="ignore"):
        totals = matrix @ np.ones(matrix.shape[1])
        if matrix.min() >= 0 and max(1 - totals.min(), totals.max() - 1) < _EXACT_SUM / 4:
            return matrix
        totals = matrix.sum(axis=1)
    for row in np.flatnonzero(~np.isfinite(totals))[:1]:
        raise InputError(
            f"transitions at {names.describe_move(moves, row)} holds NaN or an infinity."
        )
    if not check:
        return matrix
    if matrix.min() < 0:
        rows, columns = (matrix < 0).nonzero()
        raise InputError(
            f"transitions at {names.describe_move(moves, rows[0])} gives the next state "
            f"{names.states[columns[0]]!r} the negative probability "
            f"{matrix[rows[0], columns[0]]:g}."
        )
    faulty = np.flatnonzero(np.abs(totals - 1) > checks.SUM_TOLERANCE)
    if len(faulty):
        others = f" So do {len(faulty) - 1} more rows." if len(faulty) > 1 else ""
        raise InputError(
            f"transitions at {names.describe_move(moves, faulty[0])} fails to sum to 1: "
            f"it sums to {totals[faulty[0]]:.8g}.{others}"
        )
    factors = normalizing_factors(totals)
    return matrix if np.all(factors == 1) else scale_rows(matrix, factors)


def _read_acting_mask(acting: Any, moves: Moves, names: Names) -> Array:
    """Returns the boolean `[n, S]` mask `acting`. A player who waits must have one legal action."""
    shape = (len(names.players), len(names.states))
    if acting is None:
        return np.ones(shape, dtype=bool)
    mask = checks.boolean_mask(
        "acting",
        labelled.align_by_labels("acting", acting, player_labels(names), state_labels(names)),
        shape,
    )
    for name, own, acts in zip(names.players, moves.choices, mask, strict=True):
        for state in np.flatnonzero(~acts & (own.counts > 1))[:1]:
            raise InputError(
                f"acting says that player {name!r} waits in state {names.states[state]!r}, but "
                f"they have {own.counts[state]} legal actions there. In legal, leave them one, as "
                "a placeholder."
            )
    return mask


def read_initial_distribution(initial: Any, names: Names) -> Array:
    """Returns the argument `initial` as a checked `[S]` distribution. None is the uniform one."""
    count = len(names.states)
    if initial is None:
        return np.full(count, 1 / count)
    start = checks.float_array(
        "initial", labelled.align_by_labels("initial", initial, state_labels(names), fill=0)
    )
    if start.shape != (count,):
        raise InputError(f"initial has shape {start.shape}, but must be ({count},).")
    for state in np.flatnonzero(~(start >= 0))[:1]:
        raise InputError(
            f"initial gives state {names.states[state]!r} the probability {start[state]}."
        )
    if not abs(start.sum() - 1) <= checks.SUM_TOLERANCE:
        raise InputError(f"initial sums to {start.sum():.8g}, not 1.")
    return start * normalizing_factors(start.sum(keepdims=True))
