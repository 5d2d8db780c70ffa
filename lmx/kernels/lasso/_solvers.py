"""The elastic net, ½ β'Gβ − c'β + Σ l1 |β| + Σ l2 β² / 2, for f folds and l penalties at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from ..algebra._arrays import namespace, on_host
from ..algebra._settings import kernel_settings
from ..algebra._types import Array
from ._moments import Moments

_STEPS_BETWEEN_CHECKS = 10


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


def soft_threshold(value: Array, threshold: Array) -> Array:
    """The proximal map of |β|. Its zeros are exact."""
    xp = namespace(value)
    return value - xp.minimum(xp.maximum(value, -threshold), threshold)


@kernel_settings()
def duality_gap(moments: Moments, penalty: Penalty, beta: Float[Array, "f l p"]) -> Float[Array, "f l"]:
    """Bound how far the elastic net's objective is above its minimum.

    Parameters
    ----------
    moments : Gram
        The problems of f folds.
    penalty : Penalty
        l penalties for each fold.
    beta : array [f, l, p]
        The coefficients.

    Returns
    -------
    array [f, l]
        The bounds, as shares of the objective at β = 0.
    """
    return gap_and_correlation(moments, penalty, beta)[0]


def rounding_of(moments: Moments) -> Float[Array, "f 1 p"]:
    """What rounding can leave in a correlation."""
    xp = namespace(moments.cross)
    return 1e-11 * xp.sqrt(moments.diagonal * moments.total[:, None])[:, None] + xp.finfo(moments.cross.dtype).tiny


def relative_gap(total: Array, excess: Array, size: Array, aligned: Array, fitted: Array) -> Array:
    """The lasso's gap, by shrinking the residuals r until they are dual feasible.

    It needs y'y, the most that a correlation is over its bound (as a ratio), the penalty, β'X'r and β'X'y.
    """
    xp = namespace(size)
    shrink, rss = 1 / xp.maximum(excess, 1), xp.maximum(total - fitted - aligned, 0)
    return _as_share((1 - shrink) ** 2 * rss / 2 + size - shrink * aligned, total)


def _as_share(gap: Array, total: Array) -> Array:
    xp = namespace(gap)
    return 2 * xp.maximum(gap, 0) / xp.where(total > 0, total, 1)


def gap_and_correlation(moments: Moments, penalty: Penalty, beta: Float[Array, "f l p"]) -> tuple[Array, Array]:
    """`duality_gap`, and X' times the residuals. Runs on NumPy arrays too."""
    xp = namespace(beta)
    cross, total, l1, l2 = moments.cross[:, None], moments.total[:, None], penalty.l1, penalty.l2
    correlation = cross - moments.correlate(moments.combine(beta))
    # As a lasso with the ridge part among the rows.
    pull = correlation - l2 * beta
    excess = (xp.abs(pull) / (l1 + rounding_of(moments))).max(-1)
    size, aligned = (l1 * xp.abs(beta)).sum(-1), (beta * pull).sum(-1)
    gap = relative_gap(total, excess, size, aligned, (beta * cross).sum(-1))

    def with_ridge() -> Array:
        """Any residuals are feasible then, which gives the tighter bound when l1 is small."""
        l1, l2 = penalty.l1, penalty.l2  # made again here, or they would be stored whole for this branch
        conjugate = (soft_threshold(correlation, l1) ** 2 / l2 - l2 * beta**2).sum(-1) / 2
        return xp.fmin(gap, _as_share(size - aligned + conjugate, total))

    if on_host(beta) or isinstance(penalty.ratio, float):
        return with_ridge() if penalty.ratio < 1 else gap, correlation
    return lax.cond(penalty.ratio < 1, with_ridge, lambda: gap), correlation


def _until_closed(
    step: Callable[[Any], Any], state: Any, moments: Moments, penalty: Penalty, tolerance: Any, iterations: Any
) -> tuple[Array, Array]:
    """Repeat `step` on a state that begins with β. A solution is kept as it was when its gap first closed."""

    def unfinished(carry: Any) -> Array:
        return (carry[0] < iterations) & (carry[3] > tolerance).any()

    def advance(carry: Any) -> Any:
        count, state, beta, gap = carry
        steps = jnp.minimum(_STEPS_BETWEEN_CHECKS, iterations - count)
        state = lax.fori_loop(0, steps, lambda _, state: step(state), state)
        open_gap = gap > tolerance
        beta = jnp.where(open_gap[..., None], state[0], beta)
        return count + steps, state, beta, jnp.where(open_gap, duality_gap(moments, penalty, state[0]), gap)

    start = jnp.zeros_like(iterations), state, state[0], duality_gap(moments, penalty, state[0])
    return lax.while_loop(unfinished, advance, start)[2:]


@jax.jit
@kernel_settings()
def lasso_coordinate(
    moments: Moments, penalty: Penalty, beta: Float[Array, "f l p"], tolerance: Any = 1e-9, iterations: Any = 100_000
) -> tuple[Array, Array]:
    """Solve the elastic net by cyclic coordinate descent, which is best with few, badly scaled columns.

    Parameters
    ----------
    moments : Gram
        The problems of f folds.
    penalty : Penalty
        l penalties for each fold.
    beta : array [f, l, p]
        The start.
    tolerance : float
        The duality gap to reach.
    iterations : int
        The most sweeps.

    Returns
    -------
    tuple
        β, and its duality gaps `[f, l]`.
    """

    def update(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        beta, images = state
        at = jnp.full(len(beta), j)
        image, own, level = moments.image(at), moments.diagonal[:, j, None], penalty.lambdas * penalty.factors[j]
        target = moments.cross[:, j, None] - moments.inner(images, image, at) + own * beta[..., j]
        new = jnp.where(own > 0, soft_threshold(target, level * penalty.ratio) / (own + level * (1 - penalty.ratio)), 0)
        return beta.at[..., j].set(new), images + (new - beta[..., j])[..., None] * image[:, None]

    def sweep(state: tuple[Array]) -> tuple[Array]:
        return lax.fori_loop(0, beta.shape[-1], update, (state[0], moments.combine(state[0])))[:1]

    return _until_closed(sweep, (beta,), moments, penalty, tolerance, iterations)


@jax.jit
@kernel_settings()
def lasso_proximal(
    moments: Moments, penalty: Penalty, beta: Float[Array, "f l p"], tolerance: Any = 1e-9, iterations: Any = 100_000
) -> tuple[Array, Array]:
    """Solve the elastic net by accelerated proximal gradient (FISTA) with restarts.

    Each step is one matrix product for all folds and penalties, which suits many columns and GPUs.

    Parameters
    ----------
    moments : Gram
        The problems of f folds.
    penalty : Penalty
        l penalties for each fold.
    beta : array [f, l, p]
        The start.
    tolerance : float
        The duality gap to reach.
    iterations : int
        The most steps.

    Returns
    -------
    tuple
        β, and its duality gaps `[f, l]`.
    """
    rate = _step_sizes(moments)[:, None]

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        beta, ahead, age = state
        descent = moments.cross[:, None] - moments.correlate(moments.combine(ahead))
        new = soft_threshold(ahead + rate * descent, rate * penalty.l1) / (1 + rate * penalty.l2)
        uphill = ((ahead - new) * (new - beta) * moments.diagonal[:, None]).sum(-1, keepdims=True) > 0
        age = jnp.where(uphill, 0, age + 1)
        return new, new + age / (age + 3) * (new - beta), age

    return _until_closed(step, (beta, beta, jnp.zeros_like(beta[..., :1])), moments, penalty, tolerance, iterations)


def _step_sizes(moments: Moments) -> Float[Array, "f p"]:
    """One over each column's squared length and over the top eigenvalue of their correlations."""
    unit = jnp.where(moments.diagonal > 0, lax.rsqrt(moments.diagonal), 0)[:, None]

    def power(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        product = unit * moments.correlate(moments.combine(unit * state[0]))
        length = jnp.linalg.norm(product, axis=-1, keepdims=True)
        return product / jnp.maximum(length, jnp.finfo(unit.dtype).tiny), length

    generic = jnp.sin(jnp.arange(1, unit.shape[-1] + 1, dtype=unit.dtype) ** 2) + jnp.zeros_like(unit)
    top = lax.fori_loop(0, 40, power, (generic, jnp.ones_like(unit[..., :1])))[1]
    return (unit**2 / (1.1 * jnp.maximum(top, 1)))[:, 0]
