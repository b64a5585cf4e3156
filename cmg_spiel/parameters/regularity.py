"""Tests whether an equilibrium is regular, and so has derivatives in the parameters.

An equilibrium is regular if each action is played or strictly worse, and the Jacobian is not
singular. See Doraszelski and Escobar, "A theory of regular Markov perfect equilibria in dynamic
stochastic games", Theoretical Economics 5, 2010.
"""

import numpy as np

from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.parameters.conditions import EquilibriumConditions
from cmg_spiel.parameters.equilibria import Equilibrium

_TIE = 1e-7
"""An unplayed action that loses less value than this is tied with the best."""
# The change of a probability per unit of a residual: suspect above the first, and above the second
# singular if the linear system has no exact solution.
_LARGE_RESPONSE, _UNBOUNDED_RESPONSE = 1e3, 1e5
_POINT_ACCURACY, _MAX_RELATIVE_CHANGE = 1e-10, 0.3
_ADD_LOGIT = "A small Logit term, such as Logit(0.01), makes play smooth."
_NOT_ISOLATED = (
    "The equilibrium is not isolated: it lies in a continuum of others, or at a fold, where two "
    "branches meet."
)
BREAKS_A_TIE = (
    "The least change of {} breaks a tie, as between two limits, or at a limit that only just can "
    "be met. Take a value beside this one."
)


def require_regular_conditions(
    equilibrium: Equilibrium, where: str, *, allow_ties: bool = False
) -> EquilibriumConditions:
    """Returns an equilibrium's conditions, or raises InputError to say why it is not regular.

    Args:
        where: The words that complete "There is no derivative".
        allow_ties: Whether a one-sided derivative is enough.
    """
    solution, conditions, *_ = equilibrium
    if not solution.converged:
        raise no_derivative_error(where, f"No equilibrium was found. {solution.message}")
    if conditions is None:
        raise no_derivative_error(where, f"{_NOT_ISOLATED} {_ADD_LOGIT}")
    if reason := ("" if allow_ties else _tie_message(conditions)) or singular_jacobian_message(
        conditions
    ):
        raise no_derivative_error(where, reason)
    return conditions


def no_derivative_error(where: str, reason: str) -> InputError:
    return InputError(f"There is no derivative {where}. {reason}")


def singular_jacobian_message(conditions: EquilibriumConditions) -> str:
    """Returns an error message if the equilibrium's Jacobian is singular, and "" if it is not.

    The test is how far the probabilities move to cancel a random residual.
    """
    equations, num_choices = conditions.equations, conditions.equations.stack.size
    residual = np.random.default_rng(0).normal(size=len(conditions.residual))
    term_unknowns = np.arange(equations.num_values, equations.first_policy)
    residual[num_choices:] *= np.isin(term_unknowns, conditions.probability_indices)

    def policy_response(at: EquilibriumConditions) -> tuple[Array, bool]:
        change, is_exact = at.solver.change(residual)
        return change[-num_choices:] * at.point.policy, is_exact

    try:
        change, is_exact = policy_response(conditions)
        size = np.abs(change).max()
        if size < (_LARGE_RESPONSE if is_exact else _UNBOUNDED_RESPONSE):
            return ""
        if is_exact:
            # At a fold, the response varies within the accuracy to which the point is known.
            coordinates = conditions.point.coordinates.copy()
            coordinates[conditions.policy_indices] += _POINT_ACCURACY * change
            nearby, _ = policy_response(conditions.with_instance(conditions.instance, coordinates))
            if np.abs(nearby - change).max() < _MAX_RELATIVE_CHANGE * size:
                return ""
    except np.linalg.LinAlgError:
        return f"{_NOT_ISOLATED} {_ADD_LOGIT}"
    choice, advice = conditions.describe_choice(int(np.abs(change).argmax())), _ADD_LOGIT
    objectives = filter(None, conditions.instance.problem.objectives)
    if sum(any(not limit.is_shared for limit in each.limits) for each in objectives) > 1:
        advice = f"If several players' limits bind on one cost, give them shared=True. {advice}"
    return f"{_NOT_ISOLATED} That moves {choice}. {advice}"


def _tie_message(conditions: EquilibriumConditions) -> str:
    """Returns an error message if strict complementarity fails, and else "".

    It fails if an unplayed action is as good as the best, or a limit only just binds.
    """
    indices = conditions.unsmoothed_probability_indices
    first_policy = conditions.equations.first_policy
    tied = indices[np.abs(conditions.with_exact_action_losses().point.coordinates[indices]) < _TIE]
    if not len(tied):
        return ""
    if tied[-1] < first_policy:
        return (
            "A limit, or another kink of a term, is only just reached, so the slopes to the two "
            "sides differ. Take a value beside this one."
        )
    choice = conditions.describe_choice(tied[-1] - first_policy)
    return f"There is a tie: {choice} is not played, yet as good as what is. {_ADD_LOGIT}"
