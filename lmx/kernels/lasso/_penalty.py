"""The penalty, with all that a solver or a duality gap needs of it. It runs on NumPy arrays too."""

from typing import NamedTuple

from jaxtyping import Float

from ..algebra._arrays import namespace
from ..algebra._types import Array


def soft_threshold(value: Array, threshold: Array) -> Array:
    """The proximal map of |β|. Its zeros are exact."""
    xp = namespace(value)
    return value - xp.minimum(xp.maximum(value, -threshold), threshold)


class ElasticNet(NamedTuple):
    """Σ l1 |β| + Σ l2 β² / 2. Each method works on every coefficient by itself."""

    l1: Array
    l2: Array

    def prox(self, pulled: Array, metric: Array) -> Array:
        """The β that minimises the penalty + metric β² / 2 − pulled β."""
        return soft_threshold(pulled, self.l1) / (metric + self.l2)

    def rise(self, start: Array, end: Array) -> Array:
        """The penalty at one point, less that at another."""
        return self.l1 * (abs(end) - abs(start)) + self.l2 * (end - start) * (end + start) / 2

    def gap(self, beta: Array, correlation: Array) -> Array:
        """Its share of Fenchel and Young's gap. Without `l2`, the correlations must be within `l1`."""
        xp = namespace(beta, self.l2)
        conjugate = soft_threshold(correlation, self.l1) ** 2 / xp.where(self.l2 > 0, 2 * self.l2, xp.inf)
        return self.l1 * abs(beta) + self.l2 * beta**2 / 2 + conjugate - beta * correlation


class Penalty(NamedTuple):
    """λ Σ factor (ratio |β| + (1 − ratio) β² / 2), with positive factors."""

    lambdas: Float[Array, "f l"]
    factors: Float[Array, " p"]
    ratio: Float[Array, ""]

    @property
    def l1(self) -> Float[Array, "f l p"]:
        return self.lambdas[..., None] * self.factors * self.ratio

    @property
    def l2(self) -> Float[Array, "f l p"]:
        return self.lambdas[..., None] * self.factors * (1 - self.ratio)
