"""Poisson counts whose means vary as a gamma."""

import numpy as np
from scipy import special

from ...kernels.algebra._gamma import log_rising
from ...kernels.algebra._special import damped, x_log_x
from ...kernels.algebra._types import Array
from ...kernels.sampling._counts import poisson_counts
from ...kernels.sampling._row_numbers import RowNumbers
from ._distribution import Distribution, RoughFit, StandIn
from ._own_parameter import SHAPE, Guess
from ._poisson import Poisson

_AS_POISSON = 1e-10  # the variance's excess, as a share
_LEAST_SQUARES = 1e-2  # of the means, where nearly all counts are zero


class NegativeBinomial(Poisson):
    """φ is 1 / shape, so that Poisson's is an ordinary point, at zero."""

    name = "negative_binomial"
    parameters = (SHAPE,)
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

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: Array) -> np.ndarray:
        is_poisson = phi * mean < _AS_POISSON
        phi = np.where(is_poisson, 1, phi)
        overdispersed = special.betainc(1 / phi, value + 1, 1 / (1 + phi * mean))
        return np.where(is_poisson, super().cdf(value, mean, weights, phi), overdispersed)

    def stand_in(self, y: np.ndarray, weights: np.ndarray) -> StandIn:
        return StandIn(Poisson(self.link), y, weights)

    def guesses(self, rough: RoughFit) -> list[Guess]:
        squares = max(rough.weights @ rough.means**2, _LEAST_SQUARES)
        excess = max(rough.dispersion - 1, 0) * (rough.weights @ rough.means)
        return [Guess(excess / squares, np.sqrt(2 / squares))]

    def contains(self, other: Distribution) -> bool:
        return other in (self, Poisson(self.link))
