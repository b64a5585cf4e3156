"""The columns of a log of play, and the states, players and actions in them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.sheets.sheet import Column, Sheet, TableSource, plain_title, read_sheet
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.labels import UNKNOWN, Labels, action_labels, is_whole_number
from cmg_spiel.model.naming.spelling import shown

BY_STATE = ("state", "player", "action")
BY_PERIOD = ("subject", "period", "action", "opponent_action")
_PAIRED = (BY_PERIOD, *((*BY_PERIOD[:-1], pairing) for pairing in ("partner", "group")))
_LAYOUTS = (
    BY_STATE,
    *((*layout, "supergame") for layout in _PAIRED[:2]),
    ("action", "last_own", "last_other"),
    (*_PAIRED[2], "supergame"),
    *_PAIRED,
)
"""In order of preference."""
_OPTIONAL = ("count", "session", "player")
# For each role, the titles that it goes by, in order of preference.
_TITLES = {
    "state": ("state",),
    "player": ("player",),
    "action": ("action", "own_action", "my_action"),
    "count": ("count",),
    "session": ("session",),
    "subject": ("subject", "subject_id"),
    "supergame": ("supergame", "match"),
    "period": ("period", "round"),
    "opponent_action": ("opponent_action", "opponents_action", "other_action", "partner_action"),
    "partner": ("partner", "partner_id", "opponent_id"),
    "group": ("group", "group_id", "pair"),
    "last_own": ("last_own", "own_last", "last_action", "previous_action"),
    "last_other": ("last_other", "other_last", "last_opponent_action", "previous_opponent_action"),
    "market": ("market", "market_id"),
    "episode": ("episode",),
    "next_state": ("next_state",),
}
_KEYS = ("market", "session", "subject", "episode", "supergame", "period", "next_state")
"""What places a row among the others. Only `fit` reads these in a log by state."""
_OTHER_PERIODS = ("step", "year")
_TITLES_OF_OTREE = {
    "action": "player.action",
    "session": "session.code",
    "subject": "participant.code",
    "period": "subsession.round_number",
    "group": "group.id_in_subsession",
}
"""Each counts if the log has none of its role's usual titles."""


class Log(NamedTuple):
    """A sheet with its columns by role.

    Attributes:
        columns: Those of one layout, and perhaps optional ones.
        keys: Those that place a row, such as its market and its period.
    """

    sheet: Sheet
    columns: dict[str, Column]
    keys: dict[str, Column]

    def select(self, rows: Array) -> "Log":
        columns, keys = ({r: c.select(rows) for r, c in own.items()} for own in self[1:])
        return Log(self.sheet.select(rows), columns, keys)


def text_mapping(name: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must be a dict, not {given!r}.")
    return {str(key): value for key, value in (given or {}).items()}


def _wanted(role: str) -> str:
    """What a log needs, with an example of how to name the column of this role."""
    return (
        f"the columns {', '.join(BY_STATE)}, or {', '.join(BY_PERIOD)}. In place of the last, "
        "partner or group will do, or last_own and last_other. Name the columns if they have "
        f"other titles, as in read_play(..., columns={{{role!r}: 'title'}})"
    )


def read_log(
    source: TableSource, columns: Any, encoding: str | None, worksheet: str | None, players: int
) -> Log:
    chosen = {role: str(title) for role, title in text_mapping("columns", columns).items()}
    for role in sorted(chosen.keys() - _TITLES.keys()):
        raise InputError(f"columns has no role {role!r}. {checks.suggestion(role, _TITLES)}")
    taken = set(map(plain_title, chosen.values()))
    titles = {
        role: [title for title in map(plain_title, usual) if title not in taken]
        for role, usual in _TITLES.items()
    }
    titles |= {role: [plain_title(title)] for role, title in chosen.items()}
    spare = {role: plain_title(title) for role, title in _TITLES_OF_OTREE.items()}
    spare = {role: t for role, t in spare.items() if role not in chosen and t not in taken}
    known = {title for options in titles.values() for title in options} | {*spare.values()}
    sheet = read_sheet(
        source, lambda cell: plain_title(cell) in known, _wanted("action"), encoding, worksheet
    )
    present = [column.title for column in sheet.columns]
    found = {}
    for role, options in titles.items():
        matches = [c for title in options for c in sheet.columns if plain_title(c.title) == title]
        matches = matches or [c for c in sheet.columns if plain_title(c.title) == spare.get(role)]
        if matches:
            found[role] = [each for each in matches if each.title == chosen.get(role)] or matches
        elif role in chosen:
            hint = checks.suggestion(chosen[role], present)
            raise InputError(f"{sheet.path} has no column {chosen[role]!r}. {hint}")
    layouts = (*_LAYOUTS, ("state", "action")) if players == 1 else _LAYOUTS
    # What a log is told it lacks is never the optional supergame.
    layouts = tuple(each for each in layouts if "supergame" in found or "supergame" not in each)
    layout = max(layouts, key=lambda roles: sum(role in found for role in roles) / len(roles))
    if missing := [role for role in layout if role not in found]:
        raise InputError(
            f"{sheet.path} has no column {' or '.join(missing)}, only "
            f"{shown(', '.join(present))}. A log needs {_wanted(missing[0])}."
        )
    used = {role: matches for role, matches in found.items() if role in (*layout, *_OPTIONAL)}
    for role, (first, *others) in used.items():
        if others:
            raise InputError(
                f"{sheet.path}: both {shown(first.title)} and {shown(others[0].title)} could be "
                f"the column {role}. Rename one, or pick one, as in "
                f"read_play(..., columns={{{role!r}: {first.title!r}}})."
            )
    others = [c for title in _OTHER_PERIODS for c in sheet.columns if plain_title(c.title) == title]
    keys = {"period": others[0]} if others else {}
    keys |= {role: found[role][0] for role in _KEYS if role in found}
    return Log(sheet, {role: matches[0] for role, matches in used.items()}, keys)


def indices_of(
    sheet: Sheet,
    column: Column,
    labels: Labels,
    *,
    rows: Array | bool = True,
    codes: Mapping[str, Any] | None = None,
    by_index: bool = True,
) -> Array:
    """`[rows]`: what each cell names. Among `rows`, those that name nothing are reported, as -1.

    Args:
        codes: The log's own words for some of the names.
        by_index: Whether a whole number may be an index. It never is beside numeric names.
    """
    own_words, cells = Labels("code", list(codes or ())), column.names()
    by_index = by_index and not codes

    def find(cell: str) -> int:
        if codes and (word := own_words.find(cell, may_be_index=False, any_case=True)) != UNKNOWN:
            return labels.place(codes[own_words.names[word]])
        return labels.find(cell, may_be_index=by_index, any_case=True)

    def describe(row: int) -> str:
        if not (cell := cells[row]):
            return f"{column.title} is empty"
        if labels.has_numerals or not is_whole_number(cell):
            return f"in {column.title}, {labels.complaint(cell)}"
        if by_index:
            return labels.complaint(cell)
        return (
            f"{column.title} is the number {cell}. Say which action it stands for, as in "
            f"read_play(..., actions={{{cell!r}: {labels.names[0]!r}}})"
        )

    used = np.zeros(len(cells.cells), dtype=bool)
    used[cells.codes[np.broadcast_to(rows, cells.codes.shape)]] = True
    found = np.array([find(c) if use else -1 for c, use in zip(cells.cells, used, strict=True)])
    sheet.report((found[cells.codes] < 0) & rows, describe)
    return np.asarray(found[cells.codes])


def actions_of(
    sheet: Sheet, column: Column, game: MarkovGame, players: Array, codes: Any, by_index: bool
) -> Array:
    """`[rows]`: the action of each row's player, or -1."""
    actions = np.full(len(players), -1)
    for player in np.unique(players[players >= 0]):
        labels, rows = action_labels(names_of(game), player), players == player
        found = indices_of(sheet, column, labels, rows=rows, codes=codes, by_index=by_index)
        actions[rows] = found[rows]
    return actions
