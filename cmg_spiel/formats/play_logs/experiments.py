"""Reads logs of repeated-game experiments, in which the state is the previous joint action."""

import math
import warnings

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.columns import MISSING, Log
from cmg_spiel.formats.play_logs.indices import read_actions, read_players
from cmg_spiel.formats.play_logs.periods import read_periods
from cmg_spiel.formats.play_logs.rows import LoggedChoices
from cmg_spiel.formats.sheets.sheet import (
    find_rows_in_group,
    first_row_with_same_keys,
    group_ids_by_keys,
    interleave_columns,
    repeats_earlier_row,
)
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.model.naming.labels import UNKNOWN
from cmg_spiel.model.naming.spelling import canonical_numeral, quote_truncated


def read_experiment_choices(log: Log, game: MarkovGame) -> list[LoggedChoices]:
    """Returns the (state, player, action) indices in the log of a repeated-game experiment.

    The first entry holds the subjects' own choices. A second may hold choices for the other player.

    A log that names no players counts each row for both, mirrored. In one that does, a player who
    has no rows in a session is counted from the other's rows.
    """
    columns, next_states = log.columns, _state_after_joint_action(game)
    if "player" not in columns:
        _check_symmetric(game, next_states)
    players = read_players(log, game)
    opponents = np.where(players < 0, UNKNOWN, 1 - players)
    own, other = read_actions(log, "action", game, players), None
    if "last_own" in columns:
        is_first = columns["last_own"].rows_matching(MISSING.fullmatch)
        is_first &= columns["last_other"].rows_matching(MISSING.fullmatch)
        last_own = read_actions(log, "last_own", game, np.where(is_first, UNKNOWN, players))
        last_other = read_actions(log, "last_other", game, np.where(is_first, UNKNOWN, opponents))
    else:
        periods = read_periods(log.sheet, columns["period"])
        previous = _previous_period_rows(log, periods)
        # A supergame that is first seen later than the others has lost its first period.
        is_first = periods == np.nanmin(periods, initial=1)
        if "opponent_action" in columns:
            other = read_actions(log, "opponent_action", game, opponents)
        else:
            partner_rows = _partner_rows(log, periods, players)
            other = _values_at_rows_or_unknown(own, partner_rows)
        if "supergame" not in columns and columns.keys() & {"partner", "group"}:
            # A new partner begins a new supergame.
            named = columns.get("partner")
            partners = (
                named.names(canonical_numeral).codes
                if named
                else _values_at_rows_or_unknown(log.group_ids("subject"), partner_rows)
            )
            before = _values_at_rows_or_unknown(partners, previous)
            is_first |= (partners != before) & (np.minimum(partners, before) >= 0)
        last_own = _values_at_rows_or_unknown(own, previous)
        last_other = _values_at_rows_or_unknown(other, previous)
    log.sheet.raise_faults()
    starts = np.flatnonzero(game.initial)

    def states_if_subject_is(player: Array) -> Array:
        """Returns each row's state if its subject is that player, or -1 where it is not shown."""
        first, second = np.where(player == 0, (last_own, last_other), (last_other, last_own))
        states = np.where((first < 0) | (second < 0), UNKNOWN, next_states[first, second])
        return np.where(is_first, starts[0] if len(starts) == 1 else UNKNOWN, states)

    choices = [(states_if_subject_is(players), players, own)]
    if "player" not in columns:
        choices.append((states_if_subject_is(opponents), opponents, own))
    elif other is not None:
        is_absent = find_rows_in_group(log.group_ids("session"), players, opponents) < 0
        choices.append(
            (np.where(is_absent, states_if_subject_is(players), UNKNOWN), opponents, other)
        )
    return choices


def _values_at_rows_or_unknown(values: Array, rows: Array) -> Array:
    """Returns `values[rows]`, with -1 where the row is -1."""
    return np.where(rows < 0, UNKNOWN, values[rows])


def _state_after_joint_action(game: MarkovGame) -> Array:
    """Returns the `[A_1, A_2]` index of the state that follows each joint action in a repeated
    game.

    Raises:
        InputError: The game is not a repeated game of two players.
    """
    tables = tables_of(game)
    moves, entries = tables.moves, sparse.coo_array(tables.transitions)
    # A state that ends the game allows fewer actions than the others do.
    is_playing = moves.counts == math.prod(game.num_actions)
    kept = is_playing[moves.states[entries.row]] & is_playing[entries.col]
    rows, targets = entries.row[kept], entries.col[kept]
    joint = rows - moves.starts[moves.states[rows]]
    next_states = np.full(moves.counts.max(), UNKNOWN)
    next_states[joint] = targets
    if game.num_players != 2 or UNKNOWN in next_states or np.any(next_states[joint] != targets):
        raise InputError(
            "A log by subject and period needs a repeated game of two players, whose state is "
            "the last joint action. For this game, log the columns state, player and action."
        )
    return next_states.reshape(game.num_actions)


def _check_symmetric(game: MarkovGame, next_states: Array) -> None:
    """Raises InputError unless swapping the two players leaves actions and rewards the same."""
    first, second = game.rewards
    rounding = 1e-9 * tables_of(game).reward_ranges.max()
    if (
        len(set(game.action_names)) > 1
        or np.abs(first[next_states] - second[next_states.T].swapaxes(2, 3)).max() > rounding
    ):
        raise InputError(
            "The two players of this game differ, so the log needs a column 'player' that says "
            f"which one each subject was: {' or '.join(map(repr, game.player_names))}."
        )


def _previous_period_rows(log: Log, periods: Array) -> Array:
    """Returns, for each row, the index of the same subject's row in the previous period, or -1."""
    roles = ("session", "subject", "supergame")
    for role in filter(log.keys.__contains__, roles):
        log.report_missing(log.keys[role])
    series = log.group_ids(*roles)
    absent = " or ".join(repr(role) for role in roles if role not in log.keys)
    advice = absent and f". If numbers recur, add a column {absent}"
    log.sheet.add_faults_where(
        repeats_earlier_row(series, periods) & ~np.isnan(periods),
        lambda row: (
            "this subject, supergame and period are in row "
            f"{log.sheet.row_numbers[first_row_with_same_keys(series, periods)[row]]} "
            f"already{advice}"
        ),
    )
    return find_rows_in_group(series, periods, periods - 1)


def _partner_rows(log: Log, periods: Array, players: Array) -> Array:
    """Returns, for each row, the index of the partner's row in the same period.

    A row whose partner has no such row gets -1, with a warning.
    """
    sheet, rows = log.sheet, np.arange(len(periods))
    moments = group_ids_by_keys(log.group_ids("session", "supergame"), periods)
    if column := log.columns.get("partner"):
        title = column.title
        codes = interleave_columns([log.keys["subject"], column]).names(canonical_numeral).codes
        found = find_rows_in_group(moments, codes[::2], codes[1::2])
        sheet.add_faults_where(found == rows, lambda row: f"the {title} is the subject")
        sheet.add_faults_where(
            (found >= 0) & (found[found] != rows),
            lambda row: (
                f"the {title} is paired with another subject in row {sheet.row_numbers[found[row]]}"
            ),
        )
    else:
        log.report_missing(group := log.columns["group"])
        column, title = group, f"partner in the {group.title}"
        pairs = group_ids_by_keys(moments, group.names(canonical_numeral).codes)
        sizes = np.bincount(pairs)[pairs]
        sheet.add_faults_where(
            (sizes > 2) & ~repeats_earlier_row(pairs),
            lambda row: (
                f"the {group.title} {quote_truncated(group[row])} has {sizes[row]} rows in this "
                "period, but "
                "the game has two players. If numbers recur, add 'session' or 'supergame'"
            ),
        )
        # The other row of a pair is the sum of the two less this one.
        found = np.where(sizes == 2, np.bincount(pairs, rows).astype(int)[pairs] - rows, UNKNOWN)
    if "player" in log.columns:
        sheet.add_faults_where(
            (found >= 0) & (players[found] == players) & (found != rows),
            lambda row: f"the {title} in row {sheet.row_numbers[found[row]]} is the same player",
        )
    if len(unpaired := rows[found < 0]):
        warnings.warn(
            f"{sheet.path}, row {sheet.row_numbers[unpaired[0]]}: the {title} "
            f"{quote_truncated(column[unpaired[0]])} has no row for this period, so the next "
            "period "
            f"does not count. That holds for {len(unpaired):,} rows.",
            stacklevel=5,
        )
    return found
