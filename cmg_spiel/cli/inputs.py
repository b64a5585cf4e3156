"""From flags to the game, the policies, the utility and the solver."""

import dataclasses
import importlib
import os
import re
import sys
from collections.abc import Callable
from typing import Any

from cmg_spiel.algorithms.exact import Default
from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Profile
from cmg_spiel.cli import expressions
from cmg_spiel.cli.options import FOR_GAME_FILE, FOR_SOLVER, FOR_WALK, Options, blaming
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.seating import problem_of
from cmg_spiel.formats.game_files import read_game_file
from cmg_spiel.formats.game_tables.costs import GameTable
from cmg_spiel.formats.play_logs.reader import read_policy
from cmg_spiel.formats.saved import encoding, policy_json, solution_file
from cmg_spiel.formats.sheets import numerals
from cmg_spiel.model.game import MarkovGame, interface_of
from cmg_spiel.solution import Solution, load_solution
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.spiel.strings import names_a_file, unescape_path
from cmg_spiel.spiel.tabularizer.tabularize import versions_of
from cmg_spiel.utilities.term import Utility


class Inputs:
    """Reads what the flags name.

    Attributes:
        files: Those read so far, which no output may replace.
    """

    def __init__(self, options: Options) -> None:
        self._options = options
        self.files: list[str] = []
        self._table: GameTable | None = None
        for module in options.get("import", ()):
            _import(module)

    def game(self) -> MarkovGame:
        return self.versions()[-1]()

    def versions(self) -> list[Callable[[], MarkovGame]]:
        """Those of `--game`, as `versions_of` gives them."""
        options, name = self._options, self._options.required("game")
        discount = _discount(options["discount"]) if "discount" in options else None
        if names_a_file(name):
            options.refuse(FOR_WALK, "a game file")
            self.files.append(name)
            found = read_game_file(name, discount, **options.among(*FOR_GAME_FILE))
            if isinstance(found, GameTable):
                self._table, found = found, found.game
            return versions_of(found)
        options.refuse(("sheet",), "an OpenSpiel game")
        # Any parameter may be a path, as in cmg_file(path=g.csv), however deeply it is nested.
        values = (unescape_path(value.strip()) for value in re.findall(r"=([^=,()]+)", name))
        self.files += filter(os.path.isfile, values)
        return versions_of(name, discount=discount, **options.among(*FOR_WALK, "progress"))

    def game_and_profile(self) -> tuple[MarkovGame, Profile, Solution | None]:
        """`--policy` in `--game`, which a saved solution does not need."""
        source = self._options.required("policy")
        if not _is_solution(source):
            game = self.game()
            return game, to_profile(game, self._policy(source, game)), None
        if "game" not in self._options:
            self._options.refuse(("discount", *FOR_WALK), "the saved game; give --game too")
        self.files.append(source)
        given: Any = self._options.get("game")
        # A plain game string is read as the saved game was.
        if given and (names_a_file(given) or self._options.among("discount", *FOR_WALK)):
            given = self.game()
        saved = load_solution(source, game=given)
        return saved.game, saved.profile, saved

    def utility(self, game: MarkovGame, flag: str = "utility") -> Utility:
        texts = self._options.get(flag, ())
        with blaming(flag):
            return expressions.parse_utility(
                texts, game, lambda path: self._policy(path, game), self._table
            )

    def solver(self, game: MarkovGame, utility: Utility) -> Any:
        """None leaves the choice to `solve`. A solver's own flags imply that solver."""
        given = self._options.among(*FOR_SOLVER)
        if "solver" not in self._options and given.keys() <= {"seed"}:
            chosen: Any = given and Default()._for(problem_of(game, utility, 1.0))
            return dataclasses.replace(chosen, **given) if given else None
        name = self._options.get(
            "solver", "nash_iteration" if "max_passes" in given else "homotopy"
        )
        kind = expressions.class_named("solver", name, encoding.SOLVERS)
        fields = {field.name for field in dataclasses.fields(kind)}
        self._options.refuse(
            [flag for flag in FOR_SOLVER if flag not in fields], f"--solver={name}"
        )
        for flag in given.keys() & encoding.POLICY_FIELDS:
            with blaming(flag):
                given[flag] = self._policy(given[flag], game)
        if "schedule" in given:
            with blaming("schedule"):
                given["schedule"] = expressions.parse_schedule(given["schedule"])
        if "regularizer" in given:
            given["regularizer"] = self.utility(game, "regularizer") or [None] * game.num_players
        return kind(**given)

    def _policy(self, source: str, game: MarkovGame) -> Any:
        if source == "uniform":
            return interface_of(game).uniform_profile()
        self.files.append(source)
        if _is_solution(source):
            return solution_file.read_saved_profile(source, game)
        if not _is_table(source):
            return policy_json.read_policy_json(source, game)
        given = self._options.among("columns", "actions").items()
        pairs: dict[str, Any] = {flag: _pairs(flag, items) for flag, items in given}
        others = self._options.among("smoothing", "encoding", "decimal")
        try:
            sheet = self._options.get("log_sheet")
            return read_policy(source, game, **pairs, **others, sheet=sheet)
        except InputError as error:
            # Here --sheet is the game's.
            raise InputError(str(error).replace(" sheet=", " log_sheet=")) from None


def _is_table(source: str) -> bool:
    plain = re.sub(r"\.(gz|bz2|xz)$", "", source.lower())
    return plain.endswith((".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls"))


def _is_solution(source: str) -> bool:
    return (
        source != "uniform" and not _is_table(source) and not policy_json.is_exported_policy(source)
    )


def _import(module: str) -> None:
    # An installed script, unlike `python -m`, does not look in the working directory.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    if not all(part.isidentifier() for part in module.split(".")) or module.endswith(".py"):
        raise InputError(f"--import takes a module's name, such as my_games, not {module!r}.")
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"--import={module} failed: {error}.") from None


def _discount(texts: list[str]) -> float | list[float]:
    values = [checks.number(f"--discount={text}", numerals.parse(text)) for text in texts]
    if max(values) > 1 or min(values) < 0:
        raise InputError(f"--discount must be from 0 to 1, as in 0.9, not {texts}.")
    return values[0] if len(values) == 1 else values


def _pairs(flag: str, items: list[str]) -> dict[str, str]:
    pairs = [item.partition("=") for item in items]
    if not all(sign for _, sign, _ in pairs):
        raise InputError(f"--{flag} takes pairs, as in a=b,c=d, not {','.join(items)!r}.")
    return {key.strip(): value.strip() for key, _, value in pairs}
