"""The planner's problem: a game of one player, whose objective is the weighted sum of all."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Sparse, scale_columns
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.chains.occupancy import finite_part
from cmg_spiel.model.game import MarkovGame, game_from_tables, interface_of, names_of
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import Names
from cmg_spiel.model.tables import Tables
from cmg_spiel.planner.plans import PlannerChoices
from cmg_spiel.utilities.objective import Objective


class Welfare:
    """The players' utilities as functions of the planner's `[P]` occupancy.

    Args:
        objectives, weights: One for each seat. In a population one seat stands for all players.

    Raises:
        InputError: The terms or the discounts allow no planner.
    """

    def __init__(
        self,
        game: MarkovGame,
        planner: PlannerChoices,
        objectives: Sequence[Objective | None],
        weights: Array,
    ) -> None:
        present = [each for each in objectives if each]
        if any(each.shocks for each in present):
            raise InputError(
                "optimum takes no Logit, Probit or Effort. They read each player's own mix of "
                "actions, which a planner who picks joint actions does not leave them."
            )
        if np.ptp(game.discounts):
            raise InputError(
                "optimum needs one discount for all players, since they share one plan."
            )
        self._game, self._planner, self._weights = game, planner, weights
        original = interface_of(game)
        self._tables = Tables(
            Moves([planner.choices]),
            planner.transitions,
            (weights @ planner.rewards)[None],
            original.discounts[:1],
            original.initial,
            np.ones((1, original.num_states), bool),
            original.ended,
            original.can_stall,
            original.longest_episode,
        )
        self._lifted = {each.player: self._to_planner_objective(each) for each in present}
        self._curved = [each for each in present if each.entropy or each.functions]

    def problem(self, tolerance: float) -> Problem:
        """Returns the one-player problem whose utility is the weighted sum of all utilities."""
        total, hard_limits = None, list[tuple[float, Sparse]]()
        for seat, part in self._lifted.items():
            part = _scaled_objective(
                _without_repeated_limits(part, hard_limits), self._weights[seat]
            )
            total = part if total is None else total + part
        if total is not None and self._curved:
            total = dataclasses.replace(total, functions=(self._traced_entropy_and_custom_terms(),))
        actions = tuple(map(str, range(self._planner.choices.width)))
        names = Names(names_of(self._game).states, (actions,), ("the planner",))
        return Problem(
            game_from_tables(self._tables, names), (total or None,), tolerance, symmetric=False
        )

    def utilities(self, occupancy: Array) -> Array:
        """Returns each seat's utility at a `[P]` occupancy, with no penalty for hard limits."""
        rewards = self._planner.rewards
        is_endless = occupancy == np.inf
        occupancy = finite_part(occupancy)
        utilities = np.where(rewards[:, is_endless].any(axis=1), -np.inf, rewards @ occupancy)
        for seat, part in self._lifted.items():
            utilities[seat] += part.with_hard_limits_as_penalties(0).value(occupancy)
        for own in self._curved:
            from cmg_spiel.planner import curved

            utilities[own.player] += curved.terms_value(self._game, self._planner, own, occupancy)
        return utilities

    def _to_planner_objective(self, own: Objective) -> Objective:
        """Rewrites a player's quadratic and piecewise-linear terms in the planner's occupancy."""
        kept = ("offsets", "groups", "constant", "limits", "hard_groups")
        return dataclasses.replace(
            Objective.zero(self._tables, 0),
            squares=self._planner.to_planner_rows(own.player, own.squares),
            pieces=self._planner.to_planner_rows(own.player, own.pieces),
            **{name: getattr(own, name) for name in kept},
        )

    def _traced_entropy_and_custom_terms(self) -> Any:
        """Returns the weighted sum of all entropies and `Custom` terms, as one function traced by
        JAX.
        """
        from cmg_spiel.planner import curved
        from cmg_spiel.utilities.custom.tracing import trace_and_hash
        from cmg_spiel.utilities.custom.validation import validate_custom_function

        total = curved.weighted_terms_function(
            self._game, self._planner, self._curved, self._weights
        )
        cells = self._planner.choices.cells

        def function(occupancies: Any) -> Any:
            return total(occupancies.own.ravel()[cells])

        if not any(own.functions for own in self._curved):
            return trace_and_hash(function, 0, self._tables.uniform_profile())
        try:
            return validate_custom_function(function, 0, self._tables)
        except InputError as error:
            if "is not concave" not in str(error):
                raise
            raise InputError(
                "optimum needs terms that are concave in all players' occupancies together, and a "
                "Custom function is concave only in its player's own."
            ) from None


def _without_repeated_limits(own: Objective, known: list[tuple[float, Sparse]]) -> Objective:
    """Returns a player's objective without the hard limits that an earlier player already has.

    `known` lists those limits as `(offset, cost column)`. This player's new ones are appended to
    it.
    """
    repeats = []
    for group in own.hard_groups:
        offset, column = own.offsets[first := own.first_piece_index(group)], own.pieces[:, [first]]
        if any(offset == other and not (column != same).nnz for other, same in known):
            repeats.append(group)
        else:
            known.append((offset, column))
    is_kept = ~np.isin(own.groups, repeats)
    numbers = {old: new for new, old in enumerate(np.unique(own.groups[is_kept]).tolist())}
    return dataclasses.replace(
        own,
        pieces=sparse.csr_array(own.pieces[:, np.flatnonzero(is_kept)]),
        offsets=own.offsets[is_kept],
        groups=np.unique(own.groups[is_kept], return_inverse=True)[1],
        limits=tuple(
            each._replace(group=numbers[each.group]) for each in own.limits if each.group in numbers
        ),
        hard_groups=tuple(numbers[group] for group in own.hard_groups if group in numbers),
    )


def _scaled_objective(own: Objective, weight: float) -> Objective:
    """Returns an objective multiplied by a welfare weight. Its hard limits are left unscaled."""
    factors = np.where(np.isin(own.groups, own.hard_groups), 1.0, weight)
    limits = (
        x if x.group in own.hard_groups else x._replace(weight=weight * x.weight)
        for x in own.limits
    )
    return dataclasses.replace(
        own,
        squares=np.sqrt(weight) * own.squares,
        pieces=scale_columns(own.pieces, factors),
        offsets=own.offsets * factors,
        constant=weight * own.constant,
        limits=tuple(limits),
    )
