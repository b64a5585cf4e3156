"""Finds which column of a game table holds what."""

import re
from typing import NamedTuple

from cmg_spiel.formats.sheets.labels import unquote
from cmg_spiel.formats.sheets.sheet import Column, Sheet, normalize_title
from cmg_spiel.model.naming.spelling import NameLookup, quote_truncated

STATE, TO_STATE, START, DISCOUNT_ROW = "state", "to_state", "start_probability", "delta"
REQUIRED_COLUMNS = "the columns state, a_<player>, u_<player>, and to_state or phi_<state>"
_FIXED_TITLES = {normalize_title(title): title for title in (STATE, TO_STATE, START)}
_PREFIXED = re.compile(r"(?ais)(a|u|phi|acting)_(.*)")
_SPACED = re.compile(r"(?ais)(a|u|phi|acting)[ .-](.*)")
"""A title such as "A Row" or "a.row" counts only in a table that has none such as "a_Row"."""


class GameColumns(NamedTuple):
    """The columns of a game table, by what they hold.

    Attributes:
        actions, payoffs, acting: One for each of the `players`.
        phi: The probability of each next state, by the name in its title.
        ignored: The columns that are no part of the game.
    """

    players: list[str]
    state: Column
    actions: list[Column]
    payoffs: list[Column]
    acting: list[Column | None]
    to_state: Column | None
    phi: dict[str, Column]
    start: Column | None
    ignored: list[Column]


def is_game_column_title(cell: str) -> bool:
    """Returns whether a cell is the title of a column of a game table."""
    return normalize_title(cell) in _FIXED_TITLES or bool(_PREFIXED.match(cell))


def read_header(sheet: Sheet) -> GameColumns:
    """Returns the columns of a table by role. Raises InputError if one is missing or repeated."""
    groups: dict[str, dict[str, Column]] = {key: {} for key in ("", "a", "u", "phi", "acting")}
    earlier_faults, ignored = len(sheet.faults), []
    pattern = _PREFIXED if any(_PREFIXED.match(c.title) for c in sheet.columns) else _SPACED
    for column in sheet.columns:
        if prefixed := pattern.match(column.title):
            prefix, name = prefixed[1].lower(), unquote(prefixed[2].strip())
        elif is_game_column_title(column.title):
            prefix, name = "", _FIXED_TITLES[normalize_title(column.title)]
        else:
            ignored.append(column)
            continue
        if groups[prefix].setdefault(name, column) is not column:
            sheet.add_fault(f"the column {quote_truncated(column.title)} appears twice")
    fixed, actions, payoff_columns, phi, acting_columns = groups.values()
    players = NameLookup(list(actions))
    payoffs = prefixed_columns_for_names(
        sheet, "u_", payoff_columns, players, "a_ column for the player"
    )
    if STATE not in fixed:
        sheet.add_fault("there is no column 'state'")
    if not actions:
        sheet.add_fault("there is no column of actions, such as 'a_player1'")
    if TO_STATE in fixed and phi:
        sheet.add_fault("there are both to_state and phi_ columns. Keep one kind")
    if TO_STATE not in fixed and not phi:
        sheet.add_fault("there is neither a column 'to_state' nor one phi_<state> for each state")
    if len(sheet.faults) > earlier_faults:
        sheet.raise_faults()
    acting = {players.find(name): column for name, column in acting_columns.items()}
    return GameColumns(
        list(actions),
        fixed[STATE],
        list(actions.values()),
        payoffs,
        list(map(acting.get, range(len(actions)))),
        fixed.get(TO_STATE),
        phi,
        fixed.get(START),
        ignored,
    )


def prefixed_columns_for_names(
    sheet: Sheet, prefix: str, columns: dict[str, Column], names: NameLookup, kind: str
) -> list[Column]:
    """Returns the column `<prefix><name>` for each of `names`, in order.

    A missing, unknown or repeated column is recorded as a fault of the sheet.

    Args:
        columns: The columns with that prefix, by the rest of their titles.
        kind: What a message calls one of the `names`.
    """
    found: dict[int, Column] = {}
    unknown = []
    for name, column in columns.items():
        if (index := names.find(name)) < 0:
            unknown.append(name)
        elif found.setdefault(index, column) is not column:
            sheet.add_fault(f"{quote_truncated(names.names[index])} has two {prefix} columns")
    sheet.add_faults_where(
        [True] * len(unknown),
        lambda k: (
            f"for {quote_truncated(columns[unknown[k]].title)}, {names.complaint(kind, unknown[k])}"
        ),
        [None] * len(unknown),
    )
    for index, name in enumerate(names.names):
        if index not in found:
            sheet.add_fault(f"there is no column {quote_truncated(prefix + name)}")
    return [found[index] for index in sorted(found)]
