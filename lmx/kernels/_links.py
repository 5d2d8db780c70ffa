"""Links: how a linear predictor η gives a mean. They run on NumPy arrays too."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import ClassVar

import jax
import numpy as np

from ._arrays import namespace, on_host
from ._special import slope
from ._types import Array


@dataclass(frozen=True)
class Link:
    """A link states `mean` and its inverse. The rest follows, unless a direct form keeps more digits."""

    name: ClassVar[str]
    reach: ClassVar[tuple[float, float]] = (-math.inf, math.inf)  # beyond these η, rounding hides the mean's slope

    def mean(self, eta: Array) -> Array:
        raise NotImplementedError

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        """The inverse of `mean`. On the host only."""
        raise NotImplementedError

    def slope(self, eta: Array) -> Array:
        """dμ / dη."""
        return slope(self.mean, eta)

    def log_mean(self, eta: Array) -> Array:
        return namespace(eta).log(self.mean(eta))

    def bernoulli(self, y: Array, eta: Array) -> Array:
        """y log μ + (1 − y) log(1 − μ)."""
        return y * self.log_mean(eta) + (1 - y) * namespace(eta).log1p(-self.mean(eta))


@jax.custom_jvp
def _softplus(eta: Array) -> Array:
    # Unlike log1p, log vectorises, and its error of 1e-16 is that of the sum which this joins.
    return jax.numpy.maximum(eta, 0) + jax.numpy.log(1 + jax.numpy.exp(-jax.numpy.abs(eta)))


_softplus.defjvps(lambda change, _, eta: change * jax.lax.logistic(eta))


@dataclass(frozen=True)
class Logit(Link):
    name = "logit"
    reach = (-30.0, 30.0)

    def mean(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(-eta)) if on_host(eta) else jax.lax.logistic(eta)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean) - np.log1p(-mean)

    def bernoulli(self, y: Array, eta: Array) -> Array:
        return y * eta - (np.logaddexp(eta, 0) if on_host(eta) else _softplus(eta))


@dataclass(frozen=True)
class Probit(Link):
    name = "probit"
    reach = (-7.5, 7.5)

    def mean(self, eta: Array) -> Array:
        return _complementary_error(-eta / math.sqrt(2)) / 2

    def slope(self, eta: Array) -> Array:
        return namespace(eta).exp(-eta * eta / 2) / math.sqrt(2 * math.pi)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        distinct, position = np.unique(mean, return_inverse=True)
        ends = {0.0: -math.inf, 1.0: math.inf}
        return np.array([NormalDist().inv_cdf(p) if 0 < p < 1 else ends.get(p, math.nan) for p in distinct])[position]

    def bernoulli(self, y: Array, eta: Array) -> Array:
        xp = namespace(eta)
        eta = xp.clip(eta, -25, 25)  # further out, the squares of the tails underflow
        return y * xp.log(self.mean(eta)) + (1 - y) * xp.log(self.mean(-eta))


def _complementary_error(x: Array) -> Array:
    return np.asarray(np.frompyfunc(math.erfc, 1, 1)(x), float) if on_host(x) else jax.lax.erfc(x)


@dataclass(frozen=True)
class ComplementaryLogLog(Link):
    name = "cloglog"
    reach = (-30.0, 3.4)

    def mean(self, eta: Array) -> Array:
        xp = namespace(eta)
        return -xp.expm1(-xp.exp(eta))

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-mean))

    def bernoulli(self, y: Array, eta: Array) -> Array:
        xp = namespace(eta)
        eta = xp.clip(eta, -100, 100)
        return y * self.log_mean(eta) - (1 - y) * xp.exp(eta)


@dataclass(frozen=True)
class Log(Link):
    name = "log"
    reach = (-300.0, 300.0)

    def mean(self, eta: Array) -> Array:
        return namespace(eta).exp(eta)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def log_mean(self, eta: Array) -> Array:
        return eta


@dataclass(frozen=True)
class Identity(Link):
    name = "identity"

    def mean(self, eta: Array) -> Array:
        return eta

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return mean


@dataclass(frozen=True)
class Inverse(Link):
    name = "inverse"

    def mean(self, eta: Array) -> Array:
        return 1 / eta

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return 1 / mean


@dataclass(frozen=True)
class SquareRoot(Link):
    name = "sqrt"

    def mean(self, eta: Array) -> Array:
        return eta * eta

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.sqrt(mean)

    def log_mean(self, eta: Array) -> Array:
        return 2 * namespace(eta).log(eta)


LINKS = {link.name: link() for link in (Logit, Probit, ComplementaryLogLog, Log, Identity, Inverse, SquareRoot)}
