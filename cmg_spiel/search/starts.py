"""Where a search starts. Each kind of start reaches equilibria that the others tend to miss."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from cmg_spiel.algorithms.annealing import Type1
from cmg_spiel.algorithms.homotopy.solver import Homotopy
from cmg_spiel.algorithms.mdp import DecisionProblem
from cmg_spiel.model.arrays import Array, Profile
from cmg_spiel.model.occupancy import occupancies
from cmg_spiel.model.tables import Tables

PGL_STEPS = 2000
# A PGL step costs the cube of the states. Past this, a run costs as much as hundreds of paths.
_MAX_PGL_STATES = 100
_COOLINGS = 5
# The standard deviations of random logits.
_SOFT, _SHARP = 1.0, 4.0


class Descent(NamedTuple):
    """A PGL run. A seed of None is the uniform start."""

    seed: int | None
    schedule: Type1


def draw_starts(tables: Tables, count: int, seed: int) -> list[Homotopy | Descent]:
    """The plain homotopy first, so that a search always holds the result of `solve`."""
    draw = _Draw(tables, np.random.default_rng(seed))
    kinds = (
        lambda: draw.cooperation(_SOFT),
        lambda: draw.descent(1.0),
        draw.favouritism,
        lambda: draw.nearby(_SOFT),
        lambda: draw.path(_SHARP),
        lambda: draw.cooperation(_SHARP),
        lambda: draw.descent(0.01),
        lambda: draw.path(_SOFT),
        lambda: draw.cooperation(_SOFT),
        lambda: draw.descent(0.1),
        lambda: draw.nearby(_SHARP),
        draw.support,
    )
    return [Homotopy(), *(kind() for kind in itertools.islice(itertools.cycle(kinds), count - 1))]


class _Draw:
    def __init__(self, tables: Tables, rng: np.random.Generator) -> None:
        self._tables, self._rng = tables, rng
        self._plan = functools.cache(functools.partial(_best_plan, tables))
        self._favourites = itertools.cycle(range(tables.num_players))
        self._planned: set[tuple[int, ...]] = set()
        self._descents = 0

    def path(self, spread: float) -> Homotopy:
        """The path from a random prior, which mostly ends at a stable equilibrium."""
        return Homotopy(prior=self._profile(spread))

    def nearby(self, spread: float) -> Homotopy:
        """Newton's method from a random profile, which also finds unstable equilibria."""
        return Homotopy(prior=self._profile(spread), polish=True)

    def support(self) -> Homotopy:
        """Newton's method from a guess at which actions are played, equally many by each player.

        Half the guesses are the same for all, since so many games are symmetric.
        """
        tables = self._tables
        shape = (tables.num_states, max(tables.num_actions))
        sizes = self._rng.integers(1, shape[1], size=(shape[0], 1), endpoint=True)
        shared = self._rng.random(shape) if self._rng.random() < 0.5 else None
        prior = []
        for legal in tables.legal:
            lots = self._rng.random(shape) if shared is None else shared
            places = np.where(legal, lots[:, : legal.shape[1]], np.inf).argsort().argsort()
            played = legal & (places < sizes)
            prior.append(played / played.sum(axis=1, keepdims=True))
        return Homotopy(prior=tuple(prior), polish=True)

    def descent(self, temperature: float) -> Homotopy | Descent:
        """PGL, which favours mixed equilibria; the colder it starts, the more its seed matters."""
        if self._tables.num_states > _MAX_PGL_STATES:
            return self.path(_SOFT)
        self._descents += 1
        seed = int(self._rng.integers(2**31)) if self._descents > 1 else None
        return Descent(seed, Type1(PGL_STEPS // _COOLINGS, temperature))

    def cooperation(self, spread: float) -> Homotopy:
        """The plan that is best for all players together."""
        return self._backed_by_threats(tuple(range(self._tables.num_players)), spread)

    def favouritism(self) -> Homotopy:
        """The plan that is best for one player, each in turn."""
        return self._backed_by_threats((next(self._favourites),), _SOFT)

    def _backed_by_threats(self, players: tuple[int, ...], spread: float) -> Homotopy:
        """A plan where it spends its time, and random play elsewhere, which may punish leaving."""
        plan, followed = self._plan(players)
        if followed.all() and players in self._planned:
            # With no state left to chance, it would be the same start again.
            return self.support()
        self._planned.add(players)
        pairs = zip(plan, self._profile(spread), strict=True)
        prior = tuple(np.where(followed[:, None], own, other) for own, other in pairs)
        return Homotopy(prior=prior, polish=True)

    def _profile(self, spread: float) -> Profile:
        return tuple(
            special.softmax(np.where(legal, self._rng.normal(0, spread, legal.shape), -np.inf), 1)
            for legal in self._tables.legal
        )


def _best_plan(tables: Tables, players: tuple[int, ...]) -> tuple[Profile, Array]:
    """The pure profile that earns these players most, and `[S]` where it spends its time."""
    rewards = np.sum([tables.rewards[i] - tables.reward_floors[i] for i in players], axis=0)
    discount = tables.discounts[list(players)].max(keepdims=True)
    team = Tables(
        tables.transitions, rewards[None], discount, tables.initial, (tables.legal_joint,)
    )
    (uniform,) = team.uniform_profile()
    best, _ = DecisionProblem(team, uniform).improvement(uniform, rewards)
    actions = tables.joint_actions[:, best.argmax(axis=1)]
    plan = tuple(np.eye(n)[own] for n, own in zip(tables.num_actions, actions, strict=True))
    visits = occupancies(team, (best,))[0].sum(axis=1)
    return plan, visits >= 0.5 / tables.num_states
