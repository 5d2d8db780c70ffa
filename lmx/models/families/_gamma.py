"""Positive measurements with a constant coefficient of variation."""

import jax.numpy as jnp
import numpy as np
from scipy import special

from ...kernels.algebra._arrays import namespace
from ...kernels.algebra._gamma import log_gamma
from ...kernels.algebra._types import Array
from ...kernels.sampling._row_numbers import RowNumbers
from ._distribution import Fault
from ._exponential import ExponentialFamily
from ._own_parameter import DISPERSION


class Gamma(ExponentialFamily):
    """φ is the dispersion: 1 / shape."""

    name = "gamma"
    links = ("inverse", "log", "identity", "sqrt")
    parameters = (DISPERSION,)

    def variance(self, mean: Array, phi: Array) -> Array:
        return mean * mean

    def kernel(self, y: Array, eta: Array, phi: Array) -> Array:
        return (1 - y / self.link.mean(eta) + (namespace(y).log(y) - self.link.log_mean(eta))) / phi

    def saturated(self, y: Array, phi: Array) -> Array:
        return 0 * y

    def normaliser(self, y: Array, phi: Array) -> Array:
        shape = 1 / phi
        return shape * (namespace(shape).log(shape) - 1) - log_gamma(shape) + 0 * y

    def constant(self, y: Array, trials: Array | None) -> Array:
        return -namespace(y).log(y)

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Array) -> Array:
        return jnp.maximum(mean * numbers.gamma(weights / phi), jnp.finfo(mean.dtype).tiny)

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        return [(y <= 0, "must be positive")]

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: float) -> np.ndarray:
        return special.gammainc(weights / phi, value * weights / phi / mean)
