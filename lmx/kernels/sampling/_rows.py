"""Responses a row at a time: where they come from, and their reduction to a mixed model's statistics.

A source of rows has `responses(items)`, which gives `[n, b]`. Rows that only pad a size are zero.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float, Int

from ..algebra._arrays import namespace, sum_by_index
from ..algebra._types import Array
from ..linear._gaussian import Units, to_unit_size
from ..mixed._dense import MixedDesign, MixedResponse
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
        return sum_by_index(self.values[:, None] * other[self.columns], self.rows, self.shape[0])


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
    effects: SparseMatrix
    first_effect: Array  # the slot of u's first random number: the count of real rows

    def responses(self, items: Array) -> Float[Array, "n b"]:
        n, q = self.effects.shape
        slots = namespace(items).concatenate([first_slots(n, items), self.first_effect + first_slots(q, items)])
        z = to_normal(uniforms(self.key, items, slots, self.mean.dtype))
        return self.mean[:, None] + self.sd[:, None] * z[:n] + self.effects @ z[n:]

    def random_part(self, items: Array) -> Float[Array, "n b"]:
        """effects u alone."""
        slots = self.first_effect + first_slots(self.effects.shape[1], items)
        return self.effects @ to_normal(uniforms(self.key, items, slots, self.mean.dtype))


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


class Projection(NamedTuple):
    """The maps from weighted rows to a `MixedResponse`. The sparse ones are SciPy's on the host."""

    fixed: Float[Array, "n p"]  # orthonormal
    groups: Any  # sparse [k g, n]: Q'
    crossed: Any  # sparse [n, t - p]


def reduce_response(y: Float[Array, "n b"], projection: Projection, k: int) -> tuple[MixedResponse, Units]:
    """The statistics of weighted responses, once they are brought `to_unit_size`."""
    y, units = to_unit_size(y, projection.fixed)
    between = projection.groups @ y
    rest = y - projection.groups.T @ between
    within = namespace(y).concatenate([projection.crossed.T @ rest, projection.fixed.T @ rest])
    return MixedResponse(between.reshape(k, -1, y.shape[1]), within, (rest * rest).sum(0)), units


class ReducedRows(NamedTuple):
    """A source of lanes: a mixed model's statistics, from whole responses."""

    projection: Projection
    rows: RowSource

    def data(self, design: MixedDesign, items: Array) -> tuple[MixedResponse, Units]:
        return reduce_response(self.rows.responses(items), self.projection, len(design.root))
