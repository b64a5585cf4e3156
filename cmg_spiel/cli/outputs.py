"""Where results go, and what they look like as JSON."""

import itertools
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.cli.options import Options
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.figures import long_run_if_any
from cmg_spiel.formats.atomic import PathLike, as_path, check_writable
from cmg_spiel.formats.replacing import check_replaceable
from cmg_spiel.formats.saved.solution_file import json_float
from cmg_spiel.model.game import MarkovGame


def check_paths(options: Options, kind: str | None) -> None:
    """Fails before the work, and not after it.

    Args:
        kind: Of the file that --output may replace. None if it is only a pattern for names.
    """
    if "output" in options:
        check_writable(options["output"])
        if kind:
            check_replaceable(options["output"], kind, "output")
    if "plot" in options:
        from cmg_spiel.plots.files import check_plot_path

        check_plot_path(options["plot"])
        check_replaceable(options["plot"], "picture", "plot")


def check_distinct(options: Options, read: Sequence[str]) -> None:
    """No output may replace an input, or the other output."""
    taken = {os.path.realpath(as_path(path)) for path in read}
    for flag, path in options.among("output", "plot").items():
        if os.path.realpath(as_path(path)) in taken:
            raise InputError(f"--{flag}={path} would replace a file that this command uses.")
        taken.add(os.path.realpath(as_path(path)))


def check_solution_path(options: Options) -> None:
    suffix = as_path(options.get("output", "none")).suffix
    if suffix.lower() not in ("", ".json"):
        raise InputError(
            f"--output takes a solution, so end it in .json, not {suffix}. From that file, "
            "`cmg-spiel export` writes other formats."
        )


def tagged(path: PathLike, tag: object) -> Path:
    file = as_path(path)
    return file.with_name(f"{file.stem}-{tag}{file.suffix}")


def write(path: PathLike, save: Callable[[PathLike], object], flaw: str | None = None) -> None:
    """Saves a result and says where. One that has a `flaw` never replaces a file."""
    target = _unused(path, flaw) if flaw else as_path(path)
    save(target)
    kept = "" if target == as_path(path) else f", and kept {path}, since this result is {flaw}"
    print(f"Wrote {target}{kept}.", file=sys.stderr)


def _unused(path: PathLike, tag: str) -> Path:
    """`path`, or a name beside it if a file is there."""
    others = (tagged(path, f"{tag}{n if n > 1 else ''}") for n in itertools.count(1))
    return next(file for file in itertools.chain([as_path(path)], others) if not file.is_file())


def by_name(game: MarkovGame, tables: Profile) -> dict[str, Any]:
    """One `[S, A_i]` per player, by the names of the players, states and playable actions."""
    playable = [legal & acts[:, None] for legal, acts in zip(game.legal, game.acting, strict=True)]
    return {
        player: {
            state: {actions[a]: json_float(row[a]) for a in allowed.nonzero()[0].tolist()}
            for state, row, allowed in zip(game.state_names, table, played, strict=True)
        }
        for player, actions, table, played in zip(
            game.player_names, game.action_names, tables, playable, strict=True
        )
    }


def result_json(result: Any, converged: bool, message: str) -> dict[str, Any]:
    """`result` is a `Solution` or an `Evaluation`."""
    game: MarkovGame = result.game

    def by_state(values: Array) -> dict[str, Any]:
        return dict(zip(game.state_names, map(json_float, values), strict=True))

    return {
        "converged": bool(converged),
        "message": message,
        "exploitability": json_float(result.exploitability),
        "players": game.player_names,
        "utilities": list(map(json_float, result.utilities)),
        "gains": list(map(json_float, result.gains)),
        "prices": [list(map(json_float, own)) for own in getattr(result, "prices", ())],
        "policy": by_name(game, result.profile),
        "occupancy": by_name(game, result.occupancy),
        "time": by_state(result.occupancy[0].sum(axis=1)),
        "returns": list(map(json_float, result.returns)),
        "values": dict(zip(game.player_names, map(by_state, result.values), strict=True)),
        "action_values": by_name(game, result.action_values),
        "long_run": None if (shares := long_run_if_any(result)) is None else by_state(shares),
    }
