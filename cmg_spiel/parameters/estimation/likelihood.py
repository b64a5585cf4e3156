"""The multinomial log likelihood `sum count * log probability`, its scoring step and covariance."""

import copy
import dataclasses
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse, special

from cmg_spiel.base.arrays import Array, normalize_rows
from cmg_spiel.parameters.estimation.clusters import ClusterCorrection
from cmg_spiel.parameters.estimation.observations import Observations

StandardErrorKind: TypeAlias = Literal["fisher", "outer", "clustered"]

_RIDGE = 3e-3
"""The ridge of a scoring step, as a share of the Jacobian's resolution."""
_CONFOUNDED = 1e-4
"""The least entry of the projection on the null space that ties two parameters together."""
LOG_ZERO = np.log(1e-9)
_LEAST_EXPECTED = 0.1
"""The floor of a cell's expected count in a scoring step, as a share of its observed count."""
_BOOTSTRAP_DRAWS = 40


@dataclasses.dataclass(frozen=True, eq=False)
class CellProbabilities:
    """The probability that a model gives to each cell: an action in a state, or a transition.

    Attributes:
        is_unsmoothed: Whether a cell is an action without shocks, which may be unplayed.
    """

    log_probabilities: Array
    is_unsmoothed: Array

    @property
    def probabilities(self) -> Array:
        return np.exp(self.log_probabilities)


class Jacobians(NamedTuple):
    """The Jacobians of an equilibrium in the model's parameters, with one column per parameter.

    Attributes:
        log_probabilities: The total derivatives of the cells' log probabilities: their scores.
        coordinates: The total derivatives of the chart coordinates.
        residuals: The partial derivatives of the conditions' residuals, `F_theta`.
        resolution: The least singular value of the normalized scores that is not mere error.
    """

    log_probabilities: Array
    coordinates: Array
    residuals: Array
    resolution: float = 3e-5


class Covariance(NamedTuple):
    """The covariance of the estimates, with the parameters that the data do not identify.

    Attributes:
        matrix: The covariance, with an infinite variance for an unidentified parameter.
        confounded: Arrays of indices of parameters that can move together without changing play.
        correction: The correction for few clusters, if the errors are clustered.
    """

    matrix: Array
    confounded: list[Array]
    correction: ClusterCorrection | None = None


class Deviance(NamedTuple):
    """The observed choices' deviance, with its mean and standard deviation under the model."""

    observed: float
    mean: float
    std: float

    def exceeds_mean_by(self, standard_deviations: float) -> bool:
        """Returns whether `observed > mean + deviations * std`, or any of these is NaN."""
        return not self.observed <= self.mean + standard_deviations * self.std


class Likelihood:
    """The multinomial log likelihood of observed play: `sum(count * log(probability))` over cells.

    A cell is one possible outcome: an action in a state, or a next state after a move.

    Args:
        groups: For each cell, the number of the multinomial draw that it is an outcome of.
        is_choice: For each cell, whether it is a choice and not a transition.
        is_effort: For each cell, whether it is the success or the failure of an `Effort`, or a
            next state that may show those.
        shows_policy: For each cell, whether its probability depends on the policy.
    """

    def __init__(
        self,
        observations: Observations,
        groups: Array,
        is_choice: Array,
        is_effort: Array,
        shows_policy: Array,
    ) -> None:
        self._shows_policy = shows_policy
        self._groups, self.is_choice, self._is_effort = groups, is_choice, is_effort
        clusters, rows = np.unique(observations.clusters, return_inverse=True)
        self.num_clusters = len(clusters)
        entries = (observations.counts, (rows, observations.cells))
        self._counts_by_cluster = sparse.csr_array(entries, (len(clusters), len(groups)), float)
        self.counts = self._counts_by_cluster.sum(axis=0)
        self._totals = np.bincount(groups, self.counts)[groups]
        self.visited = np.flatnonzero(self._totals)
        """The cells whose group was observed at least once."""
        self.num_choices = self.counts[is_choice].sum()
        self.num_transitions = self.counts[~is_choice].sum()

    def log_likelihood(self, cells: CellProbabilities) -> float:
        """Returns the log likelihood of the observed counts under these probabilities."""
        is_seen = self.counts > 0
        return float(self.counts[is_seen] @ self._floored_log_probabilities(cells)[is_seen])

    def expected_counts(self, cells: CellProbabilities) -> Array:
        return np.asarray(self._totals * cells.probabilities)

    def with_perturbed_counts(self, cells: CellProbabilities, changes: Array) -> "Likelihood":
        """Returns a copy whose counts of choices are synthetic: `expected count * exp(changes)`.

        They are rescaled so that each player's total in each state stays as observed.
        """
        counts, other = self.expected_counts(cells) * np.exp(changes), copy.copy(self)
        counts *= self._totals / np.bincount(self._groups, counts)[self._groups].clip(min=1e-300)
        other.counts = np.where(self.is_choice, counts, self.counts)
        return other

    def impossible_cells_mask(self, cells: CellProbabilities) -> Array:
        """Returns a mask of the cells that were observed, but to which the model gives probability
        0.

        The outcomes of an `Effort` count only if their probability is exactly 0.
        """
        logs = cells.log_probabilities
        is_unplayed = cells.is_unsmoothed & ~self._is_effort & (logs < LOG_ZERO)
        return np.asarray((self.counts > 0) & (is_unplayed | (logs == -np.inf)))

    def impossible_efforts_mask(self, cells: CellProbabilities) -> Array:
        """Returns a mask of the observed successes or failures of an `Effort` that have probability
        0.

        Scoring steps ignore them, so that the rest of the play can lead away from that corner.
        """
        is_zero = cells.log_probabilities < LOG_ZERO
        return np.asarray(self._is_effort & (self.counts > 0) & is_zero)

    def deviance(self, cells: CellProbabilities) -> Deviance:
        """Returns the deviance of the observed choices, with its mean and standard deviation.

        Those two come from a parametric bootstrap.

        The chi-squared approximation would fail in states with few observations.
        """
        choices = self.visited[
            (self._shows_policy & (cells.log_probabilities > -np.inf))[self.visited]
        ]
        _, firsts, rows = np.unique(self._groups[choices], return_index=True, return_inverse=True)
        columns = np.arange(len(choices)) - firsts[rows]
        policy = np.zeros((len(firsts), columns.max(initial=0) + 1))
        # A draw gives any rounding error to the last column, which must be a real choice.
        policy[rows, -1 - columns] = cells.probabilities[choices]
        policy, rng = normalize_rows(policy), np.random.default_rng(0)
        totals = self._totals[choices[firsts]].round().astype(np.int64)
        drawn = [
            2 * special.rel_entr(rng.multinomial(totals, policy), totals[:, None] * policy).sum()
            for _ in range(_BOOTSTRAP_DRAWS)
        ]
        seen = choices[self.counts[choices] > 0]
        log_ratios = (
            np.log(self.counts[seen] / self._totals[seen])
            - self._floored_log_probabilities(cells)[seen]
        )
        return Deviance(2 * self.counts[seen] @ log_ratios, np.mean(drawn), np.std(drawn))

    def scoring_step(
        self,
        cells: CellProbabilities,
        jacobians: Jacobians,
        step_bounds: Array,
        offset: Array | float = 0,
    ) -> tuple[Array, float]:
        """Returns Fisher's scoring step, and its squared length in standard errors.

        Args:
            step_bounds: `[2, parameters]`: the lowest and the highest step allowed.
            offset: A change of the log probabilities that comes on top of the step's.
        """
        from scipy import optimize

        counts = self.counts * ~self.impossible_efforts_mask(cells)
        expected = self.expected_counts(cells)
        # Without a floor, play that the model finds most unlikely would call for an endless step.
        weights = np.sqrt(np.maximum(expected, _LEAST_EXPECTED * counts))
        target = (counts - expected) / np.maximum(weights, 1e-300) - weights * offset
        left, values, right, norms = self._weighted_scores_svd(weights, jacobians)
        ridge = _RIDGE * jacobians.resolution * np.eye(len(norms))
        matrix = np.vstack([values[:, None] * right, ridge])
        right_side = np.append(target[self.visited] @ left * (values > 0), np.zeros(len(norms)))
        step = optimize.lsq_linear(matrix, right_side, tuple(step_bounds * norms), "bvls").x
        return np.clip(step / norms, *step_bounds), float(np.sum((values * (right @ step)) ** 2))

    def covariance(
        self, cells: CellProbabilities, jacobians: Jacobians, errors: StandardErrorKind = "fisher"
    ) -> Covariance:
        """Returns the covariance `H⁻¹`, `B⁻¹` or `H⁻¹ B H⁻¹` of the estimates, as `errors` asks.

        H is Fisher's information, given how often each state was seen. B sums the outer products
        of the scores of each observation (Berndt, Hall, Hall and Hausman, Annals of Economic and
        Social Measurement 3, 1974), or of each cluster (Liang and Zeger, Biometrika 73, 1986),
        with a `ClusterCorrection`.
        """
        from scipy.sparse import csgraph

        expected, is_counted = self.expected_counts(cells), ~self.impossible_efforts_mask(cells)
        # Near an effort's corner, an outcome that is hardly ever seen would seem to tell most.
        weights = expected * np.where(
            self._is_effort & self.is_choice, np.minimum(expected, 1.0), 1
        )
        if errors == "outer":
            weights = self.counts * is_counted
        _, values, right, norms = self._weighted_scores_svd(np.sqrt(weights), jacobians)
        identified, scores = right[values > 0], jacobians.log_probabilities
        whitening = identified / values[values > 0, None] / norms
        matrix, correction = whitening.T @ whitening, None
        if errors == "clustered":
            leverages = self._information_by_cluster(weights, scores @ whitening.T)
            correction = ClusterCorrection.from_leverages(whitening, leverages)
            matrix = correction.covariance(self._counts_by_cluster @ (scores * is_counted[:, None]))
        links = np.abs(np.eye(len(norms)) - identified.T @ identified) > _CONFOUNDED
        is_free, labels = links.diagonal(), csgraph.connected_components(links)[1]
        confounded = [np.flatnonzero(is_free & (labels == k)) for k in np.unique(labels[is_free])]
        matrix = np.where(is_free | is_free[:, None], np.nan, matrix)
        matrix[is_free, is_free] = np.inf
        return Covariance(matrix, confounded, correction)

    def weighted_scores(self, cells: CellProbabilities, scores: Array) -> Array:
        """Returns `sqrt(expected count) * score` for each cell of a state or move that was
        observed.

        The Gram matrix of the result is Fisher's information.
        """
        return np.asarray((np.sqrt(self.expected_counts(cells))[:, None] * scores)[self.visited])

    def _information_by_cluster(self, weights: Array, scores: Array) -> Array:
        """Returns each cluster's part of Fisher's information, as `[clusters, k, k]`.

        The information `weights * outer(scores, scores)` of each cell is divided among the clusters
        in proportion to their visits to the cell's state or move.
        """
        cells, size = np.arange(len(self._groups)), scores.shape[1]
        membership = sparse.csr_array((np.ones(len(cells)), (cells, self._groups)))
        scores, per_visit = scores[self.visited], weights[self.visited] / self._totals[self.visited]
        products = np.einsum("c,ci,cj->cij", per_visit, scores, scores).reshape(len(scores), -1)
        by_cluster = self._counts_by_cluster @ membership @ (membership[self.visited].T @ products)
        return np.asarray(by_cluster).reshape(self.num_clusters, size, size)

    def _floored_log_probabilities(self, cells: CellProbabilities) -> Array:
        return np.where(self.impossible_efforts_mask(cells), LOG_ZERO, cells.log_probabilities)

    def _weighted_scores_svd(
        self, weights: Array, jacobians: Jacobians
    ) -> tuple[Array, Array, Array, Array]:
        """Returns `(U, singular values, Vh, column norms)` for the matrix of `weights * scores`.

        The columns are scaled to norm 1 before the decomposition.

        Singular values below the Jacobian's resolution are set to 0.
        """
        scores = weights[self.visited, None] * jacobians.log_probabilities[self.visited]
        norms = np.linalg.norm(scores, axis=0)
        norms[norms == 0] = 1.0
        left, values, right = np.linalg.svd(scores / norms, full_matrices=False)
        return left, values * (values > jacobians.resolution), right, norms
