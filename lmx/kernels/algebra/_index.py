"""Which group each row is in: look up its values, and sum over its rows. This runs on NumPy arrays too."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from ._arrays import computed_once, namespace, on_host, sum_by_index
from ._types import Array, Float, Int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Index:
    """The group of each run, or of each row. None says that the runs are the groups."""

    group: Int[Array, " #l r"] | None
    # The reverse, from `members_of`. A gather then takes the place of a scatter, which XLA does a row at a time.
    members: Int[Array, "m g"] | None
    count: int = field(metadata={"static": True})

    def look_up(self, values: Float[Array, "*k g b"]) -> Float[Array, "*k #l r b"]:
        """Each row's group's values."""
        if self.group is None:
            return values[..., None, :, :]
        if self.members is None or on_host(values):
            return values[..., self.group, :]
        return _look_up(self.group.ravel(), self.members, values).reshape(*values.shape[:-2], *self.group.shape, -1)

    def add_up(self, values: Float[Array, "*k l r b"]) -> Float[Array, "*k g b"]:
        """The sum over each group's rows."""
        if self.group is None:
            return values.sum(-3)
        flat = values.reshape(*values.shape[:-3], -1, values.shape[-1]) if len(self.group) > 1 else values.sum(-3)
        if self.members is None or on_host(values):
            return sum_by_parent(flat, self.group.ravel(), self.count)
        return _add_up(self.group.ravel(), self.members, flat)


def members_of(group: Int[np.ndarray, " n"], is_real: np.ndarray, shape: tuple[int, int]) -> Int[np.ndarray, "m g"]:
    """The real places of each group, and then n, which stands for none."""
    places = np.flatnonzero(is_real)
    places = places[np.argsort(group[places], kind="stable")]
    members, own = np.full(shape, len(group), np.int32), group[places]
    members[np.arange(len(own)) - np.searchsorted(own, own), own] = places
    return members


def _of_groups(group: Array, values: Array) -> Array:
    values = computed_once(jnp.asarray(values))
    return values.at[..., group, :].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _over_members(members: Array, values: Array) -> Array:
    places = values.shape[-2]
    return jnp.where((members < places)[..., None], _of_groups(jnp.minimum(members, places - 1), values), 0).sum(-3)


# Each is the other's derivative. Autodiff's own would be a scatter.
_look_up = jax.custom_vjp(lambda group, members, values: _of_groups(group, values))
_look_up.defvjp(
    lambda group, members, values: (_of_groups(group, values), members),
    lambda members, pull: (None, None, _over_members(members, pull)),
)
_add_up = jax.custom_vjp(lambda group, members, values: _over_members(members, values))
_add_up.defvjp(
    lambda group, members, values: (_over_members(members, values), group),
    lambda group, pull: (None, None, _of_groups(group, pull)),
)


def sum_by_parent(values: Float[Array, "*rows g b"], parent: Int[Array, " g"], parents: int) -> Array:
    """Add up the groups (the axis before the lanes) that share a parent."""
    xp = namespace(values, parent)
    return xp.moveaxis(sum_by_index(xp.moveaxis(values, -2, 0), parent, parents), 0, -2)
