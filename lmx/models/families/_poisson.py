"""Counts whose variance is their mean."""

import numpy as np
from scipy import special

from ...kernels.algebra._gamma import log_gamma
from ...kernels.algebra._special import x_log_x
from ...kernels.algebra._types import Array
from ...kernels.sampling._counts import poisson_counts
from ...kernels.sampling._row_numbers import RowNumbers
from ._distribution import Fault, is_whole
from ._exponential import ExponentialFamily
from ._own_parameter import DISPERSION


class Poisson(ExponentialFamily):
    name = "poisson"
    links = ("log", "identity", "sqrt")
    is_discrete = True
    takes_penalty = True

    def variance(self, mean: Array, phi: Array) -> Array:
        return mean

    def canonical_slope(self, eta: Array, phi: Array) -> Array:
        return self.link.log_mean_slope(eta)

    def kernel(self, y: Array, eta: Array, phi: Array) -> Array:
        return y * self.link.log_mean(eta) - self.link.mean(eta)

    def saturated(self, y: Array, phi: Array) -> Array:
        return x_log_x(y) - y

    def constant(self, y: Array, trials: Array | None) -> Array:
        return -log_gamma(y + 1)

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Array) -> Array:
        return poisson_counts(numbers.uniform(), mean)

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        return [
            (y < 0, "must not be negative"),
            (~is_whole(y) & (y > 0), "must be a whole number. For rates, use an offset or 'quasipoisson'"),
        ]

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: float) -> np.ndarray:
        return special.gammaincc(value + 1, mean)

    def starting_means(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return y + 0.1


class QuasiPoisson(Poisson):
    """Poisson's variance, times a dispersion."""

    name = "quasipoisson"
    parameters = (DISPERSION,)
    has_likelihood = False
    takes_penalty = False

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        return super().faults(y, trials)[:1]

    @classmethod
    def instead_of_glmer(cls) -> str:
        return "For overdispersion, use 'negative_binomial', or 'poisson' with a random intercept for each row."
