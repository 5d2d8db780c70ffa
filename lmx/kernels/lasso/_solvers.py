"""The elastic net, ½ β'Gβ − c'β + Σ l1 |β| + Σ l2 β² / 2, for f folds and l penalties at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..algebra._arrays import namespace, on_host, repeat_while
from ..algebra._settings import kernel_settings
from ..algebra._shapes import require_shape
from ..algebra._types import Array, Float
from ._accelerated import Iterate, Quadratic, accelerate
from ._moments import Moments
from ._penalty import ElasticNet, Penalty

_STEPS_BETWEEN_CHECKS = 10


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
    require_one_problem(moments, penalty, beta)
    return gap_and_correlation(moments, penalty, beta)[0]


def require_one_problem(moments: Moments, penalty: Penalty, beta: Array = None) -> None:
    """Refuse shapes that do not agree on the folds, the penalties and the columns."""
    folds, columns = moments.cross.shape
    require_shape("penalty.lambdas", penalty.lambdas, 1 if np.shape(penalty.lambdas)[:1] == (1,) else folds, "l")
    require_shape("penalty.factors", penalty.factors, columns)
    require_shape("penalty.ratio", penalty.ratio)
    if beta is not None:
        require_shape("beta", beta, folds, penalty.lambdas.shape[1], columns)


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
        net = ElasticNet(penalty.l1, penalty.l2)  # made again here, or they would be stored whole for this branch
        bound = _as_share(net.gap(beta, correlation).sum(-1), total)
        return xp.where(penalty.lambdas > 0, xp.fmin(gap, bound), gap)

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
    return repeat_while(unfinished, advance, start)[2:]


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

    require_one_problem(moments, penalty, beta)

    def update(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        beta, images = state
        at = jnp.full(len(beta), j)
        image, own, level = moments.image(at), moments.diagonal[:, j, None], penalty.lambdas * penalty.factors[j]
        target = moments.cross[:, j, None] - moments.inner(images, image, at) + own * beta[..., j]
        new = jnp.where(own > 0, ElasticNet(level * penalty.ratio, level * (1 - penalty.ratio)).prox(target, own), 0)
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

    require_one_problem(moments, penalty, beta)

    def times(step: Array) -> Array:
        return moments.correlate(moments.combine(step))

    diagonal = jnp.where(moments.diagonal > 0, moments.diagonal, 1)[:, None]
    problem = Quadratic(times, diagonal, ElasticNet(penalty.l1, penalty.l2), axis=-1)
    start = Iterate.at_rest(beta, moments.cross[:, None] - times(beta), jnp.ones_like(beta[..., :1]))
    return _until_closed(functools.partial(accelerate, problem), start, moments, penalty, tolerance, iterations)
