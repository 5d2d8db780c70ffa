"""The distribution of a new response whose mean is itself uncertain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_HALVINGS = 60


class Mixture(NamedTuple):
    """Each row's mean takes some values, each with its chance."""

    means: np.ndarray  # [n, values]: those that the link gives
    expected: np.ndarray  # those of the whole response
    chances: np.ndarray
    variances: np.ndarray  # the response's at each
    weights: np.ndarray  # [n, 1]: trials or precisions
    phi: Any
    df: float  # of a dispersion's estimate

    def _averaged(self, values: np.ndarray) -> np.ndarray:
        return np.sum(self.chances * values, axis=1, keepdims=True)

    @property
    def centre(self) -> np.ndarray:
        """The response's mean."""
        return self._averaged(self.expected)

    @property
    def sd(self) -> np.ndarray:
        """Its standard deviation."""
        return np.sqrt(self._averaged(self.variances + (self.expected - self.centre) ** 2))

    def quantile(self, cdf: Callable[..., np.ndarray], chance: float, unit: Any, is_discrete: bool) -> np.ndarray:
        """For a response that is not negative. `cdf` takes it times `unit`."""
        # By Chebyshev's inequality, no quantile lies beyond this.
        high = unit * (self.centre + self.sd / np.sqrt(1 - chance)) + is_discrete
        found = self.bisected(cdf, chance, np.zeros_like(high), high, is_discrete)
        return np.where(self._averaged(cdf(0 * high, self.means, self.weights, self.phi)) >= chance, 0, found / unit)

    def bisected(
        self,
        cdf: Callable[..., np.ndarray],
        chance: float,
        low: np.ndarray,
        high: np.ndarray,
        is_discrete: bool = False,
    ) -> np.ndarray:
        """A quantile that lies between two values."""
        rounded = np.floor if is_discrete else np.asarray
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_enough = self._averaged(cdf(rounded(middle), self.means, self.weights, self.phi)) >= chance
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
            if is_discrete and not np.any(high - low > 0.25):
                break
        return rounded(high)
