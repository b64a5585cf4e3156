"""The `Limit` term, which bounds the mean of any cost."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmg_spiel.base import checks
from cmg_spiel.base.arrays import Array
from cmg_spiel.errors import InputError
from cmg_spiel.model.game import MarkovGame, interface_of, names_of
from cmg_spiel.model.naming.names import names_without_time
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.utilities import costs
from cmg_spiel.utilities.counting import check_term_counts_something, term_label
from cmg_spiel.utilities.objective import Constraint, Objective
from cmg_spiel.utilities.term import Sum, Term, summands_of


@dataclasses.dataclass(frozen=True, eq=False)
class Limit(Term):
    """A hard limit on the mean of a cost, or with a weight the penalty `-weight * excess`.

    The mean is per step, over the discounted time, or with discount 1 the total of an episode.

    >>> Limit(lambda joint_action: joint_action.count("fast"), 0.5, shared=True)
    Limit(<lambda>, at_most=0.5, shared=True)

    Args:
        cost: An array `[S]`, `[S, A_i]` or `[S, A_1..A_n]`, or a function that names what it needs
            of `state`, `action`, `joint_action`, `next_state` and `player`. It is called once for
            each combination of those. In a `PopulationGame` it may name `state`, `own`, `action`,
            `role`, `world`, `rivals`, `everyone` and `crowd`.
        at_most, at_least: The bounds on the mean. Give either, or both. In a game from
            `finite_horizon`, `at_most` may be `{time: bound}`. That bounds the expected cost of
            each of those steps, with a price for each in the rewards of that step.
        weight: What a unit of excess costs. If infinite, the limit is hard.
        shared: Makes it one limit with one price, for all players who have it.
        traded: Makes it a market for permits. The bounds are then on the sum of the mean costs of
            all players who have it, and each pays one price on their own cost.
    """

    cost: ArrayLike | Callable[..., Any] | costs.Costs
    at_most: Any = None
    _: dataclasses.KW_ONLY
    at_least: float | None = None
    weight: float = math.inf
    shared: bool = False
    traded: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "at_most", _read_upper_bound(self.at_most))
        if isinstance(self.at_most, dict) and self.at_least is not None:
            raise InputError("A Limit with a bound for each time takes no at_least.")
        if self.at_most is None and self.at_least is None:
            raise InputError("A Limit needs at_most, at_least or both.")
        if self.at_most is not None and self.at_least is not None and self.at_least > self.at_most:
            raise InputError(
                f"Limit's at_least, {self.at_least:g}, is above its at_most, {self.at_most:g}."
            )
        for name in ("shared", "traded"):
            if not isinstance(value := getattr(self, name), bool | np.bool):
                raise InputError(f"Limit's {name} must be True or False, not {value!r}.")
            object.__setattr__(self, name, bool(value))
        if self.traded and (self.shared or self.weight < math.inf):
            raise InputError("A traded Limit is hard and has one price. Give no weight or shared.")
        if callable(self.cost):
            costs.bind_cost_arguments_by_name(self.cost)

    def __repr__(self) -> str:
        given = (f for f in dataclasses.fields(self)[1:] if getattr(self, f.name) != f.default)
        settings = "".join(f", {field.name}={getattr(self, field.name)!r}" for field in given)
        return f"Limit({costs.cost_label(self.cost)}{settings})"

    def _resolved(self, game: MarkovGame, players: list[int]) -> Term:
        cost = costs.tabulate_cost(self.cost, game, players)
        if not isinstance(self.at_most, dict):
            return dataclasses.replace(self, cost=cost)
        steps, discount = names_of(game).steps, game.discounts[players[0]]
        if max(self.at_most) >= steps:
            raise InputError(
                f"{term_label(self)} has a bound for the time {max(self.at_most)}, so it needs a "
                f"game from finite_horizon with at least {max(self.at_most) + 1} steps."
            )
        if np.ptp(game.discounts[players]) or not discount:
            raise InputError("A Limit with a bound for each time needs one discount, above 0.")
        # The occupancy gives each step this weight, so the bound must have it too.
        unit = interface_of(game).units[players[0]]
        return Sum(
            tuple(
                dataclasses.replace(
                    self, cost=cost.at_time(game, time), at_most=bound * unit * discount**time
                )
                for time, bound in self.at_most.items()
            )
        )

    def _check(self, game: MarkovGame, players: list[int]) -> None:
        by_player, names = {i: self._coefficients(game, i) for i in players}, names_of(game)
        plain = names if names.steps else names_without_time(names) or names
        action = (names.action_values or names.actions)[players[0]][0]
        advice = (
            f"A function gets states such as {(plain.state_values or plain.states)[0]!r} and "
            f"actions {'as indices' if names.arrays else f'such as {action!r}'}, and is not asked "
            "about the state 'terminal'."
        )
        check_term_counts_something(self, game, by_player, f"Its cost is 0 everywhere. {advice}")
        if game.discounts[players].max() < 1 and not any(map(np.ptp, by_player.values())):
            raise InputError(f"The cost of {term_label(self)} is the same at every step. {advice}")

    def _coefficients(self, game: MarkovGame, player: int) -> Array:
        """Returns the player's cost as a vector by choice or by move."""
        return costs.tabulate_cost(self.cost, game, [player]).coefficients(game, player)

    def _objective(self, game: MarkovGame, zero: Objective) -> Objective:
        return self._objective_among(game, zero, [self] * game.num_players)

    def _holders(self, player: int, entries: Sequence[Term | None]) -> dict[int, "Limit"]:
        """Returns each player's copy of this shared or traded limit of `player`.

        Copies have equal settings. Where a player has several such, they pair up in order.
        """

        def alike(entry: Term | None) -> list[Limit]:
            limits = (term for term in summands_of(entry) if isinstance(term, Limit))
            return [each for each in limits if each._settings == self._settings]

        place, lists = alike(entries[player]).index(self), enumerate(map(alike, entries))
        return {holder: own[place] for holder, own in lists if place < len(own)}

    @property
    def _settings(self) -> tuple[Any, ...]:
        return self.at_most, self.at_least, self.weight, self.shared, self.traded

    def _objective_among(
        self, game: MarkovGame, zero: Objective, entries: Sequence[Term | None]
    ) -> Objective:
        coefficients, objective, holders = self._coefficients(game, zero.player), zero, {}
        if self.traded or (self.shared and interface_of(game).roles):
            holders = self._holders(zero.player, entries)
        # All holders count in one unit, so that they can have one price.
        is_alike = isinstance(game, PopulationGame)
        distinct = {id(own) if is_alike else i: (i, own) for i, own in holders.items()}.values()
        reachable = np.concatenate(
            [_at_reachable_states(game, i, own._coefficients(game, i)) for i, own in distinct]
            or [_at_reachable_states(game, zero.player, coefficients)]
        )
        coefficients = coefficients.clip(lowest := reachable.min(), highest := reachable.max())
        # A discounted occupancy sums to 1, so a constant can be subtracted, which saves digits.
        origin = float(np.clip(0, lowest, highest)) if game.discounts[zero.player] < 1 else 0.0
        size = float(np.abs(coefficients - origin).max() or abs(origin) or 1.0)
        for unit, bound in ((size, self.at_most), (-size, self.at_least)):
            if bound is None:
                continue
            bound /= len(holders) if self.traded else 1
            scale = abs(bound) or np.abs(reachable[reachable != 0]).min(initial=size + abs(origin))
            constraint = Constraint(
                self.weight * size,
                (bound - origin) / unit,
                term_label(self),
                noun="mean of a holder" if self.traded else "mean",
                origin=origin,
                unit=unit,
                is_shared=self.shared,
                is_traded=self.traded,
                is_second_side=objective is not zero,
                scale=float(scale / size),
            )
            objective += hinge_penalty_objective(zero, (coefficients - origin) / unit, constraint)
        return objective


def _read_upper_bound(given: Any) -> float | dict[int, float] | None:
    """Returns a checked copy of a `Limit`'s `at_most`."""
    if not hasattr(given, "items"):
        return given if given is None else checks.number("Limit's at_most", given)
    times = (checks.integer("A time in Limit's at_most", t, minimum=0) for t, _ in given.items())
    bounds = (checks.number(f"Limit's at_most[{t}]", bound) for t, bound in given.items())
    return dict(zip(times, bounds, strict=True)) or None


def _at_reachable_states(game: MarkovGame, player: int, costs: Array) -> Array:
    """Returns a player's costs, by choice or by move, in the states that play can reach.

    A cost in any other state must not set the unit.
    """
    tables = interface_of(game)
    rows = tables.choices[player] if len(costs) == tables.choices[player].size else tables.moves
    return costs[tables.reachable.repeat(np.diff(rows.starts))]


def hinge_penalty_objective(
    zero: Objective, coefficients: Array, constraint: Constraint
) -> Objective:
    """Returns a constraint's hinge penalty, `-weight * max(0, coefficients . occupancy - bound)`.

    `zero` is the player's empty `Objective`, to which the penalty is added.

    A hard limit gets the weight 1, until `with_hard_limits_as_penalties` sets another.
    """
    weight, hard_groups = (constraint.weight, ()) if constraint.weight < math.inf else (1.0, (0,))
    return dataclasses.replace(
        zero.minus_max_of_affine(
            [weight * coefficients[:, None]], np.array([-weight * constraint.bound])
        ),
        limits=(constraint._replace(weight=weight),),
        hard_groups=hard_groups,
    )
