"""Correlations that are a small dense matrix in each group, factorised once for each pattern of visits.

A *shape* says what that matrix is. Its `value` gives the reported parameters, on NumPy arrays too.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..algebra._arrays import namespace, weighted_sum
from ..algebra._stacks import identity_like, inverse_root, invert, matmul, transpose
from ..algebra._types import Array, Float, Int
from ._visits import Visits

_MIXTURE_POINTS = np.arange(-36, 5.1, 0.3)  # in the logarithm of a gamma variable


def from_partial(partial: Float[Array, "m b"]) -> tuple[Float[Array, "m b"], Float[Array, "m b"]]:
    """A stationary series' autoregressive coefficients and autocorrelations, by Durbin and Levinson's recursion."""
    xp = namespace(partial)
    coefficients, correlations, left = partial[:0], partial[:0], 1.0
    for own in partial:
        correlation = own * left + (coefficients * correlations[::-1]).sum(0)
        correlations = xp.concatenate([correlations, correlation[None]])
        coefficients = xp.concatenate([coefficients - own * coefficients[::-1], own[None]])
        left = left * (1 - own * own)
    return coefficients, correlations


class ByLag(NamedTuple):
    """Toeplitz. The parameters give partial autocorrelations, any of which are possible together."""

    cell: Int[Array, "v v"]  # each entry's place among a 1 and the values

    @property
    def size(self) -> int:
        return len(self.cell) - 1

    def value(self, t: Array) -> Array:
        return from_partial(namespace(t).tanh(t))[1]

    def matrix(self, t: Array) -> Float[Array, "v v 1 b"]:
        return jnp.pad(self.value(t), ((1, 0), (0, 0)), constant_values=1)[self.cell][:, :, None]


class Free(NamedTuple):
    """Unstructured. The parameters fill a unit lower triangle, whose rows are then brought to length one."""

    cell: Int[Array, "v v"]  # each entry of the triangle's place among a 0, a 1 and the parameters

    @property
    def size(self) -> int:
        return len(self.cell) * (len(self.cell) - 1) // 2

    def matrix(self, t: Array) -> Float[Array, "v v 1 b"]:
        xp = namespace(t)
        lower = xp.concatenate([0 * t[:1], 1 + 0 * t[:1], t])[self.cell][:, :, None]
        lower = lower / xp.sqrt((lower * lower).sum(1, keepdims=True))
        return matmul(lower, transpose(lower))

    def value(self, t: Array) -> Array:
        return self.matrix(t)[*np.triu_indices(len(self.cell), 1), 0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByDistance:
    """Spatial. The parameters give the range, and perhaps a nugget, which can reach zero."""

    distance: Float[Array, "v v s 1"]
    unit: Float[Array, ""]  # of the range
    kind: str = field(metadata={"static": True})
    smoothness: float = field(metadata={"static": True})
    size: int = field(metadata={"static": True})

    def value(self, t: Array) -> Array:
        xp = namespace(t)
        return xp.concatenate([self.unit * xp.exp(t[:1]), t[1:] ** 2 / (1 + t[1:] ** 2)])

    def matrix(self, t: Array) -> Float[Array, "v v s b"]:
        reach, *nugget = self.value(t)
        near = self._decay(self.distance / reach)
        return near * (1 - nugget[0]) + nugget[0] * identity_like(near) if nugget else near

    def _decay(self, h: Array) -> Array:
        if self.kind == "Gaussian":
            return jnp.exp(-h * h)
        if self.kind == "Spherical":
            return jnp.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0.0)
        polynomials = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}
        if self.smoothness in polynomials:
            return jnp.polyval(np.array(polynomials[self.smoothness]), h) * jnp.exp(-h)
        # Matérn's function is a mixture of Gaussian ones, over a gamma distribution.
        weights = np.exp(self.smoothness * _MIXTURE_POINTS - np.exp(_MIXTURE_POINTS))

        @jax.checkpoint
        def add(total: Array, point: Array) -> tuple[Array, None]:
            return total + point[0] * jnp.exp(-h * h * point[1]), None

        points = np.column_stack([weights / weights.sum(), np.exp(-_MIXTURE_POINTS) / 4]).astype(h.dtype)
        return lax.scan(add, jnp.zeros_like(h), points)[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Patterned:
    """A `Correlation`. A missed visit stands in its pattern's matrix as an independent one."""

    visits: Visits
    shape: Any
    unseen: Float[Array, "u v v"] | None = None  # for each parameter that no pair of rows informs, its entries

    @property
    def size(self) -> int:
        return self.shape.size

    def value(self, t: Array) -> Array:
        return self.shape.value(t)

    def matrices(self, t: Array) -> Float[Array, "v v s b"]:
        matrix, is_seen = self.shape.matrix(t), self.visits.is_seen
        return matrix * is_seen[:, None] * is_seen + identity_like(matrix) * (1 - is_seen)

    def _times(self, matrices: Array, columns: Array) -> Array:
        table = self.visits.table(columns)
        if matrices.shape[2:] == (1, 1):
            return self.visits.rows(jnp.tensordot(matrices[..., 0, 0], table, 1))
        return self.visits.rows(matmul(self.visits.of_groups(matrices), table))

    def whiten(self, columns: Array, t: Array) -> tuple[Array, Array]:
        roots, logdets = inverse_root(self.matrices(t))
        return self._times(roots, columns), weighted_sum(self.visits.counts, logdets) + self.tie_break(t)

    def tie_break(self, t: Array) -> Array | float:
        """Of the matrices that fit equally well, one has the largest determinant. This is zero there."""
        if self.unseen is None:
            return 0.0
        precision, _ = invert(self.shape.matrix(t)[:, :, 0])
        return (jnp.tensordot(self.unseen, precision, 2) ** 2).sum(0)

    def colour(self, noise: Array, t: Array) -> Array:
        matrices = self.matrices(t)
        return self._times(matmul(matrices, transpose(inverse_root(matrices)[0])), noise[None])[0]

    def precision_diagonal(self, t: Array, rows: int) -> Float[Array, " n"]:
        diagonals = (inverse_root(self.matrices(t))[0] ** 2).sum(0)
        return self.visits.rows(diagonals[:, None, self.visits.pattern])[0, :, 0]

    def expected_squares(self, scales: Float[Array, " n"], t: Array, truth: Array) -> Array:
        products = self.visits.of_groups(invert(self.matrices(t))[0] * self.matrices(truth))
        table = self.visits.table(scales[None, :, None])
        return (table * matmul(products, table)).sum()

    def repeated(self, counts: Array) -> "Patterned":
        return replace(self, visits=self.visits.repeated(counts))

    def without(self, is_kept: Array) -> "Patterned":
        shape = self.shape
        if isinstance(shape, ByDistance):
            shape = replace(shape, distance=self.visits.of_groups(shape.distance))
        return replace(self, visits=self.visits.without(is_kept), shape=shape)
