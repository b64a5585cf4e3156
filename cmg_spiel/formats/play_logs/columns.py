"""The columns of a log of play, and the states, players and actions in them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.formats.sheets.labels import Lookup, plain_numeral
from cmg_spiel.formats.sheets.sheet import Column, Sheet, TableSource, plain_title, read_sheet
from cmg_spiel.formats.text import shown
from cmg_spiel.model import checks
from cmg_spiel.model.arrays import Array
from cmg_spiel.model.game import MarkovGame

BY_STATE = ("state", "player", "action")
BY_PERIOD = ("subject", "period", "action", "opponent_action")
_LAYOUTS = (
    BY_STATE,
    BY_PERIOD,
    ("subject", "partner", "period", "action"),
    ("action", "last_own", "last_other"),
    ("subject", "group", "period", "action"),
)
"""In order of preference."""
_OPTIONAL = ("count", "session", "supergame", "player")
# For each role, the titles that it goes by, in order of preference. Those with a dot are oTree's.
_TITLES = {
    "state": ("state",),
    "player": ("player",),
    "action": ("action", "own_action", "my_action", "player.action"),
    "count": ("count",),
    "session": ("session", "session.code"),
    "subject": ("subject", "subject_id", "participant.code"),
    "supergame": ("supergame", "match"),
    "period": ("period", "round", "round_number", "subsession.round_number"),
    "opponent_action": ("opponent_action", "opponents_action", "other_action", "partner_action"),
    "partner": ("partner", "partner_id", "opponent_id"),
    "group": ("group", "group_id", "pair", "group.id_in_subsession"),
    "last_own": ("last_own", "own_last", "last_action", "previous_action"),
    "last_other": ("last_other", "other_last", "last_opponent_action", "previous_opponent_action"),
}
_WANTED = (
    f"the columns {', '.join(BY_STATE)}, or {', '.join(BY_PERIOD)}. In place of the last, "
    "partner or group will do, or last_own and last_other. Name the columns if they have "
    "other titles, as in read_play(..., columns={'subject': 'id'})"
)
_SAME_CODE = {"true": "1", "false": "0", "1": "true", "0": "false"}
_INDEX = re.compile(r"([0-9]{1,9})(?:[.,]0{1,2})?")


def text_mapping(name: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must be a dict, not {given!r}.")
    return {str(key): value for key, value in (given or {}).items()}


def read_log(
    source: TableSource, columns: Any, encoding: str | None, worksheet: str | None, players: int
) -> tuple[Sheet, dict[str, Column]]:
    """The log, and its columns by role. These make up one layout, and perhaps optional ones."""
    chosen = {role: str(title) for role, title in text_mapping("columns", columns).items()}
    for role in sorted(chosen.keys() - _TITLES.keys()):
        raise InputError(f"columns has no role {role!r}. {checks.suggestion(role, _TITLES)}")
    taken = set(map(plain_title, chosen.values()))
    titles = {
        role: [title for title in map(plain_title, usual) if title not in taken]
        for role, usual in _TITLES.items()
    }
    titles |= {role: [plain_title(title)] for role, title in chosen.items()}
    known = {title for options in titles.values() for title in options}
    sheet = read_sheet(
        source, lambda cell: plain_title(cell) in known, _WANTED, encoding, worksheet
    )
    present = [column.title for column in sheet.columns]
    found = {}
    for role, options in titles.items():
        matches = [c for title in options for c in sheet.columns if plain_title(c.title) == title]
        if matches:
            found[role] = [each for each in matches if each.title == chosen.get(role)] or matches
        elif role in chosen:
            hint = checks.suggestion(chosen[role], present)
            raise InputError(f"{sheet.path} has no column {chosen[role]!r}. {hint}")
    layouts = (*_LAYOUTS, ("state", "action")) if players == 1 else _LAYOUTS
    layout = max(layouts, key=lambda roles: sum(role in found for role in roles) / len(roles))
    if missing := [role for role in layout if role not in found]:
        raise InputError(
            f"{sheet.path} has no column {' or '.join(missing)}, only "
            f"{shown(', '.join(present))}. A log needs {_WANTED}."
        )
    used = {role: matches for role, matches in found.items() if role in (*layout, *_OPTIONAL)}
    for role, (first, *others) in used.items():
        if others:
            raise InputError(
                f"{sheet.path}: both {shown(first.title)} and {shown(others[0].title)} could be "
                f"the column {role}. Rename one, or pick one, as in "
                f"read_play(..., columns={{{role!r}: {first.title!r}}})."
            )
    return sheet, {role: matches[0] for role, matches in used.items()}


def indices_of(
    sheet: Sheet,
    column: Column,
    kind: str,
    names: Sequence[str],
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
    lookup, own_words = Lookup(names), Lookup(list(codes or ()))
    labels = column.names()

    def find(cell: str) -> int:
        for spelling in (cell, _SAME_CODE.get(cell.casefold(), cell)):
            if codes and (word := own_words.find(spelling)) >= 0:
                return checks.index_of(kind, codes[own_words.names[word]], names)
        index, digits = lookup.find(cell), _INDEX.fullmatch(cell)
        if index < 0 and digits and by_index and not codes and not lookup.has_numerals:
            return int(digits[1]) if int(digits[1]) < len(names) else -1
        return index

    def describe(row: int) -> str:
        cell = labels[row]
        if not cell:
            return f"{column.title} is empty"
        if _INDEX.fullmatch(cell) and not lookup.has_numerals:
            if by_index and not codes:
                fault = f"there is no {kind} {cell}: the indices are 0 to {len(names) - 1}"
                advice = f". If the log counts from 1, subtract 1 or write names, as {names[0]!r}"
                return fault + advice * (plain_numeral(cell) == plain_numeral(str(len(names))))
            return (
                f"{column.title} is the number {cell}. Say which action it stands for, as in "
                f"read_play(..., actions={{{cell!r}: {names[0]!r}}})"
            )
        return f"in {column.title}, {lookup.complaint(kind, cell)}"

    used = np.zeros(len(labels.cells), dtype=bool)
    used[labels.codes[np.broadcast_to(rows, labels.codes.shape)]] = True
    found = np.array([find(c) if use else -1 for c, use in zip(labels.cells, used, strict=True)])
    sheet.report((found[labels.codes] < 0) & rows, describe)
    return np.asarray(found[labels.codes])


def actions_of(
    sheet: Sheet, column: Column, game: MarkovGame, players: Array, codes: Any, by_index: bool
) -> Array:
    """`[rows]`: the action of each row's player, or -1."""
    actions = np.full(len(players), -1)
    for player in np.unique(players[players >= 0]):
        names, rows = game.action_names[player], players == player
        found = indices_of(
            sheet, column, "action", names, rows=rows, codes=codes, by_index=by_index
        )
        actions[rows] = found[rows]
    return actions
