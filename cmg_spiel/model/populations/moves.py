"""A population's *moves*: a player's choice together with an outcome of a tally of the rivals."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from cmg_spiel.base import memory
from cmg_spiel.base.arrays import Array, runs
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.populations.tallies import Convolution, Multinomial, Nothing, Outcomes, Tally
from cmg_spiel.model.populations.views import SMALLER, Places, Views

_BYTES_PER_ROW = 150


class Rows:
    """Each choice with each outcome that can go with it, by choice.

    Attributes:
        starts: `[K + 1]`.
        sources: For each row, its place among the tally's chances.
    """

    def __init__(self, tally: Tally) -> None:
        self.tally, self._views = tally, tally.views
        own, lanes = tally.views.choices, tally.views.num_owns
        firsts, groups = tally.starts[:: tally.num_shocks], own.states // lanes
        self.counts = np.diff(firsts)[groups]
        self.size = int(self.counts.sum())
        subject = f"With a row for each of {self.size:.2g} choices and counts, this population"
        memory.check_fits(self.size * _BYTES_PER_ROW, subject, SMALLER)
        self.starts = np.append(0, self.counts.cumsum())
        self.sources = runs(firsts, groups) * lanes + (own.states % lanes).repeat(self.counts)

    @property
    def outcomes(self) -> Array:
        return self.sources // self._views.num_owns

    def places(self, with_crowds: bool = True) -> Places:
        views, own, tally = self._views, self._views.choices, self.tally
        crowds: Array | int = 0
        if with_crowds:
            symbols = views.symbols[views.worlds_of(own.states), own.actions].repeat(self.counts)
            crowds = views.crowds.grown[tally.crowds[self.outcomes], symbols]
        shocks: Array | int = 0
        if tally.num_shocks > 1:
            classes = np.arange(len(tally.starts) - 1)
            shocks = (classes % tally.num_shocks).repeat(np.diff(tally.starts))[self.outcomes]
        return Places(
            own.states.repeat(self.counts), own.actions.repeat(self.counts), crowds, shocks
        )

    def averager(self, chances: Array) -> sparse.csr_array:
        """`[K, R]`: the chance of each row after its choice, from the tally's."""
        # With wider indices than a table has, a product would copy all of the table's.
        index = np.int32 if self.size < 2**31 else np.int64
        used = np.flatnonzero((chances != 0).take(self.sources)).astype(index)
        entries = (
            chances.take(self.sources[used]),
            used,
            used.searchsorted(self.starts.astype(index)).astype(index),
        )
        return sparse.csr_array(entries, (len(self.counts), self.size))


def crowd_rows(views: Views) -> Rows:
    """Those of the rivals' crowd."""
    if (rows := views.patterns.get("crowds")) is None:
        rows = views.patterns["crowds"] = Rows(_crowd_tally(views))
    return rows  # type: ignore[no-any-return]


def _crowd_tally(views: Views) -> Tally:
    if views.players == 1:
        return Nothing(views)
    if views.num_owns == 1:
        subject = f"With {views.crowds.count:.2g} crowds in each world, this population"
        memory.check_fits(
            views.choices.size * views.crowds.count * _BYTES_PER_ROW, subject, SMALLER
        )
        return Multinomial(views)
    own = views.choices
    symbols = views.symbols[views.worlds_of(own.states), own.actions]
    every = np.arange(own.size)
    return Convolution(
        views, Outcomes.of(views, 1, every, 0 * every, symbols, 0, np.ones(own.size))
    )


class CrowdMoves(Moves):
    """The layout of a number by move, which is built only if something reads the crowd."""

    def __init__(self, views: Views) -> None:
        self._views, self.choices = views, (views.choices,) * views.players

    @functools.cached_property
    def rows(self) -> Rows:
        return crowd_rows(self._views)

    @functools.cached_property
    def size(self) -> int:  # type: ignore[override]
        return self.rows.size

    @functools.cached_property
    def starts(self) -> Array:  # type: ignore[override]
        return self.rows.starts[self._views.choices.starts]

    @functools.cached_property
    def counts(self) -> Array:  # type: ignore[override]
        return np.diff(self.starts)

    @functools.cached_property
    def parts(self) -> Array:
        own = np.arange(len(self.rows.counts)).repeat(self.rows.counts)
        return np.broadcast_to(own, (self._views.players, self.size))

    @functools.cached_property
    def alone(self) -> tuple[Moves, ...]:
        if (moves := self._views.patterns.get("alone")) is None:
            moves = self._views.patterns["alone"] = Moves([self._views.choices])
        return (moves,) * self._views.players

    def __reduce__(self) -> tuple[Any, ...]:
        return CrowdMoves, (self._views,)
