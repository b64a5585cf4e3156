"""The log likelihood `sum count(s, a) log policy(a | s)` of play, and Fisher's scoring step."""

from typing import NamedTuple

import numpy as np
from scipy import special

from cmg_spiel.algorithms.homotopy.stacking import stack_of
from cmg_spiel.base.arrays import Array, Profile
from cmg_spiel.model.game import MarkovGame, interface_of
from cmg_spiel.model.populations.game import PopulationGame
from cmg_spiel.parameters.conditions import Conditions
from cmg_spiel.parameters.derivatives import Slopes

_RIDGE = 3e-3
"""As a share of the slopes' resolution."""
_INVOLVED = 1e-2
_NO_CHANCE = 1e-9
_SURPRISE = 0.1
_DRAWS = 40


class Precision(NamedTuple):
    """How well the data determine the parameters.

    Attributes:
        covariance: With an infinite variance for a parameter that they do not determine.
        confounded: Groups of those, by index. Each can move together without a change in play.
    """

    covariance: Array
    confounded: list[list[int]]


class Misfit(NamedTuple):
    """The deviance of the play from an equilibrium, and that of play drawn from it."""

    deviance: float
    usual: float
    spread: float

    def exceeds(self, spreads: float) -> bool:
        return not self.deviance <= self.usual + spreads * self.spread


class Likelihood:
    def __init__(self, game: MarkovGame, counts: Profile) -> None:
        moves = interface_of(game).moves
        if isinstance(game, PopulationGame):
            moves, counts = moves.alone[0], (np.sum(counts, axis=0),)
        self._each = game.num_players // len(counts)
        self._stack = stack = stack_of(moves)
        pairs = zip(moves.choices, counts, strict=True)
        self.counts = stack.join([own.pack(seen) for own, seen in pairs])
        self._totals = stack.own_totals(self.counts)
        self._seen, self._visited = np.flatnonzero(self.counts), np.flatnonzero(self._totals)

    def at(self, here: Conditions) -> float:
        logs = np.where(self.cornered(here), np.log(_NO_CHANCE), here.point.log_policy)
        return float(self.counts[self._seen] @ logs[self._seen])

    def cornered(self, here: Conditions) -> Array:
        """Boolean `[C]`: outcomes that were seen, though the effort is at the other corner.

        They are left out of the steps, so that the rest of the play can lead away from there.
        """
        return np.asarray(here.is_outcome & (self.counts > 0) & (here.point.policy < _NO_CHANCE))

    def misfit(self, here: Conditions) -> Misfit:
        """The deviance beside a parametric bootstrap's, as chi-squared fails on few counts."""
        rng, stack = np.random.default_rng(0), self._stack
        drawn = np.zeros(_DRAWS)
        for policy, seen in zip(here.profile, stack.split(self.counts), strict=False):
            totals = seen.sum(axis=1).round().astype(np.int64)
            policy, totals = policy[totals > 0], totals[totals > 0]
            drawn += [
                2
                * special.rel_entr(rng.multinomial(totals, policy), totals[:, None] * policy).sum()
                for _ in drawn
            ]
        saturated = special.rel_entr(self.counts, self._totals).sum()
        return Misfit(2 * (saturated - self.at(here)), float(drawn.mean()), float(drawn.std()))

    def frequencies(self, rng: np.random.Generator | None = None) -> Profile:
        """The observed frequencies, a little smoothed; or a draw of what they might be."""
        weights = self.counts + min(1.0, 0.01 * self._totals[self._visited].mean())
        if rng:
            weights = rng.gamma(weights + 0.5)
        return self._stack.split(weights / self._stack.own_totals(weights)) * self._each

    def impossible(self, here: Conditions) -> Array:
        """The choices that were seen, though the equilibrium never makes them."""
        is_sharp = np.isin(here.policy_places, here.sharp_places) & ~here.is_outcome
        return np.flatnonzero((self.counts > 0) & is_sharp & (here.point.policy < _NO_CHANCE))

    def largest_fall(self, change: Array) -> float:
        """The largest fall in a change of the log policy, among the states that were seen."""
        return -float(change[self._visited].min())

    def step(
        self, here: Conditions, slopes: Slopes, room: Array, offset: Array | None = None
    ) -> tuple[Array, float]:
        """The scoring step, and its squared length in standard errors.

        Args:
            room: `[2, parameters]`: the lowest and the highest step.
            offset: `[C]`: a change of the log policy that comes whatever the step.
        """
        from scipy import optimize

        counts, expected = (self.counts * ~self.cornered(here))[self._visited], self._expected(here)
        # Without a floor, play that the model finds most unlikely would call for an endless step.
        weights = np.sqrt(np.maximum(expected, _SURPRISE * counts))
        target = (counts - expected) / weights
        if offset is not None:
            target -= weights * offset[self._visited]
        left, values, right, lengths = self._decomposed(weights, slopes)
        ridge = _RIDGE * slopes.resolution * np.eye(len(lengths))
        system = np.vstack([values[:, None] * right, ridge])
        wanted = np.append(target @ left * (values > 0), np.zeros(len(lengths)))
        step = optimize.lsq_linear(system, wanted, tuple(room * lengths), "bvls").x
        return np.clip(step / lengths, *room), float(np.sum((values * (right @ step)) ** 2))

    def precision(self, here: Conditions, slopes: Slopes) -> Precision:
        """The covariance from Fisher's information, given how often each state was seen."""
        from scipy.sparse import csgraph

        expected = self._expected(here)
        # Beside an effort's corner, an outcome that is hardly ever seen would seem to tell most.
        seen = np.where(here.is_outcome[self._visited], np.minimum(expected, 1.0), 1.0)
        _, values, right, lengths = self._decomposed(np.sqrt(expected * seen), slopes)
        known = values > 0
        roots = right[known] / values[known, None] / lengths
        ties = np.abs(np.eye(len(lengths)) - right[known].T @ right[known]) > _INVOLVED**2
        is_free, groups = ties.diagonal(), csgraph.connected_components(ties)[1]
        confounded = [np.flatnonzero(is_free & (groups == g)) for g in np.unique(groups[is_free])]
        covariance = np.where(is_free | is_free[:, None], np.nan, roots.T @ roots)
        covariance[is_free, is_free] = np.inf
        return Precision(covariance, [each.tolist() for each in confounded])

    def scores(self, here: Conditions, changes: Array) -> Array:
        """Changes `[C, k]` of the log policy, weighted so that their products are information."""
        return np.asarray(np.sqrt(self._expected(here))[:, None] * changes[self._visited])

    def _expected(self, here: Conditions) -> Array:
        return np.asarray((self._totals * here.point.policy)[self._visited])

    def _decomposed(self, weights: Array, slopes: Slopes) -> tuple[Array, Array, Array, Array]:
        """The weighted slopes' singular values and vectors, and the lengths taken out before."""
        scores = weights[:, None] * slopes.log_policy[self._visited]
        lengths = np.linalg.norm(scores, axis=0)
        lengths[lengths == 0] = 1.0
        left, values, right = np.linalg.svd(scores / lengths, full_matrices=False)
        return left, values * (values > slopes.resolution), right, lengths
