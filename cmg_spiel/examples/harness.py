"""What the examples share: command-line flags, printed tables, and polishing of a solution."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from absl import app, flags, logging

import cmg_spiel as cmg
from cmg_spiel import plots

_SHARED_FLAGS = {"plot": "Save a picture to this file."}
_FLAG_KINDS: dict[Any, Any] = {int: flags.DEFINE_integer, float: flags.DEFINE_float}


def run_with_flags(main: Callable[..., None], **descriptions: str) -> None:
    """Runs `main` from the command line, with one flag for each of its parameters.

    `descriptions` gives each flag's help text. The flags have the parameters' defaults.
    """
    described = _SHARED_FLAGS | descriptions
    holders = {}
    for name, parameter in inspect.signature(main).parameters.items():
        define = _FLAG_KINDS.get(parameter.annotation, flags.DEFINE_string)
        holders[name] = define(name, parameter.default, described[name], module_name=sys.argv[0])

    def run(arguments: list[str]) -> None:
        if arguments[1:]:
            raise app.UsageError(f"Unexpected argument {arguments[1]!r}. See --help.", exitcode=2)
        values = {name: holder.value for name, holder in holders.items()}
        logging.set_verbosity(logging.WARNING)
        # The tables show each exploitability.
        warnings.simplefilter("ignore", cmg.ConvergenceWarning)
        try:
            if values.get("plot") is not None:
                plots.check_plot_path(values["plot"])
            main(**values)
        except (cmg.InputError, ImportError) as error:
            raise app.UsageError(str(error), exitcode=2) from None

    app.run(run)


def announce_and_solve(label: str, game: Any, solver: Any) -> cmg.Solution:
    """Prints "Running <label>...", then solves the game and returns the solution.

    The message shows progress where the output is not a terminal, and so has no progress bar.
    """
    print(f"Running {label}...", flush=True)
    return cmg.solve(game, solver=solver)


def polish_to_equilibrium(solution: cmg.Solution) -> cmg.Solution:
    """Returns an exact equilibrium near an approximate solution."""
    solver = cmg.Homotopy(prior=solution.profile, polish=True)
    return cmg.solve(solution.game, solution.utility, solver=solver)


def print_table(title: str, rows: Sequence[str], columns: Mapping[str, Iterable[Any]]) -> None:
    """Prints a table with `title` in its corner, the row labels `rows`, and `{heading: values}` as
    its columns. Numbers are rounded, and None is shown as "-".
    """
    table = [
        [title, *rows],
        *([name, *map(_format_cell, values)] for name, values in columns.items()),
    ]
    widths = [max(map(len, column)) for column in table]
    for label, *cells in zip(*table, strict=True):
        aligned = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        print(label.ljust(widths[0]), *aligned, sep="   ")
    print(flush=True)


def _format_cell(value: Any) -> str:
    """Returns a value as a table's cell: three decimals, or scientific notation if it is small."""
    if value is None:
        return "-"
    if isinstance(value, str | int):
        return str(value)
    return f"{value:.1e}" if 0 < abs(value) < 0.005 else f"{value:.3f}"
