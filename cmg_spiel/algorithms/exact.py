"""The exact solvers, each of which is a schedule: `Homotopy`, `NashIteration`, and the default."""

import dataclasses

import numpy as np

from cmg_spiel.algorithms import plans, schedule
from cmg_spiel.algorithms.history import Event, Record
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.algorithms.strategies.polishing import NEAR
from cmg_spiel.algorithms.strategy import Task
from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Profile
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model.profile import PolicyLike, floored, holds_policy, read_profile
from cmg_spiel.utilities.equality import is_symmetric


@dataclasses.dataclass(frozen=True, eq=False)
class Homotopy(Solver):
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
        default=None, repr=False, metadata=holds_policy("prior")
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

    def _target(self, problem: Problem) -> Target:
        prior = problem.interface.uniform_profile()
        if self.prior is not None:
            given = read_profile(problem.game, self.prior, "prior")
            if self.temperature and len(prior) < len(given) and not is_symmetric(given):
                raise InputError(
                    "With a temperature the prior is a part of the game, so players who are to "
                    "play alike need one in which they do."
                )
            prior = floored(problem.interface, problem.seated(given))
        return Target(self.temperature, prior, every_start=True)

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        task = _task(problem, monitor, self.seed, self.polish)
        reason = schedule.run(
            plans.homotopy(problem, self.max_steps, problem.symmetric), task, monitor
        ).reason
        if self.polish:
            name = "the prior" if problem.start is None else "the start"
            _remark_on_distance(monitor, task.start or task.prior, name)
        return reason


@dataclasses.dataclass(frozen=True)
class NashIteration(Solver):
    """Value iteration in which each state plays an equilibrium of its stage game; compiled.

    It takes the game's strongly connected components from the last to the first, so a game without
    cycles needs one pass. For one player or a common reward it is policy iteration. States that do
    not settle go to the homotopy, and the history notes each such turn. A record's `loss` is the
    largest change of a value in that pass, as a share of the reward range.

    With terms, a pass is a step of policy mirror ascent, of Newton's method or of the dynamics, and
    `loss` is an estimate of the gain.

    Args:
        max_passes: The cap on the passes over any one component.
        seed: For the damping, and the choice among a stage game's mixed equilibria.
    """

    max_passes: int = 200_000
    seed: int = 0

    def __post_init__(self) -> None:
        checks.integer("max_passes", self.max_passes, minimum=1)
        checks.integer("seed", self.seed, minimum=0)

    def _target(self, problem: Problem) -> Target:
        return Target(every_start=True)

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        plan = plans.nash_iteration(problem, self.max_passes)
        return schedule.run(plan, _task(problem, monitor, self.seed), monitor).reason


@dataclasses.dataclass(eq=False)
class Default(Solver):
    """Both exact solvers in turns. After a run, `winner` is the one that gives its result alone."""

    winner: Solver | None = None

    def _target(self, problem: Problem) -> Target:
        return Target(every_start=True)

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        path, iteration = Homotopy(), NashIteration()
        self.winner, size = (path, "small") if plans.is_small(problem) else (iteration, "large")
        monitor.opening = Record(
            0,
            note=f"by default {type(self.winner).__name__}, as the game is {size}",
            kind=Event.CHOICE,
        )
        both = (
            plans.homotopy(problem, path.max_steps),
            plans.nash_iteration(problem, iteration.max_passes),
        )
        ending = schedule.run(plans.default(problem, *both), _task(problem, monitor, 0), monitor)
        if monitor.solved:
            self.winner = path if ending.last == "Homotopy" else iteration
        return ending.reason


def first_choice(problem: Problem) -> Homotopy | NashIteration:
    """The solver with which the default begins."""
    return Homotopy() if plans.is_small(problem) else NashIteration()


def _task(problem: Problem, monitor: Monitor, seed: int, polish: bool = False) -> Task:
    is_near = polish or problem.start is not None
    return Task(problem, monitor.target, problem.start, seed, is_near)


def polish(profile: Profile, monitor: Monitor, seed: int = 0) -> str:
    """Refines a near-equilibrium in place if it can, and else follows the path from it."""
    task = Task(monitor.problem, monitor.target, profile, seed, is_near=True)
    reason = schedule.run(plans.homotopy(monitor.problem, Homotopy.max_steps), task, monitor).reason
    _remark_on_distance(monitor, profile, "the profile that was polished")
    return reason


def _remark_on_distance(monitor: Monitor, start: Profile, name: str) -> None:
    game, (profile, evaluation, *_) = monitor.problem.game, monitor.conclude().verdict
    moves = moves_in_play(start, profile, evaluation.occupancy)
    player = int(np.argmax([move.max() for move in moves]))
    state, action = cell = np.unravel_index(moves[player].argmax(), moves[player].shape)
    if moves[player][cell] > NEAR:
        monitor.remarks.append(
            f"This is far from {name}, as no equilibrium was found nearer: in state "
            f"{game.state_names[state]!r}, {game.player_names[player]} plays "
            f"{game.action_names[player][action]!r} with probability {profile[player][cell]:.3f}, "
            f"not {start[player][cell]:.3f}."
        )


def moves_in_play(start: Profile, profile: Profile, occupancy: Profile) -> Profile:
    """How far each probability has moved, in the states that play visits."""
    return tuple(
        np.abs(new - old) * (time.sum(axis=1, keepdims=True) > 1e-6)
        for new, old, time in zip(profile, start, occupancy, strict=True)
    )
