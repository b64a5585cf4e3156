"""The homotopy's settings."""

import dataclasses

import numpy as np

from cmg_spiel.algorithms.homotopy.run import NEAR, HomotopyRun
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem, Target
from cmg_spiel.model import checks
from cmg_spiel.model.arrays import Profile
from cmg_spiel.model.profile import PolicyLike, holds_policy, read_profile
from cmg_spiel.model.tables import Tables

_PRIOR_FLOOR = 1e-9
MAX_STEPS = 50_000
_VISITED = 1e-6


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
    max_steps: int = MAX_STEPS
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
        prior = problem.tables.uniform_profile()
        if self.prior is not None:
            prior = floored(problem.tables, read_profile(problem.game, self.prior, "prior"))
        return Target(self.temperature, prior, every_start=True)

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        prior = self._target(problem).prior
        assert prior
        run = HomotopyRun(problem, monitor, self.temperature, self.max_steps)
        reason = run.solve(prior, self.seed, self.polish)
        if self.polish:
            _remark_on_distance(problem, monitor, prior, "the prior")
        return reason


def polish(problem: Problem, profile: Profile, monitor: Monitor, seed: int = 0) -> str:
    """Refines a near-equilibrium in place if it can, and else follows the path from it."""
    run = HomotopyRun(problem, monitor, 0.0, MAX_STEPS)
    reason = run.solve(floored(problem.tables, profile), seed, polish=True)
    _remark_on_distance(problem, monitor, profile, "the profile that was polished")
    return reason


def _remark_on_distance(problem: Problem, monitor: Monitor, start: Profile, name: str) -> None:
    if monitor.verdict is None:
        return
    game, (profile, evaluation, *_) = problem.game, monitor.verdict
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
    """Only the states that play visits count, since a rough profile need not cover the others."""
    return tuple(
        np.abs(new - old) * (time.sum(axis=1, keepdims=True) > _VISITED)
        for new, old, time in zip(profile, start, occupancy, strict=True)
    )


def floored(tables: Tables, profile: Profile) -> Profile:
    return tuple(
        own.spread(own.normalized(np.maximum(own.pack(policy), _PRIOR_FLOOR)))
        for own, policy in zip(tables.moves.choices, profile, strict=True)
    )
