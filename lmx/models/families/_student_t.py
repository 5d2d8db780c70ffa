"""Measurements with heavy tails."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from ...kernels.algebra._arrays import namespace
from ...kernels.algebra._gamma import log_rising
from ...kernels.algebra._special import damped
from ...kernels.algebra._types import Array
from ...kernels.sampling._random import to_normal
from ...kernels.sampling._row_numbers import RowNumbers
from ._distribution import Distribution, Fault, RoughFit, StandIn
from ._mixture import Mixture
from ._normal import Normal
from ._own_parameter import Guess, OwnParameter

_FIRST_DF = 8
_FAR = 8  # a residual beyond so many median ones is drawn in, for the start alone


class StudentT(Distribution):
    """φ is the scale and 1 / df, so that the normal is an ordinary point, at zero."""

    name = "student_t"
    links = ("identity", "log")
    limits = (-math.inf, math.inf)
    parameters = (OwnParameter("scale", "log"), OwnParameter("df", "square", -1.0))

    def kernel(self, y: Array, eta: Array, phi: Any) -> Array:
        scale, weight_of_tails = phi
        return -(1 + weight_of_tails) / 2 * damped(((y - self.link.mean(eta)) / scale) ** 2, weight_of_tails)

    def normaliser(self, y: Array, phi: Any) -> Array:
        scale, weight_of_tails = phi
        return log_rising(0.5, 2 * weight_of_tails) - namespace(scale).log(scale) + 0 * y

    def constant(self, y: Array, trials: Array | None) -> Array:
        return 0 * y - math.log(2 * math.pi) / 2

    def variance_at(self, eta: Array, phi: Any) -> Array:
        """It is infinite at 2 df or fewer."""
        scale, weight_of_tails = phi
        return scale**2 / namespace(weight_of_tails).maximum(1 - 2 * weight_of_tails, 0) + 0 * eta

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Any) -> Array:
        scale, weight_of_tails = phi
        return mean + scale * to_normal(numbers.uniform()) / jnp.sqrt(numbers.gamma(0.5 / weight_of_tails))

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: Any) -> np.ndarray:
        return special.stdtr(1 / phi[1], (value - mean) / phi[0])

    def predictive_limits(self, new: Mixture, tail: float) -> list[np.ndarray]:
        reach = -special.stdtrit(1 / new.phi[1], tail) * new.phi[0]
        bracket = new.means.min(1, keepdims=True) - reach, new.means.max(1, keepdims=True) + reach
        return [new.bisected(self.cdf, chance, *bracket) for chance in (tail, 1 - tail)]

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        return []

    def stand_in(self, y: np.ndarray, weights: np.ndarray) -> StandIn:
        centre = np.median(y)
        reach = _FAR * np.median(np.abs(y - centre)) or np.inf
        return StandIn(Normal(self.link), np.clip(y, centre - reach, centre + reach), weights)

    def guesses(self, rough: RoughFit) -> list[Guess]:
        return [Guess(np.sqrt(rough.dispersion)), Guess(1 / _FIRST_DF)]

    def contains(self, other: Distribution) -> bool:
        return other in (self, Normal(self.link))
