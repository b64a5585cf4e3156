"""Turns the cells of a log into the indices of a game's states, players and actions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.formats.play_logs.columns import MISSING, Log
from cmg_spiel.formats.sheets.sheet import Column, Sheet
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.labels import (
    UNKNOWN,
    LabelLookup,
    action_labels,
    parse_whole_number,
    player_labels,
)
from cmg_spiel.model.naming.names import are_default_names
from cmg_spiel.model.naming.spelling import quote_truncated, split_sequence_text


def read_label_indices(
    sheet: Sheet,
    column: Column,
    labels: LabelLookup,
    numerals: Sequence[str],
    rows: Array | bool = True,
    codes: Mapping[str, Any] | None = None,
) -> Array:
    """Converts a column of names to indices into `labels`, one per row.

    An unknown name gives -1, and is recorded as a fault of the sheet.

    Args:
        numerals: The cells that show whether whole numbers count from 0 or from 1. Without any,
            or beside numeric names, a number is never taken for an index.
        rows: A mask of the rows to read. The others give -1.
        codes: The log's own codes for some of the labels.
    """
    code_labels, column = LabelLookup("code", list(codes or ())), column.names()
    first = None if codes or labels.has_numerals else _infer_index_base(numerals, labels)

    def lookup(among: LabelLookup, text: str) -> int:
        return among.find(text, may_be_index=False, any_case=True)

    def find(cell: str) -> int:
        """Returns the index for a cell as a code, a name, a tuple of names or a number; or -1."""
        if codes and (code := lookup(code_labels, cell)) != UNKNOWN:
            return labels.index_of(codes[code_labels.names[code]])
        index = lookup(labels, cell)
        if index == UNKNOWN and (parts := split_sequence_text(cell)):
            index = lookup(labels, "/".join(parts))
        if (
            index == UNKNOWN
            and first is not None
            and (number := parse_whole_number(cell)) is not None
        ):
            index = number - first if 0 <= number - first < len(labels.names) else UNKNOWN
        return index

    def describe(row: int) -> str:
        """Returns the message that says why a row's cell names nothing."""
        if not (cell := column[row]):
            return f"{column.title} is empty"
        if labels.untimed and labels.untimed.find(cell, any_case=True) != UNKNOWN:
            return (
                f"the state {quote_truncated(cell)} lacks its time. Pass tabularize episodic=False"
            )
        if labels.has_numerals or parse_whole_number(cell) is None:
            return f"in {column.title}, {labels.complaint(cell)}"
        if first is not None:
            last = len(labels.names) - 1 + first
            return f"there is no {labels.kind} {cell}: they are numbered from {first} to {last}"
        cause = ", and the log does not show whether they count from 0 or 1" * bool(numerals)
        how = f"as in read_play(..., actions={{{cell!r}: {labels.names[0]!r}}})"
        return f"{column.title} is the number {cell}{cause}. " + (
            f"Say which action it stands for, {how}"
            if labels.kind == "action"
            else f"Write the {labels.kind}s' names, such as {labels.names[0]!r}"
        )

    by_cell = np.full(len(column.cells), UNKNOWN)
    for code in np.unique(column.codes[rows]).tolist():
        by_cell[code] = find(column.cells[code])
    indices = np.where(rows, by_cell[column.codes], UNKNOWN)
    sheet.add_faults_where((indices == UNKNOWN) & rows, describe)
    return indices


def _infer_index_base(cells: Sequence[str], labels: LabelLookup) -> int | None:
    """Infers whether the numbers in `cells` index `labels` from 0 or from 1.

    Returns 0 or 1, or None if the cells do not show which.

    Numbers for default names such as s0 and s1 count from 0.
    """
    if not (numbers := [number for number in map(parse_whole_number, cells) if number is not None]):
        return None
    if 0 not in numbers and max(numbers) >= len(labels.names):
        return 1
    return 0 if 0 in numbers or are_default_names(labels.names) else None


def read_players(log: Log, game: MarkovGame) -> Array:
    """Returns the index of each row's player, which is 0 in a log without that column."""
    if column := log.columns.get("player"):
        return read_label_indices(log.sheet, column, player_labels(names_of(game)), column.cells)
    return np.zeros_like(log.sheet.row_numbers)


def read_actions(log: Log, role: str, game: MarkovGame, players: Array) -> Array:
    """Returns the action in each row of the column `role`, or -1 if it is missing or unknown.

    Args:
        players: Whose action each row holds, or -1 for a row that is not to be read.
    """
    column, actions = log.columns[role], np.full(len(players), UNKNOWN)
    for player in np.unique(players[players >= 0]):
        labels, rows = action_labels(names_of(game), player), players == player
        known = LabelLookup("code", [*labels.names, *log.action_codes])
        blanks = {c for c in filter(MISSING.fullmatch, column.cells) if known.find(c) == UNKNOWN}
        is_missing = rows & column.rows_matching(blanks.__contains__)
        # Experiments often write 1 for the first action, so only a log by state has indices.
        numerals = column.select(rows).cells + [
            c for c in column.cells if parse_whole_number(c) == 0
        ]
        numerals *= "state" in log.columns
        found = read_label_indices(
            log.sheet, column, labels, numerals, rows & ~is_missing, log.action_codes
        )
        actions[rows] = found[rows]
        unseen = np.setdiff1d(range(len(labels.names)), found)
        if len(unseen) and is_missing.sum() > max(1, rows.sum() / 10):
            log.sheet.add_fault(
                f"{column.title} is missing in {is_missing.sum():,} rows, and is never "
                f"{quote_truncated(labels.names[unseen[0]])}. Fill those in, or leave them out",
                is_missing.argmax(),
            )
    return actions
