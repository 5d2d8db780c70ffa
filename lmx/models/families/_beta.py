"""Proportions that are no counts."""

import jax.numpy as jnp
import numpy as np
from scipy import special

from ...kernels.algebra._arrays import namespace
from ...kernels.algebra._gamma import log_gamma
from ...kernels.algebra._types import Array
from ...kernels.sampling._row_numbers import RowNumbers
from ._binomial import Binomial
from ._distribution import Distribution, Fault, RoughFit, StandIn
from ._own_parameter import Guess, OwnParameter

_LEAST_GUESS = 0.5


def beta_numbers(numbers: RowNumbers, mean: Array, precision: Array) -> Array:
    """From two gammas. They lie strictly between 0 and 1."""
    limits = jnp.finfo(mean.dtype)
    first = jnp.maximum(mean * numbers.gamma(mean * precision), limits.tiny)
    second = (1 - mean) * numbers.apart(1).gamma((1 - mean) * precision)
    return jnp.minimum(first / (first + second), 1 - limits.epsneg)


class Beta(Distribution):
    """φ is the precision: the variance is μ (1 − μ) / (1 + φ)."""

    name = "beta"
    links = ("logit", "probit", "cloglog")
    limits = (0.0, 1.0)
    parameters = (OwnParameter("precision", "log"),)

    def kernel(self, y: Array, eta: Array, phi: Array) -> Array:
        xp, first, second = namespace(y), phi * self.link.mean(eta), phi * self.link.complement(eta)
        return first * xp.log(y) + second * xp.log1p(-y) - log_gamma(first) - log_gamma(second)

    def normaliser(self, y: Array, phi: Array) -> Array:
        return log_gamma(phi) + 0 * y

    def constant(self, y: Array, trials: Array | None) -> Array:
        return -namespace(y).log(y * (1 - y))

    def variance_at(self, eta: Array, phi: Array) -> Array:
        return self.link.mean(eta) * self.link.complement(eta) / (1 + phi)

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Array) -> Array:
        return beta_numbers(numbers, mean, phi)

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: Array) -> np.ndarray:
        return special.betainc(mean * phi, (1 - mean) * phi, np.minimum(value, 1))

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        return [
            (y == 0, "must lie strictly between 0 and 1. For exact zeros, add hurdle='~ 1'"),
            (y == 1, "must lie strictly between 0 and 1. For exact ones, model 1 - y with hurdle='~ 1'"),
            ((y < 0) | (y > 1), "must lie strictly between 0 and 1"),
        ]

    def stand_in(self, y: np.ndarray, weights: np.ndarray) -> StandIn:
        return StandIn(Binomial(self.link), y, weights)

    def guesses(self, rough: RoughFit) -> list[Guess]:
        return [Guess(max(1 / rough.dispersion - 1, _LEAST_GUESS))]
