"""Where a search starts. Each kind of start reaches equilibria that the others tend to miss."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from cmg_spiel.algorithms.annealing import Type1
from cmg_spiel.algorithms.homotopy.solver import Homotopy
from cmg_spiel.algorithms.mdp import DecisionProblem
from cmg_spiel.algorithms.pgl import PGL
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.model.arrays import Array, Profile
from cmg_spiel.model.occupancy import occupancies
from cmg_spiel.model.tables import Tables

PGL_STEPS = 2000
# A PGL step costs the cube of the states, so that larger games are better served by more paths.
_MAX_PGL_STATES = 100
_COOLINGS = 5
# The standard deviations of random logits.
_SOFT, _SHARP = 1.0, 4.0
# The share of uniform play in a start of PGL, whose gradient vanishes at a pure policy.
_DOUBT = 0.01


class Descent(NamedTuple):
    """A PGL run from random logits, to be made in a batch."""

    seed: int
    schedule: Type1


def draw_starts(tables: Tables, count: int, seed: int) -> list[Solver | Descent]:
    """The plain homotopy first, so that a search always holds the result of `solve`.

    A path from a prior mostly ends at a stable equilibrium. Newton's method also finds unstable
    ones. PGL favours mixed ones, and the colder it begins, the nearer to its start it stays.
    """
    rng = np.random.default_rng(seed)
    draw = _Draw(tables, rng)
    small = tables.num_states <= _MAX_PGL_STATES
    everyone = tuple(range(tables.num_players))
    favourites = itertools.cycle(everyone)

    def newton(profile: Profile) -> Homotopy:
        return Homotopy(prior=profile, polish=True)

    def descent(temperature: float) -> Solver | Descent:
        if not small:
            return Homotopy(prior=draw.logits(_SOFT))
        return Descent(int(rng.integers(2**31)), _cooling(temperature))

    def descent_from(profile: Profile, temperature: float) -> Solver:
        if not small:
            return Homotopy(prior=profile)
        pairs = zip(profile, tables.uniform_profile(), strict=True)
        return PGL(
            PGL_STEPS,
            schedule=_cooling(temperature),
            initial_policy=tuple((1 - _DOUBT) * own + _DOUBT * uniform for own, uniform in pairs),
            polish=True,
            check_interval=PGL_STEPS,
        )

    kinds = (
        lambda: newton(draw.plan(everyone)),
        lambda: descent(1.0),
        lambda: newton(draw.plan((next(favourites),))),
        lambda: descent_from(draw.plan(everyone), 0.0),
        lambda: Homotopy(prior=draw.logits(_SHARP)),
        lambda: newton(draw.support()),
        lambda: descent(0.01),
        lambda: newton(draw.logits(_SOFT)),
        lambda: Homotopy(prior=draw.plan(everyone)),
        lambda: descent_from(draw.plan(everyone), 0.01),
        lambda: Homotopy(prior=draw.logits(_SOFT)),
        lambda: descent(0.1),
        lambda: newton(draw.logits(_SHARP)),
    )
    return [Homotopy(), *(kind() for kind in itertools.islice(itertools.cycle(kinds), count - 1))]


def _cooling(temperature: float) -> Type1:
    return Type1(PGL_STEPS // _COOLINGS, temperature)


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
        """A guess at which actions are played, equally many by each player.

        Half the guesses are the same for all, since so many games are symmetric.
        """
        shape = (self._tables.num_states, max(self._tables.num_actions))
        sizes = self._rng.integers(1, shape[1], size=(shape[0], 1), endpoint=True)
        shared = self._rng.random(shape) if self._rng.random() < 0.5 else None
        profile = []
        for legal in self._tables.legal:
            lots = self._rng.random(shape) if shared is None else shared
            places = np.where(legal, lots[:, : legal.shape[1]], np.inf).argsort().argsort()
            played = legal & (places < sizes)
            profile.append(played / played.sum(axis=1, keepdims=True))
        return tuple(profile)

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
    rewards = np.sum([tables.rewards[i] - tables.reward_origins[i] for i in players], axis=0)
    discount = tables.discounts[list(players)].max(keepdims=True)
    legal = (tables.legal_joint,)
    team = Tables(tables.transitions, rewards[None], discount, tables.initial, legal)
    (uniform,) = team.uniform_profile()
    best, _ = DecisionProblem(team, uniform).improvement(uniform, rewards)
    actions = tables.joint_actions[:, best.argmax(axis=1)]
    plan = tuple(np.eye(n)[own] for n, own in zip(tables.num_actions, actions, strict=True))
    visits = occupancies(team, (best,))[0].sum(axis=1)
    return plan, visits >= 0.5 / tables.num_states
