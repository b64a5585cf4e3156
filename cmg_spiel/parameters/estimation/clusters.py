"""Clustered standard errors that hold with few clusters.

Residuals are smaller than errors, by the more the greater a cluster's share of the information is.
The covariance undoes that, and an interval takes Student's t with Satterthwaite's degrees of
freedom. See Bell and McCaffrey, "Bias reduction in standard errors for linear regression with
multi-stage samples", Survey Methodology 28, 2002.
"""

import functools

import numpy as np

from cmg_spiel.base.arrays import Array

_ALL_OF_IT = 1e-9
"""A cluster within this share of all the information on something leaves no residual there."""


class Clusters:
    """G clusters, in coordinates in which Fisher's information is the `[k, k]` identity.

    Args:
        roots: `[k, parameters]`: what a unit of each coordinate does to the parameters.
        shares: `[G, k, k]`: each cluster's information, `H_g`.
    """

    def __init__(self, roots: Array, shares: Array) -> None:
        self.roots, self._shares = roots, shares

    @functools.cached_property
    def _adjustments(self) -> Array:
        """`[G, k, k]`: `(I - H_g)^(-1/2)`."""
        values, vectors = np.linalg.eigh(np.eye(len(self.roots)) - self._shares)
        scales = (values > _ALL_OF_IT) / np.sqrt(values.clip(min=_ALL_OF_IT))
        return np.asarray(vectors * scales[:, None] @ vectors.swapaxes(1, 2))

    def covariance(self, scores: Array) -> Array:
        """That of the parameters, from each cluster's `[G, parameters]` score."""
        adjusted = np.einsum("gij,gj->gi", self._adjustments, scores @ self.roots.T) @ self.roots
        return np.asarray(adjusted.T @ adjusted)

    def degrees_of_freedom(self, slopes: Array) -> float:
        """Those of the variance of a function with these slopes in the parameters."""
        adjusted = self._adjustments @ (self.roots @ slopes)
        pulled = np.einsum("gij,gj->gi", self._shares, adjusted)
        own, lengths = (adjusted * pulled).sum(axis=1), (pulled**2).sum(axis=1)
        # The clusters' terms have the covariance diag(own) - pulled @ pulled.T.
        squares = own @ own - 2 * own @ lengths + np.sum((pulled.T @ pulled) ** 2)
        return max(float((own - lengths).sum() ** 2 / squares), 1.0) if squares > 0 else 1.0
