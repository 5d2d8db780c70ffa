"""The loss of a penalised fit to rows: half their mean deviance. With any penalty, it gives the duality gap."""

from typing import NamedTuple

import numpy as np

from ...kernels.lasso._penalty import ElasticNet, GroupNorms
from ..families._exponential import ExponentialFamily

_MARGIN = 1e-10  # by which a null fit's mean stays within the family's limits
_LEAST_SQUARES, _LEAST_DEVIANCE = 1e-30, 1e-6
_BEYOND_LIMITS = 1e-14  # a mean that is further out is no rounding


class Loss(NamedTuple):
    """Rows lie along the first axis, and lanes along the second."""

    family: ExponentialFamily
    y: np.ndarray  # [n, 1]
    offset: np.ndarray  # [n, 1]
    weights: np.ndarray  # [n, f]: those of each fold sum to one
    centre: float  # what was taken from y, and belongs to the intercept

    @classmethod
    def of(
        cls, family: ExponentialFamily, y: np.ndarray, offset: np.ndarray, weights: np.ndarray, intercept: bool = True
    ) -> "Loss":
        """From `y` and `offset` `[n]`. Least squares centres y, as a large mean would cost the gaps digits."""
        centre = weights.mean(1) @ (y - offset) if family.is_least_squares and intercept else 0.0
        return cls(family, y[:, None] - centre, offset[:, None], weights, centre)

    @property
    def varies(self) -> bool:
        """Whether the response or an offset leaves anything that an intercept does not explain."""
        return bool(np.ptp(self.y) or self.offset.any())

    def residuals(self, eta: np.ndarray) -> np.ndarray:
        """On the scale of the mean."""
        return self.y - self.family.mean(eta)

    def null_intercept(self) -> np.ndarray:
        """Each fold's. It is exact unless there is an offset."""
        margin, (low, high) = _MARGIN * (not self.family.is_least_squares), self.family.limits
        means = np.clip(self.y[:, 0] @ self.weights, low + margin, high - margin)
        return self.family.link.predictor(means) - self.offset[:, 0] @ self.weights

    def _at(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.sum(self.weights * self.family.unit_deviance(y, eta), axis=0) / 2

    def scale(self, eta: np.ndarray) -> np.ndarray:
        """Its value, but never zero: a fold may hold one class alone, and its search must still end."""
        return np.maximum(self._at(self.y, eta), _LEAST_SQUARES if self.family.is_least_squares else _LEAST_DEVIANCE)

    def gaps(
        self,
        penalty: ElasticNet | GroupNorms,
        beta: np.ndarray,
        eta: np.ndarray,
        residuals: np.ndarray,
        correlation: np.ndarray,
        allowance: float,
    ) -> np.ndarray:
        """Fenchel and Young's, from any residuals and their `correlation` with the columns.

        They are first shrunk until the penalty admits them, but for an `allowance` for rounding.
        """
        shrink = 1 / np.maximum(penalty.overshoot(correlation, allowance).max(0), 1)
        means = self.y - shrink * residuals
        possible = np.clip(means, *self.family.limits)
        gaps = self._at(possible, eta) + penalty.gap(beta, shrink * correlation).sum(0)
        return np.where(np.abs(possible - means).max(0) < _BEYOND_LIMITS, gaps, np.inf)
