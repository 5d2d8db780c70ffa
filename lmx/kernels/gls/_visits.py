"""Rows as a table of visits by groups, in which groups with the same pattern of visits share their algebra."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..algebra._arrays import on_host, sum_by_index
from ..algebra._types import Array, Float, Int


class Reordering(NamedTuple):
    """Moves rows to places, one each. An index beyond the end stands for a zero."""

    row: Int[Array, " places"]
    place: Int[Array, " n"]

    def forth(self, values: Float[Array, "*c n b"]) -> Float[Array, "*c places b"]:
        if on_host(values, self.row):
            return _taken(values, self.row)
        return _shuffled(self, values)

    def back(self, values: Float[Array, "*c places b"]) -> Float[Array, "*c n b"]:
        return Reordering(self.place, self.row).forth(values)


def shuffle_for(place: np.ndarray, places: int, rows: int) -> Reordering:
    """From each row's place, padded to so many rows."""
    row = np.full(places, rows, np.int32)
    row[place] = np.arange(len(place))
    return Reordering(row, np.append(place, np.full(rows - len(place), places)).astype(np.int32))


def _taken(values: Array, index: Array) -> Array:
    if on_host(values, index):
        return values.take(index, axis=-2, mode="clip") * (index < values.shape[-2])[:, None]
    return jnp.take(values, index, axis=-2, mode="fill", fill_value=0)


@jax.custom_vjp
def _shuffled(shuffle: Reordering, values: Array) -> Array:
    """Its derivative gathers too, where autodiff's would scatter."""
    return _taken(values, shuffle.row)


_shuffled.defvjp(
    lambda shuffle, values: (_taken(values, shuffle.row), shuffle),
    lambda shuffle, pull: (None, _taken(pull, shuffle.place)),
)


class Visits(NamedTuple):
    """v visits, g groups and s patterns."""

    shuffle: Reordering
    pattern: Int[Array, " g"]
    is_seen: Float[Array, "v s #b"]
    counts: Float[Array, " s"]  # the groups with each pattern

    def table(self, columns: Float[Array, "c n b"]) -> Float[Array, "v c g b"]:
        """Zero where a visit was missed."""
        return (
            self.shuffle.forth(columns).reshape(len(columns), len(self.is_seen), len(self.pattern), -1).swapaxes(0, 1)
        )

    def rows(self, table: Float[Array, "v c g b"]) -> Float[Array, "c n b"]:
        """The reverse of `table`."""
        return self.shuffle.back(table.swapaxes(0, 1).reshape(table.shape[1], -1, table.shape[-1]))

    def of_groups(self, values: Float[Array, "*k s b"]) -> Float[Array, "*k #g b"]:
        """Each group's pattern's values."""
        return values if values.shape[-2] == 1 else values[..., self.pattern, :]

    def repeated(self, counts: Float[Array, "n b"]) -> "Visits":
        """With so many copies of each row's group in each lane."""
        return self._replace(counts=sum_by_index(self.table(counts[None])[:, 0].max(0), self.pattern, len(self.counts)))

    def without(self, is_kept: Float[Array, "n b"]) -> "Visits":
        """With a pattern for each group in each lane."""
        groups, is_seen = len(self.pattern), self.table(is_kept[None])[:, 0]
        return Visits(self.shuffle, jnp.arange(groups), is_seen, jnp.ones(groups, is_seen.dtype))
