"""The equations of the logit path, and their Jacobian.

Player i maximizes `(1 - e) u_i - e KL(policy || prior)`, with the divergence weighted by the
occupancy. With `y = log policy`, each player, state and legal action has the equation

    (1 - e) (r + df/dmu) + discount * P W - W - e (y - log prior) = 0

and each policy sums to 1. At `e = 1` the solution is the prior. `term_equations` supplies `df/dmu`
and the further unknowns that it needs. For a logit equilibrium, `-temperature (y - log anchor)`
joins the reward, as does the slope of any private shocks.

With one state and no terms this is the path of Turocy, "A dynamic homotopy interpretation of the
logistic quantal response equilibrium correspondence", Games and Economic Behavior 51, 2005.
"""

import copy
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmg_spiel.algorithms.engine.chains import MatrixChain
from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.algorithms.homotopy.linear.elimination import BlockElimination, TransposedElimination
from cmg_spiel.algorithms.homotopy.linear.jacobian import Jacobian
from cmg_spiel.algorithms.homotopy.linear.reduced import choose_schur_solver
from cmg_spiel.algorithms.homotopy.stacking import stacked_choices
from cmg_spiel.algorithms.homotopy.term_equations import TermEquations, TermPoint
from cmg_spiel.algorithms.homotopy.term_jacobian import term_jacobian_blocks
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.model.chains.occupancy import effective_horizon
from cmg_spiel.model.tables import GameInterface, Tables
from cmg_spiel.utilities.nests import NestDerivatives
from cmg_spiel.utilities.objective import Objective, any_needs_occupancy

_LOG_E_WEIGHT = 0.4
_RESIDUAL_PER_E = 0.2
_LONG_STEP = 20_000
"""In players times moves."""


class Point(NamedTuple):
    """The unknowns of the logit equations at one point, with the residuals and intermediate arrays
    there. `C` is the number of all players' choices, and `R` that of the moves.
    """

    parameter: float
    """The homotopy parameter `e`."""
    unknowns: Array
    coordinates: Array
    probabilities: Array
    """The exponentials of all logarithms among the unknowns."""
    temperatures: Array
    """The chart's temperature for each of those."""
    log_policy: Array
    """`[C]`."""
    policy: Array
    """`[C]`."""
    opponents: Array
    """`[n, R]`: the probability that the others play their part of a move."""
    rewards: Array
    """`[n, R]`, with what the terms add."""
    weighted: Array
    """`[n, R]`: the advantage of each move, times `opponents`."""
    residual: Array
    """`[C]`."""
    terms: TermPoint | None
    alone: Any = None
    """In a population: the `LogitEquations` of one player, against rivals who play this policy."""


class LogitEquations:
    """The equations of the logit path of one game from one prior.

    The unknowns form one vector: the values `W` `[n, S]`, those of the terms, `y` `[C]`, and
    `e`. Its tail from `first_log` up to `e` holds logarithms, which move in `chart` coordinates.

    Args:
        scales: `[n]`: each player's utility is divided by this.
        temperature: What remains at `e = 0`, in reward units.
        anchor: The prior of that logit equilibrium, if the path starts from another.
        own_flows: Give each player their own occupancy, even where they share a discount.
        solves_flows: Solve for the occupancy at each point, so that it is no unknown. That suits
            terms which read only a few statistics.
    """

    def __init__(
        self,
        tables: Tables,
        objectives: Sequence[Objective | None],
        prior: Profile,
        scales: Array,
        temperature: float = 0.0,
        anchor: Profile | None = None,
        *,
        own_flows: bool = False,
        solves_flows: bool = False,
    ) -> None:
        self._solves_flows = solves_flows
        self.tables, self.scales, self.own_flows = tables, scales, own_flows
        self.stack = stack = stacked_choices(tables.moves)
        self._log_prior, self._log_anchor = (
            np.log(self.stack_profile(each)) for each in (prior, anchor or prior)
        )
        self._origins = tables.reward_origins[:, None]
        self._final_temperatures = (temperature / scales)[stack.owners]
        self.rounding_error = 1e-14 * effective_horizon(tables)
        self._is_logit = temperature > 0
        self.num_values = tables.num_players * tables.num_states
        self._set_game(tables, objectives)
        self.reduced_solver = choose_schur_solver(tables, self.first_policy)

    def _set_game(self, tables: Tables, objectives: Sequence[Objective | None]) -> None:
        self.tables, self.objectives, scales = tables, objectives, self.scales
        self._rewards = (tables.rewards - self._origins) / scales[:, None]
        self.terms = None
        if any_needs_occupancy(objectives):
            self.terms = TermEquations(
                tables, objectives, scales, self.own_flows, self._solves_flows
            )
        shocks = {i: each.shocks for i, each in enumerate(objectives) if each and each.shocks}
        self._shocks = {i: each.without_nests() for i, each in shocks.items()}
        self._nests = {i: each.nests for i, each in shocks.items() if each.nests}
        usual = np.zeros((tables.num_players, tables.num_states))
        for i, each in shocks.items():
            usual[i] = each.by_state("typical_curvature", tables.num_states) / scales[i]
        self._usual_curvatures = usual[self.stack.owners, self.stack.states]
        for i, nests in self._nests.items():
            self._usual_curvatures[self.stack.places[i]] += (
                nests.temperatures(tables.choices[i]) / scales[i]
            )
        self.first_policy = self.num_values + (self.terms.size if self.terms else 0)
        self.first_log = self.first_policy - (len(self.terms.curvatures) if self.terms else 0)
        # How much `log p` weighs in each logarithm's own equation at e = 0.
        self._curvatures = self._final_temperatures + self._usual_curvatures
        if self.terms:
            own = self._curvatures + self.terms.entropy_weights
            self._curvatures = np.concatenate([self.terms.curvatures, own])

    def with_game(
        self, game: GameInterface, objectives: Sequence[Objective | None]
    ) -> "LogitEquations":
        """Returns these equations for another game with the same joint actions and prior."""
        assert isinstance(game, Tables)
        equations = copy.copy(self)
        equations._set_game(game, objectives)
        return equations

    def game_against_policy(
        self, policy: Array, objectives: Sequence[Objective | None]
    ) -> tuple[Tables, Sequence[Objective | None]]:
        """Returns the game's tables and the objectives when the rivals play `policy`. Here they do
        not depend on it; `PopulationEquations` overrides this method.
        """
        return self.tables, objectives

    def stack_profile(self, profile: Profile) -> Array:
        """Returns a profile as one `[C]` vector over all players' choices."""
        pairs = zip(self.tables.moves.choices, profile, strict=True)
        return self.stack.join([own.pack(policy) for own, policy in pairs])

    def start(self) -> Point:
        """Returns the start of the path: the solution at `e = 1`, where all play the prior."""
        return self._prior_with_zero_values(1.0)

    def prior_point(self, e: float) -> Point:
        """Returns the point at the parameter `e` whose policy is the prior, with the prior's exact
        values. It is a first guess for Newton's method.
        """
        return self.with_exact_values(self._prior_with_zero_values(e))

    def with_exact_values(self, point: Point) -> Point:
        """Returns a point with the same policies, whose occupancy and values are recomputed by
        exact policy evaluation.
        """
        tables = self.tables
        joint = point.opponents[0] * point.policy[self.stack.parts[0]]
        chain = MatrixChain(tables.chain_from_move_probabilities(joint), tables.continuation)
        if self.terms and not self._solves_flows:
            unknowns = point.unknowns.copy()
            self.terms.set_log_occupancy(unknowns[self.num_values : self.first_policy], chain)
            point = self.point_from_unknowns(unknowns)
        missing = self.stack.policy_totals(point.residual * point.policy).reshape(
            tables.num_states, -1
        )
        unknowns = point.unknowns.copy()
        unknowns[: self.num_values] += chain.values(missing.T.ravel())
        return self.point_from_unknowns(unknowns)

    def _prior_with_zero_values(self, e: float) -> Point:
        prior = np.exp(self._log_prior)
        extra = self.terms.initial_unknowns(prior, e) if self.terms else np.zeros(0)
        values = np.zeros(self.num_values)
        return self.point_from_unknowns(np.concatenate([values, extra, self._log_prior, [e]]))

    def point_at(self, coordinates: Array) -> Point:
        """Returns the point with these chart coordinates, after normalizing its probabilities."""
        unknowns = coordinates.copy()
        logs = slice(self.first_log, -1)
        unknowns[logs] = chart.log_probabilities(
            coordinates[logs], self._chart_temperatures(coordinates[-1])
        )
        return self.point_from_unknowns(unknowns)

    def point_from_unknowns(self, unknowns: Array) -> Point:
        """Returns the `Point` at a vector of unknowns, with its residuals. The log probabilities in
        `unknowns` are normalized in place.
        """
        self._check_time_limit()
        tables, stack, e = self.tables, self.stack, float(unknowns[-1])
        y = unknowns[self.first_policy : -1]
        y -= np.log(stack.policy_totals_by_choice(chart.floored_exp(y)))
        policy = chart.floored_exp(y)
        opponents = stack.opponents(policy)

        values = unknowns[: self.num_values].reshape(-1, tables.num_states)
        own_gradient: Array | float = 0.0
        rewards, terms = self._rewards, None
        if self.terms:
            extra = unknowns[self.num_values : self.first_policy]
            terms = self.terms.evaluate(extra, y, policy, opponents, e)
            rewards, own_gradient = rewards + terms.rewards, terms.own_gradient

        future = (values * tables.continuation) @ tables.transitions.T
        # Taking W off before the average keeps the entries small when the discount is near 1.
        weighted = np.subtract(future, values.take(tables.moves.states, axis=1), order="C")
        weighted += (1 - e) * rewards
        weighted *= opponents
        local = stack.sum_by_choice(weighted) + (1 - e) * own_gradient
        local -= e * (y - self._log_prior)
        if self._is_logit:
            local -= (1 - e) * self._final_temperatures * (y - self._log_anchor)
        if self._shocks:
            local += (1 - e) * self._shock_derivatives(y)[0]
        for places, derivatives in self._nest_derivatives(y, e):
            local[places] += (1 - e) * derivatives.gradient

        logs = unknowns[self.first_log : -1]
        probabilities = policy
        if terms:
            head = chart.floored_exp(logs[: self.first_policy - self.first_log])
            probabilities = np.concatenate([head, probabilities])
        temperatures = self._chart_temperatures(e)
        coordinates = unknowns.copy()
        coordinates[self.first_log : -1] = probabilities + temperatures * logs
        return Point(
            e, unknowns, coordinates, probabilities, temperatures, y, policy, opponents,
            rewards, weighted, local, terms,
        )  # fmt: skip

    def jacobian(self, point: Point, damping: Array | None = None) -> Jacobian:
        """Returns the derivatives of the residuals in the unknowns.

        In `e` they are taken with `c log p` held still for probabilities at the floor. There the
        plain derivative grows as `1 / e` only to cancel again in chart coordinates.

        Args:
            damping: `[S]`: a cost per unit of probability that is moved, which damps a step.
        """
        stack = self.stack
        diagonal = -point.temperatures[-stack.size :]
        if self._shocks:
            shock_slopes, curvatures = self._shock_derivatives(point.log_policy)
            diagonal -= (1 - point.parameter) * (curvatures - self._usual_curvatures)
        if damping is not None:
            diagonal -= damping[stack.states] * point.policy
        blocks = stack.layout.assemble_entries(stack.parts, point.weighted, diagonal, point.policy)

        y = np.maximum(point.log_policy, chart.LOG_FLOOR)
        parameter_slope = -stack.sum_by_choice(point.rewards * point.opponents)
        parameter_slope -= y - self._log_prior
        if self._is_logit:
            parameter_slope += self._final_temperatures * (y - self._log_anchor)
        if self._shocks:
            parameter_slope -= shock_slopes + self._usual_curvatures * (point.log_policy - y)
        for places, derivatives in self._nest_derivatives(point.log_policy, e := point.parameter):
            entries = (1 - e) * derivatives.entries
            stack.layout.add(blocks, places[derivatives.rows], places[derivatives.columns], entries)
            parameter_slope[places] += (1 - e) * derivatives.drift - derivatives.gradient
        border = None
        if self.terms and point.terms:
            parameter_slope -= point.terms.own_gradient + self.terms.entropy_weights * (
                point.log_policy - y
            )
            border = term_jacobian_blocks(
                self.terms, point.terms, 0.0 if damping is None else damping.min()
            )
        self._check_time_limit()
        kernel = stack.average_over_rivals(point.opponents, self.tables.transitions)
        parts = blocks, kernel, parameter_slope, border, bool(self._nests)
        return Jacobian(stack, self.tables.continuation, *parts)

    def linearize(
        self, point: Point, damping: Array | None = None, accuracy: float = 1e-5
    ) -> "Linearization":
        """Factors the Jacobian. `accuracy` is the relative residual of any iterative solve."""
        self._check_time_limit()
        jacobian = self.jacobian(point, damping)._replace(accuracy=accuracy)
        return Linearization(self, point, self.factor_jacobian(jacobian))

    def factor_jacobian(self, jacobian: Jacobian, *, transposed: bool = False) -> Any:
        """Factors a Jacobian or its transpose."""
        return (TransposedElimination if transposed else BlockElimination)(
            jacobian, self.reduced_solver
        )

    def to_chart_step(self, point: Point, change: Array, parameter_change: float) -> Array:
        """Converts a small change of the unknowns and of `e` to the first-order change of the
        coordinates `x = p + c log p` in which the path is followed.
        """
        step = np.empty(len(change) + 1)
        step[:-1], step[-1] = change, parameter_change
        logs = slice(self.first_log, -1)
        step[logs] *= point.probabilities + point.temperatures
        if parameter_change:
            floored = np.maximum(point.unknowns[logs], chart.LOG_FLOOR)
            step[logs] += floored * (1 - self._curvatures) * parameter_change
        return step

    def metric(self, point: Point) -> Array:
        """Returns weights that measure a step by its change of the probabilities and of `log e`."""
        weights = np.zeros(len(point.unknowns))
        probabilities = point.probabilities
        weights[self.first_log : -1] = probabilities / (probabilities + point.temperatures)
        weights[-1] = _LOG_E_WEIGHT / point.parameter
        return weights

    def distance(self, first: Point, second: Point) -> float:
        """Returns the largest change between two points in a probability, `log e` or a gradient."""
        distance = np.abs(second.probabilities - first.probabilities).max()
        if self.terms and first.terms and second.terms:
            distance = np.maximum(distance, self.terms.distance(first.terms, second.terms))
        return float(
            np.maximum(distance, _LOG_E_WEIGHT * abs(second.parameter / first.parameter - 1))
        )

    def centred_residuals(self, point: Point) -> Array:
        """Returns each action's residual, less the mean residual under its player's policy."""
        return np.asarray(
            point.residual - self.stack.policy_totals_by_choice(point.residual * point.policy)
        )

    def largest_residuals(self, point: Point) -> tuple[Array, float]:
        """Returns the largest residual of the played actions in each state, and overall."""
        weights = self.metric(point)[self.num_values : -1]
        by_term, by_action = np.split(weights, [self.first_policy - self.num_values])
        residuals = self.centred_residuals(point)
        # An action out of use counts once its miss would bring it back.
        advantage = residuals + np.minimum(point.coordinates[self.first_policy : -1], 0)
        by_state = self.stack.state_maxima(np.maximum(np.abs(residuals) * by_action, advantage))
        for visits in self.terms.flows.values() if self.terms and not self._solves_flows else ():
            # A state's flow matters in proportion to the time spent there.
            by_term[visits] = np.exp(point.unknowns[self.num_values :][visits])
        of_terms = np.abs(point.terms.residual * by_term).max() if point.terms else 0.0
        return by_state, float(np.maximum(by_state.max(), of_terms))

    def is_accurate(self, point: Point) -> bool:
        """Whether a point's residual is small relative to `e`. The bound scales with `e` because
        only terms of that size determine the mix among tied actions.
        """
        return self.largest_residuals(point)[1] < max(
            _RESIDUAL_PER_E * point.parameter, self.rounding_error
        )

    def profile(self, point: Point) -> Profile:
        policy = np.where(point.log_policy > chart.LOG_FLOOR, point.policy, 0.0)
        return self.stack.split(policy / self.stack.policy_totals_by_choice(policy))

    def _shock_derivatives(self, log_policy: Array) -> Array:
        """Returns the shocks' gradient and curvature as `[2, C]`, in the players' scales."""
        slopes = np.zeros((2, self.stack.size))
        for player, shocks in self._shocks.items():
            own, places = self.tables.moves.choices[player], self.stack.places[player]
            slopes[:, places] = np.divide(
                shocks.slopes(own, log_policy[places]), self.scales[player]
            )
        return slopes

    def _nest_derivatives(
        self, log_policy: Array, e: float
    ) -> Iterator[tuple[Array, NestDerivatives]]:
        """Yields, for each player with nested-logit shocks or effort, the indices of their choices
        and the derivatives of those terms.
        """
        for player, nests in self._nests.items():
            own, places = self.tables.choices[player], self.stack.places[player]
            yield places, nests.derivatives(own, log_policy[places], e, self.scales[player])

    def _check_time_limit(self) -> None:
        """Raises `OutOfTime` if the time limit has passed. It checks only in large games, where a
        single step takes long.
        """
        if self.stack.parts.size > _LONG_STEP:
            clock.current().check()

    def _chart_temperatures(self, e: float) -> Array:
        return e + (1 - e) * self._curvatures


@dataclasses.dataclass(frozen=True)
class Linearization:
    """The factored Jacobian of the logit equations at one point. It returns its steps in the
    coordinates `x = p + c log p` of `chart`.
    """

    equations: LogitEquations
    point: Point
    elimination: BlockElimination

    @property
    def sign(self) -> float:
        """The sign of the determinant; 0 if the linear algebra cannot tell."""
        return self.elimination.sign

    def velocity(self) -> Array:
        """Returns `dx/de`, the derivative of the solution in the parameter."""
        jacobian = self.elimination.jacobian
        change = self.elimination.solve(
            jacobian.parameter_slope, jacobian.border and jacobian.border.parameter_slope
        )
        return self.equations.to_chart_step(self.point, change, 1.0)

    def newton_step(self, point: Point) -> Array:
        """Returns the Newton step that cancels the residual of a nearby `point`, using this
        Jacobian and holding `e` fixed.
        """
        change = self.elimination.solve(point.residual, point.terms and point.terms.residual)
        return self.equations.to_chart_step(self.point, change, 0.0)

    def newton_step_to_parameter(self, e: float) -> Array:
        """Returns the Newton step that also moves the parameter to `e`."""
        point, jacobian, shift = self.point, self.elimination.jacobian, e - self.point.parameter
        extra = None
        if point.terms and jacobian.border:
            extra = point.terms.residual + shift * jacobian.border.parameter_slope
        change = self.elimination.solve(point.residual + shift * jacobian.parameter_slope, extra)
        return self.equations.to_chart_step(point, change, shift)
