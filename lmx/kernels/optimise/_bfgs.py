"""BFGS over many independent problems at once, one a lane, with derivatives from autodiff.

Parameters are unit-free: near zero, a change of one is about one standard error. `begin` and `advance`
run on NumPy arrays as well as under `jit`, so a single fit needs no compiled loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..algebra._arrays import namespace, varying_together
from ..algebra._settings import kernel_settings
from ..algebra._shapes import require_shape
from ..algebra._types import Array, Bool, Float

Criterion = Callable[..., tuple[Array, Any]]

_SUFFICIENT_DECREASE = 1e-4  # of what the slope promises
_LENGTHENING = 3.0
_NEAR_ZERO = 0.1
_ESCAPE_WEIGHT = 1e-3
_STEP_LIMIT = 1.5  # a step is at most the size of the parameters, over this
_LEAST_SHRINK, _MOST_SHRINK = 0.1, 0.5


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
    (gradient,) = pull_back(jnp.ones_like(value))
    return value, gradient, extras


def with_curvature(criterion: Criterion, x: Array, direction: Array, *data: Any) -> tuple[Any, Any]:
    """What `with_gradient` gives, and its derivative along `direction`: one column of the Hessian."""
    return jax.jvp(lambda x: with_gradient(criterion, x, *data), (x,), (direction,))


def resumed(data: Any, extras: Any) -> Any:
    """The data for the next evaluation. A criterion with a search of its own inside begins where the last ended."""
    return data.resumed(extras) if hasattr(data, "resumed") else data


def begin(x: Float[Array, "d b"], inverse_hessian: Float[Array, "d d #b"]) -> Search:
    """A search that first evaluates `x` itself."""
    xp = namespace(x)
    zeros = xp.zeros_like(x)
    never_seen = zeros[0] + xp.inf
    return Search(x, never_seen, zeros, inverse_hessian + zeros, step=zeros, done=zeros[0] > 0)


def advance(search: Search, value: Array, gradient: Array, tolerance: Array, noise: Array) -> tuple[Search, Array]:
    """Take in the criterion at `x + step`. Returns the next state and which lanes moved there.

    A lane is done when the predicted further decrease is below `tolerance`. Rises smaller than
    `noise` are rounding, and do not stop a step.
    """
    xp = namespace(search.x)
    slope = (search.gradient * search.step).sum(0)
    change = gradient - search.gradient
    curvature = (search.step * change).sum(0)
    is_lower = value <= search.value + _SUFFICIENT_DECREASE * slope + noise
    moved = is_lower & xp.isfinite(value + curvature) & ~search.done

    inverse = _learn_curvature(search, change, curvature, moved)
    x = xp.where(moved, search.x + search.step, search.x)
    gradient = xp.where(moved, gradient, search.gradient)
    newton = -(inverse * gradient[None]).sum(1)
    reach = xp.sqrt((newton * newton).sum(0) / (1 + (x * x).sum(0)))
    onward = newton / xp.maximum(1.0, _STEP_LIMIT * reach)
    step = xp.where(moved, onward, _backtrack(value - search.value, slope) * search.step)
    done = search.done | (moved & (_remaining_decrease(x, gradient, newton) < tolerance))
    return Search(x, xp.where(moved, value, search.value), gradient, inverse, step, done), moved


def _learn_curvature(search: Search, change: Array, curvature: Array, moved: Array) -> Array:
    """The BFGS update of the inverse Hessian, from the `change` of the gradient over the step."""
    xp, step = namespace(search.x), search.step
    is_convex = moved & (curvature > 0)
    rho = xp.where(is_convex, 1 / xp.where(is_convex, curvature, 1.0), 0.0)
    change = xp.where(is_convex, change, 0.0)
    pulled = (search.inverse_hessian * change[None]).sum(1)
    half = rho * ((1 + rho * (change * pulled).sum(0)) / 2 * step - pulled)
    # Where the criterion bends downwards there is no secant to learn from: lengthen the steps instead.
    inverse = xp.where(moved & (curvature < 0), _LENGTHENING * search.inverse_hessian, search.inverse_hessian)
    return inverse + half[:, None] * step[None] + step[:, None] * half[None]


def _remaining_decrease(x: Array, gradient: Array, newton: Array) -> Array:
    """Newton's estimate. The gradient vanishes at zero for any data, so a parameter there must not want to grow."""
    xp = namespace(x)
    wants_to_grow = (x * gradient < 0) & (xp.abs(x) < _NEAR_ZERO)
    escape = xp.where(wants_to_grow, gradient / xp.where(wants_to_grow, x, 1.0), 0.0)
    return (_ESCAPE_WEIGHT * escape * escape - gradient * newton).sum(0)


def _backtrack(rise: Array, slope: Array) -> Array:
    """The share of a failed step at which a parabola through it is lowest."""
    xp = namespace(rise)
    overshoot = rise - slope
    lowest = xp.where(overshoot > 0, -slope / (2 * xp.where(overshoot > 0, overshoot, 1.0)), _LEAST_SHRINK)
    return xp.minimum(xp.maximum(lowest, _LEAST_SHRINK), _MOST_SHRINK)


class _Loop(NamedTuple):
    count: Array
    search: Search
    extras: Any


@kernel_settings()
def minimise(
    criterion: Criterion,
    x: Float[Array, "d b"],
    inverse_hessian: Float[Array, "d d #b"],
    *data: Any,
    tolerance: Array | float = 1e-10,
    noise: Array | float = 1e-11,
    iterations: Array | int = 200,
    stragglers: Array | int = 0,
) -> tuple[Search, Any]:
    """Minimise a criterion in each of b lanes, by BFGS.

    A finished lane is frozen: its result does not depend on its neighbours.

    Parameters
    ----------
    criterion : function
        `criterion(x, *data)` gives the values `[b]`, and any by-products.
    x : array [d, b]
        The starts.
    inverse_hessian : array [d, d, b]
        A first guess at it; a last axis of 1 serves all lanes.
    *data : arrays
        Passed on to the criterion.
    tolerance : float
        A lane ends when its next step promises less than this.
    noise : float
        The rounding error to allow for in the criterion.
    iterations : int
        The most evaluations.
    stragglers : int
        The loop ends once no more lanes than this are unfinished, so that the rest need not wait for them.

    Returns
    -------
    tuple
        The `Search`, and the criterion's by-products.
    """
    require_shape("x", x, "d", "b")
    require_shape("inverse_hessian", inverse_hessian, len(x), len(x), "b")
    evaluate = jax.jit(lambda x, data: with_gradient(criterion, x, *data))

    def is_unfinished(loop: _Loop) -> Array:
        return (loop.count < iterations) & ((~loop.search.done).sum() > stragglers)

    def iterate(loop: _Loop) -> _Loop:
        value, gradient, fresh = evaluate(
            loop.search.x + loop.search.step, tuple(resumed(each, loop.extras) for each in data)
        )
        search, moved = advance(loop.search, value, gradient, tolerance, noise)
        extras = jax.tree.map(lambda new, old: jnp.where(moved, new, old), fresh, loop.extras)
        return _Loop(loop.count + 1, search, extras)

    _, _, shapes = jax.eval_shape(evaluate, x, data)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    end = lax.while_loop(
        is_unfinished, iterate, varying_together(_Loop(jnp.int32(0), begin(x, inverse_hessian), blank))
    )
    return end.search, end.extras
