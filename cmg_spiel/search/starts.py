"""Draws the starts of a search. Each kind of start reaches equilibria that others tend to miss."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from cmg_spiel.algorithms.exact import Homotopy
from cmg_spiel.algorithms.reductions.symmetry_classes import symmetry_classes
from cmg_spiel.algorithms.solver import Solver
from cmg_spiel.algorithms.vanishing_discount import with_termination_probability
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.evaluation.planning import best_cooperative_profile
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.chains.occupancy import state_occupancies
from cmg_spiel.model.game import MarkovGame, tables_of
from cmg_spiel.search.guessing import (
    EquilibriumGuesser,
    run_budget_fraction,
    uniform_on_random_support,
)

_SOFT, _SHARP = 1.0, 4.0
"""The standard deviations of random logits, for a mixed and for a nearly pure profile."""
_LEAK = 1e-2
_STARTS_PER_BATCH, _RUNS_PER_START = 32, 64
# The guesses for each start, and the solver's steps for each guess. With terms a guess is further
# off, and evaluating it costs far more.
_GUESSES, _GUESS_STEPS = 3, 8
_GUESSES_WITH_TERMS, _GUESS_STEPS_WITH_TERMS = 1, 60
_POPULATION_STEPS = 20
_SPREADS_UNDER_SHOCKS = (2.0, *[0.5, 1.0, 1.5] * 2)
"""The standard deviations of the logits of a start's prior and guesses, if all have shocks."""

Start = Sequence[Solver | None]
"""The solvers of one start: one for a full solve, and then brief ones that polish guesses."""


def draw_starts(problem: Problem, count: int, seed: int) -> Iterator[Start]:
    """Yields `count` starts of a search, each a list of solvers with random priors.

    The first start is the default solver alone, which gives `solve`'s result.
    """
    yield [None]
    if problem.is_population:
        yield from itertools.islice(
            _population_starts(problem, np.random.default_rng(seed)), count - 1
        )
        return
    sampler = _StartSampler(problem, np.random.default_rng(seed))
    if all(objective and objective.shocks for objective in problem.objectives):
        yield from map(sampler.draw_start_for_game_with_shocks, range(count - 1))
    elif any(problem.objectives):
        yield from sampler.starts(count - 1, _GUESSES_WITH_TERMS, _GUESS_STEPS_WITH_TERMS)
    else:
        yield from sampler.starts(count - 1, _GUESSES, _GUESS_STEPS)


def _population_starts(problem: Problem, rng: np.random.Generator) -> Iterator[Start]:
    """Yields starts for a population's symmetric equilibria without end.

    Each follows the path from a random policy, which as a rule ends at a stable equilibrium, and
    takes Newton's steps from two others, which reach unstable ones too. Every second start plays
    nearly alike in all views, since independent draws would average out over the rivals.
    """
    legal = problem.game.legal[0]
    for index in itertools.count():
        shape = legal.shape if index % 2 else legal.shape[1]
        logits = (rng.normal(0, spread, shape) for spread in (_SHARP / 2, _SOFT, _SOFT / 2))
        prior, *guesses = ((special.softmax(np.where(legal, x, -np.inf), 1),) for x in logits)
        brief = (
            Homotopy(problem.expand_to_all_players(own), polish=True, max_steps=_POPULATION_STEPS)
            for own in guesses
        )
        yield [Homotopy(problem.expand_to_all_players(prior)), *brief]


def player_symmetry_state_map(game: MarkovGame) -> Array | None:
    """Returns an `[n, S]` map: entry `[i, s]` is the state that looks to player 0 as s does to i.

    Returns None unless the game looks the same from each seat, with the actions in the same order.
    """
    tables, players = tables_of(game), game.num_players
    if players == 1 or len(set(tables.num_actions)) > 1:
        return None
    # In a repeated game all states are alike. So that a policy can still react to the last move,
    # these signals tell apart the actions, and the states that different joint actions lead to.
    # Each player sees the joint action from their own seat, with the others in cyclic order.
    marks = np.random.default_rng(0).random((players, tables.num_actions[0]))
    actions = np.array([tables.moves.actions(i) for i in range(players)])
    views = (np.take_along_axis(marks, np.roll(actions, -i, 0), 1).sum(0) for i in range(players))
    signals = tuple(marks[0] + (view @ tables.transitions)[:, None] for view in views)
    classes = symmetry_classes(Problem(game, (None,) * players, 0.0, signals=signals)).states
    states = np.unique(classes, return_index=True)[1][classes]
    return states if states.max() < tables.num_states else None


class _StartSampler:
    """Draws the random starts of a search: priors for the homotopy, and guesses to polish.

    In a symmetric game, some of them are symmetric profiles.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._num_states, self._rng = problem.game.num_states, rng
        # Guesses need finite values, which a game that can go on for ever lacks.
        problem = (
            with_termination_probability(problem, _LEAK) if problem.tables.can_stall else problem
        )
        self._tables = problem.tables
        self._symmetric_states = player_symmetry_state_map(problem.game)
        self._best_plan = functools.cache(functools.partial(best_cooperative_profile, self._tables))
        self._planned: set[tuple[int, ...]] = set()

    def draw_start_for_game_with_shocks(self, index: int) -> Start:
        """Returns start number `index` for a game with shocks: solvers from random, fully mixed
        priors.

        With shocks every action is played, so there is no support to guess.
        """
        prior, *guesses = (
            self._symmetrize(self._random_softmax_profile(spread), index % 4 == 0)
            for spread in _SPREADS_UNDER_SHOCKS
        )
        brief = (
            self._homotopy_from_prior(guess, polish=True, max_steps=_GUESS_STEPS)
            for guess in guesses
        )
        return [self._homotopy_from_prior(prior), *brief]

    def starts(self, count: int, guesses_each: int, max_steps: int) -> Iterator[Start]:
        """Yields `count` starts. Each has one full solve, and polishes up to `guesses_each`
        guesses.

        Polishing a guess may take `max_steps` steps.
        """
        runs = _RUNS_PER_START * run_budget_fraction(self._tables)
        guesser = (
            EquilibriumGuesser(self._tables, self._symmetric_states, self._rng)
            if runs >= 1
            else None
        )
        full_solvers = self._homotopies_from_random_priors(guesser)
        for first in range(0, count, _STARTS_PER_BATCH):
            size = min(_STARTS_PER_BATCH, count - first)
            guesses = guesser.guesses(int(runs * size), guesses_each * size) if guesser else []
            brief = [
                self._homotopy_from_prior(guess, polish=True, max_steps=max_steps)
                for guess in guesses
            ]
            for index in range(size):
                yield [next(full_solvers), *brief[index::size]]

    def _homotopies_from_random_priors(
        self, guesser: EquilibriumGuesser | None
    ) -> Iterator[Homotopy]:
        """Yields `Homotopy` solvers without end, cycling through the kinds of random prior.

        Every second prior is made symmetric, if the game is.

        The path from a prior mostly ends at a stable equilibrium. Polishing finds others too.
        """
        everyone = tuple(range(self._tables.num_players))
        favourites = itertools.cycle(everyone)
        kinds = (
            ("joint plan", True),
            ("fully mixed", True),
            ("selfish plan", True),
            ("sharp", False),
            ("support", True),
            ("joint plan", False),
            ("sharp", True),
            ("soft", False),
            ("support", True),
            ("fully mixed", True),
            ("soft", True),
        )
        for (kind, polish), symmetric in zip(
            itertools.cycle(kinds), itertools.cycle((False, True))
        ):
            if kind in ("joint plan", "selfish plan"):
                prior = self._joint_plan_with_random_off_path(
                    everyone if kind == "joint plan" else (next(favourites),)
                )
            elif kind == "support":
                prior = self._random_support_profile()
            else:
                mixed = (
                    kind == "fully mixed"
                    and guesser
                    and guesser.find_indifferent_profile(symmetric)
                )
                prior = mixed or self._random_softmax_profile(_SHARP if kind == "sharp" else _SOFT)
            yield self._homotopy_from_prior(self._symmetrize(prior, symmetric), polish=polish)

    def _homotopy_from_prior(self, prior: Profile, **settings: Any) -> Homotopy:
        """Returns a `Homotopy` with this prior and these settings.

        The prior is cut to the original states, since `with_termination_probability` may have added
        a terminal one.
        """
        return Homotopy(tuple(policy[: self._num_states] for policy in prior), **settings)

    def _symmetrize(self, profile: Profile, is_wanted: bool) -> Profile:
        """Returns the profile with player 0's policy for everyone, if `is_wanted` in a symmetric
        game.
        """
        if is_wanted and self._symmetric_states is not None:
            return tuple(profile[0][self._symmetric_states])
        return profile

    def _random_softmax_profile(self, spread: float) -> Profile:
        return tuple(
            special.softmax(np.where(legal, self._rng.normal(0, spread, legal.shape), -np.inf), 1)
            for legal in self._tables.legal
        )

    def _random_support_profile(self) -> Profile:
        """Returns a profile that is uniform on random supports, of one size for all players in a
        state.
        """
        states, width = self._tables.num_states, max(self._tables.num_actions)
        sizes = self._rng.integers(1, width, size=(states, 1), endpoint=True)
        return tuple(
            uniform_on_random_support(self._rng.random(legal.shape), legal, sizes, axis=1)
            for legal in self._tables.legal
        )

    def _joint_plan_with_random_off_path(self, players: tuple[int, ...]) -> Profile:
        """Returns a prior that follows the best joint plan for `players` in the states that it
        visits.

        In the other states, play is random, and may act as a threat against deviations.
        """
        plan = self._best_plan(players)
        occupancy = state_occupancies(self._tables, plan)[
            max(players, key=self._tables.discounts.item)
        ]
        is_on_path = occupancy[:, None] >= 0.5 * occupancy.mean()
        if is_on_path.all() and players in self._planned:
            # With no state left to chance, it would be the same start again.
            return self._random_support_profile()
        self._planned.add(players)
        pairs = zip(plan, self._random_softmax_profile(_SOFT), strict=True)
        return tuple(np.where(is_on_path, planned, random) for planned, random in pairs)
