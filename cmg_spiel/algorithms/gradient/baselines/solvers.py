"""The baselines' settings. JAX is imported when a run starts."""

import dataclasses
from typing import Any

from cmg_spiel.algorithms.gradient.solver import GradientSolver, jax_game_of
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.errors import InputError, import_extra
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.profile import PolicyLike, policy_field_metadata

# The convex layer takes each flow matrix as a dense parameter.
_MAX_LAYER_ENTRIES = 100_000


@dataclasses.dataclass(frozen=True, eq=False)
class _Baseline(GradientSolver):
    steps: int = 8000
    learning_rate: float = 0.1
    _: dataclasses.KW_ONLY
    optimizer: Any = None
    initial_policy: "PolicyLike | None" = dataclasses.field(
        default=None, repr=False, metadata=policy_field_metadata("initial_policy")
    )
    seed: int | None = None
    check_interval: int | None = None

    def _run_gradient_ascent(self, problem: Problem, monitor: Monitor, *, in_turn: bool) -> str:
        logits = self._initial_logits(problem)
        import jax

        from cmg_spiel.algorithms.gradient import loop
        from cmg_spiel.algorithms.gradient.baselines.ascent import (
            RoundRobinAscent,
            SimultaneousAscent,
        )

        with jax.enable_x64():
            parts = (jax_game_of(problem), loop.Optimizer(self.learning_rate, self.optimizer))
            method = RoundRobinAscent(*parts) if in_turn else SimultaneousAscent(*parts)
            first = loop.initial_state(method, logits)
            last = loop.run_with_checkpoints(
                method, first, self._checkpoint_steps(problem), monitor, "non-finite step"
            )
        return self._final_message(int(last.step), "a step was not finite" if last.failed else None)

    def _final_message(self, steps: int, failure: str | None) -> str:
        what = (
            f"stopped after {steps:,} steps, since {failure}" if failure else "took all its steps"
        )
        return (
            f"{type(self).__name__} {what}. It is a baseline with no guarantee; the solver "
            "Homotopy finds exact equilibria."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Simultaneous(_Baseline):
    """All players take gradient steps on their utilities at once. The evaluated profile is the
    running average of the iterates::

        logits_i += Adam(gradient of u_i in logits_i)

    It takes any utility. Like all the baselines it runs all its steps, and the solution is the
    checkpoint with the least exact exploitability.

    >>> import cmg_spiel as cmg
    >>> solution = cmg.solve("cmg_ipd", solver=Simultaneous(), tolerance=1e-2)
    >>> solution.utilities.round(1).tolist()
    [0.3, 0.3]

    Args:
        steps, learning_rate, optimizer, initial_policy, seed, check_interval: As for `PGL`.
    """

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        return self._run_gradient_ascent(problem, monitor, in_turn=False)


@dataclasses.dataclass(frozen=True, eq=False)
class RoundRobin(_Baseline):
    """The players take gradient steps on their utilities one after another, each against the
    others' latest policies.

    A step is one turn for every player. It takes any utility.

    >>> import cmg_spiel as cmg
    >>> solution = cmg.solve("cmg_ipd", solver=RoundRobin(), tolerance=1e-3)
    >>> solution.utilities.round(2).tolist()
    [0.33, 0.33]

    Args:
        steps, learning_rate, optimizer, initial_policy, seed, check_interval: As for `PGL`.
    """

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        return self._run_gradient_ascent(problem, monitor, in_turn=True)


@dataclasses.dataclass(frozen=True, eq=False)
class MinExploitability(_Baseline):
    """Descends the exploitability itself, differentiating through each best response::

        loss = max over players of (max over feasible z of u_i(z)) - u_i(mu_i)

    The best responses come from a convex layer of cvxpylayers, the extra `baselines`. So a step is
    slow, the game must be small and `Custom` terms are refused. The loss is in PGL's units. If the
    layer fails the run ends, and the last record of the history says so in its `note`.

    >>> MinExploitability(steps=200)
    MinExploitability(steps=200, learning_rate=0.1, optimizer=None, seed=None, check_interval=None)

    Args:
        steps, learning_rate, initial_policy, seed, check_interval: As for `PGL`.
        optimizer: As for `PGL`, but none that searches along a line.
    """

    steps: int = 1000

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        _check_convex_layer_applies(problem)
        logits = self._initial_logits(problem)
        import_extra("cvxpylayers.jax", "baselines")
        import jax

        from cmg_spiel.algorithms.gradient import loop
        from cmg_spiel.algorithms.gradient.baselines.convex_layer import ExploitabilityDescent

        with jax.enable_x64():
            method = ExploitabilityDescent(
                problem, loop.Optimizer(self.learning_rate, self.optimizer)
            )
            first = loop.initial_state(method, logits)
            checkpoints, note = self._checkpoint_steps(problem), "the convex layer failed"
            last = loop.run_with_checkpoints(
                method, first, checkpoints, monitor, note, loop.advance_uncompiled
            )
        return self._final_message(
            int(last.step), f"{note} ({method.fault})" if last.failed else None
        )


def _check_convex_layer_applies(problem: Problem) -> None:
    if any(each and (each.functions or each.shocks) for each in problem.objectives):
        raise InputError(
            "MinExploitability cannot put a Custom term or private shocks into a convex layer. "
            "Use any other solver."
        )
    entries = problem.interface.num_states**2 * max(problem.interface.num_actions)
    if entries > _MAX_LAYER_ENTRIES:
        raise InputError(
            f"MinExploitability needs states x states x actions to be at most "
            f"{_MAX_LAYER_ENTRIES:,}, and here it is {entries:,}. Use PGL or Homotopy."
        )
