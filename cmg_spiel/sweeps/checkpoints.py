"""A directory of finished solutions, each named by the digest of its problem."""

import dataclasses
from pathlib import Path
from typing import Any

from cmg_spiel.algorithms.exact import Homotopy, first_choice
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation import limits
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.formats.atomic import PathLike, as_path, check_writable, reporting
from cmg_spiel.formats.saved import version_1
from cmg_spiel.model.chains.absorption import TRUSTED_STEPS
from cmg_spiel.model.game import fingerprint
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.seating import problem_of
from cmg_spiel.solution import Solution, load_solution
from cmg_spiel.sweeps.digest import OpaqueError, digest_of
from cmg_spiel.sweeps.job import Job

_REVISION = 2
"""Part of each name. Raise it when the results under the old names may be false."""


class Checkpoints:
    """Trouble with a file never costs a result: it is only noted in `troubles`."""

    def __init__(self, directory: PathLike) -> None:
        self._directory = as_path(directory)
        with reporting("use as checkpoint_dir", directory):
            self._directory.mkdir(parents=True, exist_ok=True)
        check_writable(self._directory / "checkpoint.json")
        self.troubles: list[str] = []
        self._has_first_revision = any(self._directory.glob("?" * 64 + ".json"))

    def path_of(self, job: Job) -> Path | None:
        """None for a problem that could be mistaken for another."""
        try:
            problem = _problem_of(job)
            digest = _digest(fingerprint(job.game), job, job.solver or first_choice(problem))
            revision = _REVISION + _may_have_been_false(problem)
            return self._directory / f"{digest}-{revision}.json"
        except OpaqueError as error:
            self.troubles.append(f"A problem cannot be told from others, since {error}.")
            return None

    def load(self, path: Path, job: Job) -> Solution | None:
        """None if the problem is still to be solved, as it is if its file is damaged."""
        saved = _read(path, job)
        return self._of_first_revision(job) if self._has_first_revision and not saved else saved

    def _of_first_revision(self, job: Job) -> Solution | None:
        """Its polishing could leave the prior's equilibrium, its terms counted waiting as play, and
        a result that huge penalties blur passed as converged. The rest still holds."""
        polishes = isinstance(job.solver, Homotopy) and job.solver.polish
        miscounts = job.utility is not None and not job.game.acting.all()
        if (
            polishes
            or miscounts
            or isinstance(job.game, PopulationGame)
            or _may_have_been_false(_problem_of(job))
            or not (old := version_1.fingerprint(job.game))
        ):
            return None
        solver = job.solver or Homotopy()
        saved = _read(self._directory / f"{_digest(old, job, solver)}.json", job, solver)
        return None if saved and saved.converged and "If huge penalties" in saved.message else saved

    def save(self, path: Path, solution: Solution) -> None:
        try:
            solution.save(path)
        except Exception as error:
            self.troubles.append(str(error))


def _may_have_been_false(problem: Problem) -> bool:
    """Revision 2 trusted residuals at any horizon, and held a tiny limit to a fixed slack."""
    tables, objectives = problem.interface, problem.objectives
    is_tiny = len(limits.weights_for(objectives)) > len(limits.WEIGHTS)
    return bool(is_tiny or tables.horizons.max() > TRUSTED_STEPS)


def _problem_of(job: Job) -> Problem:
    return problem_of(job.game, job.terms, job.tolerance)


def _digest(numbers: str, job: Job, solver: Solver) -> str:
    settings = {"utility": job.terms, "solver": solver, "tolerance": job.tolerance}
    later: dict[str, Any] = {"start": job.start, "symmetric": job.symmetric}
    settings |= {name: value for name, value in later.items() if value is not None}
    return digest_of(numbers, job.game, **settings)


def _read(path: Path, job: Job, solver: Solver | None = None) -> Solution | None:
    try:
        saved = load_solution(path, game=job.game)
    except InputError:
        return None
    solver = job.solver or saved.solver or solver or first_choice(_problem_of(job))
    return dataclasses.replace(saved, **job.own_fields, solver=solver)
