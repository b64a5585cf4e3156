"""Where a search starts. Each kind of start reaches equilibria that the others tend to miss."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from cmg_spiel.algorithms.exact import Homotopy
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.planning import best_plan
from cmg_spiel.model.chains import occupancy
from cmg_spiel.model.episodes import leaky_tables
from cmg_spiel.model.tables import Tables
from cmg_spiel.search.guessing import Guesser, even_on_lowest
from cmg_spiel.search.symmetry import seat_states
from cmg_spiel.utilities.objective import Objective

# The standard deviations of random logits.
_SOFT, _SHARP = 1.0, 4.0
_LEAK = 1e-2
_BATCH = 32
"""This many starts share one call of the guesser."""
_RUNS, _FEWEST_RUNS = 64, 1
"""Of the guesser, for each start."""
# Guesses for each start, and the steps for each guess. With terms a guess is further off, and
# judging it costs far more.
_GUESSES, _GUESS_STEPS = 3, 8
_GUESSES_WITH_TERMS, _GUESS_STEPS_WITH_TERMS = 1, 60
_SPREADS_UNDER_SHOCKS, _STEPS_UNDER_SHOCKS = (2.0, *[0.5, 1.0, 1.5] * 2), 8

Start = Sequence[Solver | None]


def draw_starts(
    tables: Tables, objectives: Sequence[Objective | None], count: int, seed: int
) -> Iterator[Start]:
    """Each start is one full solve, and then brief ones from a few guesses at the support.

    The first is the default solver alone, so that a search always holds the result of `solve`.
    """
    yield [None]
    if tables.can_stall:
        # Guesses need finite values. Their rows for an added end are not the game's.
        for start in itertools.islice(
            draw_starts(leaky_tables(tables, _LEAK), objectives, count, seed), 1, None
        ):
            yield [_cut_to(tables.num_states, solver) for solver in start]
        return
    rng, seats = np.random.default_rng(seed), seat_states(tables)
    if all(objective and objective.shocks for objective in objectives):
        yield from itertools.islice(_under_shocks(tables, seats, rng), count - 1)
        return
    clock.current().check()
    runs = _RUNS * Guesser.affordable_share(tables)
    guesser = Guesser(tables, seats, rng) if runs >= _FEWEST_RUNS else None
    solvers = _solvers(tables, seats, guesser, rng)
    each, steps = _GUESSES, _GUESS_STEPS
    if any(objectives):
        each, steps = _GUESSES_WITH_TERMS, _GUESS_STEPS_WITH_TERMS
    for first in range(1, count, _BATCH):
        size = min(_BATCH, count - first)
        guesses = guesser.guesses(int(runs * size), each * size) if guesser else []
        for place in range(size):
            brief = (
                Homotopy(guess, max_steps=steps, polish=True) for guess in guesses[place::size]
            )
            yield [next(solvers), *brief]


def _cut_to(states: int, solver: Any) -> Homotopy:
    cut: Homotopy = dataclasses.replace(solver, prior=tuple(pi[:states] for pi in solver.prior))
    return cut


def _under_shocks(tables: Tables, seats: Array | None, rng: np.random.Generator) -> Iterator[Start]:
    """Every action is then in use, so there is no support to guess."""
    draw = _Draw(tables, rng)
    for count in itertools.count():
        priors = [draw.logits(spread) for spread in _SPREADS_UNDER_SHOCKS]
        if count % 4 == 0 and seats is not None:
            priors = [_symmetric(prior, seats) for prior in priors]
        brief = (
            Homotopy(prior, max_steps=_STEPS_UNDER_SHOCKS, polish=True) for prior in priors[1:]
        )
        yield [Homotopy(priors[0]), *brief]


def _symmetric(profile: Profile, seats: Array) -> Profile:
    return tuple(profile[0][states.argsort()] for states in seats)


def _solvers(
    tables: Tables, seats: Array | None, guesser: Guesser | None, rng: np.random.Generator
) -> Iterator[Homotopy]:
    """A path from a prior mostly ends at a stable equilibrium. Polishing also finds unstable ones.

    In a symmetric game every other start is symmetric, and so as a rule is where it ends.
    """
    draw = _Draw(tables, rng)
    everyone = tuple(range(tables.num_players))
    favourites = itertools.cycle(everyone)

    def fully_mixed(symmetric: bool) -> Profile:
        return (guesser and guesser.fully_mixed(symmetric)) or draw.logits(_SOFT)

    kinds = (
        (lambda _: draw.plan(everyone), True),
        (fully_mixed, True),
        (lambda _: draw.plan((next(favourites),)), True),
        (lambda _: draw.logits(_SHARP), False),
        (lambda _: draw.support(), True),
        (lambda _: draw.plan(everyone), False),
        (lambda _: draw.logits(_SHARP), True),
        (lambda _: draw.logits(_SOFT), False),
        (lambda _: draw.support(), True),
        (fully_mixed, True),
        (lambda _: draw.logits(_SOFT), True),
    )
    for (kind, polish), symmetric in zip(itertools.cycle(kinds), itertools.cycle((False, True))):
        prior = kind(symmetric)
        if symmetric and seats is not None:
            prior = _symmetric(prior, seats)
        yield Homotopy(prior, polish=polish)


class _Draw:
    """Random profiles."""

    def __init__(self, tables: Tables, rng: np.random.Generator) -> None:
        self._tables, self._rng = tables, rng
        self._best_plan = functools.cache(functools.partial(_best_plan, tables))
        self._planned: set[tuple[int, ...]] = set()

    def logits(self, spread: float) -> Profile:
        return tuple(
            special.softmax(np.where(legal, self._rng.normal(0, spread, legal.shape), -np.inf), 1)
            for legal in self._tables.legal
        )

    def support(self) -> Profile:
        """A guess at which actions are played, equally many by each player."""
        shape = (self._tables.num_states, max(self._tables.num_actions))
        sizes = self._rng.integers(1, shape[1], size=(shape[0], 1), endpoint=True)
        return tuple(
            even_on_lowest(self._rng.random(legal.shape), legal, sizes, 1)
            for legal in self._tables.legal
        )

    def plan(self, players: tuple[int, ...]) -> Profile:
        """These players' best plan where it spends its time, and random threats elsewhere."""
        plan, followed = self._best_plan(players)
        if followed.all() and players in self._planned:
            # With no state left to chance, it would be the same start again.
            return self.support()
        self._planned.add(players)
        pairs = zip(plan, self.logits(_SOFT), strict=True)
        return tuple(np.where(followed[:, None], own, other) for own, other in pairs)


def _best_plan(tables: Tables, players: tuple[int, ...]) -> tuple[Profile, Array]:
    """The pure profile that earns these players most, and `[S]` where it spends its time."""
    plan = best_plan(tables, players)
    visits = occupancy.visits(tables, plan)[max(players, key=lambda i: tables.discounts[i])]
    return plan, visits >= 0.5 * visits.mean()
