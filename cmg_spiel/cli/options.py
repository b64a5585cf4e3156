"""The flags. Each command parses its own, and absl's global flags are left alone."""

import contextlib
import functools
import re
import shlex
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from absl import flags

from cmg_spiel.base import checks
from cmg_spiel.cli import flag_files
from cmg_spiel.errors import InputError

_TEXT, _LIST, _MANY = flags.DEFINE_string, flags.DEFINE_list, flags.DEFINE_multi_string
_FLOAT, _INTEGER, _SWITCH = flags.DEFINE_float, flags.DEFINE_integer, flags.DEFINE_bool


def _choice(*values: str) -> Any:
    return functools.partial(flags.DEFINE_enum, enum_values=values, case_sensitive=False)


_POLICY = "a saved solution, an exported policy (.json, .csv), a log of play, or uniform"
# A flag that is not given is None, so that the library's own default holds.
_FLAGS: dict[str, tuple[Any, str]] = {
    "game": (_TEXT, "An OpenSpiel game string, or a game file (.csv, .xlsx, .npz, .nfg)."),
    "discount": (
        _LIST,
        "One discount, or one per player. It lifts an OpenSpiel game's time limit.",
    ),
    "on_terminal": (_choice("absorb", "restart"), "When an OpenSpiel game ends: absorb, restart."),
    "max_states": (_INTEGER, "Refuse an OpenSpiel game that has more states than this."),
    "episodic": (_SWITCH, "Count per episode. --noepisodic lifts the time limit, and discounts."),
    "fully_observed": (_SWITCH, "Take an OpenSpiel game although it declares hidden information."),
    "import": (_LIST, "Python modules to import first, which register games with OpenSpiel."),
    "encoding": (_TEXT, "Of text files that are not UTF-8 and have no byte-order mark."),
    "decimal": (_choice(".", ","), "The decimal mark of a table that leaves it open."),
    "sheet": (_TEXT, "The sheet of a workbook that holds the game."),
    "utility": (
        _MANY,
        "Terms joined by +, such as 'entropy(0.1) + cap(action=fast, limit=0.1, weight=100)'. "
        "'PLAYER: terms' is for one player; repeat the flag to add more; 'none' is for rewards "
        "alone. The terms: entropy(weight), imitation(reference, weight), balance(first, second, "
        "weight), cap(state, action, limit, weight), limit(cost, at_most, at_least, weight, "
        "shared), safe_region(action_target, action_radius, state_target, state_radius, weight), "
        "inequity_aversion(envy, guilt), logit(scale, groups), probit(scale). A cap or limit "
        "without a weight is hard. A limit's cost is a further column of the game's table.",
    ),
    "columns": (_LIST, "The titles in a log of play, such as subject=id,action=coop."),
    "actions": (_LIST, "What the codes for actions in a log of play mean, such as 1=C,0=D."),
    "log_sheet": (_TEXT, "The sheet of a workbook that holds a log of play."),
    "smoothing": (_FLOAT, "Observations to add to a log of play, spread evenly; 1 by default."),
    "solver": (
        _TEXT,
        "homotopy, nash_iteration, pgl, or a baseline: simultaneous, round_robin, "
        "min_exploitability. By default the game decides between the first two.",
    ),
    "prior": (_TEXT, f"Homotopy: the policy that selects the equilibrium; {_POLICY}."),
    "temperature": (_FLOAT, "Homotopy: stop at this logit equilibrium."),
    "max_steps": (_INTEGER, "Homotopy: the cap on its steps."),
    "max_passes": (_INTEGER, "Nash iteration: the cap on its passes over one component."),
    "time_limit": (_FLOAT, "Seconds, after which the best result so far comes back."),
    "steps": (_INTEGER, "PGL and baselines: the number of steps."),
    "learning_rate": (_FLOAT, "PGL and baselines: Adam's learning rate."),
    "initial_policy": (_TEXT, f"PGL and baselines: where to start; {_POLICY}."),
    "schedule": (_TEXT, "PGL: type1, type2, type3, gated(factor, patience, ..) or constant(T)."),
    "regularizer": (_MANY, "PGL: the terms to anneal away, written as for --utility."),
    "polish": (_SWITCH, "Refine PGL's result, or the homotopy's prior, to an exact equilibrium."),
    "symmetric": (_SWITCH, "Interchangeable players must play alike. --nosymmetric never looks."),
    "seed": (_INTEGER, "Seeds every random choice."),
    "tolerance": (_FLOAT, "The largest gain that counts as converged, per unit of reward range."),
    "policy": (_TEXT, f"The policy: {_POLICY}."),
    "every_start": (_SWITCH, "Report the worst gains over all start states."),
    "format": (
        _choice("openspiel", "json", "csv", "table"),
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

FOR_WALK = ("on_terminal", "max_states", "episodic", "fully_observed")
FOR_GAME_FILE = ("encoding", "decimal", "sheet")
FOR_SOLVER = (
    *(
        "prior",
        "temperature",
        "max_steps",
        "max_passes",
        "steps",
        "learning_rate",
        "initial_policy",
    ),
    *("schedule", "regularizer", "polish", "seed"),
)
_INPUTS = ("game", "discount", *FOR_WALK, "import", *FOR_GAME_FILE)
_LOGS = ("columns", "actions", "log_sheet", "smoothing")
_RESULTS = ("tolerance", "time_limit", "output", "plot", "json", "progress")
SOLVE = (*_INPUTS, "utility", *_LOGS, "solver", *FOR_SOLVER, "symmetric", *_RESULTS)
SEARCH = (*_INPUTS, "utility", *_LOGS, "starts", "seed", "scheduler", *_RESULTS)
OPTIMUM = (*_INPUTS, "utility", *_LOGS, "weights", "tolerance", "time_limit", "json", "progress")
EVALUATE = ("policy", *_INPUTS, "utility", *_LOGS, "every_start", "tolerance", "time_limit", "json")
EXPORT = ("policy", "format", "output", "horizon", *_INPUTS, *_LOGS)


_PYTHON_CALL = re.compile(r"read_play\(\.\.\., (.*?\})\)")
_PYTHON_PAIR = re.compile(r"""\b(columns|actions)=\{(['"])(.*?)\2: (['"])(.*?)\4\}""")
_PYTHON_SWITCH = re.compile(r"tabularize (episodic|fully_observed)=True")
_PYTHON_TEXT = re.compile(r"""(?<= )(?=(?:encoding|decimal|sheet|log_sheet)=['"])""")


class Options(dict[str, Any]):
    """The flags that were given."""

    def among(self, *names: str) -> dict[str, Any]:
        return {name: self[name] for name in names if name in self}

    def required(self, name: str) -> Any:
        if name not in self:
            raise InputError(f"--{name} is needed. {_FLAGS[name][1]}")
        return self[name]

    def refuse(self, names: Sequence[str], subject: str) -> None:
        for name in self.among(*names):
            raise InputError(f"--{name} does not apply to {subject}.")


@contextlib.contextmanager
def blaming(flag: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"--{flag}: {error}") from None


def in_flag_syntax(message: object) -> str:
    """The readers give their advice as Python's arguments.

    >>> in_flag_syntax("as in read_play(..., columns={'subject': 'id'}) or decimal=','")
    "as in --columns=subject=id or --decimal=','"
    """

    def flag(pair: re.Match[str]) -> str:
        return f"--{pair[1]}={shlex.quote(f'{pair[3]}={pair[5]}')}"

    text = _PYTHON_SWITCH.sub(r"--\1", _PYTHON_CALL.sub(r"\1", str(message)))
    text = text.replace("tabularize episodic=False", "--noepisodic")
    return _PYTHON_TEXT.sub("--", _PYTHON_PAIR.sub(flag, text))


def parse(command: str, names: Sequence[str], arguments: Sequence[str]) -> Options:
    values = flags.FlagValues()
    for name in names:
        define, text = _FLAGS[name]
        define(name, None, help=text, flag_values=values, module_name=__name__)
    words = [command, *flag_files.expanded(arguments)]
    try:
        stray = values(words)[1:]
    except flags.UnrecognizedFlagError as error:
        hint = checks.suggestion(error.flagname, names) if names else "It takes none."
        raise InputError(f"{command} has no flag --{error.flagname}. {hint}") from None
    except (flags.Error, ValueError) as error:
        raise InputError(str(error)) from None
    if stray:
        raise InputError(
            f"{stray[0]!r} belongs to no flag. Write --flag=value, in quotes if it has spaces."
        )
    given = Options({name: values[name].value for name in names if values[name].value is not None})
    for name, value in given.items():
        # Most likely a shell variable that was not set.
        if value in ("", [], [""]):
            raise InputError(f"--{name} is empty.")
    return given


def describe(names: Sequence[str]) -> str:
    texts = {name: _FLAGS[name][1] for name in names}
    if names:
        texts["flagfile"] = "A file of flags, one on each line."
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=f"  --{name:<16}", subsequent_indent=" " * 20)
        for name, text in texts.items()
    )
