"""The base class of PGL and the baselines, with the settings that they share."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cmg_spiel.algorithms.built_in import BuiltInSolver
from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Profile
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.profile import PolicyLike, read_profile
from cmg_spiel.utilities.objective import Objective

if TYPE_CHECKING:
    from cmg_spiel.algorithms.gradient.jax_game import JaxGame

_LEAST_PROBABILITY = 1e-12
_CHECKS = 32
_CHECKS_WITH_TERMS = 16


class GradientSolver(BuiltInSolver):
    """The base class of solvers that update a policy's logits with an optax optimizer. Each
    subclass declares the attributes below as dataclass fields.
    """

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
        """Returns the starting logits, one `[S, A_i]` per player, with 0 at each last action."""
        tables = problem.interface
        if problem.start is not None and not (self.seed is None and self.initial_policy is None):
            raise InputError("start and the solver's seed or initial_policy both choose the start.")
        if self.seed is not None:
            random = np.random.default_rng(self.seed)
            return tuple(random.normal(size=m.shape) * free_logit_mask(m) for m in tables.legal)
        profile = problem.start or tables.uniform_profile()
        if self.initial_policy is not None:
            profile = problem.profile_by_seat(
                read_profile(problem.game, self.initial_policy, "initial_policy")
            )
        logits = []
        for policy, legal in zip(profile, tables.legal, strict=True):
            logs, free = np.log(np.maximum(policy, _LEAST_PROBABILITY)), free_logit_mask(legal)
            logits.append((logs - logs[legal & ~free][:, None]) * free)
        return tuple(logits)

    def _checkpoint_steps(self, problem: Problem) -> list[int]:
        """Returns the step numbers at which the profile is evaluated exactly. There are fewer if
        the utility has terms, which make evaluation slower.
        """
        count = _CHECKS_WITH_TERMS if any(problem.objectives) else _CHECKS
        interval = self.check_interval or max(1, math.ceil(self.steps / count))
        return [*range(0, self.steps, interval), self.steps]


def jax_game_of(problem: Problem, regularizers: Sequence[Objective | None] = ()) -> "JaxGame":
    """Builds a problem's `JaxGame`, in which each utility is divided by the power of ten nearest to
    the player's reward range.
    """
    from cmg_spiel.algorithms.gradient.jax_game import JaxGame

    game, scales = problem.interface, 10.0 ** np.round(np.log10(problem.interface.reward_ranges))
    return JaxGame.from_game(
        game, problem.objectives, regularizers or [None] * game.num_players, scales
    )


def free_logit_mask(legal: np.ndarray) -> np.ndarray:
    """Returns a mask of the actions with a free logit: all legal ones but each state's last."""
    return np.asarray(legal & (legal.cumsum(axis=1) < legal.sum(axis=1, keepdims=True)))
