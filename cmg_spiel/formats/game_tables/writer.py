"""Lays a game out as a table that sgamesolver reads too."""

import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.errors import InputError
from cmg_spiel.formats.game_tables.header import DISCOUNT_ROW, START, STATE, TO_STATE
from cmg_spiel.formats.sheets.labels import quote
from cmg_spiel.model.building.validation import has_stochastic_transitions
from cmg_spiel.model.game import MarkovGame, tables_of

_FEW_STATES, _DENSE_SHARE = 8, 0.25
"""A column per next state is easier to read while there are few, or many cells are filled."""
_LIST_SYNTAX = ',:;"{}'


def game_table_rows(game: MarkovGame, quote_formulas: bool) -> Iterator[tuple[str | float, ...]]:
    """Returns the header, the delta row, and a row for each state and legal joint action.

    Three things go where sgamesolver does not look, and only if they are needed: the start
    distribution and who is acting in last columns, and the order of the actions in the delta row.

    Args:
        quote_formulas: Quotes a name such as `=A1`, which a spreadsheet would take for a formula.
    """
    if not has_stochastic_transitions(tables := tables_of(game)):
        raise InputError(
            "A table cannot hold transitions that are no probability distributions. Write .npz."
        )
    moves, matrix = tables.moves, sparse.csr_array(tables.transitions).sorted_indices()
    is_wide = game.num_states <= _FEW_STATES or matrix.nnz >= _DENSE_SHARE * np.prod(matrix.shape)
    reserved = "" if is_wide else _LIST_SYNTAX
    states = [
        quote(
            name, formulas=quote_formulas, reserved=reserved, force=name.casefold() == DISCOUNT_ROW
        )
        for name in game.state_names
    ]
    players = [quote(name, formulas=False) for name in game.player_names]
    columns = []

    def add_column(title: str, cells: Iterable[Any], in_delta_row: Any = "") -> None:
        columns.append(itertools.chain([title, in_delta_row], cells))

    def next_states_cell(start: int, end: int) -> str:
        """Returns the cell that lists one row of `matrix`, given its span of entries."""
        entries = zip(matrix.indices[start:end], matrix.data[start:end].tolist(), strict=True)
        return ", ".join(f"{states[target]}: {probability!r}" for target, probability in entries)

    add_column(STATE, np.array(states, object)[moves.states], DISCOUNT_ROW)
    for i, (names, choices) in enumerate(zip(game.action_names, moves.choices, strict=True)):
        labels = np.array([quote(name, formulas=quote_formulas) for name in names], object)
        appear_in_order = list(dict.fromkeys(choices.actions)) == list(range(len(names)))
        declared = "" if appear_in_order else json.dumps(names)
        add_column(f"a_{players[i]}", labels[choices.actions[moves.parts[i]]], declared)
    for i, rewards in enumerate(tables.rewards):
        add_column(f"u_{players[i]}", map(float, rewards), float(game.discounts[i]))
    if is_wide:
        for name, probabilities in zip(states, matrix.T.toarray(), strict=True):
            add_column(f"phi_{name}", (float(p) or 0 for p in probabilities))
    else:
        add_column(TO_STATE, map(next_states_cell, matrix.indptr, matrix.indptr[1:]))
    if np.any(game.initial != 1 / game.num_states):
        start = np.full(moves.size, "", object)
        start[moves.starts[:-1]] = game.initial
        add_column(START, start)
    for i in np.flatnonzero(~game.acting.all(axis=1)).tolist():
        add_column(f"acting_{players[i]}", map(int, game.acting[i, moves.states]))
    return zip(*columns, strict=True)
