"""The path of a population whose players all play one policy.

At each point these are the equations of one player, against rivals who play that point's policy.
So the Jacobian is that player's, plus what a change of the rivals' policy does to their problem.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.algorithms.homotopy import chart
from cmg_spiel.algorithms.homotopy.equations import Equations, Point
from cmg_spiel.algorithms.homotopy.linear.population import PopulationFactors, PopulationJacobian
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Matrix, Profile, hstack, to_dense
from cmg_spiel.model.populations.tables import Opposition, PopulationTables
from cmg_spiel.model.tables import GameInterface, Tables
from cmg_spiel.utilities.equality import is_symmetric
from cmg_spiel.utilities.objective import Objective


def equations_of(
    game: GameInterface,
    objectives: Sequence[Objective | None],
    prior: Profile,
    *more: Any,
    **named: Any,
) -> Equations:
    """Returns the logit equations for a game: `Equations` for a table, and `PopulationEquations`
    for a population. Further arguments go to the constructor.
    """
    if isinstance(game, Tables):
        return Equations(game, objectives, prior, *more, **named)
    assert isinstance(game, PopulationTables) and game.num_players == 1
    return PopulationEquations(game, objectives, prior, *more, **named)


class PopulationEquations(Equations):
    """The logit equations of a symmetric population.

    `tables` is the one-player game against the prior. Each point holds its own such game as
    `alone`.
    """

    def __init__(
        self,
        game: PopulationTables,
        objectives: Sequence[Objective | None],
        prior: Profile,
        *more: Any,
        **named: Any,
    ) -> None:
        self._game, (self._objective,) = game.with_matrices(), objectives
        self._prior = game.choices[0].pack(prior[0])
        self._plain = Equations(*self.game_at(self._prior, objectives), prior, *more, **named)
        vars(self).update(vars(self._plain))

    def with_game(self, game: GameInterface, objectives: Sequence[Objective | None]) -> "Equations":
        assert isinstance(game, PopulationTables)
        equations = copy.copy(self)
        equations._game, (equations._objective,) = game.with_matrices(), objectives
        equations._plain = self._plain.with_game(*equations.game_at(self._prior, objectives))
        vars(equations).update(vars(equations._plain))
        return equations

    def game_at(
        self, policy: Array, objectives: Sequence[Objective | None]
    ) -> tuple[Tables, Sequence[Objective | None]]:
        faced = self._rivals_playing(policy).faced
        return faced.tables, [own and own.against((policy,), faced) for own in objectives]

    def stacked(self, profile: Profile) -> Array:
        return super().stacked(
            profile[:1] if is_symmetric(profile) else (np.mean(profile, axis=0),)
        )

    def from_unknowns(self, unknowns: Array) -> Point:
        clock.current().check()
        weights = chart.floored_exp(np.nan_to_num(unknowns[self.first_policy : -1]))
        policy = weights / self.stack.own_totals(weights)
        alone = self._plain.with_game(*self.game_at(policy, [self._objective]))
        return alone.from_unknowns(unknowns)._replace(alone=alone)

    def with_exact_values(self, point: Point) -> Point:
        revalued: Point = point.alone.with_exact_values(point)
        return revalued._replace(alone=point.alone)

    def jacobian(self, point: Point, damping: Array | None = None) -> Any:
        views = self._game.rules.views
        own = point.alone.jacobian(point, damping)
        return PopulationJacobian.from_single_player(
            own, self._rival_derivatives(point), views.situations
        )

    def factor_jacobian(self, jacobian: Any, *, transposed: bool = False) -> Any:
        return PopulationFactors(jacobian, transposed)

    def _rivals_playing(self, policy: Array) -> Opposition:
        return self._game.opposed_by([(policy, self._game.rules.views.players - 1)])

    def _rival_derivatives(self, point: Point) -> tuple[Array, Array, Array]:
        """Returns the equations' derivatives in the rivals' log policy, in coordinate format."""
        game, alone, e, states = self._game, point.alone, point.parameter, self.stack.states
        size, objective, scale = len(states), self._objective, self.scales[0]
        values = point.unknowns[: self.num_values]
        # The probabilities sum to 1, so a constant has no slope, and would only cost digits.
        futures = game.discounts[0] * (values - values.mean())
        paid = game.centred_rewards if len(game.rewards) != size else None
        features, found = None, [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        if alone.terms and point.terms and objective:
            (player,), unknowns = alone.terms.players, point.terms.unknowns
            occupancy = np.exp(unknowns[player.log_occupancy])[states] * point.policy
            if objective.reads_moves:
                counts = objective.squares.shape[1], len(objective.offsets)
                features = hstack([objective.squares, objective.pieces])
                units = np.repeat([np.sqrt(scale), scale], counts)
                prices = np.concatenate([2 * unknowns[player.squares], player.mixes(unknowns)[0]])
                places, gains = np.r_[player.squares, player.mix], np.repeat([1, 1 - e], counts)

        def add_means(table: Matrix, rows: Array, gains: Array, columns: Array) -> None:
            entries = sparse.coo_array(table)
            weights = entries.data * occupancy[entries.row] * gains[entries.col]
            found.append((size + rows[entries.col], columns[entries.row], weights))

        reads_crowd = paid is not None or features is not None
        for slope in self._rivals_playing(point.policy).slopes(reads_crowd):
            clock.current().check()
            columns, change = slope.columns[states], slope.transitions @ futures
            if paid is not None:
                change += (1 - e) * (slope.averager @ paid) / scale
            if point.terms:
                gain = game.discounts[0] / point.terms.inflows[0]
                add_means(slope.transitions, np.r_[player.log_occupancy], gain, columns)
            if features is not None:
                means = to_dense(slope.averager @ features) / units
                change -= (1 - e) * means @ prices
                add_means(means, places, gains, columns)
            found.append((np.arange(size), columns, change))
        rows, columns, entries = map(np.concatenate, zip(*found, strict=True))
        return rows, columns, entries
