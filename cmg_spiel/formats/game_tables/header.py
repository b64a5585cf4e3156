"""Which column of a game table holds what."""

import dataclasses
import re

from cmg_spiel.formats.sheets.labels import unquote
from cmg_spiel.formats.sheets.sheet import Column, Sheet, plain_title
from cmg_spiel.model.naming.spelling import Lookup, shown

STATE, TO_STATE, START, DISCOUNT_ROW = "state", "to_state", "start_probability", "delta"
WANTED = "the columns state, a_<player>, u_<player>, and to_state or phi_<state>"
_NAMED = {plain_title(title): title for title in (STATE, TO_STATE, START)}
_PREFIXED = re.compile(r"(a|u|phi|acting)_(.*)", re.IGNORECASE | re.ASCII | re.DOTALL)
# A title such as "A Row" or "a.row" counts only in a table that has none such as "a_Row".
_SPACED = re.compile(r"(a|u|phi|acting)[ .-](.*)", re.IGNORECASE | re.ASCII | re.DOTALL)


@dataclasses.dataclass(frozen=True, eq=False)
class Header:
    """The lists have a column per player, and `phi` one per next state, by name."""

    players: list[str]
    state: Column
    actions: list[Column]
    payoffs: list[Column]
    acting: list[Column | None]
    to_state: Column | None
    phi: dict[str, Column]
    start: Column | None
    ignored: list[Column]


def is_title(cell: str) -> bool:
    return plain_title(cell) in _NAMED or bool(_PREFIXED.match(cell))


def read_header(sheet: Sheet) -> Header:
    groups: dict[str, dict[str, Column]] = {"": {}, "a": {}, "u": {}, "phi": {}, "acting": {}}
    faults, ignored = [], []
    pattern = _PREFIXED if any(_PREFIXED.match(c.title) for c in sheet.columns) else _SPACED
    for column in sheet.columns:
        if prefixed := pattern.match(column.title):
            group, name = groups[prefixed[1].lower()], unquote(prefixed[2].strip())
        elif is_title(column.title):
            group, name = groups[""], _NAMED[plain_title(column.title)]
        else:
            ignored.append(column)
            continue
        if group.setdefault(name, column) is not column:
            faults.append(f"the column {shown(column.title)} appears twice")
    named, actions, phi = groups[""], groups["a"], groups["phi"]
    payoffs = _payoff_columns(list(actions), groups["u"], faults)
    players = Lookup(list(actions))
    acting = {players.find(name): column for name, column in groups["acting"].items()}
    if STATE not in named:
        faults.append("there is no column 'state'")
    if not actions:
        faults.append("there is no column of actions, such as 'a_player1'")
    if TO_STATE in named and phi:
        faults.append("there are both to_state and phi_ columns. Keep one kind")
    if TO_STATE not in named and not phi:
        faults.append("there is neither a column 'to_state' nor one phi_<state> for each state")
    for fault in faults:
        sheet.faults.add(sheet.header_number, fault)
    if faults:
        sheet.faults.raise_any()
    return Header(
        list(actions),
        named[STATE],
        list(actions.values()),
        payoffs,
        [acting.get(player) for player in range(len(actions))],
        named.get(TO_STATE),
        phi,
        named.get(START),
        ignored,
    )


def _payoff_columns(
    players: list[str], columns: dict[str, Column], faults: list[str]
) -> list[Column]:
    lookup = Lookup(players)
    found: dict[int, Column] = {}
    for name, column in columns.items():
        player = lookup.find(name)
        if player < 0:
            faults.append(f"{shown(column.title)} has no column {shown('a_' + name)} to match")
        elif found.setdefault(player, column) is not column:
            faults.append(f"the player {shown(players[player])} has two u_ columns")
    for player, name in enumerate(players):
        if player not in found:
            faults.append(f"there is no column {shown('u_' + name)}")
    return [found[player] for player in sorted(found)]
