"""The fixed point of action values under smooth best responses, and its extrapolation.

See Walker and Ni, "Anderson acceleration for fixed-point iterations", SIAM J. Numerical Analysis
49, 2011.
"""

import numpy as np

from cmg_spiel.algorithms.mirror.pricing import Statistics
from cmg_spiel.algorithms.reductions.alike import classes_of
from cmg_spiel.base.arrays import Array, Profile, starts_of
from cmg_spiel.evaluation.majorant import Hint
from cmg_spiel.evaluation.problem import Problem
from cmg_spiel.model.chains.occupancy import time_of, values_of


class Bellman:
    """Works on all players' action values, end to end and in units of their scales.

    Attributes:
        prices: Of all players' limits, end to end, per unit of frequency; at most `highest`.
    """

    def __init__(self, problem: Problem) -> None:
        self._game, self._scales = problem.interface, problem.scales
        self._shocks = [each.shocks for each in problem.all_objectives]
        self._edges = starts_of(np.array([own.size for own in self._game.choices]))[1:-1]
        is_tied = problem.symmetric and self._game.num_players > 1
        self._classes = np.concatenate(classes_of(problem).choices) if is_tied else None
        limited = (each for each in problem.objectives if each and each.limits)
        self._limits = {o.player: Statistics(o, problem.scales[o.player]) for o in limited}
        self.highest = np.array([s for own in self._limits.values() for s in own.sizes[::2]])
        self.prices = 0 * self.highest

    def charge(self, prices: Array) -> None:
        self.prices = prices.clip(0, self.highest)
        shares = iter(self.prices / np.maximum(self.highest, 1e-300))
        for own in self._limits.values():
            own.prices[::2] = np.fromiter(shares, float, len(own.prices) // 2)
            own.prices[1::2] = 1 - own.prices[::2]

    def excesses(self, policies: list[Array]) -> tuple[Array, dict[int, Hint]]:
        """By how much each frequency passes its limit, and the prices as hints."""
        game, play, hints, found = self._game, self._game.under(policies), {}, []
        for i, own in self._limits.items():
            own.measure(play, visits := time_of(game, i, play.chain), policies[i])
            time = visits[game.choices[i].states] * policies[i]
            hints[i] = own.hint(policies[i], np.log(time + 1e-300))
            found += list(own.levels[::2])
        return found / np.maximum(self.highest, 1e-300), hints

    def first(self, start: Profile | None) -> Array:
        """The values of a start. Without one, those of a single step of uniform play."""
        game = self._game
        pairs = zip(game.choices, start or game.uniform_profile(), strict=True)
        policies = [own.pack(pi) for own, pi in pairs]
        values = np.zeros((game.num_players, game.num_states))
        if start:
            play = game.under(policies)
            for i, (own, policy) in enumerate(zip(game.choices, policies, strict=True)):
                earned = own.totals(policy * play.rewards(i)) + self._shocks[i].means(own, policy)
                values[i] = values_of(game, i, play.chain, earned * game.timed[i]) / self._scales[i]
        return self.worths(policies, values)

    def responses(self, worths: Array) -> tuple[list[Array], Array]:
        """The best policies, and `[n, S]` what they are worth."""
        game, policies, values = self._game, [], []
        for i, own in enumerate(np.split(worths, self._edges)):
            policy, value = self._shocks[i].greedy(game.choices[i], own * self._scales[i])
            policies.append(policy)
            values.append(value / self._scales[i] * game.timed[i])
        return policies, np.array(values)

    def worths(self, policies: list[Array], values: Array) -> Array:
        game, play = self._game, self._game.under(policies)
        parts = []
        for i, scale in enumerate(self._scales):
            (future,) = play.futures(game.continuation[i] * values[i], [i])
            parts.append(play.rewards(i) / scale + future)
            if own := self._limits.get(i):
                charges = own.features @ own.prices
                parts[i] -= play.average(i, charges) if own.objective.reads_moves else charges
        worths = np.concatenate(parts)
        if (classes := self._classes) is None:
            return worths
        # Where the symmetric equilibrium is unstable, rounding error would lead away from it.
        return np.asarray((np.bincount(classes, worths) / np.bincount(classes))[classes])

    def profile(self, policies: list[Array]) -> Profile:
        return tuple(own.spread(pi) for own, pi in zip(self._game.choices, policies, strict=True))


class Extrapolation:
    """Anderson's, from the latest changes of the points and of their moves."""

    def __init__(self, memory: int, size: int) -> None:
        self._points, self._moves = np.zeros((2, memory, size))
        self._products, self._count = np.zeros((memory, memory)), 0
        self._with_move = np.zeros(memory)
        self._last: tuple[Array, Array] | None = None

    def beyond(self, point: Array, move: Array) -> Array:
        last, self._last = self._last, (point, move)
        if last is None:
            return point
        row, self._count = self._count % len(self._moves), self._count + 1
        self._points[row], self._moves[row] = point - last[0], move - last[1]
        # The latest move is the one before plus its change, which spares a pass over the memory.
        self._products[row] = self._products[:, row] = products = self._moves @ self._moves[row]
        self._with_move += products
        self._with_move[row] = self._moves[row] @ move
        ridge = np.diag(1e-8 * self._products.diagonal() + 1e-300)
        weights = np.linalg.solve(self._products + ridge, self._with_move)
        return np.asarray(point - weights @ self._points)
