"""The columns that all groups share (crossed effects, then X), in each group's own coordinates.

Dense and sparse storage meet one interface. Shapes: k rows a group, g groups, t columns, b lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ._types import Array


class DenseTail(NamedTuple):
    """Choose this when there are few columns, or most groups meet most of them."""

    values: Float[Array, "k t g"]

    def gram(self, weight: Float[Array, "k k g b"], columns: int) -> Float[Array, "t t b"]:
        """Σ U' weight U over the groups."""
        u = self.values
        if weight.shape[-1] >= 8 and u.size * u.shape[0] * columns <= 2**22:
            # The products of U with itself are shared by all lanes, which leaves one matrix product.
            return jnp.einsum("ijacg,acgb->ijb", jnp.einsum("aig,cjg->ijacg", u, u), weight)
        return jnp.einsum("aig,ajgb->ijb", u, (weight[:, :, None] * u[None, ..., None]).sum(1))

    def times(self, coefficients: Float[Array, "t b"], groups: int) -> Float[Array, "k g b"]:
        """U coefficients, for each group."""
        return jnp.einsum("aig,ib->agb", self.values, coefficients)

    def transposed_times(self, vectors: Float[Array, "k g b"], columns: int) -> Float[Array, "t b"]:
        """Σ U' vectors over the groups."""
        return jnp.einsum("aig,agb->ib", self.values, vectors)

    def by_parent(self, left: Float[Array, "a k g b"], parent: Array, parents: int, columns: int) -> Array:
        """Σ left U over the groups of each parent: `[a, t, parents, b]`."""
        return sum_by_parent((left[:, :, None] * self.values[None, ..., None]).sum(1), parent, parents)


class SparseTail(NamedTuple):
    """Choose this when each group meets few of many columns: the cost follows the pairs that meet."""

    group: Int[Array, " entries"]
    column: Int[Array, " entries"]
    values: Float[Array, "k entries"]
    # Each group's pairs of entries, in runs of one length, so that a run looks its weight up once.
    run_group: Int[Array, " runs"]
    pair_cell: Int[Array, "runs length"]  # flat position in the upper triangle
    pair_values: Float[Array, "k k runs length"]  # halved on the diagonal

    def gram(self, weight: Float[Array, "k k g b"], columns: int) -> Float[Array, "t t b"]:
        """Σ U' weight U over the groups."""
        products = (weight[:, :, self.run_group, None] * self.pair_values[..., None]).sum((0, 1))
        upper = jnp.zeros((columns**2, products.shape[-1]), products.dtype)
        upper = upper.at[self.pair_cell].add(products, mode="promise_in_bounds", wrap_negative_indices=False)
        upper = upper.reshape(columns, columns, -1)
        return upper + jnp.swapaxes(upper, 0, 1)

    def times(self, coefficients: Float[Array, "t b"], groups: int) -> Float[Array, "k g b"]:
        """U coefficients, for each group."""
        return sum_by_parent(self.values[..., None] * coefficients[self.column], self.group, groups)

    def transposed_times(self, vectors: Float[Array, "k g b"], columns: int) -> Float[Array, "t b"]:
        """Σ U' vectors over the groups."""
        return jax.ops.segment_sum((self.values[..., None] * vectors[:, self.group]).sum(0), self.column, columns)

    def by_parent(self, left: Float[Array, "a k g b"], parent: Array, parents: int, columns: int) -> Array:
        """Σ left U over the groups of each parent: `[a, t, parents, b]`."""
        products = (left[:, :, self.group] * self.values[..., None]).sum(1)
        flat = sum_by_parent(products, self.column * parents + parent[self.group], columns * parents)
        return flat.reshape(len(left), columns, parents, -1)


def sum_by_parent(values: Float[Array, "*rows g b"], parent: Int[Array, " g"], parents: int) -> Array:
    """Add up the groups (the axis before the lanes) that share a parent."""
    return jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(values, -2, 0), parent, parents), 0, -2)
