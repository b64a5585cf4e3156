"""The conditions of an equilibrium, at a point that may meet them.

They are the homotopy's equations at a parameter `e` that is as good as 0. Its chart coordinates
pass smoothly from an action's probability to its loss in value, so the support may change.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from cmg_spiel.algorithms.homotopy import newton
from cmg_spiel.algorithms.homotopy.equations import Equations, Point
from cmg_spiel.algorithms.homotopy.population_equations import equations_of
from cmg_spiel.algorithms.homotopy.refinement import RefinedSolver
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation import limits
from cmg_spiel.model.profile import floored
from cmg_spiel.parameters.model import Instance
from cmg_spiel.utilities.objective import Objective, has_nests
from cmg_spiel.utilities.term import parts_of, per_player
from cmg_spiel.utilities.within_states import acts_within_states

E = 1e-13
_SHARP = 1e-9
"""At a lower temperature, an action is in use or not."""
_OUT_OF_USE = 1e3 * E
_STALE_FLOW = 0.3
_TRACE = 1e-300


@dataclasses.dataclass(frozen=True, eq=False)
class Conditions:
    """An equilibrium's conditions at a point: `C` residuals for actions, then `X` for terms.

    Attributes:
        penalties: `[n]`: the weights that stand for hard limits.
    """

    instance: Instance
    equations: Equations
    point: Point
    penalties: Array

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, since factors cannot be sent to a worker."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def with_point(self, point: Point) -> "Conditions":
        return dataclasses.replace(self, point=point)

    def at(self, instance: Instance, coordinates: Array) -> "Conditions":
        """The conditions at other values of the parameters, or at other coordinates."""
        equations = self.equations
        if instance is not self.instance:
            objectives = _objectives(instance, self.penalties)
            equations = equations.of_game(instance.problem.interface, objectives)
            if equations.first_policy != self.equations.first_policy:
                raise InputError(
                    "The model's terms are others than at its first values. A parameter may change "
                    "only numbers, so give a term the weight 0 where it is to have no effect."
                )
        point = self._remeasured(equations, equations.at(coordinates))
        return Conditions(instance, equations, point, self.penalties)

    def refreshed(self) -> "Conditions":
        """The same point, with the stale losses in value of what is out of use measured anew."""
        equations, coordinates = self.equations, self.point.coordinates.copy()
        of_terms = self.point.terms.residual if self.point.terms else np.zeros(0)
        misses = np.concatenate([of_terms, equations.misses(self.point)])
        unused = self.sharp_places[coordinates[self.sharp_places] < -_OUT_OF_USE]
        losses = coordinates[unused] + misses[unused - equations.num_values]
        coordinates[unused] = np.minimum(losses, -_OUT_OF_USE)
        return self.with_point(equations.at(coordinates)) if len(unused) else self

    @functools.cached_property
    def solver(self) -> RefinedSolver:
        return RefinedSolver(self.equations, self.point)

    @functools.cached_property
    def profile(self) -> Profile:
        return self.instance.problem.for_all(self.equations.profile(self.point))

    @property
    def residual(self) -> Array:
        point = self.point
        return np.concatenate([point.residual, point.terms.residual if point.terms else []])

    @property
    def defect(self) -> float:
        return self.equations.defects(self.point)[1]

    @functools.cached_property
    def policy_places(self) -> Array:
        """Where the policies stand among the unknowns."""
        return self.equations.first_policy + np.arange(self.equations.stack.size)

    @functools.cached_property
    def mix_places(self) -> Array:
        """Where the pieces of the terms' maxima stand among the unknowns, if they have weight."""
        places = np.zeros(self.equations.first_policy, bool)
        of_terms = places[self.equations.num_values :]
        for player in self.equations.terms.players if self.equations.terms else ():
            of_terms[player.mix] = True
        of_terms[self._weightless] = False
        if self.equations.terms:
            of_terms[self.equations.terms.copies] = False
        return np.flatnonzero(places)

    @functools.cached_property
    def sharp_places(self) -> Array:
        """The actions and pieces whose coordinate has a corner at 0, where they come into use."""
        places = np.concatenate([self.mix_places, self.policy_places])
        return places[self.point.temperatures[places - self.equations.first_log] < _SHARP]

    @property
    def is_sharp(self) -> Array:
        """Boolean `[C]`: the choices among `sharp_places`."""
        return np.asarray(self.point.temperatures[-self.equations.stack.size :] < _SHARP)

    @functools.cached_property
    def is_outcome(self) -> Array:
        """Boolean `[C]`: the successes and failures of efforts."""
        if not has_nests(self.instance.problem.objectives):
            return np.zeros(self.equations.stack.size, bool)
        parts = []
        for own in self.instance.problem.all_objectives:
            pairs = own.shocks.nests.pairs if own.shocks.nests else ()
            parts.append(np.isin(own.choices.actions, [pair[:2] for pair in pairs]))
        return self.equations.stack.join(parts) > 0

    def label_of(self, choice: int) -> str:
        game, stack = self.instance.problem.game, self.equations.stack
        player, state = stack.owners[choice], stack.states[choice]
        own = self.equations.tables.moves.choices[player]
        action = own.actions[stack.places[player].searchsorted(choice)]
        name, label = self.instance.problem.seat_names[player], game.action_names[player][action]
        return f"{name}'s action {label!r} in state {game.state_names[state]!r}"

    @functools.cached_property
    def _weightless(self) -> Array:
        """Where the pieces of each maximum that is all 0 stand among the terms' unknowns."""
        found = [np.zeros(0, int)]
        for player in self.equations.terms.players if self.equations.terms else ():
            own = player.objective
            sizes = abs(player.features).sum(axis=0)[own.squares.shape[1] :] + np.abs(own.offsets)
            totals = np.bincount(own.groups, sizes)[own.groups]
            found.append(player.mix.start + np.flatnonzero(totals == 0))
        return np.concatenate(found)

    def _remeasured(self, equations: Equations, point: Point) -> Point:
        """Solves for the unknowns that are not smooth in a parameter, where that is explicit.

        The statistic of a square grows as the root of its weight. A maximum without weight has
        any mix, and with the least weight one alone. The log time in a state that play begins
        to reach leaps.
        """
        if not (equations.terms and point.terms):
            return point
        flows = (point.terms.residual[visits] for visits in equations.terms.flows.values())
        if max(np.abs(flow).max() for flow in flows) > _STALE_FLOW:
            point = equations.revalued(point)
        assert point.terms
        change = np.zeros(equations.terms.size)
        change[self._weightless] = point.terms.residual[self._weightless] / point.parameter
        for player in equations.terms.players:
            change[player.squares] = point.terms.residual[player.squares]
        if not change.any():
            return point
        unknowns = point.unknowns.copy()
        unknowns[equations.num_values : equations.first_policy] += change
        return equations.from_unknowns(unknowns)


def conditions_beside(
    instance: Instance, profile: Profile, own_flows: bool, prices: tuple[Array, ...] = ()
) -> Conditions:
    """The conditions at a profile, with the values that this profile truly has.

    Args:
        own_flows: Whether the players' discounts may come apart.
        prices: Those of the limits, if they are known.
    """
    tables = instance.problem.interface
    weight = limits.weight_above(tables, instance.problem.objectives, prices)
    penalties = weight * instance.problem.scales
    objectives = _objectives(instance, penalties)
    stakes = [max(each.entropy, each.shocks.usual_curvature) if each else 0 for each in objectives]
    scales = np.maximum(tables.reward_ranges, stakes)
    prior = floored(tables, instance.problem.seated(profile))
    equations = equations_of(tables, objectives, prior, scales, own_flows=own_flows)
    point = equations.beside_prior(E)
    return Conditions(instance, equations, _priced(equations, point, prices), penalties)


def _priced(equations: Equations, point: Point, prices: tuple[Array, ...]) -> Point:
    """The point with each binding limit's two tied pieces mixed as its price says."""
    if not (equations.terms and any(map(len, prices))):
        return point
    unknowns = point.unknowns.copy()
    assert point.terms
    for player, pieces in zip(equations.terms.players, point.terms.pieces, strict=True):
        mix, own = unknowns[equations.num_values :][player.mix], player.objective
        firsts = np.array([own.first_piece(limit.group) for limit in own.limits], int)
        for entry, price in enumerate(prices[player.number]):
            (sides,) = np.nonzero(own.price_entries == entry)
            limit, first = own.limits[side := sides[pieces[firsts[sides]].argmax()]], firsts[side]
            if _SHARP < (share := price * abs(limit.unit) / (limit.weight or 1)) < 1 - _SHARP:
                mix[first : first + 2] = np.log([share, 1 - share])
    point = equations.revalued(equations.from_unknowns(unknowns))
    return equations.revalued(newton.greedier(equations, point))


def _objectives(instance: Instance, penalties: Array) -> list[Objective | None]:
    """The penalized objectives, in which a term keeps its unknowns even at the weight 0."""
    problem, objectives = instance.problem, []
    for player, term in enumerate(
        per_player(problem.utility, problem.game.num_players)[: len(penalties)]
    ):
        objective = problem.objectives[player]
        has_flow = any(not acts_within_states(part) for part in parts_of(term))
        if has_flow and not (objective and objective.needs_occupancy):
            objective = objective or Objective.zero(problem.interface, player)
            objective = dataclasses.replace(objective, entropy=_TRACE)
        objectives.append(objective and objective.with_penalty(penalties[player]))
    return objectives
