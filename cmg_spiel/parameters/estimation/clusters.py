"""Cluster-robust standard errors, with a correction for few clusters.

Residuals are smaller than the true errors, and the more so the greater a cluster's leverage is.
The covariance undoes that, and an interval takes Student's t with Satterthwaite's degrees of
freedom. See Bell and McCaffrey, "Bias reduction in standard errors for linear regression with
multi-stage samples", Survey Methodology 28, 2002.
"""

from typing import NamedTuple

import numpy as np

from cmg_spiel.base.arrays import Array

_FULL_LEVERAGE = 1e-9
"""In a direction in which a cluster's leverage is this near to 1, it leaves no residual."""


class ClusterCorrection(NamedTuple):
    """Bell and McCaffrey's small-sample correction of cluster-robust standard errors.

    It is held for `G` clusters, in `k` whitened coordinates of the parameters.

    In those coordinates, Fisher's information is the identity.

    Attributes:
        whitening: `[k, parameters]`: the change of the parameters per unit of each coordinate.
        leverages: `[G, k, k]`: each cluster's information `H_g`.
    """

    whitening: Array
    leverages: Array
    adjustments: Array
    """The `[G, k, k]` matrices `(I - H_g)^(-1/2)` that scale up each cluster's score."""

    @classmethod
    def from_leverages(cls, whitening: Array, leverages: Array) -> "ClusterCorrection":
        values, vectors = np.linalg.eigh(np.eye(len(whitening)) - leverages)
        scales = (values > _FULL_LEVERAGE) / np.sqrt(values.clip(min=_FULL_LEVERAGE))
        return cls(whitening, leverages, vectors * scales[:, None] @ vectors.mT)

    def covariance(self, scores: Array) -> Array:
        """Returns the sandwich covariance, from each cluster's `[G, parameters]` score."""
        whitened = np.einsum("gij,gj->gi", self.adjustments, scores @ self.whitening.T)
        influences = whitened @ self.whitening
        return np.asarray(influences.T @ influences)

    def degrees_of_freedom(self, gradient: Array) -> float:
        """Returns Satterthwaite's degrees of freedom for the t interval of a function of the
        estimates.

        `gradient` is that function's gradient in the parameters.
        """
        adjusted = self.adjustments @ (self.whitening @ gradient)
        factors = np.einsum("gij,gj->gi", self.leverages, adjusted)
        diagonal, norms = (adjusted * factors).sum(axis=1), (factors**2).sum(axis=1)
        # The clusters' contributions have the covariance V = diag(diagonal) - factors @ factors.T,
        # and the result is trace(V)^2 / trace(V^2).
        squares = diagonal @ diagonal - 2 * diagonal @ norms + np.sum((factors.T @ factors) ** 2)
        return max(float((diagonal - norms).sum() ** 2 / squares), 1.0) if squares > 0 else 1.0
