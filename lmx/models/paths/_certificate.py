"""The duality gap of a penalised generalised model, which bounds how far its objective is above the least.

Any residuals whose correlations with the columns are within the penalty give a bound. The fit's own miss those
limits by about the root of its shortfall. So they are first moved, by one Newton step on the columns in use,
until they meet them exactly. The gap is then as small as the shortfall itself. A sparse X has too many in use
for that, so its solution is found to twice the digits.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.lasso._penalty import ElasticNet
from ._loss import Loss
from ._scaled import Scaled

_ALLOWANCE = 1e-12  # what rounding can leave in a correlation, as a share of the response
_JITTER = 1e-14  # on a Gram matrix's diagonal, for columns that depend on each other
_NEAR_ITS_LIMIT = 1e-6
_NEARLY_ALL = 0.5  # of the columns: picking out more costs as much as multiplying the rest


class Certificate(NamedTuple):
    """For lanes that share one column of weights, `[n, 1]`, and differ in their penalties."""

    loss: Loss
    scaled: Scaled
    is_free: np.ndarray

    def gaps(self, beta: np.ndarray, eta: np.ndarray, penalty: ElasticNet) -> tuple[np.ndarray, np.ndarray]:
        """Fenchel and Young's, for each lane; and the Gram matrix that it took, under the least of their curvatures."""
        residuals, gram = self._dual_residuals(beta, eta, penalty)
        return self._gaps_with(residuals, beta, eta, penalty), gram

    def plain_gaps(self, beta: np.ndarray, eta: np.ndarray, penalty: ElasticNet) -> np.ndarray:
        """From the fit's own residuals, which suffice where its last step was an exact one."""
        return self._gaps_with(self.loss.residuals(eta), beta, eta, penalty)

    def _gaps_with(self, residuals: np.ndarray, beta: np.ndarray, eta: np.ndarray, penalty: ElasticNet) -> np.ndarray:
        correlation = self.scaled.whole.T @ (self.loss.weights * residuals)
        allowance = _ALLOWANCE * np.sqrt(np.sum(self.loss.weights * self.loss.y**2))
        return self.loss.gaps(penalty, beta, eta, residuals, correlation, allowance)

    def _dual_residuals(self, beta: np.ndarray, eta: np.ndarray, penalty: ElasticNet) -> tuple[np.ndarray, np.ndarray]:
        residuals = self.loss.residuals(eta)
        # The least of the lanes' variances serves all, and moves no mean out of its range.
        variances = self.loss.family.working_weights(eta, 1.0).min(1, keepdims=True)
        is_used, misses = self._misses(residuals, beta, penalty)
        if self.scaled.is_sparse:  # only the free ones are met exactly
            is_used = is_used & self.is_free[:, None]
        chosen = np.flatnonzero(is_used.any(1) | self.is_free)
        if len(chosen) > _NEARLY_ALL * len(beta) and not self.scaled.is_sparse:
            chosen = np.arange(len(beta))
        columns = self.scaled.columns(chosen)
        columns = columns @ np.eye(len(chosen)) if self.scaled.is_sparse else columns
        rooted = columns * np.sqrt(self.loss.weights * variances)
        gram, steps = rooted.T @ rooted, np.zeros((len(chosen), beta.shape[1]))
        for lane, own in enumerate(map(np.flatnonzero, is_used[chosen].T)):
            ridge = np.diag(penalty.l2[chosen[own], lane] + _JITTER * np.diag(gram)[own] + np.finfo(float).tiny)
            steps[own, lane] = np.linalg.solve(gram[np.ix_(own, own)] + ridge, misses[chosen[own], lane])
        return residuals - variances * (columns @ steps), gram

    def _misses(self, residuals: np.ndarray, beta: np.ndarray, penalty: ElasticNet) -> tuple[np.ndarray, np.ndarray]:
        """Which columns are in use, and by how much their correlations miss those of a solution."""
        correlation = self.scaled.whole.T @ (self.loss.weights * residuals)
        is_used = (beta != 0) | (np.abs(correlation) >= (1 - _NEAR_ITS_LIMIT) * penalty.l1)
        misses = correlation - penalty.l1 * np.sign(np.where(beta != 0, beta, correlation)) - penalty.l2 * beta
        if penalty.low is not None:  # one that a limit holds may pull against it as hard as it likes
            is_used &= np.abs(beta) < (1 - _ALLOWANCE) * penalty.reach(np.where(beta != 0, beta, correlation))
        return is_used, is_used * misses
