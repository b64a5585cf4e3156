"""Says why an equilibrium has no derivative, if it has none.

It has one where it is regular in the sense of Doraszelski and Escobar, "A theory of regular Markov
perfect equilibria in dynamic stochastic games", Theoretical Economics 5, 2010: each action is in
use or strictly worse, and the Jacobian is not singular.
"""

from collections.abc import Callable

import numpy as np

from cmg_spiel.algorithms.homotopy.refinement import Refined
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.equilibria import Equilibrium

_TIE = 1e-7
# The answer of a probability to a push of 1 on the equations.
_LARGE_ANSWER, _BOUNDLESS_ANSWER = 1e3, 1e5
_UNCERTAINTY, _CHANGED = 1e-10, 0.3
_SMOOTH_IT = "A small Logit term, such as Logit(0.01), makes play smooth."
_SINGULAR = (
    "The equilibrium is not isolated: it lies in a continuum of others, or at a fold, where two "
    "branches meet."
)


def regular(
    equilibrium: Equilibrium, place: str, *, transposed: bool = False, at_ties: bool = False
) -> Conditions:
    """The conditions of an equilibrium that has a derivative.

    Args:
        place: For the message.
        transposed: Test with the factors of the transpose, if those are needed anyway.
        at_ties: The derivative to one side will do.

    Raises:
        InputError: It says why there is no derivative.
    """
    solution, here, _ = equilibrium
    if not solution.converged:
        raise no_derivative(place, f"No equilibrium was found. {solution.message}")
    try:
        reason = here and (("" if at_ties else _tie(here)) or _singularity(here, transposed))
    except np.linalg.LinAlgError:
        here = None
    if here is None:
        raise no_derivative(place, f"{_SINGULAR} {_SMOOTH_IT}")
    if reason:
        raise no_derivative(place, reason)
    return here


def is_isolated(here: Conditions) -> bool:
    try:
        return not _singularity(here, transposed=False)
    except np.linalg.LinAlgError:
        return False


def no_derivative(place: str, reason: str) -> InputError:
    return InputError(f"There is no derivative {place}. {reason}")


def torn_by(name: str) -> str:
    return (
        f"The least change of {name} breaks a tie, as between two limits, or at a limit that only "
        "just can be met. Take a value beside this one."
    )


def _tie(here: Conditions) -> str:
    places = here.sharp_places
    for place in places[np.abs(here.refreshed().point.coordinates[places]) < _TIE][-1:]:
        if place < here.equations.first_policy:
            return (
                "A limit, or another kink of a term, is only just reached, so the slopes to the "
                "two sides differ. Take a value beside this one."
            )
        return (
            f"There is a tie: {here.label_of(place - here.equations.first_policy)} is not played, "
            f"yet as good as what is. {_SMOOTH_IT}"
        )
    return ""


def _singularity(here: Conditions, transposed: bool) -> str:
    """Says what the equations do not hold in place, as a random push on them shows; or nothing."""
    answer_at = _answer_by_transpose(here) if transposed else _answer(here)
    moves, is_exact = answer_at(here)
    size = np.abs(moves).max()
    if size < _LARGE_ANSWER or (not is_exact and size < _BOUNDLESS_ANSWER):
        return ""
    if is_exact:
        # Beside a fold, the answer changes within the distance to which the point is known.
        direction = _answer(here)(here).answer
        coordinates = here.point.coordinates.copy()
        coordinates[here.policy_places] += _UNCERTAINTY * direction
        beside = answer_at(here.at(here.instance, coordinates)).answer
        if np.abs(beside - moves).max() < _CHANGED * size:
            return ""
    return f"{_SINGULAR} That moves {here.label_of(int(np.abs(moves).argmax()))}. {_advice(here)}"


def _advice(here: Conditions) -> str:
    present = filter(None, here.instance.problem.objectives)
    if sum(any(not limit.is_shared for limit in each.limits) for each in present) < 2:
        return _SMOOTH_IT
    return f"If several players' limits bind on one cost, give them shared=True. {_SMOOTH_IT}"


def _answer(here: Conditions) -> Callable[[Conditions], Refined]:
    push, cells = _noise(len(here.residual)), here.equations.stack.size
    is_mix = np.isin(here.equations.num_values + np.arange(len(push) - cells), here.mix_places)
    push[cells:] *= is_mix

    def answer(at: Conditions) -> Refined:
        change, is_exact = at.solver.change(push)
        return Refined(change[at.policy_places] * at.point.policy, is_exact)

    return answer


def _answer_by_transpose(here: Conditions) -> Callable[[Conditions], Refined]:
    gradient = np.zeros(len(here.point.unknowns) - 1)
    gradient[here.policy_places] = here.point.policy * _noise(here.equations.stack.size)

    def answer(at: Conditions) -> Refined:
        weights, is_exact = at.solver.multipliers(gradient)
        local, extra = np.split(weights, [at.equations.stack.size])
        kinks = np.abs(extra[at.mix_places - at.equations.num_values]).max(initial=0)
        return Refined(local + kinks * at.point.policy * (not is_exact), is_exact)

    return answer


def _noise(size: int) -> Array:
    return np.random.default_rng(0).normal(size=size)
