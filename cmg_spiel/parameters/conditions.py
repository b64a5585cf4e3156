"""The equilibrium conditions `F(x, theta) = 0` of a model, evaluated at one point `x`.

They are the logit equations of `algorithms.homotopy` at a temperature that is as good as 0. The
chart coordinate of an action is then its probability if it is played, and minus its loss in value
if it is not, so Newton's method can change the support. The same holds for each affine piece of a
term's maximum, whose probability is a multiplier: for a limit, its price over the penalty.
"""

import dataclasses
import functools

import numpy as np

from cmg_spiel.algorithms.homotopy import newton
from cmg_spiel.algorithms.homotopy.equations import LogitEquations, Point
from cmg_spiel.algorithms.homotopy.population_equations import build_logit_equations
from cmg_spiel.algorithms.homotopy.refinement import RefinedSolver
from cmg_spiel.algorithms.homotopy.term_equations import PlayerTerms
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation import limits
from cmg_spiel.model.profile import with_full_support
from cmg_spiel.parameters.model import ModelInstance, has_occupancy_terms
from cmg_spiel.utilities.objective import Objective

FINAL_TEMPERATURE = 1e-13
"""The homotopy parameter `e` at which the logit equations stand for the exact conditions."""
UNSMOOTHED = 1e-9
"""Below this temperature a probability counts as unsmoothed: it is exactly 0 if not optimal."""
_LEAST_LOSS = 1e3 * FINAL_TEMPERATURE
"""An action whose loss in value exceeds this is outside the support."""
_MAX_FLOW_RESIDUAL = 0.3
"""At a larger residual of a log occupancy, the occupancy is solved for anew."""
_NEGLIGIBLE_ENTROPY = 1e-300


@dataclasses.dataclass(frozen=True, eq=False)
class EquilibriumConditions:
    """The equilibrium equations `F(x, theta) = 0` at given parameter values, evaluated at a point.

    The point `x` need not solve them.

    There is one equation for each of the `C` choices, and one for each of the terms' `X` unknowns.

    Attributes:
        penalties: `[n]`: the weights of the exact penalties that replace the hard limits.
    """

    instance: ModelInstance
    equations: LogitEquations
    point: Point
    penalties: Array

    def with_point(self, point: Point) -> "EquilibriumConditions":
        return dataclasses.replace(self, point=point)

    def with_instance(
        self, instance: ModelInstance, coordinates: Array | None = None
    ) -> "EquilibriumConditions":
        """Returns the conditions at other parameter values, those of `instance`.

        They are evaluated at `coordinates`, or by default at the coordinates of the present point.
        """
        equations = self.equations
        if instance is not self.instance:
            objectives = _penalized_objectives(instance, self.penalties)
            equations = equations.with_game(instance.problem.interface, objectives)
            if equations.first_policy != self.equations.first_policy:
                raise InputError(
                    "The model's terms are others than at its first values. A parameter may change "
                    "only numbers, so give a term the weight 0 where it is to have no effect."
                )
        point = equations.point_at(self.point.coordinates if coordinates is None else coordinates)
        point = self._solve_nonsmooth_unknowns(equations, point)
        return EquilibriumConditions(instance, equations, point, self.penalties)

    def at_temperature(self, e: float) -> "EquilibriumConditions":
        """Returns the conditions at the same coordinates, with the homotopy's temperature set to
        `e`.
        """
        return self.with_point(self.equations.point_at(np.append(self.point.coordinates[:-1], e)))

    def with_exact_values(self) -> "EquilibriumConditions":
        """Returns a copy with the state values and occupancy recomputed from its policies."""
        return self.with_point(self.equations.with_exact_values(self.point))

    def with_exact_action_losses(self) -> "EquilibriumConditions":
        """Returns a copy in which each unplayed action's loss in value to the best one is
        recomputed.

        Newton's method stops once the played actions are right, and leaves those losses stale.
        """
        equations, coordinates = self.equations, self.point.coordinates.copy()
        of_terms = self.residual[equations.stack.size :]
        residuals = np.concatenate([of_terms, equations.centred_residuals(self.point)])
        unplayed = self.unsmoothed_probability_indices[
            coordinates[self.unsmoothed_probability_indices] < -_LEAST_LOSS
        ]
        updated = coordinates[unplayed] + residuals[unplayed - equations.num_values]
        coordinates[unplayed] = np.minimum(updated, -_LEAST_LOSS)
        return self.with_point(equations.point_at(coordinates)) if len(unplayed) else self

    @functools.cached_property
    def solver(self) -> RefinedSolver:
        """The solver of linear systems in the Jacobian `F_x`. It keeps its factorization."""
        return RefinedSolver(self.equations, self.point)

    @functools.cached_property
    def profile(self) -> Profile:
        return self.instance.problem.expand_to_all_players(self.equations.profile(self.point))

    @property
    def residual(self) -> Array:
        """The `[C + X]` residuals of the equations: those of the choices, then of the terms."""
        point = self.point
        return np.concatenate([point.residual, point.terms.residual if point.terms else []])

    @property
    def term_equations_by_player(self) -> list[PlayerTerms]:
        """The equations of the terms, for each player whose terms add unknowns to the system."""
        return self.equations.terms.players if self.equations.terms else []

    @functools.cached_property
    def policy_indices(self) -> Array:
        """The `[C]` indices of the log policies among the unknowns."""
        return self.equations.first_policy + np.arange(self.equations.stack.size)

    @functools.cached_property
    def probability_indices(self) -> Array:
        """The indices of all log probabilities among the unknowns: pieces first, then policies.

        Left out are the pieces of maxima with weight 0, and the copies of a shared limit's pieces.
        """
        if not (terms := self.equations.terms):
            return self.policy_indices
        pieces = np.r_[*(player.mix for player in terms.players)]
        pieces = np.setdiff1d(pieces, np.append(self._zero_weight_piece_indices, terms.copies))
        return np.append(self.equations.num_values + pieces, self.policy_indices)

    @functools.cached_property
    def unsmoothed_probability_indices(self) -> Array:
        """The indices among the unknowns of the probabilities that no entropy or shock smooths.

        Such a probability is exactly 0 while its coordinate is negative, so it has a kink at 0.
        """
        indices = self.probability_indices
        return indices[self.point.temperatures[indices - self.equations.first_log] < UNSMOOTHED]

    def describe_choice(self, choice: int) -> str:
        """Returns the player, action and state of one of the `C` choices, for a message."""
        game, stack = self.instance.problem.game, self.equations.stack
        player, state = stack.owners[choice], stack.states[choice]
        action = self.equations.tables.choices[player].actions[
            stack.places[player].searchsorted(choice)
        ]
        name, label = self.instance.problem.seat_names[player], game.action_names[player][action]
        return f"{name}'s action {label!r} in state {game.state_names[state]!r}"

    @functools.cached_property
    def _zero_weight_piece_indices(self) -> Array:
        """The indices, among the terms' unknowns, of the affine pieces of terms with weight 0."""
        indices = []
        for player in self.term_equations_by_player:
            objective = player.objective
            sizes = abs(player.features).sum(axis=0)[objective.squares.shape[1] :]
            totals = np.bincount(objective.groups, sizes + np.abs(objective.offsets))
            indices.append(player.mix.start + np.flatnonzero(totals[objective.groups] == 0))
        return np.concatenate(indices)

    def _solve_nonsmooth_unknowns(self, equations: LogitEquations, point: Point) -> Point:
        """Returns `point` after solving directly for the unknowns that are not smooth in a
        parameter.

        The statistic of a square grows as the root of its weight. A maximum with weight 0 allows
        any distribution over its pieces, and with the least weight only one. The log occupancy of
        a state jumps when play begins to reach it. Each has an explicit equation.
        """
        if not (equations.terms and point.terms):
            return point
        flow_residuals = point.terms.residual[np.r_[*equations.terms.flows.values()]]
        if np.abs(flow_residuals).max() > _MAX_FLOW_RESIDUAL:
            point = equations.with_exact_values(point)
        assert point.terms
        residual, change = point.terms.residual, np.zeros(equations.terms.size)
        change[self._zero_weight_piece_indices] = (
            residual[self._zero_weight_piece_indices] / point.parameter
        )
        for player in equations.terms.players:
            change[player.squares] = residual[player.squares]
        if not change.any():
            return point
        unknowns = point.unknowns.copy()
        unknowns[equations.num_values : equations.first_policy] += change
        return equations.point_from_unknowns(unknowns)


def conditions_at_profile(
    instance: ModelInstance,
    profile: Profile,
    separate_occupancies: bool,
    prices: tuple[Array, ...] = (),
) -> EquilibriumConditions:
    """Returns the conditions at a profile, with that profile's exact values and occupancy.

    Args:
        separate_occupancies: Whether each player gets their own occupancy unknowns.
        prices: Each player's prices of their limits, if known.
    """
    problem, game = instance.problem, instance.problem.interface
    penalties = (
        limits.penalty_weight_above_prices(game, problem.objectives, prices) * problem.scales
    )
    objectives = _penalized_objectives(instance, penalties)
    weights = [
        max(each.entropy, *(own.typical_curvature for _, own in each.shocks.parts)) if each else 0
        for each in objectives
    ]
    scales = np.maximum(game.reward_ranges, weights)
    prior = with_full_support(game, problem.profile_by_seat(profile))
    equations = build_logit_equations(
        game, objectives, prior, scales, own_flows=separate_occupancies
    )
    point = _with_multipliers_from_prices(
        equations, equations.prior_point(FINAL_TEMPERATURE), prices
    )
    return EquilibriumConditions(instance, equations, point, penalties)


def _with_multipliers_from_prices(
    equations: LogitEquations, point: Point, prices: tuple[Array, ...]
) -> Point:
    """Returns `point` with each binding limit's multiplier initialized from its known price."""
    if not (equations.terms and point.terms and any(map(len, prices))):
        return point
    unknowns = point.unknowns.copy()
    for player, pieces in zip(equations.terms.players, point.terms.pieces, strict=True):
        log_mix, objective = unknowns[equations.num_values :][player.mix], player.objective
        firsts = np.array(
            [objective.first_piece_index(limit.group) for limit in objective.limits], int
        )
        for entry, price in enumerate(prices[player.number]):
            # Of a limit's lower and upper side, the one that is nearer to binding has the price.
            (sides,) = np.nonzero(objective.price_index_by_constraint == entry)
            side = sides[pieces[firsts[sides]].argmax()]
            limit, first = objective.limits[side], firsts[side]
            multiplier = price * abs(limit.unit) / (limit.weight or 1)
            if UNSMOOTHED < multiplier < 1 - UNSMOOTHED:
                log_mix[first : first + 2] = np.log([multiplier, 1 - multiplier])
    point = equations.with_exact_values(equations.point_from_unknowns(unknowns))
    return equations.with_exact_values(newton.drop_inferior_actions(equations, point))


def _penalized_objectives(instance: ModelInstance, penalties: Array) -> list[Objective | None]:
    """Returns each player's objective, with exact penalties of these weights for the hard limits.

    A term with weight 0 keeps its occupancy unknowns, so that all instances have equally many.
    """
    problem, objectives = instance.problem, []
    for player, has_terms in enumerate(has_occupancy_terms(problem)):
        objective = problem.objectives[player]
        if has_terms and not (objective and objective.needs_occupancy):
            objective = objective or Objective.zero(problem.interface, player)
            objective = dataclasses.replace(objective, entropy=_NEGLIGIBLE_ENTROPY)
        objectives.append(objective and objective.with_hard_limits_as_penalties(penalties[player]))
    return objectives
