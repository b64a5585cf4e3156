"""A directory of finished solutions, each named by the digest of its problem."""

import dataclasses
from pathlib import Path
from typing import Any

from cmg_spiel.algorithms.exact import Default
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.evaluation.seating import problem_of
from cmg_spiel.formats.atomic import PathLike, as_path, check_writable, reporting
from cmg_spiel.model.game import fingerprint
from cmg_spiel.solution import Solution, load_solution
from cmg_spiel.sweeps.digest import OpaqueError, digest_of
from cmg_spiel.sweeps.job import Job

_REVISION = 4
"""Part of each name. Raise it when the results under the old names may be false."""


class Checkpoints:
    """Trouble with a file never costs a result: it is only noted in `troubles`."""

    def __init__(self, directory: PathLike) -> None:
        self._directory = as_path(directory)
        with reporting("use as checkpoint_dir", directory):
            self._directory.mkdir(parents=True, exist_ok=True)
        check_writable(self._directory / "checkpoint.json")
        self.troubles: list[str] = []

    def path_of(self, job: Job) -> Path | None:
        """None for a problem that could be mistaken for another."""
        try:
            return self._directory / f"{_digest(job)}-{_REVISION}.json"
        except OpaqueError as error:
            self.troubles.append(f"A problem cannot be told from others, since {error}.")
            return None

    def load(self, path: Path, job: Job) -> Solution | None:
        """None if the problem is still to be solved, as it is if its file is damaged."""
        try:
            saved = load_solution(path, game=job.game)
        except InputError:
            return None
        solver = job.solver or saved.solver or Default()._for(_problem_of(job))
        return dataclasses.replace(saved, **job.own_fields, solver=solver)

    def save(self, path: Path, solution: Solution) -> None:
        try:
            # What is there under this name is a damaged checkpoint.
            path.unlink(missing_ok=True)
            solution.save(path)
        except Exception as error:
            self.troubles.append(str(error))


def _problem_of(job: Job) -> Problem:
    return problem_of(job.game, job.terms, job.tolerance)


def _digest(job: Job) -> str:
    solver = job.solver or Default()._for(_problem_of(job))
    settings: dict[str, Any] = {"utility": job.terms, "solver": solver, "tolerance": job.tolerance}
    settings |= {"start": job.start, "symmetric": job.symmetric}
    return digest_of(fingerprint(job.game), job.game, **settings)
