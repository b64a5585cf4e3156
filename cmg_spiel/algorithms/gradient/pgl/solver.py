"""PGL's settings. JAX is imported when a run starts."""

import dataclasses
from typing import TYPE_CHECKING, Any

from cmg_spiel.algorithms.annealing import AnnealingRule, Schedule, Type1
from cmg_spiel.algorithms.exact import polish_profile
from cmg_spiel.algorithms.gradient.solver import GradientSolver, jax_game_of
from cmg_spiel.algorithms.monitor import Monitor
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.limits import have_hard_limits
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.profile import PolicyLike, policy_field_metadata
from cmg_spiel.utilities import Entropy
from cmg_spiel.utilities.term import Utility, objectives_of

if TYPE_CHECKING:
    from cmg_spiel.algorithms.gradient.pgl.method import AnnealedDescent


@dataclasses.dataclass(frozen=True, eq=False)
class PGL(GradientSolver):
    """Descends the projected-gradient loss while a regularizer is annealed away::

        L = sum over players of min over multipliers of |g - A.T @ multipliers| ** 2

    `A @ mu = (1 - discount) * initial` are the flow constraints on a player's occupancy `mu`, and
    `g` is the gradient in `mu` of the utility plus the temperature `T` times the regularizer. With
    entropy as the regularizer, exploitability is at most `T log(S max A_i) + sqrt(2 n L)`. Each
    utility is first divided by the power of ten nearest to the player's reward range; `T`, `L` and
    that bound are in those units.

    PGL has no guarantee, but it finds equilibria that `Homotopy` does not. It takes all its steps,
    and the solution is the checkpoint with the least exact exploitability. Without `polish`,
    `history[-1].profile` is the last iterate. Time per step and memory grow with the transitions.
    States that play cannot reach keep their initial policy.

    >>> import cmg_spiel as cmg
    >>> solution = cmg.solve("cmg_public_goods", solver=PGL(polish=True))
    >>> solution.converged, solution.utilities.round(3).tolist()
    (True, [0.034, 0.034, 0.034])

    Args:
        steps: How many steps to take.
        learning_rate: Adam's. Its moments are kept when the temperature falls.
        schedule: One of `cmg_spiel.algorithms.annealing`. The default, `Type1()`, divides the
            temperature by 10 every 1,000 steps.
        regularizer: The term that is annealed away, or one per player; `Entropy()` by default.
        optimizer: Any optax transformation, in place of Adam and `learning_rate`.
        initial_policy: Where to start; uniform by default.
        seed: Starts from standard normal logits instead. Each state's last logit stays 0.
        polish: Ends with Newton's method, which makes a nearby equilibrium exact.
        check_interval: The steps between checkpoints. By default the run is cut into 32 parts,
            or 16 if the utility has terms.
    """

    steps: int = 8000
    learning_rate: float = 0.1
    schedule: Schedule | None = None
    regularizer: Utility = None
    optimizer: Any = None
    initial_policy: "PolicyLike | None" = dataclasses.field(
        default=None, repr=False, metadata=policy_field_metadata("initial_policy")
    )
    seed: int | None = None
    polish: bool = False
    check_interval: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.schedule, Schedule | None):
            raise InputError(
                "schedule must be Type1(), Type2(), Type3(), Gated(...) or Constant(...) from "
                f"cmg_spiel.algorithms.annealing, not {self.schedule!r}."
            )
        if self.polish not in (False, True):
            raise InputError(f"polish must be True or False, not {self.polish!r}.")

    def _annealing_rule(self) -> AnnealingRule:
        return (self.schedule or Type1())._annealing_rule()

    def _build_update_rule(self, problem: Problem) -> "AnnealedDescent":
        from cmg_spiel.algorithms.gradient import loop
        from cmg_spiel.algorithms.gradient.pgl.method import AnnealedDescent

        term = Entropy() if self.regularizer is None else self.regularizer
        regularizers = objectives_of(
            problem.game, term, "regularizer", seats=len(problem.objectives)
        )
        if have_hard_limits(regularizers):
            raise InputError("A regularizer fades away, so give its Cap or Limit a weight.")
        optimizer = loop.Optimizer(self.learning_rate, self.optimizer)
        return AnnealedDescent(
            jax_game_of(problem, regularizers), optimizer, self._annealing_rule()
        )

    def _run(self, problem: Problem, monitor: Monitor) -> str:
        logits = self._initial_logits(problem)
        import jax

        from cmg_spiel.algorithms.gradient import loop

        with jax.enable_x64():
            method = self._build_update_rule(problem)
            first = loop.initial_state(method, logits, 0.0, 0.0)
            checkpoints = self._checkpoint_steps(problem)
            last = loop.run_with_checkpoints(
                method, first, checkpoints, monitor, "non-finite loss or step"
            )
        if last.failed:
            message = (
                f"PGL stopped after {int(last.step):,} steps, since the loss or its step was not "
                "finite. A huge learning rate or a discount extremely close to 1 can cause that. "
                "Lower it, or use the solver Homotopy."
            )
        else:
            message = (
                f"PGL took its {self.steps:,} steps, and ended at temperature "
                f"{float(last.report.temperature):.2g} with loss {float(last.report.loss):.2g}."
            )
        if self.polish:
            assert monitor.best_profile is not None
            return f"{message} {polish_profile(monitor.best_profile, monitor, self.seed or 0)}"
        return f"{message} PGL(polish=True) refines the result to an exact equilibrium."
