"""Logs of repeated-game experiments, in which the state is what was played the period before."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs import dates
from cmg_spiel.formats.play_logs.columns import actions_of, is_missing, players_of
from cmg_spiel.formats.sheets.numerals import Notation
from cmg_spiel.formats.sheets.sheet import Column, Sheet, first_rows, joint_codes, numbers_of
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.model.naming.spelling import plain_numeral, shown

_UNKNOWN = -1


def read_periods(
    sheet: Sheet, columns: dict[str, Column], game: MarkovGame, codes: Any
) -> list[tuple[Array, Array, Array]]:
    """The state, player and action of each row, once for each seat that the rows tell of.

    The state is -1 where the log does not show it, or the row does not count for that seat.
    """
    after = _states_after(game)
    seated = "player" in columns
    if seated:
        players = players_of(sheet, columns["player"], game)
    else:
        _check_symmetric(game, after)
        players = np.zeros(len(sheet.row_numbers), dtype=int)
    opponents = np.where(players < 0, _UNKNOWN, 1 - players)

    def actions(role: str, seats: Array) -> Array:
        # Experiments often write 1 for the first action, so a number is never taken as an index.
        return actions_of(sheet, columns[role], game, seats, codes, by_index=False)

    own, other = actions("action", players), None
    if "last_own" in columns:
        opening = is_missing(columns["last_own"])
        opening &= is_missing(columns["last_other"])
        last_own = actions("last_own", np.where(opening, _UNKNOWN, players))
        last_other = actions("last_other", np.where(opening, _UNKNOWN, opponents))
    else:
        periods = read_period(sheet, columns)
        previous = _previous_rows(sheet, columns, periods)
        is_rematched = np.zeros(len(previous), bool)
        if "opponent_action" in columns:
            other = actions("opponent_action", opponents)
        else:
            partners = _partner_rows(sheet, columns, periods, players if seated else None)
            other, subjects = _at(own, partners), columns["subject"].names(plain_numeral).codes
        if "supergame" not in columns and columns.keys() & {"partner", "group"}:
            named = columns.get("partner")
            now = named.names(plain_numeral).codes if named else _at(subjects, partners)
            is_rematched = (now != _at(now, previous)) & (np.minimum(now, _at(now, previous)) >= 0)
        last_own, last_other = _at(own, previous), _at(other, previous)
        # A supergame that is first seen later than the others has lost its opening.
        opening = (periods == np.nanmin(periods, initial=1)) | is_rematched
    sheet.faults.raise_any()
    start = np.flatnonzero(game.initial)

    def states(seats: Array) -> Array:
        first, second = np.where(seats == 0, (last_own, last_other), (last_other, last_own))
        found = np.where((first < 0) | (second < 0), _UNKNOWN, after[first, second])
        return np.where(opening, start[0] if len(start) == 1 else _UNKNOWN, found)

    seen = [(states(players), players, own)]
    if not seated:
        seen.append((states(opponents), opponents, own))
    elif other is not None:
        alone = _has_one_seat(columns.get("session"), players)
        seen.append((np.where(alone, states(players), _UNKNOWN), opponents, other))
    return seen


def _at(values: Array, rows: Array) -> Array:
    return np.where(rows < 0, _UNKNOWN, values[rows])


def _has_one_seat(session: Column | None, players: Array) -> Array:
    """Boolean `[rows]`: whether the other seat has no rows in that row's session."""
    sessions = session.names(plain_numeral).codes if session else np.zeros_like(players)
    present = np.zeros((sessions.max() + 1, 2), dtype=bool)
    present[sessions, players] = True
    return ~present[sessions, 1 - players]


def _states_after(game: MarkovGame) -> Array:
    """`[A_1, A_2]`: the state to which each joint action leads, from every state alike."""
    tables = tables_of(game)
    moves, entries = tables.moves, sparse.coo_array(tables.transitions)
    # A state that ends the game allows fewer actions than the others do.
    playing = moves.counts == math.prod(game.num_actions)
    kept = playing[moves.states[entries.row]] & playing[entries.col]
    rows, target = entries.row[kept], entries.col[kept]
    joint = rows - moves.starts[moves.states[rows]]
    after = np.full(moves.counts.max(), -1)
    after[joint] = target
    if game.num_players != 2 or after.min() < 0 or np.any(after[joint] != target):
        raise InputError(
            "A log by subject and period needs a repeated game of two players, whose state is "
            "the last joint action. For this game, log the columns state, player and action."
        )
    return after.reshape(game.num_actions)


def _check_symmetric(game: MarkovGame, after: Array) -> None:
    first, second = game.rewards
    alike = game.action_names[0] == game.action_names[1]
    rounding = 1e-9 * tables_of(game).reward_ranges.max()
    if not alike or np.abs(first[after] - second[after.T].swapaxes(2, 3)).max() > rounding:
        raise InputError(
            "The two players of this game differ, so the log needs a column 'player' that says "
            f"which one each subject was: {' or '.join(map(repr, game.player_names))}."
        )


def read_period(sheet: Sheet, columns: dict[str, Column]) -> Array:
    """`[rows]`: numbers that rise by 1 from one period to the next."""
    period = columns["period"]
    if readings := dates.readings_of(period.cells):
        # 1/2/2024 and 1/3/2024 are a day or a month apart. The later dates leave one with gaps.
        if len({tuple(each.argsort()) for each in readings}) > 1:
            sheet.faults.add(
                sheet.row_numbers[0],
                f"in {period.title}, the day or the month could come first. Write 2024-01-31",
            )
        return np.asarray(1.0 + min(readings, key=np.max)[period.codes])
    periods = numbers_of(sheet, period, Notation(period.cells, sheet.delimiter, None))
    sheet.report(
        (periods % 1 > 0) | (np.abs(periods) > 1e15),
        lambda row: f"{period.title} is {shown(period[row])}, not a whole number",
    )
    return np.clip(periods, -1e15, 1e15)


def _partner_rows(
    sheet: Sheet, columns: dict[str, Column], periods: Array, players: Array | None
) -> Array:
    """For each row, the partner's row of the same period, or -1."""
    keys = [columns[r].names(plain_numeral).codes for r in ("session", "supergame") if r in columns]
    when = joint_codes([*keys, np.unique(periods, return_inverse=True)[1]])
    column = columns["partner" if "partner" in columns else "group"]
    if "partner" in columns:
        found, title = _named_partners(sheet, columns["subject"], column, when), column.title
    else:
        found, title = _group_mates(sheet, column, when), f"partner in the {column.title}"
    rows, known = np.arange(len(when)), found >= 0
    if players is not None:
        sheet.report(
            known & (players[found] == players) & (found != rows),
            lambda row: f"the {title} in row {sheet.row_numbers[found[row]]} is the same player",
        )
    if not known.all():
        first = int(known.argmin())
        warnings.warn(
            f"{sheet.path}, row {sheet.row_numbers[first]}: the {title} "
            f"{shown(column[first])} has no row for this period, so the next period "
            f"does not count. That holds for {np.count_nonzero(~known):,} rows.",
            stacklevel=5,
        )
    return found


def _named_partners(sheet: Sheet, subjects: Column, partners: Column, when: Array) -> Array:
    subject, partner = subjects.names(plain_numeral), partners.names(plain_numeral)
    numbers = {name: code for code, name in enumerate(subject.cells)}
    wanted = np.array([numbers.get(name, len(numbers)) for name in partner.cells])[partner.codes]
    rows, when = np.arange(len(when)), when * (len(numbers) + 1)
    found = first_rows(np.concatenate([when + subject.codes, when + wanted]))[len(rows) :]
    found[found >= len(rows)] = _UNKNOWN
    sheet.report(found == rows, lambda row: f"the {partners.title} is the subject")
    sheet.report(
        (found >= 0) & (found[found] != rows),
        lambda row: (
            f"the {partners.title} is paired with another subject in row "
            f"{sheet.row_numbers[found[row]]}"
        ),
    )
    return found


def _group_mates(sheet: Sheet, groups: Column, when: Array) -> Array:
    sheet.report(is_missing(groups), lambda _: f"{groups.title} is missing")
    pairs = joint_codes([when, groups.names(plain_numeral).codes])
    rows, sizes = np.arange(len(pairs)), np.bincount(pairs)[pairs]
    sheet.report(
        (sizes > 2) & (first_rows(pairs) == rows),
        lambda row: (
            f"the {groups.title} {shown(groups[row])} has {sizes[row]} rows in this period, but "
            "the game has two players. If numbers recur, add 'session' or 'supergame'"
        ),
    )
    return np.where(sizes == 2, np.bincount(pairs, rows).astype(int)[pairs] - rows, _UNKNOWN)


def _previous_rows(sheet: Sheet, columns: dict[str, Column], periods: Array) -> Array:
    """For each row, that of the period before, or -1."""
    keys = [columns[role] for role in ("session", "subject", "supergame") if role in columns]
    blank = np.array([is_missing(key) for key in keys])
    sheet.report(blank.any(axis=0), lambda row: f"{keys[blank[:, row].argmax()].title} is missing")
    series = joint_codes(key.names(plain_numeral).codes for key in keys)
    ranks = joint_codes([series, np.unique(periods, return_inverse=True)[1]])
    first = first_rows(ranks)
    absent = " or ".join(repr(role) for role in ("session", "supergame") if role not in columns)
    advice = f". If numbers recur, add a column {absent}" if absent else ""
    sheet.report(
        (first != np.arange(len(first))) & ~np.isnan(periods),
        lambda row: (
            f"this subject, supergame and period are in row "
            f"{sheet.row_numbers[first[row]]} already{advice}"
        ),
    )
    order = np.argsort(ranks)
    earlier, later = order[:-1], order[1:]
    same = series[earlier] == series[later]
    follows = same & (periods[later] - periods[earlier] == 1)
    previous = np.full(len(order), -1)
    previous[later[follows]] = earlier[follows]
    return previous
