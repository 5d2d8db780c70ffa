"""Random numbers addressed by (seed, replicate, slot), so a replicate is the same in any batch."""

import jax.numpy as jnp
from jax import lax
from jax.extend.random import threefry_2x32
from jax.typing import DTypeLike
from jaxtyping import Float, Int, UInt32

from ._types import Array

# A proposal is rejected under 3% of the time, so all of them fail for about one draw in 10^8.
_PROPOSALS = 5
CHI_SQUARE_SLOTS = 2 * _PROPOSALS + 1


def first_slots(count: int) -> UInt32[Array, " count"]:
    """The slots from zero."""
    return jnp.arange(count, dtype=jnp.uint32)


def uniforms(
    key: UInt32[Array, "2"], replicates: UInt32[Array, " b"], slots: UInt32[Array, " slots"], dtype: DTypeLike
) -> Float[Array, "slots b"]:
    """Uniform numbers strictly between 0 and 1. Single precision gives the same numbers, rounded."""
    counters = jnp.stack(jnp.broadcast_arrays(replicates[None], slots[:, None]))
    high, low = threefry_2x32(key, counters)
    if jnp.dtype(dtype).itemsize == 4:
        return ((high >> 9).astype(dtype) + 0.5) * 2.0**-23
    return (high.astype(dtype) + ((low >> 12).astype(dtype) + 0.5) * 2.0**-20) * 2.0**-32


def random_rows(key: Array, replicates: Array, count: int, among: Array) -> Int[Array, "count b"]:
    """`count` positions below `among`, drawn with replacement."""
    return jnp.minimum((uniforms(key, replicates, first_slots(count), float) * among).astype(int), among - 1)


def to_normal(u: Array) -> Array:
    """Standard normal numbers, one for each uniform."""
    return 2**0.5 * lax.erf_inv(2 * u - 1)


def to_chi_square(u: Float[Array, "slots c b"], df: Array) -> Array:
    """Chi-square numbers from `CHI_SQUARE_SLOTS` uniforms each, by Marsaglia and Tsang's method."""
    shape = df / 2
    d = shape + 2 / 3  # for a gamma of shape + 1, which the last uniform brings back down
    z = to_normal(u[:_PROPOSALS])
    cube = (1 + z / jnp.sqrt(9 * d)) ** 3
    accepted = jnp.log(u[_PROPOSALS:-1]) < z * z / 2 + d * (1 - cube + jnp.log(jnp.maximum(cube, 1e-30)))
    chosen = jnp.ones_like(cube[0])
    for proposal in range(_PROPOSALS):
        chosen = jnp.where(accepted[proposal] & (cube[proposal] > 0), cube[proposal], chosen)
    return jnp.where(df > 0, 2 * d * chosen * jnp.exp(jnp.log(u[-1]) / jnp.maximum(shape, 1e-30)), 0.0)
