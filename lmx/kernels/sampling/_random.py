"""Random numbers addressed by (seed, replicate, slot), so a replicate is the same in any batch.

NumPy arrays give the same numbers as JAX's, up to rounding.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from scipy import special

from ..algebra._arrays import computed_once, namespace, on_host
from ..algebra._special import polynomial, vectorised_log
from ..algebra._types import Array, Float, Int, UInt32

# A proposal is rejected under 3% of the time, so all of them fail for about one draw in 10^8.
_PROPOSALS = 5
CHI_SQUARE_SLOTS = 2 * _PROPOSALS + 1

# The range of 1 / (1 + √−log p), from the least uniform to a half.
_FARTHEST, _NEAREST = (1 / (1 + math.sqrt(-math.log(p))) for p in (2**-53, 0.5))
_QUANTILE_DEGREE = 20  # good to 1e-14

# Threefry-2x32 with 20 rounds (Salmon et al. 2011): five sets of four, each followed by a piece of the key.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA
_SETS_OF_ROUNDS = 5


def first_slots(count: int, replicates: Array) -> UInt32[Array, " count"]:
    """The slots from zero, on the host if the replicates' numbers are."""
    return namespace(replicates).arange(count, dtype=np.uint32)


def uniforms(
    key: UInt32[Array, "2"], replicates: UInt32[Array, " b"], slots: UInt32[Array, " slots"], dtype: DTypeLike
) -> Float[Array, "slots b"]:
    """Uniform numbers strictly between 0 and 1. Single precision gives the same numbers, rounded."""
    high, low = _threefry(key, *namespace(key, replicates, slots).broadcast_arrays(replicates[None], slots[:, None]))
    if np.dtype(dtype).itemsize == 4:
        return computed_once(((high >> 9).astype(dtype) + 0.5) * 2.0**-23)
    return computed_once((high.astype(dtype) + ((low >> 12).astype(dtype) + 0.5) * 2.0**-20) * 2.0**-32)


def _threefry(key: UInt32[Array, "2"], first: Array, second: Array) -> tuple[Array, Array]:
    """JAX's generator, whose own code takes no NumPy arrays, and on a CPU is a loop of several kernels."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY
    first, second = first + keys[0], second + keys[1]
    for done in range(1, _SETS_OF_ROUNDS + 1):
        for rotation in _ROTATIONS[(done - 1) % 2]:
            first += second
            wrapped = second >> (32 - rotation)
            second <<= rotation
            second |= wrapped
            second ^= first
        first += keys[done % 3]
        second += keys[(done + 1) % 3]
        second += done
    return first, second


def random_rows(key: Array, replicates: Array, count: int, among: Array) -> Int[Array, "count b"]:
    """`count` positions below `among`, drawn with replacement."""
    u = uniforms(key, replicates, first_slots(count, replicates), float)
    return namespace(u).minimum((u * among).astype(int), among - 1)


@functools.cache
def _quantile_series() -> list[float]:
    """The normal quantile of an upper tail p, over √−log p, as a polynomial in the `position` of `to_normal`."""

    def ratio(position: Array) -> Array:
        root = 2 / (_NEAREST + _FARTHEST + (_NEAREST - _FARTHEST) * position) - 1
        return -special.ndtri(np.exp(-root * root)) / root

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, _QUANTILE_DEGREE)).tolist()


def to_normal(u: Array) -> Array:
    """Standard normal numbers, one for each uniform. XLA's `erf_inv` would take them one at a time."""
    if on_host(u):
        return special.ndtri(u)
    root = jnp.sqrt(-vectorised_log(jnp.minimum(u, 1 - u)))
    position = (2 / (1 + root) - (_NEAREST + _FARTHEST)) / (_NEAREST - _FARTHEST)
    return computed_once(jnp.where(u < 0.5, -root, root) * polynomial(_quantile_series(), position))


def to_chi_square(u: Float[Array, "slots c b"], df: Array) -> Array:
    """Chi-square numbers from `CHI_SQUARE_SLOTS` uniforms each, by Marsaglia and Tsang's method."""
    xp = namespace(u, df)
    shape = df / 2
    d = shape + 2 / 3  # for a gamma of shape + 1, which the last uniform brings back down
    z = to_normal(u[:_PROPOSALS])
    root = 1 + z / xp.sqrt(9 * d)
    cube = root * root * root
    logs = computed_once(vectorised_log(u[_PROPOSALS:]))
    accepted = logs[:-1] < z * z / 2 + d * (1 - cube + vectorised_log(xp.maximum(cube, 1e-30)))
    chosen = xp.ones_like(cube[0])
    for proposal in range(_PROPOSALS):
        chosen = xp.where(accepted[proposal] & (cube[proposal] > 0), cube[proposal], chosen)
    return xp.where(df > 0, 2 * d * chosen * xp.exp(logs[-1] / xp.maximum(shape, 1e-30)), 0.0)
