"""The settings that all gradient solvers have, and what they do with them."""

import math
from typing import Any

import numpy as np

from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Profile
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.profile import PolicyLike, read_profile
from cmg_spiel.model.tables import Tables

# A step factors dense matrices of states by states.
_MAX_STATES, _BYTES_PER_STATE_PAIR = 10_000, 45
_MAX_CELLS = 100_000_000
_LEAST_PROBABILITY = 1e-12
_CHECKS = 32
_CHECKS_WITH_TERMS = 16


class GradientSolver(Solver):
    """A solver that moves logits with an optax optimizer. Subclasses declare these fields."""

    steps: int
    learning_rate: float
    optimizer: Any
    initial_policy: "PolicyLike | None"
    seed: int | None
    check_interval: int | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", checks.step_count("steps", self.steps, minimum=0))
        rate = checks.number("learning_rate", self.learning_rate, above=0)
        object.__setattr__(self, "learning_rate", rate)
        for name, minimum in (("seed", 0), ("check_interval", 1)):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.integer(name, value, minimum=minimum))
        parts = (getattr(self.optimizer, part, None) for part in ("init", "update"))
        if self.optimizer is not None and not all(map(callable, parts)):
            raise InputError(
                "optimizer must be an optax transformation, such as optax.sgd(0.01), "
                f"not {self.optimizer!r}."
            )
        if self.seed is not None and self.initial_policy is not None:
            raise InputError("seed and initial_policy both choose the start. Give one of them.")

    def _initial_logits(self, problem: Problem) -> Profile:
        """One `[S, A_i]` per player, with 0 at each state's last legal action."""
        tables = problem.tables
        check_size(tables, type(self).__name__)
        if problem.start is not None and not (self.seed is None and self.initial_policy is None):
            raise InputError("start and the solver's seed or initial_policy both choose the start.")
        if self.seed is not None:
            random = np.random.default_rng(self.seed)
            return tuple(random.normal(size=m.shape) * free_actions(m) for m in tables.legal)
        profile = problem.start or tables.uniform_profile()
        if self.initial_policy is not None:
            profile = read_profile(problem.game, self.initial_policy, "initial_policy")
        logits = []
        for policy, legal in zip(profile, tables.legal, strict=True):
            logs, free = np.log(np.maximum(policy, _LEAST_PROBABILITY)), free_actions(legal)
            logits.append((logs - logs[legal & ~free][:, None]) * free)
        return tuple(logits)

    def _checkpoints(self, problem: Problem) -> list[int]:
        """The steps at which the profile is evaluated; fewer where that takes a convex program."""
        count = _CHECKS_WITH_TERMS if any(problem.objectives) else _CHECKS
        interval = self.check_interval or max(1, math.ceil(self.steps / count))
        return [*range(0, self.steps, interval), self.steps]


def check_size(tables: Tables, name: str) -> None:
    """Refuses a game that is too large for what an error calls `name`."""
    if tables.num_states > _MAX_STATES:
        raise InputError(
            f"{name} takes at most {_MAX_STATES:,} states, and this game has "
            f"{tables.num_states:,}. Use the solver Homotopy, which stays sparse."
        )
    if (cells := math.prod(tables.moves.shape)) > max(_MAX_CELLS, tables.moves.size):
        raise InputError(
            f"{name} holds every state and joint action, legal or not, and "
            f"takes at most {_MAX_CELLS:,}. This game has {cells:,}. Use the solver Homotopy."
        )
    memory.check_fits(
        _BYTES_PER_STATE_PAIR * tables.num_states**2,
        f"With {tables.num_states:,} states, {name}",
        "Use the solver Homotopy, which stays sparse.",
    )


def free_actions(legal: np.ndarray) -> np.ndarray:
    """Boolean `[S, A_i]`: the legal actions but each state's last, whose logit is held at 0."""
    return np.asarray(legal & (legal.cumsum(axis=1) < legal.sum(axis=1, keepdims=True)))
