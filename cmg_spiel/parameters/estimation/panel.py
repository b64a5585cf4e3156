"""All markets side by side: each is worked on apart, and their cells form one vector."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array, Profile, starts_of
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.derivatives import Slopes
from cmg_spiel.parameters.estimation.likelihood import Chances, Likelihood
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.observations import Tally
from cmg_spiel.parameters.model import Model


@dataclasses.dataclass(frozen=True, eq=False)
class PanelPoint:
    """Each market's conditions, at one set of values."""

    conditions: Sequence[Conditions]
    markets: Sequence[Market]

    @property
    def values(self) -> Array:
        return self.conditions[0].instance.values

    @functools.cached_property
    def chances(self) -> Chances:
        logs, kinds = [], []
        for market, here in zip(self.markets, self.conditions, strict=True):
            logs.append(market.log_chances(here))
            kinds.append(np.zeros((2, len(logs[-1])), bool))
            kinds[-1][:, : market.num_choices] = here.is_outcome, here.is_sharp
        return Chances(np.concatenate(logs), *np.concatenate(kinds, axis=1))


class Panel:
    """Its methods do to all markets what those of `Market` do to one."""

    def __init__(self, markets: Sequence[Market]) -> None:
        self.markets = list(markets)
        self._starts = starts_of(np.array([len(each.groups) for each in markets]))
        pairs = list(zip(markets, self._starts, strict=False))
        self.likelihood = Likelihood(
            Tally.joined([own.tally._replace(cells=own.tally.cells + at) for own, at in pairs]),
            np.concatenate([own.groups + at for own, at in pairs]),
            np.concatenate([np.arange(len(own.groups)) < own.num_choices for own in markets]),
        )

    @property
    def model(self) -> Model:
        """That of the first market. All have the same parameters and bounds."""
        return self.markets[0].model

    def by_market(self, cells: Array) -> list[Array]:
        return np.split(cells, self._starts[1:-1])

    def place_of(self, here: PanelPoint, cell: int) -> tuple[str, str]:
        """In words: the values with the cell's market, and the cell."""
        number = int(self._starts.searchsorted(cell, "right")) - 1
        market, own = self.markets[number], int(cell - self._starts[number])
        return market.model.place(here.values), market.label_of(here.conditions[number], own)

    def beside(self, values: Array, near: Sequence[Profile]) -> PanelPoint:
        return self.point_of(self.map(Market.beside, [values] * len(near), near))

    def equilibrium(self, values: Array, near: Sequence[Profile] | None) -> PanelPoint:
        count = len(self.markets)
        return self.point_of(self.map(Market.equilibrium, [values] * count, near or [None] * count))

    def moved(self, here: PanelPoint, values: Array, move: Array) -> PanelPoint | None:
        moves = np.split(move, np.cumsum([len(own.point.coordinates) for own in here.conditions]))
        found = self.map(Market.moved, here.conditions, [values] * len(self.markets), moves[:-1])
        return self.point_of(found) if all(found) else None

    def settled(
        self,
        guess: PanelPoint,
        before: PanelPoint,
        *,
        on_branch: bool = False,
        may_jump: bool = False,
    ) -> PanelPoint | None:
        settle = functools.partial(Market.settled, on_branch=on_branch, may_jump=may_jump)
        found = self.map(settle, guess.conditions, before.conditions)
        return self.point_of(found) if all(found) else None

    def revalued(self, here: PanelPoint) -> PanelPoint:
        return self.point_of(self.map(Market.revalued, here.conditions))

    def newton_step(self, here: PanelPoint) -> tuple[Array, Array]:
        offsets, moves = zip(*self.map(Market.newton_step, here.conditions), strict=True)
        return np.concatenate(offsets), np.concatenate(moves)

    def slopes(self, here: PanelPoint) -> Slopes:
        return _stacked(self.map(Market.slopes, here.conditions))

    def slopes_along(self, here: PanelPoint, directions: Array, step: float) -> Slopes:
        along = functools.partial(Market.slopes_along, directions=directions, step=step)
        return _stacked(self.map(along, here.conditions))

    def point_of(self, conditions: Sequence[Conditions]) -> PanelPoint:
        return PanelPoint(conditions, self.markets)

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        """`function(market, *row)` for each market. The list ends with the first None, if any."""
        found = []
        for row in zip(self.markets, *columns, strict=True):
            found.append(function(*row))
            if found[-1] is None:
                break
        return found


def _stacked(parts: Sequence[Slopes]) -> Slopes:
    log_chances, coordinates, residuals = (
        np.concatenate([own[k] for own in parts]) for k in range(3)
    )
    return Slopes(log_chances, coordinates, residuals)
