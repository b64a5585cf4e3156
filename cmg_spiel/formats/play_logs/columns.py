"""The columns of a log of play, and the states, players and actions in them."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, starts_of
from cmg_spiel.errors import InputError
from cmg_spiel.formats.sheets.labels import quote
from cmg_spiel.formats.sheets.sheet import Column, Sheet, TableSource, plain_title, read_sheet
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import (
    UNKNOWN,
    Labels,
    action_labels,
    player_labels,
    whole_number,
)
from cmg_spiel.model.naming.names import is_numbered
from cmg_spiel.model.naming.spelling import parts_of, shown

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
_OPTIONAL = ("count", "session", "player", "partner")
# For each role, the titles that it goes by, in order of preference.
_TITLES = {
    "state": ("state",),
    "player": ("player",),
    "action": ("action", "own_action", "my_action"),
    "count": ("count", "counts", "freq", "frequency"),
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
_OTHER_PERIODS = ("step", "date", "year", "quarter", "month", "week")
_PARTS_OF_A_YEAR = {"quarter": "{}Q{}", "month": "{}m{}"}
_MAY_BE_SEVERAL = ("state", "next_state", "action")
# As R, pandas, Stata and Excel write a value that is not there.
_MISSING = re.compile(r"|NA|<NA>|[Nn]/[Aa]|NaN|nan|inf|NULL|\.[a-z]?|#[A-Z/0]+[!?]|#N/A")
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
        others: The titled columns that have no role.
        is_counted: Whether the user has said which column holds counts, or that none does.
        codes, decimal: `read_play`'s `actions` and `decimal`.
    """

    sheet: Sheet
    columns: dict[str, Column]
    keys: dict[str, Column]
    others: dict[str, Column]
    is_counted: bool = False
    codes: Any = None
    decimal: str | None = None

    def select(self, rows: Array) -> "Log":
        columns, keys, others = ({r: c.select(rows) for r, c in own.items()} for own in self[1:4])
        return Log(self.sheet.select(rows), columns, keys, others, *self[4:])


def is_missing(column: Column) -> Array:
    """Boolean `[rows]`."""
    return column.test(_MISSING.fullmatch)


def text_mapping(name: str, given: Any) -> dict[str, Any]:
    given = given.to_dict() if checks.is_pandas(given) and given.ndim == 1 else given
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
    source: TableSource, columns: Any, encoding: str | None, worksheet: str | None, players: Labels
) -> Log:
    given = text_mapping("columns", columns)
    for role in sorted(given.keys() - _TITLES.keys()):
        raise InputError(f"columns has no role {role!r}. {checks.suggestion(role, _TITLES)}")
    if isinstance(given.get("action"), Mapping):
        given["action"] = labelled.in_order("columns['action']", given["action"], players)
    chosen = {role: _titles_of(role, titles) for role, titles in given.items()}
    taken = {plain_title(title) for titles in chosen.values() for title in titles}
    titles = {
        role: [title for title in map(plain_title, usual) if title not in taken]
        for role, usual in _TITLES.items()
    }
    titles |= {role: list(map(plain_title, own)) for role, own in chosen.items()}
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
        for title in (
            t for t in chosen.get(role, ()) if plain_title(t) not in map(plain_title, present)
        ):
            hint = checks.suggestion(title, present)
            raise InputError(f"{sheet.path} has no column {title!r}. {hint}")
        if matches:
            found[role] = [each for each in matches if each.title in chosen.get(role, ())]
            found[role] = found[role] if len(found[role]) == len(chosen.get(role, " ")) else matches
    read = {
        id(column) for role in found if role != "player" or role in chosen for column in found[role]
    }
    for role in {"state", "next_state"} & {role for role, own in chosen.items() if len(own) > 1}:
        found[role] = [Column.joined(found[role], lambda cells: f"({', '.join(cells)})")]
    by_player = found["action"] if len(chosen.get("action", ())) > 1 else []
    if by_player:
        found["action"] = found["player"] = by_player[:1]
    layouts = (*_LAYOUTS, ("state", "action")) if len(players.names) == 1 else _LAYOUTS
    # What a log is told it lacks is never the optional supergame.
    layouts = tuple(each for each in layouts if "supergame" in found or "supergame" not in each)
    layout = max(layouts, key=lambda roles: sum(role in found for role in roles) / len(roles))
    if missing := [role for role in layout if role not in found]:
        raise InputError(
            f"{sheet.path} has no column {' or '.join(missing)}, only "
            f"{shown(', '.join(present))}. A log needs {_wanted(missing[0])}."
        )
    used = {role: matches for role, matches in found.items() if role in (*layout, *_OPTIONAL)}
    for role, (first, *more) in used.items():
        if more:
            raise InputError(
                f"{sheet.path}: both {shown(first.title)} and {shown(more[0].title)} could be "
                f"the column {role}. Rename one, or pick one, as in "
                f"read_play(..., columns={{{role!r}: {first.title!r}}})."
            )
    keys = _calendar(sheet) | {role: found[role][0] for role in _KEYS if role in found}
    own = {role: matches[0] for role, matches in used.items()}
    read |= {id(column) for column in (*own.values(), *keys.values())}
    others = {each.title: each for each in sheet.columns if each.title and id(each) not in read}
    log = Log(sheet, own, keys, others, "count" in chosen)
    return _with_a_row_per_player(log, by_player, players) if by_player else log


def _titles_of(role: str, given: Any) -> list[str]:
    """None says that no column has the role."""
    if isinstance(given, str) or not isinstance(given, Collection | None):
        return [str(given)]
    titles = [] if given is None else list(map(str, given))
    if len(titles) > 1 and role not in _MAY_BE_SEVERAL:
        raise InputError(f"columns can give several titles only for {', '.join(_MAY_BE_SEVERAL)}.")
    return titles


def _calendar(sheet: Sheet) -> dict[str, Column]:
    """The period, where it goes by a title other than its own."""
    found = {plain_title(column.title): column for column in reversed(sheet.columns)}
    for part, form in _PARTS_OF_A_YEAR.items():
        if {"year", part} <= found.keys() and found.keys().isdisjoint(_OTHER_PERIODS[:2]):
            parts = [found[title].names(_without_decimals) for title in ("year", part)]
            return {"period": Column.joined(parts, lambda cells, form=form: form.format(*cells))}  # type: ignore[misc]
    return next(({"period": found[title]} for title in _OTHER_PERIODS if title in found), {})


def _without_decimals(cell: str) -> str:
    return re.sub(r"\A[Qq]|[.,]0*\Z", "", cell)


def _with_a_row_per_player(log: Log, actions: Sequence[Column], players: Labels) -> Log:
    """A wide panel, which has a column of actions for each player, as a long one."""
    if len(actions) != len(players.names):
        raise InputError(
            f"columns gives {len(actions)} columns of actions, but the game has "
            f"{len(players.names)} players."
        )
    rows, seats = np.divmod(np.arange(len(log.sheet.row_numbers) * len(actions)), len(actions))
    cells = [cell for own in actions for cell in own.cells]
    firsts = starts_of(np.array([len(own.cells) for own in actions]))
    codes = np.array([own.codes for own in actions])[seats, rows] + firsts[seats]
    action = Column(" or ".join(own.title for own in actions), cells, codes).names(str)
    player = Column("player", list(map(quote, players.names)), seats)
    long = log.select(rows)
    return long._replace(
        columns=long.columns | {"action": action, "player": player}, is_counted=True
    )


def indices_of(
    sheet: Sheet,
    column: Column,
    labels: Labels,
    *,
    rows: Array | bool = True,
    codes: Mapping[str, Any] | None = None,
    numbered_as: Sequence[str] = (),
) -> Array:
    """`[rows]`: what each cell names. Among `rows`, those that name nothing are reported, as -1.

    Args:
        codes: The log's own words for some of the names.
        numbered_as: The cells that show whether whole numbers count from 0 or from 1. Without
            any, or beside numeric names, a number is never an index.
    """
    own_words, cells = Labels("code", list(codes or ())), column.names()
    first = None if codes or labels.has_numerals else _first_number(numbered_as, labels)

    def find(cell: str) -> int:
        if codes and (word := own_words.find(cell, may_be_index=False, any_case=True)) != UNKNOWN:
            return labels.place(codes[own_words.names[word]])
        found = labels.find(cell, may_be_index=False, any_case=True)
        if found == UNKNOWN and (parts := parts_of(cell)):
            found = labels.find("/".join(parts), may_be_index=False, any_case=True)
        if found == UNKNOWN and first is not None and (number := whole_number(cell)) is not None:
            found = number - first if 0 <= number - first < len(labels.names) else UNKNOWN
        return found

    def describe(row: int) -> str:
        if not (cell := cells[row]):
            return f"{column.title} is empty"
        if labels.untimed and labels.untimed.find(cell, any_case=True) != UNKNOWN:
            return f"the state {shown(cell)} lacks its time. Pass tabularize episodic=False"
        if labels.has_numerals or whole_number(cell) is None:
            return f"in {column.title}, {labels.complaint(cell)}"
        if first is not None:
            last = len(labels.names) - 1 + first
            return f"there is no {labels.kind} {cell}: they are numbered from {first} to {last}"
        cause = ", and the log does not show whether they count from 0 or 1" * bool(numbered_as)
        how = f"as in read_play(..., actions={{{cell!r}: {labels.names[0]!r}}})"
        return f"{column.title} is the number {cell}{cause}. " + (
            f"Say which action it stands for, {how}"
            if labels.kind == "action"
            else f"Write the {labels.kind}s' names, such as {labels.names[0]!r}"
        )

    used = np.zeros(len(cells.cells), dtype=bool)
    used[cells.codes[np.broadcast_to(rows, cells.codes.shape)]] = True
    found = np.array([find(c) if use else -1 for c, use in zip(cells.cells, used, strict=True)])
    sheet.report((found[cells.codes] < 0) & rows, describe)
    return np.asarray(found[cells.codes])


def _first_number(cells: Sequence[str], labels: Labels) -> int | None:
    """0 or 1, if only one of them can be the first number. Names such as s0 count from 0."""
    numbers = {number for number in map(whole_number, cells) if number is not None}
    if not numbers:
        return None
    if 0 not in numbers and max(numbers) >= len(labels.names):
        return 1
    return 0 if 0 in numbers or is_numbered(labels.names) else None


def players_of(sheet: Sheet, column: Column, game: MarkovGame) -> Array:
    return indices_of(sheet, column, player_labels(names_of(game)), numbered_as=column.cells)


def actions_of(
    sheet: Sheet, column: Column, game: MarkovGame, players: Array, codes: Any, by_index: bool
) -> Array:
    """`[rows]`: the action of each row's player; -1 if it is missing, or names none."""
    actions, names = np.full(len(players), -1), names_of(game)
    for player in np.unique(players[players >= 0]):
        labels, rows = action_labels(names, player), players == player
        known = Labels("code", [*labels.names, *(codes or ())])
        lacks = rows & column.test(
            lambda cell, known=known: _MISSING.fullmatch(cell) and known.find(cell) == UNKNOWN  # type: ignore[misc]
        )
        numbers = column.select(rows).cells + [c for c in column.cells if whole_number(c) == 0]
        found = indices_of(
            sheet, column, labels, rows=rows & ~lacks, codes=codes, numbered_as=numbers * by_index
        )
        actions[rows] = found[rows]
        is_common = lacks.sum() > max(1, rows.sum() / 10)
        if is_common and len(unseen := np.setdiff1d(range(len(labels.names)), found[rows])):
            sheet.faults.add(
                sheet.row_numbers[lacks.argmax()],
                f"{column.title} is missing in {lacks.sum():,} rows, and is never "
                f"{shown(labels.names[unseen[0]])}. Fill those in, or leave them out",
            )
    return actions
