"""The formats of `cmg-spiel export`."""

import csv
import io

from cmg_spiel.base.arrays import Profile
from cmg_spiel.cli.options import Options, blaming
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.figures import Figures, columns_of
from cmg_spiel.formats.atomic import as_path
from cmg_spiel.formats.play_logs.reader import policy_csv
from cmg_spiel.formats.saved.policy_json import policy_json
from cmg_spiel.formats.sheets.labels import quote
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.spiel.policies.export import to_pyspiel_policy

_BY_SUFFIX = {".json": "json", ".csv": "csv"}


def choose_format(options: Options) -> str:
    suffix = as_path(options["output"]).suffix.lower() if "output" in options else ""
    if suffix == ".xlsx":
        raise InputError("export writes text, not workbooks. End --output in .csv.")
    chosen = str(options.get("format") or _BY_SUFFIX.get(suffix) or options.required("format"))
    if chosen != "openspiel":
        options.refuse(["horizon"], f"--format={chosen}")
    return chosen


def policy_text(game: MarkovGame, profile: Profile, chosen: str, horizon: int | None) -> str:
    if chosen == "csv":
        return policy_csv(game, profile)
    if chosen == "json":
        return policy_json(game, profile)
    with blaming("format=openspiel" if horizon else "format=openspiel without --horizon"):
        return str(to_pyspiel_policy(game, profile, horizon=horizon)[1].serialize())


def table_text(result: Figures) -> str:
    """`to_frame` as CSV."""
    columns, text = columns_of(result, by_name=True), io.StringIO()
    for title in ("state", "player", "action"):
        columns[title] = map(quote, columns[title])
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([list(columns), *zip(*columns.values(), strict=True)])
    return text.getvalue()
