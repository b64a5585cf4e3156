"""Reads the actions of a game table, and checks that each joint action has exactly one row."""

import contextlib
import itertools
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.formats.sheets.labels import may_be_typo_for
from cmg_spiel.formats.sheets.sheet import (
    Column,
    Sheet,
    first_row_with_same_keys,
    repeats_earlier_row,
)
from cmg_spiel.model.naming.spelling import quote_truncated

_MAX_SUSPECTS, _MAX_NAMES_TO_COMPARE = 20, 200
"""These bound the search for a typo in a large table."""
_YES, _NO = ("", "1", "1.0", "1,0", "true", "yes"), ("0", "0.0", "0,0", "false", "no")


class PlayerActions(NamedTuple):
    """One player's actions in a game table.

    Attributes:
        column: The action in each row. Its cells are the player's action names.
        counts: `[S]`: the number of actions in each state.
        acting: `[S]`: whether the player moves in each state, rather than waits.
    """

    column: Column
    counts: Array
    acting: Array


def read_actions(
    sheet: Sheet, state: Column, column: Column, declared: Column, acting: Column | None
) -> PlayerActions:
    """Returns a player's actions, in the order of first appearance or else as `declared`.

    Args:
        declared: The player's cell of the delta row, which may list their actions as JSON.
        acting: The player's optional column that says where they wait.
    """
    names, labels = _parse_declared_actions("".join(declared.cells)), column.names()
    labels = Column(column.title, names + labels.cells, labels.codes + len(names)).names(str)
    counts = np.bincount(state.codes[~repeats_earlier_row(state.codes, labels.codes)])
    # A player who only waits may be left blank, but a blank among labels is a typo.
    waits, has_choice = ~column.rows_matching(bool), counts[state.codes] > 1
    sheet.add_faults_where(waits & has_choice, lambda row: f"{column.title} is empty")
    if acting:
        sheet.add_faults_where(
            acting.rows_matching(lambda cell: cell.casefold() not in _YES + _NO),
            lambda row: f"{acting.title} is {quote_truncated(acting[row])}, but must be 1 or 0",
        )
        says_no = acting.rows_matching(lambda cell: cell.casefold() in _NO)
        sheet.add_faults_where(
            says_no & has_choice,
            lambda row: f"{acting.title} is 0, but that player has several actions in this state",
        )
        waits |= says_no
    return PlayerActions(labels, counts, np.bincount(state.codes, waits) == 0)


def _parse_declared_actions(cell: str) -> list[str]:
    """Returns the names in a JSON list of strings, or none if the cell holds anything else."""
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(names := json.loads(cell), list) and set(map(type, names)) == {str}:
            return names
    return []


def check_one_row_per_joint_action(
    sheet: Sheet, state: Column, actions: Sequence[PlayerActions]
) -> None:
    """Records a fault for each state that lacks a row for some joint action, or repeats one.

    A state needs every combination of the actions that appear in its rows.
    """
    columns = [player.column for player in actions]

    def joint_action(row: Any) -> tuple[str, ...]:
        return tuple(column[row] for column in columns)

    def describe_missing_rows(row: int) -> str:
        """Returns the message that names the joint actions missing from `row`'s state."""
        present = dict.fromkeys(map(joint_action, np.flatnonzero(state.codes == state.codes[row])))
        needed = itertools.product(*map(dict.fromkeys, zip(*present, strict=True)))
        absent = (quote_truncated("/".join(joint)) for joint in needed if joint not in present)
        listed = ", ".join(itertools.islice(absent, 3)) + " and more" * any(absent)
        hint = _typo_hint(sheet, state, columns, row)
        return f"the state {quote_truncated(state[row])} has no row for the actions {listed}{hint}"

    first = first_row_with_same_keys(state.codes, *(column.codes for column in columns))
    is_first = first == np.arange(len(first))
    sheet.add_faults_where(
        ~is_first,
        lambda row: (
            f"the state {quote_truncated(state[row])} has the actions "
            f"{quote_truncated('/'.join(joint_action(row)))} "
            f"in row {sheet.row_numbers[first[row]]} already"
        ),
    )
    with np.errstate(over="ignore"):
        joint_counts = np.prod([player.counts for player in actions], axis=0, dtype=float)
    is_incomplete = np.bincount(state.codes[is_first]) < joint_counts
    sheet.add_faults_where(
        is_incomplete[state.codes] & ~repeats_earlier_row(state.codes), describe_missing_rows
    )


def _typo_hint(sheet: Sheet, state: Column, actions: Sequence[Column], row: int) -> str:
    """Returns a sentence "Is X a typo for Y?" that may explain why the state of `row` lacks rows.

    The result is empty if no state or action there resembles a more frequent name.
    """
    in_state = state.codes == state.codes[row]
    for column in state, *actions:
        # A state is compared with all states, and an action with those of its own state.
        rows = in_state | (column is state)
        counts, present = np.bincount(column.codes), np.unique(column.codes[rows])
        # A typo is rare, so in a large table only the rarest names are worth comparing.
        rarest = present[counts[present].argsort(kind="stable")[:_MAX_NAMES_TO_COMPARE]]
        for pair in itertools.product(np.unique(column.codes[in_state])[:_MAX_SUSPECTS], rarest):
            rare, common = sorted(pair, key=counts.__getitem__)
            typo, meant = column.cells[rare], column.cells[common]
            if counts[rare] < counts[common] and may_be_typo_for(typo, meant):
                number = sheet.row_numbers[np.argmax(rows & (column.codes == rare))]
                return (
                    f". Is {quote_truncated(typo)} in row {number} a typo "
                    f"for {quote_truncated(meant)}?"
                )
    return ""
