"""Responses a row at a time: where they come from.

A source of rows has `responses(items)`, which gives `[n, b]`. Rows that only pad a size are zero.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from ..algebra._arrays import computed_once, namespace, sum_by_index
from ..algebra._types import Array, Float, Int
from ._random import first_slots, random_rows, to_normal, uniforms


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseMatrix:
    """A matrix in coordinate form, with the two operations of SciPy's that these kernels use."""

    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    values: Float[Array, " entries"]
    shape: tuple[int, int] = field(metadata={"static": True})

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.columns, self.rows, self.values, (self.shape[1], self.shape[0]))

    def __matmul__(self, other: Float[Array, "columns b"]) -> Float[Array, "rows b"]:
        if not len(self.values):
            return namespace(other).zeros((self.shape[0], other.shape[1]), other.dtype)
        return sum_by_index(self.values[:, None] * computed_once(other)[self.columns], self.rows, self.shape[0])


class Product(NamedTuple):
    """A product of a sparse matrix and a dense one, which is never formed."""

    left: Any
    right: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @property
    def T(self) -> "Product":
        return Product(self.right.T, self.left.T)

    def __matmul__(self, other: Float[Array, "columns b"]) -> Float[Array, "rows b"]:
        return self.left @ (self.right @ other)


class RowSource(Protocol):
    """Makes whole responses of a batch's items."""

    def responses(self, items: Array) -> Float[Array, "n b"]: ...


class GivenRows(NamedTuple):
    """The items are the responses."""

    def responses(self, items: Float[Array, "b n"]) -> Float[Array, "n b"]:
        return items.T


class DrawnRows(NamedTuple):
    """y = mean + sd ε + effects u, with ε and u standard normal."""

    key: Array
    mean: Float[Array, " n"]
    sd: Float[Array, " n"]
    effects: SparseMatrix | Product
    first_effect: Array  # the slot of u's first random number: the count of real rows

    def responses(self, items: Array) -> Float[Array, "n b"]:
        n, q = self.effects.shape
        slots = namespace(items).concatenate([first_slots(n, items), self.first_effect + first_slots(q, items)])
        z = to_normal(uniforms(self.key, items, slots, self.mean.dtype))
        return self.mean[:, None] + self.sd[:, None] * z[:n] + self.effects @ z[n:]

    def standard_effects(self, items: Array) -> Float[Array, "q b"]:
        """u."""
        slots = self.first_effect + first_slots(self.effects.shape[1], items)
        return to_normal(uniforms(self.key, items, slots, self.mean.dtype))


class ResampledResiduals(NamedTuple):
    """Residuals drawn with replacement from the first `count` of the pool."""

    key: Array
    pool: Float[Array, " n"]
    count: Array
    real: Float[Array, " n"]  # 1 for a row that is no padding

    def responses(self, items: Array) -> Float[Array, "n b"]:
        return self.pool[random_rows(self.key, items, len(self.real), self.count)] * self.real[:, None]


class WildResiduals(NamedTuple):
    """Each row's own residual, with a random sign."""

    key: Array
    residuals: Float[Array, " n"]

    def responses(self, items: Array) -> Float[Array, "n b"]:
        is_flipped = uniforms(self.key, items, first_slots(len(self.residuals), items), float) < 0.5
        return namespace(is_flipped).where(is_flipped, -1, 1) * self.residuals[:, None]


class WildClusters(NamedTuple):
    """Each cluster's residuals, times one draw from some equally likely `multipliers`."""

    key: Array
    residuals: Float[Array, " n"]
    cluster: Int[Array, " n"]
    multipliers: Float[Array, " m"]

    def responses(self, items: Array) -> Float[Array, "n b"]:
        u = uniforms(self.key, items, self.cluster.astype(np.uint32), float)
        return self.multipliers[(u * len(self.multipliers)).astype(int)] * self.residuals[:, None]


def runs_on_host(source: RowSource) -> bool:
    """Whether a source takes NumPy arrays too, as all of these do."""
    return isinstance(source, GivenRows | DrawnRows | ResampledResiduals | WildResiduals | WildClusters)


def simulate_rows(source: RowSource, items: Array) -> Float[Array, "b n"]:
    """The responses themselves."""
    return source.responses(items).T
