"""BFGS over many independent problems at once, one a lane, with derivatives from autodiff.

Parameters are unit-free: near zero, a change of one is about one standard error. `begin`, `trial` and
`advance` run on NumPy arrays as well as under `jit`, so a single fit needs no compiled loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from ._settings import kernel_settings
from ._types import Array

Criterion = Callable[..., tuple[Array, Any]]


class Search(NamedTuple):
    """The state of the search in each lane."""

    x: Float[Array, "d b"]
    value: Float[Array, " b"]
    gradient: Float[Array, "d b"]
    inverse_hessian: Float[Array, "d d b"]
    step: Float[Array, "d b"]
    done: Bool[Array, " b"]


def with_gradient(criterion: Criterion, x: Array, *data: Any) -> tuple[Array, Array, Any]:
    """The value, gradient and by-products of `criterion(x, *data)` in each lane."""
    value, pull_back, extras = jax.vjp(lambda x: criterion(x, *data), x, has_aux=True)
    return value, pull_back(jnp.ones_like(value))[0], extras


def with_curvature(criterion: Criterion, x: Array, direction: Array, *data: Any) -> tuple[Any, Any]:
    """What `with_gradient` gives, and its derivative along `direction`: one column of the Hessian."""
    return jax.jvp(lambda x: with_gradient(criterion, x, *data), (x,), (direction,))


def begin(x: Any, inverse_hessian: Any) -> Search:
    """A search whose first trial is `x` itself."""
    xp = x.__array_namespace__()
    zeros = xp.zeros_like(x)
    return Search(x, zeros[0] + xp.inf, zeros, inverse_hessian + zeros, zeros, zeros[0] > 0)


def advance(search: Search, value: Any, gradient: Any, tolerance: Any, noise: Any) -> tuple[Search, Any]:
    """Take in the criterion at `x + step`. Returns the next state and which lanes moved there.

    A lane is done when the predicted further decrease is below `tolerance`. Rises smaller than
    `noise` are rounding, and do not stop a step.
    """
    xp = search.x.__array_namespace__()
    x, before, old_gradient, inverse, step, done = search
    slope = (old_gradient * step).sum(0)
    change = gradient - old_gradient
    curvature = (step * change).sum(0)
    moved = (value <= before + 1e-4 * slope + noise) & xp.isfinite(value + curvature) & ~done

    convex = moved & (curvature > 0)
    rho = xp.where(convex, 1 / xp.where(convex, curvature, 1.0), 0.0)
    change = xp.where(convex, change, 0.0)
    pulled = (inverse * change[None]).sum(1)
    half = rho * ((1 + rho * (change * pulled).sum(0)) / 2 * step - pulled)
    # Where the criterion bends downwards there is no secant to learn from: lengthen the steps instead.
    inverse = xp.where(moved & (curvature < 0), 3 * inverse, inverse)
    inverse = inverse + half[:, None] * step[None] + step[:, None] * half[None]

    x = xp.where(moved, x + step, x)
    gradient = xp.where(moved, gradient, old_gradient)
    newton = -(inverse * gradient[None]).sum(1)
    # The gradient vanishes at zero for any data, so a parameter there must not want to grow.
    near_zero = (x * gradient < 0) & (xp.abs(x) < 0.1)
    escape = xp.where(near_zero, gradient / xp.where(near_zero, x, 1.0), 0.0)
    remaining = (1e-3 * escape * escape - gradient * newton).sum(0)
    reach = xp.sqrt((newton * newton).sum(0) / (1 + (x * x).sum(0)))

    overshoot = value - before - slope
    shrink = xp.clip(xp.where(overshoot > 0, -slope / (2 * xp.where(overshoot > 0, overshoot, 1.0)), 0.1), 0.1, 0.5)
    step = xp.where(moved, newton / xp.maximum(1.0, 1.5 * reach), shrink * step)
    done = done | (moved & (remaining < tolerance))
    return Search(x, xp.where(moved, value, before), gradient, inverse, step, done), moved


@kernel_settings()
def minimise(
    criterion: Criterion,
    x: Float[Array, "d b"],
    inverse_hessian: Float[Array, "d d #b"],
    *data: Any,
    tolerance: Any = 1e-10,
    noise: Any = 1e-11,
    iterations: Any = 200,
    stragglers: Any = 0,
) -> tuple[Search, Any]:
    """Minimise `criterion(x, *data)` in each lane; returns the search and the criterion's by-products.

    The loop ends once at most `stragglers` lanes are unfinished, so that the rest need not wait for
    them. A finished lane is frozen: its result does not depend on its neighbours.
    """
    evaluate = jax.jit(lambda x: with_gradient(criterion, x, *data))

    def unfinished(state: tuple[Array, Search, Any]) -> Array:
        return (state[0] < iterations) & ((~state[1].done).sum() > stragglers)

    def iterate(state: tuple[Array, Search, Any]) -> tuple[Array, Search, Any]:
        count, search, extras = state
        value, gradient, fresh = evaluate(search.x + search.step)
        search, moved = advance(search, value, gradient, tolerance, noise)
        return count + 1, search, jax.tree.map(lambda new, old: jnp.where(moved, new, old), fresh, extras)

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(evaluate, x)[2])
    _, search, extras = lax.while_loop(unfinished, iterate, (jnp.int32(0), begin(x, inverse_hessian), blank))
    return search, extras
