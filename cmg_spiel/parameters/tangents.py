"""Solutions to first order in a parameter, whose differences give any function's derivative."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array, scale_columns
from cmg_spiel.model.chains.discounted import geometric_summer
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.derivatives import Derivative
from cmg_spiel.parameters.differences import Quotient
from cmg_spiel.resolving import changed
from cmg_spiel.solution import Solution


class Tangent(NamedTuple):
    """Derivatives in one parameter.

    Attributes:
        policy: `[C]`.
        occupancy: `[C]`.
        sides: The play at both ends of the quotient.
    """

    policy: Array
    occupancy: Array
    sides: tuple["Side", "Side"]
    width: float


@dataclasses.dataclass(frozen=True, eq=False)
class Side:
    """Play in the model beside an equilibrium.

    Attributes:
        probabilities: By unknown.
        chances: `[R]`: that of each move in its state.
        visits: `[n, S]`.
    """

    conditions: Conditions
    probabilities: Array
    chances: Array
    visits: Array

    @functools.cached_property
    def utilities(self) -> Array:
        """`[n]`: each player's utility, in which a hard limit holds and so costs nothing."""
        problem, stack = self.conditions.instance.problem, self.conditions.equations.stack
        policy = self.probabilities[-stack.size :]
        tables, objectives = self.conditions.equations.faced_at(policy, problem.objectives)
        joint = self.visits.take(tables.moves.states, axis=1) * self.chances
        totals = np.einsum("ir,ir->i", joint, tables.rewards)
        for player, objective in enumerate(objectives):
            own, choices = policy[stack.places[player]], tables.moves.choices[player]
            if objective and objective.shocks:
                totals[player] += self.visits[player] @ objective.shocks.means(choices, own)
            if objective and objective.needs_occupancy:
                profile = stack.split(policy) if objective.functions else None
                time = self.visits[player][choices.states] * own
                totals[player] += objective.with_penalty(0).value(time, joint[player], profile)
        if problem.is_population:
            totals += problem.interface.reward_origins
        return np.array(problem.for_all(totals.tolist()))

    def as_solution(self, centre: Solution) -> Solution:
        """This point as a solution, which bears the verdict on the centre."""
        equations, instance = self.conditions.equations, self.conditions.instance
        stack, prices, for_all = equations.stack, list(centre.prices), instance.problem.for_all
        policy = self.probabilities[-stack.size :]
        for player in equations.terms.players if equations.terms else ():
            mix = self.probabilities[equations.num_values :][player.mix]
            prices[player.number] = player.objective.prices(mix)
        return dataclasses.replace(
            centre,
            game=instance.problem.game,
            utility=instance.utility,
            _resolved=changed((instance.utility, instance.problem.utility)),
            profile=for_all(stack.split(policy)),
            occupancy=for_all(stack.split(self.visits[stack.owners, stack.states] * policy)),
            utilities=self.utilities,
            prices=for_all(prices[: len(self.visits)]),
        )


class Tangents:
    """Differentiates the flow equation `d = source + continuation * (P.T d)` at an equilibrium."""

    def __init__(self, here: Conditions, solution: Solution) -> None:
        self._here, (tables, _) = here, here.equations.faced_at(here.point.policy, ())
        seats = tables.num_players
        self._visits = np.array([time.sum(axis=1) for time in solution.occupancy[:seats]])
        self._probabilities = np.zeros(len(here.point.unknowns) - 1)
        self._probabilities[here.equations.first_log :] = here.point.probabilities
        self._probabilities[here.policy_places] = here.equations.stacked(solution.profile)
        _, firsts, self._kinds = np.unique(tables.discounts, return_index=True, return_inverse=True)
        self._time_by_move = self._visits[firsts][:, tables.moves.states]
        chain = tables.chain(solution.profile[:seats])
        self._flows = [
            geometric_summer(scale_columns(chain, tables.continuation[first]).T) for first in firsts
        ]

    def along(self, quotient: Quotient, derivative: Derivative) -> Tangent:
        here, stack = self._here, self._here.equations.stack
        ends, inflows = [], []
        for side in (quotient.below, quotient.above):
            offset = (side.instance.values - here.instance.values).sum()
            moved = np.maximum(self._probabilities + offset * derivative.probabilities, 0.0)
            own, _ = side.equations.faced_at(moved[-stack.size :], ())
            chances = moved[-stack.size :].take(stack.parts).prod(axis=0)
            arriving = (own.transitions.T @ (self._time_by_move * chances).T).T
            inflows.append(own.sources + own.continuation * arriving[self._kinds])
            ends.append((side, moved, chances, offset))

        pushes, changes = (inflows[1] - inflows[0]) / quotient.width, np.empty_like(self._visits)
        for player, (kind, push) in enumerate(zip(self._kinds, pushes, strict=True)):
            is_repeat = player and kind == self._kinds[player - 1]
            if is_repeat and np.array_equal(push, pushes[player - 1]):
                changes[player] = changes[player - 1]
            else:
                changes[player] = self._flows[kind](push)

        below, above = (
            Side(side, moved, chances, np.maximum(self._visits + offset * changes, 0.0))
            for side, moved, chances, offset in ends
        )
        cells, policy = (stack.owners, stack.states), derivative.probabilities[-stack.size :]
        occupancy = (
            changes[cells] * self._probabilities[-stack.size :] + self._visits[cells] * policy
        )
        return Tangent(policy, occupancy, (below, above), quotient.width)
