"""optax's L-BFGS, for a search that the driver's own BFGS could not settle.

Its line search brackets a step that meets Wolfe's conditions. That costs more evaluations than
backtracking, but it can lengthen a step without limit, and so it crosses long, flat valleys.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from ..algebra._types import Array, Float
from ._bfgs import Criterion

_MOST_STEPS = 500
_MOST_LINE_STEPS = 40
_SMALL_SLOPE = 1e-7  # of the criterion, as a parameter changes by its own size


def limited_memory(criterion: Criterion, x: Float[Array, " d"], *data: Any) -> Float[Array, " d"]:
    """The point that L-BFGS reaches from `x`, for data of one lane."""
    import optax  # it takes a fifth of a second to load, and few fits come here

    # Far from zero a parameter is a scale, so the search runs on asinh(x), which is its logarithm there.
    def value(z: Array) -> Array:
        return criterion(jnp.sinh(z)[:, None], *data)[0][0]

    line_search = optax.scale_by_zoom_linesearch(_MOST_LINE_STEPS, initial_guess_strategy="one")
    solver = optax.lbfgs(linesearch=line_search)
    value_and_slope = optax.value_and_grad_from_state(value)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        z, state = carry
        here, slope = value_and_slope(z, state=state)
        change, state = solver.update(slope, state, z, value=here, grad=slope, value_fn=value)
        return z + change, state

    def is_unfinished(carry: tuple[Array, Any]) -> Array:
        count, slope = (optax.tree_utils.tree_get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < _MOST_STEPS) & (jnp.abs(slope).max() > _SMALL_SLOPE))

    start = jnp.arcsinh(x)
    return jnp.sinh(lax.while_loop(is_unfinished, step, (start, solver.init(start)))[0])
