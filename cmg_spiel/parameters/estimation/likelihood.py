"""The log likelihood `sum count log chance` of play, Fisher's scoring step, and the covariance.

It knows only *cells*: the choices in a state, or the next states of a move, which form a group.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse, special

from cmg_spiel.base.arrays import Array
from cmg_spiel.parameters.derivatives import Slopes
from cmg_spiel.parameters.estimation.clusters import Clusters
from cmg_spiel.parameters.estimation.observations import Tally

Errors: TypeAlias = Literal["fisher", "outer", "clustered"]

_RIDGE = 3e-3
"""As a share of the slopes' resolution."""
_INVOLVED = 1e-2
_LOG_NO_CHANCE = np.log(1e-9)
_SURPRISE = 0.1
_DRAWS = 40


class Chances(NamedTuple):
    """What a model says of each cell.

    Attributes:
        is_outcome: Whether it is the success or the failure of an effort.
        is_sharp: Whether it is an action that is in use or not, since no shock keeps it so.
    """

    logs: Array
    is_outcome: Array
    is_sharp: Array

    @property
    def probabilities(self) -> Array:
        return np.exp(self.logs)


class Precision(NamedTuple):
    """How well the data determine the parameters.

    Attributes:
        covariance: With an infinite variance for a parameter that they do not determine.
        confounded: Groups of those, by index. Each can move together without a change in play.
        clusters: None unless the errors are clustered.
    """

    covariance: Array
    confounded: list[list[int]]
    clusters: Clusters | None = None


class Misfit(NamedTuple):
    """The deviance of the play from an equilibrium, and that of play drawn from it."""

    deviance: float
    usual: float
    spread: float

    def exceeds(self, spreads: float) -> bool:
        return not self.deviance <= self.usual + spreads * self.spread


class Likelihood:
    """The likelihood of a tally.

    Args:
        groups: For each cell, a number that it shares with its alternatives.
        is_choice: For each cell, whether it is a choice and not a transition.
    """

    def __init__(self, tally: Tally, groups: Array, is_choice: Array) -> None:
        self.counts = np.bincount(tally.cells, tally.counts, len(groups))
        self._groups, self._is_choice = groups, is_choice
        self._totals = np.bincount(groups, self.counts)[groups]
        self._seen, self._visited = np.flatnonzero(self.counts), np.flatnonzero(self._totals)
        clusters, places = np.unique(tally.clusters, return_inverse=True)
        self.num_clusters = len(clusters)
        shape = len(clusters), len(groups)
        self._by_cluster = sparse.csr_array((tally.counts, (places, tally.cells)), shape)

    @property
    def sizes(self) -> tuple[float, float]:
        """The numbers of choices and of transitions."""
        return self.counts[self._is_choice].sum(), self.counts[~self._is_choice].sum()

    def strayed(self, here: Chances, changes: Array) -> "Likelihood":
        """That of choices that are seen just as often as expected, if the log chances change so."""
        weights = self._totals * here.probabilities * np.exp(changes)
        weights *= self._totals / np.bincount(self._groups, weights)[self._groups].clip(min=1e-300)
        cells, counts = np.arange(len(weights)), np.where(self._is_choice, weights, self.counts)
        return Likelihood(Tally(cells, counts, 0 * cells), self._groups, self._is_choice)

    def surprises(self, here: Chances) -> tuple[Array, Array]:
        """By cell, the counts less those expected; and about the log of their ratio."""
        expected = self._totals * here.probabilities
        return self.counts - expected, np.log((self.counts + 1) / (expected + 1))

    def at(self, here: Chances) -> float:
        return float(self.counts[self._seen] @ self._logs(here)[self._seen])

    def cornered(self, here: Chances) -> Array:
        """Boolean by cell: outcomes that were seen, though the effort is at the other corner.

        They are left out of the steps, so that the rest of the play can lead away from there.
        """
        return np.asarray(here.is_outcome & (self.counts > 0) & (here.logs < _LOG_NO_CHANCE))

    def misfit(self, here: Chances) -> Misfit:
        """The choices' deviance beside a parametric bootstrap's, as chi-squared fails on few."""
        cells = self._visited[self._is_choice[self._visited]]
        _, firsts, rows = np.unique(self._groups[cells], return_index=True, return_inverse=True)
        columns = np.arange(len(cells)) - firsts[rows]
        policy = np.zeros((len(firsts), columns.max(initial=0) + 1))
        # The draw gives any rounding error to the last column, which must be a real choice.
        policy[rows, -1 - columns] = here.probabilities[cells]
        policy /= policy.sum(axis=1, keepdims=True)
        totals, rng = self._totals[cells[firsts]].round().astype(np.int64), np.random.default_rng(0)
        drawn = [
            2 * special.rel_entr(rng.multinomial(totals, policy), totals[:, None] * policy).sum()
            for _ in range(_DRAWS)
        ]
        seen = cells[self.counts[cells] > 0]
        gaps = np.log(self.counts[seen] / self._totals[seen]) - self._logs(here)[seen]
        return Misfit(
            2 * float(self.counts[seen] @ gaps), float(np.mean(drawn)), float(np.std(drawn))
        )

    def impossible(self, here: Chances) -> Array:
        """The cells that were seen, though they never come about."""
        is_unused = here.is_sharp & ~here.is_outcome & (here.logs < _LOG_NO_CHANCE)
        return np.flatnonzero((self.counts > 0) & (is_unused | (here.logs == -np.inf)))

    def is_choice(self, cell: int) -> bool:
        return bool(self._is_choice[cell])

    def largest_fall(self, change: Array) -> float:
        """The largest fall in a change of the log chances, among the states that were seen."""
        return -float(change[self._visited].min())

    def step(
        self, here: Chances, slopes: Slopes, room: Array, offset: Array | None = None
    ) -> tuple[Array, float]:
        """The scoring step, and its squared length in standard errors.

        Args:
            room: `[2, parameters]`: the lowest and the highest step.
            offset: A change of the log chances that comes whatever the step.
        """
        from scipy import optimize

        counts, expected = (self.counts * ~self.cornered(here))[self._visited], self._expected(here)
        # Without a floor, play that the model finds most unlikely would call for an endless step.
        weights = np.sqrt(np.maximum(expected, _SURPRISE * counts))
        target = (counts - expected) / np.maximum(weights, 1e-300)
        if offset is not None:
            target -= weights * offset[self._visited]
        left, values, right, lengths = self._decomposed(weights, slopes)
        ridge = _RIDGE * slopes.resolution * np.eye(len(lengths))
        system = np.vstack([values[:, None] * right, ridge])
        wanted = np.append(target @ left * (values > 0), np.zeros(len(lengths)))
        step = optimize.lsq_linear(system, wanted, tuple(room * lengths), "bvls").x
        return np.clip(step / lengths, *room), float(np.sum((values * (right @ step)) ** 2))

    def precision(self, here: Chances, slopes: Slopes, errors: Errors = "fisher") -> Precision:
        """The covariance `H⁻¹`, `B⁻¹` or `H⁻¹ B H⁻¹`.

        H is Fisher's information, given how often each state was seen. B sums the outer products
        of the scores of each observation (Berndt, Hall, Hall and Hausman, Annals of Economic and
        Social Measurement 3, 1974), or of each cluster (Liang and Zeger, Biometrika 73, 1986),
        with the correction of `Clusters`.
        """
        from scipy.sparse import csgraph

        expected, counted = self._expected(here), ~self.cornered(here)
        # Beside an effort's corner, an outcome that is hardly ever seen would seem to tell most.
        weights = expected * np.where(here.is_outcome[self._visited], np.minimum(expected, 1.0), 1)
        if errors == "outer":
            weights = (self.counts * counted)[self._visited]
        _, values, right, lengths = self._decomposed(np.sqrt(weights), slopes)
        known = values > 0
        roots = right[known] / values[known, None] / lengths
        covariance, clusters = roots.T @ roots, None
        if errors == "clustered":
            clusters = Clusters(roots, self._by_clusters(weights, slopes.log_chances @ roots.T))
            scores = self._by_cluster @ (slopes.log_chances * counted[:, None])
            covariance = clusters.covariance(scores)
        ties = np.abs(np.eye(len(lengths)) - right[known].T @ right[known]) > _INVOLVED**2
        is_free, groups = ties.diagonal(), csgraph.connected_components(ties)[1]
        confounded = [np.flatnonzero(is_free & (groups == g)) for g in np.unique(groups[is_free])]
        covariance = np.where(is_free | is_free[:, None], np.nan, covariance)
        covariance[is_free, is_free] = np.inf
        return Precision(covariance, [each.tolist() for each in confounded], clusters)

    def _by_clusters(self, weights: Array, slopes: Array) -> Array:
        """`[clusters, k, k]`: the information, which they share by how often each saw a state."""
        cells, size = np.arange(len(self._groups)), slopes.shape[1]
        members = sparse.csr_array((np.ones(len(cells)), (cells, self._groups)))
        slopes, per_visit = slopes[self._visited], weights / self._totals[self._visited]
        products = np.einsum("c,ci,cj->cij", per_visit, slopes, slopes).reshape(len(slopes), -1)
        found = self._by_cluster @ members @ (members[self._visited].T @ products)
        return np.asarray(found).reshape(self.num_clusters, size, size)

    def scores(self, here: Chances, changes: Array) -> Array:
        """Weights `[cells, k]` changes of log chances, so that their products are information."""
        return np.asarray(np.sqrt(self._expected(here))[:, None] * changes[self._visited])

    def _logs(self, here: Chances) -> Array:
        return np.where(self.cornered(here), _LOG_NO_CHANCE, here.logs)

    def _expected(self, here: Chances) -> Array:
        return np.asarray((self._totals * here.probabilities)[self._visited])

    def _decomposed(self, weights: Array, slopes: Slopes) -> tuple[Array, Array, Array, Array]:
        """The weighted slopes' singular values and vectors, and the lengths taken out before."""
        scores = weights[:, None] * slopes.log_chances[self._visited]
        lengths = np.linalg.norm(scores, axis=0)
        lengths[lengths == 0] = 1.0
        left, values, right = np.linalg.svd(scores / lengths, full_matrices=False)
        return left, values * (values > slopes.resolution), right, lengths
