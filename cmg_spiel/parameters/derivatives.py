"""The derivative of an equilibrium in one parameter, by the implicit function theorem."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.base.arrays import Array, scale_columns
from cmg_spiel.evaluation.by_role import RoleResults, role_prices, role_utilities
from cmg_spiel.evaluation.exploitability import Evaluation
from cmg_spiel.evaluation.mdp import MDP
from cmg_spiel.evaluation.seating import results_by_player
from cmg_spiel.model.chains.discounted import discounted_solver
from cmg_spiel.model.tables import Tables
from cmg_spiel.parameters.conditions import EquilibriumConditions
from cmg_spiel.parameters.differences import DifferenceQuotient
from cmg_spiel.resolving import changed_input_pairs
from cmg_spiel.solution import Solution
from cmg_spiel.utilities.shocks import Shocks


class EquilibriumDerivative(NamedTuple):
    """The derivative `dx/dtheta` of the conditions' unknowns in one parameter, in three forms.

    Attributes:
        coordinates: The derivative of the chart coordinates.
        unknowns: The derivative of the unknowns, which for a probability is its logarithm's.
        probabilities: The derivative of each probability, and 0 for the other unknowns.
        exists: False if `F_x dx = -F_theta` has no solution, as when the parameter breaks a tie.
    """

    coordinates: Array
    unknowns: Array
    probabilities: Array
    exists: bool


def implicit_derivative(
    conditions: EquilibriumConditions, quotient: DifferenceQuotient, *, refine: bool = True
) -> EquilibriumDerivative:
    """Returns an equilibrium's derivative in a parameter, `dx/dtheta = -F_x^-1 F_theta`.

    `quotient` gives `F_theta`. A singular Jacobian may raise `numpy.linalg.LinAlgError`.

    Args:
        refine: Whether to make the linear solve accurate by iterative refinement.
    """
    solver, point, first = conditions.solver, conditions.point, conditions.equations.first_log
    if refine:
        change, exists = solver.change(quotient.residual)
    else:
        change, exists = solver.unrefined_newton_step(quotient.residual), True
    probabilities = np.zeros(len(change))
    probabilities[first:] = point.probabilities * change[first:]
    probabilities[first:] += quotient.point_derivative("probabilities")
    in_chart = conditions.equations.to_chart_step(point, change, 0.0)
    return EquilibriumDerivative(
        in_chart + quotient.point_derivative("coordinates"),
        change + quotient.point_derivative("unknowns")[:-1],
        probabilities * (point.unknowns[:-1] > chart.LOG_FLOOR),
        exists,
    )


class SolutionExtrapolator:
    """Extrapolates an equilibrium's `Solution` to first order in a parameter.

    The difference quotient of any function of these solutions is that function's total derivative.
    The policies move by the implicit derivative. The occupancy takes one Newton step on its flow
    equation `d = sources + continuation * (P.T d)`, with the equilibrium's own factored chain.
    """

    def __init__(self, conditions: EquilibriumConditions, solution: Solution) -> None:
        self._conditions, self._solution, equations = conditions, solution, conditions.equations
        policy = equations.stack_profile(solution.profile)
        self._probabilities = np.pad(conditions.point.probabilities, (equations.first_log, 0))
        self._probabilities[conditions.policy_indices] = policy
        tables, _ = equations.game_against_policy(policy, ())
        by_seat = conditions.instance.problem.profile_by_seat(solution.occupancy)
        self._occupancy = np.array([own.sum(1) for own in by_seat])
        self._inflow = self._flow_equation_right_side(
            tables, policy[equations.stack.parts].prod(axis=0)
        )
        chain = tables.chain(solution.profile[: tables.num_players])
        # Players with the same discount share their occupancy, and so one factorization.
        _, firsts, kinds = np.unique(tables.discounts, return_index=True, return_inverse=True)
        solvers = [
            discounted_solver(scale_columns(chain, tables.continuation[i]).T) for i in firsts
        ]
        self._flow_solvers = [solvers[kind] for kind in kinds]

    def extrapolate_to(
        self, end: EquilibriumConditions, derivative: EquilibriumDerivative
    ) -> Solution:
        """Returns the solution extrapolated to the parameter values of `end`, by `derivative`.

        `end` is one end of a difference quotient. Nothing is certified anew: the gains and
        `converged` stay those of the original solution.
        """
        problem, stack = end.instance.problem, end.equations.stack
        offset = (end.instance.values - self._conditions.instance.values).sum()
        probabilities = np.maximum(self._probabilities + offset * derivative.probabilities, 0.0)
        policy = probabilities[-stack.size :]
        profile, joint_policy = stack.split(policy), policy[stack.parts].prod(axis=0)

        tables, objectives = end.equations.game_against_policy(policy, problem.objectives)
        residuals = self._flow_equation_right_side(tables, joint_policy) - self._inflow
        _, firsts, kinds = np.unique(tables.discounts, return_index=True, return_inverse=True)
        steps = np.array([self._flow_solvers[i](residuals[i]) for i in firsts])
        by_state = np.maximum(self._occupancy + steps[kinds], 0.0)
        by_choice = by_state[stack.owners, stack.states] * policy
        by_move = by_state[:, tables.moves.states] * joint_policy

        utilities = np.einsum("ir,ir->i", by_move, tables.rewards)
        if problem.is_population:
            utilities += problem.interface.reward_origins
        for i, (objective, own) in enumerate(zip(objectives, stack.places, strict=True)):
            if objective and objective.shocks:
                utilities[i] += by_state[i] @ objective.shocks.expected_payoff_by_state(
                    tables.choices[i], policy[own]
                )
            if objective and objective.needs_occupancy:
                # The hard limits hold, so they cost nothing.
                utilities[i] += objective.with_hard_limits_as_penalties(0).value(
                    by_choice[own], by_move[i], profile
                )

        prices = list(self._solution.prices[: tables.num_players])
        for player in end.term_equations_by_player:
            multipliers = probabilities[end.equations.num_values :][player.mix]
            prices[player.number] = player.objective.prices(multipliers)
        found = Evaluation(utilities, 0 * utilities, 0.0, profile, stack.split(by_choice))
        if roles := problem.interface.roles:
            terms = objectives[0] and objectives[0].with_hard_limits_as_penalties(0)
            faced = MDP(tables, policy, shocks=terms.shocks if terms else Shocks())
            by_role = (
                role_utilities(roles, faced, terms, policy, by_choice)
                + problem.interface.reward_origins
            )
            results = RoleResults(by_role, 0 * by_role, role_prices(roles, terms, prices[0]))
            found = dataclasses.replace(found, _by_role=results)
        found, by_player = results_by_player(problem.game, found, tuple(prices))
        return dataclasses.replace(
            self._solution,
            game=problem.game,
            utility=end.instance.utility,
            _resolved=changed_input_pairs((end.instance.utility, problem.utility)),
            profile=problem.expand_to_all_players(profile),
            occupancy=found.occupancy,
            utilities=found.utilities,
            prices=by_player,
        )

    def _flow_equation_right_side(self, tables: Tables, joint_policy: Array) -> Array:
        """Returns `sources + continuation * (P.T d)` as `[n, S]`: the flow equation's right side.

        P is the chain under `joint_policy`, and d is the equilibrium's own state occupancy.
        """
        arriving = (self._occupancy[:, tables.moves.states] * joint_policy) @ tables.transitions
        return np.asarray(tables.sources + tables.continuation * arriving)
