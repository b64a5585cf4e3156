"""Anderson acceleration of a fixed-point iteration.

See Walker and Ni, "Anderson acceleration for fixed-point iterations", SIAM J. Numerical Analysis
49, 2011.
"""

from typing import NamedTuple

from cmg_spiel.base.backend import Tensor, array_namespace, set_at

_RIDGE = 1e-8


class AndersonHistory(NamedTuple):
    """The history of Anderson acceleration: the latest differences between successive iterates, and
    between successive residuals.

    Attributes:
        gram: The inner products of the residuals' differences.
        projections: Their inner products with the latest residual.
        count: The steps since it last forgot all.
    """

    results: Tensor
    residuals: Tensor
    gram: Tensor
    projections: Tensor
    result: Tensor
    residual: Tensor
    count: Tensor

    @classmethod
    def empty(cls, memory: int, like: Tensor) -> "AndersonHistory":
        """Returns an empty history with room for `memory` past iterates, each of the shape of
        `like`.
        """
        xp = array_namespace(like)
        results, residuals = xp.zeros((2, memory, len(like)))
        gram, projections = xp.zeros((memory, memory)), xp.zeros(memory)
        return cls(results, residuals, gram, projections, 0 * like, 0 * like, xp.zeros((), int))

    def extrapolate(self, result: Tensor, residual: Tensor) -> tuple[Tensor, "AndersonHistory"]:
        """Takes one Anderson step, given the latest iterate `result` and its residual. Returns the
        combination of recent iterates with the least residual, and the updated history.
        """
        xp, memory = array_namespace(result), len(self.gram)
        row = (self.count - 1) % memory
        results = set_at(self.results, row, result - self.result)
        residuals = set_at(self.residuals, row, change := residual - self.residual)
        products = residuals @ change
        gram = set_at(set_at(self.gram, row, products), (slice(None), row), products)
        # The latest residual is the one before plus its change, which spares a pass over memory.
        projections = set_at(self.projections + products, row, change @ residual)
        is_known = xp.arange(memory) < self.count
        ridge = xp.diag(_RIDGE * xp.diagonal(gram) + 1e-300)
        system = xp.where(is_known & is_known[:, None], gram, 0.0) + ridge
        weights = xp.linalg.solve(system, xp.where(is_known, projections, 0.0))
        history = AndersonHistory(
            results, residuals, gram, projections, result, residual, self.count + 1
        )
        return result - weights @ results, history

    def reset_if(self, condition: Tensor) -> "AndersonHistory":
        """Clears the history if the condition holds, so that the next step is not extrapolated."""
        return self._replace(count=array_namespace(self.result).where(condition, 0, self.count))
