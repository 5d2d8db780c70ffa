"""Measurements with a constant variance."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from ...formula._design import Design
from ...kernels.algebra._arrays import namespace
from ...kernels.algebra._types import Array
from ...kernels.laplace._links import LINKS
from ...kernels.sampling._random import to_normal
from ...kernels.sampling._row_numbers import RowNumbers
from ._distribution import Fault
from ._exponential import ExponentialFamily
from ._mixture import Mixture
from ._own_parameter import DISPERSION


class Normal(ExponentialFamily):
    """φ is the variance. A weight is a precision, and does not repeat its row's normaliser."""

    name = "gaussian"
    links = ("identity", "log", "inverse", "sqrt")
    limits = (-math.inf, math.inf)
    parameters = (DISPERSION,)
    takes_penalty = True

    def variance(self, mean: Array, phi: Array) -> Array:
        return 1 + 0 * mean

    def kernel(self, y: Array, eta: Array, phi: Array) -> Array:
        return -((y - self.link.mean(eta)) ** 2) / (2 * phi)

    def saturated(self, y: Array, phi: Array) -> Array:
        return 0 * y

    def normaliser(self, y: Array, phi: Array) -> Array:
        return -namespace(phi).log(2 * math.pi * phi) / 2 + 0 * y

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Array) -> Array:
        return mean + to_normal(numbers.uniform()) / jnp.sqrt(weights / phi)

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        return []

    def predictive_limits(self, new: Mixture, tail: float) -> list[np.ndarray]:
        reach = -special.stdtrit(new.df, tail) * new.sd
        return [new.centre - reach, new.centre + reach]

    def starting_means(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return y if self.is_least_squares else np.where(y > 0, y, np.abs(y).mean() / 100)

    @property
    def is_least_squares(self) -> bool:
        return self.link.name == "identity"

    def loglik_of_deviance(self, deviance: Any, constants: Any, weights: np.ndarray) -> Any:
        xp = namespace(deviance, weights)
        rows, logs = xp.sum(weights > 0, -1), xp.log(xp.where(weights > 0, weights, 1)).sum(-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (logs - rows * (xp.log(2 * np.pi * deviance / rows) + 1)) / 2

    def loglik_at_best_dispersion(self, design: Design, eta: np.ndarray, deviance: float) -> float:
        return float(self.loglik_of_deviance(deviance, 0.0, design.weights))


LEAST_SQUARES = Normal(LINKS["identity"])
