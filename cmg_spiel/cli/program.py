"""Runs the command that the arguments name, and turns its outcome into an exit status."""

import importlib.metadata
import io
import os
import sys
import warnings
from collections.abc import Sequence

from cmg_spiel.base import checks
from cmg_spiel.cli import commands, options
from cmg_spiel.cli.inputs import CommandInputs
from cmg_spiel.errors import InputError, MissingExtraError
from cmg_spiel.formats.printout import format_table

_BAD_INPUT = 2
# What a shell reports for a program that SIGINT or SIGPIPE has ended.
_INTERRUPTED, _BROKEN_PIPE = 130, 141
_HELP = ("help", "--help", "-h", "--helpfull", "--helpshort")
_COMMANDS = {name: getattr(commands, name) for name in options.FLAGS_BY_COMMAND}


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs `cmg-spiel` with these arguments, or the process's own, and returns the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _print_diagnostic("warning", message)
            status = _dispatch_command(list(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
        return status
    except (InputError, MissingExtraError) as error:
        _print_diagnostic("error", error)
        return _BAD_INPUT
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        _print_diagnostic("error", f"This is too large for the memory at hand{detail}.")
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more at exit, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE


def _print_diagnostic(level: str, message: object) -> None:
    """Prints an error or a warning to standard error."""
    print(f"{level}: {options.keywords_to_flags(message)}", file=sys.stderr)


def _dispatch_command(arguments: list[str]) -> int:
    """Runs the command in `arguments`, or prints the help or version. Returns the exit status."""
    words = [word for word in arguments if word not in _HELP]
    name = next(filter(_COMMANDS.__contains__, words), None)
    listed = format_table((f"  {key}", command.__doc__ or "") for key, command in _COMMANDS.items())
    overview = (
        f"Usage: cmg-spiel COMMAND [--flag=value ...]\n\n{listed}\n\n"
        "cmg-spiel COMMAND --help lists the flags.\n"
        "Exit status: 0 converged, 2 bad input, 3 finished above the tolerance."
    )
    if arguments == ["--version"]:
        print(f"cmg-spiel {importlib.metadata.version('cmg_spiel')}")
    elif words != arguments and name:
        print(f"cmg-spiel {name}: {_COMMANDS[name].__doc__}\n\n{options.flags_help(name)}".rstrip())
    elif words != arguments:
        print(overview)
    elif words and not words[0].startswith("-") and words[0] != name:
        hint = checks.suggestion(words[0], _COMMANDS)
        raise InputError(f"There is no command {words[0]!r}. {hint}")
    elif name is None:
        raise InputError(f"Name a command.\n\n{overview}")
    else:
        words.remove(name)
        return int(_COMMANDS[name](CommandInputs(options.parse_flags(name, words))))
    return 0
