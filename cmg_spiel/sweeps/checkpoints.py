"""A directory of finished solutions, each named by the digest of its problem."""

from pathlib import Path

from cmg_spiel.algorithms.exact import DefaultSolver
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.seating import build_problem
from cmg_spiel.formats.atomic import PathLike, as_path, check_writable, os_errors_as_input_errors
from cmg_spiel.solution import Solution, load_solution
from cmg_spiel.sweeps.digest import NoDigestError, digest_of
from cmg_spiel.sweeps.job import SolveJob

_REVISION = 4
"""A suffix of each file's name. Raise it when the results under the old names may be false."""


class Checkpoints:
    """Saves and loads the solutions of a sweep.

    Attributes:
        errors: Why some problems have no checkpoint. Such an error never costs a result.
    """

    def __init__(self, directory: PathLike) -> None:
        self._directory = as_path(directory)
        with os_errors_as_input_errors("use as checkpoint_dir", directory):
            self._directory.mkdir(parents=True, exist_ok=True)
        check_writable(self._directory / "checkpoint.json")
        self.errors: list[str] = []

    def path_of(self, job: SolveJob) -> Path | None:
        """Returns the path of a job's checkpoint file, or None if its settings cannot be hashed."""
        settings = {name: value for name, value in job.arguments.items() if name != "time_limit"}
        settings["solver"] = settings["solver"] or DefaultSolver()._starting_solver(
            build_problem(job.game, settings["utility"], settings["tolerance"])
        )
        try:
            return self._directory / f"{digest_of(job.game, **settings)}-{_REVISION}.json"
        except NoDigestError as error:
            self.errors.append(f"A problem cannot be told from others, since {error}.")
            return None

    def load(self, path: Path, job: SolveJob) -> Solution | None:
        """Returns a job's saved solution, or None if its file is missing or damaged."""
        try:
            return load_solution(path, game=job.game)
        except InputError:
            return None

    def save(self, path: Path, solution: Solution) -> None:
        try:
            # A file that is already there is a damaged checkpoint, which `save` would not replace.
            path.unlink(missing_ok=True)
            solution.save(path)
        except Exception as error:
            self.errors.append(str(error))
