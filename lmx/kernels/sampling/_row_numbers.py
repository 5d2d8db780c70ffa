"""The random numbers from which a family makes its responses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..algebra._types import Array, Float
from ._random import CHI_SQUARE_SLOTS, first_slots, to_chi_square, to_normal, uniforms

_LEAST = 2.0**-53  # a uniform of zero would be an infinite normal
_FAR_KEY = np.array([0x1E3779B9, 0x05EBCA6B], np.uint32)  # so that another stream is no nearby seed's own
_MOST_SHAPE = 1e12  # a gamma of this shape is as good as constant


class RowNumbers(NamedTuple):
    """One of each kind for each row of each replicate. The kinds are independent; a second call repeats the first."""

    key: Array
    replicates: Array
    rows: Array  # the count of real rows, by which the slots advance
    padded_rows: int

    def _layers(self, first: int, count: int) -> Float[Array, "count n b"]:
        starts = (first + first_slots(count, self.replicates)) * self.rows
        slots = starts[:, None] + first_slots(self.padded_rows, self.replicates)
        return uniforms(self.key, self.replicates, slots.ravel(), float).reshape(count, self.padded_rows, -1)

    def apart(self, stream: int) -> "RowNumbers":
        """Others of all kinds. Streams are powers of two, so that those taken in turn stay apart too."""
        return self._replace(key=self.key ^ _FAR_KEY * np.uint32(stream))

    def keys(self) -> Array:
        """One of `jax.random`'s for each replicate, for a sampler that makes its own numbers."""
        seed = jax.random.wrap_key_data(self.key, impl="threefry2x32")
        return jax.vmap(lambda number: jax.random.fold_in(seed, number))(self.replicates)

    def uniform(self) -> Float[Array, "n b"]:
        """Between 0 and 1."""
        return self._layers(0, 1)[0]

    def gamma(self, shape: Array) -> Float[Array, "n b"]:
        """With mean one."""
        df = 2 * jnp.minimum(shape, _MOST_SHAPE)
        return to_chi_square(self._layers(1, CHI_SQUARE_SLOTS), df) / df

    def effects(self, count: int) -> Float[Array, "count b"]:
        """Standard normals that belong to no row."""
        slots = (1 + CHI_SQUARE_SLOTS) * self.rows + first_slots(count, self.replicates)
        return to_normal(uniforms(self.key, self.replicates, slots, float))


class KeyNumbers(RowNumbers):
    """The same kinds, for one replicate whose `key` is one of `jax.random`'s. Under `vmap` that is the faster."""

    def apart(self, stream: int) -> RowNumbers:
        return self._replace(key=jax.random.fold_in(self.key, 2 + CHI_SQUARE_SLOTS + stream))

    def keys(self) -> Array:
        return jax.random.fold_in(self.key, 2 + CHI_SQUARE_SLOTS)[None]

    def _layers(self, first: int, count: int) -> Float[Array, "count n 1"]:
        return jax.random.uniform(jax.random.fold_in(self.key, first), (count, self.padded_rows, 1), minval=_LEAST)

    def effects(self, count: int) -> Float[Array, "count 1"]:
        return jax.random.normal(jax.random.fold_in(self.key, 1 + CHI_SQUARE_SLOTS), (count, 1))
