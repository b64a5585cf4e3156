"""Reads the game, the policies, the utility and the solver that a command's flags name."""

import dataclasses
import importlib
import os
import re
import sys
from collections.abc import Callable
from typing import Any

from cmg_spiel.algorithms.exact import DefaultSolver
from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Profile
from cmg_spiel.cli import expressions
from cmg_spiel.cli.options import SOLVER_FLAGS, TABULARIZE_FLAGS, GivenFlags
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.seating import build_problem
from cmg_spiel.formats.atomic import as_path
from cmg_spiel.formats.game_files import read_game_and_cost_columns
from cmg_spiel.formats.game_tables.costs import CostColumns
from cmg_spiel.formats.play_logs.reader import read_play_or_policy
from cmg_spiel.formats.refusals import error_prefix
from cmg_spiel.formats.saved import encoding, policy_json, solution_file
from cmg_spiel.formats.sheets import numerals
from cmg_spiel.model.game import MarkovGame, interface_of
from cmg_spiel.solution import Solution, load_solution
from cmg_spiel.spiel.policies.conversion import to_profile
from cmg_spiel.spiel.strings import is_file_path, unescape_path
from cmg_spiel.spiel.tabularizer.tabularize import table_builders
from cmg_spiel.utilities.term import Utility

_TABLE = re.compile(r"(?i)\.(csv|tsv|txt|xls[xm]?|dta|parquet|feather)(\.(gz|bz2|xz))?\Z")


class CommandInputs(GivenFlags):
    """A command's parsed flags, with methods that load the game, policy, terms and solver."""

    _cost_columns: CostColumns | None = None

    def game(self) -> MarkovGame:
        """Loads `--game` as a `MarkovGame`. Of several `game_builders`, the last one is used."""
        return self.game_builders()[-1]()

    def game_builders(self) -> list[Callable[[], MarkovGame]]:
        """Returns functions that each build a `MarkovGame` for `--game`; see `table_builders`.

        The last function builds the game exactly as it is played.
        """
        self._import_modules()
        name, discount = self["game"], self._parse_discount()
        if is_file_path(name):
            self.reject_inapplicable("a game file", *TABULARIZE_FLAGS)
            self.check_not_overwritten(name)
            settings = self.given_values("encoding", "decimal", "sheet")
            game, self._cost_columns = read_game_and_cost_columns(name, discount, **settings)
            return table_builders(game)
        self.reject_inapplicable("an OpenSpiel game", "sheet")
        # Any parameter may be a path, as in cmg_file(path=g.csv), however deeply it is nested.
        for value in re.findall(r"=([^=,()]+)", name):
            if os.path.isfile(path := unescape_path(value.strip())):
                self.check_not_overwritten(path)
        return table_builders(
            name, discount=discount, **self.given_values(*TABULARIZE_FLAGS, "progress")
        )

    def load_game_and_profile(self) -> tuple[MarkovGame, Profile, Solution | None]:
        """Returns `--game` and `--policy`, and the solution if `--policy` is a saved one.

        A saved solution brings its own game.
        """
        source, given = self["policy"], self.get("game")
        if not _is_saved_solution(source):
            game = self.game()
            return game, to_profile(game, self._load_policy(source, game)), None
        self.check_not_overwritten(source)
        self._import_modules()
        if not given:
            self.reject_inapplicable(
                "the saved game; give --game too", "discount", *TABULARIZE_FLAGS
            )
        # A plain game string stays one, so that it is read as the saved game was.
        elif is_file_path(given) or self.given_values("discount", *TABULARIZE_FLAGS):
            given = self.game()
        saved = load_solution(source, game=given)
        return saved.game, saved.profile, saved

    def utility(self, game: MarkovGame, flag: str = "utility") -> Utility:
        """Parses `--utility`, or another `flag` with the same syntax, and returns its terms."""
        with error_prefix(f"--{flag}"):
            return expressions.parse_utility(
                self.get(flag, ()),
                game,
                lambda path: self._load_policy(path, game),
                self._cost_columns,
            )

    def solver(self, game: MarkovGame, utility: Utility) -> Any:
        """Builds the solver from `--solver` and its settings; None means the default solver."""
        given = self.given_values(*SOLVER_FLAGS)
        if "solver" not in self and given.keys() <= {"seed"}:
            chosen: Any = given and DefaultSolver()._starting_solver(
                build_problem(game, utility, 1.0)
            )
            return dataclasses.replace(chosen, **given) if given else None
        name = self.get("solver", "nash_iteration" if "max_passes" in given else "homotopy")
        kind = expressions.find_class_by_name("solver", name, encoding.SOLVERS)
        fields = [field.name for field in dataclasses.fields(kind)]
        self.reject_inapplicable(
            f"--solver={name}", *(flag for flag in given if flag not in fields)
        )
        for flag, text in given.items():
            with error_prefix(f"--{flag}"):
                if flag in encoding.POLICY_FIELDS:
                    given[flag] = self._load_policy(text, game)
                elif flag == "schedule":
                    given[flag] = expressions.parse_schedule(text)
        if "regularizer" in given:
            given["regularizer"] = self.utility(game, "regularizer") or [None] * game.num_players
        return kind(**given)

    def check_not_overwritten(self, path: str, flags: tuple[str, ...] = ("output", "plot")) -> None:
        """Raises InputError if one of the output `flags` would overwrite the file at `path`."""
        for flag, output in self.given_values(*flags).items():
            if os.path.realpath(as_path(output)) == os.path.realpath(as_path(path)):
                raise InputError(f"--{flag}={output} would replace a file that this command uses.")

    def _load_policy(self, source: str, game: MarkovGame) -> Any:
        """Loads the policy that `source` names: a saved solution, an export, a log or "uniform"."""
        if source == "uniform":
            return interface_of(game).uniform_profile()
        self.check_not_overwritten(source)
        if _is_saved_solution(source):
            return solution_file.read_saved_profile(source, game)
        if not _TABLE.search(source):
            return policy_json.read_policy_json(source, game)
        settings = self.given_values("smoothing", "encoding", "decimal")
        for flag, items in self.given_values("columns", "actions").items():
            if not all("=" in item for item in items):
                raise InputError(f"--{flag} takes pairs, as in a=b,c=d, not {','.join(items)!r}.")
            settings[flag] = dict(re.split(r"\s*=\s*", item, maxsplit=1) for item in items)
        try:
            return read_play_or_policy(source, game, sheet=self.get("log_sheet"), **settings)
        except InputError as error:
            # On the command line, --sheet is the game's.
            raise InputError(str(error).replace(" sheet=", " log_sheet=")) from None

    def _parse_discount(self) -> float | list[float] | None:
        """Returns `--discount` as one number or one for each player, or None if it is not given."""
        if not (texts := self.get("discount")):
            return None
        values = [
            checks.number(f"--discount={text}", numerals.parse_number(text)) for text in texts
        ]
        if max(values) > 1 or min(values) < 0:
            raise InputError(f"--discount must be from 0 to 1, as in 0.9, not {texts}.")
        return values[0] if len(values) == 1 else values

    def _import_modules(self) -> None:
        """Imports the modules in `--import`, which register third-party games."""
        for module in self.get("import", ()):
            if not all(map(str.isidentifier, module.split("."))) or module.endswith(".py"):
                raise InputError(
                    f"--import takes a module's name, such as my_games, not {module!r}."
                )
            # An installed script, unlike `python -m`, does not look in the working directory.
            if os.getcwd() not in sys.path:
                sys.path.append(os.getcwd())
            try:
                importlib.import_module(module)
            except ImportError as error:
                raise InputError(f"--import={module} failed: {error}.") from None


def _is_saved_solution(source: str) -> bool:
    """Returns whether a policy flag's value is the path of a saved solution.

    It is, unless it is "uniform", or names a table or an exported policy.
    """
    return not (
        source == "uniform" or _TABLE.search(source) or policy_json.is_exported_policy(source)
    )
