"""Reads a log of real play as counts, or an exported table of probabilities as a policy."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Profile
from cmg_spiel.errors import InputError
from cmg_spiel.formats.play_logs.columns import BY_STATE, Log, read_log
from cmg_spiel.formats.play_logs.experiments import read_experiment_choices
from cmg_spiel.formats.play_logs.indices import read_actions, read_label_indices, read_players
from cmg_spiel.formats.play_logs.panels import read_panel_rows
from cmg_spiel.formats.play_logs.rows import LoggedChoices, LogRows, columns_without_role
from cmg_spiel.formats.saved.recipes import game_from_recipe, recipe_of
from cmg_spiel.formats.sheets.reader import source_name
from cmg_spiel.formats.sheets.sheet import Column, TableSource, normalize_title, repeats_earlier_row
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.labels import state_labels
from cmg_spiel.model.naming.names import names_without_time, strip_time_prefixes
from cmg_spiel.model.naming.spelling import quote_truncated
from cmg_spiel.model.play import Play, play_from_counts
from cmg_spiel.model.profile import NamedProfile
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.spiel.tabularizer.tabularize import tabularize

POLICY_TITLES = (*BY_STATE, "probability")


def read_play(
    path: TableSource,
    game: GameLike,
    *,
    columns: Mapping[str, Any] | None = None,
    actions: Mapping[Any, Any] | None = None,
    smoothing: float = 1.0,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    absent: Any = None,
) -> Play:
    """Reads a log of play (text, xlsx, dta, Parquet or a frame), for `Imitation` or as a policy.

    A log has the columns `state`, `player` and `action`, and perhaps `count`. Or it has those of
    a repeated-game experiment: `subject`, `period`, `action` and `opponent_action`, and perhaps
    `supergame`, `session` and `player`. In place of `opponent_action` it may name the `partner` or
    the `group`, or give the period before as `last_own` and `last_other`. `fit` also reads
    `market`, `episode`, `period` and `next_state` in a log by state.

    A panel of a `PopulationGame` has a row for each `player`, `market` and `period`, with their
    `own` state and any `world` and `role`. It may lack `action`: `fit` then uses the next states.

    Args:
        path: Or a pandas frame that holds such a log.
        game: The game whose states and actions the log names, as for `solve`.
        columns: The log's own titles for some of those, as in `{"subject": "id"}`. A list of
            titles is a `state` in several columns, or the `action` of each player in their order.
        actions: What the log's codes for actions mean, as in `{1: "C", 0: "D"}`.
        smoothing: This many observations are added for each player, spread evenly over all their
            legal pairs of a state and an action.
        encoding: As for `read_game`, like `decimal` and `sheet`.
        absent: The own state of the players who have no row in a panel, or a dict of those by role.

    Raises:
        InputError: It lists the log's faults together, with their row numbers.
    """
    play = read_play_or_policy(
        path, game, columns, actions, smoothing, encoding, decimal, sheet, absent
    )
    if not isinstance(play, Play):
        raise InputError(
            f"{source_name(path)} holds the probabilities of a policy, and is no log of play."
        )
    return play


def read_play_or_policy(
    path: TableSource,
    given: GameLike,
    columns: Any = None,
    actions: Any = None,
    smoothing: float = 1.0,
    encoding: Any = None,
    decimal: Any = None,
    sheet: Any = None,
    absent: Any = None,
) -> Play | Profile:
    """Reads a table as a log of play or as an exported policy. The arguments are `read_play`'s.

    A table with exactly the columns state, player, action and probability gives a profile. Any
    other gives a `Play`.
    """
    smoothing = checks.number("smoothing", smoothing, minimum=0)
    game = as_markov_game(given)
    log = read_log(path, columns, encoding, sheet, game, actions, decimal, absent)
    cells = log.columns["state"].names().cells if "state" in log.columns else []
    if names_without_time(names_of(game)) and strip_time_prefixes(cells) == cells:
        # Play without a time stands for all times, wherever the game has a time limit.
        if game is not given:
            game = tabularize(given, episodic=False)
        elif recipe := recipe_of(game):
            game = game_from_recipe(recipe | {"episodic": False})
    titled = {normalize_title(column.title): column for column in log.sheet.columns if column.title}
    if is_policy := titled.keys() == set(POLICY_TITLES) and "count" not in log.columns:
        log.columns["count"] = titled["probability"]
    rows, name = read_log_rows(log, game), log.sheet.path
    counts = tuple(np.zeros(legal.shape) for legal in game.legal)
    for player, table in enumerate(counts):
        seen, *choices = rows.choices_of(player)
        np.add.at(table, tuple(choices), rows.weights[seen])
    if is_policy:
        for table, legal, acting in zip(counts, game.legal, game.acting, strict=True):
            table[~acting] = legal[~acting]
        return NamedProfile.from_policy(game, counts, f"In {name}, the policy")
    if rows.panel:
        # A panel's players have no fixed places, and all their choices show the one policy.
        pooled = play_from_counts((np.sum(counts, axis=0),) * len(counts), game, smoothing)
        return dataclasses.replace(pooled, counts=counts, _rows=rows)
    unseen = [game.player_names[i] for i, table in enumerate(counts) if not table.any()]
    if len(unseen) == game.num_players:
        raise InputError(
            f"{name} has nothing to count. A period counts if the one before is in the log too, "
            "with the same partner or in the same supergame."
        )
    for absent in unseen:
        warnings.warn(
            f"{name} has no play of {absent!r}, which in a policy counts as uniform.", stacklevel=3
        )
    return dataclasses.replace(play_from_counts(counts, game, smoothing), _rows=rows)


def read_log_rows(log: Log, game: MarkovGame) -> LogRows:
    """Returns the state, player, action and weight of each row of a log, as indices of `game`.

    Raises:
        InputError: It lists the log's faults together.
    """
    log = log._replace(sheet=(sheet := log.sheet._replace(faults=[])))
    if log.is_panel:
        rows = read_panel_rows(log, game)
        for player in range(game.num_players):
            _report_illegal_actions(rows, game, player)
        sheet.raise_faults()
        return rows
    is_by_state, weights = "state" in log.columns, np.ones(len(sheet.row_numbers))
    if counts := log.columns.get("count") or (is_by_state and _frequency_table_count_column(log)):
        weights = sheet.parse_numbers(counts)
        sheet.add_faults_where(
            (weights < 0) | (weights > 1e18), lambda _: f"{counts.title} must be from 0 to 1e18"
        )
    seen = (
        [_read_choices_with_state_column(log, game)]
        if is_by_state
        else read_experiment_choices(log, game)
    )
    rows = LogRows(log, seen, weights, is_mirrored=not (is_by_state or "player" in log.columns))
    for player in range(game.num_players):
        _report_illegal_actions(rows, game, player)
    sheet.raise_faults()
    return rows.without_duplicate_rows()


def _read_choices_with_state_column(log: Log, game: MarkovGame) -> LoggedChoices:
    """Returns each row's state, player and action as indices, for a log that has a state column.

    The row of a player who waits may leave the action empty.
    """
    column = log.columns["state"]
    states = read_label_indices(log.sheet, column, state_labels(names_of(game)), column.cells)
    players = read_players(log, game)
    has_action = log.columns["action"].rows_matching(bool) | game.acting[players, states]
    return states, players, read_actions(log, "action", game, np.where(has_action, players, -1))


def _frequency_table_count_column(log: Log) -> Column | None:
    """Returns the column `n` of counts if the log is a frequency table, and else None.

    A frequency table lists each combination of state, player and action once.

    Raises:
        InputError: The log is a tally with columns of numbers, none of which is called `n`.
    """
    further = columns_without_role(log)
    numeric = list(filter(Column.is_numeric, further))
    if log.has_known_counts or not numeric:
        return None
    context = [c.codes for c in (*log.keys.values(), *further) if c not in numeric]
    player = [log.columns["player"].codes] if "player" in log.columns else []
    # A log with one row for each player and period lists single choices, whatever else it holds.
    if log.keys.keys() & {"period", "subject"} and not repeats_earlier_row(*context, *player).any():
        return None
    if repeats_earlier_row(*context, *(column.codes for column in log.columns.values())).any():
        return None
    for column in numeric:
        if normalize_title(column.title) == "n":
            return column
    title = numeric[-1].title
    raise InputError(
        f"{log.sheet.path} lists each state, player and action once, as a tally does. If the "
        f"column {quote_truncated(title)} holds counts, say so, as in read_play(..., "
        f"columns={{'count': {title!r}}}). If each row is one observation, give None as that "
        "title, or drop the columns of numbers."
    )


def _report_illegal_actions(log: LogRows, game: MarkovGame, player: int) -> None:
    """Records a fault for each row in which `player`'s action is illegal in the row's state."""
    rows, states, actions = log.choices_of(player)
    log.sheet.add_faults_where(
        ~game.legal[player][states, actions],
        lambda k: (
            f"the action {quote_truncated(game.action_names[player][actions[k]])} is illegal for "
            f"{quote_truncated(game.player_names[player])} in the state "
            f"{quote_truncated(game.state_names[states[k]])}"
        ),
        rows,
    )
