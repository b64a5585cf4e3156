"""The planner's problem: a game of one player, whose objective is the weighted sum of all."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base.arrays import Array, Sparse, scale_columns
from cmg_spiel.errors import InputError
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.chains.occupancy import finite
from cmg_spiel.model.game import MarkovGame, game_of, interface_of, names_of
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming.names import Names
from cmg_spiel.model.tables import Tables
from cmg_spiel.planner.plans import Plans
from cmg_spiel.utilities.objective import Objective


class Welfare:
    """Each seat's utility as a function of the planner's occupancy.

    Args:
        weights: One for each seat.
    """

    def __init__(
        self, game: MarkovGame, plans: Plans, objectives: Sequence[Objective | None], weights: Array
    ) -> None:
        self._game, self._plans, self._weights = game, plans, weights
        given = interface_of(game)
        rewards = sum(weight * plans.rewards(seat) for seat, weight in enumerate(weights))
        self.tables = Tables(
            *(
                Moves([plans.choices]),
                plans.transitions,
                np.asarray(rewards)[None],
                given.discounts[:1],
            ),
            *(given.initial, np.ones((1, given.num_states), bool), given.ended),
            *(given.can_stall, given.longest_episode),
        )
        self._objectives = [each for each in objectives if each]
        self._parts = {each.player: self._lifted(each) for each in self._objectives}
        self._curved = [each for each in self._objectives if each.entropy or each.functions]

    def problem(self, tolerance: float) -> Problem:
        total, hard = None, list[tuple[float, Sparse]]()
        for seat, part in self._parts.items():
            part = _weighted(_without_repeats(part, hard), self._weights[seat])
            total = part if total is None else total + part
        if total is not None and self._curved:
            total = dataclasses.replace(total, functions=(self._function(),))
        actions = tuple(map(str, range(self._plans.choices.width)))
        game = game_of(
            self.tables, Names(names_of(self._game).states, (actions,), ("the planner",))
        )
        return Problem(game, (total or None,), tolerance, symmetric=False)

    def utilities(self, time: Array) -> Array:
        """Each seat's at a `[P]` occupancy, with nothing charged for hard limits."""
        rewards = [self._plans.rewards(seat) for seat in range(self._plans.seats)]
        is_endless, time = time == np.inf, finite(time)
        found = np.array([-np.inf if own[is_endless].any() else time @ own for own in rewards])
        for seat, part in self._parts.items():
            found[seat] += part.with_penalty(0).value(time)
        for own in self._curved:
            from cmg_spiel.planner import curved

            found[own.player] += curved.value(self._game, self._plans, own, time)
        return found

    def _lifted(self, own: Objective) -> Objective:
        """A player's squares and maxima. `curved` has the rest."""
        plans, zero = self._plans, Objective.zero(self.tables, 0)
        return dataclasses.replace(
            zero,
            squares=plans.lifted(own.player, own.squares),
            pieces=plans.lifted(own.player, own.pieces),
            **{
                name: getattr(own, name)
                for name in ("offsets", "groups", "constant", "limits", "hard_groups")
            },
        )

    def _function(self) -> Any:
        from cmg_spiel.planner import curved
        from cmg_spiel.utilities.custom.tracing import traced
        from cmg_spiel.utilities.custom.validation import validated

        function = curved.summed(self._game, self._plans, self._curved, self._weights)
        if not any(own.functions for own in self._curved):
            return traced(function, 0, self.tables.uniform_profile())
        try:
            return validated(function, 0, self.tables)
        except InputError as error:
            if "is not concave" not in str(error):
                raise
            raise InputError(
                "optimum needs terms that are concave in all players' occupancies together, and a "
                "Custom function is concave only in its player's own."
            ) from None


def check_concave(game: MarkovGame, objectives: Sequence[Objective | None]) -> None:
    if any(each and each.shocks for each in objectives):
        raise InputError(
            "optimum takes no Logit, Probit or Effort. They read each player's own mix of actions, "
            "which a planner who picks joint actions does not leave them."
        )
    if np.ptp(game.discounts):
        raise InputError("optimum needs one discount for all players, since they share one plan.")


def _without_repeats(own: Objective, known: list[tuple[float, Sparse]]) -> Objective:
    """Without the hard limits that another player has too. It adds the rest to those `known`."""
    repeats = []
    for group in own.hard_groups:
        offset, column = own.offsets[first := own.first_piece(group)], own.pieces[:, [first]]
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


def _weighted(own: Objective, weight: float) -> Objective:
    """A hard limit holds whatever its player's weight."""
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
