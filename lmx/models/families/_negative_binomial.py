"""Poisson counts whose means vary as a gamma."""

import numpy as np
from scipy import special

from ...kernels.algebra._special import damped, log_rising, x_log_x
from ...kernels.algebra._types import Array
from ...kernels.sampling._counts import poisson_counts
from ...kernels.sampling._row_numbers import RowNumbers
from ._family import Family
from ._own_parameter import SHAPE
from ._poisson import Poisson


class NegativeBinomial(Poisson):
    """φ is 1 / shape, so that Poisson's is an ordinary point, at zero."""

    name = "negative_binomial"
    parameter = SHAPE
    takes_penalty = False

    def variance(self, mean: Array, phi: Array) -> Array:
        return mean * (1 + phi * mean)

    def canonical_slope(self, eta: Array, phi: Array) -> Array:
        return self.link.log_mean_slope(eta) / (1 + phi * self.link.mean(eta))

    def kernel(self, y: Array, eta: Array, phi: Array) -> Array:
        return y * self.link.log_mean(eta) - (1 + phi * y) * damped(self.link.mean(eta), phi)

    def saturated(self, y: Array, phi: Array) -> Array:
        return x_log_x(y) - (1 + phi * y) * damped(y, phi)

    def normaliser(self, y: Array, phi: Array) -> Array:
        return log_rising(y, phi)

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Array) -> Array:
        return poisson_counts(numbers.uniform(), mean * numbers.gamma(1 / phi))

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: float) -> np.ndarray:
        if not phi:
            return super().cdf(value, mean, weights, phi)
        return special.betainc(1 / phi, value + 1, 1 / (1 + phi * mean))

    def contains(self, other: Family) -> bool:
        return other in (self, Poisson(self.link))
