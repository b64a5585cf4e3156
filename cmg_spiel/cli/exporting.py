"""The formats of `cmg-spiel export`."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cmg_spiel import solving
from cmg_spiel.base.arrays import Profile
from cmg_spiel.cli.inputs import CommandInputs
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.figures import result_frame_columns
from cmg_spiel.formats.play_logs.reader import POLICY_TITLES
from cmg_spiel.formats.refusals import error_prefix
from cmg_spiel.formats.saved.policy_json import policy_to_json
from cmg_spiel.formats.sheets.labels import quote
from cmg_spiel.formats.sheets.reader import suffix_of
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.policies.export import to_pyspiel_policy


def choose_export_format(flags: CommandInputs) -> str:
    """Returns `--format`, or else the format that the suffix of `--output` implies."""
    if (suffix := suffix_of(flags.get("output", "-"))) == ".xlsx":
        raise InputError("export writes text, not workbooks. End --output in .csv.")
    export_format = (
        suffix[1:] if suffix in (".json", ".csv") and "format" not in flags else flags["format"]
    )
    if export_format != "openspiel":
        flags.reject_inapplicable(f"--format={export_format}", "horizon")
    return export_format


def policy_as_text(flags: CommandInputs, export_format: str) -> str:
    """Loads the policy that `--policy` names, and returns it as text in the given export format."""
    game, profile, saved = flags.load_game_and_profile()
    if export_format == "json":
        return policy_to_json(game, profile)
    if export_format == "csv":
        return _csv_text(POLICY_TITLES, _policy_rows(game, profile))
    if export_format == "table":
        columns = result_frame_columns(saved or solving.evaluate(game, profile), by_name=True)
        return _csv_text(columns, zip(*columns.values(), strict=True))
    horizon = flags.get("horizon")
    with error_prefix("--format=openspiel" + " without --horizon" * (not horizon)):
        return str(to_pyspiel_policy(game, profile, horizon=horizon)[1].serialize())


def _policy_rows(game: MarkovGame, profile: Profile) -> Iterator[tuple[str, str, str, float]]:
    """Yields the state, player, action and probability of each legal action of an acting player."""
    legal, states = game.legal, game.state_names
    for state, i in np.argwhere(game.acting.T):
        for action in np.flatnonzero(legal[i][state]):
            probability = float(profile[i][state, action])
            yield states[state], game.player_names[i], game.action_names[i][action], probability


def _csv_text(titles: Iterable[str], rows: Iterable[Any]) -> str:
    """Returns CSV text with a header of `titles`, and then the `rows`.

    The first three cells of a row are names (state, player, action), and are quoted as needed.
    """
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(titles)
    writer.writerows((*map(quote, row[:3]), *row[3:]) for row in rows)
    return text.getvalue()
