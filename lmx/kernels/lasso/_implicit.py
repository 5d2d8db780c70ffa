"""One lasso or ridge regression, as a differentiable function of its data, weights and penalty.

Given the signs of its coefficients, the lasso solves a linear system. Its derivatives are that system's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from ..algebra._arrays import varying_together
from ..algebra._lapack import never_batched
from ..algebra._settings import kernel_settings
from ..algebra._types import Array, Float
from ._moments import Gram, Moments, RowMoments
from ._penalty import Penalty
from ._solvers import duality_gap, lasso_proximal

_GOAL, _ACCEPTED = 1e-13, 1e-9  # duality gaps
_ITERATIONS = 200_000


class Coefficients(NamedTuple):
    """What `lasso` and `ridge` return."""

    intercept: Float[Array, ""]
    coef: Float[Array, " p"]


class _CentredData(NamedTuple):
    x: Float[Array, "n p"]
    y: Float[Array, " n"]
    shares: Float[Array, " n"]  # of the weight
    x_mean: Float[Array, " p"]
    y_mean: Float[Array, ""]

    @classmethod
    def of(cls, x: Array, y: Array, weights: Array) -> "_CentredData":
        """A constant column becomes exactly zero, since a row that counts is taken out first."""
        shares, typical = (
            jnp.where(weights < 0, jnp.nan, weights) / weights.sum(),
            lax.stop_gradient(x[weights.argmax()]),
        )
        x_mean, y_mean = shares @ (x - typical), shares @ y
        return cls(x - typical - x_mean, y - y_mean, shares, typical + x_mean, y_mean)

    def with_intercept(self, beta: Array, is_valid: Array) -> Coefficients:
        beta = jnp.where(is_valid, beta, jnp.nan)
        return Coefficients(self.y_mean - self.x_mean @ beta, beta)

    def moments(self) -> Moments:
        """Those of one fold."""
        root, weighted = jnp.sqrt(self.shares), self.x.T * self.shares
        cross, total, diagonal = weighted @ self.y, self.shares @ self.y**2, self.shares @ self.x**2
        if self.x.shape[1] <= len(self.y):
            return Gram((weighted @ self.x)[None], cross[None], total[None], diagonal[None])
        parts = root, root[:, None][:, :0], jnp.ones_like(cross), root * self.y, cross, total, diagonal
        return RowMoments(*(part[None] for part in parts), x=self.x)  # type: ignore[misc]


@jax.jit
@kernel_settings()
def implicit_lasso(x: Array, y: Array, level: Array, ratio: Array, weights: Array) -> Coefficients:
    """NaN where an argument is impossible, or the duality gap stays open."""
    x, y, level, ratio, weights = varying_together((x, y, level, ratio, weights))
    data = _CentredData.of(x, y, weights)
    moments = lax.stop_gradient(data).moments()
    penalty = lax.stop_gradient(Penalty(level[None, None], jnp.ones(x.shape[1]), ratio))
    rough, gap = lasso_proximal(moments, penalty, 0 * moments.cross[None] * penalty.lambdas, _GOAL, _ITERATIONS)
    signs, l1, l2 = jnp.sign(rough[0, 0]), level * ratio, level * (1 - ratio)
    unit = jnp.where(signs != 0, lax.rsqrt(moments.diagonal[0] + penalty.l2[0, 0]), 0)

    def curvature_times(step: Array) -> Array:
        return unit * ((data.shares * (data.x @ (unit * step))) @ data.x + l2 * unit * step)

    slope = (data.shares * (data.y - data.x @ rough[0, 0])) @ data.x - l1 * signs - l2 * rough[0, 0]
    step, _ = cg(curvature_times, unit * slope, tol=1e-13, maxiter=20 * min(x.shape) + 100)
    beta = rough[0, 0] + unit * step
    exact_gap = duality_gap(moments, penalty, lax.stop_gradient(beta)[None, None])
    # Where the step did not help, as with columns that depend on each other, only its derivatives are kept.
    beta = beta - lax.stop_gradient(jnp.where(exact_gap[0] <= jnp.maximum(gap[0], _GOAL), 0, unit * step))
    return data.with_intercept(beta, (gap[0, 0] <= _ACCEPTED) & (level >= 0) & (ratio >= 0) & (ratio <= 1))


@jax.jit
@kernel_settings()
def implicit_ridge(x: Array, y: Array, level: Array, weights: Array) -> Coefficients:
    """By the smaller of its two linear systems. NaN where an argument is impossible."""
    x, y, level, weights = varying_together((x, y, level, weights))
    data, (rows, columns) = _CentredData.of(x, y, weights), x.shape
    if columns < rows:
        weighted = data.x.T * weights
        system, right = weighted @ data.x + level * jnp.eye(columns), weighted @ data.y
    else:
        system, right = weights[:, None] * (data.x @ data.x.T) + level * jnp.eye(rows), weights * data.y
    solution = lax.custom_linear_solve(lambda v: system @ v, right, _solver(system), _solver(system.T))
    beta = solution if columns < rows else solution @ data.x
    return data.with_intercept(beta, (level > 0) | ((level == 0) & (columns < rows)))


def _solver(system: Array) -> Callable[[Any, Array], Array]:
    inverse = _inverse(lax.stop_gradient(system))
    return lambda times, right: (first := inverse @ right) + inverse @ (right - times(first))


@never_batched
def _inverse(system: Array) -> Array:
    return jnp.linalg.inv(system)
