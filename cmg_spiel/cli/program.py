"""Picks the command, and turns whatever comes of it into an exit status."""

import importlib.metadata
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cmg_spiel.base import checks
from cmg_spiel.cli import commands, options
from cmg_spiel.errors import InputError, MissingExtraError
from cmg_spiel.formats.printout import aligned

_BAD_INPUT = 2
# What a shell reports for a program that SIGINT or SIGPIPE has ended.
_INTERRUPTED, _BROKEN_PIPE = 130, 141
_HELP = ("help", "--help", "-h", "--helpfull", "--helpshort")
_COMMANDS = {
    "games": (commands.games, ()),
    "solve": (commands.solve, options.SOLVE),
    "evaluate": (commands.evaluate, options.EVALUATE),
    "export": (commands.export, options.EXPORT),
    "search": (commands.search, options.SEARCH),
    "optimum": (commands.optimum, options.OPTIMUM),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs `cmg-spiel` with these arguments, or the process's own, and returns the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = _run(list(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
        return status
    except (InputError, MissingExtraError) as error:
        print(f"error: {options.in_flag_syntax(error)}", file=sys.stderr)
        return _BAD_INPUT
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        print(f"error: This is too large for the memory at hand{detail}.", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more at exit, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE


def _show_warning(message: Warning | str, *details: Any, **more_details: Any) -> None:
    print(f"warning: {options.in_flag_syntax(message)}", file=sys.stderr)


def _run(arguments: list[str]) -> int:
    if arguments == ["--version"]:
        print(f"cmg-spiel {importlib.metadata.version('cmg_spiel')}")
        return 0
    words = [word for word in arguments if word not in _HELP]
    name = next((word for word in words if word in _COMMANDS), None)
    if len(words) < len(arguments):
        print(_overview() if name is None else _help(name))
        return 0
    if words and not words[0].startswith("-") and words[0] != name:
        hint = checks.suggestion(words[0], _COMMANDS)
        raise InputError(f"There is no command {words[0]!r}. {hint}")
    if name is None:
        raise InputError(f"Name a command.\n\n{_overview()}")
    words.remove(name)
    command, flag_names = _COMMANDS[name]
    return command(options.parse(name, flag_names, words))


def _overview() -> str:
    listed = aligned([(f"  {name}", run.__doc__ or "") for name, (run, _) in _COMMANDS.items()])
    return (
        f"Usage: cmg-spiel COMMAND [--flag=value ...]\n\n{listed}\n\n"
        "cmg-spiel COMMAND --help lists the flags.\n"
        "Exit status: 0 converged, 2 bad input, 3 finished above the tolerance."
    )


def _help(name: str) -> str:
    command, flag_names = _COMMANDS[name]
    return f"cmg-spiel {name}: {command.__doc__}\n\n{options.describe(flag_names)}".rstrip()
