"""Logs of repeated-game experiments, in which the state is what was played the period before."""

import re
from typing import Any

import numpy as np

from cmg_spiel.errors import InputError
from cmg_spiel.formats.labels import plain_numeral
from cmg_spiel.formats.log_columns import actions_of, indices_of
from cmg_spiel.formats.numerals import Notation
from cmg_spiel.formats.sheet import Column, Sheet, first_rows, joint_codes, numbers_of
from cmg_spiel.formats.text import shown
from cmg_spiel.model.arrays import Array
from cmg_spiel.model.game import MarkovGame, tables_of

# As R, pandas, Stata and Excel write a value that is not there.
_MISSING = re.compile(r"|NA|[Nn]/[Aa]|NaN|nan|inf|NULL|\.|#[A-Z/0]+[!?]|#N/A")


def read_periods(
    sheet: Sheet, columns: dict[str, Column], game: MarkovGame, codes: Any
) -> list[tuple[Array, Array, Array]]:
    """The state, player and action of each row: once, or for both seats if the log names none.

    The state is -1 where the log does not show it.
    """
    after = _states_after(game)
    seated = "player" in columns
    if seated:
        players = indices_of(sheet, columns["player"], "player", game.player_names)
    else:
        _check_symmetric(game, after)
        players = np.zeros(len(sheet.row_numbers), dtype=int)
    # Experiments often write 1 for the first action, so a number is never taken as an index.
    own, other = (
        actions_of(sheet, columns[role], game, seats, codes, by_index=False)
        for role, seats in (
            ("action", players),
            ("opponent_action", np.where(players < 0, -1, 1 - players)),
        )
    )
    previous, opening = _previous_rows(sheet, columns)
    sheet.faults.raise_any()
    start = np.flatnonzero(game.initial)
    seen = []
    for seats in [players] if seated else [players, 1 - players]:
        following = after[np.where(seats == 0, own, other), np.where(seats == 0, other, own)]
        states = np.where(previous >= 0, following[previous], -1)
        states[opening] = start[0] if len(start) == 1 else -1
        seen.append((states, seats, own))
    return seen


def _states_after(game: MarkovGame) -> Array:
    """`[A_1, A_2]`: the state to which each joint action leads, from every state alike."""
    moves = game.sparse_transitions.tocoo()
    legal = tables_of(game).legal_joint
    # A state that ends the game allows fewer actions than the others do.
    playing = np.asarray(legal.all(axis=1))
    kept = playing[moves.row // legal.shape[1]] & playing[moves.col]
    joint, target = moves.row[kept] % legal.shape[1], moves.col[kept]
    after = np.full(legal.shape[1], -1)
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


def _previous_rows(sheet: Sheet, columns: dict[str, Column]) -> tuple[Array, Array]:
    """For each row, that of the period before or -1; and whether it opens its supergame."""
    keys = [columns[role] for role in ("session", "subject", "supergame") if role in columns]
    blank = np.array([key.test(_MISSING.fullmatch) for key in keys])
    sheet.report(blank.any(axis=0), lambda row: f"{keys[blank[:, row].argmax()].title} is missing")
    period = columns["period"]
    periods = numbers_of(sheet, period, Notation(period.cells, sheet.delimiter, None))
    sheet.report(
        (periods % 1 > 0) | (np.abs(periods) > 1e15),
        lambda row: f"{period.title} is {shown(period[row])}, not a whole number",
    )
    periods = np.clip(periods, -1e15, 1e15)
    series = joint_codes(key.names(plain_numeral).codes for key in keys)
    ranks = joint_codes([series, np.unique(periods, return_inverse=True)[1]])
    first = first_rows(ranks)
    advice = "" if "session" in columns else ". If numbers recur between sessions, add 'session'"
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
    # A supergame that is first seen later than the others has lost its opening.
    return previous, periods == np.nanmin(periods, initial=1)
