"""Logs of real play, and policies as tables."""

import csv
import dataclasses
import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.formats.atomic import PathLike
from cmg_spiel.formats.play_logs.columns import (
    BY_STATE,
    Log,
    actions_of,
    indices_of,
    players_of,
    read_log,
    text_mapping,
)
from cmg_spiel.formats.play_logs.periods import read_periods
from cmg_spiel.formats.play_logs.rows import LogRows, numbers_rows
from cmg_spiel.formats.saved.recipes import from_recipe, recipe_of
from cmg_spiel.formats.sheets.frames import is_frame
from cmg_spiel.formats.sheets.labels import quote
from cmg_spiel.formats.sheets.numerals import Notation
from cmg_spiel.formats.sheets.sheet import (
    FRAME_NAME,
    Column,
    Faults,
    Sheet,
    TableSource,
    joint_codes,
    numbers_of,
    plain_title,
)
from cmg_spiel.model.game import MarkovGame, names_of
from cmg_spiel.model.naming.labels import player_labels, state_labels
from cmg_spiel.model.naming.names import untimed_names, without_time
from cmg_spiel.model.naming.spelling import shown
from cmg_spiel.model.play import Play, smoothed
from cmg_spiel.model.profile import NamedProfile
from cmg_spiel.spiel.loading import as_markov_game
from cmg_spiel.spiel.strings import GameLike
from cmg_spiel.spiel.tabularizer.tabularize import tabularize

_POLICY_TITLES = (*BY_STATE, "probability")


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
) -> Play:
    """Reads a log of play (text, xlsx, dta, Parquet or a frame), for `Imitation` or as a policy.

    A log has the columns `state`, `player` and `action`, and perhaps `count`. Or it has those of
    a repeated-game experiment: `subject`, `period`, `action` and `opponent_action`, and perhaps
    `supergame`, `session` and `player`. In place of `opponent_action` it may name the `partner` or
    the `group`, or give the period before as `last_own` and `last_other`. `fit` also reads
    `market`, `episode`, `period` and `next_state` in a log by state.

    Args:
        path: Or a pandas frame that holds such a log.
        game: The game whose states and actions the log names, as for `solve`.
        columns: The log's own titles for some of those, as in `{"subject": "id"}`. A list of
            titles is a `state` in several columns, or the `action` of each player in their order.
        actions: What the log's codes for actions mean, as in `{1: "C", 0: "D"}`.
        smoothing: This many observations are added for each player, spread evenly over all their
            legal pairs of a state and an action.
        encoding: As for `read_game`, like `decimal` and `sheet`.

    Raises:
        InputError: It lists the log's faults together, with their row numbers.
    """
    play = read_policy(path, game, columns, actions, smoothing, encoding, decimal, sheet)
    if not isinstance(play, Play):
        name = FRAME_NAME if is_frame(path) else path
        raise InputError(f"{name} holds the probabilities of a policy, and is no log of play.")
    return play


def read_policy(
    path: TableSource,
    given: GameLike,
    columns: Any = None,
    actions: Any = None,
    smoothing: float = 1.0,
    encoding: Any = None,
    decimal: Any = None,
    sheet: Any = None,
) -> Play | Profile:
    """A log of play, or the profile in a table such as `policy_csv` writes."""
    smoothing = checks.number("smoothing", smoothing, minimum=0)
    game = as_markov_game(given)
    log = read_log(path, columns, encoding, sheet, player_labels(names_of(game)))
    log = log._replace(codes=text_mapping("actions", actions), decimal=decimal)
    cells = log.columns["state"].names().cells if "state" in log.columns else []
    if without_time(names_of(game)) and untimed_names(cells) == cells:
        # Such play stands for all times, wherever it is used in the game with its time limit.
        if game is not given:
            game = tabularize(given, episodic=False)
        elif recipe := recipe_of(game):
            game = from_recipe(recipe | {"episodic": False})
    titled = {plain_title(column.title): column for column in log.sheet.columns if column.title}
    is_policy = titled.keys() == set(_POLICY_TITLES) and "count" not in log.columns
    if is_policy:
        log = log._replace(columns=log.columns | {"count": titled["probability"]})
    rows = rows_of(log, game)
    counts = tuple(_count(game, player, rows) for player in range(game.num_players))
    if is_policy:
        for own, legal, acts in zip(counts, game.legal, game.acting, strict=True):
            own[~acts] = legal[~acts]
        return NamedProfile.of(game, counts, f"In {log.sheet.path}, the policy")
    play = _smoothed(log.sheet.path, game, counts, smoothing)
    return dataclasses.replace(play, _rows=rows)


def rows_of(log: Log, game: MarkovGame) -> LogRows:
    """Reads each row for a game.

    Raises:
        InputError: It lists the log's faults together.
    """
    sheet, found = dataclasses.replace(log.sheet, faults=Faults(log.sheet.path)), log.columns
    is_by_state = "state" in found
    counts = found.get("count") or (_counts_of_a_tally(log) if is_by_state else None)
    weights = _weights(sheet, counts, log.decimal)
    seen = (_read_states if is_by_state else read_periods)(sheet, found, game, log.codes)
    for player in range(game.num_players):
        _report_illegal(sheet, game, player, seen, weights)
    sheet.faults.raise_any()
    is_mirrored = not (is_by_state or "player" in found)
    return LogRows(log, seen, weights, is_by_state, is_mirrored).without_repeats()


def _read_states(
    log: Sheet, found: dict[str, Column], game: MarkovGame, codes: Any
) -> list[tuple[Array, Array, Array]]:
    """Each row's state, player and action. The row of a player who waits may have no action."""
    column = found["state"]
    states = indices_of(log, column, state_labels(names_of(game)), numbered_as=column.cells)
    players = players_of(log, found["player"], game) if "player" in found else 0 * states
    waits = found["action"].test(lambda cell: not cell) & ~game.acting[players, states]
    movers = np.where(waits, -1, players)
    return [(states, players, actions_of(log, found["action"], game, movers, codes, by_index=True))]


def _counts_of_a_tally(log: Log) -> Column | None:
    """The column `n` of a log that repeats no case. Any other of numbers there is refused."""
    others = [each for each in log.others.values() if not numbers_rows(each)]
    numeric = [each for each in others if each.holds_numbers()]
    if log.is_counted or not numeric:
        return None

    def are_distinct(*columns: Column) -> bool:
        return bool(joint_codes(each.codes for each in columns).max() + 1 == len(columns[0].codes))

    places = [*log.keys.values(), *(each for each in others if each not in numeric)]
    players = [log.columns["player"]] if "player" in log.columns else []
    is_by_choice = bool(log.keys.keys() & {"period", "subject"}) and are_distinct(*places, *players)
    if is_by_choice or not are_distinct(*places, *log.columns.values()):
        return None
    for column in (each for each in numeric if plain_title(each.title) == "n"):
        return column
    title = numeric[-1].title
    raise InputError(
        f"{log.sheet.path} lists each state, player and action once, as a tally does. If the "
        f"column {shown(title)} holds counts, say so, as in read_play(..., "
        f"columns={{'count': {title!r}}}). If each row is one observation, give None as that "
        "title, or drop the columns of numbers."
    )


def _weights(log: Sheet, column: Column | None, decimal: str | None) -> Array:
    if column is None:
        return np.ones(len(log.row_numbers))
    weights = numbers_of(log, column, Notation(column.cells, log.delimiter, decimal))
    log.report((weights < 0) | (weights > 1e18), lambda _: f"{column.title} must be from 0 to 1e18")
    return np.clip(weights, 0, 1e18)


def _of_player(
    player: int, seen: list[tuple[Array, Array, Array]], weights: Array
) -> tuple[Array, Array, Array]:
    """The rows that tell of a player's choice, with its state and action."""
    states, players, actions = map(np.concatenate, zip(*seen, strict=True))
    rows = np.tile(np.arange(len(weights)), len(seen))
    counted = (players == player) & (states >= 0) & (actions >= 0) & (weights[rows] > 0)
    return rows[counted], states[counted], actions[counted]


def _report_illegal(
    log: Sheet,
    game: MarkovGame,
    player: int,
    seen: list[tuple[Array, Array, Array]],
    weights: Array,
) -> None:
    rows, states, actions = _of_player(player, seen, weights)
    log.faults.add_each(
        log.row_numbers[rows],
        ~game.legal[player][states, actions],
        lambda at: (
            f"the action {shown(game.action_names[player][actions[at]])} is illegal for "
            f"{shown(game.player_names[player])} in the state {shown(game.state_names[states[at]])}"
        ),
    )


def _count(game: MarkovGame, player: int, log: LogRows) -> Array:
    """`[S, A_i]`."""
    rows, states, actions = _of_player(player, log.seen, log.weights)
    counts = np.zeros(game.legal[player].shape)
    np.add.at(counts, (states, actions), log.weights[rows])
    return counts


def _smoothed(path: PathLike, game: MarkovGame, counts: Profile, smoothing: float) -> Play:
    if not any(seen.any() for seen in counts):
        raise InputError(
            f"{path} has nothing to count. A period counts if the one before is in the log too, "
            "with the same partner or in the same supergame."
        )
    for name, seen in zip(game.player_names, counts, strict=True):
        if not seen.any():
            warnings.warn(
                f"{path} has no play of {name!r}, which in a policy counts as uniform.",
                stacklevel=4,
            )
    return smoothed(counts, game, smoothing)


def policy_csv(game: MarkovGame, profile: Profile) -> str:
    """A row for each state, acting player and legal action."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_POLICY_TITLES)
    players = list(map(quote, game.player_names))
    actions = [list(map(quote, names)) for names in game.action_names]
    for state, name in enumerate(map(quote, game.state_names)):
        for player in np.flatnonzero(game.acting[:, state]):
            for action in np.flatnonzero(game.legal[player][state]):
                chance = float(profile[player][state, action])
                writer.writerow([name, players[player], actions[player][action], chance])
    return text.getvalue()
