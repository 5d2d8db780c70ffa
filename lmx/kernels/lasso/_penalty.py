"""The penalties, with all that a solver or a duality gap needs of them. They run on NumPy arrays too."""

from typing import NamedTuple

from ..algebra._arrays import namespace, sum_by_index, take
from ..algebra._types import Array, Float, Int


def soft_threshold(value: Array, threshold: Array) -> Array:
    """The proximal map of |β|. Its zeros are exact."""
    xp = namespace(value)
    return value - xp.minimum(xp.maximum(value, -threshold), threshold)


class ElasticNet(NamedTuple):
    """Σ l1 |β| + Σ l2 β² / 2, within any limits about zero. Each method works on every coefficient by itself."""

    l1: Array
    l2: Array
    low: Array | None = None
    high: Array | None = None

    def _limited(self, beta: Array) -> Array:
        return beta if self.low is None else namespace(beta, self.low).clip(beta, self.low, self.high)

    def prox(self, pulled: Array, metric: Array) -> Array:
        """The β that minimises the penalty + metric β² / 2 − pulled β."""
        return self._limited(soft_threshold(pulled, self.l1) / (metric + self.l2))

    def rise(self, start: Array, end: Array) -> Array:
        """The penalty at one point, less that at another."""
        return self.l1 * (abs(end) - abs(start)) + self.l2 * (end - start) * (end + start) / 2

    def reach(self, correlation: Array) -> Array:
        """How far from zero β may go in the direction of each correlation."""
        xp = namespace(correlation)
        return xp.inf if self.low is None else xp.where(correlation > 0, self.high, -self.low)

    def overshoot(self, correlation: Array, allowance: float) -> Array:
        """Each correlation over the most that `gap` admits: `l1`, unless there is `l2` or a limit."""
        xp = namespace(correlation)
        is_any = (self.l2 > 0) | xp.isfinite(self.reach(correlation))
        return abs(correlation) / xp.where(is_any, xp.inf, self.l1 + allowance)

    def gap(self, beta: Array, correlation: Array) -> Array:
        """Its share of Fenchel and Young's gap, where there is no `overshoot`."""
        xp, excess = namespace(beta, self.l2), soft_threshold(correlation, self.l1)
        conjugate = excess**2 / xp.where(self.l2 > 0, 2 * self.l2, xp.inf)
        if self.low is not None:
            is_limited = xp.isfinite(reach := self.reach(correlation))
            reach = xp.where(is_limited, reach, 0)
            is_held = is_limited & (abs(excess) > self.l2 * reach)
            conjugate = xp.where(is_held, reach * (abs(excess) - self.l2 * reach / 2), conjugate)
        return self.l1 * abs(beta) + self.l2 * beta**2 / 2 + conjugate - beta * correlation


class GroupNorms(NamedTuple):
    """Σ l1 ‖β‖ over groups of coefficients, which lie along the first axis. A metric is the same within a group."""

    l1: Float[Array, "groups b"]
    group: Int[Array, " m"]

    def norms(self, values: Float[Array, "m b"]) -> Float[Array, "groups b"]:
        """Each group's."""
        return namespace(values).sqrt(sum_by_index(values * values, self.group, len(self.l1)))

    def prox(self, pulled: Array, metric: Array) -> Array:
        """As `ElasticNet`'s."""
        xp, norms = namespace(pulled), self.norms(pulled)
        return pulled * take(xp.maximum(norms - self.l1, 0) / xp.where(norms > 0, norms, 1), self.group) / metric

    def rise(self, start: Array, end: Array) -> Array:
        """By group, and without the cancellation of two nearly equal norms."""
        both = self.norms(start) + self.norms(end)
        change = sum_by_index((end - start) * (end + start), self.group, len(self.l1))
        return self.l1 * change / namespace(both).where(both > 0, both, 1)

    def overshoot(self, correlation: Array, allowance: float) -> Array:
        """As `ElasticNet`'s, by group. The caller has freed the residuals of any group that has no penalty."""
        xp = namespace(correlation)
        return self.norms(correlation) / xp.where(self.l1 > 0, self.l1 + allowance, xp.inf)

    def gap(self, beta: Array, correlation: Array) -> Array:
        """As `ElasticNet`'s, by group."""
        return self.l1 * self.norms(beta) - sum_by_index(beta * correlation, self.group, len(self.l1))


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
