"""Links: how a linear predictor η gives a mean. They run on NumPy arrays too.

No mean is ever clipped. What a likelihood needs of a link is stated on the log scale, or as a ratio that
stays finite, so a row in a far tail keeps its whole contribution.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np
from scipy import special

from ..algebra._arrays import namespace, on_host
from ..algebra._special import softplus
from ..algebra._types import Array

_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
_FAR_NORMAL_TAIL = -25.0  # beyond it the square of Φ underflows, and Mills's series is good to 1e-13
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Link:
    """A link states `mean`, its inverse and its slope. The rest follows, unless a direct form keeps more digits."""

    name: ClassVar[str]
    breaks_at_zero: ClassVar[bool] = False  # whether the mean turns back there, or jumps
    latent_variance: ClassVar[float | None] = None  # of the distribution whose CDF the mean is, if it is one

    def mean(self, eta: Array) -> Array:
        raise NotImplementedError

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        """The inverse of `mean`. On the host only."""
        raise NotImplementedError

    def slope(self, eta: Array) -> Array:
        """dμ / dη."""
        raise NotImplementedError

    def complement(self, eta: Array) -> Array:
        """1 − μ."""
        return 1 - self.mean(eta)

    def log_mean(self, eta: Array) -> Array:
        return namespace(eta).log(self.mean(eta))

    def log_mean_slope(self, eta: Array) -> Array:
        """d log μ / dη."""
        return self.slope(eta) / self.mean(eta)

    def log_odds_slope(self, eta: Array) -> Array:
        """d logit μ / dη."""
        return self.log_mean_slope(eta) / self.complement(eta)

    def bernoulli(self, y: Array, eta: Array) -> Array:
        """y log μ + (1 − y) log(1 − μ)."""
        return y * self.log_mean(eta) + (1 - y) * namespace(eta).log1p(-self.mean(eta))


@dataclass(frozen=True)
class Logit(Link):
    name = "logit"
    latent_variance = math.pi**2 / 3

    def mean(self, eta: Array) -> Array:
        return special.expit(eta) if on_host(eta) else jax.lax.logistic(eta)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean) - np.log1p(-mean)

    def slope(self, eta: Array) -> Array:
        rarer = self.mean(-abs(eta))
        return rarer * (1 - rarer)

    def complement(self, eta: Array) -> Array:
        return self.mean(-eta)

    def log_odds_slope(self, eta: Array) -> Array:
        return namespace(eta).ones_like(eta)

    def bernoulli(self, y: Array, eta: Array) -> Array:
        return y * eta - softplus(eta)


@dataclass(frozen=True)
class Probit(Link):
    name = "probit"
    latent_variance = 1.0

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta) if on_host(eta) else jax.lax.erfc(-eta / math.sqrt(2)) / 2

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return special.ndtri(mean)

    def slope(self, eta: Array) -> Array:
        return namespace(eta).exp(-eta * eta / 2 - _HALF_LOG_TWO_PI)

    def complement(self, eta: Array) -> Array:
        return self.mean(-eta)

    def _log_chances(self, eta: Array) -> tuple[Array, Array]:
        """The logarithms of the rarer outcome's chance and of the other's."""
        xp = namespace(eta)
        below = xp.where(eta < 0, eta, -eta)
        is_far = below < _FAR_NORMAL_TAIL
        rarer, far = self.mean(xp.where(is_far, _FAR_NORMAL_TAIL, below)), xp.where(is_far, below, _FAR_NORMAL_TAIL)
        t = 1 / (far * far)
        mills_ratio = (t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t * (1 - 9 * t)))) - 1) / far
        return xp.log(xp.where(is_far, mills_ratio, rarer)) - is_far * (far * far / 2 + _HALF_LOG_TWO_PI), xp.log1p(
            -rarer
        )

    def log_odds_slope(self, eta: Array) -> Array:
        return namespace(eta).exp(-eta * eta / 2 - _HALF_LOG_TWO_PI - sum(self._log_chances(eta)))

    def bernoulli(self, y: Array, eta: Array) -> Array:
        (rarer, other), share = self._log_chances(eta), namespace(eta).where(eta < 0, y, 1 - y)
        return share * rarer + (1 - share) * other


@dataclass(frozen=True)
class ComplementaryLogLog(Link):
    name = "cloglog"
    latent_variance = math.pi**2 / 6

    def _hazard(self, eta: Array) -> Array:
        """exp η, short of overflow: it multiplies the failures, of which there may be none."""
        xp = namespace(eta)
        return xp.exp(xp.minimum(eta, _LARGEST_EXPONENT))

    def mean(self, eta: Array) -> Array:
        return -namespace(eta).expm1(-self._hazard(eta))

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-mean))

    def slope(self, eta: Array) -> Array:
        return self._hazard(eta) * self.complement(eta)

    def complement(self, eta: Array) -> Array:
        return namespace(eta).exp(-self._hazard(eta))

    def log_mean(self, eta: Array) -> Array:
        """Below −40, it is η to the last digit."""
        xp = namespace(eta)
        return xp.where(eta < -40, eta, xp.log(self.mean(xp.maximum(eta, -50))))

    def log_odds_slope(self, eta: Array) -> Array:
        eta = namespace(eta).maximum(eta, -40)
        return self._hazard(eta) / self.mean(eta)

    def bernoulli(self, y: Array, eta: Array) -> Array:
        return y * self.log_mean(eta) - (1 - y) * self._hazard(eta)


@dataclass(frozen=True)
class Log(Link):
    name = "log"

    def mean(self, eta: Array) -> Array:
        return namespace(eta).exp(eta)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def slope(self, eta: Array) -> Array:
        return self.mean(eta)

    def log_mean(self, eta: Array) -> Array:
        return eta

    def log_mean_slope(self, eta: Array) -> Array:
        return namespace(eta).ones_like(eta)


@dataclass(frozen=True)
class Identity(Link):
    name = "identity"

    def mean(self, eta: Array) -> Array:
        return eta

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def slope(self, eta: Array) -> Array:
        return namespace(eta).ones_like(eta)


@dataclass(frozen=True)
class Inverse(Link):
    name = "inverse"
    breaks_at_zero = True

    def mean(self, eta: Array) -> Array:
        return 1 / eta

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return 1 / mean

    def slope(self, eta: Array) -> Array:
        return -1 / (eta * eta)


@dataclass(frozen=True)
class SquareRoot(Link):
    name = "sqrt"
    breaks_at_zero = True

    def mean(self, eta: Array) -> Array:
        return eta * eta

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.sqrt(mean)

    def slope(self, eta: Array) -> Array:
        return 2 * eta

    def log_mean(self, eta: Array) -> Array:
        return 2 * namespace(eta).log(eta)


LINKS = {link.name: link() for link in (Logit, Probit, ComplementaryLogLog, Log, Identity, Inverse, SquareRoot)}
