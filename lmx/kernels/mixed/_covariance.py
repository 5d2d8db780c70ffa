"""A grouping factor's relative covariance, in the two forms that the elimination accepts."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from ..algebra._arrays import namespace
from ..algebra._lapack import each_matrix
from ..algebra._stacks import identity_like, invert, matmul, schur, transpose
from ..algebra._types import Array, Float


class Root(NamedTuple):
    """Σ = ΛΛ'. Every system stays positive definite for any Λ, so this is the form to optimise."""

    value: Float[Array, "k k b"]

    @property
    def size(self) -> int:
        return len(self.value)

    def sandwich(self, r: Float[Array, "k k g 1"]) -> Array:
        """R Σ R'."""
        scaled = matmul(r, self.value[:, :, None])
        return matmul(scaled, transpose(scaled))

    def posterior(self, a: Float[Array, "k k g b"]) -> tuple[Array, Array]:
        """(Σ⁻¹ + A)⁻¹ and log det(I + AΣ), without inverting Σ."""
        root = self.value[:, :, None]
        inner = matmul(transpose(root), matmul(a, root))
        inverse, logdet = invert(inner + identity_like(inner))
        return matmul(root, matmul(inverse, transpose(root))), logdet

    @staticmethod
    def absorb_crossed(factors: Sequence[tuple["Root", int]], a: Array, border: Array) -> tuple[Array, Array]:
        """border' (Σ⁻¹ + A)⁻¹ border and log det(I + AΣ), for Σ over all levels of all `factors`."""
        if all(factor.size == 1 for factor, _ in factors):  # the same, with no transposed copy
            inner = scale_rows(factors, a * scale_rows(factors, jnp.ones_like(a[:, :1]))[None, :, 0])
        else:
            inner = scale_rows(factors, transpose(scale_rows(factors, a)))
        return schur(inner + identity_like(inner), scale_rows(factors, border))


class Covariance(NamedTuple):
    """Σ itself. Slower, but derivatives with respect to variances exist where Σ is singular."""

    value: Float[Array, "k k b"]

    @property
    def size(self) -> int:
        return len(self.value)

    def sandwich(self, r: Float[Array, "k k g 1"]) -> Array:
        """R Σ R'."""
        return matmul(matmul(r, self.value[:, :, None]), transpose(r))

    def posterior(self, a: Float[Array, "k k g b"]) -> tuple[Array, Array]:
        """(Σ⁻¹ + A)⁻¹ and log det(I + AΣ)."""
        sigma = jnp.broadcast_to(self.value[:, :, None], a.shape)
        return _solve_shifted(matmul(sigma, a), sigma)

    @staticmethod
    def absorb_crossed(factors: Sequence[tuple["Covariance", int]], a: Array, border: Array) -> tuple[Array, Array]:
        """border' (Σ⁻¹ + A)⁻¹ border and log det(I + AΣ), for Σ over all levels of all `factors`."""
        solved, logdet = _solve_shifted(scale_rows(factors, a), scale_rows(factors, border))
        return matmul(transpose(border), solved), logdet


def _solve_shifted(a: Array, right: Array) -> tuple[Array, Array]:
    shifted = a + identity_like(a)
    if len(a) == 1:
        return right / shifted, jnp.log(shifted[0, 0])
    stacks = (jnp.moveaxis(m.reshape(*m.shape[:2], -1), -1, 0) for m in (shifted, right))
    solved, logdet = each_matrix(_solve_with_logdet, *stacks)
    return jnp.moveaxis(solved, 0, -1).reshape(right.shape), logdet.reshape(a.shape[2:])


def _solve_with_logdet(a: Float[Array, "k k"], right: Float[Array, "k r"]) -> tuple[Array, Array]:
    return jnp.linalg.solve(a, right), jnp.linalg.slogdet(a)[1]


def scale_rows(factors: Sequence[tuple[Root | Covariance, int]], a: Float[Array, "q r b"]) -> Array:
    """Multiply by the transpose of the block diagonal of `value ⊗ I`, one block a factor."""
    xp = namespace(a, *(factor.value for factor, _ in factors))
    if all(factor.size == 1 for factor, _ in factors):
        return a * xp.concatenate([xp.repeat(factor.value, levels, axis=0) for factor, levels in factors])
    blocks, start = [], 0
    for factor, levels in factors:
        rows = a[start : start + factor.size * levels]
        scaled = matmul(transpose(factor.value), rows.reshape(factor.size, -1, a.shape[-1]))
        blocks.append(scaled.reshape(rows.shape))
        start += len(rows)
    return xp.concatenate(blocks)
