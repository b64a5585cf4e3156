"""Finds the symmetries of a game by colour refinement: its equivalent players, states and actions.

A colouring is stable if every profile that is constant on the colours has action values that are
too. Best responses then stay among such profiles, so one of them is an equilibrium. Each round
draws such a profile with values and prices, and splits the colours by what the actions are worth.
For one player see Givan, Dean and Greig, "Equivalence notions and model minimization in Markov
decision processes", Artificial Intelligence 147, 2003.
"""

import itertools
import math
import weakref
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from cmg_spiel.algorithms.engine.statistics import OccupancyStatistics
from cmg_spiel.base import clock
from cmg_spiel.base.arrays import Array, Matrix, Profile, segment_starts
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.chains.occupancy import state_occupancies
from cmg_spiel.model.moves import Choices
from cmg_spiel.model.operator.nodes import SymmetryPartition
from cmg_spiel.model.tables import GameInterface
from cmg_spiel.utilities.objective import Objective, Share, has_nests

_ROUNDING = 1e-11
"""Probes that differ by less count as equal. They are of order 1."""
_MAX_ROUNDS = 60
"""A round tells apart what differs one step later, so a long corridor would take too many."""
_known: "weakref.WeakKeyDictionary[Problem, SymmetryClasses]" = weakref.WeakKeyDictionary()


class SymmetryClasses(NamedTuple):
    """A partition of players, states, choices and statistics into equivalence classes.

    Attributes:
        players: `[n]`.
        states: `[n, S]`: a state as each player sees it.
        choices: For each player, by choice.
        statistics: For each player, those of their terms: the squares, then the pieces.
    """

    players: Array
    states: Array
    choices: list[Array]
    statistics: list[Array]

    @property
    def has_interchangeable_players(self) -> bool:
        return bool(self.players.max() + 1 < len(self.players))

    @property
    def compression_ratio(self) -> float:
        """The number of classes of choices, divided by the number of choices."""
        return float((max(map(np.max, self.choices)) + 1) / sum(map(len, self.choices)))

    @property
    def partition(self) -> SymmetryPartition | None:
        return SymmetryPartition(*self[:3]) if self.compression_ratio < 1 else None

    def class_means(self, game: GameInterface, profile: Profile) -> Array:
        """Returns the mean probability of each class of choices under a profile."""
        classes = np.concatenate(self.choices)
        packed = np.concatenate(list(map(Choices.pack, game.choices, profile)))
        return np.asarray(np.bincount(classes, packed) / np.bincount(classes))

    def profile_from_class_probabilities(
        self, game: GameInterface, probabilities: Array
    ) -> Profile:
        """Returns the profile in which each choice has the probability of its class."""
        pairs = zip(game.choices, self.choices, strict=True)
        return tuple(own.spread(own.normalized(probabilities[each])) for own, each in pairs)

    def symmetrize(self, game: GameInterface, profile: Profile) -> Profile:
        """Returns the nearest profile that is constant on the classes."""
        return self.profile_from_class_probabilities(game, self.class_means(game, profile))


def singleton_classes(problem: Problem) -> SymmetryClasses:
    """Returns the partition in which every player, state and choice is a class by itself. Only the
    statistics of a shared limit are merged, since they have one price.
    """
    game, objectives = problem.interface, problem.objectives_or_zero
    choices = _consecutive_ranges([own.size for own in game.choices])
    statistics = _consecutive_ranges([each.num_statistics for each in objectives])

    _merge_statistics(statistics, objectives, lambda own: own.shares)
    states = np.arange(game.num_players * game.num_states).reshape(game.num_players, -1)
    return SymmetryClasses(np.arange(game.num_players), states, choices, statistics)


def _merge_statistics(
    classes: list[Array], objectives: list[Objective], links: Callable[[Objective], Iterable[Share]]
) -> None:
    """Gives the statistics of each player's `links` the classes of their leaders', in place."""

    def pieces(player: int, group: int) -> slice:
        first = objectives[player].squares.shape[1] + objectives[player].first_piece_index(group)
        return slice(first, first + 2)

    for player, own in enumerate(objectives):
        for group, leader, first in links(own):
            classes[player][pieces(player, group)] = classes[leader][pieces(leader, first)]


def symmetry_classes(problem: Problem) -> SymmetryClasses:
    """Returns the problem's classes of equivalent players, states, choices and statistics, found by
    colour refinement and cached. Nothing is merged if the problem forbids it.
    """
    if problem not in _known:
        is_ruled_out = problem.symmetric is False or any(
            o and o.functions for o in problem.objectives
        )
        found = (
            singleton_classes(problem)
            if is_ruled_out
            else _colour_refinement(problem, problem.signals)
        )
        if problem.symmetric and problem.signals and found.players.max() and not is_ruled_out:
            coarse = _colour_refinement(problem, None)
            found = coarse if coarse.players.max() < found.players.max() else found
        _known[problem] = found
    return _known[problem]


def cache_symmetry_classes(problem: Problem, classes: SymmetryClasses) -> None:
    """Stores a problem's classes, so that `symmetry_classes` need not search for them."""
    _known[problem] = classes


def _colour_refinement(problem: Problem, signals: Profile | None) -> SymmetryClasses:
    max_rounds = math.inf if problem.symmetric else _MAX_ROUNDS
    refinement = _ColourRefinement(problem, signals)
    for count in itertools.count():
        clock.current().check()
        if count >= max_rounds or refinement.classes.compression_ratio == 1:
            break
        if not (
            refinement.split_by_successors()
            or refinement.split_by_q_values()
            or refinement.split_statistics_by_value()
        ):
            # Holders of a traded limit may be unlike each other, and still have one price.
            statistics = refinement.classes.statistics
            _merge_statistics(statistics, problem.objectives_or_zero, lambda own: own.traded_shares)
            return refinement.classes
    return singleton_classes(problem)


class _ColourRefinement:
    """The state of colour refinement. Each `split` method returns whether it has split a class."""

    def __init__(self, problem: Problem, signals: Profile | None) -> None:
        self._game, self._scales = game, scales = problem.tables, problem.scales
        self._objectives, self._rng = problem.objectives_or_zero, np.random.default_rng(0)
        self._statistics = list(map(OccupancyStatistics, self._objectives, scales))
        weights = [(o.entropy, o.shocks.logit, o.shocks.probit) for o in self._objectives]
        players = np.zeros(game.num_players, int)
        self._floors = floors = np.where(game.undiscounted, 0.0, game.rewards.min(axis=1))
        self._chain: Matrix | None = None
        sizes = np.log(np.vstack([np.transpose(weights), scales]) + 1e-300)
        for column in (game.discounts, np.arcsinh(floors / scales), *sizes):
            players = _split_classes(players, column)
        kinds = [np.zeros(len(own.groups), int) for own in self._statistics]
        for describe in (_statistic_kinds, _markets, lambda own: np.log(own.sizes + 1e-300)):
            kinds = _split_classes_by_player(kinds, list(map(describe, self._statistics)))
        choices = [np.zeros(own.size, int) for own in game.choices]
        if has_nests(problem.objectives):
            # A group or an effort cannot be part of a merged action.
            choices = [own.actions for own in game.choices]
        if signals:
            pairs = zip(game.choices, signals, strict=True)
            # A profile that was solved for is less exact than the tables.
            choices = _split_classes_by_player(choices, [own.pack(pi) * 1e-5 for own, pi in pairs])
        states = players[:, None].repeat(game.num_states, axis=1)
        self.classes = SymmetryClasses(players, states, choices, kinds)

    def split_by_successors(self) -> bool:
        """Splits each class of states whose members have different transition probabilities into
        the classes. Returns whether any class was split.
        """
        game, old = self._game, self.classes
        if old.states.max() == old.players.max():
            return False
        if self._chain is None:
            # A profile that is constant on these classes is so on all later ones.
            self._chain = game.chain(self._random_profile())
        futures = self._chain @ (game.continuation * self._random_by_class(old.states)).T
        states = np.array(_split_classes_by_player(list(old.states), list(futures.T * game.timed)))
        self.classes = old._replace(states=states)
        return bool(states.max() > old.states.max())

    def split_by_q_values(self) -> bool:
        """Splits the classes of choices by their Q-values under a random symmetric profile, and
        then those of states and players accordingly. Returns whether any class was split.
        """
        game, old, profile = self._game, self.classes, self._random_profile()
        values, prices = self._random_by_class(old.states), self._random_by_class(old.statistics)
        q_values = [
            self._q_values(profile, i, values[i], prices[i]) for i in range(game.num_players)
        ]
        for i, own in enumerate(self._objectives):
            if nests := own.shocks.nests:
                logs = np.log(own.choices.pack(profile[i]))
                q_values[i] += nests.derivatives(own.choices, logs).gradient / self._scales[i]
        choices = _split_classes_by_player(old.choices, q_values)
        keys = [
            own.totals(w)
            for own, w in zip(game.choices, self._random_by_class(choices), strict=True)
        ]
        company = np.mean(self._random_by_class(old.states), axis=0)
        marks = self._random_by_class([old.players])[0]
        chain = game.chain(profile) if any(own.entropy for own in self._objectives) else None
        for i, weights in enumerate(self._random_by_class(old.states)):
            keys[i] += company + marks[i]
            if self._objectives[i].entropy:
                # Entropy reads the occupancy itself, so what flows in must be alike too.
                keys[i] += np.log1p(weights @ chain) + np.log(game.initial + 1e-300) / 10
        states = np.array(_split_classes_by_player(list(old.states), keys))
        summaries = [
            weights.mean() + each.needs_occupancy * (game.initial @ weights**2) + own.sum()
            for each, weights, own in zip(
                self._objectives, self._random_by_class(states), prices, strict=True
            )
        ]
        players = _split_classes(old.players, np.array(summaries))
        self.classes = new = SymmetryClasses(players, states, choices, old.statistics)
        return _count_classes(new.choices) + new.states.max() + players.max() > (
            _count_classes(old.choices) + old.states.max() + old.players.max()
        )

    def split_statistics_by_value(self) -> bool:
        """Splits each class of statistics whose members differ in value under a random symmetric
        profile, or belong to maxima whose pieces differ. Returns whether any class was split.
        """
        if not _count_classes(old := self.classes.statistics):
            return False
        game, profile, keys = self._game, self._random_profile(), []
        pairs = zip(self._statistics, self._random_by_class(old), strict=True)
        for (own, weights), occupancy in zip(pairs, state_occupancies(game, profile), strict=True):
            levels = own.levels(profile, occupancy)
            rivals = np.bincount(own.groups + 1, weights * (own.groups >= 0))[own.groups + 1]
            keys.append(levels / (own.sizes * occupancy.sum() + abs(own.offsets) + 1e-300) + rivals)
        self.classes = self.classes._replace(statistics=_split_classes_by_player(old, keys))
        return _count_classes(self.classes.statistics) > _count_classes(old)

    def _q_values(self, profile: Profile, player: int, values: Array, prices: Array) -> Array:
        game, own, objective = self._game, self._statistics[player], self._objectives[player]
        states, charges = objective.choices.states, own.features @ (prices / (own.sizes + 1e-300))
        by_move = (game.rewards[player] - self._floors[player]) / self._scales[player]
        # The square tells apart actions that only happen to pay the same on average.
        by_move *= 1 + by_move / math.e
        by_move += game.transitions @ (game.continuation[player] * values)
        if objective.depends_on_joint_actions:
            by_move, charges = by_move + charges, 0.0
        found = game.moves.average(profile, player, by_move) + charges + 1
        found += objective.slopes / self._scales[player] + (objective.entropy_weights > 0) * np.pi
        return np.asarray(found * game.timed[player][states] + values[states])

    def _random_profile(self) -> Profile:
        pairs = zip(self._game.choices, self._random_by_class(self.classes.choices), strict=True)
        return tuple(own.spread(own.normalized(weights)) for own, weights in pairs)

    def _random_by_class(self, classes: list[Array] | Array) -> list[Array]:
        """Returns random positive numbers that are equal within each class."""
        numbers = 0.5 + self._rng.random(_count_classes(classes))
        return [numbers[own] for own in classes]


def _statistic_kinds(own: OccupancyStatistics) -> Array:
    """Returns a label for each statistic: 0 for a square, 3 and 2 for the first and second piece of
    a maximum of two pieces, and 1 for any other piece.
    """
    is_pair = np.bincount(own.groups + 1)[own.groups + 1] == 2
    return np.asarray((own.groups >= 0) * (1.0 + is_pair * (1 + np.diff(own.groups, prepend=-1))))


def _markets(own: OccupancyStatistics) -> Array:
    """Returns a label for each statistic: that of its traded limit, and 0 if it is of none."""
    labels = np.zeros(len(own.groups))
    for group, leader, first in own.objective.traded_shares:
        labels[own.groups == group] = 1 + leader + first * np.pi
    return labels


def _count_classes(classes: list[Array] | Array) -> int:
    return int(max(own.max(initial=-1) for own in classes)) + 1


def _consecutive_ranges(sizes: list[int]) -> list[Array]:
    return [np.arange(*ends) for ends in itertools.pairwise(segment_starts(np.array(sizes)))]


def _split_classes(classes: Array, keys: Array) -> Array:
    """Refines the classes, so that entries with different keys get different numbers."""
    # Two unstable sorts are several times as fast as `lexsort`.
    order, split = keys.argsort(), np.zeros_like(classes)
    order = order[np.argsort(classes[order] * np.int64(len(keys)) + np.arange(len(keys)))]
    split[order[1:]] = np.cumsum(
        (np.diff(classes[order]) != 0) | (np.diff(keys[order]) > _ROUNDING)
    )
    return split


def _split_classes_by_player(classes: list[Array], keys: list[Array]) -> list[Array]:
    split = _split_classes(np.concatenate(classes), np.concatenate(keys))
    return np.split(split, np.cumsum(list(map(len, classes[:-1]))).astype(int))
