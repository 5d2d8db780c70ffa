"""Families of responses. They run on NumPy arrays too.

A row's log density is `kernel` + `spread_term` + `constant`, for each unit of its weight. y is on the scale of
the mean, so a binomial one is a proportion. `spread` is the family's own parameter, where it has one.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from ..algebra._arrays import namespace
from ..algebra._special import log1p_over, log_gamma, log_rising
from ..algebra._types import Array
from ._links import Link

_TINY = 1e-300


def x_log_x(x: Array) -> Array:
    """x log x, which is 0 at zero."""
    xp = namespace(x)
    return x * xp.log(xp.where(x > 0, x, 1.0))


@dataclass(frozen=True)
class Family:
    """A distribution and a link."""

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default first
    limits: ClassVar[tuple[float, float]] = (0.0, math.inf)  # of the mean
    link: Link

    @property
    def edge(self) -> int:
        """The sign that η must have for the mean to be possible; 0 if any η will do."""
        return int(self.link.name != "log")

    def variance(self, mean: Array, spread: Array) -> Array:
        """That of a row of weight one, at a dispersion of one."""
        raise NotImplementedError

    def variance_at(self, eta: Array, spread: Array) -> Array:
        """`variance` at η, and never zero: in a far tail it divides a residual that has vanished too."""
        return namespace(eta).maximum(self.variance(self.link.mean(eta), spread), _TINY)

    def canonical_slope(self, eta: Array, spread: Array) -> Array:
        """The slope of the canonical parameter along η. Times y − μ, it is the score."""
        return self.link.slope(eta) / self.variance_at(eta, spread)

    def information(self, eta: Array, spread: Array) -> Array:
        """The expected information about η, at a weight and a dispersion of one."""
        return self.link.slope(eta) * self.canonical_slope(eta, spread)

    def kernel(self, y: Array, eta: Array, spread: Array) -> Array:
        """The terms that hold η."""
        raise NotImplementedError

    def saturated(self, y: Array, spread: Array) -> Array:
        """`kernel`, where the mean is y itself."""
        return 0 * y

    def spread_term(self, y: Array, spread: Array) -> Array:
        """The other terms that hold the spread."""
        return 0 * y

    def constant(self, y: Array, trials: Array | None) -> Array:
        """The terms that hold no parameter."""
        raise NotImplementedError


@dataclass(frozen=True)
class Binomial(Family):
    name = "binomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    limits = (0.0, 1.0)

    @property
    def edge(self) -> int:
        return {"log": -1, "identity": 1}.get(self.link.name, 0)

    def variance(self, mean: Array, spread: Array) -> Array:
        return mean * (1 - mean)

    def variance_at(self, eta: Array, spread: Array) -> Array:
        return namespace(eta).maximum(self.link.mean(eta) * self.link.complement(eta), _TINY)

    def canonical_slope(self, eta: Array, spread: Array) -> Array:
        return self.link.log_odds_slope(eta)

    def kernel(self, y: Array, eta: Array, spread: Array) -> Array:
        return self.link.bernoulli(y, eta)

    def saturated(self, y: Array, spread: Array) -> Array:
        return x_log_x(y) + x_log_x(1 - y)

    def constant(self, y: Array, trials: Array | None) -> Array:
        if trials is None:
            return 0 * y
        return (log_gamma(trials + 1) - log_gamma(trials * y + 1) - log_gamma(trials * (1 - y) + 1)) / trials


@dataclass(frozen=True)
class Poisson(Family):
    name = "poisson"
    links = ("log", "identity", "sqrt")

    def variance(self, mean: Array, spread: Array) -> Array:
        return mean

    def canonical_slope(self, eta: Array, spread: Array) -> Array:
        return self.link.log_mean_slope(eta)

    def kernel(self, y: Array, eta: Array, spread: Array) -> Array:
        return y * self.link.log_mean(eta) - self.link.mean(eta)

    def saturated(self, y: Array, spread: Array) -> Array:
        return x_log_x(y) - y

    def constant(self, y: Array, trials: Array | None) -> Array:
        return -log_gamma(y + 1)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The spread is 1 / shape, so that Poisson's is an ordinary point, at zero."""

    name = "negative_binomial"

    def variance(self, mean: Array, spread: Array) -> Array:
        return mean * (1 + spread * mean)

    def canonical_slope(self, eta: Array, spread: Array) -> Array:
        return self.link.log_mean_slope(eta) / (1 + spread * self.link.mean(eta))

    def kernel(self, y: Array, eta: Array, spread: Array) -> Array:
        mean = self.link.mean(eta)
        return y * self.link.log_mean(eta) - (1 + spread * y) * mean * log1p_over(spread * mean)

    def saturated(self, y: Array, spread: Array) -> Array:
        return x_log_x(y) - (1 + spread * y) * y * log1p_over(spread * y)

    def spread_term(self, y: Array, spread: Array) -> Array:
        return log_rising(y, spread)


@dataclass(frozen=True)
class Gamma(Family):
    """The spread is the dispersion: 1 / shape."""

    name = "gamma"
    links = ("inverse", "log", "identity", "sqrt")

    def variance(self, mean: Array, spread: Array) -> Array:
        return mean * mean

    def kernel(self, y: Array, eta: Array, spread: Array) -> Array:
        return (1 - y / self.link.mean(eta) + (namespace(y).log(y) - self.link.log_mean(eta))) / spread

    def spread_term(self, y: Array, spread: Array) -> Array:
        shape = 1 / spread
        return shape * (namespace(shape).log(shape) - 1) - log_gamma(shape) + 0 * y

    def constant(self, y: Array, trials: Array | None) -> Array:
        return -namespace(y).log(y)


@dataclass(frozen=True)
class Gaussian(Family):
    """The spread is the variance."""

    name = "gaussian"
    links = ("identity", "log", "inverse", "sqrt")
    limits = (-math.inf, math.inf)

    @property
    def edge(self) -> int:
        return 0

    def variance(self, mean: Array, spread: Array) -> Array:
        return 1 + 0 * mean

    def kernel(self, y: Array, eta: Array, spread: Array) -> Array:
        return -((y - self.link.mean(eta)) ** 2) / (2 * spread)

    def spread_term(self, y: Array, spread: Array) -> Array:
        return -namespace(spread).log(2 * math.pi * spread) / 2 + 0 * y

    def constant(self, y: Array, trials: Array | None) -> Array:
        return 0 * y
