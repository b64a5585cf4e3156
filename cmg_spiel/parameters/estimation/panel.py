"""A panel of markets, which share their parameters and whose cells form one likelihood."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cmg_spiel.base.arrays import Array, segment_starts
from cmg_spiel.parameters.conditions import EquilibriumConditions
from cmg_spiel.parameters.estimation.likelihood import CellProbabilities, Jacobians, Likelihood
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.observations import Observations


@dataclasses.dataclass(frozen=True, eq=False)
class PanelPoint(CellProbabilities):
    """The state of an estimation at one vector of parameter values.

    It holds each market's equilibrium conditions, and the probabilities that they give to all
    cells.
    """

    conditions: Sequence[EquilibriumConditions]

    @property
    def values(self) -> Array:
        return self.conditions[0].instance.values


class Panel:
    """The markets of one estimation, which share their parameters and have one joint likelihood.

    Arrays by cell, or by chart coordinate, are the markets' arrays concatenated in order.

    Attributes:
        model: The first market's model. All have the same parameters and bounds.
    """

    def __init__(self, markets: Sequence[Market]) -> None:
        self.markets, self.model = markets, markets[0].model
        self._starts = segment_starts(np.array([len(market.groups) for market in markets]))
        observations, by_cell = [], []
        for market, start in zip(markets, self._starts, strict=False):
            observations.append(market.observations._replace(cells=start + market.cells))
            by_cell.append(
                (start + market.groups, market.is_choice, market.is_effort, market.shows_policy)
            )
        self.likelihood = Likelihood(
            Observations.concatenate(observations), *_concatenate_fieldwise(by_cell)
        )

    def point(self, conditions: Iterable[EquilibriumConditions]) -> PanelPoint:
        """Combines each market's conditions into a `PanelPoint`, with the cells' probabilities."""
        listed = list(conditions)
        by_cell = _concatenate_fieldwise(map(Market.cell_probabilities, self.markets, listed))
        return PanelPoint(by_cell[0], by_cell[1], listed)

    def split_by_market(self, by_cell: Array) -> list[Array]:
        return np.split(by_cell, self._starts[1:-1])

    def describe_cell(self, point: PanelPoint, cell: int | np.intp) -> tuple[str, str]:
        """Returns two texts for a message: the parameter values with the market, and the cell."""
        index = int(self._starts.searchsorted(cell, "right")) - 1
        market, conditions = self.markets[index], point.conditions[index]
        own_cell = int(cell - self._starts[index])
        return market.model.describe(point.values), market.describe_cell(conditions, own_cell)

    def predict(self, point: PanelPoint, values: Array, step: Array) -> PanelPoint | None:
        """Predictor step: returns `point` at new parameter `values`, with `step` added to its
        coordinates.

        Returns None if a residual is not finite there.

        Raises one of `MODEL_ERRORS` if the model rejects the values.
        """

        def predict_market(
            market: Market, old: EquilibriumConditions, own_step: Array
        ) -> EquilibriumConditions | None:
            instance = market.model.instance_at(values)
            with np.errstate(all="ignore"):
                new = old.with_instance(instance, old.point.coordinates + own_step)
            return new if np.isfinite(new.residual).all() else None

        steps = np.split(step, np.cumsum([len(own.point.coordinates) for own in point.conditions]))
        return self._combine_unless_any_failed(
            map(predict_market, self.markets, point.conditions, steps)
        )

    def correct_to_equilibrium(
        self,
        guess: PanelPoint,
        previous: PanelPoint,
        on_branch: bool = False,
        may_jump: bool = False,
    ) -> PanelPoint | None:
        """Corrector step: returns every market's equilibrium near `guess`; None if one fails.

        The other arguments are those of `Market.correct_to_equilibrium`.
        """
        triples = zip(self.markets, guess.conditions, previous.conditions, strict=True)
        return self._combine_unless_any_failed(
            market.correct_to_equilibrium(new, old, on_branch, may_jump)
            for market, new, old in triples
        )

    def newton_step(self, point: PanelPoint) -> list[Array]:
        """Returns the two results of `Market.newton_step`, each concatenated over the markets."""
        return _concatenate_fieldwise(map(Market.newton_step, self.markets, point.conditions))

    def jacobians(
        self, point: PanelPoint, directions: Array | None = None, step: float = 0.0
    ) -> Jacobians:
        """Returns the Jacobians of all markets' equilibria in the parameters.

        If `directions` are given, they are directional derivatives, by central differences of size
        `step`.
        """
        pairs = zip(self.markets, point.conditions, strict=True)
        return Jacobians(
            *_concatenate_fieldwise(
                market.jacobians(own, directions, step) for market, own in pairs
            )
        )

    def _combine_unless_any_failed(
        self, conditions: Iterable[EquilibriumConditions | None]
    ) -> PanelPoint | None:
        """Combines the markets' conditions into a `PanelPoint`; returns None at the first that is
        None.
        """
        listed: list[Any] = list(itertools.takewhile(bool, conditions))
        return self.point(listed) if len(listed) == len(self.markets) else None


def _concatenate_fieldwise(rows: Iterable[Iterable[Array]]) -> list[Any]:
    """Concatenates the first arrays of all rows, then the second ones, and so on."""
    return list(map(np.concatenate, zip(*rows, strict=True)))
