"""The only mixed-model kernels that read rows: simulating responses and reducing them to statistics."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jaxtyping import Float, Int

from ._mixed import MixedResponse
from ._random import to_normal, uniforms
from ._types import Array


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
        return jax.ops.segment_sum(self.values[:, None] * other[self.columns], self.rows, self.shape[0])


class Projection(NamedTuple):
    """The maps from weighted rows to a `MixedResponse`."""

    fixed: Any  # [n, p], orthonormal
    groups: Any  # sparse [k g, n]: Q'
    crossed: Any  # sparse [n, t - p]


def reduce_response(y: Any, projection: Projection, k: int) -> tuple[MixedResponse, Any, Any]:
    """The statistics of weighted responses `[n, b]`, their least-squares fit, and their scale.

    The fit is taken out and the rest scaled to unit size, so units and offsets cost no digits.
    Runs under `jit`, and on NumPy and SciPy arrays.
    """
    xp = y.__array_namespace__()
    fit = projection.fixed.T @ y
    y = y - projection.fixed @ fit
    scale = xp.sqrt((y * y).mean(0))
    y = y / scale
    between = projection.groups @ y
    rest = y - projection.groups.T @ between
    within = xp.concatenate([projection.crossed.T @ rest, projection.fixed.T @ rest])
    return MixedResponse(between.reshape(k, -1, y.shape[1]), within, (rest * rest).sum(0)), fit, scale


class RowSampler(NamedTuple):
    """y = mean + sd ε + effects u, with ε and u standard normal."""

    mean: Float[Array, " n"]
    sd: Float[Array, " n"]
    effects: SparseMatrix

    def draw(self, key: Array, replicates: Array) -> Float[Array, "n b"]:
        """The responses of the given replicates."""
        n, q = self.effects.shape
        z = to_normal(uniforms(key, replicates, n + q, self.mean.dtype))
        y = self.mean[:, None] + self.sd[:, None] * z[:n]
        return y + self.effects @ z[n:] if q else y
