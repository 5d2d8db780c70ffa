"""Counts whose variance is a constant multiple of their mean."""

import numpy as np

from ...kernels.algebra._gamma import log_gamma, log_rising
from ...kernels.algebra._special import log1p_over
from ...kernels.algebra._types import Array
from ...kernels.sampling._row_numbers import RowNumbers
from ._distribution import Distribution, Fault, RoughFit, StandIn
from ._negative_binomial import NegativeBinomial
from ._own_parameter import Guess, OwnParameter
from ._poisson import Poisson


class NegativeBinomial1(Distribution):
    """The variance is μ (1 + φ): a negative binomial whose shape is μ / φ."""

    name = "negative_binomial_1"
    links = Poisson.links
    parameters = (OwnParameter("phi", "square"),)
    is_discrete = True
    deviance_name = Poisson.name

    def kernel(self, y: Array, eta: Array, phi: Array) -> Array:
        return y * self.link.log_mean(eta) + log_rising(y, phi / self.link.mean(eta)) + self.kernel_at_zero(eta, phi)

    def kernel_at_zero(self, eta: Array, phi: Array) -> Array:
        return -self.link.mean(eta) * log1p_over(phi)

    def normaliser(self, y: Array, phi: Array) -> Array:
        return -y * phi * log1p_over(phi)

    def constant(self, y: Array, trials: Array | None) -> Array:
        return -log_gamma(y + 1)

    def variance_at(self, eta: Array, phi: Array) -> Array:
        return self.link.mean(eta) * (1 + phi)

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Array) -> Array:
        return NegativeBinomial(self.link).draw(numbers, mean, weights, phi / mean)

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: Array) -> np.ndarray:
        return NegativeBinomial(self.link).cdf(value, mean, weights, phi / mean)

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        return Poisson(self.link).faults(y, trials)

    def stand_in(self, y: np.ndarray, weights: np.ndarray) -> StandIn:
        return StandIn(Poisson(self.link), y, weights)

    def guesses(self, rough: RoughFit) -> list[Guess]:
        return [Guess(max(rough.dispersion - 1, 0))]

    def held_out_deviance(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        return Poisson(self.link).held_out_deviance(y, means)

    def contains(self, other: Distribution) -> bool:
        return other in (self, Poisson(self.link))
