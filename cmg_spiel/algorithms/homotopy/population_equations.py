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
from cmg_spiel.algorithms.homotopy.equations import LogitEquations, Point
from cmg_spiel.algorithms.homotopy.linear.population import PopulationFactors, PopulationJacobian
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Matrix, Profile, hstack, to_dense
from cmg_spiel.model.populations.tables import PopulationTables, ProblemAgainstRivals
from cmg_spiel.model.tables import GameInterface, Tables
from cmg_spiel.utilities.equality import all_policies_equal
from cmg_spiel.utilities.objective import Objective


def build_logit_equations(
    game: GameInterface,
    objectives: Sequence[Objective | None],
    prior: Profile,
    *more: Any,
    **named: Any,
) -> LogitEquations:
    """Returns the logit equations of a table or of a symmetric population.

    The arguments are those of `LogitEquations`.
    """
    if isinstance(game, Tables):
        return LogitEquations(game, objectives, prior, *more, **named)
    assert isinstance(game, PopulationTables) and game.num_players == 1
    return PopulationEquations(game, objectives, prior, *more, **named)


class PopulationEquations(LogitEquations):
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
        self._game, (self._objective,) = game.with_explicit_transitions(), objectives
        self._prior = game.choices[0].pack(prior[0])
        self._plain = LogitEquations(
            *self.game_against_policy(self._prior, objectives), prior, *more, **named
        )
        vars(self).update(vars(self._plain))

    def with_game(
        self, game: GameInterface, objectives: Sequence[Objective | None]
    ) -> "LogitEquations":
        assert isinstance(game, PopulationTables)
        equations = copy.copy(self)
        equations._game, (equations._objective,) = game.with_explicit_transitions(), objectives
        equations._plain = self._plain.with_game(
            *equations.game_against_policy(self._prior, objectives)
        )
        vars(equations).update(vars(equations._plain))
        return equations

    def game_against_policy(
        self, policy: Array, objectives: Sequence[Objective | None]
    ) -> tuple[Tables, Sequence[Objective | None]]:
        faced = self._rivals_playing(policy).as_faced_problem
        return faced.tables, [
            own and own.with_opponents_fixed((policy,), faced) for own in objectives
        ]

    def stack_profile(self, profile: Profile) -> Array:
        return super().stack_profile(
            profile[:1] if all_policies_equal(profile) else (np.mean(profile, axis=0),)
        )

    def point_from_unknowns(self, unknowns: Array) -> Point:
        clock.current().check()
        weights = chart.floored_exp(np.nan_to_num(unknowns[self.first_policy : -1]))
        policy = weights / self.stack.policy_totals_by_choice(weights)
        alone = self._plain.with_game(*self.game_against_policy(policy, [self._objective]))
        return alone.point_from_unknowns(unknowns)._replace(alone=alone)

    def with_exact_values(self, point: Point) -> Point:
        revalued: Point = point.alone.with_exact_values(point)
        return revalued._replace(alone=point.alone)

    def jacobian(self, point: Point, damping: Array | None = None) -> Any:
        views = self._game.rules.views
        own = point.alone.jacobian(point, damping)
        return PopulationJacobian.from_single_player(
            own, self._rival_derivatives(point), views.aggregate_states
        )

    def factor_jacobian(self, jacobian: Any, *, transposed: bool = False) -> Any:
        return PopulationFactors(jacobian, transposed)

    def _rivals_playing(self, policy: Array) -> ProblemAgainstRivals:
        return self._game.problem_against([(policy, self._game.rules.views.players - 1)])

    def _rival_derivatives(self, point: Point) -> tuple[Array, Array, Array]:
        """Returns the equations' derivatives in the rivals' log policy, in coordinate format."""
        game, alone, e, states = self._game, point.alone, point.parameter, self.stack.states
        size, objective, scale = len(states), self._objective, self.scales[0]
        values = point.unknowns[: self.num_values]
        # The probabilities sum to 1, so a constant has no slope, and would only cost digits.
        futures = game.continuation[0] * values
        futures = futures - futures.mean()
        paid = game.centred_rewards if len(game.rewards) != size else None
        features, found = None, [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        if alone.terms and point.terms and objective:
            (player,), unknowns = alone.terms.players, point.terms.unknowns
            occupancy = np.exp(unknowns[player.log_occupancy])[states] * point.policy
            if objective.depends_on_joint_actions:
                counts = objective.squares.shape[1], len(objective.offsets)
                features = hstack([objective.squares, objective.pieces])
                units = np.repeat([np.sqrt(scale), scale], counts)
                prices = np.concatenate(
                    [2 * unknowns[player.squares], player.piece_weights(unknowns)[0]]
                )
                places, gains = np.r_[player.squares, player.mix], np.repeat([1, 1 - e], counts)

        def add_means(table: Matrix, rows: Array, gains: Array, columns: Array) -> None:
            entries = sparse.coo_array(table)
            weights = entries.data * occupancy[entries.row] * gains[entries.col]
            found.append((size + rows[entries.col], columns[entries.row], weights))

        reads_crowd = paid is not None or features is not None
        for slope in self._rivals_playing(point.policy).rival_derivatives(reads_crowd):
            clock.current().check()
            columns, change = slope.columns[states], slope.transitions @ futures
            if paid is not None:
                change += (1 - e) * (slope.averager @ paid) / scale
            if point.terms:
                gain = game.continuation[0] / point.terms.inflows[0]
                add_means(slope.transitions, np.r_[player.log_occupancy], gain, columns)
            if features is not None:
                means = to_dense(slope.averager @ features) / units
                change -= (1 - e) * means @ prices
                add_means(means, places, gains, columns)
            found.append((np.arange(size), columns, change))
        rows, columns, entries = map(np.concatenate, zip(*found, strict=True))
        return rows, columns, entries
