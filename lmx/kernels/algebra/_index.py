"""Which group each row is in: look up its values, and sum over its rows. This runs on NumPy arrays too."""

from dataclasses import dataclass, field

import jax
from jaxtyping import Float, Int

from ._arrays import fixed_product, namespace, on_host, sum_by_index
from ._types import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Index:
    """The group of each run, or of each row. None says that the runs are the groups."""

    group: Int[Array, " #l r"] | None
    # The same for few runs, as a matrix. A product takes the place of a scatter, which XLA does a run at a time.
    members: Float[Array, "g r"] | None
    count: int = field(metadata={"static": True})

    def look_up(self, values: Float[Array, "*k g b"]) -> Float[Array, "*k #l r b"]:
        """Each row's group's values."""
        if self.group is None:
            return values[..., None, :, :]
        if self.members is None or on_host(values):
            return values[..., self.group, :]
        return _times(self.members.T, values)[..., None, :, :]

    def add_up(self, values: Float[Array, "*k l r b"]) -> Float[Array, "*k g b"]:
        """The sum over each group's rows."""
        if self.group is None:
            return values.sum(-3)
        if len(self.group) > 1:
            return sum_by_parent(
                values.reshape(*values.shape[:-3], -1, values.shape[-1]), self.group.ravel(), self.count
            )
        if self.members is None or on_host(values):
            return sum_by_parent(values.sum(-3), self.group[0], self.count)
        return _times(self.members, values.sum(-3))


def _times(matrix: Float[Array, "i j"], values: Float[Array, "*k j b"]) -> Float[Array, "*k i b"]:
    xp = namespace(values)
    turned = xp.moveaxis(values, -2, 0)
    product = fixed_product(matrix, turned.reshape(len(turned), -1))
    return xp.moveaxis(product.reshape(-1, *turned.shape[1:]), 0, -2)


def sum_by_parent(values: Float[Array, "*rows g b"], parent: Int[Array, " g"], parents: int) -> Array:
    """Add up the groups (the axis before the lanes) that share a parent."""
    xp = namespace(values, parent)
    return xp.moveaxis(sum_by_index(xp.moveaxis(values, -2, 0), parent, parents), 0, -2)
