"""The exact solvers, each of which runs a schedule of methods: `Homotopy`, `NashIteration`, and the
default.
"""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from cmg_spiel.algorithms import turns
from cmg_spiel.algorithms.built_in import BuiltInSolver
from cmg_spiel.algorithms.history import Event, Record
from cmg_spiel.algorithms.homotopy import reporting
from cmg_spiel.algorithms.homotopy.polishing import NEAR
from cmg_spiel.algorithms.method import FEW_STATES, Task
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.reductions.unequal_players import is_asymmetric_population
from cmg_spiel.algorithms.schedule import HOMOTOPY, NASH_ITERATION
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Profile
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model.profile import (
    PolicyLike,
    policy_field_metadata,
    read_profile,
    with_full_support,
)
from cmg_spiel.utilities.equality import all_policies_equal

_HEAD_START = 0.2
"""In a small game, the work that the path does before the compiled solver is loaded."""


class _ExactSolver(BuiltInSolver):
    _is_exact = True

    def _equilibrium_concept(self, problem: Problem) -> Target:
        return Target(every_start=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Homotopy(_ExactSolver):
    """Follows the equilibrium from a prior as the cost of straying from that prior falls to zero.

    Each player maximizes `utility - temperature * KL(policy || prior)`, with the divergence
    weighted by their occupancy. At infinite temperature everyone plays the prior, and from there
    a path of equilibria leads to temperature zero. Where the path stalls, or winds for long, the
    solver leaves it for damped steps, and if need be starts anew from where those ended. The
    history notes each such turn.

    Args:
        prior: A policy; it selects the equilibrium. Uniform if left out. A legal action counts as
            having probability 1e-9 at least.
        temperature: If positive, stop at that logit equilibrium, in reward units. `converged` then
            speaks of the regularized game, and `exploitability` still of the game itself.
        max_steps: The cap on the steps tried, over all paths.
        seed: For the perturbed priors from which it starts again if a path stalls.
        polish: Refine the prior in place: from near a regular equilibrium it ends at that one,
            stable or not. The message says so if it had to move a probability by over 0.01.
    """

    prior: "PolicyLike | None" = dataclasses.field(
        default=None, repr=False, metadata=policy_field_metadata("prior")
    )
    temperature: float = 0.0
    max_steps: int = 50_000
    seed: int = 0
    polish: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        temperature = checks.number("temperature", self.temperature, minimum=0)
        if temperature >= 1e200:
            raise InputError(f"temperature must be below 1e200, not {temperature:g}.")
        object.__setattr__(self, "temperature", temperature)
        checks.integer("max_steps", self.max_steps, minimum=1)
        checks.integer("seed", self.seed, minimum=0)

    def _equilibrium_concept(self, problem: Problem) -> Target:
        prior = problem.interface.uniform_profile()
        if self.prior is not None:
            given = read_profile(problem.game, self.prior, "prior")
            if self.temperature and len(prior) < len(given) and not all_policies_equal(given):
                raise InputError(
                    "With a temperature the prior is a part of the game, so players who are to "
                    "play alike need one in which they do."
                )
            prior = with_full_support(problem.interface, problem.profile_by_seat(given))
        return Target(self.temperature, prior, every_start=True)

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        task = _make_task(problem, monitor, self.seed, self.polish)
        reason = _run_homotopy_schedule(task, monitor, self.max_steps)
        if self.polish:
            name = "the prior" if problem.start is None else "the start"
            _remark_if_moved_far(monitor, task.start or task.prior, name)
        return reason


@dataclasses.dataclass(frozen=True)
class NashIteration(_ExactSolver):
    """A schedule of iterative methods, of which the first for a table is Nash value iteration.

    There each state plays an equilibrium of its stage game, in compiled code.
    It takes the game's strongly connected components from the last to the first, so a game without
    cycles needs one pass. For one player or a common reward it is policy iteration. States that do
    not settle go to the homotopy, and the history notes each such turn. A record's `loss` is the
    largest change of a value in that pass, as a share of the reward range.

    With terms, a pass is a step of policy mirror ascent or of the dynamics, and `loss` is an
    estimate of the gain.

    Args:
        max_passes: The cap on the passes over any one component.
        seed: For the damping, and the choice among a stage game's mixed equilibria.
    """

    max_passes: int = 200_000
    seed: int = 0

    def __post_init__(self) -> None:
        checks.integer("max_passes", self.max_passes, minimum=1)
        checks.integer("seed", self.seed, minimum=0)

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        run = turns.start_schedule(NASH_ITERATION, _make_task(problem, monitor, self.seed), monitor)
        advice = f"It reached max_passes={self.max_passes}. Raise that, or try Homotopy."
        return turns.run_to_end(run, monitor, self.max_passes, advice)


class DefaultSolver(_ExactSolver):
    """The default solver: `NashIteration()`, which in a small game alternates with `Homotopy()`."""

    def _starting_solver(self, problem: Problem) -> Homotopy | NashIteration:
        game, sizes = problem.interface, problem.action_counts_by_state
        # The path may miss a team's best plan.
        is_plan = game.is_team and not (any(problem.objectives) or problem.is_population)
        if is_asymmetric_population(problem) or (is_plan and problem.start is None):
            return NashIteration()
        # A population's other methods must average over its crowds too, and take more steps.
        is_quick = problem.is_population or reporting.step_work(problem) < 0.25
        most_states = 100 if any(problem.objectives) else FEW_STATES
        is_small = game.num_states <= most_states and (sizes**3).sum() <= 3e6 and is_quick
        return Homotopy() if is_small else NashIteration()

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        first = self._starting_solver(problem)
        monitor.opening = Record(0, note=f"by default {type(first).__name__}", kind=Event.CHOICE)
        if isinstance(first, NashIteration):
            return first._run(problem, monitor)

        def run_of(solver: Solver, rows: Sequence[turns.Row]) -> turns.Run:
            run = turns.start_schedule(rows, _make_task(problem, monitor, seed=0), monitor)
            with contextlib.closing(run):
                while True:
                    try:
                        work = next(run)
                    except StopIteration as stop:
                        return str(stop.value)
                    monitor.winner = solver if monitor.is_done else None
                    yield work

        runs = run_of(first, HOMOTOPY), run_of(NashIteration(), NASH_ITERATION)
        both = turns.interleave_runs(runs, (0, _HEAD_START), (1, 1), monitor)
        return turns.run_to_end(both, monitor, NashIteration.max_passes, "Try another seed.")


def _run_homotopy_schedule(task: Task, monitor: Monitor, max_steps: int) -> str:
    advice = f"It reached max_steps={max_steps}. Raise that, or try another prior."
    return turns.run_to_end(
        turns.start_schedule(HOMOTOPY, task, monitor), monitor, max_steps, advice
    )


def _make_task(problem: Problem, monitor: Monitor, seed: int, polish: bool = False) -> Task:
    is_near = polish or problem.start is not None
    return Task(problem, monitor.target, problem.start, seed, is_near)


def polish_profile(profile: Profile, monitor: Monitor, seed: int = 0) -> str:
    """Refines a near-equilibrium by Newton's method, or if that fails by the logit path that starts
    there. The results go to `monitor`; it returns why the run ended.
    """
    task = Task(monitor.problem, monitor.target, profile, seed, is_near=True)
    reason = _run_homotopy_schedule(task, monitor, Homotopy.max_steps)
    _remark_if_moved_far(monitor, profile, "the profile that was polished")
    return reason


def _remark_if_moved_far(monitor: Monitor, start: Profile, name: str) -> None:
    """Adds a remark to the message if polishing has moved a probability by more than `NEAR` from
    `start`. The remark refers to `start` as `name`.
    """
    game, (profile, evaluation, *_) = monitor.problem.game, monitor.final_result().verdict
    moves = probability_changes(start, profile, evaluation.occupancy)
    player = int(np.argmax([move.max() for move in moves]))
    state, action = cell = np.unravel_index(moves[player].argmax(), moves[player].shape)
    if moves[player][cell] > NEAR:
        monitor.remarks.append(
            f"This is far from {name}, as no equilibrium was found nearer: in state "
            f"{game.state_names[state]!r}, {game.player_names[player]} plays "
            f"{game.action_names[player][action]!r} with probability {profile[player][cell]:.3f}, "
            f"not {start[player][cell]:.3f}."
        )


def probability_changes(start: Profile, profile: Profile, occupancy: Profile) -> Profile:
    """Returns each probability's change from `start`, with 0 in states that are never visited."""
    return tuple(
        np.abs(new - old) * (mass.sum(axis=1, keepdims=True) > 1e-6)
        for new, old, mass in zip(profile, start, occupancy, strict=True)
    )
