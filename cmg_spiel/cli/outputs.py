"""Checks and writes a command's output files, and turns its results into JSON."""

import itertools
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from cmg_spiel.base.arrays import Profile
from cmg_spiel.cli.inputs import CommandInputs
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.figures import long_run_or_none
from cmg_spiel.formats.atomic import PathLike, as_path, check_replaceable, check_writable
from cmg_spiel.formats.refusals import error_prefix
from cmg_spiel.formats.saved.json_data import encode_floats
from cmg_spiel.model.game import MarkovGame


def check_output_paths(flags: CommandInputs, kind: str, *, is_numbered: bool = False) -> None:
    """Raises InputError if the files of `--output` or `--plot` cannot or must not be written.

    Args:
        kind: The kind of earlier output that `--output` may replace, as in `check_replaceable`.
        is_numbered: Whether `--output` is a pattern for the files NAME-1, NAME-2 and so on.
    """
    if output := flags.get("output"):
        if kind == "solution" and (suffix := as_path(output).suffix).lower() not in ("", ".json"):
            raise InputError(
                f"--output takes a solution, so end it in .json, not {suffix}. From that file, "
                "`cmg-spiel export` writes other formats."
            )
        check_writable(output)
        if not is_numbered:
            with error_prefix("--output"):
                check_replaceable(output, kind)
        elif (first := path_with_tag(output, 1)).exists():
            # Files left by a search that found more would pass for results of this one.
            raise InputError(f"{first} is there from an earlier search. Choose another --output.")
    if plot := flags.get("plot"):
        from cmg_spiel.plots.files import check_plot_path

        with error_prefix("--plot"):
            check_plot_path(plot)
            check_replaceable(plot, "picture")
        flags.check_not_overwritten(plot, ("output",))


def path_with_tag(path: PathLike, tag: object) -> Path:
    """Returns `path` with `-tag` before its suffix."""
    file = as_path(path)
    return file.with_stem(f"{file.stem}-{tag}")


def write_output_file(
    path: PathLike | None, save: Callable[[Path], object], flaw: str | None = None
) -> None:
    """Writes an output file by calling `save(path)`, and reports its path on standard error.

    Does nothing if `path` is None.

    Args:
        flaw: What is wrong with the result, such as "unconverged". Such a result replaces no file,
            but goes beside it with that word in its name.
    """
    if path is None:
        return
    target, note, numbers = as_path(path), "", itertools.chain([""], itertools.count(2))
    while flaw and target.is_file():
        target = path_with_tag(path, f"{flaw}{next(numbers)}")
        note = f", and kept {path}, since this result is {flaw}"
    save(target)
    print(f"Wrote {target}{note}.", file=sys.stderr)


def vector_to_json(labels: Iterable[str], values: Any) -> dict[str, Any]:
    """Returns a vector as a JSON object with the keys `labels`."""
    return dict(zip(labels, encode_floats(values), strict=True))


def player_tables_to_json(game: MarkovGame, tables: Profile) -> dict[str, Any]:
    """Returns one `[S, A_i]` array per player as nested dicts for JSON: player, state, action.

    Only the legal actions of players who act in a state are listed.
    """
    found = {}
    for i, legal in enumerate(game.legal):
        playable = (row.nonzero()[0] for row in legal & game.acting[i, :, None])
        names = game.action_names[i]
        found[game.player_names[i]] = {
            state: vector_to_json((names[a] for a in actions), row[actions])
            for state, row, actions in zip(game.state_names, tables[i], playable, strict=True)
        }
    return found


def result_to_json(result: Any, converged: bool, message: str) -> dict[str, Any]:
    """Returns a `Solution` or an `Evaluation` as the JSON object that `--json` prints."""
    game, states, long_run = result.game, result.game.state_names, long_run_or_none(result)
    return {
        "converged": bool(converged),
        "message": message,
        "exploitability": encode_floats(result.exploitability),
        "players": game.player_names,
        "utilities": encode_floats(result.utilities),
        "gains": encode_floats(result.gains),
        "prices": list(map(encode_floats, getattr(result, "prices", ()))),
        "policy": player_tables_to_json(game, result.profile),
        "occupancy": player_tables_to_json(game, result.occupancy),
        "time": vector_to_json(states, result.occupancy[0].sum(axis=1)),
        "returns": encode_floats(result.returns),
        "values": {
            player: vector_to_json(states, values)
            for player, values in zip(game.player_names, result.values, strict=True)
        },
        "action_values": player_tables_to_json(game, result.action_values),
        "long_run": None if long_run is None else vector_to_json(states, long_run),
    }
