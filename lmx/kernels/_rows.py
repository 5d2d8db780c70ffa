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


def unit_residuals(y: Any, fixed: Any) -> tuple[Any, Any, Any]:
    """Responses `[n, b]` less their fit on orthonormal columns, at unit size; that fit; and that size.

    Units and offsets then cost no digits. Like `reduce_response`, it also runs on NumPy and SciPy arrays.
    """
    fit = fixed.T @ y
    y = y - fixed @ fit
    scale = y.__array_namespace__().sqrt((y * y).mean(0))
    return y / scale, fit, scale


def reduce_response(y: Any, projection: Projection, k: int) -> tuple[MixedResponse, Any, Any]:
    """The statistics of the `unit_residuals` of weighted responses, with their fit and scale."""
    xp = y.__array_namespace__()
    y, fit, scale = unit_residuals(y, projection.fixed)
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
