"""Reads a game from a table with one row per state and joint action, as sgamesolver has them."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, Sparse, lazy_zeros
from cmg_spiel.formats.game_tables import typos
from cmg_spiel.formats.game_tables.actions import (
    PlayerActions,
    check_one_row_per_joint_action,
    read_actions,
)
from cmg_spiel.formats.game_tables.costs import CostColumns
from cmg_spiel.formats.game_tables.header import DISCOUNT_ROW, GameColumns, read_header
from cmg_spiel.formats.game_tables.transitions import (
    parse_next_states,
    read_probabilities,
    transitions_from_lists,
    transitions_from_phi_columns,
)
from cmg_spiel.formats.sheets.sheet import Column, Sheet, first_row_with_same_keys
from cmg_spiel.model.building import validation
from cmg_spiel.model.game import MarkovGame, game_from_tables
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import read_names
from cmg_spiel.model.naming.spelling import NameLookup, quote_truncated

_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


def read_game_table(table: Sheet, discount: Any) -> tuple[MarkovGame, CostColumns]:
    """Returns the game in a table, and the table's extra columns.

    `discount`, unless None, replaces the discounts in the table.
    """
    delta_sheet, sheet = _split_off_discount_row(table, required=discount is None)
    delta, header = read_header(delta_sheet), read_header(sheet)
    state = header.state.names()
    states = NameLookup(state.cells)
    listed = header.to_state and parse_next_states(header.to_state, states)

    # Any number of the table may show which decimal mark the others have.
    numeric = filter(None, [*delta.payoffs, *header.payoffs, *header.phi.values(), header.start])
    texts = itertools.chain(listed.probabilities if listed else (), *(c.cells for c in numeric))
    sheet = sheet._replace(notation=sheet.notation.with_marks_inferred_from(texts))
    if discount is None:
        discount = _read_discounts(delta_sheet._replace(notation=sheet.notation), delta)
    rewards = np.array([sheet.parse_numbers(column, minus_inf=True) for column in header.payoffs])
    if listed:
        transitions = transitions_from_lists(sheet, listed, states)
    else:
        transitions = transitions_from_phi_columns(sheet, header.phi, states)
    with np.errstate(all="ignore"):
        transitions = typos.rescale_rounded_rows(sheet, transitions)
        totals = transitions.sum(axis=1)
    sheet.add_faults_where(
        totals > 1 + checks.SUM_TOLERANCE,
        lambda row: f"the probabilities sum to {totals[row]:.8g}, which is more than 1",
    )
    if listed:
        typos.check_unquoted_next_state_lists(sheet, listed.column, states, totals)
    by_player = zip(header.actions, delta.actions, header.acting, strict=True)
    actions = [read_actions(sheet, state, *columns) for columns in by_player]
    check_one_row_per_joint_action(sheet, state, actions)
    initial = _read_start_distribution(sheet, state, header.start)
    sheet.raise_faults()

    codes = [player.column.codes for player in actions]
    is_reached = (transitions.sum(axis=0) > 0) | (bool(header.start) & (initial > 0))
    typos.check_unreached_states(sheet, state, codes, is_reached)
    typos.check_ignored_columns(sheet, header)
    sheet.raise_faults()
    typos.warn_of_missing_probability(sheet, totals)
    memory.check_fits_in_memory(
        8 * len(state.cells) * max(len(player.column.cells) for player in actions),
        f"A policy for {sheet.path}",
        "It has a place for each state and each label, so let the states share their labels.",
    )
    rows = np.lexsort([*reversed(codes), state.codes])
    numbers = transitions[rows], rewards[:, rows], discount, initial
    game = _build_game(header.players, state, actions, *numbers)
    # A reward of -inf has made some rows illegal.
    is_legal = np.all([mask[state.codes, codes[i]] for i, mask in enumerate(game.legal)], axis=0)
    return game, CostColumns(game, sheet._replace(columns=header.ignored), rows[is_legal[rows]])


def _split_off_discount_row(table: Sheet, required: bool) -> tuple[Sheet, Sheet]:
    """Splits a game table into two sheets: the "delta" row of discounts, and the rows of the
    states.

    Rows without a state, and rows of totals, are recorded as faults.

    Args:
        required: Whether it is a fault to have no row of discounts.
    """
    header = read_header(table)
    state, is_blank = header.state, ~header.state.rows_matching(bool)
    unnamed = [
        column.rows_matching(lambda cell: cell[:1] in ("", "[")) for column in header.actions
    ]
    has_no_actions = np.all(unnamed, axis=0)
    is_delta = state.rows_matching(DISCOUNT_ROW.__eq__)
    if not is_delta.any():
        # The row of a state that is called Delta has actions.
        is_delta = (
            state.rows_matching(lambda cell: cell.casefold() == DISCOUNT_ROW) & has_no_actions
        )
    table.add_faults_where(
        is_delta & (np.cumsum(is_delta) > 1), lambda row: "this is a second delta row"
    )
    if required and not is_delta.any():
        table.add_fault(
            "no row gives the discounts. Add one with the state 'delta' and the discounts in the "
            "u_ columns, or pass a discount"
        )
    table.add_faults_where(is_blank, lambda row: "the state is empty. Name it in every row")
    table.add_faults_where(
        state.rows_matching(lambda cell: cell.casefold() in _TOTALS) & has_no_actions,
        lambda row: "this looks like a row of totals. Remove it, or give it actions",
    )
    if np.all(is_delta | is_blank):
        table.add_fault("no state has a row under this header")
        table.raise_faults()
    return table.select(is_delta), table.select(~is_delta & ~is_blank)


def _read_discounts(sheet: Sheet, header: GameColumns) -> Array:
    """Returns the `[n]` discounts in the delta row, and reports any outside [0, 1]."""
    values = np.array(list(map(sheet.parse_numbers, header.payoffs)))
    is_outside = (values < 0) | (values > 1)
    sheet.add_faults_where(
        is_outside.any(axis=0),
        lambda row: f"a discount must be from 0 to 1, not {values[is_outside][0]:g}",
    )
    return values.ravel()


def _read_start_distribution(sheet: Sheet, state: Column, column: Column | None) -> Array:
    """Returns the `[S]` start distribution in `column`, or the uniform distribution if that is
    None.

    A state's probability may stand in any of its rows.
    """
    if column is None:
        return np.full(len(state.cells), 1 / len(state.cells))
    values = read_probabilities(sheet, column)
    given = np.flatnonzero(column.rows_matching(bool) & ~np.isnan(values))
    first = given[first_row_with_same_keys(state.codes[given])]
    initial = np.zeros(len(state.cells))
    initial[state.codes[first]] = np.minimum(values[first], 1e100)
    sheet.add_faults_where(
        values[given] != values[first],
        lambda k: (
            f"the state {quote_truncated(state[given[k]])} has another {column.title} in row "
            f"{sheet.row_numbers[first[k]]}"
        ),
        given,
    )
    if abs(initial.sum() - 1) > checks.SUM_TOLERANCE:
        sheet.add_fault(f"{column.title} sums to {initial.sum():.8g} over the states, not 1")
    return initial


def _build_game(
    players: list[str],
    state: Column,
    actions: list[PlayerActions],
    transitions: Sparse,
    rewards: Array,
    discount: Any,
    initial: Array,
) -> MarkovGame:
    """Builds a `MarkovGame` from a validated table, whose rows are sorted by state and joint
    action.

    Missing probability leads to an added state, which pays nothing and is never left.
    """
    missing, states = 1 - transitions.sum(axis=1), list(state.cells)
    # A row that a reward of -inf makes illegal need lead nowhere.
    missing *= (missing > checks.SUM_TOLERANCE) & (rewards > -np.inf).all(axis=0)
    acting = np.array([player.acting for player in actions])
    if missing.any():
        candidates = (f"end{n if n > 1 else ''}" for n in itertools.count(1))
        states.append(next(name for name in candidates if name not in states))
        ending, staying = sparse.csr_array(missing[:, None]), sparse.eye_array(1)
        transitions = sparse.block_array([[transitions, ending], [None, staying]], format="csr")
        rewards, acting = (np.pad(table, [(0, 0), (0, 1)]) for table in (rewards, acting))
        initial = np.append(initial, 0)
    legal = []
    for column, *_ in actions:
        legal.append(mask := lazy_zeros((len(states), len(column.cells)), bool))
        mask[state.codes, column.codes] = mask[len(state.cells) :, 0] = True
    moves = Moves.from_legal_masks(legal)
    names = read_names(moves.shape, states, [player.column.cells for player in actions], players)
    tables = validation.read_tables(
        names, moves, transitions, rewards, discount, initial=initial, acting=acting
    )
    return game_from_tables(tables, names)
