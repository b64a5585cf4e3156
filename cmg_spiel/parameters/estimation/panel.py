"""All markets side by side: each is worked on apart, and their cells form one vector."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile, starts_of
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.derivatives import Slopes
from cmg_spiel.parameters.estimation.likelihood import Chances, Likelihood
from cmg_spiel.parameters.estimation.market import Market
from cmg_spiel.parameters.estimation.observations import Tally
from cmg_spiel.parameters.model import REFUSALS, Model
from cmg_spiel.sweeps.dispatch import Task, run_tasks
from cmg_spiel.sweeps.failure import Failure

_TASKS_PER_WORKER, _USUAL_WORKERS = 2, 16
"""The second stands for an executor that does not tell, as Dask's."""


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
    """Its methods do to all markets what those of `Market` do to one.

    Args:
        executor: Runs the markets, which travel there for each step with their games.
    """

    def __init__(self, markets: Sequence[Market], executor: Executor | None = None) -> None:
        self.markets, self.executor = list(markets), executor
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
        # Factors do not travel, so a worker has no use for the point before.
        befores = [None] * len(self.markets) if self.executor else before.conditions
        found = self.map(settle, guess.conditions, befores)
        return self.point_of(found) if all(found) else None

    def revalued(self, here: PanelPoint) -> PanelPoint:
        return self.point_of(self.map(Market.revalued, here.conditions))

    def newton_step(self, here: PanelPoint) -> tuple[Array, Array]:
        offsets, moves = zip(*self.map(Market.newton_step, here.conditions), strict=True)
        return np.concatenate(offsets), np.concatenate(moves)

    def slopes(self, here: PanelPoint) -> Slopes:
        return _stacked(self.map(Market.slopes, here.conditions, whole=True))

    def slopes_along(self, here: PanelPoint, directions: Array, step: float) -> Slopes:
        along = functools.partial(Market.slopes_along, directions=directions, step=step)
        return _stacked(self.map(along, here.conditions))

    def point_of(self, conditions: Sequence[Conditions]) -> PanelPoint:
        return PanelPoint(conditions, self.markets)

    def map(
        self, function: Callable[..., Any], *columns: Sequence[Any], whole: bool = False
    ) -> list[Any]:
        """`function(market, *row)` for each market. The list ends with the first None, if any.

        Args:
            whole: Whether a worker needs all that a market holds, and may add to it.
        """
        if self.executor is None or len(self.markets) == 1:
            return _each(function, list(zip(self.markets, *columns, strict=True)))
        sent = self.markets if whole else [market.bare() for market in self.markets]
        rows = list(zip(sent, *columns, strict=True))
        workers = getattr(self.executor, "_max_workers", _USUAL_WORKERS)
        size, end = (
            math.ceil(len(rows) / (_TASKS_PER_WORKER * workers)),
            clock.current().time_of_day,
        )
        replies: dict[int, Any] = {}
        tasks = (
            Task(
                None,
                functools.partial(_on_a_worker, end, function, whole, rows[first : first + size]),
                functools.partial(replies.__setitem__, first),
            )
            for first in range(0, len(rows), size)
        )
        run_tasks(tasks, self.executor)
        found = []
        for first, reply in sorted(replies.items()):
            if isinstance(reply, Failure):
                raise RuntimeError(f"A market has failed. {reply.message}\n{reply.traceback}")
            if isinstance(reply, Exception):
                raise reply
            for number, market in reply[0].items():
                self.markets[first + number] = market
            found += reply[1]
        return found


def _each(function: Callable[..., Any], rows: Sequence[tuple[Any, ...]]) -> list[Any]:
    found = []
    for row in rows:
        found.append(function(*row))
        if found[-1] is None:
            break
    return found


def _on_a_worker(
    end: float, function: Callable[..., Any], whole: bool, rows: Sequence[tuple[Any, ...]], _: None
) -> tuple[dict[int, Market], list[Any]] | Exception:
    """The markets that may have changed, and the results; or the model's refusal."""
    held = [row[0].holds_games for row in rows]
    try:
        with clock.until(end):
            found = _each(function, rows)
    except REFUSALS as error:
        return error
    changed = (k for k, row in enumerate(rows) if whole and not (held[k] and row[0].holds_games))
    return {k: rows[k][0] for k in changed}, found


def _stacked(parts: Sequence[Slopes]) -> Slopes:
    log_chances, coordinates, residuals = (
        np.concatenate([own[k] for own in parts]) for k in range(3)
    )
    return Slopes(log_chances, coordinates, residuals)
