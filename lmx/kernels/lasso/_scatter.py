"""The moments of a table's columns under many sets of row weights: a path's resamples, on an accelerator."""

import jax
import jax.numpy as jnp

from ..algebra._types import Array, Float


def weighted_scatters(
    table: Float[Array, "n p"], weights: Float[Array, "f n"]
) -> tuple[Float[Array, "f p"], Float[Array, "f p p"]]:
    """For each set of weights, the means, and the products about them."""

    def moments(weights: Array) -> tuple[Array, Array]:
        mean = weights @ table / weights.sum()
        centred = (table - mean) * jnp.sqrt(weights)[:, None]
        return mean, centred.T @ centred

    return jax.vmap(moments)(weights)
