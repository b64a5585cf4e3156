"""The commands. Each returns its exit status, and its docstring is its line in the help."""

import functools
import importlib.resources
import inspect
import io
import json
import sys
import warnings
from typing import Any

from cmg_spiel import fidelity, planner, solving
from cmg_spiel import games as registered
from cmg_spiel.base import checks
from cmg_spiel.cli import outputs
from cmg_spiel.cli.exporting import choose_format, policy_text, table_text
from cmg_spiel.cli.inputs import Inputs
from cmg_spiel.cli.options import FOR_SOLVER, Options
from cmg_spiel.errors import ConvergenceWarning, InputError
from cmg_spiel.evaluation import verdict
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.formats import printout
from cmg_spiel.formats.atomic import write_text
from cmg_spiel.formats.saved.encoding import UnsavedTerm
from cmg_spiel.formats.saved.solution_file import json_float
from cmg_spiel.model.game import MarkovGame
from cmg_spiel.solution import Solution
from cmg_spiel.spiel.tabularizer.tabularize import versions_of
from cmg_spiel.utilities.term import Utility, objectives_of, parts_of, per_player

_ABOVE_TOLERANCE = 3
_TOLERANCE = inspect.signature(solving.solve).parameters["tolerance"].default


def games(options: Options) -> int:
    """Lists the registered games and their parameters."""
    for name, description, defaults in registered.catalogue():
        parameters = ", ".join(f"{key}={value}" for key, value in defaults.items())
        print(f"{name}: {description}\n    {' '.join(parameters.splitlines())}")
    print(
        "\nSet parameters as in --game='cmg_ipd(discount=0.9)'. --game also takes OpenSpiel's "
        "own games,\nsuch as markov_soccer, and game files (.csv, .xlsx, .npz, .nfg).\n"
        f"Sample files are in {importlib.resources.files('cmg_spiel') / 'samples'}."
    )
    return 0


def solve(options: Options) -> int:
    """Finds a Nash equilibrium."""
    outputs.check_solution_path(options)
    outputs.check_paths(options, "solution")
    inputs = Inputs(options)
    versions, utility, solver = inputs.versions(), None, None
    if options.among("utility", "solver", *FOR_SOLVER):
        versions = versions_of(game := versions[-1]())
        utility = inputs.utility(game)
        solver = inputs.solver(game, utility)
    outputs.check_distinct(options, inputs.files)
    settings = options.among("tolerance", "progress", "time_limit", "symmetric")
    solution, outcome = solving.solve_as_played(versions, utility, solver, **settings)
    flaw = "interrupted" if outcome.interrupted else None if solution.converged else "unconverged"
    # The file comes first, so that a closed pipe cannot lose it, and a full disk not the printout.
    try:
        if "output" in options:
            outputs.write(options["output"], solution.save, flaw)
        if "plot" in options:
            from cmg_spiel.plots import plot_solution

            outputs.write(options["plot"], lambda path: plot_solution(solution, path=path), flaw)
    finally:
        print(json.dumps(_as_json(solution)) if options.get("json") else solution)
    return _status(solution.converged)


def evaluate(options: Options) -> int:
    """Measures a policy exactly: each player's utility, and gain from deviating."""
    inputs = Inputs(options)
    game, profile, saved = inputs.game_and_profile()
    tolerance = options.get("tolerance", saved.tolerance if saved else _TOLERANCE)
    checks.number("--tolerance", tolerance, above=0)
    utility = saved.utility if saved and "utility" not in options else inputs.utility(game)
    for entry in per_player(utility, game.num_players):
        for term in parts_of(entry):
            if isinstance(term, UnsavedTerm):
                raise InputError(
                    f"This was solved with {term.description}, and a file keeps no code. Evaluate "
                    "it in Python, or name another utility, such as --utility=none."
                )
    found = solving.evaluate(game, profile, utility, **options.among("every_start", "time_limit"))
    problem = Problem(game, objectives_of(game, found._terms), tolerance)
    where = " over all start states" if options.get("every_start") else ""
    converged, finding = verdict.finding_of(problem, found, where)
    message = f"{'An' if converged else 'Not an'} equilibrium: {finding}"
    has_terms = any(per_player(utility, game.num_players))
    message = f"{message} {fidelity.caveat(game, profile, has_terms=has_terms)}".rstrip()
    if options.get("json"):
        print(json.dumps(outputs.result_json(found, converged, message)))
    else:
        print(printout.report(found, message))
    return _status(converged)


def export(options: Options) -> int:
    """Writes a policy as OpenSpiel's policy text, as JSON or CSV, or as a table with its values."""
    chosen = choose_format(options)
    outputs.check_paths(options, chosen)
    inputs = Inputs(options)
    game, profile, saved = inputs.game_and_profile()
    outputs.check_distinct(options, inputs.files)
    if chosen == "table":
        text = table_text(saved or solving.evaluate(game, profile))
    else:
        text = policy_text(game, profile, chosen, options.get("horizon"))
    if "output" in options:
        outputs.write(options["output"], functools.partial(write_text, text=text))
    else:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            # A redirected export is a file, and must be the same as with --output.
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        sys.stdout.write(text)
    return 0


def optimum(options: Options) -> int:
    """Finds the highest welfare that a planner can reach."""
    inputs = Inputs(options)
    game, settings = inputs.game(), options.among("weights", "tolerance", "time_limit", "progress")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = planner.optimum(game, inputs.utility(game), **settings)
    figures = (
        {
            "converged": found.converged,
            "message": found.message,
            "welfare": json_float(found.welfare),
            "utilities": dict(
                zip(game.player_names, map(json_float, found.utilities), strict=True)
            ),
            "profile": found.profile and outputs.by_name(game, found.profile),
        }
        if options.get("json")
        else None
    )
    print(json.dumps(figures) if figures else found)
    return _status(found.converged)


def search(options: Options) -> int:
    """Finds distinct equilibria from many starts, highest welfare first."""
    from cmg_spiel.search import ranking_table

    outputs.check_solution_path(options)
    outputs.check_paths(options, None)
    if "output" in options and (first := outputs.tagged(options["output"], 1)).exists():
        # Files left by a search that found more would pass for results of this one.
        raise InputError(f"{first} is there from an earlier search. Choose another --output.")
    inputs = Inputs(options)
    game = inputs.game()
    utility = inputs.utility(game)
    outputs.check_distinct(options, inputs.files)
    solutions, flaw = _find_equilibria(game, utility, options)
    if flaw == "interrupted" and not solutions:
        raise KeyboardInterrupt
    try:
        for rank, solution in enumerate(solutions if "output" in options else (), 1):
            outputs.write(outputs.tagged(options["output"], rank), solution.save, "new")
        if solutions and "plot" in options:
            from cmg_spiel.plots import plot_equilibria

            outputs.write(options["plot"], lambda path: plot_equilibria(solutions, path=path), flaw)
    finally:
        as_json = options.get("json")
        print(json.dumps(list(map(_as_json, solutions))) if as_json else ranking_table(solutions))
    return 0 if solutions else _ABOVE_TOLERANCE


def _find_equilibria(
    game: MarkovGame, utility: Utility, options: Options
) -> tuple[list[Solution], str | None]:
    """The equilibria, and the flaw of a search that did not finish all its starts."""
    from cmg_spiel.search import find_equilibria
    from cmg_spiel.sweeps.cluster import connect

    settings = options.among("starts", "seed", "tolerance", "progress", "time_limit")
    with (
        connect(options.get("scheduler")) as executor,
        warnings.catch_warnings(record=True) as seen,
    ):
        warnings.filterwarnings("always", module=__name__)
        solutions = find_equilibria(game, utility, executor=executor, **settings)
    for each in seen:
        warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    # A search tells of lost starts only by the warnings that it addresses to its caller.
    own = " ".join(str(each.message) for each in seen if each.filename == __file__)
    return solutions, "interrupted" if "was interrupted" in own else "incomplete" if own else None


def _as_json(solution: Solution) -> dict[str, Any]:
    return outputs.result_json(solution, solution.converged, solution.message)


def _status(converged: bool) -> int:
    if converged:
        return 0
    if not sys.stdout.isatty():  # The printout has the details, but may go unread.
        print("warning: The result is above the tolerance.", file=sys.stderr)
    return _ABOVE_TOLERANCE
