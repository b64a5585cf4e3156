"""Lays a game out as a table that sgamesolver reads too."""

import itertools
import json
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.game_tables.header import DISCOUNT_ROW, START, STATE, TO_STATE
from cmg_spiel.formats.sheets.labels import quote
from cmg_spiel.model.building.validation import has_proper_rows
from cmg_spiel.model.game import MarkovGame, tables_of

# A column per next state is the easier to read while there are few, or most cells are filled.
_FEW_STATES, _FILLED = 8, 0.25
_LIST_SYNTAX = ',:;"{}'


def table_rows(game: MarkovGame, formulas: bool) -> Iterator[list[str | float]]:
    """The header, the delta row, and a row for each state and legal joint action.

    Three things go where sgamesolver does not look, and only if they are needed: the start
    distribution and who is acting in last columns, and the order of the actions in the delta row.

    Args:
        formulas: Whether a spreadsheet would take a name such as `=A1` for a formula.
    """
    if not has_proper_rows(tables := tables_of(game)):
        raise InputError(
            "A table cannot hold transitions that are no probability distributions. Write .npz."
        )
    moves = sparse.csr_array(tables.transitions).sorted_indices()
    wide = game.num_states <= _FEW_STATES or moves.nnz >= _FILLED * np.prod(moves.shape)
    reserved = "" if wide else _LIST_SYNTAX
    states = [
        quote(name, formulas=formulas, reserved=reserved, force=name.casefold() == DISCOUNT_ROW)
        for name in game.state_names
    ]
    actions = [[quote(name, formulas=formulas) for name in names] for names in game.action_names]
    players = [quote(name, formulas=False) for name in game.player_names]
    has_start = bool(np.any(game.initial != 1 / game.num_states))
    last_titles = [f"phi_{name}" for name in states] if wide else [TO_STATE]
    (waiting,) = np.nonzero(~game.acting.all(axis=1))
    last_titles += [START] * has_start + [f"acting_{players[player]}" for player in waiting]

    yield [STATE, *(f"{kind}_{name}" for kind in "au" for name in players), *last_titles]
    declared = map(_declaration, game.action_names, game.legal)
    yield [DISCOUNT_ROW, *declared, *game.discounts.tolist(), *[""] * len(last_titles)]
    for state, name in enumerate(states):
        options = (
            [names[action] for action in np.flatnonzero(legal[state])]
            for names, legal in zip(actions, game.legal, strict=True)
        )
        first, acting = int(tables.moves.starts[state]), game.acting[waiting, state]
        for move, joint in enumerate(itertools.product(*options), first):
            row: list[str | float] = [name, *joint, *tables.rewards[:, move].tolist()]
            span = slice(moves.indptr[move], moves.indptr[move + 1])
            chances = dict(
                zip(moves.indices[span].tolist(), moves.data[span].tolist(), strict=True)
            )
            if wide:
                row += [chances.get(target, 0) for target in range(len(states))]
            else:
                row.append(", ".join(f"{states[to]}: {chance!r}" for to, chance in chances.items()))
            if has_start:
                row.append(float(game.initial[state]) if move == first else "")
            yield row + acting.astype(int).tolist()


def _declaration(names: tuple[str, ...], legal: Array) -> str:
    """The list of a player's actions, unless the rows bring them all up in order."""
    in_order = legal.any(axis=0).all() and np.all(np.diff(legal.argmax(axis=0)) >= 0)
    return "" if in_order else json.dumps(names)
