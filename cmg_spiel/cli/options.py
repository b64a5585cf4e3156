"""Defines and parses the flags. Each command has its own, and absl's global ones are left alone."""

import functools
import os
import re
import shlex
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from absl import flags

from cmg_spiel.base import checks
from cmg_spiel.errors import InputError
from cmg_spiel.formats.text import read_text

_TEXT, _LIST, _MANY = flags.DEFINE_string, flags.DEFINE_list, flags.DEFINE_multi_string
_FLOAT, _INTEGER, _SWITCH = flags.DEFINE_float, flags.DEFINE_integer, flags.DEFINE_bool


def _enum_flag(*values: str) -> Any:
    """Returns absl's function to define a flag that takes one of `values`, ignoring case."""
    return functools.partial(flags.DEFINE_enum, enum_values=values, case_sensitive=False)


_POLICY = "a saved solution, an exported policy (.json, .csv), a log of play, or uniform"
TABULARIZE_FLAGS = {
    "on_terminal": (
        _enum_flag("absorb", "restart"),
        "When an OpenSpiel game ends: absorb, restart.",
    ),
    "max_states": (_INTEGER, "Refuse an OpenSpiel game that has more states than this."),
    "episodic": (_SWITCH, "Count per episode. --noepisodic lifts the time limit, and discounts."),
    "fully_observed": (_SWITCH, "Take an OpenSpiel game although it declares hidden information."),
}
"""The flags that are arguments of `tabularize`."""
SOLVER_FLAGS = {
    "prior": (_TEXT, f"Homotopy: the policy that selects the equilibrium; {_POLICY}."),
    "temperature": (_FLOAT, "Homotopy: stop at this logit equilibrium."),
    "max_steps": (_INTEGER, "Homotopy: the cap on its steps."),
    "max_passes": (_INTEGER, "Nash iteration: the cap on its passes over one component."),
    "steps": (_INTEGER, "PGL and baselines: the number of steps."),
    "learning_rate": (_FLOAT, "PGL and baselines: Adam's learning rate."),
    "initial_policy": (_TEXT, f"PGL and baselines: where to start; {_POLICY}."),
    "schedule": (_TEXT, "PGL: type1, type2, type3, gated(factor, patience, ..) or constant(T)."),
    "regularizer": (_MANY, "PGL: the terms to anneal away, written as for --utility."),
    "polish": (_SWITCH, "Refine PGL's result, or the homotopy's prior, to an exact equilibrium."),
    "seed": (_INTEGER, "Seeds every random choice."),
}
"""The flags that are settings of a solver."""
_INPUTS = {
    "game": (_TEXT, "An OpenSpiel game string, or a game file (.csv, .xlsx, .npz, .nfg)."),
    "discount": (
        _LIST,
        "One discount, or one per player. It lifts an OpenSpiel game's time limit.",
    ),
    **TABULARIZE_FLAGS,
    "import": (_LIST, "Python modules to import first, which register games with OpenSpiel."),
    "encoding": (_TEXT, "Of text files that are not UTF-8 and have no byte-order mark."),
    "decimal": (_enum_flag(".", ","), "The decimal mark of a table that leaves it open."),
    "sheet": (_TEXT, "The sheet of a workbook that holds the game."),
    "columns": (_LIST, "The titles in a log of play, such as subject=id,action=coop."),
    "actions": (_LIST, "What the codes for actions in a log of play mean, such as 1=C,0=D."),
    "log_sheet": (_TEXT, "The sheet of a workbook that holds a log of play."),
    "smoothing": (_FLOAT, "Observations to add to a log of play, spread evenly; 1 by default."),
}
"""The flags for reading a game and logs of play, which all commands but `games` take."""
_FLAGS: dict[str, Any] = {
    **_INPUTS,
    **SOLVER_FLAGS,
    "utility": (
        _MANY,
        "Terms joined by +, such as 'entropy(0.1) + cap(action=fast, limit=0.1, weight=100)'. "
        "'PLAYER: terms' is for one player; repeat the flag to add more; 'none' is for rewards "
        "alone. The terms: entropy(weight), imitation(reference, weight), balance(first, second, "
        "weight), cap(state, action, limit, weight), limit(cost, at_most, at_least, weight, "
        "shared, traded), safe_region(action_target, action_radius, state_target, state_radius, "
        "weight), inequity_aversion(envy, guilt), logit(scale, groups), probit(scale). A cap or "
        "limit without a weight is hard. A limit's cost is a further column of the game's table.",
    ),
    "solver": (
        _TEXT,
        "homotopy, nash_iteration, pgl, or a baseline: simultaneous, round_robin, "
        "min_exploitability. By default the game decides between the first two.",
    ),
    "time_limit": (_FLOAT, "Seconds, after which the best result so far comes back."),
    "symmetric": (_SWITCH, "Interchangeable players must play alike. --nosymmetric never looks."),
    "tolerance": (_FLOAT, "The largest gain that counts as converged, per unit of reward range."),
    "policy": (_TEXT, f"The policy: {_POLICY}."),
    "every_start": (_SWITCH, "Report the worst gains over all start states."),
    "format": (
        _enum_flag("openspiel", "json", "csv", "table"),
        "openspiel (its policy text), json, csv, or table (CSV with values and the long run); "
        "needed unless --output ends in .json or .csv.",
    ),
    "horizon": (_INTEGER, "For --format=openspiel: the number of steps to unroll the game to."),
    "weights": (_LIST, "Each player's weight in the welfare; 1 each by default."),
    "starts": (_INTEGER, "The number of starts; 32 by default."),
    "scheduler": (_TEXT, "The address of a Dask scheduler to run on."),
    "output": (_TEXT, "The file to write. A search writes NAME-1.json, NAME-2.json and so on."),
    "plot": (_TEXT, "A picture to write (.png, .svg, .pdf)."),
    "json": (_SWITCH, "Print JSON in place of the table."),
    "progress": (_SWITCH, "Show progress; by default on a terminal only. --noprogress hides it."),
}
"""Each flag's type, as absl's function that defines it, and its help."""

_SOLVING = (*_INPUTS, "utility", "tolerance", "time_limit", "json", "progress")
FLAGS_BY_COMMAND = {
    "games": (),
    "solve": (*_SOLVING, "solver", *SOLVER_FLAGS, "symmetric", "output", "plot"),
    "evaluate": ("policy", *_INPUTS, "utility", "every_start", "tolerance", "time_limit", "json"),
    "export": ("policy", "format", "output", "horizon", *_INPUTS),
    "search": (*_SOLVING, "starts", "seed", "scheduler", "output", "plot"),
    "optimum": (*_SOLVING, "weights"),
}
"""The flags that each command takes."""
_FLAG_AND_VALUE = re.compile(r"""(--?\w+)(?:\s*=\s*|\s+)(?:'([^']*)'|"([^"]*)"|(.*))""")


class GivenFlags(dict[str, Any]):
    """The values of the flags that the user gave, by flag name.

    Flags that were left out are absent, so that the library's defaults hold.
    """

    def __missing__(self, name: str) -> Any:
        raise InputError(f"--{name} is needed. {_FLAGS[name][1]}")

    def given_values(self, *names: str) -> dict[str, Any]:
        """Returns a dict with the value of each flag in `names` that the user gave."""
        return {name: self[name] for name in names if name in self}

    def reject_inapplicable(self, subject: str, *names: str) -> None:
        """Raises InputError if the user gave one of the flags `names`.

        The message is "--NAME does not apply to `subject`".
        """
        for name in self.given_values(*names):
            raise InputError(f"--{name} does not apply to {subject}.")


def parse_flags(command: str, arguments: Sequence[str]) -> dict[str, Any]:
    """Parses a command's arguments, and returns the values of the flags given, by name."""
    values, names = flags.FlagValues(), FLAGS_BY_COMMAND[command]
    for name in names:
        define, text = _FLAGS[name]
        define(name, None, help=text, flag_values=values, module_name=__name__)
    try:
        _, *stray = values([command, *_expand_flag_files(arguments)])
    except flags.UnrecognizedFlagError as error:
        hint = checks.suggestion(error.flagname, names) if names else "It takes none."
        raise InputError(f"{command} has no flag --{error.flagname}. {hint}") from None
    except (flags.Error, ValueError) as error:
        raise InputError(str(error)) from None
    if stray:
        raise InputError(
            f"{stray[0]!r} belongs to no flag. Write --flag=value, in quotes if it has spaces."
        )
    given = {name: value for name, value in values.flag_values_dict().items() if value is not None}
    for name, value in given.items():
        if value in ("", [], [""]):  # Most likely a shell variable that was not set.
            raise InputError(f"--{name} is empty.")
    return given


def _expand_flag_files(arguments: Iterable[str], *open_files: str) -> Iterator[str]:
    """Yields the arguments, with each `--flagfile` replaced by the flags in its file.

    `open_files` are the flag files now being read, to detect one that includes itself.

    absl's own reader fails on a byte-order mark, on quotes and on `--flag value`.
    """
    for word in (words := iter(arguments)):
        flag, sign, path = word.partition("=")
        if flag not in ("--flagfile", "-flagfile"):
            yield word
            continue
        if not (path := path if sign else next(words, "")):
            raise InputError("--flagfile is empty.")
        if os.path.realpath(path) in open_files:
            raise InputError(f"The flag file {path} includes itself.")
        lines = map(str.strip, read_text(path).splitlines())
        listed = (
            match.expand(r"\1=\2\3\4") if (match := _FLAG_AND_VALUE.fullmatch(line)) else line
            for line in lines
            if line and not line.startswith(("#", "//"))
        )
        yield from _expand_flag_files(listed, *open_files, os.path.realpath(path))


def flags_help(command: str) -> str:
    """Returns the help text that lists and explains each flag of a command."""
    texts = {name: _FLAGS[name][1] for name in FLAGS_BY_COMMAND[command]}
    if texts:
        texts["flagfile"] = "A file of flags, one on each line."
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=f"  --{name:<16}", subsequent_indent=" " * 20)
        for name, text in texts.items()
    )


def keywords_to_flags(message: object) -> str:
    """Returns a library message with the Python arguments in it rewritten as command-line flags.

    >>> keywords_to_flags("as in read_play(..., columns={'subject': 'id'}) or decimal=','")
    "as in --columns=subject=id or --decimal=','"
    """
    text = re.sub(
        r"""read_play\(\.\.\., (\w+)=\{(['"])(.*?)\2: (['"])(.*?)\4\}\)""",
        lambda call: f"--{call[1]}={shlex.quote(f'{call[3]}={call[5]}')}",
        str(message),
    )
    text = re.sub(r"tabularize (episodic|fully_observed)=True", r"--\1", text)
    text = text.replace("tabularize episodic=False", "--noepisodic")
    return re.sub(r""" (?=(encoding|decimal|sheet|log_sheet)=['"])""", " --", text)
