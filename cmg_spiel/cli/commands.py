"""The commands. Each returns its exit status, and its docstring is its line in the help."""

import importlib.resources
import inspect
import io
import json
import sys
import warnings
from typing import Any

import cmg_spiel
from cmg_spiel import fidelity, planner, solving
from cmg_spiel.base import checks
from cmg_spiel.cli import outputs
from cmg_spiel.cli.exporting import choose_export_format, policy_as_text
from cmg_spiel.cli.inputs import CommandInputs
from cmg_spiel.cli.options import SOLVER_FLAGS
from cmg_spiel.errors import ConvergenceWarning
from cmg_spiel.evaluation import verdict
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.formats import printout
from cmg_spiel.formats.atomic import write_text
from cmg_spiel.formats.saved.json_data import encode_floats
from cmg_spiel.games import catalogue
from cmg_spiel.solution import Solution
from cmg_spiel.spiel.tabularizer.tabularize import table_builders
from cmg_spiel.utilities.term import objectives_of, terms_by_player

_ABOVE_TOLERANCE = 3
_DEFAULT_TOLERANCE = inspect.signature(solving.solve).parameters["tolerance"].default
_RUN_SETTINGS = ("tolerance", "time_limit", "progress")


def games(flags: CommandInputs) -> int:
    """Lists the registered games and their parameters."""
    for name, description, defaults in catalogue():
        parameters = ", ".join(f"{key}={value}" for key, value in defaults.items())
        print(f"{name}: {description}\n    {' '.join(parameters.splitlines())}")
    print(
        "\nSet parameters as in --game='cmg_ipd(discount=0.9)'. --game also takes OpenSpiel's "
        "own games,\nsuch as markov_soccer, and game files (.csv, .xlsx, .npz, .nfg).\n"
        f"Sample files are in {importlib.resources.files('cmg_spiel') / 'samples'}."
    )
    return 0


def solve(flags: CommandInputs) -> int:
    """Finds a Nash equilibrium."""
    outputs.check_output_paths(flags, "solution")
    builders, utility, solver = flags.game_builders(), None, None
    if flags.given_values("utility", "solver", *SOLVER_FLAGS):
        builders = table_builders(game := builders[-1]())
        utility = flags.utility(game)
        solver = flags.solver(game, utility)
    settings = flags.given_values(*_RUN_SETTINGS, "symmetric")
    solution, outcome = solving.solve_from_builders(builders, utility, solver, **settings)
    flaw = "interrupted" if outcome.interrupted else None if solution.converged else "unconverged"
    # The file comes first, so that a closed pipe cannot lose it, and a full disk not the printout.
    try:
        outputs.write_output_file(flags.get("output"), solution.save, flaw)
        outputs.write_output_file(
            flags.get("plot"), lambda path: cmg_spiel.plots.plot_solution(solution, path), flaw
        )
    finally:
        print(json.dumps(_solution_to_json(solution)) if flags.get("json") else solution)
    return _exit_status(solution.converged)


def evaluate(flags: CommandInputs) -> int:
    """Measures a policy exactly: each player's utility, and gain from deviating."""
    game, profile, saved = flags.load_game_and_profile()
    tolerance = flags.get("tolerance", saved.tolerance if saved else _DEFAULT_TOLERANCE)
    checks.number("--tolerance", tolerance, above=0)
    utility = saved.utility if saved and "utility" not in flags else flags.utility(game)
    result = solving.evaluate(
        game, profile, utility, **flags.given_values("every_start", "time_limit")
    )
    problem = Problem(game, objectives_of(game, result._terms), tolerance)
    where = " over all start states" if flags.get("every_start") else ""
    converged, finding = verdict.describe_convergence(problem, result, where)
    caveat = fidelity.approximation_caveat(
        game, profile, has_terms=any(terms_by_player(result._terms, game.num_players))
    )
    message = f"{'An' if converged else 'Not an'} equilibrium: {finding} {caveat}".rstrip()
    if flags.get("json"):
        print(json.dumps(outputs.result_to_json(result, converged, message)))
    else:
        print(printout.format_result(result, message))
    return _exit_status(converged)


def export(flags: CommandInputs) -> int:
    """Writes a policy as OpenSpiel's policy text, as JSON or CSV, or as a table with its values."""
    outputs.check_output_paths(flags, chosen := choose_export_format(flags))
    text = policy_as_text(flags, chosen)
    outputs.write_output_file(flags.get("output"), lambda path: write_text(path, text))
    if "output" not in flags:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            # A redirected export is a file, and must be the same as with --output.
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        sys.stdout.write(text)
    return 0


def optimum(flags: CommandInputs) -> int:
    """Finds the highest welfare that a planner can reach."""
    game, settings = flags.game(), flags.given_values(*_RUN_SETTINGS, "weights")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = planner.optimum(game, flags.utility(game), **settings)
    if flags.get("json"):
        figures = {
            "converged": result.converged,
            "message": result.message,
            "welfare": encode_floats(result.welfare),
            "utilities": outputs.vector_to_json(game.player_names, result.utilities),
            "profile": result.profile and outputs.player_tables_to_json(game, result.profile),
        }
        print(json.dumps(figures))
    else:
        print(result)
    return _exit_status(result.converged)


def search(flags: CommandInputs) -> int:
    """Finds distinct equilibria from many starts, highest welfare first."""
    from cmg_spiel.search import ranking_table

    outputs.check_output_paths(flags, "solution", is_numbered=True)
    solutions, flaw = _find_equilibria(flags)
    if flaw == "interrupted" and not solutions:
        raise KeyboardInterrupt
    try:
        for rank, solution in enumerate(solutions if "output" in flags else (), 1):
            outputs.write_output_file(
                outputs.path_with_tag(flags["output"], rank), solution.save, "new"
            )
        if solutions:
            outputs.write_output_file(
                flags.get("plot"),
                lambda path: cmg_spiel.plots.plot_equilibria(solutions, path=path),
                flaw,
            )
    finally:
        as_json = flags.get("json")
        print(
            json.dumps(list(map(_solution_to_json, solutions)))
            if as_json
            else ranking_table(solutions)
        )
    return 0 if solutions else _ABOVE_TOLERANCE


def _find_equilibria(flags: CommandInputs) -> tuple[list[Solution], str | None]:
    """Runs the search that the flags describe, and returns its equilibria and a status.

    The status is "interrupted" or "incomplete" if some starts did not finish, and else None.
    """
    from cmg_spiel.search import find_equilibria
    from cmg_spiel.sweeps.cluster import connect

    utility = flags.utility(game := flags.game())
    settings = flags.given_values(*_RUN_SETTINGS, "starts", "seed")
    with connect(flags.get("scheduler")) as executor, warnings.catch_warnings(record=True) as seen:
        warnings.filterwarnings("always", module=__name__)
        solutions = find_equilibria(game, utility, executor=executor, **settings)
    for each in seen:
        warnings.showwarning(each.message, each.category, each.filename, each.lineno)
    # A search tells of lost starts only by the warnings that it addresses to its caller.
    lost = " ".join(str(each.message) for each in seen if each.filename == __file__)
    return solutions, "interrupted" if "was interrupted" in lost else "incomplete" if lost else None


def _solution_to_json(solution: Solution) -> dict[str, Any]:
    """Returns a solution as the JSON object that `--json` prints."""
    return outputs.result_to_json(solution, solution.converged, solution.message)


def _exit_status(converged: bool) -> int:
    """Returns the exit status: 0 if the result has converged, and 3 if not.

    In the latter case it also warns on standard error, if standard output is redirected.
    """
    if converged:
        return 0
    if not sys.stdout.isatty():  # The printout has the details, but may go unread.
        print("warning: The result is above the tolerance.", file=sys.stderr)
    return _ABOVE_TOLERANCE
