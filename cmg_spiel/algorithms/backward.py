"""Solves a game with a finite horizon by backward induction, with one call of a solver per step."""

import numpy as np

from cmg_spiel.algorithms import driver
from cmg_spiel.algorithms.exact import DefaultSolver, NashIteration
from cmg_spiel.algorithms.history import Event, Record
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.base.threads import one_blas_thread
from cmg_spiel.evaluation.backward import backward_pass, horizon_of, policies_at
from cmg_spiel.evaluation.seating import build_problem, evaluation_of_pass
from cmg_spiel.evaluation.verdict import describe_gain
from cmg_spiel.model.game import MarkovGame, interface_of
from cmg_spiel.utilities.term import Utility

_STEP_SHARE, _LEAST_TOLERANCE = 0.3, 1e-14
"""The share of the tolerance that all steps together may use up, and the least that one gets."""


class _StepSolver:
    """Solves each step's one-shot game, starting from the user's policy or the next step's.

    Attributes:
        failure: The message of the latest step that has not converged.
        stop: What has cut the run short, after which no more steps are solved.
    """

    def __init__(
        self,
        game: MarkovGame,
        terms: Utility,
        tolerance: float,
        start: Profile | None,
        symmetric: bool | None,
    ) -> None:
        self._horizon = horizon = horizon_of(game)
        self._terms, self._start, self._symmetric = terms, start, symmetric
        # The steps' gains add up, with weights that sum to 1 under a discount.
        steps = np.where(horizon.undiscounted, len(horizon.stages.games), 1)
        self._allowed = _STEP_SHARE * tolerance * horizon.reward_ranges / steps
        self._latest: tuple[MarkovGame, Profile] | None = None
        self.failure = ""
        self.stop: type[KeyboardInterrupt] | None = None

    def __call__(self, time: int, values: Array) -> Profile:
        stages, guess = self._horizon.stages, None
        if self._start:
            guess = policies_at(self._horizon, self._start, time)
        elif self._latest and all(
            map(np.array_equal, self._latest[0].legal, stages.games[time].legal)
        ):
            guess = self._latest[1]
        game = stages.one_shot_game(time, values)
        tables = interface_of(game)
        tolerance = max(
            (self._allowed * tables.units / tables.reward_ranges).min(), _LEAST_TOLERANCE
        )
        problem = build_problem(game, self._terms, tolerance, guess, self._symmetric)
        if self.stop or clock.current().seconds_left < 0:
            self.stop = self.stop or clock.OutOfTime
            return problem.start or problem.interface.uniform_profile()
        is_plain = not (any(problem.objectives) or problem.is_population)
        outcome = driver.run_solver(
            problem, NashIteration() if is_plain else DefaultSolver(), False
        )
        self._latest = (game, problem.expand_to_all_players(outcome.profile))
        self.stop = outcome.stop
        if not outcome.converged:
            self.failure = f"At the time {time}: {outcome.message}"
        return outcome.profile


@one_blas_thread()
def solve_backwards(
    game: MarkovGame,
    terms: Utility,
    tolerance: float,
    start: Profile | None,
    symmetric: bool | None,
    progress: bool | None,
) -> tuple[driver.RunOutcome, Array]:
    """Solves a game for which `takes_backward_pass` holds. Returns the outcome, and the values."""
    horizon, solver = horizon_of(game), _StepSolver(game, terms, tolerance, start, symmetric)
    with progress_bar(len(horizon.stages.games), "steps", progress) as bar:

        def policies(time: int, values: Array) -> Profile:
            bar.update()
            return solver(time, values)

        found = backward_pass(game, terms, policies if game.num_players > 1 else None)
    evaluation, seats = evaluation_of_pass(game, found), len(found.profile)
    worst = (found.gains.max(axis=1) * (horizon.units / horizon.reward_ranges)[:seats]).max()
    converged, finding = describe_gain(horizon, tolerance, worst)
    remark = f"The run {clock.current().cause}." if solver.stop else solver.failure
    finding = f"Converged: {finding}" if converged else f"Not converged: {finding} {remark}".strip()
    record = Record(
        step=len(horizon.stages.games),
        exploitability=evaluation.exploitability,
        profile=found.profile,
        note="backward induction",
        kind=Event.REDUCTION,
    )
    results = found.profile, evaluation, (np.zeros(0),) * seats, converged, finding
    return driver.RunOutcome(NashIteration(), *results, (), (record,), solver.stop), found.values
