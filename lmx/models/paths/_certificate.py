"""The duality gap of a penalised generalised model, which bounds how far its objective is above the least.

Any residuals whose correlations with the columns are within the penalty give a bound. The fit's own miss those
limits by about the root of its shortfall. So they are first moved, by one Newton step on the columns in use,
until they meet them exactly. The gap is then as small as the shortfall itself.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.lasso._penalty import ElasticNet
from ..families._family import Family
from ._scaled import Scaled

_ALLOWANCE = 1e-12  # what rounding can leave in a correlation, as a share of the response
_JITTER = 1e-14  # on a Gram matrix's diagonal, for columns that depend on each other
_NEAR_ITS_LIMIT = 1e-6
_NEARLY_ALL = 0.5  # of the columns: picking out more costs as much as multiplying the rest


class Certificate(NamedTuple):
    """For lanes that share one column of weights, `[n, 1]`, and differ in their penalties."""

    family: Family
    scaled: Scaled
    y: np.ndarray
    weights: np.ndarray
    is_free: np.ndarray

    def gaps(self, beta: np.ndarray, eta: np.ndarray, penalty: ElasticNet) -> tuple[np.ndarray, np.ndarray]:
        """Fenchel and Young's, for each lane; and the Gram matrix that it took, under the least of their curvatures."""
        (residuals, gram), (l1, l2) = self._dual_residuals(beta, eta, penalty), penalty
        correlation = self.scaled.whole.T @ (self.weights * residuals)
        limit = np.where(l2 > 0, np.inf, l1 + _ALLOWANCE * np.sqrt(np.sum(self.weights * self.y**2)))
        shrink = 1 / np.maximum((np.abs(correlation) / limit).max(0), 1)
        correlation, means = shrink * correlation, self.y - shrink * residuals
        of_penalty = penalty.gap(beta, correlation)
        possible = np.clip(means, *self.family.limits)
        of_loss = self.weights * self.family.unit_deviance(possible, eta) / 2
        return np.where(np.abs(possible - means).max(0) < 1e-14, of_loss.sum(0) + of_penalty.sum(0), np.inf), gram

    def _dual_residuals(self, beta: np.ndarray, eta: np.ndarray, penalty: ElasticNet) -> tuple[np.ndarray, np.ndarray]:
        residuals, (l1, l2) = self.y - self.family.mean(eta), penalty
        correlation = self.scaled.whole.T @ (self.weights * residuals)
        is_used = (beta != 0) | (np.abs(correlation) >= (1 - _NEAR_ITS_LIMIT) * l1)
        if self.scaled.is_sparse:  # it has too many in use to factorise, so only the free ones are met exactly
            is_used &= self.is_free[:, None]
        chosen = np.flatnonzero(is_used.any(1) | self.is_free)
        if len(chosen) > _NEARLY_ALL * len(beta) and not self.scaled.is_sparse:
            chosen = np.arange(len(beta))
        columns = self.scaled.columns(chosen)
        columns = columns @ np.eye(len(chosen)) if self.scaled.is_sparse else columns
        # The least of the lanes' variances serves all, and moves no mean out of its range.
        variances = self.family.working_weights(eta, 1.0).min(1, keepdims=True)
        rooted = columns * np.sqrt(self.weights * variances)
        gram, steps = rooted.T @ rooted, np.zeros((len(chosen), beta.shape[1]))
        misses = (correlation - l1 * np.sign(np.where(beta != 0, beta, correlation)) - l2 * beta)[chosen]
        for lane, own in enumerate(map(np.flatnonzero, is_used[chosen].T)):
            ridge = np.diag(l2[chosen[own], lane] + _JITTER * np.diag(gram)[own] + np.finfo(float).tiny)
            steps[own, lane] = np.linalg.solve(gram[np.ix_(own, own)] + ridge, misses[own, lane])
        return residuals - variances * (columns @ steps), gram
