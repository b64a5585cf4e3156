"""Finds the role of each column in a log of play, such as the state, the player or the period."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.sheets.labels import quote, unquote
from cmg_spiel.formats.sheets.reader import read_sheet
from cmg_spiel.formats.sheets.sheet import (
    Column,
    Sheet,
    TableSource,
    group_ids_by_keys,
    interleave_columns,
    join_columns,
    normalize_title,
)
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.labels import LabelLookup, player_labels
from cmg_spiel.model.naming.spelling import canonical_numeral, quote_truncated
from cmg_spiel.model.populations.game import PopulationGame

BY_STATE = ("state", "player", "action")
_PAIRED = [
    ("subject", "period", "action", other) for other in ("opponent_action", "partner", "group")
]
_LAYOUTS = (
    BY_STATE,
    *((*layout, "supergame") for layout in _PAIRED[:2]),
    ("action", "last_own", "last_other"),
    (*_PAIRED[2], "supergame"),
    *_PAIRED,
)
"""The sets of roles that make a log, in order of preference."""
_OPTIONAL = ("count", "session", "player", "partner")
_TITLES = {
    "state": ["state"],
    "player": ["player"],
    "action": ["action", "own_action", "my_action"],
    "count": ["count", "counts", "freq", "frequency"],
    "session": ["session"],
    "subject": ["subject", "subject_id"],
    "supergame": ["supergame", "match"],
    "period": ["period", "round"],
    "opponent_action": ["opponent_action", "opponents_action", "other_action", "partner_action"],
    "partner": ["partner", "partner_id", "opponent_id"],
    "group": ["group", "group_id", "pair"],
    "last_own": ["last_own", "own_last", "last_action", "previous_action"],
    "last_other": ["last_other", "other_last", "last_opponent_action", "previous_opponent_action"],
    "market": ["market", "market_id"],
    "episode": ["episode"],
    "next_state": ["next_state"],
    "own": ["own"],
    "world": ["world"],
    "role": ["role"],
}
"""The usual titles of each role, in order of preference."""
_PANEL = ("own", "world", "role")
_PANEL_IDS = ("firm", "firm_id", "id", "plant", "plant_id")
"""The usual titles of a panel's column of players, beside those of `player` and `subject`."""
_OTHER_KEYS = {"firm": "player", "id": "player", "year": "period"}
"""What a panel's users call some roles, in `read_play`'s argument `columns`."""
_OTREE_TITLES = {
    "action": "player.action",
    "session": "session.code",
    "subject": "participant.code",
    "period": "subsession.round_number",
    "group": "group.id_in_subsession",
}
"""oTree's title for a role, which counts if the log has none of the usual ones."""
SERIES = ("market", "session", "subject", "episode", "supergame")
"""The roles that say which run of periods a row belongs to."""
_MAY_BE_SEVERAL = ("state", "next_state", "action", "own", "world")
MISSING = re.compile(r"|NA|<NA>|[Nn]/[Aa]|NaN|nan|inf|NULL|\.[a-z]?|#[A-Z/0]+[!?]|#N/A")
"""A missing value as R, pandas, Stata and Excel write it."""


class Log(NamedTuple):
    """A log of play, with its columns by role.

    Attributes:
        columns: Those of one of the layouts, and any optional ones.
        keys: Those that place a row among the others: its series, period and next state.
        others: The columns without a role, by title.
        has_known_counts: Whether it is settled which column holds counts, or that none does.
        action_codes: What the log's own codes for actions mean.
        is_panel: Whether it gives a population's own states, in place of whole states.
        absent: The own state of the players who have no row in a panel.
    """

    sheet: Sheet
    columns: dict[str, Column]
    keys: dict[str, Column]
    others: dict[str, Column]
    has_known_counts: bool
    action_codes: dict[str, Any]
    is_panel: bool = False
    absent: Any = None

    def select(self, rows: Array) -> "Log":
        """Returns the log of some rows."""
        groups = self.columns, self.keys, self.others
        columns, keys, others = ({k: c.select(rows) for k, c in group.items()} for group in groups)
        return self._replace(
            sheet=self.sheet.select(rows), columns=columns, keys=keys, others=others
        )

    def group_ids(self, *roles: str) -> Array:
        """Returns a group number for each row. Rows with equal values in the columns `roles` share
        one.

        Roles that the log has no column for are ignored.
        """
        # 7 and 7.0 are one subject, but 1.1 and 1.10 are two markets.
        codes = (
            self.keys[role].names(unquote if role == "market" else canonical_numeral).codes
            for role in roles
            if role in self.keys
        )
        return np.broadcast_to(group_ids_by_keys(*codes), self.sheet.row_numbers.shape)

    def report_missing(self, column: Column) -> None:
        """Records a fault for each row in which `column` has a missing value, such as NA."""
        self.sheet.add_faults_where(
            column.rows_matching(MISSING.fullmatch),
            lambda row: (
                f"{column.title} is missing"
                + (column[row] and f", as {quote_truncated(column[row])}")
            ),
        )


def read_log(
    source: TableSource,
    columns: Any,
    encoding: str | None,
    worksheet: str | None,
    game: MarkovGame,
    actions: Any = None,
    decimal: str | None = None,
    absent: Any = None,
) -> Log:
    """Reads a log of play and finds the roles of its columns. The arguments are `read_play`'s."""
    chosen = _user_titles_by_role(columns, players := player_labels(names_of(game)))
    known = {
        normalize_title(t)
        for group in (*chosen.values(), *_TITLES.values(), _OTREE_TITLES.values())
        for t in group
    }
    required = _describe_required_columns("action")
    sheet = read_sheet(
        source, lambda cell: normalize_title(cell) in known, required, encoding, decimal, worksheet
    )
    found = _columns_by_role(sheet, chosen)
    is_panel = isinstance(game, PopulationGame) and bool(found.keys() & _PANEL)
    is_panel &= "state" not in found or bool(chosen.keys() & _PANEL) or absent is not None
    if not is_panel:
        if absent is not None or chosen.keys() & _PANEL:
            raise InputError(
                "absent, and the columns own, world and role, are for a PopulationGame and a panel "
                "of its own states, as in read_play(..., columns={'own': 'capacity'}, absent=0)."
            )
        found = {role: own for role, own in found.items() if role not in _PANEL}
    elif (
        ids := found.pop("player", None)
        or found.pop("subject", None)
        or sheet.columns_titled(*_PANEL_IDS)
    ):
        found["player"] = ids
    wide = found["action"] if len(chosen.get("action", ())) > 1 else []
    if wide:
        found["action"] = found["player"] = wide[:1]
    with_role = set(wide).union(*found.values())
    for role in ("state", "next_state", "own", "world"):
        if len(chosen.get(role, ())) > 1:
            found[role] = [join_columns(found[role], f"({', '.join(['{}'] * len(found[role]))})")]

    layouts = (*_LAYOUTS, ("state", "action")) if len(players.names) == 1 else _LAYOUTS
    layout = max(
        # The supergame is optional, so a log is never told that it lacks one.
        (roles for roles in layouts if "supergame" in found or "supergame" not in roles),
        key=lambda roles: len(found.keys() & roles) / len(roles),
    )
    keys = _period_from_time_columns(sheet)
    keys |= {role: found[role][0] for role in (*SERIES, "period", "next_state") if role in found}
    if is_panel:
        layout = (*(role for role in (*_PANEL, "action") if role in found), "player")
        for role in (role for role in ("player", "period") if role not in found | keys):
            raise InputError(
                f"{sheet.path} is a panel, and needs a column {role}. For another title, pass "
                f"read_play(..., columns={{{role!r}: 'title'}})."
            )
    if missing := [role for role in layout if role not in found]:
        present = quote_truncated(", ".join(column.title for column in sheet.columns))
        raise InputError(
            f"{sheet.path} has no column {' or '.join(missing)}, only {present}. A log needs "
            f"{_describe_required_columns(missing[0])}."
        )
    used = {}
    for role in filter((layout + _OPTIONAL).__contains__, found):
        used[role], *more = found[role]
        if more:
            raise InputError(
                f"{sheet.path}: both {quote_truncated(used[role].title)} and "
                f"{quote_truncated(more[0].title)} could be "
                f"the column {role}. Rename one, or pick one, as in "
                f"read_play(..., columns={{{role!r}: {used[role].title!r}}})."
            )
    with_role.update(keys.values())
    others = {c.title: c for c in sheet.columns if c.title and c not in with_role}
    codes = _to_string_keyed_dict("actions", actions)
    log = Log(sheet, used, keys, others, "count" in chosen, codes, is_panel, absent)
    return _wide_to_long(log, wide, players) if wide else log


def _to_string_keyed_dict(name: str, given: Any) -> dict[str, Any]:
    """Converts a mapping, a pandas series or None to a dict with string keys.

    Anything else raises an InputError that calls the argument `name`.
    """
    given = given.to_dict() if checks.is_pandas(given) and given.ndim == 1 else given
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must be a dict, not {given!r}.")
    return {str(key): value for key, value in (given or {}).items()}


def _user_titles_by_role(columns: Any, players: LabelLookup) -> dict[str, list[str]]:
    """Normalizes `read_play`'s argument `columns` to a dict from each role to a list of column
    titles.

    A role that was given None gets an empty list.
    """
    chosen = {}
    for role, given in _to_string_keyed_dict("columns", columns).items():
        role = _OTHER_KEYS.get(role, role)
        if role not in _TITLES:
            raise InputError(f"columns has no key {role!r}. {checks.suggestion(role, _TITLES)}")
        if role == "action" and isinstance(given, Mapping):
            given = labelled.align_by_labels("columns['action']", given, players)
        if isinstance(given, str) or not isinstance(given, Collection):
            given = [] if given is None else [given]
        if len(given) > 1 and role not in _MAY_BE_SEVERAL:
            raise InputError(
                f"columns can give several titles only for {', '.join(_MAY_BE_SEVERAL)}."
            )
        chosen[role] = list(map(str, given))
    return chosen


def _columns_by_role(sheet: Sheet, chosen: dict[str, list[str]]) -> dict[str, list[Column]]:
    """Returns the sheet's matching columns for each role, such as "state" or "period".

    A role is matched by the user's titles in `chosen`, or else by its usual titles. Roles without a
    match are left out.
    """

    def require_columns(title: str) -> list[Column]:
        """Returns the columns with this title, preferring an exact match, or raises InputError."""
        if columns := [c for c in sheet.columns if c.title == title] or sheet.columns_titled(title):
            return columns
        hint = checks.suggestion(title, (column.title for column in sheet.columns))
        raise InputError(f"{sheet.path} has no column {title!r}. {hint}")

    found = {
        role: [c for title in titles for c in require_columns(title)]
        for role, titles in chosen.items()
    }
    taken = sheet.columns_titled(*(title for titles in chosen.values() for title in titles))
    free = sheet._replace(columns=[column for column in sheet.columns if column not in taken])
    for role, usual in _TITLES.items():
        found.setdefault(
            role, free.columns_titled(*usual) or free.columns_titled(_OTREE_TITLES.get(role, role))
        )
    return {role: columns for role, columns in found.items() if columns}


def _describe_required_columns(role: str) -> str:
    """Returns the text that tells a user which columns a log needs, for an error message.

    It ends with an example of passing a title for the column `role`.
    """
    return (
        "the columns state, player, action, or subject, period, action, opponent_action. In place "
        "of the last, partner or group will do, or last_own and last_other. Name the columns if "
        f"they have other titles, as in read_play(..., columns={{{role!r}: 'title'}})"
    )


def _period_from_time_columns(sheet: Sheet) -> dict[str, Column]:
    """Returns `{"period": column}` if a time column, such as step, date or year, can serve as the
    period.

    A year is combined with a quarter or a month. Without any such column, the dict is empty.
    """
    for part, template in ("quarter", "{}Q{}"), ("month", "{}m{}"):
        columns = sheet.columns_titled("year")[:1] + sheet.columns_titled(part)[:1]
        if len(columns) == 2 and not sheet.columns_titled("step", "date"):
            whole = [c.names(lambda cell: re.sub(r"\A[Qq]|[.,]0*\Z", "", cell)) for c in columns]
            return {"period": join_columns(whole, template)}
    columns = sheet.columns_titled("step", "date", "year", "quarter", "month", "week")
    return {"period": columns[0]} if columns else {}


def _wide_to_long(log: Log, actions: Sequence[Column], players: LabelLookup) -> Log:
    """Reshapes a log from wide form, with one action column per player, to one row per player."""
    if len(actions) != len(players.names):
        raise InputError(
            f"columns gives {len(actions)} columns of actions, but the game has "
            f"{len(players.names)} players."
        )
    action = interleave_columns(actions)
    rows, owners = np.divmod(np.arange(len(action.codes)), len(actions))
    log = log.select(rows)
    log.columns.update(action=action, player=Column("player", [*map(quote, players.names)], owners))
    return log._replace(has_known_counts=True)
