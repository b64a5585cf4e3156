"""Reads a game from a table with one row per state and joint action, as sgamesolver has them."""

import dataclasses
import itertools
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array, Matrix, blank
from cmg_spiel.formats.game_tables import typos
from cmg_spiel.formats.game_tables.actions import Actions, check_complete, read_actions
from cmg_spiel.formats.game_tables.costs import GameTable
from cmg_spiel.formats.game_tables.header import DISCOUNT_ROW, Header, read_header
from cmg_spiel.formats.game_tables.transitions import (
    listed_moves,
    phi_moves,
    probabilities_of,
    split_lists,
)
from cmg_spiel.formats.sheets.numerals import Notation
from cmg_spiel.formats.sheets.sheet import Column, Sheet, first_rows, numbers_of
from cmg_spiel.model.building import validation
from cmg_spiel.model.game import MarkovGame, game_of
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import read_names
from cmg_spiel.model.naming.spelling import Lookup, shown

_END_STATE = "end"
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


def read_table(whole: Sheet, discount: Any, decimal: str | None) -> GameTable:
    """`discount` overrides the table's own."""
    header = read_header(whole)
    is_delta = _find_delta_row(whole, header, required=discount is None)
    is_blank = header.state.test(lambda cell: not cell)
    whole.report(is_blank, lambda row: "the state is empty. Name it in every row")
    whole.report(
        header.state.test(lambda cell: cell.casefold() in _TOTALS) & _has_no_actions(header),
        lambda row: "this looks like a row of totals. Remove it, or give it actions",
    )
    if np.all(is_delta | is_blank):
        whole.faults.add(whole.header_number, "no state has a row under this header")
        whole.faults.raise_any()
    delta_sheet, sheet = whole.select(is_delta), whole.select(~is_delta & ~is_blank)
    delta, header = read_header(delta_sheet), read_header(sheet)

    state = header.state.names()
    states = Lookup(state.cells)
    lists = header.to_state and split_lists(header.to_state, states)
    numeric = [*delta.payoffs, *header.payoffs, *header.phi.values(), header.start]
    texts = [column.cells for column in numeric if column] + [lists.probabilities if lists else []]
    notation = Notation(numerals := list(itertools.chain(*texts)), sheet.delimiter, decimal)

    if discount is None:
        discount = _read_discounts(delta_sheet, delta, notation)
    payoffs = [numbers_of(sheet, column, notation, may_forbid=True) for column in header.payoffs]
    if header.to_state and lists:
        moves = listed_moves(sheet, header.to_state, lists, states, notation)
    else:
        moves = phi_moves(sheet, header.phi, states, notation)
    moves = typos.without_rounding(sheet, moves)
    with np.errstate(over="ignore"):
        totals = moves.sum(axis=1)
    sheet.report(
        totals > 1 + checks.SUM_TOLERANCE,
        lambda row: f"the probabilities sum to {totals[row]:.8g}, which is more than 1",
    )
    if header.to_state:
        typos.check_spills(sheet, header.to_state, states, totals)
    actions = [
        read_actions(sheet, state, column, "".join(declared.cells), acting)
        for column, declared, acting in zip(
            header.actions, delta.actions, header.acting, strict=True
        )
    ]
    check_complete(sheet, state, actions)
    initial = _read_start(sheet, state, header.start, notation)
    sheet.faults.raise_any()
    typos.check_typos(sheet, header, actions, moves, initial)
    sheet.faults.raise_any()
    typos.tell_of_endings(sheet, totals)
    memory.check_fits(
        8 * len(state.cells) * max(len(player.names) for player in actions),
        f"A policy for {sheet.path}",
        "It has a place for each state and each label, so let the states share their labels.",
    )
    rows = _Rows(state, actions, np.array(payoffs), moves)
    game, codes = _assemble(rows, discount, initial, header.players), [a.codes for a in actions]
    return GameTable(game, sheet, header.ignored, numerals, decimal, state.codes, np.array(codes))


def _has_no_actions(header: Header) -> Array:
    unnamed = [column.test(lambda cell: cell[:1] in ("", "[")) for column in header.actions]
    return np.asarray(np.all(unnamed, axis=0))


def _find_delta_row(sheet: Sheet, header: Header, required: bool) -> Array:
    """Boolean `[rows]`. A row for a state called Delta has actions, and so is not taken."""
    found = header.state.test(lambda cell: cell == DISCOUNT_ROW)
    if not found.any():
        found = header.state.test(lambda cell: cell.casefold() == DISCOUNT_ROW)
        found &= _has_no_actions(header)
    sheet.report(found & (np.cumsum(found) > 1), lambda row: "this is a second delta row")
    if required and not found.any():
        sheet.faults.add(
            sheet.header_number,
            "no row gives the discounts. Add one with the state 'delta' and the discounts in the "
            "u_ columns, or pass a discount",
        )
    return found


def _read_discounts(sheet: Sheet, header: Header, notation: Notation) -> Array:
    """`[n]`, if there is one delta row."""
    values = np.array([numbers_of(sheet, c, notation) for c in header.payoffs])
    outside = (values < 0) | (values > 1)
    sheet.report(
        outside.any(axis=0),
        lambda row: f"a discount must be from 0 to 1, not {values[outside][0]:g}",
    )
    return values.ravel()


def _read_start(sheet: Sheet, state: Column, column: Column | None, notation: Notation) -> Array:
    """`[S]`. Any of a state's rows may give its probability."""
    if column is None:
        return np.full(len(state.cells), 1 / len(state.cells))
    values = probabilities_of(sheet, column, notation)
    given = np.flatnonzero(column.test(bool) & ~np.isnan(values))
    first = given[first_rows(state.codes[given])]
    initial = np.zeros(len(state.cells))
    initial[state.codes[first]] = np.minimum(values[first], 1e100)
    sheet.faults.add_each(
        sheet.row_numbers[given],
        values[given] != values[first],
        lambda at: (
            f"the state {shown(state[given[at]])} has another {column.title} in row "
            f"{sheet.row_numbers[first[at]]}"
        ),
    )
    if abs(initial.sum() - 1) > checks.SUM_TOLERANCE:
        fault = f"{column.title} sums to {initial.sum():.8g} over the states, not 1"
        sheet.faults.add(sheet.header_number, fault)
    return initial


@dataclasses.dataclass(frozen=True, eq=False)
class _Rows:
    """A table without faults: `payoffs` is `[n, rows]`, and `moves` sparse `[rows, S]`."""

    state: Column
    actions: list[Actions]
    payoffs: Array
    moves: Matrix


def _assemble(rows: _Rows, discount: Any, initial: Array, players: list[str]) -> MarkovGame:
    """Missing probability leads to one more state, which pays nothing and is never left."""
    missing = 1 - rows.moves.sum(axis=1)
    # A row that a reward of -inf rules out need lead nowhere.
    ending = np.flatnonzero((missing > checks.SUM_TOLERANCE) & (rows.payoffs > -np.inf).all(axis=0))
    names, end = list(rows.state.cells), len(rows.state.cells)
    if len(ending):
        taken = set(names)
        numbered = (f"{_END_STATE}{number}" for number in itertools.chain([""], itertools.count(2)))
        names.append(next(name for name in numbered if name not in taken))
    resting = len(names) - end
    legal = [blank((len(names), len(player.names)), bool) for player in rows.actions]
    for mask, player in zip(legal, rows.actions, strict=True):
        mask[rows.state.codes, player.codes] = True
        mask[end:, 0] = True
    moves = Moves.of(legal)
    places = moves.find(rows.state.codes, [player.codes for player in rows.actions])
    rewards = np.zeros((len(players), moves.size))
    rewards[:, places] = rows.payoffs

    entries = sparse.coo_array(rows.moves)
    sources = np.concatenate([places[entries.row], places[ending], moves.starts[end:-1]])
    targets = np.concatenate([entries.col, np.full(len(ending) + resting, end)])
    chances = np.concatenate([entries.data, missing[ending], np.ones(resting)])
    transitions = sparse.csr_array((chances, (sources, targets)), shape=(moves.size, len(names)))
    named = read_names(moves.shape, names, [player.names for player in rows.actions], players)
    tables = validation.read_tables(
        *(named, moves, transitions, rewards, discount),
        initial=np.pad(initial, (0, resting)),
        acting=np.pad([player.acting for player in rows.actions], [(0, 0), (0, resting)]),
    )
    return game_of(tables, named)
